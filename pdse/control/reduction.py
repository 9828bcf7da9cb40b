"""Balanced truncation, of a small model that is made of both Gramians' spaces.

The states that the inputs reach give a transfer function with an error of the order of their
residual. Weighing that residual by the states that the outputs observe leaves only the product of
both residuals, however small the transfer function is beside |B| |C|.
"""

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
from ..base.arrays import Array, Matrix
from ..base.reason import Reason
from ..dense.realization import Balanced, is_stable
from ..driver import solve_together
from ..errors import InputError, NotConverged, PdseWarning
from ..linalg.block_vectors import combine, inner
from .model import InRole, Model
from .parts import is_model

# Chosen: a Hankel value has about half the digits of the Gramians, so they get more than is usual.
_GRAMIAN_RTOL, _TOLERANCE = 1e-10, 1e-4
_TIGHTEST = 1e-15
# Chosen: twice the sum of the missed Hankel values, over the estimate of the largest.
_MISSED = 30.0


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """z' = A z + B u, y = C z + D u, whole on every rank.

    D: the model's own, and what the algebraic equations of a descriptor system feed through.
    hankel_values: all that the Gramians resolve, in decreasing order.
    error_bound: twice the sum of those left out, and of those that the Gramians have missed. For
        t = inf, it bounds the H-infinity error.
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
        settings = first.settings | {"reduction_bound": self.error_bound}
        return replace(first, warnings=caveats, settings=settings, _extras=extras)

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


@dataclass(frozen=True)
class _Reduction:
    gramians: tuple[Solution, Solution]
    balanced: Balanced
    missed: float  # a bound on the distance of that model from the full one

    @property
    def resolved(self) -> int:
        """How many of the Hankel values may be the full model's."""
        return int(np.count_nonzero(self.balanced.values > self.missed / _MISSED**2))

    @property
    def tails(self) -> Array:
        """Twice the sum of the Hankel values beyond each order, from 0 to all."""
        return 2 * np.append(np.cumsum(self.balanced.values[::-1])[::-1], 0)

    def allowed(self, order: int | None, tolerance: float | None) -> float:
        """The error that the user has asked for."""
        share = _TOLERANCE if tolerance is None else tolerance
        of_order = self.tails[: order + 1][-1] if order else 0.0
        return max(share * self.balanced.values.max(initial=0), of_order)

    def order(self, order: int | None, tolerance: float | None, must_decay: bool) -> int:
        A, most = self.balanced.A, min(order or self.resolved, self.resolved)
        least = most
        if order is None or tolerance is not None:
            rest = max(self.allowed(None, tolerance) - self.missed, self.missed / _MISSED)
            least = min(int(np.count_nonzero(self.tails > rest)), most)
        # A cut between two values that are nearly equal may leave a pole on the axis.
        orders = *range(least, most + 1), *reversed(range(least))
        return next(one for one in orders if not must_decay or is_stable(A[:one, :one]))


def _reduction(model: Model, t: float, options: Options) -> _Reduction:
    team, B, C = model.team, model.inputs, model.outputs
    problems = {
        "controllability": InRole(Lyapunov(model.given, B, mass=model.M), Role(), C),
        "observability": InRole(Lyapunov(model.given, C, mass=model.M), Role(is_dual=True), B),
    }
    first, second = solve_together(problems, options)
    with team.together():
        sides = []
        for gramian in (first, second):
            assert gramian._reached
            Y, reached = team.on_root(gramian._reached.dominant, gramian._cores[-1], t)
            sides.append((combine(gramian._factors[0].local, Y), reached))
        (V, primal), (W, dual) = sides
        parts = primal.T, primal.source, inner(team, C.local, V)
        if not primal.is_exact:  # further states integrate W^T of these states' residual
            N, WAV = inner(team, W, model.apply_mass(V)), inner(team, W, model.apply(V))
            coupling, residual = WAV - N @ primal.T, inner(team, W, B.local) - N @ primal.source
            parts = (
                np.block([[primal.T, 0 * coupling.T], [coupling / dual.scale, dual.T.T]]),
                np.vstack([primal.source, residual / dual.scale]),
                np.hstack([parts[2], dual.scale * dual.source.T]),
            )
        balanced = team.on_root(Balanced.of, *parts, t)
    missed = _MISSED * dual.scale * math.sqrt(primal.error) * math.sqrt(dual.error)
    return _Reduction((first, second), balanced, missed + 2 * balanced.noise)


def _accurate_reduction(
    model: Model, t: float, options: Options, order: int | None, tolerance: float | None
) -> _Reduction:
    """With Gramians that are as accurate as the model needs, as far as rounding allows."""
    with warnings.catch_warnings():  # falling short of pdse's own rtol is no news
        warnings.filterwarnings("ignore", "the error estimate stops", PdseWarning)
        found = _reduction(model, t, options)
        while found.missed > found.allowed(order, tolerance) / 2 and options.rtol > _TIGHTEST:
            share = found.allowed(order, tolerance) / found.missed / 100
            rtol, resume = max(share * options.rtol, _TIGHTEST), bool(options.checkpoint)
            options = replace(options, rtol=rtol, resume=resume)
            try:
                closer = _reduction(model, t, options)
            except NotConverged as error:
                if error.solution.reason is Reason.STOPPED:
                    raise
                break
            if not closer.missed < found.missed:
                break
            found = closer
    return found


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
    With neither, the tolerance is 1e-4. By default rtol is 1e-10, or as low as that takes.

    Example: `pdse.control.balanced_truncation(A, B, C, order=20, mass=M)`.
    """
    if is_model(A) and not (B is None and C is None):
        raise InputError("after a model, give t and all else by keywords")
    _check(t, order, tolerance)
    model = Model.checked(A, B, C, D, mass, options.get("comm"))
    defaults: dict[str, Any] = {"rtol": _GRAMIAN_RTOL}
    given = Options((0, t), **defaults | options | {"comm": model.team.comm})
    if given.t_eval is not None:
        raise InputError("balanced truncation takes the Gramians at t alone, so leave out t_eval")
    if "rtol" in options:
        found = _reduction(model, t, given)
    else:
        found = _accurate_reduction(model, t, given, order, tolerance)
    kept = model.team.on_root(found.order, order, tolerance, math.isinf(t))
    balanced, bound = found.balanced, float(found.tails[kept] + found.missed)
    if model.team.is_root and tolerance is None and kept < (order or 0):
        text = f"the Gramians resolve only {kept} Hankel values, so that is the order"
        warnings.warn(text, PdseWarning, stacklevel=2)
    elif model.team.is_root and found.missed > found.allowed(order, tolerance) and tolerance != 0:
        text = (
            f"the Gramians resolve the model only to {found.missed:.1e}, which error_bound counts"
        )
        warnings.warn(text, PdseWarning, stacklevel=2)
    feedthrough = found.gramians[0]._feedthrough
    D = model.D if feedthrough is None else model.D + feedthrough
    A, B, C = balanced.A[:kept, :kept], balanced.B[:kept], balanced.C[:, :kept]
    return ReducedModel(A, B, C, D, balanced.values[: found.resolved], bound, found.gramians)
