"""A small model of what one period does to a change of X.

That is a step of discrete time, d -> Phi d (I + G d)^-1 Psi^T, where Phi and Psi are the sides'
transitions in the closed loop, and G is the Gramian of a quadratic term.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, Array, mixed, norm, ratio
from ...base.interruption import interruption_point
from ...dense.enriched import Enriched, padded
from ...equations.discrete.riccati import ProjectedDiscreteRiccati
from ...equations.discrete.stein import ProjectedStein
from ...equations.varying_terms import VaryingTerms

_FEWEST_STEPS, _MOST_STEPS = 16, 4096  # chosen
_CLOSE = 0.03  # chosen: the change by halved steps that ends their halving; a third of it is left
_KEPT = 32  # chosen: the times at which the transitions are kept
_MIDDLE = np.array([0.5])


@dataclass(frozen=True)
class Orbit:
    """G along a period, from its start to its end."""

    times: Array
    cores: Array

    def at(self, time: float) -> Array:
        after = min(max(int(np.searchsorted(self.times, time)), 1), len(self.times) - 1)
        share = (time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return (1 - share) * self.cores[after - 1] + share * self.cores[after]


@dataclass(frozen=True)
class PeriodModel:
    step: ProjectedStein
    times: Array
    transitions: list[list[Array]]  # from the start to each of those, by side

    @property
    def sizes(self) -> tuple[int, int]:
        return self.step.left.shape[1], self.step.right.shape[1]

    @property
    def exponent(self) -> float:
        """The logarithm of the largest multiplier."""
        return math.log(max(self.step.radius, EPS))

    def _inside(self, core: Array) -> Array:
        return core[: self.sizes[0], : self.sizes[1]]

    def correction(self, defect: Array) -> Array | None:
        """What makes a start periodic that a period changes by the defect; None if that repels.

        Later columns of the bases are taken to decay within a period.
        """
        inside = self._inside(defect)
        found = self.step.improved(0 * inside, inside)
        if not (np.isfinite(found).all() and self.step.linearized(found).contracts):
            return None
        return defect + padded(found - inside, defect.shape)

    def recurrence(self, core: Array) -> tuple[float, list[Array]]:
        """How often an error of X comes back, and the directions in which it does."""
        noise = self.step.cleaned(np.random.default_rng(0).standard_normal(self.sizes))
        starts = [one / (norm(one) or 1) for one in (self._inside(core), noise)]
        found = list(map(self.step.correction, starts))
        return max(float(ratio(1, abs(math.expm1(self.exponent)))), *map(norm, found)), found

    def moved(self, change: Array) -> Array:
        """What has become of a change of the start, at each of the times."""
        return np.array([maps[0] @ self._inside(change) @ maps[-1].T for maps in self.transitions])


def _of_steps(
    terms: VaryingTerms, sides: list[Enriched], orbit: Orbit, mesh: Array
) -> PeriodModel | None:
    """By the exponential midpoint rule. None if it overflows."""
    maps, P = [np.eye(side.size) for side in sides], sides[0].outputs
    times, transitions, G = [0.0], [maps], np.zeros((sides[0].size,) * 2)
    for start, stop in itertools.pairwise(mesh.tolist()):
        interruption_point()
        values, core = terms.on_step(start, stop - start, _MIDDLE), orbit.at((start + stop) / 2)
        halves = [
            la.expm((stop - start) / 2 * values.equation.linearized(mixed(a[0], side.T), core, P))
            for a, side in zip(values.coefficients, sides, strict=True)
        ]
        maps = [half @ one for half, one in zip(halves, maps, strict=True)]
        if (W := values.equation.gains) is not None:
            seen = maps[0].T @ P
            G += (stop - start) * (seen @ W @ seen.T).reshape(G.shape)
        maps = [half @ one for half, one in zip(halves, maps, strict=True)]
        if len(maps) == 2:  # only their product counts
            factor = math.sqrt(float(ratio(norm(maps[1]) or 1, norm(maps[0]) or 1)))
            maps = [maps[0] * factor, maps[1] / factor]
        if not all(norm(one) < 1e150 for one in (*maps, G)):
            return None
        if stop - times[-1] >= 0.99 * terms.span / _KEPT or stop == mesh[-1]:
            times, transitions = [*times, stop], [*transitions, maps]
    parts = maps[0][None], maps[-1][None], len(sides) == 1
    step = ProjectedStein(*parts)
    if G.any():
        weights, vectors = np.linalg.eigh(G)
        kept = np.abs(weights) > 1e3 * EPS * np.abs(weights).max()
        step = ProjectedDiscreteRiccati(*parts, P=vectors[:, kept], W=np.diag(weights[kept]))
    return PeriodModel(step, np.array(times), transitions)


@np.errstate(all="ignore")
def period_model(terms: VaryingTerms, sides: list[Enriched], orbit: Orbit) -> PeriodModel | None:
    """With steps so short that halving them hardly changes its multiplier and its correction."""
    mesh = np.union1d(terms.mesh(0, terms.span), np.linspace(0, terms.span, _FEWEST_STEPS + 1))
    defect = orbit.cores[-1] - orbit.cores[0]
    exponent, correction = math.inf, 0 * defect
    while (model := _of_steps(terms, sides, orbit, mesh)) and len(mesh) <= _MOST_STEPS:
        found = model.correction(defect)
        found = correction if found is None else found
        is_close = abs(model.exponent - exponent) <= _CLOSE * abs(model.exponent) + 1e3 * EPS
        if is_close and norm(found - correction) <= _CLOSE * norm(found):
            break
        exponent, correction = model.exponent, found
        mesh = np.union1d(mesh, (mesh[1:] + mesh[:-1]) / 2)
    return model
