"""The back end of PETSc's KSP: the user's own method, or else pdse's presets."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..errors import InputError
from ..parallel.petsc import KSP, PETSc, Vec, petsc_reason
from . import petsc_options
from .context import TIGHTEST, SolveFailed
from .factorization import Factorization, System
from .ksp_presets import FACTORIZATIONS, MULTIGRIDS, Preset, Presets, UserChoice
from .mumps import FIRST_WORKSPACE, MumpsInfo
from .partition import Partition, is_badly_numbered

_LOOSEST = 1e-4  # chosen: the tolerance of an iteration that hardly counts


def ksp_backend(system: System) -> list[Factorization]:
    context, choice = system.context, UserChoice.under(system.prefix)
    presets, why = Presets(system.operator, choice, context, system.is_mass).in_order()
    if why:
        context.note(f"{system.name}: a factorization {why}, so the solves are iterative")
    return [_Ksp(system, choice, preset) for preset in presets]


def preconditioned(system: System, factors: Factorization) -> Factorization:
    """The user's KSP around a factorization on one rank, whose `solve` also takes `transpose`."""
    choice = UserChoice.under(system.prefix)
    preset = Presets(system.operator, choice, system.context, system.is_mass).around_factors()
    return _Preconditioned(system, choice, preset, factors)


