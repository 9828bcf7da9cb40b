"""Solves with sigma M - A."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse
from ..linalg import block_vectors
from ..linalg.interleaved import interleave
from ..linalg.operator import Operator, are_assembled, to_petsc, with_stored_diagonal
from ..parallel.petsc import Mat, PETSc
from ..parallel.rows import Rows
from .checked import CheckedSolver
from .factorization import System
from .fill import share_fill


class Shifted(Protocol):
    """A solver for sigma M - A. Every method is collective."""

    @property
    def shift(self) -> complex | None:
        """That of the latest factorization or preconditioner, if it is still at hand."""

    def close(self) -> None:
        """Free the factorizations. It can be used again."""

    def count_eigenvalues_above(self, shift: float) -> int | None:
        """Of a symmetric definite pencil, by Sylvester's law of inertia; None if it is not told."""

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
        """(shift M - A)^-1 block; for a complex shift, real and imaginary parts side by side."""


class ShiftedSolver:
    """The cache of factorizations, which holds those of the latest shifts.

    A real shift takes over the symbolic factorization of the one that it displaces. A complex one
    doubles the size.
    """

    def __init__(self, system: System, M: Operator | None) -> None:
        """The system's matrix is A."""
        self._A, self._M, self._system = system.operator, M, system
        self._held: dict[complex, CheckedSolver] = {}  # the latest last

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1].close()

    @property
    def shift(self) -> complex | None:
        return next(reversed(self._held), None)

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
        if not are_assembled(self._A, self._M):
            return self._matrix_free(shift)
        if shift.imag:
            return Operator.of_rows(self._complex_rows(shift))
        operator = Operator(self._A.team, self._A.layout, self._pattern())
        self._assign(operator, shift.real)
        share_fill(operator, self._A)
        return operator

    def _new(self, shift: complex) -> CheckedSolver:
        context = self._system.context
        if len(self._held) == context.shifts_held:
            old = self._held.pop(oldest := next(iter(self._held)))
            if are_assembled(self._A, self._M) and not (shift.imag or oldest.imag):
                self._assign(old.operator, shift.real)
                old.refactor()
                return old
            old.close()
        if shift.imag:
            context = replace(context, structure=context.structure.interleaved())
        return CheckedSolver(replace(self._system, operator=self._operator(shift), context=context))

    def _move_to(self, shift: complex) -> CheckedSolver:
        self._held[shift] = self._held.pop(shift) if shift in self._held else self._new(shift)
        return self._held[shift]

    def count_eigenvalues_above(self, shift: float) -> int | None:
        return self._move_to(shift).inertia()

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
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
