"""A tall factor of a low-rank matrix, spread over a team or whole."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array, adjoint, triangular_factor
from ..errors import InputError
from ..linalg import block_vectors
from ..parallel.rows import Rows, even_layout, own_rows
from ..parallel.runtime import MPI
from ..parallel.team import Team


class _Share:
    """The `base` of an array that users get, by which it is known again as one rank's rows."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.__array_interface__ = rows, rows.local.__array_interface__


def as_share(item: Any, name: str) -> Rows | None:
    """If the item is, or is a view of, what `Factor.handed_out` has returned. Then collective."""
    owner = item
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if not isinstance(owner, _Share):
        return None
    rows = owner.rows
    if rows.team.any(item.shape[:1] != rows.local.shape[:1]):
        raise InputError(f"{name} is cut from one rank's rows of a factor; use gather() first")
    return replace(rows, local=item if item.ndim > 1 else item[:, None])


@dataclass(frozen=True)
class Factor:
    """This rank's rows of a tall factor Y, and a small R with |Y x| = |R x|."""

    local: Array
    R: Array
    layout: Array
    team: Team | None = None  # None if the factor is whole on every rank

    @classmethod
    def whole(cls, matrix: Array, R: Array | None = None) -> Factor:
        return cls(
            matrix, triangular_factor(matrix) if R is None else R, np.array([0, len(matrix)])
        )

    @classmethod
    def of(cls, rows: Rows) -> Factor:
        return cls(
            rows.local, block_vectors.r_factor(rows.team, rows.local), rows.layout, rows.team
        )

    @property
    def size(self) -> int:
        return int(self.layout[-1])

    @property
    def mine(self) -> slice:
        return own_rows(self.team, self.layout) if self.team else slice(0, self.size)

    def as_input(self) -> Rows | Array:
        return Rows(self.team, self.layout, self.local) if self.team else self.local

    def handed_out(self, local: Array) -> Array:
        """Columns in this layout, which a `LowRank` will not mistake for a whole matrix."""
        if self.team is None or self.team.size == 1:
            return local
        return np.asarray(_Share(Rows(self.team, self.layout, local)))

    def conj(self) -> Factor:
        if not np.iscomplexobj(self.local):
            return self
        return Factor(self.local.conj(), self.R.conj(), self.layout, self.team)

    def gathered(self) -> Factor:
        if self.team is None:
            return self
        return Factor.whole(Rows(self.team, self.layout, self.local).whole(), self.R)

    def spread(self, team: Team | None, layout: Array | None = None) -> Factor:
        """A whole one on this team, by default in equal shares."""
        if self.team or not team:
            return self
        layout = even_layout(self.size, team.size) if layout is None else layout
        return Factor(self.local[own_rows(team, layout)], self.R, layout, team)

    def equals(self, other: Factor, rounding: float = 0.0) -> bool:
        """But for this share of the largest entry in each column."""
        if not (self.size == other.size and self.local.shape[1] == other.local.shape[1]):
            return False
        parts = np.abs([self.local - other.like(self), self.local]).max(axis=1, initial=0)
        change, size = self.team.max(parts) if self.team else parts
        return bool(np.all(change <= rounding * size))

    def inner(self, other: Factor) -> Array:
        """self^H other."""
        model = self if self.team else other
        product = adjoint(self.like(model)) @ other.like(model)
        return model.team.sum(product) if model.team else product

    def like(self, other: Factor) -> Array:
        """The rows that this rank holds of the other factor, which is spread if this one is."""
        if not (self.team and other.team):
            return self.local[other.mine]
        if MPI.Comm.Compare(self.team.comm, other.team.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("these matrices live on different communicators; gather() one first")
        return Rows(self.team, self.layout, self.local).moved(other.layout).local

    def beside(self, other: Factor) -> Factor:
        """[self, other]."""
        model = self if self.team else other
        local = block_vectors.hstack(self.like(model), other.like(model))
        R = block_vectors.r_factor(model.team, local) if model.team else triangular_factor(local)
        return Factor(local, R, model.layout, model.team)

    def times(self, coefficients: Array) -> Factor:
        local = block_vectors.combine(self.local, coefficients)
        return Factor(local, triangular_factor(self.R @ coefficients), self.layout, self.team)

    def whole_product(self, coefficients: Array) -> Array:
        product = self.local @ coefficients
        return Rows(self.team, self.layout, product).whole() if self.team else product

    def row(self, index: Any) -> Array:
        try:
            index = range(self.size)[operator.index(index)]
        except IndexError:
            raise IndexError(f"index {index} is out of range for size {self.size}") from None
        if self.team is None:
            return self.local[index]
        owner = int(np.searchsorted(self.layout, index, side="right")) - 1
        mine = self.local[index - self.mine.start] if owner == self.team.rank else None
        return self.team.broadcast(mine, owner)
