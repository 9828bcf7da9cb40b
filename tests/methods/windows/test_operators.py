"""Constraints, updates and users' solvers, with matrices that depend on time."""

import itertools

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator, splu

import pdse
from descriptor_reference import stokes
from helpers import ROOT, WORLD, convection, mass_matrix, relative_error
from varying_reference import dense_varying

pytestmark = pytest.mark.layout

RNG, TIMES, RTOL = np.random.default_rng(0), (0, 0.03, 0.1), 1e-6
A0, WIND, B = convection(70, 2, 0.02), convection(70, 1, 0), convection(4, -1, 0.05)
E, F, (U, V) = RNG.random((70, 2)), RNG.random((4, 2)), RNG.standard_normal((2, 70, 2)) / 2
M = mass_matrix(70, 0.2)


def gust(t):
    return np.sin(30 * t)


def windy(t):
    return (A0 + gust(t) * WIND).toarray()


def solve(problem, **options):
    return pdse.solve(problem, (0, TIMES[-1]), TIMES[1:], rtol=RTOL, **options)


def assert_right(solution, exact):
    errors = list(itertools.starmap(relative_error, zip(solution, exact, strict=True)))
    assert max(errors) < 5 * RTOL
    assert np.all(errors < 10 * solution.error_estimate)


def lifted(A, M):
    """The map from the differential unknowns to all, and the projection of right sides."""
    A, M = A.toarray(), M.toarray()
    one = M.any(axis=1)
    two = ~one & A[:, ~one].any(axis=1)
    three = ~one & ~two
    S, L = A[np.ix_(one, one)], np.eye(len(A))[:, one]
    eliminate = L.T.copy()
    if two.any():
        L[two] = -la.solve(A[np.ix_(two, two)], A[np.ix_(two, one)])
        eliminate[:, two] = -A[np.ix_(one, two)] @ la.inv(A[np.ix_(two, two)])
        S = A[one] @ L
    G, C, M1 = A[np.ix_(one, three)], A[np.ix_(three, one)], M[np.ix_(one, one)]
    reaction = -la.pinv(C @ la.solve(M1, G)) @ C @ la.inv(M1) if three.any() else C
    L[three] = reaction @ S
    reduce = la.solve(M1, (np.eye(len(S)) + G @ reaction) @ eliminate)
    return L, reduce, reduce @ A @ L


def covariance(A_at, M, E, times):
    def reduced(t):
        return lifted(A_at(t), M)[2]

    e = lifted(A_at(0), M)[1] @ E
    cores = dense_varying(reduced, lambda t: reduced(t).T, lambda t: e @ e.T, times)
    lifts = [lifted(A_at(t), M)[0] for t in times[1:]]
    return [L @ X @ L.T for L, X in zip(lifts, cores, strict=True)]


def oseen(outflow):
    (still, mass, source), blown = stokes(5, 0, outflow), stokes(5, 20, outflow)[0]
    return sp.csr_array(still), sp.csr_array(blown), mass, source


@pytest.mark.parametrize(
    ("form", "outflow"),
    [
        ("terms", False),
        pytest.param("terms", True, marks=pytest.mark.slow),
        pytest.param("blend", True, marks=pytest.mark.slow),
        pytest.param("function", False, marks=pytest.mark.slow),
    ],
)
def test_an_oseen_flow_with_its_pressure(form, outflow, folder):
    still, blown, mass, source = oseen(outflow)

    def A_at(t):
        return still + gust(t) * (blown - still)

    A = {
        "terms": pdse.TimeVarying([(1, still), (gust, blown - still)]),
        "blend": pdse.TimeVarying([(lambda t: 1 - gust(t), still), (gust, blown)]),
        "function": A_at,
    }[form]
    solution = solve(pdse.Lyapunov(A, source, mass=mass), dense_output=True)
    *exact, between = covariance(A_at, mass, source, (0, 0.03, 0.1)) + covariance(
        A_at, mass, source, (0, 0.071)
    )
    assert_right(solution, exact)
    solution.save(folder / "r.h5")
    assert relative_error(pdse.load(folder / "r.h5")(0.071), between) < 5 * RTOL


