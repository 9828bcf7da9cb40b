"""The directions that extend a window's bases, from the residual outside them.

That residual, (A(u) V - M V T(u)) G + (U - M V E_m) C F_m^T, is no thin block. Its columns are
grouped by the rate of the other side's modes, and sampled at random over the whole window. Each
group's leading directions then pass through (pole M - mean A)^-1, which makes them its error's.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ...base.arrays import EPS, Array, mixed, norm, symmetric_part, transposed
from ...dense import radau
from .equation import WindowEquation, WindowProjection
from .integration import Path

POLE_RATIO = 8.0  # tuned on the rotating wind
_SAMPLES, _MOST_PER_POLE = 32, 20  # chosen
# Chosen: random combinations of the whole residual, for a small part that excites slow modes.
_PROBES = 2
_THIN = 20  # chosen: the columns that a round should add
_NOISE = 10 * EPS


def pole_for(rates: Array | float, span: float) -> Array:
    """The nearest of a few, so that factorizations serve again."""
    return POLE_RATIO ** np.round(np.log(rates * span) / math.log(POLE_RATIO)) / span


@dataclass(frozen=True)
class Directions:
    """The block [A_0 V, A_1 V, ..., M V, U] @ coefficients, to be solved with the pole."""

    pole: float
    coefficients: Array
    steps: int  # of the Krylov space that it starts, with that pole


@dataclass(frozen=True)
class _Group:
    pole: float
    coefficients: Array  # of orthogonal directions
    sizes: Array  # decreasing, and all above the noise
    clearance: float  # the largest size over the noise


def _samples(
    equation: WindowEquation, side: int, path: Path, weights: Array, rng: np.random.Generator
) -> dict[float, Array]:
    """By pole, the coefficients of [A_0 V, A_1 V, ..., U]."""
    other, middle = equation.sides[-1 - side], path[len(path) // 2].step
    frozen = equation.terms.on_step(middle.start, middle.length, np.array([0.5]))
    T = equation.linearized(-1 - side, frozen, middle.last)
    rates, modes = np.linalg.eigh(symmetric_part(T))
    F, sums = other.source.T @ modes, defaultdict[float, Array](lambda: np.zeros(1))
    for taken, weight in zip(path, weights, strict=True):
        step = taken.step
        values = equation.terms.on_step(step.start, step.length, radau.NODES)
        cores, source = step.core + step.changes, values.source
        if side:
            cores, source = transposed(cores), transposed(source)
        columns = np.concatenate([cores @ modes, source @ F], axis=1)
        poles = pole_for(2 / step.length + np.abs(rates), equation.terms.span)
        for pole in np.unique(poles).tolist() if weight else ():
            chosen = columns[:, :, poles == pole]
            sample = chosen @ (
                weight * rng.standard_normal((len(chosen), chosen.shape[2], _SAMPLES))
            )
            of_terms = mixed(values.coefficients[side].T, sample[:, : cores.shape[1]])
            of_source = sample[:, cores.shape[1] :].sum(axis=0)
            sums[pole] = sums[pole] + np.vstack([*of_terms, of_source])
    return sums


def _group(own: WindowProjection, pole: float, sample: Array, weight: float) -> _Group:
    sketch = own.sketches[-1]
    of_terms, of_source = np.vsplit(sample, [own.rounding.size])
    inside = np.hstack([*own.T, own.source]) @ sample
    coefficients = np.vstack([of_terms, -inside, of_source])
    outside = np.hstack([*sketch.images, sketch.mass, sketch.source]) @ coefficients
    noise = _NOISE * (
        norm(own.rounding.reshape(-1, 1) * of_terms)
        + norm(np.abs(sketch.source) @ np.abs(of_source))
    )
    _, sizes, rows = np.linalg.svd(outside, full_matrices=False)
    kept = sizes > noise
    return _Group(
        pole, coefficients @ rows[kept].T, weight * sizes[kept], sizes[0] / (noise or 1e-300)
    )


@dataclass(frozen=True)
class Steering:
    directions: list[list[Directions]]  # by side
    clearance: float  # of the residual outside the spaces, over its rounding errors

    def width(self, side: int) -> int:
        return sum(one.steps * one.coefficients.shape[1] for one in self.directions[side])


def steer(
    equation: WindowEquation,
    path: Path,
    weights: Array,
    share: float,
    is_for_error: bool,
    most_steps: int,
    seed: int,
) -> Steering:
    """The directions that have at least this share of the largest. `weights` are the steps'."""
    rng, groups = np.random.default_rng(seed), list[list[_Group]]()
    lowest = float(pole_for(2 / (path[-1].stop - path[0].step.start), equation.terms.span))
    for side, own in enumerate(equation.sides):
        samples = _samples(equation, side, path, weights, rng) if own.size < own.dimension else {}
        # A part of the residual causes an error of itself over its pole and over its own rate.
        found = [
            _group(own, pole, sample, math.sqrt(lowest / pole) if is_for_error else 1.0)
            for pole, sample in sorted(samples.items())
        ]
        groups.append([group for group in found if len(group.sizes)])
    least = share * max((group.sizes[0] for side in groups for group in side), default=0)
    directions = []
    for own, found in zip(equation.sides, groups, strict=True):
        blocks = {g.pole: g.coefficients[:, g.sizes > least][:, :_MOST_PER_POLE] for g in found}
        if found:
            rests = [g.coefficients[:, blocks[g.pole].shape[1] :] / g.pole for g in found]
            if (rest := np.hstack(rests)).size:
                probes = rest @ rng.standard_normal((rest.shape[1], min(_PROBES, rest.shape[1])))
                blocks[found[0].pole] = np.hstack([blocks[found[0].pole], probes])
        # A thin residual would take many rounds, each of which costs more than its solves.
        width = sum(block.shape[1] for block in blocks.values())
        steps = min(max(int(max(_THIN, own.size / 4) / max(width, 1)), 1), most_steps)
        directions.append(
            [Directions(pole, block, steps) for pole, block in blocks.items() if block.size]
        )
    return Steering(directions, max((g.clearance for side in groups for g in side), default=0))
