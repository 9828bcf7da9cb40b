"""Where the poles of a side lie, as places in the right half-plane.

A solve with the pole at the place s shrinks the residual of a mode whose best pole is at t by the
factor |s - t| / |s + conj(t)|, as in ADI.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..base.arrays import EPS, Array

Pole: TypeAlias = complex | None  # None is infinity


def shrinkage(places: Array, best: Array) -> Array:
    """For each pair. A complex pole comes with its conjugate, so both are in the upper half."""
    return np.abs(places[:, None] - best) / np.abs(places[:, None] + best.conj())


def _in_quadrant(places: Array) -> Array:
    least = 16 * EPS * np.abs(places).max() or 1.0
    return np.maximum(np.abs(places.real), least) + 1j * np.abs(places.imag)


@dataclass(frozen=True)
class HalfPlane:
    """To the right of a line, for T_A G + G T_B^T - shift G."""

    line: float
    shift: float

    def best(self, others: Array) -> Array:
        """For the columns of G that belong to these eigenvalues of the other side."""
        return _in_quadrant(self.shift - others - self.line)

    def durations(self, places: Array) -> Array:
        """About the error that a unit of residual causes there."""
        return 1 / places.real

    def place(self, pole: Pole) -> complex | None:
        """If it is inside."""
        return None if pole is None or pole.real <= self.line else pole - self.line

    def pole(self, place: complex) -> Pole:
        return place + self.line


@dataclass(frozen=True)
class BeyondCircle:
    """For T G T^T - radius^2 G, by Cayley's map."""

    radius: float

    def best(self, others: Array) -> Array:
        sums = self.radius + others
        return _in_quadrant((self.radius - others) / np.where(sums == 0, EPS, sums))

    def durations(self, places: Array) -> Array:
        return np.abs(1 + places) ** 2 / (4 * places.real)

    def place(self, pole: Pole) -> complex | None:
        if pole is None:
            return 1.0
        return (pole - self.radius) / (pole + self.radius) if abs(pole) > self.radius else None

    def pole(self, place: complex) -> Pole:
        return None if place == 1 else self.radius * (1 + place) / (1 - place)


Region: TypeAlias = HalfPlane | BeyondCircle
