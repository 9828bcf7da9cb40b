"""Problem files: the flags of a command that solves, as TOML."""

from __future__ import annotations

import difflib
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from ..api.options import Form
from ..errors import InputError
from ..io.formats.lines import decode
from .flags import Argument, arguments_of, duration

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
# What a copy from a web page brings: Markdown's fences, and no-break spaces outside strings.
_PASTED = re.compile(r"""(?P<own>"(\\.|[^"\\\n])*"|'[^'\n]*'|#.*)|^```\w*|\xa0""", re.M)

_TYPES = {
    Form.SWITCH: bool,
    Form.INTEGER: int,
    Form.NUMBER: float,
    Form.NUMBERS: list[Time],
    Form.PAIR: Pair,
    Form.DURATION: Seconds,
    Form.WORD: str,
    Form.PATH: str,
    Form.PATHS: Files,
    Form.NUMBER_OR_PATH: float | str,
    Form.SAMPLES: Files,
    Form.TERMS: list[list[str]],
}


def _lowered(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _type_of(argument: Argument) -> Any:
    if not argument.choices:
        return _TYPES[argument.flag.form]
    numbers = [choice for choice in argument.choices if isinstance(choice, int)]
    return Annotated[Literal[(*map(str, argument.choices), *numbers)], BeforeValidator(_lowered)]


def keys_of(command: str) -> dict[str, Any]:
    """With their types."""
    types = {argument.name: _type_of(argument) for argument in arguments_of(command)}
    return types | {"petsc_options": dict[str, Any]}


def _validated(key: str, value: Any, keys: dict[str, Any]) -> Any:
    try:  # "1000" is a number, but true is none
        return TypeAdapter(keys[key]).validate_python(value, strict=not isinstance(value, str))
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{key}: {first['msg']}, not {first['input']!r}") from error


def _unknown(key: str, keys: dict[str, Any]) -> str:
    lowered = {known.lower(): known for known in keys}
    nearest = difflib.get_close_matches(key.lower(), lowered, n=1, cutoff=0.5)
    return f"unknown key {key}; " + (
        f"did you mean {lowered[nearest[0]]}?" if nearest else f"the keys are {', '.join(keys)}"
    )


def _document(path: str, keys: dict[str, Any]) -> dict[str, Any]:
    text = _PASTED.sub(lambda found: found["own"] or " ", decode(Path(path).read_bytes()))
    given = tomllib.loads(text)
    document = {key.replace("-", "_"): value for key, value in given.items()}
    if len(document) < len(given):
        raise ValueError("a key stands twice, once with - and once with _")
    if unknown := [key for key in given if key.replace("-", "_") not in keys]:
        raise ValueError(_unknown(unknown[0], keys))
    return document


def _petsc_arguments(options: dict[str, Any], keys: dict[str, Any]) -> dict[str, Any]:
    """As words of a command line; and by name, the values that PETSc would take for flags there."""
    arguments, texts = [], {}
    for key, value in options.items():
        name = key.lstrip("-")
        if name.replace("-", "_") in keys:
            raise ValueError(f"{key} stands below [petsc_options]; move it above that line")
        if not (re.fullmatch(r"[A-Za-z]\S*", name) and isinstance(value, str | int | float)):
            raise ValueError(f"petsc_options.{key} must be a word, a number, true or false")
        name = f"pdse_{name}" if re.match(r"([abmn]|mu)_", name) else name
        if isinstance(value, str) and value.startswith("-"):
            texts[name] = value
            continue
        arguments.append(f"-{name}")
        if value is not True and value != "":
            arguments.append("false" if value is False else str(value))
    return {"petsc_arguments": arguments, "petsc_texts": texts}


def read(path: str, command: str) -> dict[str, Any]:
    """The flags that the file sets, with its paths made relative to the working directory."""
    keys = keys_of(command)
    try:
        flags = {key: _validated(key, value, keys) for key, value in _document(path, keys).items()}
        flags |= _petsc_arguments(flags.pop("petsc_options", {}), keys)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from error

    def beside(name: str) -> str:
        if name == "none":
            return name
        return os.path.join(os.path.dirname(path), os.path.expanduser(name))

    for argument in arguments_of(command):
        names, form = flags.get(argument.name), argument.flag.form
        if form in (Form.PATH, Form.NUMBER_OR_PATH) and isinstance(names, str):
            flags[argument.name] = beside(names)
        elif form is Form.PATHS and names is not None:
            flags[argument.name] = list(map(beside, names))
        elif form is Form.SAMPLES and names is not None:
            flags[argument.name] = [*map(beside, names[:1]), *names[1:]]
        elif form is Form.TERMS and names is not None:
            flags[argument.name] = [[*map(beside, term[:2]), *term[2:]] for term in names]
    return flags
