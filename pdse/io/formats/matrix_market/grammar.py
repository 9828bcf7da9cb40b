"""Which lines scipy.io.mmread can be trusted with.

It stops reading a number at the first character that it does not know, and reads the next field
from there or drops the rest of the line: 1,5 becomes 1, and the index 1.5 becomes 1 and 0.5.
"""

from __future__ import annotations

import array
import ctypes
import functools

from .... import compiled

_DIGIT, _BLANK, _SIGN, _LETTER = b"0123456789", b" \t", b"+-", b"eEdD"
_DIGITS_TO_ZEROS = bytes.maketrans(_DIGIT, b"0" * 10)


def _rules(has_indices: bool, has_value: bool) -> dict[str, dict[bytes, str]]:
    """Where each character leads from each place in a line. All others are faults."""
    ending = {_BLANK: "end", b"\n": "start"}
    number = {_SIGN: "sign", _DIGIT: "whole", b".": "bare point"}
    return {
        "start": {_BLANK: "start", b"\n": "start"} | ({_DIGIT: "row"} if has_indices else number),
        "row": {_DIGIT: "row", _BLANK: "after row"},
        "after row": {_BLANK: "after row", _DIGIT: "column"},
        "column": {_DIGIT: "column"} | ({_BLANK: "after column"} if has_value else ending),
        "after column": {_BLANK: "after column"} | number,
        "sign": {_DIGIT: "whole", b".": "bare point"},
        "bare point": {_DIGIT: "fraction"},
        "whole": {_DIGIT: "whole", b".": "fraction", _LETTER: "letter"} | ending,
        "fraction": {_DIGIT: "fraction", _LETTER: "letter"} | ending,
        "letter": {_SIGN: "exponent's sign", _DIGIT: "exponent"},
        "exponent's sign": {_DIGIT: "exponent"},
        "exponent": {_DIGIT: "exponent"} | ending,
        "end": ending,
        "fault": {},
    }


@functools.cache
def _automaton(has_indices: bool, has_value: bool) -> array.array[int]:
    """moves[state + byte] is the next state. States are multiples of 256, and the start is 0."""
    rules = _rules(has_indices, has_value)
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


def is_plain(lines: bytes, has_indices: bool, has_value: bool) -> bool:
    """Whether each line is blank, or just a row, a column and a number with a line end."""
    moves = _automaton(has_indices, has_value)
    if kernel := library():
        address = ctypes.c_void_p(moves.buffer_info()[0])
        return bool(kernel.pdse_accepts(address, lines, ctypes.c_size_t(len(lines))))
    # Most lines differ from an earlier one in their digits alone.
    forms = lines.translate(_DIGITS_TO_ZEROS).split(b"\n")
    state = 0
    for byte in b"\n".join([*set(forms), forms[-1]]):
        state = moves[state + byte]
    return not state
