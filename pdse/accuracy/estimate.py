"""An estimate of the error of a candidate, from a larger model of each side.

The error solves the equation with the source -R, and R is made of the defects D = A V - M V T. So
each side's model has the basis U = [V, Q, ...], on which A is known, and a few *outer* states for
the response of all other modes: the probes (p M - A)^-1 D, which come from A itself, and the
states of a pilot solve. The larger equation is solved, and the estimate is its distance from the
candidate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from ..base.arrays import (
    EPS,
    Array,
    column_norms,
    is_symmetric,
    norm,
    norms,
    ratio,
    rough_norms,
    sketched,
    symmetric_part,
)
from ..base.interruption import interruption_point
from ..base.policy import GALERKIN
from ..base.stacks import chunks
from ..dense.completion import Border, direct_error, sizes_with_direct_part
from ..dense.modal import ModalFlow
from ..dense.modes import MARGIN
from ..dense.projection import DRAWS, Evidence, Outer, Probe, Projection, Survey
from ..equations.sylvester import ProjectedSylvester
from ..equations.trajectory import Trajectory
from .candidate import Candidate, gain_sizes

# For the draws by turns, any factor but a power of two: other steps make other rounding errors.
# With these, the last output time is five to seven of the eight uniform steps, and cheap to reach.
_OTHER_HORIZONS = 8 / 6, 8 / 7, 8 / 5

# Multiplies a block by the larger model's cores less the candidate's.
_Differences: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class ErrorEstimate:
    """Frobenius norms at each output time."""

    size: Array  # of X
    peak: Array  # the largest so far
    projection: Array  # the error from the spaces, the linear solves and rounding
    hidden: Array  # the part of that which a pilot has shown
    truncation: Array
    fit: Array  # of S(t)
    stepping: Array  # in time
    reach: Array  # the most that it changes by, if X changes by its own norm

    @property
    def controlled(self) -> Array:
        """The error without that of a time stepper, whose dt is the user's."""
        return self.projection + self.truncation + self.fit

    @property
    def relative(self) -> Array:
        return ratio(self.controlled + self.stepping, self.size)

    def at_least(self, bound: Array, allowed: Array) -> ErrorEstimate:
        """With what a mode outside the bases may hide, where that is more than is allowed."""
        hidden = np.where(bound > allowed, bound, 0)
        return replace(self, projection=np.maximum(self.projection, hidden))


@dataclass(frozen=True)
class _Model:
    projection: Projection
    R_factors: list[Array]  # for the norm of a combination of its states, in each system of units
    piloted: slice  # the states of a pilot


def _model(
    survey: Survey, evidence: Evidence, probe: Probe, is_diagonal: bool, draw: int
) -> _Model:
    inner, defects = survey.larger, evidence.defects[-1]
    # What the products with the factor have shown of T's rounding, and a unit of it in each entry.
    random = np.random.default_rng(draw).standard_normal
    T, source, initial = (
        x * (1 + EPS * random(x.shape)) for x in (inner.T, inner.source, inner.initial)
    )
    rows, columns = defects.relation_inside.shape
    if draw and defects.resampled:
        T[:rows, :columns] += defects.resampled[draw - 1]
    else:  # signs alone would often repeat, where few columns matter
        T[:rows, :columns] += defects.relation_inside * (random(columns) if draw else 1)
    anew = random() if draw > 1 else draw
    source[:rows] += defects.source_inside + anew * defects.source_rounding
    initial[:rows] += defects.initial_inside
    if is_diagonal and is_symmetric(inner.T):  # then its modes cost little
        T = symmetric_part(T)

    # An outer state is the size of its share of the error, unless that would dwarf T.
    lengths = column_norms(probe.R_factors[-1])
    limits = ratio(max(norm(T), abs(probe.rate)), column_norms(probe.relation.T))
    scales = np.where(limits > 0, np.minimum(lengths, limits), lengths)
    used = (scales > 0) & np.hstack([probe.relation, probe.source, probe.initial]).any(axis=1)
    scales = scales[used, None]

    outer = [
        Outer(
            probe.rate * np.eye(len(scales)),
            scales * probe.relation[used],
            scales * probe.source[used],
            scales * probe.initial[used],
            [R[:, used] / scales.T for R in probe.R_factors],
            probe.outputs[used] / scales,
        )
    ]
    outer = [evidence.piloted, *outer] if evidence.piloted else outer
    larger = la.block_diag(T, *(one.T for one in outer))
    larger[len(T) :, :columns] = np.vstack([one.relation for one in outer])
    source = np.vstack([source, *(one.source for one in outer)])
    initial = np.vstack([initial, *(one.initial for one in outer)])
    P = inner.outputs * (1 + EPS * random(inner.outputs.shape))
    P[:columns] += defects.outputs
    P = np.vstack([P, *(one.outputs for one in outer)])  # which see the outer states too
    projection = replace(Projection.exact(larger, source, initial, P), outer=len(larger) - len(T))
    by_units = zip(survey.R_factors, *(one.R_factors for one in outer), strict=True)
    piloted = slice(len(T), len(larger) - len(scales))
    return _Model(projection, [la.block_diag(*factors) for factors in by_units], piloted)


