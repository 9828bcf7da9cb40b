"""Hached and Jbilou's bounds on |X(t) - V_A G(t) V_B^T|_2, for exact linear solves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, integral_of_exponential, norm, norms
from ..dense.flow import Flow
from ..dense.projection import Projection
from ..dense.source import Source
from ..equations.sylvester import ProjectedSylvester
from ..equations.trajectory import Functional
from .envelope import SAFETY, convolve, envelope


def _last_block(side: Projection) -> Array:
    """Orthonormal rows that pick from a core what the paper calls its last block."""
    return la.orth(side.H.T).T if side.H.any() else side.H[:0]


@dataclass(frozen=True)
class PaperBounds:
    equation: ProjectedSylvester
    times: Array
    log_norms: tuple[float, float]

    @property
    def _horizon(self) -> float:
        return float(self.times[-1]) or 1.0

    def _at_outputs(self, times: Array, values: Array) -> Array:
        return values[np.searchsorted(times, self.times)]

    def _from_largest(self, functional: Functional) -> Array:
        """max f(u) over [0, t], times (e^{mu t} - 1) / mu."""
        times, heights = envelope(self.equation.flow(self._horizon), functional, self.times)
        largest = self._at_outputs(times, np.maximum.accumulate([0.0, *heights]))
        factor = integral_of_exponential(sum(self.log_norms), self.times)
        return np.where(largest > 0, largest * factor, 0.0)

    @np.errstate(all="ignore")
    def alpha(self) -> Array:
        return self._from_largest(lambda _, cores: self.equation.residual(cores, 2))

    @np.errstate(all="ignore")
    def beta(self) -> Array:
        left, right = self.equation.left, self.equation.right
        rows, columns = _last_block(left), _last_block(right).T
        weight = norm(left.H, 2) + norm(right.H, 2)
        return self._from_largest(
            lambda _, G: weight * np.maximum(norms(rows @ G, 2), norms(G @ columns, 2))
        )

    def _exponential(self, side: Projection, rate: float, block: Array) -> tuple[Array, Array]:
        """Times u, and at each a bound on |e^{uA} V block - V e^{uT} block|_2.

        It is |H| int_0^u e^{rate (u - v)} |last block of e^{vT} block| dv.
        """
        # e^{uT} block is the flow of an equation with B = 0 and no source.
        width = block.shape[1]
        zero, empty = np.zeros((width, width)), np.zeros((width, 0))
        this = Projection(side.T, side.H, block[:, :0], block, block[:, :0], side.rounding)
        other = Projection(zero, empty.T, empty, np.eye(width), empty, np.zeros(width))
        flow = Flow(this, other, Source.constant(np.zeros((0, 0))), block, self._horizon)

        rows, weight = _last_block(side), norm(side.H, 2)
        times, heights = envelope(flow, lambda _, G: weight * norms(rows @ G, 2), self.times)
        return times, convolve(rate, times, heights)

    @np.errstate(all="ignore")
    def exponentials(self) -> tuple[Array, Array]:
        left, right = (
            self._at_outputs(*self._exponential(side, rate, side.source))
            for side, rate in zip(
                (self.equation.left, self.equation.right), self.log_norms, strict=True
            )
        )
        return left, right

    def _one_sided(
        self,
        side: Projection,
        rates: tuple[float, float],
        other_source: Array,
        other_initial: Array,
    ) -> Array:
        """This side's error in the exponential, times the other side's factor as it decays."""
        rate, other_rate = rates
        times, errors = self._exponential(side, rate, side.source)
        heights = SAFETY * np.maximum(errors[1:], errors[:-1])
        decay = np.exp(other_rate * times[:-1]) * integral_of_exponential(
            other_rate, np.diff(times)
        )
        total = norm(other_source, 2) * self._at_outputs(times, np.cumsum([0.0, *heights * decay]))
        if self.equation.initial.any():
            errors = self._at_outputs(*self._exponential(side, rate, side.initial))
            total += norm(other_initial, 2) * np.exp(other_rate * self.times) * errors
        return total

    @np.errstate(all="ignore")
    def combined(self) -> Array:
        left, right, (mu_a, mu_b) = self.equation.left, self.equation.right, self.log_norms
        S, S0 = self.equation.source.shapes[0], self.equation.initial_core
        total = self._one_sided(left, (mu_a, mu_b), right.source @ S.T, right.initial @ S0.T)
        total += self._one_sided(right, (mu_b, mu_a), left.source @ S, left.initial @ S0)
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)
