"""The transformation that takes Dirichlet nodes out, and moves their data into the direct part."""

from __future__ import annotations

import functools
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from ..base.arrays import Array, ratio
from ..base.side import Side
from ..errors import InputError
from ..io.checkpoint.schema import Removal
from ..linalg.operator import Operator
from ..linalg.updated import sum_of_terms
from ..parallel.rows import listed
from ..parallel.sides import Sides
from ..solvers.context import SolveFailed
from .direct import has_direct_part, solve_beside_zero_rows
from .dirichlet_nodes import Nodes, find_nodes, half_applied_warnings, lasting_nodes, penalty_hints
from .frame import Direct
from .side import Preparation, SideData

_PASSING_ON = Removal.DECAYING, Removal.ALL
_RECENT = Removal.UNDRIVEN, *_PASSING_ON


def take_out_nodes(preparation: Preparation) -> Preparation:
    """Each becomes a decaying mode of its own, which nothing excites."""
    if (removal := preparation.plan.removal) is Removal.ALL:
        preparation = preparation.mapped(lambda one: _without_lasting(one, preparation))
    equation = preparation.plan.equation
    if equation.is_discrete:  # where no rate is so high that a node follows at once
        return preparation
    if removal in _PASSING_ON and not preparation.curves and equation.is_sylvester_like:
        preparation = _with_driven_nodes_algebraic(preparation)
    nodes = _nodes(preparation, removal)
    # The source of a Lyapunov or Riccati equation is a noise, which no node can follow.
    if len(preparation.sides.all) == 2 and removal in _RECENT and equation.is_sylvester_like:
        loaded = preparation
        unloaded = _nodes(loaded.mapped(lambda one: replace(one, source=0 * one.source)), removal)
        preparation = loaded.mapped(
            lambda one: _with_data_moved(
                one, unloaded[one.side].rows & ~nodes[one.side].rows, loaded
            )
        )
        if has_direct_part(preparation):
            nodes = _nodes(preparation, removal)

    def without_nodes(one: SideData) -> SideData:
        if not one.is_assembled:
            return one
        # A user's solver knows the matrices with their nodes.
        if nodes[one.side].count and removal is not Removal.NONE and one.solver is None:
            one = _without(one, nodes[one.side], preparation, removal)
        hints = tuple(penalty_hints(one.side, one.A))
        return replace(one, caveats=replace(one.caveats, hints=hints))

    return preparation.mapped(without_nodes)


def _without_lasting(one: SideData, preparation: Preparation) -> SideData:
    """Nodes that would not decay as they stand, though X is zero there all the same."""
    if not (one.M and one.is_assembled) or one.solver or one.second_order:
        return one
    plan, team = preparation.plan, one.team
    moving = np.hstack([one.entering, (not plan.options.project_initial) * one.initial])
    rows, doubtful = lasting_nodes((one.A, one.M, *one.terms), moving, one.observing, plan)
    warnings = half_applied_warnings(one.A, one.M, one.side.operator, one.side.mass)
    if plan.equation.needs_all_modes and (found := listed(team, one.A.rows.start, doubtful))[0]:
        warnings.append(
            f"{one.side.operator} has {found[0]} empty rows that nothing drives (rows {found[1]}, "
            "counted from 0). They are taken for Dirichlet nodes, where X and a gain are zero. If "
            "they are a constant reference or disturbance, solve to a finite time."
        )
    one = replace(one, caveats=one.caveats.plus(warnings=warnings))
    if not (count := int(team.sum(rows.sum()))):
        return one
    nodes, initial = Nodes(rows, count, 0.0, 0.0), one.initial
    if plan.options.project_initial and one.M:
        initial = nodes.stopped(one.M, initial, one.side.mass, preparation.context())
    return decoupled(replace(one, initial=initial), nodes, preparation)


