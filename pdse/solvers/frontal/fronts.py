"""The fronts of a sparsity pattern, which serve every matrix that has it."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base import compiled
from ...base.arrays import Array, Sparse
from ...parallel.petsc import PETSc, has_package
from ...parallel.runtime import MPI
from ..context import SolveFailed

_ZEROS = 6  # tuned on Example 1: the explicit zeros that cost as much as one more front
_DISSECTION = 1e4  # measured on an elastic cube: the operations that it costs for each entry
_WIDEST = 46_340  # derived: places in a front are counted in 32 bits


def library() -> ctypes.CDLL | None:
    return compiled.kernel(__file__)


def _graph(starts: Array, columns: Array) -> Sparse:
    """The pattern of A + A^T."""
    size = len(starts) - 1
    pattern = sp.csr_array((np.ones(len(columns), bool), columns, starts), shape=(size, size))
    return sp.csr_array(pattern + pattern.T)


def _ordering(graph: Sparse, kind: str) -> Array:
    starts, columns = (np.asarray(one, PETSc.IntType) for one in (graph.indptr, graph.indices))
    arrays = starts, columns, np.zeros(len(columns))  # whose pages are never touched
    matrix = PETSc.Mat().createAIJWithArrays(graph.shape, arrays, comm=MPI.COMM_SELF)
    rows, same = matrix.getOrdering(kind)
    order = rows.getIndices().astype(np.int32)
    for item in (rows, same, matrix):
        item.destroy()
    return order


class _Tree(NamedTuple):
    """Of an elimination, with each column's entries in L and its front."""

    order: Array
    position: Array
    parent: Array
    counts: Array
    front: Array

    @classmethod
    def of(cls, graph: Sparse, edges: tuple[Array, Array], work: Array, kind: str) -> _Tree:
        n = graph.shape[0]
        own = cls(
            _ordering(graph, kind), *(np.zeros(n + extra, np.int32) for extra in (0, 0, 1, 0))
        )
        compiled.call(library(), "pdse_group", n, *edges, _ZEROS, *own, work)
        return own

    @property
    def operations(self) -> float:
        return float(np.sum(self.counts[:-1].astype(float) ** 2))


def _cheapest_tree(graph: Sparse, edges: tuple[Array, Array], work: Array) -> _Tree:
    """Minimum degree is far faster than dissection, and on a surface nearly as good."""
    first = _Tree.of(graph, edges, work, "amd" if has_package("cholmod") else "nd")
    if first.operations < _DISSECTION * graph.nnz or not has_package("metis"):
        return first
    return min(first, _Tree.of(graph, edges, work, "metisnd"), key=lambda one: one.operations)


@dataclass(frozen=True)
class Fronts:
    """Rows are numbered in the order of elimination, and children come before their parents."""

    row_starts: Array  # of each front, in `rows`
    offsets: Array  # of each front, in the stacks
    position: Array  # of each of the matrix's rows, in that order
    pivots: Array  # how many of its rows each front eliminates: the first
    parent: Array
    rows: Array
    cuts: Array  # of each front, in the next two
    sources: Array  # the indices of the matrix's entries,
    places: Array  # and theirs in their fronts
    stacked: int  # the entries of the stacks

    @classmethod
    def of(cls, starts: Array, columns: Array) -> Fronts:
        """For the pattern of a CSR matrix without duplicates, in 32-bit integers."""
        kernels, graph, n = library(), _graph(starts, columns), len(starts) - 1
        edges = np.asarray(graph.indptr, np.int32), np.asarray(graph.indices, np.int32)
        work = np.empty(4 * (n + 1), np.int32)
        order, position, tree, counts, front = _cheapest_tree(graph, edges, work)

        pivots = np.bincount(front).astype(np.int32)
        count, last = len(pivots), np.cumsum(pivots) - 1
        parent = np.append(front, np.int32(count))[tree[last]]
        heights = pivots + counts[last] - 1
        if heights.max() > _WIDEST:
            raise SolveFailed(f"a front would have {heights.max():,} rows")
        row_starts = np.append(0, np.cumsum(heights, dtype=np.int64))
        rows, ends = np.empty(row_starts[-1], np.int32), row_starts[:-1].copy()
        compiled.call(
            kernels, "pdse_list_rows", n, *edges, order, position, front, parent, ends, rows
        )

        cuts, (sources, places) = (
            np.zeros(count + 2, np.int32),
            np.empty((2, len(columns)), np.int32),
        )
        arguments = starts, columns, position, front, row_starts, rows, cuts, sources, places, work
        compiled.call(kernels, "pdse_place_entries", n, count, *arguments)
        stack, offsets, peaks = np.empty(count, np.int8), ends, np.zeros(2, np.int64)
        compiled.call(
            kernels, "pdse_stack_fronts", count, parent, row_starts, stack, offsets, peaks
        )
        offsets += peaks[0] * stack
        arrays = row_starts, offsets, position, pivots, parent, rows, cuts, sources, places
        return cls(*arrays, int(peaks.sum()))

    @property
    def panels(self) -> Array:
        """The entries in each front's columns of pivots."""
        return np.diff(self.row_starts) * self.pivots

    @property
    def entries(self) -> int:
        """Of L below its diagonal."""
        return int(np.sum(self.panels - self.pivots.astype(np.int64) * (self.pivots + 1) // 2))

    def as_struct(self) -> Array:
        """_factors.c's Fronts."""
        arrays = [one for one in vars(self).values() if isinstance(one, np.ndarray)]
        addresses = [one.ctypes.data for one in arrays]
        return np.array([len(self.position), len(self.pivots), *addresses], np.uintp)
