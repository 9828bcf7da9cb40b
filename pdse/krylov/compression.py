"""Thinner factors for a wide term E S F^T, where S or the factors have a lower rank.

A basis starts from all columns of E, and the small equation costs their cube. Only what lies at
the rounding level of each row is dropped, so the equation stays the user's, in any units.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ..arrays import EPS, Array, norm, symmetric_part
from ..linalg.block_vectors import combine, r_factor
from ..options import Options, Stop
from ..parallel.rows import Rows
from ..parallel.team import Team
from ..problem import ProblemData
from .placement import SideRows

log = logging.getLogger("pdse")

_WIDE = 16  # chosen: columns, up to which the basis's own deflation costs little
# Chosen, just above the noise: of a singular value of S, and of a row of a factor.
_CORE_ROUNDING, _ROW_ROUNDING = 8 * EPS, 32 * EPS
_SHARE = 0.03  # chosen: of rtol, which that rounding may take even if the term cancels
_RUIZ_SWEEPS = 12  # derived: each halves the logarithms of the rows' and columns' sizes


def _equilibrated(core: Array) -> tuple[Array, Array, Array]:
    """l, C and r, with core = diag(l) C diag(r) and an entry of about 1 in each row and column."""
    left, right = np.ones(len(core)), np.ones(core.shape[1])
    for _ in range(_RUIZ_SWEEPS):
        rows, columns = (
            np.ldexp(1.0, np.frexp(np.abs(core).max(axis=axis))[1] // 2) for axis in (1, 0)
        )
        core, left, right = core / rows[:, None] / columns, left * rows, right * columns
    return left * core.any(axis=1), core, right * core.any(axis=0)


def _of_true_rank(core: Array, is_symmetric: bool) -> tuple[list[Array], Array, list[Array]]:
    """[L, R] and C, with core = L C R^T and |C|_2 = 1; and the scales of L's and R's rows."""
    left, core, right = _equilibrated(core)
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


@np.errstate(all="ignore")
def _compress(factors: list[Rows], core: Array, rtol: float) -> tuple[list[Rows], Array]:
    """There is one factor if the term is symmetric. Returns the same term if that gains little."""
    team, is_symmetric = factors[0].team, len(factors) == 1
    if max(core.shape) <= _WIDE or not core.any():
        return factors, core
    mixings, small, scales = team.on_root(_of_true_rank, core, is_symmetric)
    R = [r_factor(team, factor.local) for factor in factors]
    gross = norm(R[0] * scales[0]) * norm(R[-1] * scales[-1])
    if not _ROW_ROUNDING * gross < _SHARE * rtol * norm(R[0] @ core @ R[-1].T) < np.inf:
        return factors, core
    blocks = [combine(one.local, mixing) for one, mixing in zip(factors, mixings, strict=False)]
    spaces = [_row_space(team, block) for block in blocks]
    small = spaces[0].T @ small @ spaces[-1]
    if sum(small.shape) > 0.75 * sum(core.shape):
        return factors, core
    parts = zip(factors, blocks, spaces, strict=True)
    thinner = [replace(factor, local=combine(block, W)) for factor, block, W in parts]
    return thinner, team.broadcast(symmetric_part(small) if is_symmetric else small)


def compress_terms(sides: list[SideRows], data: ProblemData, options: Options) -> ProblemData:
    """Replace the factors in `sides`, and return the data with the cores that go with them.

    A checkpoint identifies the factors, the paper's steps depend on them, and the error bound
    allows for less rounding: with those they stay as they are.
    """
    if options.checkpoint or options.error_bound or options.stop == Stop.OUTPUTS:
        return data

    def compress(name: str, factors: list[Rows], core: Array) -> tuple[list[Rows], Array]:
        factors, small = _compress(factors, core, options.rtol)
        if small is not core and factors[0].team.is_root:
            log.info(
                "%s: compressed from %d to %d columns", name, max(core.shape), max(small.shape)
            )
        return factors, small

    sources, S = [side.source for side in sides], data.source_core
    if not callable(S):
        sources, S = compress("source", sources, S)
    starts, S0 = compress("initial", [side.initial for side in sides], data.initial_core)
    parts = zip(sides, sources, starts, strict=True)
    sides[:] = [replace(side, source=source, initial=start) for side, source, start in parts]
    return replace(data, source_core=S, initial_core=S0)
