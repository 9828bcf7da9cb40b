"""From the factors of both prepared sides to the terms of the small equation."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..arrays import Array, norm, ratio
from ..linalg.block_vectors import r_factor
from ..options import Options, Stop
from ..parallel.team import Team
from ..problem_data import ProblemData, Side
from ..projected.criterion import Criterion
from ..projected.terms import FactorPair, Terms
from ..time_functions import kinks_of
from .compression import Compressed, compress
from .descriptor.preparation import Descriptor, inconsistent_initial_value
from .placement import Placement
from .plan import Plan
from .preparation import Prepared

_CONSISTENT = 1e-10  # chosen: the share of X(t0) that may break a constraint at any rtol


@dataclass(frozen=True)
class _Summary:
    """What all ranks need to know of a prepared side."""

    balanced: FactorPair  # R factors
    user: FactorPair
    has_weights: bool
    exponent: int
    consistency: tuple[Array, Array] | None  # a Descriptor's `initial_defect` and `initial_size`


def fit_terms(
    placement: Placement, team: Team, prepared: dict[Side, Prepared], plan: Plan, notes: list[str]
) -> tuple[Terms, list[Criterion]]:
    """The terms and their stopping tests. Wide factors in `prepared` are replaced by thin ones."""
    summaries = _summaries(placement, team, prepared)
    _require_consistent(summaries, plan)
    if data := _compress_terms(placement, team, prepared, summaries, plan, notes):
        plan, summaries = replace(plan, data=data), _summaries(placement, team, prepared)
    return _terms(placement.world, summaries, plan)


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
