"""The optional compiled passes over a tall basis, from _streams.c."""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np

from .. import compiled
from ..arrays import Array

# With more columns than these, BLAS is as fast.
_WIDEST = {"inner": 32, "subtract": 10}


@functools.cache
def library() -> Any:
    """The compiled library, or None if it is not built, not wanted or not for this processor."""
    loaded = compiled.kernel(__file__)
    return loaded if loaded and loaded.pdse_is_supported() else None


def run(name: str, basis: Array, block: Array, small: Array) -> bool:
    """small = basis^T block, or block -= basis small. False if it is left to BLAS."""
    arrays = basis, block, small
    if not (
        block.shape[1] <= _WIDEST[name]
        and small.shape == (basis.shape[1], block.shape[1])
        and len(basis) == len(block)
        and all(array.flags.f_contiguous and array.dtype == np.float64 for array in arrays)
        and library()
    ):
        return False
    kernel = getattr(library(), f"pdse_{name}")
    kernel.restype = None
    sizes = map(ctypes.c_size_t, (len(basis), *small.shape))
    kernel(*sizes, *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    return True