class _Ksp(Factorization):
    def __init__(self, system: System, choice: UserChoice, preset: Preset) -> None:
        self._operator, self._team, self._context = (
            system.operator,
            system.operator.team,
            system.context,
        )
        self._system, self._choice, self._preset = system, choice, preset
        self._workspace = FIRST_WORKSPACE
        self._ksp: KSP = None
        self._matrix = system.operator  # what the KSP has, which may be renumbered
        self._partition: Partition | None = None

    def __str__(self) -> str:
        pc = f"{self._pc} by {self._package}" if self._package else f"{self._pc} as preconditioner"
        return pc if self.is_direct else f"{self._kind} with {pc}"

    def release(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        if self._matrix is not self._operator:
            self._matrix.close()
        self._ksp, self._matrix = None, self._operator

    def close(self) -> None:
        self.release()
        if self._partition:
            self._partition.close()

    def _defaults(self) -> AbstractContextManager[None]:
        """PETSc reads options as late as the first solve, so every call of the KSP needs them."""
        preset = self._preset | {"mat_mumps_icntl_14": self._workspace}
        return petsc_options.defaults(self._system.prefix, preset)

    def _prepare_preconditioner(self) -> None:
        """Give it the user's structure. Only algebraic multigrid is sure to allow renumbering."""
        kind, operator = self._choice.pc or self._preset.get("pc_type"), self._operator
        structure, fewest = self._context.structure, self._context.policy.fewest_rows_to_partition
        if self._system.is_mass or kind in FACTORIZATIONS or not operator.is_assembled:
            return
        if kind in MULTIGRIDS:
            if not self._partition and is_badly_numbered(operator, structure.block_size, fewest):
                self._partition = Partition(operator, structure.block_size)
                self._context.note(
                    f"{self._system.name}: badly numbered, so its graph is partitioned"
                )
            if self._partition:
                self._matrix = self._partition.renumbered(operator)
                structure = structure.mapped(self._partition.forward)
        structure.attach_to(self._matrix.matrix, self._team)

    def _create(self) -> None:
        self._prepare_preconditioner()
        self._team.meet()
        self._ksp, prefix = PETSc.KSP().create(self._team.comm), self._system.prefix
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(self._matrix.matrix)
        try:
            with self._defaults(), self._team.together():
                self._ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc options -{prefix}*: {petsc_reason(error)}") from error

    def _read_method(self) -> None:
        pc = self._ksp.getPC()
        self._kind, self._pc = self._ksp.getType(), pc.getType()
        self._package = pc.getFactorSolverType() if self._pc in FACTORIZATIONS else None
        pc.destroy()  # our reference only; left to the collector, it would outlive the solve
        self.is_direct = self._kind == "preonly"
        self.is_exact = self.is_direct and self._package is not None
        self.has_factors = self._pc != "none"

    def factor(self) -> None:
        if self._matrix is not self._operator:
            self.release()
        if self._ksp is None:
            self._create()
        else:  # or PETSc 3.22 would put off factoring, and tell the old inertia
            self._ksp.setOperators(self._operator.matrix)
        try:
            with self._defaults(), self._team.together():
                self._ksp.setUp()
        except PETSc.Error as error:
            self.release()
            raise SolveFailed(f"PETSc cannot set it up: {petsc_reason(error)}") from error
        self._read_method()
        if self._package == "mumps" and (info := MumpsInfo.of(self._ksp)).has_failed:
            self.release()
            self._workspace = info.next_workspace(self._workspace)
            self.factor()

    def inertia(self) -> int | None:
        is_told = (self._package, self._pc) == ("mumps", "cholesky")
        return MumpsInfo.of(self._ksp).negative_pivots if is_told else None

    def aim(self, weight: float) -> tuple[float, float]:
        """pdse's own tolerance is divided by the weight."""
        accuracy = self._context.accuracy
        is_ours = self._preset.get("ksp_rtol") == accuracy.tolerance
        if self.is_direct:
            return 0.0, 1.0
        if self._choice.has_tolerance or not (is_ours and accuracy.may_relax):
            return self._ksp.getTolerances()[0], 1.0
        tolerance = min(max(accuracy.tolerance / max(weight, 1e-100), TIGHTEST), _LOOSEST)
        self._ksp.setTolerances(rtol=tolerance)
        return tolerance, min(accuracy.tolerance / tolerance, 1.0)

    def _solve_block(self, block: Array, result: Array) -> list[int]:
        reasons, width = [], max(self._context.policy.most_entries // self._operator.size, 1)
        for first in range(0, block.shape[1], width):
            parts = (whole[:, first : first + width] for whole in (block, result))
            with self._matrix.as_matrices(*parts) as wrappers, self._team.together():
                self._ksp.matSolve(*wrappers)
            reasons.append(self._ksp.getConvergedReason())
        return reasons

    def _solve_columns(self, block: Array, result: Array) -> list[int]:
        reasons = []

        def solve(column: Vec, solution: Vec) -> None:
            self._ksp.solve(column, solution)
            reasons.append(self._ksp.getConvergedReason())

        with self._team.together():
            self._matrix.by_columns(solve, block, result)
            self._operator.check()
        return reasons

    def solve(self, block: Array) -> Array:
        partition = self._matrix is not self._operator and self._partition
        # An iteration reports on a block's last column only. In parallel, SuperLU_DIST can solve a
        # block wrongly whose columns it solves well.
        as_block = self.is_direct and self._package != "superlu_dist"
        self._team.meet()
        block = partition.forward(block) if partition else block
        result = np.zeros(block.shape, order="F")
        try:
            with self._defaults():
                reasons = (self._solve_block if as_block else self._solve_columns)(block, result)
        except PETSc.Error as error:
            raise SolveFailed(f"PETSc reports: {petsc_reason(error)}") from error
        self.has_converged = min(reasons) > 0
        return partition.backward(result) if partition else result


@dataclass(frozen=True)
class _Shell:
    """PETSc's Python preconditioner."""

    solve: Callable[..., Array]

    def apply(self, _pc: object, x: Vec, y: Vec) -> None:
        y.array_w[:] = self.solve(x.array_r[:, None])[:, 0]

    def applyTranspose(self, _pc: object, x: Vec, y: Vec) -> None:
        y.array_w[:] = self.solve(x.array_r[:, None], transpose=True)[:, 0]


class _Preconditioned(_Ksp):
    def __init__(
        self, system: System, choice: UserChoice, preset: Preset, factors: Factorization
    ) -> None:
        super().__init__(system, choice, preset)
        self._factors = factors

    def __str__(self) -> str:
        return f"{self._factors}" if self.is_direct else f"{self._kind} with {self._factors}"

    def release(self) -> None:
        super().release()
        self._factors.release()

    def _create(self) -> None:
        super()._create()
        pc = self._ksp.getPC()
        pc.setPythonContext(_Shell(self._factors.solve))
        pc.destroy()

    def factor(self) -> None:
        self._factors.factor()
        super().factor()
        self.is_exact = self.is_direct

    def inertia(self) -> int | None:
        return self._factors.inertia()
