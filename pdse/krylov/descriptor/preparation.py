"""From a side with a singular mass matrix to its differential unknowns, or to a refusal."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, fields, replace
from typing import NoReturn

import numpy as np

from ...arrays import EPS, Array, Sparse, norm, ratio
from ...errors import InputError, PdseError
from ...linalg.block_vectors import column_norms, hstack, inner
from ...linalg.ksp import LinearSolver, Singular, SolveFailed, SolverContext
from ...linalg.operator import Operator
from ...parallel.rows import Rows
from ...problem_data import Side
from ..direct import Direct, solve_beside_zero_rows
from ..dirichlet import listed
from ..pencil import Pencil, singular_mass
from ..preparation import Prepared
from ..units import Units, equilibrate
from .constraints import Constraints, padded
from .gauge import Gauge, pinned
from .pencil import ConstrainedPencil
from .structure import Kind, Kinds, column, surrogate_mass, with_symmetric_constraints

# Chosen: the share of a source's column below which only rounding has survived the constraints, and
# the relative size up to which a dropped equation is redundant, and a feed-through zero.
_ABSORBED, _REDUNDANT, _NO_FEEDTHROUGH = 1e-14, 1e-7, 1e-11
_ILL_CONDITIONED = 1e-8  # chosen: the default rtol
_PREFIX = "pdse_trial_"


@dataclass(frozen=True, kw_only=True)
class Descriptor(Prepared):
    """The blocks are those of the differential unknowns."""

    constraints: Constraints
    gauge: Gauge | None
    given: tuple[Array, Array]  # the source and the initial value
    initial_defect: Array = field(repr=False)  # the part of Z that breaks the constraints
    initial_checked: Array = field(repr=False)  # Z, without the unknowns that do not count

    @property
    def has_weights(self) -> bool:
        """The user's norm has the algebraic unknowns too."""
        return True

    def pencil(self, units: Units, prefix: str, context: SolverContext) -> Pencil:
        assert self.M
        parts = self.constraints, self.gauge, self.given
        return ConstrainedPencil(self.side, self.A, self.M, units, prefix, context, *parts)

    def _for_user(self, block: Array) -> Array:
        block = np.ldexp(block, self.units.unknowns[:, None])
        return self.gauge.centred(self.A.team, block) if self.gauge else block

    def with_direct_part(self, rtol: float, prefix: str, context: SolverContext) -> Descriptor:
        """For a Sylvester equation. Its data may jump at t0, and so may algebraic unknowns."""
        assert self.M
        constraints, team, source = self.constraints, self.A.team, self.given[0]
        data = -constraints.solve_index_one(source)
        multipliers = gradient = np.zeros_like(source)
        if constraints.multiplier_count:
            multipliers = constraints.reactions(constraints.eliminate(source))
            forces = constraints.differential * self.A.apply(multipliers)
            gradient = constraints.with_index_one(
                solve_beside_zero_rows(self.M, forces, self.side.mass, prefix, context)
            )
        data, multipliers, gradient = map(self._for_user, (data, multipliers, gradient))
        data = data + self.direct.data if self.direct else data
        has_data, warnings = team.any(data.any()), self.warnings
        defect, checked = self.initial_defect, self.initial_checked
        jumps, sizes = (
            column_norms(team, one) for one in ((1 - constraints.differential) * defect, checked)
        )
        if not has_data and norm(jumps) > rtol * norm(sizes):
            warnings += (
                f"{self.side.initial} does not satisfy the algebraic equations of "
                f"{self.side.operator}. X jumps to satisfy them at once.",
            )
        is_any = has_data or team.any(multipliers.any())
        return replace(
            self,
            direct=Direct(data, multipliers, gradient) if is_any else None,
            initial_defect=constraints.differential * defect,
            initial_checked=constraints.differential * checked,
            warnings=warnings,
        )


def is_descriptor(one: Prepared) -> bool:
    if not (one.M and one.is_assembled) or one.solver:
        return False
    return one.load is not None or one.M.team.any(np.any(one.M.row_sizes == 0))


def _is_singular(operator: Operator, context: SolverContext) -> bool:
    """It closes the operator."""
    with closing(operator):
        unknowns, equations = equilibrate(operator)
        scaled = operator.scaled(np.exp(-equations), np.exp(unknowns))
    solver = LinearSolver(scaled, "", _PREFIX, context, is_mass=False)
    try:
        with closing(solver), scaled.team.together():
            solver.solve(scaled.probe())
    except SolveFailed:
        return True
    return False


def _refuse(one: Prepared, kinds: Kinds, context: SolverContext) -> NoReturn:
    """With the cause, for a pencil that is not of the expected form."""
    A, M, team = one.A.entries, one.M, one.A.team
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


def _with_rows(one: Prepared, A: Sparse, M: Sparse | None, resources: ExitStack) -> Prepared:
    def renewed(old: Operator, local: Sparse) -> Operator:
        local.sort_indices()
        new = resources.enter_context(closing(Operator.of_rows(Rows(old.team, old.layout, local))))
        old.close()
        return new

    assert one.M
    return replace(one, A=renewed(one.A, A), M=one.M if M is None else renewed(one.M, M))


