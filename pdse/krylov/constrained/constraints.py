"""The solves that take the place of the Schur complement, the projector and the mass's inverse."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Sparse, ratio
from ...base.side import Side
from ...linalg.block_vectors import column_norms
from ...linalg.equilibration import equilibrate
from ...linalg.operator import Operator, diagonal_rows, with_stored_diagonal
from ...linalg.structure import Structure
from ...parallel.rows import Rows
from ...solvers.context import Accuracy, SolverContext
from ...solvers.factorization import System
from ...solvers.factory import linear_solver

_TOLERANCE = 1e-13  # chosen: of iterative solves, which here define the operator
_DRIFT = 1e-14  # chosen, at 50 eps: the share of a vector that may break the constraint


def padded(like: Operator, local: Sparse, diagonal: Array) -> Operator:
    """A new operator from a block, with a diagonal for the other rows."""
    local = sp.csr_array(local + diagonal_rows(1.0 * diagonal, like.rows.start, like.size))
    local.eliminate_zeros()
    return Operator.of_rows(
        Rows(like.team, like.layout, with_stored_diagonal(local, like.rows.start))
    )


def _forward_error(operator: Operator, solve: Callable[[Array], Array], rows: Array) -> float:
    """The relative error of a solve whose solution lies in these rows."""
    exact = rows * np.hstack([operator.probe(), 1 + operator.probe(seed=1) / 2])
    errors = solve(operator.apply(exact)) - exact
    return float(ratio(*(column_norms(operator.team, x) for x in (errors, exact))).max())


class _IndexOneSolver:
    """With A22, in units of its own."""

    def __init__(self, A: Operator, rows: Array, side: Side, context: SolverContext) -> None:
        # The sign makes a dissipative block positive definite.
        with closing(padded(A, -block_of(A, rows, rows), ~rows)) as block:
            unknowns, equations = np.exp2(np.round(np.array(equilibrate(block)) / np.log(2)))
            scaled = block.scaled(1 / equations, unknowns)
        self._right, self._left = (rows * unknowns)[:, None], (rows / equations)[:, None]
        name, prefix = f"{side.operator}'s algebraic block", context.prefix_of(side.operator)
        self._solver = linear_solver(System(scaled, name, f"{prefix}algebraic_", context))
        self.close = self._solver.close
        # A few pinned or prescribed unknowns should not cost a solve of the full size.
        diagonal = scaled.diagonal()[:, None]
        is_diagonal = not A.team.any(not (scaled.uncoupled_rows().all() and diagonal.all()))
        self._diagonal = diagonal if is_diagonal else None

    def _solve(self, block: Array) -> Array:
        return self._solver.solve(block) if self._diagonal is None else block / self._diagonal

    def solve(self, block: Array) -> Array:
        return -self._right * self._solve(self._left * block)

    def error(self) -> float:
        return _forward_error(self._solver.operator, self._solve, self._right > 0)


class Constraints:
    """Equation i must be of the kind of unknown i. Every method is collective."""

    def __init__(
        self, side: Side, A: Operator, M: Operator, kinds: Array, context: SolverContext
    ) -> None:
        self._A, self._M, self._team, self.kinds = A, M, A.team, kinds
        differential, self._index_one, multipliers = (kinds == kind for kind in Kind)
        self.differential, self._multipliers = column(differential), column(multipliers)
        self.multiplier_count = int(self._team.sum(np.count_nonzero(multipliers)))
        self._has_index_one = self._team.any(self._index_one.any())
        self._resources = ExitStack()
        context = replace(context, accuracy=Accuracy(_TOLERANCE), structure=Structure())
        self._side, self.context = side, context

        # K = [[M1, g G], [g C, 0]], with the identity for the unknowns of index 1.
        C = block_of(A.entries, multipliers, differential)
        G = block_of(A.entries, differential, multipliers)
        mass, self._sizes = self._team.geometric_mean(M.row_sizes), abs(C).sum(axis=1)[:, None]
        self._gain = mass / (self._team.geometric_mean(self._sizes) or 1)
        K = padded(M, M.local_rows() + self._gain * (C + G), mass * self._index_one)
        self._K, self.is_symmetric, self.error = K, K.is_symmetric, 0.0
        self.mass = linear_solver(System.named(K, side.mass, context, is_mass=True))
        self._resources.callback(self.mass.close)

    def close(self) -> None:
        self._resources.close()

    def _solver_for(self, A: Operator) -> _IndexOneSolver:
        solver = _IndexOneSolver(A, self._index_one, self._side, self.context)
        return self._resources.enter_context(closing(solver))

    @functools.cached_property
    def _forward(self) -> _IndexOneSolver:
        return self._solver_for(self._A.entries)

    @functools.cached_property
    def _backward(self) -> _IndexOneSolver:
        if self._A.entries.is_symmetric:
            return self._forward
        with closing(self._A.entries.transposed()) as transposed:
            return self._solver_for(transposed)

    def solve_index_one(self, block: Array, transpose: bool = False) -> Array:
        """A22^-1 y2, and zero in all other rows."""
        if not (self._has_index_one and block.shape[1]):
            return np.zeros_like(block)
        return (self._backward if transpose else self._forward).solve(block)

    def measure(self) -> None:
        """Find the relative `error` of the algebraic unknowns. Raises Singular if it is total."""
        self.mass.solve(self._K.row_sizes[:, None] * self._K.probe())
        self.error = self._forward.error() if self._has_index_one else 0.0
        if self.multiplier_count:
            self.error += max(
                _forward_error(self._K, self.mass.solve, rows)
                for rows in (self._multipliers, self.differential)
            )

    def eliminate(self, block: Array, transpose: bool = False) -> Array:
        """y1 - A12 A22^-1 y2."""
        if self._has_index_one and self._team.any(block[self._index_one].any()):
            block = block - self._A.apply(self.solve_index_one(block, transpose), transpose)
        return np.asfortranarray(self.differential * block)

    def solve_mass(self, block: Array) -> Array:
        """The v with M1 v = y1 + G p and C v = 0."""
        return np.asfortranarray(self.differential * self.mass.solve(self.differential * block))

    def project(self, block: Array) -> Array:
        """y1 without its part in the range of G, so that it lies in M1 ker C."""
        return self._M.apply(self.solve_mass(block)) if self.multiplier_count else block

    def has_drifted(self, block: Array) -> bool:
        if not (self.multiplier_count and block.shape[1]):
            return False
        rows = self._sizes[:, 0] > 0
        broken = self._A.entries.apply(block)[rows] / self._sizes[rows]
        sizes = column_norms(self._team, block)
        return bool(np.any(column_norms(self._team, broken) > _DRIFT * sizes))

    def confine(self, block: Array) -> Array:
        """The projection of x1 on ker C."""
        return self.solve_mass(self._M.apply(block))

    def with_index_one(self, block: Array) -> Array:
        """x1, with the x2 that it determines."""
        return block - self.solve_index_one(self._A.apply(block)) if self._has_index_one else block

    def lift(self, block: Array) -> Array:
        """x1, with all algebraic unknowns."""
        block = self.with_index_one(block)
        return block + self.reactions(self._A.apply(block)) if self.multiplier_count else block

    def reactions(self, forces: Array) -> Array:
        """The multipliers p with which y1 + G p lies in M1 ker C, and zero in all other rows."""
        return -self._gain * self._multipliers * self.mass.solve(self.differential * forces)

    def row_sizes(self) -> Array:
        """About those of |A11| + |A12| |A22^-1 A21|, by which the Schur complement is rounded."""
        A, entries = self._A, self._A.entries
        probes = self.differential * np.hstack([np.sign(A.probe(seed)) for seed in range(3)])
        weights = np.abs(self.with_index_one(probes)).max(axis=1, keepdims=True)
        with closing(entries.magnitudes()) as magnitudes:
            sizes = magnitudes.apply(weights)[:, 0] + (A.row_sizes - entries.row_sizes)
        return self.differential[:, 0] * sizes


class Kind(IntEnum):
    DIFFERENTIAL = 0
    INDEX_ONE = 1
    MULTIPLIER = 2  # or its constraint


def block_of(operator: Operator, rows: Array, columns: Array) -> Sparse:
    """This rank's rows of diag(rows) A diag(columns), without the zeros."""
    with closing(operator.scaled(1.0 * rows, 1.0 * columns)) as scaled:
        local = scaled.local_rows()
    local.eliminate_zeros()
    return local


def column(mask: Array) -> Array:
    return 1.0 * mask[:, None]
