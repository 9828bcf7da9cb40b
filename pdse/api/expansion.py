"""Eigenpairs of X W, with modes that are orthonormal in a weight W such as the mass matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..base.arrays import EPS, Array, Matrix, adjoint, by_parts, symmetric_part
from ..base.limits import MAX_FACTOR_COLUMNS
from ..errors import InputError
from ..linalg import block_vectors, convert
from ..linalg.block_vectors import r_factor
from ..linalg.products import opened
from ..parallel.runtime import MPI
from ..parallel.team import Team
from .checks import checked_mass, checked_square
from .factor import Factor

Product: TypeAlias = Callable[[Array], Array]

_SPARE = 16  # chosen: columns beyond those that are kept, which bound the chance to miss one
_SYMMETRY = 1e-8  # chosen: the relative difference of y^T Q x and x^T Q y that solves may leave
_MOST_SWEEPS = 100


def team_of(*items: Matrix) -> Team | None:
    """None if they are whole on every rank."""
    comm = convert.widest_comm(list(items))
    return None if comm is None else Team(comm)


def layout_like(team: Team, *items: Matrix) -> Array:
    """That of the first that is distributed, or else equal shares of the first."""
    spread = (one for one in items if one is not None and convert.is_spread(one, team, "weight"))
    return convert.layout_of(next(spread, items[0]), team)


def _total(team: Team | None, products: Any) -> Array:
    return team.sum(products) if team else np.asarray(products)


def _random(like: Factor, first: int, count: int) -> Array:
    rows = like.mine
    columns = [block_vectors.uniform(rows.start, rows.stop, first + at) for at in range(count)]
    return np.reshape(columns, (count, rows.stop - rows.start)).T - 0.5


@contextmanager
def product_with(item: Matrix, like: Factor, name: str, is_symmetric: bool) -> Iterator[Product]:
    """For blocks with the factor's rows. None is the identity, and a vector a diagonal."""
    if item is None:
        yield np.asarray
        return
    item, team = checked_mass(item, name, (sp.coo_array((like.size,) * 2), "X")), like.team
    if convert.is_complex(item):
        raise InputError(f"{name} must be real")
    with ExitStack() as resources:
        product: Product
        if team:
            product = resources.enter_context(opened(item, team, like.layout, name)).apply
        else:
            is_diagonal = convert.shape_of(item) == (like.size, 1) and not sp.issparse(item)
            product = item.__mul__ if is_diagonal else item.__matmul__
        probes = _random(like, 0, 2)
        form, sizes = _total(team, [probes.T @ (images := product(probes)), images.T @ images])
        if not np.isfinite(sizes).all():
            raise InputError(f"{name} is not finite: its products have NaN or inf")
        if is_symmetric and abs(form[0, 1] - form[1, 0]) > _SYMMETRY * np.sqrt(np.trace(sizes)):
            raise InputError(f"{name} must be symmetric")
        yield lambda block: np.asarray(by_parts(product, block)) if block.shape[1] else block


def _root(gram: Array) -> Array:
    """R with R^H R = gram, and as many rows as it has rank."""
    scales = np.sqrt(np.abs(np.diag(gram)))
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh(symmetric_part(gram) / scales / scales[:, None])
    if values.min(initial=0) < -math.sqrt(EPS):
        raise InputError("weight must be positive semidefinite, as a mass matrix is")
    kept = values > 8 * EPS * values.max(initial=0)
    return np.sqrt(values[kept])[:, None] * adjoint(vectors[:, kept]) * scales


def _eigenpairs(core: Array, gram: Array) -> tuple[Array, Array]:
    """Of core gram, the largest in size first, without those that are only rounding."""
    R = _root(gram)
    values, vectors = np.linalg.eigh(symmetric_part(R @ core @ adjoint(R)))
    order = np.argsort(-np.abs(values), kind="stable")
    order = order[np.abs(values[order]) > 32 * EPS * np.abs(values).max(initial=0)]
    mixing = core @ adjoint(R) @ vectors[:, order] / values[order]
    # That division costs the last ones their orthogonality.
    triangle = np.linalg.qr(R @ mixing, mode="r")
    return values[order], np.linalg.solve(triangle.T, mixing.T).T


