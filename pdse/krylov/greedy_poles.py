"""A new real pole for each step, at the worst z, for sides whose factorizations are cheap.

After Druskin and Simoncini, Systems Control Lett. 60 (2011). The basis is then about a third
smaller than with one pole for every two decades, and most other work goes with its square.
"""

from __future__ import annotations

import math

import numpy as np

from ..solvers.factory import refactoring_cost
from .mirror_points import Points, is_oscillatory
from .pencil import Pencil

# Tuned on the rail: to a finite time, one pole after another wastes far fewer columns.
_LESS_SAVED = 2.5


def least_width(pencil: Pencil, is_steady: bool) -> float:
    """Of a block, from which they pay. Collective."""
    solvers, A = pencil.solvers, pencil.A
    is_plain = pencil.is_assembled and not (pencil.is_constrained or pencil.is_second_order)
    if not is_plain or A.size < solvers.context.policy.fewest_rows_for_greed:
        return math.inf
    # All ranks share the saving, while one of each subteam factors.
    cost = refactoring_cost(pencil.side, A, solvers)
    cost *= 1 if is_steady or solvers.subteams > 1 else _LESS_SAVED
    return math.sqrt(cost / A.size * A.team.size / solvers.subteams)


def place(points: Points, count: int) -> list[float]:
    """Each at the z that the ones before it are predicted to leave worst."""
    excess, poles = points.excess * ~is_oscillatory(points.z), list[float]()
    while not poles or (len(poles) < count and excess.max() > 1):
        poles.append(float(points.z[np.argmax(excess)].real))
        excess = excess * points.distance(poles[-1])
    return poles
