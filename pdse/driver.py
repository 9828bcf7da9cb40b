"""`solve`: set up the spaces, run the method, and package its answer."""

from __future__ import annotations

import inspect
import textwrap
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import MISSING, fields
from typing import Any, Concatenate, ParamSpec

import numpy as np

from .errors import NotConverged
from .galerkin import Outcome, iterate
from .krylov.bound import bound_error
from .krylov.pair import SpacePair
from .krylov.placement import Placement, spread
from .krylov.setup import Plan, open_spaces
from .linalg import petsc_options
from .options import SPECS, Krylov, Options
from .parallel.failure import unwrapped
from .parallel.runtime import start_petsc, start_slepc, threads_for_one_rank, versions
from .parallel.team import Team
from .parallel.timing import Phase, register_phases, timed
from .problem import ProblemData, Side, Sylvester, comm_of, data_of
from .projected.candidate import Output
from .projected.controller import Controller
from .projected.criterion import Criterion
from .projected.schedule import Cautious, Economical
from .run import report
from .run.checkpointer import Checkpointer
from .run.deadline import Deadline
from .run.observer import Observer
from .solution import Analysis, Solution, Stats
from .time_axis import TimeAxis

P = ParamSpec("P")


def _taking(
    _: Callable[P, Options],
) -> Callable[[Callable[..., Solution]], Callable[Concatenate[Sylvester, P], Solution]]:
    """Show the fields of Options as a function's arguments, to type checkers and to `help`."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        parameters = inspect.signature(Options).parameters.copy()
        for option in fields(Options):
            if option.default_factory is not MISSING:
                default = option.default_factory()
                parameters[option.name] = parameters[option.name].replace(default=default)
        first = signature.parameters["problem"]
        function.__signature__ = signature.replace(parameters=[first, *parameters.values()])
        lines = (
            textwrap.fill(f"{name}: {spec.about}.", 96, subsequent_indent="    ")
            for name, spec in SPECS.items()
        )
        function.__doc__ = (inspect.getdoc(function) or "").format(options="\n".join(lines))
        return function

    return decorate


@_taking(Options)
def solve(problem: Sylvester, *arguments: Any, **keywords: Any) -> Solution:
    """Solve M X' N = A X N + M X B + E S(t) F^T from X(t0), for X in low-rank form. Collective.

    The residual R must have |R| <= atol + rtol * scale, where
    scale = max(|E S F^T|, |M X0 N| / |t - t0|, |M X(t) N| / |t - t0|), and the estimated relative
    error must be at most 100 rtol.

    {options}

    Raises, on every rank, InputError; NotConverged, whose `solution` is the best answer; or
    Stopped, after writing a checkpoint.

    Example:

        problem = pdse.Sylvester(A, B, source=(E, F))
        solution = pdse.solve(problem, (0, 2), t_eval=[0.01, 0.1, 2], rtol=1e-10)
        L, R = solution[-1].factors()
    """
    try:
        given = Options(*arguments, **keywords)
    except TypeError as error:
        raise TypeError(str(error).replace("Options.__init__", "solve")) from None
    return unwrapped(lambda: _solve(problem, given))


def _solve(problem: Sylvester, given: Options) -> Solution:
    world = Team(comm_of(problem) if given.comm is None else given.comm)
    start_petsc(world.comm)
    register_phases()
    with ExitStack() as resources, world.together():
        options, axis = given.checked()
        deadline = Deadline(options.time_limit, options.stop_requested)
        user_options = _enter_environment(options, axis, world, resources)
        checkpointer = None
        if options.checkpoint:
            checkpointer = Checkpointer(options, world, deadline, resources)

        data = data_of(problem)
        with timed(Phase.SETUP):
            _require_equal(problem, data, world)
            sides = [
                spread(side, given, world) for side, given in zip(Side, data.sides, strict=False)
            ]
        placement = Placement.of(sides, world)
        report.opening(problem, placement)
        plan = Plan(data, options, axis, checkpointer.saved_units() if checkpointer else None)
        with (
            open_spaces(placement, sides, plan) as (spaces, criteria),
            report.progress(world, options.progress, options.callback) as reporter,
        ):
            history = checkpointer.attach(spaces) if checkpointer else None
            if history is None:
                spaces.each(lambda space: space.arnoldi.begin())
            observer = Observer(spaces, history or [], deadline, checkpointer, reporter)
            outcome = iterate(spaces, _controller(criteria, plan, max(problem.shape)), observer)
            solution = _package(outcome, spaces, observer, plan, user_options)
        logged = checkpointer.warnings if checkpointer else []
        report.warn(world, solution.warnings, logged)
        solution.warnings.extend(logged)
    if not solution.converged:
        causes = "; ".join(cause.text for cause in outcome.verdict.causes)
        raise NotConverged(
            f"not converged after {solution.iterations} steps, with a residual of "
            f"{solution.residual:.1e} and an error estimate of "
            f"{outcome.verdict.error_estimate.max():.1e} for rtol = {options.rtol:g}: {causes}",
            solution,
        )
    return solution


def _enter_environment(
    options: Options, axis: TimeAxis, world: Team, resources: ExitStack
) -> list[str]:
    """Set PETSc's options and the threads, and return the names of the user's PETSc options."""
    prefix = options.petsc_options_prefix
    resources.enter_context(petsc_options.of_one_solve(prefix, options.petsc_options or {}))
    user_options = petsc_options.options_under(prefix)
    world.require_equal(
        options.record() | {"t_eval": zlib.crc32(axis.outputs), "a PETSc option": user_options}
    )
    if options.error_bound:
        start_slepc(world.comm)
    resources.enter_context(threads_for_one_rank(world.cores_per_rank))
    return list(user_options)


def _require_equal(problem: Sylvester, data: ProblemData, world: Team) -> None:
    core = data.source_core
    world.require_equal(
        {
            "the problem": repr(problem),
            "which mass matrices there are": [side.mass is None for side in data.sides],
            "source: S": None if callable(core) else core.tobytes(),
            "initial: S": data.initial_core.tobytes(),
        }
    )


def _controller(criteria: list[Criterion], plan: Plan, rows: int) -> Controller:
    options, axis = plan.options, plan.axis
    is_adaptive = options.krylov in (Krylov.AUTO, Krylov.RATIONAL)
    schedule = Economical(rows) if is_adaptive else Cautious()
    output = Output(options.integrator, axis.length, options.truncate, options.error_bound)
    return Controller(criteria, schedule, output)


def _stats(spaces: SpacePair, tests: int) -> Stats:
    counts = spaces.collect(
        lambda s: (s.pencil.counts.factorizations, s.pencil.counts.solves, s.pencil.products)
    )
    factorizations, solves, products = np.sum(counts, axis=0).tolist()
    return Stats(factorizations, solves, products, tests)


def _package(
    outcome: Outcome, spaces: SpacePair, observer: Observer, plan: Plan, user_options: list[str]
) -> Solution:
    options, verdict, lifted = plan.options, outcome.verdict, outcome.lifted
    warnings = [text for side in spaces.collect(lambda space: space.warnings) for text in side]
    warnings += [*outcome.stability.warnings(plan.axis.slowest_rate), *verdict.warnings]
    if not verdict.reason.is_converged:
        warnings += [text for side in spaces.collect(lambda space: space.hints) for text in side]
    bound, log_norms = None, options.log_norms
    if options.error_bound:
        with timed(Phase.BOUND):
            found = bound_error(spaces, outcome.candidate, lifted.evidence, log_norms)
        bound, log_norms = found.values, found.log_norms
        warnings += found.warnings
    warnings += petsc_options.warning_of_unused(spaces.world, user_options)
    stats = _stats(spaces, observer.tests)
    factors, remainders = spaces.hand_over(lifted)
    return Solution(
        t=plan.axis.outputs,
        converged=verdict.reason.is_converged,
        reason=verdict.reason,
        iterations=spaces.steps,
        residual=verdict.residual,
        error_estimate=verdict.error_estimate,
        time_error=verdict.time_error,
        error_bound=bound,
        log_norms=log_norms,
        history=observer.history,
        stats=stats,
        warnings=warnings,
        settings=options.record() | {"ranks": spaces.world.size},
        versions=dict(versions()),
        _factors=(factors[0], factors[-1]),
        _cores=lifted.truncation.cores,
        _ranks=lifted.truncation.ranks,
        _analysis=Analysis(lifted.equation, (remainders[0], remainders[-1])),
    )
