"""Eigendecompositions of small matrices, with what they cost in accuracy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, is_symmetric, norm, symmetric_part

MARGIN = 10.0  # chosen: on the first-order error of a flow


@dataclass(frozen=True)
class Modes:
    """T = vectors diag(values) inverse, which may be complex."""

    values: Array
    vectors: Array
    inverse: Array
    condition: float  # of the vectors, about
    sensitivity: float  # a bound on the condition number of each value

    @classmethod
    def of(cls, T: Array, outer: int = 0) -> Modes | None:
        """The last `outer` states act on no other state."""
        if T.size == 0 or not np.isfinite(T).all():
            return None
        inner = len(T) - outer
        if is_symmetric(T[:inner, :inner]):
            values, Y = np.linalg.eigh(symmetric_part(T[:inner, :inner]))
            return cls._bordered(T, values, Y) if outer else cls(values, Y, Y.T, 1.0, 1.0)
        try:
            values, vectors = np.linalg.eig(T)
            inverse = np.linalg.inv(vectors)
        except np.linalg.LinAlgError:
            return None
        condition = float(np.linalg.norm(inverse, 2))
        return cls(values, vectors, inverse, condition, condition)

    @classmethod
    def _bordered(cls, T: Array, values: Array, Y: Array) -> Modes:
        """Of [[Y diag(values) Y^T, 0], [C, diag(rates)]]."""
        inner = len(values)
        rates = np.diag(T)[inner:]
        with np.errstate(all="ignore"):
            D = T[inner:, :inner] @ Y / (values - rates[:, None])
            zero, identity = np.zeros_like(D.T), np.eye(len(D))
            vectors = np.block([[Y, zero], [D, identity]])
            inverse = np.block([[Y.T, zero], [-D @ Y.T, identity]])
        return cls(np.append(values, rates), vectors, inverse, 1 + norm(D), 1.0)


def serve_flow(left: Modes, right: Modes, span: float, rtol: float) -> bool:
    """Whether the flow in these modes is accurate to rtol, over a span that may be infinite.

    An eigenvalue is off by its condition times eps |T|, which counts for as long as its mode lasts.
    Growth could raise a mode from the rounding of its coefficient.
    """
    rate = float(left.values.real.max() + right.values.real.max())
    if not rate * span <= 1:
        return False
    memory = min(span, -1 / rate) if rate < 0 else span
    drift = memory * sum(side.sensitivity * np.abs(side.values).max() for side in (left, right))
    return bool(MARGIN * EPS * max(drift, left.condition * right.condition) < rtol)
