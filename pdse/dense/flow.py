"""The exact flow of the projected Sylvester equation at any times, by a ladder of steps."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..base.arrays import EPS, Array, norm, norm_bound
from ..base.limits import require_memory
from .ladder import SHORT, Rung, ShortSteps, Step, digits, moment_counts
from .projection import Projection
from .source import ORDER, Source

# The span is sampled at 2^3 equal steps, so the ladder has at least three levels.
UNIFORM_LEVELS = 3
_UNIFORM_SAMPLES = 2**UNIFORM_LEVELS
_STRIDE = 5  # equally spaced times for which joining the steps of one spacing pays
SLACK = 1e-13  # chosen: by this share of it, a time may be off its place in such a run


def even_spacing(times: Array, now: float) -> float | None:
    """That of the equally spaced times at the start, if there are enough of them."""
    count, spacing = _STRIDE, None
    while count <= len(times):  # the longest run gives the spacing that drifts least
        longer = (times[count - 1] - now) / count
        even = now + longer * np.arange(1, count + 1)
        if np.any(np.abs(times[:count] - even) > SLACK * even):
            break
        count, spacing = 2 * count, longer
    return spacing


class Sampling(ABC):
    """What all flows share: the times at which to look at them."""

    # Those of G, if each time costs matrix products that another rank could as well form.
    shared_entries = 0

    def __init__(
        self,
        left: Projection,
        right: Projection,
        source: Source,
        horizon: float,
        stiffness: float = 0.0,
    ) -> None:
        """`stiffness` is the fastest rate, by default |T_A| + |T_B|."""
        self.left, self.right, self.source, self.horizon = left, right, source, horizon
        stiffness = stiffness or norm_bound(left.T) + norm_bound(right.T) or 1 / horizon
        levels = math.ceil(math.log2(2 * horizon) + math.log2(stiffness))
        self._levels = max(UNIFORM_LEVELS, levels)
        self._shortest = math.ldexp(horizon, -self._levels)
        self._lengths = np.ldexp(self._shortest, np.arange(self._levels + 1))

    @abstractmethod
    def march(self, times: Array) -> Iterator[Array]:
        """G at each of the sorted times."""

    @abstractmethod
    def source_responses(self, R: tuple[Array, Array]) -> Iterator[tuple[float, Array, Array]]:
        """The `lags` u, with R_A e^{u T_A} E_m and R_B e^{u T_B} F_m but for reciprocal factors."""

    def started_at(self, initial: Array) -> Sampling:
        """The same flow from another G(0)."""
        other = copy.copy(self)
        other._start(initial)
        return other

    def _start(self, initial: Array) -> None:
        self._initial = initial

    def sizes(self, times: Array) -> Iterator[tuple[float, Callable[[], Array]]]:
        """About |G| at each of the sorted times, and a function that gives G."""
        for core in self.march(times):
            yield norm(core), core.view

    def grid(self, per_octave: int = 1, uniform: int = _UNIFORM_SAMPLES) -> Array:
        """Times that are cheap to reach and resolve the layers: graded towards 0 and any jump.

        Both counts are powers of two.
        """
        graded = np.outer(self._lengths[:-1], 1 + np.arange(per_octave) / per_octave).ravel()
        edges = self.source.edges if per_octave == 1 else self.source.fine_edges
        edges = edges[:-1][np.diff(edges) >= self._shortest]
        even = self.horizon * (np.arange(uniform + 1) / uniform)
        return np.unique(np.concatenate([graded, even, edges]))

    def lags(self) -> Array:
        """0, the doubled steps up to an eighth of the horizon, and its other multiples."""
        graded = self._lengths[: self._levels - UNIFORM_LEVELS]
        return np.concatenate(
            [[0], graded, self.horizon * (np.arange(1, _UNIFORM_SAMPLES + 1) / _UNIFORM_SAMPLES)]
        )


def ladder_bytes(left: Projection, right: Projection, source: Source, levels: int) -> int:
    """At most, for so many rungs."""
    moments = 1 if source.is_constant else ORDER * len(source.shapes)
    return 8 * levels * (moments + 1) * left.size * right.size


def require_ladder(left: Projection, right: Projection, needed: int) -> None:
    remedy = "Split the source's columns into groups, and add their solutions."
    require_memory(f"the projected equation of size {left.size} x {right.size}", needed, remedy)


def ladder_responses(
    flow: Sampling, rungs: Iterable[Rung], R: tuple[Array, Array]
) -> Iterator[tuple[float, Array, Array]]:
    """`Sampling.source_responses`, from the maps of the flow's ladder."""
    left, right, rungs = flow.left.source, flow.right.source, iter(rungs)
    yield 0.0, R[0] @ left, R[1] @ right
    for rung in itertools.islice(rungs, len(flow.lags()) - 1 - _UNIFORM_SAMPLES):
        yield rung.length, R[0] @ (rung.left @ left), R[1] @ (rung.right @ right)
    stride = next(rungs)  # an eighth of the horizon
    for multiple in range(1, _UNIFORM_SAMPLES + 1):
        left, right = stride.left @ left, stride.right @ right
        yield multiple * stride.length, R[0] @ left, R[1] @ right


class Flow(Sampling):
    """G(u) from G(0) = initial, at any times up to the horizon."""

    def __init__(
        self, left: Projection, right: Projection, source: Source, initial: Array, horizon: float
    ) -> None:
        super().__init__(left, right, source, horizon)
        # The error estimate has a ladder too.
        require_ladder(left, right, 2 * ladder_bytes(left, right, source, self._levels))
        self._initial, self._short = initial, ShortSteps(left, right, source, self._shortest)
        self._ladder = list(self._short.rungs(moment_counts(source, self._lengths)))

    def _steps(self, piece: int, start: float, length: float, negligible: float) -> Iterator[Step]:
        for level, digit in digits(length, negligible, self._shortest, self._levels):
            if level == SHORT:
                yield self._short.step(digit, piece, start)
            else:
                yield self._ladder[level].step(self.source, piece, start)
            start += digit

    def _joined(self, length: float) -> Step:
        """For a constant source."""
        return functools.reduce(Step.then, self._steps(0, 0.0, length, EPS * length))

    def _advance(self, core: Array, now: float, time: float) -> Array:
        for piece, start, stop in self.source.pieces_between(now, time):
            for step in self._steps(piece, start, stop - start, 2 * EPS * stop):
                core = step(core)
        return core

    def march(self, times: Array) -> Iterator[Array]:
        core, now, is_constant = self._initial, 0.0, self.source.is_constant
        known = {}
        if is_constant and not core.any():  # then the ladder's moments are G itself
            known = {rung.length: rung.moments[0, 0] for rung in self._ladder}
        stride: Step | None = None  # serves a run of equally spaced times
        for index, time in enumerate(times.tolist()):
            gap, slack = time - now, SLACK * time
            if stride and abs(stride.length - gap) > slack:
                stride = None
            if not stride and is_constant and gap > slack and index + _STRIDE <= len(times):
                spacing = even_spacing(times[index:], now)
                stride = self._joined(spacing) if spacing else None
            if time in known:
                core, now = known[time], time
            elif stride:
                core, now = stride(core), now + stride.length
            else:
                core, now = self._advance(core, now, time), time
            yield core

    def source_responses(self, R: tuple[Array, Array]) -> Iterator[tuple[float, Array, Array]]:
        return ladder_responses(self, self._ladder, R)
