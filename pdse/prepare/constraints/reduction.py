"""The transformation of a descriptor system to its differential unknowns."""

from __future__ import annotations

import functools
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import EPS, Array, norm, ratio, with_rounding_error
from ...base.side import Side
from ...equations.varying_terms import Curve, VaryingTerms
from ...errors import InputError, PdseError
from ...krylov.constrained.constraints import Constraints, Kind, column
from ...linalg.block_vectors import column_norms, hstack, inner, r_factor
from ...linalg.operator import Operator
from ...linalg.updated import sum_of_terms, with_update
from ...solvers.context import Singular, SolveFailed
from ..balancing import balanced
from ..direct import solve_beside_zero_rows
from ..frame import Caveats, Direct, Undo
from ..side import Preparation, Reduction, SideData
from .gauge import Gauge
from .recognition import recognised, refuse
from .structure import Kinds, surrogate_mass

# Chosen: the share of a source's column below which only rounding has survived the constraints, and
# the relative size up to which a dropped equation is redundant, and a feed-through zero.
_ABSORBED, _REDUNDANT, _NO_FEEDTHROUGH = 1e-14, 1e-7, 1e-11
_ILL_CONDITIONED = 1e-8  # chosen: the default rtol


def eliminate_constraints(preparation: Preparation) -> Preparation:
    """A side's terms of A(t) are cut down to A11. One more, with coefficient 1, has the rest."""
    if not any(found := preparation.sides.collect(_is_descriptor)):
        return preparation
    if preparation.plan.options.error_bound:
        raise InputError("error_bound needs a regular mass matrix; see error_estimate")
    results = preparation.sides.map(
        lambda one: _eliminated(one, preparation) if found[one.side] else (one, _Start.of(one))
    )
    if not preparation.plan.options.project_initial:
        starts = results.collect(lambda pair: [r_factor(pair[0].team, x) for x in pair[1]])
        _require_consistent(starts, preparation)
    if curves := preparation.curves:
        pairs = zip(curves.operators, found, strict=True)
        curves = replace(curves, operators=[[*own, *[Curve.one()] * is_so] for own, is_so in pairs])
    return replace(preparation, sides=results.map(lambda pair: pair[0]), curves=curves)


def require_regular_mass(preparation: Preparation) -> Preparation:
    def require(one: SideData) -> None:
        if one.M and one.team.any(np.any(one.M.row_sizes == 0)):
            raise InputError(
                f"the mass matrix {one.side.mass} has a zero row, but an equation "
                f"{preparation.plan.equation} needs a regular one. Eliminate those unknowns."
                + " For a Dirichlet node, clear that row in the terms too."
                * bool(one.couplings)
            )

    preparation.sides.each(require)
    return preparation


def _is_descriptor(one: SideData) -> bool:
    if not (one.M and one.is_assembled) or one.solver:
        return False
    return one.load is not None or one.team.any(np.any(one.M.row_sizes == 0))


class _Start(NamedTuple):
    defect: Array  # the part of Z that breaks the constraints
    counted: Array  # Z, without the unknowns that do not count

    @classmethod
    def of(cls, one: SideData) -> _Start:
        return cls(0 * one.initial, one.initial)


def _require_consistent(starts: list[list[Array]], preparation: Preparation) -> None:
    """For the R factors of each side's _Start."""
    for side, own in zip(Side, starts, strict=False):
        core = preparation.initial_core.T if side is Side.RIGHT else preparation.initial_core
        share = float(ratio(*(norm(R @ core @ starts[-1 - side][1].T) for R in own)))
        if share > preparation.plan.consistency:
            raise InputError(
                f"the initial value breaks the constraints: a share of {share:.1e} of it does not "
                f"satisfy the algebraic equations of ({side.operator}, {side.mass}). Each column x "
                f"of {side.initial} needs (A x)_i = 0 wherever row i of the mass matrix is zero. "
                "project_initial moves it there."
            )


