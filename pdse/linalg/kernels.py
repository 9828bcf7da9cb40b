"""The optional compiled products of a basis with a few columns, from _kernels.c.

They read the basis once and pack nothing, and so beat SLEPc's BV 3.5 to 4 times with two columns,
and 1.3 to 2 times with six.
"""

from __future__ import annotations

import ctypes
import functools

import numpy as np

from ..base import compiled
from ..base.arrays import Array

# Tuned: with more columns than these, OpenBLAS is as fast.
_WIDEST_INNER, _WIDEST_SUBTRACT = 32, 10


@functools.cache
def library() -> ctypes.CDLL | None:
    """The compiled library, or None if it is not built, not wanted or not for this processor."""
    loaded = compiled.kernel(__file__)
    return loaded if loaded and loaded.pdse_is_supported() else None


def _run(symbol: str, basis: Array, block: Array, small: Array) -> bool:
    arrays, loaded = (basis, block, small), library()
    shapes_fit = small.shape == (basis.shape[1], block.shape[1]) and len(basis) == len(block)
    are_plain = all(array.flags.f_contiguous and array.dtype == np.float64 for array in arrays)
    if not (loaded and shapes_fit and are_plain):
        return False
    kernel = getattr(loaded, symbol)
    kernel.restype = None
    sizes = map(ctypes.c_size_t, (len(basis), *small.shape))
    kernel(*sizes, *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    return True


def inner(basis: Array, block: Array, out: Array) -> bool:
    """out = basis^T block. False if that is left to BLAS."""
    return block.shape[1] <= _WIDEST_INNER and _run("pdse_inner", basis, block, out)


def subtract(basis: Array, block: Array, coefficients: Array) -> bool:
    """block -= basis coefficients. False if that is left to BLAS."""
    return block.shape[1] <= _WIDEST_SUBTRACT and _run("pdse_subtract", basis, block, coefficients)
