"""Operators that amplify what a small residual hides, and what a pilot or a certificate tells."""

import functools
import itertools
import logging
from contextlib import suppress

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import pdse
import reference
from helpers import (
    assert_right,
    caveats_allowed,
    convection,
    mass_matrix,
    relative_error,
    solve_quietly,
)


def channel(x, growth):
    """u_xx - 2 u_x + growth u."""
    h = x[1] - x[0]
    bands = [1 / h**2 + 1 / h, -2 / h**2, 1 / h**2 - 1 / h]
    return sp.diags_array(bands, offsets=[-1, 0, 1], shape=(len(x),) * 2) + sp.diags_array(growth)


def without_subtracting(A, E, t):
    """X(t) for an A with no negative entry off its diagonal, to all digits in every entry."""
    shift = -A.diagonal().min()
    N = A.toarray() + shift * np.eye(len(E))
    levels = int(np.log2(16 * t * (shift + N.sum(axis=1).max())))
    step = t / 2**levels

    def flow(u, block):
        term = total = block
        for order in range(1, 16):
            term = u / order * N @ term
            total = total + term
        return np.exp(-shift * u) * total

    nodes, weights = np.polynomial.legendre.leggauss(6)
    Z = np.column_stack([flow(step * (1 + x) / 2, E) for x in nodes]) * np.sqrt(weights * step / 2)
    X, P = Z @ Z.T, flow(step, np.eye(len(E)))
    for _ in range(levels):
        X, P = X + P @ X @ P.T, P @ P
    return X


X = np.linspace(0, 200, 300)
CHANNEL, BUMP = channel(X, np.where(X < 60, -0.6, 0.3)), np.exp(-((X - 5) ** 2))


@pytest.mark.slow
@pytest.mark.parallel
def test_a_channel_that_is_unstable_far_downstream():
    solution = solve_quietly(pdse.Lyapunov(CHANNEL, BUMP), (0, 150))
    assert solution[-1].norm() == pytest.approx(2.192068e6, rel=1e-6)
    assert_right(solution, without_subtracting(CHANNEL, BUMP, 150))


@pytest.mark.slow
def test_the_same_through_a_filter_whose_sensor_is_upstream():
    with caveats_allowed():
        estimator = pdse.control.kalman(CHANNEL, BUMP, 1e-9 * np.eye(300)[10], (0, 150))
    assert estimator.solution[-1].norm() == pytest.approx(2.192068e6, rel=1e-6)


