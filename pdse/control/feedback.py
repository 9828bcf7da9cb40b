"""The linear-quadratic regulator and the Kalman-Bucy filter, whose Riccati equations are dual."""

from __future__ import annotations

import math
import warnings
from typing import Any, TypeVar

import numpy as np

from ..api.data import Role
from ..api.lowrank import LowRank
from ..api.options import Options
from ..api.problem import Riccati
from ..api.solution import Solution
from ..api.stein import DiscreteRiccati
from ..api.time_functions import value_at
from ..base.arrays import Array, Matrix, norm, ratio
from ..base.time_axis import TimeAxis, reals
from ..driver import solve
from ..equations.discrete.riccati import gain_of_step
from ..errors import InputError, NotConverged, PdseWarning
from ..linalg import block_vectors
from ..parallel.rows import Rows
from ..solvers.petsc_options import prefix_of
from .gains import Estimator, Feedback, OfSolution, Regulator, Table, rtol_of
from .game import require_value
from .model import InRole, Model, Thin, Transposed
from .parts import is_model
from .weights import Weights, checked_weight, of_cost, of_noises, require_sign_over

F = TypeVar("F", bound=Feedback)

_OF_THE_METHOD = "rtol", "krylov", "shifted_solver", "petsc_options", "petsc_options_prefix", "comm"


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


def _made(kind: type[F], solution: Solution, model: Model, P: Thin, weights: Weights) -> F:
    team, dense, left = model.team, solution._dense, solution._factors[0].local
    left = left[:, : dense.width] if dense else left  # without any columns that only X(t0) has

    def thin(t: float) -> Array:
        columns = value_at(team, t, P, "B or C", int(model.layout[-1])) if callable(P) else P
        inverse = team.on_root(W, t) if callable(W := weights.inverse) else W
        inverse = inverse * np.eye(columns.shape[1]) if np.ndim(inverse) == 0 else inverse
        return block_vectors.inner(team, left, columns.dense().moved(model.layout).local) @ inverse

    columns = left if dense else block_vectors.combine(left, solution[-1].core @ thin(0))
    columns, offset = model.apply_mass(columns, transpose=kind is Regulator), weights.offset
    if dense is None:
        gain = Rows(team, model.layout, columns + offset.local if offset else columns)
        return kind(solution, gain, Table(solution.t, np.eye(gain.shape[1])[None]))
    columns = block_vectors.hstack(columns, offset.local) if offset else columns
    basis, R = Rows(team, model.layout, columns), block_vectors.r_factor(team, columns)
    is_varying = callable(P) or callable(weights.inverse)
    schedule = OfSolution(dense, thin if is_varying else thin(0), basis, R, rtol_of(solution))
    return kind(solution, basis, schedule)


def _sampled_gain(kind: type[F], solution: Solution, model: Model, A: Any, weights: Weights) -> F:
    """A X P (R + P^T X P)^-1 + offset, where A has the loop that the offset closes."""
    X, team, W, is_dual = solution[-1], model.team, weights.inverse, kind is Regulator
    P = block_vectors.inner(team, X.left, (model.inputs if is_dual else model.outputs).local)
    small = team.on_root(gain_of_step, X.core, P, W)
    columns = model.product(A, "A", block_vectors.combine(X.left, small), transpose=is_dual)
    gain = Rows(team, model.layout, columns + weights.offset.local if weights.offset else columns)
    solution.settings["dt"] = model.dt
    return kind(solution, gain, Table(solution.t, np.eye(gain.shape[1])[None]))


def _designed(
    kind: type[F],
    model: Model,
    weights: Weights,
    initial: tuple[Any, bool],
    span: tuple[float, float],
    options: dict[str, Any],
) -> F:
    """`initial` is the equation's, with whether it is M^T times its factor."""
    is_dual, options = kind is Regulator, options | {"comm": model.team.comm}
    P, offset = model.varying("inputs" if is_dual else "outputs"), weights.offset
    with model.team.together():
        A = model.given
        if offset:
            A = model.in_loop(*((model.inputs, offset) if is_dual else (offset, model.outputs)))
        quadratic = P, weights.inverse
        if model.dt and weights.is_game:
            raise InputError("in discrete time R must be positive definite")
        equation = DiscreteRiccati if model.dt else Riccati
        problem = equation(A, weights.source, quadratic, initial[0], model.M)

    def made(solution: Solution) -> F:
        if model.dt:
            return _sampled_gain(kind, solution, model, A, weights)
        return _made(kind, solution, model, P, weights)

    role = Role(is_dual=is_dual, is_elapsed=is_dual, is_feedback=True, initial_is_load=initial[1])
    try:
        solution = solve(InRole(problem, role), span, **options)
    except NotConverged as error:
        error.result = made(error.solution)
        raise
    if weights.is_game and math.isinf(span[1]):
        (source, core), X = weights.source, solution[-1]
        assert isinstance(source, Rows)
        R_F, R_X = (
            block_vectors.r_factor(model.team, block)
            for block in (source.local, model.apply_mass(X.left, transpose=is_dual))
        )
        own_time = float(ratio(norm(R_X @ X.core @ R_X.T), norm(R_F @ core @ R_F.T)))
        method = {name: options[name] for name in _OF_THE_METHOD if name in options}
        from_zero = InRole(Riccati(A, (source, core), quadratic, mass=model.M), role)
        require_value(solution, own_time, lambda end: solve(from_zero, (0, end), **method))
    return made(solution)


