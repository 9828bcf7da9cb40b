"""From one period to the start of the next: Newton's step by the model, and the verdict."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from ...base.arrays import Array, column_norms, norm, ratio, with_no_digit
from ...base.policy import GALERKIN, PILOT, WINDOWS
from ...base.reason import Cause, Conclusion, Reason, at_rounding
from ...dense.enriched import Enriched, padded
from ...dense.truncation import is_semidefinite
from ...equations.varying_terms import VaryingTerms
from ...errors import NoSteadyState
from ..windows.equation import WindowEquation
from .model import Orbit, PeriodModel, period_model

_LOOSEST, _TIGHTEST = 1e-3, 1e-13  # chosen: the tolerances between which a period is solved
_GAIN = 1e-2  # chosen: what a step is expected to leave of the error
# Chosen: each mode's share of X in the random change of the second start. The iteration must take
# all but PILOT.miss of it away again, which it cannot do for a mode that the model does not know.
KICK = 1e-2
_SETTLED = 0.05  # chosen: the change of a multiplier's logarithm between two models
_LEAST_GAIN = 1e-7  # chosen: the share of |X| |P| below which a gain is not aimed at
_STALL = 6  # chosen: the periods in which the change must halve


@dataclass(frozen=True)
class Progress:
    """All that a checkpoint keeps of the iteration, beside the start and its bases."""

    periods: int = 0  # that have been solved
    tolerance: float = _LOOSEST  # of the present one
    strictness: float = 1.0  # multiplies rtol
    change: float = math.inf  # the last correction, relative
    least: float = math.inf  # the last one that has halved it, and how many have come since
    idle: int = 0
    exponent: float = math.nan  # of the last model, if that did not contract
    kicked: int = 0  # the period that began with a random change

    def members(self) -> dict[str, Array]:
        return {f"shooting_{name}": np.array(value) for name, value in vars(self).items()}

    @classmethod
    def of(cls, members: dict[str, Array]) -> Progress:
        return cls(*(members[f"shooting_{one.name}"].item() for one in fields(cls)))


@dataclass(frozen=True)
class Step:
    progress: Progress
    start: Array  # of the next period
    needs_model: bool  # whether that is to teach the bases
    verdict: Conclusion | None = None  # if this period was the last
    fineness: float = 1.0  # the share of |G| that a change of it must be small beside, in all norms


class ShootingController:
    def __init__(
        self, terms: VaryingTerms, rtol: float, has_gains: bool, most: int, strictness: float
    ) -> None:
        """`strictness` is that of the windows."""
        self._terms, self._rtol, self._most, self._strictness = terms, rtol, most, strictness
        self._gains = terms.gains if has_gains else None
        self._model: PeriodModel | None = None

    def assumed_error(self, now: Progress) -> float:
        """Of a period's start, relative. The windows follow it, and so tell what amplifies it."""
        return now.tolerance * self._strictness / 2

    def _norms(self, sides: list[Enriched]) -> WindowEquation:
        """Of X in the user's units and in the prepared ones, and of each row of a gain."""
        return WindowEquation(sides, self._terms, self._gains)

    def _scales(self, core: Array, sides: list[Enriched]) -> Array:
        """Those norms of X, beside which a change counts."""
        own = self._norms(sides).solution_norms(core[None])[0]
        own[2:] = np.maximum(own[2:], _LEAST_GAIN * own[1] * self._norms(sides).bounds[2:])
        return own

    def _growth(
        self, changes: list[Array], end: Array, sides: list[Enriched], outputs: tuple[Array, Array]
    ) -> Array:
        """The most that any of these relative changes of the start has grown by, at each time.

        The flow may take it from rows that are large in one of the norms to those of another.
        """
        model, (times, of_X) = self._model, outputs
        assert model
        scales, most = self._scales(end, sides), np.zeros(1)
        for change in changes:
            moved = self._norms(sides).solution_norms(padded(model.moved(change), end.shape))
            most = np.fmax(most, ratio(moved, ratio(moved[0], scales).max()))
        logarithms = np.log(np.maximum(most, 1e-300)).T
        sizes = np.exp([np.interp(times, model.times, one) for one in logarithms])
        sizes[~most.any(axis=0)] = 0  # as of a gain that is zero
        later = np.vstack([of_X, np.outer(scales[2:], np.ones(len(times)))])
        return ratio(sizes, later).max(axis=0)

    def _has_faint_gain(self, core: Array, side: Enriched) -> bool:
        """Whether a row is so small that the windows excuse its error as rounding."""
        if self._gains is None:
            return False
        gross = norm(core) * column_norms(side.R_of_outputs @ self._gains)
        return bool(np.any(column_norms(core @ side.outputs @ self._gains) < _LEAST_GAIN * gross))

    def _repelled(self, now: Progress, orbit: Orbit, is_whole: bool) -> Step:
        """The plain iteration brings out the mode that grows, until it is certain."""
        exponent = self._model.exponent if self._model else 700.0
        is_settled = abs(exponent - now.exponent) <= _SETTLED * abs(exponent) + 1e-12
        has_term = self._terms.equation.has_term
        if (is_settled and now.idle >= 2 * has_term) or (is_whole and not has_term):
            size = f"{math.exp(exponent):.6g}"
            cause = "no feedback mends that" if has_term else "X(t) does not forget its start"
            raise NoSteadyState(
                f"there is no periodic state that attracts: a period multiplies a mode of X by "
                f"{size}{', to rounding' * (size == '1')}, and {cause}. Solve without periodic."
            )
        return Step(replace(now, exponent=exponent, idle=now.idle + 1), orbit.cores[-1], True)

    def _feasible(self, start: Array, end: Array) -> Array:
        """A quadratic term may drive an indefinite start to infinity."""
        if not self._terms.equation.has_term:
            return start
        values, vectors = np.linalg.eigh(start)
        of_end = np.linalg.eigvalsh(end)
        is_positive = is_semidefinite(of_end + _LOOSEST * of_end.max())
        return start - vectors * np.minimum(values, 0) @ vectors.T if is_positive else start

    @np.errstate(all="ignore")
    def step(
        self,
        now: Progress,
        sides: list[Enriched],
        orbit: Orbit,
        outputs: tuple[Array, Array],
        inner: Conclusion,
        is_taught: bool,
    ) -> Step:
        """For the elapsed output times with X's two norms there. Raises NoSteadyState."""
        if is_taught:
            self._model = period_model(self._terms, sides, orbit)
        (start, end), model, now = (
            orbit.cores[[0, -1]],
            self._model,
            replace(now, periods=now.periods + 1),
        )
        limit = None
        if now.periods >= self._most:
            limit = Cause(Reason.MAX_ITERATIONS, f"max_iterations = {self._most} periods are over")
        elif now.idle > 4 * _STALL:
            limit = Cause(Reason.NOT_SETTLING, "it cannot be told whether the periods settle")
        if model is None or (correction := model.correction(end - start)) is None:
            step = self._repelled(now, orbit, all(one.size == one.dimension for one in sides))
            return replace(step, verdict=failed(inner, limit) if limit else None)

        scales, norms = self._scales(start + correction, sides), self._norms(sides)
        change = float(ratio(norms.solution_norms(correction[None]), scales).max())
        recurrence, directions = model.recurrence(end)
        of_start = change + recurrence * inner.error_estimate[-1]
        growth = self._growth([correction, *directions], end, sides, outputs)
        # The model may step over a burst. The windows show it, beyond what they add themselves.
        added = WINDOWS.error * now.tolerance * self._strictness
        growth = np.fmax(growth, (inner.error_estimate - added) / self.assumed_error(now))
        estimates = inner.error_estimate + of_start * growth
        excess = float(estimates.max()) / (GALERKIN.error * self._rtol / 3)

        rtol = min(self._rtol * now.strictness, PILOT.miss * KICK)
        final = min(max(rtol / recurrence, _TIGHTEST), _LOOSEST)
        is_sure = (0 < now.kicked < now.periods and change <= PILOT.miss * KICK) or not end.any()
        is_final = is_sure and now.tolerance <= 2 * final
        has_halved = change < now.least / 2
        least, idle = (change, 0) if has_halved else (now.least, now.idle + 1)
        is_stalled = idle >= (2 if now.tolerance <= 2 * _TIGHTEST else _STALL)
        verdict = replace(inner, error_estimate=estimates)
        if inner.reason is Reason.CONVERGED_AT_ROUNDING:  # for a tolerance below the user's
            verdict = replace(verdict, warnings=(at_rounding(estimates.max(), inner.residual),))
        if is_final and (excess <= 1 or not inner.reason.is_converged):
            return Step(now, start, False, verdict)
        is_rounded = inner.reason is Reason.CONVERGED_AT_ROUNDING or final == _TIGHTEST
        if is_stalled or (is_final and is_rounded and change < of_start / 3):
            is_good = estimates.max() < GALERKIN.at_rounding or (
                self._has_faint_gain(end, sides[0])
                and recurrence * now.tolerance < GALERKIN.at_rounding
            )
            return Step(now, start, False, _at_limit(verdict, is_sure and is_good))

        strictness = now.strictness / (min(2 * excess, 1e4) if is_final and change <= rtol else 1)
        final = max(final * strictness / now.strictness, _TIGHTEST)
        tolerance = _GAIN**2 * min(change, 1) / recurrence
        tolerance = final if tolerance < 30 * final else tolerance
        is_kicked = not now.kicked
        after = Progress(
            now.periods,
            min(tolerance, now.tolerance),
            strictness,
            change,
            math.inf if is_kicked else least,
            idle,
            math.nan,
            now.kicked or now.periods + 1,
        )
        is_slow = change > now.change / 10 or (self._terms.equation.has_term and change > _LOOSEST)
        start = self._feasible(start + correction, end)
        ending = failed(verdict, limit, estimates) if limit else None
        least_scale = ratio(scales, norms.bounds).min(where=norms.bounds > 0, initial=np.inf)
        return Step(
            after, start, is_slow or is_kicked, ending, float(ratio(least_scale, scales[1]))
        )


def failed(verdict: Conclusion, cause: Cause, estimates: Array | None = None) -> Conclusion:
    estimates = np.full_like(verdict.error_estimate, np.inf) if estimates is None else estimates
    return replace(
        verdict, reason=cause.reason, error_estimate=estimates, causes=(cause,), warnings=()
    )


def _at_limit(verdict: Conclusion, is_good: bool) -> Conclusion:
    estimates = with_no_digit(verdict.error_estimate)
    if is_good and verdict.reason.is_converged:
        warnings = (at_rounding(estimates.max(), verdict.residual),)
        return replace(
            verdict,
            reason=Reason.CONVERGED_AT_ROUNDING,
            error_estimate=estimates,
            warnings=warnings,
        )
    text = "the periods have stalled: their map contracts too little, or amplifies their errors"
    return failed(verdict, Cause(Reason.AMPLIFICATION, text), estimates)
