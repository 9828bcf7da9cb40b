"""The points z, in the mirror image of the spectrum, at which a space must resolve (z - A)^-1 E."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..base.arrays import EPS, Array

REACH = 0.85  # chosen: a pole serves z within this distance, a factor of 12 on the real axis
TRANSIENT_BAND = 20.0  # tuned: the z t up to which X(t) has not settled


@dataclass(frozen=True)
class Rates:
    """The inverses of the last and of the first output time."""

    slowest: float  # no z has a smaller real part
    earliest: float


@dataclass(frozen=True)
class Points:
    """Samples z of the mirrored spectrum, in the upper right quadrant."""

    z: Array
    excess: Array
    top: float  # about the spectral radius; the pole infinity acts like a pole there

    @property
    def unresolved(self) -> Array:
        return (self.excess > 1) | (self.excess == self.excess.max())

    @property
    def for_real_poles(self) -> Array:
        """The real parts of the unresolved z that are not oscillatory."""
        return self.z[self.unresolved & ~is_oscillatory(self.z)].real

    def distance(self, pole: complex) -> Array:
        return np.abs(self.z - pole) / np.abs(self.z + np.conj(pole))

    def distances(self, *poles: complex) -> Array:
        """A row for each pole, and a last one for infinity."""
        return np.array([self.distance(pole) for pole in (*poles, self.top)])

    def within_reach(self, *poles: complex) -> Array:
        """Which unresolved z are near one of the poles, or infinity."""
        return self.unresolved & (self.distances(*poles).min(axis=0) < REACH)


def is_oscillatory(z: Array) -> Array:
    return z.imag > 2 * z.real


def is_transient(z: Array, rates: Rates) -> Array:
    """Which z shape X at an output time before it has settled."""
    return (z.real < TRANSIENT_BAND * rates.earliest) & ~is_oscillatory(z)


def sample(ritz: Array, top: float, rates: Rates, other_decay: float) -> Array:
    """A geometric grid on the real axis, and the mirror images of oscillatory Ritz values."""
    margin = max(rates.slowest, other_decay / 10, 1e3 * EPS * top)
    # An unstable Ritz value is its own mirror image, and a pole must not sit on it.
    clearance = np.where(ritz.real > 0, margin + ritz.real / 8, 0)
    mirrored = np.maximum(np.abs(ritz.real), margin) + clearance + 1j * np.abs(ritz.imag)
    low = np.abs(mirrored).min()
    high = max(top, low)
    on_axis = np.geomspace(low, high, 2 + int(1.5 * math.log(high / low)))
    return np.concatenate([on_axis, np.unique(mirrored[is_oscillatory(mirrored)])])
