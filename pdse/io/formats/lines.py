"""Text in pieces of whole lines, and the limits on it."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, TextIO, TypeAlias

from ...base.limits import MAX_BLANK_BYTES, MAX_LINE_BYTES, require_memory
from ...base.policy import current
from ...errors import InputError

Line: TypeAlias = tuple[int, str]  # with its number

_LINE_BYTES, WORD_BYTES = 200, 100  # what Python's objects for each take, beside the characters
_CONTENT = re.compile(rb"\n[ \t,;]*+[^\s%#]")  # a line that is neither blank nor a comment


def _text(stream: BinaryIO, head: bytes) -> TextIO:
    """UTF-8, 16 or 32, with every line end as a line feed."""
    return io.TextIOWrapper(stream, json.detect_encoding(head), errors="replace")


def decode(content: bytes) -> str:
    return _text(io.BytesIO(content), content).read()


def has_content(chunk: bytes) -> bool:
    if chunk[:1].isdigit():
        return True
    return not chunk.isspace() and _CONTENT.search(b"\n" + chunk) is not None


def count_content(chunk: bytes) -> int:
    return len(_CONTENT.findall(b"\n" + chunk))


def utf8_chunks(stream: BinaryIO, head: bytes) -> Iterator[bytes]:
    """The text in whole lines, of which only the last may lack its end."""
    blank = 0
    with _text(stream, head) as text:
        while piece := text.read(current().files.chunk):
            rest = text.readline(MAX_LINE_BYTES)
            if len(rest) == MAX_LINE_BYTES:
                raise InputError(f"it has a line that is longer than {MAX_LINE_BYTES >> 20} MiB")
            chunk = (piece + rest).encode()
            blank = 0 if has_content(chunk) else blank + len(chunk)
            if blank > MAX_BLANK_BYTES:
                raise InputError(
                    f"it has blank lines and comments for over {MAX_BLANK_BYTES >> 20} MiB on end"
                )
            yield chunk


def require_text_memory(needed: int) -> None:
    require_memory("reading it as text", needed, "Save it in a binary format.")


def held_whole(
    chunks: Iterator[bytes], check: Callable[[bytes], None] = lambda _: None
) -> Iterator[bytes]:
    """The first chunk; then the others, once it is clear that their lines will fit in memory.

    Unpacking and counting are far faster than parsing, so a file past the limits is refused soon.
    """
    rest, size = list[bytes](), 0
    for chunk in chunks:
        check(chunk)
        if not size:
            yield chunk
        else:
            rest.append(chunk)
        size += 12 * len(chunk) + _LINE_BYTES * chunk.count(b"\n") * has_content(chunk)
        require_text_memory(size)
    rest.reverse()
    while rest:
        yield rest.pop()


def lines_of(chunks: Iterable[bytes]) -> Iterator[Line]:
    """Those that are not blank, each with its end. Long runs of comments are left out too."""
    first = 0
    for chunk in chunks:
        if first == 0 or len(chunk) < current().files.chunk // 2 or has_content(chunk):
            lines = enumerate(io.StringIO(chunk.decode()), first + 1)
            yield from (line for line in lines if not line[1].isspace())
        first += chunk.count(b"\n")
