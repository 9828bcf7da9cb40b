"""Which ranks hold each side, and moving matrices between the user's rows and the teams'."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..arrays import Array, Matrix
from ..errors import InputError
from ..linalg import convert
from ..linalg.operator import Operator, wrap
from ..linalg.structure import Structure
from ..linalg.user_solver import ShiftedFunction
from ..parallel.rows import Rows, even_layout
from ..parallel.team import Team
from ..problem_data import Side, SideMatrices

T = TypeVar("T")

# Chosen: a row costs the orthogonalization about as much as so many nonzeros cost the solves.
_NONZEROS_PER_ROW = 5
# Chosen: with fewer rows each, messages cost a side more than further ranks save. A few ranks cost
# little in any case.
_ROWS_PER_RANK, _FEW_RANKS = 5000, 4
_IMBALANCE = 1.3  # chosen: the largest share of rows over the mean at which a user's layout is kept


@dataclass(frozen=True)
class SideRows:
    """One side's matrices, spread over the world. A matrix-free one is still the user's object."""

    side: Side
    operator: Rows | Matrix
    mass: Rows | Matrix | None
    source: Rows
    initial: Rows
    quadratic: Rows | None
    is_transposed: bool  # whether the pencil is made of the transposes of the user's matrices
    structure: Structure  # in the operator's layout
    is_partitioned: bool  # whether that layout is the user's choice
    further: tuple[Rows | Matrix, ...] = ()  # terms of an operator that depends on time
    update: tuple[Rows, ...] = ()  # U and V
    solver: ShiftedFunction | None = None

    @property
    def fixed(self) -> list[Matrix]:
        """What cannot move: shells, and a matrix whose rows the user's solver takes."""
        return self.shells + [self.operator] * bool(self.solver and self.solver.is_local)

    @property
    def shells(self) -> list[Matrix]:
        return [
            item for item in (self.operator, self.mass, *self.further) if convert.is_petsc(item)
        ]


def _spread_operator(item: Matrix, world: Team, name: str) -> Rows | Matrix:
    if not convert.is_matrix_free(item):
        return convert.square_rows(item, world, name)
    if convert.is_spread(item, world, name) and not np.array_equal(
        item.getOwnershipRanges(), item.getOwnershipRangesColumn()
    ):
        raise InputError(f"{name} is a shell matrix whose rows and columns have different layouts")
    return item


def spread(
    side: Side, given: SideMatrices, world: Team, further: Sequence[Matrix] = ()
) -> SideRows:
    """The side's matrices with their entries checked, in the user's layout."""
    operator, mass = _spread_operator(given.operator, world, side.operator), given.mass
    is_partitioned = convert.is_petsc(given.operator) and convert.is_spread(
        given.operator, world, side.operator
    )
    P = given.quadratic
    return SideRows(
        side,
        operator,
        None if mass is None else _spread_operator(mass, world, f"mass: {side.mass}"),
        convert.to_rows(given.source, world, f"source: {side.source}").dense(),
        convert.to_rows(given.initial, world, f"initial: {side.initial}").dense(),
        None if P is None else convert.to_rows(P, world, "quadratic: P").dense(),
        given.is_transposed,
        Structure.of(given.operator, world, side.operator),
        is_partitioned,
        tuple(
            _spread_operator(item, world, f"{side.operator}: term {k + 1}")
            for k, item in enumerate(further)
        ),
        tuple(
            convert.to_rows(item, world, f"{side.operator}: {letter}").dense()
            for item, letter in zip(given.update, "UV", strict=False)
        ),
        given.solver,
    )


def divide_ranks(size: int, work: list[float], most: list[int]) -> list[range]:
    """The ranks of each side, in proportion to its work but at most so many."""
    if size == 1 or len(work) == 1:
        return [range(min(size, *most))] * len(work)
    first = min(max(round(size * work[0] / sum(work)), 1), size - 1)
    first = min(max(first, size - most[1]), most[0])
    return [range(first), range(first, min(size, first + most[1]))]


def _work(rows: SideRows, world: Team) -> float:
    nonzeros = sum(item.local.size for item in (rows.operator, rows.mass) if isinstance(item, Rows))
    return _NONZEROS_PER_ROW * rows.source.shape[0] + float(world.sum(nonzeros))


