"""All that depends on time, as piecewise polynomials in the elapsed time u.

On each side A(u) = sum of a_k(u) A_k and E(u) = U e(u), so that the source is U_A C(u) U_B^T with
the small matrix C = e S f^T.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, mixed, norm, norms, transposed
from ..source import NODES, Source

# Chosen: a coefficient jumps if it changes by a quarter within this share of the span.
_INSTANT, _JUMP = 1e-6, 0.25
_KNOWN = 2**23  # chosen: entries of the values that are kept, since the rounds share their steps


@dataclass(frozen=True)
class Curve:
    """A small matrix that depends on time."""

    fit: Source
    pattern: Array  # of unit size; the fit's error is taken to be a multiple of it

    @classmethod
    def constant(cls, value: Array) -> Curve:
        return cls(Source.constant(value), np.zeros_like(value))

    @classmethod
    def of(cls, fit: Source) -> Curve:
        weights = np.random.default_rng(0).standard_normal(len(fit.shapes))
        pattern = mixed(weights, fit.shapes)
        return cls(fit, pattern / (norm(fit.scales * pattern) or 1))

    def on_piece(self, times: Array, inside: float, is_perturbed: bool) -> Array:
        """By the polynomial that holds at the time `inside`, and perhaps off by its error."""
        if self.fit.is_constant:
            return self.fit.at(times)
        fit, piece = self.fit, int(self.fit.pieces_at(np.array(inside)))
        values = mixed(fit.coordinates(piece, times), fit.shapes)
        if is_perturbed:
            values += fit.errors[piece] / (fit.edges[piece + 1] - fit.edges[piece]) * self.pattern
        return values

    def jumps(self, span: float) -> Array:
        edges = self.fit.edges[1:-1]
        if not len(edges):
            return edges
        before, after = (self.fit.at(edges + side * _INSTANT * span) for side in (-1, 1))
        sizes = np.maximum(norms(before), norms(after))
        least = 1e3 * _INSTANT * np.abs(self.fit.values).max()  # or it only passes through zero
        return edges[norms(after - before) > np.maximum(_JUMP * sizes, least)]


@dataclass(frozen=True)
class Values:
    """At some times."""

    coefficients: list[Array]  # by side: times x terms
    source: Array  # the stack of C


@dataclass(frozen=True)
class VaryingTerms:
    """The lists are by side, with one entry for a Lyapunov equation."""

    operators: list[list[Curve]]  # columns, which together hold the a_k
    factors: list[Curve | None]  # e and f, or None for the identity
    core: Curve
    initial_core: Array
    quadratic_core: Array | None
    span: float
    _known: dict[Hashable, Values] = field(default_factory=dict)

    @functools.cached_property
    def edges(self) -> Array:
        """The times between which all are polynomials, without the span's ends."""
        curves = [*itertools.chain(*self.operators), *filter(None, self.factors), self.core]
        return np.unique(np.concatenate([curve.fit.edges[1:-1] for curve in curves]))

    @functools.cached_property
    def jumps(self) -> Array:
        """Of the operators."""
        return np.unique(
            np.concatenate([c.jumps(self.span) for c in itertools.chain(*self.operators)])
        )

    def _coefficients_at(self, times: Array) -> list[Array]:
        return [
            np.hstack([curve.fit.at(times)[:, :, 0] for curve in side]) for side in self.operators
        ]

    def mean_at(self, times: Array) -> list[Array]:
        """The a_k by side, with uneven weights, by which no term cancels."""
        weights = np.arange(1, len(times) + 1)
        return [np.average(side, 0, weights) for side in self._coefficients_at(times)]

    def extremes(self) -> list[list[Array]]:
        """The a_k by side, at the times when one of them is least or largest in size."""
        mesh = self.mesh(0, self.span)
        sides = self._coefficients_at((mesh[:-1, None] + np.outer(np.diff(mesh), NODES)).ravel())
        sizes = np.abs(np.hstack(sides))
        return [[side[at] for side in sides] for at in np.union1d(sizes.argmin(0), sizes.argmax(0))]

    def mesh(self, start: float, stop: float) -> Array:
        edges = self.edges
        return np.concatenate([[start], edges[(edges > start) & (edges < stop)], [stop]])

    def on_step(
        self, start: float, length: float, shares: Array, is_perturbed: bool = False
    ) -> Values:
        """At shares of a step that crosses no edge, where a jump at either end is left out."""
        if (
            self._known
            and len(self._known) * (100 + next(iter(self._known.values())).source.size) > _KNOWN
        ):
            self._known.clear()
        key = start, length, shares.tobytes(), is_perturbed
        if key not in self._known:
            self._known[key] = self._evaluated(start, length, shares, is_perturbed)
        return self._known[key]

    def _evaluated(self, start: float, length: float, shares: Array, is_perturbed: bool) -> Values:
        where = start + length * shares, start + length / 2, is_perturbed
        coefficients = [
            np.hstack([curve.on_piece(*where)[:, :, 0] for curve in side])
            for side in self.operators
        ]
        factors = [curve.on_piece(*where) if curve else None for curve in self.factors]
        source = self.core.on_piece(*where)
        source = source if factors[0] is None else factors[0] @ source
        return Values(
            coefficients, source if factors[-1] is None else source @ transposed(factors[-1])
        )
