"""The optional C kernels. Whatever uses one also works without it, more slowly."""

from __future__ import annotations

import ctypes
import os
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path


def kernel(module_file: str) -> ctypes.CDLL | None:
    """What _name.c beside the module name.py was compiled to; None if not built or not wanted."""
    module = Path(module_file)
    for suffix in () if os.environ.get("PDSE_NO_KERNEL") else EXTENSION_SUFFIXES:
        try:
            return ctypes.CDLL(str(module.with_name(f"_{module.stem}{suffix}")))
        except OSError:
            continue
    return None
