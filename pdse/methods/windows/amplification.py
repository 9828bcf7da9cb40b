"""The directions in which a window's flow makes an error larger, or larger beside X."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, norm, sure_svd
from ...dense.schur import Spectral
from .equation import WindowEquation
from .integration import Path

_MOST_DIRECTIONS = 8  # chosen: of each side
_LARGEST_LOGARITHM = 700.0  # derived: of a double, nearly


@dataclass(frozen=True)
class Amplification:
    """The leading singular vectors of each side's transition matrix, as far as they grow."""

    gain: float  # the largest, in the bases' norm
    before: list[Array]  # the right ones
    after: list[Array]

    @classmethod
    def of(cls, path: Path, sides: int, decay: float) -> Amplification:
        """`decay` is the factor by which X itself shrinks in the window, at most 1."""
        lengths = [taken.step.length for taken in path]
        jacobians = [t.jacobian.left for t in path], [t.jacobian.right for t in path]
        found = [_transition(spectra, lengths) for spectra in jacobians[:sides]]
        logarithm = found[0][0] + found[-1][0] - np.log(decay or 1.0)
        gain, before, after = float(np.exp(min(logarithm, _LARGEST_LOGARITHM))), [], []
        for _, transition in found:
            left, values, right = sure_svd(transition)
            count = min(int(np.count_nonzero(gain * values > 1)), _MOST_DIRECTIONS)
            before.append(right[:count].T)
            after.append(left[:, :count])
        return cls(gain, before, after)

    def with_couplings(self, equation: WindowEquation, path: Path, decay: float) -> Amplification:
        """Their directions lead the response to a random source, at a rate just beyond theirs."""
        fastest = max(path, key=lambda taken: taken.growth)
        if not (rate := fastest.growth):
            return self
        middle = equation.terms.at(np.array([fastest.stop - fastest.step.length / 2]))
        coefficients = [side[0] for side in middle.coefficients]
        noise = np.random.default_rng(0).standard_normal(equation.sizes)
        noise = np.eye(len(noise)) if equation.is_lyapunov else noise
        found = []
        for is_adjoint, own in ((True, self.before), (False, self.after)):
            response = equation.frozen(coefficients, 1.5 * rate, is_adjoint).correction(noise)
            left, _, right = sure_svd(np.nan_to_num(response))
            pairs = zip((left, right.T), own, strict=False)
            found.append([np.hstack([new[:, :_MOST_DIRECTIONS], old]) for new, old in pairs])
        exponent = sum(taken.growth * taken.step.length for taken in path)
        logarithm = min(exponent - math.log(decay or 1.0), _LARGEST_LOGARITHM)
        return Amplification(max(self.gain, math.exp(logarithm)), *found)


def _transition(spectra: list[Spectral], lengths: list[float]) -> tuple[float, Array]:
    """The product of the frozen Jacobians' exponentials, as log |.|_2 and a matrix of norm 1."""
    logarithm, product = 0.0, np.eye(len(spectra[0].U))
    for spectral, steps in itertools.groupby(zip(spectra, lengths, strict=True), lambda s: s[0]):
        length = sum(length for _, length in steps)
        product = spectral.shifted_exponential(length) @ product
        if math.isinf(size := norm(product) or 1e-300):  # then any direction may grow
            return _LARGEST_LOGARITHM, np.eye(len(product))
        logarithm, product = logarithm + length * spectral.abscissa + np.log(size), product / size
    size = norm(product, 2) or 1e-300
    return logarithm + np.log(size), product / size
