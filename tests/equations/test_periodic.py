"""Periodic states, against closed forms and the monodromy matrix of a tight ODE solver."""

import shutil

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import quad

import pdse
import periodic_sweep
from helpers import (
    ROOT,
    assert_matches,
    caveats_allowed,
    convection,
    mass_matrix,
    on_root,
    relative_error,
    run_pdse,
    stopped_and_resumed,
    to_petsc,
    uneven,
)

RNG = np.random.default_rng(0)
A, B, M = convection(300), convection(80, -3), mass_matrix(300, 0.2)
E, F = RNG.random((300, 2)), RNG.random((80, 2))
# A rod that forgets slowly, in a wind that blows to and fro.
ROD, WIND = convection(60, 3) / 100, convection(60, 1, 0) / 5


def harmonic(A, B, C, omega, t):
    """For the source (1 / 10 + sin(omega t)) C."""
    wave = la.solve_sylvester(A - 1j * omega * np.eye(len(A)), B + 0j, -C * np.exp(1j * omega * t))
    return la.solve_sylvester(A, B, -C / 10) + wave.imag


def turning(t):
    return np.cos(2 * np.pi * t)


def pumped(reaction=0.0):
    return pdse.TimeVarying([(1, ROD + reaction * sp.eye_array(60)), (turning, WIND)])


def reference(times, reaction=0.0, P=None, sign=1, start=None):
    still, wind = ROD.toarray() + reaction * np.eye(60), WIND.toarray()

    def operator(t):
        whole = still + turning(t) * wind
        return whole if sign > 0 else whole.T

    source, S = E[:60] @ E[:60].T, None if P is None else P @ P.T
    return periodic_sweep.dense(
        operator, lambda t: operator(t).T, lambda t: source, np.array(times), S, start
    )[0]


@pytest.mark.layout
@pytest.mark.parametrize("period", [1e-4, 0.5])
def test_a_periodic_source(period):
    omega, inverse = 2 * np.pi / period, la.inv(M.toarray())
    source = E, lambda t: 0.1 + np.sin(omega * t), F
    problem = pdse.Sylvester(to_petsc(A, uneven(300)), B, source, mass=(M, None))
    times = period * np.array([1, 1.25, 2])
    solution = pdse.solve(problem, times[[0, -1]], times, periodic=True, dense_output=True)
    parts = inverse @ A, B.toarray(), inverse @ E @ F.T, omega
    assert np.array_equal(solution.t, times)
    assert_matches(solution, lambda t: harmonic(*parts, t), 1e-6)
    assert relative_error(solution(-3.3 * period), harmonic(*parts, 0.7 * period)) < 1e-6
    assert solution.history[-1].left_size < 120


def test_boundary_values_that_oscillate():
    inner = convection(40).toarray()
    A, M = la.block_diag(-1, inner), np.r_[0, np.ones(40)]
    A[1, 0] = 1000
    problem = pdse.Sylvester(
        A, B, (np.eye(41)[0], lambda t: 0.1 + np.sin(7 * t), F[:, 0]), mass=(M, None)
    )
    solution = pdse.solve(problem, (0, 2 * np.pi / 7), [0, 0.2], periodic=True)
    for t, X in zip(solution.t, solution, strict=True):
        inside = harmonic(inner, B.toarray(), np.outer(A[1:, 0], F[:, 0]), 7, t)
        assert relative_error(X, np.vstack([(0.1 + np.sin(7 * t)) * F[:, 0], inside])) < 1e-6


@pytest.mark.layout
@pytest.mark.slow
def test_periodic_matrices():
    times = [0, 0.3, 1]
    solution = pdse.solve(pdse.Lyapunov(pumped(), E[:60]), (0, 1), times, periodic=True, rtol=1e-6)
    assert_matches(solution, dict(zip(times, reference(times), strict=True)).get, 1e-5)


@pytest.mark.trust
@pytest.mark.slow
def test_a_regulator_and_a_filter_of_an_unstable_plant(folder):
    P, options = E[100:160, :1], {"t_span": (0, 1), "periodic": True, "rtol": 1e-6}
    estimator = pdse.control.kalman(pumped(0.5), E[:60], P.T, **options)
    # Newton's method for the reference starts from the answer, and goes on to eleven digits.
    exact = reference([0, 0.3, 1], 0.5, P, start=estimator.solution(0).toarray())
    assert relative_error(estimator.gain(2.3), exact[1] @ P) < 1e-5
    # Time runs backwards for it, in which the wind is the same.
    pdse.control.lqr(pumped(0.5), P, E[:60].T, **options).save(folder / "lqr.h5")
    regulator = pdse.control.load(folder / "lqr.h5")
    exact = reference([0, 0.3, 1], 0.5, P, -1, regulator.solution(0).toarray())
    assert relative_error(regulator.gain(-0.3), P.T @ exact[1]) < 1e-5


