"""A saved design, as what it was."""

from __future__ import annotations

import os

from ..api import solution
from ..base.arrays import Matrix
from ..errors import InputError
from ..parallel.runtime import Comm
from .gains import Estimator, Regulator
from .reduced import ReducedModel


def load(
    path: str | os.PathLike[str], comm: Comm = None, like: Matrix = None
) -> Regulator | Estimator | ReducedModel:
    """On any number of ranks, and with `like` in the row layout of that PETSc matrix or vector.

    Example: `pdse.control.load("lqr.h5").gain(2.5)`.
    """
    result = solution.load(path, comm, like)
    if "reduced/A" in result._extras:
        return ReducedModel._of_result(result)
    for kind in (Regulator, Estimator):
        if result.settings.get("gain") == kind._kind:
            return kind._of_result(result)
    raise InputError(f"{path} holds no regulator, filter or reduced model; pdse.load reads its X")
