"""One side's basis in a window of time, with the projection of every term."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from ...base.reason import Cause
from ...krylov.basis import Basis, bordered
from ...krylov.space import Budget
from ...linalg import block_vectors
from ...linalg.block_vectors import combine, hstack, inner
from ...parallel.timing import Phase, timed
from ...prepare.side import SideData
from .archive import Archive
from .closing import Kept
from .controller import Window
from .equation import Sketch, WindowProjection
from .guards import Guards
from .pencil import VaryingPencil
from .steering import Directions

_SKETCH = 64  # derived: the norm of a vector's sketch is off by 1 / sqrt(2 x this) = 9 %
_SMALL = 32  # chosen: rows, up to which the basis is the whole space at once


def _sketching(rows: slice, size: int) -> Array:
    """This rank's columns of a random matrix, transposed; of the identity, if that is as small."""
    if size <= _SKETCH:
        return np.asfortranarray(np.eye(size)[rows])
    columns = [block_vectors.uniform(rows.start, rows.stop, 100 + seed) for seed in range(_SKETCH)]
    return (np.array(columns).T - 0.5) * math.sqrt(12 / _SKETCH)


class WindowSpace:
    """Between windows it holds only `factor` and `archive`. All is collective over the team."""

    def __init__(
        self, pencil: VaryingPencil, given: SideData, outputs: Array, budget: Budget
    ) -> None:
        self.pencil, self._typical = pencil, pencil.typical
        self.team, self.side, self.given = pencil.typical.team, given.side, given
        typical, frame = self._typical, given.frame
        self.factor, self._source = (
            np.asfortranarray(given.initial),
            np.asfortranarray(given.source),
        )
        self.solved_source = typical.solve_mass(self._source)
        error = typical.rounding_of(self._source, self.solved_source)
        # The columns whose inner products with V are E_m and its error.
        self._tested = (
            hstack(self._source, error)
            if typical.is_weighted
            else hstack(self.solved_source, typical.solve_mass(error))
        )
        self._outputs, self._R_of_outputs = outputs, typical.dual_r_factor(outputs)
        self._reachable = pencil.reachable_rows(self._source.any(axis=1) | self.factor.any(axis=1))
        self._zero_rows = np.flatnonzero(~self._reachable)
        affordable = int(budget.memory / (8 * np.diff(typical.A.layout).max()))
        # Without an adjoint, the images of the basis are stored too.
        copies = 1 if typical.has_adjoint else 1 + len(pencil.terms)
        self._capacity = max(min(affordable // copies, int(budget.columns)), 1)
        self.guards = Guards(pencil, self._reachable, budget)
        self.archive = Archive(
            Basis(typical, min(typical.A.size, 256), affordable, self._zero_rows)
        )

        self._sketching = _sketching(typical.A.rows, typical.A.size)
        self._is_orthonormal = not (typical.is_weighted or frame.changes_norms)  # for the user
        self._source_sketches = self._sketches(self._source)
        self._squares = np.array([term.row_sizes**2 for term in pencil.terms]).T

    def _sketches(self, block: Array) -> list[Array]:
        """Of right sides: in the user's norm, and then in the prepared one if that differs."""
        frame = self.given.frame
        views = [frame.weigh(block), block] if frame.changes_norms else [block]
        return [inner(self.team, self._sketching, view) for view in views]

    def examine(self, window: Window, is_due: Callable[[], bool]) -> str | Cause | None:
        """Repeat it before `open`, until it returns None."""
        return self.guards.examine(window, is_due) if self._typical.A.size > _SMALL else None

    def open(self, window: Window) -> None:
        """Start a basis from the last factor and from the source."""
        typical, count, none = self._typical, len(self.pencil.terms), self.factor[:, :0]
        self._basis = Basis(
            typical, min(typical.A.size, self._capacity), self._capacity, self._zero_rows
        )
        self._T, self._images = [np.zeros((0, 0))] * count, [none] * count
        self._parts: dict[str, list[Array]] = {}  # for each new block, with its columns last
        is_small = typical.A.size <= _SMALL
        if is_small:
            identity = np.eye(typical.A.size)[typical.A.rows] * self._reachable[:, None]
            self._add(np.asfortranarray(identity[:, self.team.sum(identity.sum(axis=0)) > 0]))
        self._start = self._add(self.factor.copy("F"))
        if is_small:
            return
        self.pencil.freeze(window.means[self.side])
        slowest, *amplified = self.guards.columns(window)
        self._add(hstack(combine(self.solved_source, window.sources[self.side]), slowest))
        for block in amplified:
            self._add(block.copy("F"))
        if self._basis.count == 0:
            self._add(np.asfortranarray(typical.A.probe(seed=0)))

    def _add(self, block: Array) -> Array:
        """Returns the block's coordinates, and overwrites it."""
        basis, typical, team = self._basis, self._typical, self.team
        if block.shape[1] == 0:
            return np.zeros((basis.count, 0))
        new, coordinates = basis.orthonormalize(block)
        if new.shape[1] == 0:
            return coordinates
        old, mass = basis.columns, typical.apply_mass(new)
        basis.append(new, mass if typical.is_weighted else new)
        with timed(Phase.VERIFY):
            images = [self._project(index, old, new) for index in range(len(self._T))]
            parts = {
                "images": np.array(images),
                "mass": np.array(self._sketches(mass)),
                "source": inner(team, self._tested, new),
                "outputs": inner(team, self._outputs, new),
                "rounding": np.sqrt(inner(team, self._squares, new**2)),
            }
            if not self._is_orthonormal:
                parts["basis"] = inner(team, self._sketching, self.given.frame.restore(new))
        for name, part in parts.items():
            self._parts.setdefault(name, []).append(part)
        return coordinates

    def _project(self, index: int, old: Array, new: Array) -> list[Array]:
        """Extend one term's T, and return the sketches of its new images."""
        typical, team, term = self._typical, self.team, self.pencil.terms[index]
        image = typical.reduce(term.apply(new))
        form = image if typical.is_weighted else typical.solve_mass(image)
        columns = inner(team, self._basis.columns, form)
        if not typical.has_adjoint:
            rows = inner(team, new, self._images[index])
            self._images[index] = hstack(self._images[index], form)
        else:
            rows = (
                columns.T
                if term.is_symmetric
                else inner(team, typical.reduce(term.apply(new, True), transpose=True), old)
            )
        self._T[index] = bordered(self._T[index], columns, rows)
        return self._sketches(image)

    def projection(self) -> WindowProjection:
        parts = {name: np.concatenate(blocks, axis=-1) for name, blocks in self._parts.items()}
        views = zip(
            parts["images"].swapaxes(0, 1), parts["mass"], self._source_sketches, strict=True
        )
        source, source_error = np.hsplit(parts["source"].T, 2)
        return WindowProjection(
            T=np.array(self._T),
            source=source,
            source_error=source_error,
            outputs=parts["outputs"].T,
            R_of_outputs=self._R_of_outputs,
            start=np.pad(self._start, [(0, self._basis.count - len(self._start)), (0, 0)]),
            rounding=parts["rounding"],
            sketches=[Sketch(*view) for view in views],
            basis=parts.get("basis"),
            dimension=self._basis.dimension,
            capacity=self._basis.capacity,
        )

    def enrich(self, directions: list[Directions]) -> None:
        if not directions:
            return
        V, terms = self._basis.columns, self.pencil.terms
        coefficients = np.hstack([one.coefficients for one in directions])
        *of_terms, of_mass, of_source = np.vsplit(
            coefficients, V.shape[1] * np.arange(1, len(terms) + 2)
        )
        with timed(Phase.VERIFY):
            block = combine(self._source, of_source) + self._typical.apply_mass(combine(V, of_mass))
            for term, part in zip(terms, of_terms, strict=True):
                if part.any():
                    block += term.apply(combine(V, part))
        block = self._typical.reduce(block)
        block[self._zero_rows] = 0
        cuts = np.cumsum([one.coefficients.shape[1] for one in directions])[:-1]
        solved = []
        for one, part in zip(directions, np.hsplit(block, cuts), strict=True):
            solved.append(self.pencil.solve_shifted(one.pole, part))
            for _ in range(one.steps - 1):
                weighted = one.pole * self._typical.apply_mass(solved[-1])
                solved.append(self.pencil.solve_shifted(one.pole, weighted))
        self._add(hstack(*solved))

    def close(self, kept: Kept) -> Array:
        """Returns the coordinates in the archive of the directions that it was to keep."""
        V = self._basis.columns
        del self._basis, self._images
        self.factor = combine(V, kept.factor)
        return self.archive.add(combine(V, kept.archived), kept.weights)
