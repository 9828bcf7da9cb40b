"""What the projection for a random vector w proves of the whole operator.

The Galerkin solution x(z) of (z - A) x = w leaves the residual Q r(z). For an eigenvalue z with the
left unit vector l, |r(z)| >= |l^T w|. And |l^T w| < d has a probability below 1.5 d. So where r is
small there is no eigenvalue, and |x(z)| tells the norm of the resolvent.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, column_norms, is_symmetric, norm_bound, norms, sketched
from ..base.policy import PILOT
from ..dense.schur import ordered_schur
from ..krylov.shifted_residuals import ShiftedResiduals

# Chosen: a value with this backward error is an eigenvalue of a matrix within rounding of A.
BACKWARD_ERROR = 1e3 * EPS
_MARGIN = 100.0  # chosen: of the resolvent's norm over |x(z)|, and of rounding over eps
_LARGEST_BLOCK = 8  # chosen: more values than so many in one disc are no Jordan block


@dataclass(frozen=True)
class Eigenvalue:
    """A Ritz value, with a true eigenvalue no farther away than `radius`."""

    value: complex
    residual: float
    radius: float
    is_converged: bool
    is_isolated: bool  # or else rounding could move a great many eigenvalues there


class Ritz:
    """Of the relation A V = V T + Q H, with w = V start. `top` is about |A|."""

    def __init__(self, relation: Sequence[Array], start: Array, top: float) -> None:
        T, H = relation
        self._T, self._H, self._start = T, H, start
        self.top, self._is_symmetric = max(top, norm_bound(T) / 2), is_symmetric(T)
        if self._is_symmetric:
            values, right = np.linalg.eigh(T)
            left = right
        else:
            values, left, right = la.eig(T, left=True)
        self.values, self._residuals = values.astype(complex), column_norms(np.abs(H @ right))
        self._is_converged = self._residuals <= BACKWARD_ERROR * self.top
        self.excitations = np.abs(left.conj().T @ start)
        self._shifted = ShiftedResiduals(T, np.vstack([H, sketched(np.eye(len(T)))]), start)

    @property
    def _is_genuine(self) -> Array:
        """A value that w hardly excites is an artefact of the projection."""
        return self.excitations.max(axis=1) > PILOT.miss / 10

    @np.errstate(all="ignore")
    def _sizes(self, z: Array) -> tuple[Array, Array]:
        """|r(z)| and |x(z)|."""
        both = self._shifted.at(z)
        return norms(both[:, : len(self._H)]), norms(both[:, len(self._H) :])

    def _line(self, real: float, resolution: float) -> Array:
        """r and x peak beside Ritz values, and are smooth in log |z| elsewhere."""
        low = max(resolution, EPS * self.top, 1e-300)
        high = 2 * max(self.top, low)
        graded = np.geomspace(low, high, 2 + int(2 * math.log(high / low)))
        return real + 1j * np.union1d(np.append(graded, 0), np.abs(self.values.imag))

    @np.errstate(invalid="ignore")
    def excess(self, real: float, resolution: float, noise: float) -> float:
        """Of |r| on a vertical line over what would rule out unknown eigenvalues to its right."""
        r, x = self._sizes(self._line(real, resolution))
        allowed = np.maximum(max(PILOT.miss, noise), _MARGIN * EPS * self.top * x)
        return float(np.max(r / allowed, initial=0, where=np.isfinite(x)))

    def is_at_rounding(self, real: float, resolution: float) -> bool:
        """Whether A amplifies so much on that line that rounding changes x by more than r may."""
        return bool(
            EPS * self.top * self._sizes(self._line(real, resolution))[1].max() > PILOT.miss
        )

    def right_of(self, ceiling: float) -> Array:
        """With those that rounding has moved left of it, as it does half of a Jordan block's."""
        is_right = self.values.real > ceiling
        doubtful = np.flatnonzero(self._is_converged & ~is_right)
        if len(doubtful) and ceiling <= 0 and not self._is_symmetric:
            values = self.values[doubtful]
            # On the way to the ceiling, at a share where no other eigenvalue is likely to lie.
            between = values + 0.382 * (ceiling - values.real)
            is_right[doubtful] = _MARGIN * EPS * self.top * self._sizes(between)[1] >= 1
        return is_right & self._is_genuine

    def _radius(self, value: complex, residual: float) -> float:
        """Of a circle on which the residual, as a perturbation, cannot make z - A singular."""
        if self._is_symmetric:
            return residual
        radius = _MARGIN * residual
        while 0 < radius < 4 * self.top:
            circle = value + radius * np.array([1, 1j, -1, -1j])
            if _MARGIN * residual * self._sizes(circle)[1].max() < 1:
                break
            radius *= 4
        return radius

    def rightmost(self, among: Array) -> Eigenvalue | None:
        if not len(candidates := np.flatnonzero(among & self._is_genuine)):
            return None
        at = candidates[np.argmax(self.values[candidates].real)]
        value, residual = complex(self.values[at]), float(self._residuals[at]) + EPS * self.top
        radius = self._radius(value, residual)
        is_isolated = np.count_nonzero(np.abs(self.values - value) <= radius) <= _LARGEST_BLOCK
        value = complex(value.real, abs(value.imag))
        return Eigenvalue(value, residual, radius, bool(self._is_converged[at]), bool(is_isolated))

    def unconverged(self, among: Array) -> Eigenvalue | None:
        return self.rightmost(among & ~self._is_converged)

    def multiplicity(self, among: Array) -> int:
        """The highest of those that have converged; rounding splits them by sqrt(eps)."""
        found = self.values[among & self._is_converged]
        is_near = np.abs(found[:, None] - found) <= 10 * math.sqrt(EPS) * self.top
        return int(is_near.sum(axis=1).max(initial=0))

    def others(self, apart: Array, rightmost: Eigenvalue) -> Array:
        """Without artefacts that would grow faster than any true mode."""
        return ~apart & (self.values.real <= rightmost.value.real)

    def subspace(self, chosen: Array) -> tuple[Array, Array]:
        """Orthonormal Y and S with T Y = Y S, for the chosen values."""
        if chosen.all():
            return np.eye(len(self._T)), self._T
        schur, rotation, count = ordered_schur(
            self._T, lambda own: chosen[np.abs(own[:, None] - self.values).argmin(axis=1)]
        )
        return rotation[:, :count], schur[:count, :count]
