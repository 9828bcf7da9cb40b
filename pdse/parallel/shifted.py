"""Solves with sigma M - A, holding one factorization at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from . import tall
from .linear import LinearSolver, SolverContext
from .operator import Operator, to_petsc
from .rows import Rows
from .runtime import PETSc


class ShiftedSolver:
    """A real shift keeps the symbolic factorization of the last. A complex one doubles the size."""

    def __init__(
        self, A: Operator, M: Operator | None, name: str, prefix: str, context: SolverContext
    ) -> None:
        self.A, self.M = A, M
        self._identity = name, prefix, context
        self._solver: LinearSolver | None = None
        self._shift: complex | None = None
        self.worst_before = 0.0
        self.assembled = A.assembled and (M is None or M.assembled)

    @property
    def worst_residual(self) -> float:
        return max(self.worst_before, self._solver.worst_residual if self._solver else 0.0)

    def close(self) -> None:
        self.worst_before = self.worst_residual
        if self._solver:
            self._solver.close()
        self._solver = self._shift = None

    def _mass_rows(self) -> Any:
        mine = self.A.rows
        if self.M:
            return self.M.local_rows()
        return sp.eye_array(mine.stop - mine.start, self.A.size, k=mine.start, format="csr")

    def _real_matrix(self, shift: float) -> Any:
        """PETSc keeps entries that cancel, so the pattern is the same for every shift."""
        rows = Rows(self.A.team, self.A.layout, shift * self._mass_rows())
        matrix = to_petsc(rows)
        matrix.axpy(-1.0, self.A.matrix, PETSc.Mat.Structure.DIFFERENT)
        return matrix

    def _operator(self, shift: complex) -> Operator:
        A, M = self.A, self.M
        if not self.assembled:

            def product(block: Array) -> Array:
                # A checked product would call a meeting from inside PETSc.
                def times(item: Operator, x: Array) -> Array:
                    return item.by_columns(item.matrix.mult, x, np.empty(x.shape, order="F"))

                def shifted(x: Array) -> Array:
                    return shift * (times(M, x) if M else x) - times(A, x)

                if not shift.imag:
                    return shifted(block).real
                return _interleave(shifted(block[::2]) + 1j * shifted(block[1::2]))

            return Operator.of_products(A.team, A.layout * (2 if shift.imag else 1), product)
        if not shift.imag:
            return Operator(A.team, A.layout, self._real_matrix(shift.real))
        rotation = sp.csr_array([[shift.real, -shift.imag], [shift.imag, shift.real]])
        local = sp.csr_array(
            sp.kron(self._mass_rows(), rotation, "csr")
            - sp.kron(A.local_rows(), sp.eye_array(2), "csr")
        )
        local = sp.csr_array((2 * len(A.row_sizes), 2 * A.size)) + local.astype(float)
        local.sum_duplicates()
        return Operator.of_rows(Rows(A.team, 2 * A.layout, local))

    def solver(self, shift: complex) -> LinearSolver:
        if self._solver is None or shift != self._shift:
            both_real = self._shift is not None and not (shift.imag or self._shift.imag)
            if self._solver and both_real and self.assembled:
                values = self._real_matrix(shift.real)
                values.copy(self._solver.operator.matrix, PETSc.Mat.Structure.SAME)
                values.destroy()
                self._solver.matrix_changed()
            else:
                self.close()
                self._solver = LinearSolver(self._operator(shift), *self._identity, is_mass=False)
            self._shift = shift
            if self.assembled and not shift.imag:  # a close bound spares a copy of the matrix
                masses = self.M.row_sizes if self.M else 1.0
                self._solver.operator.row_sizes = self.A.row_sizes + abs(shift) * masses
        return self._solver

    def solve(self, shift: complex, block: Array) -> Array:
        """(shift M - A)^-1 block; for a complex shift, real and imaginary parts side by side."""
        solver = self.solver(shift)
        try:
            with self.A.team.together():
                if not shift.imag:
                    return solver.solve(block)
                both = solver.solve(_interleave(block))
                return tall.side_by_side(both[::2], both[1::2])
        except Exception:
            with self.A.team.together():  # a failed product is the better explanation
                for operator in filter(None, (self.A, self.M)):
                    operator.check()
            raise


def _interleave(block: Array) -> Array:
    both = np.empty((2 * len(block), block.shape[1]), order="F")
    both[::2], both[1::2] = block.real, block.imag
    return both
