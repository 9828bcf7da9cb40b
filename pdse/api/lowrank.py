"""A matrix that is held as three thin factors."""

from __future__ import annotations

import copy
import sys
from dataclasses import replace
from numbers import Complex, Real
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base.arrays import (
    EPS,
    Array,
    Matrix,
    Norm,
    adjoint,
    canonical_csr,
    column_norms,
    double,
    equilibrated,
    norm,
    numerical_ranks,
    sure_svd,
    symmetric_part,
)
from ..base.limits import require_memory
from ..dense.truncation import is_semidefinite, svd
from ..errors import InputError
from ..linalg import block_vectors, convert
from ..linalg.products import petsc_product
from ..parallel.rows import Rows
from ..parallel.team import Team
from .checks import checked_mass
from .expansion import expansion_of, layout_like, modes_of, product_with, team_of
from .factor import Factor, as_share

_WIDE_UNITS = 1e3  # chosen: the condition number of a factor that costs a small row six digits
_CORE_ROUNDING = 1e-13  # chosen: what the truncation of a core leaves of a singular value


def _dense_copy(item: Matrix, name: str) -> Array:
    item = convert.accept(item, name)
    if not (isinstance(item, np.ndarray) or sp.issparse(item)):
        raise InputError(
            f"{name} must be a NumPy or SciPy matrix that is whole on every rank, not a "
            f"{type(item).__name__}. LowRank.from_operator takes an operator or a PETSc.Mat."
        )
    require_memory(f"{name} as a dense array", 8 * item.shape[0] * item.shape[1])
    dense = np.array(item) if isinstance(item, np.ndarray) else canonical_csr(item).toarray()
    return dense.astype(double(dense.dtype), copy=False)


def _factor(item: Matrix, team: Team | None, name: str) -> Factor:
    if not isinstance(rows := item, Rows):
        item = convert.accept(item, name)
        if not team or convert.is_matrix_free(item):
            return Factor.whole(_dense_copy(item, name))
        rows = convert.to_rows(item, team, name).dense()
    return Factor.of(replace(rows, local=np.array(rows.local, order="F")))


def _plain(number: Any) -> Any:
    return float(number) if isinstance(number, Real) else complex(number)


def _checked_rtol(rtol: Any) -> float:
    if not (isinstance(rtol, Real) and 0 <= float(rtol) < 1):
        raise InputError(f"rtol must be a number that is at least 0 and below 1, not {rtol!r}")
    return float(rtol)


