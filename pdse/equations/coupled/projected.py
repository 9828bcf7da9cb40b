"""The projected steady equation with couplings, and whether it is stable."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ...base.arrays import (
    EIGENVALUE_ROUNDING,
    EPS,
    Array,
    mixed,
    norm,
    norm_bound,
    norms,
    ratio,
    transposed,
)
from ...dense.coupled import CoupledSylvester
from ...dense.regions import HalfPlane
from ...dense.schur import Spectral, real_schur
from ..algebraic import MASS, Algebraic, Obstacle, Product
from .rightmost import rightmost

_GAIN = 1e-4  # chosen: of a correction, which the next round goes on from


@dataclass(frozen=True)
class ProjectedCoupled(Algebraic):
    """T_A G + G T_B^T - shift G + sum of c_k N_k G P_k + source = 0."""

    weights: Array  # the c_k
    shift: float = 0.0

    def products(self, core: Array) -> list[Product]:
        coupled = [Product(k, k, c * core) for k, c in enumerate(self.weights.tolist(), 1)]
        shifted = [Product(MASS, MASS, -self.shift * core)] * bool(self.shift)
        return [Product(0, MASS, core), Product(MASS, 0, core), *coupled, *shifted]

    @functools.cached_property
    def _size(self) -> float:
        left, right = ([norm_bound(T) for T in stack] for stack in (self.left, self.right))
        return float(left[0] + right[0] + np.abs(self.weights) * left[1:] @ right[1:]) or 1.0

    @functools.cached_property
    def _sylvester(self) -> CoupledSylvester:
        left = Spectral(self.left[0])
        couplings = list(
            zip(self.weights[:, None, None] * self.left[1:], self.right[1:], strict=True)
        )
        right = left if self.is_symmetric else Spectral(self.right[0])
        return CoupledSylvester(left, right, couplings, _GAIN)

    @property
    def _shift(self) -> float:
        """Moved off any eigenvalue of the Sylvester part."""
        return self.shift + EPS * self._size / 8

    @np.errstate(all="ignore")
    def correction(self, defect: Array) -> Array:
        sylvester, shifts = self._sylvester, np.array([self._shift])
        return sylvester.from_modes(
            sylvester.solve_in_modes(shifts, sylvester.to_modes(defect[None]))
        )[0]

    def modes(self, side: int) -> tuple[Array, Array]:
        spectral = (self._sylvester.left, self._sylvester.right)[side]
        if np.array_equal(spectral.inverse, spectral.U.T) and spectral.is_diagonal:
            return spectral.values, spectral.U
        S, U = real_schur((self.left, self.right)[side][0])
        return np.diag(la.rsf2csf(S, U)[0]), U

    def region(self, side: int, rate: float) -> HalfPlane:
        lead = self._sylvester.left.abscissa - self._sylvester.right.abscissa
        shift = self.shift + rate
        return HalfPlane((shift + (-lead if side else lead)) / 2, shift)

    @property
    def _is_positive(self) -> bool:
        return self.is_symmetric and bool(np.all(self.weights >= 0))

    def _decays_in_mean_square(self) -> bool:
        """For one side. Its flow keeps G >= 0, so it does if some G > 0 has a source > 0."""
        identity = np.eye(self.left.shape[1])
        if self._sylvester.abscissa - self.shift >= -EIGENVALUE_ROUNDING * self._size:
            return False
        core = 0 * identity
        for _ in range(3):
            core = self.improved(core, identity)
            if norm(self.apply(core) + identity) < 0.5:
                values = np.linalg.eigvalsh(core)
                return bool(values[0] > 0 and EIGENVALUE_ROUNDING * self._size * values[-1] < 1)
        return False

    def _is_dominated(self) -> bool:
        """G is the mean of x y^T, so it decays if the means of x x^T and of y y^T do."""
        if self._is_positive:
            return self._decays_in_mean_square()
        stacks = self.left, self.right
        sizes = np.array([norms(stack[1:]) for stack in stacks])
        weights = np.abs(self.weights) * ratio(sizes[::-1] * (sizes > 0), sizes)
        sides = (
            ProjectedCoupled(T, T, True, weights[side], 2 * self.region(side, 0).line)
            for side, T in enumerate(stacks)
        )
        return all(one._decays_in_mean_square() for one in sides)

    @np.errstate(all="ignore")
    def obstacle(self, source: Array) -> Obstacle | None:
        if self._is_dominated():
            return None
        sylvester = self._sylvester

        def resolvent(shift: complex, core: Array) -> Array:
            return sylvester.from_modes(
                sylvester.without_couplings(self._shift + shift, sylvester.to_modes(core))
            )

        def coupled(core: Array) -> Array:
            return mixed(self.weights, self.left[1:] @ core @ transposed(self.right[1:]))

        lowest = max(abs(sylvester.abscissa - self.shift), EIGENVALUE_ROUNDING * self._size)
        edge = max(sylvester.abscissa - self.shift, 0)
        shifts = edge + lowest * 10.0 ** np.arange(-1, math.log10(self._size / lowest) + 1)
        start = np.random.default_rng(0).standard_normal((self.left.shape[1], self.right.shape[1]))
        start = start @ start.T if self.is_symmetric else start
        value, mode, condition = rightmost(
            self.apply, resolvent, coupled, start, shifts, self._size
        )
        if value.real < -EIGENVALUE_ROUNDING * self._size:
            return None
        mode = mode / mode.flat[np.argmax(np.abs(mode))]
        mode = mode / norm(mode.real)
        core, image = self.cleaned(mode.real), self.cleaned((value * mode).real)
        products = [*self.products(core), Product(MASS, MASS, -image)]
        return Obstacle(value.real, condition, core, products, self._refusal(value.real))

    def _refusal(self, rate: float) -> str:
        what = "unstable in mean square" if self._is_positive else "unstable"
        how = f"grows at the rate {rate:.3g}"
        if rate <= EIGENVALUE_ROUNDING * self._size:
            how = "does not decay, to rounding"
        return (
            f"there is no steady state: with its terms the equation is {what}, and has a mode that "
            f"{how}. Solve to a finite time."
        )
