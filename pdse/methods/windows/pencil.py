"""The pencil (A(t), M) of one side, with A(t) = a_0(t) A_0 + a_1(t) A_1 + ..."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...errors import PdseError
from ...krylov.pencil import Pencil
from ...linalg.block_vectors import hstack
from ...linalg.operator import Operator
from ...linalg.updated import sum_of_terms, with_update
from ...solvers.context import Accuracy, SolveFailed
from ...solvers.factorization import System
from ...solvers.factory import shifted_solver
from ...solvers.fill import predict_fill, share_fill
from ..enriched_basis import EnrichedBasis
from .steering import Directions

# Chosen: the solves only propose directions, so they may be loose, and their matrix a little stale.
_LOOSE, _STALE = 1e-4, 0.03
_MOST_SHIFTS, _MOST_FAILURES = 8, 4  # chosen


class VaryingPencil:
    """`typical` is the pencil at a typical time. It has the inner product and any constraints."""

    def __init__(self, typical: Pencil, terms: Sequence[Operator]) -> None:
        self.typical, self.terms, context = typical, terms, typical.solvers.context
        self._context = replace(
            context,
            accuracy=Accuracy(_LOOSE),
            memory=context.memory / _MOST_SHIFTS,
            shifts_held=_MOST_SHIFTS,
        )
        self._coefficients, self._frozen = np.full(len(terms), np.nan), ExitStack()
        self._prefix = context.prefix_of(typical.side.operator)
        if typical.is_assembled:
            predict_fill(typical.A.entries)

    def close(self) -> None:
        """Free the factorizations."""
        self._frozen.close()

    def _at(self, coefficients: Array) -> closing[Operator]:
        return closing(with_update(*sum_of_terms(self.terms, coefficients)))

    def freeze(self, coefficients: Array) -> None:
        """From now on, solve with about this combination of the terms."""
        if np.allclose(coefficients, self._coefficients, _STALE, 0):
            return
        self.close()
        typical, self._coefficients = self.typical, coefficients
        A = self._frozen.enter_context(self._at(coefficients))
        share_fill(A.entries, typical.A.entries)
        system = System.named(A, typical.side.operator, self._context)
        self._solver = shifted_solver(system, typical.M, typical.solvers.function)
        self._frozen.callback(self._solver.close)

    def solve_shifted(self, pole: float, block: Array) -> Array:
        """(pole M - A)^-1 block; or with a pole further right, if that one fails."""
        typical = self.typical
        for attempt in range(_MOST_FAILURES):
            try:
                with typical.team.together():
                    return typical.zero_algebraic(self._solver.solve(pole * 2.9**attempt**2, block))
            except SolveFailed as error:
                failure = error
            with typical.team.together():  # a failed product is the better explanation
                for term in self.terms:
                    term.check()
        raise PdseError(
            f"linear solves with {typical.side.operator}(t) failed: {failure}. Choose another "
            f"solver with -{self._prefix}* options."
        )

    def enrich(self, basis: EnrichedBasis, directions: Sequence[Directions]) -> None:
        if not directions:
            return
        block = basis.right_sides(np.hstack([one.coefficients for one in directions]))
        cuts = np.cumsum([one.coefficients.shape[1] for one in directions])[:-1]
        solved = []
        for one, part in zip(directions, np.hsplit(block, cuts), strict=True):
            solved.append(self.solve_shifted(one.pole, part))
            for _ in range(one.steps - 1):
                weighted = one.pole * self.typical.apply_mass(solved[-1])
                solved.append(self.solve_shifted(one.pole, weighted))
        basis.add(hstack(*solved))

    def at(self, coefficients: Array, resources: ExitStack) -> Pencil:
        """With exact solves."""
        A, context = resources.enter_context(self._at(coefficients)), self.typical.solvers.context
        share_fill(A.entries, self.typical.A.entries)
        pencil = self.typical.with_operator(A, context.without_log())
        resources.callback(pencil.solvers.shifted.close)
        return pencil
