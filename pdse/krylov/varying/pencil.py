"""The pencil (A(t), M) of one side, with A(t) = a_0(t) A_0 + a_1(t) A_1 + ..."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from ...arrays import Array, canonical_csr
from ...errors import PdseError
from ...linalg import graph
from ...linalg.fill import predict_fill, share_fill
from ...linalg.ksp import Accuracy, SolveFailed, SolverContext
from ...linalg.operator import Operator
from ...linalg.replicated import ReplicatedShiftedSolver, shifted_solver
from ...linalg.shifted import ShiftedSolver
from ...parallel.rows import Rows
from ..pencil import Pencil, row_bounds

# Chosen: the solves only propose directions, so they may be loose, and their matrix a little stale.
_LOOSE, _STALE = 1e-4, 0.03
_MOST_SOLVERS, _MOST_FAILURES = 8, 4  # chosen


def combination(terms: Sequence[Operator], coefficients: Array) -> Operator:
    """A new operator, which has entries if all terms have."""
    team, layout, pairs = (
        terms[0].team,
        terms[0].layout,
        list(zip(coefficients.tolist(), terms, strict=True)),
    )
    if not all(term.is_assembled for term in terms):
        return Operator.of_products(
            team, layout, lambda x: np.sum([a * A.multiply(x) for a, A in pairs], axis=0)
        )
    return Operator.of_rows(
        Rows(team, layout, canonical_csr(sum(a * A.local_rows() for a, A in pairs)))
    )


class VaryingPencil:
    """`typical` is the pencil at a typical time. It has the mass matrix and the inner product."""

    def __init__(
        self,
        typical: Pencil,
        terms: list[Operator],
        M: Operator | None,
        prefix: str,
        context: SolverContext,
    ) -> None:
        self.typical, self.terms, self._M, self._prefix = typical, terms, M, prefix
        self._context = replace(
            context, accuracy=Accuracy(_LOOSE), memory=context.memory / _MOST_SOLVERS
        )
        self._coefficients = np.full(len(terms), np.nan)
        self._frozen: Operator | None = None
        self._solvers: dict[float, ShiftedSolver | ReplicatedShiftedSolver] = {}  # the latest last
        if terms[0].is_assembled:
            predict_fill(terms[0])

    def close(self) -> None:
        """Free the factorizations."""
        with ExitStack() as stack:
            if self._frozen:
                stack.callback(self._frozen.close)
            for solver in self._solvers.values():
                stack.callback(solver.close)
        self._frozen, self._solvers = None, {}

    def freeze(self, coefficients: Array) -> None:
        """From now on, solve with about this combination of the terms."""
        if not (self._frozen and np.allclose(coefficients, self._coefficients, _STALE, 0)):
            self.close()
            self._frozen, self._coefficients = combination(self.terms, coefficients), coefficients
            share_fill(self._frozen, self.terms[0])

    def _solver(self, pole: float) -> ShiftedSolver | ReplicatedShiftedSolver:
        assert self._frozen
        if pole not in self._solvers:
            if len(self._solvers) == _MOST_SOLVERS:
                self._solvers.pop(next(iter(self._solvers))).close()
            name = self.typical.name
            self._solvers[pole] = shifted_solver(
                self._frozen, self._M, name, self._prefix, self._context
            )
        self._solvers[pole] = self._solvers.pop(pole)
        return self._solvers[pole]

    def solve_shifted(self, pole: float, block: Array) -> Array:
        """(pole M - A)^-1 block; or with a pole further right, if that one fails."""
        team = self.typical.team
        for attempt in range(_MOST_FAILURES):
            shift = pole * 2.9**attempt**2
            try:
                with team.together():
                    return self._solver(shift).solve(shift, block)
            except SolveFailed as error:
                failure = error
            with team.together():  # a failed product is the better explanation
                for term in self.terms:
                    term.check()
        raise PdseError(
            f"linear solves with {self.typical.name}(t) failed: {failure}. Choose another solver "
            f"with -{self._prefix}* options."
        )

    def log_norm_bound(self, coefficients: Array, rows: Array) -> float:
        """Gershgorin's, as for a constant pencil."""
        if not (self.typical.is_assembled and self.typical.has_adjoint):
            return math.inf
        with closing(combination(self.terms, coefficients)) as A:
            return float(A.team.max(row_bounds(A, self._M)[rows].max(initial=0)))

    def reachable_rows(self, seeds: Array) -> Array:
        """Those in which X may come to be nonzero; all, if X stays zero."""
        pencil, team = self.typical, self.typical.team
        if not (pencil.is_assembled and team.any(not seeds.all()) and team.any(seeds.any())):
            return np.ones_like(seeds)
        local = sum(abs(one.local_rows()) for one in filter(None, (*self.terms, self._M)))
        with closing(
            Operator.of_rows(Rows(team, pencil.layout, canonical_csr(local)))
        ) as couplings:
            return graph.reachable(couplings, seeds)
