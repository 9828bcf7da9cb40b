"""A pilot solve: the Krylov space of a random vector, which excites every mode.

A mode that the source excites to 1e-18 is far below any residual, and can still come to dominate X.
The pilot's adaptive poles find whatever grows, oscillates or is amplified on its way.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import EPS, Array, norm
from ..base.choices import Krylov
from ..base.policy import PILOT
from ..base.reason import Cause, Reason
from ..dense.modes import amplifies, rings
from ..dense.projection import FactorPair
from ..errors import PdseError
from ..krylov import kept_basis
from ..krylov.mirror_points import Rates
from ..krylov.pencil import Pencil
from ..krylov.poles import poles_for
from ..krylov.space import Budget, Space
from ..linalg.block_vectors import combine, hstack, inner
from ..solvers.context import SolveFailed
from .modes import Subspace
from .ritz import BACKWARD_ERROR, Eigenvalue, Ritz

_MOST_MODES = 500  # chosen: each is a column of X's factor
# Chosen: the steps with a pole beside a Ritz value, and its distance, which is about the factor by
# which each of them lowers the residual.
_STEPS, _OFFSET = 6, 0.02
_CLOSE = 1e-6  # chosen: that distance from an eigenvalue that is known


def random_vector(pencil: Pencil, rows: Array, is_weighted: bool, seed: int = 0) -> Array:
    """White noise, in Omega's norm if weighted. No entry is near zero, so no row is missed."""
    uniform = pencil.A.probe(10 + seed)
    vector = rows[:, None] * (uniform + np.copysign(0.5, uniform))
    if is_weighted:
        masses = pencil.inner_diagonal()[:, None]
        vector = vector / np.sqrt(np.where(masses > 0, masses, np.inf))
    return pencil.confine(np.asfortranarray(vector))


@dataclass(frozen=True)
class Response:
    """e^{u M^-1 A} w = basis e^{u T} start, but for the modes that were set apart."""

    basis: Array  # this rank's rows
    T: Array
    start: Array
    is_at_rounding: bool  # whether that limits it, so that a solve with A itself may show more


@dataclass(frozen=True)
class _Findings:
    rightmost: Eigenvalue | None = None  # of the values below the ceiling
    pending: Eigenvalue | None = None  # the rightmost above it that has not converged
    count: int = 0  # above it
    multiplicity: int = 0
    values: tuple[complex, ...] = ()  # those above it, but for conjugates


