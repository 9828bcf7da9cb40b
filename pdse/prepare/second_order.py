"""The transformation that finds M x'' + D x' + K x in a first-order pencil, and keeps it.

It is found by the entries, so also in files: A = [[0, I], [-K, -D]] with the mass diag(I, M), or
the transposes. Those are p' = -K v and M v' = p - D v, which is the same system for p = -K x.
"""

from __future__ import annotations

import math
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import EPS, Array, Sparse, canonical_csr
from ..base.choices import Krylov, Stop
from ..base.side import Side
from ..io.checkpoint.schema import Removal
from ..krylov.pencil import Pencil
from ..linalg.block_vectors import column_norms
from ..linalg.operator import Operator, diagonal_rows
from ..linalg.structure import Structure
from ..parallel.rows import Rows, even_layout, own_rows
from ..parallel.team import Team
from ..solvers.context import SolveFailed, SolverContext
from ..solvers.factorization import System
from ..solvers.factory import LinearSolver, linear_solver
from ..solvers.quadratic import SecondOrder, by_turns
from ..spectrum.certificates import proves
from .dirichlet_nodes import Nodes, find_nodes, uncoupled
from .frame import Undo
from .plan import Plan
from .side import Preparation, SideData
from .units import Units


def keep_structure(preparation: Preparation) -> Preparation:
    """The paper's spaces, its test and the error bound are stated in the mass matrix's norm."""
    plan = preparation.plan
    options = plan.options
    is_papers = options.stop == Stop.OUTPUTS or options.krylov in (Krylov.BLOCK, Krylov.EXTENDED)
    if is_papers or options.error_bound or preparation.curves or plan.removal is not Removal.ALL:
        return preparation
    return preparation.mapped(lambda one: _structured(one, preparation) or one)


@dataclass(frozen=True)
class _Halves:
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


def _recognised(one: SideData, halves: _Halves) -> tuple[list[Sparse], bool] | None:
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


def _without_nodes(
    one: SideData, matrices: list[Operator], halves: _Halves, plan: Plan
) -> tuple[Nodes, SideData]:
    """Those of the static problem: with a penalty, or uncoupled and with 1 or 0 in K."""
    M, _, K = matrices
    is_dual, ones = plan.data.role.is_dual, np.ones(len(K.row_sizes))
    entering, initial, observing = (
        np.hstack(halves.split(block)) for block in (one.entering, one.initial, one.observing)
    )
    with closing(K.scaled(-ones, ones)) as A:
        found = find_nodes(
            A, M, entering, 0 * initial, observing, plan.axis.elapsed**2, 0.0, is_dual
        )
    rows = found.rows & ~initial.any(axis=1)
    is_idle = ~(observing if is_dual else np.hstack([entering, initial])).any(axis=1)
    if one.team.any((may_be := is_idle & np.isin(np.abs(K.diagonal()), (0, 1))).any()):
        is_held = uncoupled(matrices)[is_dual]
        is_mesh = one.team.any(np.any(~is_held & (M.row_sizes != 1)))
        rows |= may_be & is_held & is_mesh
    nodes = replace(found, rows=rows, count=int(one.team.sum(rows.sum())))
    return nodes, replace(one, caveats=one.caveats.plus(found.error))


def _solver_if_definite(
    operator: Operator, name: str, context: SolverContext, side: Side, is_mass: bool
) -> LinearSolver | None:
    """Of a copy, if the matrix is proven to be symmetric positive definite."""
    team, ones = operator.team, np.ones(len(operator.row_sizes))
    if not operator.is_symmetric or team.any(np.any(operator.diagonal() <= 0)):
        return None
    system = System.named(operator.scaled(ones, ones), name, context, is_mass)
    solver = linear_solver(system)
    with suppress(SolveFailed), team.together():
        if (count := solver.inertia()) == 0:
            return solver
        if count is None:
            with closing(operator.scaled(-ones, ones)) as A:
                pencil = Pencil(side, A, None, Pencil.solvers_for(side, A, None, context))
                if proves(pencil, ones > 0, -EPS * pencil.top_rate, math.inf):
                    return solver
    solver.close()
    return None


