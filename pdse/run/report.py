"""What a solve tells as it goes: the log, the progress bar, the callback and warnings."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from ..api.solution import Record
from ..base.side import Side
from ..errors import PdseWarning
from ..parallel.failure import call_user
from ..parallel.runtime import versions
from ..parallel.team import Team
from ..prepare.placement import Placement

log = logging.getLogger("pdse")


def _ranks(owners: range) -> str:
    return f"rank {owners[0]}" if len(owners) == 1 else f"ranks {owners[0]}-{owners[-1]}"


def opening(title: str, placement: Placement) -> None:
    if placement.world.is_root:
        size, owners = placement.world.size, placement.owners
        teams = " and ".join(
            f"{s.operator} on {_ranks(owners[s])}" for s in list(Side)[: len(owners)]
        )
        if idle := size - owners[-1].stop:
            teams += f"; {idle} more would only slow a problem of this size down"
        log.info("%s", ", ".join(f"{name} {number}" for name, number in versions().items()))
        log.info("%s", title)
        log.info("%d rank%s; teams: %s", size, "s" * (size > 1), teams)


@contextmanager
def progress(
    world: Team, with_bar: bool, callback: Callable[[Record], object] | None
) -> Iterator[Callable[[Record | str], None]]:
    """A collective function that reports a record on all channels, and a phase's name on two."""
    with ExitStack() as stack:
        bar = None
        if with_bar and world.is_root:
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(bar_format="pdse: step {n} [{elapsed}{postfix}]"))

        def tell(phase: str) -> None:
            if world.is_root:
                log.info("%s", phase)
            if bar is not None:
                bar.set_postfix_str(phase)

        def report(record: Record | str) -> None:
            if isinstance(record, str):
                return tell(record)
            bases = f"{record.left_size:4d} x {record.right_size:<4d}"
            state = f"bases {bases} residual {record.residual:.2e}"
            if world.is_root:
                log.info("step %3d  %s  %6.2f s", record.iteration, state, record.seconds)
            if bar is not None:
                bar.n = record.iteration
                bar.set_postfix_str(state)
            with world.together():
                if callback:
                    call_user(callback, record)
            return None

        yield report


def warn(world: Team, messages: Sequence[str], logged: Sequence[str]) -> None:
    """Log the messages, and issue them and those already logged to the caller of `solve`."""
    if world.is_root:
        for message in messages:
            log.warning("%s", message)
        for message in (*logged, *messages):
            warnings.warn(message, PdseWarning, stacklevel=6)
