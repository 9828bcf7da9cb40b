"""From the flags to the problem and the arguments of `pdse.solve`."""

from __future__ import annotations

import functools
import itertools
import os
from dataclasses import replace
from typing import Any

import numpy as np

from ..api import gallery
from ..api.lowrank import LowRank
from ..api.options import Options
from ..api.problem import Lyapunov, Riccati, Sylvester
from ..api.solution import load
from ..api.stein import Stein
from ..base.limits import MAX_OUTPUT_TIMES
from ..equations.integrators import BDF, Exponential, Integrator, Rosenbrock
from ..errors import InputError
from ..io import results
from ..io.atomic import check_writable
from ..io.formats.file import Use
from ..io.matrices import Spec, read_rows
from ..parallel.team import Team
from . import tables
from .flags import CONTROL, OF_OPTIONS

_PAIRS = {"source": "E F", "initial": "Z W", "mass": "M N"}
_FILES = (
    "problem",
    "model",
    "A",
    "B",
    "C",
    "D",
    "G",
    "N",
    "Q",
    "R",
    "terminal",
    "source_core",
    "quadratic",
    "quadratic_core",
)
_DEFAULT_SPANS = {"example": (0.0, 2.0)} | dict.fromkeys(CONTROL, (0.0, np.inf))


def _integrator(name: str, dt: float | None) -> Integrator:
    if name == "exp" and dt is not None:
        raise InputError("--dt is for --integrator bdf1, bdf2, bdf3 and ros2; exp chooses its own")
    if name == "exp":
        return Exponential()
    return Rosenbrock(dt) if name == "ros2" else BDF(int(name[-1]), dt)


def options(flags: dict[str, Any]) -> dict[str, Any]:
    default = (0.0, np.inf) if flags.get("stein") else _DEFAULT_SPANS.get(flags["command"], ())
    if "t_span" not in flags and not default:
        raise InputError("give the time span, as in --t-span 0 1")
    if "checkpoint_every" in flags and "checkpoint" not in flags:
        raise InputError("--checkpoint-every needs --checkpoint PATH")
    chosen: dict[str, Any] = {}
    for argument in OF_OPTIONS:
        if argument.name in flags:
            value = flags[argument.name]
            spelled = {str(choice): choice for choice in argument.choices}
            chosen[argument.name] = spelled[str(value)] if spelled else value
    chosen["t_span"] = span = tuple(flags.get("t_span") or default)
    chosen["integrator"] = _integrator(flags.get("integrator", "exp"), flags.get("dt"))
    if (count := flags.get("t_count")) is not None:
        if "t_eval" in flags or not np.isfinite(span).all() or not 0 < count <= MAX_OUTPUT_TIMES:
            raise InputError(
                f"--t-count takes 1 to {MAX_OUTPUT_TIMES:,} times, a finite span and no --t-eval"
            )
        chosen["t_eval"] = np.linspace(span[0], span[1], count + 1)[1:]
    Options(**chosen).checked()  # now, rather than after the files have been read
    return chosen


def check_files(flags: dict[str, Any]) -> None:
    """Refuse a missing input or a bad output path before any file is read."""
    names = [flags[key] for key in _FILES if isinstance(flags.get(key), str)]
    names += [
        name for key in _PAIRS for name in flags.get(key, []) if (key, name) != ("mass", "none")
    ]
    names += [*flags.get("terms", []), *tables.files(flags)]
    output = flags.get("output")
    if output is not None:
        target, folder = (os.path.realpath(path) for path in (output, flags.get("checkpoint", "")))
        if os.path.dirname(target) != folder or os.path.exists(folder):  # else it is proved later
            check_writable(output)
        if target == folder:
            raise InputError(f"{output} is named as both the output and the checkpoint")
    for spec in map(Spec.parse, names):
        if not os.path.exists(spec.path):
            raise InputError(f"{spec.text}: no such file")
        if output is not None and os.path.exists(output) and os.path.samefile(spec.path, output):
            raise InputError(f"cannot write {output}: it is also an input")


def earlier_result(names: list[str], team: Team) -> LowRank | None:
    """The last X of a result, if that is what is named."""
    if not (len(names) == 1 and team.on_root(results.is_result, names[0])):
        return None
    earlier = load(names[0], team.comm)
    if not earlier.converged:
        raise InputError(f"{names[0]} holds a result that is not converged")
    return earlier[-1]


