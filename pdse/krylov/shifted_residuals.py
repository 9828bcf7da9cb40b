"""The residuals that a Krylov space leaves in the shifted systems (z - M^-1 A) x = V start."""

from __future__ import annotations

import functools

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dgtsv, dormqr, dsytrd, dtrsyl, zgtsv

from ..base.arrays import Array, is_symmetric, symmetric_part, triangular_factor
from ..dense.schur import complex_schur

_PANEL = 32  # chosen: the rows that are substituted between two products of matrices


def _tridiagonal(T: Array, block: Array) -> tuple[Array, Array, Array]:
    """The diagonal and subdiagonal of P^T T P, and P^T block. Eigenvectors would cost more."""
    reflectors, diagonal, below, scales, _ = dsytrd(T, lower=True, lwork=32 * len(T))
    workspace = 64 * block.shape[1] + 65 * 64
    rest = dormqr("L", "T", reflectors[1:, :-1], scales, block[1:], workspace)[0]
    return diagonal, below, np.vstack([block[:1], rest])


class ShiftedResiduals:
    """By the Arnoldi relation, the Galerkin solution for z leaves Q H (z - T)^-1 start."""

    def __init__(self, T: Array, H: Array, start: Array) -> None:
        start = triangular_factor(start.T).T if start.shape[1] > 2 else start
        self._is_symmetric = len(T) > 1 and is_symmetric(T)
        if self._is_symmetric:
            *self._bands, turned = _tridiagonal(symmetric_part(T), np.hstack([H.T, start]))
            self.ritz = la.eigvalsh_tridiagonal(*self._bands, lapack_driver="sterf")
            self._H, self._start = turned[:, : len(H)].T, turned[:, len(H) :]
        else:
            self._schur, _, real, imaginary, vectors, _, _ = la.lapack.dgees(lambda *_: 0, T)
            self.ritz = real + 1j * imaginary
            self._H, self._start = H @ vectors, vectors.T @ start

    def _by_tridiagonal(self, z: complex) -> Array:
        diagonal, below = self._bands
        solve, shift = (zgtsv, z) if z.imag else (dgtsv, z.real)
        *_, solution, info = solve(-below, shift - diagonal, -below, self._start)
        return self._H @ (solution if info == 0 else np.full_like(solution, np.inf))

    def _by_real_schur(self, z: float) -> Array:
        shift = z * np.eye(self._start.shape[1])
        solution, scale, _ = dtrsyl(self._schur, shift, self._start, isgn=-1)
        return self._H @ solution / scale

    def _all_at_once(self, points: Array) -> Array:
        """Back substitution in the complex Schur form, whose rows serve all points by products."""
        (R, Q), (size, width) = self._triangular, self._start.shape
        Y, z = np.tile(Q.conj().T @ self._start, len(points)), np.repeat(points, width)
        for last in range(size, 0, -_PANEL):
            first = max(last - _PANEL, 0)
            Y[first:last] += R[first:last, last:] @ Y[last:]
            for row in reversed(range(first, last)):
                Y[row] = (Y[row] + R[row, row + 1 : last] @ Y[row + 1 : last]) / (z - R[row, row])
        both = (self._H @ Q @ Y).reshape(len(self._H), len(points), width).swapaxes(0, 1)
        return np.concatenate([both.real, both.imag], axis=2)

    @functools.cached_property
    def _triangular(self) -> tuple[Array, Array]:
        return complex_schur(self._schur, np.eye(len(self._schur)))

    def at(self, points: Array) -> Array:
        """The stack of H (z - T)^-1 start, up to sign, with any imaginary parts as more columns."""
        if self._is_symmetric:
            both = np.array(list(map(self._by_tridiagonal, points.tolist())))
            return np.concatenate([both.real, both.imag], axis=2) if points.imag.any() else both
        if points.imag.any():
            return self._all_at_once(points)
        return np.array(list(map(self._by_real_schur, points.real.tolist())))
