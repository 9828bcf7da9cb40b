"""Algebraic unknowns that are fixed only up to a constant, as the pressure of an enclosed flow is.

In each connected set of them, one is pinned to zero in place of an equation that the others imply.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Sparse
from ...errors import InputError
from ...krylov.constrained.constraints import Kind, block_of, column
from ...linalg import graph
from ...linalg.operator import Operator
from ...parallel.rows import Rows
from ...parallel.team import Team
from .structure import Kinds

# Chosen, for entries from a quadrature: a sum beside its terms, and a zero beside its neighbours.
_CANCELS, _ZERO = 1e-13, 1e-14
_MOST_SETS = 200  # chosen: each takes a search through the graph


@dataclass(frozen=True)
class _Floating:
    """A connected set of a matrix's columns whose sum is zero, on this rank."""

    columns: Array
    rows: Array  # algebraic, and next to those columns


@dataclass(frozen=True)
class Gauge:
    """This rank's part."""

    sets: list[Array]  # of unknowns, whose mean is made zero in the answer
    rows: Array  # the equations among which one of each set is redundant
    columns: Array  # all unknowns that may float
    multipliers: Array  # as they were before the pins
    # Combinations, with unequal weights, of the dropped equations and of the pinned unknowns:
    of_rows: Array
    of_columns: Array
    dropped_row: Array  # the first of A's rows, as a column
    dropped_column: Array  # the second of its columns

    def centred(self, team: Team, block: Array) -> Array:
        block = block.copy("F") if self.sets else block
        for members in self.sets:
            sums = team.sum([*block[members].sum(axis=0), np.count_nonzero(members)])
            block[members] -= sums[:-1] / sums[-1]
        return block


def _first(operator: Operator, mask: Array) -> int | None:
    mine = operator.rows.start + np.flatnonzero(mask)
    first = operator.team.min(mine.min(initial=operator.size))
    return int(first) if first < operator.size else None


def _only(operator: Operator, *indices: int) -> Array:
    return np.isin(np.arange(operator.rows.start, operator.rows.stop), indices)


def _bipartite(rows: Rows) -> Operator:
    """The graph in which vertex 2 i is row i, and 2 j + 1 is column j."""
    height, width = rows.local.shape
    one, other = sp.coo_array(rows.local), sp.coo_array(rows.transposed(rows.layout).local)
    places = np.r_[2 * one.row, 2 * other.row + 1], np.r_[2 * one.col + 1, 2 * other.col]
    local = sp.csr_array((np.ones(len(places[0])), places), shape=(2 * height, 2 * width))
    return Operator.of_rows(Rows(rows.team, 2 * rows.layout, local))


def _floating_sets(A: Operator, rows: Array, columns: Array) -> list[_Floating]:
    """Among the algebraic columns. `rows` are the algebraic rows."""
    team, ones = A.team, np.ones((len(rows), 1))
    block = Rows(team, A.layout, block_of(A, ones[:, 0], columns))
    with closing(A.magnitudes()) as magnitudes:
        sizes = magnitudes.apply(ones, transpose=True)
    with closing(Operator.of_rows(Rows(team, A.layout, 1.0 * (block.local != 0)))) as pattern:
        # An entry that should be zero is small beside both its row and its column.
        beside = np.minimum(pattern.apply(sizes)[:, 0], A.row_sizes)
    sums, terms = np.abs(block.local.sum(axis=1)), abs(block.local).sum(axis=1)
    is_anchor = sums > np.maximum(_CANCELS * terms, _ZERO * beside)
    found = list[_Floating]()
    with closing(_bipartite(block)) as edges:

        def reached(of_rows: Array, of_columns: Array) -> Array:
            return graph.reachable(edges, np.column_stack([of_rows, of_columns]).ravel())

        left = columns & (sizes[:, 0] > 0) & ~reached(is_anchor, ones[:, 0] == 0)[1::2]
        while (first := _first(A, left)) is not None and len(found) < _MOST_SETS:
            members = reached(ones[:, 0] == 0, _only(A, first))
            with closing(A.magnitudes()) as magnitudes:
                near = members[::2] | (magnitudes.apply(column(members[::2]))[:, 0] > 0)
            found.append(_Floating(members[1::2] & left, near & rows))
            left = left & ~members[1::2]
    return found


def _pins(A: Operator, sets: list[_Floating]) -> list[tuple[int, int]]:
    """A row and a column for each set. The same index keeps a symmetric matrix so."""
    pins = list[tuple[int, int]]()
    for one in sets:
        free = one.rows & ~_only(A, *(row for row, _ in pins))
        both, row, pinned = (_first(A, mask) for mask in (free & one.columns, free, one.columns))
        if row is None or pinned is None:
            raise InputError(
                "the pencil is singular: some algebraic unknowns enter only by their differences, "
                "and no algebraic equation is redundant in return"
            )
        pins.append((row, pinned) if both is None else (both, both))
    return pins


def pinned(A: Operator, kinds: Kinds) -> tuple[Sparse, Gauge] | None:
    """A's rows with the pins, if any are needed. If not its columns, its rows may sum to zero."""
    rows, columns = kinds.rows != Kind.DIFFERENTIAL, kinds.columns != Kind.DIFFERENTIAL
    if sets := _floating_sets(A, rows, columns):
        pins, members = _pins(A, sets), [one.columns for one in sets]
        rows, columns = np.any([one.rows for one in sets], axis=0), np.any(members, axis=0)
    else:
        with closing(A.transposed()) as transposed:
            sets = _floating_sets(transposed, columns, rows)
        if not sets:
            return None
        pins, members = [(row, at) for at, row in _pins(A, sets)], []
        rows = np.any([one.columns for one in sets], axis=0)
        columns = np.any([one.rows for one in sets], axis=0)
    dropped, fixed = (_only(A, *indices) for indices in zip(*pins, strict=True))
    left, right = (column(mask) * (2 + A.probe()) for mask in (dropped, fixed))
    multipliers = kinds.columns == Kind.MULTIPLIER
    gauge = Gauge(
        members, rows, columns, multipliers, left, right, A.apply(left, True), A.apply(right)
    )
    local = sp.lil_array((len(rows), A.size))
    for row, at in pins:
        if A.rows.start <= row < A.rows.stop:
            local[row - A.rows.start, at] = -A.row_sizes[row - A.rows.start]
    return sp.csr_array(block_of(A, ~dropped, ~fixed) + sp.csr_array(local)), gauge
