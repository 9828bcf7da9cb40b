"""The projected equation as an answer keeps it, to give G at any time of the span."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..arrays import Array, symmetric_part
from ..errors import InputError
from .direct import Border, bordered
from .flow import Sampling
from .projection import Projection
from .riccati.equation import ProjectedRiccati
from .source import Source
from .sylvester import ProjectedSylvester
from .trajectory import Trajectory

_OF_SIDE = ("T", "source", "initial", "quadratic")


def elapsed_in(t_span: Array, times: Array) -> Array:
    start, end = t_span.tolist()
    (low, high), length = sorted((start, end)), abs(end - start)
    slack = 4 * np.spacing(max(abs(start), abs(end)))  # a sum of time steps may overshoot
    if len(outside := times[(times < low - slack) | (times > high + slack)]):
        raise InputError(f"t = {outside[0]:.15g} is outside the span from {low:g} to {high:g}")
    return np.minimum(np.abs(np.clip(times, low, high) - start), length)


@dataclass(frozen=True)
class DenseOutput:
    """The names of the arrays are those of a result file's group `flow`."""

    arrays: Mapping[str, Array]

    @classmethod
    def of(
        cls, trajectory: Trajectory, start: float, end: float, borders: Sequence[Border]
    ) -> DenseOutput:
        equation = trajectory.equation
        sides = {"left": equation.left} | (
            {} if equation.is_lyapunov else {"right": equation.right}
        )
        arrays = {
            f"{name}_{part}": getattr(side, part)
            for name, side in sides.items()
            for part in _OF_SIDE
        }
        arrays |= {f"{name}_direct": one.terms for name, one in zip(sides, borders, strict=False)}
        arrays |= {f"source_{f.name}": getattr(equation.source, f.name) for f in fields(Source)}
        arrays |= {
            "initial_core": equation.initial_core,
            "quadratic_core": getattr(equation, "quadratic_core", None),
            "t_span": np.array([start, end]),
            "rtol": np.array([trajectory.rtol]),
        }
        return cls({name: array for name, array in arrays.items() if array is not None})

    def _side(self, name: str) -> Projection:
        T, source, initial = (self.arrays[f"{name}_{part}"] for part in _OF_SIDE[:3])
        quadratic = self.arrays.get(f"{name}_quadratic")
        return Projection(T, T[:0], source, initial, np.zeros(len(T)), quadratic=quadratic)

    @functools.cached_property
    def flow(self) -> Sampling:
        arrays, left = self.arrays, self._side("left")
        source = Source(*(arrays[f"source_{field.name}"] for field in fields(Source)))
        parts = (
            left,
            self._side("right") if "right_T" in arrays else left,
            source,
            arrays["initial_core"],
        )
        equation = ProjectedSylvester(*parts)
        if "quadratic_core" in arrays:
            equation = ProjectedRiccati(*parts, quadratic_core=arrays["quadratic_core"])
        return equation.flow(float(np.ptp(arrays["t_span"])), float(arrays["rtol"][0]))

    @property
    def width(self) -> int:
        """The columns of the left basis."""
        return len(self.arrays["left_T"])

    def elapsed(self, times: Array) -> Array:
        return elapsed_in(self.arrays["t_span"], times)

    def march(self, elapsed: Array) -> Iterator[Array]:
        """G at each of the sorted times."""
        arrays = self.arrays
        for time, core in zip(elapsed, self.flow.march(elapsed), strict=True):
            if "left_direct" in arrays:
                (S,) = self.flow.source.at(np.array([time]))
                core = bordered(core, time, arrays["left_direct"], S, arrays["right_direct"])
            yield core if "right_T" in arrays else symmetric_part(core)
