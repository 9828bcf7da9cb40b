"""Hached and Jbilou's projection method. `_iterate` is the algorithm."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from typing import Any

from . import report
from .arrays import Norm
from .conclusion import Attempt, conclude
from .course import Course
from .errors import InputError, NotConverged
from .inputs import default_comm, distribute
from .keeper import Keeper
from .parallel.options import options, options_under
from .parallel.runtime import events, phase, start_petsc, start_slepc, threads_for_one_rank
from .parallel.team import Team
from .problem import Sylvester
from .projected.equation import Equation
from .projected.integrators import Exponential, Integrator
from .projected.monitor import Monitor
from .settings import Settings
from .sides import Sides
from .solution import Record, Solution
from .watch import Watch


def _iterate(
    sides: Sides, monitor: Monitor, course: Course, max_iterations: int
) -> tuple[Attempt, str]:
    """Grow both spaces until X = V G W^T is good enough. Also returns what cut that short."""
    next_test = max(course.first_step, 1)
    while True:
        step = course.grow(next_test)
        equation, (solve_error, obstacle) = sides.project(), sides.condition()
        with phase("Small"):
            test = sides.world.on_root(monitor.test, equation, step, solve_error)
        course.record(equation, test.residual)

        if step >= max_iterations:
            obstacle = obstacle or f"max_iterations = {max_iterations} is reached"
        if test.is_promising or (obstacle := obstacle or course.stop_if_asked()):
            with course.saving():
                attempt = _attempt(sides, monitor, equation, step, bool(obstacle))
            if attempt.verdict.is_final:
                return attempt, obstacle
            del attempt  # its factors are as large as the bases
        next_test = min(test.next_step, max_iterations)
        course.save_if_due()


def _attempt(
    sides: Sides, monitor: Monitor, equation: Equation, step: int, is_last: bool
) -> Attempt:
    """Integrate and truncate on rank 0, form the factors on all, and judge their true residual."""
    world = sides.world
    sizes = world.on_root(monitor.best_sizes)
    if sizes != (equation.left.size, equation.right.size):
        equation = sides.project(sizes)
    frames = sides.frames(equation) if monitor.needs_frames else None
    with phase("Small"):
        truncation = world.on_root(monitor.integrate, equation, frames)
    factors, measured = sides.lift(equation, truncation)
    with phase("Small"):
        verdict = world.on_root(monitor.judge, measured, is_last)
    return Attempt(step, equation, truncation, factors, measured, verdict)


def solve(
    problem: Sylvester,
    t_span: Sequence[float],
    t_eval: Any = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    norm: Norm = "fro",
    stop: str = "interval",
    krylov: str = "auto",
    integrator: Integrator = Exponential(),  # noqa: B008 (it is frozen)
    truncate: float | None = None,
    max_iterations: int = 500,
    error_bound: bool = False,
    log_norms: Any = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: float = 600.0,
    resume: bool = False,
    time_limit: float | None = None,
    stop_requested: Callable[[], bool] | None = None,
    comm: Any = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "pdse_",
) -> Solution:
    """Solve M X' N = A X N + M X B + E S(t) F^T from X(t0), for X in low-rank form. Collective.

    t_span: (t0, t1). With t1 < t0 time runs backwards; t1 = inf gives the steady state.
    t_eval: the output times, sorted from t0 to t1. The default is [t1].
    rtol, atol, norm: the residual R must have |R| <= atol + rtol * scale in this norm, "fro" or 2,
        where scale = max(|E S F^T|, |M X0 N| / |t - t0|, |M X(t) N| / |t - t0|).
    stop: "interval" tests each output time and the mean of |R| up to it; "outputs" only the former.
    krylov: "auto", "rational", or the paper's "extended" and "block".
    integrator: Exponential(), BDF(order, dt) or Rosenbrock(dt), for the projected equation.
    truncate: drop singular values below this times the largest. By default, only those that keep
        the residual within the tolerance.
    max_iterations: the most Krylov steps, those of a resumed run included.
    error_bound: whether to bound the 2-norm of the error at each output time.
    log_norms: upper bounds (mu(A), mu(B)) for that, of -A and -B backwards, instead of estimates.
    callback: called on every rank with each new Record of the history.
    progress: whether to show a progress bar on standard error.
    checkpoint, checkpoint_every, resume: a folder for the work so far, the seconds between
        writes, and whether to go on from it if it exists.
    time_limit, stop_requested: end within so many seconds, or once this function, which is called
        after every step, returns True on any rank.
    comm: by default that of the PETSc inputs, else COMM_WORLD.
    petsc_options, petsc_options_prefix: for the linear solvers, as in {"a_ksp_type": "gmres"}.

    Raises, on every rank, InputError; NotConverged, whose `solution` is the best answer; or
    Stopped, after writing a checkpoint.

    Example:

        problem = pdse.Sylvester(A, B, source=(E, F))
        solution = pdse.solve(problem, (0, 2), t_eval=[0.01, 0.1, 2], rtol=1e-10)
        L, R = solution[-1].factors()
    """
    world = Team(default_comm(problem) if comm is None else comm)
    start_petsc(world.comm)
    events()
    with ExitStack() as resources, world.together():
        settings = Settings(
            t_span, t_eval, rtol, atol, norm, stop, krylov, integrator, truncate, max_iterations,
            error_bound, log_norms, checkpoint, checkpoint_every, resume, time_limit,
            petsc_options, petsc_options_prefix,
        )  # fmt: skip
        for name, function in (("callback", callback), ("stop_requested", stop_requested)):
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a function, not {function!r}")
        watch, prefix = Watch(settings, stop_requested), settings.petsc_options_prefix
        resources.enter_context(options(prefix, settings.petsc_options, override=True))
        user_options = options_under(prefix)
        world.require_equal(
            settings.record()
            | {"t_eval": zlib.crc32(settings.t_eval), "a PETSc option": user_options}
        )
        if settings.error_bound:
            start_slepc(world.comm)
        resources.enter_context(threads_for_one_rank(world.ranks_on_node))
        with phase("Setup"):
            inputs = distribute(problem, settings, world)
        sides = Sides(world, inputs, settings)
        report.opening(problem, sides)
        with sides.opened(inputs), report.progress(world, progress, callback) as announce:
            # The paper's spaces stop at the very step that the paper would.
            rows = math.inf if krylov in ("extended", "block") else max(problem.shape)
            monitor = Monitor(inputs.goal, settings.integrator, settings.truncate, rows)
            keeper = Keeper(sides, inputs, settings, watch)
            course = Course(sides, keeper, watch, announce)
            attempt, obstacle = _iterate(sides, monitor, course, settings.max_iterations)
            solution = conclude(
                sides, monitor, settings, attempt, course.history, list(user_options)
            )
        report.warn(world, solution.warnings, keeper.warnings)
        solution.warnings.extend(keeper.warnings)
    if not solution.converged:
        reasons = "; ".join(filter(None, (obstacle, attempt.verdict.cause)))
        raise NotConverged(
            f"not converged after {solution.iterations} steps, with a residual of "
            f"{solution.residual:.1e} for rtol = {settings.rtol:g}: {reasons}",
            solution,
        )
    return solution
