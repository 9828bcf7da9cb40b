"""Scaling the rows and columns of a matrix so that its entries are about 1."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from ..base.arrays import RUIZ_SWEEPS, Array
from .operator import Operator


def equilibrate(M: Operator) -> tuple[Array, Array]:
    """The logarithms of the unknowns' and equations' scales that make M's entries about 1."""
    diagonal = np.abs(M.diagonal())
    if not M.team.any(np.any(diagonal == 0)):
        logs = np.log(diagonal)
        return (-logs / 2, logs / 2) if M.is_symmetric else (0 * logs, logs)
    d, e = np.ones((2, len(diagonal), 1))
    with closing(M.magnitudes()) as C:  # Ruiz's iteration; a zero row is refused later
        for _ in range(RUIZ_SWEEPS):
            rows, columns = C.apply(d) / e, C.apply(1 / e, transpose=True) * d
            e = e * np.sqrt(np.where(rows > 0, rows, 1))
            d = d / np.sqrt(np.where(columns > 0, columns, 1))
    return np.log(d[:, 0]), np.log(e[:, 0])
