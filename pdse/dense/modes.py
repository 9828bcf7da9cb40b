"""Eigendecompositions of small matrices, with what they cost in accuracy."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, eigenvalues, is_symmetric, norm, norm_bound, symmetric_part

_RADIANS = 3.0  # chosen: the margin of the error estimate
MARGIN = 10.0  # chosen: on the first-order error of a flow
_LARGE = 200  # chosen: rows, from which an SVD costs too much for a norm


@dataclass(frozen=True)
class Modes:
    """T = vectors diag(values) inverse, which may be complex."""

    values: Array
    vectors: Array
    inverse: Array
    condition: float  # of the vectors, about
    sensitivity: float  # a bound on the condition number of each value

    @classmethod
    def of(cls, T: Array, outer: int = 0) -> Modes | None:
        """The last `outer` states act on no other state."""
        if T.size == 0 or not np.isfinite(T).all():
            return None
        inner = len(T) - outer
        if np.triu(T[inner:, inner:], 1).any():  # a pilot's, whose values would repeat the others
            return None
        if is_symmetric(T[:inner, :inner]):
            values, Y = np.linalg.eigh(symmetric_part(T[:inner, :inner]))
            return cls._bordered(T, values, Y) if outer else cls(values, Y, Y.T, 1.0, 1.0)
        try:
            values, vectors = np.linalg.eig(T)
            if not values.imag.any():
                values, vectors = values.real, np.ascontiguousarray(vectors.real)
            inverse = np.linalg.inv(vectors)
        except np.linalg.LinAlgError:
            return None
        condition = _norm(inverse)
        return cls(values, vectors, inverse, condition, condition)

    @classmethod
    def _bordered(cls, T: Array, values: Array, Y: Array) -> Modes:
        """Of [[Y diag(values) Y^T, 0], [C, diag(rates)]]."""
        inner = len(values)
        rates = np.diag(T)[inner:]
        with np.errstate(all="ignore"):
            D = T[inner:, :inner] @ Y / (values - rates[:, None])
            zero, identity = np.zeros_like(D.T), np.eye(len(D))
            vectors = np.block([[Y, zero], [D, identity]])
            inverse = np.block([[Y.T, zero], [-D @ Y.T, identity]])
        return cls(np.append(values, rates), vectors, inverse, 1 + norm(D), 1.0)

    @functools.cached_property
    def real_vectors(self) -> Array:
        """With Re v and Im v in place of v and its conjugate, which LAPACK puts next."""
        if np.isrealobj(self.vectors):
            return self.vectors
        return np.where(self.values.imag < 0, -self.vectors.imag, self.vectors.real)

    def unpaired(self, block: Array) -> Array:
        """From coefficients of `vectors` to those of `real_vectors`."""
        if not len(first := np.flatnonzero(self.values.imag > 0)):
            return block
        result = block.astype(complex)
        result[first] = block[first] + block[first + 1]
        result[first + 1] = 1j * (block[first] - block[first + 1])
        return result


def _norm(matrix: Array) -> float:
    """The 2-norm; for a large matrix, by subspace iteration, from below."""
    if len(matrix) <= _LARGE or not np.isfinite(matrix).all():
        return float(np.linalg.norm(matrix, 2))
    block = np.random.default_rng(0).standard_normal((len(matrix), 8))
    for _ in range(3):
        block = np.linalg.qr(matrix.conj().T @ np.linalg.qr(matrix @ block)[0])[0]
    return float(np.linalg.norm(matrix @ block, 2))


def eigenpair(T: Array, merit: Callable[[Array], Array]) -> tuple[complex, Array, float]:
    """The eigenvalue of the highest merit, its unit vector and its condition number."""
    values, left, right = la.eig(T, left=True)
    at = np.argmax(merit(values))
    return complex(values[at]), right[:, at], 1 / max(abs(np.vdot(left[:, at], right[:, at])), EPS)


def amplifies(T: Array, span: float, gain: float) -> bool:
    """Whether |e^{u T}|_2 exceeds the gain, at some doubled time u up to the span."""
    if np.linalg.eigvalsh(symmetric_part(T))[-1] <= math.log(gain) / span + 32 * EPS * norm_bound(
        T
    ):
        return False
    time = min(0.5 / norm_bound(T), span)
    flow = la.expm(time * T)
    while 0.1 < (size := _norm(flow)) <= gain and time < min(span, 1 / EPS / norm_bound(T)):
        flow, time = flow @ flow, 2 * time
    return not size <= gain


def rings(T: Array, span: float) -> bool:
    """Whether a mode swings many times before it decays or the span ends."""
    values = eigenvalues(T)
    return bool(np.any(np.abs(values.imag) > _RADIANS * np.maximum(-values.real, 1 / span)))


def serve_flow(left: Modes, right: Modes, span: float, rtol: float) -> bool:
    """Whether the flow in these modes is accurate to rtol, over a span that may be infinite.

    An eigenvalue is off by its condition times eps |T|, which counts for as long as its mode lasts.
    Growth could raise a mode from the rounding of its coefficient.
    """
    rate = float(left.values.real.max() + right.values.real.max())
    if not rate * span <= 1:
        return False
    memory = min(span, -1 / rate) if rate < 0 else span
    drift = memory * sum(side.sensitivity * np.abs(side.values).max() for side in (left, right))
    return bool(MARGIN * EPS * max(drift, left.condition * right.condition) < rtol)


def hautus(operator: Array, error: float, shares: Array) -> list[complex]:
    """Where [(operator - value) / error; shares] has a singular value below 1, from the right."""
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
