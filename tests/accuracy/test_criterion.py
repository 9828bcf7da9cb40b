"""The stopping test, on a scalar equation with closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import criterion_at, scalar_equation
from pdse.accuracy.criterion import Residuals

TIMES = np.array([0.1, 1.0, 20.0])


def apply(criterion, equation):
    return criterion.apply(criterion.trajectory(equation))


def test_at_the_outputs_it_is_the_residual_against_the_scale():
    # g' = -2 g + 4, so g = 2 (1 - e^{-2 t}), and |R| = sqrt(2) h g.
    criterion = criterion_at(TIMES, source=4, rtol=1e-3, atol=1e-5, over_interval=False)
    residuals = apply(criterion, scalar_equation(-1, h=0.01, source=2))
    assert residuals.value == pytest.approx(np.sqrt(2) * 0.01 * -2 * np.expm1(-2 * TIMES))
    assert residuals.scale == pytest.approx([4, 4, 4])
    assert residuals.tolerance == pytest.approx([4.01e-3] * 3)
    assert residuals.is_met.tolist() == [False, False, False]


def test_the_mean_remembers_a_residual_that_has_died_away():
    # g = e^{-2 t}, whose mean is (1 - e^{-2 t}) / (2 t).
    criterion, equation = criterion_at(TIMES, source=0), scalar_equation(-1, 0.01, initial=1)
    residuals = apply(criterion, equation)
    mean = np.sqrt(2) * 0.01 * -np.expm1(-2 * TIMES) / (2 * TIMES)
    assert np.all((mean <= residuals.value) & (residuals.value < 1.3 * mean))
    assert residuals.scale == pytest.approx(1 / TIMES)
    assert not residuals.is_met[-1]
    assert apply(replace(criterion, over_interval=False), equation).is_met[-1]


@pytest.mark.parametrize(
    ("value", "floor", "is_met", "is_acceptable", "cannot_improve"),
    [
        (1e-9, 1e-16, True, True, True),
        (1e-7, 1e-16, False, False, False),
        (1e-7, 2e-8, False, True, True),
        (1e-2, 2e-3, False, False, True),
        (np.inf, np.inf, False, False, False),
        (np.nan, 1e-16, False, False, False),
    ],
)
def test_the_floor_excuses_only_a_small_residual(
    value, floor, is_met, is_acceptable, cannot_improve
):
    residuals = Residuals(np.array([value]), np.array([floor]), np.array([1e-8]), np.ones(1))
    found = residuals.is_met.item(), residuals.is_acceptable.item(), residuals.cannot_improve
    assert found == (is_met, is_acceptable, cannot_improve)


@pytest.mark.parametrize(
    ("rtol", "atol", "source", "expected"),
    [(1e-6, 0, 5, 1e-6), (1e-6, 1e-4, 100, 2e-6), (0, 1, 0, 1e-8), (0.5, 0, 1, 1e-2)],
)
def test_the_relative_tolerance(rtol, atol, source, expected):
    criterion = criterion_at(TIMES, source=source, rtol=rtol, atol=atol)
    assert criterion.relative_tolerance == pytest.approx(expected)
