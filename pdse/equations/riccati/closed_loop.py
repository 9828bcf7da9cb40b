"""The rates at which the closed loop carries an error to the output times."""

from __future__ import annotations

import math

import numpy as np

from ...base.arrays import Array
from ...dense.projection import LoopRate
from ..trajectory import Trajectory
from .projected import ProjectedRiccati

# Chosen: output times share a rate while that changes their growth by less than e to this power.
_OVERSTATEMENT = 3.0
_OVERFLOW = 1e3  # an exponent beyond double precision, for a flow that has failed on the way


def _mean_rates(trajectory: Trajectory, equation: ProjectedRiccati, times: Array) -> Array:
    """For each time u, the largest mean of the loop's abscissa over any [s, u].

    A late burst of growth, as before an escape, is spread over at least half of the time.
    """
    grid = trajectory.flow.grid(per_octave=2, uniform=16)
    grid = grid[(grid == 0) | (grid * np.abs(equation.left.ritz.real).max() > 0.01)]
    grid = np.union1d(grid, [trajectory.horizon])
    rates = np.array(list(map(equation.closed_loop_abscissa, grid, trajectory.flow.march(grid))))
    low, high = np.sort([rates[1:], rates[:-1]], axis=0)
    # Before an escape the abscissa has a pole, for which the geometric mean is still too large.
    means = np.where(low > 0, np.sqrt(np.abs(low * high)), high)
    integrals = np.cumsum([0, *np.diff(grid) * means])

    def largest(u: float) -> float:
        growth, lengths = np.interp(u, grid, integrals) - integrals[grid < u], u - grid[grid < u]
        rate = np.max(growth / np.where(growth > 0, np.maximum(lengths, u / 2), lengths))
        return float(np.fmin(rate, _OVERFLOW / u))

    return np.array(list(map(largest, times)))


@np.errstate(all="ignore")
def loop_rates(trajectory: Trajectory, has_exact_growth: bool) -> list[LoopRate]:
    """For ever earlier times.

    An unstable mode grows until the feedback has built up, and the early errors grow with it.
    That needs no rate if the survey holds it already.
    """
    equation, times = trajectory.equation, trajectory.times
    assert isinstance(equation, ProjectedRiccati)
    if equation.left.size == 0:
        return []
    last = equation.closed_loop_abscissa(times[-1], trajectory.cores[-1])
    finite = trajectory.finite_times[trajectory.finite_times > 0]
    found = [LoopRate(math.inf, last)] if trajectory.has_steady_state or not len(finite) else []
    if len(finite) == 0:
        return found
    open_loop = float(equation.left.ritz.real.max())
    if has_exact_growth and not equation.may_escape:
        return [*found, LoopRate(finite[-1], min(last, 0))]
    if open_loop * finite[-1] <= 1 and not equation.may_escape:
        return [*found, LoopRate(finite[-1], max(open_loop, last))]
    for time, rate in zip(
        finite[::-1], _mean_rates(trajectory, equation, finite)[::-1], strict=True
    ):
        shared = max(found[-1].rate, 0) if found else math.inf
        if abs(max(rate, 0) - shared) * time > _OVERSTATEMENT:
            found.append(LoopRate(float(time), float(rate)))
    return found
