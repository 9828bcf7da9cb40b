"""The linear-quadratic regulator and the Kalman-Bucy filter, whose Riccati equations are dual."""

from __future__ import annotations

import functools
import math
import os
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..api.data import Role
from ..api.lowrank import LowRank
from ..api.options import Options
from ..api.problem import Riccati
from ..api.solution import Solution
from ..base.arrays import Array, Matrix, norm, norms, ratio, triangular_factor
from ..base.time_axis import TimeAxis, reals
from ..dense.windowed_output import WindowedOutput
from ..driver import solve
from ..equations.dense_output import DenseOutput
from ..errors import InputError
from ..linalg import block_vectors
from ..parallel.rows import Rows
from ..solvers.petsc_options import prefix_of
from .gain_fit import GainFit
from .game import require_value
from .model import InRole, Model, Transposed
from .parts import is_model
from .weights import Weights, of_cost, of_noises

_SAVED_TIMES = 101  # chosen: enough for a plot
_OF_THE_METHOD = "rtol", "krylov", "shifted_solver", "petsc_options", "petsc_options_prefix", "comm"


class _Feedback:
    """The thin matrix M X(t) P R^-1 + offset, for the M and the P of the Riccati equation."""

    _kind: ClassVar[str]

    def __init__(self, solution: Solution, model: Model, P: Rows, weights: Weights) -> None:
        self.solution, self._model = solution, model
        left = solution._factors[0].local
        if solution._dense:  # without any columns that only X(t0) has
            left = left[:, : solution._dense.width]
        self._thin = block_vectors.inner(model.team, left, P.local) @ weights.inverse
        if solution._dense is None:  # one time, and so one gain
            left = block_vectors.combine(left, solution[-1].core @ self._thin)
        self._basis = model.apply_mass(left, transpose=self._kind == "lqr")
        self._of_offset = np.zeros((0, P.shape[1]))
        if weights.offset:
            self._basis = block_vectors.hstack(self._basis, weights.offset.local)
            self._of_offset = np.eye(P.shape[1])
        self._R = block_vectors.r_factor(model.team, self._basis)
        self._rtol = solution.settings["rtol"] or Options.rtol

    @functools.cached_property
    def _fit(self) -> GainFit:
        assert isinstance(self.solution._dense, DenseOutput)
        return GainFit(self.solution._dense, self._thin, self._R[:, : len(self._thin)], self._rtol)

    def _coefficients(self, t: float | None) -> Array:
        """Of the gain in the basis. Not collective."""
        return np.vstack([self._without_offset(t), self._of_offset])

    def _without_offset(self, t: float | None) -> Array:
        if t is not None and (isinstance(t, bool) or not isinstance(t, Real) or math.isnan(t)):
            raise InputError(f"t must be one real number, not {t!r}")
        if (dense := self.solution._dense) is None:
            if t is not None and t < (start := self.solution.settings["t_span"][0]):
                raise InputError(f"t = {t:g} is outside the span from {start:g} to inf")
            return np.eye(self._thin.shape[1])
        if t is None:
            raise InputError("over a finite span the gain depends on time: call gain(t)")
        elapsed = float(dense.elapsed(np.array([float(t)]))[0])
        if isinstance(dense, WindowedOutput):
            return dense.times(elapsed, self._thin)
        return self._fit.at(elapsed)

    def _columns(self, t: float | None) -> Array:
        team = self._model.team
        coefficients = team.on_root(self._coefficients, t)
        return Rows(team, self._model.layout, self._basis @ coefficients).whole()

    def _schedule(self, times: Array) -> tuple[Array, Array]:
        """Combinations of the basis that span the gains orthonormally, and the gains in those."""
        stack = np.array([self._coefficients(t) for t in times.tolist()])
        sizes = norms(self._R @ stack)
        scaled = np.hstack(list(stack * ratio(sizes > 0, sizes)[:, None, None]))
        scaled = triangular_factor(scaled.T).T
        vectors, values, rows = np.linalg.svd(self._R @ scaled, full_matrices=False)
        kept = values > self._rtol / 10
        return scaled @ rows[kept].T / values[kept], vectors[:, kept].T @ self._R @ stack

    def _with_gains(self, t: ArrayLike | None) -> Solution:
        start, end = sorted(self.solution.settings["t_span"])
        if t is None:
            t = np.linspace(start, end, _SAVED_TIMES) if self.solution._dense else [math.inf]
        times, team = reals("t", t), self._model.team
        mixing, cores = team.on_root(self._schedule, times)
        basis = Rows(team, self._model.layout, block_vectors.combine(self._basis, mixing))
        extras: dict[str, Array | Rows] = {"gain/t": times, "gain/core": cores, "gain/basis": basis}
        settings = self.solution.settings | {"gain": self._kind}
        return replace(self.solution, settings=settings, _extras=extras)

    def save(self, path: str | os.PathLike[str], t: ArrayLike | None = None) -> None:
        """Write the solution's result file, with the gains at the times t, or at 101 of them."""
        self._with_gains(t).save(path)

    def __repr__(self) -> str:
        start, end = sorted(self.solution.settings["t_span"])
        states, width = self._model.layout[-1], self._thin.shape[1]
        return f"<{type(self).__name__} {width} x {states}, t = {start:g} to {end:g}>"


