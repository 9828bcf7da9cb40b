"""The rational block Arnoldi process, of which block and extended Arnoldi are special cases.

It keeps the relation  M^-1 A V = V T + Q H,  with U = [V, Q] orthonormal and Q one thin block.
A step applies M^-1 A (the pole infinity) or a resolvent to Q, orthonormalizes the result to Y, and
rotates [Q, Y] so that the first columns join V and the rest are the new Q. Columns of V never
change. T and H are inner products with A, not recurrences, so inexact solves do not corrupt them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, column_norms, gram_factor, mirrored, sure_svd
from ..base.interruption import interruptibly
from ..dense.projection import Projection
from ..io.checkpoint.schema import ArnoldiArrays
from ..linalg import block_vectors
from ..parallel.timing import Phase, timed
from . import continuation
from .basis import APART, Basis, bordered, rotated
from .chain import Chain

# Chosen, at 500 eps: a solve has left V if more than this share of it lies outside.
_OUTSIDE = 1e-13
_INDEPENDENT = 1e-7  # chosen: APART for a polynomial's solutions, which few further digits follow
_THIN = 12  # chosen: the columns of a polynomial's basis that are multiplied by A at once
_INCLUDED = 1e-11  # chosen: the share of a vector that may lie outside V if V is to hold it


def _leading_directions(coefficients: Array, sizes: Array) -> tuple[Array, Array]:
    """A rotation that puts the range of the coefficients first, and their singular values."""
    rotation, values, _ = sure_svd(coefficients / np.where(sizes > 0, sizes, 1))
    return rotation, values


def _independent_columns(coefficients: Array, size: int) -> Array:
    """The solutions whose parts outside V are well apart from each other, by a pivoted QR.

    Whole columns must go, since a combination over several poles solves no shifted system.
    """
    outside = coefficients[size:]
    sizes = column_norms(outside)
    triangle, order = la.qr(outside / np.where(sizes > 0, sizes, 1), mode="r", pivoting=True)
    count = int(np.count_nonzero(np.abs(np.diag(triangle)) > APART))
    return np.sort(order[: max(count, 1)])


class Arnoldi:
    """Call `begin` or `restore` first. The small matrices are equal on all ranks of the team."""

    def __init__(
        self, basis: Basis, source: Array, initial: Array, outputs: Array | None = None
    ) -> None:
        self.basis, self.pencil, self.team = basis, basis.pencil, basis.team
        self.source, self.initial = source, initial  # E and Z
        self.outputs = source[:, :0] if outputs is None else outputs  # P, which V need not contain
        self._clear()

    def _clear(self) -> None:
        source, initial = self.source, self.initial
        self.basis.gram = np.zeros((0, 0))
        self.size = 0  # the columns of V
        self.keeps_relation = True  # in all directions, as further steps need it
        self.mass_gram = np.zeros((0, 0))  # (M U)^T M U, if there is an M
        self._products = np.zeros((0, 0))  # U^T Omega M^-1 A U
        self._start = np.zeros((0, source.shape[1] + initial.shape[1]))  # [M^-1 E, Z] = U start
        self._rounding = np.zeros(0)  # | |A| |v| | for each column v of V
        self._image = source[:, :0]  # Omega M^-1 A Q
        self._outputs = self.observed(self._image)  # U^T P

    def _first_block(self) -> Array:
        return block_vectors.hstack(self.pencil.solve_mass(self.source), self.initial)

    def begin(self) -> None:
        self._clear()
        block, start = self.basis.orthonormalize(self._first_block())
        self._append(block)
        self._start = start

    def fill(self) -> None:
        """Let V be the whole space, so that the projected equation is the dense one."""
        self._clear()
        self._append(self.basis.whole_space())
        self._promote(self.basis.count)
        self._start = self._first_coefficients()

    @property
    def tail(self) -> Array:
        """Q."""
        return self.basis.columns[:, self.size :]

    @property
    def is_invariant(self) -> bool:
        return self.size == self.basis.count

    @property
    def is_complete(self) -> bool:
        """Whether U spans all that the source can reach."""
        return self.basis.count == self.basis.dimension

    def _images(self, block: Array) -> list[Array]:
        """Omega Y, Omega M^-1 A Y, and M^T M Y if there is an M."""
        pencil, mass_image = self.pencil, self.pencil.apply_mass(block)
        images = [
            pencil.weigh(mass_image) if pencil.is_weighted else block,
            pencil.apply_form(block),
        ]
        return images + ([pencil.apply_mass(mass_image, transpose=True)] if pencil.M else [])

    def _append(self, block: Array) -> None:
        """Add columns Y to Q, and border the small matrices."""
        pencil, width = self.pencil, block.shape[1]
        if width == 0:
            return
        needs_adjoint, images = (
            pencil.has_adjoint and not pencil.is_self_adjoint,
            self._images(block),
        )
        images += [pencil.apply_adjoint_form(block)] if needs_adjoint else []
        products = self.basis.append(block, *images)

        if pencil.has_adjoint:
            rows = products[-1 if needs_adjoint else 1].T
        else:  # by the relation, Y is orthogonal to the image of V
            with_tail = block_vectors.inner(self.team, block, self._image)
            rows = np.hstack([np.zeros((width, self.size)), with_tail])
        self._products = bordered(self._products, products[1], rows)
        if pencil.M:
            self.mass_gram = bordered(self.mass_gram, products[2], products[2].T)
        self._start = np.vstack([self._start, np.zeros((width, self._start.shape[1]))])
        self._image = block_vectors.hstack(self._image, images[1])
        self._outputs = np.vstack([self._outputs, self.observed(block)])

    def _rotate(self, rotation: Array) -> None:
        """Q <- Q rotation."""
        self.basis.rotate_last(rotation)
        self._products = rotated(self._products, rotation)
        if self.pencil.M:
            self.mass_gram = rotated(self.mass_gram, rotation)
        self._start, self._outputs = (
            np.vstack([rows[: self.size], rotation.T @ rows[self.size :]])
            for rows in (self._start, self._outputs)
        )
        self._image = block_vectors.combine(self._image, rotation)

    def _promote(self, count: int) -> None:
        """Move the first columns of Q to V."""
        sizes = self.pencil.gross_norms(self.tail[:, :count])
        self._rounding = np.append(self._rounding, sizes)
        self._image, self.size = self._image[:, count:].copy("F"), self.size + count

    def multiply(self, directions: Array | None = None) -> None:
        """A step with the pole infinity, on Q or on its orthonormal combinations `directions`."""
        count = self.tail.shape[1]
        if directions is not None:
            self._rotate(self.team.on_root(lambda: la.qr(directions)[0]))
            count = directions.shape[1]
        block = self.pencil.apply_operator(self.tail[:, :count], self._image[:, :count].copy("F"))
        known = self._products[:, self.size : self.size + count]
        self._append(self.basis.orthonormalize(block, known)[0])
        self._promote(count)

    def include(self, block: Array) -> bool:
        """Make V hold the columns of a block. Returns whether it has had to grow for that."""
        if block.shape[1] == 0:
            return False
        new, coefficients = self.basis.orthonormalize(block.copy("F"))
        outside = column_norms(coefficients[self.size :])
        if np.all(outside <= _INCLUDED * column_norms(coefficients)):
            return False
        self._append(new)
        self.multiply()
        return True

    def invert(self, pole: complex, directions: Array | None = None, weight: float = 1.0) -> None:
        """A step with a finite pole, or with a conjugate pair of them.

        `weight` is the factor with which the solve's residual enters the equation's.
        """
        mixing = self._continuation(pole, directions)
        start = block_vectors.combine(self.basis.columns, mixing.real)
        if pole.imag:
            start = start + 1j * block_vectors.combine(self.basis.columns, mixing.imag)
        solved = self.pencil.solve_shifted(pole, self.pencil.apply_mass(start), weight)
        self._absorb(*self.basis.orthonormalize(solved))

    def chain(self, pole: complex | None, directions: Array | None, steps: int) -> Chain:
        """For so many steps with infinity or a real pole. Pass it to `absorb_chain` next."""
        if pole is not None:
            start = self._continuation(pole, directions).real
        else:
            start = np.eye(self.basis.count)[:, self.size :]
            start = start if directions is None else start @ directions
        return Chain(self.basis, pole, start, steps)

    def absorb_chain(self, chain: Chain) -> int:
        """Returns how many of its steps are kept."""
        if not (chain.steps and (absorbed := chain.finish(self.size))):
            return 0
        groups = block_vectors.groups(self.size + len(absorbed.rotation), self.size)
        self._restate(absorbed.rotation, absorbed.steps * chain.width, groups)
        return absorbed.steps

    def absorb_solutions(self, block: Array, count: int) -> None:
        """Let U hold a wide block, which is overwritten, and V its first columns."""
        basis, size = self.basis, self.size
        block, coefficients = basis.orthonormalize(block)
        rotation, values = self.team.on_root(
            _leading_directions, coefficients[size:, :count], column_norms(coefficients[:, :count])
        )
        new = basis.reserve(size + len(rotation))[:, size:]
        new[:, basis.count - size :] = block
        block_vectors.combine(new, rotation, new)
        # Where the solutions nearly depend on each other, the relation holds only as X weighs them.
        self.keeps_relation &= len(values) == count and bool(values[-1] > _INDEPENDENT)
        held = int(np.count_nonzero(values > _OUTSIDE))
        # The block is still held, so wide images would make this the peak of memory.
        groups = block_vectors.groups(size + len(rotation), width=_THIN)
        self._restate(rotation, min(held, len(rotation) - 1), groups)

    def _restate(self, rotation: Array, promoted: int, groups: list[slice]) -> None:
        """[Q, Y] rotation has taken Q's place in the storage, and so many of its columns join V.

        The images of V's columns outside the `groups` are taken from the relation.
        """
        pencil, size, count = self.pencil, self.size, self.size + len(rotation)
        U, of_tail = self.basis.reserve(count), rotation[: self.tail.shape[1]].T
        olds = self.basis.gram, self._products, self.mass_gram
        gram, products, masses = new = np.zeros((3, count, count))
        for matrix, old in zip(new[: 2 + bool(pencil.M)], olds, strict=False):
            matrix[:, :size] = np.vstack([old[:size, :size], of_tail @ old[size:, :size]])
        with timed(Phase.ORTHOGONALIZE):
            for own in groups:
                found = block_vectors.inners(self.team, U, self._images(U[:, own]))
                for matrix, columns in zip(new, found, strict=False):
                    matrix[:, own] = columns
        for matrix in (gram, masses, *[products] * pencil.is_self_adjoint):
            matrix[:] = mirrored(matrix)
        self.basis.gram, self._products = gram, products
        self.mass_gram = masses if pencil.M else self.mass_gram
        self._start = np.vstack([self._start[:size], of_tail @ self._start[size:]])
        self._outputs = np.vstack([self._outputs[:size], self.observed(self.tail)])
        self._promote(promoted)
        self._image = pencil.apply_form(self.tail)

    def invert_at_once(
        self, directions: Mapping[float, Array | None], is_due: Callable[[], bool]
    ) -> int:
        """Steps with distinct real poles, each with its directions, from the same space.

        By partial fractions, the solutions span what the steps would give one after another.
        Returns how many were taken before any rank's `is_due`.
        """
        mixings = self.team.on_root(continuation.predicted, self._products, self.size, directions)
        starts = block_vectors.combine(self.basis.columns, np.hstack(mixings))
        cuts = np.cumsum([mixing.shape[1] for mixing in mixings[:-1]], dtype=int)
        blocks = np.hsplit(self.pencil.apply_mass(starts), cuts)
        poles, parts, done = list(directions), list[Array](), 0
        while done < len(poles) and not (done and self.team.any(is_due())):
            own = slice(done, done + self.pencil.solvers.subteams)
            parts.append(self.pencil.solve_at_once(poles[own], blocks[own]))
            done += len(poles[own])
        solved = block_vectors.hstack(*parts) if parts[1:] else parts[0]
        block, coefficients = self.basis.orthonormalize(solved)
        kept = self.team.on_root(_independent_columns, coefficients, self.size)
        if len(kept) < solved.shape[1]:
            old, new = np.vsplit(coefficients[:, kept], [self.basis.count])
            rotation, new = self.team.on_root(np.linalg.qr, new)
            block, coefficients = block_vectors.combine(block, rotation), np.vstack([old, new])
        self._absorb(block, coefficients)
        return done

    def _absorb(self, block: Array, coefficients: Array) -> None:
        """Append new columns Y, and let V hold the solutions [U, Y] coefficients."""
        rotation, values = self.team.on_root(
            _leading_directions, coefficients[self.size :], column_norms(coefficients)
        )
        self._append(block)
        if self.is_complete:
            self._promote(self.tail.shape[1])
        elif count := int(np.count_nonzero(values > _OUTSIDE)):
            self._rotate(rotation)
            self._promote(count)
        else:
            self.multiply()

    def _continuation(self, pole: complex, directions: Array | None) -> Array:
        return self.team.on_root(continuation.by_ruhe, self.rough_relation, pole, directions)

    @property
    def rough_relation(self) -> Array:
        """[T; H] as if U were exactly orthonormal: free, and enough for choosing the next step."""
        return self._products[:, : self.size]

    def T_and_H(self) -> list[Array]:
        """Corrected for U's loss of orthogonality, at k^3."""
        return np.vsplit(self.basis.coefficients(self.rough_relation), [self.size])

    def start(self) -> list[Array]:
        """E_m and Z_m."""
        return np.hsplit(self._start[: self.size], [self.source.shape[1]])

    def observed(self, block: Array) -> Array:
        """block^T P."""
        if self.outputs.shape[1] == 0:
            return np.zeros((block.shape[1], 0))
        return block_vectors.inner(self.team, block, self.outputs)

    def projection(self) -> Projection:
        (T, H), (source, initial) = self.T_and_H(), self.start()
        R = gram_factor(self.mass_gram) if self.pencil.M else None
        parts = source, initial, self._outputs[: self.size], self._rounding, R
        return Projection(T, H, *parts, is_second_order=self.pencil.is_second_order)

    def whole_projection(self) -> Projection:
        """On all of U, with no remainder."""
        T = self.basis.coefficients(self._products)
        source, initial = np.hsplit(self._start, [self.source.shape[1]])
        return Projection.exact(T, source, initial, self._outputs)

    @contextmanager
    def looking_ahead(self, steps: int) -> Iterator[None]:
        """Take so many steps with the pole infinity, as far as memory allows, and then undo them.

        Such steps only append columns. Undoing them is local, so one rank may be interrupted.
        """
        before, gram = vars(self).copy(), self.basis.gram
        try:
            for _ in interruptibly(range(steps)):
                if not self.is_invariant and self.basis.can_hold(self.tail.shape[1]):
                    self.multiply()
            yield
        finally:
            vars(self).update(before)
            self.basis.gram = gram

    def remainder(self, side: Projection) -> tuple[Array, Array]:
        """L = M Q and R = Omega V H^T, for which (A - L R^T) V = M V T."""
        V, tail = np.hsplit(self.basis.columns, [side.size])
        right = self.pencil.apply_inner_product(block_vectors.combine(V, side.H.T))
        return self.pencil.apply_mass(tail.copy("F")), right

    def state(self) -> ArnoldiArrays:
        return ArnoldiArrays(
            gram=self.basis.gram,
            products=self._products,
            mass_gram=self.mass_gram,
            start=self._start,
            rounding=self._rounding,
        )

    @property
    def marks(self) -> list[Array]:
        """What tells it from another process: its data, and inner products with their rounding."""
        return [self.source, self.initial, self.outputs, *vars(self.state()).values()]

    def restore(self, state: ArnoldiArrays) -> None:
        """Go on from a state whose columns are already in the basis's storage."""
        self.basis.gram, self.mass_gram = state.gram, state.mass_gram
        self._products, self._start, self._rounding = state.products, state.start, state.rounding
        self.size = len(state.rounding)
        self._image = self.pencil.apply_form(self.tail)
        self._outputs = self.observed(self.basis.columns)

    @property
    def start_width(self) -> int:
        return self._start.shape[1]

    def measure_relation(self) -> None:
        """Find `keeps_relation` from one random combination of V."""
        pencil, U = self.pencil, self.basis.columns
        y = np.random.default_rng(0).standard_normal((self.size, 1))
        claimed = pencil.apply_mass(block_vectors.combine(U, self.rough_relation @ y))
        image = pencil.apply(block_vectors.combine(U[:, : self.size], y))
        defect, size = block_vectors.column_norms(self.team, np.hstack([image - claimed, image]))
        self.keeps_relation = bool(defect < _INDEPENDENT * size)

    def restate_start(self) -> None:
        """For a restored basis that began with other combinations of the same columns."""
        self._start = self._first_coefficients() * self._start.any(axis=1, keepdims=True)

    def _first_coefficients(self) -> Array:
        weighted = self.pencil.apply_inner_product(self._first_block())
        return self.basis.coefficients(block_vectors.inner(self.team, self.basis.columns, weighted))
