"""Wide sources and initial values whose rank is lower than their width."""

import numpy as np
import pytest

import pdse
import reference
from helpers import assert_right, convection
from pdse.krylov.compression import _compress
from pdse.parallel.rows import Rows
from pdse.parallel.team import Team

pytestmark = pytest.mark.layout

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


@pytest.mark.parametrize("is_in_core", [False, True])
def test_a_column_that_is_tiny_but_has_rows_of_its_own_is_kept(is_in_core):
    factor, weights = np.zeros((2, 30)), np.ones(30)
    factor[0, 1:], factor[1, 0] = 1, 1 if is_in_core else 1e-18
    weights[0] = 1e-36 if is_in_core else 1
    (thinner,), core = _compress([Rows.of_whole(Team(), factor)], np.diag(weights), 1e-8)
    term = thinner.whole() @ core @ thinner.whole().T
    assert core.shape == (2, 2)
    assert term / np.outer([1, 1e-18], [1, 1e-18]) == pytest.approx(np.diag([29, 1]), abs=1e-13)


def test_a_term_that_cancels_is_left_as_it_is():
    wide = np.hstack([E[:, :20], E[:, :20] + 1e-5 * E[:, 20:40]])
    S = np.kron([[1, -1], [-1, 1]], np.eye(20))
    solution = pdse.solve(pdse.Lyapunov(A, source=(wide, S)), (0, 1e-3), rtol=1e-4)
    assert first_width(solution) == 40
