"""The ranks that would wait for rank 0 take a share of its work."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar, cast

import numpy as np

from ..base.stacks import assisted_by
from .team import Team

T = TypeVar("T")

_MOST_RANKS = 16  # chosen: rank 0 sends all the parts, which takes as long as one of so many


class _Assistants:
    def __init__(self, team: Team) -> None:
        self._team, self.size = team, min(team.size, _MOST_RANKS)

    def run(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        """On rank 0. A task that has failed is run again here, where its error may be handled."""
        self._team.broadcast(True)
        values = self.take_part(dict(enumerate(tasks)))
        return [value[0] if value else task() for value, task in zip(values, tasks, strict=True)]

    def take_part(self, tasks: dict[int, Callable[[], Any]]) -> list[list[Any]]:
        outgoing: dict[int, list[Any]] = {}
        for task in self._team.exchange(tasks):
            outgoing[0] = []
            with suppress(Exception), np.errstate(all="ignore"):
                outgoing[0].append(task())
        return self._team.exchange(outgoing)


def with_assistance(team: Team, function: Callable[..., T], *arguments: Any) -> T:
    """`team.kept_on_root`, during which the others take parts of large stacks. Collective."""
    if team.size == 1:
        return function(*arguments)
    assistants, value = _Assistants(team), cast(T, None)
    with team.together():
        if team.is_root:
            with assisted_by(assistants):
                value = function(*arguments)
        while team.broadcast(False):
            assistants.take_part({})
    return value
