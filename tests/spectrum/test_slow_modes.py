"""A mode that the source excites below any residual, and that hardly decays."""

import numpy as np
import pytest
import scipy.sparse as sp

import pdse
from helpers import convection, relative_error, solve_quietly

pytestmark = pytest.mark.trust

RATES = -np.geomspace(30, 1.3e4, 200)


def faint(rate, share, t):
    a, e = np.append(RATES, rate), np.append(np.ones(200), share)
    z = a[:, None] + a - 1e-300
    return sp.diags_array(a), e, np.outer(e, e) * np.expm1(z * t) / z


@pytest.mark.parametrize(("rate", "t"), [(-1e-6, np.inf), (-1e-6, 1e7), (0, 1e6)])
@pytest.mark.parametrize("kind", ["Lyapunov", "Sylvester", "Riccati"])
def test_it_gathers_enough_to_matter(kind, rate, t):
    A, e, X = faint(rate, 1e-4, t)
    problem = {
        "Lyapunov": pdse.Lyapunov(A, e),
        "Sylvester": pdse.Sylvester(A, A.copy(), (e, e)),
        "Riccati": pdse.Riccati(A, e, np.full(201, 1e-9)),
    }[kind]
    assert relative_error(pdse.solve(problem, (0, t), rtol=1e-5)[-1], X) < 1e-4


def test_the_same_with_a_term():
    A, e, X = faint(-1e-8, 1e-7, np.inf)
    solution = solve_quietly(pdse.Lyapunov(A, e, terms=[1e-12 * sp.eye_array(201)]), (0, np.inf))
    # The estimate is a draw of rounding errors, which differs between processors.
    assert relative_error(solution[-1], X) < min(3 * solution.error_estimate[-1], 3e-7)
    assert solution.error_estimate[-1] < 1e-6


def test_a_state_behind_an_insulating_link():
    """The discs show that it decays, but not how fast."""
    link, A = 1e-6, sp.lil_array(sp.block_diag([convection(150, 0), [[0.0]]]))
    A[np.ix_([75, 150], [75, 150])] += link * np.array([[-1, 1], [1, -1]])
    e = np.append(np.ones(150), 1e-4)
    values, vectors = np.linalg.eigh(A.toarray())
    c = vectors.T @ e
    X = vectors @ (-np.outer(c, c) / (values[:, None] + values)) @ vectors.T
    assert relative_error(pdse.solve(pdse.Lyapunov(A, e), (0, np.inf), rtol=1e-5)[-1], X) < 1e-4


@pytest.mark.slow
def test_one_that_is_zero_to_rounding_is_no_steady_state():
    A, e, _ = faint(-1e-12, 1e-6, np.inf)
    with pytest.raises(pdse.InputError, match="zero to rounding"):
        pdse.solve(pdse.Lyapunov(A, e), (0, np.inf))
    with pytest.raises(pdse.PdseError):
        pdse.solve(pdse.Riccati(A, e, np.full(201, 1e-12)), (0, np.inf))
