"""Dirichlet nodes as finite-element codes leave them: uncoupled rows, zero masses and penalties."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..base.arrays import EPS, Array, column_norms, norm, ratio, triangular_factor
from ..base.side import Side
from ..linalg.block_vectors import r_factor
from ..linalg.graph import edges_of
from ..linalg.operator import Operator, are_assembled, row_rates
from ..parallel.rows import listed
from ..parallel.team import Team
from ..solvers.context import SolverContext
from ..solvers.factorization import System
from ..solvers.factory import solve_once
from .plan import Plan

_DECADES = 330  # to either side of 1, in double precision
# Chosen: a node is removed if its share of X is below this, the default rtol. A node that is kept
# then raises rounding errors to no more than eps / 1e-8.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class Nodes:
    """Rows in which X is zero, or as good as zero."""

    rows: Array  # which of this rank's
    count: int  # on all ranks
    error: float  # the relative error of making it zero
    top_rate: float  # about |M^-1 A| without them

    def decouple(self, operator: Operator, sign: float) -> Operator:
        """The matrix with a diagonal entry of the usual size in place of these rows and columns."""
        usual = operator.team.geometric_mean(operator.row_sizes[~self.rows]) or 1.0
        kept = 1.0 * ~self.rows
        return operator.scaled(kept, kept, plus_diagonal=sign * usual * self.rows)

    def stopped(
        self, M: Operator, block: Array, name: str, context: SolverContext, gain: Array | float = 0
    ) -> Array:
        """The block with zeros in these rows. In the others, M block changes only by the gain."""
        kept = ~self.rows[:, None]
        if M.team.any((moved := kept * M.apply(~kept * block) + gain).any()):
            system = System.named(self.decouple(M, 1), name, context.without_log(), is_mass=True)
            block = block + solve_once(system, moved)
        return kept * block


@np.errstate(all="ignore")
def find_nodes(
    A: Operator,
    M: Operator | None,
    source: Array,
    initial: Array,
    outputs: Array,
    times: Array,
    other_rate: float,
    is_dual: bool = False,
) -> Nodes:
    """The rows 0 = a_ii x_i, and those with a penalty.

    The times are the elapsed ones at which the bases must give X, and `other_rate` is the other
    side's `top_rate`. The dual of a model has that model's nodes as columns, where X does not
    matter.
    """
    team, rows, error = A.team, np.zeros(len(source), dtype=bool), 0.0
    if not are_assembled(A, M):
        return Nodes(rows, 0, error, team.largest(row_rates(A, M)))
    diagonal = A.diagonal()
    if M and team.any(np.any(M.row_sizes == 0)):
        rows = (M.row_sizes == 0) & A.uncoupled_rows() & (diagonal != 0) & ~source.any(axis=1)
    if M and is_dual:
        rows |= _nodes_by_columns(A, M, outputs)
    if M:
        driving, seeing = (outputs, source) if is_dual else (source, outputs)
        shares = _massless_penalties(A, M, seeing, is_dual)
        penalized = (shares <= _NEGLIGIBLE) & ~rows & ~driving.any(axis=1)
        rows, error = rows | penalized, team.largest(shares[penalized])
    masses = M.diagonal() if M else np.ones(len(diagonal))
    rates = np.where(masses != 0, -diagonal / masses, 0)
    earliest = 1 / times[times > 0].min(initial=np.inf)

    def top_rate(kept: Array) -> float:
        return team.largest(row_rates(A, M)[kept & (masses != 0)])

    # A constraint may pass a penalty on to other rows.
    is_descriptor = M is not None and team.any(np.any((M.row_sizes == 0) & ~rows))
    for threshold in [] if is_descriptor else _gaps(team, np.abs(rates)):
        fast = np.abs(rates) > threshold
        # A penalty must decay, and X(t0) is what the user has given.
        if team.any(np.any(rates[fast] < 0) or (0 in times and initial[fast].any())):
            continue
        usual = max(top_rate(~fast), other_rate, earliest)
        if (share := _share_of(fast, A, M, source, initial, outputs, usual)) <= _NEGLIGIBLE:
            rows, error = rows | fast, error + share
            break
    return Nodes(rows, int(team.sum(np.count_nonzero(rows))), error, top_rate(~rows))


def uncoupled(matrices: Sequence[Operator]) -> tuple[Array, Array]:
    """The rows, and the columns, that have no entry off the diagonal in any of them."""
    with closing(edges_of(matrices)) as edges, closing(edges.transposed()) as transposed:
        return edges.uncoupled_rows(), transposed.uncoupled_rows()


def lasting_nodes(
    matrices: Sequence[Operator], moving: Array, seeing: Array, plan: Plan
) -> tuple[Array, Array]:
    """Unit rows of the wrong sign, empty rows and penalties in M; and those that may be states.

    The matrices are A, M and any terms of A(t). Only finite elements leave such rows, so with
    M = I they are modes like any other. In a regulator an empty row may be a constant reference.
    """
    A, M, team = matrices[0], matrices[1], matrices[0].team
    a, m = A.diagonal(), M.diagonal()
    is_dual, is_steady = plan.data.role.is_dual, not plan.axis.slowest_rate
    driving, showing = (seeing, moving) if is_dual else (moving, seeing)
    # One that decays may stay, unless the initial value is to leave it.
    is_lasting = (np.sign(a) == np.sign(m)) | (m == -1) | plan.options.project_initial
    is_unit = (np.abs(a) == 1) & is_lasting
    is_empty = (a == 0) & ((m == 0) | (is_steady or not is_dual))
    if plan.equation.is_discrete:  # 0 = a x, and x+ = x
        is_unit, is_empty = m == 0, a == m
    rows = (is_unit | is_empty) & ~driving.any(axis=1)
    is_identity = not team.any(np.any((m != 1) | (M.row_sizes != 1)))
    if is_identity or not team.any(rows.any()):
        rows = doubtful = np.zeros_like(rows)
    else:
        is_held, is_inert = uncoupled(matrices)[:: -1 if is_dual else 1]
        rows &= is_held
        doubtful = rows & is_steady & is_empty & (m != 0) & (showing.any(axis=1) | ~is_inert)
    return rows | heavy_rows(A, M, np.hstack([moving, seeing])), doubtful


@np.errstate(all="ignore")
def heavy_rows(A: Operator, M: Operator, blocks: Array) -> Array:
    """Rows with a penalty in M. Scaled to a unit mass, nothing couples to them."""
    team, roots = A.team, np.sqrt(np.abs(M.diagonal()))
    for threshold in _gaps(team, roots):
        heavy, scales = roots > threshold, ratio(roots > 0, roots)
        if team.largest(roots[~heavy]) > _NEGLIGIBLE * team.min(roots[heavy].min(initial=np.inf)):
            continue
        sizes = np.abs(blocks) * scales[:, None]
        shares = ratio(sizes, team.max(sizes[~heavy].max(axis=0, initial=0))).max(axis=1, initial=0)
        for matrix in (A, M):
            with closing(matrix.scaled(scales, scales)) as scaled:
                usual = team.geometric_mean(scaled.row_sizes[~heavy])
            shares = np.maximum(shares, ratio(_couplings(matrix, scales), usual))
        if team.largest(shares[heavy]) <= 100 * _NEGLIGIBLE:
            return heavy
    return np.zeros(len(roots), bool)


def _couplings(matrix: Operator, scales: Array) -> Array:
    """For diag(scales) matrix diag(scales), the mean of a row's and a column's sum off it."""
    ones = np.ones(len(scales))
    with (
        closing(matrix.scaled(ones, ones, -matrix.diagonal())) as C,
        closing(C.magnitudes()) as sizes,
    ):
        both = sizes.apply(scales[:, None]) + sizes.apply(scales[:, None], transpose=True)
    return scales * both[:, 0] / 2


def half_applied_warnings(A: Operator, M: Operator, name: str, other: str) -> list[str]:
    is_unit = (np.abs(A.diagonal()) == 1) & (A.row_sizes == 1)
    if not (A.team.any(is_unit.any()) and A.team.any(not is_unit.all())):
        return []
    is_coupled = ~np.logical_or(*uncoupled([M])) & (np.abs(M.diagonal()) < M.row_sizes)
    total, shown = listed(A.team, A.rows.start, is_unit & is_coupled)
    return [
        f"{name} has {total} rows like Dirichlet nodes (rows {shown}, counted from 0), but {other} "
        f"couples them to others, so X is not zero there. If it should be, assemble {other} with "
        "the boundary conditions too."
    ] * (total > 0)


def _massless_penalties(A: Operator, M: Operator, seeing: Array, is_dual: bool) -> Array:
    """The share of X in rows 0 = (p e_i + a)^T x, if M has entries in their columns; else inf."""
    team, ones, masses = A.team, np.ones(len(A.row_sizes)), M.row_sizes
    if not team.any(np.any(M.diagonal() == 0)):
        return np.inf * ones
    with closing(M.transposed()) as transposed:
        own, other = (masses, transposed.row_sizes)[:: -1 if is_dual else 1]
    through_mass = np.maximum(other / (team.geometric_mean(masses) or 1.0), 1)
    seen = ratio(np.abs(seeing), team.max(np.abs(seeing[own > 0]).max(axis=0, initial=0)))
    shares = through_mass * seen.max(axis=1, initial=1) * _couplings(A, ones) / np.abs(A.diagonal())
    return np.where((own == 0) & (other > 0), shares, np.inf)


def _nodes_by_columns(A: Operator, M: Operator, outputs: Array) -> Array:
    with closing(M.transposed()) as mass:
        rows = (mass.row_sizes == 0) & (M.row_sizes > 0)
    if A.team.any(rows.any()):
        with closing(A.transposed()) as transposed:
            rows &= transposed.uncoupled_rows() & (A.diagonal() != 0)
    return rows & ~outputs.any(axis=1)


def _gaps(team: Team, rates: Array) -> list[float]:
    """A rate inside each gap between them that may be wide enough for a penalty, in order."""
    decades = np.log10(rates[(rates > 0) & np.isfinite(rates)]) + _DECADES
    used = np.flatnonzero(team.max(np.bincount(decades.astype(int), minlength=2 * _DECADES)))
    return (10.0 ** (used[1:] - _DECADES - 1.0))[np.diff(used) >= -math.log10(_NEGLIGIBLE)].tolist()


def _share_of(
    fast: Array,
    A: Operator,
    M: Operator | None,
    source: Array,
    initial: Array,
    outputs: Array,
    usual: float,
) -> float:
    """By how much X changes if these rows are taken out, beside rates up to `usual`.

    In them a_ii x_i balances the source and the couplings. That holds only if the diagonal also
    outweighs the couplings among them, as it does not in a very good conductor.
    """
    team, diagonal = A.team, np.abs(A.diagonal())
    masses = np.abs(M.diagonal()) if M else np.ones(len(fast))
    others = ~fast & (masses > 0)
    slowness = usual * masses / diagonal

    def beside_others(block: Array) -> Array:
        """The largest |block_i c| / |block_others c| over all combinations c of the columns."""
        block = block / np.maximum(team.max(np.abs(block).max(axis=0, initial=0)), 1e-300)
        R = r_factor(team, block[others])
        ridge = EPS * max(norm(R), EPS**4) * np.eye(block.shape[1])
        return column_norms(np.linalg.solve(triangular_factor(np.vstack([R, ridge])).T, block.T))

    ones = np.ones(len(fast))
    coupling = (_couplings(A, ones) + (usual * _couplings(M, ones) if M else 0)) / diagonal
    loads = beside_others(source / np.where(masses > 0, masses, 1)[:, None])
    starts = np.maximum(beside_others(initial), 1)
    # X_ii itself is load^2 / (2 rate), so a large load counts twice.
    shares = np.max([slowness, coupling * starts, slowness * loads, slowness * loads**2], axis=0)
    if outputs.shape[1]:  # a control through the penalty makes X P large from a small X
        shares = shares * np.maximum(beside_others(outputs), 1)
    return team.largest(shares[fast])


def penalty_hints(side: Side, A: Operator) -> list[str]:
    """For a run that has failed."""
    usual = A.team.geometric_mean(A.row_sizes)
    if not (usual and (largest := A.team.largest(A.row_sizes)) > usual / _NEGLIGIBLE):
        return []
    return [
        f"some rows of {side.operator} are {largest / usual:.0e} times as large as the usual ones. "
        "If they hold penalty terms, pdse could not take those nodes out: remove them, and start "
        "afresh."
    ]
