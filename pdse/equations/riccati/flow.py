"""The exact flow of a projected Riccati equation with a constant source, by a ladder of maps."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ...base.arrays import EPS, Array, norm, norm_bound, norms
from ...base.limits import require_memory
from ...dense.flow import SLACK, UNIFORM_LEVELS, Flow, Sampling, even_spacing
from ...dense.projection import Projection
from ...dense.schur import ordered_schur
from ...dense.source import Source
from .coefficients import Coefficients
from .maps import Map

# Derived: in so many steps of a map that grows, even a mode that only rounding excites is damped.
_STEPS_TO_SATURATE = 8
# Chosen: more would mean that rounding errors keep feigning an escape, and the march gives up.
_MOST_STEPS_A_LEVEL = 2 * _STEPS_TO_SATURATE
# Chosen: |S Y(0)| over |T| from which Y collapses long before T acts, and the blocks that it does
# so in before it has lost all its digits.
_HUGE_START, _STAIRS = 1e3, 8
ESCAPE_RESOLUTION = 1e-10  # chosen: of the time of an escape, relative


def _staircase(T: Array, P: Array) -> Array:
    """An orthogonal U that makes P triangular, and whose further columns follow T^T P, ..."""
    U, width = la.qr(P)[0], P.shape[1]
    for done in range(width, min(len(T) - 1, _STAIRS * width), width):
        U[:, done:] = U[:, done:] @ la.qr(U[:, done:].T @ (T.T @ U[:, done - width : done]))[0]
    return U


def _is_diagonal_within(T: Array, error: float) -> bool:
    """Whether an orthogonal change of basis, with its rounding, makes it so."""
    return EPS * norm_bound(T) < error and norm(T - T.T) < 1e-10 * norm(T)


class RiccatiSampling(Sampling):
    """After an escape, the cores are infinite.

    If T has modes that grow, it works in a Schur basis with those last. Their source is then a
    square of small numbers, and not a difference of large ones, which keeps a faint one's digits.
    If Y(0) is huge, it works in a staircase form, where rounding adds no rank to the feedback.
    """

    def __init__(
        self,
        side: Projection,
        source: Source,
        given: Coefficients,
        initial_core: Array,
        horizon: float,
        rounding: float = 0.0,
    ) -> None:
        """If the eigenbasis of a symmetric T errs by less than `rounding`, it works in that."""
        self._given, self._vectors, self._is_diagonal = given, None, False
        self._coefficients, E, Z = given, side.source, side.initial
        self._inner = side.size - side.outer  # the others may grow, but act on none of these
        inner = slice(self._inner)
        start = norm(given.S @ Z @ initial_core @ Z.T)
        self._is_huge = start > _HUGE_START * max(norm(side.T[inner, inner]), 1 / horizon)
        if self._is_huge:
            U = la.block_diag(_staircase(side.T[inner, inner], given.P[inner]), np.eye(side.outer))
            P = U.T @ given.P
            P[inner] = np.triu(P[inner])
            self._vectors, self._coefficients = U, Coefficients(U.T @ side.T @ U, P, given.W)
            E, Z = U.T @ E, U.T @ Z
        elif side.ritz.real.max() * horizon > 1:
            T = side.T.copy()
            U = np.eye(len(T))
            T[inner, inner], U[inner, inner], _ = ordered_schur(
                T[inner, inner], lambda values: values.real * horizon < 1
            )
            T[self._inner :] = T[self._inner :] @ U
            self._vectors, self._coefficients = U, Coefficients(T, U.T @ given.P, given.W)
            E, Z = U.T @ E, U.T @ Z
        elif _is_diagonal_within(side.T[inner, inner], rounding / horizon):
            U = la.block_diag(np.linalg.eigh(side.T[inner, inner])[1], np.eye(side.outer))
            self._vectors, self._coefficients = (
                U,
                Coefficients(U.T @ side.T @ U, U.T @ given.P, given.W),
            )
            E, Z, self._is_diagonal = U.T @ E, U.T @ Z, True
        self._factors = Z, initial_core
        self._forcings, self._initial = E @ source.shapes @ E.T, Z @ initial_core @ Z.T
        self._sizes = norms(self._forcings)  # of the source on each piece
        if not source.is_constant:
            self._sizes = np.abs(source.values).max(axis=1) @ self._sizes
        S = self._coefficients.S
        feedback = max(math.sqrt(norm(S)) * math.sqrt(self._sizes.max()), norm(S @ self._initial))
        super().__init__(side, side, source, horizon, norm_bound(self._coefficients.T) + feedback)
        self.escape: float | None = None  # its time, once a march has come to it

    @abstractmethod
    def _march(self, times: Array) -> Iterator[Array]:
        """In its own basis, if it has one."""

    def march(self, times: Array) -> Iterator[Array]:
        U = self._vectors
        return self._march(times) if U is None else (U @ core @ U.T for core in self._march(times))

    def source_responses(self, R: tuple[Array, Array]) -> Iterator[tuple[float, Array, Array]]:
        """Those of the loop as it is closed at the end."""
        (core,) = self.march(self.source.edges[-1:])
        loop = replace(self.left, T=self._given.closed_loop(core))
        unforced = Source.constant(0 * self.source.shapes[0])
        return Flow(loop, loop, unforced, 0 * core, self.horizon).source_responses(R)


class RiccatiFlow(RiccatiSampling):
    def __init__(
        self,
        side: Projection,
        source: Source,
        coefficients: Coefficients,
        initial_core: Array,
        horizon: float,
        may_escape: bool,
    ) -> None:
        super().__init__(side, source, coefficients, initial_core, horizon)
        needed = 2 * 8 * (4 * self._levels + 32) * side.size**2  # the estimate has a ladder too
        require_memory(f"the projected equation of size {side.size}", needed)
        self._may_escape = may_escape
        # A huge Y(0) is rounded away only if no step ends before it has collapsed.
        self._restarts = self._is_huge and not may_escape
        short = functools.partial(Map.short, self._coefficients, self._forcings[0])
        self._short = functools.lru_cache(4)(short)
        self._ladder = [self._short(self._shortest)]
        self._double()
        self._on_grid, self._known = set(self.grid().tolist()), dict[float, Array]()
        if not self._initial.any():  # then H is Y itself
            self._known = {step.length: step.H for step in self._ladder if step.centre is None}

    def _double(self) -> None:
        """Extend the ladder to an eighth of the horizon, or as far as Y lasts.

        Around Y = 0 an unstable mode is not damped yet, and G grows until it has lost the other
        modes' digits. So where a map grows, Y is followed for some steps, and made its centre.
        """
        core, now = self._initial, 0.0
        while len(self._ladder) <= self._levels - UNIFORM_LEVELS:
            step = self._ladder[-1]
            doubled = None if step.grows(self._inner) else step.then(step, self._may_escape)
            steps = 0
            while doubled is None:
                count = max(steps, 1)
                later, steps = min(now + count * step.length, self.horizon), steps + count
                core, now = self._advance(core, now, later), later
                if now == self.horizon or not np.isfinite(core).all():
                    return
                step = step.around(core, now)
                if steps >= _STEPS_TO_SATURATE or not step.grows(self._inner):
                    doubled = step.then(step, self._may_escape)
            self._ladder.append(doubled)

    def _longest(self, most: float, now: float, negligible: float) -> Map:
        fitting = (m for m in reversed(self._ladder) if m.length <= most + negligible)
        return next((m for m in fitting if m.since <= now + negligible), None) or self._short(most)

    def _advance(self, core: Array, now: float, time: float) -> Array:
        most, negligible = math.inf, 4 * EPS * time
        for _ in range(_MOST_STEPS_A_LEVEL * (self._levels + 40)):
            if not (time - now > negligible and np.isfinite(core).all()):
                return core
            step = self._longest(min(time - now, most), now, negligible)
            if self._restarts and now == 0 and step.centre is None:
                core, now = step.apply_to_factors(*self._factors), step.length
            elif (later := step.apply(core, self._may_escape)) is not None:
                core, now, most = later, now + step.length, 2 * most
            elif step.length > ESCAPE_RESOLUTION * (now + step.length):
                most = step.length / 2
            else:
                self.escape = now
                break
        return np.full_like(core, np.inf)

    def _joined(self, length: float) -> Map | None:
        """One map for a length, if those of its binary digits are all around zero."""
        negligible = 4 * EPS * length
        if any(step.since for step in self._ladder if step.length <= length + negligible):
            return None
        joined: Map | None = self._longest(length, 0.0, negligible)
        while joined and length - joined.length > negligible:
            step = self._longest(length - joined.length, 0.0, negligible)
            joined = None if joined.grows(self._inner) else joined.then(step, self._may_escape)
        return joined

    def _march(self, times: Array) -> Iterator[Array]:
        core, now, known = self._initial, 0.0, self._known
        stride, spacing = None, None  # a map that serves a run of equally spaced times
        for index, time in enumerate(times.tolist()):
            if self._restarts and now < time / 2:
                core, now = self._initial, 0.0
            if not (spacing and abs(spacing - (time - now)) <= SLACK * time):
                spacing = even_spacing(times[index:], now)
                stride = self._joined(spacing) if spacing else None
            if time in known:
                core, now = known[time], time
            elif (
                stride
                and (now or not self._restarts)
                and (later := stride.apply(core, self._may_escape)) is not None
            ):
                core, now = later, now + stride.length
            else:
                core, now = self._advance(core, now, time), time
            if time in self._on_grid:  # which the tests of a candidate visit several times
                known[time] = core
            yield core
