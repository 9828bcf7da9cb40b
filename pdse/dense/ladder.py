"""Exact steps of the projected Sylvester equation: a short one by quadrature, and its doublings.

The integrand e^{u T_A} E_m S F_m^T e^{u T_B^T} has a layer of width 1/|T| at u = 0, which no
fixed rule resolves. On a step tau with tau |T| <= 1/2, Gauss-Legendre is exact to rounding, and
G(2 tau) = G(tau) + e^{tau T_A} G(tau) e^{tau T_B^T} gives a ladder of steps that reaches any
time. No Sylvester equation is solved, so the spectra of A and -B may meet.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..base.arrays import EPS, Array, norm, norm_bound
from ..base.interruption import interruption_point
from ..base.stacks import chunk_length
from .projection import Projection
from .source import NODES, ORDER, TO_LEGENDRE, WEIGHTS, Source

_BLOCK = 4  # derived: 4^2 terms of Taylor's series are exact to rounding for a norm of 1/2
SHORT = -1  # the level of a step that is shorter than the lowest rung

_AT_NODES = legendre.legvander(2 * NODES - 1, ORDER - 1).T
# Row i has the Legendre coefficients of P_i on each half of a step. They are multiples of 2^-i.
_FIRST_HALF, _SECOND_HALF = (
    np.round(2**ORDER * TO_LEGENDRE @ legendre.legvander(x, ORDER - 1)).T / 2**ORDER
    for x in (NODES - 1, NODES)
)


@dataclass(frozen=True)
class Step:
    """G -> left G right^T + share, over a length of time."""

    length: float
    left: Array  # e^{length T_A}
    right: Array  # e^{length T_B}: the same object in a Lyapunov equation
    share: Array  # of the source

    def __call__(self, core: Array) -> Array:
        interruption_point()
        return self.left @ core @ self.right.T + self.share

    def then(self, later: Step) -> Step:
        """Both steps as one."""
        left = later.left @ self.left
        right = left if self.right is self.left else later.right @ self.right
        return Step(self.length + later.length, left, right, later(self.share))


@dataclass(frozen=True)
class Rung:
    """The steps of one length, for any source with the given shapes.

    moments[i, d] is the share of P_i(u) shapes[d], with the Legendre polynomials of the step.
    """

    length: float
    left: Array
    right: Array
    moments: Array

    def step(self, source: Source, piece: int, start: float) -> Step:
        if source.is_constant:
            return Step(self.length, self.left, self.right, self.moments[0, 0])
        values = source.coordinates(piece, start + self.length * NODES)
        share = np.tensordot(TO_LEGENDRE[: len(self.moments)] @ values, self.moments, 2)
        return Step(self.length, self.left, self.right, share)

    def doubled_moments(self, count: int) -> Array:
        if count == len(self.moments) == 1:
            return self.left @ self.moments @ self.right.T + self.moments
        # Over a long span the first half's share dies away, on the very rungs with most moments.
        has_decayed = norm(self.left) * norm(self.right) < EPS**2
        doubled = np.zeros((count, *self.moments.shape[1:]))
        length = chunk_length(math.prod(doubled.shape[1:]))
        for start in range(0, count, length):
            at = slice(start, min(start + length, count))
            moments = self.moments[: at.stop]  # P_i has no higher degree on a half
            if not has_decayed:
                first = np.tensordot(_FIRST_HALF[at, : len(moments)], moments, 1)
                np.matmul(self.left @ first, self.right.T, out=doubled[at])
            doubled[at] += np.tensordot(_SECOND_HALF[at, : len(moments)], moments, 1)
        return doubled


def moment_counts(source: Source, lengths: Array) -> list[int]:
    """For a step of each length, the Legendre coefficients of S that exceed its rounding.

    On a step h, coefficient i of a polynomial p is at most h^i max |p^(i)| i! / (2i)!.
    """
    counts = np.ones(len(lengths), int)
    if source.is_constant:
        return counts.tolist()
    sizes = np.abs(source.values).max(axis=1, keepdims=True)
    derivative: Array = TO_LEGENDRE @ (source.values / np.where(sizes > 0, sizes, 1))
    fractions = lengths[:, None] / np.diff(source.edges)
    fractions[fractions > 2] = 0  # such a step never lies in that piece
    for i in range(1, ORDER):
        derivative = legendre.legder(derivative, scl=2, axis=1)
        largest = np.abs(derivative).sum(axis=1).max(axis=1)  # |P_i| <= 1
        bounds = fractions**i * largest / math.perm(2 * i, i)
        counts[bounds.max(axis=1) > EPS / 16] = i + 1
    return counts.tolist()


def digits(
    length: float, negligible: float, shortest: float, top: int
) -> Iterator[tuple[int, float]]:
    """Levels and lengths that add up to a length: its binary digits, and a SHORT rest."""
    while length > negligible:
        level = min(math.frexp((length + negligible) / shortest)[1] - 1, top)
        digit = math.ldexp(shortest, level) if level >= 0 else length
        length -= digit
        yield max(level, SHORT), digit


def expm1(matrix: Array) -> Array:
    """e^matrix - I for a norm up to 1/2, by the scheme of Paterson and Stockmeyer."""
    powers = [matrix]
    for _ in range(_BLOCK - 1):
        powers.append(powers[-1] @ matrix)
    total = None
    for first in reversed(range(1, _BLOCK**2, _BLOCK)):
        part = np.zeros_like(matrix) if total is None else powers[-1] @ total
        for offset, power in enumerate(powers):
            part += power / math.factorial(first + offset)
        total = part
    assert total is not None
    return total


def _taylor_terms(matrix: Array) -> Array:
    """matrix^j / j! for j = 1, 2, ..., until the next is below eps / 4 of the first."""
    count, size = 1, norm_bound(matrix)
    while size**count / math.factorial(count + 1) > EPS / 4:
        count += 1
    terms = np.empty((count, *matrix.shape))
    terms[0] = matrix
    for j in range(1, count):
        terms[j] = terms[j - 1] @ matrix / (j + 1)
    return terms


def _series(terms: Array, points: Array) -> Array:
    """The sum of x^j terms[j - 1] at each point x."""
    powers = points[:, None] ** np.arange(1, len(terms) + 1)
    return np.tensordot(powers, terms, 1)


def _integral(left: Array, cores: Array, right: Array) -> Array:
    """The sum over the nodes n of left[n] cores[..., n] right[n]^T."""
    return np.tensordot(left @ cores, right, ((-3, -1), (0, 2)))


class ShortSteps:
    """Steps up to the shortest rung's length, by Taylor's series and Gauss-Legendre."""

    def __init__(
        self, left: Projection, right: Projection, source: Source, shortest: float
    ) -> None:
        self._source, self._shortest = source, shortest
        # Lists by side have one entry in a Lyapunov equation; [-1] is the right side's in any case.
        self._sides = (left,) if right is left else (left, right)
        self._terms = [_taylor_terms(shortest * side.T) for side in self._sides]
        self._source_terms = [
            terms @ side.source for terms, side in zip(self._terms, self._sides, strict=True)
        ]

    def _maps(self, fraction: float) -> list[Array]:
        return [np.eye(t.shape[1]) + _series(t, np.array([fraction]))[0] for t in self._terms]

    def _responses(self, length: float) -> tuple[Array, Array]:
        """e^{(length - u) T} E_m at the nodes u; the left side's with the weights."""
        points = length / self._shortest * (1 - NODES)
        responses = [
            side.source + _series(terms, points)
            for side, terms in zip(self._sides, self._source_terms, strict=True)
        ]
        return (length * WEIGHTS)[:, None, None] * responses[0], responses[-1]

    def step(self, length: float, piece: int, start: float) -> Step:
        source, maps = self._source, self._maps(length / self._shortest)
        left, right = self._responses(length)
        cores = source.shapes
        if not source.is_constant:
            cores = np.tensordot(source.coordinates(piece, start + length * NODES), cores, 1)
        return Step(length, maps[0], maps[-1], _integral(left, cores, right))

    def rungs(self, counts: Sequence[int]) -> Iterator[Rung]:
        """The ladder, with so many moments at each level. It does not keep this object alive."""
        shapes, maps = self._source.shapes, self._maps(1.0)
        left, right = self._responses(self._shortest)
        moments = np.empty((counts[0], len(shapes), len(maps[0]), len(maps[-1])))
        for moment, values in zip(moments, _AT_NODES, strict=False):
            moment[:] = _integral(values[:, None, None] * left, shapes[:, None], right)
        changes = [terms[::-1].sum(axis=0) for terms in self._terms]
        return _doublings(Rung(self._shortest, maps[0], maps[-1], moments), changes, counts[1:])


