"""The problem, the options and the times of one solve, once they have been checked."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ..api.data import ProblemData
from ..api.options import Options
from ..api.problem import Sylvester, data_of
from ..api.time_functions import digests_of_tables, value_at, warnings_of_short_tables
from ..base.arrays import Array
from ..base.policy import Policy, current
from ..base.side import Side
from ..base.time_axis import TimeAxis
from ..equations.equation import Equation
from ..errors import InputError
from ..io.checkpoint.schema import Removal
from ..krylov.mirror_points import Rates
from ..linalg import convert
from ..parallel.team import Team
from ..solvers.user import ShiftedFunction, checked_call
from .period import of_period
from .real_form import is_complex, real_form

_PARTS = 16  # chosen: of a period, at whose ends X shows what its map acts on
_CONSISTENT = 1e-10  # chosen: at any rtol


class EarlierChoices(Protocol):
    """What the run chose that wrote a checkpoint's basis, and a resumed one must choose again."""

    def is_weighted(self, side: Side) -> bool:
        """Whether the basis is orthogonal in the mass matrix."""

    def exponents(self, side: Side, size: int, rows: slice) -> Array:
        """Those of the unknowns' and of the equations' units, as two columns."""


@dataclass(frozen=True)
class Attempt:
    """A run from the start. A method that cannot mend its answer asks for a stricter one."""

    number: int = 1
    strictness: float = 1.0  # multiplies the tolerances
    earlier_excess: float = np.inf

    @property
    def why(self) -> str:
        return f"earlier errors are amplified, so tolerances shrink by {self.strictness:.0e}"


@dataclass(frozen=True)
class Plan:
    title: str  # for the log
    data: ProblemData  # real
    is_complex: bool  # whether that is the real form of the user's
    options: Options
    axis: TimeAxis
    times: Array  # the user's output times
    shown: Array  # the places of those among the axis's
    warnings: list[str]  # about the data
    tables: dict[str, bytes]  # a digest of each function that is given by Samples
    policy: Policy
    attempt: Attempt = field(default_factory=Attempt)
    earlier: EarlierChoices | None = None
    removal: Removal = Removal.ALL  # or a checkpoint's

    @classmethod
    def of(cls, problem: Sylvester, options: Options, axis: TimeAxis, world: Team) -> Plan:
        """Collective."""
        data = data_of(problem, functools.partial(value_at, world, axis.start, may_be_complex=True))
        data.equation.require_supported(options.integrator, options.error_bound)
        data.equation.require_span(axis, bool(data.functions))
        data = of_period(data, options, axis, world) if options.periodic else data
        data = _with_solvers(data, options.shifted_solver, world)
        _require_equal(problem, data, world)
        warnings = warnings_of_short_tables(data.functions, axis)
        tables = digests_of_tables(data.functions)
        if was_complex := is_complex(data, axis, world):
            if data.role.is_of_a_model:
                raise InputError(
                    "pdse.control takes real models. For a complex one, state its pdse.Riccati or "
                    "pdse.Lyapunov equation."
                )
            data = real_form(data, axis, world)
        axis = replace(axis, is_elapsed=data.role.is_elapsed)
        times, shown = axis.outputs, np.arange(len(axis.outputs))
        if options.periodic:
            axis, shown = axis.of_period(_PARTS if data.is_varying or data.equation.has_term else 1)
        if options.dense_output:
            axis, places = axis.densified()
            shown = places[shown]
        title = repr(problem)[1:-1]
        return cls(
            title, data, was_complex, options, axis, times, shown, warnings, tables, current()
        )

    @property
    def equation(self) -> Equation:
        """In the elapsed time."""
        return self.data.equation.mapped(lambda one: self.axis.sign * one)

    @property
    def is_stationary(self) -> bool:
        """Whether X is a steady state whose residual is no thin block."""
        return not self.equation.is_sylvester_like and bool(np.isinf(self.axis.outputs[-1]))

    @property
    def has_windows(self) -> bool:
        if self.data.is_varying or (self.axis.is_periodic and self.equation.has_term):
            return True
        return not (self.equation.is_sylvester_like or self.is_stationary)

    @property
    def gains(self) -> Array | None:
        """W, if the user takes away X P W."""
        return self.equation.gains if self.data.role.is_feedback else None

    @property
    def rates(self) -> Rates:
        later = self.axis.elapsed[self.axis.elapsed > 0].tolist() or [self.axis.horizon]
        return Rates(slowest=0.0 if self.axis.is_periodic else 1 / later[-1], earliest=1 / later[0])

    def scaled_atol(self, exponent: int) -> float:
        """For equations that have been divided by 2^exponent."""
        with np.errstate(all="ignore"):
            return min(float(np.ldexp(self.options.atol, -exponent)), 1e300)

    @property
    def consistency(self) -> float:
        """The share of the data that may break a constraint."""
        return max(self.options.rtol, _CONSISTENT)


def _with_solvers(data: ProblemData, functions: tuple[Any, ...] | None, world: Team) -> ProblemData:
    if functions is None:
        return data
    if len(functions) != len(data.sides):
        raise InputError(
            "shifted_solver: a Lyapunov or Riccati equation takes one function"
            if len(data.sides) == 1
            else "shifted_solver: give a pair, one for each side, with None for pdse's own"
        )
    sides = []
    for side, given, function in zip(Side, data.sides, functions, strict=False):
        is_local = convert.is_spread(given.operator, world, side.operator)
        solver = function and ShiftedFunction(
            functools.partial(checked_call, function), is_local, given.varying is not None
        )
        sides.append(replace(given, solver=solver))
    return replace(data, sides=tuple(sides))


def _require_equal(problem: Sylvester, data: ProblemData, world: Team) -> None:
    core = data.source_core
    world.require_equal(
        {
            "the problem": repr(problem),
            "which mass matrices there are": [side.mass is None for side in data.sides],
            "which sides have an update or a solver": [
                (len(side.update), side.solver is None) for side in data.sides
            ],
            "what depends on time": list(data.functions),
            "source: S": None if callable(core) else core.tobytes(),
            "initial: S": data.initial_core.tobytes(),
            "the core of the further term": [
                one.tobytes() for one in data.equation.matrices.values()
            ],
        }
    )
