"""The Galerkin method, as the driver sees it."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...api.solution import Analysis
from ...base.arrays import Array
from ...dense.completion import Completion
from ...dense.realization import Reached
from ...equations.dense_output import DenseOutput
from ...equations.sylvester import ProjectedSylvester
from ...io.checkpoint import schema
from ...io.checkpoint.folder import Checkpoint, Piece, Saved
from ...krylov import kept_basis
from ...krylov.reach import growing_row_warnings
from ...krylov.space import Space
from ...parallel.timing import Phase, timed
from ...prepare.plan import Plan
from ...prepare.restore import Outcome
from ...prepare.side import Preparation
from ...run.checkpointer import OtherProblem, Snapshot
from ...run.observer import Observer
from ..method import Method, Work, pairing, work_of
from .bound import bound_error
from .identity import SavedChoices, identify, require_same
from .loop import Approximation, iterate
from .setup import set_up
from .spaces import Spaces


class Galerkin(Method):
    spaces: Spaces

    def __init__(self, preparation: Preparation, leader: Galerkin | None = None) -> None:
        self.spaces, self._controller = set_up(preparation, leader.spaces if leader else None)
        self._plan, self._sides = self.spaces.preparation.plan, self.spaces.sides
        self._pairing = (
            pairing(leader.spaces.preparation, self.spaces.preparation) if leader else 1.0
        )
        if self._plan.options.checkpoint:
            self._identity = identify(self.spaces)

    @staticmethod
    def resumed(plan: Plan, saved: Saved, folder: Checkpoint) -> Plan:
        if not isinstance(saved.state, schema.State):
            raise OtherProblem("the kind of equation, or whether its matrices depend on time")
        identity = saved.state.identity
        return replace(plan, earlier=SavedChoices(folder, identity), removal=identity.removal)

    def where(self) -> str:
        return f"after step {self.spaces.steps}"

    def progress(self) -> Hashable:
        return tuple(self._sides.collect(lambda space: space.steps))

    def state(self, history: list[schema.Test]) -> Snapshot:
        found = self._sides.collect(lambda s: (s.state(), s.arnoldi.state(), s.restarts))
        states, arrays, restarts = map(list, zip(*found, strict=True))
        pieces = []
        for side, space in self._sides.own.items():
            rows, units = space.pencil.A.rows, self.spaces.given[side].frame.units
            pieces.append(Piece(int(side), rows, space.arnoldi.basis.columns, space.arnoldi.size))
            if not units.is_identity:
                exponents = np.column_stack([units.unknowns, units.equations])
                pieces.append(Piece(schema.UNITS + side, rows, exponents, 2))
        state = schema.State(self._identity, states, history)
        return Snapshot(Saved(state, self._sides.world.size, arrays), pieces, sum(restarts))

    def restore(self, saved: Saved, folder: Checkpoint) -> None:
        state = saved.state
        assert isinstance(state, schema.State)
        require_same(state.identity, self._identity, str(self._plan.options.checkpoint))

        def restore(space: Space) -> int:
            arnoldi, arrays = space.arnoldi, saved.arrays[space.side]
            columns = arnoldi.basis.reserve(len(arrays.gram))
            folder.read_columns(space.side, space.pencil.A.rows, columns)
            arnoldi.restore(arrays)
            caveats = self.spaces.given[space.side].caveats
            is_compressed = caveats.source_error is not None or caveats.initial_error is not None
            width = arnoldi.source.shape[1] + arnoldi.initial.shape[1]
            if is_compressed or width != arrays.start.shape[1]:
                arnoldi.restate_start()
            space.restore(state.spaces[space.side])
            return space.steps

        self.spaces.steps = max(self._sides.collect(restore))

    def begin(self) -> None:
        self._sides.each(kept_basis.begin)
        self.spaces.steps = max(self._sides.collect(lambda space: space.steps))
        if self._plan.options.workspace and not self.spaces.steps:
            self._controller.leave_margin()

    def _approximation(self, observer: Observer) -> Approximation:
        """No run fails for what a workspace has lent it, and only a sound basis goes back there."""
        spaces, at_first = self.spaces, self._controller.state
        found = iterate(spaces, self._controller, observer)
        is_lent = any(self._sides.collect(lambda space: space.is_recalled))
        if is_lent and not found.verdict.reason.is_converged and not observer.agree_on_stop():
            del found
            self._sides.each(Space.start_afresh)
            spaces.steps, self._controller.state = 0, at_first
            found = iterate(spaces, self._controller, observer)
        if found.verdict.reason.is_converged and self._plan.options.workspace:
            self._sides.each(spaces.keep)
        return found

    def work(self) -> list[Work]:
        return self._sides.collect(lambda space: work_of(space.pencil, [space.pencil.A]))

    def run(self, observer: Observer) -> Outcome:
        plan, spaces, world = self._plan, self.spaces, self._sides.world
        found, shown = self._approximation(observer), plan.shown
        verdict, lifted = found.verdict, found.lifted
        warnings = [*itertools.chain(*self._sides.collect(_warnings))]
        warnings += [*found.stability.warnings, *verdict.warnings]
        causes = verdict.causes and (*verdict.causes, *found.stability.suspicions)
        bound, log_norms = None, plan.options.log_norms
        if plan.options.error_bound:
            with timed(Phase.BOUND):
                bounded = bound_error(spaces, found.candidate, lifted.evidence, log_norms)
            bound, log_norms = bounded.values[shown], bounded.log_norms
            warnings += bounded.warnings
        dense, completion, values = None, Completion(), None
        axis = replace(plan.axis, outputs=plan.axis.outputs[shown])
        if plan.options.dense_output:
            span = axis.start, axis.end
            dense = world.on_root(
                lambda: DenseOutput.of(plan.equation, found.candidate.trajectory, span)
            )
        if lifted.borders:
            completion = Completion(spaces.terms.source, [one.terms for one in lifted.borders])
            values = world.on_root(spaces.terms.source_at, axis)
        estimate = verdict.error_estimate[shown]
        return Outcome(
            axis.outputs,
            lifted.factors,
            lifted.R_factors,
            lifted.truncation.cores[shown],
            lifted.truncation.ranks[shown],
            replace(verdict, error_estimate=estimate, causes=causes, warnings=tuple(warnings)),
            spaces.steps,
            dense,
            completion,
            values,
            bound,
            log_norms,
            self._analysis(lifted.equation),
            world.on_root(self._reached, found) if plan.data.role.is_reduced else None,
        )

    def _reached(self, found: Approximation) -> Reached:
        side, (Y, rank) = (
            found.candidate.trajectory.equation.left,
            found.lifted.truncation.rotation(0),
        )
        T, source = Y[:, :rank].T @ side.T @ Y[:, :rank], Y[:, :rank].T @ side.source
        return Reached(T, source, found.verdict.last_error, self._pairing, len(side.H) == 0)

    def _analysis(self, equation: ProjectedSylvester) -> Analysis | None:
        """What pdse.bounds needs. It uses up the spaces, whose memory the answer's factors need."""
        projections, placement = (equation.left, equation.right), self.spaces.preparation.placement

        def remainder(space: Space) -> tuple[Array, Array]:
            frame = self.spaces.given[space.side].frame
            units, (L, R) = frame.units, space.arnoldi.remainder(projections[space.side])
            if self.spaces.given[space.side].second_order:
                return frame.restore(L), frame.restore(R)
            return np.ldexp(L, units.equations[:, None]), units.balance_unknowns(R)

        def has_other_unknowns(space: Space) -> bool:
            one = self.spaces.given[space.side]
            return bool(one.reduction or (one.second_order and one.frame.changes_norms))

        is_constrained = any(self._sides.collect(has_other_unknowns))
        on_teams = {} if is_constrained else self._sides.each(remainder)
        self._sides.each(Space.free)
        if is_constrained:
            return None
        moved = [
            [
                placement.to_user(side, part, len(projections[side].H))
                for part in on_teams.get(side) or (None, None)
            ]
            for side in self._sides.all
        ]
        return Analysis(equation, tuple((first, second) for first, second in (moved[0], moved[-1])))


def _warnings(space: Space) -> list[str]:
    return [*growing_row_warnings(space.pencil, space.reachable), *space.poles.warnings]
