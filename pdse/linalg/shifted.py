"""Solves with sigma M - A, holding one factorization at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, Sparse
from ..parallel.petsc import Mat, PETSc
from ..parallel.rows import Rows
from . import block_vectors
from .fill import share_fill
from .ksp import LinearSolver, SolverContext
from .operator import Operator, are_assembled, to_petsc, with_stored_diagonal


def interleave(block: Array) -> Array:
    """A complex block as a real one, with the rows Re x_0, Im x_0, Re x_1, ..."""
    both = np.empty((2 * len(block), block.shape[1]), order="F")
    both[::2], both[1::2] = block.real, block.imag
    return both


class Shifted(Protocol):
    """A solver for sigma M - A. `ShiftedSolver` describes the methods."""

    is_assembled: bool

    @property
    def shift(self) -> complex | None: ...
    def close(self) -> None: ...
    def count_eigenvalues_above(self, shift: float) -> int | None: ...
    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array: ...


class ShiftedSolver:
    """A real shift keeps the symbolic factorization of the last. A complex one doubles the size."""

    def __init__(
        self, A: Operator, M: Operator | None, name: str, prefix: str, context: SolverContext
    ) -> None:
        self._A, self._M = A, M
        self._name, self._prefix, self._context = name, prefix, context
        self._solver: LinearSolver | None = None
        self._shift = 0j  # the solver's
        self.is_assembled = are_assembled(A, M)

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        self._solver = None

    @property
    def shift(self) -> complex | None:
        """That of the factorization or preconditioner at hand."""
        return self._shift if self._solver else None

    def _mass_rows(self) -> Sparse:
        if self._M:
            return self._M.local_rows()
        mine = self._A.rows
        return sp.eye_array(mine.stop - mine.start, self._A.size, k=mine.start, format="csr")

    def _pattern(self) -> Mat:
        """A new matrix with room for the entries of A and M. PETSc keeps entries that cancel."""
        A, M = self._A, self._M
        if M is None and not A.team.any(np.any(A.diagonal() == 0)):
            return A.matrix.duplicate()
        matrix = to_petsc(
            Rows(A.team, A.layout, with_stored_diagonal(self._mass_rows(), A.rows.start))
        )
        matrix.axpy(-1.0, A.matrix, PETSc.Mat.Structure.UNKNOWN)
        return matrix

    def _assign(self, target: Operator, shift: float) -> None:
        def add(factor: float, term: Operator) -> None:
            structure = PETSc.Mat.Structure
            is_same = term.nonzeros == target.nonzeros
            matrix.axpy(factor, term.matrix, structure.SAME if is_same else structure.SUBSET)

        matrix, M = target.matrix, self._M
        matrix.zeroEntries()
        add(-1.0, self._A)
        if M:
            add(shift, M)
        else:
            matrix.shift(shift)
        # |sigma M - A| <= |A| + |sigma| |M| is close, and spares a copy of the matrix.
        target.row_sizes = self._A.row_sizes + abs(shift) * (M.row_sizes if M else 1.0)

    def _complex_rows(self, shift: complex) -> Rows:
        """M kron [[Re, -Im], [Im, Re]] - A kron I, which acts on interleaved parts."""
        A = self._A
        rotation = sp.csr_array([[shift.real, -shift.imag], [shift.imag, shift.real]])
        mass = sp.kron(self._mass_rows(), rotation, "csr")
        local = sp.csr_array(mass - sp.kron(A.local_rows(), sp.eye_array(2), "csr"))
        local = sp.csr_array((2 * len(A.row_sizes), 2 * A.size)) + local.astype(float)
        local.sum_duplicates()
        return Rows(A.team, 2 * A.layout, local)

    def _matrix_free(self, shift: complex) -> Operator:
        A, M = self._A, self._M

        def shifted(x: Array) -> Array:
            return shift * (M.multiply(x) if M else x) - A.multiply(x)

        def complex_product(parts: Array) -> Array:
            return interleave(shifted(parts[::2]) + 1j * shifted(parts[1::2]))

        if shift.imag:
            return Operator.of_products(A.team, 2 * A.layout, complex_product)
        return Operator.of_products(A.team, A.layout, lambda x: shifted(x).real)

    def _operator(self, shift: complex) -> Operator:
        if not self.is_assembled:
            return self._matrix_free(shift)
        if shift.imag:
            return Operator.of_rows(self._complex_rows(shift))
        operator = Operator(self._A.team, self._A.layout, self._pattern())
        self._assign(operator, shift.real)
        share_fill(operator, self._A)
        return operator

    def _move_to(self, shift: complex) -> LinearSolver:
        if self._solver and shift == self._shift:
            return self._solver
        if self._solver and self.is_assembled and not (shift.imag or self._shift.imag):
            self._assign(self._solver.operator, shift.real)
            self._solver.matrix_changed()
        else:
            self.close()
            operator, context = self._operator(shift), self._context
            if shift.imag:
                context = replace(context, structure=context.structure.interleaved())
            self._solver = LinearSolver(operator, self._name, self._prefix, context, False)
        self._shift = shift
        return self._solver

    def count_eigenvalues_above(self, shift: float) -> int | None:
        """Of a symmetric definite pencil, by Sylvester's law of inertia; None if it is not told."""
        return self._move_to(shift).count_negative_eigenvalues()

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
        """(shift M - A)^-1 block; for a complex shift, real and imaginary parts side by side."""
        solver, team = self._move_to(shift), self._A.team
        try:
            with team.together():
                if not shift.imag:
                    return solver.solve(block, weight)
                both = solver.solve(interleave(block), weight)
                return block_vectors.hstack(both[::2], both[1::2])
        except Exception:
            with team.together():  # a failed product is the better explanation
                for operator in filter(None, (self._A, self._M)):
                    operator.check()
            raise