def _with_fixed_signs(team: Team | None, modes: Array) -> Array:
    """The largest entry of each is positive."""
    padded = np.vstack([modes, np.zeros(modes.shape[1])])
    own = padded[np.abs(padded).argmax(axis=0), range(modes.shape[1])]
    entries = np.array(team.allgather(own) if team else [own])
    largest = entries[np.abs(entries).argmax(axis=0), range(len(own))]
    return modes * (np.abs(largest) / largest)


def modes_of(factor: Factor, core: Array, weight: Matrix, count: int) -> tuple[Array, Array]:
    """For X = factor core factor^H, with orthonormal columns."""
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
        raise InputError(f"count must be an integer that is at least 0, not {count!r}")
    with product_with(weight, factor, "weight", is_symmetric=True) as weigh:
        gram = _total(factor.team, adjoint(factor.local) @ weigh(factor.local))
    team = factor.team
    values, mixing = team.on_root(_eigenpairs, core, gram) if team else _eigenpairs(core, gram)
    return values[:count], _with_fixed_signs(team, factor.local @ mixing[:, :count])


def _ritz_pairs(form: Array, gram: Array) -> tuple[Array, Array]:
    if len(R := _root(gram)) < len(gram):
        raise InputError("weight must be positive definite, as a mass matrix is")
    inverse = np.linalg.inv(R)
    values, vectors = np.linalg.eigh(symmetric_part(inverse.T @ form @ inverse))
    order = np.argsort(-np.abs(values), kind="stable")
    return values[order], inverse @ vectors[:, order]


def expansion_of(Q: Matrix, rtol: float, weight: Matrix) -> tuple[Factor, Array]:
    """The modes of Q weight and their eigenvalues, down to rtol times the largest.

    This is subspace iteration from random columns, whose number grows as the values show it
    (Halko, Martinsson and Tropp, SIAM Rev. 53, 2011). Unlike Lanczos, it finds multiple ones.
    """
    Q, team = checked_square(Q, "Q"), team_of(Q, weight)
    size, ranks = convert.shape_of(Q)[0], team or Team(MPI.COMM_SELF)
    weight = None if weight is None else checked_mass(weight, "weight", (Q, "Q"))
    layout = layout_like(ranks, Q, weight)
    like = Factor(np.zeros((np.diff(layout)[ranks.rank], 0)), np.eye(0), layout, team)
    most, rtol = min(size, MAX_FACTOR_COLUMNS + _SPARE), max(rtol, 32 * EPS)
    with (
        product_with(Q, like, "Q", is_symmetric=True) as apply,
        product_with(weight, like, "weight", is_symmetric=True) as weigh,
    ):
        images, wanted = like.local, min(2 * _SPARE, most)
        for _ in range(_MOST_SWEEPS):
            more = _random(like, 2 + images.shape[1], wanted - images.shape[1])
            basis = block_vectors.qr(ranks, block_vectors.hstack(images, apply(weigh(more))))[0]
            images = apply(weighted := weigh(basis))
            form, gram = ranks.sum([weighted.T @ images, weighted.T @ basis])
            values, mixing = ranks.on_root(_ritz_pairs, form, gram)
            modes, images = basis @ mixing, images @ mixing
            count = int(np.count_nonzero(np.abs(values) > rtol * abs(values[0])))
            if count + _SPARE > wanted < size:
                if wanted == most:
                    break
                wanted = min(2 * wanted, most)
                continue
            defects = (images - modes * values)[:, : count + 1]
            squares = ranks.sum(np.sum(defects * weigh(defects), axis=0))
            if squares.max() <= (max(rtol / 10, 1e3 * EPS) * values[0]) ** 2:
                modes = _with_fixed_signs(team, modes[:, :count])
                return replace(like, local=modes, R=r_factor(ranks, modes)), values[:count]
    if count + _SPARE > most < size:
        raise InputError(
            f"Q has over {MAX_FACTOR_COLUMNS:,} eigenvalues above rtol = {rtol:g} times the "
            "largest, too many for a low-rank method. Loosen rtol."
        )
    raise InputError(
        f"the eigenpairs of Q do not settle to rtol = {rtol:g}; are its products exact?"
    )
