"""From a function of t with large values to a few constant matrices with polynomial coefficients.

The pieces are chosen for a few random combinations of the value's rows. The values at their nodes
are then expressed in an orthonormal basis, which grows when a value does not lie in it. What the
basis misses is kept as one more direction, for the error estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...arrays import EPS, Array, Sparse, norms
from ...errors import InputError
from ...limits import MAX_FACTOR_COLUMNS, MAX_MATRIX_PIECES, MAX_MATRIX_TERMS, require_memory
from ...linalg import block_vectors
from ...linalg.block_vectors import column_norms, combine, inner, subtract
from ...parallel.rows import Rows
from ...parallel.runtime import free_garbage
from ...parallel.team import Team
from ...projected.source import NODES, ORDER, Probing, Source, TooRough, few_shapes
from ...projected.terms import fit_over
from ...projected.varying.terms import Curve
from ...time_axis import TimeAxis
from ...time_functions import MatrixFunction, kinks_of, value_at

PROBES = 256  # chosen: a call may be as dear as assembling a matrix
_PILOTS = (np.arange(8) + 0.382) / 8  # shares of the span, at which the scales are taken
_BATCH = 32  # chosen: the columns that are orthogonalized together
_SKETCH = 8
_OF_BASIS = 1e-3  # chosen: a share of rtol, below that of the polynomials


@dataclass(frozen=True)
class Fitting:
    world: Team
    axis: TimeAxis
    rtol: float
    depth: float  # a value counts by its own size, down to this share of the largest

    def times(self, shares: Array) -> list[float]:
        return self.axis.times_at(shares * self.axis.horizon).tolist()


@dataclass(frozen=True)
class _Values:
    """A function's values on this rank's rows, scaled to about 1. Calls are collective."""

    function: Callable[[float], Array]
    shape: tuple[int, int]
    name: str
    kinks: Array
    noise: float  # the norm of their rounding errors, beyond those of their own size
    most: int  # independent directions
    fitting: Fitting

    def batches(self, elapsed: Array) -> Iterator[Array]:
        """Side by side."""
        times, length = (
            self.fitting.axis.times_at(elapsed).tolist(),
            max(_BATCH // self.shape[1], 1),
        )
        for start in range(0, len(times), length):
            yield block_vectors.hstack(*map(self.function, times[start : start + length]))
            free_garbage(self.fitting.world.comm)


def _by_time(blocks: list[Array], width: int) -> Array:
    """A stack, from blocks of so many columns for each time, whose missing last rows are zero."""
    rows = max(map(len, blocks))
    joined = np.hstack([np.pad(block, [(0, rows - len(block)), (0, 0)]) for block in blocks])
    return joined.reshape(rows, joined.shape[1] // width, width).swapaxes(0, 1)


def _pieces(values: _Values) -> Source:
    """Rank 0 chooses the times, and the others follow it."""
    fitting, (rows, width) = values.fitting, values.shape
    team, scales = fitting.world, np.ones((_SKETCH, width))
    mixing = np.random.default_rng(team.rank).standard_normal((_SKETCH, rows)).T / math.sqrt(
        _SKETCH
    )

    def sketches(elapsed: Array) -> Array:
        return _by_time([inner(team, mixing, block) for block in values.batches(elapsed)], width)

    def on_all(elapsed: Array) -> Array:
        return sketches(team.broadcast(elapsed))

    probing = Probing(
        values.name,
        PROBES,
        0.5,
        values.kinks,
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
    return team.broadcast(fit)


def _new_directions(R: Array) -> Array:
    _, sizes, rows = np.linalg.svd(R, full_matrices=False)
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
        team, name, most = self._team, self._values.name, self._values.most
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


def _separated(values: _Values, units: Array) -> tuple[Array, Curve]:
    """Columns, and coefficients of at most 1, whose product is the values times their `units`."""
    fit, span, team = _pieces(values), _Span(values), values.fitting.world
    lengths = np.diff(fit.edges)
    nodes = (fit.edges[:-1, None] + lengths[:, None] * NODES).ravel()
    order = np.random.default_rng(0).permutation(len(nodes))  # neighbours would add their noise
    learnt = zip(*map(span.learn, values.batches(nodes[order])), strict=True)
    stack, missed = (_by_time(list(blocks), len(units))[np.argsort(order)] for blocks in learnt)
    size = float(column_norms(team, span.missed)[0])
    basis = block_vectors.hstack(span.basis, span.missed / (size or 1))
    densities = fit.errors / lengths + norms(missed).reshape(-1, ORDER).max(axis=1)

    def curve() -> tuple[Array, Curve]:
        shapes, values = few_shapes(np.pad(stack, [(0, 0), (0, 1), (0, 0)]))
        pattern = Curve.of(replace(fit, shapes=shapes, scales=np.ones(shapes.shape[1:]))).pattern
        pattern[-1] = 1 / math.sqrt(len(units))
        sizes = np.append(np.abs(stack * units).max(axis=(0, 2)), densities.max() * units.max())
        factors = np.outer(1 / np.where(sizes > 0, sizes, np.inf), units)
        values = values.reshape(len(lengths), ORDER, -1)
        scaled = replace(fit, shapes=shapes * factors, values=values, errors=densities * lengths)
        return sizes, Curve(scaled, pattern * factors)

    sizes, found = team.on_root(curve)
    return basis * sizes, found


def separated_source(
    function: MatrixFunction, name: str, first: Rows, mass: Rows | None, fitting: Fitting
) -> tuple[Rows, Curve]:
    """U and e, with E(t) = U e(t). The rows count as those of M^-1 E would."""
    team, (size, width) = fitting.world, first.shape
    scales = np.ones((len(first.local), 1))
    if mass is not None:
        sums = abs(mass.moved(first.layout).local).sum(axis=1)[:, None]
        scales = np.where(sums > 0, sums, team.largest(sums) or 1)

    def values(t: float) -> Array:
        rows = value_at(team, t, function, name, size)
        if rows.shape[1] != width:
            raise InputError(f"{name}({t:g}) has {rows.shape[1]} columns, but had {width} at first")
        return rows.dense().moved(first.layout).local / scales

    largest = [np.abs(values(t)).max(axis=0, initial=0) for t in fitting.times(_PILOTS)]
    units = team.max(np.max(largest, axis=0))
    units = np.where(units > 0, units, units.max(initial=0) or 1)
    shape, kinks = (len(scales), width), kinks_of(function)
    scaled = _Values(
        lambda t: values(t) / units, shape, f"{name}(t)", kinks, 0.0, MAX_FACTOR_COLUMNS, fitting
    )
    columns, curve = _separated(scaled, units)
    return replace(first, local=np.asfortranarray(columns * scales)), curve


def _places(rows: Sparse) -> Array:
    """Of the entries of a canonical CSR matrix, in increasing order."""
    owners = np.repeat(np.arange(rows.shape[0], dtype=np.int64), np.diff(rows.indptr))
    return owners * rows.shape[1] + rows.indices


class _Entries:
    """A matrix function's entries, as a vector in the pattern that it has at the start."""

    def __init__(self, function: MatrixFunction, name: str, first: Rows, fitting: Fitting) -> None:
        self._function, self._name, self._first = function, name, first
        # SciPy drops the entries of a term whose coefficient is zero, as sin t is at the start.
        starts = [self._rows(t) for t in fitting.times(np.array([0, 6.18e-4]))]
        self._places = np.union1d(*map(_places, starts))
        self.owners, self._columns = np.divmod(self._places, first.shape[1])

    def _rows(self, t: float) -> Sparse:
        first = self._first
        rows = value_at(first.team, t, self._function, self._name, None)
        if rows.shape != first.shape:
            shapes = ("{} x {}".format(*one.shape) for one in (rows, first))
            raise InputError(
                "{}({:g}) has shape {}, but had {} at first".format(self._name, t, *shapes)
            )
        if not sp.issparse(rows.local):  # all its entries belong to the pattern
            whole = sp.csr_array(np.ones(rows.local.shape))
            whole.data[:] = rows.local.ravel()
            rows = replace(rows, local=whole)
        return rows.moved(first.layout).local.copy()

    def __call__(self, t: float) -> Array:
        rows = self._rows(t)
        places, entries = _places(rows), rows.data
        with self._first.team.together():
            if np.array_equal(places, self._places):
                return entries
            places, result = places[entries != 0], np.zeros(len(self._places))
            if len(new := np.setdiff1d(places, self._places, assume_unique=True)):
                row, column = divmod(int(new[0]), rows.shape[1])
                raise InputError(
                    f"{self._name}({t:g}) has an entry in row {self._first.start + row}, column "
                    f"{column} (counted from 0), but its sparsity pattern must not change. Store "
                    "zeros there from the start, or use TimeVarying."
                )
            result[np.searchsorted(self._places, places)] = entries[entries != 0]
            return result

    def matrix(self, entries: Array) -> Rows:
        shape = self._first.local.shape
        local = sp.csr_array((entries, (self.owners, self._columns)), shape=shape)
        return replace(self._first, local=local)


