"""A mode that the source barely excites, and that gathers it only for a moment."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import fresnel, gamma

import pdse
from helpers import relative_error

RTOL, TURN = 1e-4, np.array([[0.0, 1], [-1, 0]])


@pytest.mark.parametrize(("rows", "least", "growth"), [(20, 1e8, 0), (60, 1e6, 0), (60, 1e8, 3)])
def test_damping_that_dips_to_zero(rows, least, growth):
    """The basis spans all rows; or a certificate holds at the examined times; or a pilot comes."""
    rates, e = least * np.geomspace(1, 100, rows), np.r_[(6e3 / least) ** 0.5, 0, np.ones(rows - 2)]
    rates[:2], own = (0, -growth or least), np.eye(rows)
    A = sp.diags_array([-rates, 1e-30 * own[1, :-1]], offsets=[0, 1])
    dip, idle = (lambda t: 1e12 * (t - 0.37) ** 2, sp.diags_array(-own[0])), (np.sin, 1e-30 * A)
    sums = rates[:, None] + rates
    X = np.outer(e, e) / np.where(sums > 0, sums, np.inf)
    X[0, 0] = e[0] ** 2 * gamma(4 / 3) * (1.5 / 1e12) ** (1 / 3)
    assert X[0, 0] > 100 * RTOL * la.norm(X)
    problem = pdse.Lyapunov(pdse.TimeVarying([(1, A), dip, idle]), e)
    assert relative_error(pdse.solve(problem, (0, 1), [0.37, 1], rtol=RTOL)[0], X) < 5 * RTOL


@pytest.mark.parametrize("at", [1, 0.997])
def test_a_frequency_that_passes_through_a_resonance(at):
    sweep, frequency, rate, faint = 1e7, 1e9, 1e10, 3e-8
    terms = [
        (1, la.block_diag(-rate, frequency * TURN)),
        (lambda t: sweep * (t - at), la.block_diag(0, TURN)),
    ]
    problem = pdse.Sylvester(pdse.TimeVarying(terms), -frequency * TURN, ([1, faint, 0], [1, 0]))
    scale = np.sqrt(sweep / np.pi)
    sine, cosine = np.diff(fresnel(scale * np.array([-at, 1 - at])))[:, 0] / scale
    x = faint / 2 * np.exp(0.5j * sweep * (1 - at) ** 2) * (cosine - 1j * sine)
    fast = la.solve(rate * np.eye(2) - frequency * TURN, [1, 0])
    X = np.vstack([fast, x.real * np.eye(2) + x.imag * TURN])
    assert abs(x) > 100 * RTOL * la.norm(X)
    assert relative_error(pdse.solve(problem, (0, 1), rtol=RTOL)[0], X) < 5 * RTOL
