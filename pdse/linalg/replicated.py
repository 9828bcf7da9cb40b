"""Factorizations that a few ranks each hold whole, and that share a block's columns among them.

On a surface of moderate size, a parallel triangular solve is slower than CHOLMOD's serial one.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ..arrays import Array
from ..parallel.rows import Rows, even_layout
from ..parallel.runtime import MPI
from ..parallel.team import Team
from . import block_vectors
from .fill import assume_fill, predict_fill, share_fill
from .ksp import LinearSolver, SolveCounts, SolverContext
from .ksp_presets import suits_cholmod
from .operator import Operator
from .petsc_options import options_under
from .shifted import ShiftedSolver
from .structure import Structure

Solver = TypeVar("Solver", LinearSolver, ShiftedSolver)

_MOST_HOLDERS = 8  # chosen: more would only crowd the memory's bandwidth while they factor


class _Replicas(Generic[Solver]):
    """A serial solver on each of a team's first ranks, made on first use. All is collective."""

    def __init__(
        self, operators: list[Operator], make: Callable[..., Solver], context: SolverContext
    ) -> None:
        """`make` takes a context and the whole matrices."""
        self._operators, self._counts = operators, context.counts
        self._make: Callable[..., Solver] = make
        self._team, self._layout = operators[0].team, operators[0].layout
        self._holders = range(min(self._team.size, _MOST_HOLDERS))
        self._context = replace(context, counts=SolveCounts(), structure=Structure())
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
            self._solver = self._make(self._context, *wholes)
            self._resources.callback(self._solver.close)
        self._is_open = True

    def _run(self, action: Callable[[Solver], object]) -> object:
        """The holders' solvers are counted as one."""
        if not self._is_open:
            self._open()
        own, counts = self._context.counts, self._counts
        own.factorizations, own.worst_residual = 0, 0.0
        with self._team.together():
            result = action(self._solver) if self._solver else None
        factorizations, worst = self._team.max([own.factorizations, own.worst_residual])
        counts.factorizations += int(factorizations)
        counts.worst_residual = max(counts.worst_residual, float(worst))
        return result

    def inertia(self, count: Callable[[Solver], int | None]) -> int | None:
        """All holders factor, since their solves are likely to follow."""
        return self._team.broadcast(self._run(count))

    def solve(
        self, solve: Callable[[Solver, Array], Array], block: Array, parts: int = 1
    ) -> list[Array]:
        """`solve` returns so many blocks as wide as its argument, side by side."""
        team = self._team
        columns = even_layout(block.shape[1], team.size, self._holders)
        mine = team.transpose(block, self._layout, columns)
        solved = self._run(lambda solver: solve(solver, mine))
        pieces = np.hsplit(mine if solved is None else np.asarray(solved), parts)
        self._counts.solves += block.shape[1]
        return [team.transpose_back(piece, self._layout, columns) for piece in pieces]


class ReplicatedMassSolver:
    def __init__(self, M: Operator, name: str, prefix: str, context: SolverContext) -> None:
        self._M = M
        self._replicas = _Replicas(
            [M], lambda own, whole: LinearSolver(whole, name, prefix, own, is_mass=True), context
        )
        self.release = self.reset = self._replicas.close

    def close(self) -> None:
        self.release()
        self._M.close()

    def count_negative_eigenvalues(self) -> int | None:
        return self._replicas.inertia(LinearSolver.count_negative_eigenvalues)

    def solve(self, block: Array) -> Array:
        return (
            self._replicas.solve(LinearSolver.solve, block)[0] if block.shape[1] else block.copy()
        )


class ReplicatedShiftedSolver:
    is_assembled = True

    def __init__(
        self, A: Operator, M: Operator | None, name: str, prefix: str, context: SolverContext
    ) -> None:
        def make(own: SolverContext, A: Operator, M: Operator | None = None) -> ShiftedSolver:
            return ShiftedSolver(A, M, name, prefix, own)

        self._replicas = _Replicas([A, M] if M else [A], make, context)
        self.shift: complex | None = None

    def close(self) -> None:
        self._replicas.close()
        self.shift = None

    def count_eigenvalues_above(self, shift: float) -> int | None:
        self.shift = shift
        return self._replicas.inertia(lambda solver: solver.count_eigenvalues_above(shift))

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
        def solve(part: Array) -> list[Array]:
            parts = 2 if shift.imag else 1
            return self._replicas.solve(lambda solver, own: solver.solve(shift, own), part, parts)

        self.shift = shift
        if not shift.imag:
            return solve(block)[0]
        (a, b), (c, d) = solve(block.real), solve(block.imag)  # (a + i b) + i (c + i d)
        return block_vectors.hstack(a - d, b + c)


def _should_replicate(operators: list[Operator], prefix: str, context: SolverContext) -> bool:
    """Not if the user has set any option of the solver, which may be meant for a parallel one."""
    if operators[0].team.size == 1 or options_under(prefix):
        return False
    for operator in operators:
        share_fill(operator, operators[0])
        if not suits_cholmod(operator, context.memory):
            return False
    return True


def mass_solver(
    M: Operator, name: str, prefix: str, context: SolverContext
) -> LinearSolver | ReplicatedMassSolver:
    if _should_replicate([M], prefix, context):
        return ReplicatedMassSolver(M, name, prefix, context)
    return LinearSolver(M, name, prefix, context, is_mass=True)


def shifted_solver(
    A: Operator, M: Operator | None, name: str, prefix: str, context: SolverContext
) -> ShiftedSolver | ReplicatedShiftedSolver:
    is_replicated = _should_replicate([A, M] if M else [A], prefix, context)
    return (ReplicatedShiftedSolver if is_replicated else ShiftedSolver)(
        A, M, name, prefix, context
    )
