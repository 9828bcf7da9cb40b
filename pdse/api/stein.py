"""The equations of a model in discrete time, as users state them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..base.arrays import Matrix
from ..equations.discrete.equation import DiscreteRiccatiEquation, SteinEquation
from .checks import FirstValue
from .data import ProblemData
from .problem import Lyapunov, Riccati


class Stein(Lyapunov):
    """A X A^T - M X M^T + E S E^T = 0, for the steady covariance of M x+ = A x + E w.

    Solve it over (0, inf). M must be regular, and the eigenvalues must lie inside the unit circle.

    source: E, the tuple (E, S) with S symmetric, or a LowRank.

    Example: `pdse.solve(pdse.Stein(A, source=B), (0, numpy.inf))` gives a sampled model's Gramian.
    """

    def __init__(self, A: Matrix, source: Any = None, mass: Any = None) -> None:
        super().__init__(A, source, None, mass)

    def _checked(self, first_value: FirstValue) -> ProblemData:
        return replace(super()._checked(first_value), equation=SteinEquation())


class DiscreteRiccati(Riccati):
    """That of a sampled model's regulator or filter."""

    def _checked(self, first_value: FirstValue) -> ProblemData:
        data = super()._checked(first_value)
        return replace(data, equation=DiscreteRiccatiEquation(**data.equation.matrices))
