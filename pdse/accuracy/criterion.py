"""The stopping test: at each output time u,

    max(|R(u)|, mean of |R| over [0, u]) <= atol + rtol scale,
    scale = max(|E S F^T|, |M X_0 N| / u, |M X(u) N| / u).

For S(t), |E S F^T| is the larger of its value and its mean. In a Riccati equation, the scale is
also at least the equation's further term, and for a second-order system |A X N|. The paper's test
leaves out the mean of |R|, and takes the largest source so far.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import EPS, Array, Norm, ratio
from ..equations.sylvester import ProjectedSylvester
from ..equations.trajectory import Functional, Magnitudes, Trajectory, along, evaluate

# Chosen: a residual that stalls within this many rounding floors counts as converged, unless it is
# so large a share of the scale that the answer is worthless.
FLOORS, WORTHLESS = 10.0, 1e-3


def tolerance_less_rounding(tolerance: Array, floor: Array) -> Array:
    """sqrt(tol^2 - (2.5 floor)^2): rounding adds in quadrature, and measures about two floors."""
    return tolerance * np.sqrt(np.maximum(1 - ratio(2.5 * floor, tolerance) ** 2, 0))


@dataclass(frozen=True)
class Residuals:
    """Residuals beside what they are held against, at each output time."""

    value: Array
    floor: Array
    tolerance: Array
    scale: Array

    @property
    def relative(self) -> float:
        return float(ratio(self.value, self.scale).max())

    @property
    def is_met(self) -> Array:
        return (self.value <= self.tolerance) & np.isfinite(self.value)

    @property
    def is_near_floor(self) -> Array:
        return (self.value <= FLOORS * self.floor) & np.isfinite(self.value)

    def beyond_rounding(self, value: Array) -> Array:
        return np.fmax(value - FLOORS * self.floor, 0)

    @property
    def is_acceptable(self) -> Array:
        return self.is_met | (self.is_near_floor & (self.value <= WORTHLESS * self.scale))

    @property
    def cannot_improve(self) -> bool:
        """Whether each meets its tolerance or is near its floor."""
        return bool(np.all(self.is_met | self.is_near_floor))


@dataclass(frozen=True)
class Criterion:
    times: Array  # elapsed output times, of which the last may be infinite
    horizon: float  # finite and positive
    source_norms: Array  # |E S F^T| at each time
    rtol: float
    atol: float  # of the residual, in the units of the equations
    error_atol: float  # the user's own, which allows the error atol u
    norm: Norm
    over_interval: bool

    @property
    def span(self) -> float:
        """The horizon, or infinity for a steady state."""
        return max(self.horizon, float(self.times[-1]))

    def at(self, indices: Array) -> Criterion:
        """The same test at some of the output times."""
        return replace(self, times=self.times[indices], source_norms=self.source_norms[indices])

    def trajectory(self, equation: ProjectedSylvester, rtol: float = 0.0) -> Trajectory:
        return Trajectory(equation, self.times, self.horizon, self.norm, rtol)

    @property
    def relative_tolerance(self) -> float:
        """rtol and atol as one tolerance relative to the source, at most 1e-2."""
        from_atol = np.where(self.source_norms, ratio(self.atol, self.source_norms), 0)
        return min(self.rtol + float(from_atol.min()) or 1e-8, 1e-2)

    def scale(self, magnitudes: Magnitudes) -> Array:
        terms = np.maximum(self.source_norms, magnitudes.term)
        return np.maximum(terms, ratio(magnitudes.solution, self.times))

    def tolerance(self, scale: Array) -> Array:
        return self.atol + (self.rtol * scale if self.rtol else np.zeros_like(scale))

    def apply(self, trajectory: Trajectory) -> Residuals:
        """The test on the residual formula."""
        formula = functools.partial(_formula, trajectory.equation, self.norm)
        at_outputs = evaluate(formula, trajectory.times, trajectory.cores)
        return self.apply_each(trajectory, formula, at_outputs, trajectory.magnitudes)[0]

    def apply_each(
        self,
        trajectory: Trajectory,
        residuals: Functional,
        at_outputs: Array,
        magnitudes: Magnitudes,
    ) -> list[Residuals]:
        """The test on each column of |R|, given at the outputs and as a function between them."""
        table = np.column_stack([at_outputs, magnitudes.floor])
        if self.over_interval and trajectory.finite_times.any():
            table = np.maximum(table, _means(trajectory, residuals, table))
        *values, floor = table.T
        scale = self.scale(magnitudes)
        # The source and the derivative are rounded too.
        floor = floor + 2 * EPS * np.where(np.isfinite(scale), scale, 0)
        return [Residuals(value, floor, self.tolerance(scale), scale) for value in values]


def _formula(equation: ProjectedSylvester, kind: Norm, _times: Array, cores: Array) -> Array:
    return equation.residual(cores, kind)[:, None]


def _with_floor(
    residuals: Functional, equation: ProjectedSylvester, times: Array, cores: Array
) -> Array:
    return np.column_stack([residuals(times, cores), equation.rounding_floor(cores)])


def _means(trajectory: Trajectory, residuals: Functional, at_outputs: Array) -> Array:
    """(1 / u) int_0^u of the residuals and their floor, by the trapezoidal rule; 0 for u = inf."""
    with_floor = functools.partial(_with_floor, residuals, trajectory.equation)
    grid, outputs = trajectory.flow.grid(), trajectory.finite_times
    samples = along(with_floor, trajectory.flow, grid)
    times, first = np.unique(np.concatenate([grid, outputs]), return_index=True)
    samples = np.concatenate([samples, at_outputs])[first]
    parts = np.diff(times)[:, None] * (samples[1:] + samples[:-1]) / 2
    integrals = np.concatenate([np.zeros_like(samples[:1]), np.cumsum(parts, axis=0)])
    means = np.zeros_like(at_outputs)
    means[: len(outputs)] = ratio(integrals[np.searchsorted(times, outputs)], outputs[:, None])
    return means
