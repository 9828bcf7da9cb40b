"""The times at which a window's solution is tested, and what is allowed at each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, ratio
from ...base.policy import PROMISED, WINDOWS
from .equation import WindowEquation
from .integration import Allowed, Path, along, stops_of
from .march import Goal, March

# Chosen: the shares of rtol for a window's own error; and of that, for the errors of its steps
# together, and for the error inside any one.
_LOCAL, _OF_STEPS, _INSIDE = 0.7, 0.3, 0.7
# Chosen: the same for an oscillation that a step damps. It is lost only once, and dear to follow.
_RINGING = 3.0
# Chosen: the shares of a later X, and of |X| |P| for a gain, below which steps do not aim.
_SETTING_IN, _LEAST_GAIN = 1e-4, 1e-7
_SHORT_STEPS = 32  # chosen: so many steps of a layer may each count as this share of the window


@dataclass(frozen=True)
class Checks:
    """The output times in the window, its end, and for a dense output the ends of all steps."""

    start: float
    times: Array
    outputs: Array  # indices into them, one for each output time
    cores: Array
    own: Array  # the solution's norms
    sizes: Array  # the same, or more where those are too small to aim at
    tolerances: Array  # relative, for the error that this window adds
    errors: Array  # the same as norms of G
    promised: Array  # the error that X may have in all, as a norm of G too
    peaks: Array  # the largest norms up to each time
    # Since the start, the integrals of |R| and of the source's norm; and the largest |M X N|:
    residuals: Array
    sources: Array
    solutions: Array
    allowed_residuals: Array
    is_dense: bool

    @classmethod
    def of(
        cls, equation: WindowEquation, path: Path, goal: Goal, march: March, strictness: float
    ) -> Checks:
        start, stops = march.time, stops_of(path)
        outputs = goal.times[len(march.estimates) : np.searchsorted(goal.times, stops[-1], "right")]
        times = np.union1d(outputs, stops if goal.is_dense else stops[-1:])
        cores, edges = along(path, times), np.append(start, stops)
        at_edges = np.array([path[0].step.core, *(taken.step.last for taken in path)])
        before = np.searchsorted(edges, times, "right") - 1

        own, peaks = equation.solution_norms(cores), equation.solution_norms(at_edges)
        # A gain that is still building up counts by its later size.
        own[:, 2:] = np.maximum.accumulate(own[::-1, 2:])[::-1]
        earlier = np.pad(march.peaks, (0, own.shape[1] - len(march.peaks)))
        peaks = np.maximum(np.maximum(np.maximum.accumulate(peaks), earlier)[before], own)
        # What feedback has removed leaves no rounding of the data behind.
        peaks = own if equation.terms.equation.has_term else peaks
        gross = np.outer(own[:, 1], equation.bounds * (np.arange(own.shape[1]) >= 2))
        peaks = np.maximum(peaks, WINDOWS.rounded_gain * gross)
        # Where X starts from zero, only an output time needs its own leading digits.
        later = np.maximum.accumulate(own[::-1])[::-1] * (not (goal.is_dense and at_edges[0].any()))
        later[np.isin(times, outputs)] = 0
        sizes = np.max([own, _SETTING_IN * later, _LEAST_GAIN * gross], axis=0)
        tolerance, length = goal.tolerance(strictness), stops[-1] - start
        tolerances = tolerance + strictness * np.minimum(
            ratio(goal.error_atol * times, sizes[:, 0]), 1e-3
        )
        least = ratio(sizes, equation.bounds).min(axis=1, where=equation.bounds > 0, initial=np.inf)
        promised = PROMISED * tolerances * least
        # If the flow does not forget errors, the windows must share the tolerance.
        tolerances *= _LOCAL * np.maximum(
            1 - ratio(march.inherited, tolerances), length / goal.span
        )

        integrals = np.cumsum([(0, 0), *(equation.integrals(taken.step) for taken in path)], axis=0)
        residuals, sources = (np.interp(times, edges, column) for column in integrals.T)
        solutions = np.maximum.accumulate(equation.residual_norms(at_edges))[before]
        solutions = np.maximum(
            np.maximum(solutions, equation.residual_norms(cores)), march.solution
        )
        # Three parts, of which each sums over the windows to at most u times the scale.
        shares = (times - start) / goal.span + 8 / (8.5 + march.windows) ** 2
        budgets = sources + shares * np.maximum(march.source + sources, solutions)
        allowed = 0.3 * WINDOWS.residual * goal.tolerance(1) * budgets + goal.atol * (times - start)
        return cls(
            start,
            times,
            np.searchsorted(times, outputs),
            cores,
            own,
            sizes,
            tolerances,
            tolerances * least,
            promised,
            peaks,
            residuals,
            sources,
            solutions,
            allowed,
            goal.is_dense,
        )

    def relative(self, norms: Array) -> Array:
        """The largest of the relative errors at each time."""
        return ratio(norms, self.sizes).max(axis=1)

    @property
    def residual_excess(self) -> float:
        return float(ratio(self.residuals, self.allowed_residuals).max())

    def for_step(self, start: float, stop: float, slack: float, of_defect: float) -> Allowed:
        """`slack` multiplies all, and `of_defect` is the steps' share of the residual."""
        later = slice(min(np.searchsorted(self.times, start, "right"), len(self.times) - 1), None)
        times, errors = self.times[later], self.tolerances[later, None] * self.sizes[later]
        shares = slack * np.clip((stop - start) / (times - self.start), 1 / _SHORT_STEPS, 1)
        after = min(int(np.searchsorted(times, stop)), len(times) - 1)
        return Allowed(
            _OF_STEPS * np.min(shares[:, None] * errors, axis=0),
            _INSIDE * slack * errors[: after + self.is_dense].min(axis=0, initial=np.inf),
            _RINGING * slack * errors.min(axis=0),
            of_defect * float(np.min(shares * self.allowed_residuals[later])),
            0.0 if self.is_dense else max(times[after] - stop, 0.0),
        )

    def weights(self, path: Path, is_for_error: bool) -> Array:
        """How much the residual of each step counts, at most 1."""
        allowed, weights = self.errors if is_for_error else self.allowed_residuals, []
        for taken in path:
            later = (self.times > taken.step.start) & (allowed > 0)
            lengths = np.minimum(self.times[later] - self.start, 8 * taken.step.length)
            weights.append(np.max(np.log(lengths) - np.log(allowed[later]), initial=-np.inf))
        return np.nan_to_num(np.exp(np.array(weights) - max(weights)))
