"""The exact flow of a Riccati equation over one length of time, as a linear-fractional map.

Two such maps compose to a third, which is the structure-preserving doubling of Anderson (Int. J.
Control 28, 1978). Unlike the Hamiltonian's exponential, its parts stay bounded for a stable loop.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, norm, symmetric_part
from ...base.interruption import interruption_point
from ...dense.ladder import expm1
from .coefficients import Coefficients

_MOST_GROWTH = 10.0  # chosen: of one mode in a map that is doubled, whose G then grows by 1e4


def _plus_identity(matrix: Array) -> Array:
    return matrix + np.eye(len(matrix))


def _solve(matrix: Array, block: Array) -> Array:
    interruption_point()
    try:
        return np.linalg.solve(matrix, block)
    except np.linalg.LinAlgError:
        return np.full_like(block, np.inf)


def _stays_regular(product: Array) -> bool:
    """Whether I + G Y can have come from I without passing a singular matrix, as in an escape."""
    if norm(product) < 1 or not np.isfinite(product).all():
        return True
    return bool(np.linalg.eigvals(product).real.min() > -1)


@dataclass(frozen=True)
class Map:
    """Y -> C + H + Phi^T (Y - C) (I + G (Y - C))^-1 Phi, around the centre C.

    It keeps D = Phi - I, since squaring Phi would double the rounding error of its slow modes.
    """

    length: float
    D: Array
    G: Array
    H: Array
    centre: Array | None = None  # None is zero
    since: float = 0.0  # the time at which Y is at the centre; before, Y - C would cancel

    @classmethod
    def short(cls, coefficients: Coefficients, Q: Array, length: float) -> Map:
        """For a length whose product with the Hamiltonian's norm is at most 1/2."""
        k, unit = len(Q), coefficients.balance(Q)
        X = expm1(length * coefficients.hamiltonian(Q))
        Phi = np.linalg.inv(_plus_identity(X[:k, :k]))
        G, H = symmetric_part(Phi @ X[:k, k:]), symmetric_part(X[k:, :k] @ Phi)
        return cls(length, -Phi @ X[:k, :k], G / unit, H * unit)

    def grows(self, states: int) -> bool:
        """Whether a mode among the first states grows much, in the loop that the centre closes."""
        Phi = _plus_identity(self.D[:states, :states])
        return not norm(Phi) <= math.hypot(math.sqrt(states), _MOST_GROWTH)

    def _from_centre(self, core: Array) -> Array:
        return core if self.centre is None else core - self.centre

    def apply(self, core: Array, may_escape: bool) -> Array | None:
        """None if Y may escape to infinity on the way."""
        Y, Phi = self._from_centre(core), _plus_identity(self.D)
        product = self.G @ Y
        if may_escape and not _stays_regular(product):
            return None
        later = self.H + symmetric_part(Phi.T @ (Y @ _solve(_plus_identity(product), Phi)))
        return later if self.centre is None else later + self.centre

    def apply_to_factors(self, Z: Array, core: Array) -> Array:
        """To Y = Z core Z^T >= 0, for a map around zero. Y itself would round to a full rank."""
        carried = Z + self.D.T @ Z
        inner = core @ _solve(_plus_identity(Z.T @ self.G @ Z @ core), carried.T)
        return self.H + symmetric_part(carried @ inner)

    def around(self, core: Array, time: float) -> Map:
        """The same map, with the core as its centre."""
        Y = self._from_centre(core)
        G = symmetric_part(_solve(_plus_identity(self.G @ Y), self.G))
        D = self.D - G @ (Y @ _plus_identity(self.D))
        moved = Y @ D
        H = self.H + symmetric_part(moved + self.D.T @ (Y + moved))
        return Map(self.length, D, G, H, core, time)

    def then(self, later: Map, may_escape: bool) -> Map | None:
        """Both as one, for equal centres. None if Y may escape on the way from the centre."""
        product = later.G @ self.H
        if may_escape and not _stays_regular(product):
            return None
        first, second = _plus_identity(self.D), _plus_identity(later.D)
        N, carried = _solve(_plus_identity(product), later.G), self.H @ second
        feedback = N @ carried
        return Map(
            self.length + later.length,
            self.D + first @ (later.D - feedback),
            self.G + symmetric_part(first @ N @ first.T),
            later.H + symmetric_part(carried.T @ (second - feedback)),
            self.centre,
            self.since,
        )
