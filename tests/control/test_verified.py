"""Gains and reduced models that an X which is right in norm does not vouch for."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import pdse
from control_sweep import Plant, newton_gain, response
from helpers import WORLD, caveats_allowed, convection
from pdse.control.feedback import kalman, lqr
from pdse.control.reduction import balanced_truncation


def rod(n):
    return convection(n, 0).toarray()


def unit(n, at):
    return np.eye(n)[:, [at]]


X, MEAN = np.arange(1, 41)[:, None] / 41, np.full((1, 40), 1 / 40)
FAR_SENSOR = Plant(rod(100) - 100 * np.eye(100), 1e4 * unit(100, 0), 100 * unit(100, -1).T)
LAGS = Plant(0.5 * np.eye(30, k=-1) - np.eye(30), unit(30, 0), unit(30, -1).T)


def assert_rows(gain, exact, tolerance=1e-6):
    assert np.all(la.norm(gain - exact, axis=1) < tolerance * la.norm(exact, axis=1))


@pytest.mark.layout
@pytest.mark.parametrize("krylov", ["auto", "block"])
@pytest.mark.parametrize("plant", [FAR_SENSOR, LAGS], ids=["far sensor", "lags"])
def test_a_gain_that_is_far_smaller_than_x(plant, krylov):
    with caveats_allowed():
        assert_rows(lqr(**plant.given(), krylov=krylov).gain(), newton_gain(plant))


@pytest.mark.parametrize("form", [lambda A: A, lambda A: pdse.TimeVarying([(lambda t: 1.0, A)])])
@pytest.mark.slow
def test_the_same_over_a_finite_span(form):
    A, B, C = FAR_SENSOR.A, FAR_SENSOR.B, FAR_SENSOR.C
    with caveats_allowed():
        gain = lqr(form(sp.csr_array(A)), B, C, (0, 0.5), rtol=1e-5).gain(0)
    assert_rows(gain, newton_gain(FAR_SENSOR), 1e-3)


@pytest.mark.layout
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_two_rods_in_distant_units(factor):
    own = newton_gain(Plant(rod(40), X, MEAN))
    A, B, C = (
        la.block_diag(a, b) for a, b in [(rod(40),) * 2, (X, factor * X), (MEAN, MEAN / factor)]
    )
    exact = la.block_diag(own, own / factor)
    assert_rows(lqr(sp.csr_array(A), B, C).gain(), exact)
    assert_rows(kalman(sp.csr_array(A), C.T, B.T).gain().T, exact)


def test_a_gain_that_vanishes_by_symmetry_is_no_failure():
    with caveats_allowed():
        gain = lqr(rod(40), np.hstack([X, X - 0.5]), MEAN).gain()
    assert la.norm(gain[1]) < 1e-6 * la.norm(gain[0])


@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_an_unstable_pair_that_the_cost_does_not_see_among_many_modes(count):
    rates = np.linspace(3, 3000, count)
    blocks = [[[-0.05 * k, k], [-k, -0.05 * k]] for k in rates] + [[[0.5, 700], [-700, 0.5]]]
    A, B = sp.block_diag(list(map(sp.coo_array, blocks)), format="csr"), np.ones((2 * count + 2, 1))
    K = lqr(A, B, np.r_[1 / np.repeat(rates, 2), 0, 0]).gain()
    assert count > 100 or la.eigvals(A.toarray() - B @ K).real.max() < 0
    # The mode is mirrored: 1 + K (s - A)^-1 B has a zero there.
    loop = K @ sp.linalg.spsolve(sp.csc_array((-0.5 + 700j) * sp.eye_array(len(B)) - A), B)
    assert abs(1 + loop.item()) < 1e-5


@pytest.mark.layout
def test_an_unstable_eigenvalue_that_comes_three_times():
    A = la.block_diag(convection(80, 3).toarray(), *[[[0.5, 9], [-9, 0.5]]] * 3)
    B, C = np.random.default_rng(0).standard_normal((86, 3)), np.r_[np.ones(80), np.zeros(6)][None]
    assert_rows(lqr(sp.csr_array(A), B, C).gain(), newton_gain(Plant(A, B, C)))


def by_penalty(p):
    A = rod(50)
    A[0, 0] -= p
    return Plant(A, p * unit(50, 0), (np.arange(1, 51)[None] > 25.5) / 50)


@pytest.mark.slow
@pytest.mark.layout
@pytest.mark.parametrize("p", [1e11, 1e13, 1e16, 1e30])
def test_a_boundary_control_by_penalty(p):
    plant = by_penalty(p)
    limit = Plant(plant.A[1:, 1:], plant.A[1:, :1], plant.C[:, 1:])
    assert_rows(lqr(**plant.given()).gain(), np.c_[0, newton_gain(limit)])
    small = balanced_truncation(**plant.given())
    assert_holds(small, limit, 1e-4)
    assert response(small.A, small.B, small.C, 0).item() == pytest.approx(0.13, rel=1e-3)


PENDULUM, PUSH = np.array([[0, 1], [20, -0.1]]), np.array([[0], [30.0]])


def from_the_inverse(A, S, Q, X0, t):
    """X^-1 solves a Riccati equation too, from a start that is small."""
    flow = la.expm(t / 3000 * np.block([[A, Q], [S, -A.T]]))
    Y = la.inv(X0)
    for _ in range(3000):
        first, second = np.vsplit(flow @ np.vstack([np.eye(2), Y]), 2)
        Y = second @ la.inv(first)
    return la.inv(Y)


@pytest.mark.trust
def test_a_heavy_terminal_weight():
    regulator = lqr(PENDULUM, PUSH, np.eye(2), (0, 3), R=1e-3, terminal=1e5 * np.eye(2))
    for left in (3, 0.01):
        X = from_the_inverse(PENDULUM.T, 1e3 * PUSH @ PUSH.T, np.eye(2), 1e10 * np.eye(2), left)
        assert_rows(regulator.gain(3 - left), 1e3 * PUSH.T @ X)


@pytest.mark.layout
@pytest.mark.parametrize("weight", [1e6, 1e10])
def test_a_heavy_terminal_weight_of_low_rank_on_an_unstable_rod(weight):
    rng, A = np.random.default_rng(0), convection(60, 4).toarray() + 20 * np.eye(60)
    B, C, Z = rng.standard_normal((60, 2)), rng.standard_normal((2, 60)), rng.random((60, 1))
    regulator = lqr(sp.csr_array(A), B, C, (0, 0.5), terminal=weight * Z.T)
    steady = la.solve_continuous_are(A, B, C.T @ C, np.eye(2))
    loop = A - B @ B.T @ steady
    for left in (0.5, 0.2, 0.01):  # in closed form about the steady state, by Woodbury's formula
        flow, W = la.expm(left * loop), la.solve_continuous_lyapunov(loop, -B @ B.T)
        W -= flow @ W @ flow.T
        G = la.inv(np.eye(60) - steady @ W)
        Y = flow.T @ G @ Z
        X = steady - flow.T @ G @ steady @ flow + Y @ Y.T / (weight**-2 + Z.T @ W @ G @ Z)
        assert_rows(regulator.gain(0.5 - left), B.T @ X)


@pytest.mark.parametrize("form", [lambda A: A, lambda A: pdse.TimeVarying([(lambda t: 1.0, A)])])
def test_a_vague_prior(form):
    A, C = np.array([[0, 1], [-2, -0.1]]), np.array([[1.0, 0]])
    X = kalman(form(A), np.eye(2), C, (0, 3), initial=1e5 * np.eye(2)).solution[-1].toarray()
    exact = from_the_inverse(A, C.T @ C, np.eye(2), 1e10 * np.eye(2), 3)
    assert la.norm(X - exact) < 5e-8 * la.norm(exact)


@pytest.mark.trust
def test_where_there_is_no_solution_the_message_names_the_cause():
    with pytest.raises(pdse.InputError, match="0 on the imaginary axis, and the source misses"):
        lqr(np.eye(3, k=1), unit(3, 2), unit(3, 2).T)
    with pytest.raises(pdse.InputError, match=r"no steady state.*zero to rounding"):
        balanced_truncation(np.eye(2, k=1), unit(2, 1), unit(2, 0).T)
    with pytest.raises(pdse.NotConverged, match="barely stabilizable"):
        lqr(np.diag([1, 1 + 1e-9]), [1, 1], np.eye(2))


def assert_holds(small, plant, tolerance):
    assert la.eigvals(small.A).real.max() < 0
    assert 0 < small.error_bound <= tolerance * small.hankel_values[0]
    for frequency in np.r_[0, np.geomspace(1e-2, 1e9, 23)]:
        full, reduced = (response(x.A, x.B, x.C, frequency, np.longdouble) for x in (plant, small))
        assert la.norm(full - reduced, 2) <= small.error_bound


@pytest.mark.parametrize(
    ("plant", "steady"),
    [
        (Plant(rod(200) - 144 * np.eye(200), 4e4 * unit(200, 0), unit(200, -1).T), 7.28e-7),
        (LAGS, 2.0**-29),
        (Plant(la.block_diag(rod(40), -1e8), np.r_[X, [[0.02]]], np.c_[MEAN, 1e8]), 0.0627),
    ],
    ids=["cooling fin", "lags", "distant units"],
)
@pytest.mark.layout
def test_a_transfer_function_that_is_far_smaller_than_its_gramians(plant, steady):
    small = balanced_truncation(**plant.given())
    assert response(small.A, small.B, small.C, 0).item() == pytest.approx(steady, rel=2e-3)
    if len(plant.A) < 100:
        assert_holds(small, plant, 1e-4)
    else:
        assert la.eigvals(small.A).real.max() < 0
        errors = [response(*map(getattr, 3 * [x], "ABC"), 30) for x in (plant, small)]
        assert abs(errors[0] - errors[1]) <= small.error_bound < 1e-4 * steady


@pytest.mark.slow
def test_a_bound_counts_what_the_gramians_have_missed(data):
    model = scipy.io.loadmat(data / "slicot/pde.mat", spmatrix=False)
    plant = Plant(*(sp.csr_array(model[name], dtype=float).toarray() for name in "ABC"))
    with caveats_allowed():
        assert_holds(balanced_truncation(**plant.given(), tolerance=1e-12), plant, 1e-10)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_holds(balanced_truncation(**plant.given(), tolerance=1e-9, rtol=1e-5), plant, 0.1)
    assert WORLD.rank or "resolve the model only to" in str(caught[-1].message)


@pytest.mark.parametrize(("n", "gain", "idle"), [(28, 2, 0), (80, 1.3, 0), (26, 2, 60)])
def test_a_reduced_cascade_that_amplifies_keeps_its_bound(n, gain, idle):
    """H(s) = gain^(n - 1) / (s + 1)^n, whose first states the Gramian hardly has."""
    A = sp.block_diag(
        [
            sp.diags_array([gain, -1.0], offsets=[-1, 0], shape=(n, n)),
            -sp.diags_array(1.0 + np.arange(idle)),
        ]
    )
    B, C = np.r_[np.eye(n)[0], np.ones(idle)], np.eye(n + idle)[n - 1]
    with caveats_allowed():
        reduced = pdse.control.balanced_truncation(A, B, C)
    for s in 1j * np.linspace(0, 2, 40):
        found = reduced.C @ np.linalg.solve(s * np.eye(reduced.order) - reduced.A, reduced.B)
        assert abs(found.item() - gain ** (n - 1) / (s + 1) ** n) <= reduced.error_bound
    assert reduced.error_bound < 1e-3 * gain ** (n - 1)


def amplifier(n, reaction, inputs, outputs):
    """A wind through an unstable stretch, whose one actuator needs an enormous gain."""
    x = np.arange(1, n + 1) / (n + 1)
    bands = [0.01 * n**2 + n / 4, reaction - 0.02 * n**2 - 60 * (x - 0.5) ** 2, 0.01 * n**2 - n / 4]
    A = sp.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n)).toarray()
    B, C = np.zeros((n, 1)), np.zeros((1, n))
    B[inputs], C[0, outputs] = 14, 0.35
    return A, B, C


@pytest.mark.trust
@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-4])
def test_a_huge_gain_that_meets_rtol_also_stabilizes(rtol):
    A, B, C = amplifier(60, 11, slice(25, 33), slice(7, 14))
    C = np.vstack([C, 0.009 * (np.arange(60) > 53)])
    gain = lqr(sp.csr_array(A), B, C, rtol=rtol).gain()
    assert la.eigvals(A - B @ gain).real.max() < 0
    assert_rows(gain, B.T @ la.solve_continuous_are(A, B, C.T @ C, 1), 10 * rtol)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-9])
def test_a_regulator_whose_x_is_beyond_the_hamiltonians_subspace(rtol):
    A, B, C = amplifier(98, 11, slice(79, 91), slice(15, 27))
    with caveats_allowed():
        gain = lqr(sp.csr_array(A), 6 * B, 12 * C, rtol=rtol).gain()
    assert la.eigvals(A - 6 * B @ gain).real.max() < 0
