"""The same equation for a random source, which excites every mode.

A mode that does not decay has a left eigenvector l with |l^T w|^2 <= |R|_2, for the source w w^T
and the residual R of a stable projection. So a small R leaves no such mode, but by a rare chance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, norm, ratio
from ...base.policy import PILOT
from ...dense.enriched import Enriched, padded
from ...equations.algebraic import Algebraic
from .residual import FLOORS, Residual


@dataclass(frozen=True)
class Response:
    """To the last column of each side's source."""

    rows: float  # in which that has entries: the geometric mean of the sides'
    core: Array
    residual: Residual | None = None
    excess: float = np.inf  # of its norm over what would do
    size: float = 1.0  # that of the source, over the rows

    def improved(self, equation: Algebraic, sides: list[Enriched]) -> Response:
        left, right = sides[0], sides[-1]
        core = padded(self.core, (left.size, right.size))
        core = equation.improved(core, np.outer(left.source[:, -1], right.source[:, -1]))
        if not np.isfinite(core).all():
            return Response(self.rows, np.zeros((0, 0)))
        source = np.zeros((left.source.shape[1], right.source.shape[1]))
        source[-1, -1] = 1
        residual = Residual(equation.products(core), source)
        size = Residual([], source).norms(sides)[-1] / self.rows
        allowed = max(PILOT.miss * size, FLOORS * residual.floor(sides))
        return Response(
            self.rows, core, residual, float(ratio(residual.norms(sides)[-1], allowed)), size
        )

    def amplification(self, equation: Algebraic, sides: list[Enriched]) -> float:
        """A flow that gains g and lasts for a time t has |L^-1| = g t and |L^-2| = g t^2."""
        left, right = sides[0], sides[-1]
        if not (size := norm(self.core)):
            return 1.0
        unit = norm(left.source[:, -1:]) * norm(right.source[:, -1:]) / self.rows
        again = equation.correction(padded(self.core / size, (left.size, right.size)))
        return max(float(ratio(size / unit, norm(again))), 1.0)
