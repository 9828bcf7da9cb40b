"""Work on stacks of small matrices: in chunks that stay in the cache, and shared where it is large.

Rank 0 has the stacks. Whoever calls it may offer `Assistants`, of which it need know no more.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeAlias

import numpy as np

from .arrays import Array
from .interruption import interruptibly
from .policy import current

# Maps stacks of one length to stacks of that length. It must be picklable, and is sent with its
# arguments: so a partial of a module's function, which holds no more than it needs.
StackFunction: TypeAlias = Callable[..., Sequence[Array]]

_ENTRIES = 2**17  # chosen, of a chunk: enough to hide Python's overhead, and it stays in the cache


class Assistants(Protocol):
    size: int  # with this process

    def run(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        """The value of each task. The first runs in this process."""


_assistants: ContextVar[Assistants | None] = ContextVar("assistants", default=None)


@contextmanager
def assisted_by(assistants: Assistants | None) -> Iterator[None]:
    token = _assistants.set(assistants)
    try:
        yield
    finally:
        _assistants.reset(token)


def chunk_length(entries: int) -> int:
    """How many matrices with so many entries each make a chunk."""
    return min(max(_ENTRIES // max(entries, 1), 1), 1024)


def _slices(count: int, entries: int) -> Iterator[slice]:
    length = chunk_length(entries)
    return interruptibly(slice(start, start + length) for start in range(0, count, length))


def chunks(stack: Array) -> Iterator[slice]:
    return _slices(len(stack), stack[0].size)


def shared(function: StackFunction, entries: int, *stacks: Array) -> Sequence[Array]:
    """function(*stacks), by consecutive parts on as many ranks as pay.

    Each item must cost a few products of matrices with so many entries.
    """
    assistants, count = _assistants.get(), len(stacks[0])
    shares = count * entries**1.5 / current().resources.least_share
    ranks = int(min(assistants.size, count, shares)) if assistants else 1
    if not assistants or ranks < 2:
        return function(*stacks)
    parts = zip(*(np.array_split(stack, ranks) for stack in stacks), strict=True)
    with assisted_by(None):
        values = assistants.run([functools.partial(function, *part) for part in parts])
    return [np.concatenate(pieces) for pieces in zip(*values, strict=True)]


def _by_chunks(function: StackFunction, entries: int, *stacks: Array) -> list[Array]:
    count, results = len(stacks[0]), list[Array]()
    for at in _slices(count, entries):
        values = function(*(stack[at] for stack in stacks))
        results = results or [np.empty((count, *one.shape[1:]), one.dtype) for one in values]
        for result, value in zip(results, values, strict=True):
            result[at] = value
    return results


def mapped(function: StackFunction, entries: int, *stacks: Array) -> Sequence[Array]:
    """`shared`, and on each rank chunk by chunk."""
    return shared(functools.partial(_by_chunks, function, entries), entries, *stacks)
