"""Solves with several real shifts at once, each factored by its own subteam of a side's ranks.

On a surface, eight ranks solve with one factorization less than twice as fast as one rank does.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TypeVar

from ..base.arrays import Array, Sparse
from ..base.limits import resident_memory
from ..linalg.operator import Operator
from ..parallel.petsc import has_package
from ..parallel.rows import Rows, even_layout
from .factorization import System
from .fill import assume_fill, predict_fill, share_fill
from .petsc_options import options_under
from .replicated import team_solver
from .shifted import Shifted

T = TypeVar("T")


class SubteamSolver:
    """A `Shifted` that uses the whole team until `solve_at_once` is called. All is collective."""

    def __init__(self, system: System, M: Operator | None) -> None:
        self._A, self._M, self._team = system.operator, M, system.operator.team
        self._system, self._context = system, system.context
        self._whole: Shifted = team_solver(system, M)
        self._resources, self._own_context = ExitStack(), system.context.for_copy()
        self._own: Shifted | None = None  # of this rank's subteam
        self._subteam = self._team
        self._held: dict[int, float] = {}  # the shift that each subteam has factored

    @functools.cached_property
    def subteams(self) -> list[range]:
        """The ranks of each. There are as many as have the memory for a factorization."""
        A, M, size = self._A, self._M, self._team.size
        # Any option of the user's may be meant for a solver on the whole team.
        is_ours = has_package("mumps") and not options_under(self._system.prefix)
        if size == 1 or A.size < self._context.policy.fewest_rows_to_copy or not is_ours:
            return [range(size)]
        predict_fill(A)
        if M:
            share_fill(M, A)
        fills = [predict_fill(operator) for operator in filter(None, (A, M))]
        # One factorization may take half of all memory, but several only half of what is free.
        memory = max(self._context.memory - float(self._team.max(resident_memory())) / 2, 1)
        fewest_ranks = 1 + int(max(fill.bytes for fill in fills) / memory)
        count = min(size // fewest_ranks, self._context.policy.most_subteams)
        if count < 2 or not all(fill.is_surface for fill in fills):
            return [range(size)]
        cuts = even_layout(size, count).tolist()
        return list(map(range, cuts, cuts[1:]))

    @property
    def _index(self) -> int:
        """Of this rank's subteam."""
        return next(at for at, ranks in enumerate(self.subteams) if self._team.rank in ranks)

    @property
    def shift(self) -> complex | None:
        """The lowest of those at hand, which is the one that probes can use."""
        return complex(min(self._held.values())) if self._held else self._whole.shift

    def _close_subteams(self) -> None:
        self._resources.close()
        self._own, self._held = None, {}

    def close(self) -> None:
        self._close_subteams()
        self._whole.close()

    def _layout(self, index: int) -> Array:
        """Of a subteam's rows, over the whole team."""
        return even_layout(self._A.size, self._team.size, self.subteams[index])

    def _own_rows(self, operator: Operator) -> Array | Sparse:
        rows = Rows(self._team, operator.layout, operator.local_rows())
        return [rows.moved(self._layout(at)).local for at in range(len(self.subteams))][self._index]

    def _open(self) -> None:
        self._whole.close()
        given = [operator for operator in (self._A, self._M) if operator]
        rows, fills = list(map(self._own_rows, given)), list(map(predict_fill, given))
        subteam = self._resources.enter_context(self._team.split(self._index))
        layout, copies = even_layout(self._A.size, subteam.size), []
        with self._team.together(), subteam.together():
            for local, fill in zip(rows, fills, strict=True):
                copy = Operator.of_rows(Rows(subteam, layout, local))
                copies.append(self._resources.enter_context(closing(copy)))
                assume_fill(copy, fill)
            M = copies[1] if self._M else None
            own = team_solver(
                replace(self._system, operator=copies[0], context=self._own_context), M
            )
            self._resources.callback(own.close)
        self._own, self._subteam = own, subteam

    def _assign(self, shifts: Sequence[float]) -> dict[int, float]:
        """A subteam for each shift. A new one displaces the highest that is not asked for."""
        holders = {shift: index for index, shift in self._held.items()}
        spare = [index for shift, index in sorted(holders.items())[::-1] if shift not in shifts]
        spare += [index for index in range(len(self.subteams)) if index not in self._held]
        return {holders[shift] if shift in holders else spare.pop(0): shift for shift in shifts}

    def _run(self, shifts: dict[int, float], action: Callable[[Shifted, float], T]) -> T | None:
        """Each of these subteams acts with its shift, which it then holds unless one has failed."""
        team, own, result = self._team, self._own_context, None
        self._held = {index: shift for index, shift in self._held.items() if index not in shifts}
        with self._context.merging(own, team), team.together(), self._subteam.together():
            if self._own and self._index in shifts:
                result = action(self._own, shifts[self._index])
            if not self._subteam.is_root:  # a subteam counts once
                own.counts.factorizations = own.counts.solves = 0
        self._held |= shifts
        return result

    def solve_at_once(self, shifts: Sequence[float], blocks: Sequence[Array]) -> list[Array]:
        """(shift M - A)^-1 block for distinct shifts, of which each subteam can take one."""
        if self._own is None:
            self._open()
        team, layout, assigned = self._team, self._A.layout, self._assign(shifts)
        layouts = list(map(self._layout, assigned))
        moved = [
            Rows(team, layout, block).moved(theirs).local
            for block, theirs in zip(blocks, layouts, strict=True)
        ]

        def solve(solver: Shifted, shift: float) -> None:
            at = shifts.index(shift)
            moved[at] = solver.solve(complex(shift), moved[at])

        self._run(assigned, solve)
        return [
            Rows(team, theirs, block).moved(layout).local
            for block, theirs in zip(moved, layouts, strict=True)
        ]

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
        """While the subteams have their orderings, one of them takes any real shift."""
        if self._own and not shift.imag:
            return self.solve_at_once([shift.real], [block])[0]
        self._close_subteams()
        return self._whole.solve(shift, block, weight)

    def count_eigenvalues_above(self, shift: float) -> int | None:
        if self._own is None:
            return self._whole.count_eigenvalues_above(shift)
        assigned = self._assign([shift])
        count = self._run(assigned, lambda solver, shift: solver.count_eigenvalues_above(shift))
        return self._team.broadcast(count, self.subteams[min(assigned)].start)