@np.errstate(all="ignore")
def estimate_error(candidate: Candidate, evidence: Sequence[Evidence]) -> list[ErrorEstimate]:
    """Of X in the user's units, of each row of a gain, and of X in any balanced units."""
    estimates = list[ErrorEstimate]()
    for until in sorted({probe.until for side in evidence for probe in side.probes}, reverse=True):
        probes = [[probe for probe in side.probes if probe.until >= until][-1] for side in evidence]
        sharper = _largest_draw(candidate, evidence, probes)
        is_early = candidate.criterion.times <= until
        estimates = [
            replace(old, projection=np.where(is_early, new.projection, old.projection))
            for old, new in zip(estimates or sharper, sharper, strict=True)
        ]
    removed = sum(side.removal_error for side in evidence)
    return [replace(one, projection=one.projection + removed * one.size) for one in estimates]


def _largest_draw(
    candidate: Candidate, evidence: Sequence[Evidence], probes: Sequence[Probe]
) -> list[ErrorEstimate]:
    """What one mode amplifies of rounding is a single random number, which may come out near 0.

    All of k draws are w times too small with a probability of about w^-k.
    """
    largest = _estimate(candidate, evidence, probes, draw=0)
    may_amplify = evidence[0].abscissa + evidence[-1].abscissa > 0 or any(
        side.piloted or side.defects[-1].resampled for side in evidence
    )
    if not (may_amplify or candidate.findings.clearance < 1):
        return largest
    for draw in range(1, DRAWS):
        pairs = list(zip(largest, _estimate(candidate, evidence, probes, draw), strict=True))
        largest = [replace(a, projection=np.maximum(a.projection, b.projection)) for a, b in pairs]
        if all(np.allclose(a.controlled, b.controlled, rtol=0.1, atol=0) for a, b in pairs):
            break  # rounding plays no part
    return largest


def with_direct_part(
    estimate: ErrorEstimate,
    candidate: Candidate,
    evidence: Sequence[Evidence],
    borders: Sequence[Border],
) -> ErrorEstimate:
    """Beside all of X, in which that part may outweigh the rest or cancel it."""
    trajectory = candidate.trajectory
    S = trajectory.equation.source.at(trajectory.times)
    rest, whole = sizes_with_direct_part(candidate.cores, trajectory.times, S, borders)
    size = np.where(whole < rest, ratio(whole, rest) * estimate.size, np.fmax(estimate.size, whole))
    removed = sum(side.removal_error for side in evidence) * np.fmax(size - estimate.size, 0)
    peak = np.fmax(estimate.peak, size)
    projection = estimate.projection + removed + direct_error(trajectory.times, S, borders)
    return replace(estimate, size=size, peak=peak, projection=projection)


