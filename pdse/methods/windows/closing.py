"""The end of a window: its error estimate, what goes on to the next, and what the answer keeps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import EPS, Array, norm, norms, ratio, sure_svd, transposed
from ...base.policy import WINDOWS
from ...dense import radau
from ...dense.radau import Step, collocate
from ...dense.truncation import of_lower_rank, weighted_directions
from ...dense.windowed_output import Stretch
from .amplification import Amplification
from .checks import Checks
from .equation import WindowEquation
from .integration import AcceptedStep, Path, cores_at, stops_of
from .march import Goal, March

# Chosen, as shares of a window's tolerance: what is dropped between windows, and by each of the
# five truncations of an output (two bases, twice each, and the rank).
_BETWEEN, _OF_OUTPUT = 0.03, 0.1
_ERROR_DIRECTIONS = 2  # chosen: they stay in the bases, so that an error that grows is followed


@dataclass(frozen=True)
class Kept:
    """Combinations of one side's basis."""

    factor: Array  # orthonormal, for the next window
    archived: Array  # orthonormal, for the answer
    weights: Array  # of those: an error of 1 / weight in one uses up the truncation's share


def _added(first: Array, second: Array) -> Array:
    """Two errors, with the sign that does not let them cancel."""
    overlap = np.vdot(first / (norm(first) or 1), second / (norm(second) or 1))
    return first + math.copysign(1, overlap) * second


def _inherited(equation: WindowEquation, march: March, growth: Amplification) -> Array:
    """The part outside the factors has no known direction.

    So it excites all other modes alike, and the one that grows most as much as it can.
    """
    left, right = (np.linalg.qr(equation.sides[side].start)[0] for side in (0, -1))

    def outside(matrix: Array) -> Array:
        return matrix - left @ (left.T @ matrix @ right) @ right.T

    error = equation.from_start(march.error)
    spread = np.random.default_rng(march.windows).standard_normal(equation.sizes)
    if (size := norm(spread := outside(equation.cleaned(spread)))) > 1e-8:
        error = _added(error, march.error_outside / size * spread)
    if not (growth.before[0].size and growth.before[-1].size):
        return error
    worst = np.outer(growth.before[0][:, 0], growth.before[-1][:, 0])
    share = (1 - 1 / growth.gain) * norm(outside(worst))
    return _added(error, share * march.error_outside * worst)


def propagate(equation: WindowEquation, path: Path, error: Array) -> list[Step]:
    """The linearized equation, forced by the errors of steps, iterations, fits and rounding."""
    other = replace(equation, sides=[side.rounded_otherwise() for side in equation.sides])
    steps = list[Step]()

    def advance(taken: AcceptedStep, error: Array) -> Step:
        step, jacobian = taken.step, taken.jacobian
        where, cores = (step.start, step.length, radau.NODES), step.core + step.changes
        stages = equation.stages(*where)
        forcing = other.stages(*where, is_perturbed=True).rhs(cores) - step.slopes
        result = Step(step.start, step.length, error, np.zeros_like(cores))
        collocate(
            lambda errors: stages.derivative(cores, errors) + forcing,
            result,
            jacobian,
            equation.cleaned,
            lambda left, _: norm(left[0]) <= 0.02 * max(norm(result.last), 0.1 * norm(error)),
            taken.growth > 0,
        )
        # An oscillation that steps do not follow may yet grow, or outlast X.
        result.changes[:] += equation.cleaned(radau.damped_away(jacobian, step.length, error))
        return result

    for taken in path:
        steps.append(advance(taken, error))
        error = _added(steps[-1].last, taken.error_left)
    return steps


def _by_side(equation: WindowEquation, stack: Array) -> list[Array]:
    return [stack, transposed(stack)][: len(equation.sides)]


def _in_units(stack: Array, allowed: Array) -> Array:
    allowed = np.maximum(allowed, EPS * norms(stack))
    return stack / np.where(allowed > 0, allowed, 1)[:, None, None]