@pytest.mark.parallel
@pytest.mark.slow
def test_a_chain_of_short_jobs(folder):
    problem, saving = pdse.Lyapunov(pumped(), E[:60]), {"checkpoint": folder / "ck", "resume": True}
    options = {"periodic": True, "rtol": 1e-6} | saving
    stops = []
    for _ in range(40):
        try:
            solution = pdse.solve(problem, (0, 1), **options, stop_requested=lambda: True)
            break
        except pdse.Stopped as stop:
            stops.append(str(stop))
    assert "period 3" in " ".join(stops)
    assert relative_error(solution[0], reference([0, 1])[0]) < 1e-5
    with pytest.raises(pdse.InputError, match="periodic differs"):
        pdse.solve(problem, (0, 1), rtol=1e-6, **saving)


@pytest.mark.slow
def test_a_gain_row_at_the_level_of_rounding_is_excused():
    ends, a = np.eye(20)[:, [0, -1]], convection(20) / 100 - 8 * sp.eye_array(20)
    plant = pdse.TimeVarying([(1, a), (turning, sp.diags_array(np.linspace(0, 1, 20)))])
    with caveats_allowed():
        gain = pdse.control.lqr(plant, ends, ends[:, 1], (0, 1), periodic=True).gain(0)
        exact = pdse.control.lqr(plant, ends, ends[:, 1], (0, 2)).gain(0)  # which forgets its end
    assert relative_error(gain, exact) < 1e-7


def test_a_periodic_source_resumes(folder):
    problem = pdse.Lyapunov(A, (E, lambda t: 0.1 + np.sin(2 * np.pi * t)))
    solution = stopped_and_resumed(problem, (0, 1), folder, periodic=True)
    assert_matches(solution, lambda t: harmonic(A.toarray(), A.toarray().T, E @ E.T, 2 * np.pi, t))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 5])
def test_the_sweep(seed):
    result = periodic_sweep.run(seed)
    assert result.converged == result.is_solvable
    assert not result.is_wrong


def test_a_start_whose_smallest_part_grows_in_the_users_units():
    result = periodic_sweep.run(5190370)
    assert result.converged
    assert np.all(result.errors < 10 * np.minimum(result.estimates, result.rtol))


def faintly_linked(tail):
    """To a mode that decays on average, but that the wind drives by resonance."""
    whole = sp.lil_array(sp.block_diag([ROD, sp.csr_array(tail)]))
    whole[60, 0] = 1e-14
    pump = sp.block_diag([WIND, sp.csr_array([[0, 0], [4.0, 0]])])
    return pdse.Lyapunov(pdse.TimeVarying([(1, whole), (turning, pump)]), np.r_[E[:60, 0], 0, 0])


@pytest.mark.trust
@pytest.mark.parametrize(
    "problem",
    [
        pdse.Lyapunov(A + 40 * sp.eye_array(300), (E, turning)),
        pdse.Lyapunov([[0.0]], ([1.0], turning)),
        pdse.Lyapunov(np.diag([-1, 1.0]), ([1.0, 0], turning), initial=[0, 1.0]),
        pdse.Lyapunov(pumped(0.5), E[:60]),
        pytest.param(faintly_linked([[-0.05, 1], [-(np.pi**2), -0.05]]), marks=pytest.mark.slow),
        pdse.Riccati(np.diag([0.3, -1]), (np.ones(2), lambda t: 2 + turning(t)), [0, 1.0]),
    ],
)
def test_a_map_that_does_not_contract_is_refused(problem):
    with pytest.raises(pdse.InputError, match="no periodic state that attracts"):
        pdse.solve(problem, (0, 1), periodic=True, rtol=1e-5)


