"""Thinner factors for a wide term E S F^T, where S or the factors have a lower rank.

A basis starts from all columns of E, and the small equation costs their cube. Only what lies at
the rounding level of each row is dropped, and the error estimate is told of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, column_norms, equilibrated, norm, symmetric_part
from ..linalg.block_vectors import combine, r_factor
from ..parallel.team import Team
from ..problem_data import Side
from .placement import Placement

_WIDE = 16  # chosen: columns, up to which the basis's own deflation costs little
# Chosen, just above the noise: of a singular value of S, and of a row of a factor.
_CORE_ROUNDING, _ROW_ROUNDING = 8 * EPS, 32 * EPS
_SHARE = 0.03  # chosen: of rtol, which that rounding may take


@dataclass(frozen=True)
class Compressed:
    """By side, for the sides that this rank holds."""

    factors: dict[Side, Array]
    errors: dict[Side, Array]  # of each row of a factor, at most
    core: Array


def _of_true_rank(core: Array, is_symmetric: bool) -> tuple[list[Array], Array, list[Array]]:
    """[L, R] and C, with core = L C R^T and |C|_2 = 1; and the scales of L's and R's rows."""
    left, core, right = equilibrated(core)
    U, values, Vt = np.linalg.svd(core, full_matrices=False, hermitian=is_symmetric)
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
    W = team.on_root(lambda R: np.linalg.svd(R)[2].T, r_factor(team, rows))
    tails = np.cumsum((rows @ W[:, ::-1]) ** 2, axis=1)
    is_needed = team.max(np.any(tails > _ROW_ROUNDING**2 * tails[:, -1:], axis=0))
    return W[:, : np.count_nonzero(is_needed)]


def _is_harmless(R: list[Array], core: Array, scales: list[Array], rtol: float) -> bool:
    """It is not if the term cancels, or if tiny columns of E meet large ones of F."""
    gross = norm(R[0] * scales[0]) * norm(R[-1] * scales[-1])
    return _ROW_ROUNDING * gross < _SHARE * rtol * norm(R[0] @ core @ R[-1].T) < np.inf


@np.errstate(all="ignore")
def compress(
    placement: Placement,
    team: Team,
    factors: dict[Side, Array],
    core: Array,
    R_factors: list[list[Array]],
    rtol: float,
) -> Compressed | None:
    """None if it would gain little. `R_factors` has the sides' in each system of units."""
    world, is_symmetric = placement.world, len(placement.sides) == 1
    if max(core.shape) <= _WIDE or not core.any():
        return None
    mixings, small, scales = world.on_root(_of_true_rank, core, is_symmetric)
    if not world.on_root(lambda: all(_is_harmless(R, core, scales, rtol) for R in R_factors)):
        return None
    with team.together():
        blocks = {side: combine(factor, mixings[side]) for side, factor in factors.items()}
        own = {side: _row_space(team, block) for side, block in blocks.items()}
    spaces = placement.share(own)
    small = world.on_root(lambda: spaces[0].T @ small @ spaces[-1])
    if sum(small.shape) > 0.75 * sum(core.shape):
        return None
    return Compressed(
        {side: combine(block, spaces[side]) for side, block in blocks.items()},
        {
            side: _ROW_ROUNDING * column_norms((factor * scales[side]).T)
            for side, factor in factors.items()
        },
        symmetric_part(small) if is_symmetric else small,
    )
