"""The pencil (A, M) of one side. It multiplies and solves."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import EPS, Array, by_parts
from ..base.shelf import digest
from ..base.side import Side
from ..errors import InputError, PdseError
from ..linalg import block_vectors
from ..linalg.operator import Operator, are_assembled, row_rates
from ..solvers.context import Singular, SolveFailed, SolverContext
from ..solvers.factorization import System
from ..solvers.factory import LinearSolver, Solvers, linear_solver, require_sound, shifted_solver
from ..solvers.user import ShiftedFunction

T = TypeVar("T")


def singular_mass(name: str, evidence: object) -> InputError:
    return InputError(
        f"the mass matrix {name} is singular: {evidence}. pdse recognises the algebraic part of a "
        f"differential-algebraic equation by equally many zero rows and columns of {name}, which "
        "must have entries. Change the unknowns and combine the equations so that it is singular "
        "in no other way."
    )


class Pencil:
    """M^-1 A, never formed, in the inner product <x, y> = x^T Omega y.

    Omega is M if that is symmetric positive definite, which keeps a dissipative model's projection
    dissipative, and otherwise I. On the right side, A and M stand for B^T and N^T. Blocks are this
    rank's rows of n x s matrices, and every method is collective over the team.
    """

    is_constrained = is_second_order = False
    multipliers = 0  # of constraints, each of which adds a negative eigenvalue to sigma M - A

    def __init__(self, side: Side, A: Operator, M: Operator | None, solvers: Solvers) -> None:
        self.side, self.A, self.M, self.solvers, self.team = side, A, M, solvers, A.team
        self.is_assembled = are_assembled(A.entries, M)
        self.is_weighted = False  # whether Omega = M

    @staticmethod
    def solvers_for(
        side: Side,
        A: Operator,
        M: Operator | None,
        context: SolverContext,
        function: ShiftedFunction | None = None,
        mass: LinearSolver | None = None,
    ) -> Solvers:
        system = System.named(A, side.operator, context)
        if function:
            require_sound(system, M, function)
        if M and not mass:
            mass = linear_solver(System.named(M, side.mass, context, is_mass=True))
        return Solvers(shifted_solver(system, M, function), mass, context, function)

    def mapped(self, function: Callable[[Operator], Operator], resources: ExitStack) -> Pencil:
        """The pencil of two new matrices, such as the transposes, with no user's solver."""
        A = resources.enter_context(closing(function(self.A)))
        M = self.M and resources.enter_context(closing(function(self.M)))
        pencil = self._like(A, M, self.solvers.context.without_log())
        return resources.enter_context(closing(pencil))

    def with_operator(self, A: Operator, context: SolverContext) -> Pencil:
        """For another A with the same constraints. Close only its shifted solver."""
        other, system = copy.copy(self), System.named(A, self.side.operator, context)
        shifted = shifted_solver(system, self.M, self.solvers.function)
        vars(other).pop("_digest", None)
        other.A, other.solvers = A, replace(self.solvers, shifted=shifted, context=context)
        return other

    def _like(self, A: Operator, M: Operator | None, context: SolverContext) -> Pencil:
        return Pencil(self.side, A, M, self.solvers_for(self.side, A, M, context))

    def close(self) -> None:
        """Its solvers, but not its matrices."""
        self.solvers.shifted.close()
        if self.solvers.mass:
            self.solvers.mass.release()

    def release(self) -> None:
        """Free the factorizations that products do not need. They are built again on demand."""
        self.close()

    def choose_inner_product(self) -> None:
        """It refuses a singular mass matrix."""
        M, mass = self.M, self.solvers.mass
        if not (M and mass):
            return
        self.solve_mass(M.row_sizes[:, None] * M.probe())
        if M.is_symmetric and not self.team.any(np.any(M.diagonal() <= 0)):
            self.is_weighted = not mass.inertia()

    @functools.cached_property
    def _digest(self) -> bytes:
        return digest(
            type(self), self.A.layout, *self.A.marks(), *(self.M.marks() if self.M else ())
        )

    def _key(self, parts: Sequence[object]) -> bytes:
        own = digest(self._digest, self.is_weighted, *parts)
        return digest(self.team.rank, *self.team.allgather(own))

    def recalled(self, *parts: object) -> Any:
        """What `keep` has left in the workspace for these matrices and parts, or None."""
        shelf = self.solvers.context.shelf
        value = shelf.get(self._key(parts)) if shelf else None
        return None if shelf and self.team.any(value is None) else value

    def keep(self, value: object, *parts: object) -> None:
        self.solvers.context.shelf.put(self._key(parts), value)

    def remembered(self, compute: Callable[[], T], marks: Callable[[], Sequence[object]]) -> T:
        """For evidence, which is kept only where the entries show that nothing has changed."""
        if not (self.solvers.context.shelf and self.is_assembled):
            return compute()
        if (value := self.recalled(*(parts := marks()))) is None:
            self.keep(value := compute(), *parts)
        return value

    def dimension(self, zero_rows: Array) -> int:
        """Of the space of all blocks that are zero in these of this rank's rows."""
        return self.A.size - int(self.team.sum(len(zero_rows)))

    def zero_algebraic(self, block: Array) -> Array:
        """The block itself, with zeros in the rows of a descriptor system's algebraic unknowns."""
        return block

    def has_drifted(self, block: Array) -> bool:
        """Whether a column breaks a constraint by more than rounding."""
        return False

    def confine(self, block: Array) -> Array:
        """The block's projection on the constraints. It may be overwritten."""
        return block

    def reduce(self, image: Array, transpose: bool = False) -> Array:
        """What the constraints leave of a block of right sides."""
        return image

    def apply(self, block: Array, transpose: bool = False, out: Array | None = None) -> Array:
        """A block."""
        return self.A.apply(block, transpose, out)

    def apply_mass(self, block: Array, transpose: bool = False) -> Array:
        """M block, which is the block itself if there is no M."""
        if self.M is None:
            return block
        return by_parts(functools.partial(self.M.apply, transpose=transpose), block)

    def solve_mass(self, block: Array) -> Array:
        """M^-1 block, which is the block itself if there is no M."""
        mass, name = self.solvers.mass, self.side.mass
        try:
            with self.team.together():
                return mass.solve(block) if mass else block
        except Singular as error:
            raise singular_mass(name, error) from error
        except SolveFailed as error:
            raise PdseError(
                f"a solve with the mass matrix {name} failed: {error}. It may be singular; if not, "
                f"choose another solver with -{self.solvers.context.prefix_of(name)}* options."
            ) from error

    def solve_shifted(self, pole: complex, block: Array, weight: float = 1.0) -> Array:
        """(pole M - A)^-1 block; for a complex pole, its real and imaginary parts side by side."""
        return self.solvers.shifted.solve(pole, block, weight)

    def solve_at_once(self, poles: Sequence[float], blocks: Sequence[Array]) -> Array:
        """(pole M - A)^-1 block for each subteam's pole and its block, side by side."""
        return block_vectors.hstack(*self.solvers.solve_at_once(poles, blocks))

    def apply_inner_product(self, block: Array) -> Array:
        """Omega block."""
        return self.apply_mass(block) if self.is_weighted else block

    def weigh(self, image: Array) -> Array:
        """Omega M^-1 image."""
        return image if self.is_weighted else self.solve_mass(image)

    def apply_form(self, block: Array) -> Array:
        """Omega M^-1 A block, for the bilinear form <x, M^-1 A y>."""
        return self.weigh(self.apply(block))

    def apply_adjoint_form(self, block: Array) -> Array:
        """With the form's transpose, if it `has_adjoint`."""
        return self.apply(block, transpose=True)

    def apply_operator(self, block: Array, form: Array) -> Array:
        """M^-1 A block, whose `apply_form` is known."""
        return self.solve_mass(form) if self.is_weighted else form

    def dissipation(self, rows: Array) -> tuple[Pencil, Array]:
        """A pencil whose symmetric part bounds this one's growth, with its share of the rows."""
        return self, rows

    def inner_diagonal(self) -> Array:
        """Omega's."""
        return self.M.diagonal() if self.M and self.is_weighted else np.ones(len(self.row_sizes))

    def qr(self, block: Array) -> tuple[Array, Array]:
        """By reflections, which leave a block well conditioned in Omega. It is overwritten."""
        return block_vectors.qr(self.team, block)

    def gross(self, block: Array) -> Array:
        """About |A| |block| but for signs, by which a product is rounded."""
        return self.row_sizes[:, None] * block

    def gross_norms(self, block: Array) -> Array:
        """Of those columns, which are not formed."""
        return block_vectors.column_norms(self.team, block, self.row_sizes)

    @property
    def can_shift(self) -> bool:
        return self.is_assembled or self.solvers.function is not None

    @property
    def has_adjoint(self) -> bool:
        """Whether the form's matrix is A itself, and can be transposed."""
        return self.A.entries.is_assembled and (self.is_weighted or not self.M)

    @property
    def is_self_adjoint(self) -> bool:
        return self.has_adjoint and self.A.is_symmetric

    @property
    def row_sizes(self) -> Array:
        """The sum of the magnitudes in each of this rank's rows of A."""
        return self.A.row_sizes

    def rounding_of(self, loads: Array, solved: Array, seed: int = 7) -> Array:
        """A random change of loads = M solved, like that from rounding them and M."""
        sizes = np.abs(loads) + (self.M.row_sizes[:, None] * np.abs(solved) if self.M else 0)
        return np.asfortranarray(EPS * self.A.probe(seed) * sizes)

    def own_r_factor(self, block: Array) -> Array:
        """In the norm of the prepared units, where those are not the user's."""
        return block_vectors.r_factor(self.team, block)

    def dual_r_factor(self, block: Array) -> Array:
        """An R factor of columns that observe the unknowns, in about the norm dual to Omega's."""
        R = block_vectors.r_factor(self.team, block)
        return R / math.sqrt(self.mass_size) if self.is_weighted else R

    @functools.cached_property
    def top_rate(self) -> float:
        """About |M^-1 A|."""
        return self.team.largest(row_rates(self.A, self.M))

    @functools.cached_property
    def mass_size(self) -> float:
        """About |M|."""
        return self.team.largest(self.M.row_sizes) if self.M else 1.0
