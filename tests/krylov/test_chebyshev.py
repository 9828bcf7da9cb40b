"""Polynomials in place of solves, on problems that are small enough to check."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pdse
import reference
from helpers import WORLD, assert_matches, best_answer, convection, solve_quietly
from pdse.krylov.chebyshev import Interval, Recurrence

pytestmark = pytest.mark.layout


@pytest.fixture(autouse=True)
def told(policy, caplog):
    policy(fewest_rows_for_polynomials=1, fewest_rows_for_blocks=1, fewest_rows_to_predict=1)
    policy(most_surface_work=0)
    caplog.set_level("INFO", "pdse")
    return lambda: WORLD.bcast(caplog.text)


def plane(points, wind=5):
    return sp.csr_array(sp.kronsum(convection(points, wind), convection(points - 1, 0)))


def test_the_coefficients_are_those_of_the_resolvent():
    interval, poles, x = Interval(3.0, 500.0), np.array([2.0, 70.0]), np.linspace(-500, -3, 301)
    W = interval.coefficients(poles, interval.degree(5.0, 1e-9))
    values = np.polynomial.chebyshev.chebval((x + interval.centre) / interval.radius, W).T
    exact = 1 / (poles - x[:, None])
    assert np.allclose(values @ np.linalg.lstsq(values, exact, rcond=None)[0], exact, 0, 1e-9)


@pytest.mark.parametrize("times", [[np.inf], [1.0], [1e-3, 0.02, 1.0]], ids=str)
@pytest.mark.parametrize("form", ["entries", "products", "mass", "updated"])
def test_a_sylvester_equation(form, times, told):
    A, B, rng = plane(19), plane(9, -3), np.random.default_rng(0)
    E, F, mass = rng.random((342, 2)), rng.random((72, 2)), rng.uniform(1, 3, 342)
    U, M = rng.random((342, 1)), sp.diags_array(mass) if form == "mass" else None
    given = {"products": aslinearoperator(A), "updated": pdse.Updated(A, -U, U)}.get(form, A)
    A, masses = A - U @ U.T if form == "updated" else A, np.eye(342) if M is None else M
    solution = pdse.solve(pdse.Sylvester(given, B, (E, F), mass=(M, None)), (0, times[-1]), times)
    assert_matches(
        solution, lambda t: reference.dense(A, B, E @ F.T, min(t, 50), None, (masses, np.eye(72)))
    )
    assert "A: polynomials" in told()
    assert "A: linear solves" not in told()
    assert solution.history[-1].left_size < 150


def test_an_operator_without_a_transpose_from_an_initial_value(told):
    A, Z = plane(17), np.random.default_rng(1).random((272, 5))
    problem = pdse.Lyapunov(LinearOperator(A.shape, A.dot, dtype=float), Z[:, 0], Z[:, 1:])
    assert_matches(
        pdse.solve(problem, (0, 0.1)),
        lambda t: reference.dense(A, A.T, Z[:, :1] @ Z[:, :1].T, t, Z[:, 1:] @ Z[:, 1:].T),
    )
    assert "A: polynomials" in told()


@pytest.mark.parametrize("kind", ["wind", "growth", "waves"])
def test_a_spectrum_that_is_no_interval_on_the_left(kind):
    A, E = plane(17, 150 if kind == "wind" else 0), np.random.default_rng(2).random((272, 1))
    turning = sp.kron(sp.diags_array(2e3 * E[:136, 0]), [[0, 1], [-1, 0]])
    A = A + {"wind": 0 * A, "growth": 25 * sp.eye_array(272), "waves": turning}[kind]
    solution = pdse.solve(pdse.Lyapunov(A, E), (0, 1))
    assert_matches(solution, lambda t: reference.dense(A, A.T, E @ E.T, t))


def test_faint_growth_needs_a_basis_that_is_exact_to_rounding():
    rod, bump = convection(16, 0), np.exp(-30 * (np.arange(1, 17) / 17 - 0.3) ** 2)
    A = sp.block_diag([sp.kronsum(sp.kronsum(rod, rod), rod), [[1.0]]])
    E = np.append(np.kron(bump, np.kron(bump, bump)), 1e-8)
    solution = solve_quietly(pdse.Lyapunov(A, E), (0, 20))
    assert solution[0][-1, -1] == pytest.approx(1e-16 * np.expm1(40) / 2, rel=1e-5)


@pytest.mark.parametrize("polls", [2, 5, 9])
def test_a_run_that_is_stopped_inside_a_polynomial_resumes(polls, folder):
    A, E, calls = plane(19), np.ones((342, 1)), iter(range(10**6))
    problem, options = pdse.Lyapunov(aslinearoperator(A), E), {"checkpoint": folder / "run"}
    with pytest.raises(pdse.Stopped):
        pdse.solve(problem, (0, 1), stop_requested=lambda: next(calls) >= polls, **options)
    solution = pdse.solve(problem, (0, 1), **options)
    assert_matches(solution, lambda t: reference.dense(A, A.T, E @ E.T, t))


def test_a_solver_of_the_users_choice_is_used(told):
    pdse.solve(pdse.Lyapunov(plane(19), np.ones(342)), (0, 1), petsc_options={"a_pc_type": "lu"})
    assert "polynomials" not in told()


@pytest.mark.parametrize("stiffness", [1e5, 1e7, 1e10])
def test_a_point_source_far_from_a_stiff_row(stiffness):
    A, E = plane(19, 0) - sp.diags_array(stiffness * np.eye(342)[3]), np.eye(342)[:, [200]]
    solution = pdse.solve(pdse.Lyapunov(A, E), (0, np.inf))
    assert_matches(solution, lambda _: la.solve_continuous_lyapunov(A.toarray(), -E @ E.T))
    assert solution.iterations < 60


def test_a_polynomial_that_falls_short_leaves_no_broken_basis(monkeypatch, told):
    def too_high(*_):
        yield
        return 2000.0

    monkeypatch.setattr(Recurrence, "slowest", too_high)
    A, E = plane(19, 0) - sp.diags_array(1e6 * np.eye(342)[3]), np.eye(342)[:, [200]]
    solution = pdse.solve(pdse.Lyapunov(A, E), (0, np.inf))
    assert_matches(solution, lambda _: la.solve_continuous_lyapunov(A.toarray(), -E @ E.T))
    assert "starting again" in told()
    assert solution.iterations < 100


@pytest.mark.parametrize("t", [0.05, 1.0])
def test_an_initial_value_that_decays(t):
    A, Z = plane(17, 0), np.eye(272)[:, [100]]
    solution = pdse.solve(pdse.Lyapunov(A, initial=Z), (0, t))
    assert_matches(solution, lambda t: reference.dense(A, A.T, 0 * A, t, Z @ Z.T))
    assert solution.iterations < 100


@pytest.mark.slow
def test_a_resumed_run_keeps_the_columns_that_products_have_made(folder, told):
    A = sp.csr_array(convection(600, 0) / 1e6 + 100 * (sp.eye_array(600, k=-1) - sp.eye_array(600)))
    E, options = np.eye(600, 1), {"checkpoint": folder / "run", "resume": True}
    problem = pdse.Lyapunov(aslinearoperator(A), E)
    assert best_answer(problem, (0, 1), max_iterations=40, **options).iterations == 40
    before = told()
    assert_matches(
        pdse.solve(problem, (0, 1), **options), lambda t: reference.dense(A, A.T, E @ E.T, t)
    )
    assert not any(word in told()[len(before) :] for word in ("polynomials", "starting again"))
