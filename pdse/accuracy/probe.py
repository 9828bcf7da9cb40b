"""Asking A itself how large an error the defects of a projection cause."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, gram_factor, norm, sure_svd
from ..base.interruption import interruptibly, interruption_point
from ..base.policy import PILOT
from ..dense.projection import LoopRate, Outer, Probe, Projection, Survey
from ..krylov.pencil import Pencil
from ..krylov.space import Space
from ..linalg import block_vectors
from ..linalg.block_vectors import combine, hstack, subtract
from ..prepare.frame import Frame
from ..prepare.side import SideData
from ..solvers.context import Singular, SolveFailed
from ..spectrum.modes import UnstableModes
from ..spectrum.pilot import Response

# Chosen: the factorization at hand serves for rates within this factor.
_REUSE = 30.0
# Chosen: without solves, the probe is the defect itself. That would bound the error if all outer
# modes were as slow as the slowest, so a share of it is enough beside steps ahead.
_SHARE_WITHOUT_SOLVES = 0.1
# Chosen: the products that then look ahead in their place, at least and as a share of the steps.
_FEWEST_AHEAD, _SHARE_AHEAD = 12, 1 / 8
_ROUGH = 0.1  # chosen: the relative error that a probe may have, where nothing amplifies it
_SKEW = 0.3  # chosen: the share of T - T^T in T from which a side counts as oscillatory


@dataclass(frozen=True)
class ProbeRates:
    """The rates that matter for one side's probe."""

    abscissa: float  # the largest real part of an eigenvalue that is known of this side
    other: float  # the same of the other side, or of the closed loop that takes its place
    until: float  # the last output time that the probe is for
    is_slowest: bool = False  # whether no mode decays more slowly than that eigenvalue
    needs_far_field: bool = False  # whether the response must be right after a long path

    @property
    def slowest(self) -> float:
        return 1 / self.until

    @property
    def outer(self) -> float:
        """The growth rate of the outer modes. Its sum with the other side's keeps its sign."""
        decay = min(-self.abscissa, -self.abscissa - self.other)
        return self.abscissa + (1 - 1 / PILOT.slower) * max(decay, 0) * (not self.is_slowest)

    @property
    def frequency(self) -> float:
        """The z at which X samples this side's resolvent, at the least."""
        return max(abs(self.other), self.slowest)

    @property
    def shift(self) -> float:
        """p: near 0, where the response is largest, but to the right of any growth."""
        return max(self.slowest, abs(self.other) / PILOT.slower, 1.5 * self.abscissa)

    def is_served_by(self, pole: complex) -> bool:
        lowest = (
            1.2 * self.abscissa if self.abscissa > 0 else self.frequency / _REUSE + self.abscissa
        )
        highest = 2 * self.shift if self.needs_far_field else _REUSE * self.frequency
        return not pole.imag and lowest < pole.real <= highest


def _r_factors(pencil: Pencil, frame: Frame, U: Array) -> list[Array]:
    """Of a basis that is orthonormal in the pencil's inner product."""
    own = np.eye(U.shape[1])
    if pencil.is_weighted and not (pencil.is_second_order and frame.changes_norms):
        own = gram_factor(block_vectors.gram(pencil.team, U))
    if frame.changes_norms:
        groups = interruptibly(block_vectors.groups(len(own) or 1))
        restored = hstack(*(frame.restore(U[:, at]) for at in groups))
        return [block_vectors.r_factor(pencil.team, restored), own]
    return [own]


def survey(space: Space, frame: Frame, unstable: UnstableModes | None) -> Survey:
    """The projection on all of U, or on a larger basis if the space has no solves or oscillates."""
    if unstable:
        return _survey(space, frame, unstable)
    return space.pencil.remembered(
        lambda: _survey(space, frame, None), lambda: ("survey", *frame.marks(space.arnoldi))
    )


