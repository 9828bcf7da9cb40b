"""Riccati's equation, as the methods see it."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass

from ...base.arrays import Array, symmetric_part, transposed
from ...base.time_axis import TimeAxis
from ...dense.projection import FactorPair, LoopRate, Projection
from ...dense.source import Source
from ...errors import InputError
from ...krylov.space import Space
from ...parallel.sides import Sides
from ..integrators import Integrator
from ..quadratic import Quadratic
from ..stability import Examiner
from ..trajectory import Trajectory
from . import closed_loop
from .projected import ProjectedRiccati
from .stabilization import Stabilization


@dataclass(frozen=True)
class RiccatiEquation(Quadratic):
    blow_up = "escapes to infinity"

    def __str__(self) -> str:
        return f"quadratic term of width {len(self.quadratic_core)}"

    def require_supported(self, integrator: Integrator, error_bound: bool) -> None:
        if not integrator.is_exact:
            raise InputError(
                f"a Riccati equation needs the exponential integrator, not {integrator!r}"
            )
        if error_bound:
            raise InputError(
                "error_bound is for linear equations; a Riccati equation has error_estimate"
            )

    def project(
        self, left: Projection, right: Projection, source: Source, initial_core: Array
    ) -> ProjectedRiccati:
        return ProjectedRiccati(
            left, right, source, initial_core, quadratic_core=self.quadratic_core
        )

    def examiner(
        self, spaces: Sides[Space], axis: TimeAxis, resources: ExitStack, weights: FactorPair
    ) -> Examiner:
        return Stabilization(spaces, axis, resources, weights, self.quadratic_core)

    def loop_rates(self, trajectory: Trajectory, has_exact_growth: bool) -> list[LoopRate]:
        return closed_loop.loop_rates(trajectory, has_exact_growth)

    def through(self, p: Array | None, cores: Array | None) -> RiccatiEquation:
        W = self.quadratic_core if cores is None else cores
        return RiccatiEquation(W if p is None else p @ W @ transposed(p))

    def term(self, cores: Array, P: Array) -> Array:
        products = cores @ P
        return -products @ self.quadratic_core @ transposed(products)

    def derivative(self, cores: Array, changes: Array, P: Array) -> Array:
        return -2 * symmetric_part(cores @ P @ self.quadratic_core @ transposed(changes @ P))

    def linearized(self, T: Array, core: Array, P: Array) -> Array:
        return T - (core @ P @ self.quadratic_core @ P.T).reshape(T.shape)
