"""What a back end must offer: unchecked solves with one sparse matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ..base.arrays import Array
from ..linalg.operator import Operator
from .context import SolverContext


@dataclass(frozen=True)
class System:
    """A matrix for which a back end is asked."""

    operator: Operator
    name: str  # in messages
    prefix: str  # of its PETSc options
    context: SolverContext
    is_mass: bool = False

    @classmethod
    def named(
        cls, operator: Operator, name: str, context: SolverContext, is_mass: bool = False
    ) -> System:
        """With the options of the matrix that has this letter."""
        return cls(operator, name, context.prefix_of(name), context, is_mass)


class Factorization(Protocol):
    """Of a System's matrix; or an iteration, whose preconditioner is what is factored.

    Its `str` goes to the log. Every method is collective, and may raise SolveFailed. The defaults
    suit a direct solver.
    """

    is_direct: bool = True  # whether it does not iterate
    is_exact: bool = True  # but for rounding
    has_factors: bool = True  # or a preconditioner, that `factor` has had to build
    has_converged: bool = True  # by its own account, in the last solve

    def factor(self) -> None:
        """With the values that the matrix has now. Its pattern never changes."""

    def solve(self, block: Array) -> Array:
        """For this rank's rows of a real block, which it must leave as it is."""

    def aim(self, weight: float) -> tuple[float, float]:
        """The next solves count so much. Returns their tolerance, and the weight as granted."""
        return 0.0, 1.0

    def inertia(self) -> int | None:
        """The number of negative eigenvalues of a symmetric matrix, if the factors tell it."""
        return None

    def release(self) -> None:
        """Free what `factor` has built."""
        return

    def close(self) -> None:
        self.release()
