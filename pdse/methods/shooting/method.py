"""Shooting: whole periods by the method of windows, from starts that a small model corrects."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...api.options import Options
from ...base.arrays import EPS, Array, mixed, norm, norms, ratio, transposed, triangular_factor
from ...base.policy import GALERKIN
from ...base.side import Side
from ...dense.enriched import padded
from ...dense.truncation import compress, weighted_directions
from ...io.checkpoint import schema
from ...io.checkpoint.folder import Checkpoint, Piece, Saved
from ...linalg.block_vectors import combine, hstack
from ...parallel.timing import Phase, timed
from ...prepare.plan import Plan
from ...prepare.restore import Outcome
from ...prepare.side import Preparation
from ...run.checkpointer import OtherProblem, Snapshot
from ...run.observer import Observer
from ...spectrum.pilot import random_vector
from ..method import Method, Work, with_truncate
from ..windows.method import Windows
from ..windows.space import WindowSpace
from ..windows.steering import POLE_RATIO, pole_for
from .controller import KICK, Progress, ShootingController, Step, failed
from .model import Orbit

_TAUGHT = 1e-4  # chosen: the share of X along a period down to which the model's bases hold it
_ORBIT = 40  # chosen: the output times that the model looks at
_SLOW_DIRECTIONS, _MOST_POLES = 4, 8  # chosen: of the defect, from which slow modes are sought


class Shooting(Method):
    def __init__(self, preparation: Preparation, leader: object = None) -> None:
        self._plan = plan = preparation.plan
        everything = np.arange(len(plan.axis.outputs))
        inner = replace(plan, shown=everything, options=replace(plan.options, truncate=None))
        self._windows = Windows(replace(preparation, plan=inner))
        self._spaces, self._world = self._windows.spaces, preparation.sides.world
        self._bases = self._spaces.each(lambda space: copy.copy(space.basis))  # the model's
        self._spaces.each(lambda space: self._bases[space.side].clear())
        assert preparation.curves
        self._terms, rtol = preparation.curves, plan.options.rtol or Options.rtol
        self._controller = ShootingController(
            self._terms,
            rtol,
            plan.gains is not None,
            plan.options.max_iterations,
            plan.attempt.strictness,
        )
        self._progress, self._start, self._needs_model = Progress(), np.zeros((0, 0)), True

    require_supported = staticmethod(Windows.require_supported)

    @staticmethod
    def resumed(plan: Plan, saved: Saved, folder: Checkpoint) -> Plan:
        if "shooting_start" not in saved.members:
            raise OtherProblem("periodic")
        return Windows.resumed(plan, saved, folder)

    def where(self) -> str:
        return f"{self._windows.where()} of period {self._progress.periods + 1}"

    def progress(self) -> Hashable:
        return self._progress.periods, self._windows.progress()

    def work(self) -> list[Work]:
        return self._windows.work()

    def state(self, history: list[schema.Test]) -> Snapshot:
        """That of the windows, with the model's bases in the user's units."""
        inner = self._windows.state(history)
        pieces = [
            Piece(
                schema.MODEL + side, b.pencil.A.rows, b.frame.units.restore_unknowns(b.columns), 0
            )
            for side, b in self._bases.items()
        ]
        members = inner.saved.members | self._progress.members() | {"shooting_start": self._start}
        return Snapshot(replace(inner.saved, members=members), inner.pieces + pieces, None)

    def restore(self, saved: Saved, folder: Checkpoint) -> None:
        self._progress, start = Progress.of(saved.members), saved.members["shooting_start"]
        self.begin()
        self._windows.restore(saved, folder)

        def restore(space: WindowSpace) -> Array:
            basis = self._bases[space.side]
            block = np.zeros((len(space.factor), start.shape[space.side]), order="F")
            folder.read_columns(schema.MODEL + space.side, basis.pencil.A.rows, block)
            return basis.add(basis.frame.units.balance_unknowns(block))

        mappings = self._spaces.collect(restore)
        self._start = mappings[0] @ start @ mappings[-1].T

    def begin(self, fineness: float = 1.0) -> None:
        """The next period."""
        tolerance, spaces = self._progress.tolerance, self._spaces
        error = fineness * self._controller.assumed_error(self._progress) * norm(self._start)
        allowed = np.array([error / 50])
        kept = self._world.on_root(compress, self._start[None], allowed, len(spaces.all) == 1)

        def factor(space: WindowSpace) -> Array:
            rotation, rank = kept.rotation(space.side)
            return combine(self._bases[space.side].columns, rotation[:, :rank])

        self._start = kept.expand(slice(None))[0]
        self._windows.start_from(spaces.each(factor), kept.cores[0], error, tolerance)

    def _sizes(self) -> tuple[int, int]:
        counts = self._spaces.collect(lambda space: self._bases[space.side].count)
        return counts[0], counts[-1]

    def _added(self, factors: dict[Side, Array], stack: Array, shares: Array) -> Array:
        """The cores in the model's bases, which gain their directions down to these shares."""
        weighted = stack * ratio(norms(stack) > 0, shares * norms(stack))[:, None, None]

        def add(space: WindowSpace) -> Array:
            own = transposed(weighted) if space.side else weighted
            directions = space.team.on_root(weighted_directions, own)[0]
            return (
                self._bases[space.side].add(combine(factors[space.side], directions)) @ directions.T
            )

        mappings = self._spaces.collect(add)
        return mappings[0] @ stack @ mappings[-1].T

    def _add_slow_modes(self, space: WindowSpace, defect: Array) -> None:
        """They decay too little in a period to stand out. Poles go down to the slowest rate."""
        basis, typical, team = self._bases[space.side], space.pencil.typical, space.team
        mean = self._terms.typical[space.side]
        if space.is_small:
            return basis.fill()
        leading = team.on_root(np.linalg.svd, defect.T if space.side else defect)[0]
        noise = random_vector(typical, basis.reachable, False, self._progress.periods + 2)
        block = hstack(combine(basis.columns, leading[:, :_SLOW_DIRECTIONS]), noise)
        space.pencil.freeze(mean)
        for pole in pole_for(1 / self._terms.span, self._terms.span) / POLE_RATIO ** np.arange(
            _MOST_POLES
        ):
            for _ in range(2):
                count = basis.count
                basis.add(space.pencil.solve_shifted(float(pole), typical.apply_mass(block)))
                if basis.count == count:
                    return None
                block = basis.columns[:, count:].copy("F")
            rates = team.on_root(np.linalg.eigvals, mixed(mean, basis.projection().T))
            if np.abs(rates).min() > pole / 2:
                break
        return None

    def _step(self, outcome: Outcome, observer: Observer) -> Step:
        spaces, times, cores = self._spaces, self._plan.axis.elapsed, outcome.cores
        chosen = np.array([len(times) - 1])
        if self._needs_model:
            chosen = np.unique(np.searchsorted(times, times[-1] * np.linspace(0.01, 1, _ORBIT)))
        # All of the end, or the defect would not show what the start's truncation has dropped.
        shares = np.append(np.full(len(chosen) - 1, _TAUGHT), 100 * EPS)
        along = self._added(outcome.factors, cores[chosen], shares)
        if self._needs_model:
            defect = along[-1] - padded(self._start, along[-1].shape)
            spaces.each(lambda space: self._add_slow_modes(space, defect))
        sizes = self._sizes()
        stack = np.concatenate([padded(self._start[None], sizes), padded(along, sizes)])
        sides = spaces.collect_on_root(lambda space: self._bases[space.side].projection())
        R = [one[:, :k] for one, k in zip(outcome.R_factors, cores.shape[1:], strict=False)]
        outputs = times, np.array([norms(R[0] @ cores @ R[-1].T), norms(cores)])
        orbit = Orbit(np.append(0, times[chosen]), stack)
        given = self._progress, sides, orbit, outputs, outcome.verdict, self._needs_model
        with timed(Phase.SMALL):
            return self._world.on_root(self._controller.step, *given)

    def _kicked(self, start: Array) -> Array:
        """With a random change, which excites every mode."""

        def add(space: WindowSpace) -> Array:
            basis = self._bases[space.side]
            return basis.add(
                random_vector(basis.pencil, basis.reachable, basis.pencil.is_weighted, space.side)
            )

        columns = self._spaces.collect(add)
        return padded(start, self._sizes()) + KICK * norm(start) * columns[0] @ columns[-1].T

    def _shown(self, outcome: Outcome) -> Outcome:
        shown, values = self._plan.shown, outcome.source_values
        outcome = replace(
            outcome,
            times=outcome.times[shown],
            cores=outcome.cores[shown],
            ranks=outcome.ranks[shown],
            verdict=replace(outcome.verdict, error_estimate=outcome.verdict.error_estimate[shown]),
            source_values=None if values is None else values[shown],
            change_values=[one[shown] for one in outcome.change_values],
        )
        widths = outcome.cores.shape[1:]
        R = [triangular_factor(R[:, :k]) for R, k in zip(outcome.R_factors, widths, strict=False)]
        return with_truncate(outcome, R, self._plan.options, GALERKIN, self._world)

    def run(self, observer: Observer) -> Outcome:
        while True:
            outcome = self._windows.run(observer)
            if not outcome.is_whole:
                return replace(outcome, verdict=failed(outcome.verdict, outcome.verdict.causes[0]))
            observer.tell(f"period {self._progress.periods + 1} is solved")
            step = self._step(outcome, observer)
            if step.verdict:
                again = None if step.verdict.reason.is_converged else outcome.again
                return self._shown(replace(outcome, verdict=step.verdict, again=again))
            del outcome
            self._progress, self._needs_model = step.progress, step.needs_model
            is_kicked = step.progress.kicked == step.progress.periods + 1
            self._start = self._kicked(step.start) if is_kicked else step.start
            self.begin(step.fineness)