def separated_operator(
    function: MatrixFunction, name: str, first: Rows, fitting: Fitting
) -> tuple[list[Rows], list[Curve]]:
    """The A_k and the a_k, of which the first is 1. Each entry counts beside its row's largest."""
    team, entries = fitting.world, _Entries(function, name, first, fitting)
    pilots = np.array([entries(t) for t in fitting.times(_PILOTS)]).T
    largest = np.zeros(first.local.shape[0])
    np.maximum.at(largest, entries.owners, np.abs(pilots).max(axis=1))
    scales = np.where(largest > 0, largest, team.largest(largest) or 1)[entries.owners, None]
    sizes = team.broadcast(column_norms(team, pilots / scales))
    # The others differ from the smallest, so that no sum has to cancel.
    constant = pilots[:, [np.argmin(sizes)]]
    unit = float(column_norms(team, (pilots - constant) / scales).max() or sizes.min() or 1)
    del pilots

    def changes(t: float) -> Array:
        return (entries(t)[:, None] - constant) / (unit * scales)

    noise = 30 * EPS * sizes.min() / unit
    values = _Values(
        changes, constant.shape, f"{name}(t)", kinks_of(function), noise, MAX_MATRIX_TERMS, fitting
    )
    columns, curve = _separated(values, np.array([unit]))
    terms = [entries.matrix(column) for column in np.hstack([constant, columns * scales]).T]
    return terms, [Curve.constant(np.ones((1, 1))), curve]