def _first_order(own: SecondOrder) -> list[Operator]:
    """A and the mass, with the rows x_0, v_0, x_1, ..."""
    K = own.K
    identity = diagonal_rows(np.ones(len(K.row_sizes)), K.rows.start, K.size)

    def operator(blocks: dict[tuple[int, int], Sparse]) -> Operator:
        local = sum(
            sp.kron(block, sp.coo_array(([1.0], ([row], [column])), shape=(2, 2)), "coo")
            for (row, column), block in blocks.items()
        )
        return Operator.of_rows(Rows(K.team, 2 * K.layout, canonical_csr(local)))

    return [
        operator({(0, 1): identity, (1, 0): -K.local_rows(), (1, 1): -own.D.local_rows()}),
        operator({(0, 0): identity, (1, 1): own.M.local_rows()}),
    ]


def _structured(one: SideData, preparation: Preparation) -> SideData | None:
    """None if it has another form, or no energy: M or K is not symmetric positive definite."""
    team, size, context = one.team, one.A.size // 2, preparation.context()
    if one.A.size % 2 or not one.is_assembled or one.solver or one.load is not None:
        return None
    if team.any(one.A.diagonal()[: max(size - one.A.rows.start, 0)].any()):
        return None
    nodal = one.structure.block_size if size % one.structure.block_size == 0 else 1
    halves = _Halves(team, one.A.layout, nodal * even_layout(size // nodal, team.size))
    if not (found := _recognised(one, halves)):
        return None

    with ExitStack() as resources, team.together():

        def owned(item: Any) -> Any:
            return item and resources.enter_context(closing(item))

        matrices = [
            owned(Operator.of_rows(Rows(team, halves.layout, canonical_csr(x)))) for x in found[0]
        ]
        nodes, one = _without_nodes(one, matrices, halves, preparation.plan)
        if nodes.count:
            matrices = [owned(nodes.decouple(matrix, 1)) for matrix in matrices]
        structure = replace(one.structure.mapped(lambda x: halves.split(x)[0]), block_size=nodal)
        own, quiet = (
            SecondOrder(matrices[0], matrices[1], matrices[2], structure),
            context.without_log(),
        )
        if not (mass := _solver_if_definite(own.M, one.side.mass, quiet, one.side, True)):
            return None
        mass.close()
        stiffness = replace(quiet, structure=structure)
        if not (
            solver := _solver_if_definite(own.K, one.side.operator, stiffness, one.side, False)
        ):
            return None
        with closing(solver), team.together():
            one = _in_turns(one, halves, np.repeat(~nodes.rows, 2)[:, None])
            one = _for_positions(one, own.K, solver) if found[1] else one
        for old in filter(None, (one.A, one.M)):
            old.close()
        A, M = map(owned, _first_order(own))
        preparation.resources.push(resources.pop_all())
    context.note(f"{one.side.operator}: a second-order system, solved in the norm of its energy")
    return replace(one, A=A, M=M, second_order=own, structure=Structure())


def _in_turns(one: SideData, halves: _Halves, kept: Array) -> SideData:
    def moved(block: Array) -> Array:
        return kept * halves.interleave(block)

    initial, undo = moved(one.initial), Undo(halves.restore, halves.restore, is_permutation=True)
    frame = replace(one.frame, units=Units.of_user(len(initial))).then(undo)
    return replace(one.with_blocks(moved, moved), initial=initial, frame=frame)


def _for_positions(one: SideData, K: Operator, solver: LinearSolver) -> SideData:
    """From the transposed pencil's forces p to x = -K^-1 p."""

    def forces(block: Array) -> Array:
        return by_turns(-K.apply(block[::2]), block[1::2])

    def positions(block: Array) -> Array:
        return by_turns(-solver.solve(block[::2]), block[1::2])

    # Forces that come from smooth positions have lost the digits that K cancels.
    load = 1 + K.probe()
    defect, size = column_norms(one.team, np.hstack([K.apply(solver.solve(load)) - load, load]))
    return replace(
        one.with_blocks(positions, forces),
        initial=positions(one.initial),
        caveats=one.caveats.plus(defect / size),
        given=(one.source, one.initial),
        frame=one.frame.then(Undo(forces, forces)),
    )
