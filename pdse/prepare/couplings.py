"""Diagonal similarities D^-1 C D that undo a bad choice of units, for a matrix C >= 0.

A scaling is given by its logarithms, x = log diag(D). Every function is collective.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse
from ..linalg.operator import Operator, diagonal_rows
from ..parallel.rows import Rows
from ..solvers.context import SolveFailed, SolverContext
from ..solvers.factorization import System
from ..solvers.factory import solve_once

_SWEEPS, _SETTLED = 400, 0.01  # chosen: of Osborne's iteration, and a change of x that ends it
_WIDEST = 200.0  # |x|, beyond which products of two scales and an entry could overflow
# Chosen: the weight of an edge with no reverse, beside 1 for a strong pair, and that of x = start.
_ONE_WAY, _ANCHOR = 1e-5, 1e-11


@dataclass(frozen=True)
class Couplings:
    """C without its diagonal, and for each row a size below which its couplings do no harm."""

    operator: Operator
    harmless: Array

    def sums(self, x: Array) -> tuple[Array, Array]:
        """The row and column sums of D^-1 C D, each at least the harmless size."""
        d = np.exp(x)[:, None]
        rows = (self.operator.apply(d) / d)[:, 0]
        columns = (self.operator.apply(1 / d, transpose=True) * d)[:, 0]
        return np.maximum(rows, self.harmless), np.maximum(columns, self.harmless)

    def imbalance(self, x: Array) -> Array:
        rows, columns = self.sums(x)
        return np.log(rows) - np.log(columns)


def osborne(couplings: Couplings, start: Array) -> Array:
    """Even out each row's sum with its column's, in all rows at once and so by half steps.

    It mends abrupt changes of scale in a few sweeps, but smooth ones only as diffusion would. A
    matrix that is diagonally dominant by rows and by columns is left as it is.
    """
    x, team = start, couplings.operator.team
    for _ in range(_SWEEPS):
        change = couplings.imbalance(x) / 3
        x = np.clip(x + change, -_WIDEST, _WIDEST)
        if team.max(np.abs(change).max(initial=0)) < _SETTLED:
            break
    return x


def _with_data(pattern: Sparse, data: Array) -> Sparse:
    return sp.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def paired(rows: Rows) -> tuple[Sparse, Array, Array]:
    """The pattern of C + C^T, and c_ij and c_ji at each of its entries."""
    both = sp.csr_array(rows.local + 1j * rows.transposed(rows.layout).local)
    both.eliminate_zeros()
    both.sort_indices()
    return both, both.data.real, both.data.imag


def symmetrizing(
    couplings: Couplings, start: Array, prefix: str, context: SolverContext
) -> Array | None:
    """The x that makes c_ij = c_ji in the sense of least squares, or None if the solve fails.

    An entry with no reverse is brought to the size of its row and column. The result does not
    depend on the units that C came in, but it also takes out true convection.
    """
    operator, d = couplings.operator.entries, np.exp(start)
    sizes = np.sqrt(np.sqrt(couplings.sums(start)).prod(axis=0))  # their products are rates
    with closing(operator.scaled(1 / (d * sizes), d / sizes)) as relative:
        rows = Rows(operator.team, operator.layout, relative.local_rows())
    pattern, forward, backward = paired(rows)
    is_pair = (forward > 0) & (backward > 0)
    logs = [np.log(np.where(entries > 0, entries, 1)) for entries in (forward, backward)]
    gaps = (logs[0] - logs[1]) / np.where(is_pair, 2, 1)  # the wanted x_i - x_j
    weights = np.clip(np.sqrt(forward) * np.sqrt(backward), _ONE_WAY, 1)

    edges = _with_data(pattern, weights)
    degrees = diagonal_rows(edges.sum(axis=1) + _ANCHOR, rows.start, operator.size)
    laplacian = Operator.of_rows(replace(rows, local=sp.csr_array(degrees - edges)))
    system = System(laplacian, "the balancing", prefix, context)
    try:
        correction = solve_once(system, _with_data(pattern, weights * gaps).sum(axis=1)[:, None])
    except SolveFailed:
        return None
    x = start + correction[:, 0]
    return None if operator.team.any(np.any(np.abs(x) > _WIDEST)) else x
