"""The values of a large function of time, as this rank's part of a dense block."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...api.time_functions import MatrixFunction, large_value, value_at
from ...base.arrays import Array, Sparse
from ...errors import InputError
from ...parallel.rows import Rows, own_rows


class Reader(ABC):
    """Calls are collective, and must stand inside a `together()`.

    There are many thousand of them, so a value like one that has been checked takes a short way.
    """

    def __init__(self, function: MatrixFunction, name: str, first: Rows) -> None:
        self.function, self.name, self._first = function, name, first
        self._own = own_rows(first.team, first.layout)
        self.seconds = math.inf  # of the function's fastest checked call

    @abstractmethod
    def _familiar(self, value: Any) -> Array | None:
        """This rank's part of a whole matrix in the form that is expected, or else None."""

    @abstractmethod
    def _of_any(self, t: float, value: Any) -> Array: ...

    def _rows(self, t: float, value: Any, count: int | None) -> Rows:
        return value_at(self._first.team, t, lambda _: value, self.name, count)

    def _call(self, t: float) -> Any:
        return large_value(self.function, t, self.name)

    def checked(self, t: float) -> Array:
        began, value = time.perf_counter(), self._call(t)
        self.seconds = min(self.seconds, time.perf_counter() - began)
        return self._of_any(t, value)

    def __call__(self, t: float) -> Array:
        part = self._familiar(value := self._call(t))
        if self._first.team.any(part is None or not np.isfinite(part).all()) or part is None:
            return self._of_any(t, value)
        return part


def _is_real_array(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind in "biuf"


class FactorValues(Reader):
    """Of E or F."""

    def _familiar(self, value: Any) -> Array | None:
        if (
            not _is_real_array(value)
            or (*value.shape, 1)[:2] != self._first.shape
            or value.ndim > 2
        ):
            return None
        return value.reshape(self._first.shape)[self._own].astype(float)

    def _of_any(self, t: float, value: Any) -> Array:
        width, rows = self._first.shape[1], self._rows(t, value, self._first.shape[0])
        if rows.shape[1] != width:
            raise InputError(
                f"{self.name}({t:g}) has {rows.shape[1]} columns, but had {width} at first"
            )
        return np.array(rows.dense().moved(self._first.layout).local)


def _places(rows: Sparse) -> Array:
    """Of the entries of a canonical CSR matrix, in increasing order."""
    owners = np.repeat(np.arange(rows.shape[0], dtype=np.int64), np.diff(rows.indptr))
    return owners * rows.shape[1] + rows.indices


class Entries(Reader):
    """Of A or B, as one column in the pattern that it has at some early times."""

    def __init__(
        self, function: MatrixFunction, name: str, first: Rows, times: list[float]
    ) -> None:
        super().__init__(function, name, first)
        self._places = np.union1d(*(_places(self._local(t, self._call(t))) for t in times))
        self.owners, self._columns = np.divmod(self._places, first.shape[1])
        self._indptr = np.searchsorted(self.owners, np.arange(first.local.shape[0] + 1))

    def _local(self, t: float, value: Any) -> Sparse:
        first, rows = self._first, self._rows(t, value, None)
        if rows.shape != first.shape:
            shapes = ("{} x {}".format(*one.shape) for one in (rows, first))
            raise InputError(
                "{}({:g}) has shape {}, but had {} at first".format(self.name, t, *shapes)
            )
        if not sp.issparse(rows.local):  # all its entries belong to the pattern
            whole = sp.csr_array(np.ones(rows.local.shape))
            whole.data[:] = rows.local.ravel()
            rows = replace(rows, local=whole)
        return rows.moved(first.layout).local.copy()

    def _familiar(self, value: Any) -> Array | None:
        own, shape = self._own, self._first.shape
        if _is_real_array(value) and value.shape == shape:
            entries = value[own].ravel()
        elif sp.issparse(value) and value.shape == shape and value.dtype.kind in "biuf":
            value = value.tocsr()
            indptr = value.indptr[own.start : own.stop + 1]
            stored = slice(indptr[0], indptr[-1])
            is_same = np.array_equal(value.indices[stored], self._columns)
            if not (is_same and np.array_equal(indptr - indptr[0], self._indptr)):
                return None
            entries = value.data[stored]
        else:
            return None
        return entries.astype(float)[:, None] if len(entries) == len(self._places) else None

    def _of_any(self, t: float, value: Any) -> Array:
        rows = self._local(t, value)
        places, entries = _places(rows), rows.data
        with self._first.team.together():
            if np.array_equal(places, self._places):
                return entries[:, None]
            places, result = places[entries != 0], np.zeros(len(self._places))
            if len(new := np.setdiff1d(places, self._places, assume_unique=True)):
                row, column = divmod(int(new[0]), rows.shape[1])
                raise InputError(
                    f"{self.name}({t:g}) has an entry in row {self._first.start + row}, column "
                    f"{column} (counted from 0), but its sparsity pattern must not change. Store "
                    "zeros there from the start, or use TimeVarying."
                )
            result[np.searchsorted(self._places, places)] = entries[entries != 0]
            return result[:, None]

    def matrix(self, entries: Array) -> Rows:
        shape = self._first.local.shape
        local = sp.csr_array((entries, (self.owners, self._columns)), shape=shape)
        return replace(self._first, local=local)