def _doublings(rung: Rung, changes: list[Array], counts: Sequence[int]) -> Iterator[Rung]:
    """The rung, and one of twice the length for each count. `changes` are its maps less I."""
    yield rung
    for count in counts:
        interruption_point()
        maps = [rung.left] if rung.right is rung.left else [rung.left, rung.right]
        sizes = [norm(matrix) for matrix in maps]
        # Squaring e^{tau T} would double the rounding error of its slow modes at every level. So we
        # double D = e^{tau T} - I by D <- D^2 + 2 D, until the exponential is far from 1 in size.
        # Its norm may stay large when all modes have decayed, but sum |m_ij m_ji| does not.
        if changes and max(sizes) < 1e4 and all(np.abs(m * m.T).sum() > 0.25 for m in maps):
            changes = [change @ change + 2 * change for change in changes]
            maps = [change + np.eye(len(change)) for change in changes]
        else:
            changes = []
            # Only the product counts: one side's growth must not overflow if the other decays.
            power = (math.frexp(sizes[0])[1] - math.frexp(sizes[-1])[1]) // 2
            maps = [np.ldexp(m, p) for m, p in zip(maps, (-power, power), strict=False)]
            maps = [matrix @ matrix for matrix in maps]
        rung = Rung(2 * rung.length, maps[0], maps[-1], rung.doubled_moments(count))
        yield rung
