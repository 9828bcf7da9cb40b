"""A matrix that is held as three thin factors."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from .arrays import Array, norm, symmetric_part, triangular_factor
from .errors import InputError
from .limits import require_memory
from .parallel import convert, tall
from .parallel.rows import Rows, own_rows
from .parallel.runtime import PETSc
from .parallel.team import Team
from .projected.truncation import is_semidefinite, svd


@dataclass(frozen=True)
class Factor:
    """This rank's rows of a tall factor Y, and a small frame with |Y x| = |frame x|."""

    local: Array
    frame: Array
    layout: Array
    team: Team | None = None  # None if the factor is whole on every rank

    @classmethod
    def whole(cls, matrix: Array, frame: Array | None = None) -> Factor:
        frame = triangular_factor(matrix) if frame is None else frame
        return cls(matrix, frame, np.array([0, len(matrix)]))

    @property
    def size(self) -> int:
        return int(self.layout[-1])

    @property
    def mine(self) -> slice:
        return own_rows(self.team, self.layout) if self.team else slice(0, self.size)

    def as_input(self) -> Rows | Array:
        return Rows(self.team, self.layout, self.local) if self.team else self.local

    def gathered(self) -> Factor:
        if self.team is None:
            return self
        return Factor.whole(Rows(self.team, self.layout, self.local).whole(), self.frame)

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


