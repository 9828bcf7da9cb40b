"""NumPy's .npy files. Nothing is unpickled."""

from __future__ import annotations

import math
from typing import IO, Any

import numpy as np

from ...errors import InputError
from .file import File, require_expandable
from .stored import Stored, Variables, check_shape

NAME, IS_SLICED = "NumPy .npy", True


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def read_header(stream: IO[bytes], size: float) -> tuple[tuple[int, ...], bool, Any]:
    """The shape, whether the order is Fortran's, and the type, if `size` bytes can hold them."""
    formats = np.lib.format
    is_first = formats.read_magic(stream)[0] == 1
    read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    shape, is_fortran, dtype = read(stream)
    if dtype.hasobject:
        raise InputError(
            "it holds pickled Python objects, which pdse never loads. Save a sparse matrix with "
            "scipy.sparse.save_npz."
        )
    check_shape((*shape, 0))
    if (needed := stream.tell() + math.prod(shape) * dtype.itemsize) > size:
        raise InputError(
            f"it is cut short: its header promises {needed:,} bytes, but it has {size:,}"
        )
    return shape, is_fortran, dtype


def _read(file: File) -> Stored:
    if file.is_compressed:  # its header tells what it would take
        shape, _, dtype = read_header(file.stream(), math.inf)
        file.use.check(shape)
        require_expandable(math.prod(shape) * dtype.itemsize)
    stream, content = file.stream(), file.content()
    shape, is_fortran, dtype = read_header(stream, len(content))
    return Stored(
        np.ndarray(shape, dtype, content, stream.tell(), order="F" if is_fortran else "C")
    )


def variables(file: File) -> Variables:
    return {"": lambda: _read(file)}
