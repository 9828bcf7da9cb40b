"""The time span and the output times, and the elapsed time u = |t - t0| in which pdse works."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .arrays import EPS, Array
from .limits import MAX_OUTPUT_TIMES

# Chosen so that a length of time, its inverse and their products with a rate do not overflow.
_SHORTEST, _LONGEST = 1e-250, 1e250

# Chosen: the shares of the span at which a dense output is verified, as far as t resolves them.
_DENSE_SHARES = np.concatenate(
    [16.0 ** np.arange(-10, -4), 4.0 ** np.arange(-8, -1), np.arange(1, 9) / 8]
)
_RESOLVED = 1e-7


def in_period(t_span: Sequence[float], times: Array) -> Array:
    """The times in the span, but not at its start, that are whole periods from these."""
    start, end = t_span
    is_inside = (np.sign(times - start) == np.sign(end - start)) & (
        abs(times - start) <= abs(end - start)
    )
    with np.errstate(invalid="ignore"):
        return np.where(is_inside | np.isinf(times), times, end - np.mod(end - times, end - start))


def reals(name: str, value: ArrayLike) -> Array:
    try:
        array = np.atleast_1d(value)
    except ValueError:
        array = np.array([None])
    if array.ndim != 1 or array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise InputError(f"{name} must be a sequence of real numbers, without NaN")
    return array.astype(float)


@dataclass(frozen=True)
class TimeAxis:
    start: float
    end: float  # may be infinite, or before the start
    outputs: Array
    is_elapsed: bool = False  # whether the equation is stated in u, as a regulator's is
    breakpoints: Array = field(default_factory=lambda: np.zeros(0))
    is_periodic: bool = False  # then the span stands for all that have gone before

    @classmethod
    def checked(cls, t_span: ArrayLike, t_eval: ArrayLike | None) -> TimeAxis:
        span = reals("t_span", t_span)
        if len(span) != 2 or not np.isfinite(span[0]) or span[0] == span[1]:
            raise InputError(
                f"t_span must be (t0, t1), with t0 finite and t1 different, not {t_span!r}"
            )
        t0, t1 = span.tolist()
        if math.isfinite(t1) and not _SHORTEST < abs(t1 - t0) < _LONGEST:
            raise InputError(f"t_span {t0, t1} is too long or too short for double precision")

        outputs = span[1:] if t_eval is None else t_eval
        count = operator.length_hint(outputs, 1)  # before a huge range is expanded
        if not 0 < count <= MAX_OUTPUT_TIMES:
            raise InputError(f"t_eval has {count:,} output times; give 1 to {MAX_OUTPUT_TIMES:,}")
        axis = cls(t0, t1, reals("t_eval", outputs))
        if np.any((axis.outputs < min(t0, t1)) | (axis.outputs > max(t0, t1))):
            raise InputError(f"t_eval has times outside t_span = ({t0:g}, {t1:g})")
        if np.any(axis.elapsed[1:] < axis.elapsed[:-1]):
            raise InputError(f"t_eval must be sorted in the direction from {t0:g} to {t1:g}")
        return axis

    def with_outputs(self, elapsed: Array) -> tuple[TimeAxis, Array]:
        """With further ones and the end, and the places of the present ones among them."""
        more = self.times_at(elapsed[elapsed > _RESOLVED * abs(self.start)])
        ordered = self.direction * np.concatenate([self.outputs, more, [self.end]])
        times, places = np.unique(ordered, return_inverse=True)
        return replace(self, outputs=self.direction * times), places[: len(self.outputs)]

    def densified(self) -> tuple[TimeAxis, Array]:
        """The same with outputs all over the span."""
        return self.with_outputs(self.length * _DENSE_SHARES[:-1])

    def of_period(self, parts: int) -> tuple[TimeAxis, Array]:
        """The same with outputs at the ends of equal parts. The span's end stands for its start."""
        outputs = np.where(self.outputs == self.start, self.end, self.outputs)
        axis = replace(self, outputs=outputs, is_periodic=True)
        return axis.with_outputs(self.length * np.arange(1, parts) / parts)

    @property
    def direction(self) -> float:
        return 1.0 if self.end > self.start else -1.0

    @property
    def sign(self) -> float:
        """That of the equation's right side, once it is stated in u."""
        return 1.0 if self.is_elapsed else self.direction

    @property
    def has_finite_output(self) -> bool:
        """After the start."""
        return bool(self.elapsed[np.isfinite(self.elapsed)].any())

    @property
    def elapsed(self) -> Array:
        """u at each output time."""
        return np.abs(self.outputs - self.start)

    def inside(self, times: Array) -> Array:
        """u at those of the times that lie between the start and the horizon."""
        elapsed = self.direction * (times - self.start)
        return np.unique(elapsed[(elapsed > 0) & (elapsed < self.horizon)])

    def times_at(self, elapsed: Array) -> Array:
        """t for each u, which rounding does not carry outside the span."""
        earliest, latest = sorted((self.start, self.end))
        return np.minimum(np.maximum(self.start + self.direction * elapsed, earliest), latest)

    def doubles_around(self, elapsed: Array, negligible: float) -> tuple[Array, Array, Array]:
        """`times_at`, the next double beyond each exact t, and the share of the way there.

        The share is 0 where rounding changes u by a negligible part of it.
        """
        nearest = self.times_at(elapsed)
        rest = self.direction * elapsed - (nearest - self.start)
        other = np.nextafter(nearest, np.copysign(np.inf, rest))
        matters = np.abs(rest) > max(negligible, 4 * EPS) * elapsed
        matters &= (min(self.start, self.end) <= other) & (other <= max(self.start, self.end))
        return nearest, other, np.where(matters, rest, 0) / (other - nearest)

    @property
    def horizon(self) -> float:
        """How far the flow must run: to the last finite output. It is positive in any case."""
        last = float(self.elapsed[np.isfinite(self.elapsed)].max(initial=0))
        return max(last, _SHORTEST) if last else min(abs(self.end - self.start), 1.0)

    @property
    def slowest_rate(self) -> float:
        """The inverse of the last output time: a slower rate changes nothing."""
        return 0.0 if math.isinf(self.outputs[-1]) or self.is_periodic else 1 / self.horizon

    @property
    def length(self) -> float:
        """That of the span, or the horizon if the span is infinite."""
        return abs(self.end - self.start) if math.isfinite(self.end) else self.horizon
