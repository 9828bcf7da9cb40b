"""The small core S(u) of the source, as a piecewise polynomial in the elapsed time u."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg as la
from numpy.polynomial import legendre

from ..arrays import EPS, Array, Norm, norm, norms, sample_indices
from ..errors import InputError
from ..limits import MAX_SOURCE_PIECES

ORDER = 8  # derived: on a step with tau |T| <= 1/2, so many Gauss points are exact to rounding
# Chosen: a piece must also match S at so many equally spaced times, and so misses no pulse longer
# than the span over their number.
_PROBES = 2**14
# Chosen: breakpoints, beside each of which a pulse of any length is looked for.
_MOST_SEARCHED = 200
_SKETCH = 4
# Chosen, as shares of rtol: the error of the fit, and the length of a piece that holds a jump.
_FIT_SHARE, _JUMP_SHARE = 1e-2, 1e-5
# Chosen: an error of which halving leaves this share or more may be noise. Of a smooth function's
# error it leaves 2^-ORDER.
_STALLED = 1 / 16
_MANY_PIECES = 256  # chosen: beyond so many, neighbours are joined where one polynomial serves
_LEBESGUE = 4.6  # derived: a polynomial is at most so many times its largest value at the NODES


class TooRough(InputError):
    """A function of time needs too many pieces."""


def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


NODES, WEIGHTS = gauss(ORDER)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, ORDER - 1))
_OTHERS = np.array([np.delete(np.arange(ORDER), node) for node in range(ORDER)])
_DENOMINATORS = (NODES[:, None] - NODES[_OTHERS]).prod(axis=1)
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

    def error_until(self, times: Array) -> Array:
        return np.cumsum(self.errors)[self.pieces_at(times)]


@dataclass(frozen=True)
class Probing:
    """Where a function is looked at, beyond the pieces' own points. Times are elapsed ones."""

    name: str = "source: S(t)"
    count: int = _PROBES
    per_octave: float = 4  # towards the start
    kinks: Array = field(default_factory=lambda: np.zeros(0))  # or jumps: the pieces end there
    breakpoints: Array = field(default_factory=lambda: np.zeros(0))  # the same, or short pulses
    noise: float = 0.0  # of the function's values
    most_pieces: int = MAX_SOURCE_PIECES
    joined_from: int = _MANY_PIECES

    def times(self, outputs: Array) -> Array:
        span, even = float(outputs[-1]), np.linspace(0, outputs[-1], self.count + 1)
        first = np.log2(self.count) - 2
        graded = span * 2.0 ** -np.arange(first, 40, 1 / self.per_octave)
        if len(outputs) > self.count:
            outputs = outputs[sample_indices(len(outputs), self.count, np.linspace)]
        near = self.breakpoints[:_MOST_SEARCHED, None] + np.append(graded, -graded)
        return np.unique(np.concatenate([even, graded, outputs, np.clip(near.ravel(), 0, span)]))


@dataclass(frozen=True)
class _Piece:
    start: float
    stop: float
    values: Array  # at the NODES
    error: float
    allowed: float


def _flat(stack: Array) -> Array:
    return stack.reshape(len(stack), -1)


def _largest(stack: Array) -> float:
    """The largest norm."""
    return float(np.abs(stack).max() if stack[0].size == 1 else norms(_flat(stack)[:, None]).max())


