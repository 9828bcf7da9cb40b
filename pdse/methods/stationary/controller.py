"""What a round has shown, and what comes next.

A round solves the projected equation on the present bases. The last round's error is about its
distance from this one, since the directions that were added are that error's own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array, ratio
from ...base.reason import Cause, Reason
from ...dense.enriched import Enriched, padded
from ...dense.regions import Pole
from ...equations.algebraic import MASS, Algebraic, Product
from ...equations.equation import Equation
from ...errors import NoSteadyState
from .approximation import Approximation, Goal
from .pilot import Response
from .residual import FLOORS, Residual
from .space import Enrichment, enrichment
from .steering import steer

_STALL_ROUNDS = 3
# Chosen: a mode's residual over its rate, which only an amplification by 1e7 could feign.
_CERTAIN = 1e-7


@dataclass(frozen=True)
class Decision:
    sizes: tuple[int, int]
    residual: float  # over its scale
    enrichments: list[Enrichment]  # by side
    is_over: bool
    limit: Cause | None  # if that is why


class Controller:
    def __init__(
        self, equation: Equation, goal: Goal, pilot_rows: float, is_self_adjoint: bool
    ) -> None:
        """`pilot_rows` is 0 if a certificate takes the pilot's place."""
        self._equation, self._goal = equation, goal
        self._is_self_adjoint = is_self_adjoint and not equation.has_term
        self._pilot = Response(pilot_rows, np.zeros((0, 0))) if pilot_rows else None
        self._core = np.zeros((0, 0))
        self._errors: Array = np.full(1, np.inf)  # of the projection, in each of X's norms
        self._distance, self._was_steered = math.inf, False
        self._excesses: list[float] = []
        self._growth: tuple[Residual, float] | None = None
        self._rate = math.inf  # of the last mode that has seemed to grow
        self.latest: Approximation

    def _solved(self, small: Algebraic, sides: list[Enriched]) -> Array:
        """Until the residual inside the bases is well below that outside."""
        left, right = sides[0], sides[-1]
        core, last = padded(self._core, (left.size, right.size)), math.inf
        source = left.source @ self._goal.source @ right.source.T
        while np.isfinite(core := small.improved(core, source)).all():
            defect = [Product(MASS, MASS, small.apply(core) + source)]
            inside = Residual(defect, 0 * self._goal.source).norms(sides)[-1]
            whole = Residual(small.products(core), self._goal.source).norms(sides)[-1]
            if not 0.03 * whole < inside < last / 10:
                break
            last = inside
        return core

    def _improved(self, sides: list[Enriched]) -> Approximation:
        """Where the projected equation has no solution, it is zero with an infinite error."""
        small = self._equation.algebraic(sides[0], sides[-1])
        core = self._solved(small, sides)
        now = Approximation(self._goal, self._equation, small, sides, core)
        if not np.isfinite(core).all():
            self._errors = now.projection
            return replace(now, core=np.zeros_like(core), exists=False)
        distances = now.distances_from(padded(self._core, core.shape))
        if now.is_complete:
            self._errors = 0 * distances
        elif self._was_steered:  # distances that fall by q leave q / (1 - q) times the last
            distance = float(ratio(distances, now.sizes).max())
            q = min(float(ratio(distance, self._distance)), 0.9)
            self._errors, self._distance = max(q / (1 - q), 0.5) * distances, distance
        else:
            self._errors = np.maximum(self._errors, distances)
        self._core = core
        return replace(now, projection=self._errors)

    def _piloted(self, now: Approximation) -> tuple[Approximation, float]:
        """With the pilot's excess. Once that has converged, only a feedback can change it."""
        if not (self._pilot and now.exists):
            return now, 0.0
        if self._pilot.excess > 1 or self._equation.has_term:
            self._pilot = self._pilot.improved(now.linear, now.sides)
        if self._pilot.excess <= 1 and (now.excess <= 1 or now.is_near(FLOORS)):
            now = now.amplified(self._pilot)
        return now, self._pilot.excess

    def _growing(self, now: Approximation) -> tuple[Residual, float] | None:
        """The residual of a mode that forbids a steady state, with a rate just beyond its own."""
        left, right, S = now.sides[0], now.sides[-1], self._goal.source
        found = now.small.obstacle(left.source @ S @ right.source.T)
        if found is None or (found.refusal is None and now.exists):
            return None
        residual = Residual(found.products, 0 * S)
        size = Residual([Product(MASS, MASS, found.core)], 0 * S).norms(now.sides)[-1]
        defect, floor = residual.norms(now.sides)[-1], FLOORS * residual.floor(now.sides)
        # A Ritz value of a self-adjoint equation lies inside its spectrum.
        is_proven = self._is_self_adjoint and found.rate * size > floor
        # Beside a long path of amplification, rounding alone makes eigenvalues, which wander.
        noise, change = max(_CERTAIN * found.rate, floor / size), abs(found.rate - self._rate)
        is_isolated = found.condition * max(defect, floor) < found.rate * size
        is_certain = max(defect / size, change) <= noise and (
            is_isolated or found.condition < 1 / _CERTAIN
        )
        self._rate = found.rate
        if found.refusal and (is_proven or is_certain):
            raise NoSteadyState(found.refusal)
        return residual, max(found.rate, 0) + max(defect, floor) / size

    @np.errstate(all="ignore")
    def test(self, sides: list[Enriched], held: list[Sequence[Pole]], round_: int) -> Decision:
        """Solve on the present bases. Raises NoSteadyState."""
        now, of_pilot = self._piloted(self._improved(sides))
        self.latest, of_X, earlier = now, now.excess, self._excesses
        excess = max(of_X, of_pilot)
        has_gained = not earlier or excess < earlier[-1] / 2
        is_slow = any(excess >= one / 2 for one in earlier[: 1 - _STALL_ROUNDS])
        earlier.append(excess)
        had_growth = self._growth is not None
        is_due = excess <= 1 or not (has_gained and now.exists) or had_growth
        self._growth = growth = self._growing(now) if self._pilot and is_due else None

        self._was_steered = now.exists and (of_X > 1 or of_pilot <= 1)
        residuals = [now.residual] if self._was_steered or not now.exists else []
        if self._pilot and self._pilot.residual and of_pilot > 1:
            residuals.append(self._pilot.residual)
        plans = []
        for side, own in enumerate(sides):
            directions = steer(now.linear, sides, side, residuals, 0, held[side], excess)
            if growth:
                directions += steer(now.small, sides, side, [growth[0]], growth[1], held[side])
            plans.append(enrichment(own, directions, has_gained))

        is_spent = not (
            has_gained
            or (growth and not had_growth)
            or any(plan.directions or plan.fills for plan in plans)
        )
        is_stalled = is_spent or (is_slow and of_pilot <= 1 and not growth and now.is_near(FLOORS))
        limit = None
        is_met = excess <= 1 and not growth
        if is_spent and not now.exists:
            text = "no stabilizing solution is found: the unstable modes are too many, too fast or"
            limit = Cause(Reason.NOT_SETTLING, f"{text} too hard to reach for double precision")
        elif is_spent and (growth or of_pilot > FLOORS):
            text = "it cannot be told whether there is a steady state: changes as small as rounding"
            limit = Cause(Reason.NOT_SETTLING, f"{text} give the equation a mode that grows")
        elif is_met or is_stalled:
            limit = None
        elif round_ >= (most := self._goal.most_rounds):
            limit = Cause(Reason.MAX_ITERATIONS, f"max_iterations = {most} is reached")
        elif not all(map(Enrichment.fits, plans, sides)):
            limit = Cause(Reason.OUT_OF_MEMORY, "a larger basis would not fit in memory")
        sizes, is_over = (sides[0].size, sides[-1].size), bool(is_met or is_stalled or limit)
        return Decision(sizes, now.relative_residual, plans, is_over, limit)
