"""The one message and the exit status that a failure gets."""

from __future__ import annotations

import os
import sys
import traceback

from ..errors import InputError, NotConverged, PdseError, Stopped

_STATUSES = ((InputError, 2), (NotConverged, 3), (Stopped, 4))


def report_failure(error: BaseException, speak: bool = True) -> int:
    status = next((status for kind, status in _STATUSES if isinstance(error, kind)), 1)
    if speak:
        if os.environ.get("PDSE_TRACEBACK"):
            traceback.print_exception(error)
        message = str(error)
        if not isinstance(error, PdseError):
            message = f"{type(error).__name__}: {message} (PDSE_TRACEBACK=1 shows where)"
        print(
            message if isinstance(error, Stopped) else f"error: {message}",
            file=sys.stderr,
            flush=True,
        )
    return status
