"""All that goes on around the loop over windows: the history, and pauses to save or to stop."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..errors import Stopped
from ..krylov.sides import Sides
from ..krylov.varying.space import WindowSpace
from ..projected.varying.controller import Decision, Next, WindowController
from ..projected.verdict import Cause
from ..solution import Record
from .checkpointer import unsaved_stop
from .deadline import Deadline
from .window_checkpointer import WindowCheckpointer

log = logging.getLogger("pdse")


@dataclass
class WindowObserver:
    """Every method is collective. One observer serves all passes."""

    history: list[Record]
    deadline: Deadline
    checkpointer: WindowCheckpointer | None
    report: Callable[[Record], None]
    tests: int = 0
    _has_advanced: bool = False
    _must_stop: bool = False

    def attach(self, spaces: Sides[WindowSpace], controller: WindowController) -> None:
        self._spaces, self._world, self._controller = spaces, spaces.world, controller
        self.deadline.begin_step()

    def after_round(self, decision: Decision) -> Decision:
        """Record it. A run that must stop gives up its window, unless that is finished."""
        spaces, deadline = self._spaces, self.deadline
        spaces.log(spaces.collect(lambda _: spaces.notes[:]))
        self.tests += 1
        seconds = self._world.broadcast(deadline.seconds)
        self.history.append(
            Record(len(self.history) + 1, *decision.sizes, decision.residual, seconds)
        )
        self.report(self.history[-1])
        deadline.end_step()
        deadline.poll()
        # With a checkpoint it finishes one window, or a chain of short jobs would never end.
        self._has_advanced |= decision.next is Next.CLOSE
        self._must_stop = self._world.any(deadline.is_due) and (
            self._has_advanced or not self.checkpointer
        )
        if self._must_stop and decision.next is Next.ENRICH:
            return replace(decision, next=Next.ABANDON)
        return decision

    def after_window(self, decision: Decision) -> Cause | None:
        """Write a checkpoint if one is due. Returns what ends the run, or raises Stopped."""
        checkpointer, controller = self.checkpointer, self._controller
        where, is_over = self._world.on_root(lambda: (controller.where, controller.is_over))
        if self._world.is_root and decision.next is Next.CLOSE:
            log.info("reached %s", where)
        must_stop, is_saved = self._must_stop and not (is_over or decision.limit), False
        if checkpointer and (
            must_stop or is_over or decision.limit or self._world.any(checkpointer.is_due)
        ):
            is_saved = checkpointer.save(self.history)
        if must_stop and checkpointer and is_saved:
            raise Stopped(f"stopped at {where}; resume from the checkpoint {checkpointer.path}")
        if must_stop:
            return unsaved_stop(checkpointer, f"at {where}")
        return decision.limit
