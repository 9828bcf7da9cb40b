"""The projected Riccati equation of discrete time, and its stabilizing solution."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import EPS, Array, column_norms, norm, norm_bound, ratio, symmetric_part
from ...base.interruption import interruption_point
from ...dense.modes import hautus
from ...dense.schur import ordered_schur
from ..algebraic import ERROR_MULTIPLES, MASS, Obstacle, Product
from .stein import ProjectedStein, described

_MOST_DOUBLINGS, _MOST_NEWTON_STEPS = 60, 60  # derived: each gains a factor of 2 at least
# Chosen: the distance from the circle, and the share of a factor, that count as none.
_NEGLIGIBLE = 1e-11


def _inverse_weight(core: Array, P: Array, W: Array) -> Array:
    """K, found in the units in which W is the identity, since the inputs' may differ widely."""
    scales = np.sqrt(np.abs(np.diag(W)))
    scales = np.where(scales > 0, scales, 1)
    W, P = W / scales / scales[:, None], P * scales
    try:
        return scales[:, None] * np.linalg.solve(np.eye(len(W)) + W @ P.T @ core @ P, W) * scales
    except np.linalg.LinAlgError:
        return np.full_like(W, np.nan)


def gain_of_step(core: Array, P: Array, W: Array) -> Array:
    """G P (W^-1 + P^T G P)^-1."""
    return core @ P @ _inverse_weight(core, P, W)


@dataclass(frozen=True)
class ProjectedDiscreteRiccati(ProjectedStein):
    """T (G - G P K P^T G) T^T - G + source = 0, with K = (W^-1 + P^T G P)^-1 and W >= 0."""

    P: Array = field(kw_only=True)
    W: Array = field(kw_only=True)

    def gain_weight(self, core: Array) -> Array:
        return _inverse_weight(core, self.P, self.W)

    def gain(self, core: Array, change: Array | None = None) -> Array:
        own = core @ self.P @ (K := self.gain_weight(core))
        if change is None:
            return own
        seen = change @ self.P @ K
        return seen - own @ (self.P.T @ seen)

    def keeps_loop_stable(self, core: Array, change: Array) -> bool:
        return all(self.linearized(core + c * change).radius < 1 for c in ERROR_MULTIPLES)

    def term(self, core: Array) -> list[Product]:
        return [Product(0, 0, symmetric_part(self.gain(core) @ (core @ self.P).T))]

    def products(self, core: Array) -> list[Product]:
        return [Product(0, 0, core - self.term(core)[0].core), Product(MASS, MASS, -core)]

    def linearized(self, core: Array) -> ProjectedStein:
        loop = np.eye(len(core)) - self.gain(core) @ self.P.T
        return ProjectedStein(self.left, self.left, True, loop if np.isfinite(loop).all() else None)

    def _doubled(self, source: Array) -> Array:
        """By Anderson's doubling, for a source that misses no mode."""
        Phi, G = self.left[0].T, self.P @ self.W @ self.P.T
        identity, H = np.eye(len(G)), source
        H = H + math.sqrt(EPS) * max(norm(source), float(ratio(G.any(), norm(G)))) * identity
        for _ in range(_MOST_DOUBLINGS):
            interruption_point()
            carried, spread = np.hsplit(np.linalg.solve(identity + G @ H, np.hstack([Phi, G])), 2)
            change = symmetric_part(Phi.T @ H @ carried)
            H, G, Phi = H + change, G + symmetric_part(Phi @ spread @ Phi.T), Phi @ carried
            if not EPS * norm(H) < norm(change) < math.inf:
                break
        return H

    @np.errstate(all="ignore")
    def improved(self, core: Array, source: Array) -> Array:
        """By Newton's method, which keeps a loop stable (Hewer, 1971)."""
        for is_afresh in (False, True):
            try:
                found = self._by_newton(self._doubled(source) if is_afresh else core, source)
            except np.linalg.LinAlgError:
                break
            if np.isfinite(found).all():
                return found
        return np.full_like(core, np.inf)

    def _by_newton(self, core: Array, source: Array) -> Array:
        last = math.inf
        for _ in range(_MOST_NEWTON_STEPS):
            if not (np.isfinite(core).all() and (linear := self.linearized(core)).contracts):
                break
            change = symmetric_part(linear.correction(self.apply(core) + source))
            core, size = core + change, norm(change)
            # Either the next change is below rounding, or this one was rounding's.
            if size <= 1e-9 * norm(core) or 0.9 * last < size < 1e-4 * norm(core):
                return core
            last = size
        return np.full_like(core, np.inf)

    def _missed(self, T: Array, factor: Array, is_only_on_circle: bool) -> list[complex]:
        """The eigenvalues that do not decay, and have a vector v with v^T factor = 0."""

        def is_chosen(values: Array) -> Array:
            distances = np.abs(values) - 1
            return (np.abs(distances) if is_only_on_circle else -distances) <= _NEGLIGIBLE

        S, U, count = ordered_schur(T, is_chosen)
        shares = (factor * ratio(factor.any(axis=0), column_norms(factor))).T @ U[:, :count]
        error = _NEGLIGIBLE * norm_bound(T)
        return hautus(S[:count, :count], error, shares / _NEGLIGIBLE) if count else []

    def obstacle(self, source: Array) -> Obstacle | None:
        if self.contracts:
            return None
        T, values = self.left[0], self._forms[0].values
        for value in self._missed(T, self.P @ self.W, is_only_on_circle=False):
            text = (
                f"the system is not stabilizable: A has {described(value)}, whose mode a "
                "regulator's inputs do not reach, or a filter's outputs do not see"
            )
            return self.mode_at(value, text)
        for value in self._missed(T.T, source, is_only_on_circle=True):
            text = (
                f"there is no stabilizing solution: A has {described(value)}, whose mode a "
                "regulator's cost does not see, or a filter's noise does not reach"
            )
            return self.mode_at(value, text)
        vectors = np.linalg.eig(T)
        shares = column_norms((self.P @ self.W).T @ vectors.eigenvectors)
        shares[np.abs(vectors.eigenvalues) < min(1, np.abs(values).max()) - _NEGLIGIBLE] = np.inf
        return self.mode_at(vectors.eigenvalues[np.argmin(shares)], None)
