"""All unstable modes of a pencil, which a Riccati equation needs in its space.

The feedback damps the modes that the source excites, so one that it hardly excites is not dwarfed
by them as in a linear equation. And a steady state must stabilize even those that it misses. They
are found by a rational Krylov process of their own, from random vectors (Ruhe, Linear Algebra Appl.
58, 1984). That is a search, and no proof that there are no others.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, column_norms, norm_bound, ratio
from ..dense.schur import ordered_schur
from ..errors import PdseError
from ..krylov.arnoldi import Arnoldi
from ..krylov.basis import Basis
from ..krylov.pencil import Pencil
from ..linalg import block_vectors
from ..solvers.context import SolveFailed
from .eigenvalues import BACKWARD_ERROR

# Chosen: the rows up to which the whole space is searched at once, and if doubts are left.
_FEW_ROWS, _DENSE_ROWS = 300, 1500
_MOST_MODES = 500  # chosen: each is a column of X's factor
# Chosen: the steps with one shift, and those by products alone.
_STEPS, _PRODUCTS = 6, 60
# Chosen: the rounds of them that may find no mode, for a finite time and for a steady state.
_PATIENCE, _STEADY_PATIENCE = 6, 16
_SHIFT_RATIO, _MOST_SHIFTS = 30.0, 5  # chosen: each shift sees the rates near it
_OFFSET = 0.02  # chosen: of a shift from its Ritz value, which is then the factor of convergence
_CLUSTER = 1e-7  # chosen, above sqrt(eps): by so much of |A| rounding splits a double eigenvalue
# Chosen: the shares of a factor below which it misses a mode, however well or badly that is known.
_LEAST_MISS, _MOST_MISS = 1e-13, 1e-8


@dataclass(frozen=True)
class Subspace:
    """M^-1 A vectors = vectors operator, for this rank's rows of orthonormal vectors."""

    vectors: Array
    operator: Array
    error: float  # of that relation
    gap: float  # to the other Ritz values
    is_conclusive: bool = True  # whether all other Ritz values are clear of the wanted ones

    @property
    def accuracy(self) -> float:
        """Of the vectors. The error is a bound, of which rounding uses a small part."""
        return min(max(float(ratio(self.error, 300 * self.gap)), _LEAST_MISS), _MOST_MISS)

    def missed_by(self, pencil: Pencil, factor: Array) -> list[complex]:
        """The eigenvalues that have a vector v with v^T factor = 0, to rounding. From the right."""
        if self.operator.size == 0:
            return []
        team = pencil.team
        sizes = block_vectors.column_norms(team, factor)
        length = block_vectors.column_norms(team, self.vectors).max(initial=0)
        products = block_vectors.inner(team, factor, self.vectors)[sizes > 0]
        shares = products / (self.accuracy * length * sizes[sizes > 0, None])
        return team.on_root(_hautus, self.operator, self.error, shares)


@dataclass(frozen=True)
class UnstableModes:
    """This rank's rows of bases of the right and the left invariant subspace."""

    right: Array
    left: Array

    def made_exact(self, arnoldi: Arnoldi, T: Array) -> Array:
        """The projection on all of U, with that part of its defect which excites these modes."""
        pencil, U = arnoldi.pencil, arnoldi.basis.columns
        inner = functools.partial(block_vectors.inner, pencil.team)
        right = inner(U, pencil.apply_inner_product(self.right))
        left = inner(pencil.apply_mass(self.left, transpose=True), U)
        defect = inner(pencil.apply(self.left, transpose=True), U) - left @ T
        return T + right @ np.linalg.lstsq(left @ right, defect, rcond=0)[0]

    def removed_from(self, pencil: Pencil, block: Array) -> Array:
        """The block's part in all other modes."""
        weights = pencil.apply_mass(self.left, transpose=True)
        gram, parts = (block_vectors.inner(pencil.team, weights, x) for x in (self.right, block))
        return block - self.right @ np.linalg.lstsq(gram, parts, rcond=0)[0]


def _hautus(operator: Array, error: float, shares: Array) -> list[complex]:
    """Where [(operator - value) / error; shares] has a singular value below 1."""
    values = np.linalg.eigvals(operator).astype(complex)
    # Rounding spreads a defective eigenvalue, but leaves the mean of its cluster.
    is_near = np.abs(values[:, None] - values) <= (error * norm_bound(operator) ** 2) ** (1 / 3)
    guesses = np.unique(np.append(values, is_near @ values / is_near.sum(axis=1)))
    identity = np.eye(len(operator))
    return [
        value
        for value in guesses[guesses.imag >= 0][::-1].tolist()
        if la.svdvals(np.vstack([(operator - value * identity) / error, shares]))[-1] <= 1
    ]


@dataclass(frozen=True)
class _Progress:
    converged: int  # of the Ritz values that are wanted
    multiplicity: int  # the highest among them
    doubtful: complex | None  # the rightmost that is wanted or may become so, and has not converged
    residual: float  # its own


@np.errstate(all="ignore")
def _progress(T: Array, H: Array, above: float, error: float) -> _Progress:
    values, vectors = np.linalg.eig(T)
    residuals = column_norms(np.abs(H @ vectors))
    is_wanted, is_converged = values.real > above, residuals <= error
    found = values[is_wanted & is_converged]
    is_near = np.abs(found[:, None] - found) <= _CLUSTER / BACKWARD_ERROR * error
    counts = len(found), int(is_near.sum(axis=1).max(initial=0))
    # Real shifts find real modes from the right. One that oscillates may hide beside any Ritz value
    # that does, until that is resolved to its distance from the axis.
    order = np.argsort(-values.real)
    is_suspect = np.abs(values.imag) > np.abs(values.real)
    is_suspect[order[: np.count_nonzero(is_wanted) + 1]] = True
    is_doubtful = is_suspect & ~is_converged & (values.real + 2 * residuals > above)
    if not is_doubtful.any():
        return _Progress(*counts, None, 0.0)
    at = order[is_doubtful[order]][0]
    return _Progress(*counts, complex(values[at]), float(residuals[at]))


