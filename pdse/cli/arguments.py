"""The commands and their flags. It imports nothing slow, so that --help appears at once."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .._version import __version__
from ..api.options import Form, Group
from ..errors import InputError
from .flags import arguments_of, duration, number_or_path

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
        "pdse solve --lyapunov --A A0.mtx --A-term A1.mtx wind.csv --source E.mtx --t-span 0 1",
        "pdse solve problem.toml --rtol 1e-10 -- -pdse_a_pc_type hypre -log_view",
    ],
    "lqr": ["pdse lqr --model rail.mat --R 1e-2 --t-span 0 4500 --output lqr.h5"],
    "kalman": ["pdse kalman --A A.mtx --G G.mtx --C C.mtx --R R.txt --t-span 0 inf -o filter.h5"],
    "reduce": ["pdse reduce --model rail.mat --order 20 --output reduced.h5"],
    "example": ["mpiexec -n 2 pdse example --grid 500 --rtol 1e-10 --json"],
    "info": ["pdse info rail.mat"],
    "plot": ["pdse plot rail.h5 --entry 0 0 --output rail.pdf"],
    "export": [
        "pdse export rail.h5 factors.mat",
        "pdse export rail.h5 outputs.csv --trace --observe rail.mat:C",
        "pdse export plate.h5 variance.vtu --mesh plate.msh",
    ],
}
_PURPOSES = {
    "solve": "solve an equation from files",
    "lqr": "design the optimal feedback u = -K(t) x for M x' = A x + B u, with outputs C x",
    "kalman": "design the optimal filter for M x' = A x + G w, with measurements C x + v",
    "reduce": "reduce M x' = A x + B u, y = C x by balanced truncation (by default at rtol 1e-10)",
}
_GROUPS = {
    Group.EQUATION: (
        "A file is PATH[:VARIABLE][^T][*FACTOR], as in rail.mat:C^T or 'K.txt:triplets*-1'.\n"
        "A symmetric X takes one for each pair."
    ),
    Group.RUNNING: "What follows -- goes to PETSc.",
}
_FORMS: dict[Form, dict[str, Any]] = {
    Form.SWITCH: {"action": "store_true"},
    Form.INTEGER: {"type": int},
    Form.NUMBER: {"type": float},
    Form.NUMBERS: {"type": float, "nargs": "+"},
    Form.PAIR: {"type": float, "nargs": 2},
    Form.DURATION: {"type": duration},
    Form.WORD: {},
    Form.PATH: {},
    Form.PATHS: {"nargs": "+"},
    Form.SAMPLES: {"nargs": "+"},
    Form.TERMS: {"nargs": "+", "action": "append"},
    Form.NUMBER_OR_PATH: {"type": number_or_path},
}
PANELS = ("residual", "norm", "singular", "entries", "gains", "hankel", "response")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )
        # argparse would take -1e-3 and -inf for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _examples(*commands: str) -> str:
    return "examples:\n" + "".join(f"  {line}\n" for name in commands for line in _EXAMPLES[name])


def _add_flags(parser: argparse.ArgumentParser, command: str, *groups: Group) -> None:
    headings = {group: parser.add_argument_group(group, _GROUPS.get(group)) for group in groups}
    for argument in arguments_of(command):
        flag = argument.flag
        if flag.group not in headings:
            continue
        keywords: dict[str, Any] = _FORMS[flag.form] | {"help": argument.help}
        if flag.metavar:
            keywords["metavar"] = flag.metavar
        if argument.choices:
            keywords["choices"] = [str(choice) for choice in argument.choices]
            keywords["type"] = str.lower
        names = filter(None, (f"--{argument.name.replace('_', '-')}", argument.short))
        headings[flag.group].add_argument(*names, **keywords)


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
    for name, purpose in _PURPOSES.items():
        solve = command(name, purpose, argument_default=argparse.SUPPRESS)
        solve.add_argument("problem", nargs="?", metavar="PROBLEM.toml", help="flags override it")
        _add_flags(solve, name, *Group)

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
    _add_flags(example, "example", Group.TIME, Group.ACCURACY, Group.RUNNING)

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
        "export", "write a result's factors, norms, gains or reduced model for other tools"
    )
    export.add_argument("result", metavar="RESULT")
    export.add_argument(
        "output",
        metavar="OUT",
        help=".mat, .npz, .mtx, .petsc or .csv; with --mesh, .vtu, .vtk or .pvd",
    )
    export.add_argument(
        "--format",
        choices=("mat", "npz", "mtx", "petsc", "csv", "vtu", "vtk", "pvd"),
        help="default: by suffix",
    )
    _add_selection(export, "this output time alone")
    parts = export.add_argument_group("in place of X's three factors")
    parts.add_argument(
        "--factor", action="store_true", help="Z with X = Z Z^T, or else L and R, at one time"
    )
    parts.add_argument("--trace", action="store_true", help="the trace of X over time")
    parts.add_argument("--observe", metavar="FILE", help="C X C^T over time, for this C")
    parts.add_argument(
        "--mesh", metavar="FILE", help="X's diagonal and modes as fields on this mesh"
    )
    parts.add_argument("--modes", type=int, metavar="K", help="so many of them (default: 3)")
    parts.add_argument(
        "--components",
        type=int,
        metavar="D",
        help="the consecutive unknowns of each point (default: 1)",
    )
    parts.add_argument(
        "--dofs",
        metavar="FILE",
        help="for each row of X, its point times D plus its component, from 0",
    )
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
