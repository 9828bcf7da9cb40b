"""From a function of t with large values to a few constant matrices with polynomial coefficients.

The pieces are chosen for a few random combinations of the value's rows. The values at their nodes
are then expressed in an orthonormal basis, which grows when a value does not lie in it. What the
basis misses is kept as one more direction, for the error estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...api.time_functions import MatrixFunction, kinks_of
from ...base.arrays import EPS, Array, norms, sure_svd
from ...base.limits import MAX_FACTOR_COLUMNS, MAX_MATRIX_PIECES, MAX_MATRIX_TERMS, require_memory
from ...base.time_axis import TimeAxis
from ...dense.probing import PROBES, Probing, TooRough
from ...dense.source import NODES, ORDER, Source, few_shapes
from ...dense.time_fit import fit_over
from ...equations.varying_terms import Curve
from ...linalg import block_vectors
from ...linalg.block_vectors import column_norms, combine, inner, subtract
from ...parallel.rows import Rows
from ...parallel.runtime import free_garbage
from ...parallel.team import Team
from .values import Entries, FactorValues, Reader

_FEWEST_PROBES = 256  # chosen: a call may be as dear as assembling a matrix
# Chosen: the seconds that more may take, and pdse's own for each entry of a value.
_PROBING_SECONDS, _PER_ENTRY = 4.0, 1e-8
_PILOTS = (np.arange(8) + 0.382) / 8  # shares of the span, at which the scales are taken first
_PATTERN_TIMES = np.array([0, 6.18e-4])
_OFF_SCALE = 100.0  # chosen: the factor by which the largest value may differ from its scale
_BATCH = 32  # chosen: the columns that are orthogonalized together
_SKETCH, _SKETCHED_AT_ONCE = 8, 2**16  # chosen: combinations of rows, and entries
_OF_BASIS = 1e-3  # chosen: a share of rtol, below that of the polynomials


@dataclass(frozen=True)
class Fitting:
    world: Team
    axis: TimeAxis
    rtol: float
    depth: float  # a value counts by its own size, down to this share of the largest

    def times(self, shares: Array) -> list[float]:
        return self.axis.times_at(shares * self.axis.horizon).tolist()

    def by_output(self, values: Iterable[Array]) -> dict[float, Array]:
        """For those after the start."""
        elapsed = self.axis.elapsed
        return dict(zip(elapsed[elapsed > 0].tolist(), values, strict=True))


@dataclass(frozen=True)
class _Values:
    """A function's values on this rank's rows, less a constant and scaled. Calls are collective."""

    reader: Reader
    constant: Array | float
    scales: Array  # of the rows
    units: Array  # of the columns
    noise: float  # the norm of their rounding errors, beyond those of their own size
    least: float  # the size that their largest entry should have at least
    most: int  # independent directions
    fitting: Fitting

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.scales), len(self.units)

    def batches(self, times: Array, columns: int = _BATCH) -> Iterator[Array]:
        """Side by side."""
        width = len(self.units)
        for start in range(0, len(times), length := max(columns // width, 1)):
            block = np.hstack(list(map(self.reader, times[start : start + length].tolist())))
            with np.errstate(over="ignore"):  # the scales are then taken again
                block = (block - self.constant) / self.scales
                block /= np.tile(self.units, block.shape[1] // width)
            yield np.asfortranarray(block.clip(-1e100, 1e100))
            free_garbage(self.fitting.world.comm)


def _by_time(blocks: list[Array], width: int) -> Array:
    """A stack, from blocks of so many columns for each time, whose missing last rows are zero."""
    rows = max(map(len, blocks))
    joined = np.hstack([np.pad(block, [(0, rows - len(block)), (0, 0)]) for block in blocks])
    return joined.reshape(rows, joined.shape[1] // width, width).swapaxes(0, 1)


def _probe_count(values: _Values) -> int:
    """As many as a small function gets, or as the time allows."""
    reader, team = values.reader, values.fitting.world
    seconds = float(team.max(reader.seconds + _PER_ENTRY * math.prod(values.shape)))
    affordable = 2 ** math.floor(math.log2(_PROBING_SECONDS / max(seconds, 1e-9)))
    is_table = len(kinks_of(reader.function)) > 0
    return _FEWEST_PROBES if is_table else int(min(max(affordable, _FEWEST_PROBES), PROBES))


def _pieces(values: _Values) -> tuple[Source, list[float]]:
    """With the times of the columns' largest values, if those are far from 1.

    Rank 0 chooses the times, and the others follow it.
    """
    fitting, (rows, width) = values.fitting, values.shape
    team, scales = fitting.world, np.ones((_SKETCH, width))
    mixing = np.random.default_rng(team.rank).standard_normal((_SKETCH, rows)).T
    mixing /= math.sqrt(_SKETCH)
    columns = max(_SKETCHED_AT_ONCE // max(int(team.max(rows)), 1), _BATCH)
    peaks, peak_times = np.zeros((2, width))

    def sketches(elapsed: Array) -> Array:
        parts = [
            (inner(team, mixing, block), np.abs(block).max(axis=0, initial=0))
            for block in values.batches(fitting.axis.times_at(elapsed), columns)
        ]
        largest = np.concatenate([part[1] for part in parts]).reshape(-1, width)
        is_higher = largest.max(axis=0) > peaks
        peak_times[is_higher] = elapsed[largest.argmax(axis=0)][is_higher]
        np.maximum(peaks, largest.max(axis=0), out=peaks)
        return _by_time([part[0] for part in parts], width)

    def on_all(elapsed: Array) -> Array:
        return sketches(team.broadcast(elapsed))

    probing = Probing(
        f"{values.reader.name}(t)",
        _probe_count(values),
        0.5,
        kinks_of(values.reader.function),
        noise=10 * values.noise,
        most_pieces=MAX_MATRIX_PIECES,
        joined_from=0,
    )
    fit = None
    with team.together():
        if team.is_root:
            fit = fit_over(fitting.axis, on_all, scales, fitting.rtol, fitting.depth, probing)
        while (elapsed := team.broadcast(None)) is not None:
            sketches(elapsed)
    found = np.array(team.allgather([peaks, peak_times]))
    highest, when = np.take_along_axis(found, found[:, :1].argmax(axis=0)[None], 0)[0]
    is_off = (highest > _OFF_SCALE) | ((highest > 0) & (highest < values.least / _OFF_SCALE))
    return team.broadcast(fit), fitting.axis.times_at(when[is_off]).tolist()


def _fitted(
    values_for: Callable[[list[float]], _Values], fitting: Fitting
) -> tuple[_Values, Source]:
    """In scales that are taken at a few times, and again with the peaks that those have missed."""
    pilots = fitting.times(_PILOTS)
    while True:
        fit, peaks = _pieces(values := values_for(pilots))
        if set(peaks) <= set(pilots):
            return values, fit
        pilots = [*pilots, *sorted(set(peaks))]


def _new_directions(R: Array) -> Array:
    _, sizes, rows = sure_svd(R, full_matrices=False)
    kept = sizes > max(0.5, 1e-5 * sizes[0])  # smaller ones would lose their orthogonality
    return rows[kept].T / sizes[kept]


class _Span:
    """An orthonormal basis of a function's values. Collective."""

    def __init__(self, values: _Values) -> None:
        self._values, self._team = values, values.fitting.world
        self.basis = np.zeros((values.shape[0], 0), order="F")
        self.missed = np.zeros((values.shape[0], 1))  # a random combination of what it leaves out
        self._rng = np.random.default_rng(0)

    def _extend(self, rest: Array) -> None:
        """By combinations of columns, which keep the relative accuracy of each row."""
        team, name, most = self._team, f"{self._values.reader.name}(t)", self._values.most
        new = combine(rest, team.on_root(_new_directions, block_vectors.r_factor(team, rest)))
        new = subtract(new, self.basis, inner(team, self.basis, new))
        if (count := self.basis.shape[1] + new.shape[1]) > most:
            raise TooRough(
                f"{name} takes more than {most} independent shapes at this rtol. "
                "Loosen rtol, remove its noise, or solve over shorter spans."
            )
        needed, remedy = 24 * count * float(team.max(len(new))), "Solve over shorter spans."
        require_memory(f"the shapes of {name}", needed, remedy, team.memory_per_rank)
        self.basis = block_vectors.hstack(self.basis, new)

    def learn(self, rest: Array) -> tuple[Array, Array]:
        """The block's coordinates, and the norms of what they leave out. It is overwritten."""
        team, fitting, found = self._team, self._values.fitting, np.zeros((0, rest.shape[1]))
        sizes = np.maximum(column_norms(team, rest), fitting.depth)
        allowed = np.maximum(max(_OF_BASIS * fitting.rtol, 30 * EPS) * sizes, self._values.noise)
        while True:
            for _ in range(2):  # twice is enough
                products = inner(team, self.basis, rest)
                found = products + np.pad(found, [(0, len(products) - len(found)), (0, 0)])
                rest = subtract(rest, self.basis, products)
                if not team.any(np.any((sizes := column_norms(team, rest)) > allowed)):
                    self.missed += rest @ self._rng.choice([-1.0, 1.0], (len(sizes), 1))
                    return found, sizes[None]
            self._extend(np.asfortranarray(rest / allowed))


