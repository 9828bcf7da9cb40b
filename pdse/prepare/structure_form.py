"""Finding M x'' + D x' + K x in a first-order pencil, and its Dirichlet nodes.

It is found by the entries, so also in files: A = [[0, I], [-K, -D]] with the mass diag(I, M), or
the transposes. Those are p' = -K v and M v' = p - D v, which is the same system for p = -K x.
"""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import EPS, Array, Sparse, canonical_csr
from ..linalg.operator import Operator, diagonal_rows
from ..parallel.rows import Rows, even_layout, own_rows
from ..parallel.team import Team
from ..solvers.quadratic import by_turns
from .dirichlet_nodes import Nodes, find_nodes, half_applied_warnings, heavy_rows, uncoupled
from .plan import Plan
from .side import SideData


@dataclass(frozen=True)
class Halves:
    """From the rows [x; v] to each rank's equal share of both, and back."""

    team: Team
    given: Array  # the layout
    layout: Array  # of either half

    def _layouts(self) -> list[Array]:
        size = self.layout[-1]
        return [self.given.clip(0, size), (self.given - size).clip(0, size)]

    def split(self, local: Array | Sparse) -> list[Any]:
        cut = int(np.diff(self._layouts()[0])[self.team.rank])
        parts = zip(self._layouts(), (local[:cut], local[cut:]), strict=True)
        return [Rows(self.team, *part).moved(self.layout).local for part in parts]

    def blocks(self, operator: Operator) -> list[Sparse]:
        """The four, by rows."""
        size = int(self.layout[-1])
        halves = self.split(operator.local_rows())
        return [one for half in halves for one in (half[:, :size], half[:, size:])]

    def interleave(self, block: Array) -> Array:
        return by_turns(*self.split(block))

    def restore(self, block: Array) -> Array:
        parts = zip(self._layouts(), (block[::2], block[1::2]), strict=True)
        moved = [Rows(self.team, self.layout, part).moved(to).local for to, part in parts]
        return np.asfortranarray(np.vstack(moved))


def _recognised(one: SideData, halves: Halves) -> tuple[list[Sparse], bool] | None:
    """This rank's rows of M, D and K; and whether the pencil is the transposed one."""
    team, size = one.team, int(halves.layout[-1])
    rows = own_rows(team, halves.layout)
    identity = diagonal_rows(np.ones(rows.stop - rows.start), rows.start, size)

    def are_zero(*blocks: Sparse) -> bool:
        return not team.any(any(block.count_nonzero() for block in blocks))

    corner, upper, lower, last = halves.blocks(one.A)
    first, *beside, M = halves.blocks(one.M) if one.M else (identity, identity)
    if not are_zero(corner, first - identity, *beside):
        return None
    if are_zero(upper - identity):
        return [M, -last, -lower], False
    return ([M, -last, -upper], True) if are_zero(lower - identity) else None


@dataclass(frozen=True)
class Form:
    halves: Halves
    M: Operator
    D: Operator
    K: Operator
    is_transposed: bool
    nodal: int  # the unknowns of a node, which no rank cuts through

    @classmethod
    def of(cls, one: SideData, resources: ExitStack) -> Form | None:
        team, size = one.team, one.A.size // 2
        if one.A.size % 2 or not one.is_assembled or one.solver or one.load is not None:
            return None
        if team.any(one.A.diagonal()[: max(size - one.A.rows.start, 0)].any()):
            return None
        nodal = one.structure.block_size if size % one.structure.block_size == 0 else 1
        halves = Halves(team, one.A.layout, nodal * even_layout(size // nodal, team.size))
        if not (found := _recognised(one, halves)):
            return None
        rows = (Rows(team, halves.layout, canonical_csr(one)) for one in found[0])
        M, D, K = (resources.enter_context(closing(Operator.of_rows(one))) for one in rows)
        return cls(halves, M, D, K, found[1], nodal)

    def _started(self, initial: Array) -> Array:
        """Less what is rounding both in size and in energy, as a deflection under a penalty is."""
        parts, team = self.halves.split(initial), self.K.team
        if self.is_transposed:
            return np.hstack(parts)

        def without_rounding(x: Array, form: Operator) -> Array:
            size, energy = team.sum([np.sum(x * y, axis=0) for y in (x, form.apply(x))])
            own = np.abs(form.diagonal())[:, None] * x**2
            return x * ((x**2 > (1e3 * EPS) ** 2 * size) | (own > EPS * energy))

        return np.hstack(list(map(without_rounding, parts, (self.K, self.M))))

    def nodes(self, one: SideData, plan: Plan) -> Nodes:
        """Those of the static problem: with a penalty, or uncoupled and with 1 or 0 in K."""
        M, D, K, team = self.M, self.D, self.K, one.team
        is_dual, ones = plan.data.role.is_dual, np.ones(len(K.row_sizes))
        entering, observing = (
            np.hstack(self.halves.split(x)) for x in (one.entering, one.observing)
        )
        initial = (not plan.options.project_initial) * self._started(one.initial)
        with closing(K.scaled(-ones, ones)) as A:
            times = plan.axis.elapsed**2
            found = find_nodes(A, M, entering, 0 * initial, observing, times, 0.0, is_dual)
        blocks = np.hstack([entering, observing])
        rows = found.rows
        if team.any((heavy := heavy_rows(K, M, blocks)).any()):
            rows = rows | (heavy & heavy_rows(D, M, blocks))
        # A penalty withstands a force, but not a source in x' = v.
        moving = self.halves.split(one.observing if is_dual else one.entering)[0]
        rows = rows & ~initial.any(axis=1) & ~moving.any(axis=1)
        is_idle = ~(observing if is_dual else np.hstack([entering, initial])).any(axis=1)
        if team.any((may_be := is_idle & np.isin(np.abs(K.diagonal()), (0, 1))).any()):
            is_held = uncoupled([M, D, K])[is_dual]
            is_mesh = team.any(np.any(~is_held & (M.row_sizes != 1)))
            rows |= may_be & is_held & is_mesh
        return replace(found, rows=rows, count=int(team.sum(rows.sum())))

    def warnings(self) -> list[str]:
        pairs = (self.M, "the mass"), (self.D, "the damping")
        return [
            text
            for matrix, name in pairs
            for text in half_applied_warnings(self.K, matrix, "the stiffness", name)
        ]