class LowRank:
    """X = left @ core @ right.T, never formed.

    In a solution, `left` and `right` hold this rank's rows, laid out like those of A and B.
    `X[i, j]`, `X @ v`, `gather()` and `toarray()` communicate, so every rank must call them;
    the rest is local.

    Example:

        X = solution[-1]
        X.norm(), X.rank, X[0, 0], X @ numpy.ones(X.shape[1])
    """

    __array_ufunc__ = None  # or NumPy would take `v @ X` entry by entry

    def __init__(self, left: Any, core: Any, right: Any) -> None:
        """From factors that are whole on every rank."""
        same = left is right
        left, core, right = (
            np.asarray(convert.accept(item, name), dtype=float)
            for item, name in ((left, "left"), (np.atleast_2d(core), "core"), (right, "right"))
        )
        if core.shape != (left.shape[1], right.shape[1]):
            raise InputError(
                f"a core of shape {core.shape} does not fit factors of shapes {left.shape} and "
                f"{right.shape}"
            )
        self.core: Array = core
        self._left = Factor.whole(left)
        self._right = self._left if same else Factor.whole(right)
        self._rank: int | None = None

    @classmethod
    def _of(cls, left: Factor, core: Array, right: Factor, rank: int | None) -> LowRank:
        self = cls.__new__(cls)
        self._left, self.core, self._right, self._rank = left, core, right, rank
        return self

    @property
    def left(self) -> Array:
        return self._left.local

    @property
    def right(self) -> Array:
        return self._right.local

    @property
    def shape(self) -> tuple[int, int]:
        return self._left.size, self._right.size

    @functools.cached_property
    def _small(self) -> Array:
        """A small matrix with the singular values of X."""
        return self._left.frame @ self.core @ self._right.frame.T

    @property
    def _is_symmetric(self) -> bool:
        return self._left is self._right and np.array_equal(self.core, self.core.T)

    @property
    def rank(self) -> int:
        """The number of singular values that matter at the solve's tolerance."""
        if self._rank is None:
            self._rank = int(np.linalg.matrix_rank(self._small)) if self._small.size else 0
        return self._rank

    def norm(self, ord: Any = "fro") -> float:
        """The Frobenius norm, or with `ord=2` the largest singular value."""
        if ord not in ("fro", 2):
            raise InputError(f"ord must be 'fro' or 2, not {ord!r}")
        return norm(self._small, ord)

    def singular_values(self) -> Array:
        """The `rank` largest, in decreasing order."""
        return svd(self._small)[1][: self.rank]

    def factors(self) -> tuple[Array, Array]:
        """This rank's rows of L and R, with `rank` columns and X = L R^T.

        If X is symmetric positive semidefinite, both are the same Z, with X = Z Z^T.
        """

        def lift(factor: Factor, vectors: Array, values: Array) -> Array:
            if vectors.size == 0:
                return np.zeros((len(factor.local), 0))
            return tall.combine(factor.local, la.lstsq(factor.frame, vectors * np.sqrt(values))[0])

        if self._is_symmetric and self.rank:
            values, vectors = la.eigh(symmetric_part(self._small), driver="ev")
            order = np.argsort(-np.abs(values))[: self.rank]
            values, vectors = values[order], vectors[:, order]
            if is_semidefinite(values):
                return (Z := lift(self._left, vectors, np.maximum(values, 0))), Z
            return (Z := lift(self._left, vectors, np.abs(values))), Z * np.sign(values)
        left, values, right = svd(self._small)
        values = values[: self.rank]
        first = lift(self._left, left[:, : self.rank], values)
        if self._is_symmetric:
            return first, first
        return first, lift(self._right, right[:, : self.rank], values)

    def gather(self) -> LowRank:
        """The same matrix with whole factors on every rank."""
        team = self._left.team
        needed = 8 * (self.shape[0] * self.core.shape[0] + self.shape[1] * self.core.shape[1])
        if team:
            require_memory("gather()", 2 * needed, "Use left and right.", team.memory_per_rank)
        left = self._left.gathered()
        right = left if self._right is self._left else self._right.gathered()
        return LowRank._of(left, self.core, right, self._rank)

    def toarray(self) -> Array:
        """X as a dense array, on every rank."""
        (rows, columns), team = self.shape, self._left.team
        require_memory(
            f"toarray() of a {rows:,} x {columns:,} matrix",
            8 * rows * columns * (4 if self._is_symmetric else 1),
            "Use X[i, j], X @ v or factors().",
            team.memory_per_rank if team else None,
        )
        whole = self.gather()
        dense = whole.left @ self.core @ whole.right.T
        return symmetric_part(dense) if self._is_symmetric else dense

    def __getitem__(self, index: tuple[int, int]) -> float:
        if not (isinstance(index, tuple) and len(index) == 2):
            raise TypeError("a LowRank takes two integer indices, X[i, j]")
        row, column = self._left.row(index[0]), self._right.row(index[1])
        value = row @ self.core @ column
        return float((value + column @ self.core @ row) / 2 if self._is_symmetric else value)

    def __matmul__(self, other: Any) -> Any:
        """X @ v. An array that is whole on every rank gives one; a PETSc.Vec gives a new Vec."""
        team, block = self._left.team, convert.accept(other, "v")
        if convert.shape_of(block)[0] != self.shape[1]:
            raise InputError(
                f"X has shape {self.shape}, but v has {convert.shape_of(block)[0]} rows"
            )
        if convert.is_petsc(block):
            if team is None or not isinstance(block, PETSc.Vec):
                raise InputError(
                    "of PETSc's types, X @ v takes a Vec, for an X that is not gathered"
                )
            mine = convert.distribute(block, team, "v").moved(self._right.layout).local
        else:
            mine = np.asarray(block.toarray() if hasattr(block, "toarray") else block)[
                self._right.mine
            ]
        weights = self.right.T @ mine
        product = self.left @ (self.core @ (team.sum(weights) if team else weights))
        if team and convert.is_petsc(block):
            vector = PETSc.Vec().createMPI((len(product), self.shape[0]), comm=team.comm)
            vector.array_w[:] = product[:, 0]
            return vector
        product = Rows(team, self._left.layout, product).whole() if team else product
        return product[:, 0] if np.ndim(other) == 1 else product

    def __repr__(self) -> str:
        return (
            f"<LowRank {self.shape[0]} x {self.shape[1]}, rank {self.rank}, norm {self.norm():.6g}>"
        )
