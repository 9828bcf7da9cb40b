"""The polytope around a window's coefficients, and growth that no frozen matrix shows."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import quad
from scipy.optimize import nnls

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


@pytest.mark.parametrize(("K", "at"), [(3e5, 0.37), (3e7, 0.372)])
def test_a_burst_of_growth_at_the_edge_of_a_step(K, at):
    """The last mode has the rate top - K (t - at)^2."""
    top, rates = (16 * K**0.5) ** (2 / 3), np.geomspace(1, 1e6, 60)
    end, last = at + (top / K) ** 0.5, np.eye(61)[-1]

    def exponent(t):
        return top * t - K * (t - at) ** 3 / 3

    gathered = quad(lambda s: np.exp(exponent(end) - exponent(s)), 0, end, points=[2 * at - end])[0]
    diagonals = np.r_[-rates, top - K * at**2], 2 * K * at * last, -K * last
    terms = zip((1, abs, np.square), map(sp.diags_array, diagonals), strict=True)
    x = np.r_[-np.expm1(-rates * end) / rates, 0.1]
    source = np.r_[np.ones(60), 0.1 / gathered], [1]
    problem = pdse.Sylvester(pdse.TimeVarying(list(terms)), [[0.0]], source)
    X = pdse.solve(problem, (0, 1), [end, 1], rtol=1e-3)[0]
    assert X.toarray()[:, 0] == pytest.approx(x, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, pytest.param(3, marks=pytest.mark.trust), 4, 5, 12, 13])
def test_a_faint_pair_that_only_the_course_makes_large(seed):
    result = turning_sweep.run(seed)
    assert result.converged
    assert np.all(result.errors <= 10 * result.rtol)
