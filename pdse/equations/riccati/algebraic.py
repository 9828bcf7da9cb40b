"""The stabilizing solution of T Y + Y T^T - Y S Y + Q = 0.

It comes from an invariant subspace of the Hamiltonian, and so does not depend on whether Q excites
the unstable modes. Newton's method then restores the digits that the subspace has lost.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, Array, norm, norm_bound, symmetric_part
from ...base.interruption import interruption_point
from ...dense.schur import SchurForm, ordered_schur, real_schur
from .coefficients import Coefficients

# Chosen: the most steps, and the relative change after which the next would be near rounding.
_MOST_SIGN_STEPS, _SIGN_CHANGE = 60, 1e-5
_MOST_NEWTON_STEPS, _REFINED = 40, 1e-11
_SAME_LOOP = 1e-3  # chosen: the change of the gain up to which a Schur form is used again
_ROUGH = 1e-3  # chosen: the last correction of a solution that still counts as one
_IMAGINARY = 1e-7  # chosen, above sqrt(eps): by so much a double eigenvalue may leave the axis


@dataclass(frozen=True)
class SteadyState:
    core: Array
    error: Array  # the next correction
    abscissa: float  # of the closed loop


def _sign(matrix: Array) -> Array | None:
    """By Newton's iteration with determinantal scaling (Byers, Linear Algebra Appl. 85, 1987)."""
    workspace = 64 * len(matrix)
    for _ in range(_MOST_SIGN_STEPS):
        interruption_point()
        factors, pivots, info = la.lapack.dgetrf(matrix)
        if info or not np.isfinite(factors).all():
            return None
        scale = math.exp(np.log(np.abs(np.diag(factors))).mean())
        inverse = la.lapack.dgetri(factors, pivots, workspace, overwrite_lu=True)[0]
        previous, matrix = matrix, matrix / (2 * scale) + scale / 2 * inverse
        if norm(matrix - previous) <= _SIGN_CHANGE * norm(matrix):
            return matrix
    return None


def _by_sign(hamiltonian: Array) -> Array | None:
    if (sign := _sign(hamiltonian)) is None:
        return None
    first, second = np.hsplit(sign - np.eye(len(sign)), 2)  # it annuls [I; Y]
    return -la.lstsq(second, first, lapack_driver="gelsy", cond=0)[0]


def _by_schur(hamiltonian: Array) -> Array | None:
    """Slower, but backward stable (Laub, IEEE Trans. Automat. Control 24, 1979)."""
    _, vectors, count = ordered_schur(hamiltonian, lambda values: values.real > 0)
    x, y = np.vsplit(vectors[:, :count], 2)
    return np.linalg.solve(x.T, y.T) if count == len(x) else None


def _refined(coefficients: Coefficients, Q: Array, core: Array) -> SteadyState | None:
    last, gain = math.inf, None
    for _ in range(_MOST_NEWTON_STEPS):
        interruption_point()
        if not np.isfinite(residual := coefficients.rhs(core, Q)).all():
            return None
        present = coefficients.gain(core)
        if gain is None or norm(present - gain) > _SAME_LOOP * norm(gain):
            gain, loop = present, coefficients.closed_loop(core)
            schur = SchurForm(*2 * real_schur(loop))
            abscissa = float(np.diag(schur.left).max())
            if not abscissa < -EPS * norm_bound(coefficients.T):
                return None
        correction = symmetric_part(schur.from_schur(schur.solve(0.0, schur.to_schur(residual))))
        size = norm(correction)
        if 0.9 * last < size <= _ROUGH * norm(core):
            return SteadyState(core, correction, abscissa)
        core, last = core + correction, size
        if size <= _REFINED * norm(core):
            return SteadyState(core, correction, abscissa)
    return None


@np.errstate(all="ignore")
def stabilizing(
    coefficients: Coefficients, Q: Array, near: Array | None = None
) -> SteadyState | None:
    """None if there is none, or none that double precision can hold.

    If `near` stabilizes, Newton's method needs no subspace to start from.
    """
    if Q.size == 0:
        return SteadyState(Q, Q, -math.inf)
    if near is not None and (found := _refined(coefficients, Q, near)):
        return found
    hamiltonian, unit = coefficients.hamiltonian(Q), coefficients.balance(Q)
    for method in (_by_sign, _by_schur) if np.isfinite(hamiltonian).all() else ():
        try:
            guess = method(hamiltonian)
        except la.LinAlgError:
            continue
        if guess is not None and (found := _refined(coefficients, Q, unit * symmetric_part(guess))):
            return found
    return None


def imaginary_mode(coefficients: Coefficients, Q: Array) -> tuple[float, Array] | None:
    """The highest omega for which i omega is an eigenvalue of the Hamiltonian, and y of [x; y]."""
    hamiltonian = coefficients.hamiltonian(Q)
    if not np.isfinite(hamiltonian).all():
        return None
    values, vectors = np.linalg.eig(hamiltonian)
    margin = _IMAGINARY * np.abs(values) + 1e3 * EPS * norm_bound(hamiltonian)
    if len(on_axis := np.flatnonzero(np.abs(values.real) <= margin)) == 0:
        return None
    highest = on_axis[np.argmax(values.imag[on_axis])]
    return float(values.imag[highest]), vectors[len(Q) :, highest]
