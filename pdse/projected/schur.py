"""Small Sylvester solves by the method of Bartels and Stewart (1972)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dgees, dtrsen, dtrsyl, ztrsyl

from ..arrays import Array, is_symmetric, norm

_LEAF = 48  # chosen: a size at which LAPACK's unblocked dtrsyl still works in cache
_WORST_CONDITION = 1e6  # chosen: of eigenvectors, whose square times eps must be well below 1


def real_schur(matrix: Array) -> tuple[Array, Array]:
    """S and U, with matrix = U S U^T."""
    if not is_symmetric(matrix):
        return la.schur(matrix)
    values, vectors = np.linalg.eigh(matrix)
    return np.diag(values), vectors


def ordered_schur(matrix: Array, is_first: Callable[[Array], Array]) -> tuple[Array, Array, int]:
    """S and U with the eigenvalues first that a function picks from all, and how many those are.

    SciPy's would fail if reordering moved an ill-conditioned one across the dividing line.
    """
    S, _, real, imaginary, U, _, _ = dgees(lambda *_: 0, matrix)
    S, U, _, _, count, *_ = dtrsen(is_first(real + 1j * imaginary), S, U, job="N")
    return S, U, count


@dataclass(frozen=True)
class SchurForm:
    """T_A = U_A S_A U_A^T and T_B = U_B S_B U_B^T. Schur coordinates are Y = U_A^T G U_B."""

    left: Array
    left_vectors: Array
    right: Array
    right_vectors: Array

    def to_schur(self, core: Array) -> Array:
        return self.left_vectors.T @ core @ self.right_vectors

    def from_schur(self, core: Array) -> Array:
        return self.left_vectors @ core @ self.right_vectors.T

    def apply(self, core: Array) -> Array:
        """S_A Y + Y S_B^T."""
        return self.left @ core + core @ self.right.T

    def solve(self, shift: float, target: Array) -> Array:
        """Y with shift Y - S_A Y - Y S_B^T = target."""
        if target.size == 0:
            return target
        return _substitute(self.left - shift * np.eye(len(self.left)), self.right, -target)


class ShiftedLyapunov:
    """Solves shift Y - F Y - Y F^T = target for complex shifts, well enough for an iteration."""

    def __init__(self, F: Array) -> None:
        self._values, self._vectors = np.linalg.eig(F)
        self.abscissa = float(self._values.real.max())
        self._triangle: Array | None = None
        try:
            self._inverse = np.linalg.inv(self._vectors)
        except la.LinAlgError:
            self._inverse = np.full_like(F, np.inf)
        if not norm(np.abs(self._inverse)) < _WORST_CONDITION:
            self._triangle, self._vectors = la.schur(F, output="complex")
            self._inverse = self._vectors.conj().T

    def solve(self, shifts: Array, targets: Array) -> Array:
        """With one shift for each target of the stack."""
        stack = self._inverse @ targets @ self._inverse.conj().T
        if (R := self._triangle) is None:
            stack = stack / (shifts[:, None, None] - self._values[:, None] - self._values.conj())
        else:
            for shift, target in zip(shifts, stack, strict=True):
                solution, scale, _ = ztrsyl(R - shift * np.eye(len(R)), R, -target, tranb="C")
                target[:] = solution / scale
        return self._vectors @ stack @ self._vectors.conj().T


def _substitute(left: Array, right: Array, target: Array) -> Array:
    """Y with left Y + Y right^T = target, by recursive halving (Jonsson and Kagstrom, 2002)."""
    if max(target.shape) <= _LEAF:
        solution, scale, _ = dtrsyl(left, right, target, tranb="T")
        return solution / scale
    if len(left) < len(right):
        return _substitute(right, left, target.T).T
    cut = len(left) // 2
    if left[cut, cut - 1]:  # not through a 2 x 2 block
        cut += 1
    lower = _substitute(left[cut:, cut:], right, target[cut:])
    upper = _substitute(left[:cut, :cut], right, target[:cut] - left[:cut, cut:] @ lower)
    return np.vstack([upper, lower])
