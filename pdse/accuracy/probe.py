"""Asking A itself how large an error the defects of a projection cause."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..base.arrays import EPS, Array, gram_factor, norm
from ..dense.projection import LoopRate, Probe, Projection, Survey
from ..krylov.pencil import Pencil
from ..krylov.space import Space
from ..linalg import block_vectors
from ..linalg.block_vectors import combine, hstack, subtract
from ..prepare.frame import Frame
from ..prepare.side import SideData
from ..solvers.context import Singular, SolveFailed
from ..spectrum.unstable import UnstableModes

# Chosen: the outer modes may decay so many times more slowly than the slowest Ritz value.
_SLOWER = 16.0
# Chosen: where nothing can amplify, the factorization at hand serves for rates within this factor.
_REUSE = 30.0
# Chosen: without solves, the probe is the defect itself. That would bound the error if all outer
# modes were as slow as the slowest, so a share of it is enough.
_SHARE_WITHOUT_SOLVES = 0.1
# Chosen: the products that then look ahead in their place, at least and as a share of the steps.
_FEWEST_AHEAD, _SHARE_AHEAD = 12, 1 / 8
_MOST_PROBES = 4  # chosen: each takes a factorization
_SKEW = 0.3  # chosen: the share of T - T^T in T from which a side counts as oscillatory
_AMPLIFIES = 30.0  # chosen: the gain of a probe from which earlier times get their own


@dataclass(frozen=True)
class ProbeRates:
    """The rates that matter for one side's probe."""

    abscissa: float  # the largest real part of an eigenvalue that is known of this side
    other: float  # the same of the other side, or of the closed loop that takes its place
    until: float  # the last output time that the probe is for
    is_dissipative: bool  # whether the side is known to amplify nothing, at these rates

    @property
    def slowest(self) -> float:
        return 1 / self.until

    @property
    def outer(self) -> float:
        """The growth rate of the outer modes. Its sum with the other side's keeps its sign."""
        decay = min(-self.abscissa, -self.abscissa - self.other)
        return self.abscissa + (1 - 1 / _SLOWER) * max(decay, 0)

    @property
    def frequency(self) -> float:
        """The z at which X samples this side's resolvent, at the least."""
        return max(abs(self.other), self.slowest)

    @property
    def shift(self) -> float:
        """p: near 0, where a non-normal A amplifies most, but to the right of any growth."""
        return max(self.slowest, abs(self.other) / _SLOWER, 1.5 * self.abscissa)

    def is_served_by(self, pole: complex) -> bool:
        highest = _REUSE * self.frequency if self.is_dissipative else 2 * self.shift
        lowest = (
            1.2 * self.abscissa if self.abscissa > 0 else self.frequency / _REUSE + self.abscissa
        )
        return not pole.imag and lowest < pole.real <= highest


def survey(space: Space, frame: Frame, unstable: UnstableModes | None) -> Survey:
    """The projection on all of U, or on a larger basis if the space has no solves or oscillates."""
    pencil, arnoldi, user = space.pencil, space.arnoldi, None
    if frame.changes_norms:
        V = arnoldi.basis.columns[:, : arnoldi.size]
        R = block_vectors.r_factor(
            pencil.team, frame.weigh(pencil.apply_mass(arnoldi.basis.columns))
        )
        rounding = block_vectors.column_norms(
            pencil.team, frame.weigh(pencil.row_sizes[:, None] * V)
        )
        user = replace(arnoldi.projection(), R=R, rounding=rounding)
    # An error that oscillates is resonant, which no solve with a real shift shows.
    T = arnoldi.rough_relation[: arnoldi.size]
    ahead = _FEWEST_AHEAD if norm(T - T.T) > _SKEW * norm(T) else 0
    if space.poles.pole is None:
        ahead = max(_FEWEST_AHEAD, int(_SHARE_AHEAD * space.steps))
    with arnoldi.looking_ahead(ahead):
        U = arnoldi.basis.columns
        factors = [np.eye(U.shape[1])]
        if pencil.is_weighted:
            factors = [gram_factor(block_vectors.inner(pencil.team, U, U))]
        if frame.changes_norms:
            factors.insert(0, block_vectors.r_factor(pencil.team, frame.restore(U)))
        whole = arnoldi.whole_projection()
        if unstable:
            whole = replace(whole, T=unstable.made_exact(arnoldi, whole.T))
        return Survey(whole, factors, user, has_exact_growth=unstable is not None)


