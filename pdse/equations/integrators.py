"""Integrators: small frozen objects that map a projected equation and times to cores."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import ClassVar

import numpy as np

from ..base.arrays import Array
from ..base.limits import MAX_TIME_STEPS
from ..errors import InputError
from .sylvester import ProjectedSylvester

_DEFAULT_STEPS = 200  # as in the paper's Example 1


class Integrator(ABC):
    """A method for G' = T_A G + G T_B^T + E_m S F_m^T."""

    is_exact: ClassVar[bool] = False

    @abstractmethod
    def integrate(self, equation: ProjectedSylvester, times: Array, span: float) -> Iterator[Array]:
        """G at each of the sorted elapsed times. A default time step is a fraction of the span."""

    def check(self, horizon: float) -> None:  # noqa: B027
        """Refuse a length of time that the method cannot cover."""


@dataclass(frozen=True)
class Exponential(Integrator):
    """G(t) = e^{t T_A} G(0) e^{t T_B^T} + the integral of e^{u T_A} E_m S F_m^T e^{u T_B^T} du.

    Exact to rounding for a constant source. For one that changes, it chooses its steps by rtol.

    Example: `pdse.solve(problem, (0, 1), integrator=pdse.Exponential())`.
    """

    is_exact: ClassVar[bool] = True

    def integrate(self, equation: ProjectedSylvester, times: Array, span: float) -> Iterator[Array]:
        return equation.flow(float(times[-1]) or span).march(times)


class Stepper(Integrator):
    """Equal steps in Schur coordinates, with a shorter step aside to each output between them."""

    dt: float | None

    def __post_init__(self) -> None:
        if self.dt is not None and not (isinstance(self.dt, Real) and 0 < self.dt < math.inf):
            raise InputError(f"dt must be a positive number, also going backwards, not {self.dt!r}")

    def check(self, horizon: float) -> None:
        if self.dt is not None and horizon / self.dt > MAX_TIME_STEPS:
            raise InputError(
                f"dt = {self.dt:g} makes {horizon / self.dt:.3g} time steps, and the limit is "
                f"{MAX_TIME_STEPS:,}. Take a longer dt, or the exponential integrator."
            )

    @abstractmethod
    def _single_step(self, system: _SchurSystem, core: Array, time: float, dt: float) -> Array:
        """A step that needs no earlier cores and does not lower the order."""

    def _step(self, system: _SchurSystem, history: list[Array], time: float, dt: float) -> Array:
        return self._single_step(system, history[0], time, dt)

    def integrate(self, equation: ProjectedSylvester, times: Array, span: float) -> Iterator[Array]:
        dt = self.dt or span / _DEFAULT_STEPS
        schur, system = equation.schur, _SchurSystem(equation)
        history, taken = [schur.to_schur(equation.initial)], 0
        for time in times.tolist():
            slack = 1e-12 * time
            while (taken + 1) * dt <= time + slack:
                history = [self._step(system, history, taken * dt, dt), *history[:2]]
                taken += 1
            core, rest = history[0], time - taken * dt
            if rest > slack:
                core = self._single_step(system, core, taken * dt, rest)
            yield schur.from_schur(core) if time else equation.initial


class _SchurSystem:
    """The right-hand side and the implicit solve, in Schur coordinates."""

    def __init__(self, equation: ProjectedSylvester) -> None:
        schur = equation.schur
        self._source = equation.source
        self._left = schur.left_vectors.T @ equation.left.source
        self._right = schur.right_vectors.T @ equation.right.source
        self._schur = schur
        self.apply: Callable[[Array], Array] = schur.apply

    def forcing(self, time: float) -> Array:
        return self._left @ self._source.at(np.array([time]))[0] @ self._right.T

    def implicit(self, weight: float, target: Array) -> Array:
        """Y with Y - weight (T_A Y + Y T_B^T) = target."""
        return self._schur.solve(1 / weight, target / weight)


# beta, then alpha_0, alpha_1, ... (Hairer and Wanner, Solving ODEs II, V.1)
_BDF = {1: (1.0, [1.0]), 2: (2 / 3, [4 / 3, -1 / 3]), 3: (6 / 11, [18 / 11, -9 / 11, 2 / 11])}
# The weights that extrapolate the results of 1, 2, ... implicit Euler steps to each order.
_EXTRAPOLATION = {1: [1.0], 2: [-1.0, 2.0], 3: [0.5, -4.0, 4.5]}


@dataclass(frozen=True)
class BDF(Stepper):
    """G_{k+1} = sum of alpha_i G_{k-i} + dt beta G'_{k+1}, of order 1, 2 or 3.

    dt defaults to 1/200 of the span. `solution.time_error` tells whether it was short enough.

    Example: `pdse.solve(problem, (0, 2), integrator=pdse.BDF(2, dt=0.01))`.
    """

    order: int = 2
    dt: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.order, Integral) or self.order not in _BDF:
            raise InputError(f"the order of BDF must be 1, 2 or 3, not {self.order!r}")

    def _single_step(self, system: _SchurSystem, core: Array, time: float, dt: float) -> Array:
        result = np.zeros_like(core)
        for count, weight in enumerate(_EXTRAPOLATION[self.order], start=1):
            euler, part = core, dt / count
            for index in range(1, count + 1):
                euler = system.implicit(part, euler + part * system.forcing(time + index * part))
            result += weight * euler
        return result

    def _step(self, system: _SchurSystem, history: list[Array], time: float, dt: float) -> Array:
        if len(history) < self.order:
            return self._single_step(system, history[0], time, dt)
        beta, alphas = _BDF[self.order]
        past = sum(alpha * core for alpha, core in zip(alphas, history, strict=False))
        return system.implicit(dt * beta, past + dt * beta * system.forcing(time + dt))


@dataclass(frozen=True)
class Rosenbrock(Stepper):
    """G_{k+1} = G_k + 3/2 K_1 + 1/2 K_2: the two-stage, L-stable method ROS(2).

    dt defaults to 1/200 of the span. `solution.time_error` tells whether it was short enough.

    Example: `pdse.solve(problem, (0, 2), integrator=pdse.Rosenbrock(dt=0.01))`.
    """

    dt: float | None = None

    def _single_step(self, system: _SchurSystem, core: Array, time: float, dt: float) -> Array:
        weight = dt * (1 + 1 / math.sqrt(2))  # gamma dt (Verwer, Spee, Blom and Hundsdorfer, 1999)
        now, then = system.forcing(time), system.forcing(time + dt)
        drift = weight * (then - now)  # without it, stiff modes lag behind a changing source
        first = system.implicit(weight, dt * (system.apply(core) + now) + drift)
        slope = system.apply(core + first) + then
        second = system.implicit(weight, dt * slope - 2 * first - drift)
        return core + 1.5 * first + 0.5 * second
