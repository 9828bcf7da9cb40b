"""A small balanced model that is made of both Gramians' spaces, and stands for the full one.

The states that the inputs reach give a transfer function with an error of the order of their
residual. Weighing that residual by the states that the outputs observe leaves only the product of
both residuals, however small the transfer function is beside |B| |C|.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from ..api.data import Role
from ..api.options import Options
from ..api.solution import Solution
from ..base.arrays import Array, norms, ratio
from ..base.reason import Reason
from ..dense.realization import Balanced, is_stable, needs_all, poles_of
from ..dense.state_space import StateSpace, response
from ..driver import solve_together
from ..errors import NotConverged, PdseError, PdseWarning
from ..linalg.block_vectors import combine, inner
from .bilinear import balanced_with_terms
from .model import InRole, Model
from .response import response_of

_TOLERANCE = 1e-4
_TIGHTEST = 1e-15
# Chosen: twice the sum of the missed Hankel values, over the estimate of the largest.
_MISSED = 30.0
_SAMPLED = 10.0  # chosen: the largest distance from the full model, over that at a few frequencies


@dataclass(frozen=True)
class Goal:
    order: int | None
    tolerance: float | None

    @property
    def share(self) -> float:
        return _TOLERANCE if self.tolerance is None else self.tolerance


@dataclass(frozen=True)
class Surrogate:
    gramians: tuple[Solution, Solution]
    balanced: Balanced
    missed: float  # a bound on the distance of that model from the full one
    states: Array  # this rank's rows of the columns that its states stand for
    failure: NotConverged | None = None  # of a Gramian

    @property
    def resolved(self) -> int:
        """How many of the Hankel values may be the full model's."""
        return int(np.count_nonzero(self.balanced.values > self.missed / _MISSED**2))

    @property
    def tails(self) -> Array:
        """Twice the sum of the Hankel values beyond each order, from 0 to all."""
        return 2 * np.append(np.cumsum(self.balanced.values[::-1])[::-1], 0)

    def allowed(self, goal: Goal) -> float:
        """The error that the user has asked for."""
        of_order = self.tails[: goal.order + 1][-1] if goal.order else 0.0
        return max(goal.share * self.balanced.values.max(initial=0), of_order)

    def highest_order(self, goal: Goal) -> int:
        return min(goal.order or self.resolved, self.resolved)

    def order(self, goal: Goal, must_decay: bool, dt: float | None) -> int:
        A, most = self.balanced.A, self.highest_order(goal)
        least = most
        if goal.order is None or goal.tolerance is not None:
            rest = max(self.allowed(replace(goal, order=None)) - self.missed, self.missed / _MISSED)
            least = min(int(np.count_nonzero(self.tails > rest)), most)
        # A cut between two values that are nearly equal may leave a pole on the axis.
        orders = *range(least, most + 1), *reversed(range(least))
        return next(one for one in orders if not must_decay or is_stable(A[:one, :one], dt))


def surrogate(model: Model, t: float, options: Options) -> Surrogate:
    team, B, C, dt = model.team, model.inputs, model.outputs, model.dt
    problems = {
        "controllability": InRole(model.gramian(B), Role(), C),
        "observability": InRole(model.gramian(C), Role(is_dual=True), B),
    }
    failure = None
    try:
        first, second = solve_together(problems, options)
    except NotConverged as error:
        (first, second), failure, error.result = error.result, error, None
        if not all(np.isfinite(one.error_estimate).all() for one in (first, second)):
            raise
    with team.together():
        if model.terms:
            return Surrogate((first, second), *balanced_with_terms(model, first, second), failure)
        sides = []
        for gramian in (first, second):
            assert gramian._reached
            Y, reached = team.on_root(gramian._reached.dominant, gramian._cores[-1], t, dt)
            sides.append((combine(gramian._factors[0].local, Y), reached))
        (V, primal), (W, dual) = sides
        parts = primal.T, primal.source, inner(team, C.local, V)
        if not primal.is_exact:  # further states integrate W^T of these states' residual
            N, WAV = (
                inner(team, W, x) for x in (model.apply_mass(V), model.product(model.given, "A", V))
            )
            coupling, residual = WAV - N @ primal.T, inner(team, W, B.local) - N @ primal.source
            parts = (
                np.block([[primal.T, 0 * coupling.T], [coupling / dual.scale, dual.T.T]]),
                np.vstack([primal.source, residual / dual.scale]),
                np.hstack([parts[2], dual.scale * dual.source.T]),
            )
        balanced = team.on_root(Balanced.of, *parts, t, dt)
    missed = _MISSED * dual.scale * math.sqrt(primal.error) * math.sqrt(dual.error)
    if math.isinf(t) and team.on_root(
        lambda: needs_all(primal.T, t, dt) or needs_all(dual.T, t, dt)
    ):
        missed = max(missed, _SAMPLED * _distance(model, first, balanced, options))
    states = combine(V, balanced.states[: V.shape[1]])
    return Surrogate((first, second), balanced, missed + 2 * balanced.noise, states, failure)


def _distance(model: Model, gramian: Solution, balanced: Balanced, options: Options) -> float:
    """From the full model at a few frequencies. What amplifies may defeat the estimates."""
    poles = model.team.on_root(poles_of, balanced.A, model.dt)
    sharpest = poles[np.argsort(ratio(-poles.real, np.abs(poles)))][:1]
    omega = np.unique([0, *np.abs(sharpest)])
    given = vars(options) | {"shifted_solver": (options.shifted_solver or [None])[0]}
    small = StateSpace(
        balanced.A, balanced.B, balanced.C, model.D_with(gramian._feedthrough), dt=model.dt
    )
    try:
        full = response_of(model, omega, given)
    except PdseError:  # at a mode that the inputs miss, or for want of a solver
        return 0.0
    return model.team.on_root(lambda: float(norms(full - response(small, omega), 2).max()))


def accurate_surrogate(model: Model, t: float, options: Options, goal: Goal) -> Surrogate:
    """With Gramians that are as accurate as the model needs, as far as rounding allows."""
    with warnings.catch_warnings():  # falling short of pdse's own rtol is no news
        warnings.filterwarnings("ignore", "the error estimate stops", PdseWarning)
        found = surrogate(model, t, options)
        while found.missed > found.allowed(goal) / 2 and options.rtol > _TIGHTEST:
            if found.failure:
                break
            share = found.allowed(goal) / found.missed / 100
            rtol, resume = max(share * options.rtol, _TIGHTEST), bool(options.checkpoint)
            options = replace(options, rtol=rtol, resume=resume)
            try:
                closer = surrogate(model, t, options)
            except NotConverged as error:
                closer = replace(found, failure=error)
            if closer.failure and closer.failure.solution.reason is Reason.STOPPED:
                return replace(found, failure=closer.failure)
            if closer.failure or not closer.missed < found.missed:
                break
            found = closer
    return found
