"""Whether a Riccati equation has the solution that is asked for, and the modes that it needs."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from ...base.arrays import EPS, Array
from ...base.reason import Cause, Reason
from ...base.side import Side
from ...base.time_axis import TimeAxis
from ...dense.projection import FactorPair
from ...errors import InputError, NoSteadyState
from ...krylov.space import Space
from ...linalg import block_vectors
from ...parallel.sides import Sides
from ...spectrum.growth import LARGEST_EXPONENT
from ...spectrum.modes import Subspace, UnstableModes
from ..stability import Examiner, Stability
from ..sylvester import Breakdown, Signs

# Derived: X grows as the inverse square of a mode's reach, so at so many times the least reach
# that counts, it is beyond double precision.
_BARELY = 1e7
_DECIDED_BY_ROUNDING = math.log(1e-6 / EPS)  # chosen: the growth that lifts rounding to 1e-6
_UNCHECKED = (
    "A can only multiply, so it is not known whether the source excites all its unstable and "
    "marginal modes. X is that for exciting them at least by rounding."
)


@dataclass(frozen=True)
class _Modes:
    """What the unstable and marginal modes tell. Each list is from the right."""

    rounding: float = 0.0  # of an eigenvalue
    undamped: tuple[complex, ...] = ()  # which the quadratic term cannot move
    unexcited: tuple[complex, ...] | None = ()  # by E and Z, if that matters; None if not known
    barely_damped: tuple[complex, ...] = ()
    needs_left: bool = False  # whether it matters that the source excites them


def _text(value: complex, rounding: float) -> str:
    real = value.real if abs(value.real) > rounding else 0.0
    return f"{real:.6g}" + (f" +- {abs(value.imag):.6g}i" if abs(value.imag) > rounding else "")


class Stabilization(Examiner):
    """Feedback damps the modes that would dwarf the others, so all that grow join the basis."""

    def __init__(
        self,
        spaces: Sides[Space],
        axis: TimeAxis,
        resources: ExitStack,
        weights: FactorPair,
        quadratic_core: Array,
    ) -> None:
        super().__init__(spaces, axis, resources)
        self._weights, self._core, self._is_steady = weights, quadratic_core, not axis.slowest_rate
        self._finite = axis.horizon if axis.has_finite_output else 0.0
        self._modes: _Modes | None = None
        self._subspace: Subspace | None = None  # on the team
        self._restarts = -1  # of the space, when that subspace joined it

    def _rows(self, space: Space) -> Array:
        return space.reachable if self._is_steady else super()._rows(space)

    @property
    def _ceiling(self) -> float:
        return self._axis.slowest_rate or self._harmless / 2

    def _right_modes(self, space: Space) -> _Modes:
        pencil = space.pencil
        self._subspace = found = self.pilots[space.side].modes()
        if found.operator.size == 0:
            return _Modes()
        feedback, rates = space.arnoldi.outputs @ self._core, np.linalg.eigvals(found.operator).real
        undamped, barely = (found.missed_by(pencil, feedback, slack) for slack in (1, _BARELY))
        modes = _Modes(found.error, tuple(undamped), (), tuple(barely))
        is_marginal = self._is_steady and rates.min() <= math.sqrt(found.error * pencil.top_rate)
        if pencil.is_assembled:
            return replace(modes, needs_left=bool(is_marginal or self._finite))
        matters = is_marginal or rates.max() * self._finite > _DECIDED_BY_ROUNDING
        return replace(modes, unexcited=None) if matters else modes

    def _find_modes(self) -> _Modes:
        (modes,) = self._spaces.collect(self._right_modes)
        if self._is_steady:
            _require_stabilizable(modes)
        if not modes.needs_left:
            return modes
        lefts = self._left_modes({Side.LEFT})

        def unexcited(space: Space) -> list[complex]:
            left, right = lefts[space.side], self._subspace
            if right and left.operator.shape == right.operator.shape:
                self.unstable = UnstableModes(right.vectors, left.vectors)
            return left.missed_by(space.pencil, self._excitation(space))

        return replace(modes, unexcited=tuple(self._spaces.collect(unexcited)[0]))

    def _excitation(self, space: Space) -> Array:
        arnoldi, weights = space.arnoldi, self._weights
        source = arnoldi.source @ weights.source
        if not self._finite:  # the steady state does not depend on Z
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

    def _examine(self, signs: Signs) -> Stability:
        (dimension,) = self._spaces.collect(lambda space: space.arnoldi.basis.dimension)
        own = self._sides[0]
        is_plain = own.is_slowest and own.abscissa < self._ceiling  # all modes are in the basis
        if dimension and not is_plain and (self._is_deep or self._without_certificate()):
            self._run_pilots({Side.LEFT})
            self._modes = self._modes or self._find_modes()
        modes = self._modes or _Modes()
        if self._is_steady:
            _require_stabilizable(modes)
        (has_grown,) = self._spaces.collect(self._include)
        if signs.breakdown and not has_grown:
            _refuse(signs.breakdown, self._axis)
        suspicions = tuple(
            Cause(
                Reason.AMPLIFICATION,
                "the system is barely stabilizable: the quadratic term nearly misses a mode with "
                f"the eigenvalue {_text(value, modes.rounding)} (a regulator's inputs barely "
                "control it, or a filter's outputs barely observe it), which makes X enormous. "
                "Add an actuator or a sensor",
            )
            for value in modes.barely_damped[:1]
        )
        warnings = (_UNCHECKED,) * (modes.unexcited is None)
        return Stability(self._sides, self._limit(modes), has_grown, warnings, suspicions)

    def _limit(self, modes: _Modes) -> Cause | None:
        for value in modes.unexcited or ():
            if value.real * self._finite > _DECIDED_BY_ROUNDING:
                return Cause(
                    Reason.AMPLIFICATION,
                    f"A has the unstable eigenvalue {_text(value, modes.rounding)}, whose mode the "
                    "source and the initial value miss to within rounding, so that rounding "
                    "decides X(t). Give the mode an initial value, or solve to t = inf",
                )
        for value in modes.undamped:
            if 2 * value.real * self._finite > LARGEST_EXPONENT:
                return Cause(
                    Reason.OVERFLOW,
                    f"X overflows: A has the eigenvalue {_text(value, modes.rounding)}, whose mode "
                    "the quadratic term does not damp. The system is not stabilizable",
                )
        return None


def _require_stabilizable(modes: _Modes) -> None:
    for value in modes.undamped:
        if value.real >= -modes.rounding:
            raise NoSteadyState(
                "the system is not stabilizable: A has the eigenvalue "
                f"{_text(value, modes.rounding)}, whose mode the quadratic term misses to within "
                "rounding (a regulator's inputs do not reach it, or a filter's outputs do not see "
                "it). Add an actuator or a sensor, or solve to a finite time. If the mode is a "
                "Dirichlet node, give its diagonal entry a negative sign."
            )
    for value in modes.unexcited or ():
        if abs(value.real) <= modes.rounding:
            raise NoSteadyState(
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
    raise NoSteadyState(
        "there is no stabilizing steady state: the Hamiltonian has the eigenvalues "
        f"+-{breakdown.value:.6g}i on the imaginary axis, as when the negative part of the "
        "quadratic term or of the source is too large, or either misses a mode that does not "
        "decay.",
        breakdown.value,
    )
