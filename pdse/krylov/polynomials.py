"""For volumes and operators without entries: one polynomial recurrence in place of all solves.

A pass approximates the solutions for all poles at once, from the directions of Q in which the space
leaves a residual. Where passes would cost more than solves, or fail, another strategy goes on.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..base.arrays import EPS, Array, norms
from ..dense.projection import FactorPair
from ..io.checkpoint.schema import PoleState
from ..linalg.block_vectors import combine
from ..solvers.context import SolveFailed
from ..solvers.fill import predict_fill
from ..solvers.petsc_options import options_under
from .arnoldi import Arnoldi
from .chebyshev import Diverges, Interval, Recurrence
from .mirror_points import TRANSIENT_BAND, Rates
from .pencil import Pencil
from .pole_selection import Choice, dominant_directions
from .poles import Poles, Solutions, Steps, weighted_start
from .shifted_residuals import ShiftedResiduals

# Tuned on Example 1's cubes: a space by multigrid or factorizations costs as much as this degree.
# Without solves the other way is a basis of that many blocks, so the limit is only for patience.
_DEGREE_OF_SOLVES, _HIGHEST_DEGREE = 4000, 50_000
# Chosen: the share of the estimated slowest rate that is relied on. Too low a one costs little.
_SURE = 0.85
_MARGIN = 2.0  # tuned on those cubes: by which a pass aims below the target
_LEAST_REDUCTION, _MOST_PASSES = 1e-2, 5  # chosen


def suit(pencil: Pencil) -> bool:
    """Unless the user has chosen a solver, or a product takes a solve with M."""
    solvers, M, A = pencil.solvers, pencil.M, pencil.A
    context = solvers.context
    if solvers.function or options_under(context.prefix_of(pencil.side.operator)):
        return False
    if pencil.is_constrained or A.size < context.policy.fewest_rows_for_polynomials:
        return False
    if M and (not pencil.is_weighted or pencil.team.any(not M.uncoupled_rows().all())):
        return False
    return not (pencil.is_assembled and predict_fill(A.entries).is_surface)


def _poles(interval: Interval, gap: float, rates: Rates, reduction: float) -> Array:
    """Leja points, until ADI's bound on the residual is this small.

    Seen from the middle of the gap, the spectrum is the mirror image of the z. At a time u, X also
    takes z near 1 / u from off the real axis: in full at an output time, and else for the mean.
    """
    real = np.geomspace(gap / 2, 2 * interval.radius + gap, 400)
    of_transients = np.where(real < TRANSIENT_BAND * rates.earliest / 2, 1, rates.slowest / real)
    z = np.array([real, real * np.exp(1j * np.pi / 4)])
    weights, factors = np.array([np.ones(len(real)), of_transients]), np.ones(z.shape)
    poles = [math.sqrt(real[0] * real[-1])]
    while True:
        factors *= np.abs((z - poles[-1]) / (z + poles[-1]))
        if factors[0].max() * (factors * weights).max() <= reduction:
            break
        poles.append(float(np.abs(z.flat[np.argmax(factors * weights)])))
    return np.array(poles) + gap / 2 - interval.low


class PolynomialPoles(Poles):
    """It stands before the strategy `then`, and passes on to that one what it cannot do."""

    def __init__(
        self, then: Poles, target: float, rates: Rates, weights: FactorPair, most_steps: int
    ) -> None:
        self._then, self.kind, self._most_steps = then, then.kind, most_steps
        self._target, self._rates, self._weights = target, rates, weights
        self._work: Iterator[Steps | None] | None = None
        self._decay, self._passes, self._is_test_due, self._is_over = 0.0, 0, False, False

    def next(self, arnoldi: Arnoldi) -> Steps:
        if not self._is_over:
            self._work = self._work or self._all_passes(arnoldi)
            with suppress(StopIteration, Diverges):
                steps = next(self._work) or ()
                self._is_test_due = bool(steps)
                return steps
            self._is_over, self._work = True, None
        self._then.other_decay = self.other_decay
        return self._then.next(arnoldi)

    def _residuals(self, arnoldi: Arnoldi, z: Array) -> Array | None:
        if (start := weighted_start(arnoldi, self._weights)) is None:
            return None
        T, H = np.vsplit(arnoldi.rough_relation, [arnoldi.size])
        return ShiftedResiduals(T, H, start).at(z)

    def _all_passes(self, arnoldi: Arnoldi) -> Iterator[Steps | None]:
        pencil, team, recurrence = arnoldi.pencil, arnoldi.team, Recurrence(arnoldi.pencil)
        highest = _DEGREE_OF_SOLVES if pencil.can_shift else _HIGHEST_DEGREE
        digits, top = -math.log(self._target), recurrence.top()
        # e^{t A} takes the degree sqrt(t top digits), as a gap of digits / 4 t would.
        of_span, least = digits * self._rates.slowest / 4, top * (digits / highest / 2) ** 2
        first = arnoldi.basis.columns[:, : len(self._weights.source) + len(self._weights.initial)]
        vector = combine(first, np.ones((first.shape[1], 1)))
        rate = yield from recurrence.slowest(vector, top, max(of_span, least) / 4)
        if rate < -self._rates.slowest or not rate < top:
            return
        self._decay = rate = rate if rate > max(of_span, least) / 4 else 0.0
        if arnoldi.size == 0:  # then comes a test, which tells the other side's decay
            yield [Choice(None)]
        interval, worst = Interval(_SURE * rate, top), math.inf
        while self._passes < _MOST_PASSES:
            gap = max(interval.low + _SURE * min(self.other_decay, rate), of_span)
            if not least < gap < top:
                return
            z = np.geomspace(gap, top, 16) - interval.low
            if (residuals := team.on_root(self._residuals, arnoldi, z)) is None:
                return
            before, worst = worst, float(norms(residuals).max())
            if not 100 * EPS < worst < _LEAST_REDUCTION * 10 * before:
                return
            reduction = min(self._target / _MARGIN / worst, _LEAST_REDUCTION)
            poles, degree = (
                _poles(interval, gap, self._rates, reduction),
                interval.degree(gap, reduction),
            )
            directions = team.on_root(dominant_directions, residuals, reduction * worst, reduction)
            block = arnoldi.tail if directions is None else combine(arnoldi.tail, directions)
            columns = (len(poles) + 1) * block.shape[1]
            self._most_steps -= len(poles)
            if (
                degree < 2 * len(poles)
                or self._most_steps < 2
                or not arnoldi.basis.can_hold(columns)
            ):
                return
            pencil.solvers.context.note(
                f"{pencil.side.operator}: polynomials of degree {degree} in place of solves with "
                f"{len(poles)} poles"
            )
            solved = [(yield from recurrence.solutions(block, interval, gap, poles, degree))]
            self._passes += 1
            yield Solutions(solved.pop(), len(poles) * block.shape[1], len(poles))

    def after_step(self, arnoldi: Arnoldi) -> bool:
        return self._then.after_step(arnoldi) if self._is_over else self._is_test_due

    @property
    def is_polynomial(self) -> bool:
        return self._passes > 0 and not self._is_over

    @property
    def decay(self) -> float:
        return self._then.decay if self._is_over else self._decay

    def replan(self) -> None:
        self._work = None
        self._then.replan()

    def restart(self) -> None:
        self._is_over = True
        self._then.restart()

    def restore(self, state: PoleState | None) -> None:
        self._then.restore(state)
        self._is_over = self._then.pole is not None

    # The rest is the other strategy's.

    def state(self) -> PoleState | None:
        return self._then.state()

    def separate(self) -> None:
        self._then.separate()

    def failed(self, choice: Choice, error: SolveFailed, name: str) -> Choice:
        choice = self._then.failed(choice, error, name)
        self.warnings = self._then.warnings
        return choice

    def with_pole(self, arnoldi: Arnoldi, pole: complex) -> Iterator[Choice]:
        self._is_over = True
        return self._then.with_pole(arnoldi, pole)

    @property
    def pole(self) -> complex | None:
        return self._then.pole

    @property
    def may_solve(self) -> bool:
        return self._then.may_solve
