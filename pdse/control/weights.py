"""The weights of a cost, or the intensities of noises, as the terms of a Riccati equation.

With the cross weight F J between the states and the inputs, u = v - R^-1 J^T F^T x completes the
square: v has the weight R alone, F^T x the weight Q - J R^-1 J^T, and A has a loop closed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from ..api.checks import checked_core
from ..api.time_functions import SmallFunction
from ..base.arrays import EPS, Array, equilibrated, symmetric_part
from ..errors import InputError
from ..linalg.block_vectors import combine, hstack
from ..linalg.convert import is_function
from ..parallel.rows import Rows
from .model import Thin

_SAMPLES = 33  # chosen: a slip of the sign lasts


@dataclass(frozen=True)
class Weights:
    source: tuple[Thin, Any]  # F, and its core or a function of t
    inverse: Any  # of R, with what D adds to it; or a function of t
    offset: Rows | None  # F J R^-1, which adds to the gain

    @property
    def is_game(self) -> bool:
        return not is_function(self.inverse) and negative_eigenvalues(self.inverse) > 0


def negative_eigenvalues(matrix: Array) -> int:
    """Beyond rounding, in whatever units the rows are."""
    values = np.linalg.eigvalsh(equilibrated(matrix)[1])
    return int(np.count_nonzero(values < -1e3 * EPS * np.abs(values).max(initial=0)))


def _weight(value: Any, name: str, width: int) -> Array:
    weight = checked_core(1.0 if value is None else value, name, (width, width), symmetric=True)
    if np.iscomplexobj(weight):
        raise InputError(f"{name} must be real")
    return weight


def _require_sign(weight: Array, name: str, is_noise: bool) -> Array:
    """A cost may be indefinite, as in a game. One that is nowhere positive is a slip."""
    if negative_eigenvalues(weight):
        if is_noise:
            raise InputError(
                f"{name} has a negative eigenvalue, and so is the intensity of no noise"
            )
        if not negative_eigenvalues(-weight):
            raise InputError(
                f"{name} is negative, so the cost rewards what it should penalize. If that is "
                "meant, state the equation as a pdse.Riccati."
            )
    return weight


def checked_weight(value: Any, name: str, width: int, is_noise: bool) -> Any:
    """A matrix, or a function whose values are checked."""
    if not is_function(value):
        return _require_sign(_weight(value, name, width), name, is_noise)

    def check(value: Any, label: str) -> Array:
        weight = _weight(value, label, width)
        return _require_sign(weight, label, is_noise) if name == "R" else weight

    return SmallFunction(value, name, check, may_be_scalar=name == "Q")


def require_sign_over(Q: Any, span: tuple[float, float], is_noise: bool) -> None:
    """Of a Q(t), by some samples. Beside the largest, since where it vanishes it may round."""
    if is_function(Q) and math.isfinite(span[1]):
        samples = [np.atleast_2d(Q(t)) for t in np.linspace(*span, _SAMPLES).tolist()]
        values = np.concatenate(list(map(np.linalg.eigvalsh, samples)))
        values[np.abs(values) <= 1e3 * EPS * np.abs(values).max(initial=0)] = 0
        _require_sign(np.diag([values.min(initial=0), values.max(initial=0)]), "Q(t)", is_noise)


def _inverse(R: Array, name: str) -> Array:
    # Inputs in different units make R badly scaled, but not singular.
    scales = np.sqrt(np.abs(R).max(axis=1, initial=0))
    scaled = R / np.outer(scales, scales) if scales.all() else 0 * R
    sizes = np.abs(np.linalg.eigvalsh(scaled))
    if len(R) and not sizes.min() > 16 * len(R) * EPS * sizes.max():
        raise InputError(f"{name} is singular; every input or measurement needs a weight")
    return symmetric_part(np.linalg.inv(scaled)) / np.outer(scales, scales)


def _plus(Q: Any, width: int, change: Array) -> Any:
    """Q(t), padded with zeros, plus a constant."""

    def added(value: Any) -> Array:
        whole = change.copy()
        whole[:width, :width] += _weight(value, "Q", width)
        return whole

    if not is_function(Q):
        return added(Q)
    return replace(Q, check=lambda value, label: added(Q.check(value, label)), may_be_scalar=False)


def _completed(F: Any, Q: Any, width: int, J: Array, R: Any, added: Array) -> Weights:
    """Q has so many rows, and D adds so much to R."""
    if is_function(R):
        inverse = replace(R, check=lambda value, label: _inverse(R.check(value, label), label))
        return Weights((F, Q), inverse, None)
    inverse = _inverse(R + added, "R with the share of D" if added.any() else "R")
    if negative_eigenvalues(inverse) < negative_eigenvalues(R):
        raise InputError(
            "the game has no solution: through D alone, an input with a negative weight in R gains "
            "more than it costs. Make that weight larger in size."
        )
    if negative_eigenvalues(inverse) > negative_eigenvalues(R):
        raise InputError("there is no minimum: through D, a negative Q outweighs a positive R")
    if not J.any():
        return Weights((F, Q), inverse, None)
    core = _plus(Q, width, -symmetric_part(J @ inverse @ J.T))
    return Weights((F, core), inverse, replace(F, local=combine(F.local, J @ inverse)))


def _constant_with_D(Q: Any, D: Array) -> Array:
    """Q as far as it meets D."""
    if is_function(Q) and D.any():
        raise InputError("Q may depend on time only if D is zero, for R would do so too")
    return np.zeros((len(D), len(D))) if is_function(Q) else Q


def of_cost(outputs: Any, D: Array, Q: Any, R: Any, N: Rows | None) -> Weights:
    """For y^T Q y + u^T R u + 2 x^T N u, with y = C x + D u. `outputs` is C^T."""
    p, m = D.shape
    F, J = outputs, _constant_with_D(Q, D) @ D
    added = symmetric_part(D.T @ J)
    if N is not None:
        if N.shape[1] != m:
            raise InputError(f"N has {N.shape[1]} columns, but B has {m}")
        F, J = replace(F, local=hstack(F.local, N.local)), np.vstack([J, np.eye(m)])
    return _completed(F, Q, p, J, R, added)


def of_noises(G: Thin, D: Array, Q: Any, R: Any, N: Array) -> Weights:
    """For the noises G w and D w + v, where [w; v] has the intensity [[Q, N], [N^T, R]]."""
    if N.any() and not is_function(Q):
        joint = np.block([[Q, N], [N.T, R]])
        if negative_eigenvalues(joint) > negative_eigenvalues(la.block_diag(Q, R)):
            raise InputError("N is too large: [[Q, N], [N^T, R]] is the intensity of no noise")
    J = _constant_with_D(Q, D.T) @ D.T + N
    return _completed(G, Q, D.shape[1], J, R, symmetric_part(D @ (J + N)))
