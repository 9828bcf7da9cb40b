"""Renumbering a badly numbered mesh for an iterative solver, by a graph partitioner.

If most neighbours of a row lie on other ranks, each product sends nearly the whole vector, and
smoothers, which work within a rank, decay to Jacobi's. A solve pays for two permutations.
"""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, canonical_csr
from ..linalg.operator import Operator, to_petsc
from ..parallel.petsc import PETSc, Vec, has_package
from ..parallel.rows import Rows

# Chosen: the share of the entries that couple ranks from which partitioning pays. Slices of a cube
# that are two points thick have 1/7.
_SCATTERED = 0.2


def _partitioner() -> str | None:
    return next(filter(has_package, ("parmetis", "ptscotch")), None)


def is_badly_numbered(operator: Operator, block_size: int, fewest_rows: int) -> bool:
    """And whether that can be mended."""
    team, rows, counts = operator.team, operator.rows, np.diff(operator.layout)
    if team.size == 1 or not (operator.is_assembled and _partitioner()):
        return False
    if counts.min() < fewest_rows or np.any(counts % block_size):
        return False
    columns = operator.local_rows().indices
    remote = team.sum(np.count_nonzero((columns < rows.start) | (columns >= rows.stop)))
    return bool(remote > _SCATTERED * operator.nonzeros)


def _node_graph(operator: Operator, block_size: int) -> Rows:
    """Symmetric, and with a diagonal, which PETSc removes."""
    entries, layout = sp.coo_array(operator.local_rows()), operator.layout // block_size
    shape = entries.shape[0] // block_size, int(layout[-1])
    places = entries.row // block_size, entries.col // block_size
    graph = sp.csr_array((np.ones(entries.nnz), places), shape=shape)
    mirrored = Rows(operator.team, layout, graph).transposed(layout).local
    diagonal = sp.eye_array(*shape, k=int(layout[operator.team.rank]))
    return Rows(operator.team, layout, canonical_csr(graph + mirrored + diagonal))


def _new_rows(operator: Operator, block_size: int) -> Array:
    """The present numbers of the rows that this rank is to hold."""
    with ExitStack() as objects:
        graph = to_petsc(_node_graph(operator, block_size))
        partitioning, owners = PETSc.MatPartitioning().create(operator.team.comm), PETSc.IS()
        for item in (graph, partitioning, owners):
            objects.callback(item.destroy)
        partitioning.setAdjacency(graph)
        partitioning.setType(_partitioner())
        partitioning.apply(owners)
        owner = np.repeat(owners.indices, block_size)
    order = np.argsort(owner, kind="stable")
    ranks, starts = np.unique(owner[order], return_index=True)
    shares = np.split(operator.rows.start + order, starts[1:])
    received = operator.team.exchange(dict(zip(ranks.tolist(), shares, strict=True)))
    return np.concatenate([order[:0], *received])


class Partition:
    """Collective. Call `close`."""

    def __init__(self, operator: Operator, block_size: int) -> None:
        rows, team = _new_rows(operator, block_size), operator.team
        self._layout = np.cumsum([0, *team.allgather(len(rows))])
        self._rows = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=team.comm)
        self._old = operator.matrix.createVecRight()
        self._new = PETSc.Vec().createMPI((len(rows), operator.size), comm=team.comm)
        self._scatter = PETSc.Scatter().create(self._old, self._rows, self._new, None)

    def close(self) -> None:
        for item in (self._scatter, self._new, self._old, self._rows):
            item.destroy()

    def renumbered(self, operator: Operator) -> Operator:
        """A new operator."""
        operator.team.meet()
        matrix = operator.matrix.createSubMatrix(self._rows, self._rows)
        return Operator(operator.team, self._layout, matrix)

    def _move(self, block: Array, source: Vec, target: Vec, mode: str) -> Array:
        result = np.empty((target.local_size, block.shape[1]), order="F")
        for column, moved in zip(block.T, result.T, strict=True):
            source.array_w[:] = column
            self._scatter.scatter(source, target, mode=mode)
            moved[:] = target.array_r
        return result

    def forward(self, block: Array) -> Array:
        return self._move(block, self._old, self._new, "forward")

    def backward(self, block: Array) -> Array:
        return self._move(block, self._new, self._old, "reverse")
