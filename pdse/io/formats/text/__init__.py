"""Text with no standard of its own: dense tables, triplets, and what PETSc's viewers print."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator

from ....errors import InputError
from ..file import File, Use
from ..lines import Line, count_content, decode, held_whole, lines_of
from ..stored import Stored, Variables
from . import table, triplets

NAME, IS_SLICED = "text", False

_VIEWED = re.compile(r"[%\s]*(Mat|Vec) Object")
# What PETSc's viewers, and so any MATLAB script, put around the numbers.
_OPENING, _CLOSING = re.compile(r"\s*\w+ = \[\s*$"), re.compile(r"\s*\];?\s*$")
_AROUND = re.compile(r"\s*(\w+ = (zeros|spconvert)\(.*|Process \[\d+\])\s*$")


def recognises(head: bytes) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", decode(head))


def _shape_check(use: Use) -> Callable[[bytes], None]:
    """For the chunks of a table, in turn."""
    rows = width = 0

    def check(chunk: bytes) -> None:
        nonlocal rows, width
        if use.thin_axis is not None:
            # A line has at least half as many cells as runs of digits, with decimal commas.
            last = chunk[chunk.rfind(b"\n", 0, -1) + 1 :][: 2**23]
            width = width or (len(re.findall(rb"(?:^|[\s,;])[-+.\d]", last)) + 1) // 2
            use.check((rows := rows + count_content(chunk), width))

    return check


def _numbers(file: File, head: str, use: Use) -> Iterator[Line]:
    """The lines without those, and without the indices of a Vec."""
    lines = lines_of(held_whole(file.chunks(), _shape_check(use)))
    if not (_VIEWED.match(head) or any(map(_OPENING.match, head.split("\n")))):
        yield from lines
        return
    objects = opened = closed = 0
    for line, text in lines:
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
        return triplets.read(_numbers(file, head, Use()), head)
    return table.read(
        _numbers(file, head, file.use), file.use, may_doubt=not (way or _VIEWED.match(head))
    )


def variables(file: File) -> Variables:
    ways = ("", "table", "triplets")
    return {way and f":{way}": functools.partial(_read, file, way) for way in ways}
