"""The equation with couplings, as the methods see it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.time_axis import TimeAxis
from ...dense.enriched import Enriched
from ...errors import InputError
from ..equation import Equation
from .projected import ProjectedCoupled


@dataclass(frozen=True)
class Coupled(Equation):
    """M X' N = A X N + M X B + sum of N_k X P_k + E S F^T. The sides hold the N_k and the P_k."""

    sign: Array  # of that sum, as a multiple of the identity

    is_sylvester_like = False

    def __str__(self) -> str:
        return "with terms"

    def require_span(self, axis: TimeAxis, has_functions: bool) -> None:
        if math.isinf(axis.outputs[-1]) and has_functions:
            raise InputError("there is no steady state for data that depend on time")
        if math.isinf(axis.outputs[-1]) and len(axis.outputs) > 1:
            raise InputError("with terms, solve for the steady state and for other times apart")

    @property
    def sign_of_couplings(self) -> float:
        return float(self.sign[0, 0])

    def algebraic(self, left: Enriched, right: Enriched) -> ProjectedCoupled:
        weights = np.full(left.couplings, self.sign_of_couplings)
        return ProjectedCoupled(left.T, right.T, left is right, weights)
