"""A projected steady equation: the sum of some products T_a C T_b^T, plus a source, is zero."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, symmetric_part
from ..dense.regions import Region

MASS = -1  # in place of an operator's index
# Chosen: a closed loop must stay stable with these multiples of its gain's estimated error.
ERROR_MULTIPLES = 4.0, -4.0


class Product(NamedTuple):
    """O_left V core (O_right W)^T in the full equation, for the sides' operators O."""

    left: int
    right: int
    core: Array


@dataclass(frozen=True)
class Obstacle:
    """A mode of the projected equation for which it has no steady state."""

    rate: float  # of its growth
    condition: float  # of that, as an eigenvalue
    core: Array  # of norm 1
    products: list[Product]  # which sum to zero if the full equation has it too
    refusal: str | None  # for that case, if the cause is known


@dataclass(frozen=True)
class Algebraic(ABC):
    left: Array  # the stack of the T_a, of which the first is A's
    right: Array
    is_symmetric: bool  # G

    def cleaned(self, core: Array) -> Array:
        return symmetric_part(core) if self.is_symmetric else core

    @abstractmethod
    def products(self, core: Array) -> list[Product]: ...

    def apply(self, core: Array) -> Array:
        total = np.zeros_like(core)
        for a, b, C in self.products(core):
            C = C if a == MASS else self.left[a] @ C
            total += C if b == MASS else C @ self.right[b].T
        return total

    @abstractmethod
    def correction(self, defect: Array) -> Array:
        """The G that has this source, to some digits at least, if the equation is linear."""

    def improved(self, core: Array, source: Array) -> Array:
        """It is not finite if there is no solution."""
        return core + self.cleaned(self.correction(self.apply(core) + source))

    def linearized(self, core: Array) -> Algebraic:
        """The equation of a small change."""
        return self

    def term(self, core: Array) -> list[Product]:
        """What sets the residual's scale beside the source."""
        return []

    def gain(self, core: Array, change: Array | None = None) -> Array:
        """K, for the feedback gain A V K; or what a small change of G adds to it."""
        return core[:, :0]

    def keeps_loop_stable(self, core: Array, change: Array) -> bool:
        """Whether the core's feedback is safe against this change."""
        return True

    def gain_weight(self, core: Array) -> Array:
        """W, with K = G P W."""
        return np.zeros((0, 0))

    @abstractmethod
    def modes(self, side: int) -> tuple[Array, Array]:
        """The eigenvalues of that side's matrix, and its real Schur vectors."""

    @abstractmethod
    def region(self, side: int, rate: float) -> Region:
        """That of the side's poles, for the equation less so much growth."""

    @abstractmethod
    def obstacle(self, source: Array) -> Obstacle | None: ...
