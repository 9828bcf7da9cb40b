"""Results that outlive a solve, each under a digest of all that it was computed from.

So nothing on a shelf is ever out of date: changed data have another digest.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from enum import Enum
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def digest(*parts: Any) -> bytes:
    """Of arrays by their entries, and of anything else by its repr."""
    whole = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            whole.update(repr((part.shape, part.dtype, part.flags.f_contiguous)).encode())
            whole.update(part.ravel("F" if part.flags.f_contiguous else "C").data)
        else:
            whole.update(f"{part!r};".encode())
    return whole.digest()


def _bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, Enum):
        return 0
    parts = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    return sum(map(_bytes, {id(part): part for part in parts}.values()))


class Shelf:
    """One rank's. What was used longest ago makes room. With no capacity it is false."""

    def __init__(self, capacity: float = 0) -> None:
        self.capacity = capacity  # in bytes
        self._items: dict[bytes, tuple[Any, int]] = {}  # the latest last

    def __bool__(self) -> bool:
        return self.capacity > 0

    @property
    def held(self) -> int:
        return sum(size for _, size in self._items.values())

    def clear(self) -> None:
        self._items.clear()

    def get(self, key: bytes) -> Any:
        """The value, which must not be changed; or None."""
        if key not in self._items:
            return None
        self._items[key] = self._items.pop(key)
        return self._items[key][0]

    def put(self, key: bytes, value: Any) -> None:
        self._items.pop(key, None)
        if (size := 1000 + _bytes(value)) <= self.capacity:  # roughly, with its Python objects
            while self.held + size > self.capacity:
                del self._items[next(iter(self._items))]
            self._items[key] = value, size

    def remembered(self, key: bytes, compute: Callable[[], T]) -> T:
        if (value := self.get(key)) is None:
            self.put(key, value := compute())
        return value