def probes(
    space: Space,
    given: SideData,
    side: Projection,
    directions: Array,
    rates: ProbeRates,
    times: Array,
    unstable: UnstableModes | None,
) -> list[Probe]:
    """One for all output times, and more for early ones if A amplifies: it has not yet by then."""
    found = [_probe(space, given, side, directions, rates, unstable)]
    while found[-1].amplifies and len(found) < _MOST_PROBES:
        earlier = times[(times > 0) & (times < found[-1].until / _SLOWER)]
        if len(earlier) == 0:
            break
        found.append(
            _probe(space, given, side, directions, replace(rates, until=earlier[-1]), unstable)
        )
    return found


def in_closed_loop(found: list[Probe], rates: list[LoopRate]) -> list[Probe]:
    """The probes, with the closed loop's rates for their outer modes."""
    closed = []
    for until in sorted({p.until for p in found} | {r.until for r in rates}, reverse=True):
        probe = [found[0], *(one for one in found if one.until >= until)][-1]
        rate = [rates[0], *(one for one in rates if one.until >= until)][-1].rate
        closed.append(replace(probe, rate=ProbeRates(rate, rate, until, False).outer, until=until))
    return closed


def _probe(
    space: Space,
    given: SideData,
    side: Projection,
    directions: Array,
    rates: ProbeRates,
    unstable: UnstableModes | None,
) -> Probe:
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

    # A space that has needed no factorization gets one only if A may amplify.
    by_solves = poles.may_solve and not (poles.pole is None and rates.is_dissipative)
    with pencil.solvers.unrecorded():
        response = None
        if arnoldi.is_complete:  # then the model inside is A itself
            response = 0 * defects
        elif by_solves:
            response = _solve(pencil, defects, rates, poles.pole)
        if response is None:
            response = _SHARE_WITHOUT_SOLVES * pencil.solve_mass(defects)
    if unstable:  # the survey has those
        response = unstable.removed_from(pencil, response)
    # The defect of Z is an error at once, as well as a cause of one later.
    vectors = hstack(response, initial)
    forcing = la.block_diag(
        np.vstack([H, directions.T]),
        np.eye(side.source.shape[1]),
        np.tile(np.eye(initial.shape[1]), (2, 1)),
    )
    factors = [block_vectors.r_factor(pencil.team, vectors)]
    if given.frame.changes_norms:
        factors.insert(0, block_vectors.r_factor(pencil.team, given.frame.restore(vectors)))
    relation, source, start = np.hsplit(forcing, np.cumsum([side.size, side.source.shape[1]]))
    amplifies = not rates.is_dissipative and bool(
        np.any(_sizes(pencil, pencil.apply_mass(response)) > _AMPLIFIES * _sizes(pencil, defects))
    )
    outputs = arnoldi.observed(vectors)
    return Probe(rates.outer, relation, source, start, factors, outputs, rates.until, amplifies)


def _sizes(pencil: Pencil, block: Array) -> Array:
    return pencil.team.max(np.abs(block).max(axis=0, initial=0))


def _range_of(H: Array, rank: int) -> Array:
    return np.linalg.svd(H, full_matrices=False)[0][:, :rank]


def _solve(pencil: Pencil, defects: Array, rates: ProbeRates, pole: complex | None) -> Array | None:
    """c (p M - A)^-1 defects, with c such that a slow mode keeps its size; None if solves fail."""
    held = pencil.solvers.cheapest_shift(pole)
    shift = max(rates.shift, 1e3 * EPS * pencil.top_rate)
    if held is not None and rates.is_served_by(held):
        shift = held.real
    failure = None
    for attempt in (shift, max(1.7 * shift, rates.shift, 1e5 * EPS * pencil.top_rate)):
        factor = max(abs(rates.outer) + abs(rates.other), rates.slowest, attempt - rates.outer)
        try:
            with pencil.team.together():
                return factor * pencil.solve_shifted(complex(attempt), defects)
        except SolveFailed as error:
            failure = type(error)
    # One shift may lie on an eigenvalue. If two seem to, A amplifies by about 1 / eps.
    if failure is Singular and not rates.is_dissipative:
        return pencil.solve_mass(defects) / EPS
    return None
