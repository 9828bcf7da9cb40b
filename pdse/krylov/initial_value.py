"""X(t0) as the user gave it, where X jumps from it at once.

It does so at Dirichlet nodes and in algebraic unknowns, and the bases hold only what follows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import EPS, equilibrated, numerical_ranks
from ..factor import Factor
from ..linalg import convert
from ..linalg.block_vectors import hstack, r_factor
from ..solution import Solution
from .plan import Plan


def with_initial_value(solution: Solution, plan: Plan) -> Solution:
    """The factors get Z and W as further columns, if the solution has that time. Collective."""
    is_start, dense = solution.t == plan.axis.start, solution._dense
    if not (dense or is_start.any()):
        return solution
    factors = []
    for old, side in zip(solution._factors, plan.data.sides, strict=False):
        assert old.team
        Z = convert.to_rows(side.initial, old.team, "initial").dense().moved(old.layout)
        local = hstack(old.local, Z.local)
        factors.append(Factor(local, r_factor(old.team, local), old.layout, old.team))
    given, (rows, columns) = plan.data.initial_core, solution._cores.shape[1:]
    start = np.pad(given, [(rows, 0), (columns, 0)])
    cores = np.pad(solution._cores, [(0, 0), (0, len(given)), (0, given.shape[1])])
    cores[is_start] = start
    (rank,) = numerical_ranks(equilibrated(given)[1][None], max(given.shape) * EPS)
    return replace(
        solution,
        _factors=(factors[0], factors[-1]),
        _cores=cores,
        _ranks=np.where(is_start, min(rank, *(one.size for one in factors)), solution._ranks),
        _dense=dense and replace(dense, arrays={**dense.arrays, "start_core": start}),
    )
