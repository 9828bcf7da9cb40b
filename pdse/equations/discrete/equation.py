"""The equations of discrete time, as the methods see them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...base.time_axis import TimeAxis
from ...dense.enriched import Enriched
from ...errors import InputError
from ..equation import Equation
from ..quadratic import Quadratic
from .riccati import ProjectedDiscreteRiccati
from .stein import ProjectedStein


@dataclass(frozen=True)
class SteinEquation(Equation):
    """A X A^T - M X M^T + E S E^T = 0."""

    is_sylvester_like, is_discrete = False, True

    def __str__(self) -> str:
        return "in discrete time"

    def require_span(self, axis: TimeAxis, has_functions: bool) -> None:
        if axis.outputs.tolist() != [math.inf] or has_functions:
            raise InputError("in discrete time the equation is constant, and its span is (0, inf)")

    def algebraic(self, left: Enriched, right: Enriched) -> ProjectedStein:
        return ProjectedStein(left.T, left.T, True)


@dataclass(frozen=True)
class DiscreteRiccatiEquation(Quadratic, SteinEquation):
    """The same with X - X P (W^-1 + P^T X P)^-1 P^T X between A and A^T."""

    def algebraic(self, left: Enriched, right: Enriched) -> ProjectedDiscreteRiccati:
        return ProjectedDiscreteRiccati(left.T, left.T, True, P=left.outputs, W=self.quadratic_core)
