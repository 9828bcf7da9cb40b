"""Solves with one matrix, of which every one is checked by its own residual."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..base.arrays import Array, ratio
from ..linalg.block_vectors import squares
from ..parallel.timing import Phase, timed
from .context import Singular, SolveFailed
from .factorization import Factorization, System
from .frontal.backend import frontal_backend
from .ksp import ksp_backend
from .ksp_presets import UserChoice

T = TypeVar("T")
_OWN = frontal_backend, ksp_backend

# Derived: | |A| |x| | / |b| is at most the condition number, and by 0.02 / eps no digit is left.
_SINGULAR_GROWTH = 1e14
# A backward error |A x - b| / | |A| |x| | above this, 50 eps, shows that pivots have grown.
STABLE_BACKWARD_ERROR = 1e-14
USELESS = 0.1  # chosen: the relative residual of a solve that has failed
# Chosen: a residual is corrected beyond so many times its goal, and refused beyond the square of
# that, unless it is below the last figure.
_MOST_CORRECTIONS, _SLACK, _ALWAYS_ENOUGH = 20, 10.0, 1e-10


def require_regular(growth: float) -> None:
    """`growth` is | |A| |x| | / |b|."""
    if not growth < _SINGULAR_GROWTH:
        raise Singular(f"a solution is {growth:.0e} times as large as its scale suggests")


class CheckedSolver:
    """It owns its matrix, and takes the back ends' factorizations in turn until one serves."""

    def __init__(self, system: System) -> None:
        self.operator, self._system, self._context = system.operator, system, system.context
        self._team, self._choice = system.operator.team, UserChoice.under(system.prefix)
        self._ways: list[Factorization] = []  # the one in use, and those to fall back on
        self._is_factored = False

    def release(self) -> None:
        """Free the factors. The next solve chooses afresh, with the accuracy that holds then."""
        if self._ways:
            self._ways[0].close()
        self._ways, self._is_factored = [], False

    def close(self) -> None:
        self.release()
        self.operator.close()

    def refactor(self) -> None:
        """Note new values in the same pattern, so that a symbolic factorization is kept."""
        self._is_factored = False

    def _factored(self) -> Factorization:
        if not self._ways:
            # The user's PETSc options win.
            backends = (*self._context.policy.backends * self._choice.is_empty, *_OWN)
            self._ways = [way for backend in backends for way in backend(self._system)]
        way = self._ways[0]
        if not self._is_factored:
            with timed(Phase.FACTOR):
                way.factor()
            self._is_factored = True
            self._context.counts.factorizations += way.has_factors
            self._context.note(f"{self._system.name}: linear solves use {way}")
        return way

    def inertia(self) -> int | None:
        """The negative eigenvalues of a symmetric matrix, if its factorization tells them."""
        return self._with_fallback(self._factored).inertia()

    def _unchecked(self, block: Array) -> Array:
        self._context.counts.solves += block.shape[1]
        return self._ways[0].solve(block)

    def _defect(self, block: Array, result: Array) -> tuple[Array, Array]:
        """A x - b, and in three rows each column's |b|, |A x - b| and | |A| |x| |."""
        defect = self.operator.apply(result)
        defect -= block
        parts = squares(block), squares(defect), squares(result, self.operator.row_sizes)
        return defect, np.sqrt(self._team.sum(parts))

    def _refined(self, block: Array, result: Array, tolerance: float) -> Array:
        """Correct the result until its own residual meets the tolerance; returns `_defect`'s norms.

        Pivots may have grown, and an iteration knows its residual only from a recurrence.
        """
        last = np.inf
        for corrections_left in reversed(range(_MOST_CORRECTIONS + 1)):
            defect, sizes = self._defect(block, result)
            goal = np.maximum(_SLACK * tolerance * sizes[0], STABLE_BACKWARD_ERROR * sizes[2])
            excess = float(ratio(sizes[1], goal).max())
            if not (corrections_left and 1 < excess < last / 2):
                break
            result -= self._unchecked(defect)
            last = excess
        return sizes

    def _checked(self, block: Array, weight: float) -> Array:
        way, is_ours = self._factored(), self._choice.is_empty
        tolerance, weight = way.aim(weight)
        with timed(Phase.SOLVE):
            result, is_claimed = self._unchecked(block), way.has_converged
            gives_up = not is_claimed and (way.is_direct or len(self._ways) > 1)
            if is_ours and not gives_up:
                size, residual, scale = self._refined(block, result, tolerance)
            else:
                size, residual, scale = self._defect(block, result)[1]

        growth, worst = float(ratio(scale, size).max()), float(ratio(residual, size).max())
        if way.is_direct or np.isfinite(growth):
            require_regular(growth)
        # A user may choose loose solves. They extend the space, and the verdict shows their cost.
        allowed = 1.0 if is_claimed and not way.is_direct else USELESS
        if is_ours:
            reachable = max(tolerance, STABLE_BACKWARD_ERROR * growth)
            allowed = min(allowed, max(_SLACK**2 * reachable, _ALWAYS_ENOUGH))
        if gives_up or not worst < allowed:
            raise SolveFailed(f"{way} leaves a relative residual of {worst:.1e}")
        counts = self._context.counts
        counts.worst_residual = max(counts.worst_residual, weight * worst)
        counts.are_exact &= way.is_exact
        self._context.accuracy.is_in_use |= not (way.is_direct or self._choice.has_tolerance)
        return result

    def solve(self, block: Array, weight: float = 1.0) -> Array:
        """`weight` is the factor with which the solve's residual enters the equation's."""
        if block.shape[1] == 0:
            return block.copy()
        # Scale by powers of two, so that absolute tolerances and squares see moderate entries.
        largest = np.maximum(block.max(axis=0, initial=0), -block.min(axis=0, initial=0))
        powers = np.frexp(self._team.max(largest))[1]
        if np.abs(powers).max() > 40:
            return np.ldexp(self.solve(np.ldexp(block, -powers), weight), powers)
        block = np.asfortranarray(block)
        return self._with_fallback(lambda: self._checked(block, weight))

    def _with_fallback(self, action: Callable[[], T]) -> T:
        while True:
            try:
                with self._team.together():
                    return action()
            except SolveFailed as error:
                if len(self._ways) < 2:
                    raise
                self._context.note(
                    f"{self._system.name}: {error}, so it is factored in a safer way"
                )
                self._ways.pop(0).close()
                self._is_factored = False
