"""Text as editors, Windows and spreadsheets save it."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from typing import BinaryIO, TextIO


def is_utf16(head: bytes) -> bool:
    return head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def text_stream(stream: BinaryIO, head: bytes, errors: str = "replace") -> TextIO:
    """UTF-8 or UTF-16, without its byte-order mark, and with every line end as a line feed."""
    return io.TextIOWrapper(stream, "utf-16" if is_utf16(head) else "utf-8-sig", errors)


def decode(content: bytes, errors: str = "replace") -> str:
    return text_stream(io.BytesIO(content), content, errors).read()


def utf8_chunks(stream: BinaryIO, head: bytes, size: int) -> Iterator[bytes]:
    """The text of `text_stream` in whole lines, decoded only if need be."""
    if is_utf16(head) or b"\n" not in head:
        with text_stream(stream, head) as text:
            while lines := text.read(size) + text.readline():
                yield lines.encode()
        return
    if head.startswith(codecs.BOM_UTF8):
        stream.read(len(codecs.BOM_UTF8))
    while chunk := stream.read(size) + stream.readline():
        yield chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk
