"""Looking for growth in A itself, also in modes that the basis has not reached.

A mode that the source excites to 1e-18 is far below any residual, and can still come to dominate X.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import EPS, Array, eigenvalues, norm_bound
from ..base.reason import Cause, Reason
from ..errors import InputError
from ..krylov.arnoldi import Arnoldi
from ..krylov.reach import disc_bound, reachable_by_products
from ..linalg import block_vectors
from ..solvers.context import SolveFailed
from .certificates import has_abscissa_below, has_log_norm_below
from .eigenvalues import BACKWARD_ERROR, Eigenvalue, of_projection, refine, ritz_values

# Chosen: Arnoldi steps of a search with a shift, and at least by products; so few rows get all.
_STEPS, _STEPS_BY_PRODUCTS, _FEW_ROWS = 20, 100, 64
_SHIFT_RATIO, _MOST_SHIFTS = 30.0, 4  # chosen: each shift sees the rates near it
_MOST_REFINED = 4  # chosen: eigenvalues, for each of which A is factored a few times
_RITZ_TOLERANCE = 1e-6  # chosen: a Ritz value is worth confirming once its residual is so small
LARGEST_EXPONENT = math.log(np.finfo(float).max)


@dataclass(frozen=True)
class Growth:
    """What is known of the rightmost eigenvalue that the source can excite on one side."""

    visible: float  # the largest real part of a Ritz value
    slow: float  # the least modulus of one
    bound: float  # on the logarithmic norm; inf if none is known
    rounding: float  # eps |M^-1 A|
    found: Eigenvalue | None = None  # within rounding of being an eigenvalue, or proven near one
    radius: float = math.inf  # within which of it a true eigenvalue lies
    missed: float | None = None  # the rate of a growing mode that the source just misses

    @property
    def abscissa(self) -> float:
        return max(self.visible, self.found.value.real) if self.found else self.visible


def _ritz_values(T: Array) -> tuple[Array, float]:
    """And a bound on |T|."""
    return eigenvalues(T), norm_bound(T)


class GrowthFinder:
    """For one side. It remembers what it has found, since looking costs factorizations."""

    def __init__(self, arnoldi: Arnoldi, reachable: Array, is_steady: bool) -> None:
        self._is_steady = is_steady
        self._arnoldi, self._pencil, self._rows = arnoldi, arnoldi.pencil, reachable
        self._has_searched, self._confirmed_size, self._bound = False, 2, math.inf
        self._tried: list[Eigenvalue] = []
        self._top = 0.0  # the largest |T| so far

    @functools.cached_property
    def _disc_bound(self) -> float:
        return disc_bound(self._pencil, self._pencil.A, self._rows)

    def known(self) -> Growth:
        """What the Ritz values and earlier searches tell."""
        pencil = self._pencil
        ritz, size = pencil.team.on_root(lambda: _ritz_values(self._arnoldi.T_and_H()[0]))
        self._top = max(self._top, size, pencil.top_rate)
        self._bound = min(self._bound, self._disc_bound)
        slow = float(np.abs(ritz).min()) if len(ritz) else 0.0
        visible = float(ritz.real.max()) if len(ritz) else 0.0
        return self._with_findings(Growth(visible, slow, self._bound, EPS * self._top))

    def _with_findings(self, growth: Growth) -> Growth:
        growth = replace(growth, bound=self._bound)
        credible = [one for one in self._tried if self._is_credible(one)]
        if missed := [one.value.real for one in credible if not self._counts(one)]:
            growth = replace(growth, missed=max(missed))
        excited = [one for one in credible if self._counts(one)]
        if best := max(excited, key=lambda one: one.value.real, default=None):
            growth = replace(growth, found=best, radius=self._radius(best))
        return growth

    def search(self, growth: Growth, above: float, slowest: float, pole: complex | None) -> Growth:
        """Look, once, for eigenvalues with real parts above a rate. `slowest` is 1 / t.

        `pole` is the space's, or None if it does without solves.
        """
        arnoldi, pencil = self._arnoldi, self._pencil
        is_all_visible = arnoldi.size in (0, arnoldi.basis.dimension)
        if self._has_searched or is_all_visible or math.isinf(above):
            return growth
        self._has_searched = True
        above = max(above, growth.visible + slowest) if slowest else above
        with pencil.solvers.unrecorded():
            if pole is None or not pencil.can_shift:
                self._search_by_products(above)
            elif has_abscissa_below(pencil, above, pole):
                pass
            elif has_log_norm_below(pencil, above):
                self._bound = max(above, 0)
            else:
                self._confirm_reachable(lambda: self._by_solves(above, max(slowest, growth.slow)))
        return self._with_findings(growth)

    def confirm(self, growth: Growth) -> Growth:
        """Check the rightmost Ritz values that have converged, and at times one that has not."""
        size = self._arnoldi.size
        ritz = (
            self._pencil.team.on_root(lambda: of_projection(*self._arnoldi.T_and_H()))
            if size
            else []
        )
        guesses = [one for one in ritz if self._is_converged(one)]
        if ritz and size >= 2 * self._confirmed_size:
            self._confirmed_size = size
            guesses.append(max(ritz, key=lambda one: one.value.real))
        with self._pencil.solvers.unrecorded():
            self._confirm(guesses)
        return self._with_findings(growth)

    def _counts(self, one: Eigenvalue) -> bool:
        """A mode that the source misses only to within rounding still makes X(t) uncertain.

        The solution of the algebraic equation does not depend on it.
        """
        return one.is_excited or not self._is_steady

    def _is_converged(self, one: Eigenvalue) -> bool:
        return one.residual <= _RITZ_TOLERANCE * abs(one.value) + BACKWARD_ERROR * self._top

    def _radius(self, one: Eigenvalue) -> float:
        """To first order it is condition x residual. A Jordan block multiplies that by its size."""
        size = 1 if one.condition < 2 or self._pencil.is_self_adjoint else self._pencil.A.size
        return min(size, 1000) * one.condition * (one.residual + EPS * self._top)

    def _is_credible(self, one: Eigenvalue) -> bool:
        return one.residual <= BACKWARD_ERROR * self._top or self._radius(one) < abs(one.value) / 2

    def _search_by_products(self, above: float) -> None:
        # A polynomial that resolves the slow modes has about the degree that the solve has needed.
        pencil, arnoldi = self._pencil, self._arnoldi
        degree = arnoldi.size // max(arnoldi.source.shape[1] + arnoldi.initial.shape[1], 1)
        steps = _STEPS_BY_PRODUCTS + 2 * degree

        def growing() -> list[Eigenvalue]:
            found = ritz_values(pencil, None, steps, self._rows)
            return [one for one in found if one.value.real > above and self._is_credible(one)]

        self._confirm_reachable(growing)

    def _confirm_reachable(self, search: Callable[[], list[Eigenvalue]]) -> None:
        """Without entries, the rows that the source reaches are found only for a suspect."""
        found = search()
        if found and not self._pencil.is_assembled:
            self._rows = reachable_by_products(self._pencil, self._sources().any(axis=1))
            found = search()
        self._confirm(found)

    def _by_solves(self, above: float, slow: float) -> list[Eigenvalue]:
        pencil = self._pencil
        steps = pencil.A.size if pencil.A.size <= _FEW_ROWS else _STEPS
        highest = min(self._bound, self._top)
        shift, found = max(1.5 * above, slow, 1e3 * EPS * self._top), []
        ratio = max(_SHIFT_RATIO, (max(highest, shift) / shift) ** (1 / _MOST_SHIFTS))
        while True:
            try:
                with pencil.team.together():
                    values = ritz_values(pencil, shift, steps, self._rows)
                found += [v for v in values if v.residual < 0.3 * abs(v.value - shift)]
            except SolveFailed:
                found.append(Eigenvalue(complex(shift), 0.0, math.inf))
            shift *= ratio
            if shift > highest or steps == pencil.A.size:
                break
        return [one for one in found if one.value.real > above]

    def _sources(self) -> Array:
        arnoldi = self._arnoldi
        return block_vectors.hstack(arnoldi.source, self._pencil.apply_mass(arnoldi.initial))

    def _confirm(self, guesses: list[Eigenvalue]) -> None:
        """Refine them from the right, until one is an eigenvalue that the source excites."""
        pencil = self._pencil
        for guess in sorted(guesses, key=lambda one: -one.value.real)[:_MOST_REFINED]:
            near = _RITZ_TOLERANCE * abs(guess.value) + BACKWARD_ERROR * self._top
            one = next((old for old in self._tried if abs(old.value - guess.value) <= near), None)
            if one is None and pencil.is_assembled:
                one = refine(pencil, guess.value, self._top, self._rows, self._sources())
            one = one or guess
            self._tried.append(one)
            if self._counts(one) and self._is_credible(one):
                return


def rates_to_exceed(sides: Sequence[Growth], slowest: float) -> list[float]:
    """For each side, the rate above which a hidden mode would matter; inf if none can.

    Beside the other side's visible modes, it must grow by e. Beside its hidden ones, both are
    excited by no more than a residual, and must grow by e^12.
    """
    rates = []
    for own, other in zip(sides, reversed(sides), strict=True):
        rate = slowest - other.visible
        if not own.bound + other.bound <= 12 * slowest:
            rate = min(rate, max(6 * slowest, 12 * slowest - other.bound))
        rates.append(rate - own.rounding if own.bound > rate else math.inf)
    return rates


def refutation(left: Growth, right: Growth, last: float, is_backward: bool) -> Cause | None:
    """Why X cannot be had at the last output time, if the eigenvalues show that. May raise."""
    if not (left.found and right.found):
        return None
    parts = left.found.value.real, right.found.value.real
    rate, radius = sum(parts), left.radius + right.radius
    rounding = 16 * (left.rounding + right.rounding)
    facts = (
        f"in the direction of time, A and B have eigenvalues with real parts {parts[0]:.3g} and "
        f"{parts[1]:.3g}"
    )
    if math.isfinite(last):
        if not rate * last > LARGEST_EXPONENT:
            return None
        if not (rate - radius) * last > LARGEST_EXPONENT:
            facts += ", or can be given them by changes as small as rounding"
        hint = "Time runs backwards here. " * is_backward + "Do A and B have the right sign?"
        text = f"the projected solution overflows: {facts}, for a growth of e^{rate * last:.3g}"
        return Cause(Reason.OVERFLOW, f"{text}. {hint}")
    if rate > radius + rounding:
        raise InputError(
            f"there is no steady state: {facts}, whose sum is positive, so X(t) grows without "
            "bound. Solve to a finite time."
        )
    if rate < -rounding:
        return None
    if radius <= 1e3 * rounding:
        raise InputError(
            f"there is no steady state that the algebraic equation determines: {facts}, whose sum "
            "is zero to rounding. X(t) may grow, oscillate, or tend to a limit that depends on "
            "X(t0). Solve to a long, finite time."
        )
    return Cause(
        Reason.NOT_SETTLING,
        "it cannot be told whether X(t) settles: A and B are too non-normal, so that changes as "
        "small as rounding give them eigenvalues with real parts "
        f"{parts[0]:.3g} and {parts[1]:.3g}",
    )
