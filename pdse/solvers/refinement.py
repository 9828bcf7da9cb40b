"""Iterative refinement of an approximate solver for sigma M - A, and the check of its answer."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.arrays import EPS, Array, by_parts, ratio
from ..linalg import block_vectors
from ..linalg.operator import Operator
from .checked import STABLE_BACKWARD_ERROR, USELESS, require_regular
from .context import SolveFailed, SolverContext

_MOST_STEPS, _SLOWEST = 100, 0.8  # chosen: and the factor by which each must reduce the residual
_AT_ROUNDING = 4 * EPS  # chosen: a backward error that no step would improve


def as_complex(shift: complex, solved: Array) -> Array:
    """What a shifted solver returns, as one block."""
    if not shift.imag:
        return solved
    real, imaginary = np.hsplit(solved, 2)
    return real + 1j * imaginary


def side_by_side(shift: complex, solved: Array) -> Array:
    """The inverse of `as_complex`."""
    if not shift.imag:
        return np.asfortranarray(solved)
    return block_vectors.hstack(solved.real, solved.imag)


class Refinement:
    def __init__(self, A: Operator, M: Operator | None, context: SolverContext) -> None:
        self._A, self._M, self._context = A, M, context

    def _defect(self, shift: complex, block: Array, x: Array) -> tuple[Array, Array]:
        """b - S x, and in three rows each column's |b|, |b - S x| and | |S| |x| |."""
        A, M, factor = self._A, self._M, shift if shift.imag else shift.real
        defect = block + by_parts(A.apply, x) - factor * (by_parts(M.apply, x) if M else x)
        sizes = A.row_sizes + abs(shift) * (M.row_sizes if M else 1.0)
        parts = block, defect, sizes[:, None] * x
        return defect, np.sqrt(A.team.sum([np.sum(np.abs(part) ** 2, axis=0) for part in parts]))

    @np.errstate(over="ignore", invalid="ignore")
    def solve(
        self,
        shift: complex,
        block: Array,
        approximate: Callable[[Array], Array],
        must_be_accurate: bool,
    ) -> tuple[Array, float]:
        """The solution and its relative residual. An accurate one is backward stable."""
        # Columns of about 1, so that no square overflows.
        scales = np.ldexp(1.0, np.frexp(self._A.team.max(np.abs(block).max(axis=0, initial=0)))[1])
        block, x = block / scales, approximate(block / scales)
        defect, (size, residual, scale) = self._defect(shift, block, x)
        for _ in range(_MOST_STEPS):
            is_exact = must_be_accurate and self._context.counts.are_exact
            goal = np.maximum(_AT_ROUNDING * scale, 0 if is_exact else self._tolerance * size)
            if not (excess := ratio(residual, goal).max(initial=0)) > 1 or np.isinf(excess):
                break
            better = x + approximate(defect)
            new_defect, (_, new_residual, new_scale) = self._defect(shift, block, better)
            gain = ratio(new_residual, goal).max() / excess
            if gain < 1:
                x, defect, residual, scale = better, new_defect, new_residual, new_scale
            if not gain < _SLOWEST:
                break
        require_regular(float(ratio(scale, size).max(initial=0)))
        worst = float(ratio(residual, size).max(initial=0))
        is_stable = bool(np.all(residual <= STABLE_BACKWARD_ERROR * scale))
        is_exact = must_be_accurate and self._context.counts.are_exact
        if not worst < USELESS or (is_exact and not is_stable):
            raise SolveFailed(f"refinement leaves a relative residual of {worst:.1e}")
        if not is_stable:
            self._context.counts.are_exact, self._context.accuracy.is_in_use = False, True
        return x * scales, worst

    @property
    def _tolerance(self) -> float:
        return self._context.accuracy.tolerance
