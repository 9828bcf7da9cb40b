"""Eigenvalues of a pencil that are found, or confirmed, apart from its Krylov space."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, by_parts
from ..krylov.pencil import Pencil
from ..linalg import block_vectors
from ..solvers.context import SolveFailed
from ..solvers.refinement import as_complex

# Chosen: the relative distance of a shift from its eigenvalue, at which solves are still regular.
_OFFSET = 1e-7
_SHIFTS, _ITERATIONS = 5, 3  # chosen: of inverse iteration, and the solves with each shift
# Chosen: a value with this backward error is an eigenvalue of a matrix within rounding of A.
BACKWARD_ERROR = 1e3 * EPS
# Chosen: a source misses a mode if its terms in w^T E cancel to this share.
_CANCELLATION = 1e-12


@dataclass(frozen=True)
class Eigenvalue:
    value: complex
    residual: float  # |A v - value M v| / (|M| |v|)
    condition: float  # |M| |w| |v| / |w^T M v|, for the left eigenvector w; inf if not known
    is_excited: bool = True


def _length(pencil: Pencil, vector: Array) -> float:
    return float(block_vectors.column_norms(pencil.team, np.abs(vector))[0])


def _dot(pencil: Pencil, left: Array, right: Array) -> Array:
    """left^T right, without conjugation."""
    return pencil.team.sum(left.T @ right)


def _resolvent(pencil: Pencil, shift: complex, vector: Array) -> Array:
    start = vector + 0j if shift.imag else vector.real
    return as_complex(shift, pencil.solve_shifted(shift, pencil.apply_mass(start)))


def ritz_values(pencil: Pencil, shift: float | None, steps: int, rows: Array) -> list[Eigenvalue]:
    """By Arnoldi's process from a random vector in these rows, which A must map to themselves.

    It runs on (shift M - A)^-1 M, or without a shift on M^-1 A. A residual is that of the Arnoldi
    relation, carried over to the eigenvalue.
    """
    team, vector = pencil.team, pencil.confine(rows[:, None] * pencil.A.probe(seed=4))
    steps = min(steps, pencil.dimension(np.flatnonzero(~rows)))
    V, H = np.zeros((len(rows), steps + 1), order="F"), np.zeros((steps + 1, steps))
    V[:, :1] = vector / (_length(pencil, vector) or 1)
    for j in range(steps):
        last, known = V[:, j : j + 1], V[:, : j + 1]
        image = (
            pencil.solve_mass(pencil.apply(last))
            if shift is None
            else _resolvent(pencil, shift, last)
        )
        image = np.asfortranarray(rows[:, None] * image)
        for _ in range(2):
            image = pencil.confine(image)
            coefficients = block_vectors.inner(team, known, image)
            image = block_vectors.subtract(image, known, coefficients)
            H[: j + 1, j : j + 1] += coefficients
        H[j + 1, j] = _length(pencil, image)
        if not H[j + 1, j] > EPS * np.abs(H).max():
            H = H[: j + 2, : j + 1]
            break
        V[:, j + 1 : j + 2] = image / H[j + 1, j]
    return team.on_root(_of_relation, H, shift)


@np.errstate(all="ignore")
def _of_relation(H: Array, shift: float | None) -> list[Eigenvalue]:
    if H.size == 0 or not np.isfinite(H).all():
        return []
    found = of_projection(H[:-1], H[-1:])
    if shift is None:
        return found
    return [
        Eigenvalue(shift - 1 / one.value, one.residual / abs(one.value) ** 2, one.condition)
        for one in found
        if one.value
    ]


@np.errstate(all="ignore")
def of_projection(T: Array, H: Array) -> list[Eigenvalue]:
    """The Ritz values. T's condition numbers are A's only if it is symmetric, or H is empty."""
    if la.norm(T - T.T) <= 1e-12 * la.norm(T):
        values, right = np.linalg.eigh(T)
        conditions = np.ones(len(T))
    else:
        values, left, right = la.eig(T, left=True)
        conditions = 1 / np.abs(np.sum(left.conj() * right, axis=0))
        if len(H):
            conditions[:] = np.inf
    residuals = la.norm(H @ right, axis=0) if len(H) else np.zeros(len(T))
    found = map(
        Eigenvalue, values.astype(complex).tolist(), residuals.tolist(), conditions.tolist()
    )
    return [one for one in found if one.value.imag >= 0]


def refine(
    pencil: Pencil, guess: complex, top: float, rows: Array, sources: Array
) -> Eigenvalue | None:
    """The eigenvalue nearest to the guess, by inverse iteration from both sides.

    `top` is about |M^-1 A|, and `sources` is [E, M Z]. None if the solves fail.
    """
    v = w = rows[:, None] * pencil.A.probe(seed=5)
    found, offset = None, _OFFSET * abs(guess) + 1e-3 * _OFFSET * top or 1.0
    with ExitStack() as resources:
        adjoint = (
            pencil
            if pencil.is_self_adjoint
            else resources.enter_context(pencil.mapped(lambda one: one.transposed()))
        )
        for _ in range(_SHIFTS):
            is_real = abs(guess.imag) <= offset
            shift = (complex(guess.real) if is_real else guess) + offset
            try:
                with pencil.team.together():
                    v = _inverse_iteration(pencil, shift, v, rows)
                    w = v if adjoint is pencil else _inverse_iteration(adjoint, shift, w, rows)
            except SolveFailed:  # the shift is an eigenvalue to rounding; step back from it
                found = found or Eigenvalue(guess, 0.0, np.inf)
                offset *= 1e3
                continue
            found = _rayleigh_quotient(pencil, v, w, sources)
            if found.residual <= 8 * EPS * top or abs(found.value - guess) <= offset:
                break
            guess = found.value
    return found


def _inverse_iteration(pencil: Pencil, shift: complex, vector: Array, rows: Array) -> Array:
    for _ in range(_ITERATIONS):
        vector = rows[:, None] * _resolvent(pencil, shift, vector)
        vector = vector / (_length(pencil, vector) or 1)
    return vector


@np.errstate(all="ignore")
def _rayleigh_quotient(pencil: Pencil, v: Array, w: Array, sources: Array) -> Eigenvalue:
    image, weighted = by_parts(pencil.apply, v), pencil.apply_mass(v)
    value = complex(_dot(pencil, weighted.conj(), image).item()) / _length(pencil, weighted) ** 2
    residual = _length(pencil, image - value * weighted) / pencil.mass_size
    condition = pencil.mass_size / np.abs(_dot(pencil, w, weighted).item())
    terms = _dot(pencil, np.abs(w), np.abs(sources)).real
    is_excited = bool(np.any(np.abs(_dot(pencil, w, sources)) >= _CANCELLATION * terms))
    return Eigenvalue(value, residual, float(condition), is_excited)
