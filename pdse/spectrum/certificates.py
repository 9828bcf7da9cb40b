"""Proofs that a pencil amplifies nothing faster than some rate: mu_2(M^-1 A) <= rate.

That is, S = (A + A^T) / 2 has no eigenvalue above the rate, beside a positive definite M.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing

import numpy as np

from ..base.arrays import EPS, Array
from ..base.interruption import interruptibly
from ..base.policy import PILOT
from ..errors import InputError
from ..krylov.pencil import Pencil
from ..linalg.gershgorin import disc_ends, has_negative_couplings, symmetrized
from ..linalg.graph import edges_of, reached
from ..linalg.operator import Operator, are_assembled
from ..parallel.team import Team
from ..solvers.context import SolveFailed, SolverContext
from ..solvers.factorization import System
from ..solvers.factory import shifted_solver
from ..solvers.fill import predict_fill
from .log_norm import Mass, NoEstimate, Prefixes, log_norm
from .pilot import random_vector

_MOST_ITERATIONS = 2000  # chosen: enough for a volume of 10^7 unknowns


def _is_dominant(pencil: Pencil, S: Operator, rows: Array, decay: float) -> bool:
    """Taussky's theorem with a rate, if no disc passes 0.

    -x^T S x is the sum of margin_i x_i^2 and |s_ij| (x_i +- x_j)^2. So x_i^2 is at most that, times
    the sum of the weights' inverses along a path to a margin.
    """
    team, margins = pencil.team, -disc_ends(S)
    masses = pencil.M.row_sizes if pencil.M else np.ones(len(rows))
    margins = margins - 8 * EPS * S.row_sizes
    if not team.any(np.any((margins <= decay * masses)[rows])):
        return True
    least = 2 * decay * float(team.sum(masses[rows].sum()))
    with closing(edges_of([S])) as edges:
        found, length = reached(edges, rows & (margins > least))
        weights = edges.local_rows().data
        weakest = float(team.min(weights.min(where=weights > 0, initial=np.inf)))
    return not team.any(np.any(rows & ~found)) and length < math.inf and length * least < weakest


def _by_inertia(pencil: Pencil, S: Operator, rate: float) -> bool | None:
    """Sylvester's law, from a factorization of rate M - S. None if that does not tell it."""
    solver, context = pencil.solvers.shifted, pencil.solvers.context.without_log()
    try:
        with ExitStack() as resources, pencil.team.together():
            if S is not pencil.A:
                if 1.5 * predict_fill(pencil.A).bytes > context.memory * pencil.team.size:
                    solver.close()
                system = System(S, "", context.prefix_of(pencil.side.operator), context)
                solver = resources.enter_context(closing(shifted_solver(system, pencil.M)))
            count = solver.count_eigenvalues_above(rate)
    except SolveFailed:
        return False
    return None if count is None else count == pencil.multipliers


def _conjugate_gradients(
    product: Callable[[Array], Array], residual: Array, team: Team
) -> Iterator[tuple[float, Array]]:
    """Each step's length and direction, once the residual has been updated in place.

    They end where the matrix shows that it is not definite.
    """
    direction, size = residual.copy(), float(team.sum(np.vdot(residual, residual)))
    for _ in interruptibly(range(_MOST_ITERATIONS)):
        image = product(direction)
        if not (curvature := float(team.sum(np.vdot(direction, image)))) > 0:
            return
        image *= size / curvature
        residual -= image
        yield size / curvature, direction
        size, before = float(team.sum(np.vdot(residual, residual))), size
        direction *= size / before
        direction += residual


def _by_iteration(pencil: Pencil, S: Operator, rows: Array, rate: float) -> bool:
    """Whether K = rate M - S is definite. The scaling is Jacobi's: multigrid could hide a mode."""
    team, mask, M = pencil.team, rows[:, None], pencil.M
    if not team.any(rows.any()):
        return True
    diagonal, is_cooperative = np.ones(len(rows)), False
    if are_assembled(S, M):
        diagonal = rate * (M.diagonal() if M else 1) - S.diagonal()
        is_cooperative = (M is None or M.is_diagonal()) and not has_negative_couplings(S)
    if team.any(np.any(diagonal[rows] <= 0)):
        return False
    scale = mask / np.sqrt(np.where(mask, diagonal[:, None], 1))

    def product(vector: Array) -> Array:
        scaled = scale * vector
        return scale * (rate * pencil.apply_mass(scaled) - S.apply(scaled))

    if is_cooperative:  # K is an M-matrix, and so definite, if some x > 0 has K x > 0
        residual, x = 1.0 * mask, np.zeros(mask.shape)
        for length, direction in _conjugate_gradients(product, residual, team):
            x += length * direction
            if not team.any(residual.max(initial=0) > 0.9):
                least = 64 * EPS * team.largest(x)  # K's diagonal is 1
                return not team.any(np.any(np.minimum(x, product(x))[rows] <= least))
        return False
    # While K seems definite, the residual keeps all its share of a mode that is not.
    residual = random_vector(pencil, rows, is_weighted=False)
    steps = itertools.islice(_conjugate_gradients(product, residual, team), 4 * pencil.A.size)
    return any(team.sum(np.vdot(residual, residual)) <= PILOT.miss**4 for _ in steps)


def proves(
    pencil: Pencil,
    rows: Array,
    rate: float,
    discs: float,
    A: Operator | None = None,
    decay: float = 0.0,
) -> bool:
    """By the cheapest way that can, for the pencil's A or this one.

    `discs` is `disc_bound`. A negative rate is a margin for rounding, which discs do not need;
    a `decay` must be shown in any case.
    """
    rate = min(rate, -decay) if decay else rate
    if discs <= rate:
        return True
    if pencil.M and not pencil.is_weighted:
        return False
    with ExitStack() as resources:
        try:
            with pencil.team.together():
                S = A or pencil.A
                if not S.is_symmetric:
                    S = resources.enter_context(closing(symmetrized(S)))
        except InputError:  # it has no transposed product
            return False
        if discs <= 0 and _is_dominant(pencil, S, rows, decay):
            return True
        counts, has_entries = pencil.solvers.counts, are_assembled(S, pencil.M)
        is_factored = counts.are_exact and pencil.solvers.shifted.shift is not None
        if has_entries and not pencil.solvers.function and (is_factored or pencil.is_constrained):
            with pencil.solvers.unrecorded():
                if (answer := _by_inertia(pencil, S, rate)) is not None:
                    return answer
        return not pencil.is_constrained and _by_iteration(pencil, S, rows, rate)


def _prefixes(context: SolverContext, letter: str) -> Prefixes:
    return Prefixes(f"{context.prefix}mu_", f"{context.prefix_of(letter)}mu_")


def pencil_log_norm(pencil: Pencil) -> float:
    """An upper estimate of mu_2(M^-1 A) in the inner product, which must be that of M."""
    mass, context = Mass(pencil.M, pencil.solve_mass) if pencil.M else None, pencil.solvers.context
    return log_norm(pencil.A, mass, _prefixes(context, pencil.side.operator), context)


def smallest_mass(pencil: Pencil) -> float:
    """A lower estimate of the smallest eigenvalue of M."""
    name, context = pencil.side.mass, pencil.solvers.context
    if pencil.M is None:
        return 1.0
    if not pencil.is_weighted:
        raise NoEstimate(f"{name} is not known to be symmetric positive definite")
    if (smallest := -log_norm(pencil.M, None, _prefixes(context, name), context, sign=-1.0)) <= 0:
        raise NoEstimate(f"{name} is too close to singular")
    return smallest
