"""Factorizations that a few ranks each hold whole, and that share a block's columns among them.

On a surface, a parallel triangular solve is slower than the frontal one on a single rank, and on
two ranks it is slower than MUMPS's own serial one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ..base.arrays import Array, by_parts
from ..linalg import block_vectors
from ..linalg.operator import Operator
from ..parallel.petsc import has_package
from ..parallel.rows import Rows, even_layout
from ..parallel.runtime import MPI
from ..parallel.team import Team
from .checked import CheckedSolver
from .context import SolverContext
from .factorization import System
from .fill import assume_fill, predict_fill, share_fill
from .frontal.backend import suits
from .frontal.factors import LANES
from .petsc_options import options_under
from .shifted import ShiftedSolver

Solver = TypeVar("Solver", CheckedSolver, ShiftedSolver)


class _Replicas(Generic[Solver]):
    """A serial solver on each of a team's first ranks, made on first use. All is collective."""

    def __init__(
        self,
        operators: list[Operator],
        holders: int,
        make: Callable[..., Solver],
        context: SolverContext,
    ) -> None:
        """`make` takes a context and the whole matrices."""
        self._operators, self._context = operators, context
        self._make: Callable[..., Solver] = make
        self._team, self._layout = operators[0].team, operators[0].layout
        self._holders, self._own = range(holders), context.for_copy()
        if holders == 1:  # the others are on its node, and need no memory for factors
            self._own = replace(self._own, memory=context.memory * self._team.size)
        self._resources, self._is_open = ExitStack(), False
        self._solver: Solver | None = None

    def close(self) -> None:
        self._resources.close()
        self._solver, self._is_open = None, False

    def _open(self) -> None:
        wholes = []
        for operator in self._operators:
            rows = Rows(self._team, self._layout, operator.local_rows())
            fill = predict_fill(operator)
            pieces = self._team.exchange(dict.fromkeys(self._holders, rows.local))
            if pieces:
                whole = Operator.of_rows(Rows.of_whole(Team(MPI.COMM_SELF), rows.stacked(pieces)))
                assume_fill(whole, fill)
                wholes.append(self._resources.enter_context(closing(whole)))
        if wholes:
            self._solver = self._make(self._own, *wholes)
            self._resources.callback(self._solver.close)
        self._is_open = True

    def _run(self, action: Callable[[Solver], object]) -> object:
        """The holders' solvers are counted as one."""
        if not self._is_open:
            self._open()
        with self._context.merging(self._own, self._team), self._team.together():
            result = action(self._solver) if self._solver else None
            self._own.counts.factorizations *= self._team.is_root
        return result

    def inertia(self, count: Callable[[Solver], int | None]) -> int | None:
        is_root = self._team.is_root
        return self._team.broadcast(self._run(lambda solver: count(solver) if is_root else None))

    def solve(
        self, solve: Callable[[Solver, Array], Array], block: Array, parts: int = 1
    ) -> list[Array]:
        """`solve` returns so many blocks as wide as its argument, side by side."""
        team, holders = self._team, self._holders[: math.ceil(block.shape[1] / LANES) or 1]
        columns = even_layout(block.shape[1], team.size, holders)
        mine = by_parts(lambda part: team.transpose(part, self._layout, columns), block)
        solved = self._run(lambda solver: solve(solver, mine))
        pieces = np.hsplit(mine.real if solved is None else np.asarray(solved), parts)
        return [team.transpose_back(piece, self._layout, columns) for piece in pieces]


class ReplicatedSolver:
    def __init__(self, system: System, holders: int) -> None:
        def make(own: SolverContext, whole: Operator) -> CheckedSolver:
            return CheckedSolver(replace(system, operator=whole, context=own))

        self.operator = system.operator
        self._replicas = _Replicas([system.operator], holders, make, system.context)
        self.release = self._replicas.close

    def close(self) -> None:
        self.release()
        self.operator.close()

    def inertia(self) -> int | None:
        return self._replicas.inertia(CheckedSolver.inertia)

    def solve(self, block: Array, weight: float = 1.0) -> Array:
        """The copies are factorizations, whose accuracy follows no weight."""
        return (
            self._replicas.solve(CheckedSolver.solve, block)[0] if block.shape[1] else block.copy()
        )


class ReplicatedShiftedSolver:
    def __init__(self, system: System, M: Operator | None, holders: int) -> None:
        def make(own: SolverContext, A: Operator, M: Operator | None = None) -> ShiftedSolver:
            return ShiftedSolver(replace(system, operator=A, context=own), M)

        operators = [system.operator, M] if M else [system.operator]
        self._replicas = _Replicas(operators, holders, make, system.context)
        self.shift: complex | None = None

    def close(self) -> None:
        self._replicas.close()
        self.shift = None

    def count_eigenvalues_above(self, shift: float) -> int | None:
        self.shift = shift
        return self._replicas.inertia(lambda solver: solver.count_eigenvalues_above(shift))

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
        self.shift = shift
        parts = self._replicas.solve(
            lambda solver, own: solver.solve(shift, own, weight), block, 2 if shift.imag else 1
        )
        return block_vectors.hstack(*parts) if shift.imag else parts[0]


def count_holders(system: System, M: Operator | None = None) -> int:
    """How many ranks should hold a whole factorization; 0 if the team should share one."""
    first, context, team = system.operator, system.context, system.operator.team
    policy = context.policy

    def all_are(is_suited: Callable[[Operator], bool]) -> bool:
        for operator in filter(None, (first, M)):
            share_fill(operator, first)
            if not (operator.is_assembled and is_suited(operator)):
                return False
        return True

    def suits_one_rank(operator: Operator, memory: float) -> bool:
        return predict_fill(operator).is_surface and suits(operator, context, memory)

    def suits_serial_mumps(operator: Operator) -> bool:
        fill = predict_fill(operator)
        return fill.is_surface and fill.bytes < context.memory * team.size

    # Any option of the user's may be meant for a parallel solver.
    if team.size == 1 or options_under(system.prefix):
        return 0
    if all_are(lambda operator: suits_one_rank(operator, context.memory)):
        return min(team.size, policy.most_copies)
    if not team.is_on_one_node:
        return 0
    if all_are(lambda operator: suits_one_rank(operator, context.memory * team.size)):
        return 1
    is_small_team = team.size <= policy.most_ranks_for_one_copy
    is_for_mumps = first.size >= policy.fewest_rows_to_copy and has_package("mumps")
    return int(is_small_team and is_for_mumps and all_are(suits_serial_mumps))


def team_solver(system: System, M: Operator | None) -> ShiftedSolver | ReplicatedShiftedSolver:
    """For sigma M - A on the whole team, where the system's matrix is A."""
    if holders := count_holders(system, M):
        return ReplicatedShiftedSolver(system, M, holders)
    return ShiftedSolver(system, M)
