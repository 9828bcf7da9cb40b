"""For volumes and operators without entries: one polynomial recurrence in place of all solves.

A pass approximates the solutions for all poles at once, from the directions of Q in which the space
leaves a residual. Where passes would cost more than solves, or fail, another strategy goes on.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import EPS, Array, eigenvalues, norms
from ..dense.projection import FactorPair
from ..io.checkpoint.schema import PoleState
from ..linalg.block_vectors import combine
from ..solvers.context import SolveFailed
from ..solvers.fill import predict_fill
from .arnoldi import Arnoldi
from .chebyshev import Diverges, Interval, Recurrence
from .mirror_points import TRANSIENT_BAND, Rates
from .pencil import Pencil
from .pole_selection import Choice, dominant_directions
from .poles import Afresh, Poles, Solutions, Steps, weighted_start
from .shifted_residuals import ShiftedResiduals

# Tuned on Example 1's cubes: a space by multigrid or factorizations costs as much as this degree.
# Without solves the other way is a basis of that many blocks, so the limit is only for patience.
_DEGREE_OF_SOLVES, _HIGHEST_DEGREE = 4000, 50_000
# Chosen: the share of the estimated slowest rate that is relied on. Too low a one costs little.
_SURE = 0.85
_MARGIN = 2.0  # tuned on those cubes: by which a pass aims below the target
_DECAY = 2.0  # chosen: the exponent by which a side may decay if there is no source
_LEAST_REDUCTION, _MOST_PASSES = 1e-2, 4  # chosen


def suit(pencil: Pencil) -> bool:
    """Unless the user has chosen a solver, or a product takes a solve with M."""
    context, M, A = pencil.solvers.context, pencil.M, pencil.A
    if pencil.solvers.are_the_users(pencil.side):
        return False
    if pencil.is_constrained or A.size < context.policy.fewest_rows_for_polynomials:
        return False
    if M and not (pencil.is_weighted and M.is_diagonal()):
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


@dataclass(frozen=True)
class _Pass:
    interval: Interval
    gap: float
    poles: Array
    degree: int
    directions: Array | None  # of Q


class PolynomialPoles(Poles):
    """It stands before the strategy `then`, and passes on to that one what it cannot do."""

    def __init__(self, then: Poles, target: float, rates: Rates, weights: FactorPair) -> None:
        self._then, self.kind = then, then.kind
        if weights.initial.any():  # all of its transient stays in X
            rates = replace(rates, earliest=math.inf)
        self._target, self._rates, self._weights = target, rates, weights
        self._work: Iterator[Steps | None] | None = None
        self._decay, self._passes, self._is_test_due, self._is_over = 0.0, 0, False, False
        self._residual = math.inf  # before the last pass, if that was on the present basis

    def next(self, arnoldi: Arnoldi) -> Steps:
        if not self._is_over:
            self._work = self._work or self._all_passes(arnoldi)
            with suppress(StopIteration, Diverges):
                steps = next(self._work) or ()
                self._is_test_due = bool(steps) and not isinstance(steps, Afresh)
                return steps
            self.give_up_polynomials()
        self._then.other_decay = self.other_decay
        return self._then.next(arnoldi) if arnoldi.keeps_relation else Afresh()

    def _all_passes(self, arnoldi: Arnoldi) -> Iterator[Steps | None]:
        pencil, recurrence = arnoldi.pencil, Recurrence(arnoldi.pencil)
        affordable, top = (
            _DEGREE_OF_SOLVES if pencil.can_shift else _HIGHEST_DEGREE,
            recurrence.top(),
        )
        if not 0 < top < math.inf:
            return
        least = max(self._gap_of_span, top * (math.log(self._target) / affordable / 2) ** 2) / 4
        self._decay = yield from recurrence.slowest(arnoldi.basis.columns[:, :1], top, least)
        if 0 < self._decay < least:  # then it may be any slower one
            self._decay = 0.0
        while self._passes < _MOST_PASSES:
            if arnoldi.size > 0:
                T = arnoldi.rough_relation[: arnoldi.size]
                self._decay = min(self._decay, -arnoldi.team.on_root(eigenvalues, T).real.max())
            if not self._is_steady or (self._passes > 1 and not arnoldi.keeps_relation):
                return
            if not arnoldi.keeps_relation:
                residual = arnoldi.team.on_root(self._plan, arnoldi, top)[1]
                if pencil.can_shift and not residual * _LEAST_REDUCTION < self._target:
                    return
                self._target *= _LEAST_REDUCTION
                yield Afresh()
            if arnoldi.size == 0:  # then comes a test, which tells the other side's decay
                yield [Choice(None)]
            plan, self._residual = arnoldi.team.on_root(self._plan, arnoldi, top)
            if plan is None or not 2 * len(plan.poles) <= plan.degree <= affordable:
                return
            block = (
                arnoldi.tail if plan.directions is None else combine(arnoldi.tail, plan.directions)
            )
            count = len(plan.poles)
            if not arnoldi.basis.can_hold((count + 1) * block.shape[1]):
                return
            what = f"polynomials of degree {plan.degree} in place of solves with {count} poles"
            pencil.solvers.context.note(f"{pencil.side.operator}: {what}")
            work = recurrence.solutions(block, plan.interval, plan.gap, plan.poles, plan.degree)
            yield Solutions((yield from work), count * block.shape[1])
            self._passes, affordable = self._passes + 1, affordable - plan.degree

    @property
    def _is_steady(self) -> bool:
        """Whether X neither grows nor decays by much, so that an absolute accuracy will do."""
        lasts = self._weights.source.any() or self._decay < _DECAY * self._rates.slowest
        return lasts and self._decay >= -self._rates.slowest

    @property
    def _gap_of_span(self) -> float:
        """To e^-L, e^{t A} takes the degree sqrt(t top L), as a gap of L / 4 t would."""
        return -math.log(self._target) * self._rates.slowest / 4

    def _plan(self, arnoldi: Arnoldi, top: float) -> tuple[_Pass | None, float]:
        """The next pass if it promises something, and the largest residual before it."""
        interval = Interval(_SURE * self.decay, top)
        gap = max(interval.low + _SURE * min(self.other_decay, self.decay), self._gap_of_span)
        start = weighted_start(arnoldi, self._weights)
        if start is None or not EPS * top < gap < top / 2:
            return None, math.inf
        T, H = np.vsplit(arnoldi.rough_relation, [arnoldi.size])
        residuals = ShiftedResiduals(T, H, start).at(np.geomspace(gap, top, 16) - interval.low)
        if not 100 * EPS < (worst := float(norms(residuals).max())) < self._residual / 10:
            return None, worst
        reduction = min(self._target / _MARGIN / worst, _LEAST_REDUCTION)
        poles, degree = (
            _poles(interval, gap, self._rates, reduction),
            interval.degree(gap, reduction),
        )
        directions = dominant_directions(residuals, reduction * worst, reduction)
        return _Pass(interval, gap, poles, degree, directions), worst

    def after_step(self, arnoldi: Arnoldi) -> bool:
        return self._then.after_step(arnoldi) if self._is_over else self._is_test_due

    @property
    def is_polynomial(self) -> bool:
        return not self._is_over

    @property
    def decay(self) -> float:
        return self._then.decay if self._is_over else max(self._decay, 0.0)

    def replan(self) -> None:
        self._work = None
        self._then.replan()

    def restart(self) -> None:
        self._residual = math.inf
        self._then.restart()

    def restore(self, state: PoleState | None) -> None:
        self._then.restore(state)
        self._is_over = self._then.pole is not None

    def state(self) -> PoleState | None:
        return self._then.state()

    def give_up_polynomials(self) -> None:
        self._is_over, self._work = True, None

    def step_singly(self) -> None:
        self.give_up_polynomials()
        self._then.step_singly()

    def failed(self, choice: Choice, error: SolveFailed, name: str) -> Choice:
        choice = self._then.failed(choice, error, name)
        self.warnings = self._then.warnings
        return choice

    def with_pole(self, arnoldi: Arnoldi, pole: complex) -> Iterator[Choice]:
        self.give_up_polynomials()
        return self._then.with_pole(arnoldi, pole)

    @property
    def pole(self) -> complex | None:
        return self._then.pole

    @property
    def may_solve(self) -> bool:
        return self._then.may_solve