def decoupled(one: SideData, nodes: Nodes, preparation: Preparation) -> SideData:
    def decouple(operator: Operator, sign: float) -> Operator:
        """In discrete time, the eigenvalue that decays best is 0."""
        is_discrete = preparation.plan.equation.is_discrete
        return nodes.decouple(operator, max(sign, 0) if is_discrete else sign)

    kept, one = ~nodes.rows[:, None], one.with_matrices(decouple, preparation.resources)
    return replace(one.with_blocks(kept.__mul__, kept.__mul__), initial=kept * one.initial)


def _with_driven_nodes_algebraic(preparation: Preparation) -> Preparation:
    """A control p u on a node with the penalty p makes x = u there: an equation with no mass.

    A regulator's X has such a node among its outputs. A reduced model needs no X on it either.
    """
    is_reduced = preparation.plan.data.role.is_reduced
    if not any(preparation.sides.collect(lambda one: one.outputs.shape[1] > 0)):
        return preparation

    def idle(one: SideData) -> SideData:
        return replace(one, outputs=0 * one.outputs, source=(not is_reduced) * one.source)

    nodes = _nodes(preparation.mapped(idle), Removal.ALL)
    if not preparation.sides.world.any(any(one.error for one in nodes.values())):
        return preparation
    undriven = _nodes(preparation, Removal.ALL)

    def algebraic(one: SideData) -> SideData:
        A, M, team, found = one.A, one.M, one.team, nodes[one.side]
        rows = found.rows & ~undriven[one.side].rows
        is_fed, is_seen, is_started = (
            team.any(block[found.rows].any()) for block in (one.source, one.outputs, one.initial)
        )
        # Otherwise the input would reach the output at once, or its derivative would enter.
        is_plain = not (is_started or (is_fed and is_seen) or one.solver or one.update)
        if not (team.any(rows.any()) and is_plain):
            return one
        if M and team.any(not M.uncoupled_rows()[found.rows].all()):
            return one
        kept = 1.0 * ~found.rows
        mass = M.scaled(kept, kept) if M else A.scaled(0 * kept, kept, plus_diagonal=kept)
        preparation.resources.callback(mass.close)
        return replace(one, M=mass, caveats=one.caveats.plus(found.error))

    return preparation.mapped(algebraic)


def _rate_of_update(one: SideData) -> float:
    if one.update is None:
        return 0.0
    U, V = one.update
    sizes = np.abs(U) @ one.team.sum(np.abs(V).sum(axis=0))
    return one.team.largest(ratio(sizes, one.M.row_sizes) if one.M else sizes)


def _nodes_now(sides: Sides[SideData], times: Array, is_dual: bool) -> dict[Side, Nodes]:
    """A penalty must also be fast beside the other side, less that side's own penalties."""
    rates = [0.0] * len(sides.all)

    def find(one: SideData) -> Nodes:
        other = max(rates[-1 - one.side], _rate_of_update(one))
        if one.second_order:  # whose nodes are gone
            return Nodes(np.zeros(len(one.source), bool), 0, 0.0, one.team.largest(one.A.row_sizes))
        blocks = one.entering, one.initial, one.observing
        return find_nodes(one.A, one.M, *blocks, times, other, is_dual)

    while True:
        nodes = sides.each(find)
        found = sides.share({side: (one.top_rate, one.error) for side, one in nodes.items()})
        tops = [top for top, _ in found]
        if tops == rates or not any(error for _, error in found):
            return nodes
        rates = tops


