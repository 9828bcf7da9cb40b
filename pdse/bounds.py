"""The error bounds of Hached and Jbilou, and the perturbed equation that X_m solves.

They concern the Galerkin solution X_m = V_A G V_B^T of X' = A X + X B + E S F^T, with exact linear
solves and before truncation or time stepping. `solve(..., error_bound=True)` gives a sharper bound
that covers those too. Each function takes a Solution as `solve` returned it, and is local.
The bounds are on the 2-norm, one for each output time.

Example:

    solution = pdse.solve(problem, (0, 2), krylov="extended", error_bound=True)
    pdse.bounds.alpha(solution), pdse.bounds.beta(solution)
"""

from __future__ import annotations

import numpy as np

from .accuracy.paper_bounds import PaperBounds
from .api.solution import Analysis, Solution
from .base.arrays import Array
from .errors import InputError

__all__ = ["alpha", "beta", "exponential", "global_bound", "perturbations"]

LogNorms = tuple[float, float] | None


def _analysis(solution: Solution) -> Analysis:
    if solution._analysis is None:
        raise InputError(
            "a loaded result has no projected equation, nor has one of matrices that depend on "
            "time, are complex or have constraints; use the Solution from solve() for others"
        )
    return solution._analysis


def _paper(solution: Solution, log_norms: LogNorms, constant_source: bool = False) -> PaperBounds:
    equation, log_norms = _analysis(solution).equation, log_norms or solution.log_norms
    elapsed = np.abs(solution.t - solution.settings["t_span"][0])
    if not equation.is_linear:
        raise InputError("the paper's bounds are for linear equations; see error_estimate")
    has_mass = equation.left.R is not None or equation.right.R is not None
    if has_mass or np.isinf(elapsed).any() or (constant_source and not equation.source.is_constant):
        raise InputError(
            "the paper's bounds need finite times and no mass matrix, and its global bound a "
            "constant source. Use solve(..., error_bound=True)."
        )
    if log_norms is None:
        raise InputError("pass log_norms=(mu(A), mu(B)), or solve with error_bound=True")
    return PaperBounds(equation, elapsed, log_norms)


def alpha(solution: Solution, log_norms: LogNorms = None) -> Array:
    """alpha_m (e^{(t - t0) mu} - 1) / mu, with mu = mu(A) + mu(B) and alpha_m = max |R|_2."""
    return _paper(solution, log_norms).alpha()


def beta(solution: Solution, log_norms: LogNorms = None) -> Array:
    """The same with beta_m = (|T^A_{m+1,m}| + |T^B_{m+1,m}|) max |last rows or columns of G|."""
    return _paper(solution, log_norms).beta()


def exponential(solution: Solution, log_norms: LogNorms = None) -> tuple[Array, Array]:
    """Bounds on |e^{uA} E - V e^{u T_A} E_m| and on its twin for B^T and F, at u = t - t0."""
    return _paper(solution, log_norms).exponentials()


def global_bound(solution: Solution, log_norms: LogNorms = None) -> Array:
    """The bound on the error of X_m that integrates the two bounds of `exponential`."""
    return _paper(solution, log_norms, constant_source=True).combined()


def perturbations(solution: Solution) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """F_A and F_B, with which X_m' = (A - F_A) X_m + X_m (B - F_B) + E S F^T holds exactly.

    Each is a pair (L, R) of this rank's rows, with F = L R^T. Mass matrices stay as they are.
    """
    (left, right), (other_left, other_right) = _analysis(solution).remainders
    t0, t1 = solution.settings["t_span"]
    sign = 1 if t1 > t0 else -1
    return (sign * left, right.copy()), (other_right.copy(), sign * other_left)
