"""One pair of thin bases for the cores of all output times."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..base.arrays import (
    Array,
    adjoint,
    norms,
    ratio,
    sample_indices,
    sure_svd,
    symmetric_part,
    triangular_factor,
)
from ..base.stacks import mapped
from .span import Index, Run, Span

# Chosen: the cores that order the directions, half of them early and half evenly spaced.
_MOST_SAMPLES, _FEWEST_SAMPLES, _SAMPLED_ENTRIES = 128, 16, 2**20
_WIDER = 4 / 3  # chosen: the rank that a run's cores have in common, over that of any one


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, sigma, V, with U and V square.

    The divide-and-conquer driver spreads rounding over a core's tiny last rows, where A amplifies
    it: that alone can raise the residual tenfold.
    """
    if matrix.size == 0:
        return np.eye(matrix.shape[0]), np.zeros(0), np.eye(matrix.shape[1])
    left, values, right = la.svd(matrix, lapack_driver="gesvd")
    return left, values, adjoint(right)


@dataclass(frozen=True)
class Truncation:
    """G_i is about left[:, :r] cores[i] right[:, :q]^T, with square orthogonal left and right."""

    left: Array
    right: Array
    cores: Array
    ranks: Array
    runs: Sequence[Run] = ()  # in which it is linear

    def rotation(self, side: int) -> tuple[Array, int]:
        """A side's orthogonal matrix, and how many of its columns are kept."""
        return (self.left, self.right)[side], self.cores.shape[1 + side]

    def expand(self, chosen: Index) -> Array:
        _, r, q = self.cores.shape
        expand = functools.partial(_transformed, self.left[:, :r], self.right[:, :q])
        return mapped(expand, len(self.left) * len(self.right), self.cores[chosen])[0]


def _transformed(left: Array, right: Array, cores: Array) -> list[Array]:
    return [left @ cores @ right.T]


def _needed(squares: Array) -> Array:
    """For each row of squared sizes, how many leading ones leave a rest of at most 1."""
    return np.count_nonzero(np.cumsum(squares[:, ::-1], axis=1) > 1, axis=1)


def _fast_svd(matrix: Array, symmetric: bool = False) -> tuple[Array, Array, Array]:
    left, values, right = sure_svd(matrix, hermitian=symmetric)
    return left, values, right.T


