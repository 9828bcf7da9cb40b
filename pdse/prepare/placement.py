"""Which ranks hold each side, and moving matrices between the user's rows and the teams'."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..api.data import ProblemData
from ..api.updated import Updated, without_update
from ..base.arrays import Array, Matrix
from ..base.policy import ResourcePolicy
from ..base.side import Side
from ..errors import InputError
from ..linalg import convert
from ..linalg.operator import Operator, wrap
from ..linalg.structure import Structure
from ..linalg.updated import Update
from ..parallel.rows import Rows, even_layout
from ..parallel.team import Team
from ..solvers.user import ShiftedFunction

T = TypeVar("T")

# Chosen: a row costs the orthogonalization about as much as so many nonzeros cost the solves.
_NONZEROS_PER_ROW = 5
_TINY = 0.1  # chosen
_IMBALANCE = 1.3  # chosen: the largest share of rows over the mean at which a user's layout is kept


@dataclass(frozen=True)
class Term:
    """A constant matrix. A matrix-free one is still the user's object."""

    matrix: Rows | Matrix
    update: tuple[Rows, ...] = ()  # U and V


@dataclass(frozen=True)
class SideRows:
    """One side's matrices, spread over the world."""

    side: Side
    terms: tuple[Term, ...]  # of the operator; one, unless it depends on time
    mass: Term | None
    source: Rows
    initial: Rows
    outputs: Rows
    is_transposed: bool  # whether the pencil is made of the transposes of the user's matrices
    structure: Structure  # in the operator's layout
    is_partitioned: bool  # whether that layout is the user's choice
    solver: ShiftedFunction | None
    couplings: tuple[Term, ...]

    @property
    def operator(self) -> Rows | Matrix:
        return self.terms[0].matrix

    @property
    def matrices(self) -> list[Rows | Matrix]:
        return [term.matrix for term in (*self.terms, self.mass, *self.couplings) if term]

    @property
    def fixed(self) -> list[Matrix]:
        """What cannot move: shells, and a matrix whose rows the user's solver takes."""
        shells = list(filter(convert.is_petsc, self.matrices))
        return shells + [self.operator] * bool(self.solver and self.solver.is_local)


def _spread_operator(item: Matrix, world: Team, name: str) -> Rows | Matrix:
    if not convert.is_matrix_free(item):
        return convert.square_rows(item, world, name)
    if convert.is_spread(item, world, name) and not np.array_equal(
        item.getOwnershipRanges(), item.getOwnershipRangesColumn()
    ):
        raise InputError(f"{name} is a shell matrix whose rows and columns have different layouts")
    return item


def spread(
    side: Side, data: ProblemData, world: Team, terms: Sequence[Matrix] | None = None
) -> SideRows:
    """The side's matrices with their entries checked, in the user's layout."""
    given, letter = data.sides[side], side.operator

    def thin(item: Matrix, name: str) -> Rows:
        return convert.to_rows(item, world, name).dense()

    def term(item: Matrix, name: str) -> Term:
        matrix, update = without_update(item)
        blocks = (thin(one, f"{name}: {part}") for one, part in zip(update, "UV", strict=False))
        return Term(_spread_operator(matrix, world, name), tuple(blocks))

    terms = terms or [Updated(given.operator, *given.update) if given.update else given.operator]
    first = without_update(terms[0])[0]
    return SideRows(
        side,
        tuple(term(one, f"{letter}: term {k}" if k else letter) for k, one in enumerate(terms)),
        None if given.mass is None else term(given.mass, f"mass: {side.mass}"),
        thin(given.source, f"source: {side.source}"),
        thin(given.initial, f"initial: {side.initial}"),
        thin(given.outputs, data.equation.outputs_name),
        given.is_transposed,
        Structure.of(first, world, letter),
        convert.is_petsc(first) and convert.is_spread(first, world, letter),
        given.solver,
        tuple(term(one, side.coupling(k)) for k, one in enumerate(given.couplings)),
    )


