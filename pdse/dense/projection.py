"""What one side hands to rank 0: its Arnoldi relation, and by how much that fails to hold."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, column_norms, eigenvalues, norm, tight_norm_bound
from .modes import Modes
from .schur import real_schur


@dataclass(frozen=True)
class Projection:
    """The small matrices of A V = M V T + M Q H, for k columns in V and q in Q."""

    T: Array  # k x k
    H: Array  # q x k
    source: Array  # E_m, with E = M V E_m
    initial: Array  # Z_m, with Z = V Z_m
    outputs: Array  # P_m = V^T P, for the columns P by which an equation observes X; often none
    rounding: Array  # | |A| |v| | for each column v of V
    R: Array | None = None  # the R factor of M [V, Q]; None without a mass matrix
    rotation: Array | None = None  # an orthogonal Y, if V is the Arnoldi basis times Y
    outer: int = 0  # the last states, which act on none of the others
    is_diagonal: bool = False  # T, by that rotation
    is_second_order: bool = False  # then the source's units are those of only half the equations

    @classmethod
    def exact(cls, T: Array, source: Array, initial: Array, outputs: Array) -> Projection:
        """With no remainder and no rounding."""
        return cls(T, T[:0], source, initial, outputs, np.zeros(len(T)))

    @property
    def size(self) -> int:
        return len(self.T)

    @property
    def relation(self) -> Array:
        """[T; H]."""
        return np.vstack([self.T, self.H])

    def leading(self, size: int) -> Projection:
        """The projection on the first columns of V. The later ones count as part of Q."""
        T, H = np.vsplit(self.relation[:, :size], [size])
        parts = self.source, self.initial, self.outputs, self.rounding
        source, initial, outputs, rounding = (part[:size] for part in parts)
        parts = source, initial, outputs, rounding
        return Projection(T, H, *parts, self.R, is_second_order=self.is_second_order)

    @functools.cached_property
    def ritz(self) -> Array:
        """The eigenvalues of T, but for those of the outer states."""
        inner = self.size - self.outer
        return eigenvalues(self.T[:inner, :inner])

    @functools.cached_property
    def modes(self) -> Modes | None:
        return Modes.of(self.T, self.outer)

    @functools.cached_property
    def schur(self) -> tuple[Array, Array]:
        # LAPACK keeps a block triangle only if it is the upper one.
        order = np.roll(np.arange(self.size), self.outer)
        S, U = real_schur(self.T[np.ix_(order, order)])
        return S, np.roll(U, -self.outer, axis=0)

    def rotated(self, Y: Array, values: Array | None = None) -> Projection:
        """The projection on V Y. If Y holds the eigenvectors of T, give their `values`."""
        T, R = Y.T @ self.T @ Y if values is None else np.diag(values), self.R
        if R is not None:
            R = np.hstack([R[:, : self.size] @ Y, R[:, self.size :]])
        rounding = column_norms(self.rounding[:, None] * Y)
        source, initial, outputs = Y.T @ self.source, Y.T @ self.initial, Y.T @ self.outputs
        parts = source, initial, outputs, rounding, R, Y
        return Projection(T, self.H @ Y, *parts, 0, values is not None, self.is_second_order)

    def like(self, other: Projection) -> Projection:
        """On the same columns as the other."""
        own = self.leading(other.size)
        return own if other.rotation is None else own.rotated(other.rotation)

    def to_basis(self, block: Array) -> Array:
        """From coefficients of [V, Q, ...] to those of the Arnoldi basis."""
        if self.rotation is None:
            return block
        return np.vstack([self.rotation @ block[: self.size], block[self.size :]])

    def from_basis(self, block: Array) -> Array:
        """The inverse of `to_basis`, which is also its transpose."""
        if self.rotation is None:
            return block
        return np.vstack([self.rotation.T @ block[: self.size], block[self.size :]])

    @property
    def mass(self) -> Array | None:
        """A small matrix with the norms of M V; None for the identity."""
        return None if self.R is None else self.R[:, : self.size]

    def times_mass(self, stack: Array) -> Array:
        """Small matrices with the norms of M V stack."""
        return stack if self.R is None else self.R[:, : self.size] @ stack

    @functools.cached_property
    def mass_norm(self) -> float:
        """A bound on |M V|_2."""
        return 1.0 if self.R is None else tight_norm_bound(self.R)

    @functools.cached_property
    def operator_norm(self) -> float:
        """A bound on |A V|_2."""
        if self.R is None and self.is_diagonal:  # within sqrt(2), and without an SVD
            return math.hypot(np.abs(np.diag(self.T)).max(), norm(self.H, 2))
        return tight_norm_bound(self.relation if self.R is None else self.R @ self.relation)


DRAWS = 4  # chosen: of the rounding errors, for the error estimate


@dataclass(frozen=True)
class Defects:
    """One side's n-row blocks, formed with A itself, in coordinates of one orthonormal basis."""

    basis: Array  # M V, k x k: its later rows are zero and left out
    relation: Array  # A V - M V T, from the very factor that is returned
    source: Array  # E - M V E_m
    noise: Array  # the norm of each column of A V - M U [T; H]
    # The parts of A V - M U [T; H], E - M V E_m and M (Z - V Z_m) in M U's range, as coefficients:
    relation_inside: Array
    source_inside: Array
    initial_inside: Array
    source_rounding: Array  # the same of what rounding E and M anew would change
    # The norms, in M, of each column of:
    initial: Array  # Z - V Z_m
    initial_sizes: Array  # Z
    outputs: Array  # V^T P - P_m, from that factor too
    resampled: tuple[Array, ...] = ()  # further draws of `relation_inside`, if M^-1 magnifies it


