"""`solve`: prepare the problem, run a method, and restore its answer."""

from __future__ import annotations

import inspect
import logging
import textwrap
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import MISSING, fields, replace
from typing import Any, Concatenate, ParamSpec

import numpy as np

from .api.options import SPECS, Options
from .api.problem import Sylvester, comm_of
from .api.solution import Record, Solution, Stats
from .base.reason import Cause
from .base.time_axis import TimeAxis
from .dense.probing import TooRough
from .errors import InputError, NotConverged
from .methods.galerkin.method import Galerkin
from .methods.method import Method
from .methods.shooting.method import Shooting
from .methods.stationary.method import Stationary
from .methods.windows.method import Windows
from .parallel.failure import unwrapped
from .parallel.runtime import start_petsc, start_slepc, threads_for_one_rank
from .parallel.team import Team
from .parallel.timing import Phase, register_phases, timed
from .prepare.pipeline import prepare
from .prepare.plan import Plan
from .prepare.restore import Outcome, restore
from .prepare.side import Preparation
from .run import report
from .run.checkpointer import Checkpointer
from .run.deadline import Deadline
from .run.observer import Observer
from .solvers import petsc_options

P = ParamSpec("P")
log = logging.getLogger("pdse")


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

    rtol is the target for the relative error of X. The answer's true residual and its estimated
    error are both checked against it, as docs/method.md defines them.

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

    Each has a checkpoint of its own, whose path ends in its name. NotConverged has both as its
    `result`.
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


def _solve(problems: list[tuple[Sylvester, Options]]) -> list[Solution]:
    problem, given = problems[0]
    world = Team(comm_of(problem) if given.comm is None else given.comm)
    start_petsc(world.comm)
    register_phases()
    solutions, runs = list[Solution](), list[_Run]()
    with ExitStack() as resources, world.together():
        checked = [(one, *options.checked()) for one, options in problems]
        _, options, axis = checked[0]
        user_options = _enter_environment(options, axis, world, resources)
        with timed(Phase.SETUP):
            plans = [Plan.of(*parts, world) for parts in checked]
        for plan in plans:
            runs.append(_Run(plan, world, resources, runs[0] if runs else None))
        failures = list[tuple[Solution, Sequence[Cause]]]()
        for run in runs:
            solution, causes = run.finish()
            solution.warnings.extend(petsc_options.warning_of_unused(world, user_options))
            report.warn(world, solution.warnings, run.logged)
            solution.warnings.extend(run.logged)
            solutions.append(solution)
            failures += [(solution, causes)] * (not solution.converged)
    for solution, causes in failures[:1]:
        assert solution.error_estimate is not None
        raise NotConverged(
            f"not converged after {solution.iterations} steps, with a residual of "
            f"{solution.residual:.1e} and an error estimate of {solution.error_estimate.max():.1e} "
            f"for rtol = {options.rtol:g}: {'; '.join(cause.text for cause in causes)}",
            solution,
            solutions if len(runs) > 1 else None,
        )
    return solutions


@contextmanager
def prepared(problem: Sylvester, given: Options) -> Iterator[Preparation]:
    """The set-up alone, for other work with the pencil than a solve."""
    world = Team(given.comm)
    start_petsc(world.comm)
    register_phases()
    with ExitStack() as resources, world.together():
        options, axis = given.checked()
        _enter_environment(options, axis, world, resources)
        yield prepare(Plan.of(problem, options, axis, world), world, resources)


def _method_for(plan: Plan) -> type[Method]:
    if plan.is_stationary:
        return Stationary
    if plan.has_windows:
        return Shooting if plan.axis.is_periodic else Windows
    return Galerkin


class _Run:
    """One problem's way through. It is prepared when it is made, so that a second can follow it."""

    def __init__(self, plan: Plan, world: Team, resources: ExitStack, leader: _Run | None) -> None:
        options, self._world = plan.options, world
        self._kind: type[Method] = _method_for(plan)
        self._kind.require_supported(plan)
        deadline, checkpointer = Deadline(options.time_limit, options.stop_requested), None
        if options.checkpoint:
            checkpointer = Checkpointer(options, world, deadline, resources)
        if checkpointer and checkpointer.saved:
            with checkpointer.comparing():
                plan = self._kind.resumed(plan, checkpointer.saved, checkpointer.folder)
        self.logged = checkpointer.warnings if checkpointer else []  # warnings, as they came
        reporter = resources.enter_context(
            report.progress(world, options.progress, options.callback)
        )
        self._observer = Observer(world, deadline, checkpointer, reporter)
        self._resources = resources.enter_context(ExitStack())  # of one attempt
        self._open(plan, leader)
        report.opening(plan.title, self.preparation.placement)
        self._begin()

    def _open(self, plan: Plan, leader: _Run | None = None) -> None:
        with self._world.together():
            self.preparation: Preparation = prepare(
                plan, self._world, self._resources, leader.preparation if leader else None
            )
            with timed(Phase.SETUP):
                self.method: Method = self._kind(self.preparation, leader and leader.method)

    def _begin(self) -> None:
        if not self._observer.attach(self.method):
            self.method.begin()

    def finish(self) -> tuple[Solution, Sequence[Cause]]:
        """With the causes of a failure."""
        observer, work = self._observer, np.zeros(3, int)
        earlier: tuple[Solution, Sequence[Cause]] | None = None
        while True:
            observer.begin()
            outcome = self.method.run(observer)
            work += np.sum(self.method.work(), axis=0)
            stats = Stats(*np.append(work, observer.tests).tolist())
            if earlier and not outcome.is_whole:
                return _interrupted(*earlier, outcome, observer.history, stats)
            solution = restore(self.preparation, outcome, observer.history, stats)
            earlier = solution, outcome.verdict.causes
            if outcome.again is None:
                return earlier
            if self._world.is_root:
                log.info("%s; starting again", outcome.again.why)
            self._resources.close()
            try:
                self._open(replace(self.preparation.plan, attempt=outcome.again))
            except TooRough:  # the functions cannot be fitted more closely
                return earlier
            self._begin()


def _interrupted(
    earlier: Solution, causes: Sequence[Cause], now: Outcome, history: list[Record], stats: Stats
) -> tuple[Solution, Sequence[Cause]]:
    """The attempt before has all output times, and its estimates tell which are accurate."""
    (limit,) = now.verdict.causes
    solution = replace(
        earlier, reason=limit.reason, iterations=now.iterations, history=history[:], stats=stats
    )
    text = f"this is the answer before a stricter attempt, in which {limit.text}"
    return solution, [*causes, Cause(limit.reason, text)]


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
            "whether there is a workspace": options.workspace is None,
            "a PETSc option": user_options,
        }
    )
    if options.error_bound:
        start_slepc(world.comm)
    resources.enter_context(threads_for_one_rank(world.cores_per_rank))
    return list(user_options)
