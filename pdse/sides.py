"""The two sides of the equation, each on its own team of ranks, seen from the whole world."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, gram_factor, ratio
from .errors import InputError
from .inputs import Inputs, SideInput, layout_of
from .krylov.pencil import Pencil
from .krylov.space import Plan, Space
from .limits import node_memory
from .lowrank import Factor
from .parallel import convert, tall
from .parallel.linear import SolverContext
from .parallel.operator import Operator, check_products, wrap
from .parallel.rows import Rows, even_layout
from .parallel.runtime import phase
from .parallel.team import Team
from .projected.equation import Equation, Projection
from .projected.residual import Measured
from .projected.truncation import Truncation
from .settings import Settings

T = TypeVar("T")
log = logging.getLogger("pdse")


def divide_ranks(size: int, work: list[float]) -> list[range]:
    """The ranks of each side, in proportion to its work."""
    if size == 1 or len(work) == 1:
        return [range(size)] * len(work)
    first = min(max(round(size * work[0] / sum(work)), 1), size - 1)
    return [range(first), range(first, size)]


def _work(side: SideInput, world: Team) -> float:
    """Orthogonalization grows with the rows, and the solves with the nonzeros."""
    matrices = [item for item in (side.operator, side.mass) if isinstance(item, Rows)]
    return 5 * side.source.shape[0] + float(world.sum(sum(item.local.size for item in matrices)))


def _layout(side: SideInput, owners: range, world: Team) -> Array:
    pinned = [
        layout_of(item, world) for item in (side.operator, side.mass) if convert.is_petsc(item)
    ]
    if len(pinned) == 2 and not np.array_equal(pinned[0], pinned[1]):
        raise InputError("the shell matrices {} and {} have different layouts".format(*side.names))
    return pinned[0] if pinned else even_layout(side.source.shape[0], world.size, owners)


def _moved(side: SideInput, layout: Array) -> SideInput:
    def move(item: Any) -> Any:
        if not isinstance(item, Rows):
            return item
        return item.transposed(layout) if side.is_transposed else item.moved(layout)

    source, initial = side.source.moved(layout), side.initial.moved(layout)
    return SideInput(side.names, move(side.operator), move(side.mass), source, initial, layout)


class Sides:
    """Every method is collective over the world. Only small matrices pass between the teams."""

    def __init__(self, world: Team, inputs: Inputs, settings: Settings) -> None:
        self.world, self._settings = world, settings
        self._source, self._initial_core = inputs.source, inputs.initial_core
        self._user_layouts = [side.layout for side in inputs.sides]
        self.count = len(inputs.sides)
        self.owners = divide_ranks(world.size, [_work(side, world) for side in inputs.sides])
        if any(side.is_pinned for side in inputs.sides):
            self.owners = [range(world.size)] * self.count
        self._layouts = [
            _layout(side, owners, world)
            for side, owners in zip(inputs.sides, self.owners, strict=True)
        ]
        self.spaces: dict[int, Space] = {}  # this rank's, by side
        self.team = world
        self._notes: list[str] = []
        self._told: set[str] = set()

    @contextmanager
    def opened(self, inputs: Inputs) -> Iterator[None]:
        """Give the matrices to their teams, and destroy all that PETSc holds at the end."""
        world = self.world
        with ExitStack() as resources, world.together():
            if self.owners[0] != self.owners[-1]:
                self.team = resources.enter_context(world.split(world.rank in self.owners[1]))
            # Popping lets go of the copies in the user's layout.
            moved = [_moved(inputs.sides.pop(0), layout) for layout in self._layouts]
            mine = [index for index, owners in enumerate(self.owners) if world.rank in owners]
            memory = world.memory_per_rank / len(mine)
            # Rank 0 keeps some two hundred square matrices, and five for each output time.
            matrices = 200 + 5 * len(inputs.goal.times)
            most_columns = math.sqrt(world.broadcast(node_memory()) / (8 * matrices))
            with phase("Setup"), self.team.together():
                for index in mine:
                    self.spaces[index] = self._space(
                        moved[index], index, inputs, memory, most_columns, resources
                    )
            del moved
            world.meet()
            yield

    def _space(
        self, side: SideInput, index: int, inputs: Inputs, memory: float, most_columns: float,
        resources: ExitStack,
    ) -> Space:  # fmt: skip
        settings, goal, owners = self._settings, inputs.goal, self.owners[index]
        layout = side.layout[owners.start : owners.stop + 1]

        def operator(item: Any, name: str, sign: float) -> Operator:
            if isinstance(item, Rows):
                local = item.local if sign > 0 else -item.local
                return Operator.of_rows(Rows(self.team, layout, local))
            return wrap(self.team, layout, item, name, sign, side.is_transposed)

        target = goal.rtol + float(
            np.where(goal.source_sizes, ratio(goal.atol, goal.source_sizes), 0).min()
        )
        target = min(target or 1e-8, 1e-2)
        # A checkpoint may be resumed with a tighter tolerance, which its solves must then meet.
        tolerance = 1e-12 if settings.checkpoint else min(max(target / 100, 1e-14), 1e-6)
        context = SolverContext(tolerance, memory / 2, self._notes.append)
        A = resources.enter_context(
            closing(operator(side.operator, side.names[0], settings.direction))
        )
        M = None if side.mass is None else operator(side.mass, side.names[1], 1.0)
        pencil = Pencil(A, M, side.names, settings.petsc_options_prefix, context)
        resources.callback(pencil.close)
        if not A.assembled:
            check_products(A, side.names[0])
        for transpose in (False, True) if M and not M.assembled else ():
            assert M
            check_products(M, side.names[1], transpose)
        pencil.check_mass()
        later = goal.times[goal.times > 0].tolist() or [goal.span]
        rates = 1 / later[-1], 1 / later[0]
        plan = Plan(
            settings.krylov, settings.max_iterations, target / 3, rates, memory / 4, most_columns
        )
        source, initial = (np.asfortranarray(rows.local) for rows in (side.source, side.initial))
        return Space(pencil, source, initial, inputs.importance[index], plan)

    def each(self, function: Callable[[int, Space], T]) -> dict[int, T]:
        """Run a function on this rank's sides, while the other team runs it on its own."""
        with self.team.together():
            return {index: function(index, space) for index, space in self.spaces.items()}

    def collect(self, function: Callable[[int, Space], T]) -> tuple[T, T]:
        """The function's values for the left and the right side, on every rank."""
        values = self.each(function)
        own = {index: value for index, value in values.items() if self.team.is_root}
        notes, self._notes[:] = list(self._notes), []
        shared = [
            self.world.broadcast((own, notes), root) for root in sorted({o[0] for o in self.owners})
        ]
        for part, notes in shared:
            values |= part
            for note in notes:
                if self.world.is_root and note not in self._told:
                    self._told.add(note)
                    log.info("%s", note)
        return values[0], values[self.count - 1]

    def grow(self, steps: int, should_pause: Callable[[], bool]) -> tuple[int, bool]:
        """Take steps up to a number, with no word between the teams, unless asked to pause.

        A space that seems large enough stops short. Returns the steps of the side that is ahead,
        and whether both have finished.
        """
        spaces = self.spaces.values()
        with self.team.together():
            growing = [space for space in spaces if space.steps < steps and space.can_grow]
            while growing:
                growing = [space for space in growing if space.step() and space.steps < steps]
                if self.team.any(should_pause()):
                    break
        taken, lagging = self.world.max([max(space.steps for space in spaces), len(growing)])
        for space in () if lagging else spaces:
            space.steps = int(taken)
        return int(taken), not lagging

    def project(self, sizes: tuple[int, int] | None = None) -> Equation:
        """The small equation on the whole bases, or on their first columns."""

        def describe(index: int, space: Space) -> tuple[Projection | None, float]:
            size = space.arnoldi.size if sizes is None else sizes[index]
            return space.arnoldi.projection(size) if self.team.is_root else None, space.poles.decay

        (left, left_decay), (right, right_decay) = self.collect(describe)
        for index, space in self.spaces.items():
            space.other_decay = (right_decay, left_decay)[index]
        assert left
        assert right
        return Equation(left, right, self._source, self._initial_core)

    def condition(self) -> tuple[float, str]:
        """The worst relative residual of a linear solve, and why the spaces cannot grow, if so."""
        states = self.collect(lambda _, s: (s.pencil.worst_solve, s.can_grow, s.is_full))
        solve_error, can_grow, is_full = map(max, *states)
        if is_full:
            return solve_error, "a larger basis would not fit in memory"
        return solve_error, "" if can_grow else "the spaces can grow no further"

    def frames(self, equation: Equation) -> tuple[Array, Array]:
        """Square matrices that give the norms of combinations of each basis's columns."""
        sizes = equation.left.size, equation.right.size
        return self.collect(
            lambda i, space: _frame(space, space.arnoldi.basis.columns[:, : sizes[i]])
        )

    def lift(
        self, equation: Equation, truncation: Truncation
    ) -> tuple[dict[int, Array], tuple[Measured, Measured]]:
        """This rank's rows of the factors, and what A and B do to them."""
        self.each(lambda _, space: space.pencil.release())
        factors = {}

        def measure(index: int, space: Space) -> Measured:
            side = (equation.left, equation.right)[index]
            rotation, rank = (
                (truncation.left, truncation.right)[index],
                truncation.cores.shape[1 + index],
            )
            with phase("Verify"):
                factors[index], measured = space.arnoldi.measure(side, rotation, rank)
            return measured

        return factors, self.collect(measure)

    def _to_user(self, index: int, local: Array | None, width: int) -> Array:
        local = np.zeros((0, width)) if local is None else local
        return Rows(self.world, self._layouts[index], local).moved(self._user_layouts[index]).local

    def hand_over(
        self, factors: dict[int, Array], equation: Equation
    ) -> tuple[list[Factor], list[tuple[Array, Array]]]:
        """The factors, and the Arnoldi relations' remainders, laid out like A's and B's rows."""
        frames = self.collect(lambda index, space: _frame(space, factors[index]))
        projections = equation.left, equation.right
        rests = self.each(lambda index, space: space.arnoldi.remainder(projections[index]))
        self.spaces.clear()  # the bases make room for the copies
        result, remainders = [], []
        for index in range(self.count):
            local = self._to_user(index, factors.pop(index, None), len(frames[index]))
            result.append(Factor(local, frames[index], self._user_layouts[index], self.world))
            first, second = (
                self._to_user(index, part, len(projections[index].H))
                for part in rests.get(index, (None, None))
            )
            remainders.append((first, second))
        return result, remainders


def _frame(space: Space, block: Array) -> Array:
    """The frame of orthonormal combinations of the basis."""
    if not space.pencil.is_weighted:
        return np.eye(block.shape[1])
    return gram_factor(tall.inner(space.team, block, block))
