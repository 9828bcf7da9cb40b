"""Example 1 of Hached and Jbilou, of which each rank builds only its own rows.

A and B are central differences of  Laplace(u) - f(x, y) u_x + g(x, y) u_y + c(x, y) u  on the unit
square with zero boundary values, x running fastest. On the unit cube the same coefficients act in
every plane, and the Laplacian has seven points.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array
from ..base.limits import require_memory
from ..errors import InputError
from ..linalg import block_vectors
from ..linalg.operator import require_index_range
from ..parallel.rows import Rows, even_layout, own_rows
from ..parallel.team import Team
from .problem import Sylvester

_WIDTH = 2

Coefficients = Callable[[Array, Array], tuple[Array, Array, Array]]


def _of_a(x: Array, y: Array) -> tuple[Array, Array, Array]:
    return x + 10 * y**2, np.sqrt(2 * x**2 + y**2), x**2 - y**2


def _of_b(x: Array, y: Array) -> tuple[Array, Array, Array]:
    return x + 2 * y, np.exp(y - x), y**2 - x**2


def _operator(team: Team, points: int, dimension: int, coefficients: Coefficients) -> Rows:
    size, h = points**dimension, 1 / (points + 1)
    require_index_range(f"a grid of {points}^{dimension} points", size)
    require_memory("the example", 250 * size / team.size, "Use more nodes.", team.memory_per_rank)
    layout = even_layout(size, team.size)
    mine = own_rows(team, layout)
    kind = np.int32 if (2 * dimension + 1) * size < 2**31 else np.int64
    index = np.arange(mine.start, mine.stop, dtype=kind)
    place = [index // points**axis % points for axis in range(dimension)]
    f, g, c = coefficients(h * (place[0] + 1), h * (place[1] + 1))
    drift = [-f / (2 * h), g / (2 * h), 0 * c]

    # The stencil in the order of the columns: the values, the offset, and where it is inside.
    stencil = [(c - 2 * dimension / h**2, 0, index >= 0)]
    for axis in range(dimension):
        stencil.insert(0, (1 / h**2 - drift[axis], -(points**axis), place[axis] > 0))
        stencil.append((1 / h**2 + drift[axis], points**axis, place[axis] < points - 1))
    indptr = np.append(0, np.cumsum(sum(inside for _, _, inside in stencil))).astype(kind)
    data, columns, ends = np.empty(indptr[-1]), np.empty(indptr[-1], kind), indptr[:-1].copy()
    for values, offset, inside in stencil:
        data[ends[inside]], columns[ends[inside]] = values[inside], index[inside] + offset
        ends = ends + inside
    return Rows(team, layout, sp.csr_array((data, columns, indptr), shape=(len(index), size)))


def _uniform(like: Rows, skipped: int) -> Rows:
    """Rows of numpy.random.default_rng(0).random((n, 2)), after some rows were drawn before."""
    mine = own_rows(like.team, like.layout)
    values = block_vectors.uniform(_WIDTH * (skipped + mine.start), _WIDTH * (skipped + mine.stop))
    return Rows(like.team, like.layout, values.reshape(-1, _WIDTH))


def example(team: Team, points: int, other_points: int, dimension: int = 2) -> Sylvester:
    if min(points, other_points) < 1:
        raise InputError("a grid needs at least one point in each direction")
    A, B = (
        _operator(team, points, dimension, _of_a),
        _operator(team, other_points, dimension, _of_b),
    )
    return Sylvester(A, B, source=(_uniform(A, 0), _uniform(B, A.shape[0])))
