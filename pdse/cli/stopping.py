"""When a run has to stop: on request, or ahead of a time limit or the end of its Slurm job."""

from __future__ import annotations

import math
import os
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .flags import duration


def _seconds_left_in_job() -> float:
    try:
        if end := os.environ.get("SLURM_JOB_END_TIME"):
            return float(end) - time.time()
        if job := os.environ.get("SLURM_JOB_ID"):
            if task := os.environ.get("SLURM_ARRAY_TASK_ID"):  # one task has the array's own ID
                job = f"{os.environ.get('SLURM_ARRAY_JOB_ID')}_{task}"
            command = ["squeue", "--noheader", "--jobs", job, "--format", "%L"]
            answer = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
            return duration(answer.stdout.split()[0])
    except (OSError, ValueError, IndexError, subprocess.SubprocessError):
        pass  # no limit, or no way to ask: the signal still comes
    return math.inf


class Stopping:
    def __init__(self) -> None:
        self._began, self._signals = time.monotonic(), set[int]()
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, self._note)

    def _note(self, number: int, _frame: object) -> None:
        self._signals.add(number)

    @contextmanager
    def with_nothing_to_save(self) -> Iterator[None]:
        """SIGTERM then ends the process at once, even inside a library's long call."""
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        try:
            if signal.SIGTERM in self._signals:
                signal.raise_signal(signal.SIGTERM)
            yield
        finally:
            signal.signal(signal.SIGTERM, self._note)

    def is_requested(self) -> bool:
        """A batch script can ask through a file, which is safe even while the ranks start."""
        return bool(self._signals) or os.path.exists(os.environ.get("PDSE_STOP_FILE", ""))

    def seconds_left(self, time_limit: float | None) -> float | None:
        """Until the job ends, or the limit, which counts from the program's start."""
        left = _seconds_left_in_job()
        if time_limit is not None:
            left = min(left, time_limit - (time.monotonic() - self._began))
        return max(left, 0.0) if math.isfinite(left) else None
