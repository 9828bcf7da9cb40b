"""The modules PETSc and SLEPc, loaded on first use. Only pdse.parallel and pdse.linalg use them."""

from __future__ import annotations

import ctypes
import functools
from typing import Any, TypeAlias

import numpy as np

from ..base.arrays import Array
from .runtime import LazyModule, load_slepc, start_petsc

# petsc4py's own type stubs reject valid calls.
Mat: TypeAlias = Any
Vec: TypeAlias = Any
KSP: TypeAlias = Any

PETSc: Any = LazyModule(start_petsc)
SLEPc: Any = LazyModule(load_slepc)


@functools.cache
def _library() -> ctypes.CDLL:
    """For the functions that petsc4py does not wrap."""
    return ctypes.CDLL(start_petsc().__file__)


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def is_option_used(name: str) -> bool:
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    is_used = ctypes.c_int()  # petsc4py wraps it from 3.23 on
    _library().PetscOptionsUsed(None, name.encode(), ctypes.byref(is_used))
    return bool(is_used.value)


def petsc_reason(error: Exception) -> str:
    """What PETSc says went wrong, without its call stack."""
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    return ". ".join(line.strip() for line in lines if "() at " not in line and line.strip())


Csr: TypeAlias = tuple[Array, Array, Array]  # the rows' starts, the columns and the values


def _view(address: ctypes.c_void_p, count: int, dtype: Any) -> Array:
    if not count:
        return np.zeros(0, dtype)
    memory = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address.value or 0)
    return np.frombuffer(memory, dtype)


def _arrays(handle: ctypes.c_void_p, rows: int) -> Csr:
    addresses = [ctypes.c_void_p() for _ in range(3)]
    _library().MatSeqAIJGetCSRAndMemType(handle, *map(ctypes.byref, addresses), None)
    starts = _view(addresses[0], rows + 1, PETSc.IntType)
    count = int(starts[-1])
    return starts, _view(addresses[1], count, PETSc.IntType), _view(addresses[2], count, float)


def aij_parts(matrix: Mat) -> tuple[Csr, Csr, Array]:
    """Views of this rank's entries in its own columns and in others, and those columns' numbers.

    They last until the matrix is destroyed, or changes its pattern.
    """
    handle, rows = ctypes.c_void_p(matrix.handle), matrix.getLocalSize()[0]
    if matrix.getType() == "seqaij":
        none = np.zeros(0, PETSc.IntType)
        return _arrays(handle, rows), (np.zeros(1, PETSc.IntType), none, np.zeros(0)), none
    own, others, numbers = (ctypes.c_void_p() for _ in range(3))
    _library().MatMPIAIJGetSeqAIJ(handle, *map(ctypes.byref, (own, others, numbers)))
    across = _arrays(others, rows)
    return _arrays(own, rows), across, _view(numbers, across[1].max(initial=-1) + 1, PETSc.IntType)
