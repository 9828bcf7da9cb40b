"""A matrix in a file, of which rows can be read, and the checks that all formats share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Sparse, canonical_csr, double
from ...base.limits import MAX_ROWS, require_memory
from ...errors import InputError

_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))  # the fields of a complex number in HDF5


def _numbers(array: Any) -> Array:
    """A copy in double precision."""
    array = np.asarray(array)
    if names := array.dtype.names:
        return array[names[0]].astype(float) + 1j * array[names[1]].astype(float)
    return np.array(array, dtype=double(array.dtype), order="F")


def check_shape(shape: tuple[int, ...]) -> None:
    if min(shape) < 0 or max(shape) > MAX_ROWS:
        size = " x ".join(f"{length:,}" for length in shape)
        raise InputError(
            f"its header claims a size of {size}, and the limit is {MAX_ROWS:,} a side"
        )


@dataclass(frozen=True)
class CompressedRows:
    """CSR arrays that may still be on the disk."""

    shape: tuple[int, int]
    indptr: Any
    indices: Any
    data: Any

    @property
    def dtype(self) -> Any:
        return self.data.dtype

    def __getitem__(self, rows: slice) -> Sparse:
        count = min(len(self.indices), len(self.data))
        if len(self.indptr) != self.shape[0] + 1 or self.indptr[0] != 0:
            raise InputError("the pointers to its entries do not match its size")
        if self.indptr.dtype.kind not in "iu" or self.indices.dtype.kind not in "iu":
            raise InputError("its indices are not integers")
        indptr = np.array(self.indptr[rows.start : rows.stop + 1], dtype=np.int64)
        if indptr[0] < 0 or indptr[-1] > count or np.any(np.diff(indptr) < 0):
            raise InputError("the pointers to its entries decrease, or point beyond the entries")
        first, last = int(indptr[0]), int(indptr[-1])
        require_memory("reading it", 32 * (last - first))
        indices = np.array(self.indices[first:last], dtype=np.int64)
        if len(outside := np.flatnonzero((indices < 0) | (indices >= self.shape[1]))):
            raise InputError(
                f"stored entry {first + outside[0] + 1} has an index out of range: "
                f"{indices[outside[0]]}, counted from 0, for a size of {self.shape[1]}"
            )
        data = _numbers(self.data[first:last])
        return sp.csr_array((data, indices, indptr - first), shape=(len(indptr) - 1, self.shape[1]))


@dataclass(frozen=True)
class Stored:
    """A dense array of at most two dimensions, a SciPy sparse matrix, or CompressedRows."""

    array: Any
    is_flipped: bool = False  # the array holds the matrix's transpose
    doubts: tuple[str, ...] = ()  # whether the file means this matrix, with the way out

    def __post_init__(self) -> None:
        dtype, shape = np.dtype(self.array.dtype), self.array.shape
        if dtype.kind not in "biufc" and dtype.names not in _PARTS:
            raise InputError(f"it holds {'text' if dtype.kind in 'SU' else dtype}, not numbers")
        if len(shape) > 2:
            raise InputError(f"it has {len(shape)} dimensions, {shape}; a matrix has two")
        check_shape(self.shape)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.array, CompressedRows) or sp.issparse(self.array)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (*map(int, self.array.shape), 1, 1)[:2]
        return (columns, rows) if self.is_flipped else (rows, columns)

    def transposed(self) -> Stored:
        return replace(self, is_flipped=not self.is_flipped)

    def rows(self, rows: slice) -> Array | Sparse:
        """Some rows in double precision. For a flipped sparse array that reads all of it."""
        count, array = rows.stop - rows.start, self.array
        # Solving takes far more than this for each row, however few entries there are.
        width = 16 if self.is_sparse else max(self.shape[1], 16)
        require_memory("reading a {:,} x {:,} matrix".format(*self.shape), 8 * count * width)
        if isinstance(array, CompressedRows) and not self.is_flipped:
            return canonical_csr(array[rows])
        if self.is_sparse:
            matrix = canonical_csr(self.entries())
            return matrix if count == self.shape[0] else matrix[rows]
        if len(array.shape) < 2:
            vector = array[rows] if array.shape and not self.is_flipped else np.ravel(array[()])
            column = _numbers(vector)[:, None]
            return column.T[rows] if self.is_flipped else column[:count]
        return _numbers(array[:, rows].T if self.is_flipped else array[rows])

    def entries(self) -> Array | Sparse:
        """The whole matrix, in whichever form is cheapest."""
        if not self.is_sparse:
            return self.rows(slice(0, self.shape[0]))
        matrix = self.array
        matrix = matrix[0 : matrix.shape[0]] if isinstance(matrix, CompressedRows) else matrix
        matrix = matrix.reshape((-1, 1)) if matrix.ndim == 1 else matrix
        return matrix.T if self.is_flipped else matrix


# The name "" is read if none is given. Those that start with a colon are other ways to read that.
Variables = dict[str, Callable[[], Stored]]


def refusal(cause: str) -> Callable[[], NoReturn]:
    """A variable that is listed, but cannot be read as a matrix."""

    def refuse() -> NoReturn:
        raise InputError(cause)

    return refuse


def in_memory(matrix: Any) -> Stored:
    """What a library has read. SciPy's compiled code trusts indices, so they are checked first."""
    if getattr(matrix, "format", None) in ("csr", "csc"):
        is_flipped = matrix.format == "csc"
        shape = matrix.shape[::-1] if is_flipped else (1, *matrix.shape)[-2:]
        rows = CompressedRows(shape, matrix.indptr, matrix.indices, matrix.data)
        return Stored(rows, is_flipped or matrix.ndim == 1)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return Stored(matrix)


def mirrored(
    entries: Sparse, sign: int, place: Callable[[int], str], conjugates: bool = False
) -> Sparse:
    """The symmetric, skew or Hermitian matrix of which COO entries give one triangle, or both."""
    row, column, data = entries.row, entries.col, entries.data
    kind = "Hermitian" if conjugates else "symmetric" if sign > 0 else "skew-symmetric"
    images = sign * (data.conj() if conjugates else data)
    if entries.shape[0] != entries.shape[1]:
        raise InputError(f"it is declared {kind}, but is not square")
    if (sign < 0 or conjugates) and len(bad := np.flatnonzero((row == column) & (data != images))):
        what = "an imaginary part on its diagonal" if conjugates else "a diagonal entry"
        raise InputError(f"{place(bad[0])}: a {kind} matrix has {what}")
    aside = row != column
    if np.any(row > column) and np.any(row < column):
        places, opposites = row + 1j * column, column + 1j * row
        if (twice := aside & np.isin(places, opposites)).any():
            difference = sp.coo_array(
                (np.r_[data, -images], (np.r_[row, column], np.r_[column, row])), entries.shape
            )
            difference.sum_duplicates()
            wrong = (difference.row + 1j * difference.col)[difference.data != 0]
            if not len(wrong):
                return entries
            at = np.flatnonzero(np.isin(places, wrong))
            raise InputError(
                f"{place(next(iter(at[twice[at]]), at[0]))}: the matrix is declared {kind} and "
                "lists entries in both triangles, but they do not mirror each other"
            )
    both = np.r_[row, column[aside]], np.r_[column, row[aside]]
    return sp.coo_array((np.r_[data, images[aside]], both), shape=entries.shape)
