"""The poles and the directions that extend a basis, from the residual outside it.

The column of the residual that belongs to one mode of the other side becomes that column of the
error through a solve with the mode's best pole. Modes share a pole that is near enough.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, column_norms, norm
from ...dense.enriched import Enriched
from ...dense.regions import Pole, Region, shrinkage
from ...equations.algebraic import Algebraic
from .residual import Residual

MOST_POLES = 8  # chosen: whose factorizations are held at once
# Tuned on Example 1 and the bilinear heat equation: the shrinkage up to which a pole serves a mode,
# and the share of the largest direction from which one is taken.
_SERVED, _SHARE = 0.7, 0.05
_MOST_NEW, _MOST_PER_POLE = 3, 24  # chosen: poles in one round, and directions
_NOISE = 2.0  # chosen: roundings
_OFF = 1.03  # chosen: a best pole can be an eigenvalue of A, which feedback has mirrored


@dataclass(frozen=True)
class Directions:
    """The block [O_0 V, O_1 V, ..., M V, U] @ coefficients, to be solved with the pole."""

    pole: Pole
    coefficients: Array
    is_continued: bool = True  # by further steps with that pole


def _chosen(
    region: Region, best: Array, weights: Array, share: float, held: Sequence[Pole]
) -> dict[Pole, complex]:
    """With their places: held poles where they serve, and new ones for the heaviest other modes."""
    known = {pole: place for pole in (None, *held) if (place := region.place(pole)) is not None}
    chosen: dict[Pole, complex] = {}
    for at in np.argsort(-weights)[: np.count_nonzero(weights >= share * weights.max())]:
        places = np.array([*known.values()])
        factors = shrinkage(places, best[[at]])[:, 0]
        if factors.min(initial=1) <= _SERVED:
            pole = list(known)[int(np.argmin(factors))]
        elif len(chosen.keys() - {None, *held}) < _MOST_NEW:
            is_nearly_real = shrinkage(np.abs(best[[at]]), best[[at]]).item() <= _SERVED**2
            place = abs(best[at]) if is_nearly_real else best[at]
            place = complex(_OFF * place.real, place.imag)
            known[pole := region.pole(place)] = place
        else:
            continue
        chosen[pole] = known[pole]
        if len(chosen) == MOST_POLES:
            break
    return chosen


def steer(
    equation: Algebraic,
    sides: list[Enriched],
    side: int,
    residuals: Sequence[Residual],
    rate: float,
    held: Sequence[Pole],
    excess: float = math.inf,
) -> list[Directions]:
    """Each residual counts by its own size. The poles stay clear of a growth at this rate."""
    own, other = sides[side], sides[-1 - side]
    if own.size == own.dimension or not residuals:
        return []
    values, modes = equation.modes(len(sides) - 1 - side)
    region, sketch = equation.region(side, rate), own.sketches[-1]
    durations = region.durations(best := region.best(values + 0j))
    defects = np.hstack([*own.defects, sketch.source - sketch.mass @ own.source])
    share = min(max(_SHARE, 0.3 / (excess or 1)), 4 * _SHARE)  # the last round needs less
    parts, weights = [], np.zeros(len(best))
    for residual in residuals:
        inside, outside = (residual.transposed() if side else residual).columns(own, other, modes)
        sizes = column_norms(defects @ inside)
        # A column counts by its share of the residual, or by that of the error.
        largest = max(sizes.max(), norm(defects @ outside)) or 1.0
        factors = np.maximum(1 / largest, durations / ((durations * sizes).max() or np.inf))
        parts.append((inside * factors, outside / largest))
        weights = np.maximum(weights, sizes * factors)
    inside, outside = (np.hstack(blocks) for blocks in zip(*parts, strict=True))
    chosen = _chosen(region, best, weights, share, held)
    nearest = np.tile(np.argmin(shrinkage(np.array([*chosen.values()]), best), axis=0), len(parts))
    samples = {pole: inside[:, nearest == at] for at, pole in enumerate(chosen)}
    # What lies outside both bases has no modes yet, so it joins this one as it is.
    samples[None] = np.hstack([samples.get(None, outside[:, :0]), outside])
    directions = []
    for pole, sample in samples.items():
        if sample.size:
            found = own.outside(sample, _NOISE)
            block = found.coefficients[:, found.sizes > share][:, :_MOST_PER_POLE]
            directions += [Directions(pole, block, pole in chosen)] * bool(block.size)
    return directions
