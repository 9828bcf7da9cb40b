"""The graph of a sparse matrix, with an edge from j to i for each entry a_ij."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ..base.arrays import Array, canonical_csr
from ..parallel.rows import Rows
from .gershgorin import symmetrized
from .operator import Operator

# Chosen: a path crosses between ranks this often only if the rows are badly numbered.
_CROSSINGS = 64


def edges_of(matrices: Sequence[Operator]) -> Operator:
    """A new operator: the sum of their entries' magnitudes."""
    like, local = matrices[0], sum(abs(one.entries.local_rows()) for one in matrices)
    return Operator.of_rows(Rows(like.team, like.layout, canonical_csr(local)))


def reached(magnitudes: Operator, seeds: Array) -> tuple[Array, float]:
    """This rank's rows to which a path from a seed leads, and a bound on the edges that it needs.

    All rows and inf, if that takes too long to tell. The operator's entries must not be negative.
    """
    team, count = magnitudes.team, len(seeds)
    edges = sp.csr_array(magnitudes.local_rows()[:, magnitudes.rows].T)
    edges.eliminate_zeros()
    found, new, length = np.zeros(count, dtype=bool), seeds, 0.0
    for _ in range(_CROSSINGS + 2 * team.size):
        if not team.any(new.any()):
            return found, length
        # Search this rank's part from one further vertex, which leads to all new rows.
        indices = np.concatenate([edges.indices, np.flatnonzero(new).astype(edges.indices.dtype)])
        indptr = np.append(edges.indptr, len(indices)).astype(indices.dtype)
        graph = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(count + 1,) * 2)
        order, before = breadth_first_order(graph, count)
        found[order[1:]], last, depth = True, order[-1], 0
        while last != count:
            last, depth = before[last], depth + 1
        length += float(team.max(depth))
        new = (magnitudes.apply(1.0 * found[:, None])[:, 0] > 0) & ~found
    return np.ones(count, dtype=bool), math.inf


def reachable(magnitudes: Operator, seeds: Array) -> Array:
    return reached(magnitudes, seeds)[0]


def largest_in_part(edges: Operator, sizes: Array) -> Array:
    """For each row, the largest size in its part of an undirected graph, to a factor of 10."""
    largest = np.zeros(len(sizes))
    while top := edges.team.largest(sizes[largest == 0]):
        is_new = reachable(edges, (sizes >= top / 10) & (largest == 0)) & (largest == 0)
        largest[is_new] = top
    return largest


def undirected_edges(A: Operator, M: Operator | None) -> Operator:
    """A new operator."""
    with closing(edges_of([A, M] if M else [A])) as directed:
        return symmetrized(directed)
