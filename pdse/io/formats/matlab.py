"""MATLAB's files up to version 7. Those of version 7.3 are HDF5."""

from __future__ import annotations

import functools
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import scipy.io

from ...base.limits import require_memory
from ...errors import InputError
from .file import File
from .stored import Stored, Variables, in_memory, refusal

NAME, IS_SLICED = "MATLAB", False

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of an element
_CLASSES = {1: "cell", 2: "struct", 3: "object", 5: "sparse", 16: "function", 17: "object"}
_OPAQUE = 17  # a string, a table or any other classdef object, which has no dimensions


def _is_version_5(head: bytes) -> bool:
    return head[124:_HEADER_BYTES] in (b"\x00\x01IM", b"\x01\x00MI")


def recognises(head: bytes) -> bool:
    if _is_version_5(head) or (head.startswith(b"MATLAB") and b"MAT-file" in head[:20]):
        return True
    for order, thousands in ("<", 0), (">", 1000):  # version 4
        kind, _, _, is_complex, length = struct.unpack(f"{order}5i", head[:20].ljust(20, b"\xff"))
        if 0 <= kind - thousands <= 52 and is_complex in (0, 1) and 1 < length < 65:
            return head[20:21].isalpha()
    return False


def _parts(start: bytes, order: str) -> Iterator[bytes]:
    """Of an array's element. Up to four bytes share a word with their tag."""
    at = 8
    while True:
        kind, size = struct.unpack_from(f"{order}2I", start, at)
        yield start[at + 4 : at + 4 + (kind >> 16)] if kind >> 16 else start[at + 8 : at + 8 + size]
        at += 8 if kind >> 16 else 8 + size + -size % 8


def _listed(file: File) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """As scipy.io.whosmat, which fails on an object, and does not notice a cut."""
    content, position = file.content(), _HEADER_BYTES
    order = "<" if file.head[126:128] == b"IM" else ">"
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}2I", content.data, position)
        start, position = content[position : position + 1024].tobytes(), position + 8 + size
        if position > len(content):
            raise InputError(
                f"it is cut short: its variables need {position:,} bytes, but it has "
                f"{len(content):,}"
            )
        start = zlib.decompressobj().decompress(start[8:], 1024) if kind == _COMPRESSED else start
        parts = _parts(start, order)
        code = struct.unpack_from(f"{order}I", next(parts))[0] & 255
        sizes = b"" if code == _OPAQUE else next(parts)
        shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
        yield next(parts).decode("latin-1"), shape, _CLASSES.get(code, "dense")


def _matrix(value: Any) -> Stored:
    if value.dtype.hasobject:
        raise InputError("it is a cell array, an array of structs or an object, not a matrix")
    return in_memory(value)


def _fields(name: str, value: Any) -> Variables:
    if not (value.dtype.names and value.size == 1) or isinstance(
        value, scipy.io.matlab.MatlabOpaque
    ):
        return {name: functools.partial(_matrix, value)}
    found: Variables = {}
    for field in value.dtype.names:
        found |= _fields(f"{name}.{field}", value.flat[0][field])
    return found


def variables(file: File) -> Variables:
    def load(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
            return scipy.io.loadmat(file.stream(), variable_names=[name], spmatrix=False)[name]

    def matrix(name: str, shape: tuple[int, ...], kind: str) -> Stored:
        file.use.check(shape)
        require_memory(f"reading {name}", 16 * math.prod(shape) * (kind != "sparse"))
        return _matrix(load(name))

    found: Variables = {}
    listed = list(_listed(file)) if _is_version_5(file.head) else scipy.io.whosmat(file.stream())
    for name, shape, kind in listed:
        if kind == "struct":
            found |= _fields(name, load(name))
        elif kind in ("cell", "object", "function"):
            found[name] = refusal(f"it is a MATLAB {kind}, not a matrix")
        elif name:  # the objects' own data have none
            found[name] = functools.partial(matrix, name, shape, kind)
    return found
