"""Invariant subspaces of a pencil's unstable modes, and which of those a factor misses."""

from __future__ import annotations

import functools
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, ratio
from ..dense.modes import hautus
from ..krylov.arnoldi import Arnoldi
from ..krylov.pencil import Pencil
from ..linalg import block_vectors
from ..linalg.graph import largest_in_part, undirected_edges

# Chosen: the shares of a factor below which it misses a mode, however well or badly that is known.
_LEAST_MISS, _MOST_MISS = 1e-13, 1e-8


@dataclass(frozen=True)
class Subspace:
    """M^-1 A vectors = vectors operator, for this rank's rows of orthonormal vectors."""

    vectors: Array
    operator: Array
    error: float  # of that relation
    gap: float  # to the other Ritz values

    @property
    def accuracy(self) -> float:
        """Of the vectors. The error is a bound, of which rounding uses a small part."""
        return min(max(float(ratio(self.error, 300 * self.gap)), _LEAST_MISS), _MOST_MISS)

    def missed_by(self, pencil: Pencil, factor: Array, slack: float = 1.0) -> list[complex]:
        """The eigenvalues that have a vector v with v^T factor = 0, to `slack` times rounding."""
        if self.operator.size == 0:
            return []
        team = pencil.team
        sizes = block_vectors.column_norms(team, factor)
        length = block_vectors.column_norms(team, self.vectors).max(initial=0)
        products = block_vectors.inner(team, factor, self.vectors)[sizes > 0]
        shares = products / (self.accuracy * length * sizes[sizes > 0, None])
        return team.on_root(hautus, self.operator, slack * self.error, shares / slack)

    def cancels(self, pencil: Pencil, factor: Array) -> bool:
        """Whether all terms of vectors^T factor cancel, as by symmetry. A small term is no zero."""
        if not pencil.team.any(pencil.A.dense_rows.any()):  # uncoupled parts have their own units
            with closing(undirected_edges(pencil.A, pencil.M)) as edges:
                sizes = np.array([largest_in_part(edges, one) for one in np.abs(factor.T)]).T
            factor = factor / np.where(sizes > 0, sizes, 1).reshape(factor.shape)
        products, terms = pencil.team.sum(
            [self.vectors.T @ factor, np.abs(self.vectors).T @ np.abs(factor)]
        )
        return bool(np.all(np.abs(products) <= 10 * self.accuracy * terms.max(axis=0, initial=0)))


@dataclass(frozen=True)
class UnstableModes:
    """This rank's rows of bases of the right and the left invariant subspace."""

    right: Array
    left: Array

    def made_exact(self, arnoldi: Arnoldi, T: Array) -> Array:
        """The projection on all of U, with that part of its defect which excites these modes."""
        pencil, U = arnoldi.pencil, arnoldi.basis.columns
        inner = functools.partial(block_vectors.inner, pencil.team)
        right = inner(U, pencil.apply_inner_product(self.right))
        left = inner(pencil.apply_mass(self.left, transpose=True), U)
        defect = inner(pencil.apply(self.left, transpose=True), U) - left @ T
        return T + right @ np.linalg.lstsq(left @ right, defect, rcond=0)[0]

    def removed_from(self, pencil: Pencil, block: Array) -> Array:
        """The block's part in all other modes."""
        weights = pencil.apply_mass(self.left, transpose=True)
        gram, parts = (block_vectors.inner(pencil.team, weights, x) for x in (self.right, block))
        along = np.linalg.lstsq(gram, parts, rcond=0)[0]
        return block_vectors.subtract(block.copy("F"), self.right, along)
