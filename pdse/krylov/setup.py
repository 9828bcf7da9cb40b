"""From the user's matrices to a pair of empty spaces, each on its team."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Array, norm
from ..linalg.block_vectors import r_factor
from ..linalg.ksp import TIGHTEST, Accuracy, SolverContext
from ..linalg.operator import Operator, check_products
from ..linalg.petsc_options import prefix_of
from ..options import Krylov, Options, Stop
from ..parallel.team import Team
from ..parallel.timing import Phase, timed
from ..problem import ProblemData, Side, Sylvester
from ..projected.criterion import Criterion
from ..projected.terms import FactorPair, Terms
from ..time_axis import TimeAxis
from ..time_functions import kinks_of
from .compression import Compressed, compress
from .dirichlet import Nodes, find_nodes, penalty_hints
from .pair import SpacePair
from .pencil import Pencil
from .placement import Placement, SideRows
from .pole_selection import Rates
from .poles import poles_for
from .preparation import Prepared
from .space import Budget, Space
from .units import Balancer, Units, uniform_units

# Chosen: the shares of a rank's memory. The rest is for the matrices and the answer's factors.
FOR_FACTORIZATION, FOR_BASIS = 1 / 2, 1 / 4
# Counted, roughly: the k x k matrices that rank 0 holds, and those for each output time.
_SMALL_MATRICES, _PER_OUTPUT = 200, 6
TIGHT = 1e-12  # chosen: the tolerance of iterative solves that must serve any rtol


class SavedUnits(Protocol):
    """A checkpoint's basis is in the units of the run that wrote it."""

    @property
    def has_removed_nodes(self) -> bool: ...

    def is_weighted(self, side: Side) -> bool:
        """Whether the basis is orthogonal in the mass matrix."""

    def exponents(self, side: Side, size: int, rows: slice) -> Array:
        """Those of the unknowns and of the equations, as two columns."""


@dataclass(frozen=True)
class Plan:
    """What the spaces are built for."""

    problem: Sylvester
    data: ProblemData
    options: Options
    axis: TimeAxis
    shown: Array | slice  # the user's output times among those of the axis
    saved: SavedUnits | None = None

    @property
    def rates(self) -> Rates:
        later = self.axis.elapsed[self.axis.elapsed > 0].tolist() or [self.axis.horizon]
        return Rates(slowest=1 / later[-1], earliest=1 / later[0])

    def criterion(self, terms: Terms, exponent: int) -> Criterion:
        """For equations that have been divided by 2^exponent."""
        options, times = self.options, self.axis.elapsed
        over_interval = options.stop == Stop.INTERVAL
        with np.errstate(all="ignore"):
            atol = min(float(np.ldexp(options.atol, -exponent)), 1e300)
        return Criterion(
            times=times,
            horizon=self.axis.horizon,
            source_norms=terms.source_norms(times, options.norm, over_interval),
            rtol=options.rtol,
            atol=atol,
            error_atol=options.atol,
            norm=options.norm,
            over_interval=over_interval,
        )


@dataclass(frozen=True)
class _Summary:
    """What all ranks need to know of a prepared side."""

    balanced: FactorPair  # R factors
    user: FactorPair
    has_weights: bool
    exponent: int


