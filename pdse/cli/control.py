"""From the flags of `lqr`, `kalman` and `reduce` to their results."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import control
from ..errors import InputError
from ..io import formats
from ..io.formats.file import Use
from ..io.matrices import read_rows
from ..parallel.team import Team
from ..solution import Solution
from . import tables
from .equation import earlier_result


def _variables(path: str) -> list[str]:
    with formats.opened(path, path) as contents:
        return list(contents.variables)


def _with_model(flags: dict[str, Any], team: Team) -> dict[str, Any]:
    """The flags, with the matrices that they leave out taken from --model."""
    names = {"A": "A", "G" if flags["command"] == "kalman" else "B": "B", "C": "C"}
    if path := flags.get("model"):
        named = {key: f"{path}:{variable}" for key, variable in names.items()}
        mass = [f"{path}:E"] if "E" in team.on_root(_variables, path) else ["none"]
        flags = named | {"mass": mass} | flags
    if not flags.keys() >= names.keys() - ({"A"} if "A_term" in flags else set()):
        raise InputError(f"give --{', --'.join(names)} or --model, or a problem file that does")
    for key in ("mass", "initial"):
        if len(flags.get(key, [None])) != 1:
            raise InputError(f"--{key} takes one file here, but got {len(flags[key])}")
    return flags


def prepare(flags: dict[str, Any], team: Team) -> Callable[..., Solution]:
    """Read the files, and return what takes the options and gives the result to be saved."""
    flags = _with_model(flags, team)
    read = functools.cache(lambda name, use=None: read_rows(name, team, use))
    tall, wide = Use(thin_axis=1), Use(thin_axis=0)
    A = tables.operator("A", flags, read, team)
    B, C = (
        read(flags[key], wide if key == "C" else tall) for key in ("B", "G", "C") if key in flags
    )
    (mass,) = flags.get("mass", ["none"])
    keywords: dict[str, Any] = {"mass": None if mass == "none" else read(mass)}
    for key in sorted(flags.keys() & {"Q", "R", "order", "tolerance"}):
        keywords[key] = read(flags[key]).whole() if isinstance(flags[key], str) else flags[key]
    if "terminal" in flags:
        keywords["terminal"] = read(flags["terminal"], wide)
    if "initial" in flags:
        earlier = earlier_result(flags["initial"], team)
        keywords["initial"] = read(flags["initial"][0], tall) if earlier is None else earlier

    def reduce(t_span: tuple[float, float], **options: Any) -> Solution:
        length = t_span[1] - t_span[0]
        return control.balanced_truncation(A, B, C, length, **keywords, **options)._as_result()

    def design(t_span: tuple[float, float], t_eval: Any = None, **options: Any) -> Solution:
        """The output times are those of the gain. X is kept at one time, and as a dense output."""
        if "t_count" in flags:
            t_eval = np.append(t_span[0], t_eval)
        function: Any = control.lqr if flags["command"] == "lqr" else control.kalman
        return function(A, B, C, t_span, **keywords, **options)._with_gains(t_eval)

    return reduce if flags["command"] == "reduce" else design
