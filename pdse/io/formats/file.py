"""An input file, decompressed on the way if need be."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, BinaryIO

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...limits import require_memory

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}


class File:
    def __init__(self, path: str, resources: ExitStack, has_times: bool = False) -> None:
        """`has_times` is for a table whose first column is known to hold times."""
        self.path, self.resources, self.has_times = path, resources, has_times
        if not os.path.exists(path):
            raise InputError("no such file")
        if not os.path.isfile(path):
            raise InputError("it is a folder, a pipe or a device, not a file")
        self._open: Callable[..., Any] = open
        start = self.stream().read(8)
        self._open = next(
            (o for magic, o in _COMPRESSIONS.items() if start.startswith(magic)), open
        )
        self.is_compressed = self._open is not open
        self.head = self.stream().read(4096)
        if not self.head:
            raise InputError("the file is empty")

    def stream(self) -> BinaryIO:
        """The content from its start."""
        return self.resources.enter_context(self._open(self.path, "rb"))

    def content(self) -> Array:
        """All bytes, mapped rather than read if the file is not compressed."""
        if not self.is_compressed:
            return np.memmap(self.path, np.uint8, "r")
        stream, content = self.stream(), bytearray()
        while chunk := stream.read(2**24):
            content += chunk
            require_memory("decompressing it", 3 * len(content))
        return np.frombuffer(content, np.uint8)
