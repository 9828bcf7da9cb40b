"""From the flags of `lqr`, `kalman` and `reduce` to their results."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from .. import control
from ..api.solution import Solution
from ..control.parts import is_nothing, names_of_parts, sampling_time
from ..errors import InputError, NotConverged, PdseError
from ..io import formats
from ..io.formats.file import Use
from ..io.hdf5_file import open_to_read
from ..io.matrices import read_rows
from ..parallel.team import Team
from . import tables
from .equation import earlier_result


def _attributes(path: str) -> dict[str, Any]:
    if not h5py.is_hdf5(path):
        return {}
    with open_to_read(path) as file:
        return dict(file.attrs)


def _model_parts(path: str, dt: float | None = None, terms: Sequence[str] = ()) -> dict[str, Any]:
    """As names of matrices, which may be the fields of one struct. A D that is zero is left out."""
    with formats.opened(path, path) as contents:
        variables, attributes = contents.variables, _attributes(path)
        owners = [name[:-1] for name in variables if re.fullmatch(r"(.*[./])?[Aa]", name)]
        owner = owners[0] if len(set(owners)) == 1 else ""

        @functools.cache
        def value_of(name: str) -> Any:
            try:
                return variables[owner + name]().entries()
            except KeyError:
                return attributes[name]
            except InputError as error:  # as a cell array is
                return error

        own = [name.removeprefix(owner) for name in variables if name.startswith(owner)]
        own = [name for name in own if f"{path}:{owner}{name}" not in terms]
        names = names_of_parts({*own, *attributes}, value_of)
        if "D" in names and is_nothing(value_of(names["D"])):
            del names["D"]
        if hidden := set(names.values()) - set(own):
            raise InputError(f"the model's {min(hidden)} is an attribute; save it as a dataset")
        dt = sampling_time(sorted({*own, *attributes}), value_of, dt)
    parts = {
        part: f"{path}:{owner}{name}" for part, name in ({x: x for x in "ABC"} | names).items()
    }
    return parts | ({"sampling_time": dt} if dt else {})


def _with_model(flags: dict[str, Any], team: Team) -> dict[str, Any]:
    """The flags, with the matrices that they leave out taken from --model."""
    names = dict.fromkeys(["A", inputs := "G" if flags["command"] == "kalman" else "B", "C"])
    if path := flags.get("model"):
        parts: dict[str, Any] = team.on_root(
            _model_parts, path, flags.get("sampling_time"), flags.get("terms", ())
        )
        parts[inputs], parts["mass"] = parts.pop("B"), [parts.get("mass", "none")]
        if "D" in parts and "D" not in flags and flags.keys() & {inputs, "C"}:
            raise InputError(
                f"{parts['D']} is the feed-through for the model's own B and C. With --{inputs} or "
                "--C, give --D too, which may be 0."
            )
        flags = parts | flags
    if not flags.keys() >= names.keys() - ({"A"} if "A_term" in flags else set()):
        raise InputError(f"give --{', --'.join(names)} or --model, or a problem file that does")
    for key in ("mass", "initial"):
        if len(flags.get(key, [None])) != 1:
            raise InputError(f"--{key} takes one file here, but got {len(flags[key])}")
    return flags


def _saved(task: Callable[[], Any], as_result: Callable[[Any], Solution]) -> Solution:
    """A run that has not converged saves its best design too."""
    try:
        return as_result(task())
    except NotConverged as error:
        if error.result is not None:
            with suppress(PdseError, np.linalg.LinAlgError):  # then X alone is saved
                error.solution = as_result(error.result)
        raise


def prepare(flags: dict[str, Any], team: Team) -> Callable[..., Solution]:
    """Read the files, and return what takes the options and gives the result to be saved."""
    flags = _with_model(flags, team)
    read = functools.cache(lambda name, use=None: read_rows(name, team, use))
    A = tables.operator("A", flags, read, team)
    tall, wide = (Use(thin_axis=axis, length=A.shape[0]) for axis in (1, 0))
    square = Use(is_square=True)
    B, C = (
        read(flags[key], wide if key == "C" else tall) for key in ("B", "G", "C") if key in flags
    )
    (mass,) = flags.get("mass", ["none"])
    keywords: dict[str, Any] = {
        "mass": None if mass == "none" else read(mass, replace(square, length=A.shape[0]))
    }
    for key in sorted(flags.keys() & {"Q", "R", "order", "tolerance"}):
        keywords[key] = (
            read(flags[key], square).whole() if isinstance(flags[key], str) else flags[key]
        )
    keywords |= {key: flags[key] for key in flags.keys() & {"kind", "match_dc"}}
    keywords["dt"] = flags.get("sampling_time")
    if "terms" in flags:
        keywords["terms"] = [
            read(name, replace(square, length=A.shape[0])) for name in flags["terms"]
        ]
    for key in sorted(flags.keys() & {"D", "N"}):
        use = tall if (key, flags["command"]) == ("N", "lqr") else None
        keywords[key] = read(flags[key], use) if isinstance(flags[key], str) else flags[key]
    if "terminal" in flags:
        earlier = earlier_result([flags["terminal"]], team)
        keywords["terminal"] = read(flags["terminal"], wide) if earlier is None else earlier
    if "initial" in flags:
        earlier = earlier_result(flags["initial"], team)
        keywords["initial"] = read(flags["initial"][0], tall) if earlier is None else earlier

    def reduce(t_span: tuple[float, float], **options: Any) -> Solution:
        length = t_span[1] - t_span[0]
        task = functools.partial(control.balanced_truncation, A, B, C, length)
        return _saved(lambda: task(**keywords, **options), lambda found: found._as_result())

    def design(t_span: tuple[float, float], t_eval: Any = None, **options: Any) -> Solution:
        """The output times are those of the gain. X is kept at one time, and as a dense output."""
        if "t_count" in flags:
            t_eval = np.append(t_span[0], t_eval)
        function: Any = control.lqr if flags["command"] == "lqr" else control.kalman
        task = functools.partial(function, A, B, C, t_span)
        return _saved(lambda: task(**keywords, **options), lambda found: found._with_gains(t_eval))

    return reduce if flags["command"] == "reduce" else design
