"""Stein's equation, against SciPy's dense solver."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
import stein_sweep
from helpers import (
    WORLD,
    best_answer,
    convection,
    mass_matrix,
    on_root,
    relative_error,
    run_pdse,
    stopped_and_resumed,
    to_petsc,
    uneven,
)

SIZE, STEADY = 300, (0, np.inf)
L, MASS = convection(SIZE), mass_matrix(SIZE, 0.2)
# The trapezoidal rule has eigenvalues near 1 and -1.
A, M = MASS + 1e-3 * L, MASS - 1e-3 * L
E = np.random.default_rng(0).random((SIZE, 2))


def dense(A, E, M):
    A, E = la.solve(M.toarray(), A.toarray()), la.solve(M.toarray(), E)
    return la.solve_discrete_lyapunov(A, E @ E.conj().T)


@pytest.mark.layout
def test_the_answer_and_its_own_residual():
    problem = pdse.Stein(to_petsc(A, uneven(SIZE)), E, M)
    solution = pdse.solve(problem, STEADY, rtol=1e-7)
    X = solution[0].toarray()
    assert relative_error(X, dense(A, E, M)) < 1e-6
    assert len(solution[0].left) == uneven(SIZE)[WORLD.rank]
    assert solution.history[-1].left_size < SIZE / 2
    residual = la.norm(A @ X @ A.T - M @ X @ M.T + E @ E.T) / la.norm(E @ E.T)
    assert solution.residual == pytest.approx(residual, rel=0.05)


@pytest.mark.trust
def test_a_complex_one_without_a_mass():
    turning = np.exp(0.5j) * (sp.eye_array(60) + convection(60) / 61**2 / 3)
    X = pdse.solve(pdse.Stein(turning, E[:60]), STEADY)[0]
    assert relative_error(X, dense(turning, E[:60], sp.eye_array(60))) < 1e-6


@pytest.mark.parallel
def test_it_resumes(folder):
    solution = stopped_and_resumed(pdse.Stein(A, E, M), STEADY, folder)
    assert relative_error(solution[0], dense(A, E, M)) < 1e-6


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6, 7, 9])
def test_the_sweep(seed):
    result = stein_sweep.run(seed)
    assert result.errors.max() < 100 * result.rtol


@pytest.mark.parametrize("gap", [1e-3, 3e-6])
def test_eigenvalues_near_both_ends_give_the_answer_or_say_that_they_do_not(gap):
    values, mixing = np.array([1 - gap, 0, 0.3, gap - 1]), np.eye(4) + 0.4 * np.eye(4, k=1)
    found = best_answer(pdse.Stein(values[:, None] * mixing, np.ones(4), mixing), STEADY)
    exact = la.inv(mixing) @ (1 / (1 - np.outer(values, values))) @ la.inv(mixing).T
    assert found.converged or gap < 1e-5
    assert relative_error(found[0], exact) < max(1e-8, 10 * found.error_estimate[0])


@pytest.mark.layout
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.diag([0.5, 1.25, 0])}, "an eigenvalue of modulus 1.25"),
        ({"A": np.diag([0.5, -3, 0])}, "an eigenvalue of modulus 3"),
        ({"A": [[0, 1, 0], [-1, 0, 0], [0, 0, 0]]}, "an eigenvalue of modulus 1,"),
        ({"A": np.diag([0.5, -1, 0])}, "the eigenvalue -1"),
        ({"A": [[0, 1, 0], [1, 0, 0], [0, 0, 0]]}, "the eigenvalue -1"),
        ({"A": aslinearoperator(np.eye(3) / 2)}, "matrices with entries"),
        ({"mass": np.array([1.0, 0, 1])}, "must be regular"),
        ({"source": (np.ones(3), np.cos)}, "is constant"),
        ({"t_span": (0, 10)}, r"over \(0, inf\) alone"),
    ],
)
def test_refusals(change, message):
    given = {"A": np.eye(3) / 2, "source": np.arange(1.0, 4), "t_span": STEADY} | change
    span = given.pop("t_span")
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(pdse.Stein(**given), span)


@pytest.mark.slow
def test_from_files(folder):
    on_root(scipy.io.savemat, folder / "m.mat", {"A": A, "B": E, "E": M})
    command = "solve --stein --A m.mat:A --source m.mat:B --mass m.mat:E -o x.h5"
    for one in (command, "info x.h5", "plot x.h5", "export x.h5 z.mat --factor"):
        done = run_pdse(*one.split(), cwd=folder)
        assert done.returncode == 0, done.stderr
    Z = scipy.io.loadmat(folder / "z.mat")["Z"]
    assert relative_error(Z @ Z.T, dense(A, E, M)) < 1e-6
