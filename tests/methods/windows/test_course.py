"""The polytope around a window's coefficients, and growth that no frozen matrix shows."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import quad
from scipy.optimize import nnls
from scipy.special import erf

import pdse
import turning_sweep
from pdse.dense.source import NODES
from pdse.methods.windows.course import Course

EDGES = np.array([0, 0.3, 1])


def course_of(*functions):
    times = EDGES[:-1, None] + np.outer(np.diff(EDGES), NODES)
    return Course(EDGES, np.stack([function(times) for function in functions], axis=-1))


@pytest.mark.parametrize("count", range(1, 6))
def test_the_corners_enclose_the_whole_curve(count):
    rng = np.random.default_rng(count)
    curves = [np.polynomial.Chebyshev(rng.standard_normal(8), (0, 1)) for _ in range(count)]
    corners = course_of(np.ones_like, *curves).corners
    assert len(corners) == max(2, 4 * (count - 1))
    for t in np.linspace(0, 1, 201):
        assert nnls(corners.T, np.array([1, *(curve(t) for curve in curves)]))[1] < 1e-10


def test_coefficients_that_move_together_have_two_corners_on_the_curve():
    def dip(t):
        return 1e6 * (t - 0.37) ** 2

    corners = course_of(dip, lambda t: 3e6 - 2 * dip(t), np.zeros_like).corners
    expected = [[0, 3e6, 0], [dip(1), 3e6 - 2 * dip(1), 0]]
    assert corners[np.argsort(corners[:, 0])] == pytest.approx(np.array(expected), abs=1e-6)
    assert not course_of(np.ones_like, lambda t: t + (0.1 - t)).varies


def burst(K, at, size):
    """For the rate top - K (t - at)^2: its top, when it ends, and a unit source's response then."""
    top = (size * K**0.5) ** (2 / 3)
    end = at + (top / K) ** 0.5

    def exponent(t):
        return top * t - K * (t - at) ** 3 / 3

    gathered = quad(lambda s: np.exp(exponent(end) - exponent(s)), 0, end, points=[2 * at - end])
    return top, end, gathered[0]


@pytest.mark.parametrize(("K", "at"), [(3e5, 0.37), (3e7, 0.372)])
def test_a_burst_of_growth_at_the_edge_of_a_step(K, at):
    top, end, gathered = burst(K, at, 16)
    rates, last = np.geomspace(1, 1e6, 60), np.eye(61)[-1]
    diagonals = np.r_[-rates, top - K * at**2], 2 * K * at * last, -K * last
    terms = zip((1, abs, np.square), map(sp.diags_array, diagonals), strict=True)
    x = np.r_[-np.expm1(-rates * end) / rates, 0.1]
    source = np.r_[np.ones(60), 0.1 / gathered], [1]
    problem = pdse.Sylvester(pdse.TimeVarying(list(terms)), [[0.0]], source)
    X = pdse.solve(problem, (0, 1), [end, 1], rtol=1e-3)[0]
    assert X.toarray()[:, 0] == pytest.approx(x, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [2, pytest.param(3, marks=pytest.mark.trust), 4, 5, 12, 13, 9870023]
)
def test_a_faint_pair_that_only_the_course_makes_large(seed):
    result = turning_sweep.run(seed)
    assert result.converged
    assert np.all(result.errors <= 10 * result.rtol)


@pytest.mark.parametrize(
    ("rows", "is_split"), [(2, False), pytest.param(40, True, marks=pytest.mark.slow)]
)
def test_a_burst_of_growth_by_a_term(rows, is_split):
    """A has only the dip: by one coefficient, or by two that are not negative."""
    K, at, last = 3e5, 0.2, np.eye(rows + 1)[-1]
    top, end, gathered = burst(K, at, 12)
    rates, dip = np.geomspace(1, 1e4, rows), sp.diags_array(-K / 2 * last)
    parts = [lambda t: max(t - at, 0) ** 2, lambda t: min(t - at, 0) ** 2]
    parts = parts if is_split else [lambda t: (t - at) ** 2]
    A = pdse.TimeVarying([(1, sp.diags_array(np.r_[-rates, 0])), *((a, dip) for a in parts)])
    E = np.c_[1 - last, last * (0.1 / gathered) ** 0.5]
    problem = pdse.Lyapunov(A, E, terms=[sp.diags_array(top**0.5 * last)])
    solution = pdse.solve(problem, (0, 1), [end, 1], rtol=1e-3)
    assert abs(solution[0][rows, rows] - 0.1) < 10 * solution.error_estimate[0] * solution[0].norm()


def test_what_an_iteration_leaves_in_a_faint_mode_is_in_the_estimate():
    def exponent(t):
        return 13 * np.pi**0.5 * erf((t - 0.6) / 0.01) - 600 * t

    burst = (lambda t: 1300 * np.exp(-(((t - 0.6) / 0.01) ** 2)), np.diag([0, 0, 1.0]))
    A = pdse.TimeVarying([(1, -np.diag([1, 3, 300])), burst])
    solution = pdse.solve(pdse.Lyapunov(A, [1, 1, 1e-4]), (0, 1), [0.612, 1], rtol=1e-5)
    gathered = quad(lambda s: np.exp(exponent(0.612) - exponent(s)), 0.5, 0.612, points=[0.585])[0]
    assert solution[0][2, 2] == pytest.approx(1e-8 * gathered, rel=2e-4)
