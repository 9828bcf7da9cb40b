"""Rank 0's decisions: when to test, when to form the factors, and the verdict on them.

The residual formula steers, because it is cheap. The verdict comes from the true residual.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, norm, norms, ratio, sample_indices, symmetric_part
from ..errors import PdseError
from . import residual
from .equation import Equation, Projection
from .integrators import Integrator
from .residual import Measured
from .steady import seems_stable, steady_state
from .trajectory import FLOORS, WORTHLESS, Goal, Levels, Trajectory, chunks, measure
from .truncation import Truncation, compress, cut, keep_semidefinite

_STEERING_OUTPUTS = 6
_LONGEST_GAP = 8
_STALL_STEPS = 8
_DOUBTS = 6  # tests for which a steady state waits for its projection to become stable


@dataclass(frozen=True)
class Test:
    residual: float  # by the formula, over the scale
    is_promising: bool
    next_step: int


@dataclass(frozen=True)
class Verdict:
    is_final: bool
    converged: bool
    residual: float
    time_error: float
    cause: str  # why the tolerance is not met, if that is known
    warnings: list[str]


class Monitor:
    def __init__(
        self, goal: Goal, integrator: Integrator, truncate: float | None, rows: float
    ) -> None:
        """`rows` tells what a step costs beside a test. With inf, no step is taken in vain."""
        self.goal, self.integrator, self.truncate, self._rows = goal, integrator, truncate, rows
        self._strictness = 1.0
        # The output times that are tested until they pass, and only then the others.
        self._steering = sample_indices(len(goal.times), _STEERING_OUTPUTS)
        self._progress: list[tuple[int, float]] = []  # the step, and how far from the aim it was
        self._best: tuple[float, Trajectory] | None = None
        self._stalled = self._suspects_solves = self._overflowed = False
        self._doubts, self._floor, self._solve_error = 0, 0.0, 0.0
        self._settles = True
        self.trajectory: Trajectory
        self.truncation: Truncation
        self._cores: Array
        self._frames: tuple[Array, Array] | None = None
        self.needs_frames = truncate is not None or not integrator.is_exact

    def _formula_levels(self, trajectory: Trajectory, cores: Array, amplified: bool) -> Levels:
        def gauge(_: Array, stack: Array) -> Array:
            return residual.formula(trajectory.equation, stack, self.goal.norm)

        return trajectory.levels(gauge, measure(gauge, trajectory.times, cores), cores, amplified)

    def _excess(self, levels: Levels) -> float:
        """The residual over an aim that leaves room for rounding and truncation."""
        unreachable = 0.3 * np.minimum(levels.floor, WORTHLESS * levels.scale)
        aim = np.fmax(0.9 * _room(levels.tolerance, levels.floor), unreachable)
        return float(ratio(levels.value, self._strictness * aim).max())

    def _is_settling(self, equation: Equation) -> bool:
        """Whether the steady state is the limit in time, as far as the spaces show."""
        stable = seems_stable(equation)
        if equation.initial.any():
            # X_0 must die away too. Its integral over all time shows if the spaces can tell.
            size = residual.solution_norms(equation, equation.initial[None], "fro")
            integral = steady_state(equation, equation.initial)[None]
            unresolved = residual.formula(equation, integral, "fro")
            if unresolved > 1e-6 * size + FLOORS * residual.rounding_floor(equation, integral):
                return False
        return stable

    @np.errstate(all="ignore")
    def test(self, equation: Equation, step: int, solve_error: float) -> Test:
        count, self._solve_error = len(self.goal.times), solve_error
        few = self._steering
        trajectory = Trajectory(equation, self.goal, few)
        levels = self._formula_levels(trajectory, trajectory.cores, amplified=False)
        if (self._excess(levels) <= 1 or np.all(levels.met | levels.near_floor)) and (
            len(few) < count or trajectory.can_grow
        ):
            trajectory = Trajectory(equation, self.goal)
            levels = self._formula_levels(trajectory, trajectory.cores, amplified=True)
            worst = np.argmax(ratio(levels.value[0], levels.tolerance[0]))
            self._steering = np.union1d(few, [worst])
        excess, relative = self._excess(levels), levels.relative
        self._overflowed = not np.isfinite(trajectory.cores).all()
        if self._overflowed:
            excess = relative = math.inf
        elif self._best is None or not relative > 10 * self._best[0]:
            self._best = relative, trajectory

        is_promising = self._is_worth_forming(levels, step, excess)
        if trajectory.is_steady:
            self._settles = self._is_settling(equation)
            if is_promising and not self._settles:
                self._doubts += 1
                if not equation.initial.any() and self._doubts > _DOUBTS:
                    self._settles = True
                is_promising, excess = self._settles, math.inf
        self._progress.append((step, excess))
        if is_promising:
            self._best = relative, trajectory
        size = max(equation.left.size, equation.right.size)
        return Test(relative, is_promising, step + self._gap(step, excess, size))

    def _is_worth_forming(self, levels: Levels, step: int, excess: float) -> bool:
        """Whether the formula meets its aim, or has stopped falling for a cause that may last."""
        earlier = [old for at, old in self._progress if at <= step - _STALL_STEPS]
        stagnates = bool(earlier) and min(earlier) / 2 < excess < math.inf
        # An unstable projection of a stable matrix raises the floor, but only for a while.
        before, self._floor = self._floor, float(levels.floor.max())
        is_lasting = levels.acceptable.all() or 0.99 * before < self._floor < 1.01 * before
        self._stalled = bool(stagnates and is_lasting and np.all(levels.met | levels.near_floor))
        # Inexact solves disturb the formula too. The true residual will tell.
        self._suspects_solves = (
            stagnates and excess > 1 and levels.relative < 100 * self._solve_error
        )
        return excess <= 1 or self._stalled or self._suspects_solves

    def _gap(self, step: int, excess: float, size: int) -> int:
        """Steps until the next test: few where convergence could be near."""
        worth = min(4, 1 + int(3 * size**2 / self._rows))  # of a test, in steps
        # A test makes the teams wait for each other, and an adaptive space stops by itself.
        is_far = excess > 1e7 and self._rows < math.inf
        usual = min(step, _LONGEST_GAP * (1 + is_far)) * worth
        longest = max(2, min(usual, 2 * _LONGEST_GAP), step // 8)
        if is_far or not math.isfinite(excess):
            return longest
        if excess <= 1:
            return worth
        rates = [
            math.log(before / after) / (then - first)
            for (first, before), (then, after) in itertools.pairwise(self._progress)
            if then > first and 0 < after < before < math.inf and first > 2
        ][-3:]
        fastest = max(rates if step > 60 else [math.log(2), *rates], default=1.0)
        # Where steps are dear, allow for convergence half again as fast as the best of late.
        steps = math.log(excess) / fastest
        return min(longest, max(worth, int(steps / 1.5) if worth == 1 else math.ceil(steps)))

    def best_sizes(self) -> tuple[int, int]:
        """The sizes of the bases that gave the best answer; zero if all have overflowed."""
        if self._best is None:
            return 0, 0
        return self._best[1].equation.left.size, self._best[1].equation.right.size

    @np.errstate(all="ignore")
    def integrate(self, equation: Equation, frames: tuple[Array, Array] | None) -> Truncation:
        """The cores of the answer, by the user's integrator and truncated.

        The frames give the norms and singular values of X, which `needs_frames` says it needs.
        """
        known = self._best[1] if self._best else None
        if known and known.equation is equation and len(known.times) == len(self.goal.times):
            trajectory = known
        else:
            trajectory = Trajectory(equation, self.goal)
        cores = trajectory.cores
        if not self.integrator.is_exact and len(trajectory.finite):
            cores = self._stepped(trajectory)
        if not np.isfinite(cores).all():
            raise PdseError(
                "the solution overflows double precision"
                + ("" if self.integrator.is_exact else ", or dt is too long for its growth")
            )
        self.trajectory, self._cores, self._frames = trajectory, cores, frames
        if frames is not None and self.truncate is not None:
            kept = np.array([cut(core, frames, self.truncate) for core in cores])
            allowed = min(self.truncate / 100, 8 * EPS) * norms(kept)
        else:
            kept, allowed = cores, self._harmless_change(trajectory, cores)
        self.truncation = compress(kept, allowed, equation.is_symmetric)
        return self.truncation

    def _stepped(self, trajectory: Trajectory) -> Array:
        equation, cores = trajectory.equation, trajectory.cores.copy()
        stepped = self.integrator.integrate(equation, trajectory.finite, self.goal.span)
        for index, core in enumerate(stepped):
            if equation.is_symmetric and np.isfinite(core).all():
                core = keep_semidefinite(symmetric_part(core), cores[index])
            cores[index] = core
        return cores

    def _harmless_change(self, trajectory: Trajectory, cores: Array) -> Array:
        """How much each core may change, in norm, with the residual staying in tolerance."""
        equation, goal = trajectory.equation, self.goal
        used = measure(
            lambda _, stack: residual.formula(equation, stack, goal.norm), goal.times, cores
        )
        scale, floor = trajectory.sizes(cores)
        slack = _room(goal.atol + goal.rtol * scale, floor) - used
        budget = np.fmax(0.7 * slack, 0.5 * floor)
        (left_mass, left), (right_mass, right) = map(_sizes, (equation.left, equation.right))
        weight = left * right_mass + left_mass * right + left_mass * right_mass / goal.times
        # The tolerance may dwarf an X that has decayed, whose leading digits users still want.
        return np.fmin(budget / weight, 0.1 * max(goal.rtol or 1e-8, EPS) * norms(cores))

    def _true_residuals(self, sides: tuple[Measured, Measured]) -> tuple[Array, Array]:
        """|R| for the returned factors at each output time, and truncation's share of it."""
        equation, goal = self.trajectory.equation, self.goal
        totals, shares = [], []
        for chunk in chunks(len(goal.times)):
            times, cores, kept = (
                goal.times[chunk],
                self._cores[chunk],
                self.truncation.expand(chunk),
            )
            inside = equation.homogeneous(cores - kept)
            dropped = ratio(residual.solution_norms(equation, cores - kept, goal.norm), times)
            dropped[times == 0] = 0
            shares.append(dropped + residual.solution_norms(equation, inside, "fro"))
            # Where X has settled, a derivative that is only rounding belongs to the residual.
            slopes = equation.homogeneous(cores) + equation.forcing(times)
            noise = FLOORS / 2 * self.trajectory.sizes(self._cores)[1][chunk]
            settled = np.isinf(times) | (residual.solution_norms(equation, slopes, "fro") <= noise)
            inside[settled] -= slopes[settled]
            total = residual.true_norms(equation, sides, times, kept, goal.norm, inside)
            totals.append(np.maximum(total, dropped))
        return np.concatenate(totals), np.concatenate(shares)

    def _time_error(self) -> float:
        goal, exact, source = self.goal, self.trajectory.cores, self.trajectory.equation.source
        errors = ratio(source.error_until(goal.times), goal.times * goal.source_sizes)
        errors[(goal.times == 0) | (goal.source_sizes == 0)] = 0
        if self._frames and self._cores is not exact:
            left, right = self._frames
            errors += ratio(
                *(norms(left @ size @ right.T) for size in (self._cores - exact, exact))
            )
        return max(EPS, float(errors.max()))

    @np.errstate(all="ignore")
    def judge(self, sides: tuple[Measured, Measured], is_last: bool) -> Verdict:
        """The verdict on the factors that were formed from `integrate`'s truncation."""
        trajectory, goal = self.trajectory, self.goal

        def gauge(times: Array, stack: Array) -> Array:
            return residual.true_norms(trajectory.equation, sides, times, stack, goal.norm)

        at_outputs, truncated = self._true_residuals(sides)
        true = trajectory.levels(gauge, at_outputs, self._cores, amplified=True)
        met, acceptable, stalled = bool(true.met.all()), bool(true.acceptable.all()), False
        if not met:
            claimed = self._formula_levels(trajectory, self._cores, amplified=True).value
            removable = claimed > (0.3 if acceptable or self._suspects_solves else 0.1) * true.value
            stalled = self._stalled or not np.any(removable & ~true.met)
            self._strictness /= 1 if self._suspects_solves else 4
            self._progress.clear()
        converged = acceptable and self._settles and not self._overflowed
        time_error, warnings, cause = self._time_error(), [], ""

        relative = ratio(true.value, true.scale).max(axis=1)
        if self._overflowed:
            cause = "the projected solution overflows, as X itself may"
        elif not self._settles:
            cause = "X(t) may not tend to a steady state"
        elif true.acceptable[0].all() and not true.met[1:].all():
            cause = (
                "A and B amplify perturbations so much that the relative error may be "
                f"{relative[-1]:.1e}"
            )
        elif self.truncate and np.any(truncated > 0.3 * true.value[0]) and not acceptable:
            cause = f"truncate = {self.truncate:g} drops too much; lower it or leave it out"
        elif true.near_floor.all():
            floor = float(ratio(true.floor[0], true.scale).max())
            cause = f"rounding alone causes a residual of about {floor:.1e}"
        elif stalled and self._solve_error < 1e-3 * true.relative:
            cause = (
                "it has stalled on rounding errors, as happens when rows of the matrices differ by "
                "many orders of magnitude; scale them, or remove penalty terms"
            )
        elif stalled:
            cause = (
                "it has stalled, and the linear solves left relative residuals of up to "
                f"{self._solve_error:.1e}; make them more accurate"
            )
        if converged and not met:
            warnings.append(
                f"the residual stops at {true.relative:.1e}, as low as rounding allows, and counts "
                f"as converged: {cause}"
            )
        if converged and self._doubts > _DOUBTS:
            warnings.append(
                "this solves the algebraic equation, but its projection is unstable, so it is not "
                "certain that X(t) tends to it"
            )
        if time_error > goal.rtol and not self.integrator.is_exact:
            warnings.append(
                f"the time-stepping error is about {time_error:.1e}, above rtol = {goal.rtol:g}. "
                "Take a shorter dt, or the exponential integrator."
            )
        is_final = met or stalled or is_last
        # Where the mean over the interval fails the test, a smaller figure would mislead.
        reported = float(ratio(np.where(true.met[0], at_outputs, true.value[0]), true.scale).max())
        return Verdict(is_final, converged, reported, time_error, cause, warnings)


def _room(tolerance: Array, floor: Array) -> Array:
    """What rounding leaves of the tolerance. It is about two floors, and at right angles."""
    return tolerance * np.sqrt(np.maximum(1 - ratio(2.5 * floor, tolerance) ** 2, 0))


def _sizes(side: Projection) -> tuple[float, float]:
    """Bounds on |M V| and |A V|."""
    relation = np.vstack([side.T, side.H])
    if side.metric is None:
        return 1.0, norm(relation, 2)
    return norm(side.metric, 2), norm(side.metric @ relation, 2)
