"""The relative units of parts that a pencil does not couple, and so cannot tell.

A part with a small source and large outputs is lost in X's norm, but not in a gain or a transfer
function. It is scaled up as far as it counts there.
"""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from ..base.arrays import Array, ratio
from ..linalg.graph import largest_in_part, undirected_edges
from ..linalg.operator import Operator

_WORTHWHILE = 100.0  # chosen: a smaller factor costs X's small parts four digits at most


def scales_of_parts(A: Operator, M: Operator | None, sources: Array, outputs: Array) -> Array:
    """The logarithms of their units, which are at most 0.

    `sources` and the columns of `outputs` are each row's sizes, over the root of its rate.
    """
    team = A.team
    with closing(undirected_edges(A, M)) as edges, team.together():
        own = ratio(largest_in_part(edges, sources), team.largest(sources))
        if not team.any(np.any((own > 0) & (own < 1 / _WORTHWHILE))):
            return np.zeros(len(sources))
        products = own[:, None] * outputs
        shares = ratio(products, team.max(products.max(axis=0, initial=0))).max(axis=1, initial=0)
        factors = ratio(np.sqrt(largest_in_part(edges, shares)), own)
    return -np.log(np.where((factors > _WORTHWHILE) & (factors < math.inf), factors, 1))
