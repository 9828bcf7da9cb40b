"""What the Ritz values say of whether X(t) settles: it does if all Re(lambda_A + lambda_B) < 0."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, column_norms, is_symmetric, norm_bound
from .projection import Projection

# Chosen: a Ritz value may be an eigenvalue once its residual is this small beside it.
_RITZ_TOLERANCE = 1e-6


class Decay(Enum):
    YES = auto()
    UNRESOLVED = auto()  # a larger space may tell
    DOUBTFUL = auto()  # converged Ritz values do not decay, which is no proof if A is non-normal


def _ritz(side: Projection) -> tuple[Array, Array]:
    """The real parts of the Ritz values, and the norms |H y| of their residuals."""
    if len(side.H) == 0:  # LAPACK gives a 2 x 2 block of the Schur form equal diagonal entries
        return np.diag(side.schur[0]), np.zeros(side.size)
    modes = side.modes if is_symmetric(side.T) else None
    values, vectors = (modes.values, modes.vectors) if modes else la.eig(side.T)
    return values.real, column_norms(np.abs(side.H @ vectors))


def ritz_decay(left: Projection, right: Projection) -> Decay:
    if not (left.size and right.size):
        return Decay.YES
    left_rates, left_residuals = ritz = _ritz(left)
    right_rates, right_residuals = ritz if right is left else _ritz(right)
    rounding = 16 * EPS * (norm_bound(left.T) + norm_bound(right.T))
    rates = left_rates[:, None] + right_rates
    residuals = left_residuals[:, None] + right_residuals
    # One eigenvalue that grows is no proof until the other side's that damps it is known too.
    is_converged = residuals <= _RITZ_TOLERANCE * np.abs(rates) + 1e3 * rounding
    is_lasting = is_converged & (rates >= -rounding)
    if is_lasting.any():
        return Decay.DOUBTFUL
    return Decay.YES if rates.max() < -rounding else Decay.UNRESOLVED
