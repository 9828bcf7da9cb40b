"""The projected Sylvester equation. That of any other equation extends it."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..base.arrays import (
    EIGENVALUE_ROUNDING,
    EPS,
    Array,
    Norm,
    column_norms,
    is_symmetric,
    norm,
    norm_bound,
    norms,
    ratio,
    rough_norms,
    transposed,
)
from ..base.policy import current
from ..dense.flow import Flow, Sampling, ladder_bytes
from ..dense.modal import ModalFlow
from ..dense.modes import MARGIN, Modes, serve_flow
from ..dense.projection import Defects, Projection
from ..dense.schur import SchurForm
from ..dense.source import Source
from ..dense.streamed import StreamedFlow
from ..dense.truncation import svd

# Chosen: refinement ends after so many steps, or after a correction that is so small beside G.
_MOST_REFINEMENTS, _REFINED = 40, 1e-11
_FEWEST_MODES = 32  # chosen: the columns from which diagonalizing pays
_FEWEST_PIECES = 8  # chosen: of S(t), from which it pays without symmetry too
_USUAL_LEVELS = 20  # chosen: of the doubling
_SAMPLED_SHARES = np.arange(1, 17) * 0.618034 % 1  # of the span, at which S is looked at


@dataclass(frozen=True)
class Breakdown:
    """Why a projected equation that is not linear has no solution at some output time."""

    is_escape: bool  # in finite time; or else there is no stabilizing steady state
    value: float  # the escape's time, or the frequency of an imaginary mode of the Hamiltonian
    is_resolved: bool  # whether the residual is small where that shows


@dataclass(frozen=True)
class Signs:
    """What a test of the projected equation has shown."""

    suggests_growth: bool = False  # beyond double precision, or without end
    has_decayed: bool = False  # X, so far that errors could outlast it without growing
    breakdown: Breakdown | None = None  # if the full equation has it too
    least_decay: float = 0.0  # the rate below which a mode outside the bases would matter
    sure_decay: float = 0.0  # the same if all of the residual went into that mode


@dataclass(frozen=True)
class ProjectedSylvester:
    """G' = T_A G + G T_B^T + E_m S(u) F_m^T, G(0) = Z_m S_0 W_m^T, for X = V_A G V_B^T.

    Time is the elapsed time u >= 0, so a backward problem arrives with its signs changed. `cores`
    is always a stack of G, and a norm is returned for each. The residual is that of the user's
    equation, R = M X' N - A X N - M X B - E S F^T.
    """

    is_linear: ClassVar[bool] = True
    left: Projection
    right: Projection  # the same object as `left` in a Lyapunov equation
    source: Source
    initial_core: Array
    original: ProjectedSylvester | None = None  # of which this is the form in other bases
    nearby: ProjectedSylvester | None = None  # whose solution is close to this one's

    @property
    def is_diagonal(self) -> bool:
        return self.left.is_diagonal

    @property
    def is_lyapunov(self) -> bool:
        return self.left is self.right

    @property
    def sizes(self) -> tuple[int, int]:
        return self.left.size, self.right.size

    def leading(self, sizes: tuple[int, int]) -> ProjectedSylvester:
        """The equation on the first columns of the bases."""
        if sizes == self.sizes:
            return self
        left = self.left.leading(sizes[0])
        right = left if self.is_lyapunov else self.right.leading(sizes[1])
        return replace(self, left=left, right=right)

    def for_estimate(self, left: Projection, right: Projection) -> ProjectedSylvester:
        """The equation on the larger models of the error estimate."""
        nearby = self if (left.size, right.size) == self.sizes else None
        return replace(self, left=left, right=right, original=None, nearby=nearby)

    def guided_by(self, earlier: ProjectedSylvester) -> ProjectedSylvester:
        """With the steady state on smaller bases to start from, if its own needs a start."""
        return self

    def keeps_loop_stable(self, core: Array) -> bool:
        """Whether the steady state's feedback is safe against this core's error."""
        return True

    @functools.cached_property
    def initial(self) -> Array:
        return self.left.initial @ self.initial_core @ self.right.initial.T

    @property
    def recurrence(self) -> float:
        """How many times an error at the span's end comes back at its start."""
        return 0.0

    def explicit(self) -> ProjectedSylvester:
        """As an initial value problem."""
        return self

    def forcing(self, times: Array) -> Array:
        return self.left.source @ self.source.at(times) @ self.right.source.T

    def linear_part(self, cores: Array) -> Array:
        """T_A G + G T_B^T."""
        if self.is_diagonal:
            return (np.diag(self.left.T)[:, None] + np.diag(self.right.T)) * cores
        if self.is_lyapunov:  # the cores are symmetric
            half = self.left.T @ cores
            return half + transposed(half)
        return self.left.T @ cores + cores @ self.right.T.T

    def rhs(self, times: Array, cores: Array) -> Array:
        return self.linear_part(cores) + self.forcing(times)

    def change_of_rhs(self, cores: Array, lost: Array) -> Array:
        """rhs(cores) - rhs(cores - lost), without cancellation."""
        return self.linear_part(lost)

    def _modes(self, span: float, rtol: float) -> tuple[Modes, Modes] | None:
        """Those of T_A and T_B, if they pay and give the flow to rtol."""
        if max(self.sizes) < _FEWEST_MODES or not rtol:
            return None
        if (left := self.left.modes) and (right := self.right.modes):
            return (left, right) if serve_flow(left, right, span, rtol) else None
        return None

    def diagonalized(self, span: float, rtol: float) -> ProjectedSylvester | None:
        """The equation in the eigenbases of symmetric T_A and T_B, where its norms are cheap."""
        are_symmetric = is_symmetric(self.left.T) and is_symmetric(self.right.T)
        if not (are_symmetric and (modes := self._modes(span, rtol))):
            return None
        left = self.left.rotated(modes[0].vectors, modes[0].values)
        right = left if self.is_lyapunov else self.right.rotated(modes[1].vectors, modes[1].values)
        return replace(self, left=left, right=right, original=self)

    def graded(self, core: Array) -> ProjectedSylvester:
        """The equation in the singular vectors of a solution.

        There rounding is small where G is small. Elsewhere it is eps |G| in all directions, and
        the flow amplifies it from both sides.
        """
        Y_left, _, Y_right = svd(core)
        left = self.left.rotated(Y_left)
        right = left if self.is_lyapunov else self.right.rotated(Y_right)
        return replace(self, left=left, right=right, original=self)

    def flow(self, horizon: float, rtol: float = 0.0, span: float | None = None) -> Sampling:
        """Exact to rounding, or to rtol if that is cheaper.

        With a `span`, modes are used wherever they serve over it.
        """
        return self._flow_from(self.initial, horizon, rtol, span)

    def _flow_from(
        self, initial: Array, horizon: float, rtol: float, span: float | None
    ) -> Sampling:
        parts = self.left, self.right, self.source, initial, horizon
        if self.is_diagonal:
            return ModalFlow(*parts)
        pieces, policy = len(self.source.values), current().resources
        pays = span or pieces >= _FEWEST_PIECES or (pieces and max(self.sizes) >= policy.many_modes)
        needed = ladder_bytes(self.left, self.right, self.source, _USUAL_LEVELS)
        if is_huge := pieces and needed > policy.huge_ladder:
            rtol *= MARGIN**2  # the error estimate, with modes of its own, shows what that costs
        if pays and (modes := self._modes(span or horizon, rtol)):
            return ModalFlow(*parts, modes)
        return StreamedFlow(*parts) if is_huge else Flow(*parts)

    @property
    def schur(self) -> SchurForm:
        return SchurForm(*self.left.schur, *self.right.schur)

    def _by_schur(self, constant: Array) -> Array:
        schur = self.schur
        return schur.from_schur(schur.solve(0.0, schur.to_schur(constant)))

    def _defect(self, core: Array, constant: Array) -> Array:
        return self.left.T @ core + core @ self.right.T.T + constant

    def _correction(self, core: Array, constant: Array) -> Array:
        return self._by_schur(self._defect(core, constant))

    def _solve_algebraic(self, constant: Array) -> Array:
        """G with T_A G + G T_B^T + constant = 0.

        The Schur vectors spread rounding evenly. Refinement keeps it small where G is small, and
        mends slow modes whose rates are near eps |T|.
        """
        core, last = self._by_schur(constant), np.inf
        for _ in range(_MOST_REFINEMENTS):
            correction = self._correction(core, constant)
            if (size := norm(correction)) > 0.9 * last:
                break
            core, last = core + correction, size
            if not size > _REFINED * norm(core):
                break
        return core

    def steady_error(self, core: Array) -> Array:
        """What refinement would still add to a steady state, however slowly it converges."""
        if self.is_diagonal:
            return np.zeros_like(core)
        correction = self._correction(core, self.forcing(np.zeros(1))[0])
        removed = self._correction(correction, np.zeros_like(core))
        return correction * max(float(ratio(norm(correction), norm(removed))), 1)

    @functools.cached_property
    def _algebraic(self) -> Array:
        return self._solve_algebraic(self.forcing(np.zeros(1))[0])

    def steady_state(self) -> Array:
        if not (nearby := self.nearby):
            return self._algebraic
        core = nearby.steady_state()  # whose Schur form gives the change to first order
        return core + nearby._by_schur(self._defect(core, self.forcing(np.zeros(1))[0]))

    def may_not_settle(self) -> bool:
        """Whether a Ritz value does not decay, which is no proof if A is non-normal."""
        sides = self.left, self.right
        if not all(self.sizes):
            return False
        # LAPACK gives a 2 x 2 block of the Schur form equal diagonal entries.
        rates = [np.diag(side.T if self.is_diagonal else side.schur[0]).max() for side in sides]
        return bool(sum(rates) >= -EIGENVALUE_ROUNDING * sum(norm_bound(side.T) for side in sides))

    def least_decay(self, times: Array, horizon: float, allowed: Array) -> float:
        """At which a mode outside the bases gathers no more than the allowed errors.

        A slow mode's share of the source is at most the residual of (z - A) x = E, for z near 0.
        """
        z, residuals = 0.0 if self.recurrence else float(ratio(1, times[-1] or horizon)), []
        for side in (self.left, self.right):
            try:
                residuals.append(
                    side.H @ np.linalg.solve(z * np.eye(side.size) - side.T, side.source)
                )
            except np.linalg.LinAlgError:  # such a mode is in sight
                return 0.0
        S = self.source.at(horizon * _SAMPLED_SHARES)
        rates = ratio(norms(residuals[0] @ S @ residuals[1].T).max(), allowed)
        return float(rates.max(where=(rates * times > 1) | bool(self.recurrence), initial=0))

    def escape(self, flow: Sampling) -> Breakdown | None:
        """Why the flow has become infinite, unless it has only overflowed."""
        return None

    def missing_steady_state(self) -> Breakdown | None:
        """The same for the steady state."""
        return None

    def term_norms(self, cores: Array, kind: Norm) -> Array:
        """Of those beside the source that set the residual's scale: A X N of a structure."""
        sizes = np.zeros(len(cores))
        if self.left.is_second_order:
            sizes = self.solution_norms(self.left.T @ cores, kind)
        if self.right.is_second_order and not self.is_lyapunov:
            sizes = np.maximum(sizes, self.solution_norms(cores @ self.right.T.T, kind))
        return sizes

    def solution_norms(self, cores: Array, kind: Norm) -> Array:
        """|M X N|."""
        return norms(self.right.times_mass(transposed(self.left.times_mass(cores))), kind)

    def rough_solution_norms(self, cores: Array) -> Array:
        return rough_norms(self.left.mass, cores, self.right.mass)

    def residual(self, cores: Array, kind: Norm) -> Array:
        """|R| by the formula R = -M Q_A H_A G V_B^T N - M V_A G H_B^T Q_B^T N.

        It follows from the Arnoldi relations alone, and so assumes exact linear solves.
        """
        left, right = self.left, self.right
        rows, columns = left.H @ cores, cores @ right.H.T
        if left.R is None and right.R is None:  # the two terms are orthogonal on both sides
            combine = np.hypot if kind == "fro" else np.maximum
            return combine(norms(rows, kind), norms(columns, kind))
        # -R = M [Q_A, V_A G H_B^T] (N^T [V_B G^T H_A^T, Q_B])^T, a product of two thin blocks.
        left_tail, left_inside = _thin_blocks(left, columns)
        right_tail, right_inside = _thin_blocks(right, transposed(rows))
        first, second = _r_factors(left_tail, left_inside), _r_factors(right_inside, right_tail)
        return norms(first @ transposed(second), kind)

    def true_residual(
        self,
        defects: tuple[Defects, Defects],
        times: Array,
        cores: Array,
        misfit: Array | None = None,
    ) -> Array:
        """Small matrices with the norms of R, with nothing assumed of the linear solves.

        With D = A V - M V T and d = E - M V E_m on each side,

            -R = (D_A G + d_A S F_m^T - M V_A misfit) V_B^T N + M V_A G D_B^T + E S d_B^T,

        where misfit = G' - rhs(G) if the cores do not solve the small equation. Each term is small
        by itself, so nothing cancels.
        """
        left, right = defects
        rows, columns = slice(len(left.basis)), slice(len(right.basis))
        S = self.source.at(times)
        first = left.relation @ cores + left.source @ S @ self.right.source.T
        if misfit is not None:
            first[:, rows] -= left.basis @ misfit / (1 + self.is_lyapunov)
        if self.is_lyapunov:  # then the terms pair up as transposes
            half, residuals = first @ right.basis.T, left.source @ S @ right.source.T
            residuals[:, :, columns] += half
            residuals[:, rows] += transposed(half)
            return residuals
        E = left.source.copy()
        E[rows] += left.basis @ self.left.source

        residuals = E @ S @ right.source.T
        residuals[:, :, columns] += first @ right.basis.T
        residuals[:, rows] += left.basis @ cores @ right.relation.T
        return residuals

    def beyond_formula(self, defects: tuple[Defects, Defects], times: Array, cores: Array) -> Array:
        """A bound on how far the true residual is from the formula, at k^2 for each core."""
        (left, right), S = defects, self.source.at(times)
        M, N = self.left.mass_norm, self.right.mass_norm
        rows, columns = (
            np.array([column_norms(core) for core in stack]) for stack in (transposed(cores), cores)
        )
        of_relations = N * rows @ left.noise + M * columns @ right.noise
        dE, dF = norm(left.source), norm(right.source)
        E, F = M * norm(self.left.source) + dE, N * norm(self.right.source)
        return of_relations + norms(S) * (dE * F + E * dF)

    def rounding_floor(self, cores: Array) -> Array:
        """The residual that rounding the bases alone causes: about eps (|A| + |B|) |X|."""
        from_right = rough_norms(self.left.mass, cores * self.right.rounding, None)
        if self.is_lyapunov:  # the cores are symmetric
            return 2 * EPS * from_right
        from_left = rough_norms(self.right.mass, transposed(cores) * self.left.rounding, None)
        return EPS * (from_left + from_right)

    def sensitivity(self, times: Array, cores: Array) -> Array:
        """By how much |R| can change with |G|: |A V| |N V| + |M V| |B V| + |M V| |N V| / u."""
        M, A = self.left.mass_norm, self.left.operator_norm
        N, B = self.right.mass_norm, self.right.operator_norm
        return A * N + M * B + M * N / times


def _thin_blocks(side: Projection, stack: Array) -> tuple[Array, Array]:
    """Small matrices for M Q and for M V stack, one of each for every matrix of the stack."""
    R = np.eye(side.size + len(side.H)) if side.R is None else side.R
    tail = np.broadcast_to(R[:, side.size :], (len(stack), len(R), len(side.H)))
    return tail, R[:, : side.size] @ stack


def _r_factors(*stacks: Array) -> Array:
    joined = np.concatenate(stacks, axis=2)
    return np.linalg.qr(joined, mode="r") if joined.size else joined
