"""MATLAB's files up to version 7. Those of version 7.3 are HDF5."""

from __future__ import annotations

import functools
import struct
import warnings
from typing import Any

import scipy.io

from ...errors import InputError
from .file import File
from .stored import Stored, Variables, in_memory, refusal

NAME, IS_SLICED = "MATLAB", False

_HEADER_BYTES = 128


def _is_version_5(head: bytes) -> bool:
    return head[124:_HEADER_BYTES] in (b"\x00\x01IM", b"\x01\x00MI")


def recognises(head: bytes) -> bool:
    if _is_version_5(head) or (head.startswith(b"MATLAB") and b"MAT-file" in head[:20]):
        return True
    kind, _, _, is_complex, length = struct.unpack("<5i", head[:20].ljust(20, b"\xff"))  # version 4
    return 0 <= kind <= 52 and is_complex in (0, 1) and 1 < length < 65 and head[20:21].isalpha()


def _check_length(file: File) -> None:
    """SciPy lists the variables before the cut, as if the others had never been there."""
    content, position = file.content(), _HEADER_BYTES
    order = "<" if file.head[126:128] == b"IM" else ">"
    while position + 8 <= len(content):
        position += 8 + struct.unpack_from(f"{order}I", content.data, position + 4)[0]
    if position > len(content):
        raise InputError(
            f"it is cut short: its variables need {position:,} bytes, but it has {len(content):,}"
        )


def _matrix(value: Any) -> Stored:
    if value.dtype.hasobject:
        raise InputError("it is a cell array, an array of structs or an object, not a matrix")
    return in_memory(value)


def _fields(name: str, value: Any) -> Variables:
    if not (value.dtype.names and value.size == 1):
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

    def matrix(name: str) -> Stored:
        return _matrix(load(name))

    if _is_version_5(file.head):
        _check_length(file)
    found: Variables = {}
    for name, _, kind in scipy.io.whosmat(file.stream()):
        if kind == "struct":
            found |= _fields(name, load(name))
        elif kind in ("cell", "object", "function", "opaque"):
            found[name] = refusal(f"it is a MATLAB {kind}, not a matrix")
        elif not name.startswith("__"):
            found[name] = functools.partial(matrix, name)
    return found
