"""An oscillator that X has too little of to show in the rounds. Its pace only changes the clock."""

import logging

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
from helpers import WORLD, convection, relative_error

RTOL, ELAPSED = 1e-5, 1.5


def pace(t):
    return 1 + t


def paced(A):
    return pdse.TimeVarying([(pace, sp.csr_array(A))])


def oscillator(rate, frequency):
    return np.array([[rate, frequency], [-frequency, rate]])


def resonance(frequency, share):
    """By t = 1 the oscillator has gathered so many rtol of X. Returns the problem and X."""
    rates = frequency * np.geomspace(0.1, 100, 200)
    stiff = np.random.default_rng(1).standard_normal(200) * rates**0.3
    faint = share * RTOL * la.norm(stiff / np.hypot(rates, frequency))
    A, B = la.block_diag(np.diag(-rates), oscillator(0, frequency)), oscillator(0, -frequency)
    E, F = np.r_[stiff, faint, 0], np.array([1.0, 0])
    (a, U), (b, V) = la.eig(A), la.eig(B.T)
    z = a[:, None] + b
    gathered = np.where(abs(z) < 1e-6, ELAPSED, np.expm1(z * ELAPSED) / np.where(z == 0, 1, z))
    X = (U @ (np.outer(la.solve(U, E), la.solve(V, F)) * gathered) @ V.T).real
    return pdse.Sylvester(paced(A), paced(B), (E, pace, F)), X


@pytest.mark.trust
@pytest.mark.parametrize(("frequency", "share"), [(1e6, 1e3), (1e6, 300)])
def test_a_faint_resonance_is_found(frequency, share):
    problem, X = resonance(frequency, share)
    solution = pdse.solve(problem, (0, 1), rtol=RTOL)
    assert relative_error(solution[-1], X) < 5 * RTOL


def solved(problem, caplog):
    """X(1), and the log."""
    with caplog.at_level(logging.INFO, "pdse"):
        return pdse.solve(problem, (0, 1), rtol=RTOL)[-1], WORLD.bcast(caplog.text)


@pytest.mark.layout
def test_a_proof_of_decay_stands_in_for_a_smaller_residual(caplog):
    A, e = la.block_diag(-np.diag(np.geomspace(1e4, 1e7, 200)), oscillator(-1e4, 1e3)), np.ones(202)
    X, log = solved(pdse.Lyapunov(paced(A), (e, pace)), caplog)
    assert relative_error(X, la.solve_continuous_lyapunov(A, -np.outer(e, e))) < 5 * RTOL
    assert ("errors decay" in log, "pilot" in log) == (True, False)


@pytest.mark.layout
@pytest.mark.parametrize("frequency", [0, 100])
def test_a_pilot_does_where_x_decays_faster_than_is_proven(frequency, caplog):
    A = la.block_diag(sp.csr_array(convection(200, 5, 0.5)).toarray(), oscillator(-30, frequency))
    z = np.r_[np.ones(200), 1e-6, 0]
    X, log = solved(pdse.Sylvester(paced(A), paced([[-1e-9]]), initial=(z, [1])), caplog)
    assert relative_error(X, la.expm(ELAPSED * A) @ z[:, None]) < 5 * RTOL
    assert "pilot" in log


@pytest.mark.parametrize(
    ("rate", "decay", "frequency"),
    [
        pytest.param(12, 1, 200, id="growing"),
        pytest.param(0, 13, 900, id="outlasting", marks=pytest.mark.slow),
    ],
)
def test_an_oscillation_that_steps_would_damp_and_that_gains_on_x(rate, decay, frequency):
    A, z = la.block_diag(-decay, oscillator(rate, frequency)) / ELAPSED, np.array([1, 1e-6, 0])
    x = la.expm(ELAPSED * A) @ z
    solution = pdse.solve(pdse.Lyapunov(paced(A), initial=z), (0, 1), rtol=1e-3)
    assert relative_error(solution[-1], np.outer(x, x)) < 5e-3


@pytest.mark.parametrize(("rate", "frequency"), [(14, 0), (0, 300), (14, 300)])
def test_an_oscillation_that_grows_and_is_partly_of_a_term(rate, frequency):
    A = la.block_diag(-1, oscillator(13 - rate, 300 - frequency)) / ELAPSED
    N = la.block_diag(0, oscillator(rate, frequency))
    problem = pdse.Sylvester(paced(A), [[0.0]], initial=([1, 1e-6, 0], [1]), terms=[(N, [[1.0]])])
    x = la.expm(ELAPSED * A + N) @ [[1], [1e-6], [0]]
    assert relative_error(pdse.solve(problem, (0, 1), rtol=1e-3)[-1], x) < 5e-3
