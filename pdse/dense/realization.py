"""Small state-space models and their balancing. With a sampling time dt, x+ stands for x'."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, norm, norm_bound, ratio, triangular_factor
from .ladder import expm1
from .modes import amplifies
from .source import NODES, WEIGHTS

_TERMS = 16  # derived: of Taylor's series, which are exact to rounding for a norm of 1/2
_MOST_LEVELS = 128  # chosen: of a doubling without end
_HARMLESS = 3.0  # chosen: an amplification that the margin of a reduction's bound covers


def _flushed(matrix: Array) -> Array:
    """Without entries whose products would be subnormal, and so take a hundred times as long."""
    sizes = np.abs(matrix)
    return np.where(sizes < 2.0**-400 * sizes.max(initial=0), 0, matrix)


def is_stable(A: Array, dt: float | None = None) -> bool:
    values = np.linalg.eigvals(A)
    rates = np.abs(values) - 1 if dt else values.real
    return bool(rates.max(initial=-np.inf) < -EPS * norm_bound(A))


def poles_of(A: Array, dt: float | None) -> Array:
    """As rates and frequencies."""
    values = np.linalg.eigvals(A).astype(complex)
    return np.log(np.where(np.abs(values) > EPS, values, EPS)) / dt if dt else values


def needs_all(T: Array, span: float, dt: float | None = None) -> bool:
    """Whether states that a Gramian hardly has may be amplified to all that it has."""
    if not (dt and len(T)):
        return len(T) > 0 and amplifies(T, span, _HARMLESS)
    for _ in range(_MOST_LEVELS):
        if not 1 < (size := norm(T, 2)) <= _HARMLESS:
            break
        T = T @ T
    return size > 1


@dataclass(frozen=True)
class Reached:
    """The states V a of a Gramian V G V^T follow a' = T a + source u, but for a missed part."""

    T: Array
    source: Array
    error: float  # of the Gramian, in the norm that makes that part's product with its dual's
    scale: float = 1.0  # of that product, for unit vectors on both sides
    is_exact: bool = False  # whether no part is missed

    def dominant(self, core: Array, t: float, dt: float | None) -> tuple[Array, Reached]:
        """On the eigenvectors of G above its noise, where Lyapunov's equation keeps T stable."""
        must_decay = math.isinf(t)
        if (self.is_exact or needs_all(self.T, t, dt)) and (
            not must_decay or is_stable(self.T, dt)
        ):
            return np.eye(len(core)), self
        values, vectors = (x[..., ::-1] for x in np.linalg.eigh(core))
        count = int(np.count_nonzero(values > 8 * EPS * np.abs(values).max(initial=0)))
        T = vectors.T @ self.T @ vectors
        while must_decay and not is_stable(T[:count, :count], dt):
            count -= 1 + count // 32
        Y, error = vectors[:, :count], self.error + float(np.abs(values[count:]).sum())
        return Y, Reached(T[:count, :count], Y.T @ self.source, error, self.scale)


def gramian_factors(
    A: Array, B: Array, C: Array, t: float, dt: float | None = None
) -> tuple[Array, Array]:
    """L and R for the Gramians L L^T and R R^T over [0, t], by doubling.

    Their small singular values keep the digits that the Gramians themselves would round away.
    """
    step = min(0.5 / (norm_bound(A) or 1), t)
    levels = math.ceil(math.log2(t / step)) if math.isfinite(t) else _MOST_LEVELS
    step = math.ldexp(t, -levels) if math.isfinite(t) else step

    def first(A: Array, block: Array) -> Array:
        terms = [block]
        for order in range(1, _TERMS):
            terms.append(step / order * A @ terms[-1])
        values = np.tensordot(NODES[:, None] ** np.arange(_TERMS), terms, 1)
        return np.hstack(list(np.sqrt(step * WEIGHTS)[:, None, None] * values))

    L, R, change = B, C.T, A - np.eye(len(A))  # which keeps the slow modes
    if not dt:
        L, R, change = first(A, B), first(A.T, C.T), expm1(step * A)
    for _ in range(levels):
        L, R = (
            _flushed(triangular_factor(np.hstack([Z, Z + map_ @ Z]).T).T)
            for Z, map_ in ((L, change), (R, change.T))
        )
        if not EPS < norm(change + np.eye(len(A))) ** 2 < math.inf:
            break
        change = _flushed(change @ change + 2 * change)
    return L, R


@dataclass(frozen=True)
class Balanced:
    """Its leading blocks are the truncations (Tombs and Postlethwaite, 1987)."""

    A: Array
    B: Array
    C: Array
    values: Array  # Hankel's
    noise: float  # the sum of those that rounding leaves unknown
    states: Array  # the given model's, for each of these
    h2_norm: float
    terms: tuple[Array, ...] = ()  # the N_k, if the model has any

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, t: float, dt: float | None = None) -> Balanced:
        if A.size == 0:
            return cls(A, B, C, np.zeros(0), 0.0, A, 0.0)
        L, R = gramian_factors(A, B, C, t, dt)
        left, values, right = la.svd(R.T @ L, full_matrices=False, lapack_driver="gesvd")
        rounding = 8 * EPS * norm(L) * norm(R)
        kept = values > rounding
        W, V = (Z @ U[:, kept] / np.sqrt(values[kept]) for Z, U in ((R, left), (L, right.T)))
        A = W.T @ A @ V
        # W^T V = I only to rounding, which detunes the poles. A resonance magnifies that.
        poles = poles_of(A, dt)
        rates = 1 / dt if dt else np.abs(poles)
        sharpness = ratio(rates, np.maximum(np.abs(poles.real), 1 / t)).max(initial=1)
        noise = sharpness * rounding + values[~kept].sum()
        return cls(A, W.T @ B, C @ V, values[kept], noise, V, norm(C @ L))
