"""The rigorous error bound, for which each pencil estimates how fast it can amplify."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..projected.candidate import Candidate
from ..projected.error_bound import error_bound
from ..projected.projection import Evidence
from .pair import SpacePair
from .space import Space


@dataclass(frozen=True)
class ErrorBound:
    values: Array  # at each output time
    log_norms: tuple[float, float] | None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Spectrum:
    log_norm: float = math.inf
    smallest_mass: float = 0.0
    failure: str | None = None


def bound_error(
    spaces: SpacePair,
    candidate: Candidate,
    evidence: Sequence[Evidence],
    log_norms: tuple[float, float] | None,
) -> ErrorBound:
    """Only rank 0 needs the candidate and the evidence. `log_norms` are the user's, if any."""

    def estimate(space: Space) -> _Spectrum:
        try:
            with space.team.together(), space.pencil.in_user_units() as pencil:
                smallest = pencil.smallest_mass()
                return _Spectrum(
                    log_norms[pencil.side] if log_norms else pencil.log_norm(), smallest
                )
        except Exception as error:  # X is there, and must not be lost for want of its bound
            return _Spectrum(
                failure=f"the logarithmic norm of {space.pencil.name} is out of reach: {error}"
            )

    axis, spectra = spaces.axis, spaces.collect(estimate)
    left, right = spectra[0], spectra[-1]
    if failure := left.failure or right.failure:
        nothing = np.full(len(axis.outputs), np.inf)
        return ErrorBound(nothing, None, (f"there is no error bound: {failure}",))
    rate = left.log_norm + right.log_norm
    mass_factor = 1 / math.sqrt(left.smallest_mass) / math.sqrt(right.smallest_mass)

    def bound() -> Array:
        defects = evidence[0].defects[0], evidence[-1].defects[0]
        return error_bound(candidate, defects, rate, mass_factor)

    values = spaces.world.on_root(bound)
    warnings = tuple(
        f"there is no useful error bound from t = {first:g} on, so it is inf: mu(A) + mu(B) = "
        f"{rate:.3g} is not negative, and lets errors grow as e^(mu t)"
        for first in axis.outputs[np.isinf(values)][:1]
    )
    if not spaces.terms.source.is_constant:
        warnings += (
            "the error bound rests on samples of S(t), and does not cover what S does between them",
        )
    return ErrorBound(values, (left.log_norm, right.log_norm), warnings)
