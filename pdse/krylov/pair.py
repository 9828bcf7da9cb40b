"""The spaces of the two sides, each on its own team of ranks, as the whole world sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Array, triangular_factor
from ..factor import Factor
from ..linalg.block_vectors import hstack, r_factor
from ..parallel.team import Team
from ..parallel.timing import Phase, timed
from ..problem_data import Side
from ..projected.candidate import Candidate, Solves
from ..projected.direct import Border
from ..projected.projection import Evidence, Projection, Survey
from ..projected.riccati.closed_loop import LoopRate, loop_rates
from ..projected.sylvester import ProjectedSylvester
from ..projected.terms import Terms
from ..projected.truncation import Truncation
from ..projected.verdict import Cause, Remedy, Verdict
from ..reason import Reason
from ..time_axis import TimeAxis
from .growth import Growth
from .placement import Placement
from .probe import ProbeRates, in_closed_loop, probes, survey
from .sides import Sides
from .space import Space
from .verify import form_and_verify


class StepObserver(Protocol):
    def after_step(self) -> bool:
        """Whether this rank wants all to pause. Not collective."""

    def after_pause(self, has_arrived: bool) -> bool:
        """Whether the run must stop. Collective over the world."""


@dataclass(frozen=True)
class Lifted:
    """X_i = factors[LEFT] truncation.cores[i] factors[RIGHT]^T."""

    equation: ProjectedSylvester  # on the Arnoldi bases
    truncation: Truncation
    factors: dict[Side, Array]  # this rank's rows on its team
    R_factors: list[Array]  # of those, in the user's units
    evidence: list[Evidence]  # by side, on rank 0 only
    borders: list[Border]  # by side, if the source has a direct part; R_factors are then theirs


@dataclass(frozen=True)
class _SmallParts:
    """What a side needs of a candidate."""

    projection: Projection
    original: Projection  # the same on the Arnoldi basis
    directions: Array
    R: Array  # of the factor
    loop_rates: list[LoopRate]


@dataclass(frozen=True)
class _Status:
    is_invariant: bool
    is_full: bool
    solves: Solves
    decay: float
    notes: list[str]


class SpacePair(Sides[Space]):
    """Only small matrices pass between the teams."""

    def __init__(
        self,
        placement: Placement,
        team: Team,
        spaces: dict[Side, Space],
        terms: Terms,
        axis: TimeAxis,
        max_steps: int,
        notes: list[str],
    ) -> None:
        super().__init__(placement, team, spaces, notes)
        self.terms, self.axis, self._max_steps = terms, axis, max_steps
        self.steps = 0  # of the side that is ahead
        self.solves = Solves()
        self.has_direct_part = any(self.collect(lambda space: space.direct is not None))

    def extend(self, target: int, observer: StepObserver) -> Cause | None:
        """Take steps up to the target. Returns what forbids further ones, if anything does.

        It ends sooner if both spaces seem large enough, or if the run must stop.
        """
        while True:
            has_arrived = self._extend_until_pause(min(target, self._max_steps), observer)
            statuses = self.collect(self._status)
            self.log([status.notes for status in statuses])
            if observer.after_pause(has_arrived) or has_arrived:
                break
        can_restart = 2 * self.steps <= self._max_steps  # or the answer at hand would be lost
        self.solves = Solves(
            worst_residual=max(status.solves.worst_residual for status in statuses),
            are_exact=all(status.solves.are_exact for status in statuses),
            can_tighten=can_restart and any(status.solves.can_tighten for status in statuses),
            can_separate=can_restart and any(status.solves.can_separate for status in statuses),
        )
        for side, space in self.spaces.items():
            space.poles.other_decay = statuses[-1 - side].decay
        return self._limit(statuses)

    def _extend_until_pause(self, target: int, observer: StepObserver) -> bool:
        """The teams work with no word between them. Returns whether both have finished."""
        spaces = self.spaces.values()
        with self.team.together():
            active = [space for space in spaces if space.steps < target and space.can_extend]
            while active:
                active = [space for space in active if space.extend() and space.steps < target]
                if self.team.any(observer.after_step()):
                    break
        own_steps = max((space.steps for space in spaces), default=0)
        steps, unfinished = self.world.max([own_steps, len(active)])
        self.steps = int(steps)
        if not unfinished:
            for space in spaces:
                space.steps = self.steps
        return not unfinished

    def _status(self, space: Space) -> _Status:
        counts = space.pencil.counts
        solves = Solves(
            counts.worst_residual, counts.are_exact, space.pencil.can_tighten, space.has_split
        )
        is_invariant = space.arnoldi.is_invariant
        return _Status(is_invariant, space.is_full, solves, space.poles.decay, self.notes[:])

    def _limit(self, statuses: list[_Status]) -> Cause | None:
        if all(status.is_invariant for status in statuses):
            return Cause(Reason.INVARIANT_SPACES, "the spaces can grow no further")
        if self.steps >= self._max_steps:
            text = f"max_iterations = {self._max_steps} is reached"
            if self.steps > self._max_steps:
                text += f", since it counts the checkpoint's {self.steps} steps too"
            return Cause(Reason.MAX_ITERATIONS, text)
        if any(status.is_full for status in statuses):
            return Cause(Reason.OUT_OF_MEMORY, "a larger basis would not fit in memory")
        return None

    def project(self) -> ProjectedSylvester:
        """On rank 0 only."""
        sides = self.collect_on_root(lambda one: one.team.kept_on_root(one.arnoldi.projection))
        return self.world.kept_on_root(lambda: self.terms.project(sides[0], sides[-1]))

    def survey(self) -> list[Survey]:
        """On rank 0 only."""
        with timed(Phase.VERIFY):
            return self.collect_on_root(
                lambda s: survey(s.arnoldi, s.steps, s.poles.pole is not None, s.unstable)
            )

    def lift(self, candidate: Candidate, growths: list[Growth]) -> Lifted:
        """Form and examine the large factors of a candidate, which only rank 0 needs to hold."""

        def small_parts() -> list[_SmallParts]:
            equation, parts = candidate.trajectory.equation, []
            original, loop = equation.original or equation, loop_rates(candidate)
            for side, directions in zip(self.placement.sides, candidate.directions(), strict=True):
                # Copies, which leave behind what has been cached.
                own, plain = (replace((one.left, one.right)[side]) for one in (equation, original))
                rotation, rank = candidate.truncation.rotation(side)
                R = candidate.surveys[side].R_factors[0][:, : own.size] @ rotation[:, :rank]
                parts.append(_SmallParts(own, plain, directions, triangular_factor(R), loop))
            return parts

        parts, truncation = self.world.on_root(lambda: (small_parts(), candidate.truncation))
        factors, times = {}, self.axis.elapsed
        last = float(times[-1]) or self.axis.horizon

        def examine(space: Space) -> Evidence:
            pencil, side = space.pencil, space.pencil.side
            space.lend()
            own, loop = growths[side], parts[side].loop_rates
            other = loop[0].rate if loop else growths[-1 - side].abscissa
            harmless = max(abs(other) / 2, self.axis.slowest_rate)
            rates = ProbeRates(
                own.abscissa, other, last, pencil.is_self_adjoint or own.bound <= harmless
            )
            projection, directions = parts[side].projection, parts[side].directions
            probed = probes(
                space.arnoldi, projection, directions, rates, space.poles, times, space.unstable
            )
            probed = in_closed_loop(probed, loop) if loop else probed
            pencil.release()  # the factor needs the memory
            with timed(Phase.VERIFY):
                factors[side], defects = form_and_verify(
                    space.arnoldi, projection, *truncation.rotation(side)
                )
            return Evidence(defects, probed, other if loop else own.abscissa, space.removal_error)

        evidence = self.collect_on_root(examine)
        equation = self.terms.project(parts[0].original, parts[-1].original)

        def border(space: Space) -> Border:
            side, source = space.pencil.side, parts[space.pencil.side].projection.source
            Q, of_Q = space.direct or (factors[side][:, :0], np.zeros((3, 0, source.shape[1])))
            R = r_factor(space.team, hstack(space.pencil.for_user(factors[side]), Q))
            return Border.of(source, of_Q, R)

        borders = self.collect(border) if self.has_direct_part else []
        R_factors = [one.R for one in borders] or [one.R for one in parts]
        return Lifted(equation, truncation, factors, R_factors, evidence, borders)

    def apply(self, verdict: Verdict) -> None:
        """The remedies that concern the terms or the solves."""
        if verdict.remedy is Remedy.FINER_FIT:
            self.terms = self.terms.refitted(_margin(verdict.excess, 1e30), self.world.on_root)
        elif verdict.remedy is Remedy.TIGHTER_SOLVES:
            self.each(lambda space: space.restart(_margin(verdict.excess, 1e8)))
        elif verdict.remedy is Remedy.SEPARATE_POLES:
            self.each(Space.restart_with_separate_poles)

    def hand_over(self, lifted: Lifted) -> tuple[list[Factor], list[tuple[Array, Array]]]:
        """The factors and the Arnoldi remainders in the user's units and layout.

        It uses up the spaces.
        """
        placement, factors = self.placement, lifted.factors
        projections = lifted.equation.left, lifted.equation.right

        def to_user_units(space: Space) -> tuple[Array, Array]:
            side, units = space.pencil.side, space.pencil.units
            factors[side] = np.asfortranarray(space.pencil.for_user(factors[side]))
            if space.direct:
                factors[side] = hstack(factors[side], space.direct[0])
            L, R = space.arnoldi.remainder(projections[side])
            return np.ldexp(L, units.equations[:, None]), units.balance_unknowns(R)

        on_teams = self.each(to_user_units)
        self.spaces.clear()  # the copies need the memory of the bases
        moved, remainders = [], []
        for side in placement.sides:
            R = lifted.R_factors[side]
            local = placement.to_user(side, factors.pop(side, None), R.shape[1])
            moved.append(Factor(local, R, placement.user_layouts[side], self.world))
            width, parts = len(projections[side].H), on_teams.get(side, (None, None))
            first, second = (placement.to_user(side, part, width) for part in parts)
            remainders.append((first, second))
        return moved, remainders


def _margin(excess: float, most: float) -> float:
    """A remedy is dear, so it aims a hundred times lower than seems needed."""
    return min(100 * excess, most) if excess >= 1 else most
