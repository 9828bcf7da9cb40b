"""The directions that extend a window's bases, from the residual outside them.

That residual, (A(u) V - M V T(u)) G + (U - M V E_m) C F_m^T, is no thin block. Its columns are
grouped by the rate of the other side's modes, and sampled at random over the whole window. Each
group's leading directions then pass through (pole M - mean A)^-1, which makes them its error's.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array, mixed, symmetric_part, transposed
from ...dense import radau
from ...dense.enriched import Outside
from .equation import WindowEquation
from .integration import Path

POLE_RATIO = 8.0  # tuned on the rotating wind
_SAMPLES, MOST_PER_POLE = 32, 20  # chosen
# Chosen: random combinations of the whole residual, for a small part that excites slow modes.
_PROBES = 2
_THIN = 20  # chosen: the columns that a round should add
NOISE = 10.0  # chosen: roundings


def pole_for(rates: Array | float, span: float) -> Array:
    """The nearest of a few, so that factorizations serve again."""
    return POLE_RATIO ** np.round(np.log(rates * span) / math.log(POLE_RATIO)) / span


@dataclass(frozen=True)
class Directions:
    """The block [A_0 V, A_1 V, ..., M V, U] @ coefficients, to be solved with the pole."""

    pole: float
    coefficients: Array
    steps: int  # of the Krylov space that it starts, with that pole

    @property
    def width(self) -> int:
        return self.steps * self.coefficients.shape[1]


def _samples(
    equation: WindowEquation, side: int, path: Path, weights: Array, rng: np.random.Generator
) -> dict[float, Array]:
    """By pole, the coefficients of [A_0 V, A_1 V, ..., N_1 V, ..., U]."""
    other, middle = equation.sides[-1 - side], path[len(path) // 2].step
    frozen = equation.terms.on_step(middle.start, middle.length, np.array([0.5]))
    T = equation.linearized(-1 - side, frozen, middle.last)
    rates, modes = np.linalg.eigh(symmetric_part(T))
    F, sums = other.source.T @ modes, defaultdict[float, Array](lambda: np.zeros(1))
    # A coupling's columns outside the other basis have no rate yet, and count as the fastest.
    further = other.defects[other.terms :] / other.mass
    of_couplings = np.concatenate([modes.T @ other.T[other.terms :], further], axis=1)
    if other.couplings:
        rates = np.append(rates, np.full(further.shape[1], np.abs(rates).max()))
        modes, F = (np.pad(one, [(0, 0), (0, further.shape[1])]) for one in (modes, F))
    sign = equation.terms.equation.sign_of_couplings
    for taken, weight in zip(path, weights, strict=True):
        step = taken.step
        values = equation.terms.on_step(step.start, step.length, radau.NODES)
        cores, source = step.core + step.changes, values.source
        if side:
            cores, source = transposed(cores), transposed(source)
        coupled = [sign * cores @ one.T for one in of_couplings]
        columns = np.concatenate([cores @ modes, *coupled, source @ F], axis=1)
        poles = pole_for(2 / step.length + np.abs(rates), equation.terms.span)
        for pole in np.unique(poles).tolist() if weight else ():
            chosen = columns[:, :, poles == pole]
            sample = chosen @ (
                weight * rng.standard_normal((len(chosen), chosen.shape[2], _SAMPLES))
            )
            of_terms = mixed(values.coefficients[side].T, sample[:, : cores.shape[1]])
            of_others = sample[:, cores.shape[1] :].sum(axis=0)
            sums[pole] = sums[pole] + np.vstack([*of_terms, of_others])
    return sums


@dataclass(frozen=True)
class Steering:
    directions: list[list[Directions]]  # by side
    clearance: float  # of the residual outside the spaces, over its rounding errors

    def width(self, side: int) -> int:
        return sum(one.width for one in self.directions[side])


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
    rng, groups = np.random.default_rng(seed), list[dict[float, Outside]]()
    lowest = float(pole_for(2 / (path[-1].stop - path[0].step.start), equation.terms.span))
    for side, own in enumerate(equation.sides):
        samples = _samples(equation, side, path, weights, rng) if own.size < own.dimension else {}
        found = {pole: own.outside(sample, NOISE) for pole, sample in sorted(samples.items())}
        # A part of the residual causes an error of itself over its pole and over its own rate.
        groups.append(
            {
                pole: replace(
                    one, sizes=one.sizes * math.sqrt(lowest / pole if is_for_error else 1)
                )
                for pole, one in found.items()
                if len(one.sizes)
            }
        )
    everything = [group for side in groups for group in side.values()]
    least = share * max((group.sizes[0] for group in everything), default=0)
    directions = []
    for own, found in zip(equation.sides, groups, strict=True):
        blocks = {
            p: g.coefficients[:, g.sizes > least][:, :MOST_PER_POLE] for p, g in found.items()
        }
        if found:
            rests = [g.coefficients[:, blocks[p].shape[1] :] / p for p, g in found.items()]
            if (rest := np.hstack(rests)).size:
                probes = rest @ rng.standard_normal((rest.shape[1], min(_PROBES, rest.shape[1])))
                blocks[min(found)] = np.hstack([blocks[min(found)], probes])
        # A thin residual would take many rounds, each of which costs more than its solves.
        width = sum(block.shape[1] for block in blocks.values())
        steps = min(max(int(max(_THIN, own.size / 4) / max(width, 1)), 1), most_steps)
        directions.append(
            [Directions(pole, block, steps) for pole, block in blocks.items() if block.size]
        )
    return Steering(directions, max((g.clearance for g in everything), default=0))
