"""What users take from a reduced model, and how they compare it with the full one."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigs, splu

import balancing_sweep
import control_sweep
import pdse
from balancing_sweep import KINDS, System, faults, gains, model
from descriptor_reference import stokes
from helpers import convection, mass_matrix, relative_error, to_petsc, uneven, whole
from pdse.control.reduction import balanced_truncation, h2_norm
from pdse.control.response import frequency_response

SIZE = 120
M = mass_matrix(SIZE, 0.3)
OMEGA = np.array([0, 0.3, 20, -7, 4e3])


def given(kind="lyapunov", seed=1):
    full = model(np.random.default_rng(seed), kind, SIZE)
    return full, {"A": sp.csr_array(M @ full.A), "B": M @ full.B, "C": full.C, "mass": M}


def h2_of(system, t=np.inf):
    P = la.solve_continuous_lyapunov(system.A, -system.B @ system.B.T)
    if t < np.inf:
        P -= (flow := la.expm(t * system.A)) @ P @ flow.T
    return np.sqrt(np.trace(system.C @ P @ system.C.T))


@pytest.mark.slow
@pytest.mark.trust
@pytest.mark.parametrize("match_dc", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_keeps_its_property_and_its_bound(kind, match_dc):
    full, matrices = given(kind)
    found = balanced_truncation(**matrices, D=full.D, order=6, kind=kind, match_dc=match_dc)
    assert found.order == 6
    assert not faults(full, found, match_dc)
    smaller = found.truncated(3)
    assert not faults(full, smaller, match_dc)
    assert smaller.error_bound > found.error_bound
    for one in (found, smaller):
        V, W = whole(one.V), whole(one.W)
        assert np.abs(W.T @ M @ V - np.eye(one.order)).max() < 1e-8
        if not match_dc:
            assert relative_error(one.A, W.T @ matrices["A"] @ V) < 1e-5
            assert relative_error(one.B, W.T @ matrices["B"]) < 1e-5
            assert relative_error(one.C, full.C @ V) < 1e-5


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(x, marks=pytest.mark.slow) for x in range(4, 24))]
)
def test_the_sweep_of_kinds(seed):
    result = balancing_sweep.run(seed)
    assert result.reason == "CONVERGED"
    assert not result.errors.any(), result.name


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("bounded-real", {"D": 2.0}, "gain stays below 1, but D alone has the gain 2"),
        (
            "bounded-real",
            {"C": np.ones(30)},
            "gain stays below 1, but this one fails that at omega",
        ),
        ("bounded-real", {"A": convection(30, 0) + 15 * sp.eye_array(30)}, "unstable"),
        ("positive-real", {"D": 0}, r"D \+ D\^T is not positive definite"),
        ("positive-real", {"C": -np.ones(30)}, "strictly passive model"),
        ("positive-real", {"C": np.ones((2, 30)), "D": None}, "2 outputs and 1 inputs"),
        ("lyapunov", {"A": convection(30, 0) + 15 * sp.eye_array(30)}, "A has an eigenvalue.*lqg"),
        ("lqg", {"t": 1}, "needs t = inf"),
        ("hankel", {}, "kind must be"),
    ],
)
def test_a_model_that_does_not_suit_the_kind(kind, change, message):
    plain = {"A": convection(30, 0), "B": np.ones(30), "C": np.ones(30) / 100, "D": 0.1}
    with pytest.raises(pdse.InputError, match=message):
        balanced_truncation(**plain | change, kind=kind)


@pytest.mark.layout
@pytest.mark.parametrize("form", ["sparse", "petsc", "updated", "own solver"])
def test_the_frequency_response(form):
    (full, matrices), options = given(), {}
    A, U = matrices["A"], np.linspace(0, 1, SIZE)[:, None]
    if form == "petsc":
        matrices |= {name: to_petsc(matrices[name], uneven(SIZE)) for name in ("A", "mass")}
    elif form == "updated":
        matrices["A"] = pdse.Updated(sp.csr_array(A - U @ U.T[:, ::-1]), U, U[::-1])
    elif form == "own solver":
        matrices["A"] = aslinearoperator(A)
        options["shifted_solver"] = lambda s, b: splu(sp.csc_array(s * M - A)).solve(b + 0 * s)
    found = frequency_response(**matrices, omega=OMEGA, D=full.D, **options)
    assert found.shape == (len(OMEGA), *full.D.shape)
    assert (gains(found - full.response(OMEGA)) < 1e-9 * gains(found)).all()


def _dense_response(A, B, C, E, omega):
    A, E = (sp.csr_array(one).toarray() for one in (A, E))
    return np.array([C @ la.solve(1j * w * E - A, B) for w in omega])


@pytest.mark.trust
@pytest.mark.parametrize("form", ["structure", "flow"])
def test_structures_and_flows_are_compared_and_reduced(form):
    rng = np.random.default_rng(0)
    if form == "structure":
        K, mass = -convection(40, 0) / 100, mass_matrix(40)
        B, C, D = rng.random((40, 2)), rng.random((1, 40)), 0.3 * mass + 0.05 * K
        system = pdse.first_order(mass, D, K, B, C)
        arguments, options = (system,), {}
        exact = np.array([C @ la.solve((K + 1j * w * D - w**2 * mass).toarray(), B) for w in OMEGA])
    else:
        A, E = stokes(6, 3, outflow=True)[:2]
        B, C = E @ rng.random((A.shape[0], 2)), (E @ rng.random((A.shape[0], 1))).T
        arguments, options, exact = (A, B, C), {"mass": E}, _dense_response(A, B, C, E, OMEGA)
    found = frequency_response(*arguments, omega=OMEGA, **options)
    assert gains(found - exact).max() < 1e-9 * gains(exact).max()
    for kind in ("lyapunov", "lqg"):
        small = balanced_truncation(*arguments, tolerance=1e-6, kind=kind, **options)
        own = System(small.A, small.B, small.C, small.D).response(OMEGA)
        assert gains(own - exact).max() < 1e-4 * gains(exact).max()


@pytest.mark.layout
@pytest.mark.parametrize("kind", KINDS[1:])
def test_what_algebraic_equations_feed_through_counts_as_d(kind):
    full = model(np.random.default_rng(2), kind, 50)
    (p, m), rng = full.D.shape, np.random.default_rng(0)
    F, G = rng.random((50, m)), rng.random((m, 50))  # w = G x + u is the algebraic unknown
    A = np.block([[full.A - F @ G, F], [2 * G, -2 * np.eye(m)]])
    B, C = np.vstack([full.B - F, 2 * np.eye(m)]), np.hstack([full.C - full.D @ G / 2, full.D / 2])
    mass = np.r_[np.ones(50), np.zeros(m)]
    found = balanced_truncation(sp.csr_array(A), B, C, order=5, mass=mass, D=full.D / 2, kind=kind)
    assert found.D.shape == (p, m)
    assert not faults(full, found, match_dc=False)


def test_a_passive_model_with_a_small_d_meets_its_tolerance():
    A, B = convection(80, 2), np.linspace(0, 1, 80)[:, None]
    found = balanced_truncation(A, B, B.T, D=0.01, kind="positive-real", tolerance=1e-3)
    full = System(A.toarray(), B, B.T, np.array([[0.01]]))
    assert found.error_bound < 1.01e-3 * gains(full.response([0])).max()
    assert not faults(full, found, match_dc=False)


def test_a_pole_on_the_axis_is_named():
    with pytest.raises(pdse.InputError, match="pole at omega = 2"):
        frequency_response(np.array([[0, 2.0], [-2, 0]]), np.ones(2), np.ones(2), [1, 2])


@pytest.mark.layout
@pytest.mark.parametrize("t", [np.inf, 0.01])
def test_the_h2_norm(t):
    full, matrices = given()
    assert h2_norm(**matrices, t=t) == pytest.approx(h2_of(full, t), rel=1e-8)
    assert h2_norm(scipy.signal.StateSpace(*full), t=t) == np.inf


@pytest.mark.layout
def test_the_h2_error_keeps_its_digits_at_a_millionth_of_the_norm():
    """Against quadrature of the two responses, in which nothing is squared before it cancels."""
    rates, mixing = -np.geomspace(1, 1e4, SIZE), np.eye(SIZE) + 0.3 * np.eye(SIZE, k=1)
    A, B, C = (
        M @ mixing * rates @ la.inv(mixing),
        M @ mixing.sum(axis=1),
        la.inv(mixing).sum(axis=0),
    )
    found = balanced_truncation(sp.csr_array(A), B, C, order=19, mass=M)
    logs, step = np.linspace(-25, 40, 1300, retstep=True)
    exact = (1 / (1j * np.exp(logs)[:, None] - rates)).sum(axis=1)
    own = System(found.A, found.B, found.C, found.D).response(np.exp(logs))[:, 0, 0]
    size, error = (np.sqrt(step * abs(x) ** 2 @ np.exp(logs) / np.pi) for x in (exact, exact - own))
    assert error < 1e-6 * size
    assert found.h2_error() == pytest.approx(error, rel=1e-3)


def test_a_reduced_model_goes_to_scipy():
    full, matrices = given()
    found = balanced_truncation(**matrices, D=full.D, order=5)
    assert all(np.array_equal(getattr(found.to_scipy(), x), getattr(found, x)) for x in "ABCD")
    with pytest.raises(pdse.InputError, match="needs kind='lqg'"):
        _ = found.controller
    with pytest.raises(pdse.InputError, match="from 1 to 5"):
        found.truncated(6)


def test_a_reduced_model_goes_to_python_control():
    control = pytest.importorskip("control", reason="needs python-control")
    full, matrices = given("lqg")
    found = balanced_truncation(**matrices, D=full.D, order=8, kind="lqg")
    loop = control.feedback(control.ss(*full), found.controller.to_control(), sign=1)
    assert loop.poles().real.max() < 0 < la.eigvals(full.A).real.max()
    assert gains(found.to_control()(1j) - full.response([1.0])).max() < 1e-3 * la.norm(full.D)


def test_a_controller_warns_unless_it_is_sure_to_stabilize():
    A, rng = convection(60, 0) + 100 * sp.eye_array(60), np.random.default_rng(0)
    found = balanced_truncation(A, rng.random(60), rng.random(60), order=9, kind="lqg")
    with pytest.warns(pdse.PdseWarning, match="only 2 of the 3 unstable poles"):
        balanced_truncation(A, rng.random(60), rng.random(60), order=2, kind="lqg")
    with pytest.warns(pdse.PdseWarning, match="not sure to stabilize"):
        _ = found.truncated(2).controller


@pytest.mark.slow
@pytest.mark.trust
def test_an_lqg_controller_stabilizes_a_plant_of_ten_thousand_unknowns():
    grid = 100
    A = sp.csc_array(
        sp.kronsum(convection(grid, 4), convection(grid, -2)) + 45 * sp.eye_array(grid**2)
    )
    x, y = (np.indices((grid, grid)).reshape(2, -1) + 1) / (grid + 1)

    def patches(*centres):
        return np.column_stack([(abs(x - a) < 0.1) & (abs(y - b) < 0.1) for a, b in centres])

    B, C = 100.0 * patches((0.3, 0.3), (0.7, 0.4)), patches((0.5, 0.7), (0.3, 0.6)).T / 400
    with warnings.catch_warnings(action="error"):
        own = balanced_truncation(A, B, C, tolerance=1e-5, kind="lqg").controller
    assert own.order < 25
    parts = [[A, sp.csr_array(B @ own.C)], [sp.csr_array(own.B @ C), own.A]]

    def rightmost(matrix):  # of the 25 eigenvalues nearest to 60
        identity = sp.eye_array(matrix.shape[0])
        solve = splu(sp.csc_array(matrix - 60 * identity)).solve
        inverse = LinearOperator(matrix.shape, solve, dtype=float)
        return (60 + 1 / eigs(inverse, 25, v0=np.ones(matrix.shape[0]))[0]).real.max()

    assert rightmost(sp.block_array(parts)) < -1 < 10 < rightmost(A)


def test_the_bases_of_a_model_with_more_states_than_a_gramian_has():
    rng = np.random.default_rng([4140716, 5])
    plant = control_sweep.plant(rng, "distant units").given()
    found = balanced_truncation(**plant, tolerance=1e-7)
    assert np.abs(found.W.T @ found.V - np.eye(found.order)).max() < 1e-5
    assert control_sweep.run(4140716).converged