@pytest.mark.slow
def test_a_channel_that_also_turns():
    A = sp.csr_array(channel(X, np.where(X < 50, -1, 0.3))) + 1j * sp.eye_array(300)
    solution = solve_quietly(pdse.Lyapunov(A, BUMP, mass=sp.eye_array(300)), (0, 150))
    assert solution[-1].norm() == pytest.approx(2.067212e4, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parallel
def test_the_steady_state_of_a_parabolic_channel():
    x = np.linspace(-80, 80, 400)
    problem = pdse.Lyapunov(channel(x, 0.8 - x**2 / 1000), np.exp(-((x + 60) ** 2)))
    assert solve_quietly(problem, (0, np.inf))[-1].norm() == pytest.approx(2616.5627, rel=1e-6)


CASCADE = sp.diags_array(np.repeat([0.1, 1.4], [9, 90]), offsets=-1) - sp.eye_array(100)


def by_products(A):
    return LinearOperator(A.shape, lambda x: A @ x, dtype=float)


@pytest.mark.parametrize(
    ("form", "krylov"), [(sp.csr_array, "auto"), (sp.csr_array, "block"), (by_products, "auto")]
)
@pytest.mark.trust
def test_a_cascade_that_first_damps_and_then_amplifies(form, krylov):
    problem = pdse.Lyapunov(form(CASCADE), np.eye(100)[0])
    solution = solve_quietly(problem, (0, np.inf), krylov=krylov)
    assert solution[-1].norm() == pytest.approx(1.1555651e7, rel=1e-6)


@pytest.mark.layout
def test_such_a_cascade_on_the_right_side():
    E, F = np.ones(1), np.eye(100)[0]
    solution = solve_quietly(pdse.Sylvester([[-0.05]], CASCADE.T, (E, F)), (0, np.inf))
    exact = np.cumprod(np.r_[1, CASCADE.diagonal(-1)] / 1.05)
    assert_right(solution, exact[None])


@pytest.mark.slow
def test_such_a_cascade_is_not_overlooked_if_it_depends_on_time():
    A, E = (
        sp.diags_array(np.repeat([0.1, 1.5], [5, 34]), offsets=-1) - sp.eye_array(40),
        np.eye(40)[0],
    )
    speed = lambda t: 1 + t / 40  # noqa: E731
    problem = pdse.Lyapunov(pdse.TimeVarying([(speed, A)]), (E, speed))
    solution = solve_quietly(problem, (0, 40), rtol=1e-3)
    assert_right(solution, without_subtracting(A, E, 60), 5e-3)


def flutter(frequency, faint):
    A = sp.block_diag([convection(200, 0) / 100, [[1, frequency], [-frequency, 1]]])
    return pdse.Lyapunov(A, np.r_[np.arange(1, 201) / 201, faint, 0])


@pytest.mark.slow
@pytest.mark.layout
def test_flutter():
    block = solve_quietly(flutter(1000, 1e-10), (0, 30))[-1].toarray()[200:, 200:]
    assert np.trace(block) == pytest.approx(1e-20 * np.expm1(60) / 2, rel=1e-5)
    with pytest.raises(
        pdse.InputError, match=r"no steady state.*A has an eigenvalue with the real part 1,"
    ):
        pdse.solve(flutter(300, 1e-9), (0, np.inf))


@pytest.mark.layout
def test_a_mode_that_the_source_misses_by_symmetry_leaves_a_steady_state():
    A, E = convection(101, 0) + 20 * sp.eye_array(101), np.linspace(-1, 1, 101)
    solution = solve_quietly(pdse.Lyapunov(A, E), (0, np.inf))
    assert "grows at the rate 10.1, which the source" in solution.warnings[0]
    values, vectors = (x[..., 1::2] for x in la.eigh(A.toarray()))
    loads = vectors.T @ E
    core = -np.outer(loads, loads) / np.add.outer(values, values)
    assert_right(solution, vectors @ core @ vectors.T)
    with pytest.raises(pdse.InputError, match="no steady state"):
        pdse.solve(pdse.Lyapunov(A, E + 1e-10), (0, np.inf))


@pytest.mark.parametrize("p", [34, 40, 50, 64, 80])
def test_two_insulated_rods_settle_if_one_source_has_no_mean(p):
    A, B = (convection(n, 0).toarray() for n in (120, p))
    A, B = (one - np.diag(one.sum(axis=1)) for one in (A, B))
    E, F = (np.random.default_rng(n).standard_normal(n) for n in (120, p))
    E -= E.mean()
    solution = solve_quietly(pdse.Sylvester(sp.csr_array(A), sp.csr_array(B), (E, F)), (0, np.inf))
    assert_right(solution, la.solve_sylvester(A - 0.1, B, -np.outer(E, F)))


@pytest.mark.parametrize("faint", [1e-14, 1e-30])
def test_a_faint_source_on_another_insulated_rod_does_not_settle(faint):
    rod = convection(60, 0).toarray()
    rod -= np.diag(rod.sum(axis=1))
    E = np.cos(np.pi * (np.arange(60) + 0.5) / 60)
    A = sp.csr_array(la.block_diag(rod, 2 * rod))
    assert solve_quietly(pdse.Lyapunov(A, np.r_[E, faint * E]), (0, np.inf)).converged
    with pytest.raises(pdse.InputError, match="no steady state"):
        pdse.solve(pdse.Lyapunov(A, np.r_[E, np.full(60, faint)]), (0, np.inf))


def test_a_basis_that_spans_everything_knows_how_fast_its_errors_decay():
    A, Z = convection(60, 0), np.random.default_rng(0).random(60)
    state = la.expm(10 * A.toarray()) @ Z
    solution = pdse.solve(pdse.Lyapunov(A, initial=Z), (0, 10), krylov="block")
    assert_right(solution, np.outer(state, state))


def told(caplog, problem, t, **options):
    with caplog.at_level(logging.INFO, "pdse"):
        solution = pdse.solve(problem, (0, t), **options)
    return solution, " ".join(caplog.messages)


WIDE = sp.diags_array(
    [-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12], offsets=range(-2, 3), shape=(90, 90)
)


@pytest.mark.parametrize("t", [50, np.inf])
@pytest.mark.parametrize("krylov", ["auto", "block"])
@pytest.mark.parametrize(
    ("A", "M"),
    [(convection(90, 30), None), (WIDE, mass_matrix(90)), (WIDE + convection(90, 0.01, 0), None)],
    ids=["discs", "symmetric", "symmetric part"],
)
@pytest.mark.trust
def test_a_dissipative_pencil_needs_no_pilot(A, M, krylov, t, caplog):
    problem = pdse.Lyapunov(A, np.linspace(0, 1, 90), mass=M)
    assert "pilot" not in told(caplog, problem, t, krylov=krylov, rtol=1e-4)[1]


@pytest.mark.parametrize("krylov", ["auto", "block"])
@pytest.mark.trust
def test_no_certificate_covers_one_mode_that_grows(krylov):
    A = sp.block_diag([WIDE - 0.5 * sp.eye_array(90), [[-1, 1.01], [1.01, -1]]], format="lil")
    A[90, 0] = A[0, 90] = 1e-11
    with pytest.raises(pdse.InputError, match=r"no steady state.*real part 0.01,"):
        pdse.solve(pdse.Lyapunov(A, np.r_[np.ones(90), 0, 0]), (0, np.inf), krylov=krylov)


def test_a_channel_that_is_unstable_only_over_a_short_stretch_costs_no_further_steps():
    harmless, stable = (channel(X, np.where(abs(X - 100) < 3, r, -0.6)) for r in (0.3, -0.6))
    solution, plain = (pdse.solve(pdse.Lyapunov(A, BUMP), (0, 150)) for A in (harmless, stable))
    assert_right(solution, without_subtracting(harmless, BUMP, 150))
    assert solution.iterations <= plain.iterations + 4


@pytest.mark.layout
@pytest.mark.parametrize("is_varying", [False, True])
def test_a_stop_is_heard_during_a_pilot_and_leaves_no_verdict(is_varying, caplog):
    A = pdse.TimeVarying([(lambda t: 1 + t / 300, CHANNEL)]) if is_varying else CHANNEL

    def has_begun():
        return any("pilot solve" in message for message in caplog.messages)

    with pytest.raises(pdse.NotConverged, match="stopped") as caught:
        told(caplog, pdse.Lyapunov(A, BUMP), 150, stop_requested=has_begun)
    assert caught.value.solution.reason is pdse.Reason.STOPPED
    assert sum("pilot solve" in message for message in caplog.messages) <= 1


def test_a_pilot_that_runs_out_of_steps_vouches_for_nothing():
    A = convection(3000, 1)
    problem = pdse.Lyapunov(by_products(A), np.eye(3000)[0])
    with pytest.raises(pdse.NotConverged, match="max_iterations"):
        pdse.solve(problem, (0, 1), rtol=0.01, max_iterations=200)


@pytest.mark.layout
@pytest.mark.parametrize("is_varying", [False, True])
def test_an_x_that_has_decayed_keeps_its_digits(is_varying):
    L, bump = convection(200, 0), np.exp(-((np.linspace(-3, 7, 200)) ** 2))
    A = pdse.TimeVarying([(lambda t: 1 + np.sin(t) / 2, L)]) if is_varying else L
    state = la.expm((1.2 + is_varying * (1 - np.cos(1.2)) / 2) * L.toarray()) @ bump
    assert_right(pdse.solve(pdse.Lyapunov(A, initial=bump), (0, 1.2)), np.outer(state, state))


def test_a_slow_part_that_the_start_barely_reaches_comes_to_dominate():
    x = np.linspace(0, 1, 120)
    A, Z = convection(120, 0) - sp.diags_array(1500.0 * (x < 0.6)), np.exp(-((20 * x - 2) ** 2))
    side = A, None, np.zeros((120, 0)), Z
    exact = reference.long_double(side, side, [])(0.2).astype(float)
    assert_right(solve_quietly(pdse.Lyapunov(A, initial=Z), (0, 0.2)), exact)


def test_where_only_rounding_is_left_of_x_the_estimate_says_so():
    odd = np.linspace(-1, 1, 60)
    with pytest.warns(pdse.PdseWarning, match="as low as rounding allows"):
        solution = pdse.solve(pdse.Lyapunov(convection(60, 0), initial=odd), (0, 2), [0.1, 2])
    assert solution.error_estimate[0] < 1e-6 < 0.1 < solution.error_estimate[1]


ROD, RAMP = convection(40, 0), np.arange(1, 41) / 41


@pytest.mark.layout
def test_a_very_fast_state_passes_its_initial_value_on():
    A = sp.block_diag([[[-1e20]], ROD], format="lil")
    A[1, 0] = 1e10
    solution = pdse.solve(pdse.Lyapunov(A, initial=1e10 * np.eye(41)[0]), (0, 0.1))
    state = np.r_[0, la.expm(0.1 * ROD.toarray())[:, 0]]
    assert_right(solution, np.outer(state, state))


def rod_under(S, t):
    values, vectors = la.eigh(ROD.toarray())
    loads, rates = vectors.T @ RAMP, np.add.outer(values, values)
    return vectors @ (np.outer(loads, loads) * S(rates, t)) @ vectors.T


def response_to_a_sine(rates, t):
    return (np.exp(rates * t) - rates * np.sin(t) - np.cos(t)) / (1 + rates**2)


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda A: A, lambda A: pdse.TimeVarying([(lambda t: 1.0, A)])])
def test_a_small_source_long_after_a_huge_one(form):
    problem = pdse.Lyapunov(form(ROD), (RAMP, lambda t: 1e10 * (t < 1) + np.sin(t) * (t > 59)))
    assert_right(solve_quietly(problem, (0, 64)), rod_under(response_to_a_sine, 64))


