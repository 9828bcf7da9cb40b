"""Where every sparse solver is made.

A `CheckedSolver` takes the factorization of one of the policy's `backends`, and `ShiftedSolver`
keeps those of sigma M - A.
Copies on single ranks, subteams, a user's own function and Woodbury's formula wrap or replace it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import TypeAlias

from ..base.arrays import Array
from ..base.side import Side
from ..linalg.operator import Operator, are_assembled
from ..linalg.updated import UpdatedOperator
from .checked import CheckedSolver
from .context import TIGHTEST, SolveCounts, SolverContext
from .factorization import System
from .fill import is_volume, predict_fill
from .frontal.backend import suits
from .petsc_options import options_under
from .quadratic import QuadraticSolver, SecondOrder
from .replicated import ReplicatedSolver, count_holders, team_solver
from .shifted import Shifted, ShiftedSolver
from .subteams import SubteamSolver
from .user import AcceleratedSolver, ShiftedFunction, UserSolver
from .woodbury import UpdatedSolver

LinearSolver: TypeAlias = CheckedSolver | ReplicatedSolver


def linear_solver(system: System) -> LinearSolver:
    """It owns the system's matrix."""
    holders = count_holders(system)
    return ReplicatedSolver(system, holders) if holders else CheckedSolver(system)


def solve_once(system: System, block: Array) -> Array:
    """It closes the system's matrix."""
    with closing(CheckedSolver(system)) as solver, system.operator.team.together():
        return solver.solve(block)


def shifted_solver(
    system: System, M: Operator | None, function: ShiftedFunction | None = None
) -> Shifted:
    """For sigma M - A, where the system's matrix is A. `function` is the user's own solver."""
    A, context = system.operator, system.context
    if function and function.is_for_fixed_time:
        return AcceleratedSolver(A, M, function, context)
    if not (function or are_assembled(A.entries, M)):
        return ShiftedSolver(system, M)
    if not (function or isinstance(A, UpdatedOperator)):
        return SubteamSolver(system, M)
    solver: Shifted = (
        UserSolver(A.entries, M, function, context)
        if function
        else team_solver(replace(system, operator=A.entries), M)
    )
    return UpdatedSolver(A, M, solver, context) if isinstance(A, UpdatedOperator) else solver


def second_order_solver(system: System, M: Operator | None, matrices: SecondOrder) -> Shifted:
    A, solver = system.operator, QuadraticSolver(matrices, system, linear_solver)
    return UpdatedSolver(A, M, solver, system.context) if isinstance(A, UpdatedOperator) else solver


def require_sound(system: System, M: Operator | None, function: ShiftedFunction) -> None:
    """Try the user's solver, so that its faults come before any long work."""
    A = system.operator
    if function.is_for_fixed_time:
        AcceleratedSolver(A, M, function, system.context).require_sound(system.name)
    else:
        UserSolver(A.entries, M, function, system.context).require_sound(system.name)


@dataclass(frozen=True)
class Solvers:
    """Those of one pencil, which a second one with the same matrices may share."""

    shifted: Shifted
    mass: LinearSolver | None
    context: SolverContext
    function: ShiftedFunction | None = None

    @property
    def counts(self) -> SolveCounts:
        return self.context.counts

    def are_the_users(self, side: Side) -> bool:
        """By a function, or by PETSc's options."""
        return bool(self.function or options_under(self.context.prefix_of(side.operator)))

    @property
    def can_tighten(self) -> bool:
        """Whether solves have used a tolerance that pdse chose, and that can still be lowered."""
        return self.context.accuracy.is_in_use and self.context.accuracy.tolerance > TIGHTEST

    def tighten(self, factor: float) -> float:
        """Make iterative solves more accurate from now on. Returns their new tolerance."""
        accuracy = self.context.accuracy
        accuracy.tolerance, accuracy.may_relax = max(accuracy.tolerance / factor, TIGHTEST), False
        self.counts.worst_residual, accuracy.is_in_use = 0.0, False
        self.shifted.close()
        if self.mass:
            self.mass.release()
        return accuracy.tolerance

    def inherit(self, worst_residual: float) -> None:
        """Count an earlier run's solves, which `tighten` is to mend if they were looser."""
        self.counts.worst_residual = max(self.counts.worst_residual, worst_residual)
        self.context.accuracy.is_in_use |= worst_residual > self.context.accuracy.tolerance

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """For solves that do not enter the basis, so that their residuals do not count."""
        worst = self.counts.worst_residual
        try:
            yield
        finally:
            self.counts.worst_residual = worst

    def cheapest_shift(self, pole: complex | None) -> complex | None:
        """That of the factorization at hand; or else the pole, which will be factored anyway."""
        return pole if self.shifted.shift is None else self.shifted.shift

    @property
    def subteams(self) -> int:
        """How many real poles `solve_at_once` can take."""
        return len(self.shifted.subteams) if isinstance(self.shifted, SubteamSolver) else 1

    def solve_at_once(self, poles: Sequence[float], blocks: Sequence[Array]) -> list[Array]:
        if isinstance(self.shifted, SubteamSolver) and self.subteams > 1:
            return self.shifted.solve_at_once(poles, blocks)
        (pole,), (block,) = poles, blocks
        return [self.shifted.solve(complex(pole), block)]


def refactoring_cost(side: Side, A: Operator, solvers: Solvers) -> float:
    """Of a further real shift, by `cost_of_pole`; inf unless pdse's own LU takes it."""
    context, A = solvers.context, A.entries
    if solvers.are_the_users(side) or not suits(A, context, context.memory):
        return math.inf
    if not (work := predict_fill(A).work) and is_volume(A):
        return math.inf
    of_nonzero, of_fill = context.policy.cost_of_pole
    return A.nonzeros * (of_nonzero + of_fill * work)
