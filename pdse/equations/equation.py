"""An equation, as the methods see it. docs/architecture.md tells how to add one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from typing import ClassVar

from ..base.arrays import Array
from ..base.time_axis import TimeAxis
from ..dense.enriched import Enriched
from ..dense.projection import FactorPair, LoopRate, Projection
from ..dense.source import Source
from ..krylov.space import Space
from ..parallel.sides import Sides
from .algebraic import Algebraic
from .integrators import Integrator
from .linear_growth import LinearGrowth
from .stability import Examiner
from .sylvester import ProjectedSylvester
from .trajectory import Trajectory


@dataclass(frozen=True)
class Equation:
    """Sylvester's, M X' N = A X N + M X B + E S F^T, which with one side is Lyapunov's.

    Another one adds a term, which it forms from X P and its own small matrices. Those are the
    fields of its subclass, and P is the sides' `outputs`.
    """

    has_term: ClassVar[bool] = False
    outputs_name: ClassVar[str] = "outputs"  # in messages
    blow_up: ClassVar[str] = "overflows double precision"  # what X does if it becomes infinite
    # Whether the steady state depends on modes that the source does not reach.
    needs_all_modes: ClassVar[bool] = False
    # Whether its linear part is A X N + M X B, so that an Arnoldi relation gives the residual.
    is_sylvester_like: ClassVar[bool] = True
    is_discrete: ClassVar[bool] = False

    def __str__(self) -> str:
        """Of its term."""
        return ""

    @property
    def matrices(self) -> dict[str, Array]:
        """By their names in a result file. The term is proportional to them."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def mapped(self, function: Callable[[Array], Array]) -> Equation:
        return replace(self, **{name: function(one) for name, one in self.matrices.items()})

    def require_supported(self, integrator: Integrator, error_bound: bool) -> None:
        return

    def require_span(self, axis: TimeAxis, has_functions: bool) -> None:
        return

    def used(self, outputs: Array) -> Array:
        """The columns of P that the term has."""
        return outputs[:, :0]

    def feedback(self, outputs: Array) -> Array:
        """Columns C for which the term is about as large as M X C C^T X M^T."""
        return outputs[:, :0]

    @property
    def gains(self) -> Array | None:
        """W, if the columns of X P W are the rows of a feedback gain."""
        return None

    # For constant matrices:

    def project(
        self, left: Projection, right: Projection, source: Source, initial_core: Array
    ) -> ProjectedSylvester:
        return ProjectedSylvester(left, right, source, initial_core)

    def examiner(
        self, spaces: Sides[Space], axis: TimeAxis, resources: ExitStack, weights: FactorPair
    ) -> Examiner:
        """`weights` are the combinations of the left side's E and Z that X contains."""
        return LinearGrowth(spaces, axis, resources)

    def loop_rates(self, trajectory: Trajectory, has_exact_growth: bool) -> list[LoopRate]:
        """For ever earlier times; none if a small error evolves by A and B alone."""
        return []

    # For a steady state, if it is not like Sylvester's:

    def algebraic(self, left: Enriched, right: Enriched) -> Algebraic:
        raise NotImplementedError

    @property
    def sign_of_couplings(self) -> float:
        return 1.0

    # For matrices that depend on time, with a stack of cores G and P_m = V^T P:

    def through(self, p: Array | None, cores: Array | None) -> Equation:
        """For the outputs P p and with these cores: stacks, with one for each time, or None."""
        return self

    def term(self, cores: Array, P: Array) -> Array:
        """What it adds to G', if it has one."""
        raise NotImplementedError

    def derivative(self, cores: Array, changes: Array, P: Array) -> Array:
        """Of the term at the cores, in the direction of the changes."""
        raise NotImplementedError

    def linearized(self, T: Array, core: Array, P: Array) -> Array:
        """About the matrix by which a small change of G evolves on one side."""
        return T
