"""Balanced truncation by the square-root method of Tombs and Postlethwaite (1987)."""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..api.data import Role
from ..api.options import Options
from ..api.problem import Lyapunov
from ..api.solution import Solution
from ..base.arrays import EPS, Array, Matrix
from ..driver import solve_together
from ..errors import InputError, PdseWarning
from ..linalg.block_vectors import combine, inner
from .model import InRole, Model
from .parts import is_model

# Chosen: a Hankel value has about half the digits of the Gramians, so they get more than is usual.
_GRAMIAN_RTOL, _TOLERANCE = 1e-10, 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """z' = A z + B u, y = C z + D u, whole on every rank.

    D: the model's own, and what the algebraic equations of a descriptor system feed through.
    hankel_values: all that the Gramians resolve, in decreasing order.
    error_bound: twice the sum of those left out. For t = inf, it bounds the H-infinity error.
    gramians: the Solutions for controllability and observability.

    Example: `scipy.signal.lti(reduced.A, reduced.B, reduced.C, reduced.D)`.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    hankel_values: Array
    error_bound: float
    gramians: tuple[Solution, Solution]

    @property
    def order(self) -> int:
        return len(self.A)

    def _as_result(self) -> Solution:
        names = ("A", "B", "C", "hankel_values") + ("D",) * bool(self.D.any())
        extras = {f"reduced/{name}": getattr(self, name) for name in names}
        first, second = self.gramians
        caveats = list(dict.fromkeys(first.warnings + second.warnings))
        return replace(first, warnings=caveats, _extras=extras)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controllability Gramian's result file, with the reduced model. Collective."""
        self._as_result().save(path)

    def __repr__(self) -> str:
        return f"<ReducedModel of order {self.order}, error bound {self.error_bound:.1e}>"


def _check(t: Any, order: Any, tolerance: Any) -> None:
    if isinstance(t, bool) or not (isinstance(t, Real) and float(t) > 0):
        raise InputError(f"t must be a positive length of time or inf, not {t!r}")
    if order is not None and (
        isinstance(order, bool) or not isinstance(order, Integral) or order < 1
    ):
        raise InputError(f"order must be a positive integer, not {order!r}")
    if tolerance is not None and not (
        isinstance(tolerance, Real) and 0 <= float(tolerance) < math.inf
    ):
        raise InputError(f"tolerance must be a number that is at least 0, not {tolerance!r}")


def _bounds(values: Array) -> Array:
    """Twice the sum of the values beyond each order, from 0 to all."""
    return 2 * np.append(np.cumsum(values[::-1])[::-1], 0)


def _order(values: Array, order: int | None, tolerance: float | None) -> int:
    if tolerance is None and order is not None:
        return min(order, len(values))
    allowed = (_TOLERANCE if tolerance is None else tolerance) * values.max(initial=0)
    return min(int(np.count_nonzero(_bounds(values) > allowed)), order or len(values))


def _square_root(gramian: Solution) -> Array:
    """Z with X = Z Z^T, without what rounding has made negative."""
    Z, signed = gramian[-1].factors()
    team = gramian._factors[0].team
    assert team
    return Z[:, team.sum(np.einsum("ij,ij->j", Z, signed)) > 0]


def balanced_truncation(
    A: Matrix,
    B: Matrix = None,
    C: Matrix = None,
    t: float = math.inf,
    order: int | None = None,
    tolerance: float | None = None,
    mass: Matrix = None,
    *,
    D: Any = None,
    **options: Any,
) -> ReducedModel:
    """A small model with the inputs and outputs of M x' = A x + B u, y = C x + D u.

    A finite t limits the Gramians to [0, t], and then A may be unstable. The order is the least
    whose `error_bound` is at most `tolerance` times the largest Hankel value, but at most `order`.
    With neither, the tolerance is 1e-4. rtol is 1e-10 by default.

    Example: `pdse.control.balanced_truncation(A, B, C, order=20, mass=M)`.
    """
    if is_model(A) and not (B is None and C is None):
        raise InputError("after a model, give t and all else by keywords")
    _check(t, order, tolerance)
    model = Model.checked(A, B, C, D, mass, options.get("comm"))
    team, inputs, outputs = model.team, model.inputs, model.outputs
    is_our_rtol = "rtol" not in options
    options = {"rtol": _GRAMIAN_RTOL} | options | {"comm": team.comm}
    given = Options((0, t), **options)
    if given.t_eval is not None:
        raise InputError("balanced truncation takes the Gramians at t alone, so leave out t_eval")
    problems = {
        "controllability": InRole(
            Lyapunov(model.given, inputs, mass=model.M),
            Role(),
            outputs if model.has_singular_mass() else None,
        ),
        "observability": InRole(Lyapunov(model.given, outputs, mass=model.M), Role(is_dual=True)),
    }
    with warnings.catch_warnings():
        if is_our_rtol:  # falling short of it, at rounding, is no news; the Gramians still tell
            warnings.filterwarnings("ignore", "the error estimate stops", PdseWarning)
        first, second = solve_together(problems, given)
    with team.together():
        reachable, observable = _square_root(first), _square_root(second)
        product = inner(team, observable, model.apply_mass(reachable))
        left, values, right = team.on_root(np.linalg.svd, product)
        values = values[values > len(values) * EPS * values.max(initial=0)]
        kept = _order(values, order, tolerance)
        if team.is_root and tolerance is None and kept < (order or 0):
            text = f"the Gramians resolve only {kept} Hankel values, so that is the order"
            warnings.warn(text, PdseWarning, stacklevel=2)
        W = combine(observable, left[:, :kept] / np.sqrt(values[:kept]))
        V = combine(reachable, right[:kept].T / np.sqrt(values[:kept]))
        A, B = inner(team, W, model.apply(V)), inner(team, W, inputs.local)
        C = inner(team, outputs.local, V)
        D = model.D if first._feedthrough is None else model.D + first._feedthrough
        return ReducedModel(A, B, C, D, values, float(_bounds(values)[kept]), (first, second))
