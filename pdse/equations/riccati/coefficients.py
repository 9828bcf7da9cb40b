"""The matrices of Y' = T Y + Y T^T - Y P W P^T Y + Q."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, norm, symmetric_part, transposed


@dataclass(frozen=True)
class Coefficients:
    """All but Q, which may depend on time. `cores` is a symmetric Y, or a stack of them.

    Y P is always formed first: under strong feedback it is far smaller than |Y| |P|.
    """

    T: Array  # k x k
    P: Array  # k x m
    W: Array  # m x m, symmetric

    @functools.cached_property
    def S(self) -> Array:
        return symmetric_part(self.P @ self.W @ self.P.T)

    def gain(self, cores: Array) -> Array:
        """Y P W."""
        return cores @ self.P @ self.W

    def rhs(self, cores: Array, Q: Array) -> Array:
        products, half = cores @ self.P, self.T @ cores
        half -= products @ (self.W / 2) @ transposed(products)
        total = half + transposed(half)
        total += Q
        return total

    def closed_loop(self, core: Array) -> Array:
        """T - Y S, by which a small change of Y evolves."""
        return self.T - self.gain(core) @ self.P.T

    def balance(self, Q: Array) -> float:
        """The unit of Y in which S and Q are equally large, or as large as T if one is zero."""
        rate, S, size = norm(self.T) or 1.0, norm(self.S), norm(Q)
        if S and size:
            return math.sqrt(size) / math.sqrt(S)
        return rate / S if S else size / rate or 1.0

    def hamiltonian(self, Q: Array) -> Array:
        """Y = balance * y x^-1 solves the equation if [x; y]' = hamiltonian [x; y]."""
        unit = self.balance(Q)
        return np.block([[-self.T.T, unit * self.S], [Q / unit, self.T]])
