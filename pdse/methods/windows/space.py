"""One side's basis in a window of time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from ...base.reason import Cause
from ...dense.enriched import Enriched
from ...krylov.basis import Basis
from ...krylov.reach import reachable_by_all
from ...krylov.space import Budget
from ...linalg.block_vectors import combine, hstack
from ...prepare.plan import Plan
from ...prepare.side import SideData
from ..enriched_basis import EnrichedBasis
from .archive import Archive
from .closing import Kept
from .guards import Guards
from .messages import Window
from .pencil import VaryingPencil

_SMALL = 32  # chosen: rows, up to which the basis is the whole space at once


class WindowSpace:
    """Between windows it holds only `factor` and `archive`. All is collective over the team."""

    def __init__(
        self, pencil: VaryingPencil, given: SideData, plan: Plan, weights: Array, budget: Budget
    ) -> None:
        """The weights are those of the couplings."""
        self.pencil, self._typical = pencil, pencil.typical
        self.team, self.side, self.given = pencil.typical.team, given.side, given
        seeds = given.source.any(axis=1) | given.initial.any(axis=1)
        seeds |= plan.axis.is_periodic and plan.equation.needs_all_modes
        outputs = plan.equation.used(given.outputs)
        rows = reachable_by_all(self._typical, [*pencil.terms, *given.couplings], seeds)
        operators, blocks = (pencil.terms, given.couplings), (given.source, outputs)
        self.basis = EnrichedBasis(self._typical, operators, blocks, given.frame, rows, budget)
        self.guards = Guards(pencil, given, rows, weights, budget)
        self.start_from(given.initial)

    def start_from(self, factor: Array) -> None:
        typical, basis = self._typical, self.basis
        self.factor, zero_rows = np.asfortranarray(factor), np.flatnonzero(~basis.reachable)
        self.archive = Archive(
            Basis(typical, min(typical.A.size, 256), basis.affordable, zero_rows)
        )

    @property
    def is_small(self) -> bool:
        return self._typical.A.size <= _SMALL

    def examine(self, window: Window, is_due: Callable[[], bool]) -> str | Cause | None:
        """Repeat it before `open`, until it returns None."""
        return None if self.is_small else self.guards.examine(window, is_due)

    def open(self, window: Window) -> None:
        """Start a basis from the last factor and from the source."""
        basis, is_small = self.basis, self.is_small
        basis.clear()
        if is_small:
            basis.fill()
        self._start = basis.add(self.factor.copy("F"))
        if is_small:
            return
        self.pencil.freeze(window.courses[self.side].mean)
        slowest, *amplified = self.guards.columns(window)
        basis.add(hstack(combine(basis.solved_source, window.sources[self.side]), slowest))
        for block in amplified:
            basis.add(block.copy("F"))
        if basis.count == 0:
            basis.add(np.asfortranarray(self._typical.A.probe(seed=0)))

    def projection(self) -> Enriched:
        return self.basis.projection(self._start)

    def close(self, kept: Kept) -> Array:
        """Returns the coordinates in the archive of the directions that it was to keep."""
        V = self.basis.columns
        self.basis.clear()
        self.factor = combine(V, kept.factor)
        return self.archive.add(combine(V, kept.archived), kept.weights)
