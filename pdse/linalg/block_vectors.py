"""Block vectors, n x s and spread by rows: their products and their QR factorization.

They are Fortran-ordered, so that each column is a contiguous vector for PETSc.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgeqrf, dorgqr

from ..base.arrays import Array, mirrored, triangular_factor
from ..base.interruption import interruptibly
from ..parallel.team import Team
from . import kernels

_NARROW = 7  # chosen: with more columns, arithmetic takes longer than reading
_LONG = 10_000  # chosen: rows, from which only one column at a time stays in the cache
_GROUP = 48  # chosen: columns that are enough for arithmetic to outweigh a pass over a basis


def groups(stop: int, start: int = 0, width: int = _GROUP) -> list[slice]:
    """Of columns, for work whose images would take too much memory all at once."""
    return [slice(first, min(first + width, stop)) for first in range(start, stop, width)]


def hstack(*blocks: Array) -> Array:
    kind = complex if any(block.dtype.kind == "c" for block in blocks) else float
    result = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), kind, order="F")
    return np.concatenate(blocks, axis=1, out=result)


def combine(block: Array, coefficients: Array, out: Array | None = None) -> Array:
    """block @ coefficients, Fortran-ordered. `out` may be some of the block's own columns."""
    if out is None:
        kind = np.result_type(block, coefficients)
        out = np.empty((len(block), coefficients.shape[1]), kind, order="F")
    if not kernels.combine(block, coefficients, out, adds=False):
        np.matmul(coefficients.T, block.T, out=out.T)
    return out


def subtract(target: Array, block: Array, coefficients: Array) -> Array:
    """target - block @ coefficients, which overwrites the target where it can."""
    if target.size == 0 or block.size == 0 or kernels.combine(block, -coefficients, target, True):
        return target
    return dgemm(-1.0, block, coefficients, 1.0, target, overwrite_c=True)


def _local_inner(left: Array, right: Array) -> Array:
    products = kernels.inner(left, right)
    return left.T @ right if products is None else products


def inner(team: Team, left: Array, right: Array) -> Array:
    """left^T right, on every rank."""
    return team.sum(_local_inner(left, right))


def gram(team: Team, block: Array) -> Array:
    """block^T block, which a stop may cut short."""
    upper = np.zeros((block.shape[1],) * 2)
    for own in interruptibly(groups(len(upper))):
        upper[: own.start, own] = _local_inner(block[:, : own.start], block[:, own])
        upper[own, own] = _local_inner(block[:, own], block[:, own])
    return mirrored(team.sum(upper))


def inners(team: Team, left: Array, rights: Sequence[Array]) -> list[Array]:
    """The same for blocks of one width, with one reduction. Narrow ones share a pass over left."""
    parts = [hstack(*rights)] if rights[0].shape[1] <= _NARROW else rights
    return np.hsplit(team.sum(np.hstack([_local_inner(left, one) for one in parts])), len(rights))


def squares(block: Array, weights: Array | None = None) -> Array:
    """This rank's share of each column's squared norm, with its rows multiplied by any weights."""
    if len(block) < _LONG:
        block = block if weights is None else weights[:, None] * block
        return np.einsum("ij,ij->j", block, block)
    columns = block.T if weights is None else (weights * column for column in block.T)
    return np.array([column @ column for column in columns])


def column_norms(team: Team, block: Array, weights: Array | None = None) -> Array:
    return np.sqrt(team.sum(squares(block, weights)))


def _householder(block: Array) -> tuple[Array, Array]:
    if block.size == 0:
        return np.zeros((len(block), 0)), np.zeros((0, block.shape[1]))
    # Unlike scipy.linalg.qr, these work in place and keep the Fortran order.
    count, workspace = min(block.shape), 64 * block.shape[1]
    reflectors, scales, _, _ = dgeqrf(block, workspace, overwrite_a=True)
    triangle = np.triu(reflectors[:count])
    return dorgqr(reflectors[:, :count], scales, workspace, overwrite_a=True)[0], triangle


def qr(team: Team, block: Array) -> tuple[Array, Array]:
    """Q, R by Householder on each rank, and then on stacked triangles up a tree (TSQR).

    See Demmel, Grigori, Hoemmen and Langou, SIAM J. Sci. Comput. 34 (2012).
    Q is orthonormal to rounding whatever the block's condition, and a rank may have no rows.
    The block is overwritten.
    """
    local, triangle = _householder(block)
    if team.size == 1:
        return local, triangle
    node = team.tree()
    triangles = [triangle, *(node.comm.recv(source=child) for child in node.children)]
    mixing, triangle = _householder(np.vstack(triangles))
    if node.parent is not None:
        node.comm.send(triangle, node.parent)
        share, triangle = node.comm.recv(source=node.parent)
        mixing = mixing @ share
    own, *shares = np.split(mixing, np.cumsum([len(part) for part in triangles[:-1]]))
    for child, share in zip(node.children, shares, strict=True):
        node.comm.send((share, triangle), child)
    return combine(local, own), triangle


def r_factor(team: Team, block: Array) -> Array:
    """R of the QR factorization alone, on every rank: |block x| = |R x|."""
    triangle = triangular_factor(block)
    if team.size == 1:
        return triangle
    node = team.tree()
    if triangles := [node.comm.recv(source=child) for child in node.children]:
        triangle = triangular_factor(np.vstack([triangle, *triangles]))
    if node.parent is not None:
        node.comm.send(triangle, node.parent)
    return team.broadcast(triangle)


def uniform(start: int, stop: int, seed: int = 0) -> Array:
    """Entries start to stop of a fixed pseudo-random vector in [0, 1), whichever rank asks."""
    return np.random.Generator(np.random.PCG64(seed).advance(start)).random(stop - start)
