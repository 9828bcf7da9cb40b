"""The flags of the commands that solve, which are also the keys of a problem file."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, fields, replace

from ..api.options import SPECS, Flag, Form, Group, OneOf, Options

INTEGRATORS = ("exp", "bdf1", "bdf2", "bdf3", "ros2")
_SOLVE, _FEEDBACK, _REDUCE = ("solve",), ("lqr", "kalman"), ("reduce",)
CONTROL = _FEEDBACK + _REDUCE
COMMANDS = ("solve", "example", *CONTROL)
_LINEAR = ("solve", "example", "reduce")
# The commands of the options that not all have.
_COMMANDS_OF = {
    "t_eval": ("solve", "example", *_FEEDBACK),
    "breakpoints": ("solve", *_FEEDBACK),
    "dense_output": ("solve", "example"),
    "periodic": ("solve", *_FEEDBACK),
    "error_bound": _LINEAR,
    "log_norms": _LINEAR,
}


@dataclass(frozen=True)
class Argument:
    name: str
    flag: Flag
    help: str | None = None
    choices: tuple[str | int, ...] = ()
    short: str | None = None
    commands: tuple[str, ...] = COMMANDS


def number_or_path(text: str) -> float | str:
    try:
        return text if os.path.isfile(text) else float(text)
    except ValueError:
        return text


def duration(text: str) -> float:
    """Seconds, or [[DAYS-]HOURS:]MINUTES:SECONDS as Slurm prints them."""
    if not re.fullmatch(r"((\d+-)?\d+:)?\d+:\d+", text):
        return float(text)
    parts, units = reversed(re.split("[-:]", text)), (1, 60, 3600, 86400)
    return float(sum(int(part) * unit for part, unit in zip(parts, units, strict=False)))


def _of_options() -> list[Argument]:
    arguments = []
    for option in fields(Options):
        spec = SPECS[option.name]
        if spec.flag is None:
            continue
        about, default = spec.about, option.default
        if spec.flag.form is Form.DURATION:
            about += ", or H:MM:SS"
        if isinstance(default, str):
            about += f" (default: {default})"
        elif isinstance(default, int | float) and spec.flag.form is not Form.SWITCH:
            about += f" (default: {default:g})"
        choices = tuple(spec.check.choices) if isinstance(spec.check, OneOf) else ()
        commands = _COMMANDS_OF.get(option.name, COMMANDS)
        arguments.append(Argument(option.name, spec.flag, about, choices, commands=commands))
    return arguments


_FILE, _FILES = (Flag(Group.EQUATION, form, "FILE") for form in (Form.PATH, Form.PATHS))

_TERMS = Flag(Group.EQUATION, Form.TERMS, ("FILE TABLE", "KIND"))
_A_TERM = Argument(
    "A_term",
    _TERMS,
    "add a(t) times this matrix to A, with a from the rows t, a of the table; KIND is linear "
    "(the default) or previous; may be repeated",
)
_SWITCH = Flag(Group.EQUATION, Form.SWITCH)
_WEIGHT = Flag(Group.EQUATION, Form.NUMBER_OR_PATH, "NUMBER_OR_FILE")


def _of(commands: tuple[str, ...], *arguments: Argument) -> list[Argument]:
    return [replace(argument, commands=commands) for argument in arguments]


OF_OPTIONS = _of_options()
BALANCINGS = "lyapunov", "lqg", "positive-real", "bounded-real"

ARGUMENTS = [
    *_of(
        _SOLVE,
        Argument("A", _FILE),
        Argument("B", _FILE),
        _A_TERM,
        Argument("B_term", _TERMS, "the same for B"),
        Argument("source", _FILES, "E and F"),
        Argument("source_core", _WEIGHT, "a number or a small matrix S, for a source E S F^T"),
        Argument(
            "source_samples",
            Flag(Group.EQUATION, Form.SAMPLES, ("TABLE", "KIND")),
            "S(t) from rows of t and a number, S's diagonal, or all its entries row by row",
        ),
        Argument("initial", _FILES, "Z and W, or a result to go on from"),
        Argument("mass", _FILES, "M and N; the word none is the identity"),
        Argument("terms", _FILES, "N1 P1 N2 P2 ..., which add N1 X P1 + N2 X P2 + ..."),
        Argument("lyapunov", _SWITCH, "B = A^T, N = M^T, F = E, W = Z and P = N^T"),
        Argument("riccati", _SWITCH, "the same, with the further term -M X P P^T X M^T"),
        Argument("stein", _SWITCH, "A X A^T - M X M^T + E E^T = 0, for a model in discrete time"),
        Argument("quadratic", _FILE, "P"),
        Argument("quadratic_core", _WEIGHT, "a symmetric S, for P S P^T"),
    ),
    *_of(
        CONTROL,
        Argument("model", _FILE, "with the variables A, B, C, and perhaps D and E"),
        Argument("A", _FILE),
    ),
    *_of(_FEEDBACK, _A_TERM),
    Argument("B", _FILE, commands=("lqr", "reduce")),
    Argument("G", _FILE, "through which the noise enters", commands=("kalman",)),
    *_of(
        CONTROL,
        Argument("C", _FILE),
        Argument("D", _WEIGHT, "the feed-through (default: the model's, or 0)"),
        Argument("mass", _FILES, "M; the word none is the identity"),
        Argument(
            "sampling_time",
            Flag(Group.EQUATION, Form.NUMBER, "DT"),
            "for M x+ = A x + B u (default: the model's dt or Ts)",
        ),
    ),
    *_of(
        ("lqr",),
        Argument("Q", _WEIGHT, "the weight of the outputs (default: 1)"),
        Argument("R", _WEIGHT, "the weight of the inputs (default: 1)"),
        Argument("N", _FILE, "the cross weight, for the cost 2 x^T N u"),
        Argument("terminal", _FILE, "F, for the cost |F x(T1)|^2, or a result whose X is X(T1)"),
    ),
    *_of(
        ("kalman",),
        Argument("Q", _WEIGHT, "the intensity of the process noise (default: 1)"),
        Argument("R", _WEIGHT, "that of the measurement noise (default: 1)"),
        Argument("N", _WEIGHT, "that between both noises (default: 0)"),
        Argument("initial", _FILES, "Z, for the first covariance Z Z^T, or a result to go on from"),
    ),
    *_of(
        _REDUCE,
        Argument("terms", _FILES, "the N of a bilinear or stochastic model"),
        Argument("order", Flag(Group.ACCURACY, Form.INTEGER), "the highest of the reduced model"),
        Argument(
            "tolerance",
            Flag(Group.ACCURACY, Form.NUMBER),
            "of its error bound, over the largest Hankel value (default without --order: 1e-4)",
        ),
        Argument(
            "kind", Flag(Group.ACCURACY, Form.WORD), "of balancing (default: lyapunov)", BALANCINGS
        ),
        Argument("match_dc", Flag(Group.ACCURACY, Form.SWITCH), "keep the steady gain"),
    ),
    Argument("output", Flag(Group.RUNNING, Form.PATH, "FILE.h5"), "the result file", short="-o"),
    *OF_OPTIONS,
    *_of(
        _COMMANDS_OF["t_eval"],
        Argument(
            "t_count", Flag(Group.TIME, Form.INTEGER, "K"), "K equally spaced outputs after T0"
        ),
    ),
    *_of(
        _LINEAR,
        Argument("integrator", Flag(Group.TIME, Form.WORD), "default: exp", INTEGRATORS),
        Argument(
            "dt",
            Flag(Group.TIME, Form.NUMBER),
            "the step of bdf and ros2 (default: 1/200 of the span)",
        ),
    ),
    Argument("quiet", Flag(Group.RUNNING, Form.SWITCH), "show no progress"),
    Argument("json", Flag(Group.RUNNING, Form.SWITCH), "print the summary as one JSON object"),
]


def arguments_of(command: str) -> list[Argument]:
    return [argument for argument in ARGUMENTS if command in argument.commands]