def divide_ranks(size: int, work: list[float], most: list[int]) -> list[range]:
    """The ranks of each side, in proportion to its work but at most so many."""
    if size == 1 or len(work) == 1:
        return [range(min(size, *most))] * len(work)
    first = min(max(round(size * work[0] / sum(work)), 1), size - 1)
    first = min(max(first, size - most[1]), most[0])
    return [range(first), range(first, min(size, first + most[1]))]


def _work(rows: SideRows, world: Team) -> float:
    nonzeros = sum(
        item.local.size
        for item in (rows.operator, rows.mass and rows.mass.matrix)
        if isinstance(item, Rows)
    )
    return _NONZEROS_PER_ROW * rows.source.shape[0] + float(world.sum(nonzeros))


def _team_layout(rows: SideRows, owners: range, world: Team) -> Array:
    fixed = [convert.layout_of(shell, world) for shell in rows.fixed]
    if not all(np.array_equal(fixed[0], layout) for layout in fixed):
        others = "its terms or " * bool(rows.couplings) + rows.side.mass
        raise InputError(
            f"the shell matrices {rows.side.operator} and {others} have different layouts"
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
    def of(cls, sides: list[SideRows], world: Team, policy: ResourcePolicy) -> Placement:
        sizes = [rows.source.shape[0] for rows in sides]
        most = [max(policy.few_ranks, round(size / policy.rows_per_rank)) for size in sizes]
        work = [_work(rows, world) for rows in sides]
        owners = divide_ranks(world.size, work, most)
        # Of a few ranks, one that had only a tiny side would be missed by a large one.
        is_lopsided = min(work) < _TINY * max(work) and max(most) > policy.few_ranks >= world.size
        if is_lopsided or any(rows.fixed for rows in sides):
            owners = [range(world.size)] * len(sides)
        layouts = [_team_layout(rows, owners[rows.side], world) for rows in sides]
        return cls(world, owners, layouts, [convert.layout_of(s.operator, world) for s in sides])

    @contextmanager
    def team(self) -> Iterator[Team]:
        """The ranks that hold the same sides as this one, which may be none."""
        own = [side for side, ranks in enumerate(self.owners) if self.world.rank in ranks]
        if all(len(owners) == self.world.size for owners in self.owners):
            yield self.world
        else:
            with self.world.split(min(own, default=len(Side))) as team:
                yield team

    def to_team(self, rows: SideRows) -> SideRows:
        """The side on its owners, with B and N transposed if they have entries."""
        layout, given = self.layouts[rows.side], self.user_layouts[rows.side]

        def move(term: Term) -> Term:
            matrix, update = term.matrix, tuple(one.moved(layout) for one in term.update)
            if isinstance(matrix, Rows):
                matrix = matrix.transposed(layout) if rows.is_transposed else matrix.moved(layout)
            return Term(matrix, update[::-1] if rows.is_transposed else update)

        return replace(
            rows,
            terms=tuple(map(move, rows.terms)),
            mass=rows.mass and move(rows.mass),
            couplings=tuple(map(move, rows.couplings)),
            source=rows.source.moved(layout),
            initial=rows.initial.moved(layout),
            outputs=rows.outputs.moved(layout),
            structure=rows.structure.mapped(
                lambda x: Rows(self.world, given, x).moved(layout).local
            ),
        )

    def operator(
        self, rows: SideRows, term: Term, team: Team, name: str, sign: float = 1.0
    ) -> tuple[Operator, Update | None]:
        """sign * term, from `to_team`, as an operator of the side's team, and its update."""
        owners, item, update = self.owners[rows.side], term.matrix, None
        layout = self.layouts[rows.side][owners.start : owners.stop + 1]
        if term.update and term.update[0].shape[1]:
            update = sign * term.update[0].local, term.update[1].local
        if not isinstance(item, Rows):
            return wrap(team, layout, item, name, sign, rows.is_transposed), update
        return Operator.of_rows(Rows(team, layout, item.local if sign > 0 else -item.local)), update

    def to_user(self, side: Side, block: Array | None, width: int) -> Array:
        """A block of the side's team, which is None on other ranks, in the user's layout."""
        local = np.zeros((0, width)) if block is None else block
        return Rows(self.world, self.layouts[side], local).moved(self.user_layouts[side]).local