def _require_constant(one: SideData, preparation: Preparation) -> None:
    assert one.M
    kinds, probe = Kinds.of(one.A, one.M), 2 + one.A.probe()
    if preparation.varies(one, column(kinds.columns > 0) * probe) or preparation.varies(
        one, probe, kinds.rows > 0
    ):
        raise InputError(
            f"{one.side.operator}(t) may depend on time only in the differential equations and "
            f"unknowns, but it does so where {one.side.mass} has a zero row or column"
        )


def _constraints(one: SideData, kinds: Array, preparation: Preparation) -> Constraints:
    assert one.M
    context, resources = preparation.context(), preparation.resources
    constraints = Constraints(one.side, one.whole_operator(resources), one.M, kinds, context)
    resources.callback(constraints.close)
    try:
        with one.team.together():
            constraints.measure()
    except Singular:
        refuse(one, Kinds(kinds, kinds), context)
    except SolveFailed as error:
        raise PdseError(
            f"the constraints of {one.side.operator} cannot be solved for: {error}. They may be "
            "singular; if not, use a PETSc with MUMPS, which pivots."
        ) from error
    return constraints


def _eliminated(one: SideData, preparation: Preparation) -> tuple[SideData, _Start]:
    plan, context, team = preparation.plan, preparation.context(), one.team
    if preparation.curves:
        _require_constant(one, preparation)
    one, kinds, gauge, faults = recognised(
        one, plan.data.role.is_dual, context, preparation.resources
    )
    if gauge:
        one = replace(one, frame=one.frame.then(Undo(functools.partial(gauge.centred, team))))
    assert one.M
    with closing(surrogate_mass(one.A, one.M, kinds, plan.rates.slowest)) as mass:
        one = balanced(one, mass, preparation)
    constraints = _constraints(one, kinds, preparation)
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
    if (feedthrough := _feedthrough(one, constraints)) is not None and plan.data.role.is_feedback:
        raise InputError(
            "the algebraic equations pass the input or the noise straight through to the output: "
            "C2 A22^-1 B2 is not zero. Eliminate those equations, and give -C2 A22^-1 B2 as D."
        )
    initial, start = _initial(one, constraints, gauge, column(~masks[1]))
    if len(preparation.sides.all) == 2:
        one, start = _with_direct_part(one, constraints, start, preparation)
    if preparation.curves:
        one = _with_terms(one, constraints, preparation.curves, preparation.resources)
    source, caveats = _source(one, constraints)
    may_jump = one.frame.may_jump or team.any(one.initial.any())
    return replace(
        one,
        source=source,
        initial=initial,
        outputs=constraints.eliminate(one.outputs, transpose=True),
        load=None,
        reduction=Reduction(constraints, feedthrough),
        given=(one.source, one.initial if one.load is None else one.load),
        frame=replace(one.frame.then(Undo(constraints.lift)), may_jump=may_jump),
        caveats=caveats,
    ), start


def _without_pins(one: SideData, constraints: Constraints, gauge: Gauge) -> SideData:
    """With zeros at the pins, once it is clear that those change nothing."""
    team, side = one.team, one.side
    unknowns, equations = (
        np.ldexp(1.0, x)[:, None] for x in (one.frame.units.unknowns, one.frame.units.equations)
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
        gauge.of_rows * equations, one.entering, row, constraints.solve_index_one(kept.entering)
    )
    if fits and one.outputs.shape[1]:
        solved = constraints.solve_index_one(kept.outputs, transpose=True)
        fits = are_equal(gauge.of_columns / unknowns, one.outputs, force, solved)
    if not fits:
        raise InputError(
            "some algebraic unknowns are fixed only up to a constant, so the source must sum to "
            "zero over their equations, and an output or a quadratic term over them"
        )
    return kept


def _feedthrough(one: SideData, constraints: Constraints) -> Array | None:
    """-P2^T A22^-1 E2, unless it is zero."""
    if one.outputs.shape[1] == 0:
        return None
    team = one.team
    direct = constraints.solve_index_one(
        one.source if one.load is None else hstack(one.source, one.load)
    )
    outputs = column(constraints.kinds == Kind.INDEX_ONE) * one.outputs
    D = -inner(team, np.asfortranarray(outputs), np.asfortranarray(direct))
    gross = np.outer(column_norms(team, outputs), column_norms(team, direct))
    D[np.abs(D) <= _NO_FEEDTHROUGH * gross] = 0
    return D if D.any() else None