def steady_designs(
    model: Model, R: float, options: dict[str, Any], rtol: float, failures: list[NotConverged]
) -> tuple[Regulator, Estimator]:
    """With Q = 1 and the options of a reduction. What has not converged joins the failures."""

    def designed(kind: type[F], weights: Weights, solver: int) -> F:
        own = {"rtol": rtol} | options
        if path := own.get("checkpoint"):
            own["checkpoint"] = f"{str(path).rstrip('/')}-{kind._kind}"
        if isinstance(solvers := own.get("shifted_solver"), tuple | list):
            own["shifted_solver"] = solvers[solver]
        try:
            with warnings.catch_warnings():  # the Gramians that follow have the same news
                warnings.filterwarnings("ignore", "the error estimate stops", PdseWarning)
                return _designed(kind, model, weights, (None, False), (0, math.inf), own)
        except NotConverged as error:
            if not np.isfinite(error.solution.error_estimate).all():
                error.result = None
                raise
            failures.append(error)
            return error.result

    of_outputs, of_inputs = map(np.eye, model.D.shape)
    of_regulator = of_cost(model.outputs, model.D, of_outputs, R * of_inputs, None)
    of_filter = of_noises(model.inputs, model.D, of_inputs, R * of_outputs, 0 * model.D.T)
    return designed(Regulator, of_regulator, -1), designed(Estimator, of_filter, 0)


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
    dt: Any = None,
    **options: Any,
) -> Regulator:
    """The feedback u = -K(t) x for M x' = A x + B u and y = C x + D u that has the least cost

        integral over t_span of y^T Q y + u^T R u + 2 x^T N u,  plus |terminal @ x(T)|^2.

    Q and R are symmetric matrices or scalars, by default 1, and Q may be a function of t. Without
    C, Q is a LowRank that weighs x. A LowRank as `terminal` is X(T) itself. With T = inf, the
    default, the feedback is constant and stabilizing; otherwise A, B, C and R may depend on time.
    The solution runs from T back to the start. With a sampling time dt, M x+ = A x + B u, and the
    cost is a sum without end.

    Example: `pdse.control.lqr(A, B, C, (0, numpy.inf), R=1e-2).gain()`.
    """
    start, end = _span(A, B, C, t_span, options)
    if isinstance(Q, LowRank):
        factor, Q = _factored(Q, C is None and D is None and not is_model(A), "C and D")
        C = Transposed(factor)
    model = Model.checked(A, B, C, D, mass, options.get("comm"), start=end, dt=dt)
    with model.team.together():
        N = None if N is None else model.columns(N, "N")
        N = N if N and model.team.any(N.local.any()) else None
        model.require_constant_with(N is not None, R)
        Q, R = map(checked_weight, (Q, R), "QR", model.D.shape, (False, False))
        model.team.on_root(require_sign_over, Q, (start, end), False)
        weights = of_cost(model.varying("outputs"), model.D, Q, R, N)
        initial = _terminal(terminal, model, options)
    if options.get("t_eval") is not None:
        options["t_eval"] = reals("t_eval", options["t_eval"])[::-1]
    if math.isinf(end):
        return _designed(Regulator, model, weights, (None, False), (start, end), options)
    return _designed(Regulator, model, weights, initial, (end, start), options)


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
    dt: Any = None,
    **options: Any,
) -> Estimator:
    """The filter M x' = A x + L(t) (y - C x) for M x' = A x + G w and y = C x + D w + v.

    Q and R are the intensities of the white noises w and v: symmetric matrices or scalars, by
    default 1, and Q may be a function of t. N is that of E[w v^T]. `initial` is the first
    covariance, as for Lyapunov. With an infinite span, the default, the gain is constant and
    stabilizing; otherwise A, G, C and R may depend on time. Of a model object, B serves as G.
    Without G, Q is a LowRank for G Q G^T. With a sampling time dt, M x+ = A x + G w, Q, R and N
    are covariances, and the gain is that of the steady predictor.

    Example: `pdse.control.kalman(A, G, C, (0, 10), R=1e-4).gain(2.5)`.
    """
    span = _span(A, G, C, t_span, options)
    if isinstance(Q, LowRank):
        G, Q = _factored(Q, G is None and D is None and N is None and not is_model(A), "G, D and N")
    model = Model.checked(A, G, C, D, mass, options.get("comm"), "G", span[0], dt)
    with model.team.together():
        N = model.small(N, "N", model.D.T.shape)
        model.require_constant_with(N.any(), R)
        Q, R = map(checked_weight, (Q, R), "QR", model.D.T.shape, (True, True))
        model.team.on_root(require_sign_over, Q, span, True)
        weights = of_noises(model.varying("inputs"), model.D, Q, R, N)
    return _designed(Estimator, model, weights, (initial, False), span, options)
