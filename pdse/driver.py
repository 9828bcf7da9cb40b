"""`solve`: set up the spaces, run the method, and package its answer."""

from __future__ import annotations

import functools
import inspect
import textwrap
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, Concatenate, ParamSpec

import numpy as np

from .errors import InputError, NotConverged
from .galerkin import Outcome, iterate
from .krylov.bound import bound_error
from .krylov.initial_value import with_initial_value
from .krylov.pair import SpacePair
from .krylov.placement import Placement, spread
from .krylov.plan import Plan
from .krylov.setup import open_spaces
from .linalg import convert, petsc_options
from .linalg.user_solver import ShiftedFunction, checked_call
from .options import SPECS, Krylov, Options
from .parallel.failure import unwrapped
from .parallel.runtime import start_petsc, start_slepc, threads_for_one_rank, versions
from .parallel.team import Team
from .parallel.timing import Phase, register_phases, timed
from .passes import solve_in_windows
from .problem import Sylvester, comm_of, data_of
from .problem_data import ProblemData, Side
from .projected.candidate import Output
from .projected.controller import Controller
from .projected.criterion import Criterion
from .projected.dense import DenseOutput
from .projected.direct import with_direct_part
from .projected.schedule import Cautious, Economical
from .real_form import as_complex, is_complex, real_form
from .run import report
from .run.checkpointer import Checkpointer
from .run.deadline import Deadline
from .run.observer import Observer
from .run.report import Answer
from .solution import Analysis, Record, Solution, Stats
from .time_axis import TimeAxis
from .time_functions import digests_of_tables, value_at, warnings_of_short_tables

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

    A Lyapunov or Riccati problem has its own equation.

    The residual R must have |R| <= atol + rtol * scale, where
    scale = max(|E S F^T|, |M X0 N| / |t - t0|, |M X(t) N| / |t - t0|), and the estimated relative
    error must be at most 100 rtol. If A, B, E or F depend on time, the error leads: it must be at
    most 5 rtol, and the mean of |R| at most atol + 100 rtol * scale.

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
    return unwrapped(lambda: _solve([(problem, given)]))[0]


def solve_together(problems: Mapping[str, Sylvester], given: Options) -> list[Solution]:
    """Two equations of one model, which share the factorizations if they have the same pencil.

    Each has a checkpoint of its own, whose path ends in its name.
    """
    options = given.checked()[0]
    path, solvers = options.checkpoint, options.shifted_solver or (None, None)
    if len(solvers) != 2:
        raise InputError("shifted_solver: give a pair, of which the second is for A^T and M^T")
    named = [
        (
            problem,
            replace(
                given, checkpoint=path and f"{str(path).rstrip('/')}-{name}", shifted_solver=solver
            ),
        )
        for (name, problem), solver in zip(problems.items(), solvers, strict=True)
    ]
    return unwrapped(lambda: _solve(named))


@dataclass(frozen=True)
class _Run:
    """A solve whose spaces have been begun or restored."""

    plan: Plan
    spaces: SpacePair
    controller: Controller
    history: list[Record]
    deadline: Deadline
    checkpointer: Checkpointer | None


def _solve(problems: list[tuple[Sylvester, Options]]) -> list[Solution]:
    problem, given = problems[0]
    world = Team(comm_of(problem) if given.comm is None else given.comm)
    start_petsc(world.comm)
    register_phases()
    solutions = []
    with ExitStack() as resources, world.together():
        checked = [(one, *options.checked()) for one, options in problems]
        _, options, axis = checked[0]
        user_options = _enter_environment(options, axis, world, resources)
        plans = [_plan(*parts, world) for parts in checked]
        for answer, plan in zip(_answers(plans, world, resources), plans, strict=True):
            solution = as_complex(answer.solution) if plan.data.is_complex else answer.solution
            solution.warnings.extend(plan.warnings)
            solution.warnings.extend(petsc_options.warning_of_unused(world, user_options))
            report.warn(world, solution.warnings, answer.logged)
            solution.warnings.extend(answer.logged)
            solutions.append(solution)
            if not solution.converged:
                break
    if not solution.converged:
        assert solution.error_estimate is not None
        causes = "; ".join(cause.text for cause in answer.causes)
        raise NotConverged(
            f"not converged after {solution.iterations} steps, with a residual of "
            f"{solution.residual:.1e} and an error estimate of "
            f"{solution.error_estimate.max():.1e} for rtol = {plan.options.rtol:g}: {causes}",
            solution,
        )
    return solutions


