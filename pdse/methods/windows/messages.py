"""What rank 0 and the sides tell each other about a window."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto

from ...base.arrays import Array
from ...base.reason import Cause
from .steering import Directions


class Next(Enum):
    ENRICH = auto()
    EXAMINE = auto()  # A and B further, and `reconsider`
    CLOSE = auto()
    ABANDON = auto()  # the window, for a shorter one or with more of the pilots' columns


@dataclass(frozen=True)
class Window:
    """What the bases need to know at its start. The sequences are by side."""

    start: float
    stop: float
    span: float
    means: list[Array]  # of the coefficients
    samples: list[Array]  # a few of their values
    sources: list[Array]  # combinations of U that the source has in it
    number: int
    # If the rounds may miss a mode: the mu_2 to be proven, or else the last resort.
    likely_rates: tuple[float, ...] = ()
    needs_pilot: bool = False


@dataclass(frozen=True)
class Decision:
    next: Next
    sizes: tuple[int, int]
    residual: float  # the mean in the window, over its scale
    directions: list[list[Directions]] = field(default_factory=list)
    limit: Cause | None = None
    window: Window | None = None  # to be examined


@dataclass(frozen=True)
class Assurance:
    """What the guards have found on one side, at a few times of a window."""

    rate: float  # a proven bound on mu_2, or -inf if the rounds can miss no mode
    may_ring: bool  # whether such a mode may oscillate, and so outlast X unseen
    has_columns: bool  # whether a pilot has found modes, which have joined the basis
