"""The exact flow of the projected equation, by quadrature on a short step and then doubling.

The integrand e^{u T_A} E_m S F_m^T e^{u T_B^T} has a layer of width 1/|T| at u = 0, which no
fixed rule resolves. On a step tau with tau |T| <= 1/2, Gauss-Legendre is exact to rounding, and
G(2 tau) = G(tau) + e^{tau T_A} G(tau) e^{tau T_B^T} gives a ladder of steps that reaches any
time. No Sylvester equation is solved, so the spectra of A and -B may meet.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, norm, norm_bound, ratio
from .equation import Equation, Projection
from .source import NODES, WEIGHTS, lagrange

_FIRST_HALF, _SECOND_HALF = lagrange(NODES / 2).T, lagrange(0.5 + NODES / 2).T
_UNIFORM_SAMPLES = 8


@dataclass(frozen=True)
class Step:
    """G -> left G right^T + the source's share, over a length of time.

    moments[i, d] is what shape d of the source adds for a unit value at the step's node i. A
    constant source has a single moment.
    """

    length: float
    left: Array
    right: Array
    moments: Array

    def carry(self, core: Array) -> Array:
        return self.left @ core @ self.right.T

    def then(self, later: Step) -> Step:
        """Both steps as one, for a constant source."""
        moments = later.carry(self.moments) + later.moments
        left, right = later.left @ self.left, later.right @ self.right
        return Step(self.length + later.length, left, right, moments)

    def doubled_moments(self) -> Array:
        if len(self.moments) == 1:
            return self.carry(self.moments) + self.moments
        first, second = (np.tensordot(h, self.moments, 1) for h in (_FIRST_HALF, _SECOND_HALF))
        return self.carry(first) + second


def _taylor_terms(matrix: Array) -> Array:
    """The stack of matrix^j / j! for j = 1, 2, ..., as far as it matters."""
    terms, size = [matrix], norm_bound(matrix)
    while size ** len(terms) / math.factorial(len(terms) + 1) > EPS / 4:
        terms.append(terms[-1] @ matrix / (len(terms) + 1))
    return np.array(terms)


class Flow:
    """The solution of a projected equation at any times up to `span`."""

    def __init__(self, equation: Equation, span: float) -> None:
        self.equation, self.span = equation, span
        sides = (equation.left,) if equation.is_symmetric else (equation.left, equation.right)
        stiffness = norm_bound(equation.left.T) + norm_bound(equation.right.T)
        levels = max(3, math.ceil(math.log2(2 * span) + math.log2(stiffness or 1 / span)))
        self.shortest = math.ldexp(span, -levels)
        self._terms = [_taylor_terms(self.shortest * side.T) for side in sides]
        self._source_terms = [
            terms @ side.source for terms, side in zip(self._terms, sides, strict=True)
        ]
        self.ladder = self._climb(levels)

    def _short_step(self, length: float) -> Step:
        equation, fraction = self.equation, length / self.shortest

        def series(terms: Array, at: Array) -> Array:
            powers = at[:, None] ** np.arange(1, len(terms) + 1)
            return np.tensordot(powers, terms, 1)

        maps = [np.eye(t.shape[1]) + series(t, np.array([fraction]))[0] for t in self._terms]
        left = equation.left.source + series(self._source_terms[0], fraction * (1 - NODES))
        right = equation.right.source + series(self._source_terms[-1], fraction * (1 - NODES))
        weighted = (length * WEIGHTS)[:, None, None, None] * (
            left[:, None] @ equation.source.shapes
        )
        if equation.source.is_constant:
            moments = np.tensordot(weighted[:, 0], right, ((0, 2), (0, 2)))[None, None]
        else:
            moments = weighted @ right[:, None].swapaxes(-1, -2)
        return Step(length, maps[0], maps[-1], moments)

    def _climb(self, levels: int) -> list[Step]:
        ladder = [self._short_step(self.shortest)]
        # Squaring e^{tau T} would double the rounding error of its slow modes at every level.
        # So we double e^{tau T} - I, until the exponential is far from 1 in size.
        changes: list[Array] | None = [terms[::-1].sum(axis=0) for terms in self._terms]
        for _ in range(levels):
            step = ladder[-1]
            maps = [step.left, step.right][: len(self._terms)]
            sizes = [norm(matrix) for matrix in maps]
            if changes is not None and all(0.5 < size < 1e4 for size in sizes):
                changes = [change @ change + 2 * change for change in changes]
                maps = [change + np.eye(len(change)) for change in changes]
            else:
                # Only the product counts: one side's growth must not overflow if the other decays.
                changes, shift = None, (math.frexp(sizes[0])[1] - math.frexp(sizes[-1])[1]) // 2
                maps = [np.ldexp(m, s) for m, s in zip(maps, (-shift, shift), strict=False)]
                maps = [matrix @ matrix for matrix in maps]
            ladder.append(Step(2 * step.length, maps[0], maps[-1], step.doubled_moments()))
        return ladder

    def _steps(self, length: float, negligible: float) -> Iterator[Step]:
        """Steps that add up to a length: its binary digits, and a short rest."""
        while length > negligible:
            level = math.frexp((length + negligible) / self.shortest)[1] - 1
            level = min(level, len(self.ladder) - 1)
            step = self.ladder[level] if level >= 0 else self._short_step(length)
            length -= step.length
            yield step

    def _joined(self, length: float) -> Step:
        joined, *rest = self._steps(length, EPS * length)
        for step in rest:
            joined = joined.then(step)
        return joined

    def _advance(self, core: Array, now: float, time: float) -> Array:
        source = self.equation.source
        while now < time:
            piece = source.piece_at(now)
            stop = min(time, source.edges[piece + 1]) if now < source.edges[-1] else time
            for step in self._steps(stop - now, 2 * EPS * stop):
                if source.is_constant:
                    share = step.moments[0, 0]
                else:
                    values = source.coordinates(piece, now + step.length * NODES)
                    share = np.tensordot(values, step.moments, 2)
                core, now = step.carry(core) + share, now + step.length
            now = stop
        return core

    def march(self, times: Array) -> Iterator[Array]:
        """G at each of the sorted times."""
        core, now = self.equation.initial, 0.0
        is_constant = self.equation.source.is_constant
        from_rest = is_constant and not core.any()
        known = {step.length: step.moments[0, 0] for step in self.ladder} if from_rest else {}
        stride: Step | None = None  # serves a run of equally spaced times
        for index, time in enumerate(times.tolist()):
            gap, slack = time - now, 1e-13 * time
            if stride and abs(stride.length - gap) > slack:
                stride = None
            if not stride and is_constant and gap > slack and index + 4 < len(times):
                spacing = (times[index + 4] - now) / 5
                stride = self._joined(spacing) if abs(spacing - gap) <= slack else None
            if time in known:
                core, now = known[time], time
            elif stride:
                core, now = stride.carry(core) + stride.moments[0, 0], now + stride.length
            else:
                core, now = self._advance(core, now, time), time
            yield core

    def grid(self, per_octave: int = 1, uniform: int = _UNIFORM_SAMPLES) -> Array:
        """Times that are cheap to reach and resolve the layers: graded towards 0 and any jump.

        Both counts are powers of two.
        """
        lengths = np.array([step.length for step in self.ladder[:-1]])
        graded = np.outer(lengths, 1 + np.arange(per_octave) / per_octave).ravel()
        edges = self.equation.source.edges[:-1]
        edges = edges[np.diff(self.equation.source.edges) >= self.shortest]
        even = self.span * (np.arange(uniform + 1) / uniform)
        return np.unique(np.concatenate([graded, even, edges]))

    def growth(self) -> tuple[Array, Array]:
        """Times u, and by how much the flow may amplify a residual over each.

        A residual is (something unknown) times G, or G times it. So one side may grow by its
        norm, while the other grows only as it does on G: early on, or as late as leaves time u.
        """
        stride, steps = self.ladder[-4], self.ladder[:-3]
        maps = [(step.left, step.right) for step in steps]
        for _ in range(_UNIFORM_SAMPLES - 1):
            maps.append((stride.left @ maps[-1][0], stride.right @ maps[-1][1]))
        lags = [step.length for step in steps] + [stride.length * i for i in range(2, 9)]
        cores = list(self.march(np.r_[self.shortest, stride.length * np.arange(1, 9)]))
        A, B, sizes = self.equation.left, self.equation.right, [1.0]
        for index, (left, right) in enumerate(maps):
            latest = cores[min(len(maps) - 1 - index, _UNIFORM_SAMPLES)]
            on_left, on_right = (
                max(_stretch(side, flip(core), other) for core in (cores[0], latest))
                for side, flip, other in ((A, np.asarray, right), (B, np.transpose, left))
            )
            sizes.append(max(norm(left, 2) * on_left, norm(right, 2) * on_right))
        return np.array([0.0, *lags]), np.array(sizes)


def _stretch(side: Projection, core: Array, other_map: Array) -> float:
    """How the other side's map stretches this side's share of the residual and of the rounding."""
    share = np.vstack([side.H @ core, EPS * side.rounding[:, None] * core])
    return float(ratio(norm(share @ other_map.T), norm(share)))
