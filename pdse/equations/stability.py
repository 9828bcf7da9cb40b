"""Whether X can be had at all, from what both sides know of their eigenvalues."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..base.reason import Cause
from ..base.time_axis import TimeAxis
from ..krylov.space import Space
from ..parallel.sides import Sides
from ..spectrum.growth import Growth, GrowthFinder, rates_to_exceed, refutation
from ..spectrum.unstable import UnstableModes
from .sylvester import Breakdown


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


class Examiner:
    """For a linear equation. Every method is collective over the world."""

    def __init__(self, spaces: Sides[Space], axis: TimeAxis) -> None:
        self._spaces, self._axis = spaces, axis
        self._finders = spaces.map(
            lambda space: GrowthFinder(space.arnoldi, space.reachable, not axis.slowest_rate)
        )
        self.unstable: UnstableModes | None = None  # on the team, if they are known

    def examine(
        self, is_promising: bool, suggests_growth: bool, breakdown: Breakdown | None
    ) -> Stability:
        """After a test of the residual. Raises InputError if there is no solution."""
        slowest, finders = self._axis.slowest_rate, self._finders
        sides = finders.collect(GrowthFinder.known)

        def search(space: Space) -> Growth:
            side = space.side
            return finders.own[side].search(sides[side], rates[side], slowest, space.poles.pole)

        if is_promising or not suggests_growth:
            rates = rates_to_exceed(sides, slowest)
            if any(map(math.isfinite, rates)):
                sides = self._spaces.collect(search)
        left, right = sides[0], sides[-1]
        has_found = bool(left.found or right.found) and not slowest
        may_last = left.abscissa + right.abscissa >= -16 * (left.rounding + right.rounding)
        if not (suggests_growth or (has_found and may_last)):
            return Stability(sides, None)
        sides = self._spaces.collect(lambda one: finders.own[one.side].confirm(sides[one.side]))
        last = 1 / slowest if slowest else math.inf
        return Stability(sides, refutation(sides[0], sides[-1], last, self._axis.sign < 0))
