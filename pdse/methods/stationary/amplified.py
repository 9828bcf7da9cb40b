"""What one side's couplings amplify in mean square, for a window's basis to hold."""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array, norm
from ...base.policy import PILOT
from ...base.reason import Cause, Reason
from ...dense.enriched import Enriched
from ...equations.coupled.projected import ProjectedCoupled
from ...krylov.pencil import Pencil
from ...krylov.space import Budget
from ...linalg.block_vectors import combine
from ...prepare.side import SideData
from ...spectrum.pilot import random_vector
from ..enriched_basis import EnrichedBasis
from .certificate import acted_on
from .pilot import Response
from .space import Enrichment, StationarySpace, enrichment
from .steering import steer


class CouplingPilot:
    """The steady state of a random source, with all rates lowered until there is one.

    Every method is collective over the team.
    """

    def __init__(
        self,
        pencil: Pencil,
        given: SideData,
        rows: Array,
        weights: Array,
        rate: float,
        budget: Budget,
    ) -> None:
        """A growth at this rate is harmless. The weights are those of the certificate."""
        excited = rows & acted_on(given)
        blocks = random_vector(pencil, excited, is_weighted=False), given.outputs[:, :0]
        operators = [pencil.A], given.couplings
        self._space = StationarySpace(
            pencil, EnrichedBasis(pencil, operators, blocks, given.frame, rows, budget)
        )
        self._weights = weights
        self._harmless = self._shift = 2 * rate
        self._response = Response(max(float(pencil.team.sum(excited.sum())), 1), np.zeros((0, 0)))
        self._rounds_left = budget.steps

    @property
    def columns(self) -> int:
        return self._space.basis.count

    @np.errstate(all="ignore")
    def _test(self, side: Enriched) -> Enrichment | Array:
        """What to add; or the combinations that matter, once it has converged."""
        T = side.T
        small = ProjectedCoupled(T, T, True, self._weights, self._shift)
        while obstacle := small.obstacle(side.source):
            self._shift = 2 * (self._shift + max(obstacle.rate, 0))
            small = ProjectedCoupled(T, T, True, self._weights, self._shift)
        before, self._response = self._response.excess, self._response.improved(small, [side])
        if (response := self._response).residual and response.excess > 1:
            directions = steer(small, [side], 0, [response.residual], 0, self._space.held)
            plan = enrichment(side, directions, response.excess < before / 3)
            if plan.directions or plan.fills or response.excess < before / 2:
                return plan
        is_harmless = response.amplification(small, [side]) <= PILOT.amplification
        if is_harmless and self._shift == self._harmless:
            return np.zeros((side.size, 0))
        values, vectors = np.linalg.eigh(response.core)
        least = PILOT.miss * norm(side.source) ** 2 / response.rows / self._shift
        return vectors[:, values > least]

    def advance(self) -> Array | Cause | None:
        """One round. At the end, the columns that are amplified; or what prevents that end."""
        space = self._space
        side = space.basis.projection()
        if isinstance(found := space.team.on_root(self._test, side), np.ndarray):
            return combine(space.basis.columns, found)
        self._rounds_left -= 1
        text = "the pilot solve, which tells what the terms amplify,"
        if not found.fits(side):
            return Cause(Reason.OUT_OF_MEMORY, f"{text} would not fit in memory")
        if not self._rounds_left:
            return Cause(Reason.MAX_ITERATIONS, f"{text} needs more than max_iterations")
        for _ in space.enrich(found):
            pass
        return None