def _plan(problem: Sylvester, options: Options, axis: TimeAxis, world: Team) -> Plan:
    with timed(Phase.SETUP):
        data = data_of(problem, functools.partial(value_at, world, axis.start, may_be_complex=True))
        _require_supported(data, options)
        data = _with_solvers(data, options.shifted_solver, world)
        _require_equal(problem, data, world)
        warnings = warnings_of_short_tables(data.functions, axis)
        tables = digests_of_tables(data.functions)
        if is_complex(data, axis, world):
            if problem._role is not Sylvester._role:
                raise InputError(
                    "pdse.control takes real models. For a complex one, state its pdse.Riccati or "
                    "pdse.Lyapunov equation."
                )
            data = real_form(data, axis, world)
    axis = replace(axis, is_elapsed=data.role.is_elapsed)
    axis, shown = axis.densified() if options.dense_output else (axis, slice(None))
    return Plan(problem, data, options, axis, shown, warnings, tables)


def _with_solvers(data: ProblemData, functions: tuple[Any, ...] | None, world: Team) -> ProblemData:
    if functions is None:
        return data
    if len(functions) != len(data.sides):
        raise InputError(
            "shifted_solver: a Lyapunov or Riccati equation takes one function"
            if len(data.sides) == 1
            else "shifted_solver: give a pair, one for each side, with None for pdse's own"
        )
    sides = []
    for side, given, function in zip(Side, data.sides, functions, strict=False):
        is_local = convert.is_spread(given.operator, world, side.operator)
        solver = function and ShiftedFunction(functools.partial(checked_call, function), is_local)
        sides.append(replace(given, solver=solver))
    return replace(data, sides=tuple(sides))


def _answers(plans: list[Plan], world: Team, resources: ExitStack) -> Iterator[Answer]:
    if plans[0].data.is_varying:
        return (solve_in_windows(plan, world, resources) for plan in plans)
    runs = list[_Run]()
    for plan in plans:
        runs.append(_begin(plan, world, runs[0].spaces if runs else None, resources))
    return map(_finish, runs)


def _begin(plan: Plan, world: Team, leader: SpacePair | None, resources: ExitStack) -> _Run:
    options = plan.options
    deadline = Deadline(options.time_limit, options.stop_requested)
    checkpointer = Checkpointer(options, world, deadline, resources) if options.checkpoint else None
    with timed(Phase.SETUP):
        sides = [
            spread(side, given, world) for side, given in zip(Side, plan.data.sides, strict=False)
        ]
    placement = leader.placement if leader else Placement.of(sides, world)
    report.opening(plan.problem, placement)
    plan = replace(plan, saved=checkpointer.saved_units() if checkpointer else None)
    spaces, criteria = resources.enter_context(open_spaces(placement, sides, plan, leader))
    history = checkpointer.attach(spaces) if checkpointer else None
    if history is None:
        spaces.each(lambda space: space.arnoldi.begin())
    controller = _controller(criteria, plan, spaces.has_direct_part)
    return _Run(plan, spaces, controller, history or [], deadline, checkpointer)


def _finish(run: _Run) -> Answer:
    spaces, options = run.spaces, run.plan.options
    with report.progress(spaces.world, options.progress, options.callback) as reporter:
        observer = Observer(spaces, run.history, run.deadline, run.checkpointer, reporter)
        outcome = iterate(spaces, run.controller, observer)
        solution = _package(outcome, observer, run)
    return Answer(
        solution, outcome.verdict.causes, run.checkpointer.warnings if run.checkpointer else []
    )


def _require_supported(data: ProblemData, options: Options) -> None:
    if data.quadratic_core is None:
        return
    if not options.integrator.is_exact:
        raise InputError(
            f"a Riccati equation needs the exponential integrator, not {options.integrator!r}"
        )
    if options.error_bound:
        raise InputError(
            "error_bound is for linear equations; a Riccati equation has error_estimate"
        )


