"""The choice of the linear solver, by default and by options."""

import logging
from contextlib import ExitStack

import numpy as np
import pytest

import pdse
import reference
from helpers import (
    RAMP,
    WORLD,
    L,
    Small,
    assert_matches,
    convection,
    mass_matrix,
    operator_of,
    solve_quietly,
)
from pdse.api import gallery
from pdse.parallel.petsc import PETSc
from pdse.parallel.team import Team
from pdse.solvers import ksp_presets
from pdse.solvers.checked import CheckedSolver
from pdse.solvers.context import Accuracy, SolverContext
from pdse.solvers.factorization import System

pytestmark = pytest.mark.parallel


@pytest.fixture
def told(caplog):
    caplog.set_level(logging.INFO, "pdse")
    return lambda: WORLD.bcast(caplog.text)


@pytest.mark.layout
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "lu by pdse"),
        ({"pc_factor_mat_solver_type": "superlu_dist"}, "lu by superlu_dist"),
        ({"pc_type": "hypre"}, "gmres with hypre"),
        ({"pc_type": "gamg"}, "gmres with gamg"),
        ({"ksp_type": "bcgs", "pc_type": "jacobi"}, "bcgs with jacobi"),
    ],
    ids=str,
)
def test_the_users_choice_wins(options, words, told):
    small = Small((mass_matrix(64, 0.2), mass_matrix(49, 0.1)))
    given = {f"{side}_{name}": value for side in "abmn" for name, value in options.items()}
    before = PETSc.Options().getAll()
    assert_matches(
        pdse.solve(small.problem(), (0, 1), krylov="extended", petsc_options=given), small.exact
    )
    assert all(f"{side}: linear solves use {words}" in told() for side in "ABMN")
    assert PETSc.Options().getAll() == before


def test_options_in_petscs_database_with_another_prefix(told):
    database = PETSc.Options()
    database["mine_a_pc_type"] = "jacobi"
    pdse.solve(Small().problem(), (0, 1), krylov="extended", petsc_options_prefix="mine_")
    del database["mine_a_pc_type"]
    assert "A: linear solves use gmres with jacobi" in told()


@pytest.mark.layout
def test_an_unused_option_gets_a_warning():
    solution = solve_quietly(Small().problem(), (0, 1), petsc_options={"a_ksp_typo": "gmres"})
    assert "-pdse_a_ksp_typo" in solution.warnings[0]


@pytest.mark.layout
@pytest.mark.parametrize("missing", [{"mumps"}, {"mumps", "superlu_dist", "suitesparse"}], ids=len)
def test_a_petsc_without_mumps(missing, monkeypatch, told):
    monkeypatch.setattr(ksp_presets, "has_package", lambda name: name not in missing)
    small = Small((mass_matrix(64), None))
    assert_matches(pdse.solve(small.problem(), (0, 1), krylov="extended"), small.exact)
    assert "mumps" not in told()


@pytest.mark.slow
@pytest.mark.parametrize("multigrid", ["hypre", "gamg"])
def test_a_volume_turns_to_multigrid(multigrid, monkeypatch, policy, told):
    problem = gallery.example(Team(), 28, 5, dimension=3)
    direct = pdse.solve(problem, (0, 2), rtol=1e-5, krylov="rational")
    assert "iterative" not in told()
    policy(most_fill_work=500)  # as for a cube of twice the width
    monkeypatch.setattr(ksp_presets, "has_package", lambda name: name in ("mumps", multigrid))
    iterative = pdse.solve(problem, (0, 2), rtol=1e-5, krylov="rational")
    assert "A: a factorization would not pay" in told()
    assert f"A: linear solves use gmres with {multigrid}" in told()
    assert iterative[-1].norm() == pytest.approx(direct[-1].norm(), rel=1e-6)


@pytest.mark.layout
def test_a_failed_solve_is_noticed():
    A, B, E, F = reference.example1(12)
    options = {"b_ksp_type": "preonly", "b_pc_type": "none"}
    problem = pdse.Sylvester(A, B, source=(E, F))
    with pytest.raises(pdse.PdseError, match="a linear solve with B failed"):
        pdse.solve(problem, (0, 1), krylov="extended", petsc_options=options)
    solution = solve_quietly(problem, (0, 1), petsc_options=options)
    assert "by products alone" in solution.warnings[0]
    assert np.allclose(solution[-1].toarray(), reference.dense(A, B, E @ F.T, 1), atol=1e-8)


@pytest.mark.layout
def test_a_factorization_that_lacks_memory_says_so():
    A, _, E, _ = reference.example1(120)
    problem, one_megabyte = pdse.Lyapunov(A, source=E), {"a_mat_mumps_icntl_23": 1}
    with pytest.raises(pdse.PdseError, match="with A failed: MUMPS has run out of memory"):
        pdse.solve(problem, (0, 1), krylov="extended", petsc_options=one_megabyte)


@pytest.mark.parametrize("prefix", ["pdse_", "My_"])
def test_the_case_of_an_option_does_not_matter(prefix, told):
    small, database = Small(), PETSc.Options()
    database[f"{prefix}A_pc_type"] = "jacobi"
    options = {"petsc_options": {"B_PC_type": "sor"}, "petsc_options_prefix": prefix}
    assert_matches(pdse.solve(small.problem(), (0, 1), krylov="extended", **options), small.exact)
    assert database.getAll()[f"{prefix}A_pc_type"] == "jacobi"
    del database[f"{prefix}A_pc_type"]
    assert "A: linear solves use gmres with jacobi" in told()
    assert "B: linear solves use gmres with sor" in told()


@pytest.mark.layout
def test_a_solve_in_a_callback_inherits_no_solver_and_no_option(told):
    small, inner, seen = Small(), [], []

    def solve_inside(record):
        if record.iteration > 1 and not inner:
            seen.append(PETSc.Options().getAll())
            inner.append(pdse.solve(small.problem(), (0, 1), krylov="extended"))

    before = PETSc.Options().getAll()
    outer = pdse.solve(
        pdse.Lyapunov(L, source=RAMP), (0, 1), krylov="extended", callback=solve_inside,
        petsc_options={"a_pc_type": "cholesky"},
    )  # fmt: skip
    assert seen == [before | {"pdse_a_pc_type": "cholesky"}]
    assert "A: linear solves use cholesky by mumps" in told()
    assert "A: linear solves use lu by pdse" in told()
    assert_matches(inner[0], small.exact)
    assert_matches(outer, lambda t: reference.dense(L, L, np.outer(RAMP, RAMP), t))
    assert (outer.stats.factorizations, outer.warnings) == (1, [])


@pytest.mark.layout
def test_two_factorizations_under_one_prefix_coexist():
    matrices = L, convection(50, 80)
    context = SolverContext(Accuracy(1e-10), 2**30, lambda _: None)
    with ExitStack() as stack:
        operators = list(map(operator_of, matrices))
        solvers = [
            CheckedSolver(System(operator, "A", "pdse_a_", context)) for operator in operators
        ]
        for solver in solvers:
            stack.callback(solver.close)
        for solver, matrix in 2 * list(zip(solvers, matrices, strict=True)):
            rows = solver.operator.rows
            assert np.allclose(solver.solve((matrix @ RAMP)[rows, None])[:, 0], RAMP[rows])
    assert (context.counts.factorizations, context.counts.solves) == (2, 4)
