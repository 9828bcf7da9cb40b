"""The units in which a pencil is solved, in powers of two."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..linalg.operator import Operator
from ..parallel.team import Team


@dataclass(frozen=True)
class Units:
    """Unknown i is 2^unknowns[i] times the balanced one, and so is equation i, by `equations`.

    The largest of `unknowns` is 0.
    """

    unknowns: Array
    equations: Array
    largest_equation: int
    is_uniform: bool  # whether the norms are the user's, but for a factor

    @classmethod
    def of(cls, team: Team, unknowns: Array, equations: Array) -> Units:
        both = np.array([unknowns, equations], dtype=float)
        highest = team.max(both.max(axis=1, initial=-np.inf))
        lowest = team.min(both.min(axis=1, initial=np.inf))
        unknowns, equations = (both - highest[0]).astype(np.int32)
        return cls(unknowns, equations, int(highest[1] - highest[0]), not np.any(highest > lowest))

    @classmethod
    def of_user(cls, rows: int) -> Units:
        return cls(np.zeros(rows, np.int32), np.zeros(rows, np.int32), 0, True)

    @property
    def is_identity(self) -> bool:
        return self.is_uniform and not self.largest_equation

    @property
    def of_equations(self) -> Array:
        return np.ldexp(1.0, self.equations - self.largest_equation)[:, None]

    def restore_unknowns(self, block: Array) -> Array:
        return np.ldexp(block, self.unknowns[:, None])

    def weigh(self, block: Array) -> Array:
        return self.of_equations * block

    def balance(self, operator: Operator) -> Operator:
        return operator.scaled(np.ldexp(1.0, -self.equations), np.ldexp(1.0, self.unknowns))

    def balance_unknowns(self, block: Array) -> Array:
        return np.ldexp(block, -self.unknowns[:, None])

    def restore(self, operator: Operator) -> Operator:
        """The user's matrix, over 2^largest_equation."""
        return operator.scaled(self.of_equations[:, 0], np.ldexp(1.0, -self.unknowns))
