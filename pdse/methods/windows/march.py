"""What is asked of a run through windows, what it knows between two of them, and its verdict."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import EPS, Array, with_no_digit
from ...base.reason import Cause, Conclusion, Reason, at_rounding
from ...dense.windowed_output import Stretch
from ...prepare.plan import Attempt

_LOOSEST, _TIGHTEST = 1e-3, 1e-14  # chosen: the tolerances between which the windows are solved
_MOST_ATTEMPTS = 5  # chosen


@dataclass(frozen=True)
class Goal:
    times: Array  # elapsed output times
    span: float
    rtol: float
    atol: float  # of the residual, in the units of the equations
    error_atol: float  # the user's own, which allows the error atol u
    is_dense: bool
    most_rounds: int  # in one window
    memory: float  # bytes for the cores of all output times
    gains: Array | None = None  # W, if each column of X P W must be right by itself

    def tolerance(self, strictness: float) -> float:
        return min(self.rtol, _LOOSEST) * strictness


@dataclass(frozen=True)
class March:
    """At the end of a window, where X = factor_A core factor_B^T."""

    core: Array
    error: Array  # an estimate of X's error, as far as the factors can hold it
    length: float  # that the next window should have
    time: float = 0.0
    windows: int = 0
    rounds: int = 0
    error_outside: float = 0.0  # the norm of the rest of that estimate
    hidden: float = 0.0  # a bound on the error in modes that the rounds show too faintly
    inherited: float = 0.0  # the relative error that the last window has left of earlier ones
    peaks: Array = field(default_factory=lambda: np.zeros(2))  # of the solution's norms
    # So far: the integrals of |R| and of the source's norm, and the largest |M X N|.
    residual: float = 0.0
    source: float = 0.0
    solution: float = 0.0
    # At the output times that have been reached, relative:
    estimates: Array = field(default_factory=lambda: np.zeros(0))
    residuals: Array = field(default_factory=lambda: np.zeros(0))
    # The largest over those: the estimate and the residual over their limits, and the steps' error.
    error_excess: float = 0.0
    residual_excess: float = 0.0
    time_error: float = EPS
    rounding_excess: float = 0.0  # the estimate over what rounding would excuse
    stretches: tuple[Stretch, ...] = ()


def stricter(goal: Goal, now: Attempt, march: March) -> Attempt | None:
    """The next attempt, if the finished one has failed and another may do better."""
    excess, tolerance = march.error_excess, (goal.rtol or 1e-8) * now.strictness
    if excess <= 1 or now.number >= _MOST_ATTEMPTS or tolerance < 100 * _TIGHTEST:
        return None
    # An error as large as X says little of its cause's size, so go down by stages. Nor does no gain
    # say much: a faint mode's error need not have been bound by the tolerance yet.
    has_gained = excess < now.earlier_excess / 2
    factor = min(3 * excess if has_gained else 1e4, 1e4, tolerance / _TIGHTEST)
    return Attempt(now.number + 1, now.strictness / factor, excess)


def conclude(march: March, estimates: Array, limit: Cause | None) -> Conclusion:
    """`estimates` are those of the times that the answer has."""
    causes, warnings, error = list[Cause](), list[str](), march.estimates.max()
    if limit:
        reason, causes = limit.reason, [limit]
    elif march.error_excess <= 1 and march.residual_excess <= 1:
        reason = Reason.CONVERGED
    elif march.rounding_excess < 1:
        reason = Reason.CONVERGED_AT_ROUNDING
        warnings = [at_rounding(error, march.residuals.max())]
    else:
        reason = Reason.AMPLIFICATION
        text = (
            "A and B amplify earlier errors, as operators do that are unstable, very stiff "
            "or too non-normal, or a function changes too fast to be resolved. A tighter rtol may "
            "converge"
        )
        causes = [Cause(reason, text)]
    if reason is not Reason.CONVERGED and not limit:
        estimates = with_no_digit(estimates)
    residual = float(march.residuals.max())
    return Conclusion(reason, residual, estimates, march.time_error, tuple(causes), tuple(warnings))
