"""CHOLMOD, and its copies on several ranks, on problems that are small enough to check."""

import logging
from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

import pdse
from helpers import WORLD, Small, assert_matches, convection, mass_matrix
from pdse.linalg.ksp import Accuracy, SolverContext
from pdse.linalg.operator import Operator
from pdse.linalg.replicated import shifted_solver
from pdse.parallel.petsc import has_package
from pdse.parallel.rows import Rows
from pdse.parallel.team import Team

pytestmark = pytest.mark.layout


@pytest.fixture(autouse=True)
def for_any_size(monkeypatch):
    if not has_package("cholmod"):
        pytest.skip("needs CHOLMOD")
    monkeypatch.setattr("pdse.linalg.ksp_presets._CHOLMOD_ROWS", range(1000))
    monkeypatch.setattr("pdse.linalg.replicated._MOST_HOLDERS", 2)
    monkeypatch.setattr("pdse.linalg.operator._BLOCK_ROWS", 1)
    monkeypatch.setattr("pdse.linalg.operator._BLOCK_COLUMNS", 2)


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize(("shift", "above"), [(3, 0), (-50, 2), (2 + 30j, None)])
def test_shifted_solves_and_inertia(shift, above, width):
    A, team = convection(31, 0), Team()
    block = np.random.default_rng(0).standard_normal((31, width)) * (
        1 + np.imag(shift) * 1j if above is None else 1
    )
    exact = np.linalg.solve(shift * np.eye(31) - A, block)
    exact = np.hstack([exact.real, exact.imag]) if above is None else exact
    context = SolverContext(Accuracy(1e-10), 2**30, lambda _: None)
    with (
        closing(Operator.of_rows(Rows.of_whole(team, A))) as operator,
        closing(shifted_solver(operator, None, "A", "pdse_a_", context)) as solver,
    ):
        found = solver.solve(complex(shift), block[operator.rows])
        assert found == pytest.approx(exact[operator.rows], abs=1e-12)
        assert above is None or solver.count_eigenvalues_above(shift) == above


@pytest.mark.parametrize("sign", [1, -1], ids=["definite", "indefinite"])
def test_a_solve_with_a_mass_matrix(sign, caplog):
    caplog.set_level(logging.INFO, "pdse")
    M = sp.block_diag([mass_matrix(58), [[1, 0.5], [0.5, 0.25 + 0.2 * sign]]], "csr")
    A = sp.block_diag([convection(58, 0), -M[58:, 58:]], "csr")
    small = Small((M, None), A, convection(4, 0))
    assert_matches(pdse.solve(small.problem(), (0, 1), [1e-3, 1]), small.exact)
    log = WORLD.bcast(caplog.text)
    assert "A: linear solves use cholesky by cholmod" in log or sign < 0
    assert ("orthogonal in M" in log) == (sign > 0)


def test_a_singular_mass_matrix_is_still_refused():
    M = sp.block_diag([mass_matrix(10), np.ones((2, 2))])
    with pytest.raises(pdse.InputError, match="M is singular"):
        pdse.solve(pdse.Lyapunov(convection(12, 0), source=np.ones(12), mass=M), (0, 1))