def _widened(vectors: Array, more: Array) -> Array:
    if not more.size:
        return vectors
    directions, sizes, _ = sure_svd(more - vectors @ (vectors.T @ more), full_matrices=False)
    return np.linalg.qr(np.hstack([vectors, directions[:, sizes > 1e3 * EPS]]))[0]


def _next_factors(
    equation: WindowEquation, checks: Checks, error: Array, growth: Amplification
) -> list[Array]:
    """They hold X, the most of its error, and the modes that grow, however little X has of them."""
    # What is dropped leaves a layer, whose residual is A times as large.
    end, length = checks.cores[-1:], checks.times[-1] - checks.start
    stages = equation.stages(checks.times[-1] - EPS * length, 0.0, np.zeros(1))
    rate = (norm(stages.left[0], 2) + norm(stages.right[0], 2)) * length + 1
    harmless = ratio(
        checks.allowed_residuals[-1] * norm(end[0]), rate * equation.residual_norms(end)
    )
    allowed = np.minimum(_BETWEEN * checks.errors[-1], harmless)
    factors = []
    cores = _by_side(equation, _in_units(end, allowed))
    for side, errors in enumerate(_by_side(equation, error)):
        vectors = weighted_directions(cores[side])[0]
        vectors = _widened(vectors, np.hstack([growth.after[side], growth.before[side]]))
        rest = errors - vectors @ (vectors.T @ errors)
        more = sure_svd(rest)[0][:, :_ERROR_DIRECTIONS]
        factors.append(np.linalg.qr(np.hstack([vectors, more]))[0])
    return factors


def _without_negative_part(cores: Array, errors: Array) -> tuple[Array, Array]:
    """Semidefinite, where that is within the error anyway; and the norms of the changes."""
    values, vectors = np.linalg.eigh(cores)
    negative = np.minimum(values, 0)
    changes = norms(negative[:, None])
    negative[changes > errors] = 0
    return cores - vectors * negative[:, None] @ transposed(vectors), norms(negative[:, None])


def _stretch(
    equation: WindowEquation, path: Path, checks: Checks, errors: Array
) -> tuple[Stretch, list[tuple[Array, Array]], Array]:
    """In the window's bases, with their weighted directions, and each output's truncation error."""
    cores, allowed = checks.cores[checks.outputs], _OF_OUTPUT * checks.errors[checks.outputs]
    stack, steps, edges = _in_units(cores, allowed), np.zeros((0, 0, *equation.sizes)), np.zeros(0)
    if checks.is_dense:
        steps = np.array([[taken.step.core, *taken.step.changes] for taken in path])
        edges = np.append(checks.start, stops_of(path))
        at_stops = _OF_OUTPUT * checks.errors[np.searchsorted(checks.times, edges[1:])]
        values = (steps[:, :1] + steps[:, 1:]).reshape(-1, *equation.sizes)
        stack = np.concatenate([stack, _in_units(values, np.repeat(at_stops, radau.STAGES))])
    directions = [weighted_directions(side) for side in _by_side(equation, stack)]
    left, right = directions[0][0], directions[-1][0]
    cores, changes = equation.cleaned(left.T @ cores @ right), np.zeros(len(cores))
    if equation.is_lyapunov and cores.size:
        cores, changes = _without_negative_part(
            cores, np.maximum(errors[checks.outputs] / 2, allowed)
        )
    cores, ranks = of_lower_rank(
        equation.is_lyapunov, cores, np.maximum(allowed, EPS * norms(cores))
    )
    stretch = Stretch(left, right, cores, ranks, edges, left.T @ steps @ right)
    return stretch, directions, changes + math.sqrt(5) * np.maximum(allowed, EPS * norms(cores))


