"""PETSc's binary files, in any of its index and scalar types.

The file does not say which scalar type it has, and Mat.load assumes its own. Here the type is the
one with which an object ends where the next begins, or the file ends.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Sparse
from ...errors import InputError
from .file import File
from .stored import CompressedRows, Stored, Variables, check_shape

NAME, IS_SLICED = "PETSc binary", True

_MATRIX, _VECTOR, _INDEX_SET, _DENSE = 1211216, 1211214, 1211218, -1
_READ = (_MATRIX, _VECTOR, _INDEX_SET)
_CLASSES = range(1211211, 1211230)  # also meshes and the like, at which we stop
_ROWS_AT_ONCE = 2**16


def _index_size(head: bytes) -> int | None:
    return next((n for n in (4, 8) if int.from_bytes(head[:n]) in _READ), None)


def recognises(head: bytes) -> bool:
    return _index_size(head) is not None


@dataclass(frozen=True)
class _Object:
    shape: tuple[int, int]
    lengths: Array | None  # of the rows; None if dense
    columns: Array | None
    values: Array  # as bytes
    scalar_size: int  # 0 for an index set, whose values are integers


class _Walker:
    def __init__(self, content: Array, index_size: int) -> None:
        self._content, self._index_size, self._position = content, index_size, 0

    def _take(self, size: int) -> Array:
        start, self._position = self._position, self._position + size
        if self._position > len(self._content):
            raise InputError(
                f"it is cut short: its header promises {self._position:,} bytes or more, but it "
                f"has {len(self._content):,}"
            )
        return self._content[start : self._position]

    def _integers(self, count: int) -> Array:
        return self._take(count * self._index_size).view(f">i{self._index_size}")

    def _class_at(self, position: int) -> int:
        return int.from_bytes(self._content[position : position + self._index_size].tobytes())

    def _values(self, count: int) -> tuple[Array, int]:
        for scalar_size in (8, 4, 16):
            end = self._position + count * scalar_size
            if end == len(self._content) or self._class_at(end) in _CLASSES:
                return self._take(count * scalar_size), scalar_size
        self._take(count * 8)
        raise InputError(f"it is damaged or cut short: no object starts at byte {self._position:,}")

    def objects(self) -> Iterator[_Object]:
        while (kind := self._class_at(self._position)) in _READ:
            self._integers(1)
            if kind == _MATRIX:
                rows, columns, count = self._integers(3).tolist()
            else:
                rows, columns, count = int(self._integers(1)[0]), 1, _DENSE
            # PETSc writes the largest integer if the count would overflow.
            is_unknown = count in (2**31 - 1, 2**63 - 1)
            check_shape((rows, columns, 0 if count == _DENSE or is_unknown else count))
            if kind == _INDEX_SET:
                yield _Object((rows, 1), None, None, self._integers(rows), 0)
            elif count == _DENSE:
                yield _Object((rows, columns), None, None, *self._values(rows * columns))
            else:
                lengths = self._integers(rows)
                count = max(int(lengths.sum(dtype=np.int64)), 0) if is_unknown else count
                indices = self._integers(count)
                yield _Object((rows, columns), lengths, indices, *self._values(count))


def _scalar_type(item: _Object) -> str:
    """Tell apart what has the same size, by whether every second word looks like a number."""
    if item.scalar_size == 16:
        return ">c16"
    words = item.values[: 2**16].view(">u4")
    first, second = words[::2], words[1::2]

    def is_moderate(part: Array) -> Array:
        return np.abs((part >> 23 & 255).astype(int) - 127) < 50

    if item.scalar_size == 8:
        distinct = np.unique(second[second != 0] >> 16)
        if len(distinct) >= 32 and is_moderate(distinct << 16).all():
            return ">c8"
    elif len(second) >= 2 and is_moderate(first[first != 0]).all():
        is_noise = np.count_nonzero(~is_moderate(second) & (second != 0)) > len(second) / 4
        if is_noise or (item.lengths is not None and first.all() and not second.any()):
            raise InputError("it seems to be in double precision, and cut short by half its values")
    return f">f{item.scalar_size}"


def _stored(item: _Object) -> Stored:
    values = item.values.view(_scalar_type(item)) if item.scalar_size else item.values
    if item.lengths is None:
        return Stored(values.reshape(item.shape))
    indptr = np.zeros(item.shape[0] + 1, np.int64)
    np.cumsum(item.lengths, out=indptr[1:])
    if indptr[-1] != len(values):
        raise InputError(
            f"its rows have {indptr[-1]:,} entries, but its header says {len(values):,}"
        )
    return Stored(CompressedRows(item.shape, indptr, item.columns, values))


@dataclass(frozen=True)
class _Mirrored(CompressedRows):
    """The symmetric matrix with this upper triangle."""

    def __getitem__(self, rows: slice) -> Sparse:
        found = sp.triu(super().__getitem__(rows), rows.start, "csr")
        for first in range(0, rows.stop, _ROWS_AT_ONCE):
            above = super().__getitem__(slice(first, min(first + _ROWS_AT_ONCE, rows.stop)))
            part = sp.triu(above[:, rows], first - rows.start + 1)
            found += sp.coo_array((part.data, (part.col, part.row + first)), shape=found.shape)
        return found


def _symmetric(item: _Object) -> Stored:
    if item.lengths is None or item.shape[0] != item.shape[1]:
        raise InputError("only a square, sparse matrix can be read as symmetric")
    return Stored(_Mirrored(**vars(_stored(item).array)))


def _block_size(item: _Object, indptr: Array) -> int | None:
    """If its pattern is that of an SBAIJ matrix: whole blocks on the diagonal, and none below."""
    assert item.lengths is not None
    assert item.columns is not None
    rows = np.flatnonzero(item.lengths > 0)
    for some in (rows[:1000], rows):  # the first rows tell most matrices apart, without a pass
        lags = some - item.columns[indptr[some].clip(0, len(item.columns) - 1)]
        size = int(lags.max(initial=0)) + 1
        if size > 1 and not (item.shape[0] % size == 0 and np.all(lags % size == some % size)):
            return None
    has_whole_blocks = size == 1 or np.all(item.lengths % size == 0)
    ends = item.columns[(indptr[rows + 1] - 1).clip(0, len(item.columns) - 1)]
    return size if has_whole_blocks and np.any(ends // size > rows // size) else None


def _as_meant(item: _Object, name: str) -> Stored:
    """An SBAIJ matrix is saved as its blocks on and above the diagonal, with no mark of that."""
    stored = _stored(item)
    if item.lengths is None or item.shape[0] != item.shape[1]:
        return stored
    if (size := _block_size(item, stored.array.indptr)) is None:
        return stored
    some = sp.coo_array(stored.array[0 : min(item.shape[0], _ROWS_AT_ONCE // size * size)])
    inside = some.row // size == some.col // size
    blocks = sp.csr_array((some.data[inside], (some.row[inside], some.col[inside])), item.shape)
    if (blocks != blocks.T).nnz:
        return stored
    if sp.tril(blocks, -1).count_nonzero():
        doubt = (
            "it has symmetric blocks on its diagonal and none below, so it is taken for an SBAIJ "
            f"matrix, and mirrored. PATH:{name}symmetric says so; PATH:{name}triangular does not."
        )
        return replace(_symmetric(item), doubts=(doubt,))
    raise InputError(
        "it is ambiguous: upper triangular, or the half that PETSc saves of a symmetric SBAIJ "
        f"matrix. Write PATH:{name}triangular or PATH:{name}symmetric."
    )


def variables(file: File) -> Variables:
    """The first object needs no name, as for Mat.load. Later ones are called 1, 2, ..."""
    found = Variables()
    for at, item in enumerate(_Walker(file.content(), _index_size(file.head) or 4).objects()):
        name = f"{at}:" if at else ""
        found[name[:-1]] = functools.partial(_as_meant, item, name)
        found[f":{name}triangular"] = functools.partial(_stored, item)
        found[f":{name}symmetric"] = functools.partial(_symmetric, item)
    return found | {":0": found[":triangular"]}


def write_dense(file: BinaryIO, matrix: Any) -> None:
    """Append a dense Mat, for 32-bit indices and double precision."""
    file.write(np.array([_MATRIX, *matrix.shape, _DENSE], ">i4").tobytes())
    scalar = ">c16" if np.iscomplexobj(matrix) else ">f8"
    for start in range(0, matrix.shape[0], 2**14):
        file.write(np.asarray(matrix[start : start + 2**14], scalar).tobytes())
