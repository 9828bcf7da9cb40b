"""Problem files: the flags of `solve` as TOML."""

from __future__ import annotations

import difflib
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..errors import InputError
from ..io.formats.encoding import decode
from .arguments import duration

_FILE_KEYS = ("A", "B", "source", "source_core", "initial", "mass", "output", "checkpoint")

Files = Annotated[
    list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
]
Seconds = Annotated[
    float, BeforeValidator(lambda value: duration(value) if isinstance(value, str) else value)
]
Time = Annotated[
    float, BeforeValidator(lambda value: float(value) if value in ("inf", "-inf") else value)
]
Pair = Annotated[list[Time], Field(min_length=2, max_length=2)]


class _Keys(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    A: str | None = None
    B: str | None = None
    source: Files | None = None
    source_core: str | None = None
    initial: Files | None = None
    mass: Files | None = None
    lyapunov: bool | None = None
    t_span: Pair | None = None
    t_eval: list[Time] | None = None
    t_count: int | None = None
    integrator: Literal["exp", "bdf1", "bdf2", "bdf3", "ros2"] | None = None
    dt: float | None = None
    rtol: float | None = None
    atol: float | None = None
    norm: Literal["fro", "2", 2] | None = None
    stop: str | None = None
    krylov: str | None = None
    truncate: float | None = None
    max_iterations: int | None = None
    error_bound: bool | None = None
    log_norms: Pair | None = None
    output: str | None = None
    checkpoint: str | None = None
    checkpoint_every: Seconds | None = None
    resume: bool | None = None
    time_limit: Seconds | None = None
    quiet: bool | None = None
    as_json: bool | None = Field(None, alias="json")
    petsc_options: dict[str, Any] = {}


KEYS = [field.alias or name for name, field in _Keys.model_fields.items()]


def _unknown(key: str) -> str:
    lowered = {known.lower(): known for known in KEYS}
    nearest = difflib.get_close_matches(key.lower(), lowered, n=1, cutoff=0.5)
    return f"unknown key {key}; " + (
        f"did you mean {lowered[nearest[0]]}?" if nearest else f"the keys are {', '.join(KEYS)}"
    )


def _document(path: str) -> dict[str, Any]:
    given = tomllib.loads(decode(Path(path).read_bytes(), errors="strict"))
    document = {key.replace("-", "_"): value for key, value in given.items()}
    if len(document) < len(given):
        raise ValueError("a key stands twice, once with - and once with _")
    if unknown := [key for key in given if key.replace("-", "_") not in KEYS]:
        raise ValueError(_unknown(unknown[0]))
    return document


def _petsc_arguments(options: dict[str, Any]) -> list[str]:
    arguments = []
    for key, value in options.items():
        name = key.lstrip("-")
        if name.replace("-", "_") in KEYS:
            raise ValueError(f"{key} stands below [petsc_options]; move it above that line")
        if not (re.fullmatch(r"[A-Za-z]\S*", name) and isinstance(value, str | int | float)):
            raise ValueError(f"petsc_options.{key} must be a word, a number, true or false")
        arguments.append(f"-pdse_{name}" if re.match(r"([abmn]|mu)_", name) else f"-{name}")
        if value is not True and value != "":
            arguments.append("false" if value is False else str(value))
    return arguments


def read(path: str) -> dict[str, Any]:
    """The flags that the file sets, with its paths made relative to the working directory."""
    try:
        flags = _Keys(**_document(path)).model_dump(exclude_none=True, by_alias=True)
        flags["petsc_arguments"] = _petsc_arguments(flags.pop("petsc_options"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{path}: {first['loc'][0]}: {first['msg']}, not {first['input']!r}"
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from error

    def beside(name: str) -> str:
        return (
            name
            if name == "none"
            else os.path.join(os.path.dirname(path), os.path.expanduser(name))
        )

    for key in flags.keys() & _FILE_KEYS:
        flags[key] = (
            beside(flags[key]) if isinstance(flags[key], str) else [*map(beside, flags[key])]
        )
    return flags
