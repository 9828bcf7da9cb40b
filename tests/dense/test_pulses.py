"""Functions of time that start at zero, hide pulses between their samples, or are singular."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import pdse
from helpers import RAMP, L, best_answer, relative_error

pytestmark = pytest.mark.parallel

DAY, ONE = 86_400.0, np.ones((1, 1))


def scalar(S, span, A=0.0, **options):
    return pdse.solve(pdse.Lyapunov([[A]], ([1], S)), (0, span), **options)[0][0, 0]


def of_pulses(starts, length, rate, end):
    """x(end) for x' = rate x + the pulses."""
    return np.sum(np.exp(rate * (end - starts - length)) * np.expm1(rate * length) / rate)


@pytest.mark.parametrize(
    ("first", "length"), [(0, 60), (4000, 60), pytest.param(0, 2, marks=pytest.mark.slow)]
)
def test_a_pulse_each_day(first, length):
    exact = of_pulses(first + DAY * np.arange(30), length, -2e-7, 30 * DAY)
    found = scalar(lambda t: float(0 <= t % DAY - first < length), 30 * DAY, A=-1e-7)
    assert found == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("background", [0, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_one_second_of_a_day(background):
    found = scalar(lambda t: background + float(1000 <= t < 1001), DAY)
    assert found == pytest.approx(1 + background * DAY, rel=1e-8)


@pytest.mark.parametrize("form", [np.array, pytest.param(sp.csr_array, marks=pytest.mark.slow)])
def test_two_minutes_of_a_day_in_a_matrix_or_a_factor(form):
    def during(t, inside, outside):
        return inside if 1020 <= t < 1140 else outside

    low, high = form(ONE), form(10 * ONE)
    problem = pdse.Lyapunov([[0.0]], lambda t: during(t, high, low))
    assert pdse.solve(problem, (0, DAY))[0][0, 0] == pytest.approx(DAY + 99 * 120, rel=5e-8)
    slow, fast = form(-1e-6 * ONE), form(-1e-2 * ONE)
    problem = pdse.Lyapunov(lambda t: during(t, fast, slow), initial=ONE)
    exact = np.exp(-2 * (1e-6 * (DAY - 120) + 1.2))
    assert pdse.solve(problem, (0, DAY))[0][0, 0] == pytest.approx(exact, rel=5e-8)


@pytest.mark.slow
def test_two_seconds_of_a_day_in_a_tiny_factor_that_is_zero_otherwise():
    problem = pdse.Lyapunov([[0.0]], lambda t: 1e-20 * ONE * (1000 <= t < 1002))
    assert pdse.solve(problem, (0, DAY))[0][0, 0] == pytest.approx(2e-40, rel=5e-8, abs=0)


def test_pulses_that_are_too_short_to_be_sought_need_breakpoints():
    def S(t):
        return 1e9 * (t % 0.25 < 1e-9 and t < 1)

    with pytest.raises(pdse.InputError, match=r"several pulses .* breakpoints"):
        scalar(S, 1)
    assert scalar(S, 1, breakpoints=[0.25, 0.5, 0.75]) == pytest.approx(4, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("power", [-0.5, -0.99])
@pytest.mark.parametrize("at", [0, 0.3])
@pytest.mark.parametrize("A", [[[0.0]], "varying"])
def test_a_singularity_is_resolved_or_counts_in_the_estimate(power, at, A):
    A = pdse.TimeVarying([(1, [[0.0]])]) if A == "varying" else A
    problem = pdse.Lyapunov(A, ([1], lambda t: abs(t - at) ** power if t != at else 0.0))
    solution = best_answer(problem, (0, 1))
    exact = (at ** (1 + power) + (1 - at) ** (1 + power)) / (1 + power)
    error = abs(solution[0][0, 0] / exact - 1)
    assert error < 1e-6 or not solution.converged
    assert error < max(30 * solution.error_estimate[0], 1e-10)
    assert solution.converged or (power, at) != (-0.5, 0) or isinstance(A, pdse.TimeVarying)


STARTS = {
    "step": lambda t: float(t >= 0.3),
    "ramp": lambda t: max(t - 0.3, 0.0),
    "square": lambda t: max(t - 0.3, 0.0) ** 2,
    "bump": lambda t: np.exp(-(((t - 0.6) / 0.01) ** 2)),
    "table": pdse.Samples([0, 0.3, 1], [0, 0, 2]),
}


def scalar_riccati(S, end=1.0):
    def slope(t, x):
        return -2 * x + S(t) - x**2

    return solve_ivp(slope, (0.3, end), [0], "DOP853", rtol=1e-12, atol=1e-15, max_step=0.005).y[
        0, -1
    ]


@pytest.mark.parametrize("name", STARTS)
def test_a_riccati_equation_whose_source_starts_at_zero(name):
    X = pdse.solve(pdse.Riccati([[-1]], ([1], STARTS[name]), [1]), (0, 1))[0]
    assert X[0, 0] == pytest.approx(scalar_riccati(STARTS[name]), rel=1e-7)


@pytest.mark.parametrize("name", ["step", "ramp"])
def test_a_regulator_whose_weight_is_zero_near_the_end(name):
    regulator = pdse.control.lqr([[-1]], [1], [1], (0, 1), Q=lambda t: STARTS[name](1 - t))
    for t in (0, 0.5):
        exact = scalar_riccati(STARTS[name], 1 - t)
        assert regulator.gain(t)[0, 0] == pytest.approx(exact, rel=1e-7)
    assert regulator.gain(0.8)[0, 0] == 0


def test_the_same_for_a_rod():
    late = pdse.control.lqr(L / 100, RAMP, RAMP, (0, 1), Q=lambda t: t < 0.7).gain(0)
    assert relative_error(late, pdse.control.lqr(L / 100, RAMP, RAMP, (0, 0.7)).gain(0)) < 1e-6


@pytest.mark.parametrize("width", [0.003, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_a_narrow_bump_in_a_factor(width):
    def bump(t):
        return np.exp(-(((t - 0.36) / width) ** 2))

    X = pdse.solve(pdse.Lyapunov(L / 100, lambda t: RAMP * bump(t)), (0, 1), rtol=1e-6)[0]
    rates, V = np.linalg.eigh(L.toarray() / 100)
    sums, e = np.add.outer(rates, rates), V.T @ RAMP
    responses = width * np.sqrt(np.pi / 2) * np.exp(0.64 * sums + (width * sums) ** 2 / 8)
    assert relative_error(X, V @ (np.outer(e, e) * responses) @ V.T) < 5e-6


def test_a_narrow_bump_in_a_matrix():
    def A(t):
        return np.array([[-100.0]]) * np.exp(-(((t - 0.36) / 0.003) ** 2))

    X = pdse.solve(pdse.Lyapunov(A, initial=ONE), (0, 1))[0]
    assert X[0, 0] == pytest.approx(np.exp(-0.6 * np.sqrt(np.pi)), rel=5e-8)
