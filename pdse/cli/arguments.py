"""The commands and their flags. It imports nothing slow, so that --help appears at once."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .._version import __version__
from ..errors import InputError

_ABOUT = """\
Solve  M X' N = A X N + M X B + E F^T,  X(t0) = Z W^T,  for X in low-rank form, on any
number of MPI ranks. With no arguments, pdse runs its example."""
_STATUSES = """\
exit status: 0 solved, 1 failure, 2 bad input, 3 not converged, 4 stopped with a checkpoint"""
_EXAMPLES = {
    "solve": [
        "mpiexec -n 4 pdse solve --A A.mtx --B B.mtx --source E.mtx F.mtx --t-span 0 1",
        "pdse solve --lyapunov --A rail.mat:A --mass rail.mat:E --source rail.mat:B \\",
        "    --t-span 0 4500 --t-count 50 --output rail.h5",
        "pdse solve problem.toml --rtol 1e-10 -- -pdse_a_pc_type hypre -log_view",
    ],
    "example": ["mpiexec -n 2 pdse example --grid 500 --rtol 1e-10 --json"],
    "info": ["pdse info rail.mat"],
    "plot": ["pdse plot rail.h5 --entry 0 0 --output rail.pdf"],
    "export": ["pdse export rail.h5 factors.mat", "pdse export rail.h5 norms.csv --entry 0 0"],
}
INTEGRATORS = ("exp", "bdf1", "bdf2", "bdf3", "ros2")
PANELS = ("residual", "norm", "singular", "entries")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )
        # argparse would take -1e-3 and -inf for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def duration(text: str) -> float:
    """Seconds, or [[DAYS-]HOURS:]MINUTES:SECONDS as Slurm prints them."""
    if not re.fullmatch(r"((\d+-)?\d+:)?\d+:\d+", text):
        return float(text)
    parts = reversed(re.split("[-:]", text))
    return float(
        sum(int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))
    )


def _examples(*commands: str) -> str:
    return "examples:\n" + "".join(f"  {line}\n" for name in commands for line in _EXAMPLES[name])


def _add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", nargs="?", metavar="PROBLEM.toml", help="flags override it")
    add = parser.add_argument_group(
        "the equation",
        "A file is PATH[:VARIABLE][^T], as in rail.mat:C^T. --lyapunov takes one for each pair.",
    ).add_argument
    add("--A", metavar="FILE")
    add("--B", metavar="FILE")
    add("--source", nargs="+", metavar="FILE", help="E and F")
    add("--source-core", metavar="FILE", help="a small matrix S, for a source E S F^T")
    add("--initial", nargs="+", metavar="FILE", help="Z and W, or a result to go on from")
    add("--mass", nargs="+", metavar="FILE", help="M and N; the word none is the identity")
    add("--lyapunov", action="store_true", help="B = A^T, N = M^T, F = E and W = Z")


def _add_settings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("time").add_argument
    add("--t-span", nargs=2, type=float, metavar=("T0", "T1"), help="T1 = inf: the steady state")
    add("--t-eval", nargs="+", type=float, metavar="T", help="the output times (default: T1)")
    add("--t-count", type=int, metavar="K", help="K equally spaced output times after T0")
    add("--integrator", choices=INTEGRATORS, help="default: exp")
    add("--dt", type=float, help="the step of bdf and ros2 (default: 1/200 of the span)")
    add = parser.add_argument_group("accuracy").add_argument
    add("--rtol", type=float, help="the relative tolerance of the residual (default: 1e-8)")
    add("--atol", type=float, help="its absolute tolerance (default: 0)")
    add("--norm", choices=("fro", "2"), help="default: fro")
    add("--stop", choices=("interval", "outputs"), help="where it is tested (default: interval)")
    add("--krylov", choices=("auto", "rational", "extended", "block"), help="default: auto")
    add("--truncate", type=float, help="drop singular values below this times the largest")
    add("--max-iterations", type=int, metavar="STEPS", help="default: 500")
    add("--error-bound", action="store_true", help="bound the error at each output time")
    add("--log-norms", nargs=2, type=float, metavar=("MU_A", "MU_B"), help="for it, if known")
    add = parser.add_argument_group("running", "What follows -- goes to PETSc.").add_argument
    add("--output", "-o", metavar="FILE.h5", help="the result file")
    add("--checkpoint", metavar="PATH", help="a folder for the work so far")
    add("--checkpoint-every", type=duration, metavar="SECONDS", help="default: 600")
    add("--resume", action="store_true", help="go on from the checkpoint if it exists")
    add("--time-limit", type=duration, metavar="SECONDS", help="or H:MM:SS; stop ahead of it")
    add("--quiet", action="store_true", help="show no progress")
    add("--json", action="store_true", help="print the summary as one JSON object")


def _add_selection(parser: argparse.ArgumentParser, time_help: str) -> None:
    parser.add_argument("--time", type=float, metavar="T", help=time_help)
    parser.add_argument(
        "--entry", nargs=2, type=int, action="append", default=[], metavar=("I", "J"),
        help="follow X[I, J], counted from 0; may be repeated",
    )  # fmt: skip


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pdse", description=_ABOUT, epilog=f"{_examples(*_EXAMPLES)}\n{_STATUSES}"
    )
    parser.add_argument("--version", action="version", version=f"pdse {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, purpose: str, **options: Any) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, epilog=_examples(name), **options
        )

    # Flags that are not given stay unset, so that they do not override a problem file.
    solve = command("solve", "solve an equation from files", argument_default=argparse.SUPPRESS)
    _add_problem(solve)
    _add_settings(solve)

    example = command(
        "example",
        "solve a convection-diffusion problem on [0, 2]",
        argument_default=argparse.SUPPRESS,
    )
    example.add_argument(
        "--grid", nargs="+", type=int, default=[100], metavar="N0",
        help="the points in each direction, for A and optionally for B (default: 100)",
    )  # fmt: skip
    example.add_argument("--dim", type=int, choices=(2, 3), default=2, help="default: 2")
    _add_settings(example)

    info = command("info", "describe a result or a matrix file")
    info.add_argument("file", metavar="FILE")

    plot = command("plot", "draw a result")
    plot.add_argument("result", metavar="RESULT")
    plot.add_argument("picture", nargs="?", metavar="OUT", help="the same as --output")
    plot.add_argument(
        "--output", "-o", metavar="OUT", help=".png, .svg or .pdf (default: RESULT.png)"
    )
    plot.add_argument("--panels", nargs="+", choices=PANELS, help="default: all that apply")
    _add_selection(plot, "the output time of the singular values (default: a few)")

    export = command(
        "export", "write a result's factors, or its norms and entries, for other tools"
    )
    export.add_argument("result", metavar="RESULT")
    export.add_argument("output", metavar="OUT", help=".mat, .npz, .mtx, .petsc or .csv")
    export.add_argument(
        "--format", choices=("mat", "npz", "mtx", "petsc", "csv"), help="default: by suffix"
    )
    _add_selection(export, "this output time alone")
    return parser


def parse(arguments: Sequence[str]) -> dict[str, Any]:
    """The flags by name, with what follows -- as "petsc_arguments"."""
    cut = arguments.index("--") if "--" in arguments else len(arguments)
    own = list(arguments[:cut])
    if not own or (own[0].startswith("-") and own[0] not in ("-h", "--help", "--version")):
        own.insert(0, "example")
    # As in any PETSc program, -pdse_* options need no separator.
    start = next(
        (at for at, word in enumerate(own) if word.startswith(("-pdse_", "-log_view"))), len(own)
    )
    for_petsc = [*own[start:], *arguments[cut + 1 :]]
    if misplaced := [word for word in for_petsc if re.match(r"--[A-Za-z]", word)]:
        raise InputError(f"{misplaced[0]} stands among PETSc's options; put it before them")
    return vars(build_parser().parse_args(own[:start])) | {"petsc_arguments": for_petsc}
