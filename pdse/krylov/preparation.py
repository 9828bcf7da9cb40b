"""From one side's matrices, as the user gave them, to those of its pencil."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..linalg.ksp import LinearSolver, SolveFailed, SolverContext
from ..linalg.operator import Operator, are_assembled
from ..problem import Side
from .dirichlet import Nodes, initial_value_warnings
from .units import Units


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
    removal_error: float = 0.0  # relative, from taking Dirichlet nodes out
    # Of each row of the source's and the initial value's factor, from their compression:
    source_error: Array | None = None
    initial_error: Array | None = None
    warnings: tuple[str, ...] = ()
    hints: tuple[str, ...] = ()  # further warnings, if the run fails

    @property
    def is_assembled(self) -> bool:
        return are_assembled(self.A, self.M)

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

    def without_dirichlet_nodes(
        self, nodes: Nodes, prefix: str, context: SolverContext, resources: ExitStack
    ) -> Prepared:
        """Each becomes a decaying mode of its own, which nothing excites."""
        if nodes.count == 0:
            return self
        kept, team = ~nodes.rows[:, None], self.A.team
        initial, warnings = kept * self.initial, []
        if self.M and team.any((~kept * self.initial).any()):
            # While the nodes drop to zero, M x stays as it is in the other rows.
            warnings = initial_value_warnings(self.side, self.M, self.initial)
            moved = kept * self.M.apply(~kept * self.initial)
            solver = LinearSolver(nodes.decouple(self.M, 1), self.side.mass, prefix, context, True)
            try:
                with closing(solver), team.together():
                    initial = initial + solver.solve(moved)
            except SolveFailed:  # the pencil will say what is wrong with M
                return self
        return replace(
            self._mapped(nodes.decouple, resources),
            source=kept * self.source,
            initial=kept * initial,
            removal_error=nodes.error,
            warnings=tuple(warnings),
        )

    def in_units(self, units: Units, resources: ExitStack) -> Prepared:
        if units.is_identity:
            return self
        P = self.quadratic
        return replace(
            self._mapped(lambda operator, _: units.balance(operator), resources),
            source=np.ldexp(self.source, -units.equations[:, None]),
            initial=units.balance_unknowns(self.initial),
            quadratic=None if P is None else np.ldexp(P, units.unknowns[:, None]),
            units=units,
        )