@pytest.mark.layout
@pytest.mark.parametrize(
    ("problem", "end", "message"),
    [
        (pdse.Lyapunov(A, (E, np.sin)), np.pi, "source: S is not periodic"),
        (pdse.Lyapunov(A, (E, np.sin)), 6.2832, "full precision"),
        (pdse.Lyapunov(lambda t: (1 + t) * A, E), 1, "A is not periodic"),
        (pdse.Lyapunov(A, lambda t: t * E), 1, "source: E is not periodic"),
        (pdse.Lyapunov(A, (E, pdse.Samples([0, 1], [0, 1]))), 1, "give that time twice"),
        (pdse.Lyapunov(A, (E, pdse.Samples([0, 1, 2], [0, 1, 3], "previous"))), 1, "not periodic"),
        (pdse.Lyapunov(A, (E, pdse.Samples([-0.5, 0], [1, 0], "previous"))), 1, "just the span"),
        (pdse.Lyapunov(A, E), np.inf, "finite span"),
        (pdse.Lyapunov(A, E, terms=[M]), 1, "with terms"),
    ],
)
def test_refusals(problem, end, message):
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(problem, (0, end), periodic=True)


@pytest.mark.slow
def test_a_square_wave_from_files(folder):
    on_root(scipy.io.savemat, folder / "m.mat", {"A": np.diag([-1.0, -2]), "E": np.ones((2, 1))})
    on_root((folder / "s.csv").write_text, "t,s\n0,1\n0.5,0\n")
    command = "solve --lyapunov --A m.mat:A --source m.mat:E --source-samples s.csv previous"
    for one in (f"{command} --t-span 0 1 --periodic -o x.h5", "plot x.h5"):
        done = run_pdse(*one.split(), cwd=folder)
        assert done.returncode == 0, done.stderr
    rates = np.array([[2, 3], [3, 4]])
    assert relative_error(pdse.load(folder / "x.h5")[0], 1 / rates / (1 + np.exp(rates / 2))) < 1e-7


def swelling():
    return pdse.Lyapunov(pdse.TimeVarying([(1, [[-0.1]]), (turning, [[1.0]])]), [1.0])


@pytest.mark.layout
def test_the_stored_checkpoint(folder):
    on_root(shutil.copytree, ROOT / "tests/fixtures/checkpoint-8-periodic", folder / "c")
    solution = pdse.solve(swelling(), (0, 1), periodic=True, checkpoint=folder / "c", resume=True)
    rest = quad(lambda t: np.exp(-0.2 * (1 - t) - np.sin(2 * np.pi * t) / np.pi), 0, 1)[0]
    assert solution.stats.tests < len(solution.history)
    assert solution[0][0, 0] == pytest.approx(rest / -np.expm1(-0.2), rel=1e-7)


@pytest.mark.slow
def test_a_burst_that_amplifies_the_error_of_the_start():
    """u' = (F' - 1) u + d, where F is a narrow peak."""

    def peak(t):
        return 14 * np.exp(-(((t % 1 - 0.2) / 0.002) ** 2))

    def gathered(t):
        return quad(lambda s: np.exp(s - peak(s)), 0, t, points=[0.19, min(0.21, t)], limit=200)[0]

    u = np.exp(14 - 0.2) * (gathered(1) / (np.e - 1) + gathered(0.2))
    burst = (lambda t: -2 * (t % 1 - 0.2) / 0.002**2 * peak(t), np.diag([0, 0, 1.0]))
    A = pdse.TimeVarying([(1, -np.diag([1, 1e3, 1])), burst])
    problem = pdse.Sylvester(A, [[0.0]], ([1, 1, 0.5 / u], [1]))
    with caveats_allowed():
        X = pdse.solve(problem, (0, 1), [0.2, 1], periodic=True, rtol=1e-3)[0]
    assert X.toarray()[:, 0] == pytest.approx([1, 1e-3, 0.5], abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("is_table", [False, True])
def test_a_regulator_whose_input_is_off_for_most_of_the_period(is_table):
    A, b, c = convection(8, 1).toarray() / 100, np.linspace(1, 0, 8)[:, None], np.ones((1, 8))
    X = np.zeros((8, 8))
    for B, length in [(0 * b, 0.95), (b, 0.05)] * 60:  # backwards, by the Hamiltonian's flow
        flow = la.expm(length * np.block([[-A, B @ B.T], [c.T @ c, A.T]]))
        U, V = np.vsplit(flow @ np.vstack([np.eye(8), X]), 2)
        X = V @ la.inv(U)
    table = pdse.Samples([0, 0.05, 1], [b, 0 * b, 0 * b], kind="previous")
    B = table if is_table else lambda t: table(t % 1)
    design = pdse.control.lqr(A, B, c, (0, 1), periodic=True, rtol=1e-4)
    assert design.gain(0) == pytest.approx(b.T @ X, rel=1e-3)
