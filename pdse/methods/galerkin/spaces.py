"""The spaces of the two sides, each on its own team of ranks, as the whole world sees them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ...accuracy.candidate import Candidate, Solves
from ...accuracy.probe import ProbeRates, in_closed_loop, probe, survey
from ...accuracy.verdict import Remedy, Verdict
from ...accuracy.verify import form_and_verify
from ...base.arrays import Array, triangular_factor
from ...base.policy import PILOT
from ...base.reason import Cause, Reason
from ...base.side import Side
from ...dense.completion import Border
from ...dense.projection import Evidence, LoopRate, Projection, Survey
from ...dense.truncation import Truncation
from ...equations.sylvester import ProjectedSylvester
from ...equations.terms import Terms
from ...krylov import kept_basis
from ...krylov.space import Space
from ...parallel.sides import Sides
from ...parallel.timing import Phase, timed
from ...prepare.direct import borders_of, has_direct_part
from ...prepare.side import Preparation
from ...run.observer import Observer
from ...spectrum.growth import Growth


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


class Spaces:
    """Only small matrices pass between the teams. Every method is collective over the world."""

    def __init__(self, preparation: Preparation, sides: Sides[Space], terms: Terms) -> None:
        self.preparation, self.sides, self.world, self.terms = (
            preparation,
            sides,
            sides.world,
            terms,
        )
        self.given, self.axis = preparation.sides.own, preparation.plan.axis
        self._max_steps = preparation.plan.options.max_iterations
        self.steps = 0  # of the side that is ahead
        self.solves = Solves()
        self.has_direct_part = has_direct_part(preparation)
        self.examiner = terms.equation.examiner(
            sides, self.axis, preparation.resources, terms.weights()[0]
        )

    def extend(self, target: int, ahead: Side | None, observer: Observer) -> Cause | None:
        """Take steps up to the target. Returns what forbids further ones, if anything does.

        It ends sooner if both spaces seem large enough, or if the run must stop. A side that is
        `ahead` waits if its steps are dear.
        """
        while True:
            has_arrived = self._extend_until_pause(min(target, self._max_steps), ahead, observer)
            statuses = self.sides.collect(self._status)
            self.preparation.notes.log([status.notes for status in statuses])
            # If a test is due anyway it comes first, for it may pass.
            must_stop = observer.agree_on_stop()
            if not has_arrived:
                observer.pause()
            if must_stop or has_arrived:
                break
        can_restart = 2 * self.steps <= self._max_steps  # or the answer at hand would be lost
        self.solves = Solves(
            worst_residual=max(status.solves.worst_residual for status in statuses),
            are_exact=all(status.solves.are_exact for status in statuses),
            can_tighten=can_restart and any(status.solves.can_tighten for status in statuses),
            can_step_singly=can_restart
            and any(status.solves.can_step_singly for status in statuses),
            keep_relation=all(status.solves.keep_relation for status in statuses),
            restarts=sum(status.solves.restarts for status in statuses),
        )
        for side, space in self.sides.own.items():
            space.poles.other_decay = statuses[-1 - side].decay
        self.sides.each(self.examiner.anticipate)
        return self._limit(statuses)

    def _extend_until_pause(self, target: int, ahead: Side | None, observer: Observer) -> bool:
        """The teams work with no word between them. Returns whether both have finished."""
        spaces = self.sides.own.values()
        with self.sides.team.together():
            active = [space for space in spaces if space.steps < target and space.can_extend]
            active = [one for one in active if one.side != ahead or not one.is_of_polynomials]
            while active:
                space = active.pop(0)
                if space.extend(target - space.steps, observer.after_step) and space.steps < target:
                    active.append(space)
                if self.sides.team.any(observer.after_step()):
                    break
        own_steps = max((space.steps for space in spaces), default=0)
        steps, unfinished = self.world.max([own_steps, len(active)])
        self.steps = int(steps)
        if not unfinished:
            for space in spaces:
                space.steps = self.steps
        return not unfinished

    def _status(self, space: Space) -> _Status:
        counts = space.pencil.solvers.counts
        solves = Solves(
            counts.worst_residual,
            counts.are_exact,
            space.pencil.solvers.can_tighten,
            space.has_batches,
            space.arnoldi.keeps_relation,
            space.restarts,
        )
        is_invariant = space.arnoldi.is_invariant
        return _Status(
            is_invariant,
            space.is_full,
            solves,
            space.poles.decay,
            self.preparation.notes.pending[:],
        )

    def _limit(self, statuses: list[_Status]) -> Cause | None:
        if all(status.is_invariant for status in statuses):
            return Cause(Reason.INVARIANT_SPACES, "the spaces can grow no further")
        if self.steps >= self._max_steps:
            text = f"max_iterations = {self._max_steps} is reached"
            if self.steps > self._max_steps:
                text += f", since it counts the checkpoint's {self.steps} steps too"
            return Cause(Reason.MAX_ITERATIONS, text)
        return None

    def out_of_memory(self, ahead: Side | None) -> Cause | None:
        """A full basis ends the run only once the other cannot grow, or is the one `ahead`."""
        statuses = self.sides.collect(self._status)
        may_help = any(
            not (one.is_full or one.is_invariant or side == ahead)
            for side, one in zip(Side, statuses, strict=False)
        )
        if may_help or not any(one.is_full for one in statuses):
            return None
        return Cause(Reason.OUT_OF_MEMORY, "a larger basis would not fit in memory")

    def project(self) -> ProjectedSylvester:
        """On rank 0 only."""
        sides = self.sides.collect_on_root(lambda s: s.team.kept_on_root(s.arnoldi.projection))
        return self.world.kept_on_root(lambda: self.terms.project(sides[0], sides[-1]))

    def survey(self) -> list[Survey]:
        """On rank 0 only."""
        with timed(Phase.VERIFY):
            return self.sides.collect_on_root(
                lambda space: survey(space, self.given[space.side].frame, self.examiner.unstable)
            )

    def lift(self, candidate: Candidate, growths: list[Growth]) -> Lifted:
        """Form and examine the large factors of a candidate, which only rank 0 needs to hold."""

        def small_parts() -> list[_SmallParts]:
            equation, parts = candidate.trajectory.equation, []
            original, is_exact = (
                equation.original or equation,
                candidate.surveys[0].has_exact_growth,
            )
            loop = self.terms.equation.loop_rates(candidate.trajectory, is_exact)
            for side, directions in zip(self.sides.all, candidate.directions(), strict=True):
                # Copies, which leave behind what has been cached.
                own, plain = (replace((one.left, one.right)[side]) for one in (equation, original))
                rotation, rank = candidate.truncation.rotation(side)
                R = candidate.surveys[side].R_factors[0][:, : own.size] @ rotation[:, :rank]
                parts.append(_SmallParts(own, plain, directions, triangular_factor(R), loop))
            return parts

        parts, truncation, findings, is_faint = self.world.on_root(
            lambda: (
                small_parts(),
                candidate.truncation,
                candidate.findings,
                candidate.has_faint_gain,
            )
        )
        factors, times = {}, self.axis.elapsed
        last = math.inf if self.axis.is_periodic else float(times[-1]) or self.axis.horizon

        def examine(space: Space) -> Evidence:
            pencil, side, given = space.pencil, space.side, self.given[space.side]
            space.lend()
            own, loop = growths[side], parts[side].loop_rates
            other = loop[0].rate if loop else growths[-1 - side].rate
            pilot, abscissa = self.examiner.pilots.get(side), own.rate
            # A probe without a solve presumes that nothing is amplified, not even by the units.
            is_unsolved = space.poles.pole is None
            harmless = 1.0 if is_unsolved else PILOT.of_one_side
            response = pilot.response(0 if own.is_slowest else harmless) if pilot else None
            needs_far_field = is_faint or (is_unsolved and given.frame.changes_norms)
            needs_far_field |= bool(response and response.is_at_rounding)
            if response:  # whose basis holds the modes that grow
                abscissa = min(abscissa, 0)
            rates, projection = (
                ProbeRates(abscissa, other, last, own.is_slowest, needs_far_field),
                parts[side].projection,
            )
            known = self.examiner.unstable, response, findings.clearance
            found, piloted = probe(space, given, projection, parts[side].directions, rates, *known)
            probes = in_closed_loop(found, loop) if loop else [found]
            pencil.release()  # the factor needs the memory
            with timed(Phase.VERIFY):
                factors[side], defects = form_and_verify(
                    space.arnoldi, given.frame, projection, *truncation.rotation(side)
                )
            abscissa = other if loop else own.rate
            return Evidence(defects, probes, abscissa, given.caveats.error, piloted)

        evidence = self.sides.collect_on_root(examine)
        equation = self.terms.project(parts[0].original, parts[-1].original)

        borders = []
        if self.has_direct_part:
            pencils = self.sides.each(lambda space: space.pencil)
            sources = [one.projection.source for one in parts]
            borders = borders_of(self.preparation, pencils, factors, sources)
        R_factors = [one.R for one in borders] or [one.R for one in parts]
        return Lifted(equation, truncation, factors, R_factors, evidence, borders)

    def keep(self, space: Space) -> None:
        """For one team."""
        kept_basis.keep(space)
        if pilot := self.examiner.pilots.get(space.side):
            kept_basis.keep(pilot.space)

    def apply(self, verdict: Verdict) -> None:
        """The remedies that concern the terms or the solves."""
        if verdict.remedy is Remedy.FINER_FIT:
            self.terms = self.terms.refitted(_margin(verdict.excess, 1e30), self.world.on_root)
        elif verdict.remedy is Remedy.TIGHTER_SOLVES:
            self.sides.each(lambda space: space.restart(_margin(verdict.excess, 1e8)))
        elif verdict.remedy is Remedy.SINGLE_STEPS:
            self.sides.each(Space.restart_with_single_steps)


def _margin(excess: float, most: float) -> float:
    """A remedy is dear, so it aims a hundred times lower than seems needed."""
    return min(100 * excess, most) if excess >= 1 else most
