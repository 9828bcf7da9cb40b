"""Several poles at once, on problems that are small enough to check."""

import logging
from contextlib import closing, contextmanager

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from helpers import (
    WORLD,
    Small,
    assert_matches,
    best_answer,
    convection,
    mass_matrix,
    operator_of,
    relative_error,
    solve_quietly,
    stopped_and_resumed,
)
from pdse.accuracy import verdict
from pdse.base.limits import resident_memory
from pdse.base.policy import current
from pdse.control.reduction import balanced_truncation
from pdse.methods.galerkin import spaces as pair
from pdse.parallel.petsc import has_package
from pdse.solvers.context import Accuracy, Singular, SolveFailed, SolverContext
from pdse.solvers.factorization import System
from pdse.solvers.subteams import SubteamSolver
from riccati_reference import dense_riccati

pytestmark = [
    pytest.mark.layout,
    pytest.mark.skipif(WORLD.size == 1, reason="one rank has no subteams"),
]

A, M = convection(450, 8), mass_matrix(450, 0.2)
E = np.random.default_rng(0).random((450, 2))


@pytest.fixture(autouse=True)
def for_any_size(policy, caplog):
    if not has_package("mumps"):
        pytest.skip("needs MUMPS")
    policy(fewest_rows_to_copy=1)
    caplog.set_level(logging.INFO, "pdse")


@contextmanager
def solver_of(matrix, memory=2**34):
    memory = WORLD.bcast(memory)
    context = SolverContext(Accuracy(1e-10), memory, lambda _: None, policy=current().solvers)
    with (
        closing(operator_of(matrix)) as operator,
        closing(SubteamSolver(System(operator, "A", "pdse_a_", context), None)) as solver,
    ):
        yield solver, operator.rows, context.counts


def were_at_once(caplog):
    return "at once from step" in WORLD.bcast(caplog.text)


def lyapunov(t, mass=None):
    return reference.dense(A, A.T, E @ E.T, t, None, None if mass is None else (mass, mass.T))


@pytest.mark.parametrize("most", [2, 8])
def test_each_shift_is_factored_once(most, policy):
    policy(most_subteams=most)
    matrix, block = convection(31, 0), np.random.default_rng(0).standard_normal((31, 3))

    def exact(shift, columns=slice(None)):
        return np.linalg.solve(shift * np.eye(31) - matrix, block[:, columns])[rows]

    with solver_of(matrix) as (solver, rows, counts):
        assert len(solver.subteams) == min(most, WORLD.size)
        for shifts in ([900.0, 3.0], [3.0, 900.0], [3.0, 40.0]):
            first, second = solver.solve_at_once(shifts, [block[rows, :1], block[rows, 1:]])
            assert first == pytest.approx(exact(shifts[0], slice(1)), abs=1e-12)
            assert second == pytest.approx(exact(shifts[1], slice(1, 3)), abs=1e-12)
        assert solver.solve(solver.shift, block[rows]) == pytest.approx(exact(3), abs=1e-12)
        assert (counts.factorizations, counts.solves) == (3, 12)
        assert solver.count_eigenvalues_above(-50) == 2
        both = solver.solve(2 + 30j, block[rows] + 0j)
        assert both[:, :3] + 1j * both[:, 3:] == pytest.approx(exact(2 + 30j), abs=1e-12)


def test_a_singular_shift_fails_on_every_rank_and_is_not_offered():
    matrix = sp.diags_array(np.arange(1.0, 11), format="csr")
    with solver_of(matrix) as (solver, rows, _):
        block = np.ones((10, 1))[rows]
        with pytest.raises(Singular):
            solver.solve_at_once([20.0, 3.0], [block, block])
        assert solver.shift is None
        assert solver.solve(30 + 0j, block)[:, 0] == pytest.approx(1 / np.arange(29, 19, -1)[rows])


@pytest.mark.parametrize(("spare", "count"), [(2**30, WORLD.size), (-1e7, 1)])
def test_there_are_no_more_subteams_than_have_free_memory_for_their_factors(spare, count):
    with solver_of(reference.example1(150, 1)[0], resident_memory() / 2 + spare) as (solver, _, _):
        assert len(solver.subteams) == count


@pytest.mark.parametrize("mass", [None, M], ids=["plain", "mass"])
def test_a_lyapunov_equation(mass, caplog):
    solution = pdse.solve(pdse.Lyapunov(A, source=E, mass=mass), (0, 1), [1e-4, 1])
    assert_matches(solution, lambda t: lyapunov(t, mass))
    assert were_at_once(caplog)


@pytest.mark.slow
def test_a_sylvester_equation_whose_larger_side_has_two_ranks(caplog):
    small = Small(None, A, convection(9, -3))
    assert_matches(pdse.solve(small.problem(), (0, 1), [1e-3, 1]), small.exact)
    assert WORLD.size == 2 or were_at_once(caplog)