def _separated(values: _Values, fit: Source) -> tuple[Array, Curve]:
    """Columns, and coefficients of at most 1, whose product is the values less their constant."""
    span, team, units = _Span(values), values.fitting.world, values.units
    lengths = np.diff(fit.edges)
    nodes = (fit.edges[:-1, None] + lengths[:, None] * NODES).ravel()
    order = np.random.default_rng(0).permutation(len(nodes))  # neighbours would add their noise
    axis, count = values.fitting.axis, len(nodes)
    times = np.append(axis.times_at(nodes[order]), axis.outputs[axis.elapsed > 0])
    learnt = zip(*map(span.learn, values.batches(times)), strict=True)
    places = np.r_[np.argsort(order), count : len(times)]
    stack, missed = (_by_time(list(blocks), len(units))[places] for blocks in learnt)
    size = float(column_norms(team, span.missed)[0])
    basis = block_vectors.hstack(span.basis, span.missed / (size or 1))
    densities = fit.errors / lengths + norms(missed[:count]).reshape(-1, ORDER).max(axis=1)

    def curve() -> tuple[Array, Curve]:
        padded = np.pad(stack, [(0, 0), (0, 1), (0, 0)])
        shapes, weights = few_shapes(padded[:count])
        pattern = Curve.of(replace(fit, shapes=shapes, scales=np.ones(shapes.shape[1:]))).pattern
        pattern[-1] = 1 / math.sqrt(len(units))
        sizes = np.append(np.abs(stack * units).max(axis=(0, 2)), densities.max() * units.max())
        factors = np.outer(1 / np.where(sizes > 0, sizes, np.inf), units)
        weights = weights.reshape(len(lengths), ORDER, -1)
        scaled = replace(fit, shapes=shapes * factors, values=weights, errors=densities * lengths)
        samples = values.fitting.by_output(padded[count:] * factors)
        return sizes, Curve(scaled, pattern * factors, samples)

    sizes, found = team.on_root(curve)
    return basis * sizes * values.scales, found


