"""The answer of a run through windows, from its archives and what rank 0 has kept."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array, ratio
from ...base.policy import WINDOWS
from ...base.reason import Cause
from ...base.side import Side
from ...dense.completion import Completion, direct_error, sizes_with_direct_part
from ...dense.source import Source
from ...dense.windowed_output import WindowedOutput, output_cores
from ...linalg.block_vectors import r_factor
from ...parallel.sides import Sides
from ...prepare.direct import borders_of
from ...prepare.restore import Outcome
from ...prepare.side import Preparation
from ..method import with_truncate
from .controller import WindowController
from .march import March, conclude, stricter
from .space import WindowSpace


@dataclass(frozen=True)
class Gathering:
    """Every method is collective."""

    preparation: Preparation
    spaces: Sides[WindowSpace]
    controller: WindowController
    source: Source | None  # C(u), if it has a direct part

    def _times(self, limit: Cause | None) -> tuple[Array, Array, float]:
        """The output times, the indices of the user's among them, and the time that was reached.

        That becomes an output too, if the run has ended early.
        """
        plan, world, controller = self.preparation.plan, self.spaces.world, self.controller
        axis = plan.axis
        count, elapsed = world.on_root(
            lambda: (len(controller.march.estimates), controller.march.time)
        )
        times, chosen = axis.outputs[:count], np.arange(len(axis.outputs))[plan.shown]
        chosen, end = chosen[chosen < count], float(axis.times_at(np.array(elapsed)))
        if limit and not (len(chosen) and axis.elapsed[chosen[-1]] == elapsed):
            mappings = self.spaces.collect_on_root(lambda s: s.archive.add(s.factor.copy("F")))
            world.on_root(controller.end_early, mappings)
            times, chosen = np.append(times, end), np.append(chosen, count)
        return times, chosen, end if limit else axis.end

    def _changes(self) -> list[Source | None]:
        """By side, if multipliers react to them."""
        terms, world = self.controller.terms, self.spaces.world

        def changes(side: Side) -> Source:
            return terms.as_source(lambda one: terms.changes(side, one))

        are_needed = self.spaces.collect(lambda space: bool(space.given.frame.changes))
        return [
            world.on_root(changes, side) if are_needed[side] else None for side in self.spaces.all
        ]

    def outcome(self, limit: Cause | None, rounds: int) -> Outcome:
        plan, spaces, world = self.preparation.plan, self.spaces, self.spaces.world
        times, chosen, end = self._times(limit)
        if self.source:  # the direct part is stated with the source in the bases
            sources = spaces.collect(lambda s: s.archive.add(s.basis.solved_source.copy("F")))
        factors = spaces.each(lambda space: space.archive.columns)
        R = spaces.collect(lambda s: r_factor(s.team, s.given.frame.restore(factors[s.side])))
        widths, is_symmetric = (R[0].shape[1], R[-1].shape[1]), len(R) == 1
        final: March = world.broadcast(self.controller.march)
        cores = world.on_root(lambda: output_cores(final.stretches, widths, is_symmetric)[chosen])
        ranks = np.concatenate([one.ranks for one in final.stretches])[chosen]
        estimates = final.estimates[chosen] + sum(spaces.collect(lambda s: s.given.caveats.error))

        completion, values, borders = Completion(changes=self._changes()), None, []
        terms, elapsed = self.controller.terms, np.abs(times[chosen] - plan.axis.start)
        change_values = []
        if self.source or any(completion.changes):
            present = terms.at(elapsed)
            change_values = [terms.changes(side, present) for side in spaces.all]
        if self.source:
            pencils = spaces.each(lambda space: space.pencil.typical)
            borders = borders_of(self.preparation, pencils, factors, sources)
            values = present.source
            completion = replace(
                completion, source=self.source, direct=[one.terms for one in borders]
            )
            # Where the direct part cancels the rest, the same error counts for more.
            rest, whole = world.on_root(sizes_with_direct_part, cores, elapsed, values, borders)
            own = ratio(world.on_root(direct_error, elapsed, values, borders), whole)
            is_worse = (whole < rest) | (own > estimates)
            estimates = estimates * np.maximum(ratio(rest, whole), 1) + own
            excess = ratio(estimates[is_worse], WINDOWS.error * plan.options.rtol)
            rough = ratio(estimates * whole, WINDOWS.excusable(whole, rest))[is_worse]
            final = replace(
                final,
                error_excess=float(excess.max(initial=final.error_excess)),
                rounding_excess=float(rough.max(initial=final.rounding_excess)),
            )
        dense = None
        if stretches := [one for one in final.stretches if len(one.edges)]:
            dense = WindowedOutput.of(stretches, widths, is_symmetric, (plan.axis.start, end))
        outcome = Outcome(
            times[chosen],
            factors,
            [one.R for one in borders] or R,
            cores,
            ranks,
            conclude(final, estimates, limit),
            rounds,
            dense,
            completion,
            values,
            change_values=change_values,
            is_whole=limit is None,
            again=None if limit else stricter(self.controller.goal, plan.attempt, final),
        )
        return with_truncate(outcome, R, plan.options, WINDOWS, world)
