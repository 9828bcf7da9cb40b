"""From one side's matrices, as the user gave them, to those of its pencil."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..linalg.ksp import LinearSolver, SolveFailed, SolverContext
from ..linalg.operator import Operator, are_assembled
from ..linalg.updated import UpdatedOperator
from ..linalg.user_solver import ShiftedFunction
from ..problem_data import Side
from .direct import Direct, solve_beside_zero_rows
from .dirichlet import Nodes, initial_value_warnings
from .pencil import Pencil
from .units import Units

_Map = Callable[[Array], Array]


@dataclass(frozen=True)
class Prepared:
    """This rank's part. The matrices are closed with the stack that is passed along."""

    side: Side
    A: Operator
    M: Operator | None
    source: Array
    initial: Array
    units: Units
    quadratic: Array | None = None  # P, of a Riccati equation
    update: tuple[Array, Array] | None = None  # U and V, until `updated` has put them into A
    load: Array | None = None  # M Z, if that is given in place of Z
    solver: ShiftedFunction | None = None
    feedthrough: Array | None = None  # of a descriptor system, from the source to P
    direct: Direct | None = None  # in a Sylvester equation, if the source has such a part
    may_jump: bool = False  # whether `initial` may differ from Z
    removal_error: float = 0.0  # relative, from taking Dirichlet nodes or algebraic unknowns out
    # Of each row of the source's and the initial value's factor, from their compression:
    source_error: Array | None = None
    initial_error: Array | None = None
    warnings: tuple[str, ...] = ()
    hints: tuple[str, ...] = ()  # further warnings, if the run fails

    @property
    def is_assembled(self) -> bool:
        return are_assembled(self.A.entries, self.M)

    @property
    def has_weights(self) -> bool:
        """Whether the user's norms differ from those of the basis."""
        return self.units.has_weights

    def pencil(self, units: Units, prefix: str, context: SolverContext) -> Pencil:
        solver = self.solver and self.solver.in_units(units.unknowns, units.equations)
        return Pencil(self.side, self.A, self.M, units, prefix, context, solver)

    @property
    def inputs(self) -> Array:
        """All columns that enter the equations."""
        more = (self.load, self.update and self.update[0])
        return np.hstack([self.source, *(block for block in more if block is not None)])

    @property
    def outputs(self) -> Array | None:
        """All columns that observe the unknowns."""
        blocks = [
            one for one in (self.quadratic, self.update and self.update[1]) if one is not None
        ]
        return np.hstack(blocks) if blocks else None

    def with_blocks(self, of_equations: _Map, of_outputs: _Map = np.asarray) -> Prepared:
        """With the maps applied to the `inputs` and to the `outputs`."""
        return replace(
            self,
            source=of_equations(self.source),
            load=None if self.load is None else of_equations(self.load),
            quadratic=None if self.quadratic is None else of_outputs(self.quadratic),
            update=self.update and (of_equations(self.update[0]), of_outputs(self.update[1])),
        )

    def updated(self, resources: ExitStack) -> Prepared:
        if self.update is None:
            return self
        A = resources.enter_context(closing(UpdatedOperator(self.A, *self.update)))
        return replace(self, A=A, update=None)

    def _mapped(
        self, function: Callable[[Operator, float], Operator], resources: ExitStack
    ) -> Prepared:
        """With function(A, -1) and function(M, 1) in place of A and M, which are closed."""

        def mapped(old: Operator, sign: float) -> Operator:
            new = function(old, sign)
            resources.callback(new.close)
            old.close()
            return new

        return replace(self, A=mapped(self.A, -1), M=self.M and mapped(self.M, 1))

    def with_dirichlet_data(self, rows: Array, prefix: str, context: SolverContext) -> Prepared:
        """With the source moved off these nodes, which follow it at once, into the direct part.

        Nodes that M knows nothing of are left to be algebraic unknowns like any other.
        """
        A, M, team, kept = self.A, self.M, self.A.team, ~rows[:, None]
        if not team.any(self.source[rows].any()):
            return self
        data = np.zeros_like(self.source, order="F")
        data[rows] = -self.source[rows] / A.diagonal()[rows, None]
        if M and not team.any(M.apply(data).any()):
            return self
        if M:  # M D = 0 in the other rows, so that the data's derivative does not enter
            try:
                with closing(M.scaled(1.0 * ~rows, np.ones(len(rows)))) as others, team.together():
                    data = solve_beside_zero_rows(others, data, self.side.mass, prefix, context)
            except SolveFailed:  # the pencil will say what is wrong with M
                return self
        source = self.source + A.apply(data)
        if self.update:
            source += self.update[0] @ team.sum(self.update[1].T @ data)
        return replace(self, source=kept * source, direct=Direct.of_data(data))

    def without_dirichlet_nodes(
        self, nodes: Nodes, prefix: str, context: SolverContext, resources: ExitStack
    ) -> Prepared:
        """Each becomes a decaying mode of its own, which nothing excites."""
        if nodes.count == 0:
            return self
        kept, team = ~nodes.rows[:, None], self.A.team
        initial, warnings = kept * self.initial, []
        may_jump = team.any((~kept * self.initial).any())
        if self.M and may_jump:
            # While the nodes drop to zero, M x stays as it is in the other rows.
            is_zero = ~self.direct.data.any(axis=1, keepdims=True) if self.direct else True
            warnings = initial_value_warnings(self.side, self.M, is_zero * self.initial)
            moved = kept * self.M.apply(~kept * self.initial)
            solver = LinearSolver(nodes.decouple(self.M, 1), self.side.mass, prefix, context, True)
            try:
                with closing(solver), team.together():
                    initial = initial + solver.solve(moved)
            except SolveFailed:  # the pencil will say what is wrong with M
                return self
        return replace(
            self._mapped(nodes.decouple, resources).with_blocks(kept.__mul__, kept.__mul__),
            initial=kept * initial,
            may_jump=may_jump,
            removal_error=nodes.error,
            warnings=tuple(warnings),
        )

    def in_units(self, units: Units, resources: ExitStack) -> Prepared:
        if units.is_identity:
            return self
        balanced = self._mapped(lambda operator, _: units.balance(operator), resources).with_blocks(
            lambda block: np.ldexp(block, -units.equations[:, None]),
            lambda block: np.ldexp(block, units.unknowns[:, None]),
        )
        return replace(balanced, initial=units.balance_unknowns(self.initial), units=units)
