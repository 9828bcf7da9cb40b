"""Whether X can be had at all, from what both sides know of their eigenvalues."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..projected.controller import ResidualEstimate
from ..projected.verdict import Cause
from .growth import Growth, rates_to_exceed, refutation
from .pair import SpacePair
from .space import Space


@dataclass(frozen=True)
class Stability:
    sides: list[Growth]
    limit: Cause | None  # why X cannot be had, if the eigenvalues show that
    has_grown: bool = False  # whether modes have just been added to the spaces
    caveats: tuple[str, ...] = ()

    def warnings(self, slowest: float) -> list[str]:
        return list(self.caveats) + [
            f"{name} has a mode that grows at the rate {side.missed:.3g}, which the source and the "
            "initial value miss to within rounding. X is that for missing it exactly."
            for name, side, other in zip("AB", self.sides, reversed(self.sides), strict=False)
            if side.missed is not None and side.missed + other.abscissa > slowest
        ]


def examine_growth(spaces: SpacePair, estimate: ResidualEstimate) -> Stability:
    """Collective. Raises InputError if it proves that there is no steady state."""
    slowest, sides = spaces.axis.slowest_rate, spaces.collect(lambda space: space.growth.known())

    def search(space: Space) -> Growth:
        side = space.pencil.side
        return space.growth.search(sides[side], rates[side], slowest, space.poles.pole)

    def confirm(space: Space) -> Growth:
        return space.growth.confirm(sides[space.pencil.side])

    if estimate.is_promising or not estimate.suggests_growth:
        rates = rates_to_exceed(sides, slowest)
        if any(map(math.isfinite, rates)):
            sides = spaces.collect(search)
    left, right = sides[0], sides[-1]
    has_found = bool(left.found or right.found) and not slowest
    may_last = left.abscissa + right.abscissa >= -16 * (left.rounding + right.rounding)
    if not (estimate.suggests_growth or (has_found and may_last)):
        return Stability(sides, None)
    sides = spaces.collect(confirm)
    last = 1 / slowest if slowest else math.inf
    return Stability(sides, refutation(sides[0], sides[-1], last, spaces.axis.sign < 0))
