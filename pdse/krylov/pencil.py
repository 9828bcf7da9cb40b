"""The pencil (A, M) of one side. Every use of the two matrices goes through it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from typing import TypeAlias

import numpy as np

from ..arrays import EPS, Array, by_parts
from ..errors import InputError, PdseError
from ..linalg import block_vectors, graph
from ..linalg.ksp import TIGHTEST, LinearSolver, Singular, SolveFailed, SolverContext
from ..linalg.log_norm import Mass, NoEstimate, Prefixes, disc_ends, log_norm, symmetric_part
from ..linalg.operator import Operator, are_assembled, row_rates
from ..linalg.petsc_options import prefix_of
from ..linalg.replicated import ReplicatedSolver, linear_solver, shifted_solver
from ..linalg.shifted import Shifted, ShiftedSolver
from ..linalg.subteams import SubteamSolver
from ..linalg.updated import UpdatedOperator, UpdatedSolver
from ..linalg.user_solver import ShiftedFunction, UserSolver
from ..parallel.rows import Rows
from ..problem_data import Side
from .units import Units

MassSolver: TypeAlias = LinearSolver | ReplicatedSolver

# Chosen: lambda_min(M) over its least diagonal entry is about 1/4 for linear finite elements.
_MASS_CONDITION = 4.0
_MOST_PRODUCTS_TO_REACH = 10_000
_SAME_MATRIX = 1e-13  # chosen: the fingerprints of a symmetric matrix and its transpose differ less


def row_bounds(A: Operator, M: Operator | None) -> Array:
    """The right ends of Gershgorin's discs for the symmetric part of M^-1 A."""
    return _MASS_CONDITION * disc_ends(A) / M.diagonal() if M else disc_ends(A)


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

    is_constrained = False
    _multipliers = 0  # of constraints, each of which adds a negative eigenvalue to sigma M - A

    def __init__(
        self,
        side: Side,
        A: Operator,
        M: Operator | None,
        units: Units,
        prefix: str,
        context: SolverContext,
        solver: ShiftedFunction | None = None,
    ) -> None:
        """A and M are in these units. Call `prepare` first, and `close`, which closes them too."""
        self._A, self._M, self._prefix, self._context = A, M, prefix, context
        self._quiet = context.without_log()
        self.side, self.name, self.mass_name = side, side.operator, side.mass
        self.team, self.layout, self.rows, self.size = A.team, A.layout, A.rows, A.size
        self.units, self.counts, self.note = units, context.counts, context.note
        self._user_solver = solver and UserSolver(A.entries, M, solver, context)
        self._shifted, self._mass = self._shifted_solver(), M and self._mass_solver(M)
        self.has_mass, self.is_assembled = M is not None, self._shifted.is_assembled
        self.can_shift = self.is_assembled or solver is not None
        self.is_weighted = False  # whether Omega = M

    def _shifted_solver(self) -> Shifted:
        A, M, context = self._A, self._M, self._context
        settings = self.name, self._prefix_of(self.name), context
        if not (self._user_solver or are_assembled(A.entries, M)):
            return ShiftedSolver(A, M, *settings)
        if not (self._user_solver or isinstance(A, UpdatedOperator)):
            return SubteamSolver(A, M, *settings)
        solver = self._user_solver or shifted_solver(A.entries, M, *settings)
        return UpdatedSolver(A, M, solver, context) if isinstance(A, UpdatedOperator) else solver

    def _mass_solver(self, M: Operator) -> MassSolver:
        name = self.mass_name
        return linear_solver(M, name, self._prefix_of(name), self._context, is_mass=True)

    def _like(self, A: Operator, M: Operator | None, units: Units) -> Pencil:
        return Pencil(self.side, A, M, units, self._prefix, self._quiet)

    def _prefix_of(self, letter: str) -> str:
        return prefix_of(self._prefix, letter)

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._A.close)
            stack.callback(self._shifted.close)
            if self._mass:
                stack.callback(self._mass.close)

    def borrow_solvers(self, other: Pencil) -> bool:
        """Use the other pencil's, if it has the same matrices. Call it before `prepare`."""
        if not (self.is_assembled and other.is_assembled and self.has_mass == other.has_mass):
            return False
        if any(one.is_constrained or one._user_solver for one in (self, other)):
            return False
        mine, theirs = self.fingerprint(), other.fingerprint()
        if is_same := bool(np.all(np.abs(mine - theirs) <= _SAME_MATRIX * mine[1])):
            self._shifted, self._mass = other._shifted, other._mass
            self._context, self.counts = other._context, other.counts
        return is_same

    def release(self) -> None:
        """Free the factorizations, which are built again if they are needed."""
        self._shifted.close()
        if self._mass:
            self._mass.release()

    @property
    def can_tighten(self) -> bool:
        """Whether solves have used a tolerance that pdse chose, and that can still be lowered."""
        accuracy = self._context.accuracy
        return accuracy.is_in_use and accuracy.tolerance > TIGHTEST

    def tighten(self, factor: float) -> None:
        """Make iterative solves more accurate from now on."""
        accuracy = self._context.accuracy
        accuracy.tolerance = max(accuracy.tolerance / factor, TIGHTEST)
        accuracy.may_relax = False
        self.counts.worst_residual = 0.0
        self._shifted.close()
        if self._mass:
            self._mass.reset()
        self.note(f"{self.name}: starting again, with solves to {accuracy.tolerance:.0e}")

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """For solves that do not enter the basis, so that their residuals do not count."""
        worst = self.counts.worst_residual
        try:
            yield
        finally:
            self.counts.worst_residual = worst

    @contextmanager
    def _derived(self, function: Callable[[Operator], Operator]) -> Iterator[Pencil]:
        with ExitStack() as resources, self.team.together():
            A = resources.enter_context(closing(function(self._A)))
            M = self._M and resources.enter_context(closing(function(self._M)))
            pencil = self._like(A, M, Units.of_user(len(A.row_sizes)))
            yield resources.enter_context(closing(pencil))

    def transposed(self) -> AbstractContextManager[Pencil]:
        """(A^T, M^T), of a pencil that is assembled."""
        return self._derived(lambda operator: operator.transposed())

    @contextmanager
    def in_user_units(self) -> Iterator[Pencil]:
        """The pencil as it was given, but for a common factor of A and M."""
        if not self.units.has_weights or not self.is_assembled:
            yield self
            return
        with self._derived(self.units.restore) as pencil:
            pencil.prepare()
            yield pencil

    def prepare(self) -> None:
        """Refuse a singular mass matrix, and choose the inner product."""
        M = self._M
        if M and self.team.any(np.any(M.row_sizes == 0)):
            raise InputError(
                f"the mass matrix {self.mass_name} is singular: it has a zero row. pdse solves a "
                f"descriptor system only if {self.name} has entries, if nothing but S depends on "
                "time, and without a shifted_solver."
            )
        if self._user_solver:
            self._user_solver.require_sound(self.name)
        if not (M and self._mass):
            return
        self.solve_mass(M.row_sizes[:, None] * M.probe())
        if M.is_symmetric and not self.team.any(np.any(M.diagonal() <= 0)):
            self.is_weighted = not self._mass.count_negative_eigenvalues()

    def dimension(self, zero_rows: Array) -> int:
        """Of the space of all blocks that are zero in these of this rank's rows."""
        return self.size - int(self.team.sum(len(zero_rows)))

    def zero_algebraic(self, block: Array) -> Array:
        """The block itself, with zeros in the rows of a descriptor system's algebraic unknowns."""
        return block

    def has_drifted(self, block: Array) -> bool:
        """Whether a column breaks a constraint by more than rounding."""
        return False

    def confine(self, block: Array) -> Array:
        """The block's projection on the constraints. It may be overwritten."""
        return block

    def for_user(self, block: Array) -> Array:
        """In the user's units, with any algebraic unknowns."""
        weights = self.units.of_unknowns
        return block if weights is None else weights * block

    def start(self, source: Array, initial: Array) -> Array:
        """The block [M^-1 E, Z] from which the Krylov space grows."""
        return block_vectors.hstack(self.solve_mass(source), initial)

    def apply(self, block: Array, transpose: bool = False, out: Array | None = None) -> Array:
        """A block."""
        return self._A.apply(block, transpose, out)

    def apply_mass(self, block: Array, transpose: bool = False) -> Array:
        """M block, which is the block itself if there is no M."""
        return (
            by_parts(functools.partial(self._M.apply, transpose=transpose), block)
            if self._M
            else block
        )

    def solve_mass(self, block: Array) -> Array:
        """M^-1 block, which is the block itself if there is no M."""
        try:
            with self.team.together():
                return self._mass.solve(block) if self._mass else block
        except Singular as error:
            raise singular_mass(self.mass_name, error) from error
        except SolveFailed as error:
            prefix = self._prefix_of(self.mass_name)
            raise PdseError(
                f"a solve with the mass matrix {self.mass_name} failed: {error}. It may be "
                f"singular; if not, choose another solver with -{prefix}* options."
            ) from error

    def solve_shifted(self, pole: complex, block: Array, weight: float = 1.0) -> Array:
        """(pole M - A)^-1 block; for a complex pole, its real and imaginary parts side by side."""
        return self._shifted.solve(pole, block, weight)

    @property
    def subteams(self) -> int:
        """How many real poles `solve_at_once` can take."""
        return len(self._shifted.subteams) if isinstance(self._shifted, SubteamSolver) else 1

    def solve_at_once(self, poles: Sequence[float], blocks: Sequence[Array]) -> Array:
        """(pole M - A)^-1 block for each pole and its block, side by side."""
        assert isinstance(self._shifted, SubteamSolver)
        return block_vectors.hstack(*self._shifted.solve_at_once(poles, blocks))

    def cheapest_shift(self, pole: complex | None) -> complex | None:
        """That of the factorization at hand; or else the pole, which will be factored anyway."""
        return pole if self._shifted.shift is None else self._shifted.shift

    def apply_inner_product(self, block: Array) -> Array:
        """Omega block."""
        return self.apply_mass(block) if self.is_weighted else block

    def solve_inner_product(self, block: Array) -> Array:
        """Omega^-1 block."""
        return self.solve_mass(block) if self.is_weighted else block

    def apply_form(self, block: Array, out: Array | None = None) -> Array:
        """Omega M^-1 A block, for the bilinear form <x, M^-1 A y>."""
        image = self.apply(block, out=out)
        if self.has_mass and not self.is_weighted:
            image[:] = self.solve_mass(image)
        return image

    @property
    def has_adjoint(self) -> bool:
        """Whether the form's matrix is A itself, and can be transposed."""
        return self._A.entries.is_assembled and (self.is_weighted or not self.has_mass)

    @property
    def is_self_adjoint(self) -> bool:
        return self.has_adjoint and self._A.is_symmetric

    @property
    def products(self) -> int:
        """The vectors that A has multiplied."""
        return self._A.products

    @property
    def row_sizes(self) -> Array:
        """The sum of the magnitudes in each of this rank's rows of A."""
        return self._A.row_sizes

    def uncoupled_rows(self) -> Array:
        """Which of this rank's rows have no entry off the diagonal, in A or in M."""
        return self._A.uncoupled_rows() & (self._M.uncoupled_rows() if self._M else True)

    def diagonal_signs(self) -> Array:
        """The sign of a_ii / m_ii, which is the eigenvalue of an uncoupled row."""
        return np.sign(self._A.diagonal()) * (np.sign(self._M.diagonal()) if self._M else 1)

    def random_vector(self, seed: int) -> Array:
        """The same on any number of ranks."""
        return self._A.probe(seed)

    @functools.cached_property
    def top_rate(self) -> float:
        """About |M^-1 A|."""
        return self.team.largest(row_rates(self._A, self._M))

    @functools.cached_property
    def mass_size(self) -> float:
        """About |M|."""
        return self.team.largest(self._M.row_sizes) if self._M else 1.0

    def reachable_rows(self, seeds: Array) -> Array:
        """The rows in which a Krylov vector from these may be nonzero, as far as that matters."""
        if not (self.is_assembled and self.team.any(not seeds.all())):
            return np.ones_like(seeds)
        if self.log_norm_bound(np.ones_like(seeds)) <= 0:  # no mode can grow from rounding errors
            return seeds | ~self.uncoupled_rows()
        local = abs(self._A.entries.local_rows()) + (abs(self._M.local_rows()) if self._M else 0)
        with closing(Operator.of_rows(Rows(self.team, self.layout, local))) as couplings:
            return graph.reachable(couplings, seeds | self._A.dense_rows)

    def reachable_by_products(self, seeds: Array) -> Array:
        """The same for an operator with no entries, at one product for each step of a path."""
        reached, weights = seeds, 2 + self.random_vector(seed=6)
        for _ in range(_MOST_PRODUCTS_TO_REACH):
            vector = reached[:, None] * weights
            images = block_vectors.hstack(self.apply(vector), self.apply_mass(vector))
            new = images.any(axis=1) & ~reached
            if not self.team.any(new.any()):
                return reached
            reached = reached | new
        return np.ones_like(seeds)

    @functools.cached_property
    def _row_bounds(self) -> Array:
        return row_bounds(self._A, self._M)

    def log_norm_bound(self, rows: Array) -> float:
        """Gershgorin's, on some rows, and at least 0. With M it is a bound only where it is 0."""
        if not (are_assembled(self._A, self._M) and self.has_adjoint):
            return math.inf
        return float(self.team.max(self._row_bounds[rows].max(initial=0)))

    def has_abscissa_below(self, rate: float, pole: complex) -> bool:
        """Whether the bound of Collatz and Wielandt proves it, as it can for an M-matrix.

        For any u > 0, no real part exceeds max (C u)_i / u_i, where C is A with magnitudes off the
        diagonal. Two solves at a pole make u like the slowest mode.
        """
        shift = self.cheapest_shift(pole)
        if self.has_mass or not self._A.is_assembled or shift is None or shift.imag:
            return False
        try:
            with self.team.together():
                u = self.solve_shifted(
                    shift, self.solve_shifted(shift, np.ones((len(self.row_sizes), 1)))
                )
        except SolveFailed:
            return False
        with closing(self._A.magnitudes()) as magnitudes:
            sums = magnitudes.apply(np.abs(u))
        image = (1 + 8 * EPS) * sums + 2 * np.minimum(self._A.diagonal(), 0)[:, None] * np.abs(u)
        return not self.team.any(not np.all(image < rate * np.abs(u)))

    def has_log_norm_below(self, rate: float) -> bool:
        """Whether the inertia of rate M - (A + A^T) / 2 proves it. It takes a factorization."""
        if self._user_solver or not (are_assembled(self._A, self._M) and self.has_adjoint):
            return False
        try:
            with ExitStack() as resources, self.team.together():
                solver = self._shifted
                if not self.is_self_adjoint:
                    solver.close()  # one factorization at a time
                    S = resources.enter_context(closing(symmetric_part(self._A)))
                    solver = ShiftedSolver(S, self._M, "", self._prefix_of(self.name), self._quiet)
                    resources.callback(solver.close)
                return solver.count_eigenvalues_above(rate) == self._multipliers
        except SolveFailed:
            return False

    def fingerprint(self, *blocks: Array) -> Array:
        """A random projection and the norm (two rows) of A v, M v and each column of the blocks.

        v is fixed, so they depend on the number of ranks only by rounding.
        """
        v, onto = self.random_vector(seed=2), self.random_vector(seed=3)
        columns = block_vectors.hstack(self._A.apply(v), self.apply_mass(v), *blocks)
        projections = block_vectors.inner(self.team, onto, columns)[0]
        return np.array([projections, block_vectors.column_norms(self.team, columns)])

    def _eigenvalue_prefixes(self, letter: str) -> Prefixes:
        return Prefixes(f"{self._prefix}mu_", f"{self._prefix_of(letter)}mu_")

    def log_norm(self) -> float:
        """An upper estimate of mu_2(M^-1 A) in the inner product, which must be that of M."""
        mass = Mass(self._M, self.solve_mass) if self._M else None
        return log_norm(self._A, mass, self._eigenvalue_prefixes(self.name), self._context)

    def smallest_mass(self) -> float:
        """A lower estimate of the smallest eigenvalue of M."""
        if self._M is None:
            return 1.0
        if not self.is_weighted:
            raise NoEstimate(f"{self.mass_name} is not known to be symmetric positive definite")
        prefixes = self._eigenvalue_prefixes(self.mass_name)
        smallest = -log_norm(self._M, None, prefixes, self._context, sign=-1.0)
        if smallest <= 0:
            raise NoEstimate(f"{self.mass_name} is too close to singular")
        return smallest
