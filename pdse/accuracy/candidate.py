"""A candidate for the answer: the cores at all output times, integrated and truncated."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto

import numpy as np
import scipy.linalg as la

from ..base.arrays import (
    EPS,
    Array,
    column_norms,
    norm,
    norms,
    ratio,
    rough_norms,
    sample_indices,
    symmetric_part,
    tight_norm_bound,
    transposed,
    triangular_factor,
)
from ..dense.projection import Survey
from ..dense.realization import needs_all
from ..dense.span import Run, Span, runs_of
from ..dense.truncation import Truncation, compress, cut, in_whole_bases, keep_semidefinite
from ..equations.integrators import Integrator
from ..equations.trajectory import Magnitudes, Trajectory, evaluate
from ..errors import PdseError
from .criterion import Criterion, tolerance_less_rounding

_FAINT = 0.01  # chosen: above this share, X's own tolerance nearly covers a gain
_EXACT = 1e-13  # chosen: an interpolated core stays semidefinite, as far as `factors` can tell
_SAMPLED_CORES = 4  # chosen: output times whose directions are probed


class Coordinates(IntEnum):
    """Those in which the projected equation is solved. Each is the remedy for the one before."""

    CHEAPEST = auto()  # the eigenbases, where they serve
    ARNOLDI = auto()
    GRADED = auto()


@dataclass(frozen=True)
class Solves:
    """Of the linear solves that have built the bases."""

    worst_residual: float = 0.0  # relative
    are_exact: bool = True  # but for rounding, as with a factorization
    can_tighten: bool = False
    can_step_singly: bool = False  # whether the bases could be built again step by step
    keep_relation: bool = True  # Arnoldi's, in all directions
    restarts: int = 0


@dataclass(frozen=True)
class Findings:
    """What the latest test, and earlier candidates, have shown that bears on the verdict."""

    solves: Solves = Solves()
    is_stalled_at_floor: bool = False
    is_stalled_on_solves: bool = False
    overflows: bool = False
    clearance: float = 1.0  # the residual formula over its rounding floor, at most 1
    excesses: tuple[float, ...] = ()  # of the candidates that larger spaces were to mend
    can_refit: bool = True
    can_truncate_less: bool = True
    coordinates: Coordinates = Coordinates.CHEAPEST


@dataclass(frozen=True)
class Output:
    """How the user wants the cores made."""

    integrator: Integrator
    span: float  # of which a default time step is a fraction
    truncate: float | None
    is_bounded: bool = False  # the error bound takes the flow to be exact but for rounding
    is_dense: bool = False  # whether the bases must serve all times
    is_reduced: bool = False  # whether a model will be projected on them
    gains: Array | None = None  # W, if each column of X P W must be right by itself


@dataclass(frozen=True)
class View:
    """The equation, and the test on it, with the norms of one system of units."""

    criterion: Criterion
    trajectory: Trajectory
    magnitudes: Magnitudes  # of the candidate's cores


@dataclass(frozen=True)
class Candidate:
    views: list[View]  # in the user's units, and then in the balanced ones if they differ
    surveys: Sequence[Survey]  # by side
    output: Output
    findings: Findings
    cores: Array  # by the user's integrator
    truncation: Truncation
    time_error: float

    @property
    def criterion(self) -> Criterion:
        return self.views[-1].criterion

    @property
    def trajectory(self) -> Trajectory:
        return self.views[-1].trajectory

    @functools.cached_property
    def dropped(self) -> Array:
        """What the truncation takes from each core."""
        dropped = Span(len(self.cores), self.truncation.runs).stack(self.truncation.expand)
        return np.subtract(self.cores, dropped, out=dropped)

    @property
    def has_faint_gain(self) -> bool:
        """Whether a row of the gain is far smaller than |X| |P|, as a far sensor's is."""
        W, R = self.output.gains, self.surveys[0].R_of_outputs
        if W is None or R is None:
            return False
        core, P = self.cores[-1], self.trajectory.equation.left.outputs
        return bool(np.any(column_norms(core @ P @ W) < _FAINT * norm(core) * column_norms(R @ W)))

    def directions(self) -> list[Array]:
        """For each side, a few orthonormal combinations of V that carry most of X at all times."""
        trajectory = self.trajectory
        chosen = trajectory.cores[sample_indices(len(trajectory.times), _SAMPLED_CORES)]
        stack = np.array(
            [core / (norm(core) or 1) for core in (trajectory.equation.initial, *chosen)]
        )
        count = 2 * np.count_nonzero(norms(stack))
        stacks = [stack] if trajectory.equation.is_lyapunov else [stack, transposed(stack)]
        grams = [np.sum(side @ transposed(side), axis=0) for side in stacks]
        return [_leading_eigenvectors(gram, int(count)) for gram in grams]


def _leading_eigenvectors(gram: Array, count: int) -> Array:
    if not 0 < count < len(gram):
        return np.linalg.eigh(gram)[1][:, ::-1][:, :count]
    return la.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1][:, ::-1]


