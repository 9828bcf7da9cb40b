"""The verdict on a candidate: its true residual must be small, and so must its estimated error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ..base.arrays import Array, integral_of_exponential, ratio, with_no_digit
from ..base.policy import GALERKIN, PROMISED
from ..base.reason import Cause, Conclusion, Reason, at_rounding, truncated_too_much
from ..dense.completion import Border
from ..dense.projection import Evidence
from ..equations.trajectory import evaluate
from .candidate import Candidate, Coordinates
from .estimate import ErrorEstimate, estimate_error, with_direct_part
from .true_residual import TrueResidual, true_residual

# Chosen: a part of the error is its cause if it makes up this share.
_MAIN_SHARE = 0.3
# Chosen, at 500 eps: no solver does much better.
_ACCURATE_SOLVE = 1e-13
_OF_GROWTH = (Reason.AMPLIFICATION, Reason.OVERFLOW, Reason.NOT_SETTLING)
_MOST_CANDIDATES = 8  # chosen: by then the aim is far below any rounding floor


class Remedy(Enum):
    LARGER_SPACES = auto()
    LESS_TRUNCATION = auto()
    FINER_FIT = auto()
    EXACT_FLOW = auto()  # in place of that in the eigenbases
    GRADED_FLOW = auto()
    TIGHTER_SOLVES = auto()
    SINGLE_STEPS = auto()  # in place of several poles at once, chains or polynomials


@dataclass(frozen=True)
class Verdict(Conclusion):
    excess: float  # the residual or the estimate over its tolerance, whichever is more
    remedy: Remedy | None  # if the run goes on
    last_error: float  # the estimate at the last time, as a norm in the prepared units

    def cut_short(self, limit: Cause) -> Verdict:
        """The verdict of a run that the limit ends before its remedy is tried."""
        return replace(self, reason=limit.reason, remedy=None, causes=(limit,))


@dataclass(frozen=True)
class _Facts:
    """The lists have the user's units first, and the balanced ones last."""

    candidate: Candidate
    evidence: Sequence[Evidence]
    residuals: list[TrueResidual]
    errors: list[ErrorEstimate]
    allowed: list[Array]  # the absolute error at each output time

    @property
    def users(self) -> list[ErrorEstimate]:
        """Of what the user takes away: X, and the rows of a gain."""
        return self.errors[: len(self.errors) + 1 - len(self.candidate.views)]

    @property
    def error(self) -> float:
        """Relative."""
        return max(float(ratio(one.controlled, one.size).max()) for one in self.users)

    @property
    def is_still_good(self) -> bool:
        """Whether the error would do, if it is rounding that leaves it."""
        return all(
            np.all(ratio(one.controlled, GALERKIN.excusable(one.size, one.peak)) < 1)
            for one in self.users
        )

    @property
    def error_excess(self) -> float:
        pairs = zip(self.errors, self.allowed, strict=True)
        return max(float(ratio(error.controlled, allowed).max()) for error, allowed in pairs)

    @property
    def excess(self) -> float:
        # The balanced residual is only a means to accuracy, and may rest on its floor.
        users, *balanced = self.residuals
        of_residual = max(
            [users.excess, *(r.excess for r in balanced if not r.test.cannot_improve)]
        )
        is_papers_test = not self.candidate.criterion.over_interval
        return of_residual if is_papers_test else max(of_residual, self.error_excess)

    @property
    def is_truncated(self) -> bool:
        """Whether truncation is a main cause of a failure."""
        in_error = self.is_error_due_to([error.truncation for error in self.errors])
        return in_error or any(residual.is_truncated for residual in self.residuals)

    def is_error_due_to(self, parts: list[Array]) -> bool:
        """Whether this part of each estimate matters where the estimate is too large."""
        return self.candidate.criterion.over_interval and any(
            np.any((error.controlled > allowed) & (part > _MAIN_SHARE * error.controlled))
            for part, error, allowed in zip(parts, self.errors, self.allowed, strict=True)
        )


def _with_bound(facts: _Facts, mu: float) -> _Facts:
    """The integral of e^{mu (t - u)} |R(u)|, but for rounding's share, must keep the promise."""
    candidate, residual = facts.candidate, facts.residuals[-1]
    equation, criterion = candidate.trajectory.equation, candidate.criterion
    if not (criterion.over_interval and np.all(residual.from_spaces <= residual.test.tolerance)):
        return facts
    times = criterion.times
    memory = integral_of_exponential(mu, times + (np.inf if equation.recurrence else 0))
    sizes = evaluate(lambda _, cores: equation.rough_solution_norms(cores), times, candidate.cores)
    bound = ratio(residual.test.beyond_rounding(residual.from_spaces), sizes / memory) / PROMISED
    parts = zip(facts.errors, _factors(candidate, facts.errors), facts.allowed, strict=True)
    errors = [one.at_least(factor * bound * one.reach, most) for one, factor, most in parts]
    return replace(facts, errors=errors)


def _factors(candidate: Candidate, errors: list[ErrorEstimate]) -> list[float]:
    """What each may be, over rtol."""
    gains = len(errors) - len(candidate.views)
    return [GALERKIN.error, *[GALERKIN.gain_error] * gains, GALERKIN.error][: len(errors)]


