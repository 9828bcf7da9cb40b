"""From the last attempt to the Solution: the error bound, the caveats and the user's layout."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .errors import PdseError
from .krylov.space import Space
from .parallel.options import warning_of_unused
from .parallel.runtime import phase, versions
from .projected import bounds
from .projected.equation import Equation
from .projected.monitor import Monitor, Verdict
from .projected.residual import Measured
from .projected.truncation import Truncation
from .settings import Settings
from .sides import Sides
from .solution import Analysis, Record, Solution


@dataclass(frozen=True)
class Attempt:
    step: int
    equation: Equation
    truncation: Truncation
    factors: dict[int, Array]  # this rank's rows on its team, by side
    measured: tuple[Measured, Measured]
    verdict: Verdict


def _error_bound(
    sides: Sides, monitor: Monitor, settings: Settings, attempt: Attempt, warnings: list[str]
) -> tuple[Array, tuple[float, float] | None]:
    """The bound at each output time, and the logarithmic norms behind it."""

    def estimate(index: int, space: Space) -> tuple[float, float] | str:
        try:
            with space.team.together():
                smallest = space.pencil.smallest_mass()
                given = settings.log_norms
                return given[index] if given else space.pencil.log_norm(), smallest
        except PdseError as error:
            return f"the logarithmic norm of {space.pencil.name} is out of reach: {error}"

    left, right = sides.collect(estimate)
    if isinstance(left, str) or isinstance(right, str):
        warnings.append(f"there is no error bound: {left if isinstance(left, str) else right}")
        return np.full(len(settings.t_eval), np.inf), None
    rate, mass_factor = left[0] + right[0], 1 / math.sqrt(left[1]) / math.sqrt(right[1])
    bound = sides.world.on_root(
        lambda: bounds.error_bound(
            monitor.trajectory, attempt.truncation, attempt.measured, rate, mass_factor
        )
    )
    sizes = np.linalg.norm(attempt.truncation.cores, axis=(1, 2)) * mass_factor
    with np.errstate(all="ignore"):
        # Growth that X does not have, and that leaves not one digit, says nothing.
        useless = np.isinf(bound) | ((rate * settings.elapsed > 10) & (bound > 1e3 * sizes))
    if useless.any():
        warnings.append(
            f"there is no useful error bound from t = {settings.t_eval[useless][0]:g} on, so it is "
            f"inf: mu(A) + mu(B) = {rate:.3g} is not negative, and lets errors grow as e^(mu t)"
        )
    return np.where(useless, np.inf, bound), (left[0], right[0])


def conclude(
    sides: Sides,
    monitor: Monitor,
    settings: Settings,
    attempt: Attempt,
    history: list[Record],
    user_options: list[str],
) -> Solution:
    verdict, bound, log_norms = attempt.verdict, None, settings.log_norms
    left, right = sides.collect(lambda _, space: space.warnings)
    warnings = list(dict.fromkeys([*left, *right, *verdict.warnings]))
    if settings.error_bound:
        with phase("Bound"):
            bound, log_norms = _error_bound(sides, monitor, settings, attempt, warnings)
    warnings += warning_of_unused(sides.world, user_options)
    factors, remainders = sides.hand_over(attempt.factors, attempt.equation)
    return Solution(
        t=settings.t_eval,
        converged=verdict.converged,
        iterations=attempt.step,
        residual=verdict.residual,
        time_error=verdict.time_error,
        error_bound=bound,
        log_norms=log_norms,
        history=history,
        warnings=warnings,
        settings=settings.record() | {"ranks": sides.world.size},
        versions=dict(versions()),
        _factors=(factors[0], factors[-1]),
        _cores=attempt.truncation.cores,
        _ranks=attempt.truncation.ranks,
        _analysis=Analysis(attempt.equation, (remainders[0], remainders[-1])),
    )
