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


def response_to_sine(rate, u):
    """x(u) for x' = rate x + sin(30 u), from 0."""
    if u < 1e-9:
        return 15 * u**2
    return ((np.exp(30j * u) - np.exp(rate * u)) / (30j - rate)).imag


@pytest.mark.parametrize(("start", "early"), [(1, 2e-11), (-3, 1e-13), (1.7e9, 0.01), (1e12, 0.5)])
@pytest.mark.parametrize("direction", [1, -1])
def test_output_times_with_few_digits_beyond_those_of_the_start(start, early, direction):
    calls = []

    def S(t):
        calls.append(t)
        return np.sin(30 * (t - start))

    times = start + direction * np.array([early, 2])
    # Between the doubles near 1e12, a line misses the sine by 2e-6.
    rtol = 1e-6 if start > 1e10 else 1e-8
    problem = pdse.Lyapunov([[-direction]], source=([1], S))
    solution = pdse.solve(problem, (start, times[-1]), times, rtol=rtol)
    for t, X in zip(times, solution, strict=True):
        exact = response_to_sine(-2, abs(t - start))
        assert X.toarray()[0, 0] == pytest.approx(exact, rel=10 * rtol, abs=0)
    assert len(calls) < 50_000


def test_noise_from_the_rounding_of_t_is_reported_and_not_fitted():
    calls = []

    def S(t):
        calls.append(t)
        return np.sin(np.pi * t)  # near t = 1, the product leaves it four digits

    with pytest.raises(pdse.NotConverged, match="count t from t0"):
        pdse.solve(pdse.Lyapunov([[-1]], source=([1], S)), (1, 3), [1 + 2e-12, 3])
    assert len(calls) < 200_000
