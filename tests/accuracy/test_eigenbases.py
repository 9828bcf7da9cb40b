"""Candidates that stay in the eigenbases of symmetric projections."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.special import exprel

import pdse
from helpers import WORLD, assert_right, convection, mass_matrix, relative_error, solve_quietly
from pdse.dense.modes import Modes
from pdse.methods.galerkin.controller import Controller

pytestmark = [pytest.mark.trust, pytest.mark.slow]

A, B, M, N = convection(200, 0), convection(90, 0, 3), mass_matrix(200), mass_matrix(90)
E, F, Z, W = (np.random.default_rng(n).standard_normal((n, s)) for s in (3, 1) for n in (200, 90))


@pytest.fixture
def were_diagonal(monkeypatch):
    """For each candidate."""
    seen, candidate = [], Controller.candidate

    def noting(*arguments):
        found = candidate(*arguments)
        seen.append(found.trajectory.equation.is_diagonal)
        return found

    monkeypatch.setattr(Controller, "candidate", noting)
    return lambda: WORLD.bcast(seen)


def exact(t):
    (alpha, U), (beta, V) = (la.eigh(a.toarray(), m.toarray()) for a, m in ((A, M), (B, N)))
    rates, C, start = alpha[:, None] + beta, U.T @ E @ F.T @ V, U.T @ M @ Z @ W.T @ N @ V
    return U @ (np.expm1(t * rates) / rates * C + np.exp(t * rates) * start) @ V.T


def solve(times, rtol=1e-7):
    problem = pdse.Sylvester(A, B, source=(E, F), initial=(Z, W), mass=(M, N))
    return pdse.solve(problem, (0, times[-1]), times, rtol=rtol)


@pytest.mark.parametrize("times", [[0, 1e-4, 0.01, 0.3], [0.1, np.inf]], ids=["finite", "steady"])
def test_the_answer_and_its_estimate(times, were_diagonal):
    solution = solve(times)
    assert were_diagonal()[-1]
    for t, X, estimate in zip(times, solution, solution.error_estimate, strict=True):
        assert relative_error(X, exact(t)) < max(10 * estimate, 1e-12) < 1e-5


def test_the_residual_is_that_of_the_factors(were_diagonal):
    solution = pdse.solve(pdse.Lyapunov(A, source=E, mass=M), (0, np.inf), rtol=1e-6)
    half = A @ solution[0].toarray() @ M
    assert were_diagonal() == [True]
    assert la.norm(half + half.T + E @ E.T) / la.norm(E @ E.T) == pytest.approx(
        solution.residual, rel=0.01
    )


def test_wrong_eigenvalues_are_found_out(were_diagonal, monkeypatch):
    def spoilt(T, outer=0):
        modes = of(T, outer)
        return modes if outer else modes and replace(modes, values=modes.values * (1 + 1e-4))

    of = Modes.of
    monkeypatch.setattr(Modes, "of", spoilt)
    solution = solve([0.3])
    assert (were_diagonal()[0], were_diagonal()[-1]) == (True, False)
    assert relative_error(solution[0], exact(0.3)) < 1e-7


def test_their_noise_does_not_keep_a_run_from_stopping_at_the_rounding_floor():
    rates, E = -np.geomspace(1, 2e8, 1000), np.random.default_rng(2).standard_normal((1000, 2))
    rates[0] = 0
    solution = solve_quietly(pdse.Lyapunov(sp.diags_array(rates), E), (0, 1), [1e-9, 1], rtol=1e-10)
    assert_right(solution, E @ E.T * exprel(rates + rates[:, None]))
    assert solution.iterations < 200
