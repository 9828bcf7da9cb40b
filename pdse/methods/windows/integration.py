"""Radau steps through a window, which start from those on a smaller basis, and are split."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import EPS, Array, mixed, norm, norms
from ...dense import radau
from ...dense.coupled import CoupledSylvester
from ...dense.enriched import padded
from ...dense.radau import Step, collocate
from ...dense.schur import ShiftedSylvester, Spectral
from .equation import WindowEquation
from .softening import abscissas, highest_frequency, resonates, softens

_ROUGH = 1e-2  # chosen: the relative tolerance of the iteration where no other is known
_INNER = 1e-3  # chosen: that of the solves inside it, if they iterate too
# Chosen: a window ends once a mode has grown by e^this, which any one step follows closely.
_GROWTH = 3.0
_DECAY = 1e-4  # chosen: or once X has decayed so far, so that errors count against what is left
_FEWEST_STEPS, _STEP_ENTRIES = 48, 2**21  # chosen: a window holds so many steps, or entries of G
# Derived, roughly: the error inside a step over the filtered defect; at its end, in stiff modes,
# over the twice filtered one; and the mean defect over the larger one at the checks.
_INSIDE, _AT_END, _MEAN_DEFECT = 2.0, 10.0, 0.5
_SUPERCONVERGENCE = 2e-3  # chosen: what is left of that at the end in slow modes, at order 13
_SURE_DECAY = 0.3  # chosen: the share of a mode's present rate that it is trusted to keep
_LOOKED_AT = np.r_[0, radau.NODES, 0.5]  # the shares of a step, with the frozen Jacobian's last


@dataclass(frozen=True)
class AcceptedStep:
    step: Step
    stop: float
    jacobian: ShiftedSylvester
    growth: float  # the rate with the couplings, if they make it grow
    error_inside: Array  # estimates, like a core
    error_at_end: Array
    ringing: Array  # a further one at the end, of oscillations that the step has damped
    defect: float  # the integral of its share of the residual

    @property
    def error_left(self) -> Array:
        return self.error_at_end + self.ringing


Path = Sequence[AcceptedStep]


def cores_at(steps: Sequence[Step], stops: Array, times: Array) -> Array:
    """At sorted times. A step's end belongs to it."""
    ends = np.append(np.searchsorted(times, stops[:-1], side="right"), len(times))
    parts = zip(steps, itertools.pairwise([0, *ends.tolist()]), strict=True)
    return np.concatenate([step.at(times[a:b]) for step, (a, b) in parts if b > a])


def stops_of(path: Path) -> Array:
    return np.array([taken.stop for taken in path])


def along(path: Path, times: Array) -> Array:
    return cores_at([taken.step for taken in path], stops_of(path), times)


@dataclass(frozen=True)
class Allowed:
    """For one step. The errors are in each of the solution's norms."""

    error_at_end: Array = field(default_factory=lambda: np.full(1, np.inf))
    error_inside: Array = field(default_factory=lambda: np.full(1, np.inf))
    ringing: Array = field(default_factory=lambda: np.full(1, np.inf))
    defect: float = math.inf
    until: float = 0.0  # the time after the step's end at which its error is first looked at


@dataclass(frozen=True)
class Guess:
    start: float
    stop: float
    changes: Array | None = None  # at the nodes

    def split(self, share: float, changes: Array | None) -> list[Guess]:
        cut = self.start + share * (self.stop - self.start)
        if changes is None:
            return [Guess(self.start, cut), Guess(cut, self.stop)]
        first = mixed(radau.values(share * radau.NODES), changes)
        second = mixed(radau.values(share + (1 - share) * radau.NODES), changes)
        return [Guess(self.start, cut, first), Guess(cut, self.stop, second - first[-1])]


