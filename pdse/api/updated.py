"""A matrix with a low-rank update, as users give it."""

from __future__ import annotations

from typing import Any

from ..base.arrays import Matrix
from ..base.limits import MAX_FACTOR_COLUMNS
from ..errors import InputError
from ..linalg import convert


class Updated:
    """A + U V^T, for A or B. It is never formed, and is solved through the factorization of A.

    A: a square matrix of any kind that an equation takes, which may depend on time.
    U, V: constant, with equally many columns, and as many rows as A.

    For an update that depends on time, make it a term of a TimeVarying.

    Example: `pdse.Updated(A, -B, K.T)` is the closed loop A - B K.
    """

    def __init__(self, A: Matrix, U: Matrix, V: Matrix) -> None:
        if name := next((n for n, one in (("U", U), ("V", V)) if convert.is_function(one)), None):
            raise InputError(f"Updated: {name} must be constant, and cannot depend on time")
        self.U, self.V = convert.accept(U, "Updated: U"), convert.accept(V, "Updated: V")
        is_varying = convert.is_function(A) or hasattr(A, "terms")
        self.A = A if is_varying else convert.accept(A, "Updated: A")
        if convert.is_matrix_free(self.U) or convert.is_matrix_free(self.V):
            raise InputError("Updated: U and V must have entries")
        self.U, self.V = convert.beside(self.U, self.A), convert.beside(self.V, self.A)
        if not convert.is_function(A):
            self._require_shape(convert.shape_of(self.A))
        if (width := convert.shape_of(self.U)[1]) > MAX_FACTOR_COLUMNS:
            raise InputError(
                f"Updated: U has {width:,} columns, and the limit is {MAX_FACTOR_COLUMNS:,}"
            )

    def _require_shape(self, of_A: tuple[int, int]) -> None:
        shapes = [of_A, convert.shape_of(self.U), convert.shape_of(self.V)]
        size, width = shapes[0][0], shapes[1][1]
        if shapes != [(size, size), (size, width), (size, width)]:
            found = ", ".join("{} x {}".format(*shape) for shape in shapes)
            hint = " Transpose V." * (shapes[2] == (width, size))
            raise InputError(
                f"Updated needs A, U and V as n x n, n x m and n x m, not {found}.{hint}"
            )

    @property
    def shape(self) -> tuple[int, int]:
        return (convert.shape_of(self.U)[0],) * 2

    def __repr__(self) -> str:
        return "<Updated {} x {}, by {} columns>".format(*self.shape, convert.shape_of(self.U)[1])


def without_update(item: Any) -> tuple[Any, tuple[Matrix, ...]]:
    """The item without its update, and U and V if it has one."""
    return (item.A, (item.U, item.V)) if isinstance(item, Updated) else (item, ())
