"""Functions of time from tables of samples. No code from a file is evaluated."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..api.time_functions import Samples, TimeVarying
from ..base.arrays import Array
from ..errors import InputError
from ..io.formats.file import Use
from ..io.matrices import read_rows
from ..parallel.rows import Rows
from ..parallel.team import Team

_KINDS: tuple[list[str], ...] = ([], ["linear"], ["previous"])


def files(flags: dict[str, Any]) -> list[str]:
    """Those that the terms and tables name. Their words are checked."""
    given = [(key, words, 2) for key in ("A_term", "B_term") for words in flags.get(key, [])]
    if "source_samples" in flags:
        given.append(("source_samples", flags["source_samples"], 1))
    for key, words, count in given:
        if len(words) < count or list(map(str.lower, words[count:])) not in _KINDS:
            raise InputError(
                f"--{key.replace('_', '-')} takes {'a matrix, ' * (count == 2)}a table and perhaps "
                f"the word linear or previous, but got: {' '.join(words)}"
            )
    return [name for _, words, count in given for name in words[:count]]


def _samples(
    words: list[str], use: Use, team: Team, values_of: Callable[[Array], Array | None], wanted: str
) -> Samples:
    name, *kind = words
    table = read_rows(name, team, use).dense().whole()
    if (values := values_of(table[:, 1:])) is None:
        rows, columns = table.shape
        raise InputError(
            f"{name} has {rows} rows of {columns} numbers, but each must hold t and {wanted}"
        )
    try:
        return Samples(np.real_if_close(table[:, 0]), values, *map(str.lower, kind))
    except InputError as error:
        raise InputError(str(error).replace("Samples", name, 1)) from None


def _numbers(columns: Array) -> Array | None:
    return columns[:, 0] if columns.shape[1] == 1 else None


def operator(
    letter: str, flags: dict[str, Any], read: Callable[[str, Use], Rows], team: Team
) -> Rows | TimeVarying:
    """A or B, with any terms."""
    square = Use(is_square=True)
    terms: list[tuple[Any, Rows]] = [(1, read(flags[letter], square))] if letter in flags else []
    for matrix, *words in flags.get(f"{letter}_term", []):
        use = Use(span=tuple(flags["t_span"]), widths=(2,))
        terms.append(
            (_samples(words, use, team, _numbers, "the coefficient"), read(matrix, square))
        )
        if (shape := terms[-1][1].shape) != (terms[0][1].shape[0],) * 2:
            raise InputError(
                f"{matrix} has shape {shape[0]} x {shape[1]}, but the terms of {letter} must be "
                "square and equally large"
            )
    if not terms:
        raise InputError(f"give {letter}, or at least one term of it")
    return TimeVarying(terms) if flags.get(f"{letter}_term") else terms[0][1]


def source_core(flags: dict[str, Any], shape: tuple[int, int], team: Team) -> Samples:
    rows, columns = shape

    def cores(entries: Array) -> Array | None:
        if entries.shape[1] == rows * columns:
            return entries.reshape(-1, rows, columns)
        if rows != columns:
            return None
        return entries[:, :, None] * np.eye(rows) if entries.shape[1] == rows else _numbers(entries)

    shorter = f"one number, {rows} for a diagonal, or " * (rows == columns > 1)
    widths = (1 + rows * columns, *((2, 1 + rows) if rows == columns else ()))
    use, wanted = (
        Use(span=tuple(flags["t_span"]), widths=widths),
        f"{shorter}all {rows} x {columns} entries of S",
    )
    return _samples(flags["source_samples"], use, team, cores, wanted)
