"""One side's share of what a source adds to X at once. projected/direct.py has the formula."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..linalg.block_vectors import column_norms, hstack
from ..linalg.ksp import LinearSolver, SolverContext
from ..linalg.operator import Operator
from ..parallel.team import Team


@dataclass(frozen=True)
class Direct:
    """This rank's rows, in the user's units. Each has a column for each of the source's."""

    data: Array  # D1
    multipliers: Array  # D2
    gradient: Array  # g

    @classmethod
    def of_data(cls, data: Array) -> Direct:
        return cls(data, 0 * data, 0 * data)

    def in_columns(self, team: Team) -> tuple[Array, Array]:
        """Q, of unit columns, and the stack of the three parts' coefficients in it."""
        block = hstack(self.data, self.multipliers, self.gradient)
        sizes = column_norms(team, block)
        used = sizes > 0
        parts = np.array(np.hsplit(np.diag(sizes)[used], 3))
        return np.asfortranarray(block[:, used] / sizes[used]), parts


def solve_beside_zero_rows(
    M: Operator, block: Array, name: str, prefix: str, context: SolverContext
) -> Array:
    """The x that equals the block in M's zero rows, while M x equals it in the others."""
    ones, is_zero = np.ones(len(block)), M.row_sizes == 0
    usual = M.team.geometric_mean(M.row_sizes)
    solver = LinearSolver(M.scaled(ones, ones, usual * is_zero), name, prefix, context, True)
    with closing(solver), M.team.together():
        return solver.solve(np.where(is_zero, usual, 1)[:, None] * block)
