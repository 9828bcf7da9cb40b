"""One side's share of the equation, on its team, as each transformation takes and leaves it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..api.data import SourceCore
from ..base.arrays import Array
from ..base.shelf import Shelf
from ..base.side import Side
from ..dense.projection import FactorPair
from ..equations.varying_terms import VaryingTerms
from ..errors import InputError
from ..krylov.constrained.constraints import Constraints
from ..krylov.constrained.pencil import ConstrainedPencil
from ..krylov.pencil import Pencil
from ..krylov.second_order import SecondOrderPencil
from ..linalg.block_vectors import r_factor
from ..linalg.operator import Operator, are_assembled
from ..linalg.structure import Structure
from ..linalg.updated import Update, with_update
from ..parallel.sides import Notes, Sides
from ..parallel.team import Team
from ..solvers.context import Accuracy, SolverContext
from ..solvers.quadratic import SecondOrder
from ..solvers.user import ShiftedFunction
from .frame import Caveats, Frame, Map
from .placement import Placement
from .plan import Plan


@dataclass(frozen=True)
class SideData:
    """Blocks are this rank's rows. The matrices are closed with the stack that is passed along."""

    side: Side
    A: Operator  # without its update; if it depends on time, a typical one
    M: Operator | None
    source: Array
    initial: Array
    outputs: Array
    frame: Frame
    structure: Structure
    update: Update | None = None
    terms: tuple[Operator, ...] = ()  # of A(t), each with its own update
    load: Array | None = None  # M Z, if that is given in place of Z
    solver: ShiftedFunction | None = None
    couplings: tuple[Operator, ...] = ()  # the N_k, or the P_k^T, each with its own update
    reduction: Reduction | None = None  # of a descriptor system
    second_order: SecondOrder | None = None
    # E and Z before solves or an SVD have changed them, which round otherwise on other ranks.
    given: tuple[Array, Array] | None = None
    caveats: Caveats = field(default_factory=Caveats)

    @property
    def team(self) -> Team:
        return self.A.team

    @property
    def is_assembled(self) -> bool:
        return are_assembled(self.A, self.M) and all(N.entries.is_assembled for N in self.couplings)

    @property
    def entering(self) -> Array:
        """All columns that enter the equations."""
        more = [self.load, self.update and self.update[0]]
        more += [(~N.uncoupled_rows() * N.row_sizes)[:, None] for N in self.couplings]
        return np.hstack([self.source, *(block for block in more if block is not None)])

    @property
    def observing(self) -> Array:
        """All columns that observe the unknowns."""
        return np.hstack([self.outputs, self.update[1]]) if self.update else self.outputs

    def with_blocks(self, of_entering: Map, of_observing: Map = np.asarray) -> SideData:
        return replace(
            self,
            source=of_entering(self.source),
            load=None if self.load is None else of_entering(self.load),
            outputs=of_observing(self.outputs),
            update=self.update and (of_entering(self.update[0]), of_observing(self.update[1])),
        )

    def with_matrices(
        self, function: Callable[[Operator, float], Operator], resources: ExitStack
    ) -> SideData:
        """With function(A, -1), function(M, 1) and function(other, 0), closing the old ones."""

        def mapped(old: Operator, sign: float) -> Operator:
            with closing(old):
                return resources.enter_context(closing(function(old, sign)))

        terms, couplings = (
            tuple(mapped(one, 0) for one in group) for group in (self.terms, self.couplings)
        )
        A, M = mapped(self.A, -1), self.M and mapped(self.M, 1)
        return replace(self, A=A, M=M, terms=terms, couplings=couplings)

    def r_factors(self) -> list[FactorPair]:
        """Of E and Z: in the user's norms, and then in the prepared ones if those differ."""
        views = [(self.source, self.initial)]
        if self.frame.changes_norms:
            views.insert(0, (self.frame.weigh(self.source), self.frame.restore(self.initial)))
        return [FactorPair(*(r_factor(self.team, block) for block in view)) for view in views]

    def whole_operator(self, resources: ExitStack) -> Operator:
        return resources.enter_context(closing(with_update(self.A, self.update)))

    def pencil(self, context: SolverContext, resources: ExitStack) -> Pencil:
        """Call its `choose_inner_product` next."""
        context, A = replace(context, structure=self.structure), self.whole_operator(resources)
        if self.M and self.reduction:
            constraints = self.reduction.constraints
            context = replace(context, counts=constraints.context.counts)
            pencil: Pencil = ConstrainedPencil(self.side, A, self.M, context, constraints)
        elif self.M and self.second_order:
            pencil = SecondOrderPencil(self.side, A, self.M, context, self.second_order)
        elif self.M and self.team.any(np.any(self.M.row_sizes == 0)):
            raise InputError(
                f"the mass matrix {self.side.mass} is singular: it has a zero row. pdse solves a "
                f"descriptor system only if {self.side.operator} has entries, and without a "
                "shifted_solver."
            )
        else:
            solvers = Pencil.solvers_for(self.side, A, self.M, context, self.solver)
            pencil = Pencil(self.side, A, self.M, solvers)
        return resources.enter_context(closing(pencil))


@dataclass(frozen=True)
class Reduction:
    """The side's blocks are then those of the differential unknowns."""

    constraints: Constraints
    feedthrough: Array | None  # from the source to the outputs, unless it is zero


@dataclass(frozen=True)
class Preparation:
    """The problem on its teams. Every method is collective over the world."""

    plan: Plan
    placement: Placement
    sides: Sides[SideData]
    source_core: SourceCore
    initial_core: Array
    curves: VaryingTerms | None  # all that depends on time, if more than S does
    memory: float  # bytes on this rank for the larger of its sides; a smaller one needs less
    notes: Notes
    resources: ExitStack  # which ends with the solve
    analyses: dict[bytes, Any] = field(default_factory=dict)  # which all solvers share

    def context(self, accuracy: Accuracy | None = None) -> SolverContext:
        """With counts of its own. Not collective."""
        policy, workspace = self.plan.policy, self.plan.options.workspace
        memory = policy.resources.for_workspace * self.sides.world.memory_per_rank
        return SolverContext(
            accuracy or Accuracy(policy.solvers.set_up_tolerance),
            policy.resources.for_factorization * self.memory,
            self.notes.pending.append,
            self.plan.options.petsc_options_prefix,
            policy.solvers,
            analyses=self.analyses,
            shelf=workspace._opened(memory) if workspace else Shelf(),
        )

    def mapped(self, function: Callable[[SideData], SideData]) -> Preparation:
        return replace(self, sides=self.sides.map(function))

    def varies(self, one: SideData, block: Array, rows: Array | bool = True) -> bool:
        """Whether these rows of A(t) block change with time. Collective over the side's team."""
        if self.curves is None:
            return False
        images = np.array([term.apply(block)[rows] for term in one.terms])
        sizes, directions = self.curves.variations(one.side)
        allowed = self.plan.consistency * np.tensordot(sizes, np.abs(images), 1)
        return one.team.any(np.any(np.abs(np.tensordot(directions, images, 1)) > allowed))
