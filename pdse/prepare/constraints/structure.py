"""Which equations and unknowns are algebraic, from the patterns of M and A."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Sparse
from ...krylov.constrained.constraints import Kind, block_of, column
from ...linalg.operator import Operator, diagonal_rows
from ...parallel.rows import Rows
from ...parallel.team import Team

_PARALLEL = 1e-14  # chosen, at 50 eps: the difference of two rows that are multiples of each other


@dataclass(frozen=True)
class Kinds:
    """Of this rank's equations and unknowns."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, A: Operator, M: Operator) -> Kinds:
        with closing(M.magnitudes()) as sizes:
            ones = np.ones((len(M.row_sizes), 1))
            rows, columns = M.row_sizes == 0, sizes.apply(ones, transpose=True)[:, 0] == 0
        with closing(A.magnitudes()) as sizes:
            in_rows = sizes.apply(column(columns))[:, 0]
            in_columns = sizes.apply(column(rows), transpose=True)[:, 0]
        return cls(rows * (1 + (in_rows == 0)), columns * (1 + (in_columns == 0)))

    def counts(self, team: Team) -> Array:
        """Of each kind, among the equations and among the unknowns."""
        own = [np.bincount(kinds, minlength=len(Kind)) for kinds in (self.rows, self.columns)]
        return team.sum(own).astype(int)

    def alignment(self, team: Team) -> Callable[[Any], Any] | None:
        """What reorders a matrix's rows so that equation i is of the kind of unknown i.

        Each kind keeps its order. None if they are in place. The counts must agree.
        """
        if not team.any(np.any(self.rows != self.columns)):
            return None
        old, new = (
            np.cumsum([[0] * len(Kind), *team.allgather(np.bincount(k, minlength=len(Kind)))], 0)
            for k in (self.rows, self.columns)
        )
        places = np.argsort(np.argsort(self.columns, kind="stable"))

        def aligned(local: Any) -> Any:
            parts = [
                Rows(team, old[:, kind], local[np.flatnonzero(self.rows == kind)])
                .moved(new[:, kind])
                .local
                for kind in Kind
            ]
            return (sp.vstack(parts, "csr") if sp.issparse(local) else np.vstack(parts))[places]

        return aligned


@np.errstate(all="ignore")
def with_symmetric_constraints(A: Rows, multipliers: Array) -> Sparse | None:
    """A's rows with G^T in place of C, if only a factor in each row differs, as for -G^T."""
    if not A.team.any(multipliers.any()):
        return None
    kept = sp.diags_array(1.0 * multipliers)
    C, Gt = kept @ A.local, kept @ A.transposed(A.layout).local
    factors = np.where(multipliers, (C * Gt).sum(axis=1) / (Gt * Gt).sum(axis=1), 1)
    differences = abs(C - sp.diags_array(factors) @ Gt).sum(axis=1)
    is_parallel = np.all(differences <= _PARALLEL * abs(C).sum(axis=1)) and factors.all()
    if A.team.any(not is_parallel) or not A.team.any(np.any(factors != 1)):
        return None
    return sp.csr_array(sp.diags_array(1.0 * ~multipliers) @ A.local + Gt)


def surrogate_mass(A: Operator, M: Operator, kinds: Array, slowest: float) -> Operator:
    """A regular mass matrix from which units can be chosen.

    It gives the algebraic unknowns the usual rate of the others: it has |A22| / rate, and for the
    multipliers about the diagonal of C M1^-1 G / rate^2.
    """
    team, (differential, index_one, multipliers) = A.team, (kinds == kind for kind in Kind)
    inverse = np.divide(1, M.row_sizes, out=np.zeros(len(kinds)), where=differential)
    rates = abs(block_of(A, inverse, differential)).sum(axis=1)
    rate = max(team.geometric_mean(rates), slowest) or 1.0
    with closing(Operator.of_rows(Rows(team, A.layout, A.local_rows().power(2)))) as squares:
        of_C, of_G = (
            np.sqrt(squares.apply(inverse[:, None], flip)[:, 0]) for flip in (False, True)
        )
    diagonal = np.where(multipliers, (of_C / rate) * (of_G / rate), 0)
    local = M.local_rows() + abs(block_of(A, index_one, index_one)) / rate
    local = local + diagonal_rows(diagonal, A.rows.start, A.size)
    return Operator.of_rows(Rows(team, A.layout, sp.csr_array(local)))
