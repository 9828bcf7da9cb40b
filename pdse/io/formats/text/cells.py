"""From a line of a table to its cells, and what each of them is."""

from __future__ import annotations

import csv
import functools
import re
from enum import Enum, auto

from ..numerals import is_real_or_complex
from .clock import is_time

BLANKS = " "  # as a separator: any run of spaces and tabs

# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and no comments.
ERROR = r"#(?:N/[AD]|NV|[^\W_a-z][^\Wa-z/]{1,7}(?:/0)?[!?])(?!\w)"
_MISSING = re.compile(rf"{ERROR}|(?i:err:\d+|n[/.]?a\.?|nat|null|none|nil|missing)|[-?.\u2013]+")
_LOGICAL = re.compile(r"true|false|wahr|falsch|vrai|faux|on|off|yes|no", re.I)
_QUANTITY = re.compile(r"[-+(]?[$\u20ac\xa3]?\s?[-+]?[.,]?\d(?!\d*(?:st|nd|rd|th|[Dd])\b)")
_LETTER = re.compile(r"[^\W\d_]|#\d")
_NUMBERED_LABEL = re.compile(r"[^\W\d]+[- ]?\d\w*")
_NOTE = re.compile(r"(.*?)\s+[#%].")
_LATE_MINUS = re.compile(r"(\d[\d.,']*)-(?!\w)")  # as accounting programs write 2.25-


def _numerals(decimal: str, group: str) -> re.Pattern[str]:
    """An unreadable byte between groups of digits is a no-break space, or an apostrophe."""
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '\u2019\ufffd])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(rf"[-+]?(?:{grouped}|\d*)(?:[{decimal}]\d*)?(?<=\d)(?:[eEdD][-+]?\d+)?")


# With a decimal point, and with a decimal comma.
NUMERALS = {".": _numerals(".", ","), ",": _numerals(",", ".")}


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    TIME = auto()
    WORD = auto()
    MISSING = auto()  # such as NA
    DOUBTFUL = auto()  # a number with something more, or a word that stands for one


VALUES = Kind.NUMBER, Kind.TIME


@functools.lru_cache(maxsize=2**12)
def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.EMPTY
    if _NUMBERED_LABEL.fullmatch(cell):  # first, since these are many and all differ
        return Kind.WORD
    if is_real_or_complex(cell) or any(one.fullmatch(cell) for one in NUMERALS.values()):
        return Kind.NUMBER
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    if is_time(cell):
        return Kind.TIME
    if _QUANTITY.match(cell) or _LOGICAL.fullmatch(cell) or not _LETTER.search(cell):
        return Kind.DOUBTFUL
    return Kind.WORD


def _without_note(cells: list[str], separator: str) -> list[str]:
    """A comment may follow a number. A per cent sign is none, nor is a label among numbers."""
    for at, cell in enumerate(cells):
        if (note := _NOTE.match(cell)) and kind_of(note[1]) is Kind.NUMBER:
            return [*cells[:at], note[1]]
        if at and cell.startswith(("#", "%")) and not re.match(ERROR, cell):
            is_cell = any(kind_of(one) is Kind.NUMBER for one in cells[at + 1 :])
            if separator == BLANKS:
                is_cell = cell == "%" == cells[-1] or cell.startswith(("%,", "%;"))
            if kind_of(cells[at - 1]) is Kind.NUMBER and not is_cell:
                return cells[:at]
    return cells


def split(text: str, separator: str) -> list[str]:
    text = text.rstrip("\n") if separator == ";" else text.rstrip(" \n").removesuffix(";")
    if separator == BLANKS:
        text = text.replace("\t", " ").strip()
    if '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(None if separator == BLANKS else separator)
    cells = [cell.strip() for cell in cells]
    if "-" in text and _LATE_MINUS.search(text):
        cells = [f"-{late[1]}" if (late := _LATE_MINUS.fullmatch(one)) else one for one in cells]
    return _without_note(cells, separator) if "#" in text or "%" in text else cells