def _estimate(
    candidate: Candidate,
    evidence: Sequence[Evidence],
    probes: Sequence[Probe],
    draw: int,
) -> list[ErrorEstimate]:
    interruption_point()
    trajectory = candidate.trajectory
    is_diagonal = trajectory.equation.is_diagonal
    sides = zip(candidate.surveys, evidence, probes, strict=True)
    models = [_model(*side, is_diagonal, draw) for side in sides]
    left, right = models[0], models[-1]
    equation = trajectory.equation.for_estimate(left.projection, right.projection)
    horizon = _OTHER_HORIZONS[draw % len(_OTHER_HORIZONS)] * trajectory.horizon
    larger = replace(trajectory, equation=equation, horizon=horizon)
    if is_diagonal:  # the candidate's own allowance, for a somewhat longer span and a larger |T|
        larger = replace(larger, rtol=3 * MARGIN * trajectory.rtol, prefers_modes=True)
    differences = _differences(larger, trajectory)
    users, *balanced = (
        _in_norm(candidate, differences, factors, (left.piloted, right.piloted))
        for factors in zip(left.R_factors, right.R_factors, strict=True)
    )
    gains = _of_gains(candidate, differences, left, users, probes[0].is_blind)
    if gains and trajectory.has_steady_state and draw == 0:
        largest = int(np.argmax([row.size[-1] for row in gains]))
        gains[largest] = _if_stabilizing(gains[largest], candidate, equation)
    return [users, *gains, *balanced]


def _if_stabilizing(
    row: ErrorEstimate, candidate: Candidate, larger: ProjectedSylvester
) -> ErrorEstimate:
    """A huge gain may meet rtol and still leave the loop unstable. Then it counts as all wrong."""
    core = candidate.cores[-1]
    if larger.keeps_loop_stable(core - candidate.dropped[-1]):
        return row
    whole = np.isinf(candidate.trajectory.times) * row.size
    if larger.keeps_loop_stable(core):
        return replace(row, truncation=np.maximum(row.truncation, whole))
    return replace(row, projection=np.maximum(row.projection, whole))


def _differences(larger: Trajectory, own: Trajectory) -> _Differences:
    equation, (rows, columns) = larger.equation, own.equation.sizes
    if not (np.isfinite(equation.left.T).all() and np.isfinite(equation.right.T).all()):
        return lambda block: np.full((len(own.times), equation.sizes[0], block.shape[1]), np.inf)
    is_plain = larger.prefers_modes and equation.source.is_constant and not larger.has_steady_state
    if not (is_plain and isinstance(flow := larger.flow, ModalFlow)):
        larger.cores[:, :rows, :columns] -= own.cores
        return larger.cores.__matmul__

    def by_modes(block: Array) -> Array:
        images = flow.march_times(own.times, block)
        images[:, :rows] -= own.cores @ block[:columns]
        return images

    return by_modes


def _only(block: Array, rows: slice) -> Array:
    result = np.zeros_like(block)
    result[rows] = block[rows]
    return result


def _of_gains(
    candidate: Candidate,
    differences: _Differences,
    model: _Model,
    of_X: ErrorEstimate,
    is_blind: bool,
) -> list[ErrorEstimate]:
    """X P can be far smaller than |X| |P|, so an X that is right in norm does not vouch for it."""
    W, R_of_P = candidate.output.gains, candidate.surveys[0].R_of_outputs
    if W is None or R_of_P is None:
        return []
    cores, side, R = candidate.cores, candidate.trajectory.equation.left, model.R_factors[0]
    P, larger, own = side.outputs @ W, model.projection.outputs @ W, slice(side.size)

    def sizes(stack: Array, rows: slice = slice(None)) -> Array:
        return np.array([column_norms(R[:, rows] @ one) for one in stack])

    size, errors = gain_sizes(R[:, own], cores @ P), differences(larger)
    errors[:, own] += cores @ (larger[own] - P)
    hidden = np.hypot(
        sizes(errors[:, model.piloted], model.piloted),
        sizes(differences(_only(larger, model.piloted))),
    )
    lengths = column_norms(R_of_P @ W)
    # Without a solve, an error outside the basis may be anywhere, and so just where P is.
    outside = np.eye(len(larger))[:, side.size : None if is_blind else 0]
    anywhere = np.outer(norms(R @ differences(outside)), lengths)
    gross = np.outer(of_X.peak, lengths)
    parts = (
        size,
        np.maximum(size, GALERKIN.rounded_gain * gross),
        sizes(errors) + 2 * EPS * sizes(np.abs(cores) @ np.abs(P), own) + anywhere,
        hidden + anywhere,
        sizes(candidate.dropped @ P, own),
        ratio(of_X.fit, of_X.size)[:, None] * size,
        0 * size,
        np.outer(of_X.size, lengths),
    )
    return [ErrorEstimate(*row) for row in zip(*(part.T for part in parts), strict=True)]


