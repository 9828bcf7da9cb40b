"""When to test the residual, and when a candidate for the answer is worth forming.

The controller steers by the residual formula, which is cheap. The verdict on a candidate comes from
its true residual.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...accuracy.candidate import Candidate, Coordinates, Findings, Output, Solves, form_candidate
from ...accuracy.criterion import WORTHLESS, Criterion, Residuals, tolerance_less_rounding
from ...accuracy.verdict import Remedy, Verdict
from ...base.arrays import Array, norms, ratio, sample_indices
from ...base.policy import PILOT, PROMISED
from ...base.side import Side
from ...dense.modes import MARGIN
from ...dense.projection import Survey
from ...equations.sylvester import Breakdown, ProjectedSylvester, Signs
from ...equations.trajectory import Trajectory
from .schedule import Progress, Schedule

# Heuristics, to be tuned on the problems of tests/methods/galerkin/test_costs.py.
_STEERING_OUTPUTS = 6  # output times that are tested until they pass, and only then the others
_STALL_STEPS = 8  # a residual stagnates if it has not halved in so many steps
_SETBACK = 10.0  # a larger space is preferred unless its residual is so many times the last one's
_TIGHTENING, _MOST_TIGHTENING = 4.0, 1e4  # of the aim, after a candidate has failed
_ROUGH = 1.3  # the margin for norms that are sketched
_MOST_REFITS = 4
_MARGIN_FOR_OTHERS = 10.0
_AHEAD = 0.5  # of the other side's term
_SETTLED = 1e-6  # the relative change between tests of a breakdown that is the equation's own
# A test in the eigenbases needs G to so few digits, but its residual only down to so many floors.
_STEERING_ERROR, _MODAL_FLOORS = 1e-3, 30.0
_STALLED_MODAL_FLOORS = 1e5  # if it has not halved: a graded T's eigenvectors have caused 400


@dataclass(frozen=True)
class Test:
    """Of the residual formula."""

    step: int
    sizes: tuple[int, int]  # the columns of the two bases
    residual: float  # by the formula, over the scale
    is_promising: bool
    next_step: int
    ahead: Side | None  # the side whose term of the formula is much the smaller
    signs: Signs


@dataclass(frozen=True)
class Best:
    """The test whose spaces would give the answer."""

    residual: float
    trajectory: Trajectory  # which may be in other coordinates


@dataclass(frozen=True)
class State:
    """All that the controller remembers."""

    steering: Array  # indices of output times
    strictness: float = 1.0  # multiplies the aim
    truncation: float = 1.0  # multiplies what the default truncation may drop
    refits: int = 0  # of S(t)
    coordinates: Coordinates = Coordinates.CHEAPEST
    tests: tuple[Progress, ...] = ()  # since the last candidate
    excesses: tuple[float, ...] = ()  # of the candidates that larger spaces were to mend
    best: Best | None = None
    # Of the latest test:
    equation: ProjectedSylvester | None = None
    floor: float = 0.0
    breakdown: Breakdown | None = None
    findings: Findings = field(default_factory=Findings)


def _ahead(trajectory: Trajectory) -> Side | None:
    equation, cores = trajectory.equation, trajectory.cores
    if equation.is_lyapunov:
        return None
    terms = [norms(equation.left.H @ cores), norms(cores @ equation.right.H.T)]
    return next((side for side in Side if np.all(terms[side] <= _AHEAD * terms[1 - side])), None)


class Controller:
    """Its methods replace `state`. Nothing else changes."""

    def __init__(self, criteria: Sequence[Criterion], schedule: Schedule, output: Output) -> None:
        """It steers by the last of the criteria, which is in the balanced units."""
        self.criteria, self.schedule, self.output = criteria, schedule, output
        self.criterion = criterion = criteria[-1]
        self.state = State(steering=sample_indices(len(criterion.times), _STEERING_OUTPUTS))

    def _excesses(self, residuals: Residuals) -> Array:
        """The residual over an aim that leaves room for rounding and truncation."""
        reachable = 0.3 * np.minimum(residuals.floor, WORTHLESS * residuals.scale)
        aim = np.fmax(
            0.9 * tolerance_less_rounding(residuals.tolerance, residuals.floor), reachable
        )
        return ratio(residuals.value, self.state.strictness * aim)

    def _excess(self, residuals: Residuals) -> float:
        return float(self._excesses(residuals).max())

    def _cannot_improve(self, residuals: Residuals) -> bool:
        strictness = self.state.strictness if self.criterion.over_interval else 1.0
        return replace(residuals, tolerance=strictness * residuals.tolerance).cannot_improve

    @property
    def _flow_rtol(self) -> float:
        """The error that the flow may have. The user's units could magnify it."""
        is_cheapest = self.state.coordinates is Coordinates.CHEAPEST
        if len(self.criteria) > 1 or self.output.is_bounded or not is_cheapest:
            return 0.0
        return self.criterion.rtol * self.state.strictness

    def _test(self, equation: ProjectedSylvester) -> tuple[Trajectory, Residuals, Array]:
        """The test at the steering times, in full if those pass; and the next steering times."""
        criterion, steering = self.criterion, self.state.steering
        partial = criterion.at(steering)
        trajectory = partial.trajectory(equation, self._flow_rtol)
        residuals = partial.apply(trajectory)
        passes = self._excess(residuals) <= 1 or self._cannot_improve(residuals)
        if passes and len(steering) < len(criterion.times):
            trajectory = criterion.trajectory(equation, self._flow_rtol)
            residuals = criterion.apply(trajectory)
            worst = np.argmax(ratio(residuals.value, residuals.tolerance))
            steering = np.union1d(steering, [worst])
        return trajectory, residuals, steering

    def _cheapest_test(self, equation: ProjectedSylvester) -> tuple[Trajectory, Residuals, Array]:
        """In the eigenbases, unless their rounding errors may be what fails it."""
        rtol = _STEERING_ERROR if self._flow_rtol else 0.0
        if diagonal := equation.diagonalized(self.criterion.span, rtol):
            _, residuals, _ = test = self._test(diagonal)
            excesses, earlier = self._excesses(residuals), self.state.tests
            is_falling = excesses.max() < min((test.excess for test in earlier), default=0) / 2
            floors = _MODAL_FLOORS if is_falling else _STALLED_MODAL_FLOORS
            if np.all((residuals.value > floors * residuals.floor) | (excesses <= 1)):
                return test
        return self._test(equation)

    def _guided(self, equation: ProjectedSylvester) -> ProjectedSylvester:
        best = self.state.best
        is_steady = best and best.trajectory.has_steady_state
        return equation.guided_by(best.trajectory.equation) if best and is_steady else equation

    def _stalls(self, now: Progress, residuals: Residuals, solves: Solves) -> Findings:
        """Whether the formula has stopped falling for a cause that may last."""
        # An amplified residual may have to be followed all along its path before it falls.
        patience = max(_STALL_STEPS, now.step // 4 * bool(self.state.excesses))
        earlier = [test.excess for test in self.state.tests if test.step <= now.step - patience]
        if not (earlier and min(earlier) / 2 < now.excess < math.inf):
            return Findings(solves)
        # An unstable projection of a stable matrix raises the floor, but only for a while.
        floor_is_steady = 0.99 * self.state.floor < residuals.floor.max() < 1.01 * self.state.floor
        floor_lasts = bool(residuals.is_acceptable.all() or floor_is_steady)
        return Findings(
            solves,
            is_stalled_at_floor=floor_lasts and self._cannot_improve(residuals),
            # Inexact solves disturb the formula too. The true residual will tell.
            is_stalled_on_solves=now.excess > 1
            and residuals.relative < 100 * solves.worst_residual,
        )

    @np.errstate(all="ignore")
    def test(self, equation: ProjectedSylvester, step: int, solves: Solves) -> Test:
        """Test the residual formula."""
        if solves.restarts != self.state.findings.solves.restarts:
            self.forget()
        equation = self._guided(equation)
        trajectory, residuals, steering = self._cheapest_test(equation)
        overflows = not np.isfinite(trajectory.cores).all()
        excess = math.inf if overflows else self._excess(residuals)
        relative = math.inf if overflows else residuals.relative
        findings = self._stalls(Progress(step, excess), residuals, solves)
        is_promising = excess <= 1 or findings.is_stalled_at_floor or findings.is_stalled_on_solves

        breakdown = trajectory.breakdown() if overflows else None
        is_certain = breakdown is not None and self._has_settled(breakdown, equation)
        best = self.state.best
        is_setback = overflows or (best is not None and relative > _SETBACK * best.residual)
        if is_promising or not is_setback:
            best = Best(relative, trajectory)
        self.state = replace(
            self.state,
            steering=steering,
            tests=(*self.state.tests, Progress(step, excess)),
            best=best,
            equation=equation,
            floor=float(residuals.floor.max()),
            breakdown=breakdown,
            findings=replace(
                findings,
                overflows=overflows,
                clearance=min(float(ratio(residuals.value, residuals.floor).max()), 1.0),
            ),
        )
        gap = self.schedule.gap(self.state.tests, max(equation.sizes))
        sizes = norms(trajectory.cores)
        must_settle = trajectory.has_steady_state or trajectory.equation.recurrence > 0
        signs = Signs(
            overflows or (must_settle and trajectory.equation.may_not_settle()),
            is_promising and bool(np.any(trajectory.largest(sizes) > PILOT.decay * sizes)),
            breakdown if is_certain else None,
        )
        if is_promising and not overflows and self.criterion.over_interval:
            rtol = self.criterion.relative_tolerance
            unrounded = residuals.beyond_rounding(residuals.value)
            promised = PROMISED * rtol * trajectory.magnitudes.solution
            signs = replace(
                signs,
                least_decay=trajectory.equation.least_decay(
                    trajectory.times, trajectory.horizon, rtol * sizes
                ),
                sure_decay=ratio(unrounded, promised).max(),
            )
        return Test(
            step, equation.sizes, relative, is_promising, step + gap, _ahead(trajectory), signs
        )

    def _has_settled(self, now: Breakdown, equation: ProjectedSylvester) -> bool:
        before = self.state.breakdown
        if len(equation.left.H) == 0:
            return True
        is_same = before is not None and abs(before.value - now.value) <= _SETTLED * now.value
        return is_same and now.is_resolved

    def aim_lower(self, shortfall: float, sizes: tuple[int, int]) -> int | None:
        """Than the latest residual. Returns the next step to test, or None if that has stalled."""
        state, latest = self.state, self.state.tests[-1]
        if not 0 < latest.excess <= 1:
            return None
        factor = latest.excess / min(_ROUGH * shortfall, _MOST_TIGHTENING)
        tests = tuple(Progress(step, excess / factor) for step, excess in state.tests)
        self.state = replace(state, strictness=factor * state.strictness, tests=tests)
        return latest.step + self.schedule.gap(tests, max(sizes))

    def leave_margin(self) -> None:
        """Aim lower, so that the bases will do for similar equations too."""
        if self.criterion.over_interval:
            self.state = replace(self.state, strictness=1 / _MARGIN_FOR_OTHERS)

    def forget(self) -> None:
        """The spaces have been built again, or have gained modes that change the solution."""
        self.state = replace(self.state, tests=(), best=None, breakdown=None)

    def _trajectory(self, equation: ProjectedSylvester, tested: Trajectory | None) -> Trajectory:
        """At all output times; in the eigenbases if the test was, and if they are accurate."""
        criterion, rtol = self.criterion, self._flow_rtol
        if tested and tested.equation.is_diagonal:
            # Their rounding will be verified with the rest, so it needs no margin.
            diagonal = equation.diagonalized(criterion.span, MARGIN * rtol)
            if diagonal:
                equation = tested.equation if tested.equation.original is equation else diagonal
        if tested and tested.equation is equation and len(tested.times) == len(criterion.times):
            return tested
        return criterion.trajectory(equation, rtol)

    @np.errstate(all="ignore")
    def candidate(self, surveys: Sequence[Survey]) -> Candidate:
        """The answer of the best test, or zero if every test has overflowed."""
        state, latest, best = self.state, self.state.equation, self.state.best
        assert latest is not None, "a candidate follows a test"
        # An earlier equation is restated with the present Q, against which it will be verified.
        equation = self._guided(latest.leading(best.trajectory.equation.sizes if best else (0, 0)))
        trajectory = self._trajectory(equation, best.trajectory if best else None)
        if state.coordinates is Coordinates.GRADED and np.isfinite(trajectory.cores).all():
            graded = replace(trajectory, equation=equation.graded(trajectory.cores[-1]))
            trajectory = graded if np.isfinite(graded.cores).all() else trajectory
        findings = replace(
            state.findings,
            coordinates=state.coordinates,
            excesses=state.excesses,
            can_refit=state.refits < _MOST_REFITS,
            can_truncate_less=state.truncation > 0,
        )
        return form_candidate(
            self.criteria, self.output, findings, trajectory, surveys, state.truncation
        )

    def tighten(self, verdict: Verdict) -> None:
        """Prepare for the remedy of a candidate that has failed."""
        state = replace(self.state, tests=())
        if verdict.remedy is Remedy.FINER_FIT:
            state = replace(state, refits=state.refits + 1, excesses=(), best=None)
        elif verdict.remedy in (Remedy.TIGHTER_SOLVES, Remedy.SINGLE_STEPS):
            state = State(
                state.steering,
                state.strictness,
                state.truncation,
                state.refits,
                min(state.coordinates, Coordinates.ARNOLDI),
            )
        elif verdict.remedy is Remedy.EXACT_FLOW:
            state = replace(state, coordinates=Coordinates.ARNOLDI, best=None)
        elif verdict.remedy is Remedy.GRADED_FLOW:
            state = replace(state, coordinates=Coordinates.GRADED)
        elif verdict.remedy is Remedy.LESS_TRUNCATION:
            state = replace(state, truncation=0.0)
        elif not state.findings.is_stalled_on_solves:
            factor, reached = _TIGHTENING, 1.0
            if self.criterion.over_interval:  # go by what the estimate needs, from where we are
                factor = min(max(2 * verdict.excess, _TIGHTENING), _MOST_TIGHTENING)
                reached = min(max(self.state.tests[-1].excess, 1e-8), 1.0)
                state = replace(state, truncation=state.truncation / factor)
            strictness = max(state.strictness * reached / factor, 1e-100)
            state = replace(
                state, strictness=strictness, excesses=(*state.excesses, verdict.excess)
            )
        self.state = state
