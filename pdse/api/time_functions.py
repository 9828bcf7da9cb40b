"""What depends on time, as users give it."""

from __future__ import annotations

import bisect
import cmath
import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Complex, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, Matrix, double
from ..base.time_axis import TimeAxis, reals
from ..errors import InputError
from ..linalg import convert
from ..linalg.convert import is_function
from ..parallel.failure import Carrier, call_user
from ..parallel.rows import Rows
from ..parallel.team import Team
from .updated import Updated, without_update

MatrixFunction: TypeAlias = Callable[[float], Matrix]


class Samples:
    """A function of t from a table, which knows its breakpoints.

    times: in increasing order. A time may stand twice, for a jump.
    values: a number or a matrix for each time.
    kind: "linear" joins them by lines, and "previous" holds each until the next time.

    Before the first time and after the last, it holds their values.

    Example: `pdse.Samples([0, 1, 2], [0, 5, 0], kind="previous")` is 5 from t = 1 to 2.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, kind: str = "linear") -> None:
        if kind not in ("linear", "previous"):
            raise InputError(f"Samples: kind must be 'linear' or 'previous', not {kind!r}")
        self.times, self.kind = reals("Samples: times", times), kind
        try:
            table = np.asarray(values)
        except ValueError as error:
            raise InputError("Samples: all values must have the same shape") from error
        if table.dtype.kind not in "biufc" or not 1 <= table.ndim <= 3:
            raise InputError(
                "Samples: values must have a number or a dense matrix for each time. For "
                "sparse matrices, give TimeVarying the Samples of each one's coefficient."
            )
        if not 0 < len(table) == len(self.times):
            raise InputError(f"Samples: there are {len(self.times)} times and {len(table)} values")
        self.values: Array = table.astype(double(table.dtype))
        is_bad = ~np.isfinite(self.values).all(axis=tuple(range(1, table.ndim)))
        if len(bad := self.times[is_bad | np.isinf(self.times)]):
            raise InputError(f"Samples: the sample at t = {bad[0]:g} is not finite")
        if len(early := self.times[1:][np.diff(self.times) < 0]):
            raise InputError(f"Samples: times must increase, but {early[0]:g} follows a later one")
        self._list = self.times.tolist()

    def __call__(self, t: float) -> Any:
        after = bisect.bisect_right(self._list, t)
        before = max(after - 1, 0)
        if self.kind == "previous" or after in (0, len(self._list)):
            return self.values[before].copy()
        share = (t - self._list[before]) / (self._list[after] - self._list[before])
        return (1 - share) * self.values[before] + share * self.values[after]

    def __repr__(self) -> str:
        first, last = self.times[[0, -1]]
        return f"<Samples {self.kind}, {len(self.times)} from t = {first:g} to {last:g}>"


@dataclass(frozen=True)
class SmallFunction:
    """A user's function whose value is a number or a small matrix, checked at every call."""

    function: Callable[[float], Any]
    name: str
    check: Callable[[Any, str], Any]  # takes the value, and its name with the time
    may_be_scalar: bool = True
    may_be_complex: bool = False

    def __call__(self, t: float) -> Any:
        value = call_user(self.function, t)
        if self.may_be_scalar and isinstance(value, float) and math.isfinite(value):
            return value  # it comes many thousand times
        value = self.check(value, name := f"{self.name}({t:g})")
        if not self.may_be_complex:
            _require_real(value, name)
        return value

    def is_complex_at(self, t: float) -> bool:
        return convert.is_complex(np.asarray(call_user(self.function, t)))


def _require_real(value: object, name: str) -> None:
    if convert.is_complex(value):
        raise InputError(
            f"{name} is complex, but the equation was taken for a real one. Let the function "
            "return a complex type at all times."
        )


def _number(value: Any, name: str) -> complex:
    if isinstance(value, np.ndarray | np.bool_) and value.size == 1:
        value = value.item()
    if not isinstance(value, Complex):
        found = f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else repr(value)
        raise InputError(f"{name} must be one number, not {found}")
    if not cmath.isfinite(value):
        raise InputError(f"{name} is not finite: it is {'NaN' if cmath.isnan(value) else 'inf'}")
    return float(value) if isinstance(value, Real) else complex(value)


