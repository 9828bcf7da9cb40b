"""A step of collocation at the nodes of Radau IIA; its callers choose the lengths.

See Hairer and Wanner, Solving Ordinary Differential Equations II, IV.5 and IV.8.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..base.arrays import Array, mixed, norms
from ..base.interruption import interruption_point
from .schur import ShiftedSylvester

STAGES = 7  # chosen: odd, for one real eigenvalue; more would lose digits in `_TO_STAGES`
_MOST_SWEEPS, _SLOW = 16, 0.7  # chosen: a sweep that gains less than this ends the iteration

# Derived: the radians up to which a step keeps an oscillation to 1e-5. It damps far faster ones.
FOLLOWED = 4.0
_GONE = 10.0  # chosen: the exponent of a decay beyond which that damping is about right

NODES = (legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real + 1) / 2
NODES[-1] = 1.0
CHECKS = np.array([NODES[0] / 2, NODES[2:4].mean()])  # where the defect is largest
_OTHERS = np.array([np.delete(NODES, node) for node in range(STAGES)])
_DENOMINATORS = NODES * (NODES[:, None] - _OTHERS).prod(axis=1)


def values(points: Array) -> Array:
    """From a polynomial's values at the nodes to those at the points, if it is zero at 0."""
    return points[:, None] * (points[:, None, None] - _OTHERS).prod(axis=2) / _DENOMINATORS


def slopes(points: Array) -> Array:
    to_legendre = np.linalg.inv(legendre.legvander(2 * np.append(0, NODES) - 1, STAGES))[:, 1:]
    return legendre.legvander(2 * points - 1, STAGES - 1) @ legendre.legder(to_legendre, scl=2)


def _diagonalized(matrix: Array) -> tuple[Array, Array, Array]:
    """Its real eigenvalue and one of each pair, with the maps to their coordinates and back."""
    eigenvalues, vectors = np.linalg.eig(matrix)
    kept = np.argsort(eigenvalues.imag)[STAGES // 2 :]
    back = vectors[:, kept] * np.where(eigenvalues[kept].imag, 2, 1)
    return eigenvalues[kept], np.linalg.inv(vectors)[kept], back


_DERIVATIVE = slopes(NODES)
_SHIFTS, _FROM_STAGES, _TO_STAGES = _diagonalized(_DERIVATIVE)
SHIFT = float(_SHIFTS[0].real)
_AT_CHECKS, _SLOPES_AT_CHECKS = values(CHECKS), slopes(CHECKS)


def _correction(jacobian: ShiftedSylvester, length: float, defects: Array) -> Array:
    """A step of the simplified Newton iteration, for rhs - slope at the nodes."""
    targets = mixed(_FROM_STAGES, jacobian.to_modes(defects))
    solved = jacobian.solve_in_modes(_SHIFTS / length, targets)
    return jacobian.from_modes(mixed(_TO_STAGES, solved).real)


def filtered(jacobian: ShiftedSylvester, length: float, defects: Array) -> Array:
    """(SHIFT / length - J)^-1 defects: about the error that they cause, in stiff modes too."""
    shifts = np.full(len(defects), SHIFT / length)
    return jacobian.from_modes(jacobian.solve_in_modes(shifts, jacobian.to_modes(defects)).real)


def ringing_rate(jacobian: ShiftedSylvester, length: float) -> float:
    """The largest rate of the modes that oscillate too fast for such a step."""
    sums = jacobian.left.values[:, None] + jacobian.right.values
    return float(sums.real.max(where=np.abs(sums.imag) * length > FOLLOWED, initial=-np.inf))


def damped_away(jacobian: ShiftedSylvester, length: float, matrix: Array) -> Array:
    """What the flow of J leaves of a matrix and a step does not. Any couplings are left out."""
    if length * ringing_rate(jacobian, length) < -_GONE:
        return np.zeros_like(matrix)
    left, right = jacobian.left, jacobian.right
    flowed = left.shifted_exponential(length) @ matrix @ right.shifted_exponential(length).T
    targets = np.multiply.outer(_DERIVATIVE.sum(axis=1) / length, matrix)
    stepped = _correction(ShiftedSylvester(left, right), length, targets)[-1]
    return math.exp(length * jacobian.abscissa) * flowed - stepped


@dataclass(frozen=True)
class Step:
    """The collocation polynomial."""

    start: float
    length: float
    core: Array  # at the start
    changes: Array  # of it, at the nodes

    @property
    def last(self) -> Array:
        return self.core + self.changes[-1]

    @property
    def slopes(self) -> Array:
        """At the nodes."""
        return mixed(_DERIVATIVE / self.length, self.changes)

    def at_shares(self, shares: Array) -> Array:
        """At these shares of the step's length."""
        return self.core + mixed(values(shares), self.changes)

    def at(self, times: Array) -> Array:
        return self.at_shares((times - self.start) / self.length)


def collocate(
    rhs: Callable[[Array], Array],
    step: Step,
    jacobian: ShiftedSylvester,
    clean: Callable[[Array], Array],
    is_enough: Callable[[Array, Array], bool],
    is_thorough: bool = False,
) -> tuple[bool, float]:
    """Improve the step's changes in place. Returns whether that was enough, and the last update.

    `is_enough` takes an estimate of the error that is left, and of the defect at the last node.
    A thorough iteration goes on while it gains, for a growth that the Jacobian does not have.
    """
    changes, last, size, is_met = step.changes, math.inf, math.inf, False
    for sweep in range(_MOST_SWEEPS):
        interruption_point()
        defects = rhs(step.core + changes)
        defects -= step.slopes
        update = clean(_correction(jacobian, step.length, defects))
        changes += update
        sizes = norms(update)
        size = float(sizes.max())
        rate = size / last if sweep else 0.5
        left = min(rate / (1 - rate), 1.0) if rate < 1 else 1.0
        is_met = is_enough(left * update[[sizes.argmax()]], left * defects[-1:])
        if is_met and not is_thorough:
            break
        if not math.isfinite(size) or (sweep > 1 and rate > _SLOW) or size == 0:
            break
        last = size
    return is_met, size


def defects_at_checks(rhs: Callable[[Array], Array], step: Step) -> Array:
    """rhs - slope of the polynomial, for an rhs at the CHECKS. `filtered` makes errors of them."""
    defects = rhs(step.core + mixed(_AT_CHECKS, step.changes))
    defects -= mixed(_SLOPES_AT_CHECKS / step.length, step.changes)
    return defects
