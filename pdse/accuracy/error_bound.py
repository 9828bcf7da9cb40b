"""The bound |X(t) - V_A G(t) V_B^T|_2 <= int_0^t e^{mu (t - u)} |R(u)| du, and what adds to it."""

from __future__ import annotations

import numpy as np

from ..base.arrays import EPS, Array, norm, norms
from ..base.stacks import chunks
from ..dense.projection import Defects
from .candidate import Candidate
from .envelope import convolve, envelope


@np.errstate(all="ignore")
def error_bound(
    candidate: Candidate, defects: tuple[Defects, Defects], rate: float, mass_factor: float
) -> Array:
    """A bound on |X(t) - returned X(t)|_2 at each output time; inf where it says nothing.

    `rate` is mu(A) + mu(B). With mass matrices the argument runs in their norms, and each change
    of norm costs `mass_factor`, 1 / sqrt(lambda_min(M) lambda_min(N)).
    """
    trajectory, truncation = candidate.views[0].trajectory, candidate.truncation
    equation, finite = trajectory.equation, trajectory.finite_times

    def residual(times: Array, cores: Array) -> Array:
        true = norms(equation.true_residual(defects, times, cores))
        forcing = equation.solution_norms(equation.forcing(times), "fro")
        # The small equation is solved, and the residual measured, only to rounding.
        return true + 4 * (equation.rounding_floor(cores) + EPS * forcing)

    bounds = np.zeros(len(trajectory.times))
    if len(finite):
        times, heights = envelope(trajectory.flow, residual, finite)
        galerkin = convolve(rate, times, heights)[np.searchsorted(times, finite)]
        growth, misfit = np.exp(rate * finite), equation.source.error_until(finite)
        from_source = np.where(misfit > 0, 2 * misfit * np.maximum(growth, 1), 0)
        initial = _initial_error(equation.initial_core, *defects)
        from_initial = initial * growth if initial else 0.0
        bounds[: len(finite)] = mass_factor * (galerkin + from_source) + from_initial
    if trajectory.has_steady_state:
        steady, zero = trajectory.cores[-1:], np.zeros(1)
        size = residual(zero, steady) + equation.solution_norms(equation.rhs(zero, steady), "fro")
        bounds[len(finite) :] = mass_factor * size / -rate if rate < 0 else np.inf
    bounds *= mass_factor

    surveys, sizes = (candidate.surveys[0], candidate.surveys[-1]), np.zeros(len(bounds))
    left, right = (s.R_factors[0][:, :k] for s, k in zip(surveys, equation.sizes, strict=True))
    rounding = 32 * EPS * norm(left, 2) * norm(right, 2)
    for chunk in chunks(trajectory.cores):  # truncation and time stepping, which are known exactly
        exact = trajectory.cores[chunk]
        bounds[chunk] += norms(left @ (exact - truncation.expand(chunk)) @ right.T, 2)
        bounds[chunk] += rounding * norms(exact)
        sizes[chunk] = norms(left @ exact @ right.T)
    bounds = np.nan_to_num(bounds, nan=np.inf, posinf=np.inf)
    # Growth that X does not have, and that leaves not one digit, says nothing.
    return np.where((rate * trajectory.times > 10) & (bounds > 1e3 * sizes), np.inf, bounds)


def _initial_error(core: Array, left: Defects, right: Defects) -> float:
    """A bound on |Z S_0 W^T - (Z - dZ) S_0 (W - dW)^T|, where dZ is known to a few eps of Z."""
    dZ, dW = (side.initial + 8 * EPS * side.initial_sizes for side in (left, right))
    return float(
        dZ @ np.abs(core) @ (right.initial_sizes + dW) + left.initial_sizes @ np.abs(core) @ dW
    )
