"""The steps that prepare a side: its operators, Dirichlet nodes, units and constraints."""

from __future__ import annotations

import functools
import math
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from ..arrays import Array, norm, ratio
from ..errors import InputError
from ..io.checkpoint.schema import Removal
from ..linalg.ksp import SolverContext
from ..linalg.operator import Operator, check_products
from ..linalg.petsc_options import prefix_of
from ..options import Stop
from ..parallel.team import Team
from ..problem_data import ProblemData, Side
from .descriptor.preparation import constrain, is_descriptor
from .dirichlet import Nodes, find_nodes, penalty_hints
from .placement import Placement, SideRows
from .plan import Plan
from .preparation import Prepared
from .units import Balancer, Units, uniform_units


def checked_operator(
    placement: Placement,
    rows: SideRows,
    item: object,
    team: Team,
    name: str,
    sign: float,
    resources: ExitStack,
) -> Operator:
    operator = resources.enter_context(closing(placement.operator(rows, item, team, name, sign)))
    if not operator.is_assembled:
        check_products(operator, name)
    return operator


def as_given(
    placement: Placement, rows: SideRows, team: Team, plan: Plan, resources: ExitStack
) -> Prepared:
    """Backwards in time, the pencil is (-A, M)."""
    side, M = rows.side, None
    A = checked_operator(
        placement, rows, rows.operator, team, side.operator, plan.axis.sign, resources
    )
    if rows.mass is not None:
        M = checked_operator(placement, rows, rows.mass, team, side.mass, 1.0, resources)
        if not M.is_assembled:
            check_products(M, side.mass, transpose=True)
    users = Units.of_user(len(rows.source.local))
    quadratic = np.asfortranarray(rows.quadratic.local) if rows.quadratic else None
    one = Prepared(side, A, M, rows.source.local, rows.initial.local, users, quadratic)
    if rows.update and rows.update[0].shape[1]:
        one = replace(one, update=(plan.axis.sign * rows.update[0].local, rows.update[1].local))
    if plan.data.role.initial_is_load:
        one = replace(one, load=one.initial, initial=0 * one.initial)
    return replace(one, solver=rows.solver and replace(rows.solver, sign=plan.axis.sign))


def _rate_of_update(one: Prepared) -> float:
    if one.update is None:
        return 0.0
    team, (U, V) = one.A.team, one.update
    sizes = np.abs(U) @ team.sum(np.abs(V).sum(axis=0))
    return team.largest(ratio(sizes, one.M.row_sizes) if one.M else sizes)


def dirichlet_nodes(
    placement: Placement, team: Team, given: dict[Side, Prepared], plan: Plan
) -> dict[Side, Nodes]:
    """A penalty must also be fast beside the other side, less that side's own penalties."""
    rates, times = [0.0] * len(placement.sides), plan.axis.elapsed
    if plan.removal is Removal.ALL:  # X(t0) is added to the answer as it was given
        times = times[times > 0]
    while True:
        with team.together():
            nodes = {
                side: find_nodes(
                    one.A,
                    one.M,
                    one.inputs,
                    one.initial,
                    one.outputs,
                    times,
                    max(rates[-1 - side], _rate_of_update(one)),
                    plan.data.role.is_dual,
                )
                for side, one in given.items()
            }
        found = placement.share({side: (one.top_rate, one.error) for side, one in nodes.items()})
        tops = [top for top, _ in found]
        if tops == rates or not any(error for _, error in found):
            return nodes
        rates = tops


def with_dirichlet_data(
    placement: Placement,
    team: Team,
    given: dict[Side, Prepared],
    plan: Plan,
    context: SolverContext,
) -> tuple[dict[Side, Prepared], dict[Side, Nodes]]:
    """The sides with no source left on their Dirichlet nodes, and those nodes.

    The source of a Lyapunov or Riccati equation is a noise, which no node can follow.
    """
    nodes = dirichlet_nodes(placement, team, given, plan)
    if len(placement.sides) == 1 or plan.removal is not Removal.ALL:
        return given, nodes
    unloaded = {side: replace(one, source=0 * one.source) for side, one in given.items()}
    candidates, moved = dirichlet_nodes(placement, team, unloaded, plan), {}
    with team.together():
        for side, one in given.items():
            prefix = prefix_of(plan.options.petsc_options_prefix, side.mass)
            rows = candidates[side].rows & ~nodes[side].rows
            moved[side] = one.with_dirichlet_data(rows, prefix, context.without_log())
    if placement.world.any(any(one.direct for one in moved.values())):
        nodes = dirichlet_nodes(placement, team, moved, plan)
    return moved, nodes


