"""Assembled Harwell-Boeing and Rutherford-Boeing files, most of which scipy.io.hb_read refuses."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from .file import File
from .lines import held_whole
from .numerals import check_last_number, integer, number
from .stored import CompressedRows, Stored, Variables, check_shape, mirrored

NAME, IS_SLICED = "Harwell-Boeing", False

_GROUP = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
# As (1X,8I9), (1P,4E20.12) or (3(1X,1P,E24.16)), once the scale factor is taken out.
_FORMAT = re.compile(
    r"\((?:(?P<indent>\d+)X,)?(?P<each>\d*)\(?(?:(?P<before>\d+)X,)?1?(?:I|ES|[EDFG])(?P<width>\d+)"
    r"(?:\.(?P<digits>\d+))?(?:E\d)?(?:,(?P<after>\d+)X)?\)?\)"
)
_SCALE = re.compile(r"(?<=[(,])(-?\d+)P,?")
_COUNTS = re.compile(rb"(?: {5}[ \d]{8}\d){0,4}(?: {5}[ \d]{0,9}| {0,4})")  # as (5I14)
_SIGNS = {"U": 0, "R": 0, "S": 1, "H": 1, "Z": -1}


@dataclass(frozen=True)
class _Format:
    text: str
    indent: int
    each: int  # the numbers on a line
    width: int
    digits: int
    scale: int

    @classmethod
    def parse(cls, text: str) -> _Format:
        if not (match := _FORMAT.fullmatch(_SCALE.sub("", text))):
            raise InputError(f"line 4: {text} is no Fortran format that pdse knows")
        parts = {name: int(value) for name, value in match.groupdict("0").items() if value}
        width, scale = parts["before"] + parts["width"] + parts["after"], _SCALE.search(text)
        if not parts.get("each", 1) * parts["width"]:
            raise InputError(f"line 4: the format {text} is empty")
        power = int(scale[1]) if scale else 0
        return cls(text, parts["indent"], parts.get("each", 1), width, parts["digits"], power)


def recognises(head: bytes) -> bool:
    lines = head.splitlines()
    if len(lines) == 2:  # cut so early that it would pass for a title and a row of text
        return len(lines[0]) in range(72, 81) and bool(_COUNTS.fullmatch(lines[1]))
    return len(lines) > 2 and bool(re.match(rb"\s*[RCPI][SUHZR][AE]\s+\d", lines[2], re.I))


def _fields(lines: list[str], first: int, count: int, form: _Format) -> list[tuple[str, int]]:
    """`count` words from the lines that begin at an index, each with the number of its line."""
    each, width = form.each, form.width
    if first + -(-count // each) > len(lines):
        raise InputError(f"it is cut short: it ends at line {len(lines)}, before its last entry")
    fields: list[tuple[str, int]] = []
    while len(fields) < count:
        text, first, wanted = lines[first], first + 1, min(each, count - len(fields))
        # Some writers ignore their own widths; others let the numbers touch.
        if len(words := text.split()) != wanted:
            text = text[form.indent :]
            words = [
                text[at : at + width].strip()
                for at in range(0, min(len(text), wanted * width), width)
            ]
            if len(words) < wanted or text[wanted * width : each * width].strip():
                raise InputError(f"line {first}: it should hold {wanted} numbers as {form.text}")
        fields += [(word, first) for word in words]
    return fields


def _value(word: str, line: int, form: _Format) -> float:
    value = number(word.replace("E ", "E+").replace("D ", "D+"), line)
    if value and "." not in word and form.digits and np.isfinite(value):
        raise InputError(
            f"line {line}: {word!r} has no decimal point, so {form.text} would shift it"
        )
    has_exponent = re.search(r"[\d.][-+EDQ]", word, re.I)
    return value if has_exponent or not form.scale else value * float(f"1e{-form.scale}")


def _read(file: File) -> Stored:
    text = b"".join(held_whole(file.chunks())).decode()
    lines = text.rstrip().split("\n")
    if len(lines) < 4:
        raise InputError(f"it is cut short: it ends at line {len(lines)}, inside its header")
    kind, *sizes = lines[2].upper().split()
    if kind[2] == "E":
        raise InputError("line 3: it holds finite elements; assemble them into a matrix first")
    forms = list(
        map(
            _Format.parse, _GROUP.findall(lines[3].replace(" ", "").upper())[: 3 - (kind[0] == "P")]
        )
    )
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
