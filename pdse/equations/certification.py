"""The certificates of a run's two sides: which rates to prove, and what they bound."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..base.arrays import Array, integral_of_exponential
from ..base.policy import PILOT
from ..base.side import Side
from ..krylov.kept_basis import take_up_solver
from ..krylov.pencil import Pencil
from ..krylov.reach import disc_bound
from ..krylov.space import Space
from ..parallel.sides import Sides
from ..spectrum.certificates import proves
from ..spectrum.growth import Growth

_COARSE = 32.0  # chosen: a decay that must be proven is rounded up to a power of this
_WORTH_A_PROOF = 8.0  # chosen: lowering the residual by so much costs about as much


def _worth_a_proof(space: Space) -> float:
    """A further polynomial costs more than one. Subteams share the steps, but not the proof."""
    if space.is_of_polynomials:
        return 1.0
    return float(_WORTH_A_PROOF ** min(space.pencil.solvers.subteams, 3))


class Certification:
    """It keeps what it has proven. All is collective; `is_due` is a rank's wish to pause."""

    def __init__(self, spaces: Sides[Space], last: float, is_due: Callable[[], bool]) -> None:
        self._spaces, self._last, self._is_due = spaces, last, is_due
        self.decay = 0.0  # that must be shown of A and B together, if any
        self._proven: list[float] = []  # by side, a bound on mu
        self._refuted = set[tuple[Side, float]]()  # likely decays, on the team

    def require(self, decay: float, sides: Sequence[Growth]) -> None:
        # The estimate's probes cover the rest. Few distinct rates let a workspace keep the proofs.
        covered = -(sides[0].rate + sides[-1].rate) / PILOT.slower
        if (decay := min(decay, covered)) > max(self.decay, 1 / self._last):
            self.decay = min(_COARSE ** math.ceil(math.log(decay, _COARSE)), covered)
            self._proven = []

    def unproven(
        self, sides: Sequence[Growth], total: float, announce: Callable[[str], None]
    ) -> set[Side]:
        """The sides that keep mu(A) + mu(B) from being proven to be at most the total."""
        self._proven = self._proven or self._prove(sides, total, announce)
        return {Side(at) for at, rate in enumerate(self._proven) if rate == math.inf}

    def _prove(
        self, sides: Sequence[Growth], total: float, announce: Callable[[str], None]
    ) -> list[float]:
        parts = self._spaces.map(lambda one: one.pencil.dissipation(one.reachable))
        discs = parts.collect(lambda part: disc_bound(part[0], part[0].A, part[1]))
        rates = [total - min(other, total / 2) for other in reversed(discs)]
        if discs[0] + discs[-1] <= total:
            rates = discs
        elif max(discs) > 0:
            announce("seeking a proof that errors are not amplified")

        def proven(space: Space) -> float:
            side, own, rate = space.side, sides[space.side], rates[space.side]
            if own.abscissa > max(rate, 0) + own.rounding:
                return math.inf
            # Where the discs do not settle it, a proof of more costs no more.
            is_free = discs[side] > max(rate, 0) and own.likely_decay > self.decay / 2
            for decay in [own.likely_decay] * is_free + [self.decay / 2]:
                if self._shows(space, parts.own[side], rate, discs[side], decay):
                    return min(rate, -decay if decay else discs[side])
            return math.inf

        return self._spaces.collect(proven)

    def _shows(
        self, space: Space, part: tuple[Pencil, Array], rate: float, discs: float, decay: float
    ) -> bool:
        """For the space's `dissipation`, and on its team."""
        space.lend(self._is_due)

        def proof() -> bool:
            take_up_solver(space)
            return proves(*part, rate, discs, decay=decay)

        marks = "certificate", part[1], rate if rate >= 0 else None, decay
        if not (holds := space.pencil.remembered(proof, lambda: marks)):
            self._refuted.add((space.side, decay))
        return holds

    def prove_for_ringing(
        self, sides: Sequence[Growth], piloted: set[Side], sure_decay: float
    ) -> tuple[float | None, float]:
        """If a mode that nothing has found may oscillate, prove as much decay as is worth while.

        A probe sees such a mode too faintly, by its frequency over its decay, so only the bound
        |R| / |mu| holds. Returns mu(A) + mu(B), and that bound over the promised error.
        """
        known = [one.is_slowest or at in piloted for at, one in enumerate(sides)]
        are_real = self._spaces.collect(lambda space: space.pencil.is_self_adjoint)
        if not self._proven or all(np.logical_or(known, are_real)):
            return None, 0.0

        def total() -> tuple[float, float]:
            rates = np.where(known, [one.abscissa for one in sides], self._proven)
            mu = float(rates[0] + rates[-1])
            return mu, float(integral_of_exponential(mu, self._last))

        def sharper(space: Space) -> float:
            side, decay = space.side, sides[space.side].likely_decay
            is_dear = sure_decay * memory > _worth_a_proof(space)
            if is_dear and decay * memory > 2 and (side, decay) not in self._refuted:
                pencil, rows = part = space.pencil.dissipation(space.reachable)
                if self._shows(space, part, 0, disc_bound(pencil, pencil.A, rows), decay):
                    return min(-decay, self._proven[side])
            return self._proven[side]

        _, memory = total()
        self._proven = self._spaces.collect(sharper)
        mu, memory = total()
        return mu, sure_decay * memory