@np.errstate(all="ignore")
def form_candidate(
    criteria: Sequence[Criterion],
    output: Output,
    findings: Findings,
    trajectory: Trajectory,
    surveys: Sequence[Survey],
    strictness: float,
) -> Candidate:
    """The default truncation drops `strictness` times as much as seems harmless."""
    equation = trajectory.equation
    is_stepped = not output.integrator.is_exact and len(trajectory.finite_times) > 0
    cores = _stepped(trajectory, output) if is_stepped else trajectory.cores
    if not np.isfinite(norms(cores)).all():  # which a rotation may gather into one entry
        hint = "" if output.integrator.is_exact else ", or dt is too long for its growth"
        raise PdseError(f"the solution overflows double precision{hint}")
    are_known = not (is_stepped or equation.is_diagonal)
    magnitudes = trajectory.magnitudes if are_known else trajectory.magnitudes_of(cores)
    views = [View(criteria[-1], trajectory, magnitudes)]
    if (left := surveys[0].in_user_units) and (right := surveys[-1].in_user_units):
        left = left.like(equation.left)
        right = left if equation.is_lyapunov else right.like(equation.right)
        weighted = replace(equation, left=left, right=right)
        users = criteria[0].trajectory(weighted)
        views.insert(0, View(criteria[0], users, users.magnitudes_of(cores)))

    sides = equation.left, equation.right
    # The Arnoldi basis's own R factor is triangular, or even the identity.
    factors = [
        triangular_factor(survey.R_factors[0][:, : side.size])
        for survey, side in zip(surveys, sides, strict=False)
    ]
    R_norms = list(map(tight_norm_bound, factors))
    factors = [side.from_basis(R.T).T for R, side in zip(factors, sides, strict=False)]
    R_left, R_right = factors[0], factors[-1]
    surveys = [one.in_coordinates_of(side) for one, side in zip(surveys, sides, strict=False)]
    errors, exact = _source_errors(criteria[-1], trajectory), trajectory.cores
    if is_stepped:
        errors += ratio(
            norms(R_left @ (cores - exact) @ R_right.T), norms(R_left @ exact @ R_right.T)
        )
    if output.truncate is None:
        # A change of G may be so many times larger than G itself, beside X, in the user's norm.
        gains = ratio(R_norms[0] * R_norms[-1] * norms(cores), rough_norms(R_left, cores, R_right))
        changes = [
            _harmless_change(view, cores, np.minimum(0.1, ratio(10, gains))) for view in views
        ]
        if output.gains is not None:
            P = equation.left.outputs @ output.gains
            limits = ratio(gain_sizes(R_left, cores @ P), R_norms[0] * column_norms(P))
            least = np.where(P.any(axis=0), limits, np.inf).min(axis=1, initial=np.inf)
            changes.append(max(criteria[0].rtol, EPS) * least)
        kept, allowed = cores, strictness * np.min(changes, axis=0)
    else:
        kept = np.array([cut(core, (R_left, R_right), output.truncate) for core in cores])
        allowed = min(output.truncate / 100, 8 * EPS) * norms(kept)
    is_exact = len(equation.left.H) == 0
    if output.is_dense or (
        output.is_reduced and (is_exact or needs_all(equation.left.T, criteria[-1].span))
    ):
        truncation = in_whole_bases(kept, allowed, equation.is_lyapunov)
    else:
        runs: Iterable[Run] = ()
        if equation.source.is_constant and output.truncate is None:
            runs = runs_of(trajectory.times, kept, np.minimum(allowed / 10, _EXACT * norms(kept)))
        truncation = compress(kept, allowed, equation.is_lyapunov, not equation.is_diagonal, runs)
    return Candidate(
        views, surveys, output, findings, cores, truncation, max(EPS, float(errors.max()))
    )


def gain_sizes(R: Array, products: Array) -> Array:
    """For each time and column of a gain its norm, or a later one while it is still building up."""
    sizes = np.array([column_norms(R @ one) for one in products])
    return np.maximum.accumulate(sizes[::-1])[::-1]


def _stepped(trajectory: Trajectory, output: Output) -> Array:
    equation, cores = trajectory.equation, trajectory.cores.copy()
    stepped = output.integrator.integrate(equation, trajectory.finite_times, output.span)
    for index, core in enumerate(stepped):
        if equation.is_lyapunov and np.isfinite(core).all():
            core = keep_semidefinite(symmetric_part(core), cores[index])
        cores[index] = core
    return cores


def _source_errors(criterion: Criterion, trajectory: Trajectory) -> Array:
    """The mean error of the fit of S up to each output time, relative to the source."""
    times, sizes = criterion.times, criterion.source_norms
    errors = ratio(trajectory.equation.source.error_until(times), times * sizes)
    errors[(times == 0) | (sizes == 0)] = 0
    return errors


def _harmless_change(view: View, cores: Array, share: Array) -> Array:
    """How much each core may change, in norm, with the residual staying within the tolerance.

    It is also at most `share` times rtol of the core.
    """
    criterion, trajectory, magnitudes = view.criterion, view.trajectory, view.magnitudes
    tolerance = criterion.tolerance(criterion.scale(magnitudes))
    used = evaluate(trajectory.residual, criterion.times, cores)
    slack = tolerance_less_rounding(tolerance, magnitudes.floor) - used
    # Chosen: most of the slack, or what vanishes in the rounding floor.
    budget = np.fmax(0.7 * slack, 0.5 * magnitudes.floor)
    # The tolerance may dwarf an X that has decayed, whose leading digits users still want.
    digits = np.nan_to_num(share) * max(criterion.rtol or 1e-8, EPS) * norms(cores)
    change = np.fmin(budget / trajectory.equation.sensitivity(criterion.times, cores), digits)
    if trajectory.equation.recurrence:  # then early cores lose as much as late ones
        # Each counts as a residual of its loss over u, and the later means sum those.
        return change / (1 + np.sum(np.diff(criterion.times) / criterion.times[:-1]))
    return change
