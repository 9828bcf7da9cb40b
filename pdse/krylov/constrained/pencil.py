"""The pencil of a descriptor system's differential unknowns."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array
from ...base.side import Side
from ...linalg.operator import Operator
from ...solvers.context import SolverContext
from ..pencil import Pencil
from .constraints import Constraints, Kind


class ConstrainedPencil(Pencil):
    """Its A is the projected Schur complement. Blocks are zero in all algebraic rows."""

    is_constrained = True

    def __init__(
        self, side: Side, A: Operator, M: Operator, context: SolverContext, constraints: Constraints
    ) -> None:
        super().__init__(side, A, M, self.solvers_for(side, A, M, context, mass=constraints.mass))
        self._constraints, self._differential = constraints, constraints.differential
        self.multipliers = constraints.multiplier_count

    def _like(self, A: Operator, M: Operator | None, context: SolverContext) -> Pencil:
        assert M
        constraints = Constraints(self.side, A, M, self._constraints.kinds, context)
        return ConstrainedPencil(self.side, A, M, context, constraints)

    def close(self) -> None:
        self.release()
        self._constraints.close()

    def release(self) -> None:
        self.solvers.shifted.close()

    def choose_inner_product(self) -> None:
        assert self.M
        is_positive = np.all(self.M.diagonal()[self._differential[:, 0] > 0] > 0)
        if self._constraints.is_symmetric and not self.team.any(not is_positive):
            self.is_weighted = self._constraints.mass.inertia() in (None, self.multipliers)

    def dimension(self, zero_rows: Array) -> int:
        counts = np.bincount(np.delete(self._constraints.kinds, zero_rows), minlength=len(Kind))
        return int(self.team.sum(counts[Kind.DIFFERENTIAL] - counts[Kind.MULTIPLIER]))

    def zero_algebraic(self, block: Array) -> Array:
        block *= self._differential
        return block

    def has_drifted(self, block: Array) -> bool:
        return self._constraints.has_drifted(block)

    def confine(self, block: Array) -> Array:
        block = self.zero_algebraic(block)
        return self._constraints.confine(block) if self.has_drifted(block) else block

    def reduce(self, image: Array, transpose: bool = False) -> Array:
        """The transpose is not projected: it serves only for inner products with the basis."""
        image = self._constraints.eliminate(image, transpose)
        return image if transpose else self._constraints.project(image)

    def apply(self, block: Array, transpose: bool = False, out: Array | None = None) -> Array:
        """Of the nearest block that meets the constraints.

        A basis misses them by rounding. A stiff A turns that into an error of its projection, which
        a product with the basis itself would repeat, and so hide.
        """
        if self.multipliers and not transpose:
            block = self._constraints.confine(block)
        image = self.reduce(self.A.apply(block, transpose), transpose)
        if out is not None:
            out[:] = image
        return image if out is None else out

    def apply_form(self, block: Array) -> Array:
        # With C = G^T, the basis is orthogonal to the part in the range of G.
        return self.weigh(self._constraints.eliminate(self.A.apply(block)))

    def solve_mass(self, block: Array) -> Array:
        return self.zero_algebraic(super().solve_mass(self._differential * block))

    def solve_shifted(self, pole: complex, block: Array, weight: float = 1.0) -> Array:
        return self.zero_algebraic(super().solve_shifted(pole, self._differential * block, weight))

    def solve_at_once(self, poles: Sequence[float], blocks: Sequence[Array]) -> Array:
        padded = [self._differential * block for block in blocks]
        return self.zero_algebraic(super().solve_at_once(poles, padded))

    def apply_inner_product(self, block: Array) -> Array:
        """The identity in the algebraic rows, where a QR factorization may put a null column."""
        if not self.is_weighted:
            return block
        return self.apply_mass(block) + self.mass_size * (1 - self._differential) * block

    @functools.cached_property
    def row_sizes(self) -> Array:
        return self._constraints.row_sizes()

    @functools.cached_property
    def top_rate(self) -> float:
        assert self.M
        rows = self._differential[:, 0] > 0
        return self.team.largest(self.row_sizes[rows] / self.M.row_sizes[rows])