def _survey(space: Space, frame: Frame, unstable: UnstableModes | None) -> Survey:
    pencil, arnoldi, user = space.pencil, space.arnoldi, None
    if frame.changes_norms:
        V = arnoldi.basis.columns[:, : arnoldi.size]
        R = block_vectors.r_factor(
            pencil.team, frame.weigh(pencil.apply_mass(arnoldi.basis.columns))
        )
        interruption_point()
        rounding = block_vectors.column_norms(pencil.team, frame.weigh(pencil.gross(V)))
        user = replace(arnoldi.projection(), R=R, rounding=rounding)
        interruption_point()
    # An error that oscillates is resonant, which no solve with a real shift shows.
    T = arnoldi.rough_relation[: arnoldi.size]
    ahead = _FEWEST_AHEAD if norm(T - T.T) > _SKEW * norm(T) else 0
    if space.poles.pole is None and not space.is_of_polynomials:
        ahead = max(_FEWEST_AHEAD, int(_SHARE_AHEAD * space.steps))
    with arnoldi.looking_ahead(ahead):
        factors = _r_factors(pencil, frame, arnoldi.basis.columns)
        whole = arnoldi.whole_projection()
        if unstable:
            whole = replace(whole, T=unstable.made_exact(arnoldi, whole.T))
        R = pencil.dual_r_factor(arnoldi.outputs)
        return Survey(whole, factors, user, unstable is not None, R)


def in_closed_loop(found: Probe, rates: list[LoopRate]) -> list[Probe]:
    """The probe, with the closed loop's rates for its outer modes."""
    return [
        replace(found, rate=ProbeRates(one.rate, one.rate, one.until).outer, until=one.until)
        for one in rates
    ]


def probe(
    space: Space,
    given: SideData,
    side: Projection,
    directions: Array,
    rates: ProbeRates,
    unstable: UnstableModes | None,
    pilot: Response | None,
    clearance: float,
) -> tuple[Probe, Outer | None]:
    """The response to the defects, of which that of the relation is taken in some directions."""
    arnoldi, pencil, poles, U = (
        space.arnoldi,
        space.pencil,
        space.poles,
        space.arnoldi.basis.columns,
    )
    V, tail = np.hsplit(U, [side.size])
    # H has the rank of one block, even if the projection is on fewer columns than there are.
    mixing = pencil.team.on_root(_range_of, side.H, arnoldi.tail.shape[1] or len(side.H))
    H = mixing.T @ side.H
    claimed = side.to_basis(np.vstack([side.T @ directions, mixing @ (H @ directions)]))
    initial = subtract(arnoldi.initial.copy("F"), V, side.to_basis(side.initial))
    random = pencil.A.probe(seed=7)
    errors = given.caveats.source_error, given.caveats.initial_error
    dE, dZ = (0 if error is None else error[:, None] * random for error in errors)
    initial += dZ
    inside = pencil.apply_mass(
        hstack(
            combine(tail, mixing),
            combine(U, claimed),
            combine(V, side.to_basis(side.source)),
            initial,
        )
    )
    of_tail, of_relation, of_source, of_initial = np.hsplit(
        inside, np.cumsum([len(H), directions.shape[1], side.source.shape[1]])
    )
    noise = pencil.apply(combine(V, side.to_basis(directions))) - of_relation
    # A defect of a unit of rounding may itself be rounded to zero, so one is added.
    rounding = EPS * random
    noise += rounding * of_relation
    of_source = arnoldi.source - of_source + rounding * of_source + dE
    defects = hstack(of_tail, noise, of_source, of_initial)

    interruption_point()
    with pencil.solvers.unrecorded():
        response = None
        if arnoldi.is_complete:  # then the model inside is A itself
            response = 0 * defects
        elif poles.pole is not None or (rates.needs_far_field and poles.may_solve):
            try:
                is_rough = not (rates.needs_far_field or pilot or unstable)
                response = _solve(pencil, defects, rates, poles.pole, _ROUGH * is_rough)
            except Singular:  # then A amplifies by about 1 / eps, more than a pilot can follow
                response, pilot = pencil.solve_mass(defects) / EPS if pilot else None, None
            except SolveFailed:
                pass
        if is_blind := response is None:
            share = 1.0 if space.is_of_polynomials else _SHARE_WITHOUT_SOLVES
            response = share * pencil.solve_mass(defects)
    interruption_point()
    response = arnoldi.basis.without_missed(response)
    if unstable:  # the survey has those
        response = unstable.removed_from(pencil, response)
    # The defect of Z is an error at once, as well as a cause of one later.
    vectors = hstack(response, initial)
    forcing = la.block_diag(
        np.vstack([H, directions.T]),
        np.eye(side.source.shape[1]),
        np.tile(np.eye(initial.shape[1]), (2, 1)),
    )
    relation, source, start = np.hsplit(forcing, np.cumsum([side.size, side.source.shape[1]]))
    piloted = None
    if pilot and not arnoldi.is_complete:
        loads = hstack(defects[:, : -initial.shape[1] or None], 0 * initial, of_initial)
        piloted = _piloted(
            space, given.frame, pilot, loads, (relation, source, start), H, clearance
        )
        if not pilot.is_at_rounding:  # then its own flow carries the part in its basis
            inside = block_vectors.inner(
                pencil.team, pilot.basis, pencil.apply_inner_product(vectors)
            )
            vectors = subtract(vectors, pilot.basis, inside)
    if given.frame.changes_norms:
        users = block_vectors.r_factor(pencil.team, given.frame.restore(vectors))
        factors = [users, pencil.own_r_factor(vectors)]
    else:
        factors = [block_vectors.r_factor(pencil.team, vectors)]
    outputs = arnoldi.observed(vectors)
    return Probe(
        rates.outer, relation, source, start, factors, outputs, rates.until, is_blind
    ), piloted


