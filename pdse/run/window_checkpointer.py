"""Checkpoints between the windows of a problem whose coefficients depend on time."""

from __future__ import annotations

import logging
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.checkpoint import schema
from ..io.checkpoint.folder import Piece, Saved
from ..krylov.plan import Plan
from ..krylov.sides import Sides
from ..krylov.varying.space import WindowSpace
from ..projected.varying.controller import WindowController
from ..projected.varying.dense import Stretch
from ..projected.varying.march import March, Pass
from ..solution import Record
from .checkpointer import BaseCheckpointer
from .window_identity import WindowIdentity

log = logging.getLogger("pdse")


class WindowCheckpointer(BaseCheckpointer):
    """Every method is collective. Call `attach` in each pass."""

    def saved_pass(self) -> tuple[Pass, list[Record]]:
        """Where to begin, and the history until then."""
        if self._saved is None:
            return Pass(), []
        state = self._saved.state
        if not isinstance(state, schema.WindowState):
            raise self._of_other_problem("whether its matrices depend on time")
        now = Pass(state.pass_number, state.strictness, state.earlier_excess)
        return now, [Record(*astuple(test)) for test in state.history]

    def attach(
        self, spaces: Sides[WindowSpace], controller: WindowController, now: Pass, plan: Plan
    ) -> None:
        """Restore the spaces and the controller, if there is a state to resume from."""
        saved, self._saved = self._saved, None
        self._spaces, self._controller, self._pass = spaces, controller, now
        self._identity = WindowIdentity.of(spaces, controller.terms, plan)
        if saved is None:
            return
        state = saved.state
        assert isinstance(state, schema.WindowState)
        if difference := next(self._identity.differences(state), None):
            raise self._of_other_problem(difference)

        def restore(space: WindowSpace) -> Array:
            pencil, blocks = space.pencil.typical, []
            for kind, widths in ((0, state.factor_widths), (schema.ARCHIVE, state.archive_widths)):
                block = np.zeros((len(space.factor), widths[space.side]), order="F")
                self._folder.read_columns(kind + space.side, pencil.rows, block)
                blocks.append(pencil.units.balance_unknowns(block))
            space.factor = blocks[0]
            return space.archive.add(blocks[1])

        controller.march = _march(saved.members, spaces.collect(restore))
        self._last_good = controller.where
        if self._world.is_root:
            log.info("resumed from %s at %s", self.path, controller.where)

    def save(self, history: list[Record]) -> bool:
        """The state at the last window's end. Returns whether it has been written."""
        spaces, now = self._spaces, self._pass
        widths = spaces.collect(
            lambda space: (space.factor.shape[1], space.archive.columns.shape[1])
        )
        factors, archives = map(list, zip(*widths, strict=True))
        tests = [schema.Test(*astuple(record)) for record in history]
        state = schema.WindowState(
            self._identity.settings,
            self._identity.stored_fingerprints,
            now.number,
            now.strictness,
            now.earlier_excess,
            factors,
            archives,
            tests,
        )
        pieces = [
            Piece(
                kind + side,
                space.pencil.typical.rows,
                np.ldexp(block, space.pencil.typical.units.unknowns[:, None]),
                0,
            )
            for side, space in spaces.spaces.items()
            for kind, block in ((0, space.factor), (schema.ARCHIVE, space.archive.columns))
        ]

        def write() -> bool:
            members = _members(self._controller.march) if self._world.is_root else {}
            self._folder.begin(Saved(state, self._world.size, [], members), pieces, afresh=True)()
            self._last_good = self._world.on_root(lambda: self._controller.where)
            if self._world.is_root:
                log.info("checkpoint of %s written to %s", self._last_good, self.path)
            return True

        return bool(self._try(write))


def _members(march: March) -> dict[str, Array]:
    members = {name: np.asarray(getattr(march, name)) for name in schema.WINDOW_MEMBERS}
    for index, stretch in enumerate(march.stretches):
        members |= {f"{name}_{index}": getattr(stretch, name) for name in schema.STRETCH_MEMBERS}
    return members


def _march(members: dict[str, Array], archives: list[Array]) -> March:
    """`archives` are the saved bases of the answer, in the restored ones."""
    stretches = list[Stretch]()
    while f"cores_{len(stretches)}" in members:
        one = Stretch(
            **{name: members[f"{name}_{len(stretches)}"] for name in schema.STRETCH_MEMBERS}
        )
        left, right = (
            new[:, : len(old)] @ old
            for new, old in ((archives[0], one.left), (archives[-1], one.right))
        )
        stretches.append(replace(one, left=left, right=right))
    values: dict[str, Any] = {
        name: members[name] if members[name].ndim else members[name].item()
        for name in schema.WINDOW_MEMBERS
    }
    return March(**values, stretches=tuple(stretches))
