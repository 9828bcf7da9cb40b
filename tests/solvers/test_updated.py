"""Low-rank updates and users' own solvers, against the dense matrices."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

import pdse
import reference
from helpers import (
    WORLD,
    Small,
    convection,
    mass_matrix,
    relative_error,
    stopped_and_resumed,
    to_petsc,
)
from riccati_reference import dense_riccati

pytestmark = pytest.mark.parallel

N = 150
A, M = convection(N, 3, 0.1), mass_matrix(N)
RNG = np.random.default_rng(0)
E, U = RNG.standard_normal((2, N, 2))
V = -(U + RNG.standard_normal((N, 2)) / 3) / 9


def lyapunov(matrix, t, mass=None):
    masses = None if mass is None else (mass, mass.T)
    return reference.dense(matrix, matrix.T, np.sign(t) * E @ E.T, abs(t), None, masses)


@pytest.mark.trust
def test_both_sides_of_a_sylvester_equation():
    rng, small = np.random.default_rng(1), Small()
    parts = [(one, *rng.standard_normal((2, one.shape[0], 3))) for one in (small.A, small.B)]
    dense = Small(None, *(sp.csr_array(one + U @ V.T) for one, U, V in parts))
    problem = small.problem(A=pdse.Updated(*parts[0]), B=pdse.Updated(*parts[1]))
    solution = pdse.solve(problem, (0, 1), [1e-3, 1], krylov="rational")
    assert solution.stats.factorizations > 0
    for t, X in zip(solution.t, solution, strict=True):
        assert relative_error(X, dense.exact(t)) < 1e-7


@pytest.mark.trust
@pytest.mark.parametrize("krylov", ["extended", "auto"])
def test_a_matrix_that_is_singular_without_its_update(krylov):
    neumann, ones = convection(N, 0, 0.1).tolil(), np.ones((N, 1))
    neumann[0, 0] = neumann[-1, -1] = -neumann[0, 1]
    problem = pdse.Lyapunov(pdse.Updated(neumann, ones, -ones / N), E)
    X = pdse.solve(problem, (0, np.inf), krylov=krylov)[0]
    assert relative_error(X, lyapunov(neumann - ones @ ones.T / N, 50)) < 1e-7


@pytest.mark.trust
@pytest.mark.parametrize("krylov", ["block", "auto"])
def test_units_that_only_the_update_can_tell(krylov):
    rates = -np.geomspace(1, 100, N)
    d = 10 ** np.random.default_rng(2).uniform(-8, 8, (N, 1))
    problem = pdse.Lyapunov(pdse.Updated(sp.diags_array(rates), d * U, V / d), d * E)
    X = pdse.solve(problem, (0, 1), krylov=krylov)[0].toarray()
    plain = lyapunov(np.diag(rates) + U @ V.T, 1)
    assert relative_error(X, d * plain * d.T) < 1e-7
    assert relative_error(X / d / d.T, plain) < 1e-6


def test_backwards_with_a_bound():
    solution = pdse.solve(
        pdse.Lyapunov(pdse.Updated(-A, U, -V), E, mass=M), (0, -0.1), error_bound=True
    )
    exact = lyapunov(A + U @ V.T, -0.1, M)
    assert np.linalg.norm(solution[0].toarray() - exact, 2) < solution.error_bound[0] < 1e-4


def test_a_regulator_for_a_closed_loop():
    K = pdse.control.lqr(pdse.Updated(A, U, V), E, U.T, (0, np.inf), mass=M).gain()
    X = dense_riccati(A + U @ V.T, E, U.T, np.inf, None, M)
    assert relative_error(K, E.T @ X @ M) < 1e-7


def test_growth_that_only_the_update_causes_is_found():
    slowest = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))[:, None]
    problem = pdse.Lyapunov(pdse.Updated(convection(N, 0), slowest, slowest), E)
    with pytest.raises(pdse.InputError, match="no steady state"):
        pdse.solve(problem, (0, np.inf))


def by_sines(sigma, block):
    rates = (2 * (N + 1) * np.sin(np.pi * np.arange(1, N + 1) / (2 * N + 2)))[:, None] ** 2
    return scipy.fft.idst(scipy.fft.dst(block, 1, axis=0) / (sigma + rates), 1, axis=0)


def by_lu(matrix, mass, error=0.0):
    return lambda sigma, block: (1 + error) * splu(sp.csc_array(sigma * mass - matrix)).solve(block)


@pytest.mark.trust
def test_an_operator_with_no_entries_gets_a_rational_space():
    L = convection(N, 0)
    solution = pdse.solve(pdse.Lyapunov(aslinearoperator(L), E), (0, 1), shifted_solver=by_sines)
    assert relative_error(solution[0], lyapunov(L, 1)) < 1e-7
    assert (solution.stats.factorizations, solution.history[-1].left_size < N / 2) == (0, True)


@pytest.mark.layout
def test_a_solver_for_a_petsc_matrix_gets_the_rows_of_its_rank():
    counts = [N - 10 * (WORLD.size - 1)] + [10] * (WORLD.size - 1)
    first, whole = sum(counts[: WORLD.rank]), by_lu(A, M, 1e-3)

    def solve(sigma, block):
        assert len(block) == counts[WORLD.rank]
        return whole(sigma, np.vstack(WORLD.allgather(block)))[first : first + len(block)]

    problem = pdse.Lyapunov(pdse.Updated(to_petsc(A, counts), U, V), E, mass=M)
    X = pdse.solve(problem, (0, 1), shifted_solver=solve)[0]
    assert relative_error(X, lyapunov(A + U @ V.T, 1, M)) < 1e-7


def test_a_solver_for_each_side_backwards_and_in_other_units():
    units, B = sp.diags_array(np.logspace(-5, 5, N)), convection(20, -5)
    left, mass = -units @ A @ units, units @ M @ units
    solvers = by_lu(left, mass), by_lu(-B.T, sp.eye_array(20))
    problem = pdse.Sylvester(left, -B, (units @ E, E[:20]), mass=(mass, None))
    X = pdse.solve(problem, (0, -1), shifted_solver=solvers, krylov="rational")[0]
    exact = reference.dense(A, B, -E @ E[:20].T, 1, None, (M, np.eye(20)))
    assert relative_error(units @ X, exact) < 1e-7


@pytest.mark.layout
@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (lambda sigma, block: -by_sines(sigma, block), "does not solve with A"),
        (lambda _, block: np.nan * block, "does not solve with A"),
        (lambda _, block: block[1:], "array like its block"),
        ((by_sines, by_sines), "takes one function"),
        ("fft", "must be a function"),
    ],
)
def test_a_bad_solver(solver, message):
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(pdse.Lyapunov(convection(N, 0), E), (0, 1), shifted_solver=solver)


@pytest.mark.layout
@pytest.mark.parametrize("kind", ["updated", "solver"])
def test_stopped_and_resumed(kind, folder):
    given = pdse.Updated(A, U, V) if kind == "updated" else aslinearoperator(A)
    options = {"shifted_solver": by_lu(A, sp.eye_array(N))} if kind == "solver" else {}
    solution = stopped_and_resumed(pdse.Lyapunov(given, E), (0, 1), folder, **options)
    other = pdse.Lyapunov(pdse.Updated(A, U, 2 * V), E)
    with pytest.raises(pdse.InputError, match="A differs"):
        pdse.solve(other, (0, 1), checkpoint=folder / "checkpoint", resume=True)
    assert relative_error(solution[0], lyapunov(A + (kind == "updated") * U @ V.T, 1)) < 1e-7


def test_what_an_update_does_not_go_with():
    with pytest.raises(pdse.InputError, match="Transpose V"):
        pdse.Updated(A, U, V.T)
    with pytest.raises(pdse.InputError, match="only for A or B itself"):
        pdse.Lyapunov(A, E, mass=pdse.Updated(M, U, U))
    with pytest.raises(pdse.InputError, match="n x n, n x m and n x m"):
        pdse.solve(pdse.Lyapunov(pdse.Updated(lambda t: t * A, U[1:], V[1:]), E), (0, 1))
