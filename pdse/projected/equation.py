"""The projected equation G' = T_A G + G T_B^T + E_m S(u) F_m^T, G(0) = Z_m S_0 W_m^T."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dtrsyl

from ..arrays import Array, is_symmetric
from .source import Source

_LEAF = 48


@dataclass(frozen=True)
class Projection:
    """One side's small matrices, from A V = M V T + M Q H with [V, Q] orthonormal."""

    T: Array
    H: Array
    source: Array  # E = M V source
    initial: Array  # Z = V initial
    rounding: Array  # the norm of |A| |v| for each column v of V
    metric: Array | None = None  # R with |M [V, Q] x| = |R x|; None without a mass matrix

    @property
    def size(self) -> int:
        return len(self.T)


@dataclass(frozen=True)
class Equation:
    """Time is the elapsed time u >= 0, so a backward problem arrives with its signs changed."""

    left: Projection
    right: Projection  # the same object as `left` for a Lyapunov equation
    source: Source
    initial_core: Array

    @property
    def is_symmetric(self) -> bool:
        return self.left is self.right

    @functools.cached_property
    def initial(self) -> Array:
        return self.left.initial @ self.initial_core @ self.right.initial.T

    def forcing(self, times: Array) -> Array:
        return self.left.source @ self.source.at(times) @ self.right.source.T

    def homogeneous(self, cores: Array) -> Array:
        return self.left.T @ cores + cores @ self.right.T.T

    @functools.cached_property
    def schur(self) -> SchurForm:
        left = _schur(self.left.T)
        return SchurForm(*left, *(left if self.is_symmetric else _schur(self.right.T)))


def _schur(matrix: Array) -> tuple[Array, Array]:
    if not is_symmetric(matrix):
        return la.schur(matrix)
    values, vectors = np.linalg.eigh(matrix)
    return np.diag(values), vectors


@dataclass(frozen=True)
class SchurForm:
    """T_A and T_B in real Schur form, in which each small Sylvester solve is a substitution."""

    left: Array
    left_vectors: Array
    right: Array
    right_vectors: Array

    def enter(self, core: Array) -> Array:
        return self.left_vectors.T @ core @ self.right_vectors

    def leave(self, core: Array) -> Array:
        return self.left_vectors @ core @ self.right_vectors.T

    def apply(self, core: Array) -> Array:
        return self.left @ core + core @ self.right.T

    def solve(self, shift: float, target: Array) -> Array:
        """Y with shift Y - T_A Y - Y T_B^T = target, in Schur coordinates."""
        if target.size == 0:
            return target
        return _substitute(self.left - shift * np.eye(len(self.left)), self.right, -target)


def _substitute(left: Array, right: Array, target: Array) -> Array:
    """Y with left Y + Y right^T = target. LAPACK's substitution is unblocked, so we halve first."""
    if max(target.shape) <= _LEAF:
        solution, scale, _ = dtrsyl(left, right, target, tranb="T")
        return solution / scale
    if len(left) < len(right):
        return _substitute(right, left, target.T).T
    cut = len(left) // 2
    cut += bool(left[cut, cut - 1])  # not through a 2 x 2 block
    lower = _substitute(left[cut:, cut:], right, target[cut:])
    upper = _substitute(left[:cut, :cut], right, target[:cut] - left[:cut, cut:] @ lower)
    return np.vstack([upper, lower])
