"""Stein's equation, against SciPy's dense solver."""

import shutil

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.fft import dst
from scipy.sparse.linalg import aslinearoperator

import pdse
import stein_sweep
from helpers import (
    ROOT,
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
    assert solution.residual == pytest.approx(residual, rel=0.3)


@pytest.mark.trust
def test_a_complex_one_without_a_mass():
    turning = np.exp(0.5j) * (sp.eye_array(60) + convection(60) / 61**2 / 3)
    X = pdse.solve(pdse.Stein(turning, E[:60]), STEADY)[0]
    assert relative_error(X, dense(turning, E[:60], sp.eye_array(60))) < 1e-6


@pytest.mark.parallel
def test_it_resumes(folder):
    solution = stopped_and_resumed(pdse.Stein(A, E, M), STEADY, folder, polls=25)
    assert relative_error(solution[0], dense(A, E, M)) < 1e-6


@pytest.mark.parametrize("seed", [1, 2, 4, 8])
def test_the_sweep(seed):
    result = stein_sweep.run(seed)
    assert result.converged
    assert not result.is_wrong


def test_rounding_that_distant_units_amplify_is_no_convergence():
    assert "amplifies rounding errors" in stein_sweep.run(3).reason


@pytest.mark.layout
def test_eigenvalues_at_zero_and_near_both_ends():
    """The mean of two neighbours has cos(k pi / (n + 1)), which is within 1e-6 of 1 and of -1."""
    n, source = 2001, np.random.default_rng(0).random(2001)
    solution = pdse.solve(
        pdse.Stein((sp.eye_array(n, k=1) + sp.eye_array(n, k=-1)) / 2, source), STEADY
    )
    values, modes = np.cos(np.pi * np.arange(1, n + 1) / (n + 1)), dst(source, 1, norm="ortho")
    exact = np.outer(modes, modes) / (1 - np.outer(values, values))
    left = dst(solution[0].gather().left, 1, axis=0, norm="ortho")
    assert relative_error(left @ solution[0].core @ left.T, exact) < 1e-7
    assert solution.history[-1].left_size < n / 8


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["products", "update", "solver"])
def test_other_kinds_of_operators(form):
    plain, options, U = sp.eye_array(SIZE) + L / (2.1 * (SIZE + 1) ** 2), {}, E[:, :1] / SIZE
    given, exact = aslinearoperator(plain), plain
    if form == "update":
        given, exact = pdse.Updated(plain, -U, E[:, 1:]), sp.csr_array(plain - U @ E[:, 1:].T)
    elif form == "solver":
        given, dense_A = plain, plain.toarray()
        options = {"shifted_solver": lambda z, block: la.solve(z * np.eye(SIZE) - dense_A, block)}
    X = pdse.solve(pdse.Stein(given, E), STEADY, **options)[0]
    assert relative_error(X, dense(exact, E, sp.eye_array(SIZE))) < 1e-6


@pytest.mark.slow
@pytest.mark.trust
def test_a_faint_link_to_what_amplifies_or_grows():
    def problem(tail):
        A = sp.lil_array(
            sp.block_diag([(sp.eye_array(200) + convection(200, 0) / 201**2 / 2.5) * 0.9, tail])
        )
        A[200, 0] = 1e-13
        return sp.csr_array(A), np.r_[np.ones(200), np.zeros(tail.shape[0])][:, None]

    A, source = problem(2 * sp.eye_array(40, k=-1))
    found = best_answer(pdse.Stein(A, source), STEADY)
    exact = stein_sweep.dense(A.toarray(), source, np.eye(240))
    assert relative_error(found[0], exact) < max(1e-6, 10 * found.error_estimate[0])
    with pytest.raises(pdse.InputError, match=r"modulus 1\.001"):
        pdse.solve(pdse.Stein(*problem(sp.csr_array([[-1.001]]))), STEADY)


@pytest.mark.layout
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.diag([0.5, 1.25, 0])}, "an eigenvalue of modulus 1.25"),
        ({"A": np.diag([0.5, -3, 0])}, "an eigenvalue of modulus 3"),
        ({"A": [[0, 1, 0], [-1, 0, 0], [0, 0, 0]]}, "an eigenvalue of modulus 1,"),
        ({"A": np.diag([0.5, -1, 0])}, "an eigenvalue of modulus 1,"),
        ({"A": sp.eye_array(SIZE) + L / 1.9 / (SIZE + 1) ** 2, "source": E}, "modulus 1.10"),
        ({"mass": np.array([1.0, 0, 1])}, "needs a regular one"),
        ({"source": (np.ones(3), np.cos)}, "is constant"),
        ({"t_span": (0, 10)}, r"span is \(0, inf\)"),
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


@pytest.mark.parametrize("factor", [0, 1e-9])
def test_a_model_that_forgets_at_once(factor):
    assert relative_error(pdse.solve(pdse.Stein(factor * A, E), STEADY)[0], E @ E.T) < 1e-12


@pytest.mark.layout
def test_the_stored_checkpoint(folder):
    on_root(shutil.copytree, ROOT / "tests/fixtures/checkpoint-8-stein", folder / "c")
    step, source = sp.eye_array(50) + convection(50) / 51**2 / 3, np.ones((50, 1))
    solution = pdse.solve(pdse.Stein(step, source), STEADY, checkpoint=folder / "c", resume=True)
    assert solution.stats.tests < len(solution.history)
    assert relative_error(solution[0], dense(step, source, sp.eye_array(50))) < 1e-6