def _facts(candidate: Candidate, evidence: Sequence[Evidence], borders: Sequence[Border]) -> _Facts:
    criterion = candidate.criterion
    residuals = [
        true_residual(candidate, view, (left, right))
        for view, left, right in zip(
            candidate.views, evidence[0].defects, evidence[-1].defects, strict=False
        )
    ]
    errors = estimate_error(candidate, evidence)
    if borders:
        errors[0] = with_direct_part(errors[0], candidate, evidence, borders)
    # At t = inf, the length of time is that for which X remembers its source.
    memory = ratio(1.0, abs(evidence[0].abscissa + evidence[-1].abscissa))
    lengths = np.where(np.isinf(criterion.times), memory, criterion.times)
    from_atol = criterion.error_atol * lengths if criterion.error_atol else 0.0
    allowed = [GALERKIN.error * criterion.rtol * errors[0].size + from_atol]
    of_atol = ratio(from_atol, errors[0].size)
    for error, factor in zip(errors[1:], _factors(candidate, errors)[1:], strict=True):
        allowed.append(
            np.where(error.size > 0, (factor * criterion.rtol + of_atol) * error.size, 0)
        )
    return _Facts(candidate, evidence, residuals, errors, allowed)


@np.errstate(all="ignore")
def judge(
    candidate: Candidate,
    evidence: Sequence[Evidence],
    limit: Cause | None,
    doubt: Cause | None = None,
    borders: Sequence[Border] = (),
    ringing: float | None = None,
) -> Verdict:
    """A pure function. `limit` is what keeps the spaces from being extended, if anything does.

    `doubt` is what A and B have shown against any answer, or what has kept them from being asked.
    `ringing` is mu(A) + mu(B), if a mode outside the bases may oscillate.
    """
    facts, findings = _facts(candidate, evidence, borders), candidate.findings
    if ringing is not None:
        facts = _with_bound(facts, ringing)
    is_met = facts.excess <= 1
    is_complete = limit is not None and limit.reason is Reason.INVARIANT_SPACES
    is_stalled = not is_met and (is_complete or _is_stalled(facts))
    cause = _diagnose(facts, is_stalled)
    is_sound = not findings.overflows
    # The paper's test asks for no more than the residual.
    if doubt and not (candidate.criterion.over_interval or doubt.reason in _OF_GROWTH):
        limit, doubt = doubt, None
    remedy = None if is_met or doubt else _remedy(facts, is_stalled, cause, limit)

    if doubt:
        limit = doubt if is_met or doubt.reason in _OF_GROWTH else limit or doubt
        reason, cause = limit.reason, None
    elif remedy:
        reason = Reason.ITERATING
    elif is_sound and is_met:
        reason = Reason.CONVERGED
    elif is_sound and _is_excused(facts, cause):
        reason = Reason.CONVERGED_AT_ROUNDING
    elif cause and (is_met or is_stalled):
        reason = cause.reason
    else:
        assert limit
        reason = limit.reason
    estimate = np.max([one.relative for one in facts.users], axis=0)
    if reason in (*_OF_GROWTH, Reason.CONVERGED_AT_ROUNDING):
        estimate = with_no_digit(estimate)
    return Verdict(
        reason,
        residual=facts.residuals[0].reported,
        error_estimate=estimate,
        time_error=candidate.time_error,
        excess=facts.excess,
        remedy=remedy,
        last_error=float(facts.errors[-1].controlled[-1]),
        causes=() if reason.is_converged else tuple(filter(None, (limit, cause))),
        warnings=_warnings(facts, reason),
    )


def _is_stalled(facts: _Facts) -> bool:
    """Whether larger spaces would not help: they remove only the formula's share of |R|."""
    findings = facts.candidate.findings
    is_hidden = facts.is_error_due_to([error.hidden for error in facts.errors])
    # An amplified residual may have to be followed for long, unless X will do and gains no more.
    if is_hidden and len(findings.excesses) < 2 * _MOST_CANDIDATES:
        is_idle = len(findings.excesses) > 2 and facts.excess > min(findings.excesses) / 2
        if is_idle and facts.is_still_good and facts.residuals[-1].test.is_near_floor.all():
            return True
        return findings.is_stalled_on_solves and findings.solves.can_tighten
    # A plateau just below the tolerance is no floor, if the estimate asks for more.
    has_aimed_lower = bool(findings.excesses) or not facts.candidate.criterion.over_interval
    if findings.is_stalled_at_floor and (
        has_aimed_lower or facts.residuals[-1].test.is_near_floor.all()
    ):
        return True
    if any(residual.can_fall(findings.is_stalled_on_solves) for residual in facts.residuals):
        return False
    is_due_to_residual = not facts.candidate.criterion.over_interval or facts.error_excess <= 1
    if is_due_to_residual or findings.is_stalled_on_solves:
        return True
    # The formula's share of the error may be amplified, so it takes a candidate that is no better.
    if not findings.excesses or facts.excess < min(findings.excesses) / 2:
        return False
    return facts.residuals[-1].is_noise or len(findings.excesses) >= _MOST_CANDIDATES


