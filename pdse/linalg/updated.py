"""A + U V^T, which is never formed, and its shifted solves by Sherman, Morrison and Woodbury."""

from __future__ import annotations

import functools

import numpy as np

from ..arrays import EPS, Array
from . import block_vectors
from .ksp import Singular, SolveFailed, SolverContext
from .operator import Operator, shell_matrix
from .refinement import Refinement, as_complex, side_by_side
from .shifted import Shifted

# Chosen, as shares of |M^-1 A|: where A is singular at a pole, it is factored so far to the right.
_OFFSETS = (0.0, 1e-9, 1e-6, 1e-3)


class UpdatedOperator(Operator):
    """It owns A. U and V are this rank's rows."""

    def __init__(self, A: Operator, U: Array, V: Array) -> None:
        self._A, self.U, self.V = A, np.asfortranarray(U), np.asfortranarray(V)
        transposed = functools.partial(self.multiply, transpose=True)
        super().__init__(
            A.team, A.layout, *shell_matrix(A.team, A.layout, self.multiply, transposed)
        )

    @property
    def entries(self) -> Operator:
        return self._A

    def close(self) -> None:
        super().close()
        self._A.close()

    def check(self) -> None:
        self._A.check()

    def multiply(self, block: Array, transpose: bool = False, out: Array | None = None) -> Array:
        self.products += block.shape[1]
        left, right = (self.V, self.U) if transpose else (self.U, self.V)
        weights = self.team.sum_without_meeting(right.T @ block)
        out = self._A.multiply(block, transpose, out)
        out += block_vectors.combine(left, weights)
        return out

    def transposed(self) -> Operator:
        return UpdatedOperator(self._A.transposed(), self.V, self.U)

    def scaled(self, left: Array, right: Array, plus_diagonal: Array | None = None) -> Operator:
        A = self._A.scaled(left, right, plus_diagonal)
        return UpdatedOperator(A, left[:, None] * self.U, right[:, None] * self.V)

    @functools.cached_property
    def row_sizes(self) -> Array:
        """A dense row counts by its 2-norm: the sum of its magnitudes would be far above |A|."""
        return self._A.row_sizes + np.abs(self.U) @ block_vectors.column_norms(self.team, self.V)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        if not self._A.is_symmetric:
            return False
        probe = self.probe()
        difference = self.apply(probe) - self.apply(probe, transpose=True)
        return not self.team.any(np.any(np.abs(difference[:, 0]) > 8 * EPS * self.row_sizes))

    def diagonal(self) -> Array:
        return self._A.diagonal() + np.einsum("ij,ij->i", self.U, self.V)

    def uncoupled_rows(self) -> Array:
        return self._A.uncoupled_rows() & ~self.dense_rows

    @property
    def dense_rows(self) -> Array:
        return np.asarray(self.U.any(axis=1))


class UpdatedSolver:
    """(S - U V^T)^-1 = S^-1 + W (I - V^T W)^-1 V^T S^-1, with S = sigma M - A and W = S^-1 U.

    The formula loses as many digits as S is ill-conditioned, so the true residual refines it.
    """

    def __init__(
        self, A: UpdatedOperator, M: Operator | None, solver: Shifted, context: SolverContext
    ) -> None:
        """`solver` is for the matrix without its update."""
        self._A, self._M, self._solver, self._context = A, M, solver, context
        self._refinement, self.is_assembled = Refinement(A, M, context), solver.is_assembled
        self.close()

    def close(self) -> None:
        self._solver.close()
        self.shift: complex | None = None
        self._attempt = 0  # among the offsets, for that shift
        self._factored: tuple[complex, Array, Array] | None = None  # its shift, W and I - V^T W

    def count_eigenvalues_above(self, shift: float) -> int | None:
        return None

    def _without_update(self, shift: complex, block: Array) -> Array:
        return as_complex(shift, self._solver.solve(shift, block))

    def _products(self, block: Array) -> Array:
        return self._A.team.sum(self._A.V.T @ block)

    def _by_formula(self, shift: complex, block: Array) -> Array:
        if self._factored is None or self._factored[0] != shift:
            W = self._without_update(shift, self._A.U)
            self._factored = shift, W, np.eye(W.shape[1]) - self._products(W)
        _, W, capacitance = self._factored
        solved = self._without_update(shift, block)
        try:
            return solved + W @ np.linalg.solve(capacitance, self._products(solved))
        except np.linalg.LinAlgError as error:
            raise Singular("the update makes it singular") from error

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
        team, counts = self._A.team, self._context.counts
        if shift != self.shift:
            self.shift, self._attempt = shift, 0
        top = team.largest(self._A.row_sizes) / (team.largest(self._M.row_sizes) if self._M else 1)
        worst = counts.worst_residual  # those of the solves with A alone are refined away
        while True:
            nearby = functools.partial(self._by_formula, shift + _OFFSETS[self._attempt] * top)
            try:
                with team.together():
                    solved, residual = self._refinement.solve(
                        shift, block, nearby, must_be_accurate=counts.are_exact
                    )
            except SolveFailed:
                counts.worst_residual = worst
                if self._attempt + 1 == len(_OFFSETS):
                    raise
                self._attempt += 1
            else:
                counts.worst_residual = max(worst, residual)
                return side_by_side(shift, solved)
