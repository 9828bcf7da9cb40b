"""A space's basis in a workspace, from which the next solve with the same source starts."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass

from ..base.arrays import Array
from ..io.checkpoint.schema import ArnoldiArrays, SpaceState
from ..solvers.context import SolveFailed
from .space import Space

_SHORTER = 30.0  # chosen: a span that is so many times shorter is cheaper with a basis of its own


@dataclass(frozen=True)
class _Kept:
    columns: Array
    arrays: ArnoldiArrays
    state: SpaceState
    keeps_relation: bool
    has_batches: bool
    slowest: float

    def suits(self, space: Space) -> bool:
        """Whether it leaves enough steps and room."""
        return (
            2 * self.state.steps <= space.budget.steps
            and space.arnoldi.basis.can_hold(len(self.arrays.gram))
            and space.budget.slowest <= _SHORTER * self.slowest
        )


def _marks(space: Space) -> tuple[object, ...]:
    blocks = space.reachable, space.arnoldi.source, space.arnoldi.initial
    return "basis", space.poles.kind, space.budget.slowest > 0, *blocks


def begin(space: Space) -> None:
    """From the workspace's basis, or else from the source."""
    arnoldi = space.arnoldi
    kept: _Kept | None = space.pencil.recalled(*_marks(space))
    if kept is None or not kept.suits(space):
        arnoldi.begin()
        return
    arnoldi.basis.reserve(len(kept.arrays.gram))[:] = kept.columns
    arnoldi.restore(copy.deepcopy(kept.arrays))
    space.restore(kept.state)
    arnoldi.keeps_relation, space.has_batches = kept.keeps_relation, kept.has_batches
    space.recalled_size = arnoldi.size
    space.pencil.solvers.context.note(f"{space.name}: {arnoldi.size} columns from the workspace")


def keep(space: Space) -> None:
    """Leave the basis in the workspace, if there is one."""
    arnoldi, shelf = space.arnoldi, space.pencil.solvers.context.shelf
    is_unchanged = arnoldi.size == (space.recalled_size or 0) and not space.restarts
    if not shelf or space.misses_modes or is_unchanged:
        return
    columns, kept = arnoldi.basis.columns, None
    if columns.nbytes < shelf.capacity:
        arrays, flags = copy.deepcopy(arnoldi.state()), (arnoldi.keeps_relation, space.has_batches)
        kept = _Kept(columns.copy("F"), arrays, space.state(), *flags, space.budget.slowest)
    space.pencil.keep(kept, *_marks(space))


def take_up_solver(space: Space) -> None:
    """Have the last pole's at hand, which a workspace's basis comes without."""
    pencil, pole = space.pencil, space.poles.pole
    if space.is_recalled and pole is not None and pencil.solvers.shifted.shift is None:
        with suppress(SolveFailed), space.team.together(), pencil.solvers.unrecorded():
            pencil.solve_shifted(complex(pole.real), pencil.confine(pencil.A.probe()))
