"""From the factors of both prepared sides to the terms of the small equation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, norm, norms, ratio
from ..errors import InputError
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


@dataclass(frozen=True)
class _Summary:
    """What all ranks need to know of a prepared side."""

    balanced: FactorPair  # R factors
    user: FactorPair
    has_weights: bool
    exponent: int
    consistency: tuple[Array, Array] | None  # of a Descriptor's `initial_defect`, and Z
    data: Array | None  # of the direct part's, if there is one


def fit_terms(
    placement: Placement, team: Team, prepared: dict[Side, Prepared], plan: Plan, notes: list[str]
) -> tuple[Terms, list[Criterion]]:
    """The terms and their stopping tests. Wide factors in `prepared` are replaced by thin ones."""
    summaries = _summaries(placement, team, prepared)
    _require_consistent(summaries, plan)
    if data := _compress_terms(placement, team, prepared, summaries, plan, notes):
        plan, summaries = replace(plan, data=data), _summaries(placement, team, prepared)
    terms, criteria = _terms(placement.world, summaries, plan)
    _require_solvable(summaries, terms, plan)
    return terms, criteria


def _summarize(team: Team, one: Prepared) -> _Summary:
    units = one.units
    balanced = user = FactorPair(r_factor(team, one.source), r_factor(team, one.initial))
    if units.of_unknowns is not None:
        source, initial = units.of_equations * one.source, units.of_unknowns * one.initial
        user = FactorPair(r_factor(team, source), r_factor(team, initial))
    consistency, data = None, r_factor(team, one.direct.data) if one.direct else None
    if isinstance(one, Descriptor):
        consistency = r_factor(team, one.initial_defect), r_factor(team, one.initial_checked)
    return _Summary(balanced, user, one.has_weights, units.largest_equation, consistency, data)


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
            if share > plan.consistency:
                raise inconsistent_initial_value(side, share)


def _require_solvable(summaries: list[_Summary], terms: Terms, plan: Plan) -> None:
    left, right, shapes = summaries[0].data, summaries[-1].data, terms.source.shapes
    if left is None or right is None:
        return
    gross = norms(np.abs(left) @ np.abs(shapes) @ np.abs(right).T).max()
    if norms(left @ shapes @ right.T).max() > plan.consistency * gross:
        raise InputError(
            "the equation has no solution: where a zero row of M meets a zero column of N, as in a "
            "corner between two boundaries, it says that the source is zero, but the source is "
            "not. Set E or F to zero there, in each column in which the other has data."
        )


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
    allows for less rounding: with those they stay as they are. So they do beside a direct part.
    """
    data, options = plan.data, plan.options
    if options.checkpoint or options.error_bound or options.stop == Stop.OUTPUTS:
        return None
    if any(one.data is not None for one in summaries):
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
