"""One side's Krylov space: the Arnoldi process, fed by a pole strategy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.interruption import interruption_point
from ..base.limits import require_memory
from ..io.checkpoint.schema import SpaceState
from ..solvers.context import SolveFailed
from .arnoldi import Arnoldi
from .basis import Basis
from .pencil import Pencil
from .pole_selection import LONGEST_CHAIN, Choice, Repeated, Simultaneous
from .poles import Afresh, Dense, Poles, Solutions, Steps

_PLANNED = 200  # chosen: the columns cubed, for each row, that cost as much as a factorization


@dataclass(frozen=True)
class Budget:
    steps: int
    memory: float  # bytes on each rank for the basis
    columns: float  # for which rank 0 can hold the small equation
    slowest: float = 0.0  # 1 / t


def _basis(pencil: Pencil, width: int, budget: Budget, zero_rows: Array) -> Basis:
    """A step adds at most two blocks, and a basis of fewer than four is of no use."""
    least, column_bytes = min(pencil.A.size, 4 * width), 8 * int(np.diff(pencil.A.layout).max())
    what = f"a basis for {pencil.side.operator} that starts from {width} columns"
    require_memory(what, least * column_bytes, "Use more nodes.", budget.memory)
    affordable = int(min(budget.memory / column_bytes, budget.columns, pencil.A.size))
    return Basis(pencil, 2 * width * (budget.steps + 2), max(affordable, least), zero_rows)


def _changes_pole(planned: Steps) -> bool:
    choices = planned.choices if isinstance(planned, Simultaneous) else planned
    return isinstance(choices, Sequence) and any(choice.is_new for choice in choices)


class Space:
    def __init__(
        self,
        pencil: Pencil,
        blocks: Sequence[Array],
        reachable: Array,
        poles: Poles,
        budget: Budget,
        purpose: str = "",
    ) -> None:
        """The blocks are E, Z and P. The basis is zero outside the `reachable` rows."""
        self.pencil, self.team, self.side, self.poles = pencil, pencil.team, pencil.side, poles
        self.reachable, self.steps, self.restarts = reachable, 0, 0
        self._longest = LONGEST_CHAIN  # which falls where chains are cut
        self.has_batches = False  # whether any columns were not made one step at a time
        self.misses_modes = False  # whether the basis is kept clear of some
        self.recalled_size: int | None = None  # if the basis is from a workspace
        self.follower: Space | None = None  # of another source, with the same solvers
        self.budget, self._note = budget, pencil.solvers.context.note
        self.name = f"{self.side.operator}'s {purpose}" if purpose else self.side.operator
        source, initial, outputs = map(np.asfortranarray, blocks)
        width = source.shape[1] + initial.shape[1]
        basis = _basis(pencil, width, budget, np.flatnonzero(~reachable))
        self.arnoldi = Arnoldi(basis, source, initial, outputs)

    @property
    def is_full(self) -> bool:
        return not self.arnoldi.basis.can_hold(2 * self.arnoldi.tail.shape[1])

    @property
    def is_of_polynomials(self) -> bool:
        """Then it holds the slowest modes, and a further step would be dear."""
        return self.has_batches and self.poles.is_polynomial

    @property
    def can_extend(self) -> bool:
        return not (self.arnoldi.is_invariant or self.is_full)

    def extend(self, most: int, is_due: Callable[[], bool]) -> bool:
        """Take one step, or up to `most` in a chain, which any rank's `is_due` ends.

        Returns whether to go on: not if the space now seems large enough.
        """
        planned = self.poles.next(self.arnoldi)
        if _changes_pole(planned) and not self.lend(is_due):
            self.poles.replan()
            return True
        if isinstance(planned, Simultaneous):
            self._apply_at_once(planned.choices, is_due)
        elif isinstance(planned, Repeated):
            self._apply_in_chain(planned, most, is_due)
        elif isinstance(planned, Solutions):
            self.arnoldi.absorb_solutions(planned.block, planned.count)
            self.steps, self.has_batches = self.steps + 1, True
        elif isinstance(planned, Afresh):
            self._note(f"{self.name}: starting again, since the polynomials fell short")
            self._begin_again()
        elif isinstance(planned, Dense):
            self._fill()
        elif planned:
            for choice in planned:
                if not self.arnoldi.is_invariant:
                    self._apply(choice)
            self.steps += 1
        return self.can_extend and not self.poles.after_step(self.arnoldi)

    def lend(self, is_due: Callable[[], bool] = bool) -> bool:
        """Let the follower use the factorization at hand, before it is given up.

        Returns whether that has ended before any rank's `is_due`.
        """
        other, pole = self.follower, self.pencil.solvers.cheapest_shift(None)
        if other and pole and other.can_extend:
            # Complex poles come often, and choosing a step with each costs columns^3.
            if pole.imag and other.arnoldi.size**3 > _PLANNED * self.pencil.A.size:
                return True
            for choice in other.poles.with_pole(other.arnoldi, pole):
                other._apply(replace(choice, is_new=False))
                other.steps += 1
                must_end = self.team.any(is_due())
                interruption_point()
                if must_end:
                    return False
                if not other.can_extend or other.steps >= other.budget.steps:
                    break
        return True

    def _fill(self) -> None:
        arnoldi = self.arnoldi
        self._note(f"{self.name}: no small space will do, so the basis is the whole one")
        if self.pencil.is_constrained or self.misses_modes:  # no unit vectors span that
            while not arnoldi.is_invariant:
                arnoldi.multiply()
        else:
            arnoldi.fill()
            self.restarts, self.has_batches = self.restarts + 1, False
        self.steps += 1

    def _note_new(self, poles: Sequence[complex]) -> None:
        values = ", ".join(f"{pole if pole.imag else pole.real:.3g}" for pole in poles)
        what = f"pole {values}" if len(poles) == 1 else f"poles {values} at once"
        self._note(
            f"{self.name}: {what} from step {self.steps + 1}, where the Ritz values show "
            "an unresolved residual"
        )

    def _apply_at_once(self, choices: Sequence[Choice], is_due: Callable[[], bool]) -> None:
        """Each pole is a step, so those that would pass the limits are left out."""
        basis, width = self.arnoldi.basis, self.arnoldi.tail.shape[1]
        count = min(len(choices), max(self.budget.steps - self.steps, 1))
        while count > 1 and not basis.can_hold(count * width):
            count -= 1
        directions = {one.pole.real: one.directions for one in choices[:count] if one.pole}
        if choices[0].is_new:
            self._note_new(list(directions))
        try:
            with self.team.together():
                count = self.arnoldi.invert_at_once(directions, is_due)
            self.steps, self.has_batches = self.steps + count, True
        except SolveFailed as error:
            self._note(f"{self.name}: {error}, so it takes one pole at a time")
            self.pencil.release()
            self.poles.step_singly()

    def _apply_in_chain(self, planned: Repeated, most: int, is_due: Callable[[], bool]) -> None:
        arnoldi, choice, basis = self.arnoldi, planned.choice, self.arnoldi.basis
        room = (min(basis.capacity, basis.dimension) - basis.count) // arnoldi.tail.shape[1] - 2
        count, kept = min(planned.count, most, room, self._longest), 0
        if count > 1:
            chain = arnoldi.chain(choice.pole, choice.directions, count)
            with suppress(SolveFailed), self.team.together():  # a step by itself will see to that
                while chain.step() and chain.steps < count and not self.team.any(is_due()):
                    pass
            kept = arnoldi.absorb_chain(chain)
            self._longest = max(kept, 2) if kept < chain.steps or not kept else self._longest + 2
        if not kept:
            self._apply(choice)
        self.steps += kept or 1
        self.has_batches |= kept > 0

    def _apply(self, choice: Choice) -> None:
        while (pole := choice.pole) is not None:
            if choice.is_new:
                self._note_new([pole])
            try:
                with self.team.together():
                    return self.arnoldi.invert(pole, choice.directions, choice.weight)
            except SolveFailed as error:
                choice = self.poles.failed(choice, error, self.side.operator)
        return self.arnoldi.multiply(choice.directions)

    def restart(self, factor: float) -> None:
        """Build the basis again, with solves that are so much more accurate, if they can be."""
        if self.pencil.solvers.can_tighten:
            tolerance = self.pencil.solvers.tighten(factor)
            self._note(f"{self.name}: starting again, with solves to {tolerance:.0e}")
            self._begin_again()

    def restart_with_single_steps(self) -> None:
        if self.has_batches:
            self._note(f"{self.name}: starting again with one pole at a time, step by step")
            self.poles.step_singly()
            self._begin_again()

    def leave_out(self, removal: Callable[[Array], Array]) -> None:
        self.arnoldi.basis.without_missed = removal
        if not self.misses_modes:
            self._note(f"{self.name}: starting again, without the modes that the source misses")
            self._begin_again()
        self.misses_modes = True

    def _begin_again(self) -> None:
        self.poles.restart()
        self.arnoldi.begin()
        self.restarts, self.has_batches = self.restarts + 1, False

    def start_afresh(self) -> None:
        self._note(f"{self.name}: starting again, without the workspace's basis")
        self.steps, self.recalled_size = 0, None
        self._begin_again()

    @property
    def is_recalled(self) -> bool:
        return self.recalled_size is not None

    def free(self) -> None:
        """Give the basis's memory back. The space is of no more use."""
        self.arnoldi.basis.free()

    def state(self) -> SpaceState:
        """What, with the basis and the Arnoldi process's state, lets the space be extended."""
        worst = self.pencil.solvers.counts.worst_residual
        return SpaceState(self.steps, worst, self.poles.state(), self.misses_modes)

    def restore(self, state: SpaceState) -> None:
        self.steps, self.misses_modes = state.steps, state.misses_modes
        self.pencil.solvers.inherit(state.worst_solve)
        self.poles.restore(state.poles)
        if self.poles.is_polynomial and self.arnoldi.size > self.arnoldi.start_width:
            # How the basis was built is not stored. A polynomial widens Q, or breaks the relation.
            self.arnoldi.measure_relation()
            is_wide = self.arnoldi.tail.shape[1] > self.arnoldi.start_width
            self.has_batches = is_wide or not self.arnoldi.keeps_relation
            if not self.has_batches:
                self.poles.give_up_polynomials()