@dataclass(frozen=True)
class Survey:
    """One side's basis, as a candidate needs to know it."""

    larger: Projection  # on a basis that starts with [V, Q]
    R_factors: list[Array]  # of that basis, in the user's units and then in any balanced ones
    in_user_units: Projection | None  # with the user's R and rounding, if they differ
    has_exact_growth: bool = False  # whether `larger` excites the unstable modes as A does
    R_of_outputs: Array | None = None  # of all of P, in the norm that P_m has

    def in_coordinates_of(self, side: Projection) -> Survey:
        if side.rotation is None:
            return self
        T, source, initial = map(
            side.from_basis,
            (side.from_basis(self.larger.T.T).T, self.larger.source, self.larger.initial),
        )
        # The defects will be measured against these very numbers.
        T[: side.size + len(side.H), : side.size] = side.relation
        outputs = side.from_basis(self.larger.outputs)
        larger = replace(self.larger, T=T, source=source, initial=initial, outputs=outputs)
        R_factors = [side.from_basis(R.T).T for R in self.R_factors]
        return replace(self, larger=larger, R_factors=R_factors)


@dataclass(frozen=True)
class Probe:
    """Outer states y' = rate y + relation x + source u, y(0) = initial, for the coordinates x in V.

    They are the coordinates of the error in a block of responses to the defects.
    """

    rate: float
    relation: Array
    source: Array
    initial: Array
    R_factors: list[Array]  # of the block, in the same units as a Survey's
    outputs: Array  # its products with P
    until: float = math.inf  # the last output time that it is for
    is_blind: bool = False  # whether, for want of a solve, it tells how large but not where


@dataclass(frozen=True)
class Outer:
    """Outer states y' = T y + relation x + source u, y(0) = initial, as a Probe has them."""

    T: Array
    relation: Array
    source: Array
    initial: Array
    R_factors: list[Array]
    outputs: Array


@dataclass(frozen=True)
class Evidence:
    """All that one side's large matrices tell of a candidate."""

    defects: list[Defects]  # in the same units as a Survey's R factors
    probes: list[Probe]  # for ever earlier times
    abscissa: float  # the largest real part of a known eigenvalue
    removal_error: float  # relative, from taking Dirichlet nodes out
    piloted: Outer | None = None  # on the basis of a pilot solve


@dataclass(frozen=True)
class FactorPair:
    """One small matrix for each of a side's two factors, E and Z or F and W."""

    source: Array
    initial: Array


@dataclass(frozen=True)
class LoopRate:
    """The growth rate of a small error, where the equation's further term changes it."""

    until: float  # the last output time that it is for
    rate: float
