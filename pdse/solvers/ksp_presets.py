"""The default options of a KSP, from its matrix and from what the user has chosen already."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..linalg.operator import Operator
from ..parallel.petsc import has_package
from .context import SolverContext
from .fill import predict_fill
from .petsc_options import options_under

Preset: TypeAlias = dict[str, str | float]

FACTORIZATIONS, MULTIGRIDS = ("lu", "cholesky"), ("hypre", "gamg", "ml")
# Chosen: pdse's own preconditioners need a few dozen iterations, or they will not do at all.
_ITERATIONS, _ITERATIONS_OF_OTHERS = 300, 10_000
_AMF, _AUTOMATIC = 2, 7  # values of MUMPS's ICNTL(7)
# Larger teams order in parallel. For 490,000 rows of a square on 8 simulated ranks, that took the
# first factorization from 6.4 s to 2.2 s.
_BY_PARMETIS: Preset = {"mat_mumps_icntl_28": 2, "mat_mumps_icntl_29": 2}

# Tuned on Example 1's cube: one sweep down and one back up, in the rows' own order. Solves take a
# sixth more iterations than with PETSc's symmetric sweeps by C and F points, and a third less time.
_SMOOTHER: Preset = {
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_cf": "true",
}


def _is_saddle_point(operator: Operator) -> bool:
    return operator.team.any(np.any(operator.diagonal() == 0))


@dataclass(frozen=True)
class UserChoice:
    """The types that the options database names for one KSP."""

    ksp: str | None
    pc: str | None
    package: str | None
    has_tolerance: bool
    has_smoother: bool
    has_fields: bool
    has_any_option: bool

    @classmethod
    def under(cls, prefix: str) -> UserChoice:
        given = options_under(prefix)
        names = "ksp_type", "pc_type", "pc_factor_mat_solver_type"
        ksp, pc, package = (given.get(prefix + name) for name in names)
        has_smoother = any("boomeramg_relax_type" in name for name in given)
        has_fields = any("pc_fieldsplit_" in name for name in given)
        has_tolerance = f"{prefix}ksp_rtol" in given
        return cls(ksp, pc, package, has_tolerance, has_smoother, has_fields, bool(given))

    @property
    def is_empty(self) -> bool:
        return self.ksp is None and self.pc is None and self.package is None


@dataclass(frozen=True)
class Presets:
    operator: Operator
    choice: UserChoice
    context: SolverContext
    is_mass: bool

    def _iteration(self) -> Preset:
        tolerance = self.context.accuracy.tolerance
        if self.choice.ksp not in (None, "gmres"):
            return {"ksp_rtol": tolerance, "ksp_max_it": _ITERATIONS_OF_OTHERS}
        is_ours = self.choice.is_empty and self.operator.is_assembled
        return {
            "ksp_type": "gmres",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": tolerance,
            "ksp_max_it": _ITERATIONS if is_ours else _ITERATIONS_OF_OTHERS,
        }

    def _direct(self, is_surface: bool) -> Preset:
        # In parallel, PETSc hands MUMPS a wrong triangle if a diagonal entry is not stored.
        is_symmetric = self.operator.is_symmetric and self.operator.stores_diagonal()
        kind = "cholesky" if is_symmetric else "lu"
        package, ranks = self.choice.package, self.operator.team.size
        if package not in (None, "mumps"):
            return {"ksp_type": "preonly", "pc_type": kind if package == "cholmod" else "lu"}
        if has_package("mumps"):
            ordering = (
                _AMF
                if is_surface and ranks <= self.context.policy.most_ranks_for_amf
                else _AUTOMATIC
            )
            return {
                "ksp_type": "preonly",
                "pc_type": kind,
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_7": ordering,
                "mat_mumps_icntl_24": 1,  # report null pivots,
                "mat_mumps_cntl_3": 1e-13,  # which are those below this times the matrix's norm
            }
        if ranks > 1 and has_package("superlu_dist"):
            package = "superlu_dist"
            return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
        return self._schwarz()

    def _schwarz(self) -> Preset:
        """PETSc's own LU is serial and does not pivot; GMRES makes up for both."""
        return self._iteration() | {
            "ksp_rtol": 1e-13,
            "pc_type": "asm",
            "sub_pc_type": "lu",
            "sub_pc_factor_mat_ordering_type": "amd" if has_package("cholmod") else "nd",
            "sub_pc_factor_shift_type": "nonzero",
        }

    def _may_order_in_parallel(self, direct: Preset) -> bool:
        operator, policy = self.operator, self.context.policy
        is_large = operator.size >= policy.fewest_rows_for_parmetis
        has_ranks = (
            operator.team.size > policy.most_ranks_for_amf and np.diff(operator.layout).all()
        )
        by_mumps = direct.get("pc_factor_mat_solver_type") == "mumps"
        return bool(is_large and has_ranks and by_mumps and has_package("parmetis"))

    def _multigrid(self) -> Preset:
        if self.is_mass:  # well conditioned once it is scaled
            return self._iteration() | {"pc_type": "bjacobi"}
        # Smoothed aggregation is built on the near-null space, which BoomerAMG's defaults ignore.
        has_near_null_space = self.context.structure.near_null_space is not None
        if not has_package("hypre") or (has_near_null_space and self.choice.pc is None):
            return self._iteration() | {"pc_type": "gamg"}
        iteration = self._iteration() | ({} if self.choice.has_smoother else _SMOOTHER)
        return iteration | {  # hypre's advice for volumes, which keeps the levels sparse
            "pc_type": "hypre",
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            "pc_hypre_boomeramg_agg_nl": 1,
        }

    def _by_blocks(self) -> Preset:
        """For [[F, G], [C, 0]]: multigrid for F, and for C diag(F)^-1 G as the Schur complement."""
        multigrid = "hypre" if has_package("hypre") else "gamg"
        return self._iteration() | {
            "ksp_max_it": _ITERATIONS_OF_OTHERS,
            "ksp_gmres_restart": 100,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_detect_saddle_point": "true",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "upper",
            "pc_fieldsplit_schur_precondition": "selfp",
            "fieldsplit_0_ksp_type": "preonly",
            "fieldsplit_0_pc_type": multigrid,
            "fieldsplit_1_ksp_type": "preonly",
            "fieldsplit_1_pc_type": multigrid,
        }

    def around_factors(self) -> Preset:
        """For a factorization that is not PETSc's."""
        if self.choice.ksp in (None, "preonly"):
            return {"ksp_type": "preonly", "pc_type": "python"}
        return self._iteration() | {"pc_type": "python"}

    def in_order(self) -> tuple[list[Preset], str | None]:
        """The presets to try, and why the first is no factorization if that is pdse's decision."""
        choice, memory = self.choice, self.context.memory
        if not self.operator.is_assembled:
            return [self._iteration() | {"pc_type": "none"}], None
        is_saddle = _is_saddle_point(self.operator)
        if choice.pc == "fieldsplit" and is_saddle and not choice.has_fields:
            return [self._by_blocks()], None
        if choice.pc is not None and choice.pc not in FACTORIZATIONS:
            return [self._multigrid() if choice.pc == "hypre" else self._iteration()], None

        fill = predict_fill(self.operator)
        direct, pays = self._direct(fill.is_surface), fill.work < self.context.policy.most_fill_work
        if choice.ksp not in (None, "preonly"):
            direct |= self._iteration()
        if choice.pc is not None or choice.package is not None:
            return [direct], None
        if fill.bytes >= memory * self.operator.team.size:
            return [
                self._by_blocks() if is_saddle else self._multigrid()
            ], "would not fit in memory"
        if pays and not choice.has_any_option and self._may_order_in_parallel(direct):
            return [direct | _BY_PARMETIS, direct], None  # MUMPS may have been built without it
        if choice.is_empty and is_saddle and not has_package("mumps"):  # the only one to pivot
            ways = [direct, self._schwarz(), self._by_blocks()]
            return ways[1:] if ways[0] == ways[1] else ways, None
        if pays or choice.ksp == "preonly" or is_saddle:
            return [direct], None
        fallback = [direct] if choice.is_empty else []
        return [self._multigrid(), *fallback], "would not pay"
