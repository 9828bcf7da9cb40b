"""In one window, X = V_A G V_B^T and

G' = T_A(u) G + G T_B(u)^T + E_m C(u) F_m^T + the equation's further term.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import EPS, Array, column_norms, mixed, norm, norms, symmetric_part, transposed
from ...dense import radau
from ...dense.radau import Step
from ...dense.source import NODES, WEIGHTS
from ...equations.equation import Equation
from ...equations.varying_terms import Values, VaryingTerms

_AT_GAUSS = np.column_stack([np.ones(len(NODES)), radau.values(NODES)])
_SLOPES_AT_GAUSS = np.column_stack([np.zeros(len(NODES)), radau.slopes(NODES)])


@dataclass(frozen=True)
class Sketch:
    """The same few random combinations of the rows of one side's large blocks.

    They keep the norm of any combination of the blocks' columns, to about 10 %.
    """

    images: Array  # of A_k V, for each term
    mass: Array  # of M V
    source: Array  # of U


@dataclass(frozen=True)
class WindowProjection:
    """One side's small matrices, for k columns in V."""

    T: Array  # terms x k x k
    source: Array  # E_m, the projection of M^-1 U
    source_error: Array  # what rounding U and M would change in it
    outputs: Array  # P_m = V^T P
    R_of_outputs: Array  # of all of P, in the norm that P_m has
    start: Array  # the factor from which the window starts is V start
    rounding: Array  # | |A_k| |v| |, terms x k
    sketches: list[Sketch]  # in the user's units, and then in the balanced ones if they differ
    basis: Array | None  # a sketch of V in the user's units, unless V is orthonormal in them
    dimension: int  # of the whole space
    capacity: int  # the columns that fit in memory

    @property
    def size(self) -> int:
        return self.T.shape[1]

    def rounded_otherwise(self) -> WindowProjection:
        """With errors like those of rounding. In T, a sum over n rows averages most of them out."""
        noise = np.random.default_rng(0).standard_normal(self.T.shape)
        sizes = np.abs(self.T) + self.rounding[:, None] / math.sqrt(self.dimension)
        return replace(self, T=self.T + EPS * sizes * noise, source=self.source + self.source_error)


@dataclass(frozen=True)
class Stages:
    """The equation at some times. `cores` has a matrix for each of them."""

    left: Array
    right: Array  # the same object as `left` in a Lyapunov equation
    forcing: Array
    P: Array
    equation: Equation

    def _linear(self, cores: Array) -> Array:
        half = self.left @ cores
        return half + (
            transposed(half) if self.left is self.right else cores @ transposed(self.right)
        )

    def rhs(self, cores: Array) -> Array:
        slopes = self._linear(cores) + self.forcing
        if self.equation.has_term:
            slopes += self.equation.term(cores, self.P)
        return slopes

    def derivative(self, cores: Array, changes: Array) -> Array:
        """Of `rhs` at the cores, in the direction of the changes."""
        slopes = self._linear(changes)
        if self.equation.has_term:
            slopes += self.equation.derivative(cores, changes, self.P)
        return slopes


@dataclass(frozen=True)
class WindowEquation:
    sides: list[WindowProjection]  # one for a Lyapunov equation
    terms: VaryingTerms
    gains: Array | None = None  # W, if each column of X P W must be right by itself

    @property
    def is_lyapunov(self) -> bool:
        return len(self.sides) == 1

    @property
    def sizes(self) -> tuple[int, int]:
        return self.sides[0].size, self.sides[-1].size

    def cleaned(self, cores: Array) -> Array:
        return symmetric_part(cores) if self.is_lyapunov else cores

    def from_start(self, core: Array) -> Array:
        """From the coordinates of the factors from which the window starts."""
        return self.cleaned(self.sides[0].start @ core @ self.sides[-1].start.T)

    def stages(
        self, start: float, length: float, shares: Array, is_perturbed: bool = False
    ) -> Stages:
        values = self.terms.on_step(start, length, shares, is_perturbed)
        left, right = self.sides[0], self.sides[-1]
        T = [mixed(a, side.T) for a, side in zip(values.coefficients, self.sides, strict=True)]
        forcing = left.source @ values.source @ right.source.T
        return Stages(T[0], T[-1], forcing, left.outputs, values.equation)

    def linearized(self, side: int, values: Values, core: Array) -> Array:
        """The matrix by which a small change of G evolves on that side, at one time."""
        T, P = mixed(values.coefficients[side][0], self.sides[side].T), self.sides[side].outputs
        return values.equation.linearized(T, core, P)

    def solution_norms(self, cores: Array) -> Array:
        """For each core: |X| in the user's units and in the bases' own, and a gain's rows'."""
        left, right = self.sides[0].basis, self.sides[-1].basis
        users = cores if left is None else left @ cores
        found = [norms(users if right is None else users @ right.T), norms(cores)]
        if self.gains is not None:
            found += map(
                norms, (users @ self.sides[0].outputs @ self.gains).T.swapaxes(1, 2)[..., None]
            )
        return np.column_stack(found)

    @functools.cached_property
    def bounds(self) -> Array:
        """By how much each of those norms can exceed the second."""
        bases = self.sides[0].basis, self.sides[-1].basis
        left, right = (1.0 if basis is None else norm(basis, 2) for basis in bases)
        W = self.gains
        of_gains = np.zeros(0) if W is None else left * column_norms(self.sides[0].R_of_outputs @ W)
        return np.array([left * right, 1, *of_gains])

    def residual_norms(self, cores: Array) -> Array:
        """|M V_A G V_B^T N|, in the units of the user's equation."""
        return norms(self.sides[0].sketches[0].mass @ cores @ self.sides[-1].sketches[0].mass.T)

    def integrals(self, step: Step) -> tuple[float, float]:
        """Those of the norms of the true residual and of the source, by Gauss's rule.

        R = M X' N - A X N - M X B - E S F^T is made of products with the user's own matrices.
        """
        left, right = self.sides[0].sketches[0], self.sides[-1].sketches[0]
        values = self.terms.on_step(step.start, step.length, NODES, is_perturbed=True)
        polynomial = np.concatenate([step.core[None], step.changes])
        GN, MG = polynomial @ right.mass.T, left.mass @ polynomial
        slopes = mixed(_SLOPES_AT_GAUSS / step.length, left.mass @ GN)
        GN, MG = mixed(_AT_GAUSS, GN), mixed(_AT_GAUSS, MG)
        A = mixed(values.coefficients[0], left.images)
        B = mixed(values.coefficients[-1], right.images)
        source = left.source @ values.source @ right.source.T
        residuals = slopes - A @ GN - MG @ transposed(B) - source
        if self.terms.equation.has_term:
            term = values.equation.term(mixed(_AT_GAUSS, polynomial), self.sides[0].outputs)
            residuals -= left.mass @ term @ right.mass.T
        weights = step.length * WEIGHTS
        return float(weights @ norms(residuals)), float(weights @ norms(source))
