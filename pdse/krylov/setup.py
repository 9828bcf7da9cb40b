"""From the user's matrices to a pair of empty spaces, each on its team."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Array, norm, ratio
from ..errors import InputError
from ..linalg.block_vectors import r_factor
from ..linalg.ksp import TIGHTEST, Accuracy, SolveCounts, SolverContext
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
from .descriptor.preparation import Descriptor, constrain, inconsistent_initial_value, is_descriptor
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
_CONSISTENT = 1e-10  # chosen: the share of X(t0) that may break a constraint at any rtol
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
    warnings: list[str]  # about the data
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
    consistency: tuple[Array, Array] | None  # a Descriptor's `initial_defect` and `initial_size`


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

        counts = {side: SolveCounts() for side in placement.own_sides}  # of the constraints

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
                    prepared[side] = _prepare_any(
                        one,
                        nodes[side],
                        plan,
                        replace(context(Accuracy(TIGHT)), counts=counts[side]),
                        resources,
                    )
            structures = [rows.structure for rows in moved]
            del moved
            summaries = _summaries(placement, team, prepared)
            _require_consistent(summaries, plan)
            if data := _compress_terms(placement, team, prepared, summaries, plan, notes):
                plan, summaries = replace(plan, data=data), _summaries(placement, team, prepared)
            terms, criteria = _terms(world, summaries, plan)
            tolerance, spaces = criteria[-1].relative_tolerance, {}
            with team.together():
                for side, one in prepared.items():
                    units = replace(one.units, has_weights=len(criteria) > 1)
                    structure = structures[side].mapped(units.balance_unknowns)
                    solvers = replace(context(_accuracy(tolerance, options)), structure=structure)
                    if isinstance(one, Descriptor):
                        solvers = replace(solvers, counts=counts[side])
                    pencil = one.pencil(units, options.petsc_options_prefix, solvers)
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
    rates = [0.0] * len(placement.sides)
    while True:
        with team.together():
            nodes = {
                side: find_nodes(
                    one.A,
                    one.M,
                    one.inputs,
                    one.initial,
                    one.outputs,
                    plan.axis.elapsed,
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


def _without_nodes(
    one: Prepared, nodes: Nodes, plan: Plan, context: SolverContext, resources: ExitStack
) -> Prepared:
    if not one.is_assembled:
        return one
    # A user's solver knows the matrices with their nodes.
    if (plan.saved is None or plan.saved.has_removed_nodes) and one.solver is None:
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


def _prepare_any(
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
    if role.is_feedback and one.feedthrough is not None:
        raise InputError(
            "the algebraic equations pass the input or the noise straight through to the output: "
            "C2 A22^-1 B2 is not zero. That adds cross terms, which lqr and kalman do not have."
        )
    return one if plan.data.quadratic_core is not None else replace(one, quadratic=None)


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
    consistency = (one.initial_defect, one.initial_size) if isinstance(one, Descriptor) else None
    return _Summary(balanced, user, one.has_weights, units.largest_equation, consistency)


def _summaries(placement: Placement, team: Team, prepared: dict[Side, Prepared]) -> list[_Summary]:
    with team.together():
        own = {side: _summarize(team, one) for side, one in prepared.items()}
    return placement.share(own)


def _require_consistent(summaries: list[_Summary], plan: Plan) -> None:
    for side, one in zip(Side, summaries, strict=False):
        if one.consistency:
            core = plan.data.initial_core.T if side else plan.data.initial_core
            other = summaries[-1 - side]
            right = other.consistency[1] if other.consistency else other.balanced.initial
            share = float(ratio(*(norm(R @ core @ right.T) for R in one.consistency)))
            if share > max(plan.options.rtol, _CONSISTENT):
                raise inconsistent_initial_value(side, share)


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
    poles, why = poles_for(krylov, pencil.can_shift, target, plan.rates, weights, budget.steps)
    weighted = f", orthogonal in {pencil.mass_name}" if pencil.is_weighted else ""
    pencil.note(f"{pencil.name}: {poles.kind} Krylov space{weighted}, {why}")
    return Space(pencil, one, poles, budget, is_steady=not plan.axis.slowest_rate)
