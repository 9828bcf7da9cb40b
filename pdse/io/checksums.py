"""HDF5 datasets that are stored in blocks of rows, each with two checksums.

HDF5 verifies its own Fletcher-32 for any reader, but that passes a block which is zeroed together
with its checksum, and a block that its index has lost reads as zeros. So pdse also keeps a CRC-32
of each block, in the dataset of the same name under `crc32/`.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.policy import current

GROUP = "crc32"
_BLOCKS_AT_ONCE = 16  # chosen: for few collectives and little memory


def block_rows(shape: tuple[int, ...]) -> int:
    return max(min(current().files.checked_entries // max(math.prod(shape[1:]), 1), shape[0]), 1)


def stretches(shape: tuple[int, ...]) -> list[slice]:
    """The rows in which to write a dataset, a few whole blocks at a time."""
    step = _BLOCKS_AT_ONCE * block_rows(shape)
    return [slice(at, at + step) for at in range(0, shape[0] if math.prod(shape) else 0, step)]


def _of_blocks(rows: Array, height: int) -> list[int]:
    plain = np.ascontiguousarray(rows, rows.dtype.newbyteorder("<"))
    return [zlib.crc32(plain[at : at + height]) for at in range(0, len(plain), height)]


def write(
    file: Any, name: str, shape: tuple[int, ...], dtype: Any, rows_of: Callable[[slice], Array]
) -> None:
    height, sums = block_rows(shape), []
    layout = {"chunks": (height, *shape[1:]), "fletcher32": True} if math.prod(shape) else {}
    dataset = file.create_dataset(name, shape, dtype, **layout)
    for stretch in stretches(shape):
        dataset[stretch] = rows = rows_of(stretch)
        sums += _of_blocks(rows, height)
    file[f"{GROUP}/{name}"] = np.array(sums, dtype="<u4")


def read(file: Any, name: str, rows: slice) -> Array:
    """Consecutive rows. Raises ValueError if a block that holds any of them is damaged."""
    dataset = file[name]
    start, stop, _ = rows.indices(len(dataset))
    if dataset.size == 0 or stop <= start:
        return dataset[rows]
    height = dataset.chunks[0]
    first, last = start // height, math.ceil(stop / height)
    blocks = dataset[first * height : last * height]
    if _of_blocks(blocks, height) != file[f"{GROUP}/{name}"][first:last].tolist():
        raise ValueError(f"{name} fails its checksum")
    return blocks[start - first * height : stop - first * height]
