"""The stopping test on the residual of the very factors that would be returned."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Norm, norms, ratio
from ..base.stacks import mapped
from ..dense.projection import Defects
from ..dense.span import Span
from ..equations.sylvester import ProjectedSylvester
from .candidate import Candidate, View
from .criterion import FLOORS, Residuals

_NEGLIGIBLE = 0.03  # chosen: a share of the tolerance, of which the controller leaves 0.1 free


@dataclass(frozen=True)
class TrueResidual:
    test: Residuals
    at_outputs: Array
    from_truncation: Array
    from_spaces: Array  # by the formula; the share that larger spaces would remove

    @property
    def excess(self) -> float:
        return float(ratio(self.test.value, self.test.tolerance).max())

    @property
    def reported(self) -> float:
        """Over the scale. Where the mean fails the test, a smaller figure would mislead."""
        test = self.test
        return float(ratio(np.where(test.is_met, self.at_outputs, test.value), test.scale).max())

    @property
    def is_truncated(self) -> bool:
        """Whether truncation is a main cause where it fails, well above the floor."""
        test = self.test
        return bool(np.any((self.from_truncation > 0.3 * test.value) & ~test.is_acceptable))

    @property
    def is_noise(self) -> bool:
        """Whether the spaces' share is negligible at all output times."""
        return bool(np.all(self.from_spaces <= 0.1 * self.test.value))

    def can_fall(self, solves_are_loose: bool) -> bool:
        """Whether larger spaces would lower it where it fails."""
        test = self.test
        # Chosen: give up sooner where the answer will do already, or the solves are loose.
        share = 0.3 if test.is_acceptable.all() or solves_are_loose else 0.1
        return bool(np.any((self.from_spaces > share * test.value) & ~test.is_met))


def true_residual(
    candidate: Candidate, view: View, defects: tuple[Defects, Defects]
) -> TrueResidual:
    criterion, trajectory = view.criterion, view.trajectory
    equation, kind, entries = trajectory.equation, criterion.norm, candidate.cores[0].size
    stacks = criterion.times, candidate.cores, candidate.dropped, view.magnitudes.floor
    span = Span(len(criterion.times), candidate.truncation.runs if equation.is_linear else ())
    task = functools.partial(_at_outputs, equation, defects)
    true, misfits = span.norms(task, kind, entries, *stacks)
    dropped, by_formula = mapped(functools.partial(_of_cores, equation, kind), entries, *stacks[:3])
    at_outputs, from_truncation = np.maximum(true, dropped), dropped + misfits
    negligible = _NEGLIGIBLE * criterion.tolerance(criterion.scale(view.magnitudes)).min()
    between = functools.partial(_between_outputs, equation, defects, kind, negligible)
    test, formula = criterion.apply_each(
        trajectory, between, np.column_stack([at_outputs, by_formula]), view.magnitudes
    )
    return TrueResidual(test, at_outputs, from_truncation, formula.value)


def _between_outputs(
    equation: ProjectedSylvester,
    defects: tuple[Defects, Defects],
    kind: Norm,
    negligible: float,
    times: Array,
    cores: Array,
) -> Array:
    """|R|, or a bound that is as good; and the formula."""
    formula, margin = equation.residual(cores, kind), equation.beyond_formula(defects, times, cores)
    true, is_wide = formula + margin, ~(margin <= negligible)
    if is_wide.any():
        true[is_wide] = norms(equation.true_residual(defects, times[is_wide], cores[is_wide]), kind)
    return np.column_stack([true, formula])


def _of_cores(
    equation: ProjectedSylvester, kind: Norm, times: Array, cores: Array, lost: Array
) -> tuple[Array, Array]:
    """What is dropped from X(u), as a residual of that size over u; and the formula."""
    if kind == "fro":
        dropped = ratio(equation.rough_solution_norms(lost), times)
    else:
        dropped = ratio(equation.solution_norms(lost, kind), times)
    dropped[times == 0] = 0
    return dropped, equation.residual(cores, kind)


def _at_outputs(
    equation: ProjectedSylvester,
    defects: tuple[Defects, Defects],
    times: Array,
    cores: Array,
    lost: Array,
    floor: Array,
) -> tuple[Array, Array]:
    """R for the truncated cores, and the size of truncation's share of it."""
    # X' is taken as that of the whole core, so G' - rhs(kept) = rhs(core) - rhs(kept).
    misfit = equation.change_of_rhs(cores, lost)
    share = equation.rough_solution_norms(misfit)
    # Where X has settled, G' = 0, and a right side that is only rounding belongs to R.
    slopes = equation.rhs(times, cores)
    is_settled = np.isinf(times) | (equation.rough_solution_norms(slopes) <= FLOORS / 2 * floor)
    misfit[is_settled] -= slopes[is_settled]
    return equation.true_residual(defects, times, cores - lost, misfit), share