def most_steps(sizes: tuple[int, int]) -> int:
    return min(max(_FEWEST_STEPS, _STEP_ENTRIES // math.prod(sizes)), 20 * _FEWEST_STEPS)


class WindowStepper:
    """On one pair of bases."""

    def __init__(
        self, equation: WindowEquation, allowed: Callable[[float, float], Allowed]
    ) -> None:
        """`allowed` takes a step's start and stop."""
        self._equation, self._allowed = equation, allowed
        self._latest: dict[int, tuple[Array, Spectral]] = {}  # by side; a constant one stays

    def _jacobian(self, step: Step) -> ShiftedSylvester:
        """At the step's middle."""
        equation, middle, latest = self._equation, np.array([0.5]), self._latest
        values, core = (
            equation.terms.on_step(step.start, step.length, middle),
            step.at_shares(middle),
        )
        for side in range(len(equation.sides)):
            matrix = equation.linearized(side, values, core[0])
            if side not in latest or not np.array_equal(matrix, latest[side][0]):
                latest[side] = matrix, Spectral(matrix)
        spectra = latest[0][1], latest[len(latest) - 1][1]
        couplings = equation.paired(equation.sides[0].T, equation.sides[-1].T)
        return (
            CoupledSylvester(*spectra, couplings, _INNER)
            if couplings
            else ShiftedSylvester(*spectra)
        )

    def _hides_ringing(self, step: Step, jacobian: CoupledSylvester) -> bool:
        """No estimate follows an oscillation that couplings cause or lift, so the steps must."""
        growth, length = self._equation.growth(step), step.length
        if growth and radau.ringing_rate(jacobian, length) + growth > jacobian.abscissa:
            return True
        frozen = [matrix for matrix, _ in self._latest.values()]
        is_possible = length * highest_frequency(frozen, jacobian.couplings) > radau.FOLLOWED
        return is_possible and jacobian.may_reach(complex(1, radau.FOLLOWED) / length)

    def _is_too_long(self, step: Step, jacobian: ShiftedSylvester) -> bool:
        """Whether a mode grows too fast in it, or is far from what the Jacobian makes of it."""
        equation, length, shift = self._equation, step.length, radau.SHIFT / step.length
        if length * max(jacobian.abscissa, equation.growth(step)) > _GROWTH:
            return True
        if isinstance(jacobian, CoupledSylvester) and self._hides_ringing(step, jacobian):
            return True
        values = equation.terms.on_step(step.start, length, _LOOKED_AT)
        changes = [a - a[-1] for a in values.coefficients]
        if not any(one.any() for one in changes):
            return False
        spectra, stacks, rates = [], [], []
        for side, own in enumerate(equation.sides):
            frozen, spectral = self._latest[side]
            moves = mixed(changes[side], own.T[: own.terms])
            if moves.any() and softens(frozen, moves[:-1], shift / 2):
                return True
            spectra.append(spectral)
            stacks.append(frozen + moves)
            rates.append(abscissas(stacks[-1], 0.5 / length) if moves.any() else spectral.abscissa)
        return length * np.max(rates[0] + rates[-1]) > _GROWTH or resonates(spectra, stacks, shift)

    def _solve(
        self, guess: Guess, core: Array, allowed: Allowed
    ) -> tuple[Step, ShiftedSylvester, float, float] | None:
        """With what rounding leaves of the step's error and defect. None if the iteration fails."""
        equation, length = self._equation, guess.stop - guess.start
        stages = equation.stages(guess.start, length, radau.NODES)
        stiffness = length * (norm(stages.left[-1]) + norm(stages.right[-1]))
        initial = np.zeros((radau.STAGES, 0, 0)) if guess.changes is None else guess.changes

        def is_enough(error: Array, defect: Array) -> bool:
            if not norm(error[0]) <= _ROUGH * norm(step.last) < math.inf:
                return False
            if not np.all(equation.solution_norms(error) <= 0.3 * allowed.error_at_end):
                return False
            return length * equation.residual_norms(defect)[0] <= 0.3 * allowed.defect

        step = Step(guess.start, length, core, padded(initial, equation.sizes))
        jacobian = self._jacobian(step)
        if self._is_too_long(step, jacobian):
            return None
        is_met, last = collocate(
            stages.rhs, step, jacobian, equation.cleaned, is_enough, equation.growth(step) > 0
        )
        size = max(norm(core), norm(step.last))
        if not (is_met or last <= 100 * EPS * (1 + stiffness) * min(size, 1e300)):
            return None
        of_defect = EPS * (100 + 10 * stiffness) * equation.residual_norms(step.last[None])[0]
        return step, jacobian, max(50 * EPS * size, 0 if is_met else 10 * last), of_defect

    def _assess(self, step: Step, stop: float, jacobian: ShiftedSylvester) -> AcceptedStep:
        equation, length = self._equation, step.length
        defects = radau.defects_at_checks(
            equation.stages(step.start, length, radau.CHECKS).rhs, step
        )
        inside = radau.filtered(jacobian, length, defects)
        inside = inside[[np.argmax(norms(inside))]]
        # With F = SHIFT / (SHIFT - length J), F keeps the slow modes and 1 - F the stiff ones. By
        # the step's end the former gain six orders, and the latter are damped.
        powers = [inside]
        for _ in range(3):
            powers.append(radau.filtered(jacobian, length, radau.SHIFT / length * powers[-1]))
        at_end = _AT_END * ((1 + _SUPERCONVERGENCE) * powers[1] - 2 * powers[2] + powers[3])
        inside, at_end = equation.cleaned(np.concatenate([inside, at_end]))
        defect = _MEAN_DEFECT * length * float(equation.residual_norms(defects).max())
        inside, at_end = _INSIDE * inside, min(inside, at_end, key=norm)
        ringing = equation.cleaned(radau.damped_away(jacobian, length, inside))
        return AcceptedStep(
            step, stop, jacobian, equation.growth(step), inside, at_end, ringing, defect
        )

    def _excess(
        self, taken: AcceptedStep, allowed: Allowed, least_error: float, least_defect: float
    ) -> float:
        """Of its errors over what is allowed, or over what rounding leaves of them."""
        norms_of, decayed = self._equation.solution_norms, taken.jacobian.decayed
        least = 1e-300 + least_error * self._equation.bounds

        def lasting(error: Array) -> Array:
            later = decayed(error, _SURE_DECAY * allowed.until) if error.any() else error
            return np.fmin(*norms_of(np.array([error, later])))

        inside = norms_of(taken.error_inside[None])
        return max(
            np.max(lasting(taken.error_at_end) / np.maximum(allowed.error_at_end, least)),
            np.max(inside / np.maximum(allowed.error_inside, 2 * least)),
            np.max(lasting(taken.ringing) / np.maximum(allowed.ringing, 2 * least)),
            taken.defect / max(allowed.defect, least_defect, 1e-300),
        )

    def run(self, core: Array, guesses: list[Guess]) -> list[AcceptedStep]:
        """It ends early after strong growth or decay, very many steps, or where those collapse."""
        pending, path, growth = guesses[::-1], list[AcceptedStep](), 0.0
        decayed = _DECAY * norm(core)
        while pending and growth < _GROWTH and len(path) < most_steps(self._equation.sizes):
            if norm(core) < decayed:
                break
            guess = pending.pop()
            allowed = self._allowed(guess.start, guess.stop)
            is_shortest = guess.stop - guess.start <= 64 * EPS * guess.stop + 1e-280
            if (solved := self._solve(guess, core, allowed)) is None:
                if is_shortest:
                    break
                pending += guess.split(0.5, None)[::-1]
                continue
            step, jacobian, least_error, least_defect = solved
            taken = self._assess(step, guess.stop, jacobian)
            if self._excess(taken, allowed, least_error, least_defect) <= 1 or is_shortest:
                path.append(taken)
                rate = max(jacobian.abscissa, taken.growth)
                core, growth = step.last, growth + step.length * rate
            else:  # a layer at the step's start needs a graded mesh
                is_layer = (
                    self._equation.residual_norms(taken.error_inside[None])[0] < 0.02 * taken.defect
                )
                pending += guess.split(0.25 if is_layer else 0.5, step.changes)[::-1]
        return path
