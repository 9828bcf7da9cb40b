"""X = V_A G V_B^T on bases that grow by the directions of its residual."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...base.arrays import Array, gram_factor
from ...base.reason import Cause, Conclusion
from ...base.side import Side
from ...linalg.block_vectors import combine, inner, r_factor
from ...parallel.sides import Notes, Sides
from ...parallel.timing import Phase, timed
from ...run.observer import Observer
from .approximation import Truncated
from .controller import Controller, Decision
from .space import StationarySpace

T = TypeVar("T")


@dataclass(frozen=True)
class Answer:
    factors: dict[Side, Array]  # this rank's rows on its team
    R_factors: list[Array]  # by side, in the user's units
    kept: Truncated
    verdict: Conclusion
    error: float  # as a norm in the prepared units


@dataclass
class Rounds:
    """All is collective."""

    spaces: Sides[StationarySpace]
    controller: Controller
    notes: Notes
    further: float  # the relative error of the set-up
    is_reduced: bool  # whether a model will be projected on the answer's factor
    count: int = 0

    def _root(self, function: Callable[..., T], *arguments: object) -> T:
        with timed(Phase.SMALL):
            return self.spaces.world.on_root(function, *arguments)

    def _answer(self, limit: Cause | None) -> Answer:
        spaces, controller = self.spaces, self.controller

        @np.errstate(all="ignore")
        def judged() -> tuple[Truncated, Conclusion, Array]:
            kept = controller.latest.truncated(self.is_reduced)
            return kept, *controller.latest.judged(kept, self.further, limit)

        def factor(space: StationarySpace) -> Array:
            mixing = kept.mixings[space.side]
            return combine(space.basis.columns[:, : len(mixing)], mixing)

        def R_of(space: StationarySpace) -> Array:
            own, frame = factors[space.side], space.basis.frame
            if frame.changes_norms:
                return r_factor(space.team, frame.restore(own))
            return gram_factor(inner(space.team, own, own))

        kept, verdict, errors = self._root(judged)
        with timed(Phase.VERIFY):
            factors = spaces.each(factor)
            return Answer(factors, spaces.collect(R_of), kept, verdict, float(errors[1]))

    def _enrich(self, decision: Decision, observer: Observer) -> Cause | None:
        spaces = self.spaces
        solves = itertools.chain(
            *(space.enrich(decision.enrichments[side]) for side, space in spaces.own.items())
        )
        while True:
            is_done = True
            with spaces.team.together():  # the teams work with no word between them
                for _ in solves:
                    if spaces.team.any(observer.after_step()):
                        is_done = False
                        break
            observer.agree_on_stop()
            if (stop := observer.pause()) or not spaces.world.any(not is_done):
                return stop

    def run(self, observer: Observer) -> Answer:
        spaces = self.spaces
        while True:
            self.count += 1
            sides = spaces.collect_on_root(lambda space: space.basis.projection())
            given = sides, spaces.collect(lambda space: space.held), self.count
            decision = observer.unless_stopped(self._root, self.controller.test, *given)
            self.notes.log(spaces.collect(lambda _: self.notes.pending[:]))
            observer.record(self.count, decision.sizes, decision.residual)
            if decision.is_over:
                with observer.saving():
                    return self._answer(decision.limit)
            if stop := self._enrich(decision, observer):
                return self._answer(stop)
