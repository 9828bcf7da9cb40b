"""A bound on the error in modes that the bases lack, and that the rounds show too faintly.

Those solve with the window's mean, at real poles. A mode that oscillates, or whose damping dips,
gathers its residual for far longer than that suggests. So only b' = mu b + |R| bounds it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, integral_of_exponential, mixed, norm, ratio, symmetric_part
from .checks import Checks
from .equation import WindowEquation
from .integration import Path, stops_of
from .march import March
from .messages import Finding, Window

_OWN = 0.5  # chosen: the share of the promise that the windows may use up, so that X may shrink
_SLIGHT = 0.1  # chosen: a growth over the span that hardly counts


@dataclass(frozen=True)
class Bound:
    last: float = 0.0  # at the window's end, as a norm of G
    excess: float = 0.0  # the largest at the checks, over the promised error
    own_excess: float = 0.0  # of the window's own part, over its share of the promise


@dataclass(frozen=True)
class OutsideResidual:
    """The part outside the bases, in one round."""

    equation: WindowEquation
    path: Path
    checks: Checks
    means: Array  # of its norm in each step

    @classmethod
    def of(cls, equation: WindowEquation, path: Path, checks: Checks) -> OutsideResidual:
        means = [equation.residual_outside(taken.step) for taken in path]
        return cls(equation, path, checks, np.array(means))

    def likely_rates(self, window: Window) -> tuple[float, ...]:
        """By side, a bound on mu_2 with a margin to the projection's, so that it may be proven."""
        rates = []
        for side, course in zip(self.equation.sides, window.courses, strict=True):
            T = mixed(course.corners, side.T[: side.terms])
            top = float(np.linalg.eigvalsh(symmetric_part(T)).max())
            rates.append(top / 2 if top < 0 else 2 * top + _SLIGHT / window.span)
        return tuple(rates)

    def bound(self, findings: list[Finding], march: March) -> Bound:
        checks, stops = self.checks, stops_of(self.path)
        rates = [-math.inf if one.rate is None else one.rate for one in findings]
        inherited = max(march.hidden, norm(march.error) + march.error_outside)
        own, exponents = [0.0], [0.0]
        for taken, residual in zip(self.path, self.means, strict=True):
            spectra, length = (taken.jacobian.left, taken.jacobian.right), taken.step.length
            mu = max(rates[0], spectra[0].abscissa) + max(rates[-1], spectra[1].abscissa)
            mu = max(mu, taken.growth or mu)
            gathered = residual * integral_of_exponential(mu, length)
            own.append(np.exp(mu * length) * own[-1] + gathered)
            exponents.append(exponents[-1] + mu * length)
        edges = np.append(checks.start, stops)
        added = np.interp(checks.times, edges, own)
        total = added + np.exp(np.interp(checks.times, edges, exponents)) * inherited
        if not any(one.may_outlast for one in findings):  # then the estimate follows those modes
            total[:] = 0
        # What the flow does not forget, the windows must share.
        share = max(np.ptp(edges) / self.equation.terms.span, -math.expm1(min(exponents[-1], 0)))
        return Bound(
            float(total[-1]),
            float(ratio(total, checks.promised).max()),
            float(ratio(added, _OWN * share * np.maximum.accumulate(checks.promised)).max()),
        )