def close(
    equation: WindowEquation, path: Path, checks: Checks, local: Array, goal: Goal, march: March
) -> tuple[March, list[Kept]]:
    """`local` is the error of the window's projection at the checks.

    The last stretch, if one is added, has yet to be mapped to the answer's bases.
    """
    times, stops = checks.times, stops_of(path)
    decay = min(float(ratio(checks.sizes[-1, 1], norm(path[0].step.core))), 1.0)
    growth = Amplification.of(path, len(equation.sides), decay)
    growth = growth.with_couplings(equation, path, decay)
    start = _inherited(equation, march, growth)
    carried = cores_at(propagate(equation, path, start), stops, times)
    holding = np.minimum(np.searchsorted(stops, times), len(path) - 1)
    inside = equation.solution_norms(np.array([taken.error_inside for taken in path]))
    at_end = equation.solution_norms(np.array([taken.error_left for taken in path]))
    # A step's own error is a polynomial that starts from zero, so Markov's inequality bounds it.
    starts, lengths = np.array([(one.step.start, one.step.length) for one in path])[holding].T
    risen = np.clip(2 * (radau.STAGES + 1) ** 2 * (times - starts) / lengths, 0, 1)[:, None]
    stepping = np.where(
        (times == stops[holding])[:, None], at_end[holding], risen * inside[holding]
    )
    stepping[times == 0] = 0
    inherited = equation.solution_norms(carried)
    errors = inherited + stepping + equation.solution_norms(local)

    stretch, directions, dropped = _stretch(equation, path, checks, errors[:, 1])
    errors[checks.outputs] += np.outer(dropped, equation.bounds)
    limits = WINDOWS.error * goal.rtol + ratio(goal.error_atol * times, checks.sizes[:, 0])
    judged = slice(None) if goal.is_dense else checks.outputs
    sizes = checks.sizes.copy()
    sizes[checks.outputs] = checks.own[checks.outputs]
    relative = ratio(errors, sizes)
    excesses = ratio(relative.max(axis=1), limits)[judged]
    of_user = np.arange(errors.shape[1]) != 1
    roughness = ratio(errors, WINDOWS.excusable(sizes, checks.peaks))[judged][:, of_user]
    budgets = np.maximum(march.source + checks.sources, checks.solutions)[checks.outputs]
    residuals = (march.residual + checks.residuals)[checks.outputs]
    allowed = WINDOWS.residual * goal.rtol * budgets + goal.atol * times[checks.outputs]

    end, error = checks.cores[-1], _added(_added(carried[-1], path[-1].error_left), local[-1])
    factors = _next_factors(equation, checks, error, growth)
    left, right = factors[0], factors[-1]
    core = equation.cleaned(left.T @ end @ right)
    lost = end - left @ core @ right.T
    error = _added(error, lost)
    held = equation.cleaned(left.T @ error @ right)
    march = replace(
        march,
        core=core,
        error=held,
        time=float(times[-1]),
        windows=march.windows + 1,
        error_outside=norm(error - left @ held @ right.T),
        hidden=march.hidden + norm(lost),
        inherited=float(checks.relative(inherited)[-1]),
        peaks=checks.peaks[-1],
        residual=float(
            march.residual + checks.residuals[-1] + equation.residual_norms(lost[None])[0]
        ),
        source=float(march.source + checks.sources[-1]),
        solution=float(checks.solutions[-1]),
        estimates=np.append(march.estimates, relative[checks.outputs][:, of_user].max(axis=1)),
        residuals=np.append(march.residuals, ratio(residuals, budgets)),
        error_excess=float(excesses.max(initial=march.error_excess)),
        rounding_excess=float(roughness.max(initial=march.rounding_excess)),
        residual_excess=float(ratio(residuals, allowed).max(initial=march.residual_excess)),
        time_error=float(checks.relative(stepping).max(initial=march.time_error)),
        stretches=(*march.stretches, stretch)
        if goal.is_dense or len(checks.outputs)
        else march.stretches,
    )
    return march, [Kept(factor, *pair) for factor, pair in zip(factors, directions, strict=True)]
