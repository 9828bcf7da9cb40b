"""The small core S(u) of the source, as a piecewise polynomial in the elapsed time u."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.polynomial import legendre

from ..base.arrays import Array, Norm, norm, norms, sure_svd

ORDER = 8  # derived: on a step with tau |T| <= 1/2, so many Gauss points are exact to rounding


def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


NODES, WEIGHTS = gauss(ORDER)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, ORDER - 1))
_OTHERS = np.array([np.delete(np.arange(ORDER), node) for node in range(ORDER)])
_DENOMINATORS = (NODES[:, None] - NODES[_OTHERS]).prod(axis=1)
_RISE, _MOST_RISES = 30.0, 64  # chosen
_CHUNK = 4096  # points whose factors stay in the cache


def lagrange(points: Array) -> Array:
    """The matrix that takes a polynomial's values at NODES to its values at the points."""
    if len(points) > _CHUNK:
        return np.concatenate(list(map(lagrange, np.array_split(points, 2))))
    return (points - NODES[:, None])[_OTHERS].prod(axis=1).T / _DENOMINATORS


@dataclass(frozen=True)
class Source:
    """S(u) = sum over d of c_d(u) shapes[d], with c given at the NODES of each piece."""

    edges: Array
    shapes: Array
    values: Array  # pieces x ORDER x shapes; empty if S is constant
    errors: Array  # for each piece, the integral of |E (S - polynomial) F^T|, estimated
    scales: Array  # |E_i| |F_j|, by which the errors weigh each entry of S
    fine_edges: Array  # those before any pieces were joined, which are graded towards each jump

    @classmethod
    def constant(cls, core: Array) -> Source:
        return cls(
            np.array([0.0, np.inf]),
            core[None],
            np.zeros((0, ORDER, 1)),
            np.zeros(1),
            np.ones_like(core),
            np.array([0.0, np.inf]),
        )

    @classmethod
    def of(cls, arrays: Mapping[str, Array], name: str) -> Source | None:
        """The inverse of `arrays`, if they are there."""
        names = [f"{name}_{part.name}" for part in fields(cls)]
        return cls(*(arrays[one] for one in names)) if names[0] in arrays else None

    def arrays(self, name: str) -> dict[str, Array]:
        return {f"{name}_{part.name}": getattr(self, part.name) for part in fields(self)}

    @property
    def is_constant(self) -> bool:
        return len(self.values) == 0

    def pieces_at(self, times: Array) -> Array:
        return np.minimum(np.searchsorted(self.edges, times, side="right"), len(self.errors)) - 1

    def pieces_between(self, start: float, end: float) -> Iterator[tuple[int, float, float]]:
        """Each piece with its part of the interval. The last one goes on beyond its edge."""
        piece = int(self.pieces_at(np.array(start)))
        while start < end:
            stop = min(end, self.edges[piece + 1]) if piece + 1 < len(self.errors) else end
            yield piece, start, float(stop)
            piece, start = piece + 1, stop

    def coordinates(self, piece: int, times: Array) -> Array:
        if self.is_constant:
            return np.ones((len(times), 1))
        start, stop = self.edges[piece : piece + 2]
        return lagrange(np.clip((times - start) / (stop - start), 0, 1)) @ self.values[piece]

    def at(self, times: Array) -> Array:
        """The stack of S(u) at the times."""
        if self.is_constant:
            return np.broadcast_to(self.shapes, (len(times), *self.shapes.shape[1:]))
        pieces = self.pieces_at(times)
        start, stop = self.edges[pieces], self.edges[pieces + 1]
        weights = lagrange(np.clip((times - start) / (stop - start), 0, 1))
        return np.tensordot((weights[:, None] @ self.values[pieces])[:, 0], self.shapes, 1)

    def directions(self) -> Array:
        """S at the nodes, but for factors; once, if those are all that changes."""
        if len(self.shapes) == 1:
            return self.shapes
        return np.tensordot(np.concatenate(list(self.values)), self.shapes, 1)

    def _norms(self, times: Array | None, left: Array, right: Array, kind: Norm) -> Array:
        """Those of left S right^T, at the times or else at all nodes."""
        if len(self.shapes) > 1:
            return norms(
                left @ (self.directions() if times is None else self.at(times)) @ right.T, kind
            )
        scalar = replace(self, shapes=np.ones((1, 1, 1)))
        factors = self.values.ravel() if times is None else scalar.at(times).ravel()
        return np.abs(factors) * norm(left @ self.shapes[0] @ right.T, kind)

    def largest_until(self, times: Array, left: Array, right: Array, kind: Norm) -> Array:
        """The largest norm of left S(u) right^T up to each time."""
        present = self._norms(times, left, right, kind)
        if self.is_constant:
            return present
        sizes = np.maximum.accumulate(self._norms(None, left, right, kind))
        nodes = (self.edges[:-1, None] + np.diff(self.edges)[:, None] * NODES).ravel()
        earlier = np.concatenate([[0], sizes])[np.searchsorted(nodes, times)]
        return np.maximum(earlier, present)

    def mean_until(self, times: Array, left: Array, right: Array, kind: Norm) -> Array:
        """The mean norm of left S(u) right^T up to each time, or its value then if that is more."""
        present = self._norms(times, left, right, kind)
        if self.is_constant:
            return present
        widths = np.outer(np.diff(self.edges), WEIGHTS).ravel()
        integrals = np.cumsum([0, *widths * self._norms(None, left, right, kind)])
        means = np.interp(times, np.cumsum([0, *widths]), integrals) / np.where(times > 0, times, 1)
        return np.maximum(means, present)

    def before_rises(self) -> Array:
        """Times at which X may be so much smaller than later that those cannot vouch for it."""
        sizes, rises = np.abs(self.values).max(axis=(1, 2), initial=0), []
        low, last = np.inf, 0.0
        for edge, size in zip(self.edges.tolist(), sizes.tolist(), strict=False):
            if size > _RISE * low:
                rises += [(size, edge)] * (edge > 1.001 * last)  # or it is still the same one
                low, last = size, edge
            low = min(low, size)
        return (1 - 1e-9) * np.array([edge for _, edge in sorted(rises)[-_MOST_RISES:]])

    def error_until(self, times: Array) -> Array:
        return np.cumsum(self.errors)[self.pieces_at(times)]


def few_shapes(stack: Array) -> tuple[Array, Array]:
    """A basis of the span of the matrices, often just one, and their coordinates in it."""
    flat = stack.reshape(len(stack), stack[0].size)
    sizes = norms(stack)
    if not sizes.any():
        return np.zeros_like(stack[:1]), np.zeros((len(stack), 1))
    _, values, rows = sure_svd(flat[sizes > 0] / sizes[sizes > 0, None], full_matrices=False)
    rows = rows[values > 1e-14 * values[0]]
    return rows.reshape(-1, *stack.shape[1:]), flat @ rows.T
