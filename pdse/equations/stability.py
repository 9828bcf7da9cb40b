"""What A and B amplify: for each side a certificate that it is little, or else a pilot solve."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..base.arrays import (
    EIGENVALUE_ROUNDING,
    Array,
    eigenvalues,
    norm_bound,
    symmetric_part,
)
from ..base.policy import PILOT
from ..base.reason import Cause
from ..base.side import Side
from ..base.time_axis import TimeAxis
from ..krylov.reach import reachable_by_products
from ..krylov.space import Space
from ..parallel.sides import Sides
from ..spectrum.growth import Growth, is_certain, is_too_fast
from ..spectrum.modes import Subspace, UnstableModes
from ..spectrum.pilot import Pilot
from ..spectrum.ritz import BACKWARD_ERROR
from .certification import Certification
from .sylvester import Signs

_EARLY = 200  # chosen: columns, beyond which few factorizations are left to share


class Watch(Protocol):
    def after_step(self) -> bool:
        """Whether this rank wants all to pause."""

    def interlude(self, text: str) -> Cause | None:
        """Tell what comes next, unless the run must stop. Collective."""


@dataclass(frozen=True)
class Stability:
    sides: list[Growth]
    doubt: Cause | None = None  # why X cannot be had, or be trusted
    has_changed: bool = False  # whether modes have just joined the spaces, or left them
    warnings: tuple[str, ...] = ()
    suspicions: tuple[Cause, ...] = ()  # further causes, if the run fails
    # If a mode that nothing has found may oscillate, only the certificates bound the error:
    ringing: float | None = None  # their mu(A) + mu(B),
    shortfall: float = 0.0  # and that bound over the promised error


class _CutShort(Exception):
    pass


def _visible(space: Space) -> Growth:
    pencil, is_whole = space.pencil, space.arnoldi.size == space.arnoldi.basis.dimension

    def of(T: Array) -> tuple[float, float, float]:
        abscissa, mu = float(eigenvalues(T).real.max()) if len(T) else 0.0, 0.0
        if len(T) and not (is_whole or is_self_adjoint):
            # A structure's certificate is about its damping, which mu_2 does not show.
            mu = abscissa if pencil.is_second_order else np.linalg.eigvalsh(symmetric_part(T))[-1]
        decay = 2.0 ** (math.frexp(mu)[1] - 3) if mu < 0 else 0.0  # up to a quarter of -mu
        return abscissa, decay, norm_bound(T)

    is_self_adjoint = pencil.is_self_adjoint  # which is collective
    abscissa, decay, size = space.team.on_root(lambda: of(space.arnoldi.T_and_H()[0]))
    return Growth(abscissa, EIGENVALUE_ROUNDING * max(size, pencil.top_rate), None, is_whole, decay)


class Examiner(ABC):
    """It keeps what it has found. Its methods are collective."""

    def __init__(self, spaces: Sides[Space], axis: TimeAxis, resources: ExitStack) -> None:
        self._spaces, self._axis, self._resources = spaces, axis, resources
        self._last = 1 / axis.slowest_rate if axis.slowest_rate else math.inf
        self._certification = Certification(spaces, self._last, lambda: self._watch.after_step())
        self._piloted, self._is_deep, self._warnings = set[Side](), False, list[str]()
        self._sides: list[Growth] = []
        # On the team:
        self.pilots: dict[Side, Pilot] = {}
        self._followers: dict[Side, Pilot] = {}
        self.unstable: UnstableModes | None = None

    def anticipate(self, space: Space) -> None:
        """Where a pilot is sure to come, let it use the space's factorizations. For one team."""
        if space.follower or space.side in self.pilots or not space.poles.pole:
            return
        T = space.arnoldi.rough_relation[: space.arnoldi.size]
        if len(T) > _EARLY or not space.pencil.is_assembled:
            return
        top = space.team.on_root(lambda: np.linalg.eigvalsh(symmetric_part(T))[-1])
        rounding = 1e3 * EIGENVALUE_ROUNDING * norm_bound(T)
        if top > math.log(PILOT.amplification) / self._last + rounding:
            self._followers[space.side] = self._pilot(space)
            space.follower = self._followers[space.side].space

    def resume(self, watch: Watch) -> None:
        """Find again what a checkpoint lacks."""
        return

    def examine(self, signs: Signs, watch: Watch) -> Stability:
        """Raises InputError if there is no solution."""
        self._watch, self._sides = watch, self._spaces.collect(_visible)
        self._is_deep |= signs.has_decayed
        self._certification.require(signs.least_decay, self._sides)
        try:
            found = self._examine(signs)
        except _CutShort as error:
            self.pilots.clear()
            return Stability(self._sides, error.args[0])
        known = self._sides, self._piloted, signs.sure_decay
        mu, shortfall = self._certification.prove_for_ringing(*known)
        warnings = (*self._warnings, *found.warnings)
        return replace(found, warnings=warnings, ringing=mu, shortfall=shortfall)

    @abstractmethod
    def _examine(self, signs: Signs) -> Stability:
        """What the equation makes of the certificates and pilots."""

    def _pause(self, text: str) -> None:
        if stop := self._watch.interlude(text):
            raise _CutShort(stop)

    @property
    def _ceiling(self) -> float:
        """The rate above which all modes must be found."""
        return math.inf

    @property
    def _is_certain(self) -> bool:
        return is_certain(self._sides[0], self._sides[-1], self._last)

    @property
    def _harmless(self) -> float:
        """mu(A) + mu(B) up to which the residual bounds the error; for a steady state, below 0."""
        if math.isfinite(self._last):
            return math.log(PILOT.amplification) / self._last
        rounding = max(1e-300, *(one.rounding for one in self._sides))
        return -2 * BACKWARD_ERROR / EIGENVALUE_ROUNDING * rounding

    def _without_certificate(self) -> set[Side]:
        return self._certification.unproven(self._sides, self._harmless, self._pause)

    def _rows(self, space: Space) -> Array:
        """Those that matter. Without entries they take products to find, so that is done late."""
        if space.pencil.is_assembled:
            return space.reachable
        return reachable_by_products(space.pencil, space.arnoldi.basis.columns.any(axis=1))

    def _pilot(self, space: Space) -> Pilot:
        settings = self._axis.slowest_rate, space.budget, space.poles.may_solve
        return Pilot(space.pencil, self._rows(space), *settings)

    def _growth(self, space: Space) -> Growth:
        growth, pilot = self._sides[space.side], self.pilots.get(space.side)
        if pilot is None or not pilot.has_advanced:
            return growth
        found = pilot.rightmost
        abscissa = found.value.real if found else -max(space.pencil.top_rate, 1e-300)
        is_slow = 2 * abs(abscissa) < self._certification.decay
        return Growth(abscissa, growth.rounding, found, self._is_deep or is_slow)

    def _lines(self) -> list[float]:
        """For each side, the real part to the right of which no unknown mode may lie."""
        rates = [side.abscissa for side in self._sides]
        rounding = max(side.rounding for side in self._sides)
        if math.isfinite(self._last):
            margin = max(1 / self._last, rounding)
            return [(rate if self._is_deep else max(rate, 0)) + margin for rate in rates]
        if max(rates) < -rounding:
            return [0.0] * len(rates)
        return [rate + max(abs(rates[0] + rates[-1]) / 2, rounding) for rate in rates]

    def _run_pilots(self, sides: set[Side], pilots: dict[Side, Pilot] | None = None) -> None:
        """Advance the pilots of these sides too, until they have seen all, or that X is lost."""
        spaces, is_own = self._spaces, pilots is None
        pilots = self.pilots if pilots is None else pilots

        def start(space: Space) -> None:
            if is_own and space.side in sides and space.side not in pilots:
                space.lend(self._watch.after_step)
                pilots[space.side] = (
                    self._followers.pop(space.side)
                    if space.side in self._followers
                    else self._pilot(space)
                )
                pilots[space.side].set_apart(self._ceiling)
                if space.follower is pilots[space.side].space:
                    space.follower = None

        def report(space: Space) -> tuple[float, int, Cause | None]:
            if (pilot := pilots.get(space.side)) is None:
                return 0.0, 0, None
            is_rough = wants_eigenvalue and not (pilot.rightmost and pilot.rightmost.is_converged)
            excess = math.inf if is_rough else pilot.excess(lines[space.side])
            return excess, pilot.columns, pilot.limit if excess > 1 else None

        def advance(space: Space) -> None:
            if reports[space.side][0] > 1:
                pilots[space.side].advance(self._watch.after_step, wants_eigenvalue)

        self._piloted |= sides
        spaces.each(start)
        while self._piloted:
            self._sides = spaces.collect(self._growth)
            if is_own and self._is_certain:
                return
            wants_eigenvalue = is_own and is_too_fast(self._sides[0], self._sides[-1], self._last)
            lines = self._lines()
            reports = spaces.collect(report)
            excess, columns, limit = max(reports, key=lambda one: (one[2] is not None, one[0]))
            if excess <= 1:
                return
            if limit:
                raise _CutShort(limit)
            residual = f", residual {PILOT.miss * excess:.1e}" * math.isfinite(excess)
            self._pause(f"pilot solve: {columns} columns{residual}")
            spaces.each(advance)

    def _left_modes(self, sides: set[Side]) -> dict[Side, Subspace]:
        """Of the modes that these sides' pilots have set apart. The pencils must have entries."""

        def adjoint(space: Space) -> Pilot | None:
            if space.side not in sides:
                return None
            pilot, pencil = self.pilots[space.side], space.pencil
            if pencil.is_self_adjoint:
                return pilot
            pencil.release()  # one factorization at a time
            return pilot.like(pencil.mapped(lambda one: one.transposed(), self._resources))

        pilots = {side: one for side, one in self._spaces.each(adjoint).items() if one}
        self._run_pilots(set(), pilots)

        def modes(space: Space) -> Subspace | None:
            if (pilot := pilots.get(space.side)) and pilot.pencil is not space.pencil:
                pilot.pencil.release()
            return pilot.modes() if pilot else None

        return {side: one for side, one in self._spaces.each(modes).items() if one}
