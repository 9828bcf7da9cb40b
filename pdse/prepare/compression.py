"""Thinner factors for a wide term E S F^T, where S or the factors have a lower rank.

A basis starts from all columns of E, and the small equation costs their cube. Only what lies at
the rounding level of each row is dropped, and the error estimate is told of it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import EPS, Array, column_norms, equilibrated, norm, sure_svd, symmetric_part
from ..base.choices import Stop
from ..linalg.block_vectors import combine, r_factor
from ..parallel.team import Team
from .direct import has_direct_part
from .side import Preparation, SideData

_WIDE = 16  # chosen: columns, up to which the basis's own deflation costs little
# Chosen, just above the noise: of a singular value of S, and of a row of a factor.
_CORE_ROUNDING, _ROW_ROUNDING = 8 * EPS, 32 * EPS
_SHARE = 0.03  # chosen: of rtol, which that rounding may take


def _of_true_rank(core: Array, is_symmetric: bool) -> tuple[list[Array], Array, list[Array]]:
    """[L, R] and C, with core = L C R^T and |C|_2 = 1; and the scales of L's and R's rows."""
    left, core, right = equilibrated(core)
    U, values, Vt = sure_svd(core, full_matrices=False, hermitian=is_symmetric)
    rank = np.count_nonzero(values > _CORE_ROUNDING * values[0])
    U, V, size = U[:, :rank], Vt[:rank].T, np.sqrt(values[0])
    signs = np.sign(np.sum(U * V, axis=0)) if is_symmetric else 1
    scales = [size * left, size * right]
    mixings = [scale[:, None] * vectors for scale, vectors in zip(scales, (U, V), strict=True)]
    return mixings, np.diag(signs * values[:rank] / values[0]), scales


def _row_space(team: Team, block: Array) -> Array:
    """Orthonormal W with block W W^T = block, to rounding in every row."""
    largest = np.abs(block).max(axis=1, keepdims=True, initial=0)
    rows = block / np.where(largest > 0, largest, 1)
    W = team.on_root(lambda R: sure_svd(R)[2].T, r_factor(team, rows))
    tails = np.cumsum((rows @ W[:, ::-1]) ** 2, axis=1)
    is_needed = team.max(np.any(tails > _ROW_ROUNDING**2 * tails[:, -1:], axis=0))
    return W[:, : np.count_nonzero(is_needed)]


def _is_harmless(R: list[Array], core: Array, scales: list[Array], rtol: float) -> bool:
    """It is not if the term cancels, or if tiny columns of E meet large ones of F."""
    gross = norm(R[0] * scales[0]) * norm(R[-1] * scales[-1])
    return _ROW_ROUNDING * gross < _SHARE * rtol * norm(R[0] @ core @ R[-1].T) < np.inf


def compress(preparation: Preparation) -> Preparation:
    """The paper's steps depend on the factors, and the error bound allows for less rounding.

    So with those they stay as they are. They do also beside a direct part or curves, and as a
    model's inputs.
    """
    options = preparation.plan.options
    is_fixed = preparation.curves or preparation.plan.data.role.is_reduced
    if options.error_bound or options.stop == Stop.OUTPUTS or is_fixed:
        return preparation
    for term in ("source", "initial"):
        core = getattr(preparation, f"{term}_core")
        if not callable(core) and max(core.shape) > _WIDE and core.any():
            preparation = _compressed(preparation, term, core)
    return preparation


@np.errstate(all="ignore")
def _compressed(preparation: Preparation, term: str, core: Array) -> Preparation:
    """It is left as it is if that would gain little."""
    sides, rtol = preparation.sides, preparation.plan.options.rtol
    world, is_symmetric = sides.world, len(sides.all) == 1
    if has_direct_part(preparation):
        return preparation
    found = sides.collect(SideData.r_factors)
    R_factors = [[getattr(pairs[view], term) for pairs in found] for view in (0, -1)]
    mixings, small, scales = world.on_root(_of_true_rank, core, is_symmetric)
    if not world.on_root(lambda: all(_is_harmless(R, core, scales, rtol) for R in R_factors)):
        return preparation
    blocks = sides.each(lambda one: combine(getattr(one, term), mixings[one.side]))
    spaces = sides.collect(lambda one: _row_space(one.team, blocks[one.side]))
    small = world.on_root(lambda: spaces[0].T @ small @ spaces[-1])
    if sum(small.shape) > 0.75 * sum(core.shape):
        return preparation
    note = f"{term}: compressed from {max(core.shape)} to {max(small.shape)} columns"
    preparation.notes.pending.append(note)

    def thinner(one: SideData) -> SideData:
        error: Any = _ROW_ROUNDING * column_norms((getattr(one, term) * scales[one.side]).T)
        block: Any = combine(blocks[one.side], spaces[one.side])
        caveats = replace(one.caveats, **{f"{term}_error": error})
        given = one.given or (one.source, one.initial)
        return replace(one, given=given, caveats=caveats, **{term: block})

    thin: Any = symmetric_part(small) if is_symmetric else small
    return replace(preparation.mapped(thinner), **{f"{term}_core": thin})
