"""The lines of entries.

scipy.io.mmread gets them in one go if all are plain. Otherwise it gets one chunk at a time, and
only the chunks that it cannot have are read word by word, which is slow, but takes more spellings
and names the line at fault.
"""

from __future__ import annotations

import io
import itertools
from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from ....base.arrays import Array
from ....base.policy import FilePolicy
from ....errors import InputError
from ..file import File
from ..lines import has_content
from ..numerals import check_last_number, integer, number
from . import grammar
from .header import Header, words_by_line

_FORTRAN_EXPONENTS = bytes.maketrans(b"Dd", b"ee")


class Entries(NamedTuple):
    indices: list[Array]  # counted from 0
    values: Array


def _words(chunk: bytes, first_line: int) -> Iterator[tuple[int, list[str]]]:
    return words_by_line(enumerate(chunk.decode(errors="replace").split("\n"), first_line))


def _check_unended(tail: bytes) -> None:
    last_lines = tail.rsplit(b"\n", 20)[-20:]
    if b"%" not in last_lines[-1] and tail[-1] in b"0123456789.":
        check_last_number([words[-1] for _, words in _words(b"\n".join(last_lines), 0)])


def _chunks(file: File, header: Header) -> Iterator[bytes]:
    """The lines below the header, each with its end."""
    above, tail = header.line, b""
    for lines in file.chunks():
        *skipped, chunk = (lines if lines.endswith(b"\n") else lines + b"\n").split(b"\n", above)
        above -= len(skipped)
        if chunk:
            tail = (tail + chunk[-4096:])[-4096:]
            if header.values and not lines.endswith(b"\n"):
                _check_unended(tail[:-1])
            yield chunk


def _is_plain(chunk: bytes, header: Header) -> bool:
    return grammar.is_plain(chunk, header.indices > 0, header.values)


class _Pipe(io.RawIOBase):
    """Chunks as a stream. A failure ends it and is kept, so as not to unwind through C++."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._ready = chunks, io.BytesIO()
        self.failure: BaseException | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._ready.readinto(buffer):
            return count
        try:
            self._ready = io.BytesIO(next(self._chunks, b""))
        except BaseException as error:
            self.failure = error
        return self._ready.readinto(buffer)


def _by_scipy(chunks: Iterable[bytes], count: int, header: Header) -> Entries | None:
    """None unless SciPy finds just so many entries, all in range."""
    if header.indices == 1 or not count:
        return None
    field = ("pattern", "real", "complex")[header.values]
    kind, sizes = f"array {field}", f"{count} 1"
    if header.indices:
        kind = f"coordinate {field}"
        sizes = "{} {} {}".format(*header.shape, count)
    # As a general matrix: SciPy would double a symmetric one that lists both triangles.
    start = f"%%MatrixMarket matrix {kind} general\n{sizes}\n".encode()
    pipe = _Pipe(itertools.chain([start], chunks))
    # SciPy reads a kilobyte at a time, and would try to seek back if it could.
    stream = SimpleNamespace(read=io.BufferedReader(pipe, FilePolicy.chunk).read)
    try:
        found: Any = scipy.io.mmread(stream, spmatrix=False)
    except (ValueError, OverflowError, RuntimeError):
        found = None
    if pipe.failure and type(pipe.failure) is not ValueError:
        raise pipe.failure
    if pipe.failure or found is None:
        return None
    return Entries(list(found.coords), found.data) if header.indices else Entries([], found[:, 0])


def _by_words(chunk: bytes, first_line: int, room: int, header: Header) -> Entries:
    indices: list[int] = []
    values: list[complex] = []
    width = header.indices + header.values
    for line, words in _words(chunk, first_line):
        if len(values) == room:
            raise InputError(
                f"line {line}: there are more entries than the header's {header.count}"
            )
        if len(words) != width:
            raise InputError(f"line {line}: an entry should have {width} numbers, not {len(words)}")
        for word, size in zip(words[: header.indices], header.shape, strict=False):
            if not 1 <= (index := integer(word, line)) <= size:
                raise InputError(f"line {line}: the index {index} is out of range, 1 to {size}")
            indices.append(index - 1)
        parts = [number(word, line) for word in words[header.indices :]] or [1.0]
        values.append(complex(*parts) if header.values == 2 else parts[0])
    table = np.array(indices, np.int64).reshape(len(values), header.indices)
    return Entries(list(table.T), np.array(values))


def _at_once(file: File, header: Header) -> Entries | None:
    """None if the lines need a closer look."""

    def checked(chunk: bytes) -> bytes:
        if not _is_plain(chunk, header):
            raise ValueError("not plain")
        return chunk.translate(_FORTRAN_EXPONENTS) if b"D" in chunk or b"d" in chunk else chunk

    return _by_scipy(map(checked, _chunks(file, header)), header.count, header)


def _by_chunks(file: File, header: Header) -> Entries:
    parts = [
        Entries(
            [np.zeros(0, np.int64)] * header.indices,
            np.zeros(0, complex if header.values == 2 else float),
        )
    ]
    last_line, room = header.line, header.count
    for chunk in _chunks(file, header):
        lines, part = chunk.count(b"\n"), None
        if not has_content(chunk):
            last_line += lines
            continue
        if lines <= room and _is_plain(chunk, header):
            # SciPy refuses a leading plus sign.
            part = _by_scipy([chunk.translate(_FORTRAN_EXPONENTS, delete=b"+")], lines, header)
        parts.append(part or _by_words(chunk, last_line + 1, room, header))
        last_line, room = last_line + lines, room - len(parts[-1].values)
    if room:
        raise InputError(
            f"it is cut short: it ends at line {last_line} after {header.count - room:,} entries, "
            f"but the header promises {header.count:,}"
        )
    indices, values = zip(*parts, strict=True)
    return Entries(list(map(np.concatenate, zip(*indices, strict=True))), np.concatenate(values))


def read_entries(file: File, header: Header) -> Entries:
    return _at_once(file, header) or _by_chunks(file, header)
