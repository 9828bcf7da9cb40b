"""What both sources of a direct part share: Dirichlet nodes, and algebraic equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..base.arrays import Array, norms
from ..base.side import Side
from ..dense.completion import Border
from ..dense.source import Source
from ..errors import InputError
from ..krylov.pencil import Pencil
from ..linalg.block_vectors import column_norms, combine, hstack, r_factor
from ..linalg.operator import Operator
from ..solvers.context import SolverContext
from ..solvers.factorization import System
from ..solvers.factory import solve_once
from .side import Preparation, SideData


def solve_beside_zero_rows(M: Operator, block: Array, side: Side, context: SolverContext) -> Array:
    """The x that equals the block in M's zero rows, while M x equals it in the others."""
    ones, is_zero, name = np.ones(len(block)), M.row_sizes == 0, side.mass
    usual = M.team.geometric_mean(M.row_sizes)
    regular = M.scaled(ones, ones, usual * is_zero)
    system = System.named(regular, name, context.without_log(), is_mass=True)
    return solve_once(system, np.where(is_zero, usual, 1)[:, None] * block)


def has_direct_part(preparation: Preparation) -> bool:
    return any(preparation.sides.collect(lambda one: one.frame.direct is not None))


def require_solvable(preparation: Preparation, source: Source) -> None:
    """The data of both sides must not meet."""
    found = preparation.sides.collect(
        lambda one: r_factor(one.team, one.frame.direct.data) if one.frame.direct else None
    )
    left, right = found[0], found[-1]
    if left is None or right is None:
        return
    gross = norms(np.abs(left) @ np.abs(source.shapes) @ np.abs(right).T).max()
    if norms(left @ source.shapes @ right.T).max() > preparation.plan.consistency * gross:
        raise InputError(
            "the source is not zero where boundary nodes of both sides meet, as in a corner. If M "
            "and N are zero there, the equation has no solution; under two penalties, X would be "
            "as large as they are. Set E or F to zero there, in each column in which the other "
            "has data."
        )


def borders_of(
    preparation: Preparation,
    pencils: Mapping[Side, Pencil],
    factors: Mapping[Side, Array],
    sources: Sequence[Array],
) -> list[Border]:
    """By side. The factors times `sources` are e = M^-1 E, as the method has them."""

    def border(one: SideData) -> Border:
        factor, source, direct = factors[one.side], sources[one.side], one.frame.direct
        nothing = factor[:, :0], np.zeros((3, 0, source.shape[1]))
        Q, parts = direct.in_columns(one.team) if direct else nothing
        pencil, e = pencils[one.side], combine(factor, source)
        defect = one.source - pencil.apply_mass(e) + pencil.rounding_of(one.source, e)
        with pencil.solvers.unrecorded():
            errors = column_norms(one.team, one.frame.restore(pencil.solve_mass(defect)))
        R = r_factor(one.team, hstack(one.frame.restore(factor), Q))
        of_D, of_g = direct.errors if direct else (0, 0)
        return Border.of(source, parts, R, (of_D, errors + of_g))

    return preparation.sides.collect(border)
