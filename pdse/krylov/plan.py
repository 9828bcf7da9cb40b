"""The problem, the options and the times of one solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..io.checkpoint.schema import Removal
from ..options import Options, Stop
from ..problem import Sylvester
from ..problem_data import ProblemData, Side
from ..projected.criterion import Criterion
from ..projected.terms import Terms
from ..time_axis import TimeAxis
from .mirror_points import Rates

_CONSISTENT = 1e-10  # chosen: at any rtol


class SavedUnits(Protocol):
    """A checkpoint's basis is in the units of the run that wrote it."""

    @property
    def removal(self) -> Removal: ...

    def is_weighted(self, side: Side) -> bool:
        """Whether the basis is orthogonal in the mass matrix."""

    def exponents(self, side: Side, size: int, rows: slice) -> Array:
        """Those of the unknowns and of the equations, as two columns."""


@dataclass(frozen=True)
class Plan:
    """What the spaces are built for."""

    problem: Sylvester
    data: ProblemData
    options: Options
    axis: TimeAxis
    shown: Array | slice  # the user's output times among those of the axis
    warnings: list[str]  # about the data
    tables: dict[str, bytes]  # a digest of each function that is given by Samples
    saved: SavedUnits | None = None

    @property
    def rates(self) -> Rates:
        later = self.axis.elapsed[self.axis.elapsed > 0].tolist() or [self.axis.horizon]
        return Rates(slowest=1 / later[-1], earliest=1 / later[0])

    @property
    def removal(self) -> Removal:
        return self.saved.removal if self.saved else Removal.ALL

    @property
    def consistency(self) -> float:
        """The share of the data that may break a constraint."""
        return max(self.options.rtol, _CONSISTENT)

    def criterion(self, terms: Terms, exponent: int) -> Criterion:
        """For equations that have been divided by 2^exponent."""
        options, times = self.options, self.axis.elapsed
        over_interval = options.stop == Stop.INTERVAL
        with np.errstate(all="ignore"):
            atol = min(float(np.ldexp(options.atol, -exponent)), 1e300)
        return Criterion(
            times=times,
            horizon=self.axis.horizon,
            source_norms=terms.source_norms(times, options.norm, over_interval),
            rtol=options.rtol,
            atol=atol,
            error_atol=options.atol,
            norm=options.norm,
            over_interval=over_interval,
        )
