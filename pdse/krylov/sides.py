"""Something for each side, on its own team of ranks, as the whole world sees them."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable
from typing import Generic, TypeVar

from ..parallel.team import Team
from ..problem_data import Side
from .placement import Placement

S = TypeVar("S")
T = TypeVar("T")
log = logging.getLogger("pdse")


class Sides(Generic[S]):
    """Every method is collective over the world. A Lyapunov equation has a single space."""

    def __init__(
        self, placement: Placement, team: Team, spaces: dict[Side, S], notes: list[str]
    ) -> None:
        """`spaces` are this rank's. They append their lines for the log to `notes`."""
        self.placement, self.world, self.team, self.spaces = (
            placement,
            placement.world,
            team,
            spaces,
        )
        self.notes, self._logged = notes, set[str]()

    def each(self, function: Callable[[S], T]) -> dict[Side, T]:
        """Run a function on this rank's spaces, while the other team runs it on its own."""
        with self.team.together():
            return {side: function(space) for side, space in self.spaces.items()}

    def collect(self, function: Callable[[S], T]) -> list[T]:
        """The function's value for each space, as its team's first rank finds it, on every rank."""
        return self.placement.share(self.each(function))

    def collect_on_root(self, function: Callable[[S], T]) -> list[T]:
        """The same on rank 0, and an empty list elsewhere."""
        return self.placement.gather(self.each(function))

    def log(self, notes: list[list[str]]) -> None:
        """Those that have been collected from all sides, each once. Not collective."""
        self.notes.clear()
        for note in itertools.chain(*notes):
            if self.world.is_root and note not in self._logged:
                self._logged.add(note)
                log.info("%s", note)
