"""Matrix Market files.

scipy.io.mmread is fast, but stops reading a number at the first character that it does not know:
1.5D+02 becomes 1.5. So it gets each line with a sentinel appended as an imaginary part, which it
finds only if it has understood all before it. Otherwise a slow reader takes over, which accepts
more spellings and names the line at fault.
"""

from __future__ import annotations

import array
import codecs
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from ...arrays import Array
from ...errors import InputError
from ...limits import require_memory
from .file import File
from .numerals import check_last_number, integer, number
from .stored import COMPLEX, Stored, Variables, check_shape, mirrored

NAME, IS_SLICED = "Matrix Market", False

_SENTINEL = b" -.37"
_CHUNK = 2**16
_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_FORTRAN_EXPONENTS = bytes.maketrans(b"Dd", b"ee")

Lines = Iterator[tuple[int, list[str]]]


def _encoding(head: bytes) -> str:
    return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def recognises(head: bytes) -> bool:
    return bool(re.match(r"\s*%+\s*matrixmarket", head.decode(_encoding(head), "replace"), re.I))


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    count: int  # of entries
    indices: int  # on each line
    has_values: bool
    sign: int  # of the mirror image; 0 if there is none
    line: int


def _lines(file: File) -> Lines:
    """The number and the words of the banner, and of each later line that is not a comment."""
    text = file.resources.enter_context(
        io.TextIOWrapper(file.stream(), _encoding(file.head), errors="replace")
    )
    is_banner = True
    for line, content in enumerate(text, start=1):
        if words := (
            content.lstrip().lstrip("%") if is_banner else content.partition("%")[0]
        ).split():
            is_banner = False
            yield line, words


def _header(lines: Lines) -> _Header:
    line, words = next(lines)
    banner = [word.lower() for word in words[1:]]
    if banner[2:3] == ["complex"]:
        raise InputError(COMPLEX)
    known = (("matrix", "vector"), ("coordinate", "array"), _FIELDS, tuple(_SIGNS))
    for word, choices in itertools.zip_longest(banner[:4], known):
        if word not in choices:
            raise InputError(
                f"line {line}: the banner needs one of {', '.join(choices)}, not {word}"
            )
    is_vector, is_sparse, sign = banner[0] == "vector", banner[1] == "coordinate", _SIGNS[banner[3]]
    if banner[2] == "pattern" and not is_sparse:
        raise InputError(f"line {line}: an array cannot be a pattern")
    line, words = next(lines, (line + 1, []))
    if len(words) != (expected := 2 - is_vector + is_sparse):
        raise InputError(f"line {line}: the sizes should be {expected} integers, not {len(words)}")
    sizes = [integer(word, line) for word in words]
    rows, columns = sizes[0], 1 if is_vector else sizes[1]
    check_shape((rows, columns))
    if sign and rows != columns:
        raise InputError(f"line {line}: it is declared {banner[3]}, but is not square")
    count = sizes[-1] if is_sparse else rows * (rows + sign) // 2 if sign else rows * columns
    if count < 0:
        raise InputError(f"line {line}: the number of entries is negative")
    indices = (2 - is_vector) * is_sparse
    return _Header((rows, columns), count, indices, banner[2] != "pattern", sign, line)


def _with_sentinels(stream: BinaryIO, header: _Header) -> Iterator[bytes]:
    """The entries' lines as those of a complex, general file."""
    layout, sizes = "array", f"{header.count} 1"
    if header.indices:
        layout, sizes = "coordinate", "{} {} {}".format(*header.shape, header.count)
    yield f"%%MatrixMarket matrix {layout} complex general\n{sizes}\n".encode()
    for _ in range(header.line):
        stream.readline()
    ending = (b"" if header.has_values else b" 1") + _SENTINEL + b"\n"
    while chunk := stream.read(_CHUNK) + stream.readline():
        if not chunk.endswith(b"\n") or chunk[-2:-1].isspace():
            chunk = chunk.rstrip() + b"\n" * (not chunk.isspace())
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n")
        if b"D" in chunk or b"d" in chunk:
            chunk = chunk.translate(_FORTRAN_EXPONENTS)
        yield chunk.replace(b"\n", ending)


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._ready = filter(None, chunks), io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._ready.readinto(buffer):
            return count
        self._ready = io.BytesIO(next(self._chunks, b""))
        return self._ready.readinto(buffer)


