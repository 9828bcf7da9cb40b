"""The small matrices of a basis that grows from the residual, and so has no Arnoldi relation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import EPS, Array, norm, sure_svd


@dataclass(frozen=True)
class Sketch:
    """The same few combinations of the rows of one side's large blocks.

    Random ones keep the norm of any combination of the blocks' columns to about 10 %.
    """

    images: Array  # of O_k V, for each operator
    mass: Array  # of M V
    source: Array  # of U


@dataclass(frozen=True)
class Outside:
    """Orthogonal directions [O_0 V, O_1 V, ..., M V, U] @ coefficients that M V lacks."""

    coefficients: Array
    sizes: Array  # decreasing, and all above the noise
    clearance: float  # the largest size over the noise


@dataclass(frozen=True)
class Enriched:
    """For k columns in V. The operators O_k are the terms of A, and then the couplings N_k."""

    T: Array  # the stack of their projections
    couplings: int  # how many of them are the N_k
    source: Array  # E_m, the projection of M^-1 U
    source_error: Array  # what rounding U and M would change in it
    outputs: Array  # P_m = V^T P
    R_of_outputs: Array  # of all of P, in the norm that P_m has
    start: Array  # the first block is V start
    rounding: Array  # | |O_k| |v| |, for each operator and column
    sketches: list[Sketch]  # in the user's units, and then in the balanced ones if they differ
    basis: Array | None  # a sketch of V in the user's units, unless V is orthonormal in them
    dimension: int  # of the whole space
    capacity: int  # the columns that fit in memory

    @property
    def size(self) -> int:
        return self.T.shape[1]

    @property
    def terms(self) -> int:
        """Of A."""
        return len(self.T) - self.couplings

    @property
    def mass(self) -> float:
        """The typical norm of M v for a column v, in the prepared units."""
        return norm(self.sketches[-1].mass) / math.sqrt(self.size)

    def rounded_otherwise(self, draw: int = 0) -> Enriched:
        """With errors like those of rounding. In T, a sum over n rows averages most of them out."""
        random = np.random.default_rng(draw).standard_normal
        sizes = np.abs(self.T) + self.rounding[:, None] / math.sqrt(self.dimension)
        noise = sizes * random(self.T.shape) + 2 * random(self.T.shape[1:]) @ self.T  # V^T V != I
        return replace(self, T=self.T + EPS * noise, source=self.source + self.source_error)

    @property
    def defects(self) -> Array:
        """A sketch of O_k V - M V T_k, for each operator."""
        return self.sketches[-1].images - self.sketches[-1].mass @ self.T

    def outside(self, sample: Array, noise: float) -> Outside:
        """Of [O_0 V, O_1 V, ..., U] @ sample, but for what is below so many roundings."""
        sketch = self.sketches[-1]
        of_operators, of_source = np.vsplit(sample, [self.rounding.size])
        inside = np.hstack([*self.T, self.source]) @ sample
        coefficients = np.vstack([of_operators, -inside, of_source])
        outside = np.hstack([*sketch.images, sketch.mass, sketch.source]) @ coefficients
        least = (noise * EPS) * (
            norm(self.rounding.reshape(-1, 1) * of_operators)
            + norm(np.abs(sketch.source) @ np.abs(of_source))
        )
        _, sizes, rows = sure_svd(outside, full_matrices=False)
        kept = sizes > least
        return Outside(coefficients @ rows[kept].T, sizes[kept], sizes[0] / (least or 1e-300))


def padded(stack: Array, sizes: tuple[int, int]) -> Array:
    """A core, or a stack of them, in larger bases."""
    result = np.zeros((*stack.shape[:-2], *sizes))
    result[..., : stack.shape[-2], : stack.shape[-1]] = stack
    return result
