"""Pole strategies. The sequence of poles is all that tells one Krylov space from another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from ..base.arrays import Array, norm
from ..base.choices import Krylov
from ..base.policy import current
from ..dense.projection import FactorPair
from ..errors import InputError, PdseError
from ..io.checkpoint.schema import PoleState
from ..parallel.timing import Phase, timed
from ..solvers.context import Singular, SolveFailed
from ..solvers.fill import is_volume
from . import greedy_poles, products
from .arnoldi import Arnoldi
from .basis import Basis
from .chain import suits
from .mirror_points import Rates
from .pole_selection import Choice, Plan, Repeated, Selection, Simultaneous, Sweep, Ways, select

_MOST_FAILURES = 3  # chosen: of solves in a row, each with a pole farther to the right


@dataclass(frozen=True)
class Solutions:
    """Approximate solutions for several poles, and in the last columns what they leave unsolved."""

    block: Array
    count: int  # of the former's columns


class Afresh:
    """The basis is to be built again."""


class Dense:
    """The basis is to be the whole space."""


Steps: TypeAlias = Sequence[Choice] | Simultaneous | Repeated | Solutions | Afresh | Dense


class Poles(Protocol):
    """Every method is collective over the side's team. The defaults suit a fixed sequence."""

    kind: Krylov
    other_decay: float = 0.0  # the `decay` of the other side, as of the last test
    warnings: tuple[str, ...] = ()

    def next(self, arnoldi: Arnoldi) -> Steps:
        """The poles of the next step, or several steps; or none, if it is still preparing some."""

    def step_singly(self) -> None:
        """Take one step at a time from now on."""
        return

    def failed(self, choice: Choice, error: SolveFailed, name: str) -> Choice:
        """What to try in place of a pole whose solve has failed; or raise."""
        raise PdseError(f"a linear solve with {name} failed: {error}") from error

    def with_pole(self, arnoldi: Arnoldi, pole: complex) -> Iterator[Choice]:
        """The steps that are worth taking while another space holds this pole's factorization."""
        return iter(())

    def after_step(self, arnoldi: Arnoldi) -> bool:
        """Whether the space now seems large enough, so that a test is due."""
        return False

    @property
    def decay(self) -> float:
        """The slowest rate at which the side is known to decay."""
        return 0.0

    @property
    def pole(self) -> complex | None:
        """The finite pole in use; None if the space has grown by products alone, or will."""
        return None

    @property
    def may_solve(self) -> bool:
        """Whether solves with A are possible and allowed."""
        return self.pole is not None

    @property
    def is_polynomial(self) -> bool:
        """Whether whole polynomials extend the space, in place of steps."""
        return False

    def give_up_polynomials(self) -> None:
        return

    def replan(self) -> None:
        """The block Q has changed by other steps than these."""
        return

    def restart(self) -> None:
        """The basis has been emptied."""
        return

    def state(self) -> PoleState | None:
        return None

    def restore(self, state: PoleState | None) -> None:
        return None


def weighted_start(arnoldi: Arnoldi, weights: FactorPair) -> Array | None:
    """E_m and Z_m as they count in X, each of norm 1; None if neither does."""
    source, initial = arnoldi.start()
    parts = [source @ weights.source, initial @ weights.initial]
    parts = [part / norm(part) for part in parts if part.any()]
    return np.hstack(parts) if parts else None


class BlockPoles(Poles):
    """Infinity alone: span {E, A E, A^2 E, ...}."""

    kind = Krylov.BLOCK

    def next(self, arnoldi: Arnoldi) -> Sequence[Choice]:
        return [Choice(None)]


class ExtendedPoles(Poles):
    """Infinity and zero in each step: span {E, A^-1 E, A E, A^-2 E, ...}."""

    kind = Krylov.EXTENDED

    def next(self, arnoldi: Arnoldi) -> Sequence[Choice]:
        return [Choice(None), Choice(0j)]

    @property
    def pole(self) -> complex:
        return 0j

    def failed(self, choice: Choice, error: SolveFailed, name: str) -> Choice:
        if isinstance(error, Singular):
            raise InputError(
                f"{name} is singular ({error}), and the extended Krylov space needs its inverse. "
                "Use krylov='auto', which shifts it."
            ) from error
        return super().failed(choice, error, name)


