"""Choosing the poles of a rational Krylov space from its Ritz values and the time span.

X is made of the resolvents (z - A)^-1 E for z in the mirror image of the spectrum, no nearer to
the imaginary axis than the inverse of the time span. The space's residual for each is known:
H (z - T)^-1 E_m. A pole shrinks it by about the pseudo-hyperbolic distance |z - p| / |z + p*|.

The space does not depend on the order of its poles, but memory does. So we sweep the spectrum
from the top down, and keep one pole, with infinity beside it, until everything above it is
resolved. A side then holds a single factorization, and needs a new one per two decades or so.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dtrsyl

from ..arrays import EPS, Array, is_symmetric, norm, norms, symmetric_part, triangular_factor

_POLYNOMIAL_RANGE = 30.0  # a spectrum no wider than this needs no solves
_REACH = 0.85  # a pole serves z within this distance: a factor of 12 on the real axis
_LOWER_REACH = 0.9  # and within this one below it, if that spares a further pole
_FIRST_DROP, _DROP = 60.0, 22.0  # from the largest unresolved z down to a new pole
_LAST_HEIGHT = 4.0  # of the last pole over the smallest z
# X(t) takes z near 1 / t from off the real axis, where real poles achieve far less than on it.
_TRANSIENT_BAND, _TRANSIENT_WEIGHT, _TRANSIENT_DROP = 20.0, 30.0, 5.0
_SHORTEST_STAY = 5  # steps that a factorization must serve, being worth about as many solves
_PATIENCE = 8  # steps without progress after which a pole is given up
_MINOR_DIRECTION = 0.03  # of the residual, relative to its largest; it waits for a later step


def _distance(points: Array, pole: complex) -> Array:
    return np.abs(points - pole) / np.abs(points + np.conj(pole))


def _is_oscillatory(points: Array) -> Array:
    return points.imag > 2 * points.real


class Resolvents:
    """The Ritz values of a space, and its residuals for shifted systems."""

    def __init__(self, T: Array, H: Array, start: Array) -> None:
        start = triangular_factor(start.T).T if start.shape[1] > 2 else start
        self._is_symmetric = is_symmetric(T)
        if self._is_symmetric:
            self.ritz, vectors = np.linalg.eigh(symmetric_part(T))
        else:
            self._schur, _, real, imaginary, vectors, _, _ = la.lapack.dgees(lambda *_: 0, T)
            self.ritz = real + 1j * imaginary
        self._H, self._start = H @ vectors, vectors.T @ start

    def residuals(self, points: Array) -> Array:
        """The stack of H (z - T)^-1 start, with real and imaginary parts side by side."""
        width = self._start.shape[1]
        if self._is_symmetric:
            both = self._H / (points[:, None] - self.ritz)[:, None, :] @ self._start
            return np.concatenate([both.real, both.imag], axis=2)
        result = np.zeros((len(points), len(self._H), 2 * width))
        identity, padded = np.eye(width), np.zeros((len(self._start), 2 * width))
        padded[:, ::2] = self._start
        for index, z in enumerate(points.tolist()):
            shift, target = z.real * identity, self._start
            if z.imag:
                shift, target = np.kron(identity, [[z.real, z.imag], [-z.imag, z.real]]), padded
            solution, scale, _ = dtrsyl(self._schur, shift, target, isgn=-1)
            result[index, :, : target.shape[1]] = self._H @ solution / scale
        return result


@dataclass(frozen=True)
class Choice:
    pole: complex | None  # None is infinity
    directions: Array | None = None  # the combinations of Q worth expanding; None is all
    is_new: bool = False


@dataclass
class AdaptivePoles:
    """The fields are plain numbers, for checkpoints."""

    target: float  # for the residuals of the shifted systems
    rate: float  # no z has a smaller real part
    earliest: float  # the inverse of the first output time
    noise: float = EPS / 10  # times the condition number of z - A, it is a target too
    real: float = 0.0  # the pole in use, once there is one
    imaginary: float = 0.0
    stay: int = 0
    idle: int = 0
    lowest: float = 0.0  # of the worst excess that the pole has been asked to reduce
    decay: float = 0.0  # the slowest rate at which this side's Ritz values decay

    def _candidates(self, ritz: Array, other_decay: float, top: float) -> Array:
        margin = max(self.rate, other_decay / 10, 1e3 * EPS * top)
        # An unstable Ritz value is its own mirror image, and a pole must not sit on it.
        real = np.maximum(np.abs(ritz.real), margin) + np.where(
            ritz.real > 0, margin + ritz.real / 8, 0
        )
        mirrored = real + 1j * np.abs(ritz.imag)
        low = np.abs(mirrored).min()
        high = max(top, low)
        on_axis = np.geomspace(low, high, 2 + int(1.5 * math.log(high / low)))
        return np.concatenate([on_axis, np.unique(mirrored[_is_oscillatory(mirrored)])])

    def choose(
        self, T: Array, H: Array, start: Array, other_decay: float, most: int
    ) -> tuple[list[Choice], bool]:
        """The next step, or up to `most` if they are easy to foresee, and if all was resolved."""
        resolvents = Resolvents(T, H, start)
        self.decay = max(0.0, -float(resolvents.ritz.real.max()))
        top = max(float(np.abs(resolvents.ritz).max()), norm(H) / math.sqrt(len(H)))
        points = self._candidates(resolvents.ritz, other_decay, top)
        residuals = np.nan_to_num(
            resolvents.residuals(points), nan=1e100, posinf=1e100, neginf=1e100
        )
        sizes = norms(residuals) * np.where(self._is_transient(points), _TRANSIENT_WEIGHT, 1)
        excess = sizes / np.maximum(self.target, self.noise * top / points.real)
        if (is_resolved := bool(excess.max() <= 1)) and excess.max() > 1e-30:
            shrink = float(excess.max()) / 10  # for the case that X asks for more
            self.target, self.noise, excess = (
                shrink * self.target,
                shrink * self.noise,
                excess / shrink,
            )
        unresolved = (excess > 1) | (excess == excess.max())
        if not self.real and top <= _POLYNOMIAL_RANGE * points.real.min():
            return [Choice(None, self._directions(residuals[unresolved]))], is_resolved

        duty = self._settle(points, unresolved, excess, top)
        is_high = _distance(points[duty], top) < _distance(points[duty], self.pole)
        by_infinity = self.stay > 0 and is_high[np.argmax(excess[duty])]
        first, other = (None, self.pole) if by_infinity else (self.pole, None)
        choices = [Choice(first, self._directions(residuals[duty]), is_new=self.stay == 0)]
        if not self.imaginary and choices[0].directions is None:
            is_mixed = is_high.any() and not is_high.all()
            for later in range(1, min(most, int(math.log(excess[duty].max() + 1, 5)))):
                choices.append(Choice(other if is_mixed and later % 2 else first))
        elif self.imaginary and not by_infinity:
            while len(choices) < most:
                excess = excess * _distance(points, choices[-1].pole or 0)
                if excess.max() <= 1:
                    break
                choices.append(Choice(complex(points[np.argmax(excess)]), is_new=True))
        self.stay += len(choices)
        return choices, is_resolved

    def _is_transient(self, points: Array) -> Array:
        """Which z shape X at an output time before it has settled."""
        return (points.real < _TRANSIENT_BAND * self.earliest) & ~_is_oscillatory(points)

    def _settle(self, points: Array, unresolved: Array, excess: Array, top: float) -> Array:
        """Keep the pole or move it, and return the points that it has to see to."""
        duty = self._duty(points, unresolved, top) if self.real else np.zeros_like(unresolved)
        if duty.any():
            worst = float(excess[duty].max())
            self.idle += 1
            if worst < self.lowest / 2:
                self.lowest, self.idle = worst, 0
        elif self.real and not self.imaginary and self.stay < _SHORTEST_STAY:
            duty = unresolved
        if duty.any() and self.idle <= _PATIENCE:
            return duty
        self._move(points, unresolved, excess, top, is_stuck=self.idle > _PATIENCE)
        distance = _distance(points, self.pole)
        return unresolved & (distance <= max(_REACH, distance[unresolved].min()))

    @property
    def pole(self) -> complex:
        return complex(self.real, self.imaginary)

    def _duty(self, points: Array, unresolved: Array, top: float) -> Array:
        """The unresolved points that the present pole, or infinity, should see to."""
        distance = _distance(points, self.pole)
        duty = unresolved & (np.minimum(distance, _distance(points, top)) < _REACH)
        if self.imaginary:
            return duty
        below = unresolved & (np.abs(points) < self.real) & ~_is_oscillatory(points)
        # If a lower pole has to follow anyway, it takes over what lies below this one.
        return duty & ~below if np.any(distance[below] > _LOWER_REACH) else duty | below

    def _move(
        self, points: Array, unresolved: Array, excess: Array, top: float, is_stuck: bool
    ) -> None:
        pole = points[np.argmax(excess)]
        smooth = points[unresolved & ~_is_oscillatory(points)].real
        if not self.real and not _is_oscillatory(pole):
            pole = max(top / _FIRST_DROP, math.sqrt(top) * math.sqrt(self.rate))
        elif len(smooth) and not (is_stuck or _is_oscillatory(pole)):
            low, high = smooth.min(), smooth.max()
            drop = _TRANSIENT_DROP if self._is_transient(high) else _DROP
            pole = max(high / drop, min(math.sqrt(low) * math.sqrt(high), _LAST_HEIGHT * low))
        self.real, self.imaginary = float(pole.real), float(pole.imag)
        self.stay, self.idle, self.lowest = 0, 0, 1e300

    def _directions(self, residuals: Array) -> Array | None:
        vectors, values, _ = np.linalg.svd(np.hstack(list(residuals)), full_matrices=False)
        least = max(0.1 * min(self.target, values[0]), _MINOR_DIRECTION * values[0])
        count = max(1, int(np.count_nonzero(values > least)))
        return None if count == len(vectors) else vectors[:, :count]
