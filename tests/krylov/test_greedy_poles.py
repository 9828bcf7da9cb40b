"""A new pole for each step."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from helpers import WORLD, assert_matches, mass_matrix, stopped_and_resumed
from pdse.krylov.greedy_poles import place
from pdse.krylov.mirror_points import Points
from pdse.solvers.frontal.factors import library

pytestmark = [
    pytest.mark.layout,
    pytest.mark.skipif(not library(), reason="the compiled kernels are not built"),
]
A, B, E, F = reference.example1(26, 21, 6)


@pytest.fixture
def greedy(policy):
    """On several ranks, each factors for a pole of its own."""
    return lambda: policy(fewest_rows_for_greed=1, fewest_rows_to_copy=1)


def test_poles_go_to_the_worst_points_in_turn():
    points = Points(np.array([1, 1.1, 100, 1e4, 1 + 9j]), np.array([50, 40, 30, 0.5, 1e9]), 1e4)
    assert place(points, 1) == [1]
    assert place(points, 9) == [1, 100, 1.1]


@pytest.mark.slow
@pytest.mark.parametrize("lean", [None, 0.3], ids=["plain", "nonsymmetric mass"])
def test_a_wide_source_needs_fewer_columns(lean, greedy):
    M = None if lean is None else mass_matrix(len(E), lean)
    problem, dense = pdse.Sylvester(A, B, (E, F), mass=(M, None)), sp.eye_array(len(E))
    dense = (dense if M is None else M).toarray()
    exact = la.solve_sylvester(la.solve(dense, A.toarray()), B.toarray(), -la.solve(dense, E) @ F.T)
    before = pdse.solve(problem, (0, np.inf))
    greedy()
    solution = pdse.solve(problem, (0, np.inf))
    assert_matches(solution, lambda _: exact)
    assert solution.stats.factorizations > 3 * before.stats.factorizations
    assert solution.history[-1].left_size < before.history[-1].left_size


def test_a_run_with_them_is_resumed(greedy, folder):
    greedy()
    solution = stopped_and_resumed(pdse.Lyapunov(A, E), (0, 0.05), folder, polls=3)
    steady, flow = la.solve_continuous_lyapunov(A.toarray(), -E @ E.T), la.expm(0.05 * A.toarray())
    assert_matches(solution, lambda _: steady - flow @ steady @ flow.T)


@pytest.mark.skipif(WORLD.size > 1, reason="the function solves on whole vectors")
def test_a_solver_of_the_users_is_not_asked_for_so_many_poles(greedy):
    greedy()
    shifts = set()

    def solver(shift, block):
        shifts.add(shift)
        return sp.linalg.splu(sp.csc_array(shift * sp.eye_array(len(E)) - A)).solve(block)

    pdse.solve(pdse.Lyapunov(A, E), (0, np.inf), shifted_solver=solver)
    assert len(shifts) <= 4