def _aligned(
    one: Prepared, gauge: Gauge | None, context: SolverContext, resources: ExitStack
) -> tuple[Prepared, Array, Gauge | None]:
    """With equation i of the kind of unknown i; and those kinds."""
    assert one.M
    team, kinds = one.A.team, Kinds.of(one.A, one.M)
    rows, columns = kinds.counts(team)
    if rows[Kind.DIFFERENTIAL] == 0:
        raise InputError(f"the mass matrix {one.side.mass} is singular: it is zero")
    if np.any(rows != columns):
        _refuse(one, kinds, context)
    if aligned := kinds.alignment(team):
        one = _with_rows(one, aligned(one.A.local_rows()), aligned(one.M.local_rows()), resources)
        one = one.with_blocks(of_equations=aligned)
        gauge = gauge and replace(
            gauge, of_rows=aligned(gauge.of_rows), dropped_column=aligned(gauge.dropped_column)
        )
    return one, kinds.columns, gauge


def _in_constraints(one: Prepared, rows: Array, columns: Array, is_dual: bool) -> list[str]:
    """What is wrong with the blocks in these constraints of index 2, or at their multipliers."""
    team, (U, V) = one.A.team, one.update or (None, None)
    inputs = "which would make the solution depend on its derivative. Lift it into the unknowns"
    outputs = "which pdse does not solve for. Express it by the differential unknowns"
    source, quadratic = f"the source {one.side.source}", "the quadratic term or the output"
    checks = [
        ("C" if is_dual else source, one.source, rows, is_dual),
        ("terminal", one.load, rows, True),
        ("B" if is_dual else quadratic, one.quadratic, columns, not is_dual),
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


def _recognised(
    one: Prepared, is_dual: bool, context: SolverContext, resources: ExitStack
) -> tuple[Prepared, Array, Gauge | None, list[str]]:
    """With the kinds, and any faults of the blocks, which count only if the pencil has none."""
    assert one.M
    team, given = one.A.team, Kinds.of(one.A, one.M)
    rows, columns = given.counts(team)
    if np.any(rows != columns):
        _refuse(one, given, context)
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
            _with_rows(one, local, None, resources), gauge, context, resources
        )
    A = Rows(team, one.A.layout, one.A.local_rows())
    if (local := with_symmetric_constraints(A, kinds == Kind.MULTIPLIER)) is not None:
        one = _with_rows(one, local, None, resources)
    return one, kinds, gauge, faults


def _without_pins(one: Prepared, constraints: Constraints, gauge: Gauge) -> Prepared:
    """With zeros at the pins, once it is clear that those change nothing."""
    team, side = one.A.team, one.side
    unknowns, equations = (
        np.ldexp(1.0, x)[:, None] for x in (one.units.unknowns, one.units.equations)
    )
    row, force = gauge.dropped_row * unknowns, gauge.dropped_column / equations

    def are_equal(weights: Array, block: Array, other: Array, solved: Array) -> bool:
        sizes = [np.abs(x).T @ np.abs(y) for x, y in ((weights, block), (other, solved))]
        difference, size = team.sum([weights.T @ block - other.T @ solved, sum(sizes)])
        largest = team.max(np.abs(solved).max(axis=0, initial=0)) * team.largest(np.abs(other))
        return bool(np.all(np.abs(difference) <= _REDUNDANT * np.maximum(size, largest)))

    state = constraints.with_index_one(constraints.confine(one.A.probe()))
    left, size = column_norms(
        team, hstack(constraints.project(constraints.eliminate(force)), force)
    )
    if not (are_equal(0 * row, state, row, state) and left <= _REDUNDANT * size):
        raise InputError(
            f"the pencil ({side.operator}, {side.mass}) is singular: some algebraic unknowns are "
            "fixed only up to a constant, or some algebraic equations sum to zero, but not both"
        )
    kept = one.with_blocks((gauge.of_rows == 0).__mul__, (gauge.of_columns == 0).__mul__)
    fits = are_equal(
        gauge.of_rows * equations, one.inputs, row, constraints.solve_index_one(kept.inputs)
    )
    if fits and one.quadratic is not None and kept.quadratic is not None:
        solved = constraints.solve_index_one(kept.quadratic, transpose=True)
        fits = are_equal(gauge.of_columns / unknowns, one.quadratic, force, solved)
    if not fits:
        raise InputError(
            "some algebraic unknowns are fixed only up to a constant, so the source must sum to "
            "zero over their equations, and an output or a quadratic term over them"
        )
    return kept


