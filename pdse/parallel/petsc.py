"""The modules PETSc and SLEPc, loaded on first use. Only pdse.parallel and pdse.linalg use them."""

from __future__ import annotations

import ctypes
from typing import Any, TypeAlias

from .runtime import LazyModule, load_slepc, start_petsc

# petsc4py's own type stubs reject valid calls.
Mat: TypeAlias = Any
Vec: TypeAlias = Any
KSP: TypeAlias = Any

PETSc: Any = LazyModule(start_petsc)
SLEPc: Any = LazyModule(load_slepc)


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def is_option_used(name: str) -> bool:
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    is_used = ctypes.c_int()  # petsc4py 3.22 does not wrap the function
    ctypes.CDLL(start_petsc().__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(is_used))
    return bool(is_used.value)


def petsc_reason(error: Exception) -> str:
    """What PETSc says went wrong, without its call stack."""
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    return ". ".join(line.strip() for line in lines if "() at " not in line and line.strip())
