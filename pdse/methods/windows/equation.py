"""In one window, X = V_A G V_B^T and

G' = T_A(u) G + G T_B(u)^T + sum of N_k G P_k + E_m C(u) F_m^T + the equation's further term.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from ...base.arrays import Array, column_norms, mixed, norm, norms, symmetric_part, transposed
from ...dense import radau
from ...dense.enriched import Enriched
from ...dense.radau import Step
from ...dense.source import NODES, WEIGHTS
from ...equations.algebraic import Algebraic
from ...equations.equation import Equation
from ...equations.varying_terms import Values, VaryingTerms

_AT_GAUSS, _SLOPES_AT_GAUSS = radau.values(NODES), radau.slopes(NODES)
_ENDS_AND_MIDDLE = np.array([0, 0.5, 1])


@dataclass(frozen=True)
class Stages:
    """The equation at some times. `cores` has a matrix for each of them."""

    left: Array
    right: Array  # the same object as `left` in a Lyapunov equation
    forcing: Array
    P: Array
    equation: Equation
    couplings: list[tuple[Array, Array]]  # N_k and P_k^T

    def _linear(self, cores: Array) -> Array:
        half = self.left @ cores
        total = half + (
            transposed(half) if self.left is self.right else cores @ transposed(self.right)
        )
        for N, P in self.couplings:
            total += N @ cores @ P.T
        return total

    def without_term(self, cores: Array) -> Array:
        return self._linear(cores) + self.forcing

    def rhs(self, cores: Array) -> Array:
        slopes = self.without_term(cores)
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
    sides: list[Enriched]  # one for a Lyapunov equation
    terms: VaryingTerms
    gains: Array | None = None  # W, if each column of X P W must be right by itself
    # By the coefficients. A window's rounds share it: the guards have given the bases what grows.
    known_growth: dict[bytes, float] = field(default_factory=dict)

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
        pairs = zip(values.coefficients, self.sides, strict=True)
        T = [mixed(a, side.T[: side.terms]) for a, side in pairs]
        forcing = left.source @ values.source @ right.source.T
        return Stages(
            T[0], T[-1], forcing, left.outputs, values.equation, self.paired(left.T, right.T)
        )

    def paired(self, left: Array, right: Array) -> list[tuple[Array, Array]]:
        """The couplings' entries of two stacks with one for each operator, with the term's sign."""
        sign = self.terms.equation.sign_of_couplings
        return [(sign * left[-k], right[-k]) for k in range(self.sides[0].couplings, 0, -1)]

    def linearized(self, side: int, values: Values, core: Array) -> Array:
        """The matrix by which a small change of G evolves on that side, at one time."""
        own = self.sides[side]
        T = mixed(values.coefficients[side][0], own.T[: own.terms])
        return values.equation.linearized(T, core, own.outputs)

    def frozen(
        self, coefficients: list[Array], shift: float, is_adjoint: bool = False
    ) -> Algebraic:
        """The linear part with the couplings, with all rates lowered by the shift."""
        sides = []
        for a, side in zip(coefficients, self.sides, strict=True):
            own = mixed(a[None], side.T[: side.terms]) - shift / 2 * np.eye(side.size)
            T = np.concatenate([own, side.T[side.terms :]])
            sides.append(replace(side, T=transposed(T) if is_adjoint else T))
        return self.terms.equation.algebraic(sides[0], sides[-1])

    def growth(self, step: Step) -> float:
        """The rate with the couplings, which no side's own matrix shows; 0 if it is harmless."""
        if not self.sides[0].couplings:
            return 0.0
        values, harmless = (
            self.terms.on_step(step.start, step.length, _ENDS_AND_MIDDLE),
            1 / self.terms.span,
        )
        rates = []
        for coefficients in zip(*values.coefficients, strict=True):
            if (key := np.concatenate(coefficients).tobytes()) not in self.known_growth:
                found = self.frozen(list(coefficients), harmless).obstacle(np.zeros(self.sizes))
                self.known_growth[key] = harmless + found.rate if found else 0.0
            rates.append(self.known_growth[key])
        return max(rates)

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

    def _residuals(self, view: int, values: Values, cores: Array, slopes: Array) -> Array:
        """Sketches of M X' N - A X N - M X B - the couplings - E S F^T, for these G and G'."""
        left, right = self.sides[0].sketches[view], self.sides[-1].sketches[view]
        A = mixed(values.coefficients[0], left.images[: self.sides[0].terms])
        B = mixed(values.coefficients[-1], right.images[: self.sides[-1].terms])
        residuals = (left.mass @ slopes - A @ cores) @ right.mass.T
        residuals -= left.mass @ cores @ transposed(B)
        residuals -= left.source @ values.source @ right.source.T
        for N, P in self.paired(left.images, right.images):
            residuals -= N @ cores @ P.T
        return residuals

    def integrals(self, step: Step) -> tuple[float, float]:
        """Those of the norms of the true residual and of the source, by Gauss's rule.

        That residual is made of products with the user's own matrices.
        """
        values = self.terms.on_step(step.start, step.length, NODES, is_perturbed=True)
        cores = step.core + mixed(_AT_GAUSS, step.changes)
        slopes = mixed(_SLOPES_AT_GAUSS / step.length, step.changes)
        if self.terms.equation.has_term:
            slopes -= values.equation.term(cores, self.sides[0].outputs)
        residuals, weights = self._residuals(0, values, cores, slopes), step.length * WEIGHTS
        left, right = self.sides[0].sketches[0], self.sides[-1].sketches[0]
        source = left.source @ values.source @ right.source.T
        return float(weights @ norms(residuals)), float(weights @ norms(source))

    def residual_outside(self, step: Step) -> float:
        """The mean norm of M^-1 R N^-1 without the step's own defect, in the units of G."""
        values = self.terms.on_step(step.start, step.length, NODES)
        cores = step.core + mixed(_AT_GAUSS, step.changes)
        slopes = self.stages(step.start, step.length, NODES).without_term(cores)
        residuals = self._residuals(-1, values, cores, slopes)
        return float(WEIGHTS @ norms(residuals)) / (self.sides[0].mass * self.sides[-1].mass)