def _from_files(flags: dict[str, Any], team: Team) -> Sylvester:
    is_riccati, given = flags.get("riccati", False), dict(flags)
    is_lyapunov = flags.get("lyapunov", False) or is_riccati
    if is_stein := flags.get("stein", False):
        if is_lyapunov or flags.keys() & {"initial", "B"}:
            raise InputError("--stein takes none of --lyapunov, --riccati, --B and --initial")
        is_lyapunov = True
    if is_lyapunov and "B_term" in flags:
        raise InputError("--B-term is for Sylvester equations; here B is the transpose of A")
    if not flags.keys() & {"A", "A_term"} or bool(flags.keys() & {"B", "B_term"}) == is_lyapunov:
        raise InputError(
            "give --A and --B, or --A and --lyapunov or --riccati, or a problem file that does"
        )
    if ("quadratic" in flags) != is_riccati or ("quadratic_core" in flags and not is_riccati):
        raise InputError("--riccati needs --quadratic, and --quadratic and its core need --riccati")
    if "source_core" in flags and "source_samples" in flags:
        raise InputError("give S by --source-core or by --source-samples, not by both")
    for key in sorted(flags.keys() & {"source_core", "source_samples"}):
        if "source" not in flags:
            raise InputError(f"--{key.replace('_', '-')} needs --source")
    parts: dict[str, Any] = {}
    if (earlier := earlier_result(flags.get("initial", []), team)) is not None:
        parts["initial"] = earlier
        del given["initial"]
    pairs = [key for key in _PAIRS if key in given]
    for key in pairs:
        if len(flags[key]) != (1 if is_lyapunov else 2):
            one = "one file with --" + (
                "riccati" if is_riccati else "stein" if is_stein else "lyapunov"
            )
            wanted = one if is_lyapunov else f"two files, {_PAIRS[key]}"
            raise InputError(f"--{key} takes {wanted}, but got {len(flags[key])}")

    read = functools.cache(lambda name, use=None: read_rows(name, team, use))
    operators = [tables.operator(letter, flags, read, team) for letter in "AB"[: 2 - is_lyapunov]]
    thin = [Use(thin_axis=1, length=one.shape[0]) for one in operators]

    def number_or_matrix(given: float | str) -> Any:
        return (
            read(given, Use(thin_axis=1, is_square=True)).whole()
            if isinstance(given, str)
            else given
        )

    for key in pairs:
        uses = [
            replace(use, thin_axis=None, is_square=True) if key == "mass" else use for use in thin
        ]
        matrices: list[Any] = [
            None if (key, name) == ("mass", "none") else read(name, use)
            for name, use in zip(flags[key], uses, strict=True)
        ]
        if key == "source" and "source_core" in flags:
            matrices.insert(1, number_or_matrix(flags["source_core"]))
        if key == "source" and "source_samples" in flags:
            shape = matrices[0].shape[1], matrices[-1].shape[1]
            matrices.insert(1, tables.source_core(flags, shape, team))
        parts[key] = tuple(matrices) if len(matrices) > 1 else matrices[0]
    if names := flags.get("terms"):
        if is_stein or is_riccati:
            raise InputError("--terms is for Sylvester's and Lyapunov's equations")
        if len(names) % len(operators):
            raise InputError(f"--terms takes pairs of files, N P, but got {len(names)}")
        uses = [Use(is_square=True, length=one.shape[0]) for one in operators]
        terms = [read(name, use) for name, use in zip(names, itertools.cycle(uses))]
        parts["terms"] = terms if is_lyapunov else list(zip(terms[::2], terms[1::2], strict=True))
    if is_stein:
        return Stein(operators[0], **parts)
    if is_riccati:
        core = number_or_matrix(flags.get("quadratic_core", 1.0))
        return Riccati(operators[0], quadratic=(read(flags["quadratic"], thin[0]), core), **parts)
    return (
        Lyapunov(operators[0], **parts)
        if is_lyapunov
        else Sylvester(operators[0], operators[1], **parts)
    )


def problem(flags: dict[str, Any], team: Team) -> Sylvester:
    if flags["command"] == "solve":
        return _from_files(flags, team)
    if len(grid := flags["grid"]) > 2:
        raise InputError("--grid takes one or two sizes")
    return gallery.example(team, grid[0], grid[-1], flags["dim"])