def _piloted(
    space: Space,
    frame: Frame,
    pilot: Response,
    loads: Array,
    forcing: tuple[Array, Array, Array],
    H: Array,
    clearance: float,
) -> Outer:
    """The pilot's states. The defects are `loads` times what V, E and Z put into `forcing`."""
    pencil, W = space.pencil, pilot.basis
    parts = block_vectors.inner(pencil.team, W, pencil.weigh(loads))
    # Noise outside the pilot's basis is amplified too, about as w is, which is noise as well.
    with pencil.solvers.unrecorded():
        outside = subtract(pencil.solve_mass(loads[:, len(H) :].copy("F")), W, parts[:, len(H) :])
    white = np.sqrt(np.abs(pencil.inner_diagonal()))[:, None]
    sizes = block_vectors.column_norms(pencil.team, white * outside) / math.sqrt(pencil.A.size)
    parts[:, len(H) :] += np.outer(pilot.start, sizes)
    relation, source, start = (parts @ one for one in forcing)
    # The space cannot tell where its remainder Q leads, so let that excite every mode in full.
    # Below the rounding floor H G is mostly noise, which has only its share of each.
    scale = max(PILOT.margin * clearance, 1 / (norm(pilot.start) or 1))
    signs = np.sign(np.random.default_rng(0).standard_normal(len(H)))
    relation += scale * np.outer(pilot.start, signs @ H)
    R_factors = _r_factors(pencil, frame, W)
    return Outer(pilot.T, relation, source, start, R_factors, space.arnoldi.observed(W))


def _range_of(H: Array, rank: int) -> Array:
    return sure_svd(H, full_matrices=False)[0][:, :rank]


def _solve(
    pencil: Pencil, defects: Array, rates: ProbeRates, pole: complex | None, error: float
) -> Array:
    """c (p M - A)^-1 defects, with c such that a slow mode keeps its size.

    An iteration may leave this relative error, if that is more than it would anyway.
    """
    held = pencil.solvers.cheapest_shift(pole)
    shift = max(rates.shift, 1e3 * EPS * pencil.top_rate)
    if held is not None and rates.is_served_by(held):
        shift = held.real

    def solve(shift: float) -> Array:
        factor = max(abs(rates.outer) + abs(rates.other), rates.slowest, shift - rates.outer)
        # The relative error is at most the residual's, times |A| over the slowest rate.
        enough = error * (shift - rates.outer) / (shift + pencil.top_rate)
        tolerance = pencil.solvers.context.accuracy.tolerance
        weight = tolerance / max(enough, tolerance)
        with pencil.team.together():
            return factor * pencil.solve_shifted(complex(shift), defects, weight)

    with suppress(SolveFailed):  # the shift may be an eigenvalue
        return solve(shift)
    return solve(max(1.7 * shift, rates.shift, 1e5 * EPS * pencil.top_rate))
