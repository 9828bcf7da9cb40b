"""The rational block Arnoldi process, of which block and extended Arnoldi are special cases.

It keeps the relation  M^-1 A V = V T + Q H,  with U = [V, Q] orthonormal and Q one thin block.
A step applies M^-1 A (the pole infinity) or a resolvent to Q, orthonormalizes the result to Z, and
rotates [Q, Z] so that the first columns join V and the rest are the new Q. Columns of V never
change. T and H are inner products with A, not recurrences, so inexact solves do not corrupt them.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..arrays import Array, column_norms, gram_factor, triangular_factor
from ..parallel import tall
from ..projected.equation import Projection
from ..projected.residual import Measured
from .basis import Basis, bordered, rotated

_SMALL_STATE = ("products", "metric", "start", "rounding")


def _leading_directions(coefficients: Array, sizes: Array) -> tuple[Array, Array]:
    """A rotation that puts the range of the coefficients first, and their singular values."""
    rotation, values, _ = np.linalg.svd(coefficients / np.where(sizes > 0, sizes, 1))
    return rotation, values


class Arnoldi:
    def __init__(self, basis: Basis, source: Array, initial: Array) -> None:
        self.basis, self.pencil, self.team = basis, basis.pencil, basis.team
        self._source, self._initial = source, initial
        self.size = 0  # the columns of V
        self.products = np.zeros((0, 0))  # U^T W M^-1 A U
        self.metric = np.zeros((0, 0))  # U^T M^T M U
        self.start = np.zeros((0, source.shape[1] + initial.shape[1]))  # [M^-1 E, Z] = U start
        self.rounding = np.zeros(0)
        self._image = source[:, :0]  # W M^-1 A Q

    def begin(self) -> None:
        block = tall.side_by_side(self.pencil.divide(self._source), self._initial)
        block, start = self.basis.orthonormalize(block)
        self._append(block)
        self.start = start

    @property
    def tail(self) -> Array:
        """Q."""
        return self.basis.columns[:, self.size :]

    @property
    def is_invariant(self) -> bool:
        return self.size == self.basis.count

    def _append(self, block: Array) -> None:
        pencil, width = self.pencil, block.shape[1]
        if width == 0:
            return
        # One pass over the basis forms its products with all that is made from the new block.
        names = ["gram", "columns"] + ["metric"] * bool(pencil.M)
        names += ["rows"] * (pencil.has_adjoint and not pencil.A.is_symmetric)
        probes = np.empty((len(block), len(names) * width), order="F")
        part = dict(zip(names, np.hsplit(probes, len(names)), strict=True))
        weighed = pencil.times_mass(block)
        part["gram"][:] = weighed if pencil.is_weighted else block
        image = pencil.weighted_image(block, out=part["columns"])
        if "rows" in part:
            pencil.A.apply(block, transpose=True, out=part["rows"])
        if pencil.M:
            pencil.M.apply(weighed, transpose=True, out=part["metric"])
        found = dict(
            zip(names, np.hsplit(self.basis.append(block, probes), len(names)), strict=True)
        )
        if pencil.has_adjoint:
            rows = found.get("rows", found["columns"]).T
        else:  # by the relation, Z is orthogonal to the image of V
            rows = np.hstack(
                [np.zeros((width, self.size)), tall.inner(self.team, block, self._image)]
            )
        self.products = bordered(self.products, found["columns"], rows)
        if pencil.M:
            self.metric = bordered(self.metric, found["metric"], found["metric"].T)
        self.start = np.vstack([self.start, np.zeros((width, self.start.shape[1]))])
        self._image = tall.side_by_side(self._image, image)

    def _rotate(self, rotation: Array) -> None:
        self.basis.rotate_last(rotation)
        self.products = rotated(self.products, rotation)
        if self.pencil.M:
            self.metric = rotated(self.metric, rotation)
        self.start = np.vstack([self.start[: self.size], rotation.T @ self.start[self.size :]])
        self._image = tall.combine(self._image, rotation)

    def _promote(self, count: int) -> None:
        """Move the first columns of Q to V."""
        weighted = self.pencil.A.row_sizes[:, None] * self.tail[:, :count]
        self.rounding = np.concatenate([self.rounding, tall.column_norms(self.team, weighted)])
        self._image, self.size = self._image[:, count:], self.size + count

    def multiply(self, directions: Array | None = None) -> None:
        """A step with the pole infinity, on Q or on its orthonormal combinations `directions`."""
        count = self.tail.shape[1]
        if directions is not None:
            self._rotate(self.team.on_root(lambda: la.qr(directions)[0]))
            count = directions.shape[1]
        block = self.pencil.unweigh(np.array(self._image[:, :count], order="F"))
        known = self.products[:, self.size : self.size + count]
        self._append(self.basis.orthonormalize(block, known)[0])
        self._promote(count)

    def invert(self, pole: complex, directions: Array | None = None) -> None:
        """A step with a finite pole, or with a conjugate pair of them."""
        weights = self.team.on_root(self._continuation, pole, directions)
        start = tall.combine(self.basis.columns, weights.real)
        if pole.imag:
            start = start + 1j * tall.combine(self.basis.columns, weights.imag)
        block, coefficients = self.basis.orthonormalize(self.pencil.resolvent(pole, start))
        rotation, values = self.team.on_root(
            _leading_directions, coefficients[self.size :], column_norms(coefficients)
        )
        self._append(block)
        if self.basis.count == self.basis.dimension:
            self._promote(self.tail.shape[1])
        elif count := int(np.count_nonzero(values > 1e-13)):
            self._rotate(rotation)
            self._promote(count)
        else:
            self.multiply()

    def _continuation(self, pole: complex, directions: Array | None) -> Array:
        """The combinations of U to solve for: those orthogonal to the range of [T - pole; H].

        Q would give the same space, but its solution lies mostly in V, and taking that part out
        multiplies the relation's rounding errors step by step (Ruhe's choice avoids it).
        """
        relation = self.relation(self.size)
        shifted = relation - (pole if pole.imag else pole.real) * np.eye(*relation.shape)
        directions = np.eye(len(relation) - self.size) if directions is None else directions
        square, tail = np.vsplit(shifted.conj(), [self.size])
        try:
            inside = np.linalg.solve(square.T, tail.T @ directions)
        except la.LinAlgError:  # the pole is a Ritz value
            return la.qr(shifted)[0][:, self.size : self.size + directions.shape[1]]
        return np.linalg.qr(np.vstack([-inside, directions]))[0]

    def relation(self, size: int) -> Array:
        """[T; H] for the first columns of V."""
        return self.basis.coefficients(self.products[:, :size])

    def projection(self, size: int) -> Projection:
        relation, width = self.relation(size), self._source.shape[1]
        metric = triangular_factor(gram_factor(self.metric)) if self.pencil.M else None
        source, initial = self.start[:size, :width], self.start[:size, width:]
        return Projection(
            relation[:size], relation[size:], source, initial, self.rounding[:size], metric
        )

    def measure(self, side: Projection, rotation: Array, rank: int) -> tuple[Array, Measured]:
        """The factor V rotation[:, :rank], and what A really does to it and to the rest of V.

        The defects from the Arnoldi relation are small, so their Gram matrix is accurate enough,
        and far cheaper than a QR factorization.
        """
        pencil, size, U = self.pencil, side.size, self.basis.columns
        factor = tall.combine(U[:, :size], rotation[:, :rank])
        defects = np.empty((len(U), size + self._source.shape[1]), order="F")
        pencil.A.apply(factor, out=defects[:, :rank])
        rest = tall.combine(U[:, :size], rotation[:, rank:], out=defects[:, rank:size])
        pencil.A.apply(rest, out=rest)
        defects[:, size:] = self._source
        source = np.vstack([side.source, np.zeros((len(side.H), side.source.shape[1]))])
        claimed = np.hstack([np.vstack([side.T, side.H]) @ rotation, source])
        weighted = pencil.times_mass(U)
        defects = tall.subtract(defects, weighted, claimed)

        cross = tall.inner(self.team, weighted, defects)
        gram = np.block(
            [
                [self.metric if pencil.M else self.basis.gram, cross],
                [cross.T, tall.inner(self.team, defects, defects)],
            ]
        )
        inside, tail, noise, source_defect = np.hsplit(
            triangular_factor(gram_factor(gram)), [size, U.shape[1], U.shape[1] + size]
        )
        return factor, Measured(inside[:size], tail @ side.H + noise @ rotation.T, source_defect)

    def remainder(self, side: Projection) -> tuple[Array, Array]:
        """L and R with (A - L R^T) V = M V T."""
        V, tail = np.hsplit(self.basis.columns, [side.size])
        return self.pencil.times_mass(tail.copy("F")), self.pencil.weigh(tall.combine(V, side.H.T))

    def state(self) -> dict[str, Array]:
        """The small matrices that, with the basis, let the process go on."""
        return {"gram": self.basis.gram} | {name: getattr(self, name) for name in _SMALL_STATE}

    def restore(self, state: dict[str, Array]) -> None:
        """Go on from a state whose columns are already in the basis's storage."""
        for name in _SMALL_STATE:
            setattr(self, name, state[name])
        self.basis.gram, self.size = state["gram"], len(self.rounding)
        self._image = self.pencil.weighted_image(self.tail)
