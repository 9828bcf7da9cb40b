"""For matrices that depend on time: X(t) = V_A G(t) V_B^T, with new bases in each window."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from .krylov.sides import Sides
from .krylov.varying.space import WindowSpace
from .parallel.timing import Phase, timed
from .projected.varying.controller import Decision, Next, Window, WindowController
from .projected.verdict import Cause
from .reason import Reason
from .run.window_observer import WindowObserver

T = TypeVar("T")


def march(
    spaces: Sides[WindowSpace], controller: WindowController, observer: WindowObserver
) -> Cause | None:
    """Go to the last output time. Returns what has prevented that, if anything has. Collective."""

    def root(function: Callable[..., T], *arguments: object) -> T:
        with timed(Phase.SMALL):
            return spaces.world.on_root(function, *arguments)

    def enrich(decision: Decision) -> None:
        spaces.each(lambda space: space.enrich(decision.directions[space.side]))

    def converge(window: Window) -> Decision:
        spaces.each(lambda space: space.open(window))
        while True:
            decision = root(controller.test, spaces.collect_on_root(WindowSpace.projection))
            decision = observer.after_round(decision)
            if decision.next is not Next.ENRICH:
                return decision
            enrich(decision)

    def close() -> None:
        kept = root(controller.close)
        root(
            controller.archived, spaces.collect_on_root(lambda space: space.close(kept[space.side]))
        )

    while window := root(controller.next_window):
        if any(spaces.collect(lambda space: space.archive.is_full)) or root(controller.is_full):
            return Cause(Reason.OUT_OF_MEMORY, "X at further output times would not fit in memory")
        decision = converge(window)
        if decision.next is Next.CLOSE:
            close()
        if limit := observer.after_window(decision):
            return limit
    return None
