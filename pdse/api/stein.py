"""Stein's equation, as the Lyapunov equation of Cayley's pencil ((A - M) / 2, A + M).

For every X both have the same residual, so the verdict is on the discrete equation itself.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Matrix, canonical_csr
from ..base.time_axis import TimeAxis
from ..errors import InputError, NoSteadyState, SingularMass
from ..linalg import convert
from ..linalg.operator import diagonal_rows
from ..parallel.rows import Rows
from ..parallel.team import Team
from .data import ProblemData
from .options import Options
from .problem import Lyapunov

_AT_MINUS_ONE = "there is no solution: A has the eigenvalue -1, to rounding"


def _has_zero_row(rows: Rows) -> bool:
    return rows.team.any(np.any(abs(rows.local).sum(axis=1) == 0))


class Stein(Lyapunov):
    """A X A^T - M X M^T + E S E^T = 0, for the steady covariance of M x+ = A x + E w.

    Solve it over (0, inf). A and M must have entries, M must be regular, and the eigenvalues must
    lie inside the unit circle.

    source: E, the tuple (E, S) with S symmetric, or a LowRank.

    Example: `pdse.solve(pdse.Stein(A, source=B), (0, numpy.inf))` gives a sampled model's Gramian.
    """

    def __init__(self, A: Matrix, source: Any = None, mass: Any = None) -> None:
        super().__init__(A, source, None, mass)

    def _restated(
        self, data: ProblemData, options: Options, axis: TimeAxis, world: Team
    ) -> ProblemData:
        (side,) = data.sides
        if axis.outputs.tolist() != [math.inf] or data.functions:
            raise InputError("Stein's equation is constant, and is solved over (0, inf) alone")
        if options.error_bound or options.shifted_solver:
            raise InputError("Stein's equation takes neither error_bound nor shifted_solver")
        if side.update or any(map(convert.is_matrix_free, (side.operator, side.mass))):
            raise InputError("in Stein's equation A and the mass must be matrices with entries")
        A = convert.square_rows(side.operator, world, "A")
        if side.mass is None:
            M = replace(A, local=diagonal_rows(np.ones(A.local.shape[0]), A.start, A.shape[0]))
        else:
            M = convert.square_rows(side.mass, world, "mass: M").moved(A.layout)
        if _has_zero_row(M):
            raise InputError("in Stein's equation the mass must be regular, but it has a zero row")
        operator = replace(A, local=canonical_csr((A.local - M.local) / 2))
        if _has_zero_row(mass := replace(A, local=canonical_csr(A.local + M.local))):
            raise InputError(_AT_MINUS_ONE)
        return replace(data, sides=(replace(side, operator=operator, mass=mass),))

    def _explained(self, error: InputError) -> InputError:
        if isinstance(error, SingularMass):
            return InputError(_AT_MINUS_ONE)
        if isinstance(error, NoSteadyState):
            s = error.eigenvalue
            size = f"{abs(1 + 2 * s) / max(abs(1 - 2 * s), 1e-300):.6g}"
            if size == "1":
                return InputError(
                    "rounding cannot tell whether there is a steady state: A has an eigenvalue of "
                    "modulus 1, or eigenvalues very near both 1 and -1"
                )
            return InputError(f"there is no steady state: A has an eigenvalue of modulus {size}")
        return error
