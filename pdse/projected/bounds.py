"""Error bounds from logarithmic norms: |e^{uA}| <= e^{u mu(A)}."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..arrays import EPS, Array, norm, norms
from . import residual
from .equation import Equation, Projection
from .flow import Flow
from .residual import Measured
from .source import Source
from .trajectory import Gauge, Trajectory, chunks, measure
from .truncation import Truncation

_PER_OCTAVE, _FEWEST_EVEN, _MOST_EVEN = 4, 32, 8192
# Covers a peak between two samples.
_SAFETY = 1.25


def integral_of_exponential(rate: float, lengths: Array) -> Array:
    """The integral of e^{rate u} from 0 to each length."""
    return np.expm1(rate * lengths) / rate if rate else lengths


def envelope(flow: Flow, gauge: Gauge, outputs: Array) -> tuple[Array, Array]:
    """Times that include the outputs, and an upper estimate of the gauge between each two."""
    turns = 0.0
    for side in (flow.equation.left, flow.equation.right):
        values = la.eigvals(side.T) if side.size else np.zeros(0, complex)
        lasting = values[-values.real * flow.span < 4 * _FEWEST_EVEN]
        turns += flow.span * np.abs(lasting.imag).max(initial=0)
    even = 2 ** math.ceil(math.log2(min(max(2 * turns, _FEWEST_EVEN), _MOST_EVEN)))
    grid = flow.grid(_PER_OCTAVE, even)
    if not flow.equation.source.is_constant:
        grid = np.union1d(grid, (grid[1:] + grid[:-1]) / 2)
    samples = np.concatenate([measure(gauge, part, flow.march(part)) for part in (grid, outputs)])
    times, first = np.unique(np.concatenate([grid, outputs]), return_index=True)
    return times, _SAFETY * np.maximum(samples[first][1:], samples[first][:-1])


def convolve(rate: float, times: Array, heights: Array) -> Array:
    """At each time t, the integral up to t of e^{rate (t - u)} times a step function of u."""
    widths = np.diff(times)
    totals = [0.0]
    for growth, gain in zip(
        np.exp(rate * widths), integral_of_exponential(rate, widths) * heights, strict=True
    ):
        totals.append((totals[-1] and totals[-1] * growth) + gain)
    return np.nan_to_num(totals, nan=np.inf, posinf=np.inf)


@np.errstate(all="ignore")
def error_bound(
    trajectory: Trajectory,
    truncation: Truncation,
    sides: tuple[Measured, Measured],
    rate: float,
    mass_factor: float,
) -> Array:
    """A bound on |X(t) - returned X(t)|_2 at each output time.

    `rate` is mu(A) + mu(B). With mass matrices the argument runs in their norms, and each change
    of norm costs `mass_factor`, 1 / sqrt(lambda_min(M) lambda_min(N)).
    """
    equation, finite = trajectory.equation, trajectory.finite

    def gauge(times: Array, cores: Array) -> Array:
        true = residual.true_norms(equation, sides, times, cores, "fro")
        slopes = residual.solution_norms(equation, equation.forcing(times), "fro")
        # The small equation is solved, and the residual measured, only to rounding.
        return true + 4 * (residual.rounding_floor(equation, cores) + EPS * slopes)

    bounds = np.zeros(len(trajectory.times))
    if len(finite):
        times, heights = envelope(trajectory.flow, gauge, finite)
        galerkin = convolve(rate, times, heights)[np.searchsorted(times, finite)]
        # Deflation may take 1e-14 from each column of the initial value's factors.
        columns = [np.abs(side.initial).sum(axis=0) for side in (equation.left, equation.right)]
        initial = 4e-14 * columns[0] @ np.abs(equation.initial_core) @ columns[1]
        growth, misfit = np.exp(rate * finite), equation.source.error_until(finite)
        misfit = np.where(misfit > 0, 2 * misfit * np.maximum(growth, 1), 0)
        bounds[: len(finite)] = mass_factor * (galerkin + misfit) + (initial and initial * growth)
    if trajectory.is_steady:
        steady = trajectory.cores[-1:]
        slope = equation.homogeneous(steady) + equation.forcing(np.zeros(1))
        size = gauge(np.zeros(1), steady) + residual.solution_norms(equation, slope, "fro")
        bounds[len(finite) :] = mass_factor * size / -rate if rate < 0 else np.inf
    for chunk in chunks(len(bounds)):  # truncation and time stepping, which are known exactly
        exact = trajectory.cores[chunk]
        bounds[chunk] += norms(exact - truncation.expand(chunk), 2) + 32 * EPS * norms(exact)
    return np.nan_to_num(mass_factor * bounds, nan=np.inf, posinf=np.inf)


def _last_block(side: Projection) -> Array:
    """Orthonormal rows that pick from a core what the paper calls its last block."""
    return la.orth(side.H.T).T if side.H.any() else side.H[:0]


@dataclass(frozen=True)
class PaperBounds:
    """Hached and Jbilou's bounds on |X(t) - V G(t) W^T|_2, for exact linear solves."""

    equation: Equation
    times: Array
    log_norms: tuple[float, float]

    def _from_largest(self, gauge: Gauge) -> Array:
        times, heights = envelope(Flow(self.equation, self._span), gauge, self.times)
        largest = np.maximum.accumulate([0.0, *heights])[np.searchsorted(times, self.times)]
        factor = integral_of_exponential(sum(self.log_norms), self.times)
        return np.where(largest > 0, largest * factor, 0.0)

    @property
    def _span(self) -> float:
        return float(self.times[-1]) or 1.0

    @np.errstate(all="ignore")
    def alpha(self) -> Array:
        return self._from_largest(lambda _, cores: residual.formula(self.equation, cores, 2))

    @np.errstate(all="ignore")
    def beta(self) -> Array:
        left, right = self.equation.left, self.equation.right
        rows, columns = _last_block(left), _last_block(right).T
        weight = norm(left.H, 2) + norm(right.H, 2)
        return self._from_largest(
            lambda _, G: weight * np.maximum(norms(rows @ G, 2), norms(G @ columns, 2))
        )

    def _exponential(self, index: int, block: Array) -> tuple[Array, Array]:
        """Times u, and at each a bound on |e^{uA} V block - V e^{uT} block|_2."""
        side, width = (self.equation.left, self.equation.right)[index], block.shape[1]
        # e^{uT} block is the flow of an equation without B and without a source.
        none, identity = np.zeros((0, 0)), np.eye(width)
        alone = Equation(
            Projection(side.T, side.H, block[:, :0], block, side.rounding),
            Projection(0 * identity, identity[:0], identity[:, :0], identity, np.zeros(width)),
            Source.constant(none),
            identity,
        )
        rows, weight = _last_block(side), norm(side.H, 2)
        times, heights = envelope(
            Flow(alone, self._span), lambda _, cores: weight * norms(rows @ cores, 2), self.times
        )
        return times, convolve(self.log_norms[index], times, heights)

    def _at_outputs(self, times: Array, values: Array) -> Array:
        return values[np.searchsorted(times, self.times)]

    @np.errstate(all="ignore")
    def exponential(self, index: int) -> Array:
        side = (self.equation.left, self.equation.right)[index]
        return self._at_outputs(*self._exponential(index, side.source))

    @np.errstate(all="ignore")
    def combined(self) -> Array:
        """Each side's exponential error, times the other side's decaying factor."""
        equation, total = self.equation, np.zeros(len(self.times))
        sides, core = (equation.left, equation.right), equation.source.shapes[0]
        for index, other in ((0, 1), (1, 0)):
            rate, flip = self.log_norms[other], (np.transpose if other else np.asarray)
            times, errors = self._exponential(index, sides[index].source)
            upper = np.maximum(errors[1:], errors[:-1]) * _SAFETY
            parts = (
                upper * np.exp(rate * times[:-1]) * integral_of_exponential(rate, np.diff(times))
            )
            integral = self._at_outputs(times, np.cumsum([0.0, *parts]))
            total += norm(sides[other].source @ flip(core), 2) * integral
            if equation.initial.any():
                errors = self._at_outputs(*self._exponential(index, sides[index].initial))
                size = norm(sides[other].initial @ flip(equation.initial_core), 2)
                total += size * np.exp(rate * self.times) * errors
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)
