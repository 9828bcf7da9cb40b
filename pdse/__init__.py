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
from .base.reason import Reason
from .errors import InputError, NotConverged, PdseError, PdseWarning, Stopped

if TYPE_CHECKING:
    from . import bounds, control
    from .api.lowrank import LowRank
    from .api.problem import Lyapunov, Riccati, Sylvester
    from .api.second_order import first_order
    from .api.solution import Record, Solution, load
    from .api.stein import Stein
    from .api.time_functions import Samples, TimeVarying
    from .api.updated import Updated
    from .api.workspace import Workspace
    from .driver import solve
    from .equations.integrators import BDF, Exponential, Rosenbrock
    from .io.matrices import read_matrix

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
    "Stein",
    "Stopped",
    "Sylvester",
    "TimeVarying",
    "Updated",
    "Workspace",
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
    "api.lowrank": ["LowRank"],
    "api.problem": ["Lyapunov", "Riccati", "Sylvester"],
    "equations.integrators": ["BDF", "Exponential", "Rosenbrock"],
    "api.second_order": ["first_order"],
    "api.solution": ["Record", "Solution", "load"],
    "api.stein": ["Stein"],
    "api.time_functions": ["Samples", "TimeVarying"],
    "api.updated": ["Updated"],
    "api.workspace": ["Workspace"],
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
