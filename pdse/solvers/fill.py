"""Predicting what a sparse factorization would cost, from the graph alone.

A breadth-first search cuts the graph into levels. The widest level is about as large as the top
separator of a nested dissection, w, and the factorization takes about w^3 operations: the width
is sqrt(n) on a surface, where factoring pays, and n^(2/3) in a volume, where it soon does not.
"""

from __future__ import annotations

import math
import weakref
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Sparse, bandwidth
from ..base.policy import current
from ..linalg.operator import Operator

_SEARCHES = 4  # the most components of the graph that are looked at


@dataclass(frozen=True)
class Fill:
    work: float  # w^3 for each nonzero
    bytes: float

    @property
    def is_surface(self) -> bool:
        return self.work < current().solvers.most_surface_work


def _bandwidth(operator: Operator, graph: Sparse) -> float:
    """max |i - j| over the entries. So many consecutive rows separate the graph."""
    return float(operator.team.max(bandwidth(graph.indptr, graph.indices, operator.rows.start)))


def _separator_width(operator: Operator, graph: Sparse, limit: float) -> float:
    team, first = operator.team, operator.rows.start
    degree = np.diff(graph.indptr)
    unseen = degree > 1
    # A few dense rows put everything into one level, yet cost a factorization little.
    unseen &= degree < 100 + 20 * operator.nonzeros / operator.size
    widest = seen = 0
    for _ in range(_SEARCHES):
        front = np.concatenate(team.allgather(first + np.flatnonzero(unseen)[:1]))[:1]
        levels = 0
        while front.size:
            local = front[(front >= first) & (front < operator.rows.stop)] - first
            local = np.unique(local[unseen[local]])
            unseen[local] = False
            counts = degree[local]
            # Where those rows' entries stand in the CSR arrays: indptr[i] + 0, 1, ... for each i.
            entries = np.repeat(graph.indptr[local] - np.cumsum(counts) + counts, counts)
            neighbours = graph.indices[entries + np.arange(len(entries))]
            widths, fronts = zip(*team.allgather((len(local), neighbours)), strict=True)
            front, levels = np.concatenate(fronts), levels + 1
            widest, seen = max(widest, sum(widths)), seen + sum(widths)
            if widest > limit:
                return widest
            if levels > 2 * operator.size / limit:  # so many levels can only be narrow ones
                return max(widest, math.sqrt(operator.size))
        if seen > operator.size / 2:
            break
    return widest


_predicted: weakref.WeakKeyDictionary[Operator, Fill] = weakref.WeakKeyDictionary()


def predict_fill(operator: Operator) -> Fill:
    if operator not in _predicted:
        is_small = operator.size < current().solvers.fewest_rows_to_predict
        _predicted[operator] = Fill(0.0, 0.0) if is_small else _predict(operator)
    return _predicted[operator]


def assume_fill(operator: Operator, fill: Fill) -> None:
    _predicted[operator] = fill


def share_fill(operator: Operator, like: Operator) -> None:
    """Spare the search, if it has been made for a matrix of the same mesh and stencil."""
    if like in _predicted and abs(operator.nonzeros - like.nonzeros) <= operator.size:
        _predicted[operator] = _predicted[like]


def is_volume(operator: Operator) -> bool:
    """Also a small one, whose fill is not worth predicting otherwise."""
    if not operator.is_assembled or operator.size < current().solvers.fewest_rows_for_polynomials:
        return False
    fill = predict_fill(operator)
    return not (fill if fill.work else _predict(operator)).is_surface


def _predict(operator: Operator) -> Fill:
    size, nonzeros = operator.size, max(operator.nonzeros, 1)

    def with_separator(width: float) -> Fill:
        # The fill of a surface, and of a volume's top separators. 11 bytes hold an entry and its
        # share of the indices and the workspace. Both are rough.
        entries = nonzeros * math.log2(size) + 8 * width**2
        return Fill(width**3 / nonzeros, 11 * entries)

    graph = operator.local_rows()
    # The search costs a collective for each of some sqrt(n) levels, which a narrow band spares.
    if (banded := with_separator(band := _bandwidth(operator, graph))).is_surface:
        return banded
    widest = (current().solvers.most_fill_work * nonzeros) ** (1 / 3)  # that could still pay
    return with_separator(min(_separator_width(operator, graph, widest), band))
