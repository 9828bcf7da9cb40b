"""A source on algebraic rows and Dirichlet nodes is in a Sylvester equation's answer."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from descriptor_reference import stokes
from helpers import (
    ROOT,
    convection,
    in_two_tiers,
    mass_matrix,
    relative_error,
    solve_quietly,
    stopped_and_resumed,
)

pytestmark = pytest.mark.trust

TWO = {"A": [[-2, 1], [1, -1]], "B": [[-1]], "mass": ([1, 0], None)}


def x_of_two(t):
    """x1' = -2 x1 + 1, and x2 = x1 + 1."""
    return -np.expm1(-2 * t) / 2 + np.array([0, 1])


def test_a_source_on_an_algebraic_row():
    X = pdse.solve(pdse.Sylvester(**TWO, source=([0, 1], [1])), (0, 1))[0]
    assert X.toarray()[:, 0] == pytest.approx([0.43233236, 1.43233236], rel=1e-8)
    assert X.rank == 1
    mirrored = pdse.Sylvester([[-1]], np.transpose(TWO["A"]), ([1], [0, 1]), mass=(None, [1, 0]))
    assert pdse.solve(mirrored, (0, np.inf))[0].toarray()[0] == pytest.approx([0.5, 1.5])


def test_it_is_there_at_all_times_but_the_first_and_in_the_file(folder):
    problem = pdse.Sylvester(**TWO, source=([0, 1j], [1]))
    solution = pdse.solve(problem, (0, 1), [0, 0.5], dense_output=True)
    solution.save(folder / "r.h5")
    for one in (solution, pdse.load(folder / "r.h5")):
        assert one[0].norm() == one(0).norm() == 0
        for t, X in ((0.5, one[1]), (1e-9, one(1e-9)), (0.77, one(0.77))):
            assert X.toarray()[:, 0] == pytest.approx(1j * x_of_two(t), rel=1e-8)


def test_the_stored_result():
    stored = pdse.load(ROOT / "tests/fixtures/result-8-direct.h5")
    assert stored(0).toarray()[:, 0] == pytest.approx([0, 7])
    assert stored(0.3).toarray()[:, 0] == pytest.approx(x_of_two(0.3))


def test_data_that_jump_and_a_run_that_goes_on_without_them():
    step = pdse.Sylvester(**TWO, source=([0, 1], lambda t: float(t >= 0.3), [1]))
    solution = pdse.solve(step, (0, 1), [0.3, 1], dense_output=True)
    before = np.nextafter(0.3, 0)
    for X, exact in (
        (solution[0], [0, 1]),
        (solution(0.3), [0, 1]),
        (solution(before), [0, 0]),
        (solution[1], x_of_two(0.7)),
    ):
        assert X.toarray()[:, 0] == pytest.approx(exact, abs=1e-8)
    later = solve_quietly(pdse.Sylvester(**TWO, initial=solution[-1]), (1, 2), [1, 2])
    assert later[0].toarray()[:, 0] == pytest.approx(x_of_two(0.7))
    assert later[1].toarray()[:, 0] == pytest.approx(2 * [x_of_two(0.7)[0] * np.exp(-2)])
    assert "jumps" in later.warnings[0]


def test_backwards_in_time():
    X = pdse.solve(pdse.Sylvester(**TWO, source=([0, 1], [1])), (0, -1))[0]
    assert X.toarray()[:, 0] == pytest.approx(x_of_two(-1), rel=1e-8)


def rod(kind, n=150):
    """Its ends follow g(t) and 2 g(t)."""
    A, M = sp.lil_array(convection(n, 4, 0.1)), sp.lil_array(mass_matrix(n))
    E = np.zeros(n)
    for node, value in ((0, 1), (n - 1, 2)):
        if isinstance(kind, str):
            A[node, :], M[node, :] = 0, 0
        if kind == "no mass":
            M[:, node] = 0
        A[node, node] = -3 if isinstance(kind, str) else -kind
        E[node] = -value * A[node, node]
    return sp.csr_array(A), sp.csr_array(M), E