def _feedthrough(one: Prepared, constraints: Constraints, inputs: Array) -> Array | None:
    """-P2^T A22^-1 E2, unless it is zero."""
    if one.quadratic is None:
        return None
    team, direct = one.A.team, constraints.solve_index_one(inputs)
    outputs = column(constraints.kinds == Kind.INDEX_ONE) * one.quadratic
    D = -inner(team, np.asfortranarray(outputs), np.asfortranarray(direct))
    D[
        np.abs(D) <= _NO_FEEDTHROUGH * np.outer(*(column_norms(team, x) for x in (outputs, direct)))
    ] = 0
    return D if D.any() else None


def _reduced(one: Prepared, constraints: Constraints, gauge: Gauge | None) -> Descriptor:
    team, side, warnings = one.A.team, one.side, list(one.warnings)
    eliminated = constraints.eliminate(one.source)
    source = constraints.project(eliminated)
    gross = np.abs(constraints.differential * one.source) + np.abs(eliminated)
    shares = ratio(column_norms(team, source), column_norms(team, gross))
    if (is_absorbed := (shares < _ABSORBED) & (column_norms(team, one.source) > 0)).any():
        source[:, is_absorbed] = 0
        warnings.append(
            f"the constraints absorb column {np.argmax(is_absorbed)} of the source {side.source} "
            "(counted from 0), as a pressure does a gradient, so it moves no other unknown"
        )
    if (error := constraints.error) > _ILL_CONDITIONED:
        warnings.append(
            f"the algebraic equations of {side.operator} are nearly singular, so that their solves "
            f"err by {error:.0e}. If a pressure nearly floats, replace one equation by p_i = 0."
        )
    error += EPS / shares[shares >= _ABSORBED].min(initial=1)

    if one.load is None:  # the multipliers follow from the rest, whatever Z has of them
        counted = column(~gauge.multipliers if gauge else constraints.kinds != Kind.MULTIPLIER)
        known = counted * one.initial
        initial = constraints.differential * known
        initial = constraints.confine(initial) if constraints.has_drifted(initial) else initial
        defect = constraints.with_index_one(initial) - known
        if gauge and gauge.sets:
            weights = np.ldexp(1.0, one.units.unknowns)[:, None]
            defect = gauge.centred(team, weights * defect) / weights
    else:
        known = initial = constraints.solve_mass(constraints.eliminate(one.load))
        defect = 0 * initial
    inputs = one.source if one.load is None else hstack(one.source, one.load)
    P = one.quadratic
    parts = {one_field.name: getattr(one, one_field.name) for one_field in fields(one)} | {
        "source": source,
        "initial": initial,
        "quadratic": None if P is None else constraints.eliminate(P, transpose=True),
        "feedthrough": _feedthrough(one, constraints, inputs),
        "may_jump": one.may_jump or team.any(one.initial.any()),
        "removal_error": one.removal_error + error,
        "warnings": tuple(warnings),
    }
    return Descriptor(
        **parts,
        constraints=constraints,
        gauge=gauge,
        given=(one.source, one.initial if one.load is None else one.load),
        initial_defect=defect,
        initial_checked=known,
    )


def constrain(
    one: Prepared,
    choose_units: Callable[[Prepared, Operator], Units],
    slowest: float,
    is_dual: bool,
    prefix: str,
    context: SolverContext,
    resources: ExitStack,
) -> Descriptor:
    """`choose_units` takes a regular stand-in for the mass matrix."""
    quiet, team = context.without_log(), one.A.team
    one, kinds, gauge, faults = _recognised(one, is_dual, context, resources)
    assert one.M
    with closing(surrogate_mass(one.A, one.M, kinds, slowest)) as mass:
        one = one.in_units(choose_units(one, mass), resources).updated(resources)
    assert one.M
    constraints = Constraints(one.side, one.A, one.M, kinds, prefix, context)
    resources.callback(constraints.close)
    try:
        with team.together():
            constraints.measure()
    except Singular:
        _refuse(one, Kinds(kinds, kinds), quiet)
    except SolveFailed as error:
        raise PdseError(
            f"the constraints of {one.side.operator} cannot be solved for: {error}. They may be "
            "singular; if not, use a PETSc with MUMPS, which pivots."
        ) from error
    if faults:
        raise InputError(faults[0])
    one = _without_pins(one, constraints, gauge) if gauge else one
    # A pin makes a multiplier one of index 1, but the user should read of the model as given.
    masks = kinds != Kind.DIFFERENTIAL, gauge.multipliers if gauge else kinds == Kind.MULTIPLIER
    algebraic, multipliers = (int(team.sum(np.count_nonzero(mask))) for mask in masks)
    context.note(
        f"{one.side.operator}: a descriptor system, with {algebraic - multipliers} algebraic "
        f"unknowns of index 1 and {multipliers} of index 2"
    )
    return _reduced(one, constraints, gauge)


def inconsistent_initial_value(side: Side, share: float) -> InputError:
    return InputError(
        f"the initial value breaks the constraints: a share of {share:.1e} of it does not satisfy "
        f"the algebraic equations of ({side.operator}, {side.mass}). Each column x of "
        f"{side.initial} needs (A x)_i = 0 wherever row i of the mass matrix is zero."
    )
