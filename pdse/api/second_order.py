"""M x'' + D x' + K x = B u in first-order form."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..errors import InputError
from ..linalg import convert
from ..linalg.operator import diagonal_rows, to_petsc
from ..linalg.structure import Structure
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


def _stacked(*parts: Rows, nodal: int = 1) -> Rows:
    """No rank cuts through the `nodal` unknowns of a node."""
    team, starts = parts[0].team, np.cumsum([0, *(one.shape[0] for one in parts)])
    layout = nodal * even_layout(int(starts[-1]) // nodal, team.size)
    moved = [
        one.moved((layout - start).clip(0, one.shape[0])).local
        for one, start in zip(parts, starts, strict=False)
    ]
    return Rows(team, layout, parts[0].stacked(moved))


def _block_rows(blocks: list[dict[int, Rows]], layouts: list[Array], team: Team) -> list[Rows]:
    """Each row of blocks is given by its columns that are not zero."""

    def row(own: dict[int, Rows], layout: Array) -> Rows:
        height = np.diff(layout)[team.rank]
        parts = [
            own[at].moved(layout).local if at in own else sp.csr_array((height, other[-1]))
            for at, other in enumerate(layouts)
        ]
        return Rows(team, layout, sp.csr_array(sp.hstack(parts, "csr")))

    return list(map(row, blocks, layouts))


def _negative(rows: Rows) -> Rows:
    return replace(rows, local=-rows.local)


def first_order(
    M: Matrix,
    D: Matrix | None,
    K: Matrix,
    B: Matrix,
    C: Matrix | None = None,
    constraints: Matrix | None = None,
) -> FirstOrder:
    """M x'' + D x' + K x = B u and y = C x as a system of twice the size:

        [I 0] z' = [ 0  I] z + [0] u.
        [0 M]      [-K -D]     [B]

    M and D may be diagonals, and D may be None. C has n columns, or 2 n to see velocities too.
    With constraints G x = 0, the forces G^T lambda join B u, and z = [x; x'; lambda; mu]. The
    further multipliers mu are zero: they keep x on the constraints as lambda keeps x'.
    If an input is a distributed PETSc matrix, so are the results, and the call is collective.

    Example:
        model = pdse.first_order(M, D, K, B)
        covariance = pdse.solve(pdse.Lyapunov(model.A, model.B, mass=model.E), (0, 10))
    """
    comm = convert.widest_comm([M, D, K, B, C, constraints])
    team = Team(MPI.COMM_SELF if comm is None else comm)
    with team.together():
        K = checked_square(K, "K")
        size = convert.shape_of(K)[0]
        layouts = [layout := even_layout(size, team.size)] * 2

        def square(item: Matrix, name: str) -> Rows:
            if convert.is_matrix_free(item := checked_mass(item, name, (K, "K"))):
                raise InputError(
                    f"{name} must have entries, not be an operator that only multiplies"
                )
            return convert.square_rows(item, team, name)

        ones = np.ones(np.diff(layout)[team.rank])
        one = Rows(team, layout, diagonal_rows(ones, layout[team.rank], size))
        A = [{1: one}, {0: _negative(square(K, "K"))}]
        A[1] |= {} if D is None else {1: _negative(square(D, "D"))}
        E = [{0: one}, {1: square(M, "M")}]
        if constraints is not None:  # after Gear, Gupta and Leimkuhler (1985)
            G = _with_columns(constraints, "constraints", [size], team)
            transposed = G.transposed(layout)
            A = [A[0] | {3: transposed}, A[1] | {2: transposed}, {1: G}, {0: G}]
            E, layouts = [*E, {}, {}], [*layouts, G.layout, G.layout]

        # Multigrid needs K's block size and rigid motions.
        structure = Structure.of(K, team, "K") if constraints is None else Structure()
        nodal = structure.block_size

        def twice(vectors: Array) -> Array:
            half = Rows(team, convert.layout_of(K, team), vectors)
            return _stacked(half, half, nodal=nodal).local

        forces = convert.to_rows(checked_factor(B, "B", K, "K"), team, "B").dense().moved(layout)
        inputs = [
            Rows(team, own, np.zeros((np.diff(own)[team.rank], forces.shape[1]))) for own in layouts
        ]
        inputs[1], outputs = forces, None
        if C is not None:
            outputs = _with_columns(C, "C", [size, 2 * size], team)
            local: Any = outputs.local
            shape = local.shape[0], sum(int(own[-1]) for own in layouts)
            outputs = replace(
                outputs, local=sp.csr_array((local.data, local.indices, local.indptr), shape)
            )
        stacks = [_block_rows(A, layouts, team), inputs, _block_rows(E, layouts, team)]
        first, second, mass = (_stacked(*rows, nodal=nodal) for rows in stacks)
        parts = [first, second, outputs, mass]
        if comm is None:
            return FirstOrder(*(one and one.local for one in parts))
        if any(map(convert.is_complex, parts)):
            raise InputError("with a complex matrix, give all as SciPy or NumPy matrices")
        model = FirstOrder(*(one and to_petsc(one) for one in parts))
        structure.mapped(twice).attach_to(model.A, team)
        return model


def _with_columns(item: Matrix, name: str, widths: list[int], team: Team) -> Rows:
    """A vector, or each of a list of PETSc's, is a row."""
    is_plain = (
        convert.comm_of(item) is None and not sp.issparse(item) and not convert.is_matrix_free(item)
    )
    item = convert.accept(np.atleast_2d(item) if is_plain else item, name)
    are_rows = convert.is_vec(item) or isinstance(item, convert.Vectors)
    if convert.is_matrix_free(item) or convert.shape_of(item)[not are_rows] not in widths:
        raise InputError(f"{name} must have entries, and {' or '.join(map(str, widths))} columns")
    rows = convert.to_rows(item, team, name).sparse()
    return rows.transposed() if are_rows else rows
