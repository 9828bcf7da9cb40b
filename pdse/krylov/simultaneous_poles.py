"""Real poles for a side whose subteams solve with several at once.

A round takes a step with each pole that is needed, and one with infinity. It shrinks the residual
at z by about the product of their distances from z, and lasts as long as a single solve.
"""

from __future__ import annotations

import math

import numpy as np

from ..base.arrays import Array
from .mirror_points import REACH, Points

# Tuned on the square and the rail: the ratios between which neighbouring poles are kept.
_LEAST_RATIO, _MOST_RATIO = 4.0, 60.0
# Tuned: the predicted rounds that new poles must save. Their factorization lasts about five, but
# the prediction is pessimistic, most of all for the poles at hand.
_LEAST_SAVING = 20.0
_MARGIN = 0.1  # tuned: a pole rests only if its points are predicted to fall below this excess


def place(points: Points, count: int, lowest: float | None) -> tuple[float, ...]:
    """Up to `count` poles in a geometric sequence, down from the highest unresolved point.

    `lowest` stands in for the lowest point while the Ritz values are too few to show it.
    """
    smooth = points.for_real_poles
    if len(smooth) == 0:
        return ()
    high, low = smooth.max(), smooth.min() if lowest is None else lowest
    # Each pole stands in the middle of its share of the range, and infinity has half a share.
    above = 0.5 if high * _LEAST_RATIO > points.top else 0.0
    span = high / max(low, high / _MOST_RATIO ** (count + above))
    count = min(count, int(math.log(span, _LEAST_RATIO)))
    return tuple(high / span ** ((at + above + 0.5) / (count + above)) for at in range(count))


def is_better(new: tuple[float, ...], held: tuple[float, ...], points: Points) -> bool:
    """Whether the new poles would resolve their points sooner, factorization included."""
    theirs = points.within_reach(*new)
    # If still lower poles must follow, finish above first, or the sweep would move in many steps.
    if np.any(points.unresolved & ~theirs) and np.any(
        points.unresolved & (points.z.real > held[-1])
    ):
        return False

    def rounds(poles: tuple[float, ...]) -> float:
        gains = -np.log(points.distances(*poles)[:, theirs]).sum(axis=0)
        return float(np.max(np.log(points.excess[theirs]) / gains, initial=0))

    return len(new) > 1 and rounds(new) + _LEAST_SAVING < rounds(held)


def shares(poles: tuple[float, ...], points: Points, is_new: bool) -> dict[float | None, Array]:
    """The poles of the next round, with None for infinity, and the points that each is for.

    Each is taken for the point that the ones before it are predicted to leave worst.
    """
    distances, wanted = points.distances(*poles), points.within_reach(*poles)
    is_near = wanted & (distances < REACH)
    excess, taken = points.excess * wanted, list[int]()
    nearest = distances.argmin(axis=0)
    while len(taken) < len(distances):
        open_points = wanted & ~np.isin(nearest, taken) & ((excess > _MARGIN) | (not taken))
        if not open_points.any():
            break
        taken.append(int(nearest[np.argmax(excess * open_points)]))
        excess = excess * distances[taken[-1]]
    if is_new:
        taken = [*range(len(poles)), *taken]
    return {
        (*poles, None)[at]: is_near[at] if is_near[at].any() else points.unresolved
        for at in sorted(set(taken))
    }
