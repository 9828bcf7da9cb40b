"""The optional compiled products of tall blocks, from _kernels.c."""

from __future__ import annotations

import ctypes

import numpy as np

from ..base import compiled
from ..base.arrays import Array, mirrored

_BUFFER = 49152  # as in _kernels.c
_FEWEST_ROWS = 2000  # chosen: below, a call through ctypes costs more than it saves
_MOST_COLUMNS = 1000  # chosen: the buffer must hold some dozens of rows
_NARROW = 10  # tuned: with more columns, vectors of only 2 doubles lose to BLAS


def library() -> ctypes.CDLL | None:
    return compiled.kernel(__file__)


def _serves(basis: Array, block: Array) -> bool:
    are_plain = all(one.flags.f_contiguous and one.dtype == np.float64 for one in (basis, block))
    if not (are_plain and _FEWEST_ROWS <= len(basis) == len(block) < 2**31 and library()):
        return False
    is_faster = block.shape[1] <= _NARROW or compiled.call(library(), "pdse_lanes", 0) > 2
    return is_faster and 0 < basis.shape[1] <= _MOST_COLUMNS and block.shape[1] > 0


def inner(basis: Array, block: Array) -> Array | None:
    """basis^T block; None if that is left to BLAS."""
    if not _serves(basis, block):
        return None
    out = np.zeros((basis.shape[1], block.shape[1]), order="F")
    arguments = len(basis), *out.shape, basis, block, out, compiled.aligned(_BUFFER)
    compiled.call(library(), "pdse_inner", *arguments)
    is_gram = basis.ctypes.data == block.ctypes.data and basis.shape == block.shape
    return mirrored(out) if is_gram else out


def combine(basis: Array, weights: Array, block: Array, adds: bool) -> bool:
    """block = basis weights, or += that. False if that is left to BLAS."""
    is_real = weights.dtype.kind == "f" and weights.shape == (basis.shape[1], block.shape[1])
    if not (is_real and _serves(basis, block)):
        return False
    weights = np.asfortranarray(weights, float)
    arguments = len(basis), *weights.shape, basis, weights, adds, block, compiled.aligned(_BUFFER)
    compiled.call(library(), "pdse_combine", *arguments)
    return True
