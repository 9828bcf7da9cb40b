"""The optional C kernels. Whatever uses one also works without it, more slowly."""

from __future__ import annotations

import ctypes
import functools
import os
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import numpy as np

from .arrays import Array


@functools.cache
def kernel(module_file: str) -> ctypes.CDLL | None:
    """What _name.c beside the module name.py was compiled to; None if not built or not wanted."""
    module = Path(module_file)
    for suffix in () if os.environ.get("PDSE_NO_KERNEL") else EXTENSION_SUFFIXES:
        try:
            return ctypes.CDLL(str(module.with_name(f"_{module.stem}{suffix}")))
        except OSError:
            continue
    return None


def call(library: ctypes.CDLL | None, name: str, *arguments: object) -> int:
    """Arrays, which must be contiguous, are passed by address, and Python's integers as C's int."""
    passed = [
        ctypes.c_void_p(one.ctypes.data) if isinstance(one, np.ndarray) else one
        for one in arguments
    ]
    return int(getattr(library, name)(*passed))


def aligned(count: int) -> Array:
    """Room for so many doubles, from the start of a cache line."""
    room = np.empty(count + 7)
    return room[-room.ctypes.data % 64 // 8 :][:count]
