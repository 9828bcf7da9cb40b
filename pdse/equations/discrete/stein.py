"""The projected Stein equation."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...base.arrays import EIGENVALUE_ROUNDING, EPS, Array, norm, norm_bound
from ...dense.modes import eigenpair
from ...dense.regions import BeyondCircle
from ...dense.stein import Triangular, solve_stein
from ..algebraic import MASS, Algebraic, Obstacle, Product


@dataclass(frozen=True)
class ProjectedStein(Algebraic):
    """T_A L G L^T T_B^T - G + source = 0, where L closes a loop or is the identity."""

    loop: Array | None = None

    @functools.cached_property
    def _forms(self) -> tuple[Triangular, Triangular]:
        left = Triangular.of(self.left[0] if self.loop is None else self.left[0] @ self.loop)
        return left, left if self.is_symmetric else Triangular.of(self.right[0])

    @property
    def radius(self) -> float:
        """The spectral one of the map of G."""
        return math.prod(np.abs(form.values).max() for form in self._forms)

    @property
    def contracts(self) -> bool:
        size = math.sqrt(math.prod(norm_bound(form.S) for form in self._forms))
        return self.radius < 1 - 2 * EIGENVALUE_ROUNDING * min(size, 1 / math.sqrt(EPS))

    def products(self, core: Array) -> list[Product]:
        carried = core if self.loop is None else self.loop @ core @ self.loop.T
        return [Product(0, 0, carried), Product(MASS, MASS, -core)]

    def linearized(self, core: Array) -> ProjectedStein:
        return self

    def correction(self, defect: Array) -> Array:
        return solve_stein(*self._forms, defect)

    def modes(self, side: int) -> tuple[Array, Array]:
        return self._forms[side].values, self._forms[side].real_vectors

    def region(self, side: int, rate: float) -> BeyondCircle:
        return BeyondCircle(math.sqrt(1 + rate))

    def mode_at(self, value: complex, refusal: str | None) -> Obstacle:
        """Of the eigenvalue of T itself that is nearest."""
        value, y, condition = eigenpair(self.left[0], lambda values: -np.abs(values - value))
        core, square = np.outer(y, y.conj()).real, abs(value) ** 2
        core /= norm(core)
        products = [Product(0, 0, core), Product(MASS, MASS, -square * core)]
        return Obstacle(square - 1, condition, core, products, refusal)

    def obstacle(self, source: Array) -> Obstacle | None:
        if self.contracts:
            return None
        value = max(self._forms[0].values.tolist(), key=abs)
        return self.mode_at(value, f"there is no steady state: A has {described(value)}")


def described(value: complex) -> str:
    size = f"{abs(value):.8g}"
    return f"an eigenvalue of modulus {size}" + ", to rounding" * (size == "1")
