"""The rows that a source can reach. In all others X is zero, and rounding must not enter them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing

import numpy as np

from ..base.arrays import Array, ratio
from ..base.side import Side
from ..linalg import block_vectors, graph
from ..linalg.gershgorin import disc_ends
from ..linalg.operator import Operator, are_assembled
from ..parallel.rows import listed
from .pencil import Pencil

_MOST_PRODUCTS = 10_000


def disc_bound(pencil: Pencil, A: Operator, rows: Array) -> float:
    """Gershgorin's on mu_2(M^-1 A) in some rows, at least 0."""
    M = pencil.M
    if pencil.is_constrained or not (are_assembled(A, M) and pencil.has_adjoint):
        return math.inf
    ends = np.maximum(disc_ends(A), 0)
    if M:  # rate M - S is diagonally dominant if M's own margins make up for those of -S
        margins = 2 * M.diagonal() - M.row_sizes
        is_dominant = not pencil.team.any(np.any(margins[rows] < 0))
        ends = ratio(ends, is_dominant * np.maximum(margins, 0))
    return float(pencil.team.max(ends[rows].max(initial=0)))


def uncoupled_rates(pencil: Pencil) -> Array:
    """The sign of a_ii / m_ii in rows with no other entry in A or M, and NaN in the rest."""
    A, M = pencil.A, pencil.M
    is_uncoupled = A.uncoupled_rows() & (M.uncoupled_rows() if M else True)
    return np.where(
        is_uncoupled, np.sign(A.diagonal()) * (np.sign(M.diagonal()) if M else 1), np.nan
    )


def connected_rows(matrices: Sequence[Operator], seeds: Array) -> Array:
    """Those to which the matrices' graph leads from the seeds."""
    dense = np.any([one.dense_rows for one in matrices], axis=0)
    with closing(graph.edges_of(matrices)) as edges:
        return graph.reachable(edges, seeds | dense)


def reachable_rows(pencil: Pencil, seeds: Array) -> Array:
    """The rows in which a Krylov vector from these may be nonzero, as far as that matters."""
    everywhere = np.ones_like(seeds)
    if not (pencil.is_assembled and pencil.team.any(not seeds.all())):
        return everywhere
    if disc_bound(pencil, pencil.A, everywhere) <= 0:  # no mode can grow from rounding errors
        return seeds | np.isnan(uncoupled_rates(pencil))
    return connected_rows(list(filter(None, (pencil.A, pencil.M))), seeds)


def reachable_by_all(pencil: Pencil, operators: Sequence[Operator], seeds: Array) -> Array:
    """Those in which X may come to be nonzero under M and the operators; all, if X stays zero."""
    has_entries = pencil.is_assembled and all(one.entries.is_assembled for one in operators)
    if not (has_entries and pencil.team.any(not seeds.all()) and pencil.team.any(seeds.any())):
        return np.ones_like(seeds)
    return connected_rows(list(filter(None, (*operators, pencil.M))), seeds)


def reachable_by_products(pencil: Pencil, seeds: Array) -> Array:
    """The same for an operator with no entries, at one product for each step of a path."""
    reached, weights = seeds, 2 + pencil.A.probe(seed=6)
    for _ in range(_MOST_PRODUCTS):
        vector = reached[:, None] * weights
        images = block_vectors.hstack(pencil.apply(vector), pencil.apply_mass(vector))
        new = images.any(axis=1) & ~reached
        if not pencil.team.any(new.any()):
            return reached
        reached = reached | new
    return np.ones_like(seeds)


def growing_row_warnings(pencil: Pencil, reachable: Array) -> list[str]:
    if not (pencil.is_assembled and pencil.team.any(not reachable.all())):
        return []
    grows = ~reachable & (uncoupled_rates(pencil) > 0)
    total, shown = listed(pencil.team, pencil.A.rows.start, grows)
    name, what = pencil.side.operator, "rows" if pencil.side is Side.LEFT else "columns"
    return [
        f"{name} has {total} {what} with only a diagonal entry, whose sign makes them grow "
        f"({what} {shown}, counted from 0). Nothing feeds them, so X is zero there. If they are "
        "Dirichlet nodes, give them the other sign or remove them."
    ] * (total > 0)