def _source(one: SideData, constraints: Constraints) -> tuple[Array, Caveats]:
    team, side, warnings = one.team, one.side, []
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
    return source, one.caveats.plus(error, warnings)


def _initial(
    one: SideData, constraints: Constraints, gauge: Gauge | None, counted: Array
) -> tuple[Array, _Start]:
    """The multipliers follow from the rest, whatever Z has of them."""
    if one.load is not None:
        initial = constraints.solve_mass(constraints.eliminate(one.load))
        return initial, _Start(0 * initial, initial)
    known, units = counted * one.initial, one.frame.units
    initial = constraints.differential * known
    initial = constraints.confine(initial) if constraints.has_drifted(initial) else initial
    defect = constraints.with_index_one(initial) - known
    if gauge:
        defect = units.balance_unknowns(gauge.centred(one.team, units.restore_unknowns(defect)))
    return initial, _Start(defect, known)


def _with_direct_part(
    one: SideData, constraints: Constraints, start: _Start, preparation: Preparation
) -> tuple[SideData, _Start]:
    """For a Sylvester equation. Its data may jump at t0, and so may algebraic unknowns."""
    assert one.M
    team, frame, differential = one.team, one.frame, constraints.differential
    M, context = one.M, preparation.context()

    def parts(source: Array) -> Array:
        multipliers = gradient = np.zeros_like(source)
        if constraints.multiplier_count:
            multipliers = constraints.reactions(constraints.eliminate(source))
            forces = differential * one.A.apply(multipliers)
            gradient = constraints.with_index_one(
                solve_beside_zero_rows(M, forces, one.side, context)
            )
        return frame.restore(hstack(-constraints.solve_index_one(source), multipliers, gradient))

    found, errors = with_rounding_error(parts, one.source)
    data, multipliers, gradient = np.hsplit(found, 3)
    of_data, of_multipliers, of_gradient = np.hsplit(column_norms(team, errors), 3)
    data = data + frame.direct.data if frame.direct else data
    has_data = team.any(data.any())
    jumps, sizes = (
        column_norms(team, x) for x in ((1 - differential) * start.defect, start.counted)
    )
    is_expected = has_data or preparation.plan.options.project_initial
    if not is_expected and norm(jumps) > preparation.plan.consistency * norm(sizes):
        warning = (
            f"{one.side.initial} does not satisfy the algebraic equations of {one.side.operator}. "
            "X jumps to satisfy them at once."
        )
        one = replace(one, caveats=one.caveats.plus(warnings=[warning]))
    if has_data or team.any(multipliers.any()):
        direct = Direct(data, multipliers, gradient, (of_data + of_multipliers, of_gradient))
        one = replace(one, frame=replace(frame, direct=direct))
    return one, _Start(differential * start.defect, differential * start.counted)


def _with_terms(
    one: SideData, constraints: Constraints, curves: VaryingTerms, resources: ExitStack
) -> SideData:
    """The multipliers react to each term, and so their share of X changes with its coefficient."""
    inside, ones = constraints.differential[:, 0], np.ones(len(one.source))
    terms = [resources.enter_context(closing(term.scaled(inside, inside))) for term in one.terms]
    A, frame = one.whole_operator(resources), one.frame
    with closing(A.scaled(1 - inside, ones)) as rows, closing(A.scaled(inside, 1 - inside)) as rest:
        border = with_update(*sum_of_terms([rows, rest], np.ones(2)))
    resources.callback(border.close)

    def reaction(term: Operator, block: Array) -> Array:
        return frame.restore(constraints.reactions(term.apply(block)))

    varying = curves.varying(one.side) if constraints.multiplier_count else ()
    changes = tuple(functools.partial(reaction, terms[k]) for k in varying)
    return replace(one, terms=(*terms, border), frame=replace(frame, changes=changes))