def _without_nodes(
    one: Prepared, nodes: Nodes, plan: Plan, context: SolverContext, resources: ExitStack
) -> Prepared:
    if not one.is_assembled:
        return one
    # A user's solver knows the matrices with their nodes.
    if plan.removal is not Removal.NONE and one.solver is None:
        prefix = prefix_of(plan.options.petsc_options_prefix, one.side.mass)
        one = one.without_dirichlet_nodes(nodes, prefix, context.without_log(), resources)
    return replace(one, hints=tuple(penalty_hints(one.side, one.A)))


def _units(one: Prepared, M: Operator | None, plan: Plan, context: SolverContext) -> Units:
    side, A = one.side, one.A
    if not one.is_assembled:
        return one.units
    if plan.saved:
        units = Units.of(A.team, *plan.saved.exponents(side, A.size, A.rows).T)
    elif plan.options.stop == Stop.OUTPUTS:  # the paper's test, and so the paper's basis
        units = uniform_units(A, M)
    else:
        prefix = prefix_of(plan.options.petsc_options_prefix, side.operator) + "units_"
        source, quadratic = one.source, _weighted_quadratic(one, plan.data)
        if one.update:  # it closes a loop, as feedback does
            source, quadratic = one.inputs, one.update[1] if quadratic is None else quadratic
        balancer = Balancer(plan.rates.slowest, prefix, context.without_log())
        units = balancer.choose(A, M, source, one.initial, quadratic, one.update)
    if units.has_weights:
        context.note(f"{side.operator}: badly scaled, so it is solved in balanced units")
    return units


def prepare(
    one: Prepared, nodes: Nodes, plan: Plan, context: SolverContext, resources: ExitStack
) -> Prepared:
    """Without its Dirichlet nodes, and in balanced units."""
    one = _without_nodes(one, nodes, plan, context, resources)
    return one.in_units(_units(one, one.M, plan, context), resources)


def prepare_any(
    one: Prepared, nodes: Nodes, plan: Plan, context: SolverContext, resources: ExitStack
) -> Prepared:
    """The same for a side that may have constraints or an update."""
    one, role = _without_nodes(one, nodes, plan, context, resources), plan.data.role
    if not is_descriptor(one):
        one = one.in_units(_units(one, one.M, plan, context), resources).updated(resources)
    elif plan.options.error_bound:
        raise InputError("error_bound needs a regular mass matrix; see error_estimate")
    else:
        units = functools.partial(_units, plan=plan, context=context)
        settings = plan.rates.slowest, role.is_dual, plan.options.petsc_options_prefix
        one = constrain(one, units, *settings, context, resources)
        if len(plan.data.sides) == 2:
            prefix = prefix_of(plan.options.petsc_options_prefix, one.side.mass)
            one = one.with_direct_part(plan.consistency, prefix, context.without_log())
    if role.is_feedback and one.feedthrough is not None:
        raise InputError(
            "the algebraic equations pass the input or the noise straight through to the output: "
            "C2 A22^-1 B2 is not zero. Eliminate those equations, and give -C2 A22^-1 B2 as D."
        )
    return one if plan.data.quadratic_core is not None else replace(one, quadratic=None)


def _weighted_quadratic(one: Prepared, data: ProblemData) -> Array | None:
    if one.quadratic is None or data.quadratic_core is None:
        return None
    of_source = 1.0 if callable(data.source_core) else norm(data.source_core)
    return math.sqrt(of_source) * math.sqrt(norm(data.quadratic_core)) * one.quadratic
