"""An equation whose input has been checked, as the solver takes it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ..base.arrays import Array, Matrix
from ..base.side import Side
from ..dense.time_fit import VaryingCore
from ..equations.equation import Equation
from ..solvers.user import ShiftedFunction
from .time_functions import MatrixFunction, TimeVarying

SourceCore: TypeAlias = Array | VaryingCore


@dataclass(frozen=True)
class SideMatrices:
    """(A, M, E, Z) or (B, N, F, W). A factor that was not given has no columns."""

    operator: Matrix
    mass: Matrix | None
    source: Matrix
    initial: Matrix
    outputs: Matrix  # P, by which the equation or its caller observes X
    is_transposed: bool = False  # whether the pencil is made of the transposes of the first two
    # What depends on time. The fields above then hold only a matrix of the same shape.
    varying: TimeVarying | MatrixFunction | None = None
    moving: MatrixFunction | None = None
    moving_outputs: MatrixFunction | None = None
    update: tuple[Matrix, ...] = ()  # U and V, which add U V^T to `operator`
    solver: ShiftedFunction | None = None  # the user's own
    couplings: tuple[Matrix, ...] = ()  # the N_k or the P_k of a sum of N_k X P_k


@dataclass(frozen=True)
class Role:
    """What pdse.control makes of an equation."""

    is_of_a_model: bool = False  # which must be real
    is_dual: bool = False  # whether A^T and M^T stand in place of A and M
    is_elapsed: bool = False  # whether the derivative is by |t - t0|, also if time runs backwards
    is_feedback: bool = False  # whether it is that of lqr or kalman
    initial_is_load: bool = False  # whether M Z is given in place of Z

    @property
    def is_reduced(self) -> bool:
        return self.is_of_a_model and not self.is_feedback


@dataclass(frozen=True)
class ProblemData:
    sides: tuple[SideMatrices, ...]  # one for a Lyapunov equation
    source_core: SourceCore
    initial_core: Array
    equation: Equation = field(default_factory=Equation)
    role: Role = field(default_factory=Role)
    term_core: VaryingCore | None = None  # in place of the equation's small matrix, if that varies

    @property
    def is_varying(self) -> bool:
        """Whether more than S depends on time."""
        functions = [(side.varying, side.moving, side.moving_outputs) for side in self.sides]
        return any(one is not None for one in (self.term_core, *itertools.chain(*functions)))

    @property
    def functions(self) -> dict[str, Any]:
        """All that depend on time, by name."""
        found: dict[str, Any] = {"source: S": self.source_core, "quadratic: S": self.term_core}
        found[self.equation.outputs_name] = self.sides[0].moving_outputs
        for side, given in zip(Side, self.sides, strict=False):
            found[f"source: {side.source}"] = given.moving
            if isinstance(given.varying, TimeVarying):
                found |= given.varying._coefficients(side.operator)
            else:
                found[side.operator] = given.varying
        return {name: one for name, one in found.items() if callable(one)}
