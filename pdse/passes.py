"""A solve whose matrices depend on time: passes through the windows, and their answer."""

from __future__ import annotations

import logging
import math
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from .arrays import Array, norms, numerical_ranks, ratio, symmetric_part
from .errors import InputError
from .factor import Factor
from .krylov.initial_value import with_initial_value
from .krylov.plan import Plan
from .krylov.sides import Sides
from .krylov.varying.setup import open_spaces
from .krylov.varying.space import WindowSpace
from .linalg.block_vectors import r_factor
from .options import Krylov, Options, Stop
from .parallel.runtime import versions
from .parallel.team import Team
from .projected.probing import TooRough
from .projected.truncation import cut
from .projected.varying.controller import WindowController
from .projected.varying.dense import WindowedOutput, output_cores
from .projected.varying.march import ERROR_FACTOR, Goal, March, Pass, conclude, stricter
from .projected.varying.terms import VaryingTerms
from .projected.verdict import Cause
from .reason import Reason
from .run import report
from .run.deadline import Deadline
from .run.report import Answer
from .run.window_checkpointer import WindowCheckpointer
from .run.window_observer import WindowObserver
from .solution import Solution, Stats
from .windows import march

log = logging.getLogger("pdse")


def _require_supported(plan: Plan) -> None:
    options = plan.options
    if math.isinf(plan.axis.outputs[-1]):
        raise InputError("there is no steady state for matrices that depend on time")
    unsupported = {
        f"integrator={options.integrator!r}": not options.integrator.is_exact,
        f"krylov={options.krylov!r}": options.krylov not in (Krylov.AUTO, Krylov.RATIONAL),
        f"stop={options.stop!r}": options.stop != Stop.INTERVAL,
        f"norm={options.norm!r}": options.norm != "fro",
        "error_bound": options.error_bound,
    }
    unsupported["shifted_solver"] = options.shifted_solver is not None
    unsupported["Updated"] = any(side.update for side in plan.data.sides)
    if given := [name for name, is_given in unsupported.items() if is_given]:
        raise InputError(
            f"{given[0]} is for constant A, B, E and F; leave it out if they depend on time"
        )


def solve_in_windows(plan: Plan, world: Team, resources: ExitStack) -> Answer:
    """Collective."""
    _require_supported(plan)
    options = plan.options
    deadline = Deadline(options.time_limit, options.stop_requested)
    checkpointer = (
        WindowCheckpointer(options, world, deadline, resources) if options.checkpoint else None
    )
    now, history = checkpointer.saved_pass() if checkpointer else (Pass(), [])
    reporter = resources.enter_context(report.progress(world, options.progress, options.callback))
    observer, work, answer = (
        WindowObserver(history, deadline, checkpointer, reporter),
        np.zeros(3),
        None,
    )
    while True:
        try:
            with open_spaces(plan, world, now.strictness) as (spaces, terms):
                if answer is None:
                    report.opening(plan.problem, spaces.placement)
                controller = _controller(spaces, terms, plan, now.strictness)
                if checkpointer:
                    checkpointer.attach(spaces, controller, now, plan)
                observer.attach(spaces, controller)
                limit = march(spaces, controller, observer)
                work += np.sum(spaces.collect(_work), axis=0)
                stats = Stats(*np.append(work, observer.tests).astype(int).tolist())
                if limit and answer:
                    return _interrupted(answer, limit, observer, stats)
                answer = _package(spaces, controller, limit, plan, observer, stats)
        except TooRough:
            if answer is None:
                raise
            return answer
        following = (
            None if limit else world.on_root(stricter, controller.goal, now, controller.march)
        )
        if following is None:
            return answer
        now = following
        if world.is_root:
            log.info(
                "earlier errors are amplified; starting again, %.0e times as strict",
                1 / now.strictness,
            )


def _interrupted(earlier: Answer, limit: Cause, observer: WindowObserver, stats: Stats) -> Answer:
    """The pass before has all output times, and its estimates tell which of them are accurate."""
    history = observer.history[:]
    solution = replace(
        earlier.solution, reason=limit.reason, iterations=len(history), history=history, stats=stats
    )
    text = f"this is the answer before a stricter attempt, in which {limit.text}"
    return Answer(solution, [*earlier.causes, Cause(limit.reason, text)], earlier.logged)


def _controller(
    spaces: Sides[WindowSpace], terms: VaryingTerms, plan: Plan, strictness: float
) -> WindowController:
    options, axis = plan.options, plan.axis
    exponents = spaces.collect(lambda space: space.given.units.largest_equation)
    with np.errstate(all="ignore"):
        atol = min(float(np.ldexp(options.atol, -exponents[0] - exponents[-1])), 1e300)
    goal = Goal(
        axis.elapsed,
        axis.horizon,
        options.rtol,
        atol,
        options.atol,
        options.dense_output,
        options.max_iterations,
        spaces.world.memory_per_rank / 4,
    )
    factors = spaces.collect(lambda space: r_factor(space.team, space.solved_source))
    return WindowController(terms, factors, goal, axis, strictness)


