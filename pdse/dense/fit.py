"""Fitting a function of the elapsed time u by polynomial pieces, with its jumps and its pulses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import EPS, Array, norm, norms
from .probing import PROBES, Probes, Probing, TooRough, finer_count
from .source import NODES, ORDER, Source, few_shapes, lagrange

# Chosen, as shares of rtol: the error of the fit, and the length of a piece that need not fit.
_FIT_SHARE, _ROUGH_SHARE = 1e-2, 1e-5
# Chosen: an error of which halving leaves this share or more may be noise, or a jump. Of a smooth
# function's error it leaves 2^-ORDER.
_STALLED = 1 / 16
_LEBESGUE = 4.6  # derived: a polynomial is at most so many times its largest value at the NODES
_CHECKS = np.concatenate([[0], (NODES[1:] + NODES[:-1]) / 2, [1]])
_POINTS, _AT_CHECKS = np.concatenate([_CHECKS, NODES]), lagrange(_CHECKS)

Sample = Callable[[Array], Array]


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


def _jump(sample: Sample, times: Array, values: Array, resolution: float) -> float | None:
    """The first time after the largest change between these samples, if that change is a jump."""
    order = np.argsort(times)
    changes = norms(np.diff(values[order], axis=0))
    pair, least = order[np.argmax(changes) :][:2], changes.max() / 2
    (before, after), (old, new) = times[pair].tolist(), values[pair]
    while before < (middle := before + (after - before) / 2) < after:
        (value,) = sample(np.array([middle]))
        if norm(value - old) > norm(new - value):
            after, new = middle, value
        else:
            before, old = middle, value
        if not norm(new - old) > least:
            break
    return after if after - before <= resolution else None


@dataclass(frozen=True)
class _Halving:
    """Pieces are halved until each is accurate, or too short to matter, and cut at their jumps."""

    sample: Sample
    outputs: Array
    rtol: float
    offset: float
    depth: float
    probing: Probing

    def pieces(self, probes: Probes) -> tuple[list[_Piece], Array]:
        """With the ends of the span, and the kinks and jumps between them."""
        probing, outputs, span = self.probing, self.outputs, float(self.outputs[-1])
        knots = np.unique(np.concatenate([[0, span], probing.kinks, probing.breakpoints])).tolist()
        marks, most = {*knots, *outputs.tolist()}, probing.most_pieces + len(knots)
        largest = np.maximum.accumulate(probes.sizes)
        pending = [(start, stop, math.inf) for start, stop in itertools.pairwise(knots)][::-1]
        pieces: list[_Piece] = []
        while pending:
            start, stop, parent_error = pending.pop()
            width, resolution = stop - start, 4 * EPS * (self.offset + stop)
            # The value at a marked end may belong to the other side of a jump.
            margin, times = min(resolution, width / 2), start + width * _POINTS
            times[0], times[ORDER] = (
                start + margin * (start in marks),
                stop - margin * (stop in marks),
            )
            samples = self.sample(times)
            exact, at_nodes = np.split(samples, [len(_CHECKS)])
            error = _error(start, width, times, samples, probes)

            # A piece has to serve the first output time that it affects.
            horizon = outputs[min(np.searchsorted(outputs, start, side="right"), len(outputs) - 1)]
            size = self.depth * largest[np.searchsorted(probes.times[:-1], horizon)]
            size = max(size, _largest(at_nodes) if stop <= horizon else 0)
            # S may be known only to rounding, in its value and, through its slope, in t.
            noise = 100 * EPS * size + 4 * resolution / width * _largest(exact - exact[0])
            is_stalled = error >= _STALLED * parent_error
            if not is_stalled or stop > horizon:  # a shorter piece may do better
                noise = min(noise, max(self.rtol, 100 * EPS) * size)
            allowed = max(_FIT_SHARE * self.rtol * size, noise, probing.noise)
            shortest = max(_ROUGH_SHARE * self.depth * self.rtol * horizon, resolution)
            if error <= allowed or width <= shortest:
                pieces.append(_Piece(start, stop, at_nodes, error, allowed))
            else:
                cut = _jump(self.sample, times, samples, resolution) if is_stalled else None
                if cut is not None and start + 2 * resolution < cut < stop - 2 * resolution:
                    knots.append(cut)
                    marks.add(cut)
                    error = math.inf
                elif start < horizon < stop and width < span / PROBES:  # where a kink often is
                    cut = float(horizon)
                else:
                    cut = start + width / 2
                pending += [(cut, stop, error), (start, cut, error)]
            if len(pieces) > most:
                raise TooRough(
                    f"{probing.name} is too rough for this rtol with {probing.most_pieces:,} "
                    "polynomial pieces. Loosen rtol, smooth it, give its breakpoints, or solve "
                    "over shorter spans."
                )
        return pieces, np.sort(knots)


def _error(start: float, width: float, times: Array, samples: Array, probes: Probes) -> float:
    """Of the polynomial through the samples at the NODES, at the other samples and the probes."""
    checks, (exact, at_nodes) = times[: len(_CHECKS)], np.split(_flat(samples), [len(_CHECKS)])
    is_plain = checks[0] == start and checks[-1] == start + width
    weights = _AT_CHECKS if is_plain else lagrange((checks - start) / width)
    error = _largest(weights @ at_nodes - exact)
    inside = slice(*np.searchsorted(probes.times, checks[[0, -1]]))
    if inside.stop > inside.start:
        fitted = lagrange((probes.times[inside] - start) / width) @ at_nodes @ probes.sketch
        error = max(error, _largest(fitted - probes.values[inside]))
    return error


def _sketched(pieces: list[_Piece], sketch: Array) -> Source:
    """Of the probes' combinations. Its `errors` are how far each piece may be off at one time."""
    edges, count = np.array([0, *(piece.stop for piece in pieces)]), sketch.shape[1]
    values = np.array([_flat(piece.values) @ sketch for piece in pieces])
    slack = np.array([max(piece.error, piece.allowed) for piece in pieces])
    return Source(edges, np.eye(count)[:, None], values, slack, np.ones((1, count)), edges)


def approximate(
    cores: Sample,
    outputs: Array,
    scales: Array,
    rtol: float,
    offset: float,
    depth: float,
    probing: Probing,
) -> Source:
    """`scales` says how much each entry of S weighs in E S F^T.

    `offset` is |t0|, which limits how finely time can be resolved. The fit is relative to S on each
    piece, or to `depth` times the largest S if that is more.
    """

    def sample(times: Array) -> Array:
        return cores(times) * scales

    halving = _Halving(sample, outputs, rtol, offset, depth, probing)
    probes = Probes.of(sample, scales.size, probing.times(outputs), probing.count)
    pieces, knots = halving.pieces(probes)
    while count := finer_count(fit := _sketched(pieces, probes.sketch), probes, probing):
        probes, known = probes.with_misfits(sample, fit, count), len(probes.times)
        if len(probes.times) > known:
            pieces, knots = halving.pieces(probes)

    graded = knots[1:-1, None] + np.outer(np.diff(knots)[1:], 4.0 ** -np.arange(1, 13))
    fine_edges = np.union1d(fit.edges, graded)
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
