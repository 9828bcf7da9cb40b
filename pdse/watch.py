"""Watching the clock and requests to stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from .settings import Settings


class Watch:
    def __init__(self, settings: Settings, stop_requested: Callable[[], bool] | None) -> None:
        self._began = self._last_look = self._last_saved = time.monotonic()
        self._settings, self._stop_requested = settings, stop_requested
        self._longest_step = self._longest_save = 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def must_stop(self) -> bool:
        """Whether this rank was told to, or a step and a checkpoint might overrun the limit."""
        limit = math.inf if self._settings.time_limit is None else self._settings.time_limit
        margin = 2 * (self._longest_step + self._longest_save) + min(limit / 20, 60)
        return self.seconds + margin >= limit or bool(
            self._stop_requested and self._stop_requested()
        )

    def is_checkpoint_due(self) -> bool:
        waited = time.monotonic() - self._last_saved
        return self._settings.checkpoint is not None and waited >= self._settings.checkpoint_every

    def should_pause(self) -> bool:
        """To be asked after every step."""
        now = time.monotonic()
        self._longest_step, self._last_look = max(self._longest_step, now - self._last_look), now
        return self.must_stop() or self.is_checkpoint_due()

    def saved(self, seconds: float) -> None:
        self._last_saved = self._last_look = time.monotonic()
        self._longest_save = max(self._longest_save, seconds)
