"""Complex matrices as real ones, with the rows Re x_0, Im x_0, Re x_1, ..."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array
from ..parallel.rows import Rows


def real_blocks(matrix: Array) -> Array:
    """With [[Re z, -Im z], [Im z, Re z]] for each entry z."""
    result = np.empty((2 * len(matrix), 2 * matrix.shape[1]))
    result[:, ::2], result[:, 1::2] = interleave(matrix), interleave(1j * matrix)
    return result


def real_rows(rows: Rows, keeps_zeros: bool = False) -> Rows:
    """The pattern of a function of time must not depend on the phases of its entries."""
    if not sp.issparse(rows.local):
        return Rows(rows.team, 2 * rows.layout, real_blocks(rows.local), rows.origin)
    local: Any = rows.local
    blocks = real_blocks(local.data[:, None]).reshape(-1, 2, 2)
    shape = 2 * local.shape[0], 2 * local.shape[1]
    real = sp.csr_array(sp.bsr_array((blocks, local.indices, local.indptr), shape=shape))
    if not keeps_zeros:
        real.eliminate_zeros()
    return Rows(rows.team, 2 * rows.layout, real, rows.origin)


def interleave(block: Array) -> Array:
    """A complex block as a real one, with the rows Re x_0, Im x_0, Re x_1, ..."""
    both = np.empty((2 * len(block), block.shape[1]), order="F")
    both[::2], both[1::2] = block.real, block.imag
    return both


def joined(block: Array) -> Array:
    """The inverse of `interleave`."""
    return block[::2] + 1j * block[1::2]
