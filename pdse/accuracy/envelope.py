"""Integrals of e^{mu (t - u)} f(u), bounded from samples of f along a flow."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, integral_of_exponential
from ..dense.flow import Sampling
from ..equations.trajectory import Functional, evaluate

# Chosen: samples for each doubling of time, and equally spaced ones over the whole span.
_PER_OCTAVE, _FEWEST_EVEN, _MOST_EVEN = 4, 32, 8192
SAFETY = 1.25  # chosen to cover a peak between two samples


def _even_samples(flow: Sampling) -> int:
    """Two for each radian of the fastest oscillation that outlasts a few samples."""
    radians = 0.0
    for side in (flow.left, flow.right):
        values = la.eigvals(side.T) if side.size else np.zeros(0, complex)
        lasting = values[-values.real * flow.horizon < 4 * _FEWEST_EVEN]
        radians += flow.horizon * np.abs(lasting.imag).max(initial=0)
    count = min(max(2 * radians, _FEWEST_EVEN), _MOST_EVEN)
    return 2 ** math.ceil(math.log2(count))


def envelope(flow: Sampling, functional: Functional, outputs: Array) -> tuple[Array, Array]:
    """Times that include the outputs, and an upper estimate of the functional between each two."""
    grid = flow.grid(_PER_OCTAVE, _even_samples(flow))
    if not flow.source.is_constant:
        grid = np.union1d(grid, (grid[1:] + grid[:-1]) / 2)
    samples = np.concatenate([evaluate(functional, at, flow.march(at)) for at in (grid, outputs)])
    times, first = np.unique(np.concatenate([grid, outputs]), return_index=True)
    return times, SAFETY * np.maximum(samples[first][1:], samples[first][:-1])


def convolve(rate: float, times: Array, heights: Array) -> Array:
    """At each time t, the integral up to t of e^{rate (t - u)} times a step function of u."""
    widths = np.diff(times)
    growths, gains = np.exp(rate * widths), integral_of_exponential(rate, widths) * heights
    totals = [0.0]
    for growth, gain in zip(growths, gains, strict=True):
        carried = totals[-1] * growth if totals[-1] else 0.0  # the growth may be infinite
        totals.append(carried + gain)
    return np.nan_to_num(totals, nan=np.inf, posinf=np.inf)