def _schur_vectors(T: Array, H: Array, above: float, error: float) -> Subspace:
    """Of the Ritz values that are wanted and have converged."""
    values, vectors = np.linalg.eig(T)
    is_chosen = (values.real > above) & (column_norms(np.abs(H @ vectors)) <= 1e3 * error)

    schur, rotation, count = ordered_schur(
        T, lambda own: is_chosen[np.abs(own[:, None] - values).argmin(axis=1)]
    )
    gap = np.abs(values[is_chosen, None] - values[~is_chosen]).min(initial=np.inf)
    residual = float(np.linalg.norm(H @ rotation[:, :count]))
    return Subspace(rotation[:, :count], schur[:count, :count], max(error, residual), float(gap))


class _Search:
    def __init__(
        self, pencil: Pencil, zero_rows: Array, above: float, slow: float, may_solve: bool
    ) -> None:
        self._pencil, self._above, self._may_solve = pencil, above, may_solve
        self._top = pencil.top_rate or slow or 1.0
        self._slow = max(slow, 1.5 * above, 1e5 * EPS * self._top)
        nothing = np.zeros((len(pencil.row_sizes), 0))
        self._arnoldi = Arnoldi(Basis(pencil, 128, pencil.A.size, zero_rows), nothing, nothing)
        self._arnoldi.begin()
        self._width = 0

    def _widen(self, count: int) -> None:
        """A block Krylov space shows an eigenvalue at most as often as its block is wide."""
        seeds = range(10 + self._width, 10 + self._width + count)
        self._arnoldi.include(block_vectors.hstack(*map(self._pencil.A.probe, seeds)))
        self._width += len(seeds)

    def _steps(self, shift: complex | None, count: int) -> None:
        arnoldi = self._arnoldi
        try:
            with arnoldi.team.together():
                for _ in range(count):
                    if arnoldi.is_invariant:
                        break
                    if shift is None:
                        arnoldi.multiply()
                    else:
                        arnoldi.invert(shift)
        except SolveFailed:  # as for a shift on an eigenvalue, which the next one will avoid
            self._slow *= 1.7
            self._steps(None, count)

    def _sweep(self) -> None:
        if not self._may_solve:
            return self._steps(None, 2 * _PRODUCTS)
        count = min(math.ceil(math.log(self._top / self._slow + 1, _SHIFT_RATIO)), _MOST_SHIFTS)
        for shift in np.geomspace(self._slow, self._top, count + 1)[-2::-1].tolist():
            self._steps(complex(shift), _STEPS)
        return self._steps(None, _STEPS)

    @property
    def _wanted(self) -> tuple[float, float]:
        """The rate above which modes are wanted, and the residual at which they have converged."""
        is_split = self._above <= 0 and not self._pencil.is_self_adjoint
        return self._above - is_split * _CLUSTER * self._top, BACKWARD_ERROR * self._top

    def _converge(self) -> _Progress:
        arnoldi, most, failures = self._arnoldi, -1, 0
        is_thorough = self._above <= 0 and arnoldi.basis.dimension > _DENSE_ROWS
        while True:
            T, H = arnoldi.T_and_H()
            self._top = max(self._top, float(column_norms(T).max()))
            progress = arnoldi.team.on_root(_progress, T, H, *self._wanted)
            if progress.converged > _MOST_MODES:
                raise PdseError(
                    f"{self._pencil.side.operator} has more than {_MOST_MODES} unstable modes, "
                    "too many for a low-rank method. Does it have the right sign?"
                )
            failures = 0 if progress.converged > most else failures + 1
            most, value = max(most, progress.converged), progress.doubtful
            if value is None or failures >= (_STEADY_PATIENCE if is_thorough else _PATIENCE):
                return progress
            if not self._may_solve:
                self._steps(None, _PRODUCTS)
                continue
            offset = _OFFSET * max(abs(value), self._slow, progress.residual)
            shift = complex(value.real + offset)
            if abs(value.imag) > offset:  # then look where it would matter, right of the axis
                shift = complex(max(value.real, 0) + offset, abs(value.imag))
            self._steps(shift, _STEPS)

    def run(self) -> Subspace:
        arnoldi, dimension = self._arnoldi, self._arnoldi.basis.dimension
        is_conclusive = False
        while dimension > _FEW_ROWS and arnoldi.size < dimension:
            self._widen(max(self._width, 2))
            self._sweep()
            progress = self._converge()
            if progress.multiplicity < self._width:
                is_conclusive = progress.doubtful is None
                break
        while not is_conclusive and dimension <= _DENSE_ROWS and arnoldi.size < dimension:
            self._widen(32)
        small = arnoldi.team.on_root(_schur_vectors, *arnoldi.T_and_H(), *self._wanted)
        vectors = block_vectors.combine(arnoldi.basis.columns[:, : arnoldi.size], small.vectors)
        return replace(
            small, vectors=vectors, is_conclusive=is_conclusive or arnoldi.size == dimension
        )


def unstable_subspace(
    pencil: Pencil, rows: Array, above: float, slow: float, may_solve: bool
) -> Subspace:
    """That of the eigenvalues with real parts above a rate, in rows that A maps to themselves.

    `slow` is about the least rate that matters.
    """
    with pencil.solvers.unrecorded():
        return _Search(pencil, np.flatnonzero(~rows), above, slow, may_solve).run()