def _remedy(
    facts: _Facts, is_stalled: bool, cause: Cause | None, limit: Cause | None
) -> Remedy | None:
    candidate, findings = facts.candidate, facts.candidate.findings
    if findings.can_refit and facts.is_error_due_to([error.fit for error in facts.errors]):
        return Remedy.FINER_FIT
    if not (is_stalled or limit):
        # If the aim would be below the floor, the basis must hold the amplified modes to rounding.
        test = facts.residuals[-1].test
        is_below = bool(np.all(test.value < facts.error_excess * test.floor))
        is_hidden = facts.is_error_due_to([error.hidden for error in facts.errors])
        needs_exact = is_below and is_hidden and findings.solves.can_step_singly
        return Remedy.SINGLE_STEPS if needs_exact else Remedy.LARGER_SPACES
    if limit and limit.reason is not Reason.INVARIANT_SPACES:
        return None
    if candidate.trajectory.equation.is_diagonal:
        return Remedy.EXACT_FLOW
    if findings.solves.can_tighten and findings.solves.worst_residual > _ACCURATE_SOLVE:
        return Remedy.TIGHTER_SOLVES
    if candidate.output.truncate is None and findings.can_truncate_less and facts.is_truncated:
        return Remedy.LESS_TRUNCATION
    if findings.solves.can_step_singly and not findings.solves.keep_relation:
        return Remedy.SINGLE_STEPS
    is_rounding = cause is not None and cause.reason in (Reason.ROUNDING, Reason.AMPLIFICATION)
    if not is_rounding or _is_excused(facts, cause):
        return None
    if findings.coordinates < Coordinates.GRADED:
        return Remedy.GRADED_FLOW
    # Poles taken from the top down keep slow modes in smooth columns, on which A rounds less.
    return Remedy.SINGLE_STEPS if findings.solves.can_step_singly else None


def _is_excused(facts: _Facts, cause: Cause | None) -> bool:
    """Whether only rounding keeps the tolerance out of reach, and X is still good."""
    balanced = facts.residuals[-1].test
    if not facts.candidate.criterion.over_interval:
        return bool(balanced.is_acceptable.all())
    if not facts.is_still_good:
        return False
    if cause is None:  # at a limit, before the residual has stalled
        return bool(balanced.is_acceptable.all()) and facts.error_excess <= 1
    return cause.reason in (Reason.ROUNDING, Reason.AMPLIFICATION)


def _diagnose(facts: _Facts, is_stalled: bool) -> Cause | None:
    findings, truncate = facts.candidate.findings, facts.candidate.output.truncate
    balanced = facts.residuals[-1].test
    if findings.overflows:
        return Cause(
            Reason.OVERFLOW, "the projected solution overflows or does not exist, as may X itself"
        )
    if truncate and facts.is_truncated:
        return truncated_too_much(truncate)
    if not is_stalled:
        return None
    is_rounding, solves = balanced.is_near_floor.all(), findings.solves
    is_loose = not solves.are_exact and solves.worst_residual > max(
        _ACCURATE_SOLVE, 1e-3 * balanced.relative
    )
    if is_loose and not is_rounding:
        return Cause(
            Reason.INEXACT_SOLVES,
            "it has stalled, and the linear solves left relative residuals of up to "
            f"{solves.worst_residual:.1e}; make them more accurate",
        )
    if facts.is_error_due_to([error.fit for error in facts.errors]):
        return Cause(
            Reason.ROUNDING,
            "S(t) changes too fast for double precision to resolve it. If an output time has few "
            "digits beyond those of t0, count t from t0",
        )
    # A floor above the scale shows an X that is 1 / eps times as large as its source suggests.
    if facts.error > 1e3 * balanced.relative or np.any(balanced.floor > balanced.scale):
        return Cause(
            Reason.AMPLIFICATION,
            "the flow amplifies rounding errors, as one does that is unstable, very stiff or "
            "too non-normal",
        )
    if is_rounding:
        floor = ratio(balanced.floor, balanced.scale).max()
        return Cause(Reason.ROUNDING, f"rounding alone causes a residual of about {floor:.1e}")
    return Cause(Reason.ROUNDING, "it has stalled on rounding errors")


def _warnings(facts: _Facts, reason: Reason) -> tuple[str, ...]:
    candidate, warnings = facts.candidate, []
    rtol, error = candidate.criterion.rtol, facts.error
    if reason is Reason.CONVERGED_AT_ROUNDING:
        warnings.append(at_rounding(error, facts.residuals[0].test.relative))
    if reason.is_converged and not candidate.criterion.over_interval and facts.error_excess > 1:
        warnings.append(
            f"the residual has met the paper's test, but the error estimate is {error:.1e}. "
            "With stop='interval' the run would go on."
        )
    if candidate.time_error > rtol and not candidate.output.integrator.is_exact:
        warnings.append(
            f"the time-stepping error is about {candidate.time_error:.1e}, above rtol = {rtol:g}. "
            "Take a shorter dt, or the exponential integrator."
        )
    return tuple(warnings)