class Regulator(_Feedback):
    """What `lqr` returns. `solution(t)` is X(t): the cost from x at t is (M x)^T X(t) (M x).

    Example: `u = -regulator.gain(t) @ x`.
    """

    _kind = "lqr"

    def gain(self, t: float | None = None) -> Array:
        """K(t), whole on every rank. A steady gain needs no t. Collective."""
        return self._columns(t).T


class Estimator(_Feedback):
    """What `kalman` returns. `solution(t)` is X(t), the covariance of the estimate's error.

    Example: `innovation = estimator.gain(t) @ (y - C @ x)`.
    """

    _kind = "kalman"

    def gain(self, t: float | None = None) -> Array:
        """L(t), whole on every rank. A steady gain needs no t. Collective."""
        return self._columns(t)


def _span(A: Any, B: Any, C: Any, t_span: Any, options: dict[str, Any]) -> tuple[float, float]:
    """After a model, it is the second argument. Sets the options that depend on it."""
    if is_model(A):
        if C is not None or (B is not None and t_span is not None):
            raise InputError("after a model, give t_span, and all else by keywords")
        t_span = B if t_span is None else t_span
    axis = TimeAxis.checked((0, math.inf) if t_span is None else t_span, options.get("t_eval"))
    if axis.direction < 0:
        raise InputError(f"t_span must run forwards, not from {axis.start:g} to {axis.end:g}")
    if math.isinf(axis.end) and options.get("t_eval") is not None:
        raise InputError("over an infinite span the gain is the steady one, so leave out t_eval")
    if math.isfinite(axis.end):
        options["dense_output"] = True
    return axis.start, axis.end


def _factored(Q: LowRank, is_alone: bool, others: str) -> tuple[Any, Array]:
    if not is_alone:
        raise InputError(f"a LowRank as Q weighs all states, so give A by itself, and no {others}")
    if not Q._is_symmetric:
        raise InputError("Q must be symmetric: a LowRank with one factor and a symmetric core")
    return Q._left.as_input(), Q.core


def _terminal(terminal: Any, model: Model, options: dict[str, Any]) -> tuple[Any, bool]:
    """X(T), or a factor of it; and whether that is M^T times the factor."""
    if terminal is None:
        return None, False
    if isinstance(terminal, LowRank):
        if terminal.shape != (size := int(model.layout[-1]), size) or not terminal._is_symmetric:
            raise InputError(
                f"terminal: a LowRank is X(T), so it must be {size} x {size}, with one factor on "
                "both sides and a symmetric core"
            )
        return terminal, False
    factor = model.transposed(terminal, "terminal")
    if model.has_singular_mass():
        return factor, True
    prefix = options.get("petsc_options_prefix", Options.petsc_options_prefix)
    return model.solve_transposed_mass(factor, prefix_of(prefix, "M")), False


def _solved(
    problem: Riccati,
    role: Role,
    span: tuple[float, float],
    model: Model,
    weights: Weights,
    options: dict[str, Any],
) -> Solution:
    options = options | {"comm": model.team.comm}
    solution = solve(InRole(problem, role), span, **options)
    if weights.is_game and math.isinf(span[1]):
        (F, core), X = weights.source, solution[-1]
        R_F, R_X = (
            block_vectors.r_factor(model.team, block)
            for block in (F.local, model.apply_mass(X.left, transpose=role.is_dual))
        )
        own_time = float(ratio(norm(R_X @ X.core @ R_X.T), norm(R_F @ core @ R_F.T)))
        method = {name: options[name] for name in _OF_THE_METHOD if name in options}
        from_zero = InRole(Riccati(problem.A, (F, core), problem._quadratic, mass=model.M), role)
        require_value(solution, own_time, lambda end: solve(from_zero, (0, end), **method))
    return solution


