"""From a method's outcome to the user's Solution: the transformations, undone."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..api.data import ProblemData
from ..api.factor import Factor
from ..api.solution import Analysis, Record, Solution, Stats
from ..base.arrays import EPS, Array, equilibrated, numerical_ranks, symmetric_part
from ..base.reason import Conclusion
from ..base.side import Side
from ..dense.completion import Completion
from ..dense.realization import Reached
from ..dense.windowed_output import WindowedOutput
from ..equations.dense_output import DenseOutput
from ..linalg import convert
from ..linalg.block_vectors import hstack, r_factor
from ..parallel.runtime import versions
from .plan import Attempt
from .real_form import as_complex
from .side import Preparation, SideData


@dataclass(frozen=True)
class Outcome:
    """X(times[i]) = factors[LEFT] cores[i] factors[RIGHT]^T, in the prepared coordinates."""

    times: Array
    factors: dict[Side, Array]  # this rank's rows on its team; `restore` uses them up
    R_factors: list[Array]  # by side, of the restored factors
    cores: Array
    ranks: Array
    verdict: Conclusion
    iterations: int
    dense: DenseOutput | WindowedOutput | None = None
    completion: Completion = field(default_factory=Completion)  # but for the initial value
    source_values: Array | None = None  # S at the times, if there is a direct part
    error_bound: Array | None = None
    log_norms: tuple[float, float] | None = None
    analysis: Analysis | None = None
    reached: Reached | None = None
    change_values: Sequence[Array] = ()  # by side, the completion's c_k at the times
    is_whole: bool = True  # whether it has reached the last output time
    again: Attempt | None = None  # if the method would do better from the start


def _factors(preparation: Preparation, outcome: Outcome) -> list[Factor]:
    """[V, Q, V_1, V_2, ...] in the user's layout."""
    placement, world = preparation.placement, preparation.sides.world

    def restored(one: SideData) -> Array:
        V, frame = outcome.factors.pop(one.side), one.frame
        more = [frame.direct.in_columns(one.team)[0]] if frame.direct else []
        more += [change(V) for change in frame.changes]
        return hstack(frame.restore(V), *more) if more else np.asfortranarray(frame.restore(V))

    blocks = preparation.sides.each(restored)
    widths = preparation.sides.share({side: block.shape[1] for side, block in blocks.items()})
    factors = []
    for side, width, R in zip(preparation.sides.all, widths, outcome.R_factors, strict=True):
        local = placement.to_user(side, blocks.pop(side, None), width)
        R = R if R.shape[1] == width else r_factor(world, local)
        factors.append(Factor(local, R, placement.user_layouts[side], world))
    return factors


def _with_initial_value(factors: list[Factor], data: ProblemData) -> tuple[list[Factor], Array]:
    """With Z and W as further columns; and X(t0)'s core."""
    wider = []
    for old, side in zip(factors, data.sides, strict=True):
        assert old.team
        Z = convert.to_rows(side.initial, old.team, "initial").dense().moved(old.layout)
        local = hstack(old.local, Z.local)
        wider.append(Factor(local, r_factor(old.team, local), old.layout, old.team))
    margins = [(one.local.shape[1], 0) for one in (factors[0], factors[-1])]
    return wider, np.pad(data.initial_core, margins)


def restore(
    preparation: Preparation, outcome: Outcome, history: list[Record], stats: Stats
) -> Solution:
    """Collective."""
    plan, sides, verdict = preparation.plan, preparation.sides, outcome.verdict
    factors, completion = _factors(preparation, outcome), outcome.completion
    elapsed, ranks, dense = np.abs(outcome.times - plan.axis.start), outcome.ranks, outcome.dense
    if outcome.source_values is not None:
        ranks = ranks + completion.added_ranks(outcome.cores, elapsed, outcome.source_values)
    facts = sides.collect(lambda one: (one.frame.may_jump, one.caveats.warnings, one.caveats.hints))
    may_jump = any(one for one, *_ in facts) and not plan.options.project_initial
    if may_jump and (dense or not elapsed.all()):
        factors, start = _with_initial_value(factors, plan.data)
        core = equilibrated(plan.data.initial_core)[1]
        ranks = np.where(elapsed == 0, numerical_ranks(core[None], max(core.shape) * EPS), ranks)
        completion = replace(completion, start=start)
    cores = completion(outcome.cores, elapsed, outcome.source_values, outcome.change_values)
    if len(factors) == 1 and completion.changes[0]:
        cores = symmetric_part(cores)
    warnings = [*itertools.chain(*(own for _, own, _ in facts)), *verdict.warnings]
    if not verdict.reason.is_converged:
        warnings += itertools.chain(*(hints for *_, hints in facts))
    solution = Solution(
        t=plan.times if outcome.is_whole else outcome.times,
        converged=verdict.reason.is_converged,
        reason=verdict.reason,
        iterations=outcome.iterations,
        residual=verdict.residual,
        error_estimate=verdict.error_estimate,
        time_error=verdict.time_error,
        error_bound=outcome.error_bound,
        log_norms=outcome.log_norms,
        history=history[:],
        stats=stats,
        warnings=warnings + plan.warnings,
        settings=plan.options.record() | {"ranks": sides.world.size},
        versions=dict(versions()),
        _factors=(factors[0], factors[-1]),
        _cores=cores,
        _ranks=np.minimum(ranks, min(min(one.size, one.local.shape[1]) for one in factors)),
        _analysis=outcome.analysis,
        _reached=outcome.reached,
        _feedthrough=sides.collect(
            lambda one: one.reduction.feedthrough if one.reduction else None
        )[0],
        _dense=dense and replace(dense, arrays={**dense.arrays, **completion.arrays()}),
    )
    return as_complex(solution) if plan.is_complex else solution
