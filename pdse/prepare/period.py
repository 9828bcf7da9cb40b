"""The data of a periodic problem."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..api.data import ProblemData
from ..api.options import Options
from ..api.time_functions import Samples, SmallFunction, samples_behind, value_at
from ..base.arrays import Array, norm
from ..base.choices import Stop
from ..base.time_axis import TimeAxis
from ..equations.periodic import Periodic
from ..errors import InputError
from ..linalg import convert
from ..parallel.team import Team

_SHARES = (np.arange(5) + 0.382) / 5  # of the period, at which a function is compared
_SAME = 1e-10  # chosen: at any rtol, since t + period is rounded


def _small_change(function: SmallFunction, times: Array, period: float) -> tuple[float, float]:
    checked = replace(function, may_be_complex=True)
    pairs = [[np.atleast_2d(checked(t + lag)) for lag in (0, period)] for t in times.tolist()]
    # A number stands for a multiple of the identity.
    pairs = [[x * np.eye(len(y)) if x.size < y.size else x for x, y in (p, p[::-1])] for p in pairs]
    return max(norm(now - later) for now, later in pairs), max(norm(now) for now, _ in pairs)


def _large_change(
    function: Any, name: str, rows: int | None, times: Array, period: float, world: Team
) -> tuple[float, float]:
    squares = []
    for t in times.tolist():
        now, later = (
            value_at(world, t + lag, function, name, rows, True).sparse() for lag in (0, period)
        )
        parts = now.local - later.moved(now.layout).local, now.local
        squares.append(world.sum([norm(np.abs(one.data)[None]) ** 2 for one in parts]))
    change, size = np.sqrt(np.max(squares, axis=0)).tolist()
    return change, size


def _table_change(table: Samples, axis: TimeAxis) -> tuple[float, float, str]:
    """It must repeat as far as it or the span goes. If that is one period, its lines must meet."""
    (first, last), period = sorted((axis.start, axis.end)), axis.length
    start, stop = min(table.times[0], first), max(table.times[-1], last) - period
    kinks = np.unique(
        np.clip([start, stop, *table.times, *table.times - period], start, max(start, stop))
    )
    times = ((kinks[1:] + kinks[:-1]) / 2)[np.diff(kinks) > _SAME * period]
    pairs = [(table(t), table(t + period)) for t in times.tolist()]
    remedy = "Let the table cover just the span, or repeat itself"
    if not pairs and table.kind == "linear":
        pairs = [(table.values[0], table.values[-1])]
        remedy = "For a jump at the span's end, give that time twice"
    change = max((np.abs(now - later).max() for now, later in pairs), default=0.0)
    return float(change), float(np.abs(table.values).max()), remedy


def _require_periodic(data: ProblemData, axis: TimeAxis, rtol: float, world: Team) -> None:
    period, times = axis.end - axis.start, axis.times_at(_SHARES * axis.length)
    sizes = [convert.shape_of(side.operator)[0] for side in data.sides]
    rows = {"A": None, "B": None, "source: F": sizes[-1]}
    for name, function in data.functions.items():
        remedy = (
            "Give the period in full precision, and let a function repeat, as f(t % period) does"
        )
        if table := samples_behind(function):
            change, size, remedy = _table_change(table, axis)
        elif isinstance(function, SmallFunction):
            change, size = world.on_root(_small_change, function, times, period)
        else:
            change, size = _large_change(
                function, name, rows.get(name, sizes[0]), times, period, world
            )
        if change > max(10 * rtol, _SAME) * size:
            raise InputError(
                f"{name} is not periodic: after the span's length of {abs(period):.15g} it differs "
                f"by {change:.1e}, beside a size of {size:.1e}. {remedy}."
            )


def of_period(data: ProblemData, options: Options, axis: TimeAxis, world: Team) -> ProblemData:
    """The initial value only tells which rows must settle too. Collective."""
    if math.isinf(axis.end):
        raise InputError("periodic needs a finite span, whose length is the period")
    if not data.equation.is_sylvester_like:
        raise InputError(f"periodic does not work for an equation {data.equation}")
    if options.error_bound or options.stop == Stop.OUTPUTS or not options.integrator.is_exact:
        raise InputError(
            "periodic takes neither error_bound, nor a time stepper, nor stop='outputs'"
        )
    _require_periodic(data, axis, options.rtol, world)
    is_direct = not (data.is_varying or data.equation.has_term)
    return replace(data, equation=Periodic(axis.length)) if is_direct else data
