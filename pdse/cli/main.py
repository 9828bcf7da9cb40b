"""From the arguments to the exit status."""

from __future__ import annotations

import io
import signal
import sys
from collections.abc import Sequence

from ..errors import InputError
from ..parallel.launch import launched_rank
from .arguments import parse
from .flags import COMMANDS
from .status import report_failure
from .stopping import Stopping


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    # Python's own handler would wait for a factorization to end.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for stream in (sys.stdout, sys.stderr):  # a file's name need not be in their encoding
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    rank = launched_rank()
    if rank and {"-h", "--help", "--version"} & set(arguments):
        return 0
    try:
        try:
            flags = parse(arguments)
        except InputError:
            if rank is None:
                raise
            flags = {"command": "solve"}  # the ranks meet, so that one of them tells
        if flags["command"] in COMMANDS:
            stopping = Stopping()
            from .run import run

            return run(arguments, stopping)
        if not rank:
            from . import tools

            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            getattr(tools, flags["command"])(flags)
    except Exception as error:
        return report_failure(error)
    return 0
