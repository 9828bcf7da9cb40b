"""The residual of V_A G V_B^T in the full equation, through sketches of its large blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.arrays import EPS, Array, column_norms, norm
from ...dense.enriched import Enriched, Sketch
from ...equations.algebraic import MASS, Product

FLOORS = 30.0  # chosen: a residual may be rounding's up to so many times its floor


def _block(sketch: Sketch, index: int) -> Array:
    return sketch.mass if index == MASS else sketch.images[index]


@dataclass(frozen=True)
class Residual:
    """The sum of the products and of U_A source U_B^T."""

    products: list[Product]
    source: Array

    def norm(self, left: Sketch, right: Sketch) -> float:
        total = left.source @ self.source @ right.source.T
        for a, b, core in self.products:
            total += _block(left, a) @ core @ _block(right, b).T
        return norm(total)

    def norms(self, sides: list[Enriched]) -> Array:
        """In the user's units, and in the prepared ones."""
        return np.array(
            [self.norm(sides[0].sketches[at], sides[-1].sketches[at]) for at in (0, -1)]
        )

    def floor(self, sides: list[Enriched]) -> float:
        """What rounding the bases alone causes, in the prepared units."""
        left, right = (
            np.vstack([one.rounding, column_norms(one.sketches[-1].mass)])
            for one in (sides[0], sides[-1])
        )
        first, second = sides[0].sketches[-1], sides[-1].sketches[-1]
        total = Residual([], np.abs(self.source)).norm(first, second)
        for a, b, core in self.products:
            total += norm(left[a, :, None] * core @ _block(second, b).T)
            total += norm(_block(first, a) @ core * right[b])
        return EPS * total

    def transposed(self) -> Residual:
        return Residual([Product(b, a, core.T) for a, b, core in self.products], self.source.T)

    def columns(self, own: Enriched, other: Enriched, modes: Array) -> tuple[Array, Array]:
        """Coefficients of [O_0 V, O_1 V, ..., U], as far as they may lie outside M V.

        The first are those for these modes of the other basis, and the second for the rest.
        """
        defects = other.defects
        inside = np.zeros((len(own.T), own.size, other.size))
        outside = np.zeros((len(own.T), own.size, defects.shape[1]))
        for a, b, core in self.products:
            if a != MASS:
                inside[a] += core if b == MASS else core @ other.T[b].T
                outside[a] += 0 if b == MASS else core @ defects[b].T
        lengths = column_norms(other.sketches[-1].mass @ modes)
        return (
            np.vstack([*inside, self.source @ other.source.T]) @ modes * lengths,
            np.vstack([*outside, np.zeros((len(self.source), defects.shape[1]))]),
        )
