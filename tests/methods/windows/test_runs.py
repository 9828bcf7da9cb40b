"""Checkpoints, limits, regulators and files, for matrices that depend on time."""

import functools
import itertools
import shutil

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import pdse
from helpers import (
    ROOT,
    WORLD,
    convection,
    mass_matrix,
    relative_error,
    run_pdse,
    summary_of,
    the_error,
)
from pdse.base.limits import node_memory
from varying_reference import dense_varying, rotating_wind, summed

A0, WIND, B = convection(36, 2, 0.02), convection(36, 1, 0), convection(3, -1, 0.05)
E, F = np.linspace(0, 1, 36), np.arange(3.0)
TERMS = [(lambda t: 1.0, A0), (lambda t: np.sin(9 * t), WIND)]
SETTINGS = {"t_span": (0, 0.4), "t_eval": [0.02, 0.2, 0.4], "rtol": 1e-4}


def problem(terms=TERMS):
    return pdse.Sylvester(pdse.TimeVarying(terms), B, (E, F), mass=(mass_matrix(36), None))


@functools.cache
def exact():
    mass = mass_matrix(36), np.eye(3)
    return dense_varying(
        summed(TERMS), lambda t: B, lambda t: np.outer(E, F), (0, 0.02, 0.2, 0.4), mass=mass
    )


def assert_right(matrices):
    assert max(itertools.starmap(relative_error, zip(matrices, exact(), strict=True))) < 3e-4


@pytest.mark.layout
def test_a_chain_of_stopped_runs(folder):
    options = SETTINGS | {"checkpoint": folder / "c", "resume": True}
    for _ in range(2):
        with pytest.raises(pdse.Stopped, match="stopped at t = 0"):
            pdse.solve(problem(), **options, stop_requested=lambda: True)
    with pytest.raises(pdse.InputError, match="different problem: A differs"):
        pdse.solve(problem([TERMS[0], (lambda t: np.sin(9.1 * t), WIND)]), **options)
    with pytest.raises(pdse.InputError, match="whether its matrices depend on time"):
        pdse.solve(pdse.Sylvester(A0, B, (E, F)), **options)
    solution = pdse.solve(problem(), **options)
    assert solution.stats.tests < solution.iterations
    solution.save(folder / "r.h5")
    with h5py.File(folder / "r.h5") as file:
        assert_right(file["left"][()] @ file["core"][()] @ file["right"][()].T)


@pytest.mark.layout
@pytest.mark.parametrize("version", [4, 5, 6, 7, 8, 9])
def test_the_stored_checkpoint_and_result(version, folder):
    if WORLD.rank == 0:
        shutil.copytree(ROOT / f"tests/fixtures/checkpoint-{version}-windows", folder / "c")
    WORLD.Barrier()
    solution = pdse.solve(problem(), **SETTINGS, checkpoint=folder / "c", resume=True)
    assert solution.stats.tests < solution.iterations
    assert_right(solution)
    stored = pdse.load(ROOT / "tests/fixtures/result-6-windows.h5")
    assert stored(0.7)[0, 0] == pytest.approx(np.exp(-2 * np.sin(0.7)), rel=1e-6)


@pytest.mark.parametrize("limit", ["steps", "memory", "stop"])
def test_a_limit_leaves_the_times_that_were_reached(limit, policy):
    def strong(t):
        return 0.0 if t < 0.05 else 50.0

    n = 200
    A = pdse.TimeVarying([(1, -sp.eye_array(n)), (strong, convection(n, 1, 0.01))])
    polls = itertools.count()
    options, reason = {
        "steps": ({"max_iterations": 3}, pdse.Reason.MAX_ITERATIONS),
        "memory": ({}, pdse.Reason.OUT_OF_MEMORY),
        "stop": ({"stop_requested": lambda: next(polls) > 2}, pdse.Reason.STOPPED),
    }[limit]
    if limit == "memory":
        policy(for_basis=2 * 8 * n * 8 / node_memory())
    with pytest.raises(pdse.NotConverged) as caught:
        pdse.solve(pdse.Lyapunov(A, np.ones(n)), (0, 1), [0.01, 1], rtol=1e-6, **options)
    solution = caught.value.solution
    assert (solution.reason, solution.t.tolist()) == (reason, pytest.approx([0.01, 0.05]))
    assert [X[3, 5] for X in solution] == pytest.approx(-np.expm1(-2 * solution.t) / 2, rel=1e-5)


