"""The relative units of parts that a pencil does not couple, and so cannot tell.

A part with a small source and large outputs is lost in X's norm, but not in a gain or a transfer
function. It is scaled up as far as it counts there.
"""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from ..base.arrays import Array, ratio
from ..linalg.gershgorin import symmetrized
from ..linalg.graph import edges_of, reachable
from ..linalg.operator import Operator

_WORTHWHILE = 100.0  # chosen: a smaller factor costs X's small parts four digits at most


def _largest_in_part(edges: Operator, sizes: Array) -> Array:
    """For each row, the largest size in its connected part, to a factor of 10."""
    largest = np.zeros(len(sizes))
    while top := edges.team.largest(sizes[largest == 0]):
        is_new = reachable(edges, (sizes >= top / 10) & (largest == 0)) & (largest == 0)
        largest[is_new] = top
    return largest


def scales_of_parts(A: Operator, M: Operator | None, sources: Array, outputs: Array) -> Array:
    """The logarithms of their units, which are at most 0.

    `sources` and the columns of `outputs` are each row's sizes, over the root of its rate.
    """
    team = A.team
    with closing(edges_of([A, M] if M else [A])) as directed:
        edges = symmetrized(directed)
    with closing(edges), team.together():
        own = ratio(_largest_in_part(edges, sources), team.largest(sources))
        if not team.any(np.any((own > 0) & (own < 1 / _WORTHWHILE))):
            return np.zeros(len(sources))
        products = own[:, None] * outputs
        shares = ratio(products, team.max(products.max(axis=0, initial=0))).max(axis=1, initial=0)
        factors = ratio(np.sqrt(_largest_in_part(edges, shares)), own)
    return -np.log(np.where((factors > _WORTHWHILE) & (factors < math.inf), factors, 1))
