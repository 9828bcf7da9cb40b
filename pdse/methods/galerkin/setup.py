"""From the prepared sides to two empty Krylov spaces, and the controller that steers them."""

from __future__ import annotations

import math
from dataclasses import replace

from ...accuracy.candidate import Output
from ...accuracy.criterion import Criterion
from ...api.options import Options
from ...api.time_functions import kinks_of
from ...base.choices import Krylov, Stop
from ...equations.terms import Terms
from ...krylov import polynomials
from ...krylov.pencil import Pencil
from ...krylov.poles import poles_for
from ...krylov.reach import reachable_rows, uncoupled_rates
from ...krylov.space import Budget, Space
from ...linalg import convert
from ...prepare.direct import require_solvable
from ...prepare.frame import Undo
from ...prepare.plan import Plan
from ...prepare.side import Preparation, SideData
from ...solvers.context import TIGHTEST, Accuracy
from .controller import Controller
from .identity import are_the_same
from .schedule import Cautious, Economical
from .spaces import Spaces

# Counted, roughly: the k x k matrices that rank 0 holds, and those for each output time.
_SMALL_MATRICES, _PER_OUTPUT = 200, 6


def set_up(preparation: Preparation, leader: Spaces | None) -> tuple[Spaces, Controller]:
    """If a `leader` has the same pencil, the spaces follow its poles."""
    plan, world = preparation.plan, preparation.sides.world
    if any(preparation.sides.collect(lambda one: one.frame.changes_norms)):  # then both need both
        preparation = preparation.mapped(lambda one: replace(one, frame=one.frame.then(Undo())))
    terms = _terms(preparation)
    if plan.options.dense_output and terms.fit:
        axis, places = plan.axis.with_outputs(terms.source.before_rises())
        plan = replace(plan, axis=axis, shown=places[plan.shown])
        preparation = replace(preparation, plan=plan)
        terms = replace(terms, fit=replace(terms.fit, axis=axis))
    criteria = _criteria(preparation, terms)
    require_solvable(preparation, terms.source)
    matrices = _SMALL_MATRICES + _PER_OUTPUT * len(plan.axis.outputs)
    budget = Budget(
        plan.options.max_iterations,
        plan.policy.resources.for_basis * preparation.memory,
        math.sqrt(world.memory_of_root / (8 * matrices)),
        plan.rates.slowest,
    )
    tolerance = criteria[-1].relative_tolerance

    def space(one: SideData) -> Space:
        first = leader.sides.own[one.side] if leader else None
        return _space(preparation, one, terms, tolerance, budget, first)

    spaces = Spaces(preparation, preparation.sides.map(space), terms)
    return spaces, _controller(criteria, plan, spaces.has_direct_part)


def _terms(preparation: Preparation) -> Terms:
    plan, sides, core = preparation.plan, preparation.sides, preparation.source_core
    factors = sides.collect(SideData.r_factors)
    return Terms.fitted(
        plan.equation,
        core,
        preparation.initial_core,
        (factors[0], factors[-1]),
        plan.axis,
        plan.options.rtol or Options.rtol,
        kinks_of(core),
        sides.world.on_root,
    )


def _criteria(preparation: Preparation, terms: Terms) -> list[Criterion]:
    """The test in the user's norms, and then in the prepared ones if those differ."""
    exponents = preparation.sides.collect(lambda one: one.frame.exponent)
    return [
        _criterion(preparation.plan, terms, view, exponents[0] + exponents[-1])
        for view in range(len(terms.factors[0]))
    ]


def _criterion(plan: Plan, terms: Terms, view: int, exponent: int) -> Criterion:
    """For equations that have been divided by 2^exponent."""
    options, times = plan.options, plan.axis.elapsed
    over_interval = options.stop == Stop.INTERVAL
    return Criterion(
        times=times,
        horizon=plan.axis.horizon,
        source_norms=terms.source_norms(times, options.norm, over_interval, view),
        rtol=options.rtol,
        atol=plan.scaled_atol(exponent),
        error_atol=options.atol,
        norm=options.norm,
        over_interval=over_interval,
    )


def _pencil(
    preparation: Preparation, one: SideData, tolerance: float, leader: Space | None
) -> Pencil:
    plan, policy = preparation.plan, preparation.plan.policy.solvers
    tolerance = min(max(policy.share_of_rtol * tolerance, TIGHTEST), policy.loosest_tolerance)
    context = preparation.context(Accuracy(tolerance, may_relax=True))
    pencil = one.pencil(context, preparation.resources)
    if leader and are_the_same(pencil, leader.pencil):
        pencil.solvers = leader.pencil.solvers
    pencil.choose_inner_product()
    pencil.is_weighted &= plan.earlier is None or plan.earlier.is_weighted(one.side)
    return pencil


def _space(
    preparation: Preparation,
    one: SideData,
    terms: Terms,
    tolerance: float,
    budget: Budget,
    leader: Space | None,
) -> Space:
    plan, side, equation = preparation.plan, one.side, terms.equation
    pencil = _pencil(preparation, one, tolerance, leader)
    # Chosen: each side may use a third of the tolerance, and truncation the rest.
    settings = tolerance / 3, plan.rates, terms.weights()[side], budget.steps
    poles, why = poles_for(Krylov(plan.options.krylov), pencil.can_shift, *settings)
    if plan.options.krylov == Krylov.AUTO and polynomials.suit(pencil):
        poles = polynomials.PolynomialPoles(poles, *settings[:3])
    weighted = f", orthogonal in {side.mass}" if pencil.is_weighted else ""
    pencil.solvers.context.note(f"{side.operator}: {poles.kind} Krylov space{weighted}, {why}")
    reachable = reachable_rows(pencil, one.source.any(axis=1) | one.initial.any(axis=1))
    if equation.needs_all_modes and not plan.axis.slowest_rate and pencil.is_assembled:
        reachable = reachable | ~(uncoupled_rates(pencil) < 0)
    blocks = one.source, one.initial, equation.used(one.outputs)
    space = Space(pencil, blocks, reachable, poles, budget)
    if leader and pencil.solvers is leader.pencil.solvers:
        leader.follower = space
    return space


def _controller(criteria: list[Criterion], plan: Plan, is_bordered: bool) -> Controller:
    options, axis = plan.options, plan.axis
    rows = max(convert.shape_of(side.operator)[0] for side in plan.data.sides) // (
        1 + plan.is_complex
    )
    is_adaptive = options.krylov in (Krylov.AUTO, Krylov.RATIONAL)
    schedule = Economical(rows) if is_adaptive else Cautious()
    is_whole = options.dense_output or is_bordered  # which is stated in the whole bases
    # What is verified of a whole basis holds for all later answers in it.
    is_whole |= options.workspace is not None and not plan.data.role.is_reduced
    output = Output(
        options.integrator,
        axis.length,
        options.truncate,
        options.error_bound,
        is_whole,
        plan.data.role.is_reduced,
        plan.gains,
    )
    return Controller(criteria, schedule, output)
