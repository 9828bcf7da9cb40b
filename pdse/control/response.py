"""The transfer function of the full model, by one sparse solve for each frequency."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..api.data import Role
from ..api.options import Options
from ..api.updated import Updated, without_update
from ..base.arrays import Array, Matrix
from ..base.policy import current
from ..base.time_axis import reals
from ..dense.state_space import points_of
from ..driver import prepared
from ..errors import InputError, PdseError
from ..krylov.pencil import Pencil
from ..linalg import convert
from ..linalg.block_vectors import inner
from ..linalg.products import opened
from ..parallel.failure import unwrapped
from ..parallel.runtime import MPI, Comm
from ..prepare.side import SideData
from ..solvers.context import Singular, SolveFailed
from ..solvers.fill import predict_fill
from ..solvers.refinement import as_complex
from .model import InRole, Model, Transposed, require_known
from .parts import is_model

_OF_SOLVERS = "shifted_solver", "petsc_options", "petsc_options_prefix", "workspace"


def _on_one_team(model: Model, omega: Array, options: dict[str, Any]) -> Array:
    problem = InRole(model.gramian(model.inputs), Role(), model.outputs)
    with prepared(problem, Options((0, math.inf), comm=model.team.comm, **options)) as preparation:

        def responses(one: SideData) -> Array:
            pencil = one.pencil(preparation.context().without_log(), preparation.resources)
            D = model.D_with(one.reduction.feedthrough if one.reduction else None)
            return np.array([_response(pencil, one, w, model.dt) + D for w in omega.tolist()])

        return preparation.sides.collect(responses)[0].reshape(len(omega), *model.D.shape)


def _response(pencil: Pencil, one: SideData, omega: float, dt: float | None) -> Array:
    z = complex(points_of(np.array(omega), dt))
    try:
        with one.team.together():
            states = pencil.solve_shifted(z, one.source)
    except Singular as error:
        raise InputError(f"the model has a pole at omega = {omega:g}: {error}") from error
    except SolveFailed as error:
        raise PdseError(f"the solve for omega = {omega:g} failed, as at a pole: {error}") from error
    return as_complex(z, inner(one.team, one.outputs, states)) + 0j


def _copy_on_each_rank(model: Model) -> Model | None:
    """Unless its factors are too large or too dear for one, or its matrices cannot be copied."""
    team, (A, update) = model.team, without_update(model.given)
    if team.size == 1 or any(convert.is_matrix_free(one) for one in (A, model.M)):
        return None
    with opened(A, team, model.layout, "A") as operator:
        fill, policy = predict_fill(operator), current()
    memory = policy.resources.for_factorization * team.memory_per_rank
    if 2 * fill.bytes > memory or fill.work > policy.solvers.most_fill_work:
        return None

    def whole(item: Matrix, name: str) -> Matrix:
        return None if item is None else convert.to_rows(item, team, name).whole()

    A = whole(A, "A")
    A = Updated(A, *(whole(one, "A's update") for one in update)) if update else A
    B, C = model.inputs.whole(), Transposed(model.outputs.whole())
    return Model.checked(A, B, C, model.D, whole(model.M, "mass"), MPI.COMM_SELF, dt=model.dt)


def response_of(model: Model, omega: Array, options: dict[str, Any]) -> Array:
    """Of the options of a solve, it takes those that concern the linear solvers."""
    team, options = model.team, {name: options[name] for name in _OF_SOLVERS if name in options}
    is_users = options.get("shifted_solver") or options.get("petsc_options")
    with team.together():
        own = None if is_users or len(omega) < 2 else _copy_on_each_rank(model)
        if own is None:
            return _on_one_team(model, omega, options)
        share = _on_one_team(own, np.array_split(omega, team.size)[team.rank], options)
        return np.concatenate(team.allgather(share))


def frequency_response(
    A: Matrix,
    B: Matrix = None,
    C: Matrix = None,
    omega: ArrayLike | None = None,
    D: Any = None,
    mass: Matrix = None,
    *,
    dt: Any = None,
    comm: Comm = None,
    **options: Any,
) -> Array:
    """C (i omega M - A)^-1 B + D, of shape (len(omega), outputs, inputs), whole on every rank.

    With a sampling time dt, e^{i omega dt} stands for i omega.

    The ranks share the frequencies where each can hold a factorization. Further keywords are those
    of `pdse.solve` for the linear solvers.

    Example: `pdse.control.frequency_response(model, numpy.geomspace(1e-3, 1e3, 100))`.
    """
    if is_model(A):
        if C is not None or (B is not None and omega is not None):
            raise InputError("after a model, give omega, and all else by keywords")
        omega = B if omega is None else omega
    require_known("frequency_response", options, _OF_SOLVERS)
    model = Model.checked(A, B, C, D, mass, comm, dt=dt)
    with model.team.together():
        if omega is None or not np.isfinite(frequencies := reals("omega", omega)).all():
            raise InputError("omega must be finite angular frequencies")
        model.team.require_equal({"omega": frequencies.tobytes()})
    return unwrapped(lambda: response_of(model, frequencies, options))
