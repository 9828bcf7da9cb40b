"""The set-up of every solve: sample, place, and transform.

A transformation takes a Preparation and returns one. It leaves in each side's `frame` what undoes
it, and `restore.py` takes the answer back through those.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..base.side import Side
from ..equations.varying_terms import VaryingTerms
from ..linalg.operator import Operator, check_products
from ..linalg.updated import Update, sum_of_terms, with_update
from ..parallel.sides import Notes, Sides
from ..parallel.team import Team
from ..parallel.timing import Phase, timed
from . import balancing, compression, dirichlet, second_order
from .constraints import reduction
from .frame import Frame
from .placement import Placement, SideRows, Term, spread
from .plan import Plan
from .sampling.terms import sample
from .side import Preparation, SideData
from .units import Units

Transform: TypeAlias = Callable[[Preparation], Preparation]

TRANSFORMS: tuple[Transform, ...] = (
    second_order.keep_structure,
    dirichlet.take_out_nodes,
    reduction.eliminate_constraints,
    balancing.balance,
    compression.compress,
)
# The others rest on A X N + M X B being all that is linear in X.
_WITH_REGULAR_MASS: tuple[Transform, ...] = (
    dirichlet.take_out_nodes,
    reduction.require_regular_mass,
    balancing.balance,
    compression.compress,
)


def prepare(
    plan: Plan, world: Team, resources: ExitStack, beside: Preparation | None = None
) -> Preparation:
    """Collective. It takes the same teams as an earlier one that it is to stand `beside`."""
    with timed(Phase.SETUP):
        preparation = _on_teams(plan, world, resources, beside)
        own = TRANSFORMS if plan.equation.is_sylvester_like else _WITH_REGULAR_MASS
        for transform in (*plan.policy.transforms, *own):
            preparation = transform(preparation)
    return preparation


def _on_teams(
    plan: Plan, world: Team, resources: ExitStack, beside: Preparation | None
) -> Preparation:
    data, curves = plan.data, None
    if plan.has_windows:
        given, curves = sample(plan, world)
    else:
        given = [spread(side, data, world) for side in list(Side)[: len(data.sides)]]
    placement = beside.placement if beside else Placement.of(given, world, plan.policy.resources)
    team = beside.sides.team if beside else resources.enter_context(placement.team())
    moved = (placement.to_team(given.pop(0)) for _ in data.sides)  # which frees the user's layout
    own = {rows.side: rows for rows in moved if world.rank in placement.owners[rows.side]}
    sizes = [rows.source.shape[0] for rows in own.values()] or [1]
    memory = world.memory_per_rank * max(sizes) / sum(sizes)
    sides = Sides(world, placement.owners, team, own).map(
        lambda rows: _as_given(rows, team, placement, plan, curves, resources)
    )
    cores = data.source_core, data.initial_core
    return Preparation(plan, placement, sides, *cores, curves, memory, Notes(world), resources)


def _as_given(
    rows: SideRows,
    team: Team,
    placement: Placement,
    plan: Plan,
    curves: VaryingTerms | None,
    resources: ExitStack,
) -> SideData:
    """Backwards in time, the pencil is (-A, M)."""
    side, sign = rows.side, plan.axis.sign

    def opened(term: Term, name: str, sign: float) -> tuple[Operator, Update | None]:
        operator, update = placement.operator(rows, term, team, name, sign)
        resources.callback(operator.close)
        if not operator.is_assembled:
            check_products(operator, name)
        return operator, update

    parts, terms = [opened(term, side.operator, sign) for term in rows.terms], list[Operator]()
    A, update = parts[0]
    if curves:
        terms = [resources.enter_context(closing(with_update(*part))) for part in parts]
        A, update = sum_of_terms(terms, curves.typical[side])
        resources.callback(A.close)
    M = opened(rows.mass, side.mass, 1.0)[0] if rows.mass else None
    if M and not M.is_assembled:
        check_products(M, side.mass, transpose=True)
    initial, is_load = np.asfortranarray(rows.initial.local), plan.data.role.initial_is_load
    return SideData(
        side,
        A,
        M,
        np.asfortranarray(rows.source.local),
        0 * initial if is_load else initial,
        np.asfortranarray(rows.outputs.local),
        Frame(Units.of_user(len(initial))),
        rows.structure,
        update,
        tuple(terms),
        initial if is_load else None,
        rows.solver and replace(rows.solver, sign=sign),
        tuple(
            resources.enter_context(closing(with_update(*opened(term, side.coupling(k), 1.0))))
            for k, term in enumerate(rows.couplings)
        ),
    )
