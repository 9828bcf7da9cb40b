"""Columns for a window's basis that X may have little of as yet, but that an error would follow."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack

import numpy as np

from ...base.arrays import Array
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
from .controller import Window
from .pencil import VaryingPencil, are_alike
from .steering import pole_for

_STEPS = 4  # chosen: of inverse iteration, for the slowest modes


class Guards:
    """A few times of each window get a certificate or a pilot. All is collective over the team."""

    def __init__(
        self, pencil: VaryingPencil, given: SideData, rows: Array, weights: Array, budget: Budget
    ) -> None:
        """The weights are those of the couplings."""
        self._pencil, self._given, self._rows, self._budget = pencil, given, rows, budget
        self._weights = weights
        self._known: list[tuple[Array, list[Array]]] = []  # coefficients, and what they amplify
        self._current: Iterator[str | Cause] | None = None
        self._resources = ExitStack()

    def close(self) -> None:
        self._current = None
        self._resources.close()

    def _find(self, coefficients: Array) -> tuple[Array, list[Array]] | None:
        return next((one for one in self._known if are_alike(one[0], coefficients)), None)

    def _of_operator(
        self, pencil: Pencil, span: float, is_due: Callable[[], bool]
    ) -> Generator[str | Cause, None, list[Array]]:
        rows, harmless = self._rows, math.log(PILOT.of_one_side) / span
        if proves(pencil, rows, harmless, disc_bound(pencil, pencil.A, rows)):
            return []
        pilot = Pilot(pencil, rows, 1 / span, self._budget, True)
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

    def _examined(self, window: Window, is_due: Callable[[], bool]) -> Iterator[str | Cause]:
        side = self._pencil.typical.side
        samples = [window.means[side], *window.samples[side]]
        self._known = [one for one in map(self._find, samples) if one]
        for coefficients in samples:
            if not self._find(coefficients):
                pencil = self._pencil.at(coefficients, self._resources)
                found = yield from self._of_operator(pencil, window.span, is_due)
                found += yield from self._of_couplings(pencil, window.span)
                self._known.append((coefficients, found))
                self._resources.close()

    def examine(self, window: Window, is_due: Callable[[], bool]) -> str | Cause | None:
        """Go some way. Returns how far it has come, what stops it, or None once it is done."""
        self._current = self._current or self._examined(window, is_due)
        if (news := next(self._current, None)) is None:
            self._current = None
        return news

    def columns(self, window: Window) -> list[Array]:
        """The slowest modes of the window's mean, and the bases of pilots that amplify."""
        pencil, typical, rows = self._pencil, self._pencil.typical, self._rows
        pole = float(pole_for(2 / (window.stop - window.start), window.span))
        space = Basis(typical, _STEPS, _STEPS, np.flatnonzero(~rows))
        vector = typical.confine(rows[:, None] * typical.A.probe(seed=window.number))
        for _ in range(_STEPS):
            vector = space.orthonormalize(pencil.solve_shifted(pole, typical.apply_mass(vector)))[0]
            if vector.shape[1] == 0:
                break
            space.append(vector, typical.apply_inner_product(vector))
        amplified = {id(basis): basis for _, found in self._known for basis in found}
        return [space.columns, *amplified.values()]
