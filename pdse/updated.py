"""A matrix with a low-rank update, as users give it."""

from __future__ import annotations

from .arrays import Matrix
from .errors import InputError
from .limits import MAX_FACTOR_COLUMNS
from .linalg import convert
from .time_functions import if_varying


class Updated:
    """A + U V^T, for A or B. It is never formed, and is solved through the factorization of A.

    A: a constant square matrix of any kind that an equation takes.
    U, V: equally many columns, and as many rows as A.

    Example: `pdse.Updated(A, -B, K.T)` is the closed loop A - B K.
    """

    def __init__(self, A: Matrix, U: Matrix, V: Matrix) -> None:
        given = {"A": A, "U": U, "V": V}
        if name := next((name for name, one in given.items() if if_varying(one)), None):
            raise InputError(f"Updated: {name} must be constant, and cannot depend on time")
        self.A, self.U, self.V = (convert.accept(one, f"Updated: {n}") for n, one in given.items())
        shapes = [convert.shape_of(one) for one in (self.A, self.U, self.V)]
        size, width = shapes[0][0], shapes[1][1]
        if shapes != [(size, size), (size, width), (size, width)]:
            found = ", ".join("{} x {}".format(*shape) for shape in shapes)
            hint = " Transpose V." * (shapes[2] == (width, size))
            raise InputError(
                f"Updated needs A, U and V as n x n, n x m and n x m, not {found}.{hint}"
            )
        if convert.is_matrix_free(self.U) or convert.is_matrix_free(self.V):
            raise InputError("Updated: U and V must have entries")
        if width > MAX_FACTOR_COLUMNS:
            raise InputError(
                f"Updated: U has {width:,} columns, and the limit is {MAX_FACTOR_COLUMNS:,}"
            )

    @property
    def shape(self) -> tuple[int, int]:
        return convert.shape_of(self.A)

    def __repr__(self) -> str:
        return "<Updated {} x {}, by {} columns>".format(*self.shape, convert.shape_of(self.U)[1])
