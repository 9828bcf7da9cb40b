"""Every way in which a finite-element code leaves its Dirichlet nodes, in every equation."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from helpers import (
    caveats_allowed,
    convection,
    from_petsc,
    lyapunov,
    mass_matrix,
    relative_error,
    solve_quietly,
    to_petsc,
    uneven,
)

pytestmark = pytest.mark.parallel

N = 40
INSIDE = np.r_[0, np.ones(N - 2), 0]
STIFF, MASS = convection(N, 4).toarray() / N, mass_matrix(N).toarray() / N
x = np.linspace(0, 1, N)
B, C = (INSIDE * np.array([x, x > 0.6])).T, np.array([np.ones(N), np.cos(3 * x)]) / 3
A0, M0, B0, C0 = STIFF[1:-1, 1:-1], MASS[1:-1, 1:-1], B[1:-1], C[:, 1:-1]

# The diagonal entries in A and M, and whether the columns are cleared too. A tuple is added.
FORMS = [(a, m, True) for a in (1, -1, 0) for m in (1, -1, 0)]
FORMS += [(1, 1, False), (-1, 0, False), (1, 0, False), (0, 0, False), (1, "lumped", True)]
FORMS += [((-1e30,), (0,), True), ((-1e30,), (1e30,), True), ((0,), (1e30,), True)]
FORMS += [((-1e20,), 1, True), (-1, (1e30,), True), ((-1e30,), 0, False)]


def with_nodes(matrix, entry, clears_columns):
    if isinstance(entry, tuple):
        return matrix + np.diag(entry[0] * (1 - INSIDE))
    entry = 1 / N if entry == "lumped" else entry
    cleared = INSIDE[:, None] * matrix * (INSIDE if clears_columns else 1)
    return cleared + np.diag(entry * (1 - INSIDE))


@pytest.fixture(params=FORMS, ids=str)
def pencil(request):
    a, m, clears_columns = request.param
    pairs = (STIFF, a), (MASS, m)
    return [to_petsc(with_nodes(*pair, clears_columns), uneven(N)) for pair in pairs]


def riccati(A, B, C, M):
    return la.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1]), e=M)


@pytest.mark.trust
def test_a_gramian_and_a_sylvester_equation(pencil):
    A, M = pencil
    X = pdse.solve(pdse.Lyapunov(A, B, mass=M), (0, np.inf))[0]
    E = la.solve(M0, B0)
    exact = la.solve_continuous_lyapunov(la.solve(M0, A0), -E @ E.T)
    assert relative_error(X, np.pad(exact, 1)) < 1e-6
    other, F = convection(9).toarray(), np.ones((9, 2))
    X = pdse.solve(pdse.Sylvester(A, other, (B, F), mass=(M, None)), (0, 0.1))[0]
    exact = reference.dense(A0, other, B0 @ F.T, 0.1, mass=(M0, np.eye(9)))
    assert relative_error(X, np.pad(exact, [(1, 1), (0, 0)])) < 1e-6


@pytest.mark.trust
def test_a_steady_regulator_filter_and_reduced_model(pencil):
    A, M = pencil
    gain = pdse.control.lqr(A, B, C * INSIDE, mass=M).gain()
    assert relative_error(gain[:, 1:-1], B0.T @ riccati(A0, B0, C0, M0) @ M0) < 1e-6
    gain = pdse.control.kalman(A, B, C * INSIDE, mass=M).gain()
    assert relative_error(gain[1:-1], M0 @ riccati(A0.T, C0.T, B0.T, M0.T) @ C0.T) < 1e-6
    reduced = pdse.control.balanced_truncation(A, B, C, mass=M)
    miss = reduced.C @ la.solve(reduced.A, reduced.B) - C0 @ la.solve(A0, B0)
    assert la.norm(miss, 2) <= reduced.error_bound < 1e-4 * reduced.hankel_values[0]


@pytest.mark.slow
def test_matrices_that_depend_on_time(pencil):
    A, M = pencil
    varying = pdse.TimeVarying([(lambda t: 1 + t, A)])
    X = pdse.solve(pdse.Lyapunov(varying, initial=B, mass=M), (0, 0.2), rtol=1e-6)[0]
    state = la.expm(0.22 * la.solve(M0, A0)) @ B0
    assert relative_error(X, np.pad(state @ state.T, 1)) < 1e-4


def test_an_initial_value_is_moved_off_the_nodes(pencil):
    A, M = pencil
    start = x + 1
    X = pdse.solve(pdse.Lyapunov(A, initial=start, mass=M), (0, 0.05), project_initial=True)[0]
    moved = la.solve(M0, (from_petsc(M) @ start)[1:-1])
    state = la.expm(0.05 * la.solve(M0, A0)) @ moved
    assert relative_error(X, np.pad(np.outer(state, state), 1)) < 1e-6


def test_outputs_may_see_the_nodes():
    A, M = with_nodes(STIFF, 1, True), with_nodes(MASS, 1, True)
    exact = B0.T @ riccati(A0, B0, C0, M0) @ M0
    for t, gain in ((np.inf, None), (40, 0)):
        found = pdse.control.lqr(A, B, C, (0, t), mass=M).gain(gain)
        assert relative_error(found, np.pad(exact, [(0, 0), (1, 1)])) < 1e-6


def test_a_constant_reference_is_no_node():
    A, M, inputs, outputs = np.diag([-1.0, 0]), np.diag([2.0, 1]), [1, 0], [[1, -1]]
    gain = pdse.control.lqr(A, inputs, outputs, (0, 50), mass=M).gain(0)
    assert gain[0] == pytest.approx([np.sqrt(2) - 1, -1 / np.sqrt(2)], rel=1e-6)
    with caveats_allowed():
        regulator = pdse.control.lqr(A, inputs, outputs, mass=M)
    assert "constant reference" in regulator.solution.warnings[0]


def test_conditions_in_the_stiffness_alone_are_pointed_out():
    A = with_nodes(STIFF, -1, True)
    solution = solve_quietly(pdse.Lyapunov(sp.csr_array(A), B, mass=MASS), (0, 1))
    assert "assemble M with the boundary conditions too" in solution.warnings[0]
    assert relative_error(solution[0], lyapunov(A, B, 1, MASS)) < 1e-6
