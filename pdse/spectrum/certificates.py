"""Proofs that a pencil has no mode that grows faster than some rate."""

from __future__ import annotations

from contextlib import ExitStack, closing

import numpy as np

from ..base.arrays import EPS
from ..krylov.pencil import Pencil
from ..linalg.gershgorin import symmetrized
from ..linalg.operator import are_assembled
from ..solvers.context import SolveFailed, SolverContext
from ..solvers.factorization import System
from ..solvers.factory import shifted_solver
from .log_norm import Mass, NoEstimate, Prefixes, log_norm


def has_abscissa_below(pencil: Pencil, rate: float, pole: complex) -> bool:
    """Whether the bound of Collatz and Wielandt proves it, as it can for an M-matrix.

    For any u > 0, no real part exceeds max (C u)_i / u_i, where C is A with magnitudes off the
    diagonal. Two solves at a pole make u like the slowest mode.
    """
    shift = pencil.solvers.cheapest_shift(pole)
    if pencil.M or not pencil.A.is_assembled or shift is None or shift.imag:
        return False
    try:
        with pencil.team.together():
            u = pencil.solve_shifted(
                shift, pencil.solve_shifted(shift, np.ones((len(pencil.row_sizes), 1)))
            )
    except SolveFailed:
        return False
    with closing(pencil.A.magnitudes()) as magnitudes:
        sums = magnitudes.apply(np.abs(u))
    image = (1 + 8 * EPS) * sums + 2 * np.minimum(pencil.A.diagonal(), 0)[:, None] * np.abs(u)
    return not pencil.team.any(not np.all(image < rate * np.abs(u)))


def has_log_norm_below(pencil: Pencil, rate: float) -> bool:
    """Whether the inertia of rate M - (A + A^T) / 2 proves it. It takes a factorization."""
    solver, context = pencil.solvers.shifted, pencil.solvers.context.without_log()
    if pencil.solvers.function or not (are_assembled(pencil.A, pencil.M) and pencil.has_adjoint):
        return False
    try:
        with ExitStack() as resources, pencil.team.together():
            if not pencil.is_self_adjoint:
                solver.close()  # one factorization at a time
                S = resources.enter_context(closing(symmetrized(pencil.A)))
                system = System(S, "", context.prefix_of(pencil.side.operator), context)
                solver = resources.enter_context(closing(shifted_solver(system, pencil.M)))
            return solver.count_eigenvalues_above(rate) == pencil.multipliers
    except SolveFailed:
        return False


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
