"""What is known of each side's rightmost eigenvalue, and whether X can be had with those."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..base.reason import Cause, Reason
from ..base.time_axis import TimeAxis
from ..errors import NoSteadyState
from .ritz import Eigenvalue

LARGEST_EXPONENT = math.log(np.finfo(float).max)


@dataclass(frozen=True)
class Growth:
    abscissa: float  # the largest real part of a Ritz value: the pilot's, if there is one
    rounding: float  # of an eigenvalue
    found: Eigenvalue | None = None  # by the pilot
    is_slowest: bool = False  # whether no mode can decay more slowly
    likely_decay: float = 0.0  # that a certificate could show, if the side may oscillate

    @property
    def rate(self) -> float:
        """The abscissa, but for a decay that may be all rounding."""
        return 0.0 if -self.rounding < self.abscissa < 0 else self.abscissa


def is_too_fast(left: Growth, right: Growth, last: float) -> bool:
    """Whether X would overflow by the last output time, or not settle if that is infinite."""
    rate = left.abscissa + right.abscissa
    if math.isfinite(last):
        return rate * last > LARGEST_EXPONENT
    return rate >= -(left.rounding + right.rounding)


def is_certain(left: Growth, right: Growth, last: float) -> bool:
    """Whether it is too fast, and no further steps of the pilots would change that."""
    if not (left.found and right.found and is_too_fast(left, right, last)):
        return False
    least = left.abscissa + right.abscissa - left.found.radius - right.found.radius
    is_proven = least > LARGEST_EXPONENT / last + left.rounding + right.rounding
    return is_proven or (left.found.is_converged and right.found.is_converged)


def refutation(left: Growth, right: Growth, last: float, axis: TimeAxis) -> Cause:
    """Why X cannot be had, once that is certain. Raises InputError if it does not exist."""
    assert left.found
    assert right.found
    rate, radius = left.abscissa + right.abscissa, left.found.radius + right.found.radius
    names, parts = (
        "A and B",
        f"eigenvalues with real parts {left.abscissa:.3g} and {right.abscissa:.3g}",
    )
    facts = f"in the direction of time, A and B have {parts}"
    total, question = ", whose sum is", "Do A and B have the right sign?"
    if left is right:  # then the caller has no B, or means the inputs by it
        names, parts = "A", f"an eigenvalue with the real part {left.abscissa:.3g}"
        facts = f"in the direction of time, A has {parts}"
        total, question = ", which is", "Does A have the right sign?"
    if math.isfinite(last):
        if not (rate - radius) * last > LARGEST_EXPONENT:
            facts += ", if only after changes as small as rounding"
        hint = "Time runs backwards here. " * (axis.sign < 0) + question
        text = f"the projected solution overflows: {facts}, for a growth of e^{rate * last:.3g}"
        return Cause(Reason.OVERFLOW, f"{text}. {hint}")
    state = "periodic state that attracts" if axis.is_periodic else "steady state"
    if rate > radius + left.rounding + right.rounding:
        raise NoSteadyState(
            f"there is no {state}: {facts}{total} positive, so X(t) grows without "
            "bound. Solve to a finite time.",
        )
    if left.found.is_isolated and right.found.is_isolated:
        state += " that the algebraic equation determines" * (not axis.is_periodic)
        raise NoSteadyState(
            f"there is no {state}: {facts}{total} "
            "zero to rounding. X(t) may grow, oscillate, or tend to a limit that depends on "
            "X(t0). Solve to a long, finite time.",
        )
    return Cause(
        Reason.NOT_SETTLING,
        f"it cannot be told whether X(t) settles: the flow is too non-normal, so that changes as "
        f"small as rounding give {names} {parts}",
    )
