"""The Galerkin solution over the whole span, and the stopping test along it."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, Norm, ratio, symmetric_part
from .equation import Equation
from .flow import Flow
from .residual import rounding_floor, solution_norms
from .steady import steady_state

# Maps some times and the stack of their cores to one number, or a row of numbers, for each.
Gauge = Callable[[Array, Array], Array]

# A residual that stalls within this many floors counts as converged, unless it is so large a
# share of the scale that the answer is worthless.
FLOORS, WORTHLESS = 10.0, 1e-3
# The amplified residual multiplies norms and so overestimates the error; it gets this slack.
_AMPLIFIED_SLACK = 10.0
_CHUNK = 32


def chunks(count: int) -> list[slice]:
    """Stacks of this size are long enough to hide Python's overhead, and need little memory."""
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def measure(gauge: Gauge, times: Array, cores: Iterable[Array]) -> Array:
    remaining = iter(cores)
    return np.concatenate(
        [
            gauge(times[chunk], np.array(list(itertools.islice(remaining, _CHUNK))))
            for chunk in chunks(len(times))
        ]
    )


def _running_integral(times: Array, samples: Array) -> Array:
    parts = np.diff(times)[:, None] * (samples[1:] + samples[:-1]) / 2
    return np.concatenate([np.zeros_like(samples[:1]), np.cumsum(parts, axis=0)])


@dataclass(frozen=True)
class Goal:
    """What the user asked for, at elapsed output times of which the last may be infinite."""

    times: Array
    span: float  # finite and positive
    rtol: float
    atol: float
    norm: Norm
    over_interval: bool
    source_sizes: Array  # the largest |E S F^T| up to each time


@dataclass(frozen=True)
class Levels:
    """Residuals beside what they are held against, with a column for each output time.

    Row 0 is the stopping test. Row 1, if present, is its mean weighted by the flow's growth.
    """

    value: Array
    floor: Array
    tolerance: Array
    scale: Array

    @property
    def relative(self) -> float:
        return float(ratio(self.value[0], self.scale).max())

    @property
    def met(self) -> Array:
        return (self.value <= self.tolerance) & np.isfinite(self.value)

    @property
    def near_floor(self) -> Array:
        return (self.value <= FLOORS * self.floor) & np.isfinite(self.value)

    @property
    def acceptable(self) -> Array:
        return self.met | (self.near_floor & (self.value <= WORTHLESS * self.scale))


class Trajectory:
    """The exact solution of the projected equation, at the chosen output times and between."""

    def __init__(self, equation: Equation, goal: Goal, chosen: Array | slice = slice(None)) -> None:
        self.equation, self.goal = equation, goal
        self.times, self._source_sizes = goal.times[chosen], goal.source_sizes[chosen]
        self.finite = self.times[np.isfinite(self.times)]
        self.is_steady = len(self.finite) < len(self.times)
        self.watches_interval = goal.over_interval and bool(self.finite.any())
        self._sized: tuple[Array, Array, Array] | None = None

    @functools.cached_property
    def flow(self) -> Flow:
        return Flow(self.equation, self.goal.span)

    @functools.cached_property
    def cores(self) -> Array:
        equation = self.equation
        cores = list(self.flow.march(self.finite)) if len(self.finite) else []
        if self.is_steady:
            steady = steady_state(equation, equation.forcing(np.zeros(1))[0])
            cores += [steady] * (len(self.times) - len(cores))
        return symmetric_part(np.array(cores)) if equation.is_symmetric else np.array(cores)

    def sizes(self, cores: Array) -> tuple[Array, Array]:
        """The scale max(|E S F^T|, |X_0| / u, |X(u)| / u) and the floor, at each output time."""
        equation, kind = self.equation, self.goal.norm

        def both(_: Array, stack: Array) -> Array:
            return np.column_stack(
                [solution_norms(equation, stack, kind), rounding_floor(equation, stack)]
            )

        if self._sized is None or self._sized[0] is not cores:
            sizes, floors = measure(both, self.times, cores).T
            sizes = np.maximum(sizes, solution_norms(equation, equation.initial[None], kind))
            self._sized = cores, np.maximum(self._source_sizes, ratio(sizes, self.times)), floors
        return self._sized[1:]

    @functools.cached_property
    def can_grow(self) -> bool:
        """Whether the flow may amplify what the residual feeds into the error."""
        sides = (self.equation.left, self.equation.right)
        if not (self.watches_interval and all(side.size for side in sides)):
            return False
        rate = sum(np.linalg.eigvalsh(symmetric_part(side.T))[-1] for side in sides)
        return bool(rate * self.finite[-1] > 1)

    def levels(self, gauge: Gauge, at_outputs: Array, cores: Array, amplified: bool) -> Levels:
        """The stopping test, given the residuals at the outputs and a gauge for times between."""
        scale, floors = self.sizes(cores)
        rows = [np.column_stack([at_outputs, floors])]
        if self.watches_interval:
            times, samples = self._along(gauge, rows[0])
            rows[0] = np.maximum(rows[0], self._means(times, samples))
            if amplified and self.can_grow:
                rows.append(self._amplified_means(times, samples))
        value, floor = np.array(rows).transpose(2, 0, 1)
        finite_scale = np.where(np.isfinite(scale), scale, 0)
        tolerance = self.goal.atol + (
            self.goal.rtol * scale if self.goal.rtol else 0 * finite_scale
        )
        slack = np.array([[1.0], [_AMPLIFIED_SLACK]])[: len(rows)]
        return Levels(value, floor + 2 * EPS * finite_scale, slack * tolerance, scale)

    def _along(self, gauge: Gauge, at_outputs: Array) -> tuple[Array, Array]:
        """Sorted times, and the residual and its floor at each."""

        def both(times: Array, stack: Array) -> Array:
            return np.column_stack([gauge(times, stack), rounding_floor(self.equation, stack)])

        grid = self.flow.grid()
        samples = measure(both, grid, self.flow.march(grid))
        times, first = np.unique(np.concatenate([grid, self.finite]), return_index=True)
        return times, np.concatenate([samples, at_outputs])[first]

    def _means(self, times: Array, samples: Array) -> Array:
        integrals = _running_integral(times, samples)
        means = np.zeros((len(self.times), 2))
        at = np.searchsorted(times, self.finite)
        means[: len(at)] = ratio(integrals[at], self.finite[:, None])
        return means

    def _amplified_means(self, times: Array, samples: Array) -> Array:
        """An estimate of the error over u, where the mean residual is no bound on it."""
        lags, growth = self.flow.growth()
        logarithms = np.log(np.clip(np.nan_to_num(growth, nan=np.inf), 1, 1e300))
        means = np.zeros((len(self.times), 2))
        for index, time in enumerate(self.finite):
            upto = slice(np.searchsorted(times, time) + 1)
            weights = np.exp(np.interp(time - times[upto], lags, logarithms))
            weighted = weights[:, None] * samples[upto]
            means[index] = ratio(_running_integral(times[upto], weighted)[-1], time)
        return means
