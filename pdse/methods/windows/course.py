"""The curve that one side's coefficients a(u) follow in a window, and a polytope around it."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from numpy.polynomial import legendre

from ...base.arrays import EPS, Array
from ...dense.source import TO_LEGENDRE, WEIGHTS, lagrange

ROUNDING = 1e3 * EPS  # chosen: what the polynomials leave of a coefficient that does not change
_BOXED = 2  # chosen: coefficients with an interval of their own, each of which doubles the corners


@dataclass(frozen=True)
class Course:
    edges: Array
    values: Array  # pieces x the polynomials' nodes x terms

    @functools.cached_property
    def mean(self) -> Array:
        return np.average(WEIGHTS @ self.values, 0, np.diff(self.edges))

    def at(self, piece: int, shares: Array) -> Array:
        return lagrange(shares) @ self.values[piece]

    def _extremes(self, term: int) -> Array:
        """a(u) where this coefficient is least, and where it is largest."""
        points = []
        for piece, series in enumerate(self.values[:, :, term] @ TO_LEGENDRE.T):
            slope = legendre.legtrim(legendre.legder(series), EPS * np.abs(series).max())
            turns = np.clip((legendre.legroots(slope).real + 1) / 2, 0, 1)
            points.append(self.at(piece, np.r_[0, turns, 1]))
        table = np.vstack(points)
        return table[[table[:, term].argmin(), table[:, term].argmax()]]

    @functools.cached_property
    def _free(self) -> tuple[Array, Array]:
        """The coefficients that vary independently, and the change of all with each of them."""
        table = np.vstack(list(self.values))
        sizes = np.where(table.any(axis=0), np.abs(table).max(axis=0), 1)
        R, order = la.qr((table - self.mean) / sizes, mode="r", pivoting=True)
        count = np.count_nonzero(np.abs(np.diag(R)) > ROUNDING * np.sqrt(len(table)))
        slopes = la.solve_triangular(R[:count, :count], R[:count])[:, np.argsort(order)]
        slopes[:, np.ptp(table, axis=0) <= ROUNDING * sizes] = 0
        return order[:count], slopes * sizes / sizes[order[:count], None]

    @property
    def varies(self) -> bool:
        return len(self._free[0]) > 0

    @functools.cached_property
    def extremes(self) -> Array:
        """Points of the curve: two for each coefficient that varies independently."""
        return np.reshape(list(map(self._extremes, self._free[0])), (-1, len(self.mean)))

    @functools.cached_property
    def corners(self) -> Array:
        """Of a box times a simplex. Since mu_2 is convex, what is proven there holds all along."""
        free, slopes = self._free
        if not self.varies:
            return self.mean[None]
        offsets = self.extremes[:, free] - self.mean[free]
        widths = np.ptp(offsets, axis=0)
        box, rest = np.diag(widths)[:_BOXED], np.diag(widths)[_BOXED:]
        factors = [*([0 * edge, edge] for edge in box), [0 * widths, *(len(rest) * rest)]]
        steps = np.sum(list(itertools.product(*factors)), axis=1)
        return self.mean + (offsets.min(axis=0) + steps) @ slopes

    def covers(self, other: Course) -> bool:
        """Whether the other is a part of this one, or both are the same constant."""
        if self.varies or other.varies:
            return self.edges[0] <= other.edges[0] and other.edges[-1] <= self.edges[-1]
        return np.allclose(self.mean, other.mean, ROUNDING, 0)
