"""Balanced truncation, and the H2 norm, which comes from the same two Gramians."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.linalg as la

from ..api.options import SPECS, OneOf, Options
from ..base.arrays import Array, Matrix, norm, ratio
from ..dense.state_space import StateSpace
from ..errors import InputError, NoSteadyState, NotConverged, PdseWarning
from ..linalg.block_vectors import combine, hstack, inner, r_factor
from ..parallel.rows import Rows
from .feed_through import without_algebraic_inputs
from .feedback import steady_designs
from .gains import Estimator, Regulator
from .kinds import KINDS
from .model import Model, require_known
from .parts import is_model
from .reduced import Balancing, ReducedModel
from .surrogate import Goal, Surrogate, accurate_surrogate, surrogate

# Chosen: a Hankel value has about half the digits of the Gramians, so they get more than is usual.
_GRAMIAN_RTOL = 1e-10
_RESOLVED = 1e-6  # chosen: of a singular value of W^T M V, which is 1 in theory
_OF_H2_NORM = Goal(None, 1e-6)


def _check(
    function: str, given: tuple[Any, ...], t: Any, goal: Goal, options: Iterable[str]
) -> None:
    (A, B, C), order, tolerance = given, goal.order, goal.tolerance
    if is_model(A) and not (B is None and C is None):
        raise InputError("after a model, give t and all else by keywords")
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
    require_known(function, options, SPECS.keys() - {"t_span", "periodic"})


def _surrogate(model: Model, t: float, goal: Goal, options: dict[str, Any]) -> Surrogate:
    defaults: dict[str, Any] = {"rtol": _GRAMIAN_RTOL}
    given = Options((0, t), **defaults | options | {"comm": model.team.comm})
    if model.has_terms and (model.dt or math.isfinite(t)):
        raise InputError("with terms, leave out t and dt")
    if given.t_eval is not None:
        raise InputError("the Gramians are taken at t alone, so leave out t_eval")
    return (
        surrogate(model, t, given)
        if "rtol" in options
        else accurate_surrogate(model, t, given, goal)
    )


def _bases(model: Model, found: Surrogate, lift: Array) -> tuple[Rows, Rows]:
    """V from the states, and W from Q M V = W diag(values)."""
    team, dual, order = model.team, found.gramians[1][-1], lift.shape[1]
    V, Y = combine(found.states, lift), np.asfortranarray(dual.left)
    both = model.apply_mass(hstack(found.states[:, :order], V))
    products, MV = inner(team, Y, both), np.asfortranarray(both[:, order:])

    def mixing() -> Array:
        W = dual.core @ products[:, :order] / found.balanced.values[:order]
        return W @ np.linalg.pinv(W.T @ products[:, order:], _RESOLVED).T

    W = combine(Y, team.on_root(mixing))
    # A state that Q is too thin to tell from the others gets the least W that does.
    rest, R = np.eye(order) - inner(team, MV, W), r_factor(team, MV)
    if order:
        W = W + combine(MV, team.on_root(lambda: la.cho_solve((R, False), rest)))
    return Rows(team, model.layout, V), Rows(team, model.layout, W)


def _order(found: Surrogate, goal: Goal, balancing: Balancing) -> tuple[int, str | None]:
    """With what the kind still misses at that order."""
    least, kind = found.order(goal, math.isinf(balancing.t), balancing.related.dt), balancing.kind
    most, whole = found.highest_order(goal), kind.restored(balancing.related)
    tolerance = math.inf if goal.order and goal.tolerance is None else goal.share
    order, shortfall = least, None
    for order in range(least, max(least, most) + 1):
        reduced, _, bound = balancing.cut(order)
        if not (shortfall := kind.shortfall(whole, reduced, bound, tolerance or math.inf)):
            break
    return order, shortfall


def _warning(found: Surrogate, goal: Goal, order: int) -> str | None:
    if goal.tolerance is None and order < (goal.order or 0):
        return f"the Gramians resolve only {order} Hankel values, so that is the order"
    if found.missed > found.allowed(goal) and goal.tolerance != 0:
        counted = ", which error_bound counts" * (not found.balanced.terms)
        return f"the Gramians resolve the model only to {found.missed:.1e}{counted}"
    return None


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
    kind: str = "lyapunov",
    match_dc: bool = False,
    dt: Any = None,
    terms: Any = None,
    **options: Any,
) -> ReducedModel:
    """A small model with the inputs and outputs of M x' = A x + B u, y = C x + D u.

    A finite t limits the Gramians to [0, t], and then A may be unstable. The order is the least
    whose `error_bound` is at most `tolerance` times the largest Hankel value, but at most `order`.
    With neither, the tolerance is 1e-4. By default rtol is 1e-10, or as low as that takes.

    The kind "lqg" takes an unstable model, and gives a `controller`; "positive-real" keeps a model
    passive, and "bounded-real" its gain below 1. `match_dc` keeps the steady gain.

    With a sampling time dt, M x+ = A x + B u. `terms` are the N_k of a bilinear or stochastic
    model, whose reduction has no bound.

    Example: `pdse.control.balanced_truncation(A, B, C, order=20, mass=M)`.
    """
    _check("balanced_truncation", (A, B, C), t, goal := Goal(order, tolerance), options)
    OneOf(KINDS)("kind", kind)
    if math.isfinite(t) and (match_dc or kind != "lyapunov"):
        raise InputError(f"{'match_dc' if match_dc else f'kind={kind!r}'} needs t = inf")
    model = Model.checked(A, B, C, D, mass, options.get("comm"), dt=dt, terms=terms)
    if (has_terms := model.has_terms) and (match_dc or kind != "lyapunov"):
        raise InputError("with terms, leave out kind and match_dc")
    if model.dt and kind != "lyapunov":
        raise InputError(f"kind={kind!r} needs a model in continuous time")
    model = model if kind == "lyapunov" else without_algebraic_inputs(model)
    way, team, failures = KINDS[kind](model.D), model.team, list[NotConverged]()

    def design(plant: Model, R: float) -> tuple[Regulator, Estimator]:
        return steady_designs(plant, R, options, _GRAMIAN_RTOL, failures)

    related, gramians = way.related(model, design)
    try:
        found = _surrogate(related, t, goal, options)
    except NoSteadyState as error:
        hint = " For an unstable model, give a finite t or kind='lqg'."
        error.args = (str(error).partition(" Solve to")[0] + hint * (not (model.dt or has_terms)),)
        raise
    failures += filter(None, [found.failure])

    balanced, D = found.balanced, related.D_with(found.gramians[0]._feedthrough)
    small = StateSpace(balanced.A, balanced.B, balanced.C, D, dt=model.dt)
    missed = math.inf if failures or has_terms else found.missed
    balancing = Balancing(
        way, small, balanced.values, missed, t, bool(match_dc), terms=balanced.terms
    )
    if failures:  # its values are the best that there are, whatever they have missed
        found = replace(found, missed=0.0)
    kept, shortfall = team.on_root(_order, found, goal, balancing)
    reduced, lift, bound = team.on_root(balancing.cut, kept)
    result = ReducedModel(
        **vars(reduced),
        hankel_values=way.values(balanced.values[: found.resolved], model, gramians),
        error_bound=bound,
        gramians=tuple(gramians or found.gramians),
        _balancing=balancing,
        _bases=_bases(model, found, lift),
    )
    if failures:
        failures[0].result = result
        raise failures[0]
    if team.is_root and (text := _warning(found, goal, kept) or shortfall):
        warnings.warn(text, PdseWarning, stacklevel=2)
    return result


def h2_norm(
    A: Matrix,
    B: Matrix = None,
    C: Matrix = None,
    t: float = math.inf,
    mass: Matrix = None,
    *,
    dt: Any = None,
    terms: Any = None,
    **options: Any,
) -> float:
    """The root of the integral of |C e^{u M^-1 A} M^-1 B|_F^2 up to t; inf with a feed-through.

    It keeps its digits however small it is beside |B| |C|. With a sampling time dt it is the root
    of the sum of the squared impulse response, of which D is the first term. With `terms` it is the
    bilinear H2 norm.

    Example: `pdse.control.h2_norm(A, B, C, mass=M)`.
    """
    _check("h2_norm", (A, B, C), t, _OF_H2_NORM, options)
    model = Model.checked(A, B, C, None, mass, options.get("comm"), dt=dt, terms=terms)
    found = _surrogate(model, t, _OF_H2_NORM, options)
    has_direct = not model.dt and model.D_with(found.gramians[0]._feedthrough).any()
    if found.failure:
        raise found.failure
    if model.team.is_root and not has_direct and found.missed > found.allowed(_OF_H2_NORM):
        share = ratio(found.missed, found.balanced.values.max(initial=0))
        text = f"the Gramians resolve the model only to {share:.0e} of its size"
        warnings.warn(text, PdseWarning, stacklevel=2)
    return math.inf if has_direct else math.hypot(found.balanced.h2_norm, norm(model.D))
