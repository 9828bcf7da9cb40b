"""Which lines scipy.io.mmread can be trusted with.

It stops reading a number at the first character that it does not know, and reads the next field
from there or drops the rest of the line: 1,5 becomes 1, and the index 1.5 becomes 1 and 0.5.
"""

from __future__ import annotations

import array
import ctypes
import functools

from ....base import compiled

_DIGIT, _BLANK, _SIGN, _LETTER = b"0123456789", b" \t", b"+-", b"eEdD"
_DIGITS_TO_ZEROS = bytes.maketrans(_DIGIT, b"0" * 10)


_Rules = dict[str, dict[bytes, str]]
_ENDING = {_BLANK: "end", b"\n": "start"}


def _number(name: str, ending: dict[bytes, str]) -> tuple[dict[bytes, str], _Rules]:
    """The moves into a number, and those inside it."""
    sign, point, whole, fraction, letter, exponent_sign, exponent = (
        f"{name}: {place}"
        for place in ("sign", "point", "whole", "fraction", "letter", "exponent's sign", "exponent")
    )
    return {_SIGN: sign, _DIGIT: whole, b".": point}, {
        sign: {_DIGIT: whole, b".": point},
        point: {_DIGIT: fraction},
        whole: {_DIGIT: whole, b".": fraction, _LETTER: letter} | ending,
        fraction: {_DIGIT: fraction, _LETTER: letter} | ending,
        letter: {_SIGN: exponent_sign, _DIGIT: exponent},
        exponent_sign: {_DIGIT: exponent},
        exponent: {_DIGIT: exponent} | ending,
    }


def _rules(has_indices: bool, values: int) -> _Rules:
    """Where each character leads from each place in a line. All others are faults."""
    number, inside = _number("last", _ENDING)
    if values == 2:
        inside["between"] = {_BLANK: "between"} | number
        number, first = _number("first", {_BLANK: "between"})
        inside |= first
    return {
        "start": {_BLANK: "start", b"\n": "start"} | ({_DIGIT: "row"} if has_indices else number),
        "row": {_DIGIT: "row", _BLANK: "after row"},
        "after row": {_BLANK: "after row", _DIGIT: "column"},
        "column": {_DIGIT: "column"} | ({_BLANK: "after column"} if values else _ENDING),
        "after column": {_BLANK: "after column"} | number,
        **inside,
        "end": _ENDING,
        "fault": {},
    }


@functools.cache
def _automaton(has_indices: bool, values: int) -> array.array[int]:
    """moves[state + byte] is the next state. States are multiples of 256, and the start is 0."""
    rules = _rules(has_indices, values)
    states = {place: 256 * at for at, place in enumerate(rules)}
    moves = array.array("H", [states["fault"]] * 256 * len(rules))
    for place, targets in rules.items():
        for characters, target in targets.items():
            for byte in characters:
                moves[states[place] + byte] = states[target]
    return moves


@functools.cache
def library() -> ctypes.CDLL | None:
    return compiled.kernel(__file__)


def is_plain(lines: bytes, has_indices: bool, values: int) -> bool:
    """Whether each line is blank, or just a row, a column and so many numbers with a line end."""
    moves = _automaton(has_indices, values)
    if kernel := library():
        address = ctypes.c_void_p(moves.buffer_info()[0])
        return bool(kernel.pdse_accepts(address, lines, ctypes.c_size_t(len(lines))))
    # Most lines differ from an earlier one in their digits alone.
    forms = lines.translate(_DIGITS_TO_ZEROS).split(b"\n")
    state = 0
    for byte in b"\n".join([*set(forms), forms[-1]]):
        state = moves[state + byte]
    return not state