@contextmanager
def open_spaces(
    placement: Placement, sides: list[SideRows], plan: Plan, leader: SpacePair | None = None
) -> Iterator[tuple[SpacePair, list[Criterion]]]:
    """The spaces, and the test in the user's units and then in the balanced ones, if they differ.

    All that PETSc holds is destroyed at the end. The list is emptied, to free the user's layout.
    If a `leader` with the same placement has the same pencil, the spaces follow its poles.
    """
    world, options, notes = placement.world, plan.options, list[str]()
    with ExitStack() as resources, world.together():
        team = leader.team if leader else resources.enter_context(placement.team())
        moved = [placement.to_team(sides.pop(0)) for _ in placement.sides]
        memory = world.memory_per_rank / max(len(placement.own_sides), 1)
        matrices = _SMALL_MATRICES + _PER_OUTPUT * len(plan.axis.outputs)
        columns = math.sqrt(world.memory_of_root / (8 * matrices))
        budget = Budget(options.max_iterations, FOR_BASIS * memory, columns)

        def context(accuracy: Accuracy) -> SolverContext:
            return SolverContext(accuracy, FOR_FACTORIZATION * memory, notes.append)

        with timed(Phase.SETUP):
            with team.together():
                prepared = {
                    side: as_given(placement, moved[side], team, plan, resources)
                    for side in placement.own_sides
                }
            nodes = dirichlet_nodes(placement, team, prepared, plan)
            with team.together():
                for side, one in prepared.items():
                    prepared[side] = prepare(
                        one, nodes[side], plan, context(Accuracy(TIGHT)), resources
                    )
            structures = [rows.structure for rows in moved]
            del moved
            summaries = _summaries(placement, team, prepared)
            if data := _compress_terms(placement, team, prepared, summaries, plan, notes):
                plan, summaries = replace(plan, data=data), _summaries(placement, team, prepared)
            terms, criteria = _terms(world, summaries, plan)
            tolerance, spaces = criteria[-1].relative_tolerance, {}
            with team.together():
                for side, one in prepared.items():
                    units = replace(one.units, has_weights=len(criteria) > 1)
                    structure = structures[side].mapped(units.balance_unknowns)
                    solvers = replace(context(_accuracy(tolerance, options)), structure=structure)
                    pencil = Pencil(
                        side, one.A, one.M, units, options.petsc_options_prefix, solvers
                    )
                    resources.callback(pencil.close)
                    follows = leader and pencil.borrow_solvers(leader.spaces[side].pencil)
                    pencil.prepare()
                    pencil.is_weighted &= plan.saved is None or plan.saved.is_weighted(side)
                    spaces[side] = _space(pencil, one, terms, tolerance, plan, budget)
                    if leader and follows:
                        leader.spaces[side].follower = spaces[side]
                    del one
        del prepared, structures
        world.meet()
        yield (
            SpacePair(placement, team, spaces, terms, plan.axis, options.max_iterations, notes),
            criteria,
        )


def _accuracy(tolerance: float, options: Options) -> Accuracy:
    """Of iterative solves, at first. A checkpoint may be resumed with a tighter rtol."""
    if options.checkpoint:
        return Accuracy(TIGHT)
    return Accuracy(min(max(tolerance / 100, TIGHTEST), 1e-6), may_relax=True)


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
    return Prepared(side, A, M, rows.source.local, rows.initial.local, users, quadratic)


def dirichlet_nodes(
    placement: Placement, team: Team, given: dict[Side, Prepared], plan: Plan
) -> dict[Side, Nodes]:
    """A penalty must also be fast beside the other side, less that side's own penalties."""
    rates = [0.0] * len(placement.sides)
    while True:
        with team.together():
            nodes = {
                side: find_nodes(
                    one.A,
                    one.M,
                    one.source,
                    one.initial,
                    one.quadratic,
                    plan.axis.elapsed,
                    rates[-1 - side],
                )
                for side, one in given.items()
            }
        found = placement.share({side: (one.top_rate, one.error) for side, one in nodes.items()})
        tops = [top for top, _ in found]
        if tops == rates or not any(error for _, error in found):
            return nodes
        rates = tops


def prepare(
    one: Prepared, nodes: Nodes, plan: Plan, context: SolverContext, resources: ExitStack
) -> Prepared:
    if not one.is_assembled:
        return one
    side, saved, prefix = one.side, plan.saved, plan.options.petsc_options_prefix
    quiet = context.without_log()
    if saved is None or saved.has_removed_nodes:
        one = one.without_dirichlet_nodes(nodes, prefix_of(prefix, side.mass), quiet, resources)
    one = replace(one, hints=tuple(penalty_hints(side, one.A)))
    if saved:
        units = Units.of(one.A.team, *saved.exponents(side, one.A.size, one.A.rows).T)
    elif plan.options.stop == Stop.OUTPUTS:  # the paper's test, and so the paper's basis
        units = uniform_units(one.A, one.M)
    else:
        balancer = Balancer(plan.rates.slowest, prefix_of(prefix, side.operator) + "units_", quiet)
        units = balancer.choose(
            one.A, one.M, one.source, one.initial, _weighted_quadratic(one, plan.data)
        )
    if units.has_weights:
        context.note(f"{side.operator}: badly scaled, so it is solved in balanced units")
    return one.in_units(units, resources)


