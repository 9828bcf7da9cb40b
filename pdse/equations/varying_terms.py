"""All that depends on time, as piecewise polynomials in the elapsed time u.

On each side A(u) = sum of a_k(u) A_k and E(u) = U e(u), so that the source is U_A C(u) U_B^T with
the small matrix C = e S f^T.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, column_norms, mixed, norm, norms, sure_svd, transposed
from ..dense.source import NODES, Source, few_shapes
from .equation import Equation

# Chosen: a coefficient jumps if it changes by a quarter within this share of the span.
_INSTANT, _JUMP = 1e-6, 0.25
_TYPICAL_TIMES = (np.arange(16) + 0.382) / 16
# Chosen: the times at which a gain's row is verified; and the share of its largest input below
# which it counts as switched off.
_GAIN_TIMES, _FAINT = 3, 1e-3
_KNOWN = 2**23  # chosen: entries of the values that are kept, since the rounds share their steps


@dataclass(frozen=True)
class Curve:
    """A small matrix that depends on time."""

    fit: Source
    pattern: Array  # of unit size; the fit's error is taken to be a multiple of it
    # The function's own values at the outputs, by u. The fit has only one side of a jump there.
    samples: Mapping[float, Array] = field(default_factory=dict)

    @classmethod
    def constant(cls, value: Array) -> Curve:
        return cls(Source.constant(value), np.zeros_like(value))

    @classmethod
    def one(cls) -> Curve:
        return cls.constant(np.ones((1, 1)))

    @classmethod
    def of(cls, fit: Source) -> Curve:
        weights = np.random.default_rng(0).standard_normal(len(fit.shapes))
        pattern = mixed(weights, fit.shapes)
        return cls(fit, pattern / (norm(fit.scales * pattern) or 1))

    def at(self, times: Array) -> Array:
        pairs = zip(times.tolist(), self.fit.at(times), strict=True)
        return np.array([self.samples.get(time, fitted) for time, fitted in pairs])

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
    equation: Equation  # whose small matrices are stacks, if they depend on time


@dataclass(frozen=True)
class VaryingTerms:
    """The lists are by side, with one entry for a Lyapunov equation."""

    operators: list[list[Curve]]  # columns, which together hold the a_k
    factors: list[Curve | None]  # e and f, or None for the identity
    core: Curve
    initial_core: Array
    equation: Equation
    span: float
    term: tuple[Curve | None, Curve | None] = (None, None)  # p, for P(u) = P p(u); and its core
    _known: dict[Hashable, Values] = field(default_factory=dict, init=False)

    @functools.cached_property
    def edges(self) -> Array:
        """The times between which all are polynomials, without the span's ends."""
        curves = [
            *itertools.chain(*self.operators),
            *filter(None, [*self.factors, *self.term]),
            self.core,
        ]
        return np.unique(np.concatenate([curve.fit.edges[1:-1] for curve in curves]))

    @functools.cached_property
    def jumps(self) -> Array:
        """Of the operators."""
        return np.unique(
            np.concatenate([c.jumps(self.span) for c in itertools.chain(*self.operators)])
        )

    def _coefficients_at(self, times: Array) -> list[Array]:
        return [np.hstack([curve.at(times)[:, :, 0] for curve in side]) for side in self.operators]

    @functools.cached_property
    def typical(self) -> list[Array]:
        """The a_k by side: a mean with uneven weights, by which no term cancels."""
        weights = np.arange(1, len(_TYPICAL_TIMES) + 1)
        sides = self._coefficients_at(_TYPICAL_TIMES * self.span)
        return [np.average(side, 0, weights) for side in sides]

    @functools.cached_property
    def typical_equation(self) -> Equation:
        """With the mean of its small matrices, if they depend on time."""
        if not any(self.term):
            return self.equation
        return self.at(_TYPICAL_TIMES * self.span).equation.mapped(lambda stack: stack.mean(axis=0))

    @functools.cached_property
    def gains(self) -> Array | None:
        """W, for each row of a gain at the few times that differ most in direction."""
        if not any(self.term):
            return self.equation.gains
        p, core = (curve.at(self._nodes) if curve else None for curve in self.term)
        if (W := self.equation.through(None, core).gains) is None:
            return None
        chosen = []
        for row in (W if p is None else p @ W).T:
            sizes = column_norms(row)
            directions = row / np.maximum(sizes, _FAINT * sizes.max() or 1)
            chosen.append(row[:, la.qr(directions, mode="r", pivoting=True)[1][:_GAIN_TIMES]])
        return np.hstack(chosen)

    @property
    def _nodes(self) -> Array:
        mesh = self.mesh(0, self.span)
        return (mesh[:-1, None] + np.outer(np.diff(mesh), NODES)).ravel()

    def _at_all_nodes(self) -> list[Array]:
        outputs = {time for curve in itertools.chain(*self.operators) for time in curve.samples}
        return self._coefficients_at(np.append(self._nodes, sorted(outputs)))

    def extremes(self) -> list[list[Array]]:
        """The a_k by side, at the times when one of them is least or largest in size."""
        sides = self._at_all_nodes()
        sizes = np.abs(np.hstack(sides))
        return [[side[at] for side in sides] for at in np.union1d(sizes.argmin(0), sizes.argmax(0))]

    def variations(self, side: int) -> tuple[Array, Array]:
        """The largest |a_k|; and rows of which each a(u) - typical is a sum, by factors up to 1."""
        values = self._at_all_nodes()[side]
        sizes = np.abs(values).max(axis=0)
        shares = (values - self.typical[side]) / np.where(sizes > 0, sizes, 1)
        directions = sure_svd(shares, full_matrices=False)[2]
        return sizes, np.abs(shares @ directions.T).max(axis=0)[:, None] * directions * sizes

    def varying(self, side: int) -> Array:
        """The indices of the a_k that are functions."""
        curves = self.operators[side]
        return np.flatnonzero([not c.fit.is_constant for c in curves for _ in c.fit.shapes[0]])

    def changes(self, side: int, values: Values) -> Array:
        """Those a_k less their typical values, as a stack of columns."""
        return (values.coefficients[side] - self.typical[side])[:, self.varying(side), None]

    def as_source(self, function: Callable[[Values], Array]) -> Source:
        """A stack of small matrices for some times, as one curve. Products need shorter pieces."""
        mesh = self.mesh(0, self.span)
        edges = np.append(mesh[:-1, None] + np.outer(np.diff(mesh), np.arange(4) / 4), mesh[-1])
        edges = np.unique(edges)
        steps = zip(edges.tolist(), np.diff(edges).tolist(), strict=False)
        stack = np.concatenate([function(self._evaluated(*step, NODES, False)) for step in steps])
        shapes, values = few_shapes(stack)
        values = values.reshape(len(edges) - 1, len(NODES), -1)
        return Source(edges, shapes, values, np.zeros(len(values)), np.ones(stack.shape[1:]), edges)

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
        return self._values(lambda curve: curve.on_piece(*where))

    def at(self, times: Array) -> Values:
        return self._values(lambda curve: curve.at(times))

    def _values(self, of: Callable[[Curve], Array]) -> Values:
        coefficients = [
            np.hstack([of(curve)[:, :, 0] for curve in side]) for side in self.operators
        ]
        factors = [of(curve) if curve else None for curve in self.factors]
        source = of(self.core)
        source = source if factors[0] is None else factors[0] @ source
        source = source if factors[-1] is None else source @ transposed(factors[-1])
        p, core = (of(curve) if curve else None for curve in self.term)
        return Values(coefficients, source, self.equation.through(p, core))
