"""The basis of the answer, which gathers what the output times need of each window's."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array
from ...dense.truncation import weighted_directions
from ...krylov.basis import Basis
from ...linalg.block_vectors import combine


class Archive:
    def __init__(self, basis: Basis) -> None:
        self._basis = basis

    @property
    def columns(self) -> Array:
        return self._basis.columns

    @property
    def is_full(self) -> bool:
        return self._basis.count > self._basis.capacity

    def add(self, block: Array, weights: Array | None = None) -> Array:
        """The block's coordinates, to an error of 1 in block * weights. It is overwritten."""
        basis, count = self._basis, self._basis.count
        if block.shape[1] == 0:
            return np.zeros((count, 0))
        new, coordinates = basis.orthonormalize(block)
        old, rest = np.vsplit(coordinates, [count])
        if weights is not None and len(rest):
            kept = basis.team.on_root(weighted_directions, (rest * weights)[None])[0]
            new, rest = combine(new, kept), kept.T @ rest
        if len(rest):
            basis.append(new, basis.pencil.apply_inner_product(new))
        return np.vstack([old, rest])
