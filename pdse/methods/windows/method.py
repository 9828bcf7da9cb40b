"""The method of windows, as the driver sees it."""

from __future__ import annotations

import math
from collections.abc import Hashable
from contextlib import closing
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...base.side import Side
from ...errors import InputError
from ...io.checkpoint import schema
from ...io.checkpoint.folder import Checkpoint, Piece, Saved
from ...krylov.space import Budget
from ...linalg.block_vectors import r_factor
from ...prepare.direct import has_direct_part, require_solvable
from ...prepare.plan import Attempt, Plan
from ...prepare.restore import Outcome
from ...prepare.side import Preparation, SideData
from ...run.checkpointer import OtherProblem, Snapshot
from ...run.observer import Observer
from ..method import Method, Work, require_own_spaces, work_of
from ..stationary.certificate import weights_of
from .controller import WindowController
from .gathering import Gathering
from .identity import WindowIdentity
from .loop import march
from .march import Goal
from .pencil import VaryingPencil
from .space import WindowSpace
from .state import march_of, members_of

_SMALL_MATRICES = 2000  # counted, roughly: the k x k matrices of a window on rank 0


class Windows(Method):
    def __init__(self, preparation: Preparation, leader: object = None) -> None:
        assert preparation.curves
        self._preparation, self._plan, self._terms = (
            preparation,
            preparation.plan,
            preparation.curves,
        )
        self._world = preparation.sides.world
        self._source = None  # C(u), if it has a direct part
        if has_direct_part(preparation):
            self._source = self._world.on_root(self._terms.as_source, lambda one: one.source)
            require_solvable(preparation, self._source)
        columns = math.sqrt(self._world.memory_of_root / (8 * _SMALL_MATRICES))
        weights = weights_of(preparation.sides)
        self.spaces = preparation.sides.map(
            lambda one: self._space(one, weights[one.side], columns)
        )
        self._controller = self._new_controller()
        if self._plan.options.checkpoint:
            self._identity = WindowIdentity.of(self.spaces, self._terms, self._plan)

    def _space(self, one: SideData, weights: Array, columns: float) -> WindowSpace:
        preparation, plan = self._preparation, self._plan
        typical = one.pencil(preparation.context(), preparation.resources)
        typical.choose_inner_product()
        pencil = preparation.resources.enter_context(closing(VaryingPencil(typical, one.terms)))
        memory = plan.policy.resources.for_basis * preparation.memory / 2  # beside the archive
        budget = Budget(plan.options.max_iterations, memory, columns)
        space = WindowSpace(pencil, one, plan, weights, budget)
        preparation.resources.callback(space.guards.close)
        return space

    def _new_controller(self) -> WindowController:
        plan, spaces, options = self._plan, self.spaces, self._plan.options
        exponents = spaces.collect(lambda space: space.given.frame.exponent)
        goal = Goal(
            plan.axis.elapsed,
            plan.axis.horizon,
            options.rtol,
            plan.scaled_atol(exponents[0] + exponents[-1]),
            options.atol,
            options.dense_output,
            options.max_iterations,
            self._world.memory_per_rank / 4,
            None if plan.gains is None else self._terms.gains,
        )
        factors = spaces.collect(lambda space: r_factor(space.team, space.basis.solved_source))
        return WindowController(self._terms, factors, goal, plan.axis, plan.attempt.strictness)

    def start_from(
        self, factors: dict[Side, Array], core: Array, error: float, rtol: float
    ) -> None:
        """Let the next run take this initial value, with an error of this norm, and this rtol."""
        self._plan = replace(self._plan, options=replace(self._plan.options, rtol=rtol))
        self._preparation = replace(self._preparation, plan=self._plan)
        self._terms = replace(self._terms, initial_core=core)
        self.spaces.each(lambda space: space.start_from(factors[space.side]))
        self._controller = self._new_controller()
        self._controller.march = replace(self._controller.march, error_outside=error)

    @staticmethod
    def require_supported(plan: Plan) -> None:
        options = plan.options
        if math.isinf(plan.axis.outputs[-1]):
            raise InputError("there is no steady state for matrices that depend on time")
        what = (
            "matrices that depend on time"
            if plan.data.is_varying
            else "this equation at finite times"
        )
        require_own_spaces(options, what)

    @staticmethod
    def resumed(plan: Plan, saved: Saved, folder: Checkpoint) -> Plan:
        if not isinstance(state := saved.state, schema.WindowState):
            raise OtherProblem("the kind of equation, or whether its matrices depend on time")
        attempt = Attempt(state.pass_number, state.strictness, state.earlier_excess)
        return replace(plan, attempt=attempt, removal=state.removal)

    def where(self) -> str:
        return self._world.on_root(lambda: f"at {self._controller.where}")

    def progress(self) -> Hashable:
        return self._plan.attempt.number, self._world.on_root(lambda: self._controller.march.time)

    def state(self, history: list[schema.Test]) -> Snapshot:
        """That at the last window's end. The columns are stored in the user's units."""
        widths = self.spaces.collect(lambda s: (s.factor.shape[1], s.archive.columns.shape[1]))
        (factors, archives), attempt = map(list, zip(*widths, strict=True)), self._plan.attempt
        state = schema.WindowState(
            self._identity.settings,
            self._identity.stored_fingerprints,
            attempt.number,
            attempt.strictness,
            attempt.earlier_excess,
            factor_widths=factors,
            archive_widths=archives,
            history=history,
            removal=self._plan.removal,
        )
        pieces = [
            Piece(kind + side, s.given.A.rows, s.given.frame.units.restore_unknowns(block), 0)
            for side, s in self.spaces.own.items()
            for kind, block in ((0, s.factor), (schema.ARCHIVE, s.archive.columns))
        ]
        members = members_of(self._controller.march) if self._world.is_root else {}
        return Snapshot(Saved(state, self._world.size, [], members), pieces, None)

    def restore(self, saved: Saved, folder: Checkpoint) -> None:
        state = saved.state
        assert isinstance(state, schema.WindowState)
        if difference := next(self._identity.differences(state), None):
            raise OtherProblem(difference)

        def restore(space: WindowSpace) -> Array:
            blocks = []
            for kind, widths in ((0, state.factor_widths), (schema.ARCHIVE, state.archive_widths)):
                block = np.zeros((len(space.factor), widths[space.side]), order="F")
                folder.read_columns(kind + space.side, space.given.A.rows, block)
                blocks.append(space.given.frame.units.balance_unknowns(block))
            space.factor = blocks[0]
            return space.archive.add(blocks[1])

        self._controller.march = march_of(saved.members, self.spaces.collect(restore))

    def work(self) -> list[Work]:
        return self.spaces.collect(lambda space: work_of(space.pencil.typical, space.pencil.terms))

    def run(self, observer: Observer) -> Outcome:
        limit = march(self.spaces, self._controller, observer, self._preparation.notes)
        gathered = Gathering(self._preparation, self.spaces, self._controller, self._source)
        return gathered.outcome(limit, len(observer.history))
