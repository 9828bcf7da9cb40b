"""Sizes that are refused at once because they would exhaust time or memory, and the memory used."""

from __future__ import annotations

import os
import resource
import sys
from pathlib import Path

from ..errors import InputError

MAX_FACTOR_COLUMNS = 2_000
MAX_OUTPUT_TIMES = 100_000
MAX_TIME_STEPS = 1_000_000
MAX_SOURCE_PIECES = 50_000
MAX_MATRIX_PIECES, MAX_MATRIX_TERMS = 2_000, 200  # of a function that returns a large matrix
MAX_EXPANDED_BYTES = 2**34  # of a packed file that is read whole
MAX_LINE_BYTES, MAX_BLANK_BYTES, MAX_TITLE_LINES = 2**26, 2**24, 10_000  # of a text file
MAX_ROWS = 2**36  # for describing a file; solving is limited by PETSc's index type


def _number_in(path: Path) -> int | None:
    try:
        return int(path.read_text())
    except (OSError, ValueError):
        return None


def node_memory() -> int:
    """Bytes that this job may use on this node: all there is, or its control group's limit."""
    found = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    try:
        groups = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        groups = []
    for line in groups:
        _, controllers, name = line.split(":", 2)
        if controllers in ("", "memory"):
            group = Path(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (group, *group.parents):
                limit = _number_in(Path("/sys/fs/cgroup", controllers, folder, file))
                found += [limit] if limit else []
    return min(found)


def usable_cores() -> frozenset[int]:
    """Those that this process is bound to, where the system tells."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def _status_bytes(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(field)[1].split()[0])


def resident_memory() -> int:
    """The bytes that this process holds; or its peak, where the system tells no more."""
    try:
        return _status_bytes("VmRSS:")
    except (OSError, IndexError):
        return peak_memory()


def peak_memory() -> int:
    """The most bytes that this process has held."""
    try:  # Linux's getrusage would also count the process that started this one
        return _status_bytes("VmHWM:")
    except (OSError, IndexError):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak


def require_memory(what: str, needed: float, remedy: str = "", budget: float | None = None) -> None:
    """Refuse an allocation of `needed` bytes that cannot fit."""
    if needed < 2**24:
        return
    if budget is None:
        own = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        budget = min([node_memory(), *(cap for cap in own if cap != resource.RLIM_INFINITY)])
    if needed > budget:
        raise InputError(
            f"{what} needs {needed / 2**30:,.1f} GiB, but memory is limited to "
            f"{budget / 2**30:,.1f} GiB. {remedy}".rstrip()
        )
