"""For matrices that depend on time: X(t) = V_A G(t) V_B^T, with new bases in each window."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from ...base.reason import Cause, Reason
from ...parallel.sides import Notes, Sides
from ...parallel.timing import Phase, timed
from ...run.observer import Observer
from .controller import WindowController
from .messages import Decision, Finding, Next, Window
from .space import WindowSpace

T = TypeVar("T")
log = logging.getLogger("pdse")


def march(
    spaces: Sides[WindowSpace], controller: WindowController, observer: Observer, notes: Notes
) -> Cause | None:
    """Go to the last output time. Returns what has prevented that, if anything has. Collective."""

    def root(function: Callable[..., T], *arguments: object) -> T:
        with timed(Phase.SMALL):
            return spaces.world.on_root(function, *arguments)

    def enrich(decision: Decision) -> None:
        spaces.each(lambda space: space.pencil.enrich(space.basis, decision.directions[space.side]))

    def examine(window: Window) -> Decision | None:
        """Returns the decision to give the window up, if that is needed."""
        while news := list(
            filter(None, spaces.collect(lambda s: s.examine(window, observer.after_step)))
        ):
            limit = next((one for one in news if isinstance(one, Cause)), None)
            if limit or observer.agree_on_stop():
                return Decision(Next.ABANDON, (0, 0), math.inf, limit=limit)
            observer.tell(str(news[0]))
        return None

    def findings() -> list[Finding]:
        return spaces.collect(lambda space: space.guards.finding)

    def converge(window: Window) -> Decision:
        if failure := examine(window):
            return failure
        root(controller.learn, findings())
        spaces.each(lambda space: space.open(window))
        while True:
            projections = spaces.collect_on_root(WindowSpace.projection)
            decision = observer.unless_stopped(root, controller.test, projections)
            while decision.next is Next.EXAMINE:
                if failure := examine(root(lambda: controller.window)):
                    return failure
                decision = root(controller.reconsider, findings())
            notes.log(spaces.collect(lambda _: notes.pending[:]))
            observer.record(len(observer.history) + 1, decision.sizes, decision.residual)
            observer.after_step()
            if decision.next is not Next.ENRICH:
                return decision
            if observer.agree_on_stop():
                return replace(decision, next=Next.ABANDON)
            enrich(decision)

    def close() -> None:
        kept = root(controller.close)
        root(
            controller.archived, spaces.collect_on_root(lambda space: space.close(kept[space.side]))
        )
        root(lambda: log.info("reached %s", controller.where))

    while window := root(controller.next_window):
        if any(spaces.collect(lambda space: space.archive.is_full)) or root(controller.is_full):
            return Cause(Reason.OUT_OF_MEMORY, "X at further output times would not fit in memory")
        decision = converge(window)
        if decision.next is Next.CLOSE:
            close()
        if decision.limit or root(lambda: controller.is_over):
            observer.save()
            return decision.limit
        if decision.next is Next.CLOSE:
            observer.agree_on_stop()
        if limit := observer.pause():
            return limit
    return None
