"""Chebyshev's recurrence for M^-1 A, which needs products alone and no reduction.

Its terms p_j = T_j(M^-1 A) b satisfy  M^-1 A P = P J + c p_m e_m^T,  for P = [p_0 ... p_m-1] and a
tridiagonal J. So P (z - J)^-1 e_1 approximates (z - M^-1 A)^-1 b for every z at once, and leaves a
multiple of p_m. An orthonormal basis of those coefficients for a few poles is known in advance, and
the terms are summed with it as they come. Casulli, Hrobat and Kressner (arXiv:2505.22498) compress
Lanczos's recurrence in the same way.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array
from ..linalg.block_vectors import column_norms, combine, subtract
from ..parallel.timing import Phase, timed
from .pencil import Pencil

T = TypeVar("T")
Work: TypeAlias = Generator[None, None, T]  # which pauses now and then, and returns its result

_CHUNK = 16  # chosen: the terms that are summed at once, or as many as there are sums
# Chosen: terms grow where the field of values leaves the interval. They may outgrow their weights'
# decay by the first factor, and their start by the second.
_MOST_RESIDUAL, _MOST_GROWTH = 1e3, 1e11
_LANCZOS_STEPS, _BEYOND = 12, 1.08  # chosen: for the spectral radius, and the margin on it


class Diverges(Exception):
    pass


@dataclass(frozen=True)
class Interval:
    """The spectrum is taken to lie in [-top, -low]."""

    low: float
    top: float

    @property
    def radius(self) -> float:
        return (self.top - self.low) / 2

    @property
    def centre(self) -> float:
        return (self.top + self.low) / 2

    def gain(self, gap: float) -> float:
        """The logarithm of the factor by which a term lowers the residual, if z + low >= gap."""
        return 2 * math.asinh(math.sqrt(gap / self.radius / 2))

    def degree(self, gap: float, reduction: float) -> int:
        return math.ceil(math.log(2 / reduction) / self.gain(gap))

    def coefficients(self, poles: Array, degree: int) -> Array:
        """An orthonormal basis of the (pole - J)^-1 e_1, by the rational Arnoldi process."""
        bands, W = np.full((3, degree), -self.radius / 2), np.zeros((degree, len(poles)))
        bands[2, 0], vector = -self.radius, np.eye(degree, 1)[:, 0]
        for at, pole in enumerate(poles):
            bands[1] = pole + self.centre
            vector = la.solve_banded((1, 1), bands, vector)
            for _ in range(2):
                vector -= W @ (W.T @ vector)
            W[:, at] = vector = vector / la.norm(vector)
        return W


class Recurrence:
    """For a pencil whose M is diagonal, if it has one. Every method is collective."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._team = pencil, pencil.team
        self._masses = pencil.M.diagonal() if pencil.M else np.ones(len(pencil.row_sizes))

    def _chunks(
        self, block: Array, interval: Interval, gap: float, degree: int, length: int
    ) -> Iterator[Array]:
        """p_0 to p_degree, some at a time, each as one column. A chunk lasts until the next."""
        team, A = self._team, self._pencil.A
        scales, shift = 2 / interval.radius / self._masses, 2 * interval.centre / interval.radius
        chunk = np.empty((block.size, length), order="F")
        terms = [column.reshape(block.shape, order="F") for column in chunk.T]
        terms[0][:], terms[-1][:], start = block, 0, column_norms(team, block).max()
        for first in range(0, degree + 1, length):
            count = min(length, degree + 1 - first)
            with timed(Phase.RECUR), team.together(), np.errstate(all="ignore"):
                for at in range(first == 0, count):
                    A.recur(scales, shift, terms[at - 1], terms[at - 2], terms[at])
                    if first + at == 1:
                        terms[1] /= 2
                A.check()
                size = column_norms(team, terms[count - 1]).max()
            allowed = _MOST_RESIDUAL * math.exp(min((first + count) * interval.gain(gap), 50))
            if not size < min(allowed, _MOST_GROWTH) * start:
                raise Diverges
            yield chunk[:, :count]

    def solutions(
        self, block: Array, interval: Interval, gap: float, poles: Array, degree: int
    ) -> Work[Array]:
        """Blocks that span the approximations of this degree for the poles, and then p_degree."""
        weights, done = la.block_diag(interval.coefficients(poles, degree), 1), 0
        sums = np.empty((block.size, len(poles) + 1), order="F")
        for chunk in self._chunks(block, interval, gap, degree, max(len(poles), _CHUNK)):
            with timed(Phase.RECUR):
                own = weights[done : done + chunk.shape[1]]
                sums = subtract(sums, chunk, -own) if done else combine(chunk, own, sums)
            done += chunk.shape[1]
            yield
        return sums.reshape((len(block), block.shape[1] * sums.shape[1]), order="F")

    def _rate(self, vector: Array) -> float:
        """Minus the Rayleigh quotient."""
        images = self._pencil.apply(vector), self._masses[:, None] * vector
        of_A, of_M = self._team.sum([np.vdot(vector, image) for image in images])
        return float(-of_A / of_M)

    def top(self) -> float:
        """Gershgorin's bound on the spectral radius; without entries, Lanczos's estimate."""
        pencil, team = self._pencil, self._team
        if pencil.A.is_assembled:
            return pencil.top_rate
        masses, diagonal, below = self._masses[:, None], list[float](), list[float]()
        vector = pencil.A.probe(seed=8)
        before = 0 * vector
        for _ in range(_LANCZOS_STEPS):
            if not 0 < (size := math.sqrt(team.sum(np.vdot(vector, masses * vector)))) < math.inf:
                break
            vector, below = vector / size, [*below, size]
            image = pencil.apply(vector)
            diagonal.append(float(team.sum(np.vdot(vector, image))))
            before, vector = vector, image / masses - diagonal[-1] * vector - size * before
        return _BEYOND * float(np.abs(la.eigvalsh_tridiagonal(diagonal, below[1:])).max())

    def slowest(self, source: Array, top: float, least: float) -> Work[float]:
        """About the slowest rate, or any below `least`.

        Each round damps the rates above the last estimate, until that hardly falls. A constant
        joins the source, since it has much of a diffusion's slowest mode.
        """
        vector = source / column_norms(self._team, source) + 1 / math.sqrt(self._pencil.A.size)
        rate, before = self._rate(vector), math.inf
        while least < rate < 0.7 * before:
            interval = Interval(min(1.2 * rate, top / 4), top)
            for chunk in self._chunks(
                vector, interval, interval.low, interval.degree(interval.low, 0.15), 8
            ):
                vector = chunk[:, -1:]
                yield
            rate, before = self._rate(vector), rate
        return min(rate, before)
