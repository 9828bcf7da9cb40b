"""Linear solves through PETSc's KSP, of which every one is checked."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError, PdseError
from ..parallel.petsc import KSP, PETSc, Vec, petsc_reason
from ..parallel.team import Team
from ..parallel.timing import Phase, timed
from . import petsc_options
from .ksp_presets import FACTORIZATIONS, MULTIGRIDS, Preset, Presets, UserChoice
from .operator import Operator
from .partition import Partition, is_badly_numbered
from .structure import Structure

T = TypeVar("T")

# Derived: | |A| |x| | / |b| is at most the condition number, and by 0.02 / eps no digit is left.
SINGULAR_GROWTH = 1e14
# A backward error |A x - b| / | |A| |x| | above this, 50 eps, shows that pivots have grown.
STABLE_BACKWARD_ERROR = 1e-14
USELESS = 0.1  # chosen: the relative residual of a solve that has failed
# MUMPS's INFOG(1), and its extra workspace ICNTL(14) in per cent.
_MUMPS_OUT_OF_WORKSPACE, _MUMPS_SINGULAR = (-8, -9, -14, -15, -17, -20), (-6, -10)
_MUMPS_OUT_OF_MEMORY = -5, -7, -13, -19
_FIRST_WORKSPACE, _MOST_WORKSPACE = 20, 2000
# Chosen: the tolerances between which an iteration is asked to stop. The first is 50 eps.
TIGHTEST, _LOOSEST = 1e-14, 1e-4
# Chosen: a residual is corrected beyond so many times its goal, and refused beyond the square of
# that, unless it is below the last figure.
_MOST_CORRECTIONS, _SLACK, _ALWAYS_ENOUGH = 20, 10.0, 1e-10
_MOST_ENTRIES = 2**31 - 1  # of a block: PETSc's interface to MUMPS counts them in 32 bits


class SolveFailed(PdseError):
    """A linear system could not be solved."""


class Singular(SolveFailed):
    """The matrix is singular to working precision."""


@dataclass
class SolveCounts:
    factorizations: int = 0  # a preconditioner's set-up counts as one
    solves: int = 0  # right-hand sides
    worst_residual: float = 0.0  # relative, of any of them, times its weight
    are_exact: bool = True  # whether all were by factorizations


@dataclass
class Accuracy:
    tolerance: float  # of iterative solves, unless the user has set one
    may_relax: bool = False  # whether a solve's tolerance may follow its weight in the answer
    is_in_use: bool = False  # whether any solve has been governed by the tolerance


@dataclass(frozen=True)
class SolverContext:
    """What all linear solvers of one side share."""

    accuracy: Accuracy
    memory: float  # bytes on each rank for a factorization
    note: Callable[[str], None]  # takes a line for the log
    counts: SolveCounts = field(default_factory=SolveCounts)
    structure: Structure = field(default_factory=Structure)

    def without_log(self) -> SolverContext:
        return replace(self, note=lambda _: None)

    def for_copy(self) -> SolverContext:
        """For a solver on a copy of the matrix, which only some of the ranks hold."""
        return replace(self, counts=SolveCounts(), structure=Structure())

    @contextmanager
    def merging(self, own: SolverContext, team: Team) -> Iterator[None]:
        """Tell all ranks what the solvers on their copies have done meanwhile."""
        mine, counts = own.counts, self.counts
        mine.factorizations, mine.solves, mine.worst_residual, mine.are_exact = 0, 0, 0.0, True
        yield
        for theirs, is_in_use in team.allgather((mine, own.accuracy.is_in_use)):
            counts.factorizations += theirs.factorizations
            counts.solves += theirs.solves
            counts.worst_residual = max(counts.worst_residual, theirs.worst_residual)
            counts.are_exact &= theirs.are_exact
            self.accuracy.is_in_use |= is_in_use


@dataclass(frozen=True)
class _Method:
    ksp: str
    pc: str
    package: str | None  # that factors

    @property
    def is_direct(self) -> bool:
        return self.ksp == "preonly"

    def __str__(self) -> str:
        pc = f"{self.pc} by {self.package}" if self.package else f"{self.pc} as preconditioner"
        return pc if self.is_direct else f"{self.ksp} with {pc}"


@dataclass(frozen=True)
class _MumpsInfo:
    status: int
    null_pivots: int
    negative_pivots: int


class LinearSolver:
    """Solves with a matrix that it owns, by the user's method or else by the presets in turn."""

    def __init__(
        self, operator: Operator, name: str, prefix: str, context: SolverContext, is_mass: bool
    ) -> None:
        self.operator, self._name, self._prefix, self._context = operator, name, prefix, context
        self._team, self._is_mass = operator.team, is_mass
        self._choice = UserChoice.under(prefix)
        self._presets: list[Preset] = []  # the one in use, and those to fall back on
        self._workspace = _FIRST_WORKSPACE
        self._ksp: KSP = None
        self._system = operator  # what the KSP has, which may be renumbered
        self._partition: Partition | None = None
        self._is_set_up = False

    def release(self) -> None:
        """Free the factorization or preconditioner. The next solve would build it again."""
        if self._ksp is not None:
            self._ksp.destroy()
        if self._system is not self.operator:
            self._system.close()
        self._ksp, self._system, self._is_set_up = None, self.operator, False

    def reset(self) -> None:
        """Start afresh, with the accuracy that the context has now."""
        self.release()
        self._presets = []

    def close(self) -> None:
        self.release()
        if self._partition:
            self._partition.close()
        self.operator.close()

    def matrix_changed(self) -> None:
        """Note new values in the same pattern, so that a symbolic factorization is kept."""
        if self._system is not self.operator:
            self.release()
        if self._ksp is not None:  # or PETSc 3.22 would put off factoring, and tell the old inertia
            self._ksp.setOperators(self.operator.matrix)
        self._is_set_up = False

    def _defaults(self) -> AbstractContextManager[None]:
        """PETSc reads options as late as the first solve, so every call of the KSP needs them."""
        preset = self._presets[0] | {"mat_mumps_icntl_14": self._workspace}
        return petsc_options.defaults(self._prefix, preset)

    def _choose_presets(self) -> None:
        context = self._context
        presets = Presets(
            self.operator,
            self._choice,
            context.accuracy.tolerance,
            self._is_mass,
            context.structure.near_null_space is not None,
        )
        self._presets, why = presets.in_order(context.memory)
        if why:
            context.note(f"{self._name}: a factorization {why}, so the solves are iterative")

    def _prepare_preconditioner(self) -> None:
        """Give it the user's structure. Only algebraic multigrid is sure to allow renumbering."""
        kind = self._choice.pc or self._presets[0].get("pc_type")
        structure = self._context.structure
        if self._is_mass or kind in FACTORIZATIONS or not self.operator.is_assembled:
            return
        if kind in MULTIGRIDS:
            if not self._partition and is_badly_numbered(self.operator, structure.block_size):
                self._partition = Partition(self.operator, structure.block_size)
                self._context.note(f"{self._name}: badly numbered, so its graph is partitioned")
            if self._partition:
                self._system = self._partition.renumbered(self.operator)
                structure = structure.mapped(self._partition.forward)
        structure.attach_to(self._system)

    def _create(self) -> None:
        if not self._presets:
            self._choose_presets()
        with timed(Phase.FACTOR):
            self._prepare_preconditioner()
        self._team.meet()
        self._ksp = PETSc.KSP().create(self._team.comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(self._system.matrix)
        try:
            with self._defaults(), self._team.together():
                self._ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc options -{self._prefix}*: {petsc_reason(error)}") from error

    def _method(self) -> _Method:
        pc = self._ksp.getPC()
        kind = pc.getType()
        package = pc.getFactorSolverType() if kind in FACTORIZATIONS else None
        pc.destroy()  # our reference only; left to the collector, it would outlive the solve
        return _Method(self._ksp.getType(), kind, package)

    def _mumps_info(self) -> _MumpsInfo | None:
        if self._method().package != "mumps":
            return None
        pc = self._ksp.getPC()
        factor = pc.getFactorMatrix()
        info = _MumpsInfo(*(factor.getMumpsInfog(index) for index in (1, 28, 12)))
        factor.destroy()
        pc.destroy()
        return info

    def _set_up(self) -> None:
        while not self._is_set_up:
            if self._ksp is None:
                self._create()
            try:
                with timed(Phase.FACTOR), self._defaults(), self._team.together():
                    self._ksp.setUp()
            except PETSc.Error as error:
                self.release()
                raise SolveFailed(f"PETSc cannot set it up: {petsc_reason(error)}") from error
            method, info = self._method(), self._mumps_info()
            self._context.counts.factorizations += method.pc != "none"
            if info and (info.status < 0 or info.null_pivots):
                self.release()
                self._retry_or_raise(info)
            else:
                self._is_set_up = True
                self._context.note(f"{self._name}: linear solves use {method}")

    def _retry_or_raise(self, info: _MumpsInfo) -> None:
        if info.status in _MUMPS_OUT_OF_WORKSPACE and self._workspace < _MOST_WORKSPACE:
            self._workspace *= 4
        elif info.null_pivots or info.status in _MUMPS_SINGULAR:
            raise Singular("its factorization meets a null pivot")
        elif info.status in _MUMPS_OUT_OF_MEMORY + _MUMPS_OUT_OF_WORKSPACE:
            raise SolveFailed(f"MUMPS has run out of memory, with INFOG(1) = {info.status}")
        else:
            raise SolveFailed(f"MUMPS fails with INFOG(1) = {info.status}")

    def count_negative_eigenvalues(self) -> int | None:
        """Factor a symmetric matrix, and return its inertia if the factorization tells it."""
        self._with_fallback(self._set_up)
        if self._presets[0].get("mat_cholmod_final_ll") and self._method().package == "cholmod":
            return 0
        info = self._mumps_info() if self._method().pc == "cholesky" else None
        return info.negative_pivots if info else None

    def _solve_block(self, block: Array, result: Array) -> list[int]:
        reasons, width = [], max(_MOST_ENTRIES // self.operator.size, 1)
        for first in range(0, block.shape[1], width):
            parts = (whole[:, first : first + width] for whole in (block, result))
            with self._system.as_matrices(*parts) as wrappers, self._team.together():
                self._ksp.matSolve(*wrappers)
            reasons.append(self._ksp.getConvergedReason())
        return reasons

    def _solve_columns(self, block: Array, result: Array) -> list[int]:
        reasons = []

        def solve(column: Vec, solution: Vec) -> None:
            self._ksp.solve(column, solution)
            reasons.append(self._ksp.getConvergedReason())

        with self._team.together():
            self._system.by_columns(solve, block, result)
            self.operator.check()
        return reasons

    def _unchecked_solve(self, block: Array) -> tuple[Array, bool]:
        """The solution as KSP gives it, and whether KSP claims convergence for all columns."""
        method, partition = self._method(), self._system is not self.operator and self._partition
        # An iteration reports on a block's last column only. In parallel, SuperLU_DIST can solve a
        # block wrongly whose columns it solves well.
        as_block = method.is_direct and method.package != "superlu_dist"
        self._context.counts.solves += block.shape[1]
        self._team.meet()
        block = partition.forward(block) if partition else block
        result = np.zeros(block.shape, order="F")
        try:
            with self._defaults():
                reasons = (self._solve_block if as_block else self._solve_columns)(block, result)
        except PETSc.Error as error:
            raise SolveFailed(f"PETSc reports: {petsc_reason(error)}") from error
        return partition.backward(result) if partition else result, min(reasons) > 0

    def _defect(self, block: Array, result: Array) -> tuple[Array, Array]:
        """A x - b, and in three rows each column's |b|, |A x - b| and | |A| |x| |."""
        defect = self.operator.apply(result)
        defect -= block
        parts = block, defect, self.operator.row_sizes[:, None] * result
        return defect, np.sqrt(self._team.sum([np.einsum("ij,ij->j", x, x) for x in parts]))

    def _relax(self, weight: float) -> float:
        """Divide pdse's own tolerance by the weight. Returns the weight that has been granted."""
        accuracy = self._context.accuracy
        is_ours = self._presets[0].get("ksp_rtol") == accuracy.tolerance
        if self._choice.has_tolerance or not (is_ours and accuracy.may_relax):
            return 1.0
        tolerance = min(max(accuracy.tolerance / max(weight, 1e-100), TIGHTEST), _LOOSEST)
        self._ksp.setTolerances(rtol=tolerance)
        return min(accuracy.tolerance / tolerance, 1.0)

    def _refined(self, block: Array, result: Array, tolerance: float) -> Array:
        """Correct the result until its own residual meets the tolerance; returns `_defect`'s norms.

        Pivots may have grown, and an iteration knows its residual only from a recurrence.
        """
        last = np.inf
        for corrections_left in reversed(range(_MOST_CORRECTIONS + 1)):
            defect, sizes = self._defect(block, result)
            goal = np.maximum(_SLACK * tolerance * sizes[0], STABLE_BACKWARD_ERROR * sizes[2])
            excess = float(ratio(sizes[1], goal).max())
            if not (corrections_left and 1 < excess < last / 2):
                break
            result -= self._unchecked_solve(defect)[0]
            last = excess
        return sizes

    def _checked_solve(self, block: Array, weight: float) -> Array:
        self._set_up()
        method, weight = self._method(), self._relax(weight)
        tolerance = 0.0 if method.is_direct else self._ksp.getTolerances()[0]
        with timed(Phase.SOLVE):
            result, is_claimed = self._unchecked_solve(block)
            gives_up = not is_claimed and (method.is_direct or len(self._presets) > 1)
            if self._choice.is_empty and not gives_up:
                size, residual, scale = self._refined(block, result, tolerance)
            else:
                size, residual, scale = self._defect(block, result)[1]

        growth = float(ratio(scale, size).max())
        if (method.is_direct or np.isfinite(growth)) and not growth < SINGULAR_GROWTH:
            raise Singular(f"a solution is {growth:.0e} times as large as its scale suggests")
        worst = float(ratio(residual, size).max())
        # A user may choose loose solves. They extend the space, and the verdict shows their cost.
        allowed = 1.0 if is_claimed and not method.is_direct else USELESS
        if self._choice.is_empty:
            reachable = max(tolerance, STABLE_BACKWARD_ERROR * growth)
            allowed = min(allowed, max(_SLACK**2 * reachable, _ALWAYS_ENOUGH))
        if gives_up or not worst < allowed:
            raise SolveFailed(f"{method} leaves a relative residual of {worst:.1e}")
        counts = self._context.counts
        counts.worst_residual = max(counts.worst_residual, weight * worst)
        counts.are_exact &= method.is_direct and method.package is not None
        self._context.accuracy.is_in_use |= not (method.is_direct or self._choice.has_tolerance)
        return result

    def solve(self, block: Array, weight: float = 1.0) -> Array:
        """`weight` is the factor with which the solve's residual enters the equation's."""
        if block.shape[1] == 0:
            return block.copy()
        # Scale by powers of two, so that absolute tolerances and squares see moderate entries.
        largest = np.maximum(block.max(axis=0, initial=0), -block.min(axis=0, initial=0))
        powers = np.frexp(self._team.max(largest))[1]
        if np.abs(powers).max() > 40:
            return np.ldexp(self.solve(np.ldexp(block, -powers), weight), powers)
        block = np.asfortranarray(block)
        return self._with_fallback(lambda: self._checked_solve(block, weight))

    def _with_fallback(self, action: Callable[[], T]) -> T:
        while True:
            try:
                with self._team.together():
                    return action()
            except SolveFailed as error:
                if len(self._presets) < 2:
                    raise
                self._context.note(f"{self._name}: {error}, so it is factored in a safer way")
                del self._presets[0]
                self.release()
