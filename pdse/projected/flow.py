"""The exact flow of the projected Sylvester equation, by quadrature on a short step and doubling.

The integrand e^{u T_A} E_m S F_m^T e^{u T_B^T} has a layer of width 1/|T| at u = 0, which no
fixed rule resolves. On a step tau with tau |T| <= 1/2, Gauss-Legendre is exact to rounding, and
G(2 tau) = G(tau) + e^{tau T_A} G(tau) e^{tau T_B^T} gives a ladder of steps that reaches any
time. No Sylvester equation is solved, so the spectra of A and -B may meet.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, norm, norm_bound, transposed
from ..limits import require_memory
from .projection import Projection
from .source import NODES, ORDER, WEIGHTS, Source, lagrange

# A polynomial's values at the nodes of each half of a step, from those at the whole step's nodes.
_FIRST_HALF, _SECOND_HALF = lagrange(NODES / 2).T, lagrange(0.5 + NODES / 2).T
# The span is sampled at 2^3 equal steps, so the ladder has at least three levels.
UNIFORM_LEVELS = 3
_UNIFORM_SAMPLES = 2**UNIFORM_LEVELS
_STRIDE = 5  # equally spaced times for which joining the steps of one spacing pays
SLACK = 1e-13  # chosen: by this share of it, a time may be off its place in such a run


@dataclass(frozen=True)
class Step:
    """G -> left G right^T + the source's share, over a length of time.

    moments[i, d] is what shape d of the source adds for a unit value at the step's node i. A
    constant source has a single moment.
    """

    length: float
    left: Array  # e^{length T_A}
    right: Array  # e^{length T_B}
    moments: Array

    def propagate(self, core: Array) -> Array:
        return self.left @ core @ self.right.T

    def then(self, later: Step) -> Step:
        """Both steps as one, for a constant source."""
        moments = later.propagate(self.moments) + later.moments
        left, right = later.left @ self.left, later.right @ self.right
        return Step(self.length + later.length, left, right, moments)

    def doubled_moments(self) -> Array:
        if len(self.moments) == 1:
            return self.propagate(self.moments) + self.moments
        first = np.tensordot(_FIRST_HALF, self.moments, 1)
        second = np.tensordot(_SECOND_HALF, self.moments, 1)
        return self.propagate(first) + second


def _taylor_terms(matrix: Array) -> Array:
    """matrix^j / j! for j = 1, 2, ..., until the next is below eps / 4 of the first."""
    terms, size = [matrix], norm_bound(matrix)
    while size ** len(terms) / math.factorial(len(terms) + 1) > EPS / 4:
        terms.append(terms[-1] @ matrix / (len(terms) + 1))
    return np.array(terms)


def _series(terms: Array, points: Array) -> Array:
    """The sum of x^j terms[j - 1] at each point x."""
    powers = points[:, None] ** np.arange(1, len(terms) + 1)
    return np.tensordot(powers, terms, 1)


def even_spacing(times: Array, now: float) -> float | None:
    """That of the equally spaced times at the start, if there are enough of them."""
    count, spacing = _STRIDE, None
    while count <= len(times):  # the longest run gives the spacing that drifts least
        longer = (times[count - 1] - now) / count
        even = now + longer * np.arange(1, count + 1)
        if np.any(np.abs(times[:count] - even) > SLACK * even):
            break
        count, spacing = 2 * count, longer
    return spacing


class Sampling(ABC):
    """What all flows share: the times at which to look at them."""

    # Those of G, if each time costs matrix products that another rank could as well form.
    shared_entries = 0

    def __init__(
        self,
        left: Projection,
        right: Projection,
        source: Source,
        horizon: float,
        stiffness: float = 0.0,
    ) -> None:
        """`stiffness` is the fastest rate, by default |T_A| + |T_B|."""
        self.left, self.right, self.source, self.horizon = left, right, source, horizon
        stiffness = stiffness or norm_bound(left.T) + norm_bound(right.T) or 1 / horizon
        levels = math.ceil(math.log2(2 * horizon) + math.log2(stiffness))
        self._levels = max(UNIFORM_LEVELS, levels)
        self._shortest = math.ldexp(horizon, -self._levels)

    @abstractmethod
    def march(self, times: Array) -> Iterator[Array]:
        """G at each of the sorted times."""

    @abstractmethod
    def source_responses(self, R: tuple[Array, Array]) -> Iterator[tuple[float, Array, Array]]:
        """The `lags` u, with R_A e^{u T_A} E_m and R_B e^{u T_B} F_m but for reciprocal factors."""

    def sizes(self, times: Array) -> Iterator[tuple[float, Callable[[], Array]]]:
        """About |G| at each of the sorted times, and a function that gives G."""
        for core in self.march(times):
            yield norm(core), core.view

    def grid(self, per_octave: int = 1, uniform: int = _UNIFORM_SAMPLES) -> Array:
        """Times that are cheap to reach and resolve the layers: graded towards 0 and any jump.

        Both counts are powers of two.
        """
        lengths = np.ldexp(self._shortest, np.arange(self._levels))
        graded = np.outer(lengths, 1 + np.arange(per_octave) / per_octave).ravel()
        edges = self.source.edges if per_octave == 1 else self.source.fine_edges
        edges = edges[:-1][np.diff(edges) >= self._shortest]
        even = self.horizon * (np.arange(uniform + 1) / uniform)
        return np.unique(np.concatenate([graded, even, edges]))

    def lags(self) -> Array:
        """0, the doubled steps up to an eighth of the horizon, and its other multiples."""
        graded = np.ldexp(self._shortest, np.arange(self._levels - UNIFORM_LEVELS))
        return np.concatenate(
            [[0], graded, self.horizon * (np.arange(1, _UNIFORM_SAMPLES + 1) / _UNIFORM_SAMPLES)]
        )


def ladder_bytes(left: Projection, right: Projection, source: Source, levels: int) -> int:
    moments = 1 if source.is_constant else ORDER * len(source.shapes)
    return 8 * levels * (moments + 1) * left.size * right.size


class Flow(Sampling):
    """G(u) from G(0) = initial, at any times up to the horizon."""

    def __init__(
        self, left: Projection, right: Projection, source: Source, initial: Array, horizon: float
    ) -> None:
        super().__init__(left, right, source, horizon)
        self._initial = initial
        remedy = "Split the source's columns into groups, and add their solutions."
        needed = 2 * ladder_bytes(left, right, source, self._levels)  # the estimate has one too
        require_memory(f"the projected equation of size {left.size} x {right.size}", needed, remedy)
        # Lists by side have one entry in a Lyapunov equation; [-1] is the right side's in any case.
        sides = (left,) if right is left else (left, right)
        self._terms = [_taylor_terms(self._shortest * side.T) for side in sides]
        self._source_terms = [
            terms @ side.source for terms, side in zip(self._terms, sides, strict=True)
        ]
        self._ladder = self._doublings()

    def _short_step(self, length: float) -> Step:
        """A step no longer than the shortest, by Taylor's series and Gauss-Legendre."""
        fraction = length / self._shortest
        maps = [np.eye(t.shape[1]) + _series(t, np.array([fraction]))[0] for t in self._terms]
        # e^{(length - u) T} E_m at the nodes u.
        left = self.left.source + _series(self._source_terms[0], fraction * (1 - NODES))
        right = self.right.source + _series(self._source_terms[-1], fraction * (1 - NODES))
        weights = (length * WEIGHTS)[:, None, None, None]
        weighted = weights * (left[:, None] @ self.source.shapes)  # nodes x shapes x k x s
        if self.source.is_constant:
            moments = np.tensordot(weighted[:, 0], right, ((0, 2), (0, 2)))[None, None]
        else:
            moments = weighted @ transposed(right[:, None])
        return Step(length, maps[0], maps[-1], moments)

    def _doublings(self) -> list[Step]:
        ladder = [self._short_step(self._shortest)]
        # Squaring e^{tau T} would double the rounding error of its slow modes at every level. So we
        # double D = e^{tau T} - I by D <- D^2 + 2 D, until the exponential is far from 1 in size.
        changes: list[Array] | None = [terms[::-1].sum(axis=0) for terms in self._terms]
        for _ in range(self._levels):
            step = ladder[-1]
            maps = [step.left, step.right][: len(self._terms)]
            sizes = [norm(matrix) for matrix in maps]
            if changes is not None and all(0.5 < size < 1e4 for size in sizes):
                changes = [change @ change + 2 * change for change in changes]
                maps = [change + np.eye(len(change)) for change in changes]
            else:
                changes = None
                # Only the product counts: one side's growth must not overflow if the other decays.
                power = (math.frexp(sizes[0])[1] - math.frexp(sizes[-1])[1]) // 2
                maps = [np.ldexp(m, p) for m, p in zip(maps, (-power, power), strict=False)]
                maps = [matrix @ matrix for matrix in maps]
            ladder.append(Step(2 * step.length, maps[0], maps[-1], step.doubled_moments()))
        return ladder

    def _steps(self, length: float, negligible: float) -> Iterator[Step]:
        """Steps that add up to a length: its binary digits, and a short rest."""
        while length > negligible:
            level = math.frexp((length + negligible) / self._shortest)[1] - 1
            level = min(level, len(self._ladder) - 1)
            step = self._ladder[level] if level >= 0 else self._short_step(length)
            length -= step.length
            yield step

    def _joined(self, length: float) -> Step:
        joined, *rest = self._steps(length, EPS * length)
        for step in rest:
            joined = joined.then(step)
        return joined

    def _advance(self, core: Array, now: float, time: float) -> Array:
        source = self.source
        for piece, start, stop in source.pieces_between(now, time):
            for step in self._steps(stop - start, 2 * EPS * stop):
                if source.is_constant:
                    share = step.moments[0, 0]
                else:
                    values = source.coordinates(piece, start + step.length * NODES)
                    share = np.tensordot(values, step.moments, 2)
                core, start = step.propagate(core) + share, start + step.length
        return core

    def march(self, times: Array) -> Iterator[Array]:
        core, now, is_constant = self._initial, 0.0, self.source.is_constant
        known = {}
        if is_constant and not core.any():  # then the ladder's moments are G itself
            known = {step.length: step.moments[0, 0] for step in self._ladder}
        stride: Step | None = None  # serves a run of equally spaced times
        for index, time in enumerate(times.tolist()):
            gap, slack = time - now, SLACK * time
            if stride and abs(stride.length - gap) > slack:
                stride = None
            if not stride and is_constant and gap > slack and index + _STRIDE <= len(times):
                spacing = even_spacing(times[index:], now)
                stride = self._joined(spacing) if spacing else None
            if time in known:
                core, now = known[time], time
            elif stride:
                core, now = stride.propagate(core) + stride.moments[0, 0], now + stride.length
            else:
                core, now = self._advance(core, now, time), time
            yield core

    def source_responses(self, R: tuple[Array, Array]) -> Iterator[tuple[float, Array, Array]]:
        left, right = self.left.source, self.right.source
        yield 0.0, R[0] @ left, R[1] @ right
        *graded, stride = self._ladder[:-UNIFORM_LEVELS]  # the stride is an eighth of the horizon
        for step in graded:
            yield step.length, R[0] @ (step.left @ left), R[1] @ (step.right @ right)
        for multiple in range(1, _UNIFORM_SAMPLES + 1):
            left, right = stride.left @ left, stride.right @ right
            yield multiple * stride.length, R[0] @ left, R[1] @ right
