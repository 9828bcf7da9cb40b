"""Wide sources and initial values whose rank is lower than their width."""

import numpy as np
import pytest

import pdse
import reference
from helpers import assert_right, best_answer, convection

pytestmark = pytest.mark.parallel

A, B, RNG = convection(150, 3), convection(40), np.random.default_rng(0)
E, F, C = (RNG.standard_normal(shape) for shape in ((150, 60), (40, 60), (60, 3)))


def first_width(solution):
    return solution.history[0].left_size


@pytest.mark.parametrize("role", ["source", "initial"])
def test_a_core_of_low_rank(role):
    S = C @ RNG.standard_normal((3, 60))
    solution = pdse.solve(pdse.Sylvester(A, B, **{role: (E, S, F)}), (0, 1e-3))
    parts = (E @ S @ F.T, None) if role == "source" else (0 * E @ F.T, E @ S @ F.T)
    assert_right(solution, reference.dense(A, B, parts[0], 1e-3, parts[1]))
    assert first_width(solution) == 3


def test_an_indefinite_core_and_dependent_columns():
    wide, S = E[:, :3] @ C.T, np.diag(np.tile([1.0, -2], 30))
    solution = pdse.solve(pdse.Lyapunov(A, source=(wide, S)), (0, 1e-3))
    assert_right(solution, reference.dense(A, A.T, wide @ S @ wide.T, 1e-3))
    assert solution.stats.solves < 60 < solution.stats.products


@pytest.mark.parametrize("scale", [1e-11, 1e-14, 1e-18])
def test_a_tiny_column_that_is_large_in_balanced_units_is_kept(scale):
    rates, N = np.arange(1.0, 31), np.diag([1, scale])
    columns = np.column_stack([np.ones(30), np.linspace(1, 2, 30)])
    source = np.pad(columns @ N, [(0, 0), (0, 15)]), np.eye(2, 17)
    problem = pdse.Sylvester(np.diag(-rates), -N, source=source, mass=(None, N))
    exact = columns * (-np.expm1(-rates - 1) / (rates + 1))[:, None]
    assert_right(pdse.solve(problem, (0, 1)), exact)


def test_what_is_dropped_enters_the_estimate():
    # The columns cancel in the slow mode, which magnifies their rounding errors 10^12 times.
    slow, fast = np.array([1.0, 1]), np.array([1.0, -1])
    operator = -np.outer(fast, fast) / 2 - 1e-12 * np.outer(slow, slow) / 2
    estimates = []
    for width in (16, 17):
        problem = pdse.Sylvester(
            operator, [[0.0]], source=(np.outer(fast, np.ones(width)), np.ones((1, width)))
        )
        estimates.append(best_answer(problem, (0, 1e9)).error_estimate[0])
    assert estimates[1] > 3 * estimates[0]


def test_a_term_that_cancels_is_left_as_it_is():
    wide = np.hstack([E[:, :20], E[:, :20] + 1e-5 * E[:, 20:40]])
    S = np.kron([[1, -1], [-1, 1]], np.eye(20))
    solution = pdse.solve(pdse.Lyapunov(A, source=(wide, S)), (0, 1e-3), rtol=1e-4)
    assert first_width(solution) == 40
