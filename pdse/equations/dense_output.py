"""The projected equation as an answer keeps it, to give G at any time of the span."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

import numpy as np

from ..base.arrays import Array, symmetric_part
from ..dense.flow import Sampling
from ..dense.projection import Projection
from ..dense.source import Source
from ..dense.windowed_output import elapsed_in
from .equation import Equation
from .riccati.equation import RiccatiEquation
from .trajectory import Trajectory

_OF_SIDE = ("T", "source", "initial", "outputs")
_STORED = (RiccatiEquation,)  # the equations that a result file can name, beside Sylvester's


@dataclass(frozen=True)
class DenseOutput:
    """The names of the arrays are those of a result file's group `flow`."""

    arrays: Mapping[str, Array]
    equation: Equation

    @classmethod
    def of(
        cls, equation: Equation, trajectory: Trajectory, span: tuple[float, float]
    ) -> DenseOutput:
        projected = trajectory.equation.explicit()
        sides = {"left": projected.left} | (
            {} if projected.is_lyapunov else {"right": projected.right}
        )
        arrays = {
            f"{name}_{part}": getattr(sides[name], part) for name in sides for part in _OF_SIDE
        }
        arrays |= projected.source.arrays("source") | equation.matrices
        arrays |= {"initial_core": projected.initial_core, "t_span": np.array(span)}
        return cls(arrays | {"rtol": np.array([trajectory.rtol])}, equation)

    @classmethod
    def stored(cls, arrays: Mapping[str, Array]) -> DenseOutput:
        for kind in _STORED:
            if (names := [one.name for one in fields(kind)])[0] in arrays:
                return cls(arrays, kind(*(arrays[name] for name in names)))
        return cls(arrays, Equation())

    def _side(self, name: str) -> Projection:
        T, source, initial = (self.arrays[f"{name}_{part}"] for part in _OF_SIDE[:3])
        return Projection.exact(T, source, initial, self.arrays.get(f"{name}_outputs", T[:, :0]))

    @functools.cached_property
    def flow(self) -> Sampling:
        arrays, left = self.arrays, self._side("left")
        right, source = (
            self._side("right") if "right_T" in arrays else left,
            Source.of(arrays, "source"),
        )
        assert source
        projected = self.equation.project(left, right, source, arrays["initial_core"])
        return projected.flow(float(np.ptp(arrays["t_span"])), float(arrays["rtol"][0]))

    @property
    def width(self) -> int:
        """The columns of the left basis."""
        return len(self.arrays["left_T"])

    def elapsed(self, times: Array) -> Array:
        return elapsed_in(self.arrays["t_span"], times)

    def march(self, elapsed: Array) -> Iterator[Array]:
        """G at each of the sorted times."""
        cores = self.flow.march(elapsed)
        return cores if "right_T" in self.arrays else map(symmetric_part, cores)