class Pilot:
    """Every method is collective over the side's team.

    The modes whose rates exceed a `ceiling` are set apart: it finds them all, to rounding.
    """

    def __init__(
        self, pencil: Pencil, rows: Array, slowest: float, budget: Budget, may_solve: bool
    ) -> None:
        """A must map the rows to themselves. `slowest` is 1 / t."""
        self.pencil, self.rows, self._slowest, self._ceiling = pencil, rows, slowest, math.inf
        self._budget = replace(budget, steps=PILOT.more_steps + 2 * budget.steps)
        self._top = pencil.top_rate
        self._line = slowest, slowest  # the latest that `excess` has tested, and its resolution
        self._may_solve = may_solve and pencil.can_shift
        self._begin(width=1)

    def _begin(self, width: int) -> None:
        pencil, none = self.pencil, np.zeros((len(self.rows), 0))
        start = hstack(
            *(random_vector(pencil, self.rows, pencil.is_weighted, seed) for seed in range(width))
        )
        # On the real axis, where poles are chosen, r is about the square of what it is on the line.
        target = (PILOT.miss / math.sqrt(pencil.A.size)) ** 1.5
        settings = Rates(self._slowest, self._slowest), FactorPair(np.eye(0), np.eye(width))
        poles = poles_for(Krylov.AUTO, self._may_solve, target, *settings, self._budget.steps)[0]
        self.space = Space(pencil, (none, start, none), self.rows, poles, self._budget, "pilot")
        self._arnoldi, self._width, self._found = self.space.arnoldi, width, _Findings()
        self.has_advanced = False  # by `advance`; before, it may have followed another space
        self._is_resolved = False  # as `excess` has found
        self._simple = 0  # of the values above the ceiling, which are known to have no copy
        kept_basis.begin(self.space)

    def like(self, pencil: Pencil) -> Pilot:
        """A new one with the same ceiling, as for the adjoint."""
        other = Pilot(pencil, self.rows, self._slowest, self._budget, self._may_solve)
        other._ceiling, other._budget = self._ceiling, self._budget
        return other

    @property
    def columns(self) -> int:
        return self._arnoldi.size

    @property
    def rightmost(self) -> Eigenvalue | None:
        """Below the ceiling."""
        return self._found.rightmost

    @property
    def limit(self) -> Cause | None:
        """What keeps it from going on, if anything does."""
        text = f"the pilot solve, which tells what {self.pencil.side.operator} amplifies,"
        if self.space.is_full:
            return Cause(Reason.OUT_OF_MEMORY, f"{text} would not fit in memory")
        if self.space.steps < self._budget.steps:
            return None
        text += f" needs over {self._budget.steps} steps; raise max_iterations"
        return Cause(Reason.MAX_ITERATIONS, text)

    def set_apart(self, ceiling: float) -> None:
        self._ceiling = ceiling
        if self.has_advanced:
            self._found = self.pencil.team.on_root(self._findings)

    def _findings(self) -> _Findings:
        ritz = self._ritz
        self._is_apart = apart = ritz.right_of(self._ceiling)
        counts = int(apart.sum()), ritz.multiplicity(apart)
        values = tuple(ritz.values[apart & (ritz.values.imag >= 0)].tolist())
        return _Findings(ritz.rightmost(~apart), ritz.unconverged(apart), *counts, values)

    def _pole_beside(self, value: complex, offset: float) -> complex:
        offset = max(offset, 1e3 * BACKWARD_ERROR * self._top) or 1.0
        return complex(value.real + offset, value.imag * (value.imag > offset))

    def _has_copy(self, value: complex, known: Array) -> bool:
        """Whether inverse iteration from another random vector leaves the known modes."""
        pencil, team = self.pencil, self.pencil.team
        pole = self._pole_beside(value, _CLOSE * abs(value))
        block = random_vector(pencil, self.rows, pencil.is_weighted, seed=-1)
        with suppress(SolveFailed), team.together():
            for _ in range(3):
                block = self.rows[:, None] * pencil.solve_shifted(pole, pencil.apply_mass(block))
                block = np.asfortranarray(block[:, :1] / team.largest(np.abs(block[:, :1])))
            inside = combine(known, inner(team, known, pencil.apply_inner_product(block)))
            return team.largest(np.abs(block - inside)) > PILOT.miss
        return True

    @property
    def _may_have_copies(self) -> bool:
        """A Krylov space shows an eigenvalue at most as often as its first block is wide."""
        found = self._found
        is_doubtful = found.multiplicity >= self._width and self._simple < len(found.values)
        return is_doubtful and not self._arnoldi.is_complete

    def _seek_copies(self, is_due: Callable[[], bool]) -> None:
        known = self.modes().vectors
        for value in self._found.values[self._simple :]:
            if self._width > 1 or not self._may_solve or self._has_copy(value, known):
                return self._begin(2 * self._width)
            self._simple += 1
            if self.pencil.team.any(is_due()):
                break
        return None

    def _approach(self, guess: Eigenvalue, is_due: Callable[[], bool]) -> None:
        arnoldi, size = self._arnoldi, max(abs(guess.value), guess.residual, self._slowest)
        pole = self._pole_beside(guess.value, _OFFSET * size)
        self.space.poles.replan()
        with suppress(SolveFailed), arnoldi.team.together():  # the next guess will be another
            for _ in range(_STEPS):
                if self.space.can_extend:
                    arnoldi.invert(pole)
                    self.space.steps += 1
                if arnoldi.team.any(is_due()):
                    break

    def _extend(self, is_due: Callable[[], bool]) -> None:
        """By a quarter, or until the poles seem to have done; or fill a space that is half full."""
        space, arnoldi, size = self.space, self._arnoldi, self.columns
        dimension = arnoldi.basis.dimension
        fills = 2 * size > dimension and arnoldi.basis.can_hold(dimension)
        space.poles.replan()
        while space.can_extend and not arnoldi.team.any(self.columns > size and is_due()):
            if fills and self.has_advanced:
                arnoldi.multiply()
            elif (
                (
                    not space.extend(self._budget.steps - space.steps, is_due)
                    and self.columns > size + 1 + size // 16
                )
                or self.columns >= size + max(8 * self._width, size // 4)
                or self.limit
            ):
                break

    def advance(self, is_due: Callable[[], bool], wants_eigenvalue: bool) -> None:
        """Take some steps, at least one. `is_due` is this rank's wish to pause after a step."""
        with self.pencil.solvers.unrecorded():
            if self._is_resolved and self._may_have_copies:
                self._seek_copies(is_due)
                if self.has_advanced:
                    return
            found, arnoldi, self._is_resolved = self._found, self._arnoldi, False
            guess = found.pending or (found.rightmost if wants_eigenvalue else None)
            if guess and self._may_solve and not guess.is_converged:
                self._approach(guess, is_due)
            if self.has_advanced or not self.space.is_recalled:
                self._extend(is_due)
        self._simple, self.has_advanced = 0, True
        self._ritz = arnoldi.team.kept_on_root(
            lambda: Ritz(arnoldi.T_and_H(), arnoldi.start()[1], self._top)
        )
        self.set_apart(self._ceiling)
        if self._found.count > _MOST_MODES:
            raise PdseError(
                f"{self.pencil.side.operator} has more than {_MOST_MODES} unstable modes, too many "
                "for a low-rank method. Does it have the right sign?"
            )

    def excess(self, line: float) -> float:
        """At most 1 once it knows all that goes on to the right of Re z = line."""
        found, arnoldi = self._found, self._arnoldi
        if not self.has_advanced or found.pending:
            return math.inf
        resolution = line - found.rightmost.value.real if found.rightmost else math.inf
        # Iterative solves leave a floor.
        noise = 10 * self.pencil.solvers.counts.worst_residual * norm(arnoldi.start()[1])
        self._line = line, min(resolution, self._top)
        excess = arnoldi.team.on_root(lambda: self._ritz.excess(*self._line, noise))
        self._is_resolved = excess <= 1 or arnoldi.is_invariant
        return 2.0 * self._may_have_copies if self._is_resolved else excess

    def _subspace(self, chosen: Callable[[], Array]) -> tuple[Array, Array]:
        return self.pencil.team.on_root(lambda: self._ritz.subspace(chosen()))

    def _lifted(self, Y: Array) -> Array:
        V = self._arnoldi.basis.columns[:, : self.columns]
        return V if Y.shape[1] == self.columns else combine(V, Y)

    def response(self, least: float = 0.0) -> Response | None:
        """Unless the flow amplifies nothing by more than `least`, and nothing rings."""
        if (rightmost := self.rightmost) is None:
            return None
        Y, T = self._subspace(lambda: self._ritz.others(self._is_apart, rightmost))
        span = 1 / self._slowest if self._slowest else math.inf

        def matters() -> bool:
            return len(T) > 0 and (not least or amplifies(T, span, least) or rings(T, span))

        if not self.pencil.team.on_root(matters):
            return None
        is_at_rounding = self.pencil.team.on_root(lambda: self._ritz.is_at_rounding(*self._line))
        return Response(self._lifted(Y), T, Y.T @ self._arnoldi.start()[1][:, 0], is_at_rounding)

    def modes(self) -> Subspace:
        """Those above the ceiling."""
        Y, S = self._subspace(lambda: self._is_apart)

        def accuracy() -> tuple[float, float]:
            values, apart = self._ritz.values, self._is_apart
            gap = np.abs(values[apart, None] - values[~apart]).min(initial=np.inf)
            residual = norm(self._arnoldi.T_and_H()[1] @ Y)
            return max(BACKWARD_ERROR * self._ritz.top, residual, EPS**8), float(gap)

        return Subspace(self._lifted(Y), S, *self.pencil.team.on_root(accuracy))
