"""Run pdse with one function that misbehaves on one rank.

Usage: python sabotage.py MODULE:FUNCTION RANK CALL ACTION ARGUMENTS...
The action is the name of a signal to send to that rank, or of an exception to raise.
"""

import builtins
import itertools
import os
import pkgutil
import signal
import sys

from pdse.cli.main import main
from pdse.parallel.launch import launched_rank

target, rank, call, action, *arguments = sys.argv[1:]
module, _, path = target.partition(":")
owner_name, _, name = path.rpartition(".")
owner = pkgutil.resolve_name(f"{module}:{owner_name}")
original, calls = getattr(owner, name), itertools.count(1)


def sabotaged(*given, **options):
    if next(calls) == int(call):
        if action.startswith("SIG"):
            os.kill(os.getpid(), signal.Signals[action])
        else:
            raise getattr(builtins, action)("injected")
    return original(*given, **options)


if (launched_rank() or 0) == int(rank):
    setattr(owner, name, sabotaged)
sys.exit(main(arguments))