class TimeVarying:
    """A(t) = a_0(t) A_0 + a_1(t) A_1 + ..., for A or B, from the pairs (a_k, A_k).

    Each a_k is a number, or a function of t that is called on rank 0 only. Each A_k is a constant
    matrix of any kind that an equation takes.

    Example: `pdse.TimeVarying([(1, diffusion), (numpy.sin, wind)])`.
    """

    def __init__(self, terms: Iterable[tuple[Any, Matrix]]) -> None:
        pairs = list(terms) if isinstance(terms, Iterable) else []
        if not pairs or not all(isinstance(p, tuple | list) and len(p) == 2 for p in pairs):
            raise InputError("TimeVarying takes a list of one or more pairs (coefficient, matrix)")
        self.terms: list[tuple[Any, Matrix]] = []
        for index, (coefficient, matrix) in enumerate(pairs):
            name = f"TimeVarying: the matrix of term {index}"
            if if_varying(without_update(matrix)[0]):
                raise InputError(f"{name} must be constant; a pair is (coefficient, matrix)")
            if not is_function(coefficient):
                coefficient = _number(coefficient, f"TimeVarying: the coefficient of term {index}")
            matrix = matrix if isinstance(matrix, Updated) else convert.accept(matrix, name)
            self.terms.append((coefficient, matrix))
            rows, columns = convert.shape_of(self.terms[-1][1])
            if not 0 < rows == columns == self.shape[0]:
                raise InputError(
                    f"{name} has shape {rows} x {columns}, but all must be square and equally large"
                )

    @property
    def shape(self) -> tuple[int, int]:
        return convert.shape_of(self.terms[0][1])

    def _coefficients(self, letter: str) -> dict[str, Any]:
        """By their names in messages."""
        named = {f"{letter}: {letter.lower()}{k}": a for k, (a, _) in enumerate(self.terms)}
        return {n: SmallFunction(a, n, _number) if callable(a) else a for n, a in named.items()}

    def __repr__(self) -> str:
        return "<TimeVarying {} x {}, {} terms>".format(*self.shape, len(self.terms))


def if_varying(item: Any) -> Any:
    """The item if it depends on time, and otherwise None."""
    return item if is_function(item) or isinstance(item, TimeVarying) else None


@dataclass(frozen=True)
class Derived:
    """A function that pdse has made from a user's, and that jumps, kinks and repeats with it."""

    function: Callable[[float], Any]
    origin: object

    def __call__(self, t: float) -> Any:
        return self.function(t)


def samples_in(function: object) -> Samples | None:
    given = function.function if isinstance(function, SmallFunction) else function
    return given if isinstance(given, Samples) else None


def samples_behind(function: object) -> Samples | None:
    """Also those that it is derived from."""
    given = function.function if isinstance(function, SmallFunction) else function
    return samples_behind(given.origin) if isinstance(given, Derived) else samples_in(given)


def kinks_of(function: object) -> Array:
    """The times at which it is known to jump or kink."""
    return table.times if (table := samples_behind(function)) else np.zeros(0)


def digests_of_tables(functions: dict[str, Any]) -> dict[str, bytes]:
    """By name, for those that are Samples."""
    return {
        name: hashlib.sha256(
            b"".join([table.kind.encode(), table.times.tobytes(), table.values.tobytes()])
        ).digest()
        for name, function in functions.items()
        if (table := samples_in(function))
    }


def warnings_of_short_tables(functions: dict[str, Any], axis: TimeAxis) -> list[str]:
    first, last = sorted(axis.times_at(np.array([0, axis.horizon])).tolist())
    slack, warnings = 1e-9 * axis.horizon, []
    for name, function in functions.items():
        if table := samples_behind(function):
            ends_early = table.kind == "linear" and table.times[-1] < last - slack
            if ends_early or table.times[0] > first + slack:
                warnings.append(
                    f"{name} has samples from t = {table.times[0]:g} to {table.times[-1]:g} only; "
                    "outside, it holds the nearest one"
                )
    return warnings


def large_value(function: MatrixFunction, t: float, name: str) -> Any:
    """Unchecked, and not collective."""
    hint = (
        "pdse takes a function for one of time, and has asked it for {}({:g}). Wrap a product in a "
        "scipy.sparse.linalg.LinearOperator."
    )
    try:
        value = call_user(function, t)
    except Carrier as carrier:
        if isinstance(carrier.error, TypeError | ValueError | AttributeError | IndexError):
            carrier.error.add_note(hint.format(name, t))
        raise
    if isinstance(value, Complex):
        raise InputError(f"{name}({t:g}) must be a matrix, but is a number. {hint.format(name, t)}")
    return value


def value_at(
    team: Team,
    t: float,
    function: MatrixFunction,
    name: str,
    rows: int | None,
    may_be_complex: bool = False,
) -> Rows:
    """The checked value of a large function, which is square unless `rows` is given. Collective."""
    given, name = name, f"{name}({t:g})"
    if math.isinf(t):
        raise InputError("there is no steady state for matrices that depend on time")
    with team.together():
        value = convert.accept(large_value(function, t, given), name)
        if not may_be_complex:
            _require_real(value, name)
        if convert.is_matrix_free(value):
            raise InputError(
                f"{name} must have entries. TimeVarying takes operators that only multiply."
            )
    heights, widths = np.transpose(team.allgather(convert.shape_of(value)))
    if np.ptp(widths):
        raise InputError(
            f"{name} has {widths.min()} columns on one rank, and {widths.max()} on one"
        )
    size = widths[0] if rows is None else rows
    if np.any(heights != size):
        if heights.sum() != size or team.any(convert.comm_of(value) is not None):
            shares = f" on {team.size} ranks, which have {heights.sum()} rows in all"
            raise InputError(
                f"{name} has shape {heights[0]} x {widths[0]}{shares * (team.size > 1)}, but must "
                + ("be square" if rows is None else f"have {size} rows")
            )
        value = Rows(team, np.append(0, np.cumsum(heights)), value)
    found = convert.to_rows(value, team, name)
    if may_be_complex and team.any(convert.is_complex(found)):  # on all ranks alike
        found = replace(found, local=found.local.astype(complex))
    return found
