"""What rank 0 and the sides tell each other about a window."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto

from ...base.arrays import Array
from ...base.reason import Cause
from .course import Course
from .steering import Directions


class Next(Enum):
    ENRICH = auto()
    EXAMINE = auto()  # A and B further, as the window now asks, and `reconsider`
    CLOSE = auto()
    ABANDON = auto()  # the window, for a shorter one or with more of the pilots' columns


@dataclass(frozen=True)
class Window:
    """What the bases need to know at its start. The sequences are by side."""

    span: float
    courses: list[Course]
    sources: list[Array]  # combinations of U that the source has in it
    number: int
    # If the rounds may miss a mode: the mu_2 to be proven, or else the last resort.
    likely_rates: tuple[float, ...] = ()
    needs_pilot: bool = False

    @property
    def length(self) -> float:
        edges = self.courses[0].edges
        return float(edges[-1] - edges[0])


@dataclass(frozen=True)
class Decision:
    next: Next
    sizes: tuple[int, int]
    residual: float  # the mean in the window, over its scale
    directions: list[list[Directions]] = field(default_factory=list)
    limit: Cause | None = None


@dataclass(frozen=True)
class Finding:
    """What the guards have found on one side, for all of a window."""

    rate: float | None = None  # of what the basis lacks, unless the rounds can miss no mode
    may_outlast: bool = False  # whether such a mode may outlast X, since no pilot has sought it
    has_columns: bool = False  # whether a pilot has found modes, which have joined the basis
