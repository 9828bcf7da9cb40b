"""The pair (A, M) of one side, and the operations that Arnoldi's process needs of M^-1 A."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np

from ..arrays import Array
from ..errors import InputError, PdseError
from ..parallel.linear import LinearSolver, Singular, SolveFailed, SolverContext
from ..parallel.operator import Operator
from ..parallel.shifted import ShiftedSolver
from ..parallel.spectrum import NoEstimate, log_norm


class Pencil:
    """M^-1 A, never formed, in an inner product <x, y> = x^T W y.

    W is M if that is symmetric positive definite, which keeps a dissipative model's projection
    dissipative. Otherwise W = I.
    """

    def __init__(
        self, A: Operator, M: Operator | None, names: str, prefix: str, context: SolverContext
    ) -> None:
        """`names` holds the two matrices' letters, "AM" or "BN". The pencil closes M, not A."""
        self.A, self.M, self.team, self.context = A, M, A.team, context
        self.name, self.mass_name = names[0], names[1]
        self._prefixes = [f"{prefix}{letter}_" for letter in names.lower()]
        self.shifted = ShiftedSolver(A, M, self.name, self._prefixes[0], context)
        self._mass = M and LinearSolver(M, self.mass_name, self._prefixes[1], context, is_mass=True)
        self.is_weighted = False

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(self.shifted.close)
            if self._mass:
                stack.callback(self._mass.close)

    def release(self) -> None:
        """Free the factorizations, which are built again if they are needed."""
        self.shifted.close()
        if self._mass:
            self._mass.release()

    def check_mass(self) -> None:
        """Refuse a singular mass matrix, and choose the inner product."""
        if not (self.M and self._mass):
            return
        if self.team.any(np.any(self.M.row_sizes == 0)):
            raise self._singular("it has a zero row")
        self.divide(self.M.row_sizes[:, None] * self.M.probe())
        if self.M.is_symmetric and not self.team.any(np.any(self.M.diagonal() <= 0)):
            self.is_weighted = not self._mass.negative_eigenvalues()

    def _singular(self, evidence: object) -> InputError:
        return InputError(
            f"the mass matrix {self.mass_name} is singular: {evidence}. pdse does not solve "
            "differential-algebraic equations; eliminate the algebraic unknowns first."
        )

    @property
    def worst_solve(self) -> float:
        return max(self.shifted.worst_residual, self._mass.worst_residual if self._mass else 0.0)

    @property
    def has_adjoint(self) -> bool:
        """Whether the transpose of W M^-1 A is at hand, as A^T."""
        return self.A.assembled and (self.M is None or self.is_weighted)

    def times_mass(self, block: Array) -> Array:
        if np.iscomplexobj(block):
            return self.times_mass(block.real) + 1j * self.times_mass(block.imag)
        return self.M.apply(block) if self.M else block

    def divide(self, block: Array) -> Array:
        """M^-1 block."""
        try:
            with self.team.together():
                return self._mass.solve(block) if self._mass else block
        except Singular as error:
            raise self._singular(error) from error
        except SolveFailed as error:
            raise PdseError(
                f"a solve with the mass matrix {self.mass_name} failed: {error}. It may be "
                f"singular; if not, choose another solver with -{self._prefixes[1]}* options."
            ) from error

    def weigh(self, block: Array) -> Array:
        """W block."""
        return self.times_mass(block) if self.is_weighted else block

    def weighted_image(self, block: Array, out: Array | None = None) -> Array:
        """W M^-1 A block."""
        image = self.A.apply(block, out=out)
        if self.M and not self.is_weighted:
            image[:] = self.divide(image)
        return image

    def unweigh(self, block: Array) -> Array:
        """W^-1 block."""
        return self.divide(block) if self.is_weighted else block

    def resolvent(self, pole: complex, block: Array) -> Array:
        """(pole - M^-1 A)^-1 block, in real and imaginary parts if the pole is complex."""
        return self.shifted.solve(pole, self.times_mass(block))

    def uncoupled_rows(self) -> Array:
        return self.A.uncoupled_rows() & (self.M.uncoupled_rows() if self.M else True)

    def log_norm(self) -> float:
        """An upper estimate of mu_2(M^-1 A) in the norm of W."""
        prefix = self._prefixes[0] + "mu_"
        return log_norm(self.A, self.M, prefix, self.context, inverse_mass=self.divide)

    def smallest_mass(self) -> float:
        """A lower estimate of the smallest eigenvalue of M, without which there is no bound."""
        if self.M is None:
            return 1.0
        if not self.is_weighted:
            raise NoEstimate(f"{self.mass_name} is not known to be symmetric positive definite")
        smallest = -log_norm(self.M, None, self._prefixes[1] + "mu_", self.context, sign=-1.0)
        if smallest <= 0:
            raise NoEstimate(f"{self.mass_name} is too close to singular")
        return smallest