@pytest.mark.layout
@pytest.mark.parametrize("is_function", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_regulator_along_a_trajectory_costs_what_it_predicts(is_function):
    terms = [(lambda t: 1.0, convection(6, 2, 0.05)), (lambda t: 3 * np.sin(4 * t), np.eye(6, k=1))]
    A, M, b, c = summed(terms), mass_matrix(6, 0.3).toarray(), np.eye(6)[:, :1], np.ones((1, 6))
    given = A if is_function else pdse.TimeVarying(terms)
    regulator = pdse.control.lqr(given, b, c, (0.5, 1.5), R=0.1, terminal=2 * c, mass=M, rtol=1e-6)

    def slope(t, state):
        x, u = state[:-1], -regulator.gain(t) @ state[:-1]
        return [*np.linalg.solve(M, A(t) @ x + b @ u), (c @ x) @ (c @ x) + 0.1 * u @ u]

    x = np.arange(6.0)
    *last, cost = solve_ivp(slope, (0.5, 1.5), [*x, 0], "DOP853", rtol=1e-8, atol=1e-9).y[:, -1]
    predicted = (M @ x) @ (regulator.solution(0.5) @ (M @ x))
    assert cost + 4 * sum(last) ** 2 == pytest.approx(predicted, rel=1e-5)


def test_a_filter_for_a_changing_model():
    def A(t):
        return np.array([[0, 1], [-1 - np.cos(3 * t), -0.1]])

    estimator = pdse.control.kalman(A, [0, 1], [1, 0], (0, 2), R=0.01, rtol=1e-6)
    (X,) = dense_varying(
        A, lambda t: A(t).T, lambda t: np.diag([0, 1.0]), (0, 1.3), quadratic=np.diag([100, 0])
    )
    assert estimator.gain(1.3) == pytest.approx(100 * X[:, :1], rel=1e-5)


@pytest.mark.slow
def test_terms_and_tables_in_a_problem_file(tmp_path):
    matrices = {"A0": convection(5, 2, 0.05), "A1": convection(5, 1, 0), "E": np.eye(5)[:, :2]}
    for name, matrix in matrices.items():
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", matrix)
    (tmp_path / "a.csv").write_text("t,wind\n0,1\n0.3,-2\n")
    (tmp_path / "s.csv").write_text("0,1,0\n0.5,2,1\n1,0,3\n")
    (tmp_path / "p.toml").write_text(
        'lyapunov = true\nA = "A0.mtx"\nA_term = [["A1.mtx", "a.csv", "previous"]]\n'
        'source = "E.mtx"\nsource_samples = "s.csv"\nt_span = [0, 1]\n'
    )

    def A(t):
        return matrices["A0"] + (1 if t < 0.3 else -2) * matrices["A1"]

    def C(t):
        return np.diag([np.interp(t, [0, 0.5, 1], s) for s in ([1, 2, 0], [0, 1, 3])] + [0] * 3)

    (X,) = dense_varying(A, lambda t: A(t).T, C, (0, 1), breaks=[0.3, 0.5])
    assert summary_of("solve", tmp_path / "p.toml")["norm"] == pytest.approx(
        [np.linalg.norm(X)], rel=1e-7
    )
    done = run_pdse(
        "solve", tmp_path / "p.toml", "--A-term", tmp_path / "A1.mtx", tmp_path / "s.csv"
    )
    assert "s.csv has 3 rows of 3 numbers, but each must hold t and the" in the_error(done, 2)


@pytest.mark.slow
def test_the_known_norm_in_the_rotating_wind():
    A, B, E, F = rotating_wind(10, 8)
    solution = pdse.solve(
        pdse.Sylvester(pdse.TimeVarying(A), pdse.TimeVarying(B), (E, F)), (0, 1), rtol=1e-6
    )
    assert solution[0].norm() == pytest.approx(0.66253677, rel=1e-6)
