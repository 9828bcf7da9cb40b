"""Choosing the poles of a rational Krylov space from its Ritz values and the time span.

X is made of the resolvents (z - A)^-1 E for z in the mirror image of the spectrum, no nearer to
the imaginary axis than the inverse of the time span. The space's residual for each z is known, and
a pole p shrinks it by about the pseudo-hyperbolic distance |z - p| / |z + conj(p)|.

The space does not depend on the order of its poles, but memory does. So we sweep the spectrum
from the top down, and keep one pole, with infinity beside it, until everything above it is
resolved. A side then holds a single factorization, and needs a new one per two decades or so.
A side with subteams holds a real pole on each, and its steps take them all at once. Where a
factorization costs less than a step, each step has new poles, at the worst z.

`select` is a pure function of small matrices. The constants are heuristics, to be tuned on the
problems of tests/methods/galerkin/test_costs.py for few columns with few factorizations.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..base.arrays import EPS, Array, norm, norms, sure_svd
from . import greedy_poles, simultaneous_poles
from .mirror_points import REACH, Points, Rates, is_oscillatory, is_transient, sample
from .shifted_residuals import ShiftedResiduals

_POLYNOMIAL_RANGE = 30.0  # a spectrum no wider than this needs no solves, nor twice so many steps
_LOWER_REACH = 0.9  # in place of REACH below a pole, if that spares a further one
_FIRST_DROP, _DROP = 60.0, 22.0  # from the largest unresolved z down to a new pole
# X(t) takes z near 1 / t from off the real axis, where real poles achieve far less than on it.
_TRANSIENT_WEIGHT, _TRANSIENT_DROP = 30.0, 5.0
_FEWEST_ROUNDS = 4  # of simultaneous poles: it takes so many until the lowest Ritz values show
_PATIENCE = 8  # steps without progress after which a pole is given up
_BEST_GAIN = 5.0  # the factor by which one step can be expected to lower a residual, at most
LONGEST_CHAIN = 12  # steps
_MINOR_DIRECTION = 0.03  # of the residual, relative to its largest; it waits for a later step
# An inexact solve counts in proportion to the residual before it (Simoncini and Szyld, SIAM J. Sci.
# Comput. 25, 2003). The factor is tuned on Example 1 with multigrid.
_SOLVE_WEIGHT = 10.0
# Tuned on the solid of scripts/benchmarks/workloads.py: a dear complex pole serves so many steps.
# So it stands off the imaginary axis, by this share of its frequency, where multigrid works too.
_STAY, _AWAY = 40, 0.4
_HUGE = 1e100  # stands for a residual that has overflowed


@dataclass(frozen=True)
class Choice:
    pole: complex | None  # None is infinity
    directions: Array | None = None  # the combinations of Q worth expanding; None is all
    is_new: bool = False
    weight: float = 1.0  # the factor with which a solve's residual enters the equation's


@dataclass(frozen=True)
class Simultaneous:
    """Steps with distinct real poles, whose solves all start from the same space."""

    choices: tuple[Choice, ...]


@dataclass(frozen=True)
class Repeated:
    """Steps with one real pole or infinity, which may be orthogonalized together."""

    choice: Choice
    count: int


Plan: TypeAlias = Choice | Simultaneous | Repeated


@dataclass(frozen=True)
class Sweep:
    """How far the sweep has come. The excess of a z is its residual over its target."""

    target: float
    noise: float = EPS / 10  # times the condition number of z - A, it is a target too
    pole: complex = 0j  # 0 until there is one
    steps_on_pole: int = 0
    steps_without_progress: int = 0
    lowest_excess: float = 0.0  # that the worst of the pole's points has reached
    decay: float = 0.0  # the slowest rate at which the Ritz values decay
    is_dear: bool = False  # whether a complex factorization costs dozens of steps, as in a volume
    residual: float = 1.0  # the largest, of any z
    held: tuple[float, ...] = ()  # the subteams' poles, from the highest down to `pole`

    def at(self, pole: complex) -> Sweep:
        return replace(
            self, pole=pole, steps_on_pole=0, steps_without_progress=0, lowest_excess=1e300, held=()
        )

    def after(self, worst: float) -> Sweep:
        """With the largest excess among the points that its poles serve."""
        if worst < self.lowest_excess / 2:
            return replace(self, lowest_excess=worst, steps_without_progress=0)
        return replace(self, steps_without_progress=self.steps_without_progress + 1)


@dataclass(frozen=True)
class Ways:
    """In which a side may take its steps."""

    most: int = 1  # steps that are chosen together, if they are easy to foresee
    keeps_width: bool = False  # whether a step that would expand most directions expands all
    subteams: int = 1
    may_repeat: bool = False  # in a chain
    is_greedy: bool = False  # whether each step can afford a factorization


@dataclass(frozen=True)
class Selection:
    choices: tuple[Plan, ...]  # the next steps
    is_resolved: bool  # whether every z has met its target
    sweep: Sweep
    is_dense: bool = False  # whether the next step is to fill the whole space


@np.errstate(all="ignore")
def select(
    sweep: Sweep, T: Array, H: Array, start: Array, rates: Rates, other_decay: float, ways: Ways
) -> Selection:
    """The next step, or several."""
    shifted = ShiftedResiduals(T, H, start)
    top = max(float(np.abs(shifted.ritz).max()), norm(H) / math.sqrt(len(H)))
    z = sample(shifted.ritz, top, rates, other_decay)
    residuals = np.nan_to_num(shifted.at(z), nan=_HUGE, posinf=_HUGE, neginf=_HUGE)
    sizes = norms(residuals) * np.where(is_transient(z, rates), _TRANSIENT_WEIGHT, 1)
    excess = sizes / np.maximum(sweep.target, sweep.noise * top / z.real)
    sweep = replace(sweep, decay=max(0.0, -float(shifted.ritz.real.max())))
    sweep = replace(sweep, residual=float(sizes.max()))

    is_resolved = bool(excess.max() <= 1)
    if is_resolved and excess.max() > 1e-30:  # aim ten times lower, in case X asks for more
        shrink = float(excess.max()) / 10
        sweep = replace(sweep, target=shrink * sweep.target, noise=shrink * sweep.noise)
        excess = excess / shrink
    points = Points(z, excess, top)
    is_narrow = top <= _POLYNOMIAL_RANGE * z.real.min() and len(T) <= 2 * _POLYNOMIAL_RANGE * len(H)
    if is_narrow and not sweep.pole:
        directions = dominant_directions(residuals[points.unresolved], sweep.target)
        return Selection((Choice(None, directions),), is_resolved, sweep)

    def directions_for(served: Array) -> Array | None:
        found = dominant_directions(residuals[served], sweep.target)
        is_most = found is not None and 2 * found.shape[1] >= len(H)
        return None if ways.keeps_width and is_most else found

    if ways.is_greedy and not is_oscillatory(z[np.argmax(excess)]):
        count = ways.subteams if ways.subteams > 1 else max(ways.most, 2)
        poles = greedy_poles.place(points, count)
        near = [points.unresolved & (points.distance(pole) < REACH) for pole in poles]
        each = (Choice(p, directions_for(at), True) for p, at in zip(poles, near, strict=True))
        return Selection((Simultaneous(tuple(each)),), is_resolved, sweep.at(complex(min(poles))))

    if ways.subteams > 1 and (sweep := _hold_several(sweep, points, rates, ways.subteams)).held:
        steps = _round(sweep, points, directions_for)
        return Selection(steps, is_resolved, replace(sweep, steps_on_pole=sweep.steps_on_pole + 1))

    sweep, served = _keep_or_move(sweep, points, rates)
    if ways.may_repeat and sweep.steps_on_pole and not sweep.pole.imag:
        repeated = _repeated(sweep, points, served, residuals)
        if repeated.count > 1:
            steps_on_pole = sweep.steps_on_pole + repeated.count
            return Selection((repeated,), is_resolved, replace(sweep, steps_on_pole=steps_on_pole))
    directions = directions_for(served)
    choices = _steps(sweep, points, served, directions, ways.most)
    sweep = replace(sweep, steps_on_pole=sweep.steps_on_pole + len(choices))
    weight = _SOLVE_WEIGHT * min(float(sizes.max()), 1.0)
    return Selection(tuple(replace(one, weight=weight) for one in choices), is_resolved, sweep)


def _hold_several(sweep: Sweep, points: Points, rates: Rates, subteams: int) -> Sweep:
    """The sweep with the real poles for the next steps, or with none held if one pole must do."""
    if sweep.held:
        served = points.within_reach(*sweep.held) & ~_left_to_a_lower_pole(sweep.pole, points)
        if served.any():
            sweep = sweep.after(float(points.excess[served].max()))
        if sweep.steps_without_progress > _PATIENCE // 2:
            return replace(sweep, held=(), steps_without_progress=_PATIENCE + 1)
        if served.any() and sweep.steps_on_pole < _FEWEST_ROUNDS:
            return sweep
    elif sweep.pole and _served(sweep.pole, points).any():
        return sweep
    lowest = None if sweep.pole else rates.slowest
    poles = simultaneous_poles.place(points, subteams, lowest)
    if sweep.held and served.any() and not simultaneous_poles.is_better(poles, sweep.held, points):
        return sweep
    if len(poles) < 2 or is_oscillatory(points.z[np.argmax(points.excess)]):
        return replace(sweep, held=())
    return replace(sweep.at(complex(poles[-1])), held=poles)


def _round(
    sweep: Sweep, points: Points, directions_for: Callable[[Array], Array | None]
) -> tuple[Choice | Simultaneous, ...]:
    """The steps with those of the held poles that are needed, and then the one with infinity."""
    is_new = sweep.steps_on_pole == 0
    shares = simultaneous_poles.shares(sweep.held, points, is_new)
    solves = tuple(Choice(p, directions_for(served), is_new) for p, served in shares.items() if p)
    group = (Simultaneous(solves),) if solves else ()
    return (*group, Choice(None, directions_for(shares[None]))) if None in shares else group


def _below(pole: complex, points: Points) -> Array:
    return points.unresolved & (np.abs(points.z) < pole.real) & ~is_oscillatory(points.z)


def _left_to_a_lower_pole(pole: complex, points: Points) -> Array:
    """If a lower pole has to follow anyway, it takes over all that lies below this one."""
    below = _below(pole, points)
    return below & np.any(points.distance(pole)[below] > _LOWER_REACH)


def _served(pole: complex, points: Points) -> Array:
    """The unresolved points that the pole, or infinity, should see to."""
    served = points.within_reach(pole)
    if pole.imag:
        return served
    return (served | _below(pole, points)) & ~_left_to_a_lower_pole(pole, points)


def _keep_or_move(sweep: Sweep, points: Points, rates: Rates) -> tuple[Sweep, Array]:
    """The sweep with the pole for the next steps, and the points that this pole serves."""
    unresolved = points.unresolved
    if sweep.is_dear and sweep.pole.imag and sweep.steps_on_pole < _STAY:
        return sweep, unresolved
    served = _served(sweep.pole, points) if sweep.pole else np.zeros_like(unresolved)
    if served.any():
        sweep = sweep.after(float(points.excess[served].max()))
        if sweep.steps_without_progress <= _PATIENCE:
            return sweep, served

    pole = _new_pole(sweep, points, rates)
    distance = points.distance(pole)
    return sweep.at(pole), unresolved & (distance <= max(REACH, distance[unresolved].min()))


def _new_pole(sweep: Sweep, points: Points, rates: Rates) -> complex:
    worst = points.z[np.argmax(points.excess)]
    if is_oscillatory(worst):
        return complex(max(worst.real, _AWAY * worst.imag * sweep.is_dear), worst.imag)
    if not sweep.pole:
        middle = math.sqrt(points.top) * math.sqrt(rates.slowest)
        return complex(max(points.top / _FIRST_DROP, middle))
    smooth = points.for_real_poles
    if len(smooth) == 0 or sweep.steps_without_progress > _PATIENCE:
        return complex(worst)
    low, high = smooth.min(), smooth.max()
    drop = _TRANSIENT_DROP if is_transient(high, rates) else _DROP
    return complex(max(high / drop, math.sqrt(low) * math.sqrt(high)))


def _steps(
    sweep: Sweep, points: Points, served: Array, directions: Array | None, most: int
) -> list[Choice]:
    """The pole or infinity, whichever is nearer to the worst point, and the steps that follow."""
    pole, is_new = sweep.pole, sweep.steps_on_pole == 0
    is_high = (points.distance(points.top) < points.distance(pole))[served]
    by_infinity = not is_new and is_high[np.argmax(points.excess[served])]
    first, other = (None, pole) if by_infinity else (pole, None)
    choices = [Choice(first, directions, is_new)]
    if not pole.imag and directions is None:
        # Steps that will be needed in any case; they alternate if there are points for both.
        needed = int(math.log(points.excess[served].max() + 1, _BEST_GAIN))
        alternates = is_high.any() and not is_high.all()
        for later in range(1, min(most, needed)):
            choices.append(Choice(other if alternates and later % 2 else first))
    elif pole.imag and not (by_infinity or sweep.is_dear):
        # Greedily, each at the point that the ones before it are predicted to leave worst.
        excess = points.excess
        while len(choices) < most:
            excess = excess * points.distance(pole)
            if excess.max() <= 1:
                break
            pole = complex(points.z[np.argmax(excess)])
            choices.append(Choice(pole, is_new=True))
    return choices


def _repeated(sweep: Sweep, points: Points, served: Array, residuals: Array) -> Repeated:
    """The pole or infinity, whichever is nearer to the worst point, as often as that will need."""
    worst = np.argmax(points.excess * served)
    is_high = points.distance(points.top)[worst] < points.distance(sweep.pole)[worst]
    count = min(1 + int(math.log(points.excess[worst] + 1, _BEST_GAIN)), LONGEST_CHAIN)
    # A direction that is minor now is not by the chain's end.
    directions = dominant_directions(
        residuals[served], sweep.target, _MINOR_DIRECTION / 2 ** (count - 1)
    )
    return Repeated(Choice(None if is_high else sweep.pole, directions), count)


def dominant_directions(
    residuals: Array, target: float, minor: float = _MINOR_DIRECTION
) -> Array | None:
    """The dominant left singular vectors of the residuals, or None if all are."""
    vectors, values, _ = sure_svd(np.hstack(list(residuals)), full_matrices=False)
    least = max(0.1 * min(target, values[0]), minor * values[0])
    count = max(1, int(np.count_nonzero(values > least)))
    return None if count == len(vectors) else vectors[:, :count]