def _read_fast(file: File, header: _Header) -> tuple[list[Array], Array] | None:
    if header.indices == 1 or header.count == 0 or _encoding(file.head) == "utf-16":
        return None
    raw = _Chunks(_with_sentinels(file.stream(), header))
    # SciPy reads a kilobyte at a time, and would try to seek back if it could.
    stream = SimpleNamespace(read=io.BufferedReader(raw, 2 * _CHUNK).read)
    try:
        found: Any = scipy.io.mmread(stream, spmatrix=False)
    except (ValueError, OverflowError, RuntimeError):
        return None
    indices, values = ([found.row, found.col], found.data) if header.indices else ([], found[:, 0])
    return (indices, values.real) if np.all(values.imag == float(_SENTINEL)) else None


def _read_slowly(lines: Lines, header: _Header) -> tuple[list[Array], Array]:
    indices, values = array.array("q"), array.array("d")
    width, line = header.indices + header.has_values, header.line
    for line, words in lines:
        if len(values) == header.count:
            raise InputError(
                f"line {line}: there are more entries than the header's {header.count}"
            )
        if len(words) != width:
            raise InputError(f"line {line}: an entry should have {width} numbers, not {len(words)}")
        for word, size in zip(words[: header.indices], header.shape, strict=False):
            if not 1 <= (index := integer(word, line)) <= size:
                raise InputError(f"line {line}: the index {index} is out of range, 1 to {size}")
            indices.append(index - 1)
        values.append(number(words[-1], line) if header.has_values else 1.0)
    if len(values) < header.count:
        raise InputError(
            f"it is cut short: it ends at line {line} after {len(values):,} entries, but the "
            f"header promises {header.count:,}"
        )
    return list(np.array(indices).reshape(header.count, header.indices).T), np.array(values)


def _check_ending(content: Array, header: _Header) -> None:
    tail = content[-4096:].tobytes().decode("latin-1")
    if header.has_values and not tail[-1].isspace():
        rows = [line.split() for line in tail.splitlines()[1:] if line.strip()]
        if rows := rows[-min(header.count, len(rows)) :]:
            check_last_number([words[-1] for words in rows])


def _read(file: File) -> Stored:
    lines = _lines(file)
    header = _header(lines)
    if not file.is_compressed and 2 * header.count > (size := len(file.content())):
        raise InputError(
            f"it is cut short: line {header.line} promises {header.count:,} entries, more than its "
            f"{size:,} bytes can hold"
        )
    require_memory(f"reading the {header.count:,} entries of line {header.line}", 48 * header.count)
    indices, values = _read_fast(file, header) or _read_slowly(lines, header)
    if not file.is_compressed and _encoding(file.head) != "utf-16":
        _check_ending(file.content(), header)

    if not header.indices and not header.sign:
        return Stored(values.reshape(header.shape, order="F"))
    if not header.indices:
        upper = np.zeros(header.shape)
        upper[np.triu_indices(len(upper), header.sign < 0)] = values
        return Stored(upper.T + header.sign * np.triu(upper, 1))
    rows, columns = indices if header.indices == 2 else (indices[0], 0 * indices[0])
    entries = sp.coo_array((values, (rows, columns)), shape=header.shape)

    def place(entry: int) -> str:
        return f"line {next(itertools.islice(_lines(file), 2 + entry, None))[0]}"

    return Stored(mirrored(entries, header.sign, place) if header.sign else entries)


def variables(file: File) -> Variables:
    return {"": lambda: _read(file)}
