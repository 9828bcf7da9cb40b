"""Columns for a window's basis that X may have little of as yet, but that an error would follow."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import Array
from ...base.policy import PILOT
from ...base.reason import Cause
from ...krylov.basis import Basis
from ...krylov.pencil import Pencil
from ...krylov.reach import disc_bound
from ...krylov.space import Budget
from ...linalg.operator import Operator
from ...prepare.side import SideData
from ...spectrum.pilot import Pilot
from ..stationary.amplified import CouplingPilot
from ..stationary.certificate import is_dissipative
from ..stationary.space import with_several_shifts
from .course import Course
from .messages import Finding, Window
from .pencil import VaryingPencil
from .pilot import VaryingPilot
from .steering import pole_for

_STEPS = 4  # chosen: of inverse iteration, for the slowest modes
# Chosen: what a pilot leaves out is gone in an eighth of the window, and is credited with this
# decay over all of it.
_CREDITED = 2.0

Search = Generator[str | Cause, None, list[Array]]  # which tells how far it is, and returns columns


@dataclass
class _Known:
    """Of A along a course."""

    course: Course
    is_self_adjoint: bool = True
    rate: float | None = None  # that certificates have proven, unless a pilot has come
    has_sought_decay: bool = False
    columns: list[Array] = field(default_factory=list)  # that pilots have found


class Guards:
    """Each window gets a certificate or a pilot. All is collective over the team."""

    def __init__(
        self, pencil: VaryingPencil, given: SideData, rows: Array, weights: Array, budget: Budget
    ) -> None:
        """The weights are those of the couplings."""
        self._pencil, self._given, self._rows, self._budget = pencil, given, rows, budget
        self._weights = weights
        self._known: _Known | None = None
        self._current: Iterator[str | Cause] | None = None
        self._resources = ExitStack()

    def close(self) -> None:
        self._current = None
        self._resources.close()

    def _at(self, coefficients: Array) -> Pencil:
        """It lasts until the next."""
        self._resources.close()
        return self._pencil.at(coefficients, self._resources)

    def _proven(
        self, known: _Known, rate: float, couplings: Sequence[Operator]
    ) -> Generator[str, None, float | None]:
        """This bound on mu_2 along the course, or a lower one; or None."""
        rates = list[float]()
        for corner in known.course.corners:
            if rates:
                yield "seeking a proof that nothing grows"
            pencil = self._at(corner)
            known.is_self_adjoint &= pencil.is_self_adjoint
            growth, decay = max(rate, 0), max(-rate, 0)
            if not is_dissipative(pencil, self._rows, growth, couplings, self._weights, decay):
                return None
            discs = math.inf if self._given.couplings else disc_bound(pencil, pencil.A, self._rows)
            rates.append(min(rate, discs))
        return max(rates)

    def _piloted(self, course: Course, span: float, is_due: Callable[[], bool]) -> Search:
        if course.varies:
            varying = VaryingPilot(self._pencil, self._given.frame, self._rows, self._budget)
            return [(yield from varying.run(course, span))]
        pilot = Pilot(self._at(course.mean), self._rows, 1 / span, self._budget, True)
        while True:
            pilot.advance(is_due, wants_eigenvalue=False)
            rate = max(pilot.rightmost.value.real, 0) if pilot.rightmost else 0.0
            # A window is cut once a mode has grown much, so faster ones need less resolution.
            if pilot.excess(rate + max(1 / span, rate / 8)) <= 1:
                response = pilot.response(PILOT.of_one_side)
                return [response.basis.copy("F")] if response else []
            yield pilot.limit or f"pilot solve: {pilot.columns} columns"

    def _of_couplings(self, points: list[Array], harmless: float) -> Search:
        given, columns = self._given, []
        for point in points:
            pencil = with_several_shifts(self._at(point))
            self._resources.callback(pencil.solvers.shifted.close)
            pilot = CouplingPilot(pencil, given, self._rows, self._weights, harmless, self._budget)
            while not isinstance(found := pilot.advance(), np.ndarray):
                yield found or f"pilot solve of the terms: {pilot.columns} columns"
            columns.append(found)
        return columns

    def _first(
        self, course: Course, span: float, is_due: Callable[[], bool]
    ) -> Generator[str | Cause, None, _Known]:
        known, harmless = _Known(course), math.log(PILOT.of_one_side) / span
        known.rate = yield from self._proven(known, harmless, self._given.couplings)
        if known.rate is None and self._given.couplings:
            known.rate = yield from self._proven(known, harmless, ())
            # A corner at which A itself grows would drown what the couplings do.
            points = course.corners if course.varies and known.rate is not None else course.extremes
            known.columns += yield from self._of_couplings([course.mean, *points], harmless)
        if known.rate is None:
            known.columns += yield from self._piloted(course, span, is_due)
        return known

    def _examined(self, window: Window, is_due: Callable[[], bool]) -> Iterator[str | Cause]:
        side, known = self._pencil.typical.side, self._known
        likely = window.likely_rates[side] if window.likely_rates else math.inf
        if not (known and known.course.covers(window.courses[side])):
            self._known = yield from self._first(window.courses[side], window.span, is_due)
        elif known.rate is not None and window.needs_pilot:
            known.columns += yield from self._piloted(known.course, window.span, is_due)
            known.rate = None
        elif known.rate is not None and likely < known.rate and not known.has_sought_decay:
            yield "seeking a proof that errors decay"
            proven = yield from self._proven(known, likely, self._given.couplings)
            known.rate, known.has_sought_decay = known.rate if proven is None else proven, True
        self._resources.close()

    @property
    def finding(self) -> Finding:
        """The slowest modes stand for all others only if A is self-adjoint and does not vary."""
        if not (known := self._known):
            return Finding()
        course, has_columns = known.course, any(one.shape[1] for one in known.columns)
        if known.rate is None:
            credited = -_CREDITED / np.ptp(course.edges) if course.varies else None
            return Finding(credited, False, has_columns)
        may_outlast = course.varies or not known.is_self_adjoint
        return Finding(known.rate if may_outlast else None, may_outlast, has_columns)

    def examine(self, window: Window, is_due: Callable[[], bool]) -> str | Cause | None:
        """Go some way. Returns how far it has come, what stops it, or None once it is done."""
        self._current = self._current or self._examined(window, is_due)
        if (news := next(self._current, None)) is None:
            self._current = None
        return news

    def columns(self, window: Window) -> list[Array]:
        """The slowest modes of the window's mean, and the columns that pilots have found."""
        pencil, typical, rows = self._pencil, self._pencil.typical, self._rows
        pole = float(pole_for(2 / window.length, window.span))
        space = Basis(typical, _STEPS, _STEPS, np.flatnonzero(~rows))
        vector = typical.confine(rows[:, None] * typical.A.probe(seed=window.number))
        for _ in range(_STEPS):
            vector = space.orthonormalize(pencil.solve_shifted(pole, typical.apply_mass(vector)))[0]
            if vector.shape[1] == 0:
                break
            space.append(vector, typical.apply_inner_product(vector))
        return [space.columns, *(self._known.columns if self._known else ())]
