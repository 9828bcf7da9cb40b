"""A = L D U^T on one rank, by fronts and without pivoting, for real and complex matrices."""

from __future__ import annotations

import ctypes

import numpy as np
from scipy.linalg import cython_blas

from ...base import compiled
from ...base.arrays import Array, Sparse
from ..context import SolveFailed
from .fronts import Fronts

LANES = 8  # the real columns that one pass over the factors serves
# Chosen: a pivot is summed from terms of at most so many times its diagonal entry, or else rows
# must be exchanged. In a definite or diagonally dominant matrix they are smaller than that entry.
_GROWTH = 1e4
_CANCELLED = 1e-13  # chosen, like MUMPS's null pivots: of those terms, a pivot keeps more than this


def library() -> ctypes.CDLL | None:
    return compiled.kernel(__file__)


def _blas(name: str) -> ctypes.c_void_p:
    """The address of one of SciPy's routines."""
    capsule, api = ctypes.py_object(cython_blas.__pyx_capi__[name]), ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.c_void_p(signature(("PyCapsule_GetPointer", api))(capsule, name_of(capsule)))


class Factors:
    """The storage for one pattern. If the matrices are symmetric, U is L."""

    def __init__(self, fronts: Fronts, dtype: np.dtype, is_symmetric: bool) -> None:
        self.fronts, self.dtype, self.is_symmetric = fronts, dtype, is_symmetric
        self._L = np.empty(fronts.entries, dtype)
        self._U = self._L if is_symmetric else np.empty_like(self._L)
        self._inverses = np.empty(len(fronts.position), dtype)  # of the pivots
        self._known = dtype.itemsize // 8, fronts.as_struct()

    def are_for(self, fronts: Fronts, dtype: np.dtype, is_symmetric: bool) -> bool:
        return self.fronts is fronts and (self.dtype, self.is_symmetric) == (dtype, is_symmetric)

    @staticmethod
    def bytes_for(fronts: Fronts, dtype: np.dtype, is_symmetric: bool) -> int:
        triangles = 1 if is_symmetric else 2
        return dtype.itemsize * (triangles * fronts.entries + fronts.stacked)

    @np.errstate(all="ignore")
    def factor(self, matrix: Sparse) -> None:
        """Raises SolveFailed if it cannot be done stably."""
        fronts, size = self.fronts, len(self._inverses)
        gemm, gross = _blas("zgemm" if self.dtype.kind == "c" else "dgemm"), np.zeros(size)
        stacks, panel = (
            np.empty(count, self.dtype) for count in (fronts.stacked, fronts.panels.max())
        )
        arrays = (
            self._L,
            self._U,
            self._inverses,
            gross,
            stacks,
            panel,
            np.empty(3 * size, np.int32),
        )
        values = np.ascontiguousarray(matrix.data, self.dtype)
        compiled.call(library(), "pdse_factor", *self._known, gemm, values, *arrays)
        inverses = np.abs(self._inverses)
        if not np.all(_CANCELLED * gross * inverses < 1):
            raise SolveFailed("a pivot vanishes")
        if not np.all(gross[fronts.position] <= _GROWTH * np.abs(matrix.diagonal())):
            raise SolveFailed("it needs pivoting")

    @property
    def negative_pivots(self) -> int:
        return int(np.count_nonzero(self._inverses.real < 0))

    def solve(self, block: Array, transpose: bool = False) -> Array:
        block = np.asfortranarray(block, self.dtype)
        if len(block) != len(self._inverses):
            raise ValueError(f"the block has {len(block)} rows, not {len(self._inverses)}")
        result, work = np.empty_like(block), compiled.aligned(LANES * len(block))
        triangles = (self._U, self._L) if transpose else (self._L, self._U)
        arrays = *triangles, self._inverses, block.shape[1], block, result, work
        compiled.call(library(), "pdse_solve", *self._known, *arrays)
        return result
