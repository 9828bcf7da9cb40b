"""What Riccati's equations of continuous and of discrete time share."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..base.arrays import Array, norm
from .equation import Equation


@dataclass(frozen=True)
class Quadratic(Equation):
    """Its term observes X through P, and has the gain X P W."""

    quadratic_core: Array  # W

    has_term, needs_all_modes, outputs_name = True, True, "quadratic: P"

    def used(self, outputs: Array) -> Array:
        return outputs

    def feedback(self, outputs: Array) -> Array:
        return math.sqrt(norm(self.quadratic_core)) * outputs

    @property
    def gains(self) -> Array:
        return self.quadratic_core
