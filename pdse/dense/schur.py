"""Small Sylvester solves by the method of Bartels and Stewart (1972)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dgees, dtrsen, dtrsyl, ztrsyl

from ..base.arrays import Array, is_symmetric, norm
from ..base.interruption import interruption_point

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
        interruption_point()
        if target.size == 0:
            return target
        return _substitute(self.left - shift * np.eye(len(self.left)), self.right, -target)


@dataclass(frozen=True)
class _Pairs:
    """A unitary Q with blocks of order 1 and 2: (Q x)_i = own_i x_i + other_i x_partner(i)."""

    partners: Array
    own: Array
    other: Array

    @classmethod
    def of(cls, first: Array, blocks: Array, size: int) -> _Pairs:
        """The identity, but for these blocks, which start at the rows `first`."""
        partners, own, other = np.arange(size), np.ones(size, complex), np.zeros(size, complex)
        for row in (0, 1):
            partners[first + row] = first + 1 - row
            own[first + row], other[first + row] = blocks[:, row, row], blocks[:, row, 1 - row]
        return cls(partners, own, other)

    @functools.cached_property
    def inverse(self) -> _Pairs:
        return _Pairs(self.partners, self.own.conj(), self.other[self.partners].conj())

    @functools.cached_property
    def is_identity(self) -> bool:
        return not self.other.any()

    def mix(self, matrix: Array, axis: int) -> None:
        """Q matrix for the axis 0, and matrix Q^T for 1, in place."""
        if not self.is_identity:
            own, other = (
                (self.own, self.other) if axis else (self.own[:, None], self.other[:, None])
            )
            swapped = matrix.take(self.partners, axis)
            swapped *= other
            matrix *= own
            matrix += swapped


def _triangular(S: Array) -> tuple[Array, _Pairs]:
    """LAPACK's blocks are [[a, b], [c, a]] with b c < 0, whose eigenvectors are known."""
    first = np.flatnonzero(np.diag(S, -1))
    b, c = S[first, first + 1], S[first + 1, first]
    x, y = np.sqrt(np.abs([b, c]) / (np.abs(b) + np.abs(c)))
    x, y = np.copysign(x, b), 1j * y
    Q, R = _Pairs.of(first, np.array([[x, y], [y, x]]).T, len(S)), S.astype(complex)
    Q.inverse.mix(R, 0)
    Q.mix(R, 1)  # Q is symmetric
    return np.triu(R), Q


def complex_schur(S: Array, U: Array) -> tuple[Array, Array]:
    """From the real Schur form. SciPy's rsf2csf takes as long as that form itself."""
    (R, Q), vectors = _triangular(S), U.astype(complex)
    Q.mix(vectors, 1)
    return R, vectors