def separated_source(
    function: MatrixFunction, name: str, first: Rows, mass: Rows | None, fitting: Fitting
) -> tuple[Rows, Curve]:
    """U and e, with E(t) = U e(t). The rows count as those of M^-1 E would."""
    team, reader = fitting.world, FactorValues(function, name, first)
    scales = np.ones((len(first.local), 1))
    if mass is not None:
        sums = abs(mass.moved(first.layout).local).sum(axis=1)[:, None]
        scales = np.where(sums > 0, sums, team.largest(sums) or 1)

    def values_for(pilots: list[float]) -> _Values:
        largest = [np.abs(reader.checked(t) / scales).max(axis=0, initial=0) for t in pilots]
        units = team.max(np.max(largest, axis=0))
        units = np.where(units > 0, units, units.max(initial=0) or 1)
        return _Values(reader, 0.0, scales, units, 0.0, 1.0, MAX_FACTOR_COLUMNS, fitting)

    columns, curve = _separated(*_fitted(values_for, fitting))
    return replace(first, local=np.asfortranarray(columns)), curve


def separated_operator(
    function: MatrixFunction, name: str, first: Rows, fitting: Fitting
) -> tuple[list[Rows], list[Curve]]:
    """The A_k and the a_k, of which the first is 1. Each entry counts beside its row's largest."""
    # SciPy drops the entries of a term whose coefficient is zero, as sin t is at the start.
    team, reader = fitting.world, Entries(function, name, first, fitting.times(_PATTERN_TIMES))

    def values_for(times: list[float]) -> _Values:
        pilots, largest = (
            np.hstack(list(map(reader.checked, times))),
            np.zeros(first.local.shape[0]),
        )
        np.maximum.at(largest, reader.owners, np.abs(pilots).max(axis=1))
        scales = np.where(largest > 0, largest, team.largest(largest) or 1)[reader.owners, None]
        sizes = team.broadcast(column_norms(team, pilots / scales))
        # The others differ from the smallest, so that no sum has to cancel.
        constant = pilots[:, [np.argmin(sizes)]]
        changes = (pilots - constant) / scales
        unit = float(column_norms(team, changes).max() or sizes.min() or 1)
        noise, least = 30 * EPS * sizes.min() / unit, team.largest(np.abs(changes)) / unit or 1.0
        units = np.array([unit])
        return _Values(reader, constant, scales, units, noise, least, MAX_MATRIX_TERMS, fitting)

    values, fit = _fitted(values_for, fitting)
    columns, curve = _separated(values, fit)
    terms = [reader.matrix(column) for column in np.hstack([values.constant, columns]).T]
    return terms, [Curve.one(), curve]
