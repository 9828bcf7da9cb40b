"""A proof that the equation with its couplings amplifies nothing.

Since |<X, N X P>| <= (c |N^T X|^2 + |X P|^2 / c) / 2, each side may count A + c N M^-1 N^T / 2.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress

import numpy as np

from ...base.arrays import Array, ratio
from ...krylov.pencil import Pencil
from ...krylov.reach import disc_bound
from ...linalg.operator import Operator
from ...linalg.updated import sum_of_terms, with_update
from ...parallel.sides import Sides
from ...prepare.side import SideData
from ...solvers.context import SolveFailed
from ...spectrum.certificates import proves


def acted_on(one: SideData) -> Array:
    """The rows in which the couplings have entries."""
    return np.any([N.row_sizes > 0 for N in one.couplings], axis=0)


def weights_of(sides: Sides[SideData]) -> Array:
    """For each side and coupling the c, with which both sides count alike."""

    def sizes_of(one: SideData) -> list[float]:
        mass = one.team.largest(one.M.row_sizes) if one.M else 1.0
        return [one.team.largest(N.row_sizes) / mass for N in one.couplings]

    sizes = np.array(sides.collect(sizes_of))
    return ratio(sizes[::-1] * (sizes > 0), sizes)


def is_dissipative(
    pencil: Pencil,
    rows: Array,
    rate: float,
    couplings: Sequence[Operator],
    weights: Array,
    decay: float = 0.0,
) -> bool:
    """Whether the flow grows at most at this rate. The weights are the c."""
    M, team = pencil.M, pencil.team
    if couplings and not (pencil.is_assembled and all(one.is_assembled for one in couplings)):
        return False
    if couplings and M and not (pencil.is_weighted and M.is_diagonal()):
        return False
    with ExitStack() as resources:
        A = pencil.A
        if couplings:
            masses = pencil.inner_diagonal()
            grams = [resources.enter_context(closing(N.gram(1 / masses))) for N in couplings]
            parts = sum_of_terms([A, *grams], np.append(1, weights / 2))
            A = resources.enter_context(closing(with_update(*parts)))
        if (discs := disc_bound(pencil, A, rows)) > 0 and pencil.solvers.shifted.shift is None:
            with suppress(SolveFailed), team.together():  # which tells whether it can be factored
                if pencil.is_assembled:
                    pencil.solve_shifted(complex(max(abs(rate), decay)), pencil.A.probe())
        return proves(pencil, rows, rate, discs, A, decay)
