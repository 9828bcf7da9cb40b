"""Assembled Harwell-Boeing and Rutherford-Boeing files, most of which scipy.io.hb_read refuses."""

from __future__ import annotations

import re

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from .encoding import decode
from .file import File
from .numerals import check_last_number, integer, number
from .stored import CompressedRows, Stored, Variables, check_shape, mirrored

NAME, IS_SLICED = "Harwell-Boeing", False

_FORMAT = re.compile(r"\((?:(-?\d+)P,?)?(\d*)\(?(?:I|ES|[EDFG])(\d+)(?:\.(\d+))?(?:E\d)?\)", re.I)
_COUNTS = re.compile(rb"(?: {5}[ \d]{8}\d){0,4}(?: {5}[ \d]{0,9}| {0,4})")  # as (5I14)
_SIGNS = {"U": 0, "R": 0, "S": 1, "H": 1, "Z": -1}


def recognises(head: bytes) -> bool:
    lines = head.splitlines()
    if len(lines) == 2:  # cut so early that it would pass for a title and a row of text
        return len(lines[0]) in range(72, 81) and bool(_COUNTS.fullmatch(lines[1]))
    return len(lines) > 2 and bool(re.match(rb"\s*[RCPI][SUHZR][AE]\s+\d", lines[2], re.I))


def _fields(lines: list[str], first: int, count: int, form: re.Match[str]) -> list[tuple[str, int]]:
    """`count` words from the lines that begin at an index, each with the number of its line."""
    each, width = int(form[2] or 1), int(form[3])
    if not each * width:
        raise InputError(f"line 4: the format {form[0]} is empty")
    if first + -(-count // each) > len(lines):
        raise InputError(f"it is cut short: it ends at line {len(lines)}, before its last entry")
    fields: list[tuple[str, int]] = []
    while len(fields) < count:
        text, first, wanted = lines[first], first + 1, min(each, count - len(fields))
        # Some writers ignore their own widths; others let the numbers touch.
        if len(words := text.split()) != wanted:
            words = [
                text[at : at + width].strip()
                for at in range(0, min(len(text), wanted * width), width)
            ]
            if len(words) < wanted or text[wanted * width : each * width].strip():
                raise InputError(f"line {first}: it should hold {wanted} numbers as {form[0]}")
        fields += [(word, first) for word in words]
    return fields


def _value(word: str, line: int, form: re.Match[str]) -> float:
    value = number(word.replace("E ", "E+").replace("D ", "D+"), line)
    if value and "." not in word and int(form[4] or 0) and np.isfinite(value):
        raise InputError(f"line {line}: {word!r} has no decimal point, so {form[0]} would shift it")
    has_exponent = re.search(r"[\d.][-+EDQ]", word, re.I)
    return value if has_exponent or not form[1] else value * float(f"1e{-int(form[1])}")


def _read(file: File) -> Stored:
    text = decode(file.content().tobytes())
    lines = text.rstrip().split("\n")
    if len(lines) < 4:
        raise InputError(f"it is cut short: it ends at line {len(lines)}, inside its header")
    kind, *sizes = lines[2].upper().split()
    if kind[2] == "E":
        raise InputError("line 3: it holds finite elements; assemble them into a matrix first")
    forms = list(_FORMAT.finditer(lines[3].replace(" ", "")))
    if len(sizes) < 3 or len(forms) < (2 if kind[0] == "P" else 3):
        raise InputError("lines 3 and 4 should give three sizes, and the Fortran formats")
    rows, columns, count = (integer(word, 3) for word in sizes[:3])
    check_shape((rows, columns, count))
    has_right_side = any(integer(word, 2) for word in lines[1].split()[4:5])

    first, sections = 4 + has_right_side, []
    for length, form in zip(
        (columns + 1, count, count * {"P": 0, "C": 2}.get(kind[0], 1)), forms, strict=False
    ):
        sections.append(_fields(lines, first, length, form) if length else [])
        first = sections[-1][-1][1] if length else first
    if first < len(lines) and not has_right_side:
        raise InputError(f"line {first + 1}: there are more entries than the header's {count}")
    indptr, indices = (np.array([integer(*f) for f in part], np.int64) - 1 for part in sections[:2])
    if indptr[-1] != count:
        raise InputError(f"line {sections[0][-1][1]}: the pointers do not end at {count + 1}")
    if len(outside := np.flatnonzero((indices < 0) | (indices >= rows))):
        word, line = sections[1][outside[0]]
        raise InputError(f"line {line}: the index {word} is out of range, 1 to {rows}")
    values = np.ones(count)
    if kind[0] != "P" and count:
        values = np.array([_value(word, line, forms[2]) for word, line in sections[2]])
        if not text[-1].isspace():
            check_last_number([word for word, _ in sections[2][-20:]])
    if kind[0] == "C":
        values = values.view(complex)
    entries = sp.coo_array(CompressedRows((columns, rows), indptr, indices, values)[0:columns]).T
    sign = _SIGNS[kind[1]]
    if sign:
        entries = mirrored(entries, sign, lambda at: f"line {sections[1][at][1]}", kind[:2] == "CH")
    return Stored(entries)


def variables(file: File) -> Variables:
    return {"": lambda: _read(file)}
