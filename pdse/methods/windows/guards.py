"""Columns for a window's basis that X may have little of as yet, but that an error would follow."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ...base.arrays import Array
from ...base.policy import PILOT
from ...base.reason import Cause
from ...krylov.basis import Basis
from ...krylov.reach import disc_bound
from ...krylov.space import Budget
from ...spectrum.certificates import proves
from ...spectrum.pilot import Pilot
from .controller import Window
from .pencil import VaryingPencil, are_alike
from .steering import pole_for

_STEPS = 4  # chosen: of inverse iteration, for the slowest modes


class Guards:
    """A few times of each window get a certificate or a pilot. All is collective over the team."""

    def __init__(self, pencil: VaryingPencil, rows: Array, budget: Budget) -> None:
        self._pencil, self._rows, self._budget = pencil, rows, budget
        self._known: list[tuple[Array, Array | None]] = []  # coefficients, and what they amplify
        self._current: tuple[Array, Pilot] | None = None
        self._resources = ExitStack()

    def close(self) -> None:
        self._current = None
        self._resources.close()

    def _find(self, coefficients: Array) -> tuple[Array, Array | None] | None:
        return next((one for one in self._known if are_alike(one[0], coefficients)), None)

    def _start(self, coefficients: Array, span: float) -> None:
        pencil, rate = (
            self._pencil.at(coefficients, self._resources),
            math.log(PILOT.of_one_side) / span,
        )
        if proves(pencil, self._rows, rate, disc_bound(pencil, pencil.A, self._rows)):
            self._known.append((coefficients, None))
            self.close()
        else:
            self._current = coefficients, Pilot(pencil, self._rows, 1 / span, self._budget, True)

    def examine(self, window: Window, is_due: Callable[[], bool]) -> str | Cause | None:
        """Go some way. Returns how far it has come, what stops it, or None once it is done."""
        side = self._pencil.typical.side
        samples = [window.means[side], *window.samples[side]]
        if self._current is None:
            self._known = [one for one in map(self._find, samples) if one]
            while not self._current and (new := [one for one in samples if not self._find(one)]):
                self._start(new[0], window.span)
            if self._current is None:
                return None
        coefficients, pilot = self._current
        pilot.advance(is_due, wants_eigenvalue=False)
        rate = max(pilot.rightmost.value.real, 0) if pilot.rightmost else 0.0
        # A window is cut once a mode has grown much, so faster ones need less resolution.
        if pilot.excess(rate + max(1 / window.span, rate / 8)) <= 1:
            response = pilot.response(PILOT.of_one_side)
            self._known.append((coefficients, response.basis.copy("F") if response else None))
            self.close()
        elif pilot.limit:
            return pilot.limit
        return f"pilot solve: {pilot.columns} columns"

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
        amplified = {id(basis): basis for _, basis in self._known if basis is not None}
        return [space.columns, *amplified.values()]
