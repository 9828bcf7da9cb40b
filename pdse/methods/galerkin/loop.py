"""Hached and Jbilou's projection method: X(t) = V_A G(t) V_B^T on two growing Krylov spaces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ...accuracy.candidate import Candidate
from ...accuracy.verdict import Verdict, judge
from ...base.reason import Reason
from ...equations.stability import Stability
from ...parallel.assistance import with_assistance
from ...parallel.timing import Phase, timed
from ...run.observer import Observer
from .controller import Controller
from .spaces import Lifted, Spaces

T = TypeVar("T")


@dataclass(frozen=True)
class Approximation:
    lifted: Lifted
    stability: Stability
    candidate: Candidate  # on rank 0 only
    verdict: Verdict


def iterate(spaces: Spaces, controller: Controller, observer: Observer) -> Approximation:
    """Extend the spaces until X is good enough, or cannot become so. Collective."""

    def on_root(function: Callable[..., T], *arguments: object) -> T:
        with timed(Phase.SMALL):
            return spaces.world.broadcast(with_assistance(spaces.world, function, *arguments))

    target, ahead = max(spaces.steps, 1), None
    while True:
        # Extend the Arnoldi bases, solve the projected equation, and take its residual's norm.
        limit = spaces.extend(target, ahead, observer)
        test = on_root(controller.test, spaces.project(), spaces.steps, spaces.solves)
        observer.record(test.step, test.sizes, test.residual)
        target, ahead = test.next_step, test.ahead
        limit = limit if test.is_promising or limit else observer.pause()
        if not (test.is_promising or test.signs.suggests_growth or limit):
            continue

        # Prove that A and B amplify nothing that the bases have missed, or measure how much.
        stability = spaces.examiner.examine(test.signs, observer)
        if stability.has_grown:
            on_root(controller.forget)
            target = spaces.steps
            continue
        if not (test.is_promising or limit or stability.doubt):
            continue

        # Truncate G, form the factors, and let A and B judge them.
        observer.tell("verifying the answer")
        with observer.saving():
            surveys = spaces.survey()
            with timed(Phase.SMALL):
                candidate = with_assistance(spaces.world, controller.candidate, surveys)
            lifted = spaces.lift(candidate, stability.sides)
            verdict = on_root(
                judge, candidate, lifted.evidence, limit, stability.doubt, lifted.borders
            )
        if verdict.reason is Reason.ITERATING:
            observer.agree_on_stop()
            verdict = verdict.cut_short(stop) if (stop := observer.pause()) else verdict
        if verdict.reason is not Reason.ITERATING:
            return Approximation(lifted, stability, candidate, verdict)
        del lifted, candidate, surveys  # the factors are as large as the bases
        on_root(controller.tighten, verdict)
        spaces.apply(verdict)