@pytest.mark.slow
def test_a_riccati_equation(caplog):
    unstable, B = A + 40 * sp.eye_array(450), E[::-1, :1]
    solution = pdse.solve(pdse.Riccati(unstable.T, E, B), (0, np.inf))
    assert relative_error(solution[-1], dense_riccati(unstable, B, E.T, np.inf)) < 1e-7
    assert were_at_once(caplog)


@pytest.mark.slow
def test_a_descriptor_system(caplog):
    coupling = sp.eye_array(450, 5, format="csr")
    whole = sp.block_array([[A - coupling @ coupling.T, coupling], [coupling.T, -sp.eye_array(5)]])
    mass, source = sp.diags_array(np.r_[np.ones(450), np.zeros(5)]), np.vstack([E, 0 * E[:5]])
    X = pdse.solve(pdse.Lyapunov(whole, source=source, mass=mass), (0, 1))[-1]
    unknowns = sp.vstack([sp.eye_array(450), coupling.T])
    assert relative_error(X, unknowns @ lyapunov(1) @ unknowns.T) < 1e-7
    assert were_at_once(caplog)


@pytest.mark.slow
def test_two_gramians_that_share_their_solvers(caplog):
    symmetric, sources = convection(450, 0), (E[:, :1], E[:, 1:])
    gramians = balanced_truncation(symmetric, sources[0], sources[1].T, order=4).gramians
    for found, source in zip(gramians, sources, strict=True):
        exact = la.solve_continuous_lyapunov(symmetric.toarray(), -source @ source.T)
        assert relative_error(found[-1], exact) < 1e-7
    assert were_at_once(caplog)


@pytest.mark.slow
def test_a_run_resumes(folder, caplog):
    assert_matches(stopped_and_resumed(pdse.Lyapunov(A, source=E), (0, 1), folder), lyapunov)
    assert were_at_once(caplog)


def test_the_arnoldi_relation_holds_after_many_rounds(monkeypatch, caplog):
    defects, verify = [], pair.form_and_verify

    def spying(arnoldi, *arguments):
        U = np.vstack(WORLD.allgather(arnoldi.basis.columns))
        defects.append(la.norm(A @ U[:, : arnoldi.size] - U @ np.vstack(arnoldi.T_and_H()), 2))
        return verify(arnoldi, *arguments)

    monkeypatch.setattr(pair, "form_and_verify", spying)
    best_answer(pdse.Lyapunov(A, source=E), (0, 1), rtol=1e-12)
    assert defects[0] < 1e-12 * abs(A).sum(axis=0).max()
    assert were_at_once(caplog)


@pytest.mark.parametrize("most", [3, 4, 9])
def test_a_round_does_not_pass_the_limit_on_the_steps(most):
    solution = best_answer(pdse.Lyapunov(A, source=E), (0, 1), max_iterations=most)
    assert (solution.iterations, solution.reason) == (most, pdse.Reason.MAX_ITERATIONS)


def test_after_a_failure_the_poles_are_taken_one_at_a_time(monkeypatch, caplog):
    def failing(*_):
        raise SolveFailed("no memory")

    monkeypatch.setattr(SubteamSolver, "solve_at_once", failing)
    assert_matches(pdse.solve(pdse.Lyapunov(A, source=E), (0, 1)), lyapunov)
    assert "no memory, so it takes one pole at a time" in WORLD.bcast(caplog.text)


@pytest.mark.slow
def test_a_run_that_would_fail_on_rounding_starts_again_with_one_pole_at_a_time(
    caplog, monkeypatch
):
    def is_excused(facts, cause, original=verdict._is_excused):  # or it would be a matter of luck
        return original(facts, cause) and not facts.candidate.findings.solves.can_step_singly

    monkeypatch.setattr(verdict, "_is_excused", is_excused)
    n, t = 2**15, 100
    turn = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    ring = pdse.Lyapunov(n**2 * (turn + turn.T - 2 * sp.eye_array(n)), np.eye(n, 1))
    X = solve_quietly(ring, (0, t), [1, t])[-1]
    rates = -((2 * n * np.sin(np.pi * np.arange(1, n) / n)) ** 2)
    row_sums = np.fft.ifft(np.r_[t, np.expm1(t * rates) / rates]).real
    assert relative_error(X @ np.ones(n), row_sums) < 1e-5
    assert "starting again with one pole at a time" in WORLD.bcast(caplog.text)


def test_a_users_option_keeps_the_team_whole(caplog):
    options = {"a_pc_factor_mat_solver_type": "mumps"}
    pdse.solve(pdse.Lyapunov(A, source=E), (0, 1), petsc_options=options)
    assert not were_at_once(caplog)
