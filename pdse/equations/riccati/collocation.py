"""The flow of a projected Riccati equation whose source depends on time, by Radau collocation.

A map is not linear in the source, so no doubling reaches the polynomial pieces of S(t). The steps
have their error controlled at all times, so that the collocation polynomial is the flow between
them.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from ...base.arrays import EPS, Array, norm, norms, symmetric_part
from ...base.limits import MAX_TIME_STEPS, require_memory
from ...dense import radau
from ...dense.projection import Projection
from ...dense.radau import Step
from ...dense.schur import ShiftedSylvester, Spectral
from ...dense.source import Source
from ...errors import PdseError
from .coefficients import Coefficients
from .flow import ESCAPE_RESOLUTION, RiccatiSampling

# Chosen: if Newton's iteration fails more often on one piece, rounding errors exceed the tolerance,
# and the steps would only crawl.
_MOST_FAILURES = 40
_SETTING_IN = 1e-6  # chosen: a share of what the source adds, below which errors count absolutely
_WEAK = 0.02  # chosen: about the factor by which a sweep then lowers the iteration's error
# Derived: by how much an oscillation that steps have damped may gain on Y, at rtol / 100 for each.
_MOST_GAIN = 100.0
_LASTING = 40.0  # derived: a decay by this exponent over the span leaves only rounding
_ESCAPED = 1e6  # chosen: |Y| over its size an octave of steps before, if the steps collapse


class CollocationFlow(RiccatiSampling):
    """It steps as far as it is asked to, and keeps the steps."""

    def __init__(
        self,
        side: Projection,
        source: Source,
        coefficients: Coefficients,
        initial_core: Array,
        horizon: float,
        rtol: float,
    ) -> None:
        """`rtol` is that of each step."""
        super().__init__(side, source, coefficients, initial_core, horizon, 10 * rtol)
        self._rtol, self._follows_ringing = rtol, False
        self._begin()

    def _begin(self) -> None:
        self._steps, self._ends = list[Step](), list[float]()
        self._longest, self._gain = 0.0, 0.0  # the logarithm of that gain
        self._failures = Counter[int]()  # by piece
        self._core, self._now, self._length = self._initial, 0.0, self._shortest

    def _rhs(self, piece: int, times: Array, cores: Array) -> Array:
        Q = np.tensordot(self.source.coordinates(piece, times), self._forcings, 1)
        return self._coefficients.rhs(cores, Q)

    def _attempt(self, piece: int, length: float, loop: ShiftedSylvester) -> tuple[Step, float]:
        """The step, and its error over the tolerance: infinite if Newton's iteration fails."""
        step = Step(self._now, length, self._core, np.zeros((radau.STAGES, *self._core.shape)))
        least = max(norm(step.core), _SETTING_IN * length * self._sizes[piece])
        # Where a source sets in, Y is no larger than what the rounding of the time changes.
        rounding = 16 * EPS * (self._now + length) * self._sizes[piece]

        def allowed() -> float:
            return self._rtol * max(least, norm(step.last)) + rounding

        def rhs(shares: Array) -> Callable[[Array], Array]:
            return functools.partial(self._rhs, piece, self._now + length * shares)

        def is_enough(error: Array, _defect: Array) -> bool:
            return norm(error[0]) <= allowed() / 4 < math.inf

        is_met, last = radau.collocate(rhs(radau.NODES), step, loop, symmetric_part, is_enough)
        if not (is_met or last <= allowed() < math.inf):
            return step, math.inf
        defects = radau.defects_at_checks(rhs(radau.CHECKS), step)
        error = float(norms(radau.filtered(loop, length, defects)).max())
        return step, error / allowed() if error else 0.0

    def _jacobian(self) -> ShiftedSylvester:
        """While the feedback is weak over a step, T alone will do, and then a solve costs k^2."""
        own = self._coefficients
        feedback = np.abs(np.linalg.eigvals(own.P.T @ own.gain(self._core))).max(initial=0)
        if self._is_diagonal and feedback * self._length < _WEAK and not self._failures.total():
            side = Spectral(np.diag(np.diag(own.T)))
        else:
            side = Spectral(own.closed_loop(self._core))
        return ShiftedSylvester(side, side)

    def _step(self, piece: int, stop: float) -> None:
        """Take one, or make Y infinite."""
        loop = self._jacobian()
        # A longer step would damp a mode that grows, unnoticed while the mode is small.
        length = min(self._length, 2 / loop.abscissa if loop.abscissa > 0 else math.inf)
        while self._follows_ringing and radau.ringing_rate(loop, length) * self.horizon > -_LASTING:
            length *= 0.8
        while True:
            rest = stop - self._now
            taken = rest / math.ceil(rest / length - 0.05) if rest > length else rest
            step, excess = self._attempt(piece, taken, loop)
            factor = min(max(0.8 * (excess + 1e-30) ** (-1 / (radau.STAGES + 1)), 0.2), 4)
            if excess <= 1:
                break
            length = factor * taken
            self._failures[piece] += math.isinf(excess)
            if self._now + length == self._now or self._failures[piece] > _MOST_FAILURES:
                self._core = np.full_like(self._core, np.inf)
                return
        self._length = max(factor * taken, length if taken == rest and factor > 1 else 0)
        self._core, self._now = step.last, min(self._now + taken, stop)
        if taken == rest:
            self._now = stop
        self._steps.append(step)
        self._ends.append(self._now)
        # Near an escape at u*, the loop's abscissa is 1 / (u* - u).
        if loop.abscissa * self._now * ESCAPE_RESOLUTION > 2e-2 and self._has_escaped():
            self.escape = step.start + 1 / loop.abscissa
            self._core = np.full_like(self._core, np.inf)
        elif not self._follows_ringing and self._has_lost_ringing(step, loop):
            self._follows_ringing = True
            self._begin()

    def _has_lost_ringing(self, step: Step, loop: ShiftedSylvester) -> bool:
        self._longest = max(self._longest, step.length)
        own = np.log(norm(step.last)) - np.log(norm(step.core))
        theirs = step.length * radau.ringing_rate(loop, self._longest)
        self._gain = np.fmax(self._gain + theirs - own, 0)
        return bool(self._gain > math.log(_MOST_GAIN))

    def _has_escaped(self) -> bool:
        earlier = self._steps[bisect.bisect_left(self._ends, 0.9 * self._now)]
        return norm(self._core) > _ESCAPED * norm(earlier.core)

    def _reach(self, time: float) -> None:
        edges = self.source.edges
        while self._now < min(time, edges[-1]) and np.isfinite(self._core).all():
            if len(self._steps) > MAX_TIME_STEPS:
                raise PdseError(f"the projected equation needs over {MAX_TIME_STEPS:,} time steps")
            needed = 2 * 8 * (radau.STAGES + 1) * len(self._steps) * self._core.size
            require_memory("the projected equation's steps", needed, "Solve over shorter spans.")
            piece = int(np.searchsorted(edges, self._now, side="right")) - 1
            self._step(piece, float(edges[piece + 1]))

    def _march(self, times: Array) -> Iterator[Array]:
        for time in np.minimum(times, self.source.edges[-1]).tolist():
            with np.errstate(all="ignore"):
                self._reach(time)
            if time == 0 or time > self._now:
                yield self._core if time else self._initial
            else:
                yield self._steps[bisect.bisect_left(self._ends, time)].at(np.array([time]))[0]