def _work(space: WindowSpace) -> tuple[int, int, int]:
    counts = space.pencil.typical.counts
    return counts.factorizations, counts.solves, sum(term.products for term in space.pencil.terms)


def _factors(spaces: Sides[WindowSpace]) -> list[Factor]:
    """The archives in the user's units and layout."""
    placement, world, factors = spaces.placement, spaces.world, []
    blocks = spaces.each(
        lambda space: np.ldexp(space.archive.columns, space.given.units.unknowns[:, None])
    )
    widths = spaces.collect(lambda space: space.archive.columns.shape[1])
    for side in placement.sides:
        local = placement.to_user(side, blocks.pop(side, None), widths[side])
        factors.append(Factor(local, r_factor(world, local), placement.user_layouts[side], world))
    return factors


def _truncated(cores: Array, factors: list[Factor], truncate: float) -> tuple[Array, Array, Array]:
    """The cores with the user's own truncation, their ranks, and their relative changes."""
    left, right = factors[0].R, factors[-1].R
    kept = np.array([cut(core, (left, right), truncate) for core in cores])
    kept = symmetric_part(kept) if len(factors) == 1 else kept
    small = left @ kept @ right.T
    ranks = numerical_ranks(small, truncate / 2)
    return kept, ranks, ratio(norms(left @ (cores - kept) @ right.T), norms(small))


def _package(
    spaces: Sides[WindowSpace],
    controller: WindowController,
    limit: Cause | None,
    plan: Plan,
    observer: WindowObserver,
    stats: Stats,
) -> Answer:
    world, options, axis = spaces.world, plan.options, plan.axis
    reached, time = world.on_root(lambda: (len(controller.march.estimates), controller.march.time))
    times, chosen = axis.outputs[:reached], np.arange(len(axis.outputs))[plan.shown]
    chosen = chosen[chosen < reached]
    if limit and not (len(chosen) and axis.elapsed[chosen[-1]] == time):
        mappings = spaces.collect_on_root(lambda space: space.archive.add(space.factor.copy("F")))
        world.on_root(controller.end_early, mappings)
        times, chosen = np.append(times, axis.times_at(np.array(time))), np.append(chosen, reached)
    factors = _factors(spaces)
    final: March = world.broadcast(controller.march)
    widths, is_symmetric = (
        (factors[0].local.shape[1], factors[-1].local.shape[1]),
        len(factors) == 1,
    )
    cores = world.on_root(lambda: output_cores(final.stretches, widths, is_symmetric)[chosen])
    ranks = np.minimum(np.concatenate([one.ranks for one in final.stretches])[chosen], min(widths))
    estimates = final.estimates[chosen] + sum(
        spaces.collect(lambda space: space.given.removal_error)
    )
    reason, causes, warnings = conclude(final, limit)
    if options.truncate:
        cores, kept_ranks, changes = world.on_root(_truncated, cores, factors, options.truncate)
        ranks, estimates = np.minimum(ranks, kept_ranks), estimates + changes
        if reason.is_converged and np.any(changes > ERROR_FACTOR * (options.rtol or Options.rtol)):
            text = f"truncate = {options.truncate:g} drops too much; lower it or leave it out"
            reason, causes = Reason.TRUNCATION, [Cause(Reason.TRUNCATION, text)]
    for own, hints in spaces.collect(lambda space: (space.given.warnings, space.given.hints)):
        warnings += [*own, *(() if reason.is_converged else hints)]
    dense, stretches = None, [one for one in final.stretches if len(one.edges)]
    if stretches:
        end = float(axis.times_at(np.array(time))) if limit else axis.end
        dense = WindowedOutput.of(stretches, widths, is_symmetric, (axis.start, end))
    solution = Solution(
        t=times[chosen],
        converged=reason.is_converged,
        reason=reason,
        iterations=len(observer.history),
        residual=float(final.residuals.max()),
        error_estimate=estimates,
        time_error=final.time_error,
        error_bound=None,
        log_norms=None,
        history=observer.history[:],
        stats=stats,
        warnings=warnings,
        settings=options.record() | {"ranks": world.size},
        versions=dict(versions()),
        _factors=(factors[0], factors[-1]),
        _cores=cores,
        _ranks=ranks,
        _dense=dense,
    )
    if any(spaces.collect(lambda space: space.given.may_jump)):
        solution = with_initial_value(solution, plan)
    return Answer(solution, causes, observer.checkpointer.warnings if observer.checkpointer else [])