def _team_layout(rows: SideRows, owners: range, world: Team) -> Array:
    fixed = [convert.layout_of(shell, world) for shell in rows.fixed]
    if not all(np.array_equal(fixed[0], layout) for layout in fixed):
        raise InputError(
            f"the shell matrices {rows.side.operator} and {rows.side.mass} have different layouts"
        )
    if fixed:
        return fixed[0]
    size, block_size = rows.source.shape[0], rows.structure.block_size
    if rows.is_partitioned:  # each owner takes the rows of some consecutive ranks
        given = convert.layout_of(rows.operator, world)
        joined = given[even_layout(world.size, world.size, owners)]
        if np.diff(joined).max() * len(owners) <= _IMBALANCE * size:
            return joined
    return block_size * even_layout(size // block_size, world.size, owners)


@dataclass(frozen=True)
class Placement:
    """The lists are by side, with one entry for a Lyapunov equation. Layouts are the world's."""

    world: Team
    owners: list[range]
    layouts: list[Array]
    user_layouts: list[Array]  # of A's and B's rows as they were given, and so of the answer's

    @classmethod
    def of(cls, sides: list[SideRows], world: Team) -> Placement:
        most = [max(_FEW_RANKS, round(rows.source.shape[0] / _ROWS_PER_RANK)) for rows in sides]
        owners = divide_ranks(world.size, [_work(rows, world) for rows in sides], most)
        if any(rows.fixed for rows in sides):
            owners = [range(world.size)] * len(sides)
        layouts = [_team_layout(rows, owners[rows.side], world) for rows in sides]
        return cls(world, owners, layouts, [convert.layout_of(s.operator, world) for s in sides])

    @property
    def sides(self) -> list[Side]:
        return list(Side)[: len(self.owners)]

    @property
    def own_sides(self) -> list[Side]:
        return [side for side in self.sides if self.world.rank in self.owners[side]]

    @contextmanager
    def team(self) -> Iterator[Team]:
        """The ranks that hold the same sides as this one, which may be none."""
        if all(len(owners) == self.world.size for owners in self.owners):
            yield self.world
        else:
            with self.world.split(min(self.own_sides, default=len(Side))) as team:
                yield team

    def share(self, own: dict[Side, T]) -> list[T]:
        """A value for each side, as its team's first rank has it, on every rank."""
        values: dict[Side, T] = {}
        for root in sorted({owners.start for owners in self.owners}):
            values |= self.world.broadcast(own, root)
        return [values[side] for side in self.sides]

    def gather(self, own: dict[Side, T]) -> list[T]:
        """The same on rank 0, and an empty list elsewhere."""
        firsts = {side: one for side, one in own.items() if self.world.rank == self.owners[side][0]}
        values = {side: one for part in self.world.gather(firsts) for side, one in part.items()}
        return [values[side] for side in sorted(values)]

    def to_team(self, rows: SideRows) -> SideRows:
        """The side on its owners, with B and N transposed if they have entries."""
        layout = self.layouts[rows.side]

        def move(item: Rows | Matrix) -> Rows | Matrix:
            if not isinstance(item, Rows):
                return item
            return item.transposed(layout) if rows.is_transposed else item.moved(layout)

        given = self.user_layouts[rows.side]
        return replace(
            rows,
            operator=move(rows.operator),
            mass=move(rows.mass),
            further=tuple(map(move, rows.further)),
            update=tuple(one.moved(layout) for one in rows.update)[
                :: -1 if rows.is_transposed else 1
            ],
            source=rows.source.moved(layout),
            initial=rows.initial.moved(layout),
            quadratic=rows.quadratic and rows.quadratic.moved(layout),
            structure=rows.structure.mapped(
                lambda x: Rows(self.world, given, x).moved(layout).local
            ),
        )

    def operator(
        self, rows: SideRows, item: Rows | Matrix, team: Team, name: str, sign: float = 1.0
    ) -> Operator:
        """sign * item, from `to_team`, as an operator of the side's team."""
        owners = self.owners[rows.side]
        layout = self.layouts[rows.side][owners.start : owners.stop + 1]
        if isinstance(item, Rows):
            return Operator.of_rows(Rows(team, layout, item.local if sign > 0 else -item.local))
        return wrap(team, layout, item, name, sign, rows.is_transposed)

    def to_user(self, side: Side, block: Array | None, width: int) -> Array:
        """A block of the side's team, which is None on other ranks, in the user's layout."""
        local = np.zeros((0, width)) if block is None else block
        return Rows(self.world, self.layouts[side], local).moved(self.user_layouts[side]).local
