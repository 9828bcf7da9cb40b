"""Text as editors, Windows and spreadsheets save it, in pieces of limited size."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO, TextIO, TypeAlias

from ...errors import InputError
from ...limits import MAX_BLANK_BYTES, MAX_LINE_BYTES, require_memory

Line: TypeAlias = tuple[int, str]  # with its number

CHUNK = 2**19
_LINE_BYTES, WORD_BYTES = 200, 100  # what Python's objects for each take, beside the characters
_CONTENT = re.compile(rb"\n[ \t,;]*+[^\s%#]")  # a line that is neither blank nor a comment


def is_utf16(head: bytes) -> bool:
    return head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def is_text(head: bytes) -> bool:
    return is_utf16(head) or not re.search(rb"[\x00-\x08\x0e-\x19\x1b-\x1f]", head)


def _text_stream(stream: BinaryIO, head: bytes, errors: str = "replace") -> TextIO:
    """UTF-8 or UTF-16, without its byte-order mark, and with every line end as a line feed."""
    return io.TextIOWrapper(stream, "utf-16" if is_utf16(head) else "utf-8-sig", errors)


def decode(content: bytes, errors: str = "replace") -> str:
    return _text_stream(io.BytesIO(content), content, errors).read()


def _pieces(stream: BinaryIO, head: bytes) -> Iterator[bytes]:
    """That text, decoded only if need be."""
    if is_utf16(head) or b"\n" not in head:
        with _text_stream(stream, head) as text:
            while piece := text.read(CHUNK):
                yield piece.encode()
        return
    if head.startswith(codecs.BOM_UTF8):
        stream.read(len(codecs.BOM_UTF8))
    while chunk := stream.read(CHUNK) + stream.readline(CHUNK):
        yield chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk


def has_content(chunk: bytes) -> bool:
    if chunk[:1].isdigit():
        return True
    return not chunk.isspace() and _CONTENT.search(b"\n" + chunk) is not None


def utf8_chunks(stream: BinaryIO, head: bytes) -> Iterator[bytes]:
    """The text in whole lines, of which only the last may lack its end."""
    pending, blank = list[bytes](), 0
    for piece in _pieces(stream, head):
        if cut := piece.rfind(b"\n") + 1:
            chunk, pending = b"".join([*pending, piece[:cut]]), []
            blank = 0 if has_content(chunk) else blank + len(chunk)
            if blank > MAX_BLANK_BYTES:
                raise InputError(
                    f"it has blank lines and comments for over {MAX_BLANK_BYTES >> 20} MiB on end"
                )
            yield chunk
        pending += [piece[cut:]] * (cut < len(piece))
        if sum(map(len, pending)) > MAX_LINE_BYTES:
            raise InputError(f"it has a line that is longer than {MAX_LINE_BYTES >> 20} MiB")
    if pending:
        yield b"".join(pending)


def require_text_memory(needed: int) -> None:
    require_memory("reading it as text", needed, "Save it in a binary format.")


def lines_of(stream: BinaryIO, head: bytes) -> Iterator[Line]:
    """Those that are not blank, each with its end. Long runs of comments are left out too."""
    first = size = 0
    for chunk in utf8_chunks(stream, head):
        if size == 0 or len(chunk) < CHUNK // 2 or has_content(chunk):
            size += 12 * len(chunk) + _LINE_BYTES * chunk.count(b"\n")
            require_text_memory(size)
            lines = enumerate(io.StringIO(chunk.decode(errors="replace")), first + 1)
            yield from (line for line in lines if not line[1].isspace())
        first += chunk.count(b"\n")
