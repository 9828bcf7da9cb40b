"""Why a run has ended."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

NO_DIGIT = 0.1  # a relative error beyond this leaves none


class Reason(StrEnum):
    """`solution.reason`. Its name is also its value, as results and --json give it.

    Example: `if solution.reason is pdse.Reason.MAX_ITERATIONS: ...`.
    """

    ITERATING = "ITERATING"  # the run goes on; no Solution has this reason

    CONVERGED = "CONVERGED"
    CONVERGED_AT_ROUNDING = "CONVERGED_AT_ROUNDING"

    # The spaces could not be extended further.
    MAX_ITERATIONS = "MAX_ITERATIONS"
    OUT_OF_MEMORY = "OUT_OF_MEMORY"
    INVARIANT_SPACES = "INVARIANT_SPACES"
    STOPPED = "STOPPED"

    # Larger spaces would not help.
    OVERFLOW = "OVERFLOW"
    NOT_SETTLING = "NOT_SETTLING"
    AMPLIFICATION = "AMPLIFICATION"
    TRUNCATION = "TRUNCATION"
    ROUNDING = "ROUNDING"
    INEXACT_SOLVES = "INEXACT_SOLVES"

    @property
    def is_converged(self) -> bool:
        return self in (Reason.CONVERGED, Reason.CONVERGED_AT_ROUNDING)


@dataclass(frozen=True)
class Cause:
    """A reason for missing the tolerance, and the same in words."""

    reason: Reason
    text: str


@dataclass(frozen=True)
class Conclusion:
    """What every method says of its answer."""

    reason: Reason
    residual: float  # the true one in the user's units, over its scale
    error_estimate: Any  # relative, for each output time
    time_error: float
    causes: tuple[Cause, ...]  # of a failure
    warnings: tuple[str, ...]


def at_rounding(error: float, residual: float) -> str:
    """The warning that goes with CONVERGED_AT_ROUNDING."""
    size = (
        f"at {error:.1e}"
        if error <= NO_DIGIT
        else "with no digit left of what has all but vanished,"
    )
    return (
        f"the error estimate stops {size} and the residual at {residual:.1e}, as low as "
        "rounding allows, which counts as converged"
    )


def truncated_too_much(truncate: float) -> Cause:
    text = f"truncate = {truncate:g} drops too much; lower it or leave it out"
    return Cause(Reason.TRUNCATION, text)
