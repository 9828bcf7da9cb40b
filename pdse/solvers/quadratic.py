"""Shifted solves of a second-order system, each as one with sigma^2 M + sigma D + K."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array, by_parts, canonical_csr
from ..linalg.interleaved import interleave, joined, real_rows
from ..linalg.operator import Operator
from ..linalg.structure import Structure
from ..parallel.rows import Rows
from .factorization import System
from .fill import share_fill
from .refinement import side_by_side


@dataclass(frozen=True)
class SecondOrder:
    """x' = v and M v' = -K x - D v, with the rows x_0, v_0, x_1, ... It does not own them."""

    M: Operator
    D: Operator
    K: Operator
    structure: Structure  # of the positions


def by_turns(positions: Array, velocities: Array) -> Array:
    both = np.empty((2 * len(positions), positions.shape[1]), positions.dtype, order="F")
    both[::2], both[1::2] = positions, velocities
    return both


class QuadraticSolver:
    """A `Shifted`, which keeps the factorization of the latest shift."""

    def __init__(
        self, matrices: SecondOrder, system: System, make: Callable[[System], Any]
    ) -> None:
        """`system` is the first-order one, and `make` gives the solver for another."""
        self._matrices, self._system, self._make = matrices, system, make
        self._solver: Any = None
        self.shift: complex | None = None

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._solver, self.shift = None, None

    def count_eigenvalues_above(self, shift: float) -> int | None:
        return None

    def _move_to(self, shift: complex) -> None:
        self.close()
        own, sigma = self._matrices, shift if shift.imag else shift.real
        M, D, K = (one.local_rows() for one in (own.M, own.D, own.K))
        rows, structure = (
            Rows(own.K.team, own.K.layout, sigma**2 * M + sigma * D + K),
            own.structure,
        )
        if shift.imag:
            rows, structure = real_rows(rows), structure.interleaved()
        operator = Operator.of_rows(replace(rows, local=canonical_csr(rows.local)))
        share_fill(operator, own.K)
        context = replace(self._system.context, structure=structure)
        self._solver = self._make(replace(self._system, operator=operator, context=context))
        self.shift = shift

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
        """sigma x - v = f and K x + (sigma M + D) v = g."""
        if shift != self.shift:
            self._move_to(shift)
        own, sigma = self._matrices, shift if shift.imag else shift.real
        f, g = block[::2], block[1::2]
        load = g + sigma * by_parts(own.M.apply, f) + by_parts(own.D.apply, f)
        if shift.imag:
            x = joined(self._solver.solve(interleave(load), weight))
        else:
            x = self._solver.solve(load.real, weight)
        return side_by_side(shift, by_turns(x, sigma * x - f))
