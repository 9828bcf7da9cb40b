"""Text with no standard of its own: dense tables, triplets, and what PETSc's viewers print."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator

from ....errors import InputError
from ..encoding import Line, decode, is_text, lines_of
from ..file import File
from ..stored import Stored, Variables
from . import table, triplets

NAME, IS_SLICED = "text", False

_VIEWED = re.compile(r"[%\s]*(Mat|Vec) Object")
# What PETSc's viewers, and so any MATLAB script, put around the numbers.
_OPENING, _CLOSING = re.compile(r"\s*\w+ = \[\s*$"), re.compile(r"\s*\];?\s*$")
_AROUND = re.compile(r"\s*(\w+ = (zeros|spconvert)\(.*|Process \[\d+\])\s*$")


def recognises(head: bytes) -> bool:
    return is_text(head)


def _numbers(file: File, head: str) -> Iterator[Line]:
    """The lines without those, and without the indices of a Vec."""
    if not (_VIEWED.match(head) or any(map(_OPENING.match, head.split("\n")))):
        yield from lines_of(file.stream(), file.head)
        return
    objects = opened = closed = 0
    for line, text in lines_of(file.stream(), file.head):
        objects += bool(_VIEWED.match(text))
        opened += bool(_OPENING.match(text))
        if max(objects, opened) > 1:
            raise InputError(f"line {line}: a second matrix begins; give each its own file")
        if _CLOSING.match(text):
            closed += 1
        elif not (_OPENING.match(text) or _AROUND.match(text)):
            yield line, re.sub(r"^\s*\d+: ", "", text)
    if closed < opened:
        raise InputError("it is cut short: it ends before its closing ];")


def _read(file: File, way: str) -> Stored:
    head = decode(file.head)
    if way == "triplets" or (not way and triplets.declares_itself(head)):
        return triplets.read(_numbers(file, head), head)
    return table.read(_numbers(file, head), file.use, may_doubt=not (way or _VIEWED.match(head)))


def variables(file: File) -> Variables:
    ways = ("", "table", "triplets")
    return {way and f":{way}": functools.partial(_read, file, way) for way in ways}
