"""Eigendecompositions of small matrices, with what they cost in accuracy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, is_symmetric, symmetric_part

_MARGIN = 10.0  # chosen: on the first-order error of a flow


@dataclass(frozen=True)
class Modes:
    """T = vectors diag(values) inverse, which may be complex."""

    values: Array
    vectors: Array
    inverse: Array
    condition: float  # |inverse|_2 for vectors of unit length, which bounds that of each value

    @classmethod
    def of(cls, T: Array) -> Modes | None:
        if T.size == 0 or not np.isfinite(T).all():
            return None
        if is_symmetric(T):
            values, vectors = np.linalg.eigh(symmetric_part(T))
            return cls(values, vectors, vectors.T, 1.0)
        try:
            values, vectors = np.linalg.eig(T)
            inverse = np.linalg.inv(vectors)
        except np.linalg.LinAlgError:
            return None
        return cls(values, vectors, inverse, float(np.linalg.norm(inverse, 2)))


def serve_flow(left: Modes, right: Modes, horizon: float, rtol: float) -> bool:
    """Whether the flow in these modes is accurate to rtol.

    An eigenvalue is off by its condition times eps |T|, which counts for as long as its mode lasts.
    Growth could raise a mode from the rounding of its coefficient.
    """
    rate = left.values.real.max() + right.values.real.max()
    memory = horizon / max(1, -rate * horizon)
    drift = memory * sum(side.condition * np.abs(side.values).max() for side in (left, right))
    error = EPS * max(drift, left.condition * right.condition)
    return bool(rate * horizon <= 1 and _MARGIN * error < rtol)
