"""Linear solves through KSP: choosing the method, and checking every solution."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError, PdseError
from .fill import predict_fill
from .operator import Operator
from .options import options, options_under
from .runtime import PETSc, petsc_reason, phase

_CHOICES = ("ksp_type", "pc_type", "pc_factor_mat_solver_type")
_FACTORIZATIONS = ("lu", "cholesky")
_SINGULAR_GROWTH = 1e14
_MUMPS_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)


class SolveFailed(PdseError):
    """A linear system could not be solved."""


class Singular(SolveFailed):
    """The matrix is singular to working precision."""


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


@dataclass(frozen=True)
class SolverContext:
    """What all linear solvers of one side share."""

    tolerance: float  # of iterative solves
    memory: float  # bytes on each rank for a factorization
    note: Callable[[str], None]


class LinearSolver:
    """Solves with a matrix that it owns, by the user's method or else by ours.

    We try a factorization and then multigrid, or the reverse where factoring would not pay.
    """

    def __init__(
        self, operator: Operator, name: str, prefix: str, context: SolverContext, is_mass: bool
    ) -> None:
        self.operator, self.name, self.prefix, self.context = operator, name, prefix, context
        self.team, self._is_mass = operator.team, is_mass
        self._resources = ExitStack()
        self._ksp: Any = None
        self._is_current = False
        self._workspace_percent = 20
        self._methods: list[dict[str, Any]] = []
        self._chosen = {
            name.removeprefix(prefix): value
            for name, value in options_under(prefix).items()
            if name.removeprefix(prefix) in _CHOICES
        }
        self.worst_residual = 0.0

    def _iteration(self) -> dict[str, Any]:
        if self._chosen.get("ksp_type", "gmres") != "gmres":
            return {"ksp_rtol": self.context.tolerance, "ksp_max_it": 10_000}
        return {
            "ksp_type": "gmres",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": self.context.tolerance,
            "ksp_max_it": 10_000 if self._chosen or not self.operator.assembled else 300,
        }

    def _direct(self, is_surface: bool) -> dict[str, Any]:
        kind = "cholesky" if self.operator.is_symmetric else "lu"
        package = self._chosen.get("pc_factor_mat_solver_type")
        if package not in (None, "mumps"):
            return {"ksp_type": "preonly", "pc_type": kind if package == "cholmod" else "lu"}
        if has_package("mumps"):
            return {
                "ksp_type": "preonly",
                "pc_type": kind,
                "pc_factor_mat_solver_type": "mumps",
                # AMF orders a surface in a quarter of the time, but its tree suits few ranks.
                "mat_mumps_icntl_7": 2 if is_surface and self.team.size <= 4 else 7,
                "mat_mumps_icntl_24": 1,  # report null pivots
                "mat_mumps_cntl_3": 1e-13,
            }
        if self.team.size > 1 and has_package("superlu_dist"):
            package = "superlu_dist"
            return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
        # PETSc's own LU is serial and does not pivot; GMRES makes up for both.
        return self._iteration() | {
            "ksp_rtol": 1e-13,
            "pc_type": "asm",
            "sub_pc_type": "lu",
            "sub_pc_factor_mat_ordering_type": "amd" if has_package("suitesparse") else "nd",
            "sub_pc_factor_shift_type": "nonzero",
        }

    def _multigrid(self) -> dict[str, Any]:
        if self._is_mass:  # well conditioned once it is scaled
            return self._iteration() | {"pc_type": "bjacobi"}
        if not has_package("hypre"):
            return self._iteration() | {"pc_type": "gamg"}
        return self._iteration() | {  # hypre's advice for volumes, which keeps the levels sparse
            "pc_type": "hypre",
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            "pc_hypre_boomeramg_agg_nl": 1,
        }

    def _plan(self) -> list[dict[str, Any]]:
        """Default options for each method to try, in order."""
        wanted = self._chosen.get("pc_type")
        if not self.operator.assembled:
            return [self._iteration() | {"pc_type": "none"}]
        if wanted is not None and wanted not in _FACTORIZATIONS:
            return [self._multigrid() if wanted == "hypre" else self._iteration()]
        fill = predict_fill(self.operator)
        direct = self._direct(fill.is_surface)
        if self._chosen.get("ksp_type", "preonly") != "preonly":
            direct |= self._iteration()
        if wanted or "pc_factor_mat_solver_type" in self._chosen:
            return [direct]
        fits = fill.bytes < self.context.memory * self.team.size
        if fits and (fill.pays or self._chosen.get("ksp_type") == "preonly"):
            return [direct]
        why = "would not pay" if fits else "would not fit in memory"
        self.context.note(f"{self.name}: a factorization {why}, so the solves are iterative")
        return [self._multigrid(), direct] if fits and not self._chosen else [self._multigrid()]

    def release(self) -> None:
        """Free the factorization or preconditioner. The next solve would build it again."""
        self._resources.close()
        self._ksp, self._is_current = None, False

    def close(self) -> None:
        self.release()
        self.operator.close()

    def matrix_changed(self) -> None:
        """Note new values in the same pattern, so that a symbolic factorization is kept."""
        self._is_current = False

    def _create(self) -> None:
        self._methods = self._methods or self._plan()
        defaults = self._methods[0] | {"mat_mumps_icntl_14": self._workspace_percent}
        self._resources.enter_context(options(self.prefix, defaults, override=False))
        self.team.meet()
        self._ksp = PETSc.KSP().create(self.team.comm)
        self._resources.callback(self._ksp.destroy)
        self._ksp.setOptionsPrefix(self.prefix)
        self._ksp.setOperators(self.operator.matrix)
        try:
            with self.team.together():
                self._ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc options -{self.prefix}*: {petsc_reason(error)}") from error

    def _describe(self) -> tuple[str, str, str | None]:
        """The types of the KSP and the PC, and the package that factors."""
        pc = self._ksp.getPC()
        kind = pc.getType()
        package = pc.getFactorSolverType() if kind in _FACTORIZATIONS else None
        pc.destroy()  # our reference only; left to the collector, it would outlive the solve
        return self._ksp.getType(), kind, package

    def _ask_mumps(self) -> tuple[int, int, int] | None:
        """MUMPS's status, and its counts of null and of negative pivots."""
        if self._describe()[2] != "mumps":
            return None
        pc = self._ksp.getPC()
        factor = pc.getFactorMatrix()
        status, null, negative = (factor.getMumpsInfog(item) for item in (1, 28, 12))
        factor.destroy()
        pc.destroy()
        return status, null, negative

    def _set_up(self) -> None:
        while not self._is_current:
            if self._ksp is None:
                self._create()
            try:
                with phase("Factor"), self.team.together():
                    self._ksp.setUp()
            except PETSc.Error as error:
                self.release()
                raise SolveFailed(f"PETSc cannot set it up: {petsc_reason(error)}") from error
            status, null_pivots, _ = self._ask_mumps() or (0, 0, 0)
            if status in _MUMPS_OUT_OF_WORKSPACE and self._workspace_percent < 2000:
                self._workspace_percent *= 4
                self.release()
            elif status < 0 or null_pivots:
                self.release()
                if null_pivots or status in (-6, -10):
                    raise Singular("its factorization meets a null pivot")
                raise SolveFailed(f"MUMPS fails with INFOG(1) = {status}")
            else:
                self._is_current = True
                ksp, pc, package = self._describe()
                method = f"{pc} by {package}" if package else f"{pc} as preconditioner"
                method = method if ksp == "preonly" else f"{ksp} with {method}"
                self.context.note(f"{self.name}: linear solves use {method}")

    def negative_eigenvalues(self) -> int | None:
        """How many a symmetric matrix has, if the factorization tells."""
        self._set_up()
        answer = self._ask_mumps() if self._describe()[1] == "cholesky" else None
        return answer[2] if answer else None

    def _run(self, block: Array) -> tuple[Array, bool]:
        """The solution as KSP gives it, and whether KSP claims convergence for all columns."""
        result = np.zeros(block.shape, order="F")
        reasons = []

        def solve_column(column: Any, solution: Any) -> None:
            self._ksp.solve(column, solution)
            reasons.append(self._ksp.getConvergedReason())

        try:
            with ExitStack() as wrappers, self.team.together():
                self.team.meet()
                ksp, _, package = self._describe()
                # In parallel, SuperLU_DIST can solve a block wrongly whose columns it solves well.
                if ksp == "preonly" and package != "superlu_dist":
                    sizes = ((len(block), self.operator.size), (None, block.shape[1]))
                    pair = [
                        PETSc.Mat().createDense(sizes, array=a.T.ravel(), comm=self.team.comm)
                        for a in (block, result)
                    ]
                    for wrapper in pair:
                        wrappers.callback(wrapper.destroy)
                    self._ksp.matSolve(*pair)
                    reasons.append(self._ksp.getConvergedReason())
                else:
                    self.operator.by_columns(solve_column, block, result)
                self.operator.check()
        except PETSc.Error as error:
            raise SolveFailed(f"PETSc reports: {petsc_reason(error)}") from error
        return result, min(reasons) > 0

    def _checked_solve(self, block: Array) -> Array:
        self._set_up()
        is_direct = self._ksp.getType() == "preonly"
        with phase("Solve"):
            result, claimed = self._run(block)
            for may_refine in (is_direct and not self._chosen, False):
                defect = self.operator.apply(result)
                defect -= block
                parts = block, defect, self.operator.row_sizes[:, None] * result
                squares = [np.einsum("ij,ij->j", part, part) for part in parts]
                size, residual, growth = np.sqrt(self.team.sum(squares))
                if not (may_refine and claimed and np.any(residual > 1e-14 * growth)):
                    break
                result -= self._run(defect)[0]  # pivots have grown: one step of refinement
            worst = float(ratio(residual, size).max())
            grown = float(ratio(growth, size).max())
        if (is_direct or np.isfinite(grown)) and not grown < _SINGULAR_GROWTH:
            raise Singular(f"a solution is {grown:.0e} times as large as its scale suggests")
        has_fallback = len(self._methods) > 1
        if not worst < (1.0 if claimed and not is_direct else 0.1) or (
            has_fallback and not claimed
        ):
            raise SolveFailed(f"{self._describe()[0]} leaves a relative residual of {worst:.1e}")
        self.worst_residual = max(self.worst_residual, worst)
        return result

    def solve(self, block: Array) -> Array:
        if block.shape[1] == 0:
            return block.copy()
        # Powers of two, so that absolute tolerances and squared norms see moderate entries.
        largest = np.maximum(block.max(axis=0, initial=0), -block.min(axis=0, initial=0))
        powers = np.frexp(self.team.max(largest))[1]
        if np.abs(powers).max() > 40:
            return np.ldexp(self.solve(np.ldexp(block, -powers)), powers)
        block = np.asfortranarray(block)
        while True:
            try:
                with self.team.together():
                    return self._checked_solve(block)
            except SolveFailed as error:
                if len(self._methods) < 2:
                    raise
                self.context.note(f"{self.name}: {error}, so it is factored after all")
                del self._methods[0]
                self.release()
