"""Hached and Jbilou's projection method: X(t) = V_A G(t) V_B^T on two growing Krylov spaces."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from .krylov.pair import Lifted, SpacePair
from .krylov.stability import Stability, examine_growth
from .krylov.stabilization import Stabilization
from .parallel.assistance import with_assistance
from .parallel.timing import Phase, timed
from .projected.candidate import Candidate
from .projected.controller import Controller
from .projected.verdict import Verdict, judge
from .reason import Reason
from .run.observer import Observer

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome:
    lifted: Lifted
    stability: Stability
    candidate: Candidate  # on rank 0 only
    verdict: Verdict


def iterate(spaces: SpacePair, controller: Controller, observer: Observer) -> Outcome:
    """Extend the spaces until X is good enough, or cannot become so. Collective."""

    def root(function: Callable[..., T], *arguments: object) -> T:
        with timed(Phase.SMALL):
            return spaces.world.broadcast(with_assistance(spaces.world, function, *arguments))

    is_linear = spaces.terms.quadratic_core is None
    examine = (
        functools.partial(examine_growth, spaces) if is_linear else Stabilization(spaces).examine
    )
    target = max(spaces.steps, 1)
    while True:
        limit = spaces.extend(target, observer)
        estimate = root(controller.estimate, spaces.project(), spaces.steps, spaces.solves)
        limit, target = observer.after_test(estimate, limit), estimate.next_step
        if not (estimate.is_promising or estimate.suggests_growth or limit):
            continue
        stability = examine(estimate)
        if stability.has_grown:
            root(controller.forget)
            target = spaces.steps
            continue
        limit = stability.limit or limit
        if not (estimate.is_promising or limit):
            continue
        with observer.checkpointing():
            surveys = spaces.survey()
            with timed(Phase.SMALL):
                candidate = with_assistance(spaces.world, controller.candidate, surveys)
            lifted = spaces.lift(candidate, stability.sides)
            verdict = root(judge, candidate, lifted.evidence, limit, lifted.borders)
        if verdict.reason is Reason.ITERATING and (stop := observer.before_remedy()):
            verdict = verdict.cut_short(stop)
        if verdict.reason is not Reason.ITERATING:
            return Outcome(lifted, stability, candidate, verdict)
        del lifted, candidate, surveys  # the factors are as large as the bases
        root(controller.tighten, verdict)
        spaces.apply(verdict)
