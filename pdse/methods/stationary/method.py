"""The stationary method, as the driver sees it."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np

from ...base.arrays import Array
from ...base.policy import GALERKIN
from ...base.side import Side
from ...dense.realization import Reached
from ...io.checkpoint import schema
from ...io.checkpoint.folder import Checkpoint, Piece, Saved
from ...krylov.pencil import Pencil
from ...krylov.reach import reachable_by_all
from ...krylov.space import Budget
from ...linalg.block_vectors import hstack, inner
from ...prepare.plan import Plan
from ...prepare.restore import Outcome
from ...prepare.side import Preparation, SideData
from ...run.checkpointer import OtherProblem, Snapshot
from ...run.observer import Observer
from ...spectrum.pilot import random_vector
from ...spectrum.ritz import BACKWARD_ERROR
from ..enriched_basis import EnrichedBasis
from ..method import Method, Work, pairing, require_own_spaces, with_truncate, work_of
from .approximation import Goal
from .certificate import acted_on, is_dissipative, weights_of
from .controller import Controller
from .loop import Answer, Rounds
from .space import StationarySpace, with_several_shifts

_SMALL_MATRICES = 400  # counted, roughly: the k x k matrices that rank 0 holds
_ROUNDING = 1e-11  # chosen: of a sum over the rows, on another number of ranks


class Stationary(Method):
    def __init__(self, preparation: Preparation, leader: Stationary | None = None) -> None:
        self.preparation, self._plan, sides = preparation, preparation.plan, preparation.sides
        self._generation, self._width = 0, len(np.asarray(preparation.source_core))
        self._pairing = pairing(leader.preparation, preparation) if leader else 1.0
        pencils = sides.each(self._pencil)
        reachable = sides.each(lambda one: self._reachable(one, pencils[one.side]))
        piloted = self._piloted_rows(pencils, reachable)
        counts = sides.collect(lambda one: one.team.sum(piloted[one.side].sum()) if piloted else 0)
        self._spaces = sides.map(
            lambda one: self._space(one, pencils[one.side], reachable[one.side], piloted)
        )
        rows = math.sqrt(counts[0] * counts[-1])
        is_self_adjoint = all(
            sides.collect(
                lambda one: (
                    pencils[one.side].is_self_adjoint and all(N.is_symmetric for N in one.couplings)
                )
            )
        )
        controller = Controller(self._plan.equation, self._goal(any(counts)), rows, is_self_adjoint)
        further = sum(sides.collect(lambda one: one.caveats.error))
        is_reduced = self._plan.data.role.is_reduced
        self._rounds = Rounds(self._spaces, controller, preparation.notes, further, is_reduced)

    def _pencil(self, one: SideData) -> Pencil:
        preparation = self.preparation
        plain = one.pencil(preparation.context(), preparation.resources)
        plain.choose_inner_product()
        pencil = with_several_shifts(plain)
        preparation.resources.callback(pencil.solvers.shifted.close)
        return pencil

    def _reachable(self, one: SideData, pencil: Pencil) -> Array:
        seeds = (
            np.hstack([one.source, one.initial]).any(axis=1) | self._plan.equation.needs_all_modes
        )
        return reachable_by_all(pencil, [pencil.A, *one.couplings], seeds)

    def _piloted_rows(
        self, pencils: dict[Side, Pencil], reachable: dict[Side, Array]
    ) -> dict[Side, Array]:
        """Empty with a certificate. If A and B have one, a mode can grow only by the couplings."""
        sides = self.preparation.sides
        if self._plan.equation.is_discrete:
            return reachable
        weights = weights_of(sides)

        def is_proven(one: SideData, has_couplings: bool) -> bool:
            pencil, couplings = pencils[one.side], one.couplings if has_couplings else ()
            # A mode outside the bases has rtol^2 of the source, and |X| >= |source| / 2 |A|.
            decay = self._plan.options.rtol / GALERKIN.error * pencil.top_rate
            rate, rows = -BACKWARD_ERROR * pencil.top_rate, reachable[one.side]
            return is_dissipative(pencil, rows, rate, couplings, weights[one.side], decay)

        if all(sides.collect(lambda one: is_proven(one, True))):
            return {}
        if not all(sides.collect(lambda one: is_proven(one, False))):
            return reachable
        rows = sides.each(lambda one: reachable[one.side] & acted_on(one))
        return rows if all(sides.collect(lambda one: one.team.any(rows[one.side].any()))) else {}

    def _space(
        self, one: SideData, pencil: Pencil, reachable: Array, piloted: dict[Side, Array]
    ) -> StationarySpace:
        plan, source = self._plan, one.source
        if piloted:
            source = hstack(source, random_vector(pencil, piloted[one.side], False, one.side))
        memory = plan.policy.resources.for_basis * self.preparation.memory
        columns = math.sqrt(self.preparation.sides.world.memory_of_root / (8 * _SMALL_MATRICES))
        budget = Budget(plan.options.max_iterations, memory, columns)
        operators, blocks = ([pencil.A], one.couplings), (source, plan.equation.used(one.outputs))
        basis = EnrichedBasis(pencil, operators, blocks, one.frame, reachable, budget)
        return StationarySpace(pencil, basis)

    def _goal(self, has_pilot: bool) -> Goal:
        plan, options = self._plan, self._plan.options
        exponents = self.preparation.sides.collect(lambda one: one.frame.exponent)
        core = np.asarray(self.preparation.source_core)
        return Goal(
            np.pad(plan.axis.sign * core, (0, int(has_pilot))),
            options.rtol,
            plan.scaled_atol(exponents[0] + exponents[-1]),
            plan.gains is not None,
            options.max_iterations,
        )

    @staticmethod
    def require_supported(plan: Plan) -> None:
        require_own_spaces(plan.options, f"an equation {plan.equation}")

    @staticmethod
    def resumed(plan: Plan, saved: Saved, folder: Checkpoint) -> Plan:
        if not isinstance(saved.state, schema.BasisState):
            raise OtherProblem("the kind of equation")
        return plan

    def where(self) -> str:
        return f"after step {self._rounds.count}"

    def progress(self) -> Hashable:
        return tuple(self._spaces.collect(lambda space: space.basis.count))

    def _fingerprints(self) -> dict[str, list[float]]:
        """Of the user's matrices, from products with fixed vectors."""

        def of_side(space: StationarySpace) -> dict[str, Array]:
            one, side = self.preparation.sides.own[space.side], space.side
            units, A = one.frame.units, space.pencil.A
            x = units.balance_unknowns(A.probe(2))
            onto = np.ldexp(hstack(*map(A.probe, (3, 4, 5))), units.equations[:, None])
            blocks = {
                side.operator: A.apply(x),
                side.mass: space.pencil.apply_mass(x),
                f"a term of {side.operator}": hstack(
                    x[:, :0], *(N.apply(x) for N in one.couplings)
                ),
                side.source: (one.given or [one.source])[0],
            }
            found = {name: inner(space.team, onto, block) for name, block in blocks.items()}
            return {f"the size of {side.operator}": np.array([A.size])} | found

        sides = self._spaces.collect(of_side)
        found = {"the number of sides": np.array([len(sides)])} | sides[0] | sides[-1]
        return {name: np.ravel(1.0 * values).tolist() for name, values in found.items()}

    def state(self, history: list[schema.Test]) -> Snapshot:
        """The bases, in the user's units."""
        widths = self._spaces.collect(lambda space: space.basis.count)
        state = schema.BasisState(self._fingerprints(), widths, self._rounds.count, history)
        pieces = [
            Piece(
                side,
                s.pencil.A.rows,
                s.basis.frame.units.restore_unknowns(s.basis.columns),
                s.basis.count,
            )
            for side, s in self._spaces.own.items()
        ]
        return Snapshot(Saved(state, self._spaces.world.size, []), pieces, self._generation)

    def restore(self, saved: Saved, folder: Checkpoint) -> None:
        state = saved.state
        assert isinstance(state, schema.BasisState)
        for name, now in self._fingerprints().items():
            then = state.fingerprints.get(name, [])
            if len(then) != len(now) or np.any(
                np.abs(np.subtract(then, now)) > _ROUNDING * np.abs(now).max(initial=0)
            ):
                raise OtherProblem(name)

        def restore(space: StationarySpace) -> None:
            block = np.zeros((len(space.basis.source), state.widths[space.side]), order="F")
            folder.read_columns(space.side, space.pencil.A.rows, block)
            space.basis.add(space.basis.frame.units.balance_unknowns(block))

        self._spaces.each(restore)
        # The columns have been orthogonalized anew, so all are written again.
        self._rounds.count, self._generation = state.rounds - 1, 1

    def work(self) -> list[Work]:
        return self._spaces.collect(lambda space: work_of(space.pencil, space.basis.operators))

    def _reached(self, found: Answer) -> Reached:
        side, (Y,) = self._rounds.controller.latest.sides[0], found.kept.mixings
        T, source = Y.T @ side.T[0] @ Y, Y.T @ side.source[:, : self._width]
        return Reached(T, source, found.error, self._pairing, side.size == side.dimension)

    def run(self, observer: Observer) -> Outcome:
        plan, world, found = self._plan, self._spaces.world, self._rounds.run(observer)
        cores, ranks = found.kept.core[None], np.array([len(found.kept.core)])
        outcome = Outcome(
            plan.axis.outputs,
            found.factors,
            found.R_factors,
            cores,
            ranks,
            found.verdict,
            self._rounds.count,
            reached=world.on_root(self._reached, found) if plan.data.role.is_reduced else None,
        )
        return with_truncate(outcome, found.R_factors, plan.options, GALERKIN, world)