def _weighted_quadratic(one: Prepared, data: ProblemData) -> Array | None:
    if one.quadratic is None or data.quadratic_core is None:
        return None
    of_source = 1.0 if callable(data.source_core) else norm(data.source_core)
    return math.sqrt(of_source) * math.sqrt(norm(data.quadratic_core)) * one.quadratic


def _summarize(team: Team, one: Prepared) -> _Summary:
    units = one.units
    balanced = user = FactorPair(r_factor(team, one.source), r_factor(team, one.initial))
    if units.of_unknowns is not None:
        source, initial = units.of_equations * one.source, units.of_unknowns * one.initial
        user = FactorPair(r_factor(team, source), r_factor(team, initial))
    return _Summary(balanced, user, units.has_weights, units.largest_equation)


def _summaries(placement: Placement, team: Team, prepared: dict[Side, Prepared]) -> list[_Summary]:
    with team.together():
        own = {side: _summarize(team, one) for side, one in prepared.items()}
    return placement.share(own)


def _compress_terms(
    placement: Placement,
    team: Team,
    prepared: dict[Side, Prepared],
    summaries: list[_Summary],
    plan: Plan,
    notes: list[str],
) -> ProblemData | None:
    """Replace the wide factors in `prepared`, if any can be, and return the data with their cores.

    A checkpoint identifies the factors, the paper's steps depend on them, and the error bound
    allows for less rounding: with those they stay as they are.
    """
    data, options = plan.data, plan.options
    if options.checkpoint or options.error_bound or options.stop == Stop.OUTPUTS:
        return None
    views = [one.user for one in summaries], [one.balanced for one in summaries]

    def thinner(term: str, core: Array) -> Compressed | None:
        factors = {side: getattr(one, term) for side, one in prepared.items()}
        R_factors = [[getattr(pair, term) for pair in view] for view in views]
        if found := compress(placement, team, factors, core, R_factors, options.rtol):
            notes.append(
                f"{term}: compressed from {max(core.shape)} to {max(found.core.shape)} columns"
            )
        return found

    if not callable(data.source_core) and (E := thinner("source", data.source_core)):
        data = replace(data, source_core=E.core)
        for side, one in prepared.items():
            prepared[side] = replace(one, source=E.factors[side], source_error=E.errors[side])
    if Z := thinner("initial", data.initial_core):
        data = replace(data, initial_core=Z.core)
        for side, one in prepared.items():
            prepared[side] = replace(one, initial=Z.factors[side], initial_error=Z.errors[side])
    return None if data is plan.data else data


def _terms(world: Team, summaries: list[_Summary], plan: Plan) -> tuple[Terms, list[Criterion]]:
    left, right, data = summaries[0], summaries[-1], plan.data
    rtol = plan.options.rtol or Options.rtol
    terms = Terms.fitted(
        data.source_core,
        data.initial_core,
        left.balanced,
        right.balanced,
        plan.axis,
        rtol,
        kinks_of(data.source_core),
        world.on_root,
    )
    if data.quadratic_core is not None:
        terms = replace(terms, quadratic_core=plan.axis.sign * data.quadratic_core)
    views = [terms]
    if left.has_weights or right.has_weights:
        views.insert(0, replace(terms, left=left.user, right=right.user))
    return terms, [plan.criterion(view, left.exponent + right.exponent) for view in views]


def _space(
    pencil: Pencil, one: Prepared, terms: Terms, tolerance: float, plan: Plan, budget: Budget
) -> Space:
    # Chosen: each side may use a third of the tolerance, and truncation the rest.
    target, weights = tolerance / 3, terms.weights()[pencil.side]
    krylov = Krylov(plan.options.krylov)
    poles, why = poles_for(krylov, pencil.is_assembled, target, plan.rates, weights, budget.steps)
    weighted = f", orthogonal in {pencil.mass_name}" if pencil.is_weighted else ""
    pencil.note(f"{pencil.name}: {poles.kind} Krylov space{weighted}, {why}")
    return Space(pencil, one, poles, budget, is_steady=not plan.axis.slowest_rate)
