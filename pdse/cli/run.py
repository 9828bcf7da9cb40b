"""The commands that solve, on all ranks."""

from __future__ import annotations

import functools
import logging
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

from ..api.solution import Solution
from ..base.limits import peak_memory
from ..driver import solve
from ..errors import NotConverged, PdseError, PdseWarning
from ..parallel.runtime import start_petsc
from ..parallel.team import Team
from ..parallel.timing import phase_seconds, start_timing
from ..solvers.petsc_options import set_missing, warning_of_unused
from . import control, equation, summary
from .arguments import parse
from .flags import CONTROL
from .status import report_failure
from .stopping import Stopping

log = logging.getLogger("pdse")

# PETSc reads these when it ends.
_READ_LATE = re.compile(
    r"log_view|options_(left|view)|memory_view|malloc_|objects_dump|citations", re.I
)


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


def _start_log(is_quiet: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Lines())
    log.addHandler(handler)
    log.setLevel(logging.WARNING if is_quiet else logging.INFO)
    warnings.simplefilter("ignore", PdseWarning)  # the log has them


def _flags(arguments: Sequence[str], team: Team) -> dict[str, Any]:
    flags = parse(arguments)
    team.require_equal({"the command line": list(arguments)})
    if "problem" not in flags:
        return flags
    from . import problem_file

    from_file = team.on_root(problem_file.read, flags["problem"], flags["command"])
    for alternatives in ({"t_eval", "t_count"}, {"integrator"}):
        if flags.keys() & alternatives:
            from_file = {key: value for key, value in from_file.items() if key not in alternatives}
    if flags.get("integrator") == "exp":
        from_file.pop("dt", None)
    petsc_arguments = from_file["petsc_arguments"] + flags["petsc_arguments"]
    return from_file | flags | {"petsc_arguments": petsc_arguments}


def _warn_of_unused(team: Team, arguments: list[str], solution: Solution) -> None:
    """The solver has checked the options with its own prefix."""
    names = [word[1:] for word in arguments if re.match(r"-(?!pdse_|inf$)[a-z]", word, re.I)]
    for message in warning_of_unused(team, [n for n in names if not _READ_LATE.match(n)]):
        solution.warnings.append(message)
        log.warning("%s", message)


def _usage(team: Team, seconds: float) -> dict[str, Any]:
    """What the run has cost: the slowest rank's time in each phase, and all ranks' peak memory."""
    phases = phase_seconds()
    return {
        "ranks": team.size,
        "seconds": seconds,
        "phases": dict(zip(phases, team.max(list(phases.values())).tolist(), strict=True)),
        "peak_memory": int(team.sum(peak_memory())),
    }


def _standard_output(is_exclusive: bool) -> int | None:
    """Its descriptor, unless it is closed. What others print may be sent to standard error."""
    with suppress(OSError):
        descriptor = os.dup(1)
        if is_exclusive:
            with suppress(OSError):
                os.dup2(2, 1)
        return descriptor
    return None


def _print(text: str, descriptor: int) -> None:
    try:
        with open(descriptor, "w") as stream:
            print(text, file=stream)
    except OSError as error:
        raise PdseError(f"cannot write to standard output: {error.strerror}") from error


def _deliver(
    solution: Solution, seconds: float, flags: dict[str, Any], team: Team, output: int | None
) -> None:
    """The result is saved whatever else fails, and the summary is printed even if saving fails."""

    def save() -> None:
        if "output" in flags:
            solution.save(flags["output"])
            log.info("wrote %s", flags["output"])

    def summarize() -> None:
        text = summary.as_json if flags.get("json") else summary.as_text
        usage = _usage(team, seconds)
        if team.is_root and output is not None:
            _print(text(solution, usage), output)

    def check_options() -> None:
        texts = [f"-{name}" for name in flags.get("petsc_texts", {})]
        _warn_of_unused(team, flags["petsc_arguments"] + texts, solution)

    failures = list[Exception]()
    for step in (check_options, save, summarize):
        try:
            with team.together():
                step()
        except Exception as error:
            failures.insert(0 if step is save else len(failures), error)
    if failures:
        raise failures[0]


def _solve(flags: dict[str, Any], team: Team, stopping: Stopping) -> NotConverged | None:
    if team.is_root:
        _start_log(flags.get("quiet", False))
    output = _standard_output(is_exclusive=flags.get("json", False))
    options = equation.options(flags)
    flags = flags | {"t_span": options["t_span"]}
    team.on_root(equation.check_files, flags)
    # pdse names the unused options itself. PETSc's own list would go to standard output.
    start_petsc(team.comm, ["-options_left", "0", *flags["petsc_arguments"]])
    set_missing(flags.get("petsc_texts", {}))
    start_timing()
    with (
        warnings.catch_warnings(record=True, action="always", category=PdseWarning) as doubts,
        nullcontext() if flags["command"] == "example" else stopping.with_nothing_to_save(),
    ):
        if flags["command"] in CONTROL:
            task = control.prepare(flags, team)
        else:
            task = functools.partial(solve, equation.problem(flags, team))
    options["time_limit"] = team.on_root(stopping.seconds_left, flags.get("time_limit"))
    began, failure = time.perf_counter(), None
    try:
        solution = task(**options, stop_requested=stopping.is_requested, comm=team.comm)
    except NotConverged as error:
        solution, failure = error.solution, error
    solution.warnings[:0] = [str(one.message) for one in doubts if one.category is PdseWarning]
    _deliver(solution, time.perf_counter() - began, flags, team, output)
    return failure


def run(arguments: Sequence[str], stopping: Stopping) -> int:
    team = Team()
    failure: BaseException | None
    try:
        with team.together():
            failure = _solve(_flags(arguments, team), team, stopping)
    except BaseException as error:
        if not team.has_agreed_on(error):
            team.abort(report_failure(error))
        failure = error
    status = report_failure(failure, speak=team.is_root) if failure else 0
    team.meet()  # the launcher ends all ranks once one has left
    return status
