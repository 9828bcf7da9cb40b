"""From the user's functions and matrices to the spaces of the two sides, each on its team."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array, Matrix, column_norms
from ...linalg.block_vectors import r_factor
from ...linalg.ksp import Accuracy, SolverContext
from ...linalg.operator import Operator
from ...linalg.petsc_options import prefix_of
from ...parallel.rows import Rows
from ...parallel.team import Team
from ...parallel.timing import Phase, timed
from ...problem_data import Side, SideMatrices
from ...projected.probing import Probing
from ...projected.terms import Fit
from ...projected.varying.terms import Curve, VaryingTerms
from ...time_functions import TimeVarying, kinks_of
from .. import setup, side_setup
from ..dirichlet import Nodes
from ..pencil import Pencil
from ..placement import Placement, SideRows, spread
from ..plan import Plan
from ..preparation import Prepared
from ..sides import Sides
from .pencil import VaryingPencil, combination
from .sampling import Fitting, separated_operator, separated_source
from .space import WindowSpace

_DEPTH = 1e-3  # chosen: a function counts by its own size, down to this share of its largest
_OF_SMALL = 0.1  # chosen: the share of rtol for functions that are cheap to call
_SMALL_MATRICES = 2000  # counted, roughly: the k x k matrices of a window on rank 0
_TYPICAL_TIMES = (np.arange(16) + 0.382) / 16


@dataclass(frozen=True)
class _Separated:
    rows: SideRows
    operator: list[Curve]
    factor: Curve | None


def _small_fit(core: Any, name: str, scales: Array, fitting: Fitting) -> Curve:
    probing = Probing(f"{name}(t)", kinks=kinks_of(core), joined_from=0)
    fit = Fit(core, scales, fitting.axis, _OF_SMALL * fitting.rtol, probing, fitting.depth)
    return Curve.of(fitting.world.on_root(fit))


def _terms_of(
    side: Side, given: SideMatrices, fitting: Fitting
) -> tuple[list[Matrix], list[Curve]]:
    varying, one = given.varying, np.ones((1, 1))
    if varying is None:
        return [given.operator], [Curve.constant(one)]
    if not isinstance(varying, TimeVarying):
        return separated_operator(varying, side.operator, given.operator, fitting)
    # The matrices take the sign of backward time, and so their coefficients must not.
    unsigned = replace(fitting, axis=replace(fitting.axis, is_elapsed=True))
    named = varying._coefficients(side.operator)
    fitting.world.require_equal({name: callable(a) or a for name, a in named.items()})
    curves = [
        _small_fit(a, name, one, unsigned) if callable(a) else Curve.constant(a * one)
        for name, a in named.items()
    ]
    return [matrix for _, matrix in varying.terms], curves


def _separate(side: Side, given: SideMatrices, fitting: Fitting) -> _Separated:
    (first, *further), curves = _terms_of(side, given, fitting)
    rows, factor = spread(side, replace(given, operator=first), fitting.world, further), None
    if given.moving is not None and rows.source.shape[1]:
        mass = rows.mass if isinstance(rows.mass, Rows) else None
        name = f"source: {side.source}"
        source, factor = separated_source(given.moving, name, rows.source, mass, fitting)
        rows = replace(rows, source=source)
    return _Separated(rows, curves, factor)


def _column_sizes(one: _Separated, world: Team) -> Array:
    """The largest norm of each column of E(t)."""
    R = r_factor(world, one.rows.source.local)
    if one.factor is None:
        return column_norms(R)
    return np.max([column_norms(R @ value) for value in one.factor.fit.directions()], axis=0)


def _separate_all(
    plan: Plan, world: Team, strictness: float
) -> tuple[list[SideRows], VaryingTerms]:
    data, axis = plan.data, plan.axis
    rtol = min(plan.options.rtol or 1e-8, 1e-3) * strictness
    fitting = Fitting(world, axis, rtol, _DEPTH * strictness)
    sides = [_separate(side, given, fitting) for side, given in zip(Side, data.sides, strict=False)]
    if callable(data.source_core):
        sizes = [_column_sizes(one, world) for one in sides]
        core = _small_fit(data.source_core, "source: S", np.outer(sizes[0], sizes[-1]), fitting)
    else:
        core = Curve.constant(axis.sign * data.source_core)
    terms = VaryingTerms(
        [one.operator for one in sides],
        [one.factor for one in sides],
        core,
        data.initial_core,
        None if data.quadratic_core is None else axis.sign * data.quadratic_core,
        axis.horizon,
    )
    return [one.rows for one in sides], terms


def _dirichlet_nodes(
    placement: Placement,
    team: Team,
    given: dict[Side, Prepared],
    operators: dict[Side, list[Operator]],
    terms: VaryingTerms,
    plan: Plan,
) -> dict[Side, Nodes]:
    """Those that are nodes at a typical time, and where any coefficient is least or largest."""
    nodes = side_setup.dirichlet_nodes(placement, team, given, plan)
    if not placement.world.any(any(one.count for one in nodes.values())):
        return nodes
    for coefficients in terms.extremes():
        with ExitStack() as resources, placement.world.together():
            frozen = {
                side: replace(
                    one,
                    A=resources.enter_context(
                        closing(combination(operators[side], coefficients[side]))
                    ),
                )
                for side, one in given.items()
            }
            for side, then in side_setup.dirichlet_nodes(placement, team, frozen, plan).items():
                rows = nodes[side].rows & then.rows
                error = max(nodes[side].error, then.error)
                nodes[side] = replace(then, rows=rows, count=int(team.sum(rows.sum())), error=error)
    return nodes


def _like(prepared: Prepared, nodes: Nodes, term: Operator, resources: ExitStack) -> Operator:
    """The term without the Dirichlet nodes, and in the balanced units."""
    if nodes.count:
        with closing(term):
            term = resources.enter_context(closing(nodes.decouple(term, 0)))
    if not prepared.units.is_identity:
        with closing(term):
            term = resources.enter_context(closing(prepared.units.balance(term)))
    return term


@contextmanager
def open_spaces(
    plan: Plan, world: Team, strictness: float
) -> Iterator[tuple[Sides[WindowSpace], VaryingTerms]]:
    """The functions are sampled for rtol times `strictness`, and are not called again."""
    notes, prefix = list[str](), plan.options.petsc_options_prefix
    with ExitStack() as resources, world.together():
        with timed(Phase.SETUP):
            sides, terms = _separate_all(plan, world, strictness)
            placement = Placement.of(sides, world)
            team = resources.enter_context(placement.team())
            moved = [placement.to_team(sides.pop(0)) for _ in placement.sides]
            memory = world.memory_per_rank / max(len(placement.own_sides), 1)
            columns = math.sqrt(world.memory_of_root / (8 * _SMALL_MATRICES))
            typical = terms.mean_at(_TYPICAL_TIMES * terms.span)
            given, operators, spaces = {}, {}, {}
            with team.together():
                for side in placement.own_sides:
                    one, rows = (
                        side_setup.as_given(placement, moved[side], team, plan, resources),
                        moved[side],
                    )
                    operators[side] = [one.A] + [
                        side_setup.checked_operator(
                            placement, rows, item, team, side.operator, plan.axis.sign, resources
                        )
                        for item in rows.further
                    ]
                    A = resources.enter_context(
                        closing(combination(operators[side], typical[side]))
                    )
                    given[side] = replace(one, A=A)
            nodes = _dirichlet_nodes(placement, team, given, operators, terms, plan)
            with team.together():
                for side, one in given.items():
                    context = SolverContext(
                        Accuracy(setup.TIGHT), setup.FOR_FACTORIZATION * memory, notes.append
                    )
                    one = side_setup.prepare(one, nodes[side], plan, context, resources)
                    structure = moved[side].structure.mapped(one.units.balance_unknowns)
                    context = replace(context, structure=structure)
                    pencil = Pencil(side, one.A, one.M, one.units, prefix, context)
                    resources.callback(pencil.close)
                    pencil.prepare()
                    own = operators[side]
                    if one.is_assembled:
                        own = [_like(one, nodes[side], term, resources) for term in own]
                    varying = VaryingPencil(
                        pencil, own, one.M, prefix_of(prefix, side.operator), context
                    )
                    resources.callback(varying.close)
                    spaces[side] = WindowSpace(varying, one, setup.FOR_BASIS * memory / 2, columns)
            del moved, given
        world.meet()
        yield Sides(placement, team, spaces, notes), terms
