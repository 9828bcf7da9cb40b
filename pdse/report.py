"""What a solve tells as it goes: the log, the progress bar, the callback and warnings."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from .errors import PdseWarning
from .parallel.runtime import versions
from .parallel.team import Team
from .problem import Sylvester
from .sides import Sides
from .solution import Record

log = logging.getLogger("pdse")


def opening(problem: Sylvester, sides: Sides) -> None:
    if sides.world.is_root:
        log.info("%s", ", ".join(f"{name} {number}" for name, number in versions().items()))
        teams = " and ".join(
            f"{name} on "
            + (f"rank {ranks[0]}" if len(ranks) == 1 else f"ranks {ranks[0]}-{ranks[-1]}")
            for name, ranks in zip("AB", sides.owners, strict=False)
        )
        size = sides.world.size
        log.info("%s", repr(problem)[1:-1])
        log.info("%d rank%s; teams: %s", size, "s" * (size > 1), teams)


@contextmanager
def progress(
    world: Team, with_bar: bool, callback: Callable[[Record], object] | None
) -> Iterator[Callable[[Record], None]]:
    """A function that announces a record on all channels."""
    with ExitStack() as stack:
        bar = None
        if with_bar and world.is_root:
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(bar_format="pdse: step {n} [{elapsed}{postfix}]"))

        def announce(record: Record) -> None:
            bases = f"{record.left_size:4d} x {record.right_size:<4d}"
            state = f"bases {bases} residual {record.residual:.2e}"
            if world.is_root:
                log.info("step %3d  %s  %6.2f s", record.iteration, state, record.seconds)
            if bar is not None:
                bar.n = record.iteration
                bar.set_postfix_str(state)
            with world.together():
                if callback:
                    callback(record)

        yield announce


def warn(world: Team, messages: list[str], logged: list[str]) -> None:
    """Log the messages, and issue them and those already logged as Python warnings."""
    if world.is_root:
        for message in messages:
            log.warning("%s", message)
        for message in (*logged, *messages):
            warnings.warn(message, PdseWarning, stacklevel=3)
