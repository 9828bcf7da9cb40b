"""Products with a user's matrix of any kind, outside a solve."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import numpy as np

from ..base.arrays import Array, Matrix, by_parts
from ..errors import InputError
from ..parallel.petsc import Mat, PETSc, petsc_reason
from ..parallel.rows import Rows
from ..parallel.team import Team
from . import convert
from .operator import Operator, check_products, wrap


@contextmanager
def opened(
    item: Matrix, team: Team, layout: Array, name: str, transpose: bool = False
) -> Iterator[Operator]:
    """A square matrix, or the diagonal one that a column stands for, in this layout."""
    if convert.is_matrix_free(item):
        if convert.is_spread(item, team, name) and np.any(convert.layout_of(item, team) != layout):
            raise InputError(
                f"{name} is a shell matrix, and needs the layout of the other matrices"
            )
        operator = wrap(team, layout, item, name, 1.0, transpose)
    else:
        rows = convert.square_rows(item, team, name)
        operator = Operator.of_rows(rows.transposed(layout) if transpose else rows.moved(layout))
    with closing(operator), team.together():
        if not operator.is_assembled:
            check_products(operator, name)
        yield operator


def petsc_product(matrix: Mat, block: Rows, name: str, transpose: bool) -> Rows:
    """With a matrix of any shape and type, in the layout that this has."""
    team = block.team
    if not convert.is_spread(matrix, team, name):
        raise InputError(f"{name} is on one rank, and X on {team.size}; pass a SciPy matrix")
    layouts = np.array([matrix.getOwnershipRangesColumn(), matrix.getOwnershipRanges()], np.int64)
    source, target = layouts[::-1] if transpose else layouts

    def product(local: Array) -> Array:
        images = np.empty((np.diff(target)[team.rank], local.shape[1]), order="F")
        x, y = matrix.createVecs()[:: -1 if transpose else 1]
        with ExitStack() as vectors, team.together():
            vectors.callback(x.destroy)
            vectors.callback(y.destroy)
            for column, image in zip(local.T, images.T, strict=True):
                x.array_w[:] = column
                (matrix.multTranspose if transpose else matrix.mult)(x, y)
                image[:] = y.array_r
        return images

    try:
        return Rows(team, target, by_parts(product, block.moved(source).local))
    except PETSc.Error as error:
        raise InputError(f"{name} cannot multiply: {petsc_reason(error)}") from error