def _in_norm(
    candidate: Candidate,
    differences: _Differences,
    R: tuple[Array, Array],
    piloted: tuple[slice, slice],
) -> ErrorEstimate:
    trajectory, cores = candidate.trajectory, candidate.cores
    is_stepped = cores is not trajectory.cores

    right = sketched(R[1])
    errors = differences(right.T)

    def sizes(stack: Array) -> Array:
        return rough_norms(R[0][:, : stack.shape[1]], stack, right[:, : stack.shape[2]])

    def lengths_of(side: int) -> Array:
        """Of the factor's columns, if nothing cancelled in forming them from the basis."""
        rotation, rank = candidate.truncation.rotation(side)
        return column_norms(column_norms(R[side][:, : len(rotation)])[:, None] * rotation[:, :rank])

    # Storing X rounds each term of its factors' product.
    lengths, stored = np.outer(lengths_of(0), lengths_of(1)), candidate.truncation.cores
    parts = [
        (
            sizes(trajectory.cores[at]),
            norms(R[0] @ errors[at]) + 2 * EPS * norms(lengths * stored[at]),
            sizes(candidate.dropped[at]),
            sizes(cores[at] - trajectory.cores[at]) if is_stepped else np.zeros(len(cores[at])),
        )
        for at in chunks(cores)
    ]
    size, projection, truncation, stepping = map(np.concatenate, zip(*parts, strict=True))
    if trajectory.has_steady_state:  # the larger equation would repeat that error, and hide it
        projection[np.isinf(trajectory.times)] += sizes(trajectory.steady_error[None])
    rows, columns = piloted
    hidden = np.hypot(
        norms(R[0][:, rows] @ errors[:, rows]),
        norms(R[0] @ differences(_only(right.T, columns))) if columns.stop > columns.start else 0,
    )
    # What feedback has removed leaves no rounding of the data behind.
    peak = trajectory.largest(size, sizes) if trajectory.equation.is_linear else size
    fit = _fit_error(trajectory, R)
    return ErrorEstimate(size, peak, projection, hidden, truncation, fit, stepping, size)


def _fit_error(trajectory: Trajectory, R: tuple[Array, Array]) -> Array:
    """The sum over the pieces of S of their errors, each times the flow's gain since."""
    equation, errors = trajectory.equation, np.zeros(len(trajectory.times))
    source = equation.source
    if source.is_constant or not source.errors.any():
        return errors
    lags, gains = _source_gains(equation, trajectory, R)
    logarithms = np.log(np.clip(gains, 1e-300, 1e300))
    integrals = np.cumsum([0, *np.diff(lags) * (gains[1:] + gains[:-1]) / 2])
    densities = source.errors / np.diff(source.edges)
    for index, time in enumerate(trajectory.times):
        ages = np.maximum(time - source.edges, 0)
        at_edges = np.exp(np.interp(ages, lags, logarithms))
        # Not the ages' differences, in which a short piece at the start would be lost.
        lengths = np.diff(np.minimum(source.edges, time))
        weights = np.maximum(at_edges[1:], at_edges[:-1]) * lengths
        # A piece that is longer than the flow's memory counts only as far as that reaches.
        errors[index] = densities @ np.minimum(weights, np.interp(ages[:-1], lags, integrals))
    errors += equation.recurrence * errors[-1]
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def _source_gains(
    equation: ProjectedSylvester, trajectory: Trajectory, R: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Lags u, and for each a bound on |e^{uA} E dS F^T e^{uB}| over the error of the fit."""
    lags, gains = [], []
    rows, columns = equation.sizes
    for lag, *responses in trajectory.flow.source_responses(
        (sketched(R[0][:, :rows]), sketched(R[1][:, :columns]))
    ):
        left, right = map(column_norms, responses)
        lags.append(lag)
        gains.append(ratio(np.outer(left, right), equation.source.scales).max(initial=0))
    return np.array(lags), np.array(gains)