def lqr(
    A: Matrix,
    B: Matrix = None,
    C: Matrix = None,
    t_span: Any = None,
    Q: Any = None,
    R: Any = None,
    terminal: Matrix = None,
    mass: Matrix = None,
    *,
    D: Any = None,
    N: Matrix = None,
    **options: Any,
) -> Regulator:
    """The feedback u = -K(t) x for M x' = A x + B u and y = C x + D u that has the least cost

        integral over t_span of y^T Q y + u^T R u + 2 x^T N u,  plus |terminal @ x(T)|^2.

    Q and R are symmetric matrices or scalars, by default 1, and Q may be a function of t. Without
    C, Q is a LowRank that weighs x. A LowRank as `terminal` is X(T) itself. With T = inf, the
    default, the feedback is constant and stabilizing; otherwise A may depend on time. The solution
    runs from T back to the start.

    Example: `pdse.control.lqr(A, B, C, (0, numpy.inf), R=1e-2).gain()`.
    """
    start, end = _span(A, B, C, t_span, options)
    if isinstance(Q, LowRank):
        factor, Q = _factored(Q, C is None and D is None and not is_model(A), "C and D")
        C = Transposed(factor)
    model = Model.checked(A, B, C, D, mass, options.get("comm"), start=end)
    with model.team.together():
        N = None if N is None else model.columns(N, "N")
        N = N if N and model.team.any(N.local.any()) else None
        weights, is_finite = of_cost(model.outputs, model.D, Q, R, N), math.isfinite(end)
        initial, is_load = _terminal(terminal, model, options)
        A = model.in_loop(model.inputs, weights.offset) if weights.offset else model.given
        quadratic = model.inputs, weights.inverse
        problem = Riccati(A, weights.source, quadratic, initial if is_finite else None, model.M)
        role = Role(
            is_dual=True, is_elapsed=True, is_feedback=True, initial_is_load=is_load and is_finite
        )
    if options.get("t_eval") is not None:
        options["t_eval"] = reals("t_eval", options["t_eval"])[::-1]
    span = (end, start) if is_finite else (start, end)
    solution = _solved(problem, role, span, model, weights, options)
    return Regulator(solution, model, model.inputs, weights)


def kalman(
    A: Matrix,
    G: Matrix = None,
    C: Matrix = None,
    t_span: Any = None,
    Q: Any = None,
    R: Any = None,
    initial: Any = None,
    mass: Matrix = None,
    *,
    D: Any = None,
    N: Any = None,
    **options: Any,
) -> Estimator:
    """The filter M x' = A x + L(t) (y - C x) for M x' = A x + G w and y = C x + D w + v.

    Q and R are the intensities of the white noises w and v: symmetric matrices or scalars, by
    default 1, and Q may be a function of t. N is that of E[w v^T]. `initial` is the first
    covariance, as for Lyapunov. With an infinite span, the default, the gain is constant and
    stabilizing. Of a model object, B serves as G. Without G, Q is a LowRank for G Q G^T.

    Example: `pdse.control.kalman(A, G, C, (0, 10), R=1e-4).gain(2.5)`.
    """
    span = _span(A, G, C, t_span, options)
    if isinstance(Q, LowRank):
        G, Q = _factored(Q, G is None and D is None and N is None and not is_model(A), "G, D and N")
    model = Model.checked(A, G, C, D, mass, options.get("comm"), "G", span[0])
    with model.team.together():
        weights = of_noises(model.inputs, model.D, Q, R, model.small(N, "N", model.D.T.shape))
        A = model.in_loop(weights.offset, model.outputs) if weights.offset else model.given
        problem = Riccati(A, weights.source, (model.outputs, weights.inverse), initial, model.M)
    solution = _solved(problem, Role(is_feedback=True), span, model, weights, options)
    return Estimator(solution, model, model.outputs, weights)
