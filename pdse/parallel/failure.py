"""Carrying an exception of any class out of the user's code, and to the other ranks."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

from ..base.interruption import Interrupted
from ..errors import PdseError

P = ParamSpec("P")
T = TypeVar("T")


class Carrier(BaseException):
    """Holds an exception until it leaves pdse, so that nothing on the way handles or alters it.

    A generator would turn a StopIteration into another exception, and `map` would swallow it.
    """

    def __init__(self, error: BaseException) -> None:
        super().__init__(describe(error))
        self.error = error


def describe(error: BaseException) -> str:
    with suppress(Exception):
        return f"{type(error).__name__}: {error}"
    return type(error).__name__


def call_user(function: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
    try:
        return function(*arguments, **keywords)
    except (Carrier, Interrupted):  # from a part of pdse that the function has called
        raise
    except BaseException as error:
        raise Carrier(error) from None


def unwrapped(function: Callable[[], T]) -> T:
    """Call a function, and raise what a Carrier from it holds."""
    try:
        return function()
    except Carrier as carrier:
        error = carrier.error
    raise error  # outside the handler, which would become its context


@dataclass(frozen=True)
class Report:
    """An exception in a form that any rank can receive, even one that lacks its class."""

    pickled: bytes
    description: str
    is_carried: bool

    @classmethod
    def of(cls, failure: BaseException) -> Report:
        error, pickled = failure.error if isinstance(failure, Carrier) else failure, b""
        with suppress(BaseException):
            pickled = pickle.dumps(error)
        return cls(pickled, describe(error), error is not failure)

    def exception(self) -> BaseException:
        error: BaseException = PdseError(self.description)
        with suppress(BaseException):
            if isinstance(copy := pickle.loads(self.pickled), BaseException):
                error = copy
        return Carrier(error) if self.is_carried else error
