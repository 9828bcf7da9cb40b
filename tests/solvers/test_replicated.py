"""Factorizations that some ranks hold whole, on problems that are small enough to check."""

import logging
from contextlib import closing, contextmanager

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from helpers import WORLD, Small, assert_matches, convection, mass_matrix, operator_of
from pdse.base.policy import current
from pdse.parallel.petsc import has_package
from pdse.solvers.context import Accuracy, Singular, SolverContext
from pdse.solvers.factorization import System
from pdse.solvers.factory import linear_solver
from pdse.solvers.frontal import factors
from pdse.solvers.replicated import ReplicatedShiftedSolver, team_solver
from pdse.spectrum.log_norm import Mass, Prefixes, log_norm

pytestmark = pytest.mark.layout


@pytest.fixture(autouse=True)
def for_any_size(policy):
    if not (factors.library() and has_package("mumps")):
        pytest.skip("needs the compiled kernels and MUMPS")
    policy(fewest_rows_to_copy=1)
    policy(most_ranks_for_one_copy=3)
    policy(most_copies=2)
    policy(fewest_rows_for_blocks=1)


@contextmanager
def solver_of(A, memory=2**30):
    context = SolverContext(Accuracy(1e-10), memory, lambda _: None, policy=current().solvers)
    with (
        closing(operator_of(A)) as operator,
        closing(team_solver(System(operator, "A", "pdse_a_", context), None)) as solver,
    ):
        yield solver, operator.rows, context


def side_by_side(block):
    return np.hstack([block.real, block.imag]) if np.iscomplexobj(block) else block


@pytest.mark.parametrize("width", [1, 11])
@pytest.mark.parametrize(
    ("speed", "shift", "above"),
    [(0, 3, 0), (0, -50, 2), (0, 2 + 30j, None), (8, 3, None), (8, 2 + 30j, None)],
)
def test_shifted_solves_and_inertia(speed, shift, above, width):
    A = convection(31, speed)
    real, imaginary = np.random.default_rng(0).standard_normal((2, 31, width))
    block = real + 1j * imaginary if shift.imag else real
    exact = side_by_side(np.linalg.solve(shift * np.eye(31) - A, block))
    with solver_of(A) as (solver, rows, context):
        assert isinstance(solver, ReplicatedShiftedSolver) == (WORLD.size > 1)
        assert solver.solve(complex(shift), block[rows]) == pytest.approx(exact[rows], abs=1e-12)
        assert (context.counts.factorizations, context.counts.solves) == (1, width)
        assert above is None or solver.count_eigenvalues_above(shift) == above


def test_a_singular_shift_fails_on_every_rank():
    A = sp.diags_array([np.arange(1.0, 11), np.ones(9)], offsets=[0, 1], format="csr")
    with solver_of(A) as (solver, rows, _), pytest.raises(Singular):
        solver.solve(3 + 0j, np.ones((10, 1))[rows])


def test_every_rank_learns_that_the_holder_has_to_iterate(policy):
    policy(fewest_rows_to_predict=1)
    A, block = reference.example1(20, 1)[0], np.ones((400, 1))
    exact = side_by_side(np.linalg.solve((5 + 1j) * np.eye(400) - A, block))
    # The factors of a real shift take 0.2 MB, and those of a complex one 0.7.
    with solver_of(A, memory=4e5 / WORLD.size) as (solver, rows, context):
        assert isinstance(solver, ReplicatedShiftedSolver) == (WORLD.size > 1)
        solver.solve(5 + 0j, block[rows])
        assert (context.counts.are_exact, context.accuracy.is_in_use) == (True, False)
        assert solver.solve(5 + 1j, block[rows]) == pytest.approx(exact[rows], abs=1e-9)
        assert (context.counts.are_exact, context.accuracy.is_in_use) == (False, True)


def test_no_rank_takes_the_memory_of_another_node(monkeypatch, policy):
    policy(fewest_rows_to_predict=1)
    monkeypatch.setattr("pdse.parallel.team.Team.is_on_one_node", False)
    with solver_of(reference.example1(20, 1)[0], memory=3e5 / WORLD.size) as (solver, _, _):
        assert not isinstance(solver, ReplicatedShiftedSolver)


@pytest.mark.parametrize("krylov", ["rational", "extended"])
def test_a_nonsymmetric_equation_on_one_holder(krylov):
    A, E = convection(450, 60), np.random.default_rng(0).random((450, 2))
    M = mass_matrix(450, 0.2)
    solution = pdse.solve(pdse.Lyapunov(A, source=E, mass=M), (0, 1), [1e-4, 1], krylov=krylov)
    assert_matches(solution, lambda t: reference.dense(A, A.T, E @ E.T, t, None, (M, M.T)))


@pytest.mark.parametrize("speed", [0, 20])
def test_an_algebraic_block_on_its_holders(speed):
    A, E = convection(90, speed).toarray(), np.random.default_rng(0).random((90, 2))
    x, z = slice(50), slice(50, 90)
    states = np.vstack([np.eye(50), -np.linalg.solve(A[z, z], A[z, x])])
    a, E[z] = A[x] @ states, 0
    problem = pdse.Lyapunov(sp.csr_array(A), source=E, mass=np.arange(90) < 50)
    assert_matches(
        pdse.solve(problem, (0, 1), [1e-3, 1]),
        lambda t: states @ reference.dense(a, a.T, E[x] @ E[x].T, t) @ states.T,
    )


@pytest.mark.parametrize("shift", [0, 40], ids=["decaying", "growing"])
def test_a_logarithmic_norm_on_its_holders(shift):
    M = mass_matrix(70)
    A = convection(70, 8) + shift * M
    exact = la.eigvalsh((A + A.T).toarray() / 2, M.toarray())[-1]
    context = SolverContext(Accuracy(1e-10), 2**30, lambda _: None, policy=current().solvers)
    with (
        closing(operator_of(A)) as operator,
        closing(linear_solver(System(operator_of(M), "M", "pdse_m_", context, True))) as solver,
    ):
        mass = Mass(solver.operator, solver.solve)
        estimate = log_norm(operator, mass, Prefixes("pdse_eps_", "pdse_mu_"), context)
    assert exact <= estimate < exact + 0.02 * abs(exact)


@pytest.mark.parametrize("sign", [1, -1], ids=["definite", "indefinite"])
def test_a_solve_with_a_mass_matrix(sign, caplog):
    caplog.set_level(logging.INFO, "pdse")
    M = sp.block_diag([mass_matrix(58), [[1, 0.5], [0.5, 0.25 + 0.2 * sign]]], "csr")
    A = sp.block_diag([convection(58, 0), -M[58:, 58:]], "csr")
    small = Small((M, None), A, convection(4, 0))
    assert_matches(pdse.solve(small.problem(), (0, 1), [1e-3, 1]), small.exact)
    log = WORLD.bcast(caplog.text)
    assert "A: linear solves use ldl by pdse" in log
    assert ("orthogonal in M" in log) == (sign > 0)


def test_a_singular_mass_matrix_is_still_refused():
    M = sp.block_diag([mass_matrix(10), np.ones((2, 2))])
    with pytest.raises(pdse.InputError, match="M is singular"):
        pdse.solve(pdse.Lyapunov(convection(12, 0), source=np.ones(12), mass=M), (0, 1))
