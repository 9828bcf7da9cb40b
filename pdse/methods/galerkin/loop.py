"""Hached and Jbilou's projection method: X(t) = V_A G(t) V_B^T on two growing Krylov spaces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from ...accuracy.candidate import Candidate
from ...accuracy.verdict import Verdict, judge
from ...base.interruption import interruption_point
from ...base.reason import Cause, Reason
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

    def verify(stability: Stability, limit: Cause | None) -> Approximation:
        with observer.saving():
            interruption_point()
            surveys = spaces.survey()
            interruption_point()
            with timed(Phase.SMALL):
                candidate = with_assistance(spaces.world, controller.candidate, surveys)
            lifted = spaces.lift(candidate, stability.sides)
            facts = lifted.evidence, limit, stability.doubt, lifted.borders, stability.ringing
            return Approximation(lifted, stability, candidate, on_root(judge, candidate, *facts))

    spaces.examiner.resume(observer)
    target, ahead = max(spaces.steps, 1), None
    while True:
        # Extend the Arnoldi bases, solve the projected equation, and take its residual's norm.
        limit = spaces.extend(target, ahead, observer)
        equation = spaces.project(), spaces.steps, spaces.solves
        test = observer.unless_stopped(on_root, controller.test, *equation)
        observer.record(test.step, test.sizes, test.residual)
        target, ahead = test.next_step, test.ahead
        limit = limit or spaces.out_of_memory(ahead)
        limit = limit if test.is_promising or limit else observer.pause()
        if not (test.is_promising or test.signs.suggests_growth or limit):
            continue

        # Prove that A and B amplify nothing that the bases have missed, or measure how much.
        stability = observer.unless_stopped(spaces.examiner.examine, test.signs, observer)
        if stability.has_changed:
            on_root(controller.forget)
            target = spaces.steps
            continue
        if not (test.is_promising or limit or stability.doubt):
            continue
        is_short = stability.shortfall > 1 and not (limit or stability.doubt)
        if is_short and (later := on_root(controller.aim_lower, stability.shortfall, test.sizes)):
            target = later
            continue

        # Truncate G, form the factors, and let A and B judge them.
        observer.tell("verifying the answer")
        found = observer.unless_stopped(verify, stability, limit)
        if (verdict := found.verdict).reason is not Reason.ITERATING:
            return found
        observer.agree_on_stop()
        if stop := observer.pause():
            return replace(found, verdict=verdict.cut_short(stop))
        del found  # the factors are as large as the bases
        on_root(controller.tighten, verdict)
        spaces.apply(verdict)
