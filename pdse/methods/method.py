"""What the driver asks of a method."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from ..api.options import Options
from ..base.arrays import Array, norms, numerical_ranks, ratio, symmetric_part
from ..base.choices import Krylov, Stop
from ..base.policy import Promise
from ..base.reason import truncated_too_much
from ..dense.truncation import cut
from ..errors import InputError
from ..io.checkpoint.folder import Checkpoint, Saved
from ..krylov.pencil import Pencil
from ..linalg.operator import Operator
from ..parallel.team import Team
from ..prepare.plan import Plan
from ..prepare.restore import Outcome
from ..prepare.side import Preparation, SideData
from ..run.checkpointer import Resumable
from ..run.observer import Observer

Work: TypeAlias = tuple[int, int, int]  # factorizations, solves and products


def work_of(pencil: Pencil, operators: Iterable[Operator]) -> Work:
    counts = pencil.solvers.counts
    return counts.factorizations, counts.solves, sum(one.products for one in operators)


def require_own_spaces(options: Options, what: str) -> None:
    """Refuse what only the paper's method has."""
    unsupported = {
        f"integrator={options.integrator!r}": not options.integrator.is_exact,
        f"krylov={options.krylov!r}": options.krylov not in (Krylov.AUTO, Krylov.RATIONAL),
        f"stop={options.stop!r}": options.stop != Stop.INTERVAL,
        f"norm={options.norm!r}": options.norm != "fro",
        "error_bound": options.error_bound,
    }
    if given := [name for name, is_given in unsupported.items() if is_given]:
        raise InputError(f"{given[0]} does not work for {what}; leave it out")


def pairing(primal: Preparation, dual: Preparation) -> float:
    """About the largest |z^T M x|, for x and z of norm 1 in their prepared units."""

    def largest(own: SideData) -> float:
        if own.second_order:  # whose pairing is the energy's own inner product
            return 1.0
        exponents = own.frame.units.equations + primal.sides.own[own.side].frame.units.unknowns
        return own.team.largest(np.ldexp(own.M.row_sizes if own.M else 1.0, exponents))

    return dual.sides.collect(largest)[0]


def _truncated(cores: Array, R: list[Array], truncate: float) -> tuple[Array, Array, Array]:
    """The cores with the user's own truncation, their ranks, and their relative changes."""
    left, right = R[0], R[-1]
    kept = np.array([cut(core, (left, right), truncate) for core in cores])
    kept = symmetric_part(kept) if len(R) == 1 else kept
    small = left @ kept @ right.T
    ranks = numerical_ranks(small, truncate / 2)
    return kept, ranks, ratio(norms(left @ (cores - kept) @ right.T), norms(small))


def with_truncate(
    outcome: Outcome, R: list[Array], options: Options, promise: Promise, world: Team
) -> Outcome:
    """With the user's own truncation, if there is one. `R` is by side, for the cores' bases."""
    if not options.truncate:
        return outcome
    cores, ranks, changes = world.on_root(_truncated, outcome.cores, R, options.truncate)
    verdict = replace(outcome.verdict, error_estimate=outcome.verdict.error_estimate + changes)
    allowed = promise.error * (options.rtol or Options.rtol)
    if verdict.reason.is_converged and np.any(changes > allowed):
        cause = truncated_too_much(options.truncate)
        verdict = replace(verdict, reason=cause.reason, causes=(cause,))
    return replace(outcome, cores=cores, ranks=np.minimum(outcome.ranks, ranks), verdict=verdict)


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