def _sampled(stack: Array) -> Array:
    """The indices of the cores that order the directions. All cores decide how many are kept."""
    count = min(max(_SAMPLED_ENTRIES // max(stack[0].size, 1), _FEWEST_SAMPLES), _MOST_SAMPLES)
    if len(stack) <= count:
        return np.arange(len(stack))
    early = sample_indices(len(stack), count // 2)
    return np.union1d(early, sample_indices(len(stack), count // 2, np.linspace))


def _dominant_directions(stack: Array, is_graded: bool) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of the matrices side by side."""
    triangle = np.zeros((0, stack.shape[1]))
    for start in range(0, len(stack), 8):
        triangle = triangular_factor(
            np.vstack([triangle, *stack[start : start + 8].swapaxes(1, 2)])
        )
    return (svd if is_graded else _fast_svd)(triangle.T)[:2]


def weighted_directions(stack: Array) -> tuple[Array, Array]:
    """Those of them without which the matrices would change by more than 1 in all."""
    vectors, values = _dominant_directions(stack, is_graded=True)
    count = int(_needed(values[None] ** 2)[0])
    return vectors[:, :count], values[:count]


def of_lower_rank(symmetric: bool, cores: Array, allowed: Array) -> tuple[Array, Array]:
    """The cores less their smallest singular triplets, and the ranks that are left."""
    if cores.size == 0:
        return cores, np.zeros(len(cores), dtype=int)
    left, values, right = sure_svd(cores, full_matrices=False, hermitian=symmetric)
    ranks = _needed(ratio(values, allowed[:, None]) ** 2)
    small = slice(int(ranks.min()), None)
    dropped = np.where(np.arange(values.shape[1]) >= ranks[:, None], values, 0)[:, None, small]
    kept = cores - left[:, :, small] * dropped @ right[:, small]
    return symmetric_part(kept) if symmetric else kept, ranks


def _rotated(left: Array, right: Array, cores: Array, units: Array) -> tuple[Array, Array, Array]:
    """The cores in the new bases, and how many columns of either basis each one needs."""
    rotated = left.T @ cores @ right
    squares = (rotated / units) ** 2
    return rotated, _needed(squares.sum(axis=2)), _needed(squares.sum(axis=1))


def in_whole_bases(cores: Array, allowed: Array, symmetric: bool) -> Truncation:
    """The lowest ranks that change no core by more than is allowed, with no column dropped."""
    lower = functools.partial(of_lower_rank, symmetric)
    kept, ranks = mapped(lower, cores[0].size, cores, allowed)
    left, right = map(np.eye, cores.shape[1:])
    return Truncation(left, right, kept, ranks)


def _in_common_bases(cores: Array, units: Array, symmetric: bool, is_graded: bool) -> Truncation:
    """Neither basis changes a core by more than its unit."""
    sampled, units = _sampled(cores), np.where(units > 0, units, 1)[:, None, None]
    scaled = cores[sampled] / units[sampled]
    left = _dominant_directions(scaled, is_graded)[0]
    right = left if symmetric else _dominant_directions(scaled.swapaxes(1, 2), is_graded)[0]
    rotate = functools.partial(_rotated, left, right)
    rotated, rows, columns = mapped(rotate, cores[0].size, cores, units)
    r, q = int(rows.max()), int(columns.max())
    if symmetric:
        r = q = max(r, q)
    return Truncation(left, right, rotated[:, :r, :q], np.full(len(cores), min(r, q)))


def compress(
    cores: Array, allowed: Array, symmetric: bool, is_graded: bool = True, runs: Iterable[Run] = ()
) -> Truncation:
    """The thinnest bases and lowest ranks that change no core by more than is allowed.

    `is_graded` is whether the tiny rows of a core must keep their relative accuracy. A run
    takes one projection for all its cores, unless that would raise their ranks by much.
    """
    allowed = np.maximum(allowed, 1e-30 * norms(cores))
    if len(cores) == 1:
        scaled = cores[0] / (allowed[0] or 1)
        left, values, right = svd(scaled) if is_graded else _fast_svd(scaled, symmetric)
        right = left if symmetric else right
        rank = int(_needed(values[None] ** 2)[0])
        kept = left[:, :rank].T @ cores @ right[:, :rank]
        return Truncation(
            left, right, symmetric_part(kept) if symmetric else kept, np.full(1, rank)
        )

    # Each basis takes a third of the allowed square, and so does each core or run.
    return _of_many(cores, allowed / math.sqrt(3), symmetric, is_graded, runs)


def _of_many(
    cores: Array, allowed: Array, symmetric: bool, is_graded: bool, runs: Iterable[Run]
) -> Truncation:
    ranks, shared, lowered = np.zeros(len(cores), int), list[Run](), list[Array]()
    for run in runs:
        units, ends = allowed[run.members] / math.sqrt(2), [run.at.start, run.at.stop - 1]
        together = _in_common_bases(cores[run.members], units, symmetric, is_graded)
        least = of_lower_rank(symmetric, cores[ends], allowed[ends])[1].min()
        if together.ranks[0] <= _WIDER * least:
            ranks[run.at] = together.ranks[0]
            shared.append(run)
            lowered.append(together.expand(slice(None)))

    span = Span(len(cores), shared)
    alone = np.arange(len(cores))[span.alone]
    chosen = np.concatenate([alone, *(run.members for run in shared)])
    stack = np.concatenate([cores[alone], *lowered]) if shared else cores
    found = _in_common_bases(stack, allowed[chosen], symmetric, is_graded)
    kept, (own, others) = found.cores, np.split(found.cores, [len(alone)])
    if len(alone):
        lower = functools.partial(of_lower_rank, symmetric)
        own[:], ranks[alone] = mapped(lower, kept[0].size, own, allowed[alone])
    if shared:
        others[:] = symmetric_part(others) if symmetric else others
        places = np.zeros(len(cores), int)
        places[chosen] = np.arange(len(chosen))
        kept = span.stack(lambda at: found.cores[places[at]])
    ranks = np.minimum(ranks, found.ranks[0])
    return Truncation(found.left, found.right, np.ascontiguousarray(kept), ranks, shared)


def cut(core: Array, r_factors: tuple[Array, Array], tolerance: float) -> Array:
    """The core without the singular values of X below tolerance times the largest.

    The R factors are square, with |V x| = |R x| for each basis.
    """
    if core.size == 0:
        return core
    R_left, R_right = r_factors
    left, values, right = svd(R_left @ core @ adjoint(R_right))
    rank = np.count_nonzero(values > tolerance * values[0])
    if rank == 0:
        return np.zeros_like(core)
    left, right = la.lstsq(R_left, left[:, :rank])[0], la.lstsq(R_right, right[:, :rank])[0]
    return left * values[:rank] @ adjoint(right)


def is_semidefinite(values: Array) -> bool:
    """Whether no eigenvalue is negative beyond rounding."""
    return bool(values.min(initial=0) >= -1e-12 * values.max(initial=0))


def keep_semidefinite(core: Array, exact: Array) -> Array:
    """A time stepper's core, moved to the semidefinite cone if the exact one lies in it."""
    values, vectors = np.linalg.eigh(core)
    if is_semidefinite(values) or not is_semidefinite(np.linalg.eigvalsh(exact)):
        return core
    return core - vectors * np.minimum(values, 0) @ vectors.T
