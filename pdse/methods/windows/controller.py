"""Which window comes next, and whether its bases are large enough.

A round solves the window's equation on the present bases. The last round's error is about its
distance from this one, since the directions that were added are that error's own.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.arrays import (
    EPS,
    Array,
    norm,
    ratio,
    sure_svd,
    transposed,
    triangular_factor,
)
from ...base.reason import Cause, Reason
from ...base.time_axis import TimeAxis
from ...dense.enriched import Enriched, padded
from ...dense.source import NODES
from ...dense.windowed_output import Stretch
from ...equations.varying_terms import VaryingTerms
from .checks import Checks
from .closing import Kept, close
from .course import Course
from .equation import WindowEquation
from .hidden import Bound, OutsideResidual
from .integration import Allowed, Guess, Path, WindowStepper, along, most_steps
from .march import Goal, March
from .messages import Decision, Finding, Next, Window
from .steering import Steering, steer

# Tuned on the rotating wind and the moving source: the first window as a share of the span, and
# the columns at which windows keep their length.
_FIRST, _COLUMNS = 1 / 8, 145
# Chosen: a window is solved again, shorter, beyond so many columns and so many times its first.
_TOO_WIDE, _WIDENING = 400, 3
_SHORT, _SHORTEST = 1 / 256, 1 / 4096  # of the span: for speed, and for memory
_NARROW = 16  # chosen: the source's columns up to which the bases start from all of them
_STALL_ROUNDS, _NEAR_ROUNDING = 3, 100.0


@dataclass(frozen=True)
class _Round:
    equation: WindowEquation
    path: Path
    checks: Checks
    local: Array  # the estimated error of the projection, at the checks
    distances: Array  # relative, from the round before
    excess: float


class WindowController:
    def __init__(
        self,
        terms: VaryingTerms,
        source_factors: list[Array],
        goal: Goal,
        axis: TimeAxis,
        strictness: float,
    ) -> None:
        """`source_factors` are the R factors of M^-1 U, by side."""
        self.terms, self._source_factors, self.goal, self._axis = terms, source_factors, goal, axis
        self._strictness, core = strictness, terms.initial_core
        self.march = March(core, np.zeros_like(core), _FIRST * terms.span)
        self._mesh, self._last = np.zeros(0), list[_Round]()
        self._excesses: list[float] = []  # of the window's rounds
        self._slack = self._of_defect = 0.0
        self._first_size, self._is_pending = 0, False
        self._findings: list[Finding] = []
        self._outside: OutsideResidual | None = None  # of the last round, if it is needed

    @property
    def is_over(self) -> bool:
        return self.march.time >= self.goal.span

    @property
    def where(self) -> str:
        return self._where(self.march.time)

    def is_full(self) -> bool:
        """Whether the answer so far takes all the memory that it may."""
        stretches = self.march.stretches
        entries = sum(one.steps.size for one in stretches)
        if stretches:
            entries += (
                len(self.march.estimates) * len(stretches[-1].left) * len(stretches[-1].right)
            )
        return 8 * entries > self.goal.memory

    def next_window(self) -> Window | None:
        start, length, terms, span = self.march.time, self.march.length, self.terms, self.goal.span
        if self.is_over:
            return None
        stop = span if start + 1.25 * length >= span else start + min(length, (span - start) / 2)
        # The mean operator, which steers, is like neither side of a jump.
        jumps = terms.jumps[(terms.jumps > start + length / 8) & (terms.jumps < stop)]
        mesh = terms.mesh(start, float(jumps.min(initial=stop)))
        self._mesh = mesh = mesh[: 2 * most_steps((len(self.march.core) + 30,) * 2) // 3]
        self._last, self._excesses, self._of_defect = [], [], 0.3

        values = [terms.on_step(*step, NODES) for step in zip(mesh, np.diff(mesh), strict=False)]
        sides = range(len(terms.operators))
        courses = [Course(mesh, np.array([one.coefficients[at] for one in values])) for at in sides]
        stack = np.concatenate([one.source for one in values])
        sources = [self._source_directions(side, stack) for side in sides]
        self.window = Window(span, courses, sources, self.march.windows)
        return self.window

    def learn(self, findings: list[Finding]) -> None:
        """Once no mode may outlast X unseen, the estimate follows those that pilots have found."""
        self._findings, march = findings, self.march
        if not any(one.may_outlast for one in findings):
            found = march.hidden * any(one.has_columns for one in findings)
            self.march = replace(march, hidden=0.0, error_outside=max(march.error_outside, found))

    def _source_directions(self, side: int, stack: Array) -> Array:
        own, other = self._source_factors[side], self._source_factors[-1 - side]
        if own.shape[1] <= _NARROW or not other.size:
            return np.eye(own.shape[1])
        stack = (transposed(stack) if side else stack) @ other.T
        columns = triangular_factor(np.hstack(list(stack / (np.abs(stack).max() or 1))).T).T
        _, sizes, rows = sure_svd(own @ columns, full_matrices=False)
        least = max(1e-2 * self.goal.tolerance(self._strictness), 10 * EPS)
        return columns @ rows[sizes > least * sizes[0]].T

    def _integrate(self, equation: WindowEquation) -> Path:
        core = equation.from_start(self.march.core)
        if not self._last:  # roughly, since the sizes that a tolerance refers to are unknown
            self._first_size, self._slack = max(equation.sizes), math.inf
            guesses = list(itertools.starmap(Guess, itertools.pairwise(self._mesh.tolist())))
            return WindowStepper(equation, lambda *_: Allowed()).run(core, guesses)
        (last,) = self._last
        allowed = functools.partial(
            last.checks.for_step, slack=self._slack, of_defect=self._of_defect
        )
        guesses = [Guess(taken.step.start, taken.stop, taken.step.changes) for taken in last.path]
        return WindowStepper(equation, allowed).run(core, guesses)

    def _round(self, equation: WindowEquation, path: Path, checks: Checks) -> _Round:
        if not self._last:
            ones = np.ones(len(checks.times))
            return _Round(
                equation, path, checks, checks.cores, ones, float(ratio(1, checks.tolerances).max())
            )
        (last,) = self._last
        change = checks.cores - padded(along(last.path, checks.times), equation.sizes)
        distances = checks.relative(equation.solution_norms(change))
        # Distances that fall by q leave the error q / (1 - q) times the last. Half is the least.
        q = min(float(ratio(distances.max(), last.distances.max())), 0.9)
        factor = max(q / (1 - q), 0.5) if len(self._excesses) > 1 else 3.0
        excess = factor * float(ratio(distances, checks.tolerances).max())
        return _Round(equation, path, checks, factor * change, distances, excess)

    @np.errstate(all="ignore")
    def test(self, sides: list[Enriched]) -> Decision:
        """Solve on the present bases."""
        known_growth = self._last[0].equation.known_growth if self._last else {}
        equation = WindowEquation(sides, self.terms, self.goal.gains, known_growth)
        self.march = march = replace(self.march, rounds=self.march.rounds + 1)
        path = self._integrate(equation)
        if limit := self._breakdown(path):
            return Decision(Next.ABANDON, equation.sizes, math.inf, limit=limit)
        checks = Checks.of(equation, path, self.goal, march, self._strictness)
        self._last = [now := self._round(equation, path, checks)]
        self._excesses.append(max(now.excess, checks.residual_excess))
        is_near = self._slack == 1 and any(one.rate is not None for one in self._findings)
        self._outside = OutsideResidual.of(equation, path, checks) if is_near else None
        return self._decide()

    @np.errstate(all="ignore")
    def reconsider(self, findings: list[Finding]) -> Decision:
        """The last round, now that A and B have been examined further."""
        self.learn(findings)
        if self.window.needs_pilot and any(one.has_columns for one in findings):
            return self._decision(Next.ABANDON)
        return self._decide()

    def _decision(self, step: Next, **details: Any) -> Decision:
        (now,) = self._last
        checks, rest = now.checks, 1 - self.march.time / now.checks.times[-1]
        residual = ratio(checks.residuals[-1], max(checks.sources[-1], checks.solutions[-1] * rest))
        return Decision(step, now.equation.sizes, float(residual), **details)

    def _bound(self) -> Bound:
        return self._outside.bound(self._findings, self.march) if self._outside else Bound()

    def _examine(self, **wishes: Any) -> Decision:
        self.window = replace(self.window, **wishes)
        return self._decision(Next.EXAMINE)

    def _decide(self) -> Decision:
        (now,), bound = self._last, self._bound()
        excess = max(now.excess, now.checks.residual_excess)
        if self.window.likely_rates:
            self._excesses[-1] = excess = max(excess, bound.own_excess)
        elif self._outside and excess <= 1 < max(bound.excess, bound.own_excess):
            return self._examine(likely_rates=self._outside.likely_rates(self.window))
        if self._slack == 1 and excess <= 1:
            return self._close_or_pilot(bound)
        return self._improve(now, excess)

    def _improve(self, now: _Round, excess: float) -> Decision:
        equation, path, checks, is_final = now.equation, now.path, now.checks, self._slack == 1
        is_for_error = now.excess >= excess
        share = min(max(0.03, 0.2 / excess), 0.08) if excess else 0.08  # tuned on the rotating wind
        steering = steer(
            equation,
            path,
            checks.weights(path, now.excess >= checks.residual_excess),
            share,
            is_for_error,
            3 if excess > 100 else 1,
            self.march.rounds,
        )
        is_complete = not any(steering.directions)
        steps_fail = sum(taken.defect for taken in path) > 0.5 * checks.residuals[-1]
        can_refine = (
            is_final and checks.residual_excess > 1 and steps_fail and self._of_defect > 1e-3
        )
        if is_final and ((is_complete and not can_refine) or self._is_stalled(steering)):
            self._last = [replace(now, local=now.local * (not is_complete))]
            if self._outside:  # what is left of it is rounding
                self._outside = replace(self._outside, means=0 * self._outside.means)
            return self._close_or_pilot(self._bound())
        self._of_defect /= 4 if can_refine else 1
        # The steps need only be somewhat better than the next bases will be.
        self._slack = 1.0 if is_complete else max(0.02 * now.excess, 1.0)
        self._slack = min(self._slack, 1e12)
        return self._enrich_or_shorten(now, steering)

    def _close_or_pilot(self, bound: Bound) -> Decision:
        """Where X decays faster than is proven, no residual is small enough."""
        return self._decision(Next.CLOSE) if bound.excess <= 1 else self._examine(needs_pilot=True)

    def _is_stalled(self, steering: Steering) -> bool:
        earlier = self._excesses[:-_STALL_ROUNDS]
        has_gained = not earlier or self._excesses[-1] < min(earlier) / 2
        return steering.clearance < _NEAR_ROUNDING and not has_gained

    def _where(self, elapsed: float) -> str:
        return f"t = {self._axis.times_at(np.array(elapsed)):.6g}"

    def _breakdown(self, path: Path) -> Cause | None:
        start = self.march.time
        reached = path[-1].stop if path else start
        is_stuck = reached < self._mesh[-1] and reached - start <= 1e-10 * start
        if path and norm(path[-1].step.last) < 1e290 and not is_stuck:
            return None
        what = self.terms.equation.blow_up
        return Cause(Reason.OVERFLOW, f"X {what}, or changes too fast, at {self._where(reached)}")

    def _enrich_or_shorten(self, now: _Round, steering: Steering) -> Decision:
        sides, length = now.equation.sides, now.path[-1].stop - self.march.time
        share = length / self.goal.span
        if len(self._excesses) >= self.goal.most_rounds:
            text = f"max_iterations = {self.goal.most_rounds} is reached in the window from "
            return self._decision(
                Next.ABANDON, limit=Cause(Reason.MAX_ITERATIONS, text + self.where)
            )
        widths = [min(one.size + steering.width(at), one.dimension) for at, one in enumerate(sides)]
        is_full = any(width > one.capacity for width, one in zip(widths, sides, strict=True))
        if is_full and share < _SHORTEST:
            text = f"from {self.where} on, the basis would not fit in memory"
            return self._decision(Next.ABANDON, limit=Cause(Reason.OUT_OF_MEMORY, text))
        is_wide = max(widths) > max(_TOO_WIDE, _WIDENING * self._first_size) and now.excess > 30
        if is_full or (is_wide and share > _SHORT):
            self.march = replace(self.march, length=length / 4)
            return self._decision(Next.ABANDON)
        return self._decision(Next.ENRICH, directions=steering.directions)

    @np.errstate(all="ignore")
    def close(self) -> list[Kept]:
        """Go on to the window's end. Call `archived` next."""
        (last,), before = self._last, replace(self.march, hidden=self._bound().last)
        march, kept = close(last.equation, last.path, last.checks, last.local, self.goal, before)
        wanted = max(_COLUMNS, 2.5 * math.sqrt(math.prod(march.core.shape)))
        factor = min(max(wanted**2 / math.prod(last.equation.sizes), 0.6), 2.0)
        if before.windows == 0:
            factor = max(factor, 1.0)
        length = factor * (march.time - before.time)
        if factor >= 1:  # a window that has ended early tells nothing against the planned length
            length = max(length, min(before.length, 8 * length))
        self.march, self._last = (
            replace(march, length=max(length, min(before.length, _SHORT * self.goal.span))),
            [],
        )
        self._is_pending = len(march.stretches) > len(before.stretches)
        return kept

    def archived(self, mappings: list[Array]) -> None:
        """By side, the directions that were to be kept, in the answer's basis."""
        if self._is_pending:
            *earlier, last = self.march.stretches
            stretch = replace(last, left=mappings[0], right=mappings[-1])
            self.march = replace(self.march, stretches=(*earlier, stretch))

    def end_early(self, mappings: list[Array]) -> None:
        """Make the time that has been reached an output. The mappings are those of the factors."""
        march, none = self.march, np.zeros(0)
        ranks = np.array([np.linalg.matrix_rank(march.core) if march.core.size else 0])
        stretch = Stretch(mappings[0], mappings[-1], march.core[None], ranks, none, none)
        error = ratio(norm(march.error) + march.error_outside, norm(march.core))
        self.march = replace(
            march,
            estimates=np.append(march.estimates, error),
            residuals=np.append(
                march.residuals, ratio(march.residual, max(march.source, march.solution))
            ),
            stretches=(*march.stretches, stretch),
        )
