"""Sources whose size at one time says little of their share of X."""

import numpy as np
import pytest
import scipy.linalg as la

import pdse
import reference
from helpers import (
    RAMP,
    L,
    assert_right,
    convection,
    lyapunov,
    solve_quietly,
)

pytestmark = pytest.mark.trust


@pytest.mark.parametrize("K", [1e6, 1e7, 1e9])
def test_a_spike_long_ago(K):
    A, E = convection(100, 0), np.linspace(0, 1, 100)
    solution = solve_quietly(pdse.Lyapunov(A, source=(E, lambda t: 1 + K * np.exp(-K * t))), (0, 3))
    assert_right(solution, reference.dense(A, A, np.outer(E, E), 3))


def test_a_tiny_early_source_that_grows():
    def S(t):
        return np.exp(60 * (t - 1)) * (2 + np.sin(300 * t))

    exact = (1 - np.exp(-20)) / 10 + ((np.exp(300j) - np.exp(-20)) / (20 + 300j)).imag
    assert_right(pdse.solve(pdse.Lyapunov([[20]], source=([1], S)), (0, 1)), np.array([[exact]]))


@pytest.mark.parametrize("on", [0.30001, 0.91237])
def test_a_short_pulse(on):
    problem = pdse.Lyapunov(L / 100, source=(RAMP, lambda t: 1e4 * (on <= t < on + 1e-4)))
    solution = solve_quietly(problem, (0, 1), error_bound=True)
    exact = lyapunov(L / 100, RAMP, 1, terms=[(on, on + 1e-4, 1e4, 0)])
    assert_right(solution, exact)
    assert la.norm(solution[0].toarray() - exact, 2) <= solution.error_bound[0]
    assert "rests on samples of S" in solution.warnings[-1]