def _nodes(preparation: Preparation, removal: Removal) -> dict[Side, Nodes]:
    """Those at a typical time, which are nodes also where any coefficient is least or largest."""
    sides, plan, curves = preparation.sides, preparation.plan, preparation.curves
    times, is_dual = plan.axis.elapsed, plan.data.role.is_dual
    if removal in _RECENT:  # X(t0) is added to the answer as it was given
        times = times[times > 0]
    if removal in _PASSING_ON:  # an initial value is passed on, unless the equation observes it
        sides = sides.map(
            lambda one: replace(one, initial=one.observing.any(axis=1)[:, None] * one.initial)
        )
    nodes = _nodes_now(sides, times, is_dual)
    if not (curves and sides.world.any(any(one.count for one in nodes.values()))):
        return nodes

    def at(coefficients: list[Array], resources: ExitStack, one: SideData) -> SideData:
        A, update = sum_of_terms(one.terms, coefficients[one.side])
        return replace(one, A=resources.enter_context(closing(A)), update=update)

    for coefficients in curves.extremes():
        with ExitStack() as resources, sides.world.together():
            frozen = sides.map(functools.partial(at, coefficients, resources))
            for side, then in _nodes_now(frozen, times, is_dual).items():
                rows, error = nodes[side].rows & then.rows, max(nodes[side].error, then.error)
                count = int(sides.team.sum(rows.sum()))
                nodes[side] = replace(then, rows=rows, count=count, error=error)
    return nodes


def _with_data_moved(one: SideData, rows: Array, preparation: Preparation) -> SideData:
    """With the source moved off these nodes, which follow it at once.

    Nodes that M knows nothing of are left to be algebraic unknowns like any other.
    """
    A, M, team = one.A, one.M, one.team
    if not team.any(one.source[rows].any()):
        return one
    data = np.zeros_like(one.source, order="F")
    data[rows] = -one.source[rows] / A.diagonal()[rows, None]
    if M and not team.any(M.apply(data).any()):
        return one
    if M:  # M D = 0 in the other rows, so that the data's derivative does not enter
        try:
            with closing(M.scaled(1.0 * ~rows, np.ones(len(rows)))) as others, team.together():
                data = solve_beside_zero_rows(others, data, one.side, preparation.context())
        except SolveFailed:  # the pencil will say what is wrong with M
            return one
    if preparation.varies(one, data):
        raise InputError(
            f"the source {one.side.source} has boundary values at nodes on which terms of "
            f"{one.side.operator}(t) act that depend on time. Subtract those values from the "
            "unknowns, and add their products with the terms to the source."
        )
    source = one.source + A.apply(data)
    if one.update:
        source += one.update[0] @ team.sum(one.update[1].T @ data)
    data = one.frame.restore(data)
    frame = replace(one.frame, direct=Direct(data, 0 * data, 0 * data))
    return replace(one, source=~rows[:, None] * source, frame=frame)


def _without(one: SideData, nodes: Nodes, preparation: Preparation, removal: Removal) -> SideData:
    kept, M, side = ~nodes.rows[:, None], one.M, one.side
    initial, warnings = kept * one.initial, []
    may_jump = one.team.any((~kept * one.initial).any())
    passed = 0 * initial
    if may_jump and removal in _PASSING_ON:  # A x acts on the other rows for the time m / |a|
        lives = ratio(M.diagonal() if M else 1, np.abs(one.A.diagonal()))
        passed = kept * one.A.apply(np.where(kept, 0, lives[:, None]) * one.initial)
    if not M:
        initial = initial + passed
    elif may_jump:  # while the nodes drop to zero, M x stays as it is in the other rows
        direct = one.frame.direct
        is_zero = ~direct.data.any(axis=1, keepdims=True) if direct else True
        if not preparation.plan.options.project_initial:
            warnings = _initial_value_warnings(side, M, is_zero * one.initial)
        try:
            initial = nodes.stopped(M, one.initial, side.mass, preparation.context(), passed)
        except SolveFailed:  # the pencil will say what is wrong with M
            return one
    return replace(
        decoupled(one, nodes, preparation),
        initial=initial,
        frame=replace(one.frame, may_jump=may_jump),
        caveats=one.caveats.plus(nodes.error, warnings),
    )


def _initial_value_warnings(side: Side, M: Operator, initial: Array) -> list[str]:
    total, shown = listed(M.team, M.rows.start, (M.row_sizes == 0) & initial.any(axis=1))
    return [
        f"{side.initial} is not zero at {total} Dirichlet nodes (rows {shown}, counted from 0). "
        "X jumps to zero there at once, as it would under a penalty."
    ] * (total > 0)
