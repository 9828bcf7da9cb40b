"""Whether products alone will cost less than solves, as "auto" asks before its first pole.

To a time t and a tolerance e^-L, a polynomial needs about the degree t w for eigenvalues out to
+-i w, and sqrt(t r L / 2) more for real parts down to -r (Hochbruck and Lubich, SIAM J. Numer.
Anal. 34, 1997). Poles shorten the second part, but hardly the first. The constants are chosen,
and checked on the transport, the chains and iss of scripts/benchmarks/workloads.py.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array

DENSE = 400  # rows, up to which a space that will fill is filled at once
_WIDE, _FEWEST_BLOCKS = 16, 5  # columns of a block, and the blocks that any such source needs
_REAL_STEPS = 60  # of products, which cost as much as a factorization and its solves
_MOST_STEPS, _MOST_COLUMNS = 400, 1000  # beyond which the small equation is the main cost
_BLIND_STEPS = 6  # before which the Ritz values say little of oscillation


@dataclass(frozen=True)
class PencilTraits:
    rows: int
    width: int  # of a block
    has_mass: bool  # then a product takes a solve too
    is_self_adjoint: bool


def steps_that_pay(
    side: PencilTraits, ritz: Array, coupling: float, slowest: float, target: float, most: int
) -> int:
    """How many steps to take before asking again, or 0 if it is time for a pole.

    `coupling` is |H|, `slowest` is 1 / t, and `most` steps are allowed in all.
    """
    if not slowest:
        return 0
    taken = len(ritz) / side.width
    rate, frequency = max(np.abs(ritz.real).max(), coupling), np.abs(ritz.imag).max()
    if taken < _BLIND_STEPS and not side.is_self_adjoint:
        frequency = max(frequency, coupling)
    for_waves = float(frequency) / slowest
    for_decay = math.sqrt(float(rate) / slowest * -math.log(target) / 2)
    # On few rows, a column costs more in the small equation than a solve would.
    affordable = 0 if side.has_mass else min(_REAL_STEPS, 1.5 * math.sqrt(side.rows) / side.width)
    # If the prediction fails, the poles must still have steps and memory left.
    limit = min(0.6 * most, _MOST_STEPS, _MOST_COLUMNS / side.width)
    worth = affordable + 3 * for_waves
    if not (for_waves + for_decay <= min(worth, limit) and taken < min(1.5 * worth, limit)):
        return 0
    return max(1, int(taken / 4))


def fills_at_once(side: PencilTraits, dimension: int) -> bool:
    """A few wide blocks fill the space, and choosing their poles would cost more than they do."""
    return side.width > _WIDE and dimension <= _FEWEST_BLOCKS * side.width


def will_fill(ritz: Array, dimension: int) -> bool:
    """Weakly damped waves over a long span need about a column for each mode."""
    is_wave = np.abs(ritz.imag) > 5 * np.abs(ritz.real)
    return len(ritz) >= max(dimension / 10, 16) and bool(is_wave.mean() > 0.5)


def is_too_slow(columns: int, dimension: int, residual: float, target: float) -> bool:
    """Whether a quarter of the space has given less than half the digits: X has no low rank.

    The steps so far have cost a tenth of a dense solve, and all the rest would cost several.
    """
    return dimension > DENSE and 4 * columns >= dimension and residual > math.sqrt(target)
