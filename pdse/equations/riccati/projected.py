"""The projected Riccati equation: a Lyapunov equation with a quadratic term."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ...base.arrays import EPS, Array, Norm, column_norms, norm, norms, rough_norms, transposed
from ...dense.enriched import padded
from ...dense.flow import Sampling
from ...dense.projection import Defects, Projection
from ...dense.truncation import is_semidefinite
from ..algebraic import ERROR_MULTIPLES
from ..sylvester import Breakdown, ProjectedSylvester
from .algebraic import SteadyState, imaginary_mode, stabilizing
from .coefficients import Coefficients
from .collocation import CollocationFlow
from .flow import RiccatiFlow, RiccatiSampling

_RESOLVED = 1e-6  # chosen: the relative residual at which a breakdown is that of the full equation
# Chosen: a time step's tolerance as a share of rtol, where none is known, and at least.
_STEP_SHARE, _USUAL_STEP_RTOL, _LEAST_STEP_RTOL = 1e-2, 1e-11, 2e-13


def _is_semidefinite(core: Array) -> bool:
    return is_semidefinite(np.linalg.eigvalsh(core))


@dataclass(frozen=True)
class ProjectedRiccati(ProjectedSylvester):
    """G' = T G + G T^T + E_m S(u) E_m^T - G P_m W P_m^T G, with P_m = V^T P.

    The quadratic term lies in the span of V, so the residual formula is the Lyapunov equation's.
    """

    is_linear: ClassVar[bool] = False
    quadratic_core: Array = field(kw_only=True)  # W
    step_share: float = field(default=1.0, kw_only=True)  # multiplies a time step's tolerance

    @functools.cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.left.T, self.left.outputs, self.quadratic_core)

    @functools.cached_property
    def may_escape(self) -> bool:
        """If all three cores are semidefinite, so is G, and the Lyapunov solution bounds it."""
        source = self.source
        sources = source.directions()
        if not source.is_constant and len(source.shapes) == 1:
            sources = sources * np.array([source.values.min(), source.values.max()])[:, None, None]
        return not all(map(_is_semidefinite, [self.quadratic_core, self.initial_core, *sources]))

    def for_estimate(self, left: Projection, right: Projection) -> ProjectedRiccati:
        """With shorter time steps, or it would repeat their error and hide it."""
        return replace(self, left=left, right=right, nearby=self, step_share=0.1)

    def guided_by(self, earlier: ProjectedSylvester) -> ProjectedRiccati:
        """An enormous X leaves no digit in the Hamiltonian's subspace, but some to Newton."""
        return self if self.may_escape or self._steady else replace(self, nearby=earlier)

    def graded(self, core: Array) -> ProjectedSylvester:
        return replace(super().graded(core), nearby=self)

    def keeps_loop_stable(self, core: Array) -> bool:
        if not (steady := self._steady):
            return True
        error = padded(core, self.sizes) - steady.core
        cores = (steady.core + multiple * error for multiple in ERROR_MULTIPLES)
        return all(self.closed_loop_abscissa(0, one) < 0 for one in cores)

    def rhs(self, times: Array, cores: Array) -> Array:
        return self.coefficients.rhs(cores, self.forcing(times))

    def change_of_rhs(self, cores: Array, lost: Array) -> Array:
        half = self.coefficients.gain(cores - lost / 2) @ transposed(lost @ self.coefficients.P)
        return self.linear_part(lost) - half - transposed(half)

    def diagonalized(self, span: float, rtol: float) -> None:
        return None

    def flow(self, horizon: float, rtol: float = 0.0, span: float | None = None) -> Sampling:
        parts = self.left, self.source, self.coefficients, self.initial_core, horizon
        if self.left.size == 0:
            return super().flow(horizon)
        if self.source.is_constant:
            return RiccatiFlow(*parts, self.may_escape)
        tolerance = self.step_share * (_STEP_SHARE * rtol or _USUAL_STEP_RTOL)
        return CollocationFlow(*parts, max(tolerance, _LEAST_STEP_RTOL))

    @functools.cached_property
    def _steady(self) -> SteadyState | None:
        near = padded(self.nearby.steady_state(), self.sizes) if self.nearby else None
        if near is not None and self.nearby is self.original:  # then this one is `graded`
            near = self.left.from_basis(self.left.from_basis(near).T)
        return stabilizing(self.coefficients, self.forcing(np.zeros(1))[0], near)

    def steady_state(self) -> Array:
        """The stabilizing solution, which is infinite if there is none."""
        return self._steady.core if self._steady else np.full(self.sizes, np.inf)

    def steady_error(self, core: Array) -> Array:
        return self._steady.error if self._steady else core

    def may_not_settle(self) -> bool:
        """The stabilizing solution is asked for, whether or not G(u) tends to it."""
        return False

    def closed_loop_abscissa(self, time: float, core: Array) -> float:
        if np.isinf(time) and self._steady:
            return self._steady.abscissa
        loop = self.coefficients.closed_loop(core)
        return float(np.linalg.eigvals(loop).real.max()) if np.isfinite(loop).all() else np.inf

    def escape(self, flow: Sampling) -> Breakdown | None:
        if not isinstance(flow, RiccatiSampling) or (time := flow.escape) is None:
            return None
        times = time * np.array([0.3, 0.6, 0.9])
        cores = np.array(list(flow.march(times)))
        allowed = _RESOLVED * self.solution_norms(cores, "fro").max() / time
        return Breakdown(True, time, bool(self.residual(cores, "fro").max() <= allowed))

    def missing_steady_state(self) -> Breakdown | None:
        if not self.may_escape:  # then only a mode of A can be the cause, which is looked for in A
            return None
        if (mode := imaginary_mode(self.coefficients, self.forcing(np.zeros(1))[0])) is None:
            return None
        (frequency, y), side = mode, self.left
        allowed = _RESOLVED * (frequency * np.linalg.norm(y) + np.linalg.norm(side.T @ y))
        is_resolved = len(side.H) == 0 or np.linalg.norm(side.H @ y) < allowed
        return Breakdown(False, frequency, bool(is_resolved))

    def _gain_norms(self, cores: Array) -> Array:
        return norms(self.left.times_mass(self.coefficients.gain(cores)))

    def term_norms(self, cores: Array, kind: Norm) -> Array:
        products = self.left.times_mass(cores @ self.coefficients.P)
        if products.size == 0 or not np.isfinite(products).all():
            return norms(products)
        R = np.linalg.qr(products, mode="r")
        own = norms(R @ self.quadratic_core @ transposed(R), kind)
        return np.maximum(own, super().term_norms(cores, kind))

    def true_residual(
        self,
        defects: tuple[Defects, Defects],
        times: Array,
        cores: Array,
        misfit: Array | None = None,
    ) -> Array:
        """The factor's own product with P differs from P_m, which changes the quadratic term."""
        change = cores @ defects[0].outputs
        half = (self.coefficients.gain(cores) + change @ self.quadratic_core / 2) @ transposed(
            change
        )
        total = half + transposed(half) + (0 if misfit is None else misfit)
        return super().true_residual(defects, times, cores, total)

    def beyond_formula(self, defects: tuple[Defects, Defects], times: Array, cores: Array) -> Array:
        change = norms(self.left.times_mass(cores @ defects[0].outputs))
        of_quadratic = change * (2 * self._gain_norms(cores) + change * norm(self.quadratic_core))
        return super().beyond_formula(defects, times, cores) + of_quadratic

    def rounding_floor(self, cores: Array) -> Array:
        """Rounding also changes X P, by about eps |X| |P|."""
        products = rough_norms(self.left.mass, cores * column_norms(self.coefficients.P.T), None)
        return super().rounding_floor(cores) + 2 * EPS * products * self._gain_norms(cores)

    def sensitivity(self, times: Array, cores: Array) -> Array:
        feedback = self.left.mass_norm * norm(self.coefficients.P, 2) * self._gain_norms(cores)
        return super().sensitivity(times, cores) + 2 * feedback
