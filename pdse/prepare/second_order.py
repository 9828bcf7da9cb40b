"""The transformation that keeps a second-order system's structure, and takes out its nodes."""

from __future__ import annotations

import math
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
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
from ..linalg.updated import sum_of_terms
from ..parallel.rows import Rows
from ..solvers.context import SolveFailed, SolverContext
from ..solvers.factorization import System
from ..solvers.factory import LinearSolver, linear_solver
from ..solvers.quadratic import SecondOrder, by_turns
from ..spectrum.certificates import proves
from .dirichlet import decoupled
from .dirichlet_nodes import Nodes
from .frame import Undo
from .side import Preparation, SideData
from .structure_form import Form, Halves
from .units import Units


def keep_structure(preparation: Preparation) -> Preparation:
    """The paper's spaces, its test and the error bound are stated in the mass matrix's norm."""
    plan, options = preparation.plan, preparation.plan.options
    if plan.removal is not Removal.ALL:
        return preparation
    is_papers = options.stop == Stop.OUTPUTS or options.krylov in (Krylov.BLOCK, Krylov.EXTENDED)
    may_keep = not (is_papers or options.error_bound or preparation.curves)

    def transformed(one: SideData) -> SideData:
        with ExitStack() as resources, one.team.together():
            if not (form := Form.of(one, resources)):
                return one
            nodes = _lasting(one, form.nodes(one, plan), preparation)
            one = replace(one, caveats=one.caveats.plus(nodes.error, form.warnings()))
            if options.project_initial and nodes.count:
                x, v = form.halves.split(one.initial)
                v = nodes.stopped(form.M, v, one.side.mass, preparation.context())
                one = replace(one, initial=form.halves.restore(by_turns(x, v)))
            if may_keep and (structured := _structured(one, form, nodes, preparation)):
                return structured
            rows = form.halves.restore(np.repeat(1.0 * nodes.rows, 2)[:, None])[:, 0] > 0
            return decoupled(one, replace(nodes, rows=rows), preparation) if nodes.count else one

    return preparation.mapped(transformed)


def _lasting(one: SideData, nodes: Nodes, preparation: Preparation) -> Nodes:
    """Those that are nodes also where any coefficient of A(t) is least or largest."""
    rows = nodes.rows
    for coefficients in preparation.curves.extremes() if preparation.curves and nodes.count else ():
        with ExitStack() as resources, one.team.together():
            A, update = sum_of_terms(one.terms, coefficients[one.side])
            then = replace(one, A=resources.enter_context(closing(A)), update=update)
            form = Form.of(then, resources)
            rows = rows & (form.nodes(then, preparation.plan).rows if form else False)
    return replace(nodes, rows=rows, count=int(one.team.sum(rows.sum())))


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


def _structured(
    one: SideData, form: Form, nodes: Nodes, preparation: Preparation
) -> SideData | None:
    """None if it has no energy: M or K is not symmetric positive definite."""
    team, halves, context = one.team, form.halves, preparation.context()
    with ExitStack() as resources, team.together():

        def owned(item: Any) -> Any:
            return resources.enter_context(closing(item))

        structure = one.structure.mapped(lambda x: halves.split(x)[0])
        structure, quiet = replace(structure, block_size=form.nodal), context.without_log()
        M, D, K = (owned(nodes.decouple(matrix, 1)) for matrix in (form.M, form.D, form.K))
        own = SecondOrder(M, D, K, structure)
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
            one = _for_positions(one, own.K, solver) if form.is_transposed else one
        if preparation.plan.data.role.is_reduced:  # whose bound needs the error in the energy too
            one = replace(one, frame=one.frame.then(Undo()))
        for old in filter(None, (one.A, one.M)):
            old.close()
        A, M = map(owned, _first_order(own))
        preparation.resources.push(resources.pop_all())
    context.note(f"{one.side.operator}: a second-order system, solved in the norm of its energy")
    return replace(one, A=A, M=M, second_order=own, structure=Structure())


def _in_turns(one: SideData, halves: Halves, kept: Array) -> SideData:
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
