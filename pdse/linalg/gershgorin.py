"""Gershgorin's discs for the symmetric part of a matrix."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from ..base.arrays import EPS, Array, Sparse
from ..parallel.rows import Rows
from .operator import Operator, check_products


def symmetrized(A: Operator, sign: float = 1.0) -> Operator:
    if not A.is_assembled:
        check_products(A, "the operator", transpose=True)

        def product(block: Array) -> Array:
            return sign / 2 * (A.multiply(block) + A.multiply(block, transpose=True))

        return Operator.of_products(A.team, A.layout, product, product)
    rows = Rows(A.team, A.layout, A.local_rows())
    local: Sparse = sign / 2 * (rows.local + rows.transposed(A.layout).local)
    local.sum_duplicates()
    return Operator.of_rows(replace(rows, local=local))


def has_negative_couplings(A: Operator) -> bool:
    """Beyond the rounding of its rows' sums."""
    diagonal, sizes = A.diagonal(), A.row_sizes
    shortfall = sizes - np.abs(diagonal) - (A.apply(np.ones((len(sizes), 1)))[:, 0] - diagonal)
    return A.team.any(np.any(shortfall > 8 * EPS * sizes))


def disc_ends(A: Operator) -> Array:
    """The right ends of the Gershgorin discs of (A + A^T) / 2; 0 if positive by rounding alone."""
    diagonal, sizes = A.diagonal(), A.row_sizes
    if not A.is_symmetric:
        if has_negative_couplings(A):  # which may cancel
            with closing(symmetrized(A)) as S:
                sizes = S.row_sizes
        else:
            ones = np.ones((len(sizes), 1))
            column_sums = A.apply(ones, transpose=True)[:, 0] - diagonal + np.abs(diagonal)
            sizes = (sizes + column_sums) / 2
    ends = diagonal + sizes - np.abs(diagonal)
    return np.where((ends > 0) & (ends <= 8 * EPS * sizes), 0, ends)
