"""The periodic state of Sylvester's equation with constant matrices, from one small Stein solve."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, norm, ratio, symmetric_part
from ..dense.flow import Sampling
from ..dense.modes import Modes
from ..dense.projection import Projection
from ..dense.source import Source
from ..dense.stein import Triangular, solve_stein
from .equation import Equation
from .sylvester import ProjectedSylvester


@dataclass(frozen=True)
class Periodic(Equation):
    period: float

    @property
    def matrices(self) -> dict[str, Array]:
        return {}

    def project(
        self, left: Projection, right: Projection, source: Source, initial_core: Array
    ) -> ProjectedPeriodic:
        return ProjectedPeriodic(left, right, source, initial_core, period=self.period)


@dataclass(frozen=True)
class ProjectedPeriodic(ProjectedSylvester):
    """G(0) = e^{p T_A} G(0) e^{p T_B^T} + Q, where Q is what the period p makes of zero."""

    period: float = field(kw_only=True)
    _found: list[tuple[Array, float]] = field(default_factory=list, init=False)

    def _modes(self, span: float, rtol: float) -> tuple[Modes, Modes] | None:
        return super()._modes(math.inf, rtol)

    @np.errstate(all="ignore")
    def _fixed_point(self, Q: Array) -> tuple[Array, float]:
        """With how often the period's end comes back in it."""
        left, right = self.left, self.right
        alpha, beta = (
            np.diag(one.T) if self.is_diagonal else np.linalg.eigvals(one.T)
            for one in (left, right)
        )
        rates = alpha.real.max(), beta.real.max()
        if self.is_diagonal:
            core = Q / -np.expm1(self.period * (alpha[:, None] + beta))
        else:  # only the product counts, so one side's growth is set against the other's decay
            lead = (rates[0] - rates[1]) / 2
            maps = [
                la.expm(self.period * (one.T - shift * np.eye(one.size)))
                for one, shift in ((left, lead), (right, -lead))[: 2 - self.is_lyapunov]
            ]
            if not all(np.isfinite(one).all() for one in (*maps, Q)):
                return np.full_like(Q, np.inf), math.inf
            forms = list(map(Triangular.of, maps))
            core = solve_stein(forms[0], forms[-1], Q)
        core = symmetric_part(core) if self.is_lyapunov else core
        slowest = ratio(1, abs(np.expm1(self.period * sum(rates))))
        return core, float(max(slowest, ratio(norm(core), norm(Q))))

    def flow(self, horizon: float, rtol: float = 0.0, span: float | None = None) -> Sampling:
        flow = self._flow_from(np.zeros(self.sizes), horizon, rtol, span)
        (Q,) = flow.march(np.array([self.period]))
        self._found[:] = [self._fixed_point(Q) if Q.size else (Q, 1.0)]
        return flow.started_at(self._found[0][0])

    @property
    def _latest(self) -> tuple[Array, float]:
        if not self._found:
            self.flow(self.period)
        return self._found[0]

    @functools.cached_property
    def initial(self) -> Array:
        return self._latest[0]

    @property
    def recurrence(self) -> float:
        return self._latest[1]

    def explicit(self) -> ProjectedSylvester:
        left, right = (replace(one, initial=np.eye(one.size)) for one in (self.left, self.right))
        return ProjectedSylvester(
            left, left if self.is_lyapunov else right, self.source, self.initial
        )
