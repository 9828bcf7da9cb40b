"""The solution on the present bases: its errors, its truncation and the verdict on it."""

from __future__ import annotations

import bisect
import functools
from dataclasses import dataclass, field, replace

import numpy as np

from ...base.arrays import EPS, Array, column_norms, norm, ratio, with_no_digit
from ...base.policy import GALERKIN
from ...base.reason import NO_DIGIT, Cause, Conclusion, Reason, at_rounding
from ...dense.enriched import Enriched, padded
from ...dense.truncation import svd
from ...equations.algebraic import Algebraic
from ...equations.equation import Equation
from .pilot import Response
from .residual import FLOORS, Residual

_AIM = 0.6  # chosen: of the tolerances, which leaves room for truncation and for the sketch's error


@dataclass(frozen=True)
class Goal:
    source: Array  # S, with zeros for a pilot's columns
    rtol: float
    atol: float  # of the residual, in the units of the equations
    has_gains: bool  # whether each column of the gain must be right by itself
    most_rounds: int


@dataclass(frozen=True)
class Truncated:
    """G is about mixings[0] core mixings[-1]^T."""

    mixings: list[Array]
    core: Array
    change: Array  # of G


@dataclass(frozen=True)
class Approximation:
    """Its norms are those of X in the user's units and in the prepared ones, and a gain's rows'."""

    goal: Goal
    equation: Equation
    small: Algebraic
    sides: list[Enriched]
    core: Array
    projection: Array = field(default_factory=lambda: np.full(1, np.inf))  # the bases' error
    exists: bool = True

    @property
    def is_complete(self) -> bool:
        return all(one.size == one.dimension for one in self.sides)

    @functools.cached_property
    def linear(self) -> Algebraic:
        return self.small.linearized(self.core)

    @functools.cached_property
    def residual(self) -> Residual:
        return Residual(self.small.products(self.core), self.goal.source)

    def _of_X(self, core: Array) -> list[float]:
        left, right = self.sides[0].basis, self.sides[-1].basis
        users = core if left is None else left @ core
        return [norm(users if right is None else users @ right.T), norm(core)]

    def _of_gain(self, gain: Array) -> Array:
        return (
            column_norms(self.sides[0].sketches[0].images[0] @ gain)
            if self.goal.has_gains
            else gain[0, :0]
        )

    @functools.cached_property
    def sizes(self) -> Array:
        return np.append(self._of_X(self.core), self._of_gain(self.small.gain(self.core)))

    @functools.cached_property
    def _gross_gains(self) -> Array:
        """What the gain's rows would be if X were as large where P is as anywhere."""
        if not self.goal.has_gains:
            return np.zeros(0)
        left, weight = self.sides[0], self.small.gain_weight(self.core)
        size = norm(left.sketches[0].images[0], 2) * self.sizes[1]
        return size * column_norms(left.R_of_outputs @ weight)

    def norms_of(self, change: Array) -> Array:
        return np.append(self._of_X(change), self._of_gain(self.small.gain(self.core, change)))

    def distances_from(self, other: Array) -> Array:
        """A gain that has no digit yet may still be on its way to the columns of P."""
        distances = self.norms_of(self.core - other)
        anywhere = np.append([0, 0], self._gross_gains * ratio(distances[1], self.sizes[1]))
        return np.where(
            distances < NO_DIGIT * self.sizes, distances, np.maximum(distances, anywhere)
        )

    @functools.cached_property
    def _scales(self) -> Array:
        S = self.goal.source
        parts = Residual([], S), Residual(self.small.term(self.core), 0 * S)
        return np.maximum(*(one.norms(self.sides) for one in parts))

    @property
    def _rtol(self) -> float:
        """With atol."""
        return self.goal.rtol + min(float(ratio(self.goal.atol, self._scales[0])), 1e-2)

    @property
    def relative_residual(self) -> float:
        return float(ratio(self.residual.norms(self.sides), self._scales)[0])

    @functools.cached_property
    def _floor(self) -> float:
        return self.residual.floor(self.sides)

    def is_near(self, floors: float) -> bool:
        return bool(self.residual.norms(self.sides)[-1] <= floors * self._floor)

    @functools.cached_property
    def excess(self) -> float:
        """At most 1 if the bases are large enough."""
        residuals = ratio(self.residual.norms(self.sides), _AIM * self._rtol * self._scales)
        if self.is_near(FLOORS):  # the balanced one is only a means
            residuals = residuals[:1]
        errors = ratio(self.projection, _AIM * GALERKIN.error * self._rtol * self.sizes)
        return float(max(residuals.max(), errors.max()))

    def amplified(self, pilot: Response) -> Approximation:
        """With what the flow may make of a faint part of the residual, which no round has added."""
        core = padded(pilot.core, self.core.shape)
        worst = self.residual.norms(self.sides)[-1] / pilot.size * self.norms_of(core)
        gain = pilot.amplification(self.linear, self.sides)
        return replace(
            self, projection=np.maximum(self.projection, np.minimum(gain * self.projection, worst))
        )

    def _rounding(self) -> Array:
        """What other rounding errors in the projection would change."""
        S, found = self.goal.source, []

        def defect(sides: list[Enriched]) -> Array:
            small = self.equation.algebraic(sides[0], sides[-1])
            return small.apply(self.core) + sides[0].source @ S @ sides[-1].source.T

        for draw in range(3):  # of which each may cancel
            other = defect([one.rounded_otherwise(draw) for one in self.sides])
            found.append(self.norms_of(self.linear.correction(other)))
        return np.max(found, axis=0) + 2 * EPS * np.append(self.sizes[:2], self._gross_gains)

    def truncated(self, is_whole: bool) -> Truncated:
        """To the least rank that keeps the tolerances; or with all columns."""
        left, values, right = svd(self.core)
        right = left if len(self.sides) == 1 else right
        rotated = left.T @ self.core @ right

        def change(rank: int) -> Array:
            rest = rotated.copy()
            rest[:rank, :rank] = 0
            return self.small.cleaned(left @ rest @ right.T)

        allowed = np.maximum(0.8 * self._rtol * self._scales, 1.2 * self.residual.norms(self.sides))

        def is_enough(rank: int) -> bool:
            residual = Residual(self.small.products(self.core - change(rank)), self.goal.source)
            is_near = np.all(self.norms_of(change(rank)) <= max(self._rtol, EPS) * self.sizes)
            is_near &= np.all(residual.norms(self.sides) <= allowed)
            return bool(is_near) and self.small.keeps_loop_stable(self.core, change(rank))

        rank = bisect.bisect_left(range(len(values)), True, key=is_enough)
        rank = len(values) if is_whole else rank
        mixings = [left[:, :rank], right[:, :rank]][: len(self.sides)]
        return Truncated(mixings, self.small.cleaned(rotated[:rank, :rank]), change(rank))

    def judged(
        self, kept: Truncated, further: float, limit: Cause | None
    ) -> tuple[Conclusion, Array]:
        """With the errors, once the bases grow no more. `further` is a relative error."""
        own = Residual(self.small.products(self.core - kept.change), self.goal.source)
        residual = float(ratio(own.norms(self.sides), self._scales)[0])
        errors = self.projection + self._rounding() + self.norms_of(kept.change)
        errors += further * self.sizes
        of_user = np.arange(len(errors)) != 1
        estimate = ratio(errors, self.sizes)[of_user].max(keepdims=True)
        peaks = np.append(self.sizes[:2], GALERKIN.rounded_gain * self._gross_gains)
        is_good = np.all((errors <= GALERKIN.excusable(self.sizes, peaks))[of_user])
        causes, warnings = list[Cause](), list[str]()
        if limit:
            reason, causes = limit.reason, [limit]
        elif residual <= self._rtol and np.all(errors <= GALERKIN.error * self._rtol * self.sizes):
            reason = Reason.CONVERGED
        elif is_good and (residual <= self._rtol or self.is_near(FLOORS**2)):
            reason, estimate = Reason.CONVERGED_AT_ROUNDING, with_no_digit(estimate)
            warnings = [at_rounding(estimate[0], residual)]
        else:
            reason, estimate = Reason.AMPLIFICATION, with_no_digit(estimate)
            text = "the equation amplifies rounding errors, as one does that is nearly unstable,"
            causes = [Cause(reason, f"{text} very stiff or too non-normal")]
        return Conclusion(reason, residual, estimate, EPS, tuple(causes), tuple(warnings)), errors
