"""Small models x' = A x + B u, y = C x + D u: their responses and their norms."""

from __future__ import annotations

import importlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, norm, norms
from ..errors import PdseError
from .realization import gramian_factors, is_stable

_CLOSE = 1e-3  # chosen: the relative margin of a peak gain


@dataclass(frozen=True, eq=False, repr=False)
class StateSpace:
    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = field(default=None, kw_only=True)  # with which x+ stands for x'

    @property
    def matrices(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in "ABCD"}

    @property
    def order(self) -> int:
        return len(self.A)

    def to_scipy(self) -> Any:
        """As a scipy.signal.StateSpace."""
        sampling = {"dt": self.dt} if self.dt else {}
        return importlib.import_module("scipy.signal").StateSpace(
            *self.matrices.values(), **sampling
        )

    def to_control(self) -> Any:
        """As a StateSpace of python-control."""
        try:
            control = importlib.import_module("control")
        except ImportError as error:
            raise PdseError("to_control needs python-control: pip install control") from error
        return control.ss(*self.matrices.values(), self.dt or 0)


def points_of(omega: Array, dt: float | None) -> Array:
    """The z at which a transfer function gives the response to these frequencies."""
    return np.exp(1j * omega * dt) if dt else 1j * omega


def response(model: StateSpace, omega: Array) -> Array:
    """The stack of C (z - A)^-1 B + D."""
    S, U = la.schur(model.A, "complex")
    B, C, identity = U.conj().T @ model.B, model.C @ U, np.eye(len(S))
    points = points_of(omega, model.dt)
    return np.array([C @ la.solve_triangular(z * identity - S, B) + model.D for z in points])


def truncation(model: StateSpace, order: int, is_residualized: bool) -> tuple[StateSpace, Array]:
    """With the map from its states to the model's. Residualized, the others are at rest."""
    A, B, C, D = model.A, model.B, model.C, model.D
    kept, rest = slice(order), slice(order, None)
    lift, of_input = np.eye(len(A), order), np.zeros_like(B)
    if is_residualized:
        slopes = A - np.eye(len(A)) if model.dt else A
        solved = -np.linalg.solve(slopes[rest, rest], np.hstack([A[rest, kept], B[rest]]))
        lift[rest], of_input[rest] = np.hsplit(solved, [order])
    parts = A[kept] @ lift, B[kept] + A[kept] @ of_input, C @ lift, D + C @ of_input
    return StateSpace(*parts, dt=model.dt), lift


def h2_distance(first: StateSpace, second: StateSpace, t: float) -> float:
    """From a square root of the Gramian, so that the outputs cancel before they are squared."""
    A, dt, direct = la.block_diag(first.A, second.A), first.dt, norm(first.D - second.D)
    if (direct and not dt) or not (math.isfinite(t) or is_stable(A, dt)):
        return math.inf
    B, C = np.vstack([first.B, second.B]), np.hstack([first.C, -second.C])
    return math.hypot(direct, norm(C @ gramian_factors(A, B, C[:0], t, dt)[0]) if A.size else 0.0)


def peak_gain(model: StateSpace) -> float:
    """A little over the H-infinity norm (Bruinsma and Steinbuch, Systems Control Lett. 14)."""
    A, B, C, D = model.A, model.B, model.C, model.D
    if not is_stable(A):
        return math.inf
    gain, omega = norm(D, 2), np.append(0, np.abs(np.linalg.eigvals(A)))
    while A.size and (higher := norms(response(model, omega), 2).max(initial=0)) > gain:
        gain = (1 + _CLOSE) * higher
        # The gain is reached at the frequencies where this Hamiltonian has eigenvalues.
        gains = np.linalg.solve(gain**2 * np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
        top = np.hstack([A, 0 * A]) + B @ gains
        bottom = np.hstack([-C.T @ C, -A.T]) - C.T @ D @ gains
        crossings = np.unique(np.abs(np.linalg.eigvals(np.vstack([top, bottom])).imag))
        omega = np.append(crossings, (crossings[1:] + crossings[:-1]) / 2)
    return float(gain)