class Spectral:
    """F = U S U^-1 with a real U, where S has blocks of order 1 and 2 on its diagonal.

    If eigenvectors would be too ill-conditioned, it is the real Schur form.
    """

    def __init__(self, F: Array) -> None:
        self.is_plain = np.count_nonzero(F) == np.count_nonzero(np.diag(F))  # then U = I
        if self.is_plain:
            self.values, self.is_diagonal = np.diag(F), True
            self.U = self.inverse = np.eye(len(F))
            return
        if is_symmetric(F):
            self.values, self.U = np.linalg.eigh(F)
            self.inverse, self.is_diagonal = self.U.T, True
            return
        self.values, vectors = np.linalg.eig(F)
        # LAPACK puts the conjugate of v next. Re v and Im v stand in for the two.
        self.U = np.where(self.values.imag < 0, -vectors.imag, vectors.real)
        try:
            self.inverse = np.linalg.inv(self.U)
        except la.LinAlgError:
            self.inverse = np.full_like(F, np.inf)
        self.is_diagonal = norm(self.inverse) < _WORST_CONDITION
        if not self.is_diagonal:
            self._S, self.U = la.schur(F)
            self.inverse = self.U.T

    @property
    def abscissa(self) -> float:
        return float(self.values.real.max())

    @property
    def _partners(self) -> Array:
        """For each row of S, the other one of its block, or itself."""
        if self.is_diagonal:
            return np.arange(len(self.U)) + np.sign(self.values.imag).astype(int)
        return np.arange(len(self.U)) + np.diff(np.pad(np.diag(self._S, -1) != 0, 1).astype(int))

    def values_of(self, stack: Array) -> Array:
        """The eigenvalues of matrices near F, to first order, and in the order of U's columns."""
        S, own, other = self.inverse @ stack @ self.U, np.arange(len(self.U)), self._partners
        a, b, c, d = (S[:, i, j] for i in (own, other) for j in (own, other))
        return (a + d) / 2 + 1j * np.sign(b - c) * np.sqrt(np.maximum(-b * c - (a - d) ** 2 / 4, 0))

    def shifted_exponential(self, time: float) -> Array:
        """exp(time (F - abscissa)), which neither overflows nor vanishes."""
        if not self.is_diagonal:
            S = self._S - self.abscissa * np.eye(len(self._S))
            return self.U @ la.expm(time * S) @ self.inverse
        factors = np.exp(time * (self.values - self.abscissa))
        return (self.U * factors.real - self.U[:, self._partners] * factors.imag) @ self.inverse

    @functools.cached_property
    def triangular(self) -> tuple[Array, _Pairs]:
        """R and a unitary Q, of blocks like those of S, with S = Q R Q^H."""
        if self.is_diagonal:
            first = np.flatnonzero(self.values.imag > 0)
            blocks = np.broadcast_to(np.array([[1, 1], [1j, -1j]]) / np.sqrt(2), (len(first), 2, 2))
            return np.diag(self.values + 0j), _Pairs.of(first, blocks, len(self.U))
        return _triangular(self._S)


@dataclass(frozen=True)
class ShiftedSylvester:
    """Solves shift Y - F Y - Y G^T = target for complex shifts, well enough for an iteration.

    The large products are real: they come before the stages are mixed, and after.
    """

    left: Spectral
    right: Spectral

    @property
    def abscissa(self) -> float:
        return self.left.abscissa + self.right.abscissa

    def to_modes(self, stack: Array) -> Array:
        if self.left.is_plain and self.right.is_plain:
            return stack
        return self.left.inverse @ stack @ self.right.inverse.T

    def from_modes(self, stack: Array) -> Array:
        if self.left.is_plain and self.right.is_plain:
            return np.ascontiguousarray(stack)
        return self.left.U @ np.ascontiguousarray(stack) @ self.right.U.T

    def decayed(self, matrix: Array, time: float) -> Array:
        """With each mode as small as it would become in this time, if the modes are known."""
        if not (self.left.is_diagonal and self.right.is_diagonal):
            return matrix
        rates = self.left.values.real[:, None] + self.right.values.real
        return self.from_modes(np.exp(np.minimum(time * rates, 0)) * self.to_modes(matrix))

    def solve_in_modes(self, shifts: Array, targets: Array) -> Array:
        """With one shift for each target of the stack."""
        left, right = self.left, self.right
        stack = targets.astype(complex)
        (R, Q), (S, W) = left.triangular, right.triangular
        for shift, matrix in zip(shifts, stack, strict=True):  # one at a time stays in the cache
            Q.inverse.mix(matrix, 0)
            W.inverse.mix(matrix, 1)
            if left.is_diagonal and right.is_diagonal:
                matrix /= (shift - left.values)[:, None] - right.values
            else:
                matrix[:] = _substitute(R - shift * np.eye(len(R)), S, -matrix)
            Q.mix(matrix, 0)
            W.mix(matrix, 1)
        return stack


def _substitute(left: Array, right: Array, target: Array) -> Array:
    """Y with left Y + Y right^T = target, by recursive halving (Jonsson and Kagstrom, 2002)."""
    if max(target.shape) <= _LEAF:
        if np.iscomplexobj(target):
            solution, scale, _ = ztrsyl(left, right.conj(), target, tranb="C")
        else:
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
