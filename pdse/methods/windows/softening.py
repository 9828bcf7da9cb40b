"""Whether a frozen operator stands for one that varies: it must not be far stiffer in any mode.

If it is so by a factor, its solves understate that mode's error by as much, and an iteration with
them stalls there unnoticed. So it is where damping dips, or a frequency passes through a resonance.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array, norm_bound, norms, ratio, symmetric_part
from ...dense.schur import Spectral

_MOST = 5.0  # chosen: that factor, at which an iteration on a mode that shows would fail as well
_POWERS = 3  # chosen: enough for one such mode to stand out among hundreds


def softens(frozen: Array, changes: Array, shift: float) -> bool:
    """For a stack of changes, by the spectral radius of (shift - frozen - change)^-1 change."""
    try:
        excess = np.linalg.solve(shift * np.eye(len(frozen)) - frozen - changes, changes)
    except np.linalg.LinAlgError:
        return True
    block = np.random.default_rng(0).standard_normal((len(frozen), 2))
    for _ in range(_POWERS):
        block = excess @ block
    return bool(np.any(norms(excess @ block) > (_MOST - 1) * norms(block)))


def abscissas(stack: Array, harmless: float) -> Array:
    """Of each matrix; or this bound on all of them, where mu_2 shows it for less."""
    try:
        np.linalg.cholesky(harmless * np.eye(stack.shape[1]) - symmetric_part(stack))
    except np.linalg.LinAlgError:
        return np.linalg.eigvals(stack).real.max(axis=1)
    return np.full(len(stack), harmless)


def highest_frequency(frozen: list[Array], couplings: Sequence[tuple[Array, Array]]) -> float:
    """Bendixson's bound: the norm of the skew part of the sides' matrices with the couplings."""

    def skew(matrix: Array) -> float:
        return norm_bound(matrix - matrix.T) / 2

    of_couplings = sum(skew(N) * norm_bound(P) + norm_bound(N) * skew(P) for N, P in couplings)
    return skew(frozen[0]) + skew(frozen[-1]) + of_couplings


def resonates(spectra: list[Spectral], stacks: list[Array], shift: float) -> bool:
    """Whether a sum of the sides' eigenvalues comes so much nearer to the shift than it is frozen.

    By side, the stacks have the matrix at a few times, between which a frequency may be passed.
    The last is the frozen one.
    """
    values = np.concatenate([one.values for one in spectra])
    if np.all(np.abs(values.imag) < _MOST * np.abs(shift / 2 - values.real)):
        return False
    moved = [one.values_of(stack) for one, stack in zip(spectra, stacks, strict=True)]
    gaps = shift - moved[0][:, :, None] - moved[-1][:, None]
    is_passed = np.ptp(np.sign(gaps.imag), axis=0) > 0
    least = np.hypot(np.abs(gaps.real).min(axis=0), np.abs(gaps.imag).min(axis=0) * ~is_passed)
    return bool(ratio(np.abs(gaps[-1]), least).max() > _MOST)
