"""pdse solves large differential Sylvester, Lyapunov and Riccati equations on many MPI ranks.

    M X' N = A X N + M X B + E S(t) F^T,    X(t0) = Z W^T

Example:

    problem = pdse.Sylvester(A, B, source=(E, F))
    solution = pdse.solve(problem, (0, 2))
    print(solution[-1].norm())

Importing pdse starts no MPI, and loads its parts only when they are used.
"""

from __future__ import annotations

import importlib
import logging
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import InputError, NotConverged, PdseError, PdseWarning, Stopped
from .reason import Reason

if TYPE_CHECKING:
    from . import bounds, control
    from .driver import solve
    from .io.matrices import read_matrix
    from .lowrank import LowRank
    from .problem import Lyapunov, Riccati, Sylvester
    from .projected.integrators import BDF, Exponential, Rosenbrock
    from .second_order import first_order
    from .solution import Record, Solution, load
    from .time_functions import Samples, TimeVarying
    from .updated import Updated

__all__ = [
    "BDF",
    "Exponential",
    "InputError",
    "LowRank",
    "Lyapunov",
    "NotConverged",
    "PdseError",
    "PdseWarning",
    "Reason",
    "Record",
    "Riccati",
    "Rosenbrock",
    "Samples",
    "Solution",
    "Stopped",
    "Sylvester",
    "TimeVarying",
    "Updated",
    "__version__",
    "bounds",
    "control",
    "first_order",
    "load",
    "read_matrix",
    "solve",
]

_HOMES = {
    "driver": ["solve"],
    "io.matrices": ["read_matrix"],
    "lowrank": ["LowRank"],
    "problem": ["Lyapunov", "Riccati", "Sylvester"],
    "projected.integrators": ["BDF", "Exponential", "Rosenbrock"],
    "second_order": ["first_order"],
    "solution": ["Record", "Solution", "load"],
    "time_functions": ["Samples", "TimeVarying"],
    "updated": ["Updated"],
}


def __getattr__(name: str) -> Any:
    if name in ("bounds", "control"):
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'pdse' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


logging.getLogger(__name__).addHandler(logging.NullHandler())