def _enter_environment(
    options: Options, axis: TimeAxis, world: Team, resources: ExitStack
) -> list[str]:
    """Set PETSc's options and the threads, and return the names of the user's PETSc options."""
    prefix = options.petsc_options_prefix
    resources.enter_context(petsc_options.of_one_solve(prefix, options.petsc_options or {}))
    user_options = petsc_options.options_under(prefix)
    world.require_equal(
        options.record()
        | {
            "t_eval": zlib.crc32(axis.outputs),
            "breakpoints": zlib.crc32(axis.breakpoints),
            "a PETSc option": user_options,
        }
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
            "which sides have an update or a solver": [
                (len(side.update), side.solver is None) for side in data.sides
            ],
            "what depends on time": list(data.functions),
            "source: S": None if callable(core) else core.tobytes(),
            "initial: S": data.initial_core.tobytes(),
            "quadratic: S": None if data.quadratic_core is None else data.quadratic_core.tobytes(),
        }
    )


def _controller(criteria: list[Criterion], plan: Plan, has_direct_part: bool) -> Controller:
    options, axis = plan.options, plan.axis
    is_adaptive = options.krylov in (Krylov.AUTO, Krylov.RATIONAL)
    schedule = Economical(max(plan.problem.shape)) if is_adaptive else Cautious()
    is_whole = options.dense_output or has_direct_part  # which is stated in the whole bases
    output = Output(
        options.integrator, axis.length, options.truncate, options.error_bound, is_whole
    )
    return Controller(criteria, schedule, output)


def _stats(spaces: SpacePair, tests: int) -> Stats:
    counts = spaces.collect(
        lambda s: (s.pencil.counts.factorizations, s.pencil.counts.solves, s.pencil.products)
    )
    factorizations, solves, products = np.sum(counts, axis=0).tolist()
    return Stats(factorizations, solves, products, tests)


def _package(outcome: Outcome, observer: Observer, run: _Run) -> Solution:
    spaces, plan, shown = run.spaces, run.plan, run.plan.shown
    options, verdict, lifted = plan.options, outcome.verdict, outcome.lifted
    warnings = [text for side in spaces.collect(lambda space: space.warnings) for text in side]
    warnings += [*outcome.stability.warnings(plan.axis.slowest_rate), *verdict.warnings]
    if not verdict.reason.is_converged:
        warnings += [text for side in spaces.collect(lambda space: space.hints) for text in side]
    bound, log_norms = None, options.log_norms
    if options.error_bound:
        with timed(Phase.BOUND):
            found = bound_error(spaces, outcome.candidate, lifted.evidence, log_norms)
        bound, log_norms = found.values[shown], found.log_norms
        warnings += found.warnings
    stats = _stats(spaces, observer.tests)
    dense, span = None, (plan.axis.start, plan.axis.end)
    if options.dense_output:
        dense = spaces.world.on_root(
            lambda: DenseOutput.of(outcome.candidate.trajectory, *span, lifted.borders)
        )
    traits = spaces.collect(lambda space: (space.pencil.is_constrained, space.feedthrough))
    may_jump = any(spaces.collect(lambda space: space.may_jump))
    cores, ranks = lifted.truncation.cores[shown], lifted.truncation.ranks[shown]
    if lifted.borders:
        axis = replace(plan.axis, outputs=plan.axis.outputs[shown])
        S = spaces.world.on_root(spaces.terms.source_at, axis)
        cores, ranks = with_direct_part(cores, ranks, axis.elapsed, S, lifted.borders)
    factors, remainders = spaces.hand_over(lifted)
    analysis = Analysis(lifted.equation, (remainders[0], remainders[-1]))
    solution = Solution(
        t=plan.axis.outputs[shown],
        converged=verdict.reason.is_converged,
        reason=verdict.reason,
        iterations=spaces.steps,
        residual=verdict.residual,
        error_estimate=verdict.error_estimate[shown],
        time_error=verdict.time_error,
        error_bound=bound,
        log_norms=log_norms,
        history=observer.history,
        stats=stats,
        warnings=warnings,
        settings=options.record() | {"ranks": spaces.world.size},
        versions=dict(versions()),
        _factors=(factors[0], factors[-1]),
        _cores=cores,
        _ranks=ranks,
        _analysis=None if any(is_constrained for is_constrained, _ in traits) else analysis,
        _feedthrough=traits[0][1],
        _dense=dense,
    )
    return with_initial_value(solution, plan) if may_jump else solution
