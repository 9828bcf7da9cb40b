"""M x'' + D x' + K x = B u in first-order form."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Matrix
from ..errors import InputError
from ..linalg import convert
from ..linalg.operator import diagonal_rows, to_petsc
from ..parallel.rows import Rows, even_layout
from ..parallel.runtime import MPI
from ..parallel.team import Team
from .checks import checked_factor, checked_mass, checked_square


class FirstOrder(NamedTuple):
    """E z' = A z + B u and y = C z, for z = [x; x']. pdse.control takes it as a model."""

    A: Matrix
    B: Matrix
    C: Matrix | None
    E: Matrix


def _stacked(top: Rows, bottom: Rows) -> Rows:
    size = top.shape[0]
    layout = even_layout(2 * size, top.team.size)
    parts = [
        top.moved(layout.clip(0, size)).local,
        bottom.moved((layout - size).clip(0, size)).local,
    ]
    return Rows(top.team, layout, top.stacked(parts))


def first_order(
    M: Matrix, D: Matrix | None, K: Matrix, B: Matrix, C: Matrix | None = None
) -> FirstOrder:
    """M x'' + D x' + K x = B u and y = C x as a system of twice the size:

        [I 0] z' = [ 0  I] z + [0] u.
        [0 M]      [-K -D]     [B]

    M and D may be diagonals, and D may be None. C has n columns, or 2 n to see velocities too.
    If an input is a distributed PETSc matrix, so are the results, and the call is collective.

    Example:

        model = pdse.first_order(M, D, K, B)
        covariance = pdse.solve(pdse.Lyapunov(model.A, model.B, mass=model.E), (0, 10))
    """
    comm = convert.widest_comm([M, D, K, B, C])
    team = Team(MPI.COMM_SELF if comm is None else comm)
    with team.together():
        K = checked_square(K, "K")
        size = convert.shape_of(K)[0]
        layout = even_layout(size, team.size)

        def square(item: Matrix, name: str) -> Any:
            if convert.is_matrix_free(item := checked_mass(item, name, (K, "K"))):
                raise InputError(
                    f"{name} must have entries, not be an operator that only multiplies"
                )
            return convert.square_rows(item, team, name).moved(layout).local

        def blocks(*rows: list[Any]) -> Rows:
            return _stacked(
                *(Rows(team, layout, sp.csr_array(sp.hstack(row, "csr"))) for row in rows)
            )

        one = diagonal_rows(np.ones(np.diff(layout)[team.rank]), layout[team.rank], size)
        zero = sp.csr_array(one.shape)
        A = blocks([zero, one], [-square(K, "K"), zero if D is None else -square(D, "D")])
        E = blocks([one, zero], [zero, square(M, "M")])
        forces = convert.to_rows(checked_factor(B, "B", K, "K"), team, "B").dense().moved(layout)
        parts = [
            A,
            _stacked(Rows(team, layout, 0 * forces.local), forces),
            _outputs(C, size, team),
            E,
        ]
        if comm is not None and any(convert.is_complex(one) for one in parts):
            raise InputError("with a complex matrix, give all as SciPy or NumPy matrices")
        return FirstOrder(
            *(one and (one.local if comm is None else to_petsc(one)) for one in parts)
        )


def _outputs(C: Matrix | None, size: int, team: Team) -> Rows | None:
    if C is None:
        return None
    C = convert.accept(C if convert.is_petsc(C) or sp.issparse(C) else np.atleast_2d(C), "C")
    if convert.is_matrix_free(C) or convert.shape_of(C)[1] not in (size, 2 * size):
        raise InputError(f"C must have entries, and {size} or {2 * size} columns")
    rows = convert.to_rows(C, team, "C").sparse()
    local: Any = rows.local
    shape = local.shape[0], 2 * size
    return Rows(team, rows.layout, sp.csr_array((local.data, local.indices, local.indptr), shape))
