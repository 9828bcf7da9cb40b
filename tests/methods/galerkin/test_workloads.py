"""Small versions of the benchmark's workloads: their answers, and the way that pdse takes."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
import workloads
from helpers import assert_right, convection, mass_matrix, relative_error
from pdse.api.problem import data_of

pytestmark = pytest.mark.parallel


# The factorizations are for the verdict, and those of a structure's matrices to find its energy.
@pytest.mark.parametrize(("name", "size", "most"), [("transport", 6, 2), ("chains", 40, 7)])
def test_waves_over_a_short_span_take_products(name, size, most):
    (request,) = workloads.WORKLOADS[name](Path(), size)
    A, E = request["problem"].A, data_of(request["problem"]).sides[0].source
    solution = pdse.solve(**request)
    assert_right(solution, reference.dense(A, A.T, E @ E.T, request["t_span"][1]))
    assert solution.stats.factorizations <= most


def test_products_leave_the_poles_enough_steps():
    A, E = convection(4000, 0), np.linspace(0, 1, 4000)
    problem, span = pdse.Lyapunov(A, source=E), (0, 5e-6)
    free, limited = (pdse.solve(problem, span, max_iterations=most) for most in (500, 30))
    assert free.stats.factorizations == 0 < limited.stats.factorizations
    assert free[0].norm() == pytest.approx(limited[0].norm(), rel=1e-7)


def test_a_small_space_that_will_fill_is_filled_at_once(data):
    model = scipy.io.loadmat(data / "slicot/iss.mat", spmatrix=False)
    A, B = (sp.csr_array(model[name]).toarray() for name in "AB")
    solution = pdse.solve(**workloads.iss(data)[0])
    assert_right(solution, la.solve_continuous_lyapunov(A, -B @ B.T), 1e-9)
    assert solution.iterations < 20


def test_a_few_wide_blocks_fill_the_space_without_poles():
    A, E = convection(90, 5), np.random.default_rng(0).standard_normal((90, 20))
    solution = pdse.solve(pdse.Lyapunov(A, source=E), (0, 0.1))
    assert_right(solution, reference.dense(A, A.T, E @ E.T, 0.1))
    assert solution.iterations == 2


def test_a_wide_changing_source_in_a_strong_wind_keeps_no_ladder(monkeypatch, policy):
    policy(huge_ladder=0)
    monkeypatch.delattr("pdse.equations.sylvester.Flow")
    (request,) = workloads.wide(Path(), rows=80, columns=20, wind=200)
    A, E = request["problem"].A.toarray(), data_of(request["problem"]).sides[0].source
    solution = pdse.solve(**request, t_eval=[1e-4, 1], dense_output=True)
    periodic = la.solve_sylvester(A - 1j * np.eye(80), A.T + 0j, -E @ E.T)
    for t, X in [*zip(solution.t, solution, strict=True), (3e-3, solution(3e-3))]:
        exact = np.exp(1j * t) * periodic - la.expm(t * A) @ periodic @ la.expm(t * A.T)
        assert relative_error(X, exact.real) < 1e-8


def in_modes(A, M, E):
    rates, vectors = la.eigh(A.toarray(), M.toarray())
    return rates[:, None] + rates, vectors.T @ E @ E.T @ vectors, vectors


@pytest.mark.slow
def test_a_sampled_source_at_many_times_with_a_large_basis():
    A, M = convection(400, 0), mass_matrix(400)
    E, rng = np.eye(400)[:, 20::50], np.random.default_rng(0)
    times, heights = np.linspace(0, 0.3, 16), rng.random(16)
    problem = pdse.Lyapunov(A, source=(E, lambda t: np.interp(t, times, heights)), mass=M)
    solution = pdse.solve(problem, (0, 0.3), times[1:])
    assert solution.history[-1].left_size > 100

    rates, C, vectors = in_modes(A, M, E)
    z, G = 0.02 * rates, 0
    for X, estimate, start, end in zip(
        solution, solution.error_estimate, heights, heights[1:], strict=False
    ):
        G = np.exp(z) * G + 0.02 * C * (
            start * np.expm1(z) / z + (end - start) * (np.expm1(z) - z) / z**2
        )
        assert relative_error(X, vectors @ G @ vectors.T) < max(30 * estimate, 1e-10) < 1e-6


def test_a_source_that_is_a_scalar_only_at_times():
    def S(t):
        return 1 if t < 0.5 else np.diag([2.0, 3.0])

    solution = pdse.solve(pdse.Lyapunov(np.zeros((2, 2)), source=(np.eye(2), S)), (0, 1))
    assert_right(solution, np.diag([1.5, 2]))


@pytest.mark.layout
def test_what_a_large_team_does_differently(policy):
    policy(most_ranks_for_amf=1, fewest_rows_for_parmetis=1, many_ranks=2)
    A, _, E, _ = reference.example1(14, 1)
    solution = pdse.solve(pdse.Lyapunov(A, source=E), (0, 1))
    assert_right(solution, reference.dense(A, A.T, E @ E.T, 1))