def test_the_stored_flow():
    still, blown, mass, source = oseen(False)
    (exact,) = covariance(
        lambda t: still + gust(t) * (blown - still), mass, source[:, :1], (0, 0.007)
    )
    stored = pdse.load(ROOT / "tests/fixtures/result-9-flow.h5")
    assert relative_error(stored(0.007), exact) < 5e-3


@pytest.mark.slow
def test_a_flow_resumes(folder):
    still, blown, mass, source = oseen(False)
    problem = pdse.Lyapunov(
        pdse.TimeVarying([(1, still), (gust, blown - still)]), source, mass=mass
    )
    with pytest.raises(pdse.Stopped):
        solve(problem, checkpoint=folder, stop_requested=lambda: True)
    exact = covariance(lambda t: still + gust(t) * (blown - still), mass, source, TIMES)
    assert_right(solve(problem, checkpoint=folder, resume=True), exact)


@pytest.mark.parametrize("is_left", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_data_on_algebraic_rows_that_move(is_left):
    is_free = np.arange(70) % 7 > 0
    kept = sp.diags_array(1.0 * is_free)
    terms, mass = [(1, A0), (gust, kept @ WIND @ kept)], kept @ M @ kept

    def A_at(t):
        return sp.csr_array(A0 + gust(t) * terms[1][1])

    def E_at(t):
        return E * [1, np.cos(20 * t)]

    reduce = lifted(A_at(0), mass)[1]
    cores = dense_varying(
        lambda t: lifted(A_at(t), mass)[2], lambda t: B, lambda t: reduce @ E_at(t) @ F.T, TIMES
    )
    exact = [lifted(A_at(t), mass)[0] @ X for t, X in zip(TIMES[1:], cores, strict=True)]
    for t, X in zip(TIMES[1:], exact, strict=True):
        X[~is_free] -= la.solve(A0[~is_free][:, ~is_free].toarray(), E_at(t)[~is_free] @ F.T)
    if is_left:
        problem = pdse.Sylvester(pdse.TimeVarying(terms), B, (E_at, F), mass=(mass, None))
    else:
        right, exact = pdse.TimeVarying([(a, A.T) for a, A in terms]), [X.T for X in exact]
        problem = pdse.Sylvester(B.T, right, (F, E_at), mass=(None, mass.T))
    solution = solve(problem, dense_output=True)
    assert_right(solution, exact)
    assert relative_error(solution(TIMES[1]), exact[0]) < 5 * RTOL


def test_a_boundary_value_by_a_penalty():
    node = np.eye(70)[:, :1]
    A = A0 - sp.diags_array(1e30 * node[:, 0])
    solution = solve(pdse.Sylvester(A, B, (lambda t: 1e30 * (1 + gust(t)) * node, F[:, :1])))
    inside = dense_varying(
        lambda t: A0[1:, 1:], lambda t: B, lambda t: (1 + gust(t)) * A0[1:, :1] @ F[:, :1].T, TIMES
    )
    rows = [(1 + gust(t)) * F[:, 0] for t in TIMES[1:]]
    assert_right(solution, list(map(np.vstack, zip(rows, inside, strict=True))))


def test_constraints_that_change_are_refused():
    mass = 1.0 * (np.arange(70) > 0)
    with pytest.raises(pdse.InputError, match="only in the differential equations"):
        solve(pdse.Lyapunov(pdse.TimeVarying([(1, A0), (gust, WIND)]), E, mass=mass))
    A = pdse.TimeVarying([(1, A0 - sp.diags_array(1e30 * (1 - mass))), (gust, WIND)])
    with pytest.raises(pdse.InputError, match="has boundary values at nodes on which terms"):
        solve(pdse.Sylvester(A, B, (1e30 * (1 - mass), F[:, 0])))


def exactly(A_at, mass=M):
    return dense_varying(A_at, lambda t: B, lambda t: E @ F.T, TIMES, mass=(mass, np.eye(4)))


TERMS = [(1, A0), (gust, WIND)]
UPDATES = {
    "outside": (pdse.Updated(pdse.TimeVarying(TERMS), U, V), lambda t: windy(t) + U @ V.T),
    "term": (
        pdse.TimeVarying([(1, A0), (gust, pdse.Updated(WIND, U, V))]),
        lambda t: windy(t) + gust(t) * U @ V.T,
    ),
    "function": (
        pdse.Updated(lambda t: sp.csr_array(windy(t)), U, V),
        lambda t: windy(t) + U @ V.T,
    ),
}


@pytest.mark.parametrize(
    "form", ["outside", "term", pytest.param("function", marks=pytest.mark.slow)]
)
def test_an_update(form):
    A, A_at = UPDATES[form]
    assert_right(solve(pdse.Sylvester(A, B, (E, F), mass=(M, None))), exactly(A_at))


@pytest.mark.slow
def test_a_complex_update_on_the_right():
    right = pdse.TimeVarying([(1, A0), (lambda t: 1j * gust(t), pdse.Updated(WIND, U, 1j * V))])

    def rate(t, x):
        X, right = x.reshape(4, 70), A0 + 1j * gust(t) * (WIND - 1j * U @ V.T)
        return (B @ X + X @ right + F @ E.T).ravel()

    exact = solve_ivp(
        rate, (0, 0.1), np.zeros(280, complex), t_eval=TIMES[1:], rtol=1e-11, atol=1e-14
    )
    assert_right(solve(pdse.Sylvester(B, right, (F, E))), exact.y.T.reshape(2, 4, 70))


@pytest.mark.parametrize(
    "wrap", [sp.csr_array, pytest.param(aslinearoperator, marks=pytest.mark.slow)]
)
def test_a_users_solver_for_the_calm(wrap):
    shifts = set()

    def by_lu(sigma, block):
        shifts.add(sigma)
        return splu(sp.csc_array(sigma * M - A0)).solve(block)

    A = pdse.TimeVarying([(a, wrap(term)) for a, term in TERMS])
    solution = solve(pdse.Sylvester(A, B, (E, F), mass=(M, None)), shifted_solver=(by_lu, None))
    assert_right(solution, exactly(windy))
    assert WORLD.bcast(len(shifts)) > 1
    assert solution.stats.factorizations <= 1  # of M


def test_a_users_solver_beside_a_source_that_moves():
    def by_lu(sigma, block):
        return splu(sp.csc_array(sigma * sp.eye_array(70) - A0)).solve(block)

    solution = solve(pdse.Lyapunov(A0, lambda t: E @ [1, gust(t)]), shifted_solver=by_lu)

    def source(t):
        return np.outer(*[E @ [1, gust(t)]] * 2)

    assert_right(solution, dense_varying(lambda t: A0, lambda t: A0.T, source, TIMES))
    assert solution.stats.factorizations == 0


def stepped(t):
    return 5.0 if t >= 1 else 1.0


@pytest.mark.parametrize("times", [[1], [1, 2]])
@pytest.mark.parametrize("is_in_E", [False, True])
def test_a_boundary_value_that_jumps_at_an_output(times, is_in_E):
    ones, B = np.ones(2), pdse.TimeVarying([(lambda t: 1 + t, -np.eye(1))])
    source = (lambda t: stepped(t) * ones, [1.0]) if is_in_E else (ones, stepped, [1.0])
    problem = pdse.Sylvester(-np.eye(2), B, source, mass=(np.array([1.0, 0]), None))
    assert pdse.solve(problem, (0, 2), times, rtol=1e-5)[0].toarray()[1, 0] == pytest.approx(5)


def dragged(drag, is_function):
    """With x2 = -x1, x1' = -(3 + drag) x1 / 2 + w, and the pressure is (drag - 1) x1 / 2."""
    calm, one = np.array([[-1.0, 0, 1], [0, -2, 1], [1, 1, 0]]), np.diag([-1.0, 0, 0])
    terms = pdse.TimeVarying([(1, calm), (drag, one)])
    return (lambda t: calm + drag(t) * one) if is_function else terms


@pytest.mark.parametrize("is_function", [False, True])
def test_a_pressure_that_jumps_at_the_last_output(is_function):
    problem = pdse.Lyapunov(dragged(stepped, is_function), [1.0, -1, 0], mass=[1.0, 1, 0])
    X = pdse.solve(problem, (0, 1), rtol=1e-5)[0].toarray()
    variance = (1 - np.exp(-4)) / 4
    assert X.diagonal() == pytest.approx(variance * np.array([1, 1, 4]), rel=1e-4)


def test_a_flow_at_rest():
    problem = pdse.Lyapunov(dragged(np.sin, False), np.zeros(3), mass=[1.0, 1, 0])
    assert pdse.solve(problem, (0, 1))[0].norm() == 0
