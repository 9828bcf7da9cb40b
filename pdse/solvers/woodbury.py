"""Shifted solves with A + U V^T, by the formula of Sherman, Morrison and Woodbury."""

from __future__ import annotations

import functools

import numpy as np

from ..base.arrays import Array
from ..linalg.operator import Operator
from ..linalg.updated import UpdatedOperator
from .context import Singular, SolveFailed, SolverContext
from .refinement import Refinement, as_complex, side_by_side
from .shifted import Shifted

# Chosen, as shares of |M^-1 A|: where A is singular at a pole, it is factored so far to the right.
_OFFSETS = (0.0, 1e-9, 1e-6, 1e-3)


class UpdatedSolver:
    """(S - U V^T)^-1 = S^-1 + W (I - V^T W)^-1 V^T S^-1, with S = sigma M - A and W = S^-1 U.

    The formula loses as many digits as S is ill-conditioned, so the true residual refines it.
    """

    def __init__(
        self, A: UpdatedOperator, M: Operator | None, solver: Shifted, context: SolverContext
    ) -> None:
        """`solver` is for the matrix without its update."""
        self._A, self._M, self._solver, self._context = A, M, solver, context
        self._refinement = Refinement(A, M, context)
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