@pytest.mark.parametrize(
    ("kind", "is_left"), in_two_tiers(["no row", "no mass", 1e18, 1e30], [True, False])
)
def test_dirichlet_data(kind, is_left):
    """With g = e^-t the data are two more states, whose derivative a consistent mass passes on."""
    (A, M, E), B, N, F = rod(kind), convection(9, 3, 0.02), mass_matrix(9, 0.2), np.arange(9.0)
    inner, a, m, n = slice(1, -1), A.toarray(), M.toarray(), N.toarray()
    g = np.outer([1, 2], la.solve(n.T, F))
    a_g, m_g = (one[inner][:, [0, -1]] @ g for one in (a, m))
    start = -la.solve(m[inner, inner], m_g)  # M X does not jump
    # For e^t X, the source is constant.
    forcing, a, m = a_g @ n + m_g @ (n + B), a[inner, inner], m[inner, inner]
    exact = reference.dense(a + m, B, forcing, 0.5, start, (m, n))
    exact = np.exp(-0.5) * np.vstack([g[0], exact, g[1]])

    def S(t):
        return np.exp(-t)

    problem = pdse.Sylvester(A, B, (E, S, F), mass=(M, N))
    if not is_left:
        problem = pdse.Sylvester(B.T, A.T, (F, S, E), mass=(N.T, M.T))
    solution = pdse.solve(problem, (0, 0.5))
    assert relative_error(solution[0], exact if is_left else exact.T) < 1e-7
    assert max(solution.history[-1].left_size, solution.history[-1].right_size) < 75
    L, R = solution[0].gather().factors()
    assert relative_error(L @ R.T, solution[0].toarray()) < 1e-8


def test_dirichlet_data_resume(folder):
    A, M, E = rod("no row")
    problem = pdse.Sylvester(A, convection(60), (E, np.ones(60)), mass=(M, None))
    resumed, at_once = stopped_and_resumed(problem, (0, 1), folder), pdse.solve(problem, (0, 1))
    assert (resumed[0] - at_once[0]).norm() < 1e-7 * at_once[0].norm()
    assert resumed[0][0, 7] == pytest.approx(1)


def side(kind):
    """A, M, a source of two columns, and those columns with no data in algebraic rows."""
    if kind == "flow":
        A, M, E = stokes(4, wind=3, outflow=True)
        return A, M, E, E
    A, M, E = rod(kind, 20)
    load = np.r_[0, np.ones(18), 0]
    return A, M, np.c_[E + load, load], np.c_[load, load]


@pytest.mark.parametrize(("left", "right"), in_two_tiers(*2 * [["flow", "no row", "no mass"]]))
def test_the_equation_holds_in_every_row_and_column(left, right):
    (A, M, E, _), (B, N, F, _) = side(left), side(right)
    F, B, N = F[:, ::-1], B.T, N.T  # so that the data of the two sides do not meet
    X = pdse.solve(pdse.Sylvester(A, B, (E, F), mass=(M, N)), (0, np.inf), rtol=1e-10)[0].toarray()
    assert relative_error(A @ X @ N + M @ X @ B, -E @ F.T) < 1e-8


def test_data_of_both_sides_that_meet_in_a_corner_have_no_solution():
    A, M, E, _ = side("no mass")
    with pytest.raises(pdse.InputError, match=r"both sides meet.*has no solution"):
        pdse.solve(pdse.Sylvester(A, A.T, (E, E), mass=(M, M.T)), (0, 1))


def test_the_error_counts_against_x_where_the_direct_part_cancels_the_rest():
    """The current through a small resistor is a difference of two nearly equal voltages."""
    n, resistance = 200, 1e-7
    first, L = np.eye(n, 1), convection(n, 0, 0.01).toarray()
    A = np.block([[L, first], [-first.T, np.array([[-resistance]])]])
    mass, E = np.r_[np.ones(n), 0], np.eye(n + 1)[-1]
    solution = solve_quietly(pdse.Sylvester(A, [[-1]], (E, [1]), mass=(mass, None)), (0, np.inf))
    error = relative_error(solution[0], la.solve(np.diag(mass) - A, E[:, None]))
    assert error < 1e-6
    assert error < max(30 * solution.error_estimate[0], 1e-10)


@pytest.mark.parametrize("kind", [1e24, 1e30, "no row"])
@pytest.mark.parametrize("varies", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_solution_at_the_start_is_the_initial_value(kind, varies, folder):
    A, M, _ = rod(kind, 30)
    Z, options = np.linspace(1, 2, 30), {"dense_output": True, "rtol": 1e-6}
    problem = pdse.Lyapunov(pdse.TimeVarying([(np.cos, A)]) if varies else A, initial=Z, mass=M)
    solution = solve_quietly(problem, (0, 0.01), [0, 0.01], **options)
    solution.save(folder / "r.h5")
    for one in (solution, pdse.load(folder / "r.h5")):
        for X in (one(0), one[0], one([0.01, 0])[1]):
            assert relative_error(X, np.outer(Z, Z)) < 1e-14
        assert abs(one(0.01)[0, 0]) < 1e-12
        assert relative_error(one(0.01), one[1].toarray()) < 1e-5
    assert solution[0].rank == 1