def _noise(matrix: Array, values: Array) -> float:
    return float(np.sqrt(max(matrix.shape)) * EPS * np.abs(values).max(initial=0))


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class LowRank:
    """X = left @ core @ right.T, never formed; with complex factors, `right.conj().T`.

    In a solution, `left` and `right` hold this rank's rows, laid out like those of A and B.
    Indexing, products with arrays, sums, `trace()`, `diagonal()`, `gather()` and `toarray()`
    communicate, so every rank must call them; the rest is local. `core` is this object's own, and
    may be changed. `left` and `right` are shared by all output times, and are read-only.

    Example:

        X = solution[-1]
        X.norm(), X.rank, X[0, 0], X @ numpy.ones(X.shape[1])
        (X - solution[0]).truncated(1e-6), C @ X @ C.T
    """

    __array_ufunc__ = None  # or NumPy would take `v @ X` entry by entry

    def __init__(self, left: Matrix, core: Matrix, right: Matrix) -> None:
        """From copies of the factors. With distributed ones it is collective."""
        shares = as_share(left, "left"), as_share(right, "right")
        team = next((one.team for one in shares if one), team_of(left, core, right))
        self._left = _factor(shares[0] or left, team, "left")
        other = self._left if right is left else _factor(shares[1] or right, team, "right")
        self._right = self._left if self._left.equals(other) else other
        if team and convert.comm_of(core) is not None:
            core = _factor(core, team, "core").gathered().local
        is_scalar = np.isscalar(core) or getattr(core, "ndim", None) == 0
        self.core: Array = _dense_copy([core] if is_scalar else core, "core")
        if np.ndim(core) == 1:  # a row, as for NumPy
            self.core = self.core.T
        if self.core.shape != (widths := (self.left.shape[1], self.right.shape[1])):
            raise InputError(
                f"a core of shape {self.core.shape} does not fit factors of shapes "
                f"{(self.shape[0], widths[0])} and {(self.shape[1], widths[1])}"
            )
        self._known_rank: tuple[int, Array] | None = None  # and the core that has it

    @classmethod
    def from_array(cls, X: Matrix) -> LowRank:
        """A matrix that is whole on every rank, without what rounding hides in each row and column.

        Of a symmetric or Hermitian one both factors are the same, as a Lyapunov equation needs it.
        """
        dense = _dense_copy(X, "X")
        convert.check_finite(dense, "X")
        is_square = dense.shape[0] == dense.shape[1]
        left, scaled, right = equilibrated(dense)
        if is_square and norm(dense - adjoint(dense)) <= 1e3 * EPS * norm(dense):
            left, scaled, _ = equilibrated(symmetric_part(dense))
            values, vectors = np.linalg.eigh(scaled)
            kept = np.abs(values) > _noise(scaled, values)
            Z = left[:, None] * vectors[:, kept]
            return cls(Z, np.diag(values[kept]), Z)
        U, values, Vh = sure_svd(scaled, full_matrices=False)
        kept = values > _noise(scaled, values)
        return cls(
            left[:, None] * U[:, kept], np.diag(values[kept]), right[:, None] * adjoint(Vh[kept])
        )

    @classmethod
    def from_operator(cls, Q: Matrix, rtol: float, weight: Matrix = None) -> LowRank:
        """The Karhunen-Loeve expansion of a symmetric matrix or operator, from its products.

        `core` is diagonal, with the eigenvalues of Q @ weight above rtol times the largest. `left`
        has their modes, which are orthonormal in the weight. Collective, if one is distributed.
        """
        modes, values = expansion_of(Q, _checked_rtol(rtol), weight)
        return cls._of(modes, np.diag(values), modes, len(values))

    @classmethod
    def _of(cls, left: Factor, core: Array, right: Factor, rank: int | None = None) -> LowRank:
        self = cls.__new__(cls)
        self._left, self.core, self._right = left, core.copy(), right
        self._known_rank = None if rank is None else (rank, core)
        return self

    @property
    def left(self) -> Array:
        return self._left.handed_out(_read_only(self._left.local))

    @property
    def right(self) -> Array:
        return self._right.handed_out(_read_only(self._right.local))

    @property
    def shape(self) -> tuple[int, int]:
        return self._left.size, self._right.size

    def _small(self) -> Array:
        """A small matrix with the singular values of X."""
        return self._left.R @ self.core @ adjoint(self._right.R)

    @property
    def _is_symmetric(self) -> bool:
        return self._left is self._right and np.array_equal(self.core, adjoint(self.core))

    @property
    def _has_known_rank(self) -> bool:
        """Whether the core is still the one that a solve has truncated."""
        return self._known_rank is not None and np.array_equal(self.core, self._known_rank[1])

    @property
    def rank(self) -> int:
        """The number of singular values that matter at the solve's tolerance."""
        if self._known_rank and self._has_known_rank:
            return self._known_rank[0]
        small = self._small()
        return int(np.linalg.matrix_rank(small)) if small.size else 0

    def norm(self, ord: Norm = "fro") -> float:
        """The Frobenius norm, or with `ord=2` the largest singular value."""
        if ord not in ("fro", 2):
            raise InputError(f"ord must be 'fro' or 2, not {ord!r}")
        return norm(self._small(), ord)

    def singular_values(self) -> Array:
        """The `rank` largest, in decreasing order."""
        return svd(self._small())[1][: self.rank]

    def factors(self) -> tuple[Array, Array]:
        """This rank's rows of L and R, with `rank` columns and X = L R^H.

        If X is positive semidefinite, both are the same Z, with X = Z Z^H.
        """

        # The singular vectors of X itself would lose its small rows, if its units differ widely.
        rank, (R_left, R_right) = self.rank, (self._left.R, self._right.R)
        if (
            rank
            and self._has_known_rank
            and max(map(np.linalg.cond, (R_left, R_right))) > _WIDE_UNITS
            # The factors may hold a direction twice, as complex ones and a direct part's do.
            and numerical_ranks(self.core[None], _CORE_ROUNDING)[0] <= rank
        ):
            R_left, R_right = map(np.eye, self.core.shape)
        small = R_left @ self.core @ adjoint(R_right)

        def lift(factor: Factor, R: Array, vectors: Array, values: Array) -> Array:
            if vectors.size == 0:
                return factor.handed_out(np.zeros((len(factor.local), 0)))
            weights = la.lstsq(R, vectors * np.sqrt(values))[0]
            return factor.handed_out(block_vectors.combine(factor.local, weights))

        if self._is_symmetric and rank:
            values, vectors = la.eigh(symmetric_part(small), driver="ev")
            order = np.argsort(-np.abs(values))[:rank]
            values, vectors = values[order], vectors[:, order]
            if is_semidefinite(values):
                Z = lift(self._left, R_left, vectors, np.maximum(values, 0))
                return Z, Z
            Z = lift(self._left, R_left, vectors, np.abs(values))
            return Z, self._left.handed_out(Z * np.sign(values))
        left, values, right = svd(small)
        L = lift(self._left, R_left, left[:, :rank], values[:rank])
        return L, L if self._is_symmetric else lift(
            self._right, R_right, right[:, :rank], values[:rank]
        )

    def gather(self) -> LowRank:
        """The same matrix with whole factors on every rank."""
        team = self._left.team
        needed = 8 * (self.shape[0] * self.core.shape[0] + self.shape[1] * self.core.shape[1])
        if team:
            require_memory("gather()", 2 * needed, "Use left and right.", team.memory_per_rank)
        left = self._left.gathered()
        right = left if self._right is self._left else self._right.gathered()
        whole = copy.copy(self)
        whole._left, whole.core, whole._right = left, self.core.copy(), right
        return whole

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
        dense = whole.left @ self.core @ adjoint(whole.right)
        return symmetric_part(dense) if self._is_symmetric else dense

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        # SciPy leaves `sparse @ X` to X only if X does not convert to an array of numbers.
        if sys._getframe(1).f_code.co_name == "_matmul_dispatch":
            return np.array(None)
        if copy is False:
            raise ValueError("a LowRank holds no dense array that could be used without a copy")
        return np.asarray(self.toarray(), dtype)

    def _with_core(self, left: Factor, core: Array, right: Factor) -> LowRank:
        """Of the same rank."""
        return LowRank._of(left, core, right, self.rank if self._has_known_rank else None)

    @property
    def H(self) -> LowRank:
        """The conjugate transpose."""
        return self._with_core(self._right, adjoint(self.core), self._left)

    def conj(self) -> LowRank:
        left = self._left.conj()
        right = left if self._right is self._left else self._right.conj()
        return self._with_core(left, self.core.conj(), right)

    @property
    def T(self) -> LowRank:
        return self.H.conj()

    def __mul__(self, factor: complex) -> LowRank:
        if not isinstance(factor, Complex):
            return NotImplemented
        if factor == 0:
            return LowRank._of(self._left, 0 * self.core, self._right, 0)
        return self._with_core(self._left, _plain(factor) * self.core, self._right)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> LowRank:
        return self * (1 / _plain(divisor)) if isinstance(divisor, Complex) else NotImplemented

    def __neg__(self) -> LowRank:
        return self * -1

    def __add__(self, other: LowRank) -> LowRank:
        """The factors stand side by side, unless they are the same; `truncated` makes them thin."""
        if not isinstance(other, LowRank):
            return self if isinstance(other, int) and other == 0 else NotImplemented  # as in sum()
        if self.shape != other.shape:
            raise InputError(f"matrices of shapes {self.shape} and {other.shape} cannot be added")
        if self._left is other._left and self._right is other._right:
            return LowRank._of(self._left, self.core + other.core, self._right)
        left = self._left.beside(other._left)
        is_one = self._left is self._right and other._left is other._right
        right = left if is_one else self._right.beside(other._right)
        (a, b), (c, d) = self.core.shape, other.core.shape
        core = np.block([[self.core, np.zeros((a, d))], [np.zeros((c, b)), other.core]])
        return LowRank._of(left, core, right)

    __radd__ = __add__

    def __sub__(self, other: LowRank) -> LowRank:
        return self + -other if isinstance(other, LowRank) else NotImplemented

    def truncated(self, rtol: float) -> LowRank:
        """Without the singular values up to rtol times the largest, and with as few columns."""
        rtol, small = _checked_rtol(rtol), self._small()
        if self._is_symmetric:
            values, U = np.linalg.eigh(symmetric_part(small))
            order = np.argsort(-np.abs(values))
            values, U, V = values[order], U[:, order], U[:, order]
        else:
            U, values, V = svd(small)
        # Below eps times the terms that have cancelled, a singular value is only rounding.
        terms = norm(np.abs(self._left.R) @ np.abs(self.core) @ np.abs(self._right.R).T)
        least = max(rtol * np.abs(values).max(initial=0), EPS * terms)
        rank = int(np.count_nonzero(np.abs(values) > least))

        def thin(factor: Factor, vectors: Array) -> Factor:
            sizes = np.maximum(column_norms(factor.R), np.finfo(float).tiny)
            if rank == 0:
                return factor.times(np.zeros((len(sizes), 0)))
            return factor.times(la.lstsq(factor.R / sizes, vectors[:, :rank])[0] / sizes[:, None])

        left = thin(self._left, U)
        right = left if self._is_symmetric else thin(self._right, V)
        return LowRank._of(left, np.diag(values[:rank]), right, rank)

    def diagonal(self) -> Array:
        """This rank's rows of it, laid out like `left`."""
        if self.shape[0] != self.shape[1]:
            raise InputError(f"X has shape {self.shape}, and only a square one has a diagonal")
        own = np.einsum("ij,ij->i", self.left @ self.core, self._right.like(self._left).conj())
        return own.real if self._is_symmetric else own

    def _left_beside(self, weight: Matrix) -> Factor:
        """Spread like the weight, if only that is distributed."""
        if self._left.team or not (team := team_of(weight)):
            return self._left
        weight = checked_mass(weight, "weight", (sp.coo_array(self.shape), "X"))
        return self._left.spread(team, layout_like(team, weight))

    def trace(self, weight: Matrix = None) -> Any:
        """tr(weight X). With a covariance and the mass matrix, that is the variance's integral."""
        if self.shape[0] != self.shape[1]:
            raise InputError(f"X has shape {self.shape}, and only a square one has a trace")
        left = self._left_beside(weight)
        with product_with(weight, left, "weight", is_symmetric=False) as weigh:
            total = np.sum(self._right.inner(replace(left, local=weigh(left.local))).T * self.core)
        return (total.real if self._is_symmetric and weight is None else total).item()

    def modes(self, count: int, weight: Matrix = None) -> tuple[Array, Array]:
        """The leading eigenvalues of X @ weight, and this rank's rows of their modes.

        The modes are orthonormal in the weight: with the mass matrix they are the POD modes. There
        are fewer than `count` if X has no more.
        """
        if not self._is_symmetric:
            raise InputError("only a symmetric X has modes; see singular_values() and factors()")
        thin = self.truncated(0)
        return modes_of(thin._left_beside(weight), thin.core, weight, count)

    def __getitem__(self, index: tuple[int | slice, int | slice]) -> Any:
        """An entry, or a row or a column as a whole array."""
        if not (isinstance(index, tuple) and len(index) == 2) or all(
            isinstance(one, slice) for one in index
        ):
            raise TypeError("a LowRank takes two indices, as in X[i, j], X[i, :] or X[:, j]")
        if isinstance(index[1], slice):
            weights = self._left.row(index[0]) @ self.core
            return self._right.whole_product(weights.conj()[:, None])[index[1], 0].conj()
        if isinstance(index[0], slice):
            return self.H[index[1], index[0]].conj()
        row, column = self._left.row(index[0]), self._right.row(index[1])
        value = row @ self.core @ column.conj()
        if self._is_symmetric:
            value = (value + (column @ self.core @ row.conj()).conj()) / 2
        return value.item()

    def _times_petsc(self, matrix: Any, name: str, transpose: bool) -> LowRank:
        """matrix X, or matrix^T X."""
        shape, left = convert.shape_of(convert.accept(matrix, name)), self._left
        if shape[not transpose] != self.shape[0]:
            raise InputError(f"{name} has shape {shape}, which does not fit X's")
        left = left.spread(team_of(matrix))
        assert left.team
        left = Factor.of(
            petsc_product(matrix, Rows(left.team, left.layout, left.local), name, transpose)
        )
        right = self._right.spread(left.team)
        # So M X M is symmetric again, though one product was with the transpose.
        return LowRank._of(left, self.core, left if left.equals(right, 1e3 * EPS) else right)

    def __rmatmul__(self, other: Any) -> Any:
        """C @ X. A matrix that is whole on every rank gives an array, and PETSc's a LowRank."""
        if convert.is_petsc(other):
            return self.T @ other if convert.is_vec(other) else self._times_petsc(other, "C", False)
        other = other if sp.issparse(other) else np.asarray(other)
        if other.shape[-1:] != self.shape[:1]:
            raise InputError(f"X has shape {self.shape}, but C has shape {other.shape}")
        return (
            adjoint(self.H @ other.T.conj()) if other.ndim > 1 else (self.H @ other.conj()).conj()
        )

    def __matmul__(self, other: Any) -> Any:
        """X @ v is a whole array or a new Vec as v is; a PETSc.Mat or a LowRank gives a LowRank."""
        if isinstance(other, LowRank):
            if self.shape[1] != other.shape[0]:
                raise InputError(
                    f"matrices of shapes {self.shape} and {other.shape} have no product"
                )
            team, core = self._left.team or other._left.team, self._right.inner(other._left)
            left, right = self._left.spread(team), other._right.spread(team)
            return LowRank._of(left, self.core @ core @ other.core, right)
        if convert.is_petsc(other) and not convert.is_vec(other):
            return self.H._times_petsc(other, "E", transpose=True).H
        team, block = self._left.team, convert.accept(other, "v")
        if isinstance(block, convert.Vectors) or convert.is_matrix_free(block):
            raise InputError("X @ v takes an array, a PETSc.Vec, a PETSc.Mat or a LowRank")
        if convert.shape_of(block)[0] != self.shape[1]:
            raise InputError(
                f"X has shape {self.shape}, but v has {convert.shape_of(block)[0]} rows"
            )
        if convert.is_petsc(block):
            if team is None:
                team = Team(block.getComm())
                return (
                    LowRank._of(self._left.spread(team), self.core, self._right.spread(team))
                    @ block
                )
            if np.iscomplexobj(self.core) or np.iscomplexobj(self.left):
                raise InputError("X is complex, and a PETSc Vec is not; pass a NumPy array")
            mine = convert.to_rows(block, team, "v").moved(self._right.layout).local
        else:
            dense = np.asarray(block.toarray() if sp.issparse(block) else block)
            mine = dense[self._right.mine]
        weights = adjoint(self.right) @ mine
        product = self.left @ (self.core @ (team.sum(weights) if team else weights))
        if team and convert.is_petsc(block):
            return convert.to_vec(Rows(team, self._left.layout, product))
        product = Rows(team, self._left.layout, product).whole() if team else product
        return product[:, 0] if np.ndim(other) == 1 else product

    def __repr__(self) -> str:
        return (
            f"<LowRank {self.shape[0]} x {self.shape[1]}, rank {self.rank}, norm {self.norm():.6g}>"
        )
