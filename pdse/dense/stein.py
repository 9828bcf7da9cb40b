"""Small Stein equations, in Schur forms (Barraud, IEEE Trans. Automat. Control 22, 1977)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import ztrtrs

from ..base.arrays import Array
from ..base.interruption import interruption_point
from .schur import real_schur

_LEAF = 64  # chosen: rows, for which a column at a time stays in the cache


@dataclass(frozen=True)
class Triangular:
    """T = U S U^H, which are real if T is symmetric."""

    S: Array
    U: Array
    real_vectors: Array  # of the real Schur form, whose values come in the same order

    @classmethod
    def of(cls, T: Array) -> Triangular:
        S, U = real_schur(T)
        is_diagonal = np.count_nonzero(S) == np.count_nonzero(np.diag(S))
        triangle, vectors = (S, U) if is_diagonal else la.rsf2csf(S, U)
        return cls(triangle, vectors, U)

    @property
    def values(self) -> Array:
        return np.diag(self.S)


@np.errstate(all="ignore")
def solve_stein(left: Triangular, right: Triangular, constant: Array) -> Array:
    """G = T_A G T_B^T + constant."""
    target = left.U.conj().T @ constant @ right.U.conj()
    if np.isrealobj(left.S) and np.isrealobj(right.S):
        solved = target / (1 - np.outer(left.values, right.values))
    else:
        solved = _substitute(left.S + 0j, right.S + 0j, target)
    return (left.U @ solved @ right.U.T).real


def _substitute(left: Array, right: Array, target: Array) -> Array:
    """Y = left Y right^T + target for upper triangles, by recursive halving."""
    if len(left) < len(right):
        return _substitute(right, left, target.T).T
    if len(left) > _LEAF:
        cut = len(left) // 2
        lower = _substitute(left[cut:, cut:], right, target[cut:])
        rest = target[:cut] + left[:cut, cut:] @ lower @ right.T
        return np.vstack([_substitute(left[:cut, :cut], right, rest), lower])
    interruption_point()
    solved, identity = np.zeros_like(target), np.eye(len(left))
    for j in reversed(range(len(right))):
        known = target[:, j] + left @ (solved[:, j + 1 :] @ right[j, j + 1 :])
        column, is_singular = ztrtrs(identity - right[j, j] * left, known)
        solved[:, j] = np.inf if is_singular else column
    return solved
