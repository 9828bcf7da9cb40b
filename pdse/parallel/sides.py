"""Something for each side of X, on its own team of ranks, as the whole world sees them."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..base.side import Side
from .team import Team

S = TypeVar("S")
T = TypeVar("T")
log = logging.getLogger("pdse")


@dataclass(frozen=True)
class Sides(Generic[S]):
    """Every method is collective over the world. A Lyapunov equation has a single side."""

    world: Team
    owners: list[range]  # the ranks of each side
    team: Team  # the ranks that hold the same sides as this one, which may be none
    own: dict[Side, S]

    @property
    def all(self) -> list[Side]:
        return list(Side)[: len(self.owners)]

    def each(self, function: Callable[[S], T]) -> dict[Side, T]:
        """Run a function on this rank's sides, while the other team runs it on its own."""
        with self.team.together():
            return {side: function(one) for side, one in self.own.items()}

    def map(self, function: Callable[[S], T]) -> Sides[T]:
        return Sides(self.world, self.owners, self.team, self.each(function))

    def share(self, own: dict[Side, T]) -> list[T]:
        """A value for each side, as its team's first rank has it, on every rank."""
        values: dict[Side, T] = {}
        for root in sorted({owners.start for owners in self.owners}):
            values |= self.world.broadcast(own, root)
        return [values[side] for side in self.all]

    def collect(self, function: Callable[[S], T]) -> list[T]:
        return self.share(self.each(function))

    def collect_on_root(self, function: Callable[[S], T]) -> list[T]:
        """The same on rank 0, and an empty list elsewhere."""
        own = self.each(function)
        firsts = {side: one for side, one in own.items() if self.world.rank == self.owners[side][0]}
        values = {side: one for part in self.world.gather(firsts) for side, one in part.items()}
        return [values[side] for side in sorted(values)]


class Notes:
    """Lines for the log, which the teams keep until they next speak with rank 0."""

    def __init__(self, world: Team) -> None:
        self._is_root, self._logged = world.is_root, set[str]()
        self.pending: list[str] = []

    def log(self, collected: Iterable[list[str]]) -> None:
        """The pending ones of all sides, each once."""
        self.pending.clear()
        for note in itertools.chain(*collected):
            if self._is_root and note not in self._logged:
                self._logged.add(note)
                log.info("%s", note)
