"""Norms of the residual R = M X' N - A X N - M X B - E S F^T, for stacks of cores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, Norm, norms
from .equation import Equation, Projection


def _in_metric(side: Projection, stack: Array) -> Array:
    """Coordinates with the same norms as M V stack."""
    return stack if side.metric is None else side.metric[:, : side.size] @ stack


def _flip(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def solution_norms(equation: Equation, cores: Array, kind: Norm) -> Array:
    """|M X N| for X = V G W^T."""
    return norms(_in_metric(equation.right, _flip(_in_metric(equation.left, cores))), kind)


def formula(equation: Equation, cores: Array, kind: Norm) -> Array:
    """|R| from the Arnoldi relations alone: R = -M Q_A H_A G W^T N - M V G H_B^T Q_B^T N.

    It is exact if the linear solves were.
    """
    left, right = equation.left, equation.right
    rows, columns = left.H @ cores, cores @ right.H.T
    if left.metric is None and right.metric is None:
        combine = np.hypot if kind == "fro" else np.maximum
        return combine(norms(rows, kind), norms(columns, kind))

    def factor(side: Projection, inside: Array, tail_first: bool) -> Array:
        metric = np.eye(side.size + len(side.H)) if side.metric is None else side.metric
        tail = np.broadcast_to(metric[:, side.size :], (len(cores), len(metric), len(side.H)))
        parts = [tail, metric[:, : side.size] @ inside]
        thin = np.concatenate(parts if tail_first else parts[::-1], axis=2)
        return np.linalg.qr(thin, mode="r") if thin.size else thin

    return norms(factor(left, columns, True) @ _flip(factor(right, _flip(rows), False)), kind)


def rounding_floor(equation: Equation, cores: Array) -> Array:
    """The residual that rounding the bases alone causes: about eps (|A| + |B|) |X|."""
    left, right = equation.left, equation.right
    from_left = _in_metric(right, _flip(cores) * left.rounding)
    from_right = _in_metric(left, cores * right.rounding)
    return EPS * (norms(from_left) + norms(from_right))


@dataclass(frozen=True)
class Measured:
    """One side's large blocks, formed with A itself, in coordinates that keep their norms."""

    basis: Array  # M V, without the last rows, which are zero
    leak: Array  # A V - M V T, from the factor that is returned
    source_defect: Array  # E - M V E_m


def true_norms(
    equation: Equation,
    sides: tuple[Measured, Measured],
    times: Array,
    cores: Array,
    kind: Norm,
    inside: Array | None = None,
) -> Array:
    """|R| with nothing assumed of the linear solves.

    `inside` is G' - T_A G - G T_B^T - E_m S F_m^T, if the cores do not solve the small equation.
    Each term is small by itself, so nothing cancels here.
    """
    left, right = sides
    source = equation.source.at(times)
    towards_left = left.leak @ cores + left.source_defect @ source @ equation.right.source.T
    rows, columns = slice(len(left.basis)), slice(len(right.basis))
    if inside is not None:
        towards_left[:, rows] -= left.basis @ inside
    left_source = left.source_defect.copy()
    left_source[rows] += left.basis @ equation.left.source
    residuals = left_source @ source @ right.source_defect.T
    residuals[:, :, columns] += towards_left @ right.basis.T
    residuals[:, rows] += left.basis @ cores @ right.leak.T
    return norms(residuals, kind)
