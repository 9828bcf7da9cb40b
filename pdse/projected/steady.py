"""The steady state T_A G + G T_B^T + E_m S F_m^T = 0, and whether the flow tends to it."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..arrays import EPS, Array, column_norms, is_symmetric, norm_bound
from ..errors import InputError
from .equation import Equation, Projection


def steady_state(equation: Equation, forcing: Array) -> Array:
    schur = equation.schur
    core = schur.leave(schur.solve(0.0, schur.enter(forcing)))
    # The Schur vectors spread rounding evenly; refinement keeps it small where G is small.
    return core + schur.leave(schur.solve(0.0, schur.enter(equation.homogeneous(core) + forcing)))


def _ritz(side: Projection) -> tuple[Array, Array]:
    """The real parts of the Ritz values, and the norms of their residuals."""
    values, vectors = np.linalg.eigh(side.T) if is_symmetric(side.T) else la.eig(side.T)
    return values.real, column_norms(np.abs(side.H @ vectors))


def seems_stable(equation: Equation) -> bool:
    """Whether all Ritz values say that X decays. Raises if converged ones say that it does not."""
    if not (equation.left.size and equation.right.size):
        return True
    left = _ritz(equation.left)
    right = left if equation.is_symmetric else _ritz(equation.right)
    rounding = 16 * EPS * (norm_bound(equation.left.T) + norm_bound(equation.right.T))
    rates, doubt = left[0][:, None] + right[0], left[1][:, None] + right[1]
    # One eigenvalue that grows is no proof until the other side's that damps it is known too.
    certain = (rates >= -rounding) & (doubt <= 1e-6 * np.abs(rates) + 1e3 * rounding)
    if certain.any():
        i, j = np.unravel_index(np.argmax(np.where(certain, rates, -np.inf)), rates.shape)
        raise InputError(
            "there is no steady state: in the direction of time, A and B have eigenvalues with "
            f"real parts {left[0][i]:.3g} and {right[0][j]:.3g}, whose sum is not negative beyond "
            "rounding, so X(t) does not settle. Solve to a finite time."
        )
    return bool(rates.max() < -rounding)
