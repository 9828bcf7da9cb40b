"""Fitting a user's function of t, on the axis of the elapsed time u."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array, norm
from ..base.time_axis import TimeAxis
from .fit import approximate
from .probing import Probing
from .source import Source

# S(t), where a number stands for that multiple of the identity.
VaryingCore: TypeAlias = Callable[[float], Array | float]
# Chosen, as a share of rtol: the relative error in u that the rounding of t0 + u may leave.
_TIME_SHARE = 1e-4


class _NotScalar(Exception):
    pass


@dataclass(frozen=True)
class Fit:
    """How S(t) becomes S(u): with its sign changed if time runs backwards."""

    core: VaryingCore
    scales: Array
    axis: TimeAxis
    rtol: float
    probing: Probing
    depth: float = 1.0

    def __call__(self) -> Source:
        """A scalar S is fitted as a 1 x 1 matrix, however wide the source is."""
        identity = np.eye(*self.scales.shape)

        def scalars(values: list[Array | float]) -> Array:
            if not all(isinstance(value, float) for value in values):
                raise _NotScalar
            return np.array(values).reshape(-1, 1, 1)

        try:
            fit = self._fit(scalars, np.array([[norm(self.scales * identity)]]))
        except _NotScalar:
            return self._fit(self._matrices, self.scales)
        return replace(fit, shapes=fit.shapes * identity, scales=self.scales)

    def at_outputs(self) -> Array:
        """S itself, since a fit blurs a jump; but zero at the start, where it may be infinite."""
        axis = self.axis
        values = [0.0 if t == axis.start else self.core(t) for t in axis.outputs.tolist()]
        return axis.sign * self._matrices(values)

    def _matrices(self, values: list[Array | float]) -> Array:
        identity = np.eye(*self.scales.shape)
        return np.array([v * identity if isinstance(v, float) else v for v in values])

    def _fit(self, stacked: Callable[[list[Array | float]], Array], scales: Array) -> Source:
        axis = self.axis

        def at(times: Array) -> Array:
            return axis.sign * stacked([self.core(t) for t in times.tolist()])

        def cores(elapsed: Array) -> Array:
            # Where t0 + u keeps few digits of u, S is taken as linear between two doubles.
            nearest, other, share = axis.doubles_around(elapsed, _TIME_SHARE * self.rtol)
            values, between = at(nearest), share > 0
            if between.any():
                changes = at(other[between]) - values[between]
                values[between] += share[between, None, None] * changes
            return values

        return fit_over(axis, cores, scales, self.rtol, self.depth, self.probing)


def fit_over(
    axis: TimeAxis,
    cores: Callable[[Array], Array],
    scales: Array,
    rtol: float,
    depth: float,
    probing: Probing,
) -> Source:
    """Up to the last output. `cores` takes elapsed times, and `probing` has its own kinks in t."""
    outputs = np.union1d(axis.elapsed, [axis.horizon])
    if len(probing.kinks):  # a table has no others
        probing = replace(probing, known=np.zeros(0))
    probing = replace(
        probing, kinks=axis.inside(probing.kinks), breakpoints=axis.inside(axis.breakpoints)
    )
    return approximate(cores, outputs, scales, rtol, abs(axis.start), depth, probing)
