"""A + U V^T, which is never formed."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..base.arrays import EPS, Array, Matrix, canonical_csr
from ..parallel.rows import Rows
from . import block_vectors
from .operator import Operator, shell_matrix


class UpdatedOperator(Operator):
    """It owns A. U and V are this rank's rows."""

    def __init__(self, A: Operator, U: Array, V: Array) -> None:
        self._A, self.U, self.V = A, np.asfortranarray(U), np.asfortranarray(V)
        transposed = functools.partial(self.multiply, transpose=True)
        super().__init__(
            A.team, A.layout, *shell_matrix(A.team, A.layout, self.multiply, transposed)
        )

    @property
    def entries(self) -> Operator:
        return self._A

    def close(self) -> None:
        super().close()
        self._A.close()

    def check(self) -> None:
        self._A.check()

    def multiply(self, block: Array, transpose: bool = False, out: Array | None = None) -> Array:
        self.products += block.shape[1]
        left, right = (self.V, self.U) if transpose else (self.U, self.V)
        weights = self.team.sum_without_meeting(right.T @ block)
        out = self._A.multiply(block, transpose, out)
        out += block_vectors.combine(left, weights)
        return out

    def marks(self) -> list[Array]:
        return [*self._A.marks(), self.U, self.V]

    def transposed(self) -> Operator:
        return UpdatedOperator(self._A.transposed(), self.V, self.U)

    def scaled(self, left: Array, right: Array, plus_diagonal: Array | None = None) -> Operator:
        A = self._A.scaled(left, right, plus_diagonal)
        return UpdatedOperator(A, left[:, None] * self.U, right[:, None] * self.V)

    @functools.cached_property
    def row_sizes(self) -> Array:
        """A dense row counts by its 2-norm: the sum of its magnitudes would be far above |A|."""
        return self._A.row_sizes + np.abs(self.U) @ block_vectors.column_norms(self.team, self.V)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        if not self._A.is_symmetric:
            return False
        probe = self.probe()
        difference = self.apply(probe) - self.apply(probe, transpose=True)
        return not self.team.any(np.any(np.abs(difference[:, 0]) > 8 * EPS * self.row_sizes))

    def diagonal(self) -> Array:
        return self._A.diagonal() + np.einsum("ij,ij->i", self.U, self.V)

    def uncoupled_rows(self) -> Array:
        return self._A.uncoupled_rows() & ~self.dense_rows

    @property
    def dense_rows(self) -> Array:
        return np.asarray(self.U.any(axis=1))


Update: TypeAlias = tuple[Array, Array]  # this rank's rows of U and V


def sum_of_terms(terms: Sequence[Operator], coefficients: Array) -> tuple[Operator, Update | None]:
    """A new operator, which has entries if all terms have; and then their updates apart from it."""
    team, layout = terms[0].team, terms[0].layout
    pairs = list(zip(coefficients.tolist(), terms, strict=True))
    if not all(term.entries.is_assembled for term in terms):
        return Operator.of_products(
            team, layout, lambda x: np.sum([a * A.multiply(x) for a, A in pairs], axis=0)
        ), None
    local = canonical_csr(sum(a * A.entries.local_rows() for a, A in pairs))
    updates = [(a * A.U, A.V) for a, A in pairs if isinstance(A, UpdatedOperator)]
    blocks = [np.hstack(parts) for parts in zip(*updates, strict=True)]
    return Operator.of_rows(Rows(team, layout, local)), (blocks[0], blocks[1]) if blocks else None


def with_update(A: Operator, update: Update | None) -> Operator:
    return UpdatedOperator(A, *update) if update else A


def with_rows(A: Operator, function: Callable[[Matrix], Matrix]) -> Operator:
    """A new operator, whose rows the function has reordered."""
    local = function(A.entries.local_rows())
    local.sort_indices()
    update = (function(A.U), A.V) if isinstance(A, UpdatedOperator) else None
    return with_update(Operator.of_rows(Rows(A.team, A.layout, local)), update)