@pytest.mark.parametrize("form", [lambda A: A, lambda A: pdse.TimeVarying([(lambda t: 1.0, A)])])
@pytest.mark.slow
def test_dense_output_just_before_a_source_grows_by_ten_decades(form):
    problem = pdse.Lyapunov(form(ROD), (RAMP, lambda t: np.sin(t) + 1e10 * (t > 52)))
    solution = solve_quietly(problem, (0, 100), dense_output=True, rtol=1e-6)
    for t in (50.7, 51.99):
        assert relative_error(solution(t), rod_under(response_to_a_sine, t)) < 1e-5


def closed_channel(wind):
    """It conserves the sum, and the source has none."""
    A = convection(100, wind).toarray()
    E = np.cos(np.arange(100.0) ** 2)
    A, E, N = A - np.diag(A.sum(axis=0)), E - E.mean(), la.null_space(np.ones((1, 100)))
    exact = N @ la.solve_continuous_lyapunov(N.T @ A @ N, -np.outer(N.T @ E, N.T @ E)) @ N.T
    return pdse.Lyapunov(sp.csr_array(A), E), exact


@pytest.mark.parametrize("wind", [10, 20, 30, 40])
def test_a_closed_channel_settles_if_the_source_has_no_mean(wind):
    problem, exact = closed_channel(wind)
    assert_right(solve_quietly(problem, (0, np.inf)), exact)


@pytest.mark.layout
@pytest.mark.slow
def test_short_jobs_stay_clear_of_a_mode_that_the_source_misses(folder):
    (problem, exact), solution = closed_channel(0), None
    while solution is None:
        polls, options = itertools.count(), {"checkpoint": folder / "c", "resume": True}
        with suppress(pdse.Stopped):
            stop = functools.partial(lambda polls: next(polls) > 20, polls)
            solution = solve_quietly(problem, (0, np.inf), stop_requested=stop, **options)
    assert_right(solution, exact)
