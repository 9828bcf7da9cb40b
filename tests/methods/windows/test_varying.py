"""Matrices that depend on time, against a dense solver."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
import reference
from helpers import WORLD, Small, best_answer, convection, mass_matrix, relative_error, to_petsc
from varying_reference import dense_varying, moving_gaussian, rotating_wind, summed

pytestmark = pytest.mark.parallel

N, P = 36, 7
A0, B0 = convection(N, 2, 0.02), convection(P, -1, 0.05)
WIND = convection(N, 1, 0)
RNG = np.random.default_rng(0)
E, F, Z, W = (RNG.standard_normal(shape) for shape in ((N, 2), (P, 2), (N, 1), (P, 1)))
TERMS = [(lambda t: 1.0, A0), (lambda t: np.sin(9 * t), WIND)]


def on_all_ranks(value, *marks):
    return pytest.param(value, marks=[pytest.mark.trust, *marks])


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def assert_follows(solution, exact, rtol):
    assert solution.converged
    assert solution.residual < 100 * rtol
    errors = np.array([relative_error(X, Y) for X, Y in zip(solution, exact, strict=True)])
    assert np.all(errors < 5 * rtol)
    assert np.all(errors < 3 * solution.error_estimate + 1e-11)


def exact_for(A, times, C=lambda t: E @ F.T, **parts):
    return dense_varying(A, lambda t: B0, C, times, **parts)


@functools.cache
def in_the_wind():
    return exact_for(summed(TERMS), (0, 0.3))


@pytest.mark.trust
def test_the_rotating_wind_at_interior_times():
    A, B, E, F = rotating_wind(6, 3)
    times = [1e-4, 0.03, 0.11, 0.2]
    problem = pdse.Sylvester(pdse.TimeVarying(A), pdse.TimeVarying(B), (E, F))
    exact = dense_varying(summed(A), summed(B), lambda t: E @ F.T, [0, *times])
    assert_follows(pdse.solve(problem, (0, 0.2), times, rtol=1e-6), exact, 1e-6)


@pytest.mark.slow
@pytest.mark.trust
def test_a_basis_much_smaller_than_the_space():
    n = 600
    terms = [(lambda t: 1.0, convection(n, 0, 2e-4)), (np.cos, convection(n, 0.05, 0))]
    bump = np.exp(-200 * (np.linspace(0, 1, n) - 0.4) ** 2)
    problem = pdse.Sylvester(pdse.TimeVarying(terms), B0, (bump, F[:, 0]))
    solution = pdse.solve(problem, (0, 0.5), rtol=1e-6)
    assert max(record.left_size for record in solution.history) < n / 8
    exact = exact_for(summed(terms), (0, 0.5), lambda t: np.outer(bump, F[:, 0]))
    assert_follows(solution, exact, 1e-6)


@pytest.mark.parametrize(
    "way", [on_all_ranks("samples"), slow("breakpoint"), on_all_ranks("silent", pytest.mark.slow)]
)
def test_a_jump(way):
    def step(t):
        return 30.0 if t >= 0.1234 else 1.0

    a = pdse.Samples([0, 0.1234], [1, 30], kind="previous") if way == "samples" else step
    problem = pdse.Sylvester(pdse.TimeVarying([(a, A0), (1, WIND)]), B0, (E, F))
    times, breakpoints = [0.1234, 0.125, 0.15], [0.1234] * (way == "breakpoint")
    solution = pdse.solve(problem, (0, 0.15), times, rtol=1e-5, breakpoints=breakpoints)
    assert_follows(solution, exact_for(lambda t: step(t) * A0 + WIND, [0, *times]), 1e-5)


@pytest.mark.parametrize("is_lyapunov", [on_all_ranks(True), slow(False)])
def test_a_moving_source(is_lyapunov):
    A, bump = reference.example1(7)[0] / 10, moving_gaussian(7, 0.2)

    def other(t):
        return np.cos(np.arange(P) * t)

    if is_lyapunov:
        problem, B, right = pdse.Lyapunov(A, (bump, np.exp)), A.T, bump
    else:
        problem, B, right = pdse.Sylvester(A, B0, (bump, np.exp, other)), B0, other
    solution = pdse.solve(problem, (0, 0.5), [0.2, 0.5], rtol=1e-5)
    exact = dense_varying(
        lambda t: A, lambda t: B, lambda t: np.exp(t) * np.outer(bump(t), right(t)), (0, 0.2, 0.5)
    )
    assert_follows(solution, exact, 1e-5)
    assert solution.stats.factorizations < 10  # constant operators keep theirs
    if is_lyapunov:
        left, right = solution[-1].factors()
        assert left is right


@pytest.mark.parametrize("lean", [on_all_ranks(0.0), slow(0.4)])
def test_masses_and_an_initial_value(lean):
    mass = mass_matrix(N, lean), mass_matrix(P, lean)
    problem = pdse.Sylvester(pdse.TimeVarying(TERMS), B0, (E, F), (Z, W), mass)
    solution = pdse.solve(problem, (1, 1.3), [1, 1.1, 1.3], rtol=1e-5)
    exact = exact_for(summed(TERMS), (1, 1.1, 1.3), X0=Z @ W.T, mass=mass)
    assert_follows(solution, [Z @ W.T, *exact], 1e-5)


def own_rows(matrix):
    cuts = [0, *range(N - WORLD.size + 1, N + 1)]  # unlike pdse's own layout
    return sp.csr_array(matrix)[cuts[WORLD.rank] : cuts[WORLD.rank + 1]]


@pytest.mark.parametrize(
    "form",
    [on_all_ranks(own_rows), on_all_ranks(to_petsc, pytest.mark.slow), slow(sp.csc_array.toarray)],
)
def test_a_matrix_function(form):
    x = np.linspace(0, 1, N)

    def A(t):  # no sum of a few terms
        return sp.csc_array(A0.toarray() - np.diag(9 * np.exp(-8 * (x - 3 * t) ** 2)))

    problem = pdse.Sylvester(lambda t: form(A(t)), B0, (E, F))
    assert_follows(pdse.solve(problem, (0, 0.1), rtol=1e-4), exact_for(A, (0, 0.1)), 1e-4)


@pytest.mark.slow
@pytest.mark.trust
def test_a_strongly_non_normal_operator():
    """A chain that amplifies X a billionfold on its way, though all its eigenvalues are stable."""
    shift = sp.diags_array([40.0], offsets=[-1], shape=(N, N))
    terms = [(lambda t: 1.0, -10 * sp.eye_array(N)), (lambda t: 1 + np.sin(3 * t) / 2, shift)]
    start = np.eye(N)[:, :1] @ W.T
    problem = pdse.Sylvester(pdse.TimeVarying(terms), B0, initial=(np.eye(N)[:, :1], W))
    exact = exact_for(summed(terms), (0, 0.7), lambda t: 0 * start, X0=start)
    assert np.linalg.norm(exact[0]) > 1e9
    assert_follows(pdse.solve(problem, (0, 0.7), rtol=1e-4), exact, 1e-4)


@pytest.mark.trust
def test_a_riccati_equation():
    A, M, gain = summed(TERMS), mass_matrix(N), 3 * Z
    problem = pdse.Riccati(pdse.TimeVarying(TERMS), E, gain, initial=np.ones(N), mass=M)
    exact = dense_varying(
        A,
        lambda t: A(t).T,
        lambda t: E @ E.T,
        (0, 0.01, 0.1),
        np.ones((N, N)),
        (M, M.T),
        quadratic=gain @ gain.T,
    )
    assert_follows(pdse.solve(problem, (0, 0.1), [0.01, 0.1], rtol=1e-4), exact, 1e-4)


@pytest.mark.slow
def test_constant_coefficients_reproduce_the_constant_solver():
    small = Small()
    A, B = pdse.TimeVarying([(1, small.A)]), pdse.TimeVarying([(lambda t: 0.5, 2 * small.B)])
    constant = pdse.solve(small.problem(), (0, 0.1), [0.01, 0.1], rtol=1e-11)
    solution = pdse.solve(small.problem(A=A, B=B), (0, 0.1), [0.01, 0.1])
    assert_follows(solution, [X.toarray() for X in constant], 1e-8)


@pytest.mark.slow
def test_backwards_with_a_dense_output(folder):
    terms = [(a, -matrix) for a, matrix in TERMS]
    problem = pdse.Sylvester(pdse.TimeVarying(terms), -B0, (E, np.cos, F), (Z, W))
    pdse.solve(problem, (0.5, 0.3), dense_output=True, rtol=1e-5).save(folder / "r.h5")
    times = [0.49999, 0.4567, 0.35, 0.3]
    exact = dense_varying(
        summed(terms), lambda t: -B0, lambda t: np.cos(t) * E @ F.T, [0.5, *times], Z @ W.T
    )
    for X, Y in zip(pdse.load(folder / "r.h5")(times), exact, strict=True):
        assert relative_error(X, Y) < 2e-5


@pytest.mark.slow
def test_terms_that_only_multiply():
    terms = pdse.TimeVarying([(a, aslinearoperator(matrix)) for a, matrix in TERMS])
    solution = pdse.solve(pdse.Sylvester(terms, B0, (E, F)), (0, 0.03), rtol=1e-4)
    assert_follows(solution, exact_for(summed(TERMS), (0, 0.03)), 1e-4)


@pytest.mark.slow
def test_dirichlet_rows_and_units():
    """Two nodes with zero masses, and equations and unknowns over twelve decades."""
    rows, columns = 10 ** RNG.uniform(-6, 6, (2, N + 2, 1))

    def scaled(matrix, corner):
        return (
            rows * sp.block_diag([sp.csr_array(matrix), corner * np.eye(2)]).toarray() / columns.T
        )

    A = pdse.TimeVarying([(a, scaled(matrix, k == 0)) for k, (a, matrix) in enumerate(TERMS)])
    source = rows * np.pad(E, [(0, 2), (0, 0)])
    solution = pdse.solve(
        pdse.Sylvester(A, B0, (source, F), mass=(scaled(np.eye(N), 0), None)), (0, 0.3), rtol=1e-5
    )
    exact = np.pad(in_the_wind()[0], [(0, 2), (0, 0)])
    assert_follows(solution, [columns * exact], 1e-5)
    assert relative_error(solution[0].toarray() / columns, exact) < 5e-5


@pytest.mark.slow
def test_growth_that_the_source_barely_reaches_is_not_missed():
    x = np.linspace(0, 1, 60)
    A = convection(60, 0, 0.01) + sp.diags_array(np.where(x > 0.8, 10.0, -10.0))
    problem = pdse.Sylvester(
        pdse.TimeVarying([(lambda t: 1.0, A)]), [[8.0]], (1.0 * (x < 0.1), [1.0])
    )
    solution = best_answer(problem, (0, 2.2), rtol=1e-3)
    exact = reference.dense(A, [[8.0]], 1.0 * (x < 0.1)[:, None], 2.2)
    assert np.linalg.norm(exact[x > 0.8]) > np.linalg.norm(exact[x < 0.8])
    assert not solution.converged or relative_error(solution[0], exact) < 5e-3


@pytest.mark.slow
def test_a_faint_slow_mode_that_the_other_side_makes_grow():
    rates, Q = (
        np.r_[0.5, np.geomspace(20, 2e3, 149)],
        np.linalg.qr(RNG.standard_normal((150, 150)))[0],
    )
    weights, clock = np.r_[1e-7, np.ones(149)], 1 + np.sin(1)

    def speed(t):
        return 1 + np.cos(t)

    A, B = (pdse.TimeVarying([(speed, one)]) for one in (Q * -rates @ Q.T, [[10.0]]))
    exact = Q @ (np.expm1((10 - rates) * clock) / (10 - rates) * weights)
    solution = pdse.solve(pdse.Sylvester(A, B, (Q @ weights, speed, [1.0])), (0, 1), rtol=1e-4)
    assert_follows(solution, [exact[:, None]], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1e-7, 1e-5])
def test_a_faint_mode_that_grows_is_kept_between_windows(seed):
    """X[-1, -1] = seed^2 exp(2 G t - t^2), which is e at t = 1."""
    A = sp.block_diag([convection(20, 0, 1e-3), [[1 - np.log(seed)]]])
    bump = np.exp(-50 * (np.linspace(0, 1, 20) - 0.5) ** 2)
    terms = pdse.TimeVarying([(1, A), (lambda t: -t, sp.eye_array(21))])
    Z = np.c_[np.r_[bump, 0], seed * np.eye(21)[-1]]
    solution = pdse.solve(pdse.Lyapunov(terms, initial=Z), (0, 1), rtol=1e-3)
    assert solution[0][20, 20] == pytest.approx(np.e, rel=5e-3)


def growing_late(seed):
    """A mode that decays beyond notice, and then outgrows all others. And X(1)."""
    rates, last = -np.linspace(0.1, 3, 30), np.eye(30)[-1]
    c = -2 * (rates[-1] + np.log(seed)) + 2
    A = pdse.TimeVarying([(1, np.diag(rates)), (lambda t: c * t, np.diag(last))])
    Z = np.c_[1 - last, seed * last]
    grown = np.exp(rates + c / 2 * last)[:, None] * Z
    return pdse.Lyapunov(A, initial=Z), grown @ grown.T


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1e-3, 1e-5])
def test_stricter_passes_go_on_after_one_that_gains_nothing(seed):
    problem, exact = growing_late(seed)
    assert_follows(pdse.solve(problem, (0, 1), rtol=1e-3), [exact], 1e-3)


@pytest.mark.slow
def test_a_stop_in_a_stricter_pass_leaves_the_earlier_answer(caplog):
    caplog.set_level("INFO", "pdse")
    with pytest.raises(pdse.NotConverged, match="before a stricter attempt") as caught:
        pdse.solve(
            growing_late(1e-5)[0],
            (0, 1),
            [0.5, 1],
            rtol=1e-3,
            stop_requested=lambda: "starting again" in caplog.text,
        )
    solution = caught.value.solution
    assert (solution.reason, solution.t.tolist()) == (pdse.Reason.STOPPED, [0.5, 1])
    assert solution[0][0, 0] == pytest.approx(np.exp(-0.1), rel=1e-3)


@pytest.mark.slow
def test_a_short_burst_of_growth_gets_a_pilot(caplog):
    """It lies in the first window, between its three times, and its mean is zero."""
    rates, z, burst = np.geomspace(0.01, 100, 300), np.ones(300), np.eye(300)[200]
    growth = pdse.Samples([0, 0.02, 0.025, 0.035, 0.04, 1], [0, 0, 600, -600, 0, 0])
    ripple = pdse.Samples(np.linspace(0, 1, 101), np.arange(101) % 2 / 10)
    terms = [(1, -rates), (growth, burst), (ripple, z)]
    A = pdse.TimeVarying([(a, sp.diags_array(diagonal)) for a, diagonal in terms])
    problem = pdse.Sylvester(A, [[0]], initial=(z, [1]))
    with caplog.at_level("INFO", "pdse"):
        X = pdse.solve(problem, (0, 1), [0.03, 1], rtol=1e-4)[0]
    assert relative_error(X, np.exp(0.03 * (0.05 - rates) + 3 * burst)[:, None]) < 5e-4
    assert "pilot" in WORLD.bcast(caplog.text)
