"""One side's basis, with the solves that extend it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array
from ...dense.enriched import Enriched
from ...dense.regions import Pole
from ...krylov.pencil import Pencil
from ...linalg.block_vectors import column_norms, combine, hstack
from ...solvers.context import Accuracy, SolveFailed
from ..enriched_basis import EnrichedBasis
from .steering import MOST_POLES, Directions

_LOOSE = 1e-4  # chosen: the solves only propose directions
_BY_PRODUCTS = 200  # chosen: the columns up to which an operator without entries is not inverted
_FEWEST = 12  # chosen: the columns that a round should add
_SMALL = 32  # chosen: rows, up to which the basis is the whole space at once


@dataclass(frozen=True)
class Enrichment:
    directions: Sequence[Directions] = ()
    steps: int = 1
    fills: bool = False  # whether the basis becomes the whole space instead

    @property
    def width(self) -> int:
        """The columns of one step."""
        return sum(
            one.coefficients.shape[1] * (1 + bool(np.imag(one.pole or 0)))
            for one in self.directions
        )

    def fits(self, side: Enriched) -> bool:
        wanted = min(side.size + self.steps * self.width, side.dimension)
        return wanted <= max(side.capacity, side.size)


def enrichment(side: Enriched, directions: Sequence[Directions], has_gained: bool) -> Enrichment:
    """A thin residual takes several steps, since a round costs more than its solves."""
    if side.size < side.dimension <= min(max(_SMALL, 3 * side.size // 2), side.capacity):
        return Enrichment(fills=True)
    wanted = max(_FEWEST, side.size / (8 if has_gained else 4))
    return Enrichment(directions, max(round(wanted / max(Enrichment(directions).width, 1)), 1))


def with_several_shifts(pencil: Pencil) -> Pencil:
    """Close its shifted solver."""
    context = pencil.solvers.context
    memory, accuracy = context.memory / MOST_POLES, Accuracy(_LOOSE)
    context = replace(context, accuracy=accuracy, memory=memory, shifts_held=MOST_POLES)
    return pencil.with_operator(pencil.A, context)


class StationarySpace:
    """All is collective over the team."""

    def __init__(self, pencil: Pencil, basis: EnrichedBasis) -> None:
        self.pencil, self.basis, self.team, self.side = pencil, basis, pencil.team, pencil.side
        self.held: list[Pole] = []  # the latest last
        basis.clear()
        basis.add(basis.solved_source.copy("F"))
        if basis.count == 0:
            basis.add(np.asfortranarray(pencil.A.probe(seed=0)))

    def _solve(self, pole: Pole, block: Array) -> Array:
        """Where the pole fails, the block itself still extends the basis."""
        pencil = self.pencil
        if pole is not None and (pencil.can_shift or self.basis.count > _BY_PRODUCTS):
            with suppress(SolveFailed), self.team.together():
                solved = pencil.solve_shifted(pole, block)
                self.held = [*(one for one in self.held if one != pole), pole][-MOST_POLES:]
                return solved
        return pencil.solve_mass(block)

    def _next(self, pole: Pole, block: Array) -> Array:
        """The right side of a further step."""
        is_inverted = pole in self.held
        return self.pencil.apply_mass(block) if is_inverted else self.pencil.apply(block)

    def enrich(self, plan: Enrichment) -> Iterator[None]:
        """It yields after each solve."""
        basis = self.basis
        if plan.fills:
            basis.fill()
        # Held poles go first, or new ones would displace them.
        order = sorted(plan.directions, key=lambda one: one.pole not in self.held)
        if not order:
            return
        sides = basis.right_sides(np.hstack([one.coefficients for one in order]))
        blocks = np.hsplit(sides, np.cumsum([one.coefficients.shape[1] for one in order])[:-1])
        for step in range(plan.steps):
            solved, count = [], basis.count
            for one, block in zip(order, blocks, strict=True):
                solved.append(self._solve(one.pole, np.asfortranarray(block)))
                yield
            both = hstack(*solved)
            both /= np.maximum(column_norms(self.team, both), np.finfo(float).tiny)
            coordinates = basis.add(both)[count:]
            if step + 1 == plan.steps or basis.count == count:
                return
            parts = np.hsplit(coordinates, np.cumsum([one.shape[1] for one in solved])[:-1])
            going_on = [pair for pair in zip(order, parts, strict=True) if pair[0].is_continued]
            order, blocks = [one for one, _ in going_on], []
            for one, part in going_on:
                new = self.team.on_root(np.linalg.svd, part)[0][:, : one.coefficients.shape[1]]
                blocks.append(self._next(one.pole, combine(basis.columns[:, count:], new)))
            if not order:
                return
