"""The rigorous error bound, for which each pencil estimates how fast it can amplify."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from ...accuracy.candidate import Candidate
from ...accuracy.error_bound import error_bound
from ...base.arrays import Array
from ...dense.projection import Evidence
from ...krylov.pencil import Pencil
from ...krylov.space import Space
from ...prepare.frame import Frame
from ...spectrum.certificates import pencil_log_norm, smallest_mass
from .spaces import Spaces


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


def _as_given(space: Space, frame: Frame, resources: ExitStack) -> Pencil:
    """The user's pencil, but for a common factor of A and M."""
    if frame.units.is_uniform:
        return space.pencil
    pencil = space.pencil.mapped(frame.units.restore, resources)
    pencil.choose_inner_product()
    return pencil


def bound_error(
    spaces: Spaces,
    candidate: Candidate,
    evidence: Sequence[Evidence],
    log_norms: tuple[float, float] | None,
) -> ErrorBound:
    """Only rank 0 needs the candidate and the evidence. `log_norms` are the user's, if any."""

    def estimate(space: Space) -> _Spectrum:
        try:
            with ExitStack() as resources, space.team.together():
                pencil = _as_given(space, spaces.given[space.side].frame, resources)
                smallest = smallest_mass(pencil)
                return _Spectrum(
                    log_norms[pencil.side] if log_norms else pencil_log_norm(pencil), smallest
                )
        except Exception as error:  # X is there, and must not be lost for want of its bound
            return _Spectrum(
                failure=f"the logarithmic norm of {space.side.operator} is out of reach: {error}"
            )

    axis, spectra = spaces.axis, spaces.sides.collect(estimate)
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
