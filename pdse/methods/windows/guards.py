"""Columns for a window's basis that X may have little of as yet, but that an error would follow."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import EPS, Array
from ...base.policy import PILOT
from ...base.reason import Cause
from ...krylov.basis import Basis
from ...krylov.pencil import Pencil
from ...krylov.reach import disc_bound
from ...krylov.space import Budget
from ...prepare.side import SideData
from ...spectrum.certificates import proves
from ...spectrum.pilot import Pilot
from ..stationary.amplified import CouplingPilot
from ..stationary.certificate import is_dissipative
from ..stationary.space import with_several_shifts
from .messages import Assurance, Window
from .pencil import VaryingPencil, are_alike
from .steering import pole_for

_STEPS = 4  # chosen: of inverse iteration, for the slowest modes
# Derived: between the examined times damping may dip to zero, for up to half of the window. So a
# side that varies is credited with no more decay than this over the window's length.
_CREDITED = 2.0


@dataclass
class _Sample:
    """What is known of A at one time."""

    coefficients: Array
    columns: list[Array] = field(default_factory=list)  # of the pilots that have found something
    rate: float = -math.inf  # that a certificate has proven, unless a pilot has seen all modes
    is_self_adjoint: bool = False
    is_sharp: bool = False  # whether a lower rate has been tried


class Guards:
    """A few times of each window get a certificate or a pilot. All is collective over the team."""

    def __init__(
        self, pencil: VaryingPencil, given: SideData, rows: Array, weights: Array, budget: Budget
    ) -> None:
        """The weights are those of the couplings."""
        self._pencil, self._given, self._rows, self._budget = pencil, given, rows, budget
        self._weights = weights
        self._known: list[_Sample] = []
        self._least = -math.inf  # the rate that is credited in the present window
        self._current: Iterator[str | Cause] | None = None
        self._resources = ExitStack()

    def close(self) -> None:
        self._current = None
        self._resources.close()

    def _find(self, coefficients: Array) -> _Sample | None:
        return next((one for one in self._known if are_alike(one.coefficients, coefficients)), None)

    def _piloted(
        self, pencil: Pencil, span: float, is_due: Callable[[], bool]
    ) -> Generator[str | Cause, None, list[Array]]:
        pilot = Pilot(pencil, self._rows, 1 / span, self._budget, True)
        while True:
            pilot.advance(is_due, wants_eigenvalue=False)
            rate = max(pilot.rightmost.value.real, 0) if pilot.rightmost else 0.0
            # A window is cut once a mode has grown much, so faster ones need less resolution.
            if pilot.excess(rate + max(1 / span, rate / 8)) <= 1:
                response = pilot.response(PILOT.of_one_side)
                return [response.basis.copy("F")] if response else []
            yield pilot.limit or f"pilot solve: {pilot.columns} columns"

    def _of_couplings(
        self, pencil: Pencil, span: float
    ) -> Generator[str | Cause, None, list[Array]]:
        given, rows, harmless = self._given, self._rows, math.log(PILOT.of_one_side) / span
        if not given.couplings:
            return []
        if is_dissipative(pencil, rows, harmless, given.couplings, self._weights):
            return []
        pencil.solvers.shifted.close()
        pencil = with_several_shifts(pencil)
        self._resources.callback(pencil.solvers.shifted.close)
        pilot = CouplingPilot(pencil, given, rows, self._weights, harmless, self._budget)
        while not isinstance(found := pilot.advance(), np.ndarray):
            yield found or f"pilot solve of the terms: {pilot.columns} columns"
        return [found]

    def _first(
        self, coefficients: Array, span: float, is_due: Callable[[], bool]
    ) -> Generator[str | Cause, None, _Sample]:
        pencil, rows = self._pencil.at(coefficients, self._resources), self._rows
        harmless = math.log(PILOT.of_one_side) / span
        discs = disc_bound(pencil, pencil.A, rows)
        sample = _Sample(coefficients, is_self_adjoint=pencil.is_self_adjoint)
        if not proves(pencil, rows, harmless, discs):
            sample.columns += yield from self._piloted(pencil, span, is_due)
        else:
            sample.rate = harmless if self._given.couplings else min(harmless, discs)
        sample.columns += yield from self._of_couplings(pencil, span)
        return sample

    def _sharpen(self, sample: _Sample, rate: float) -> None:
        pencil, rows = self._pencil.at(sample.coefficients, self._resources), self._rows
        growth, decay = max(rate, 0), max(-rate, 0)
        if couplings := self._given.couplings:
            holds = is_dissipative(pencil, rows, growth, couplings, self._weights, decay)
        else:
            discs = disc_bound(pencil, pencil.A, rows)
            holds = proves(pencil, rows, growth, discs, decay=decay, has_solved=True)
        sample.rate, sample.is_sharp = rate if holds else sample.rate, True

    def _examined(self, window: Window, is_due: Callable[[], bool]) -> Iterator[str | Cause]:
        side = self._pencil.typical.side
        wanted = [window.means[side], *window.samples[side]]
        varies = not np.allclose(window.samples[side], wanted[0], 1e3 * EPS, 0)
        self._least = -_CREDITED / (window.stop - window.start) if varies else -math.inf
        likely = max(window.likely_rates[side], self._least) if window.likely_rates else math.inf
        self._known = [one for one in map(self._find, wanted) if one]
        for coefficients in wanted:
            if not (sample := self._find(coefficients)):
                sample = yield from self._first(coefficients, window.span, is_due)
                self._known.append(sample)
            elif window.needs_pilot and sample.rate > -math.inf:
                pencil = self._pencil.at(sample.coefficients, self._resources)
                sample.columns += yield from self._piloted(pencil, window.span, is_due)
                sample.rate = -math.inf
            elif sample.rate > likely and not sample.is_sharp:
                yield "seeking a proof that errors decay"
                self._sharpen(sample, likely)
            self._resources.close()

    @property
    def assurance(self) -> Assurance:
        known = self._known
        ringing = [one.rate for one in known if one.rate > -math.inf and not one.is_self_adjoint]
        rates = [one.rate for one in known] if self._least > -math.inf else ringing
        has_columns = any(one.columns for one in known)
        return Assurance(max([self._least, *rates]), bool(ringing), has_columns)

    def examine(self, window: Window, is_due: Callable[[], bool]) -> str | Cause | None:
        """Go some way. Returns how far it has come, what stops it, or None once it is done."""
        self._current = self._current or self._examined(window, is_due)
        if (news := next(self._current, None)) is None:
            self._current = None
        return news

    def columns(self, window: Window) -> list[Array]:
        """The slowest modes of the window's mean, and the bases of pilots that amplify or ring."""
        pencil, typical, rows = self._pencil, self._pencil.typical, self._rows
        pole = float(pole_for(2 / (window.stop - window.start), window.span))
        space = Basis(typical, _STEPS, _STEPS, np.flatnonzero(~rows))
        vector = typical.confine(rows[:, None] * typical.A.probe(seed=window.number))
        for _ in range(_STEPS):
            vector = space.orthonormalize(pencil.solve_shifted(pole, typical.apply_mass(vector)))[0]
            if vector.shape[1] == 0:
                break
            space.append(vector, typical.apply_inner_product(vector))
        amplified = {id(basis): basis for one in self._known for basis in one.columns}
        return [space.columns, *amplified.values()]
