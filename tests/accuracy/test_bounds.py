import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
import reference
from helpers import RAMP, SPACES, WORLD, L, Small, best_answer, mass_matrix, solve_quietly

pytestmark = pytest.mark.parallel


def errors(solution, exact):
    return np.array(
        [la.norm(X.toarray() - exact(t), 2) for t, X in zip(solution.t, solution, strict=True)]
    )


def log_norm(A, M=None):
    return la.eigvalsh((A + A.T).toarray() / 2, None if M is None else M.toarray())[-1]


@pytest.mark.parametrize("krylov", ["auto", "extended"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8])
def test_the_bound_is_sharp_on_the_example(rtol, krylov):
    A, B, E, F = reference.example1(10)
    solution = pdse.solve(
        pdse.Sylvester(A, B, source=(E, F)),
        (0, 2),
        [0.01, 2],
        rtol=rtol,
        krylov=krylov,
        error_bound=True,
    )
    error = errors(solution, lambda t: reference.dense(A, B, E @ F.T, t))
    assert np.all((error <= solution.error_bound) & (solution.error_bound < 1000 * error))


@pytest.mark.layout
@pytest.mark.parametrize("kind", ["plain", "mass", "unstable", "matrix-free"])
def test_logarithmic_norms_are_close_upper_estimates(kind):
    A, B = reference.example1(15, 9)[:2]
    A = A + 50 * sp.eye_array(225) * (kind == "unstable")
    masses = (mass_matrix(225), mass_matrix(81)) if kind == "mass" else (None, None)
    small = Small(masses, A, B)
    problem = small.problem(A=aslinearoperator(A)) if kind == "matrix-free" else small.problem()
    solution = pdse.solve(problem, (0, 0.05), error_bound=True)
    for estimate, exact in zip(solution.log_norms, map(log_norm, (A, B), masses), strict=True):
        assert exact <= estimate <= exact + 0.05 * abs(exact)
    assert errors(solution, small.exact) <= solution.error_bound


def test_the_users_logarithmic_norms_are_taken():
    sharp, blunt = (
        pdse.solve(Small().problem(), (0, 1), error_bound=True, log_norms=(mu, mu))
        for mu in (-15, 0)
    )
    assert sharp.log_norms == (-15, -15)
    assert 3 * sharp.error_bound < blunt.error_bound


def test_the_bound_of_a_steady_state_and_of_a_changing_source():
    rates = -np.arange(1.0, 51)
    A, sums, source = sp.diags_array(rates), rates[:, None] + rates, np.outer(RAMP, RAMP)
    for core, t, exact in (
        (1, np.inf, -source / sums),
        (np.exp, 1, source * (np.e - np.exp(sums)) / (1 - sums)),
    ):
        solution = solve_quietly(
            pdse.Lyapunov(A, source=(RAMP, core)), (0, t), rtol=1e-5, error_bound=True
        )
        assert la.norm(solution[0].toarray() - exact, 2) <= solution.error_bound[0] < 1e-3


@pytest.mark.layout
@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (pdse.Lyapunov([[-1, 1000], [0, -2]], source=[0, 1]), "is not negative"),
        (pdse.Lyapunov(L, source=RAMP, mass=mass_matrix(50, 0.3)), "symmetric positive definite"),
    ],
)
def test_no_useful_bound_is_inf_with_the_reason(problem, reason):
    solution = solve_quietly(problem, (0, 5), error_bound=True)
    assert solution.error_bound[0] == np.inf
    assert reason in solution.warnings[-1]


@pytest.mark.parametrize(("krylov", "steps"), [("extended", 2), ("extended", 5), ("block", 8)])
@pytest.mark.parametrize("shift", [0, 38], ids=["dissipative", "mu near zero"])
def test_the_papers_bounds_hold(krylov, steps, shift):
    small = Small()
    small.A = small.A + shift * sp.eye_array(64)
    solution = best_answer(
        small.problem(),
        (0, 0.5),
        [0.01, 0.5],
        krylov=krylov,
        max_iterations=steps,
        rtol=1e-13,
        error_bound=True,
    )
    error = errors(solution, small.exact)
    alpha, beta, combined = (
        f(solution) for f in (pdse.bounds.alpha, pdse.bounds.beta, pdse.bounds.global_bound)
    )
    assert np.all(
        (error <= alpha) & (alpha <= beta) & (error <= combined) & np.isfinite(beta + combined)
    )
    assert np.all(
        pdse.bounds.alpha(solution, (1, -1))
        == pytest.approx(pdse.bounds.alpha(solution, (1e-9, 0)))
    )


def test_the_bound_on_the_exponential():
    A, _, E, _ = reference.example1(8)
    solution = best_answer(
        pdse.Lyapunov(A, source=E),
        (0, 0.05),
        [0.002, 0.05],
        krylov="block",
        max_iterations=4,
        error_bound=True,
    )
    V = la.orth(np.hstack([np.linalg.matrix_power(A.toarray() / 300, k) @ E for k in range(4)]))
    for u, bound in zip(solution.t, pdse.bounds.exponential(solution)[0], strict=True):
        error = la.norm(la.expm(u * A.toarray()) @ E - V @ la.expm(u * V.T @ A @ V) @ V.T @ E, 2)
        assert error <= bound < 100 * error


@pytest.mark.layout
@pytest.mark.parametrize("krylov", SPACES)
@pytest.mark.parametrize(
    "mass", [None, (mass_matrix(64), mass_matrix(49, 0.3))], ids=["plain", "mass"]
)
def test_an_unconverged_solution_solves_the_perturbed_equation(krylov, mass):
    small = Small(mass)
    solution = best_answer(small.problem(), (0, 0.05), krylov=krylov, max_iterations=4, rtol=1e-14)
    F_A, F_B = (
        np.vstack(WORLD.allgather(left)) @ np.vstack(WORLD.allgather(right)).T
        for left, right in pdse.bounds.perturbations(solution)
    )
    size = la.norm(solution[0].toarray(), 2)
    assert errors(solution, small.exact) > 1e-5 * size
    small.A, small.B = small.A - F_A, small.B - F_B
    assert errors(solution, small.exact) < 1e-12 * size


@pytest.mark.parametrize("prefix", ["pdse_", "mine_"])
def test_the_eigensolver_takes_the_options_with_the_users_prefix(prefix):
    options = {"mu_eps_max_it": 1, "mu_eps_tol": 1e-300, "mu_eps_ncv": 2}
    solution = solve_quietly(
        Small().problem(),
        (0, 1),
        error_bound=True,
        petsc_options=options,
        petsc_options_prefix=prefix,
    )
    (warning,) = solution.warnings
    assert "SLEPc did not converge" in warning
