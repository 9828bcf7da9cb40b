"""Whether a Riccati equation has the solution that is asked for, and the modes that it needs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NoReturn

from ...base.arrays import EPS, Array
from ...base.reason import Cause, Reason
from ...base.time_axis import TimeAxis
from ...dense.projection import FactorPair
from ...errors import InputError
from ...krylov.space import Space
from ...linalg import block_vectors
from ...parallel.sides import Sides
from ...spectrum.certificates import has_abscissa_below, has_log_norm_below
from ...spectrum.eigenvalues import BACKWARD_ERROR
from ...spectrum.growth import LARGEST_EXPONENT, Growth, GrowthFinder
from ...spectrum.unstable import Subspace, UnstableModes, unstable_subspace
from ..stability import Examiner, Stability
from ..sylvester import Breakdown

_DECIDED_BY_ROUNDING = math.log(1e-6 / EPS)  # chosen: the growth that lifts rounding to 1e-6
_UNCHECKED = (
    "A can only multiply, so it is not known whether the source excites all its unstable and "
    "marginal modes. X is that for exciting them at least by rounding."
)
_INCONCLUSIVE = (
    "the search for unstable modes of A was inconclusive, as it is for many weakly damped ones. X "
    "solves the equation, and stabilizes unless A has an unstable mode that the source misses."
)


@dataclass(frozen=True)
class _Modes:
    """What the unstable and marginal modes tell. Each list is from the right."""

    rounding: float = 0.0  # of an eigenvalue
    undamped: tuple[complex, ...] = ()  # which the quadratic term cannot move
    unexcited: tuple[complex, ...] | None = ()  # by E and Z, if that matters; None if not known
    is_conclusive: bool = True  # whether the search has left no doubt that there are no others


def _text(value: complex, rounding: float) -> str:
    real = value.real if abs(value.real) > rounding else 0.0
    return f"{real:.6g}" + (f" +- {abs(value.imag):.6g}i" if abs(value.imag) > rounding else "")


class Stabilization(Examiner):
    """It searches once, since that costs factorizations."""

    def __init__(
        self, spaces: Sides[Space], axis: TimeAxis, weights: FactorPair, quadratic_core: Array
    ) -> None:
        super().__init__(spaces, axis)
        self._weights, self._core, self._is_steady = weights, quadratic_core, not axis.slowest_rate
        self._last = axis.horizon if axis.has_finite_output else 0.0
        self._modes: _Modes | None = None
        self._subspace: Subspace | None = None  # on the team
        self._restarts = -1  # of the space, when that subspace joined it

    def _has_none_above(self, space: Space, growth: Growth, rate: float) -> bool:
        pencil, pole = space.pencil, space.poles.pole
        if growth.bound <= rate or space.arnoldi.basis.dimension == 0:
            return True
        if growth.visible > rate or not space.poles.may_solve:
            return False
        with pencil.solvers.unrecorded():
            is_proved = pole is not None and has_abscissa_below(pencil, rate, pole)
            return is_proved or has_log_norm_below(pencil, rate)

    def _search(self, space: Space) -> _Modes:
        pencil, growth = space.pencil, self._finders.own[space.side].known()
        above = self._axis.slowest_rate or -BACKWARD_ERROR / EPS * growth.rounding
        if self._has_none_above(space, growth, above):
            return _Modes()
        settings = above, growth.slow, space.poles.may_solve
        self._subspace = found = unstable_subspace(pencil, space.reachable, *settings)
        if found.operator.size == 0:
            return _Modes(is_conclusive=found.is_conclusive)
        feedback = space.arnoldi.outputs @ self._core
        modes = _Modes(
            found.error, tuple(found.missed_by(pencil, feedback)), (), found.is_conclusive
        )
        rates = found.operator.diagonal()
        is_marginal = self._is_steady and rates.min() <= math.sqrt(found.error * pencil.top_rate)
        if not pencil.is_assembled:
            matters = is_marginal or rates.max() * self._last > _DECIDED_BY_ROUNDING
            return replace(modes, unexcited=None) if matters else modes
        if not (is_marginal or self._last):
            return modes
        left = found
        if not pencil.is_self_adjoint:
            with pencil.mapped(lambda one: one.transposed()) as adjoint:
                left = unstable_subspace(adjoint, space.reachable, *settings)
        if left.operator.shape == found.operator.shape:
            self.unstable = UnstableModes(found.vectors, left.vectors)
        return replace(modes, unexcited=tuple(left.missed_by(pencil, self._excitation(space))))

    def _excitation(self, space: Space) -> Array:
        arnoldi, weights = space.arnoldi, self._weights
        source = arnoldi.source @ weights.source
        if not self._last:  # the steady state does not depend on Z
            return source
        initial = space.pencil.apply_mass(arnoldi.initial) @ weights.initial
        return block_vectors.hstack(source, initial)

    def _include(self, space: Space) -> bool:
        """Once for each basis, which tighter solves build afresh."""
        if self._subspace is None or self._restarts == space.restarts:
            return False
        self._restarts = space.restarts
        if has_grown := space.arnoldi.include(self._subspace.vectors):
            space.poles.replan()
        return has_grown

    def examine(
        self, is_promising: bool, suggests_growth: bool, breakdown: Breakdown | None
    ) -> Stability:
        if self._modes is None:
            (self._modes,) = self._spaces.collect(self._search)
        if self._is_steady:
            _require_stabilizable(self._modes)
        (has_grown,) = self._spaces.collect(self._include)
        if breakdown and not has_grown:
            _refuse(breakdown, self._axis)
        sides = self._finders.collect(GrowthFinder.known)
        caveats = (_UNCHECKED,) * (self._modes.unexcited is None)
        caveats += (_INCONCLUSIVE,) * (self._is_steady and not self._modes.is_conclusive)
        return Stability(sides, self._limit(self._modes), has_grown, caveats)

    def _limit(self, modes: _Modes) -> Cause | None:
        for value in modes.unexcited or ():
            if value.real * self._last > _DECIDED_BY_ROUNDING:
                return Cause(
                    Reason.AMPLIFICATION,
                    f"A has the unstable eigenvalue {_text(value, modes.rounding)}, whose mode the "
                    "source and the initial value miss to within rounding, so that rounding "
                    "decides X(t). Give the mode an initial value, or solve to t = inf",
                )
        for value in modes.undamped:
            if 2 * value.real * self._last > LARGEST_EXPONENT:
                return Cause(
                    Reason.OVERFLOW,
                    f"X overflows: A has the eigenvalue {_text(value, modes.rounding)}, whose mode "
                    "the quadratic term does not damp. The system is not stabilizable",
                )
        return None


def _require_stabilizable(modes: _Modes) -> None:
    for value in modes.undamped:
        if value.real >= -modes.rounding:
            raise InputError(
                "the system is not stabilizable: A has the eigenvalue "
                f"{_text(value, modes.rounding)}, whose mode the quadratic term misses to within "
                "rounding (a regulator's inputs do not reach it, or a filter's outputs do not see "
                "it). Add an actuator or a sensor, or solve to a finite time. If the mode is a "
                "Dirichlet node, give its diagonal entry a negative sign."
            )
    for value in modes.unexcited or ():
        if abs(value.real) <= modes.rounding:
            raise InputError(
                "there is no stabilizing steady state: A has the eigenvalue "
                f"{_text(value, modes.rounding)} on the imaginary axis, and the source misses its "
                "mode (a regulator's cost does not see it, or a filter's noise does not reach it). "
                "Give that mode some weight, or solve to a finite time."
            )


def _refuse(breakdown: Breakdown, axis: TimeAxis) -> NoReturn:
    if breakdown.is_escape:
        time = axis.start + axis.direction * breakdown.value
        raise InputError(
            f"X escapes to infinity at t = {time:.6g}, as it can if a core is indefinite or time "
            "runs backwards. Ask only for times before that."
        )
    raise InputError(
        "there is no stabilizing steady state: the Hamiltonian has the eigenvalues "
        f"+-{breakdown.value:.6g}i on the imaginary axis, as when the negative part of the "
        "quadratic term or of the source is too large, or either misses a mode that does not decay."
    )
