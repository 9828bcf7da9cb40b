"""From the user's matrices to a pair of empty spaces, each on its team."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from ..linalg.ksp import TIGHTEST, Accuracy, SolveCounts, SolverContext
from ..options import Krylov, Options
from ..parallel.timing import Phase, timed
from ..projected.criterion import Criterion
from ..projected.terms import Terms
from .descriptor.preparation import Descriptor
from .pair import SpacePair
from .pencil import Pencil
from .placement import Placement, SideRows
from .plan import Plan
from .poles import poles_for
from .preparation import Prepared
from .side_setup import as_given, prepare_any, with_dirichlet_data
from .space import Budget, Space
from .terms import fit_terms

# Chosen: the shares of a rank's memory. The rest is for the matrices and the answer's factors.
FOR_FACTORIZATION, FOR_BASIS = 1 / 2, 1 / 4
# Counted, roughly: the k x k matrices that rank 0 holds, and those for each output time.
_SMALL_MATRICES, _PER_OUTPUT = 200, 6
TIGHT = 1e-12  # chosen: the tolerance of iterative solves that must serve any rtol


@contextmanager
def open_spaces(
    placement: Placement, sides: list[SideRows], plan: Plan, leader: SpacePair | None = None
) -> Iterator[tuple[SpacePair, list[Criterion]]]:
    """The spaces, and the test in the user's units and then in the balanced ones, if they differ.

    All that PETSc holds is destroyed at the end. The list is emptied, to free the user's layout.
    If a `leader` with the same placement has the same pencil, the spaces follow its poles.
    """
    world, options, notes = placement.world, plan.options, list[str]()
    with ExitStack() as resources, world.together():
        team = leader.team if leader else resources.enter_context(placement.team())
        moved = [placement.to_team(sides.pop(0)) for _ in placement.sides]
        memory = world.memory_per_rank / max(len(placement.own_sides), 1)
        matrices = _SMALL_MATRICES + _PER_OUTPUT * len(plan.axis.outputs)
        columns = math.sqrt(world.memory_of_root / (8 * matrices))
        budget = Budget(options.max_iterations, FOR_BASIS * memory, columns)

        counts = {side: SolveCounts() for side in placement.own_sides}  # of the constraints

        def context(accuracy: Accuracy) -> SolverContext:
            return SolverContext(accuracy, FOR_FACTORIZATION * memory, notes.append)

        with timed(Phase.SETUP):
            with team.together():
                prepared = {
                    side: as_given(placement, moved[side], team, plan, resources)
                    for side in placement.own_sides
                }
            prepared, nodes = with_dirichlet_data(
                placement, team, prepared, plan, context(Accuracy(TIGHT))
            )
            with team.together():
                for side, one in prepared.items():
                    prepared[side] = prepare_any(
                        one,
                        nodes[side],
                        plan,
                        replace(context(Accuracy(TIGHT)), counts=counts[side]),
                        resources,
                    )
            structures = [rows.structure for rows in moved]
            del moved
            terms, criteria = fit_terms(placement, team, prepared, plan, notes)
            tolerance, spaces = criteria[-1].relative_tolerance, {}
            with team.together():
                for side, one in prepared.items():
                    units = replace(one.units, has_weights=len(criteria) > 1)
                    structure = structures[side].mapped(units.balance_unknowns)
                    solvers = replace(context(_accuracy(tolerance, options)), structure=structure)
                    if isinstance(one, Descriptor):
                        solvers = replace(solvers, counts=counts[side])
                    pencil = one.pencil(units, options.petsc_options_prefix, solvers)
                    resources.callback(pencil.close)
                    follows = leader and pencil.borrow_solvers(leader.spaces[side].pencil)
                    pencil.prepare()
                    pencil.is_weighted &= plan.saved is None or plan.saved.is_weighted(side)
                    spaces[side] = _space(pencil, one, terms, tolerance, plan, budget)
                    if leader and follows:
                        leader.spaces[side].follower = spaces[side]
                    del one
        del prepared, structures
        world.meet()
        yield (
            SpacePair(placement, team, spaces, terms, plan.axis, options.max_iterations, notes),
            criteria,
        )


def _accuracy(tolerance: float, options: Options) -> Accuracy:
    """Of iterative solves, at first. A checkpoint may be resumed with a tighter rtol."""
    if options.checkpoint:
        return Accuracy(TIGHT)
    return Accuracy(min(max(tolerance / 100, TIGHTEST), 1e-6), may_relax=True)


def _space(
    pencil: Pencil, one: Prepared, terms: Terms, tolerance: float, plan: Plan, budget: Budget
) -> Space:
    # Chosen: each side may use a third of the tolerance, and truncation the rest.
    target, weights = tolerance / 3, terms.weights()[pencil.side]
    krylov = Krylov(plan.options.krylov)
    poles, why = poles_for(krylov, pencil.can_shift, target, plan.rates, weights, budget.steps)
    weighted = f", orthogonal in {pencil.mass_name}" if pencil.is_weighted else ""
    pencil.note(f"{pencil.name}: {poles.kind} Krylov space{weighted}, {why}")
    return Space(pencil, one, poles, budget, is_steady=not plan.axis.slowest_rate)
