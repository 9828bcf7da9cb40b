"""The balancing of a bilinear or stochastic model, from the Gramians that have its terms."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from ..api.problem import as_operator
from ..api.solution import Solution
from ..base.arrays import EPS, Array, norm
from ..dense.realization import Balanced
from ..dense.state_space import StateSpace
from ..equations.coupled.projected import ProjectedCoupled
from ..linalg.block_vectors import combine, hstack, inner, r_factor
from .model import Model

_REFINEMENTS = 5  # derived: each gains four digits


def _root(model: Model, gramian: Solution) -> Array:
    """L, with the Gramian L L^T."""
    X = gramian[-1]
    values, vectors = model.team.on_root(np.linalg.eigh, X.core)
    return combine(X.left, vectors[:, values > 0] * np.sqrt(values[values > 0]))


def _missed(model: Model, gramian: Solution, own: Array, other: Array) -> float:
    """The Hankel value of states that one Gramian has lost, by how much the other has of them."""
    assert gramian.error_estimate is not None
    R, width = r_factor(model.team, hstack(own, other)), own.shape[1]
    return math.sqrt(gramian.error_estimate[-1] * gramian[-1].norm()) * norm(R[width:, width:], 2)


def balanced_with_terms(
    model: Model, first: Solution, second: Solution
) -> tuple[Balanced, float, Array]:
    """By the square-root method; with the Hankel value that it may have missed, and its states."""
    team, L, R = model.team, _root(model, first), _root(model, second)
    ML, MR = model.apply_mass(L), model.apply_mass(R, transpose=True)
    left, values, right = team.on_root(np.linalg.svd, inner(team, R, ML), False)
    kept = values > 8 * EPS * values.max(initial=0)
    W, V = (combine(Z, U[:, kept] / np.sqrt(values[kept])) for Z, U in ((R, left), (L, right.T)))
    A, *terms = (
        inner(team, W, model.product(one, "A", V))
        for one in (model.given, *map(as_operator, model.terms))
    )
    B, C = inner(team, W, model.inputs.local), inner(team, model.outputs.local, V)
    h2_norm = norm(inner(team, model.outputs.local, L))
    balanced = Balanced(A, B, C, values[kept], 0.0, np.eye(len(A)), h2_norm, tuple(terms))
    return balanced, _missed(model, first, L, MR) + _missed(model, second, R, ML), V


def h2_distance_with_terms(whole: StateSpace, terms: tuple[Array, ...], order: int) -> float:
    """From its truncation, through the Gramian of both. It has half the digits of the norm."""
    T = np.array([la.block_diag(one, one[:order, :order]) for one in (whole.A, *terms)])
    B, C = np.vstack([whole.B, whole.B[:order]]), np.hstack([whole.C, -whole.C[:, :order]])
    equation, core = ProjectedCoupled(T, T, True, np.ones(len(terms))), np.zeros(T.shape[1:])
    if not T.size or equation.obstacle(core):
        return math.inf if T.size else 0.0
    for _ in range(_REFINEMENTS):
        core = equation.improved(core, B @ B.T)
    return math.sqrt(max(np.trace(C @ core @ C.T), 0))
