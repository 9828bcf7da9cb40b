"""One side's basis that takes any columns, and projects every operator on them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from ..dense.enriched import Enriched, Sketch
from ..krylov.basis import Basis, bordered
from ..krylov.pencil import Pencil
from ..krylov.space import Budget
from ..linalg import block_vectors
from ..linalg.block_vectors import combine, hstack, inner
from ..linalg.operator import Operator
from ..parallel.timing import Phase, timed
from ..prepare.frame import Frame

_SKETCH = 64  # derived: the norm of a vector's sketch is off by 1 / sqrt(2 x this) = 9 %


def _sketching(rows: slice, size: int) -> Array:
    """This rank's columns of a random matrix, transposed; of the identity, if that is as small."""
    if size <= _SKETCH:
        return np.asfortranarray(np.eye(size)[rows])
    matrix = np.empty((rows.stop - rows.start, _SKETCH), order="F")
    for seed, column in enumerate(matrix.T, 100):
        column[:] = (block_vectors.uniform(rows.start, rows.stop, seed) - 0.5) * math.sqrt(
            12 / _SKETCH
        )
    return matrix


class EnrichedBasis:
    """Call `clear` first. All is collective over the team."""

    def __init__(
        self,
        pencil: Pencil,
        operators: tuple[Sequence[Operator], Sequence[Operator]],
        blocks: tuple[Array, Array],
        frame: Frame,
        reachable: Array,
        budget: Budget,
    ) -> None:
        """For the terms of A and the couplings, and the blocks U and P.

        The pencil has the inner product and any constraints.
        """
        self.pencil, self.team, self.frame, self.reachable = pencil, pencil.team, frame, reachable
        self.operators, self._couplings = [*operators[0], *operators[1]], len(operators[1])
        self.source, self._outputs = map(np.asfortranarray, blocks)
        self.solved_source = pencil.solve_mass(self.source)
        error = pencil.rounding_of(self.source, self.solved_source)
        # The columns whose inner products with V are E_m and its error.
        self._tested = (
            hstack(self.source, error)
            if pencil.is_weighted
            else hstack(self.solved_source, pencil.solve_mass(error))
        )
        self._R_of_outputs = pencil.dual_r_factor(self._outputs)
        self.affordable = int(budget.memory / (8 * np.diff(pencil.A.layout).max()))
        copies = 1 + sum(not self._has_adjoint(one) for one in self.operators)
        self._capacity = max(min(self.affordable // copies, int(budget.columns)), 1)
        self._sketching = _sketching(pencil.A.rows, pencil.A.size)
        self._source_sketches = self._sketches(self.source)
        self._supports = list(map(self._support, self.operators))
        self._squares = np.array([one.row_sizes**2 for one in self.operators]).T

    def _support(self, operator: Operator) -> Array | slice:
        """The rows in which its forms have entries, if those are few, as on a boundary."""
        rows, pencil = np.flatnonzero(operator.row_sizes), self.pencil
        is_plain = pencil.has_adjoint and not (pencil.is_constrained or pencil.is_second_order)
        return rows if is_plain and 10 * len(rows) < len(operator.row_sizes) else slice(None)

    def _has_adjoint(self, operator: Operator) -> bool:
        """Without one, its images of the basis are stored."""
        return self.pencil.has_adjoint and operator.entries.is_assembled

    def _sketches(self, block: Array, rows: Array | slice = slice(None)) -> list[Array]:
        """Of right sides: in the user's norm, and then in the prepared one if that differs."""
        views = [self.frame.weigh(block), block] if self.frame.changes_norms else [block]
        return [inner(self.team, self._sketching[rows], view[rows]) for view in views]

    def clear(self) -> None:
        expected = min(self.pencil.A.size, self._capacity)
        self._basis = Basis(self.pencil, expected, self._capacity, np.flatnonzero(~self.reachable))
        self._T = [np.zeros((0, 0)) for _ in self.operators]
        self._images: list[list[Array]] = [[] for _ in self.operators]
        self._parts: dict[str, list[Array]] = {}  # for each new block, with its columns last

    @property
    def columns(self) -> Array:
        return self._basis.columns

    @property
    def count(self) -> int:
        return self._basis.count

    def fill(self) -> None:
        """Let it span all rows that can be reached."""
        rows = np.flatnonzero(self.reachable)
        own = sum(self.team.allgather(len(rows))[: self.team.rank]) + np.arange(len(rows))
        block = np.zeros((len(self.reachable), int(self.team.sum(len(rows)))), order="F")
        block[rows, own] = 1
        self.add(block)

    def add(self, block: Array) -> Array:
        """Returns the block's coordinates, and overwrites it."""
        basis, pencil, team = self._basis, self.pencil, self.team
        if block.shape[1] == 0:
            return np.zeros((basis.count, 0))
        new, coordinates = basis.orthonormalize(block)
        if new.shape[1] == 0:
            return coordinates
        old, mass = basis.columns, pencil.apply_mass(new)
        basis.append(new, mass if pencil.is_weighted else new)
        with timed(Phase.VERIFY):
            images = [self._project(index, old, new) for index in range(len(self._T))]
            parts = {
                "images": np.array(images),
                "mass": np.array(self._sketches(mass)),
                "source": inner(team, self._tested, new),
                "outputs": inner(team, self._outputs, new),
                "rounding": np.sqrt(inner(team, self._squares, new**2)),
            }
            if pencil.is_weighted or self.frame.changes_norms:
                parts["basis"] = inner(team, self._sketching, self.frame.restore(new))
        for name, part in parts.items():
            self._parts.setdefault(name, []).append(part)
        return coordinates

    def _project(self, index: int, old: Array, new: Array) -> list[Array]:
        """Extend one operator's T, and return the sketches of its new images."""
        pencil, team, operator = self.pencil, self.team, self.operators[index]
        image = pencil.reduce(operator.apply(new))
        form, rows = pencil.weigh(image), self._supports[index]
        columns = inner(team, self.columns[rows], form[rows])
        if not self._has_adjoint(operator):
            self._images[index].append(form)
            below = team.sum(np.hstack([new.T @ one for one in self._images[index]]))
        elif operator.is_symmetric:
            below = columns.T
        else:
            below = inner(team, pencil.reduce(operator.apply(new, True), transpose=True), old)
        self._T[index] = bordered(self._T[index], columns, below)
        return self._sketches(image, rows)

    def projection(self, start: Array | None = None) -> Enriched:
        parts = {name: np.concatenate(blocks, axis=-1) for name, blocks in self._parts.items()}
        views = zip(
            parts["images"].swapaxes(0, 1), parts["mass"], self._source_sketches, strict=True
        )
        source, source_error = np.hsplit(parts["source"].T, 2)
        start = np.zeros((0, 0)) if start is None else start
        return Enriched(
            T=np.array(self._T),
            couplings=self._couplings,
            source=source,
            source_error=source_error,
            outputs=parts["outputs"].T,
            R_of_outputs=self._R_of_outputs,
            start=np.pad(start, [(0, self.count - len(start)), (0, 0)]),
            rounding=parts["rounding"],
            sketches=[Sketch(*view) for view in views],
            basis=parts.get("basis"),
            dimension=self._basis.dimension,
            capacity=self._basis.capacity,
        )

    def right_sides(self, coefficients: Array) -> Array:
        """[O_0 V, O_1 V, ..., M V, U] @ coefficients."""
        V = self.columns
        cuts = self.count * np.arange(1, len(self.operators) + 2)
        *of_operators, of_mass, of_source = np.vsplit(coefficients, cuts)
        with timed(Phase.VERIFY):
            block = combine(self.source, of_source) + self.pencil.apply_mass(combine(V, of_mass))
            for operator, part in zip(self.operators, of_operators, strict=True):
                if part.any():
                    block += operator.apply(combine(V, part))
        block = self.pencil.reduce(block)
        block[~self.reachable] = 0
        return block
