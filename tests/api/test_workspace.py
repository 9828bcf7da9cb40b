"""A workspace saves work, and changes no answer beyond its tolerance."""

import gc
import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
import reference
from helpers import convection, mass_matrix, relative_error, to_petsc, uneven
from pdse.control.feedback import lqr

SIZE = 150
RNG = np.random.default_rng(0)
M, B, C = mass_matrix(SIZE), RNG.random((SIZE, 2)), RNG.random((1, SIZE))


def gain(A, R, M=M):
    A, inputs = (la.solve(M.toarray(), one) for one in (A.toarray(), B))
    return inputs.T @ la.solve_continuous_are(A, inputs, C.T @ C, R * np.eye(2)) / R


@pytest.mark.slow
@pytest.mark.layout
@pytest.mark.parametrize("growth", [0, 45])
def test_later_regulators_cost_few_solves(growth):
    A, solves = convection(SIZE) + growth * M, []
    with pdse.Workspace() as workspace:
        for R in (1, 0.3, 2, 0.01):
            found = lqr(to_petsc(A, uneven(SIZE)), B, C, R=R, mass=M, workspace=workspace)
            assert relative_error(found.gain(), gain(A, R)) < 1e-6
            solves.append(found.solution.stats.solves)
    assert np.mean(solves[1:]) < solves[0] / 2
    assert workspace.nbytes == 0


@pytest.mark.layout
@pytest.mark.parametrize("part", ["A", "mass", "update", "products", "beside a penalty"])
def test_a_change_in_place_is_seen(part):
    A, mass, U = sp.csr_array(convection(SIZE, 5, 1e-3)), sp.csr_array(M, copy=True), 0 * B
    if part == "beside a penalty":
        A[7, 7] = -1e9
    operator = {"update": pdse.Updated(A, U, B), "products": aslinearoperator(A)}.get(part, A)
    with pdse.Workspace() as workspace:
        for _ in range(2):
            problem = pdse.Lyapunov(operator, B, mass=mass)
            X = pdse.solve(problem, (0, np.inf), workspace=workspace)[-1]
            inverse = la.inv(mass.toarray())
            exact = la.solve_continuous_lyapunov(
                inverse @ (A + U @ B.T), -inverse @ B @ B.T @ inverse.T
            )
            assert relative_error(X, exact) < 1e-6
            {"mass": mass.data, "update": U.ravel()}.get(part, A.data)[200] -= 0.05


@pytest.mark.layout
def test_other_times_sources_and_tolerances():
    A, other = convection(SIZE), convection(90, -4)
    F = RNG.random((90, 2))
    with pdse.Workspace() as workspace:
        for t, E, rtol in ((1, B, 1e-4), (1e-3, B, 1e-10), (0.1, B[::-1], 1e-8), (0.02, B, 1e-8)):
            problem = pdse.Sylvester(A, other, (E, F))
            X = pdse.solve(problem, (0, t), rtol=rtol, workspace=workspace)[-1]
            assert relative_error(X, reference.dense(A, other, E @ F.T, t)) < 30 * rtol


@pytest.mark.layout
def test_a_basis_that_does_not_serve_is_built_again():
    A = convection(SIZE)
    with pdse.Workspace() as workspace:
        lqr(A, B, C, mass=M, workspace=workspace)
        for kept, _ in workspace._shelf._items.values():
            if hasattr(kept, "columns"):
                kept.columns[:, 3:] *= 1.001
                kept.arrays.products[2, 2] *= 1.001
        found = lqr(A, B, C, mass=M, workspace=workspace)
    assert relative_error(found.gain(), gain(A, 1)) < 1e-6


@pytest.mark.slow
def test_it_stays_within_its_memory_and_frees_it():
    def solve(speed):
        pdse.solve(
            pdse.Lyapunov(convection(2000, speed), np.ones(2000)), (0, 1), workspace=workspace
        )
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    workspace = None
    solve(0)
    workspace = pdse.Workspace(memory=2e6)
    tracemalloc.start()
    try:
        held = [solve(speed) for speed in range(5)]
        workspace.close()
        left = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 5e5 < max(held) - left < 2e6
    assert left < 3e5


def test_bad_input():
    with pytest.raises(pdse.InputError, match=r"must be a pdse\.Workspace"):
        lqr(convection(SIZE), B, C, workspace=pdse.Workspace)
    with pytest.raises(pdse.InputError, match="positive number of bytes"):
        pdse.Workspace(memory="1G")
