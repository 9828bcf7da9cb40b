"""When a run has to stop: on request, or ahead of its time limit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from ..parallel.failure import call_user


class Deadline:
    """One rank's view. The limit counts from the object's creation."""

    def __init__(
        self,
        time_limit: float | None,
        stop_requested: Callable[[], bool] | None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._limit = math.inf if time_limit is None else time_limit
        self._stop_requested, self._clock = stop_requested, clock
        self._began = self._step_began = self._polled = clock()
        self._longest_step = self._longest_checkpoint = 0.0
        self._was_requested = False

    @property
    def seconds(self) -> float:
        return self._clock() - self._began

    @property
    def is_due(self) -> bool:
        """Whether a stop was requested, or a further step and a checkpoint might overrun."""
        # Chosen: twice what they have taken, and up to a minute for the program to end.
        margin = 2 * (self._longest_step + self._longest_checkpoint) + min(self._limit / 20, 60)
        return self._was_requested or self.seconds + margin >= self._limit

    def poll(self, unless_within: float = 0.0) -> None:
        """Ask the user's function, unless that was done within so many seconds. True stands."""
        is_time = self._clock() - self._polled >= unless_within
        if self._stop_requested and is_time and not self._was_requested:
            self._polled = self._clock()
            self._was_requested = call_user(bool, call_user(self._stop_requested))

    def begin_step(self) -> None:
        """The time until now was no part of a step."""
        self._step_began = self._clock()

    def end_step(self) -> None:
        self._longest_step = max(self._longest_step, self._clock() - self._step_began)
        self.begin_step()

    def after_checkpoint(self, seconds: float) -> None:
        self._longest_checkpoint = max(self._longest_checkpoint, seconds)
        self.begin_step()