class AdaptivePoles(Poles):
    """Infinity first, and then what `select` chooses on the team's first rank."""

    kind = Krylov.RATIONAL

    def __init__(
        self, target: float, rates: Rates, weights: FactorPair, most_products: int | None
    ) -> None:
        """Up to `most_products` steps of products take the place of solves where they cost less.

        Unless it is None, any number take the place of solves that keep failing.
        """
        self._rates, self._weights, self._most_products = rates, weights, most_products
        self._target, self._may_batch = target, True
        self._is_dear: bool | None = None
        self._greedy_from = np.inf  # a width; like `_is_dear`, it is found for the first plan
        self.restart()

    def restart(self) -> None:
        self._sweep = Sweep(self._target)
        self._planned: list[Plan] = []
        self._failures = 0  # in a row
        self._is_dense = False

    def replan(self) -> None:
        self._planned, self._is_dense = [], False

    @property
    def _has_given_up(self) -> bool:
        return self._failures >= _MOST_FAILURES

    def next(self, arnoldi: Arnoldi) -> Steps:
        if arnoldi.size == 0 or self._has_given_up:
            return [Choice(None)]
        if not self._planned:
            self._plan(arnoldi)
        if self._is_dense:
            return Dense()
        planned = self._planned.pop(0)
        return [planned] if isinstance(planned, Choice) else planned

    def step_singly(self) -> None:
        self._may_batch, self._sweep = False, self._sweep.at(0j)
        self.replan()

    def failed(self, choice: Choice, error: SolveFailed, name: str) -> Choice:
        self._failures += 1
        self._planned = []
        # The pole may sit on an eigenvalue, and farther right the system is easier in any case.
        old = self._sweep.pole
        pole = complex(old.real * (1.7 * 10 ** (self._failures - 1)), old.imag)
        self._sweep = replace(self._sweep, pole=pole)
        if not self._has_given_up:
            return replace(choice, pole=pole)
        if self._most_products is None:
            return super().failed(choice, error, name)
        self.warnings = (
            f"linear solves with {name} failed ({error}), so its space grew by products alone, "
            "which is slower",
        )
        return replace(choice, pole=None)

    def after_step(self, arnoldi: Arnoldi) -> bool:
        if self._has_given_up:
            return False
        self._failures = 0
        return not self._planned and self._plan(arnoldi).is_resolved

    def with_pole(self, arnoldi: Arnoldi, pole: complex) -> Iterator[Choice]:
        if arnoldi.size == 0:
            yield Choice(None)
        self._sweep = self._sweep.at(pole)
        while True:
            before, selection = self._sweep, self._plan(arnoldi, may_batch=False)
            self.replan()
            if selection.is_resolved or selection.is_dense or selection.sweep.pole != pole:
                self._sweep = before
                return
            for one in selection.choices:
                if isinstance(one, Choice) and one.pole in (None, pole):
                    yield one

    def _plan(self, arnoldi: Arnoldi, may_batch: bool = True) -> Selection:
        pencil = arnoldi.pencil
        may_batch &= self._may_batch
        if self._is_dear is None:
            self._is_dear = not pencil.is_self_adjoint and is_volume(pencil.A.entries)
            self._greedy_from = greedy_poles.least_width(pencil, not self._rates.slowest)
        self._sweep = replace(self._sweep, is_dear=self._is_dear)
        width, ways = arnoldi.tail.shape[1], Ways()
        if may_batch:
            ways = Ways(
                subteams=pencil.solvers.subteams,
                may_repeat=suits(pencil, width),
                is_greedy=width > self._greedy_from,
            )
        side = products.PencilTraits(pencil.A.size, width, bool(pencil.M), pencil.is_self_adjoint)
        with timed(Phase.POLES):
            selection = arnoldi.team.on_root(self._select, arnoldi, side, ways)
        self._sweep, self._planned = selection.sweep, list(selection.choices)
        self._is_dense = selection.is_dense
        return selection

    def _select(self, arnoldi: Arnoldi, side: products.PencilTraits, ways: Ways) -> Selection:
        if (start := weighted_start(arnoldi, self._weights)) is None:
            return Selection((Choice(None),), True, self._sweep)
        T, H = np.vsplit(arnoldi.rough_relation, [arnoldi.size])
        if self._most_products and (selection := self._by_products(arnoldi.basis, side, T, H)):
            return selection
        # A choice costs size^3, and a step rows x size x width: on few rows, choose less often.
        many = current().resources.many_ranks
        ranks = arnoldi.team.size if arnoldi.team.size >= many else 1
        most = 1 + 16 * len(T) ** 2 * ranks // (side.rows * side.width)
        most = min(most, max(4, len(T) // (16 * side.width)))
        # With a rank for each column, a step costs about the same whatever its width.
        ways = replace(ways, most=most, keeps_width=ranks >= max(side.width, many))
        found = select(self._sweep, T, H, start, self._rates, self.other_decay, ways)
        dimension = arnoldi.basis.dimension
        may_fill = self._most_products is not None and arnoldi.basis.can_hold(dimension)
        is_slow = products.is_too_slow(len(T), dimension, found.sweep.residual, self._target)
        return replace(found, is_dense=may_fill and is_slow)

    def _by_products(
        self, basis: Basis, side: products.PencilTraits, T: Array, H: Array
    ) -> Selection | None:
        sweep = self._sweep
        can_fill = basis.can_hold(basis.dimension)
        if len(H) and can_fill and products.fills_at_once(side, basis.dimension):
            return Selection((Choice(None),), False, sweep, is_dense=True)
        may_fill = can_fill and basis.dimension <= products.DENSE
        if len(H) == 0 or (sweep.pole and (side.is_self_adjoint or not may_fill)):
            return None
        ritz = np.linalg.eigvalsh(T) if side.is_self_adjoint else np.linalg.eigvals(T)
        steps = 0
        if not sweep.pole:
            most = min(self._most_products or 0, basis.capacity // len(H))
            steps = products.steps_that_pay(
                side, ritz, norm(H, 2), self._rates.slowest, self._target, most
            )
        if steps:
            sweep = replace(sweep, decay=max(0.0, -float(ritz.real.max())))
            return Selection((Choice(None),) * steps, False, sweep)
        if may_fill and products.will_fill(ritz, basis.dimension):
            return Selection((Choice(None),), False, sweep, is_dense=True)
        return None

    @property
    def decay(self) -> float:
        return self._sweep.decay

    @property
    def pole(self) -> complex | None:
        return None if self._has_given_up else self._sweep.pole or None

    @property
    def may_solve(self) -> bool:
        return not self._has_given_up

    def state(self) -> PoleState:
        sweep = self._sweep
        return PoleState(
            target=sweep.target,
            noise=sweep.noise,
            real=sweep.pole.real,
            imaginary=sweep.pole.imag,
            steps_on_pole=sweep.steps_on_pole,
            steps_without_progress=sweep.steps_without_progress,
            lowest_excess=sweep.lowest_excess,
            decay=sweep.decay,
        )

    def restore(self, state: PoleState | None) -> None:
        if state:
            self._sweep = Sweep(
                target=min(state.target, self._sweep.target),
                noise=state.noise,
                pole=complex(state.real, state.imaginary),
                steps_on_pole=state.steps_on_pole,
                steps_without_progress=state.steps_without_progress,
                lowest_excess=state.lowest_excess,
                decay=state.decay,
            )


def poles_for(
    krylov: Krylov, can_shift: bool, target: float, rates: Rates, weights: FactorPair, steps: int
) -> tuple[Poles, str]:
    """The strategy for the user's `krylov`, and why it is that one. `steps` is the most."""
    match krylov:
        case Krylov.AUTO if can_shift:
            why = "because the matrix can be shifted"
            return AdaptivePoles(target, rates, weights, most_products=steps), why
        case Krylov.AUTO:
            return BlockPoles(), "because the operator can only multiply"
        case Krylov.RATIONAL:
            return AdaptivePoles(target, rates, weights, most_products=None), "as asked"
        case Krylov.EXTENDED:
            return ExtendedPoles(), "as asked"
        case Krylov.BLOCK:
            return BlockPoles(), "as asked"
