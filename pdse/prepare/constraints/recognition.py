"""Sorting the equations of a side with a singular mass matrix, or refusing it."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import replace
from typing import NoReturn

import numpy as np

from ...base.arrays import Array, Sparse, ratio
from ...errors import InputError
from ...krylov.constrained.constraints import Kind, padded
from ...krylov.pencil import singular_mass
from ...linalg.equilibration import equilibrate
from ...linalg.operator import Operator
from ...linalg.updated import with_rows
from ...parallel.rows import Rows, listed
from ...solvers.context import SolveFailed, SolverContext
from ...solvers.factorization import System
from ...solvers.factory import solve_once
from ..side import SideData
from .gauge import Gauge, pinned
from .structure import Kinds, with_symmetric_constraints

_PREFIX = "pdse_trial_"


def _is_singular(operator: Operator, context: SolverContext) -> bool:
    """It closes the operator."""
    with closing(operator):
        unknowns, equations = equilibrate(operator)
        scaled = operator.scaled(np.exp(-equations), np.exp(unknowns))
    try:
        solve_once(System(scaled, "", _PREFIX, context.without_log()), scaled.probe())
    except SolveFailed:
        return True
    return False


def refuse(one: SideData, kinds: Kinds, context: SolverContext) -> NoReturn:
    """With the cause, for a pencil that is not of the expected form."""
    A, M, team = one.A, one.M, one.A.team
    assert M
    a, m = one.side.operator, one.side.mass
    rate = ratio(team.geometric_mean(A.row_sizes), team.geometric_mean(M.row_sizes)) or 1.0
    shifted = 1.234 * float(rate) * M.local_rows() - A.local_rows()
    if _is_singular(padded(A, shifted, 0 * A.row_sizes), context):
        raise InputError(
            f"the pencil ({a}, {m}) is singular to working precision: so is s {m} - {a} for every "
            "s, and the equations do not determine the unknowns. Look for an equation that is "
            "missing or stands twice, "
            "or an unknown that enters none. If a pressure floats, replace one equation by p_i = 0."
        )
    rows, columns = kinds.counts(team)
    if rows[0] != columns[0]:
        zeros = f"it has {rows[1:].sum()} zero rows, but {columns[1:].sum()} zero columns"
        raise singular_mass(m, zeros)
    masses = Kinds(kinds.rows.clip(0, 1), kinds.columns.clip(0, 1))
    local = (masses.alignment(team) or (lambda rows: rows))(M.local_rows())
    if _is_singular(padded(M, local, masses.columns), context):
        raise singular_mass(m, "it stays so without its zero rows and columns")
    if rows[Kind.INDEX_ONE] == columns[Kind.INDEX_ONE] == 0:
        raise InputError(
            f"the pencil ({a}, {m}) has an index above 2: with the constraints C x = 0 and their "
            f"forces G p, the matrix C {m}^-1 G is singular. Constrain the velocities in place of "
            "the positions. If a pressure nearly floats, replace one equation by p_i = 0."
        )
    raise InputError(
        f"the pencil ({a}, {m}) has an index above 2, or index 2 in a form that pdse does not "
        f"recognise. Of {a}, the block in the zero rows and columns of {m} must be regular but for "
        f"its own zero rows and columns, and for those C {m}^-1 G must be, as in Stokes flow."
    )


def _with_operator(one: SideData, local: Sparse, resources: ExitStack) -> SideData:
    with closing(one.A):
        return replace(one, A=resources.enter_context(closing(with_rows(one.A, lambda _: local))))


def _aligned(
    one: SideData, gauge: Gauge | None, context: SolverContext, resources: ExitStack
) -> tuple[SideData, Array, Gauge | None]:
    """With equation i of the kind of unknown i; and those kinds."""
    assert one.M
    team, kinds = one.A.team, Kinds.of(one.A, one.M)
    rows, columns = kinds.counts(team)
    if rows[Kind.DIFFERENTIAL] == 0:
        raise InputError(f"the mass matrix {one.side.mass} is singular: it is zero")
    if np.any(rows != columns):
        refuse(one, kinds, context)
    if aligned := kinds.alignment(team):
        one = one.with_matrices(lambda matrix, _: with_rows(matrix, aligned), resources)
        one = one.with_blocks(of_entering=aligned)
        gauge = gauge and replace(
            gauge, of_rows=aligned(gauge.of_rows), dropped_column=aligned(gauge.dropped_column)
        )
    return one, kinds.columns, gauge


def _in_constraints(one: SideData, rows: Array, columns: Array, is_dual: bool) -> list[str]:
    """What is wrong with the blocks in these constraints of index 2, or at their multipliers."""
    team, (U, V) = one.A.team, one.update or (None, None)
    inputs = "which would make the solution depend on its derivative. Lift it into the unknowns"
    outputs = "which pdse does not solve for. Express it by the differential unknowns"
    source, quadratic = f"the source {one.side.source}", "the quadratic term or the output"
    checks = [
        ("C" if is_dual else source, one.source, rows, is_dual),
        ("terminal", one.load, rows, True),
        ("B" if is_dual else quadratic, one.outputs, columns, not is_dual),
        ("the update", U, rows, is_dual),
        ("the update", V, columns, not is_dual),
    ]
    faults = []
    for name, block, forbidden, is_output in checks:
        if block is not None and team.any(block[forbidden].any()):
            total, shown = listed(team, one.A.rows.start, forbidden & block.any(axis=1))
            what = "multipliers of an index-2 constraint" if is_output else "index-2 constraints"
            faults.append(
                f"{name} is not zero in {total} {what} (rows {shown}, counted from 0), "
                f"{outputs if is_output else inputs}."
            )
    return faults


def recognised(
    one: SideData, is_dual: bool, context: SolverContext, resources: ExitStack
) -> tuple[SideData, Array, Gauge | None, list[str]]:
    """With the kinds, and any faults of the blocks, which count only if the pencil has none."""
    assert one.M
    team, given = one.A.team, Kinds.of(one.A, one.M)
    rows, columns = given.counts(team)
    if np.any(rows != columns):
        refuse(one, given, context)
    faults = _in_constraints(
        one, given.rows == Kind.MULTIPLIER, given.columns == Kind.MULTIPLIER, is_dual
    )
    if one.update and all(
        team.any(block[kinds > 0].any())
        for block, kinds in zip(one.update, (given.rows, given.columns), strict=True)
    ):
        faults.append(
            f"the update changes the algebraic block of {one.side.operator}: U must be zero in the "
            "algebraic equations, or V in the algebraic unknowns. In lqr and kalman, D and N make "
            "such an update where the algebraic equations feed through."
        )
    one, kinds, gauge = _aligned(one, None, context, resources)
    if found := pinned(one.A, Kinds(kinds, kinds)):
        local, gauge = found
        if one.update and team.any(
            one.update[0][gauge.rows].any() or one.update[1][gauge.columns].any()
        ):
            faults.append(
                "the update must be zero at unknowns that are fixed only up to a constant"
            )
        context.note(
            f"{one.side.operator}: some algebraic unknowns are fixed only up to a constant"
        )
        one, kinds, gauge = _aligned(
            _with_operator(one, local, resources), gauge, context, resources
        )
    A = Rows(team, one.A.layout, one.A.local_rows())
    if (local := with_symmetric_constraints(A, kinds == Kind.MULTIPLIER)) is not None:
        one = _with_operator(one, local, resources)
    return one, kinds, gauge, faults
