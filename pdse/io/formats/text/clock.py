"""Clock times, dates and durations in a table's cells, as seconds."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from ....base.arrays import Array
from ....errors import InputError

_DAY = 86_400
_UNITS = {
    "ns": 1e-9,
    "[u\xb5\u03bc]s": 1e-6,
    "ms|msec": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": _DAY,
}
_STOPWATCH = re.compile(r"\d+:\d\d[.,]\d+")  # minutes and seconds
_SHORT = 8  # chosen: a reading that covers less than this part of the span is not meant
_DURATION = re.compile(rf"([-+]?[\d.,]+(?:e[-+]?\d+)?) ?({'|'.join(_UNITS)})")
_CLOCK = re.compile(
    r"(?:(\d+) days?,? )?(\d+):(\d\d|\d+(?=:))(?::(\d\d(?:[.,]\d+)?))?(?: ?([AaPp])[Mm])?"
)
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{4}|[A-Za-z]{3,9} \d\d?,? \d{4})"
    r"(?:(?:T|,? +)(\d+:[\d:.,]+(?: ?[AaPp][Mm])?) ?(Z|UTC|[-+][\d:]+)?)?"
)
_ORDERS = "%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_YEAR_FIRST = ("%y %m %d",)


def is_time(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in (_CLOCK, _STOPWATCH, _DATE, _DURATION))


def _clock(cell: str) -> re.Match[str] | None:
    return _CLOCK.fullmatch(f"0:{cell}" if _STOPWATCH.fullmatch(cell) else cell)


def _of_clock(cell: str) -> float:
    if not (match := _clock(cell)):
        raise ValueError(cell)
    days, hours, minutes = (int(part or 0) for part in match.groups()[:3])
    if match[5]:
        hours = hours % 12 + 12 * (match[5] in "Pp")
    return days * _DAY + hours * 3600 + minutes * 60 + float((match[4] or "0").replace(",", "."))


def _of_date(cell: str, orders: Sequence[str]) -> tuple[float, float]:
    """The day's start since 1970 and the seconds after it, which would lose digits in the sum."""
    if not (match := _DATE.fullmatch(cell)):
        raise ValueError(cell)
    zone = (
        UTC
        if match[3] in (None, "UTC")
        else datetime.fromisoformat(f"2000-01-01T00{match[3]}").tzinfo
    )
    for order in orders:
        with suppress(ValueError):
            day = datetime.strptime(re.sub("[-/., ]+", " ", match[1]), order).replace(tzinfo=zone)
            return day.timestamp(), _of_clock(match[2] or "0:00")
    raise ValueError(cell)


def _dates(cells: Sequence[str], length: float) -> tuple[float, Array]:
    """The first one since 1970, and the seconds from there to each."""
    readings, fault = list[Array](), ""
    for orders in (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST)[: 1 if "." in cells[0][:3] else 3]:
        try:
            readings.append(np.array([_of_date(cell, _ORDERS + orders) for cell in cells]))
        except ValueError as error:
            fault = str(error)
    if not readings:
        raise InputError(f"{fault!r} is no date like the others in its column")
    found = [(one[0].sum(), (one - one[0]).sum(axis=1)) for one in readings]
    found = [one for one in found if np.all(np.diff(one[1]) >= 0)] or found[:1]
    found = [one for one in found if _SHORT * one[1][-1] >= length] or found
    if not all(np.array_equal(found[0][1], seconds) for _, seconds in found):
        raise InputError(
            f"the dates from {cells[0]!r} on are ambiguous: the day may come first, or the month "
            "or year. Write them as 2024-01-31."
        )
    return found[0]


def _each(function: Callable[[str], float], cells: Sequence[str]) -> Array:
    try:
        return np.array(list(map(function, cells)))
    except ValueError as error:
        raise InputError(f"{str(error)!r} is no time like the others in its column") from None


def _durations(cells: Sequence[str]) -> Array:
    units = set[float]()

    def of_duration(cell: str) -> float:
        if not (match := _DURATION.fullmatch(cell)):
            raise ValueError(cell)
        units.add(
            unit := next(size for name, size in _UNITS.items() if re.fullmatch(name, match[2]))
        )
        return unit * float(match[1].replace(",", "."))

    seconds = _each(of_duration, cells)
    if len(units) == 1 and units != {1}:
        raise InputError(
            f"{cells[-1]!r} is ambiguous: the equation's time may count in that unit, or in "
            "seconds. Write plain numbers."
        )
    return seconds


def _from_start(origin: float, seconds: Array, span: tuple[float, float], cell: str) -> Array:
    """From midnight or 1970 if the span begins there, and from the first row if it lies before."""
    if origin == 0 or min(span) >= origin:
        return origin + seconds
    if max(span) < origin or max(span) <= seconds[-1]:
        return seconds
    raise InputError(
        f"the first time, {cell!r}, is ambiguous: t = 0, or t = {origin:.15g}. Write the times as "
        "plain numbers."
    )


def seconds_of(cells: Sequence[str], span: tuple[float, float]) -> Array:
    """A column of times, for an equation over that span."""
    if _DURATION.fullmatch(cells[0]):
        return _durations(cells)
    if not (first := _clock(cells[0])):
        return _from_start(*_dates(cells, np.ptp(span)), span, cells[0])
    seconds = _each(_of_clock, cells)
    if first[1]:  # a length of time, as pandas writes it
        return seconds
    seconds += _DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY / 2)  # at midnight
    if not (first[4] or first[5]) and _SHORT * np.ptp(seconds) / 60 >= np.ptp(span):
        raise InputError(
            f"{cells[-1]!r} is ambiguous: hours and minutes, or minutes and seconds. Write all "
            "three."
        )
    return _from_start(seconds[0], seconds - seconds[0], span, cells[0])
