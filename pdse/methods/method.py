"""What the driver asks of a method."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias

from ..io.checkpoint.folder import Checkpoint, Saved
from ..krylov.pencil import Pencil
from ..linalg.operator import Operator
from ..prepare.plan import Plan
from ..prepare.restore import Outcome
from ..prepare.side import Preparation
from ..run.checkpointer import Resumable
from ..run.observer import Observer

Work: TypeAlias = tuple[int, int, int]  # factorizations, solves and products


def work_of(pencil: Pencil, operators: Iterable[Operator]) -> Work:
    counts = pencil.solvers.counts
    return counts.factorizations, counts.solves, sum(one.products for one in operators)


class Method(Resumable, Protocol):
    """All is collective. It is made for one attempt, whose Preparation holds its resources."""

    def __init__(self, preparation: Preparation, leader: Any = None) -> None:
        """It may share its factorizations with a `leader` of its kind, on the same teams."""

    @staticmethod
    def require_supported(plan: Plan) -> None:
        """Refuse options that it cannot honour."""
        return

    @staticmethod
    def resumed(plan: Plan, saved: Saved, folder: Checkpoint) -> Plan:
        """With what the checkpoint fixes. Raises OtherProblem."""

    def begin(self) -> None:
        """Unless it has been restored."""
        return

    def run(self, observer: Observer) -> Outcome: ...

    def work(self) -> list[Work]:
        """By side."""
