"""Cutting long work short, from inside loops that know nothing of the run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")


class Interrupted(BaseException):
    """Raised on one rank. A Team's `together` takes it to the others."""


_is_due: ContextVar[Callable[[], bool]] = ContextVar("is_due", default=bool)


@contextmanager
def interruptible(is_due: Callable[[], bool]) -> Iterator[None]:
    token = _is_due.set(is_due)
    try:
        yield
    finally:
        _is_due.reset(token)


def interruption_point() -> None:
    if _is_due.get()():
        raise Interrupted


def interruptibly(parts: Iterable[T]) -> Iterator[T]:
    for part in parts:
        interruption_point()
        yield part
