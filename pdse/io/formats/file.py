"""An input file or a member of an archive, decompressed on the way if need be."""

from __future__ import annotations

import bz2
import functools
import gzip
import lzma
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ...base.arrays import Array
from ...base.limits import MAX_EXPANDED_BYTES, MAX_FACTOR_COLUMNS, MAX_TITLE_LINES, require_memory
from ...errors import InputError
from .lines import utf8_chunks

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_FEW_ENTRIES = 2**22  # chosen: a matrix that is read in no time


@dataclass(frozen=True)
class Use:
    """What the caller knows of the matrix."""

    thin_axis: int | None = None  # along which it has the few columns of a low-rank factor
    length: int | None = None  # along the other axis
    is_square: bool = False
    span: tuple[float, float] | None = None  # of the equation, if it holds samples over time
    widths: tuple[int, ...] = ()  # that those may have, with their times

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether the shape is known to serve."""
        if self.length is not None:  # a column stands for a diagonal matrix
            is_square = not self.is_square or shape[1] in (1, self.length)
            return shape[self.thin_axis == 0] == self.length and is_square
        return (self.is_square and shape[0] == shape[1]) or shape[1] in self.widths

    def check(self, shape: tuple[int, ...]) -> None:
        """The shape, or as much of it as is known so far. A small one gets a closer look later."""
        if self.thin_axis is None or len(shape) != 2 or shape[0] * shape[1] <= _FEW_ENTRIES:
            return
        names = ("rows", "columns")[:: 1 if self.thin_axis else -1]
        length, count = shape[:: 1 if self.thin_axis else -1]
        if count > MAX_FACTOR_COLUMNS:
            raise InputError(
                f"it has {count:,} {names[1]} or more, too many for a low-rank method (the limit "
                f"is {MAX_FACTOR_COLUMNS:,}). Transpose it with ^T, compress it, or split it and "
                "add the solutions."
            )
        if self.length is not None and length > self.length + MAX_TITLE_LINES:
            raise InputError(
                f"it has {length:,} {names[0]} or more, but the equation has {self.length:,}. For "
                "lines of i j v, write PATH:triplets."
            )


def require_expandable(size: float) -> None:
    if size > MAX_EXPANDED_BYTES:
        raise InputError(
            f"it expands to {size / 2**30:,.0f} GiB or more, and the limit for a packed file is "
            f"{MAX_EXPANDED_BYTES // 2**30} GiB. Unpack it first."
        )
    require_memory("unpacking it", 3 * size, "Unpack it first.")


class File:
    def __init__(
        self, path: str, resources: ExitStack, use: Use, member: Callable[[], Any] | None = None
    ) -> None:
        """`member` opens a part of the archive at that path."""
        self.path, self.resources, self.use = path, resources, use
        self.variable: str | None = None  # the one that will be read
        self.doubt: str | None = None  # of whatever is read from it
        self._open = member or functools.partial(open, path, "rb")
        if not os.path.exists(path):
            hint = "; a factor is a decimal number, as in PATH*-0.5" * ("*" in path)
            raise InputError(f"no such file{hint}")
        if not os.path.isfile(path):
            raise InputError("it is a folder, a pipe or a device, not a file")
        self._decompress: Callable[..., Any] | None = None
        start = self.stream().read(8)
        self._decompress = next(
            (o for key, o in _COMPRESSIONS.items() if start.startswith(key)), None
        )
        self.is_compressed = bool(self._decompress or member)
        self.head = self.stream().read(4096)
        if not self.head:
            raise InputError("the file is empty")

    def stream(self) -> BinaryIO:
        """The content from its start."""
        raw = self.resources.enter_context(self._open())
        return self.resources.enter_context(self._decompress(raw)) if self._decompress else raw

    def chunks(self) -> Iterator[bytes]:
        """The content as text, in whole lines."""
        return utf8_chunks(self.stream(), self.head)

    def content(self) -> Array:
        """All bytes, mapped rather than read if the file is not compressed."""
        if not self.is_compressed:
            return np.memmap(self.path, np.uint8, "r")
        stream, content = self.stream(), bytearray()
        while chunk := stream.read(2**24):
            content += chunk
            require_expandable(len(content))
        return np.frombuffer(content, np.uint8)