def approximate(
    cores: Callable[[Array], Array],
    outputs: Array,
    scales: Array,
    rtol: float,
    offset: float,
    depth: float,
    probing: Probing,
) -> Source:
    """Fit S by halving pieces until each is accurate, or too short to matter as at a jump.

    `scales` says how much each entry of S weighs in E S F^T; `offset` is |t0|, which limits how
    finely time can be resolved. The fit is relative to S on each piece, or to `depth` times the
    largest S if that is more.
    """
    span = float(outputs[-1])

    def sample(times: Array) -> Array:
        return cores(times) * scales

    probes = probing.times(outputs)
    knots = np.unique(np.concatenate([[0, span], probing.kinks, probing.breakpoints]))
    marks = set(knots.tolist()) | set(outputs.tolist())
    # Of so many samples, only the norms and a few random combinations of the entries are kept.
    sketch = np.eye(scales.size)
    if scales.size > _SKETCH:
        sketch = np.random.default_rng(0).standard_normal((scales.size, _SKETCH)) / _SKETCH

    batches = np.array_split(probes, math.ceil(len(probes) / 64))
    parts = [(norms(stack), _flat(stack) @ sketch) for stack in map(sample, batches)]
    sizes, probed = map(np.concatenate, zip(*parts, strict=True))
    largest = np.maximum.accumulate(sizes)
    checks = np.concatenate([[0], (NODES[1:] + NODES[:-1]) / 2, [1]])
    points, to_plain_checks = np.concatenate([checks, NODES]), lagrange(checks)

    pending = [(start, stop, math.inf) for start, stop in itertools.pairwise(knots.tolist())][::-1]
    pieces: list[_Piece] = []
    while pending:
        start, stop, parent_error = pending.pop()
        width = stop - start
        resolution = 4 * EPS * (offset + stop)
        # The value at a marked end may belong to the other side of a jump.
        margin = min(resolution, width / 2)
        first, last = start + margin * (start in marks), stop - margin * (stop in marks)
        inside = slice(*np.searchsorted(probes, [first, last]))
        times = start + width * points
        times[0], times[len(checks) - 1] = first, last
        samples, to_checks = sample(times), to_plain_checks
        if (first, last) != (start, stop):
            to_checks = lagrange((times[: len(checks)] - start) / width)
        exact, at_nodes = samples[: len(checks)], samples[len(checks) :]
        error = _largest(to_checks @ _flat(at_nodes) - _flat(exact))
        if inside.stop > inside.start:
            at_probes = lagrange((probes[inside] - start) / width) @ _flat(at_nodes) @ sketch
            error = max(error, _largest(at_probes - probed[inside]))
        # A piece has to serve the first output time that it affects.
        following = int(np.searchsorted(outputs, start, side="right"))
        horizon = outputs[min(following, len(outputs) - 1)]
        size = depth * largest[np.searchsorted(probes, horizon)]
        size = max(size, _largest(at_nodes) if stop <= horizon else 0)
        # S may be known only to rounding, in its value and, through its slope, in t.
        noise = 100 * EPS * size + 4 * resolution / width * _largest(exact - exact[0])
        if error < _STALLED * parent_error or stop > horizon:  # a shorter piece may do better
            noise = min(noise, max(rtol, 100 * EPS) * size)
        allowed = max(_FIT_SHARE * rtol * size, noise, probing.noise)
        is_negligible = width <= max(_JUMP_SHARE * depth * rtol * horizon, resolution)
        if error <= allowed or is_negligible:
            pieces.append(_Piece(start, stop, at_nodes, error, allowed))
        else:
            # A jump is often at an output time, which must then have the value from before it.
            is_close = start < horizon < stop and width < span / _PROBES
            cut = float(horizon) if is_close else start + width / 2
            pending += [(cut, stop, error), (start, cut, error)]
        if len(pieces) > probing.most_pieces + len(knots):
            raise TooRough(
                f"{probing.name} is too rough for this rtol with {probing.most_pieces:,} "
                "polynomial pieces. Loosen rtol, smooth it, give its breakpoints, or solve over "
                "shorter spans."
            )
    fine_edges = np.array([0, *(piece.stop for piece in pieces)])
    graded = knots[1:-1, None] + np.outer(np.diff(knots)[1:], 4.0 ** -np.arange(1, 13))
    fine_edges = np.union1d(fine_edges, graded)
    if len(pieces) >= probing.joined_from + len(knots):
        pieces = _joined(pieces, sample)
    edges = np.array([0, *(piece.stop for piece in pieces)])
    shapes, coordinates = few_shapes(np.concatenate([piece.values for piece in pieces]))
    unscaled = np.divide(shapes, scales, out=np.zeros_like(shapes), where=scales > 0)
    coordinates = coordinates.reshape(len(pieces), ORDER, len(shapes))
    errors = np.diff(edges) * [piece.error for piece in pieces]
    return Source(edges, unscaled, coordinates, errors, scales, fine_edges)


def _union(pieces: list[_Piece], sample: Callable[[Array], Array]) -> _Piece | None:
    """One piece in place of these, if it matches each within what that one has left."""
    start, stop = pieces[0].start, pieces[-1].stop
    values = sample(start + (stop - start) * NODES)
    times = np.concatenate([piece.start + (piece.stop - piece.start) * NODES for piece in pieces])
    fitted = np.tensordot(lagrange((times - start) / (stop - start)), values, 1)
    misses = norms(fitted - np.concatenate([piece.values for piece in pieces]))
    own, allowed = np.array([(piece.error, piece.allowed) for piece in pieces]).T
    errors = own + _LEBESGUE * misses.reshape(-1, ORDER).max(axis=1)
    if not np.all(errors <= allowed):
        return None
    widths = [piece.stop - piece.start for piece in pieces]
    return _Piece(start, stop, values, float(np.average(errors, weights=widths)), allowed.min())


def _joined(pieces: list[_Piece], sample: Callable[[Array], Array]) -> list[_Piece]:
    """Halving leaves some dozens of pieces around each kink. Two are enough."""
    joined, first = [], 0
    while first < len(pieces):
        # `count` pieces can be joined, and `too_many` cannot: double the one, then bisect.
        best, count, too_many = pieces[first], 1, len(pieces) - first + 1
        while count + 1 < too_many:
            trial = min(2 * count, (count + too_many) // 2)
            if union := _union(pieces[first : first + trial], sample):
                best, count = union, trial
            else:
                too_many = trial
        joined.append(best)
        first += count
    return joined


def few_shapes(stack: Array) -> tuple[Array, Array]:
    """A basis of the span of the matrices, often just one, and their coordinates in it."""
    flat = stack.reshape(len(stack), stack[0].size)
    sizes = norms(stack)
    if not sizes.any():
        return np.zeros_like(stack[:1]), np.zeros((len(stack), 1))
    _, values, rows = la.svd(flat[sizes > 0] / sizes[sizes > 0, None], full_matrices=False)
    rows = rows[values > 1e-14 * values[0]]
    return rows.reshape(-1, *stack.shape[1:]), flat @ rows.T
