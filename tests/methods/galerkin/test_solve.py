"""Every space and integrator against a dense solver, and the honesty of the verdict."""

import logging

import numpy as np
import pytest
import scipy.linalg as la

import pdse
import reference
from helpers import (
    ONES,
    RAMP,
    SPACES,
    WORLD,
    L,
    Small,
    assert_matches,
    best_answer,
    convection,
    in_two_tiers,
    mass_matrix,
    relative_error,
    solve_quietly,
)

pytestmark = pytest.mark.parallel

MASSES = {
    "none": None,
    "symmetric": (mass_matrix(64), mass_matrix(49)),
    "nonsymmetric": (mass_matrix(64, 0.4), mass_matrix(49, -0.7)),
}
# With 200 steps, dt (|A| + |B|) is 0.1, so a method of order k errs by less than 0.1^k.
TOLERANCES = {
    pdse.Exponential(): 1e-7,
    pdse.BDF(1): 1e-1,
    pdse.BDF(2): 1e-2,
    pdse.BDF(3): 1e-3,
    pdse.Rosenbrock(): 1e-2,
}


@pytest.mark.parametrize(
    ("krylov", "integrator", "mass"), in_two_tiers(SPACES, list(TOLERANCES), list(MASSES)), ids=str
)
def test_against_a_dense_solver(krylov, integrator, mass):
    small = Small(MASSES[mass])
    times = [0, 0.00137, 0.01, 0.02]  # the slowest mode lasts about 0.03
    solution = solve_quietly(
        small.problem(), (0, 0.02), times, krylov=krylov, integrator=integrator
    )
    assert_matches(solution, small.exact, TOLERANCES[integrator])
    assert solution.residual <= 1e-8
    if integrator != pdse.Exponential():
        error = max(relative_error(X, small.exact(t)) for t, X in zip(times, solution, strict=True))
        assert solution.time_error == pytest.approx(error, rel=0.3)
        assert "time-stepping error" in solution.warnings[0]


@pytest.mark.layout
@pytest.mark.parametrize(
    "mass", [(MASSES["symmetric"][0], None), (None, MASSES["nonsymmetric"][1])]
)
@pytest.mark.parametrize(("norm", "stop"), [("fro", "outputs"), (2, "interval")])
def test_one_mass_and_the_other_tests(mass, norm, stop):
    small = Small(mass)
    assert_matches(pdse.solve(small.problem(), (0, 0.1), norm=norm, stop=stop), small.exact)


@pytest.mark.parametrize("lean", [None, 0.0, 0.5])
@pytest.mark.parametrize("integrator", [pdse.Exponential(), pdse.BDF(3, 5e-5)], ids=str)
def test_lyapunov_solutions_are_symmetric_and_factor(lean, integrator):
    small, M = Small(), None if lean is None else mass_matrix(64, lean)
    problem = pdse.Lyapunov(small.A, source=small.E, initial=small.Z, mass=M)
    X = solve_quietly(problem, (0, 0.02), integrator=integrator)[-1]
    source, start, mass = small.E @ small.E.T, small.Z @ small.Z.T, M is not None and (M, M.T)
    exact = reference.dense(small.A, small.A.T, source, 0.02, start, mass or None)
    dense, (Z, other) = X.toarray(), X.gather().factors()
    assert np.array_equal(dense, dense.T)
    assert X[3, 8] == X[8, 3]
    assert Z is other
    assert relative_error(Z @ Z.T, exact) < 1e-6


def test_signed_cores():
    small, core = Small(), np.array([[1.0, 0.5], [0.5, -2.0]])
    X = pdse.solve(
        pdse.Lyapunov(small.A, source=(small.E, core), initial=(small.Z, -3)), (0, 0.01)
    )[-1]
    exact = reference.dense(
        small.A, small.A.T, small.E @ core @ small.E.T, 0.01, -3 * small.Z @ small.Z.T
    )
    left, right = X.gather().factors()
    assert relative_error(left @ right.T, exact) < 1e-7


def test_rectangular_cores():
    small, core = Small(), np.array([[1.0], [-2.0]])
    problem = small.problem(source=(small.E, core, small.W), initial=(small.Z, core.T, small.F))
    exact = reference.dense(
        small.A, small.B, small.E @ core @ small.W.T, 0.01, small.Z @ core.T @ small.F.T
    )
    assert relative_error(pdse.solve(problem, (0, 0.01))[-1], exact) < 1e-7


@pytest.mark.parametrize("krylov", ["auto", "extended"])
@pytest.mark.parametrize("norm", ["fro", 2])
@pytest.mark.parametrize("mass", [False, True])
def test_with_loose_solves_the_residual_is_the_true_one(krylov, norm, mass):
    A, B, E, F = reference.example1(14, 11)
    M, N = (mass_matrix(196), mass_matrix(121, 0.3)) if mass else (None, None)
    loose = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-4}
    options = {f"{side}_{name}": value for side in "ab" for name, value in loose.items()}
    t, h = 0.05, 2e-5
    solution = best_answer(
        pdse.Sylvester(A, B, source=(E, F), mass=(M, N)), (0, t + h), [t - h, t, t + h], norm=norm,
        stop="outputs", rtol=1e-10, krylov=krylov, petsc_options=options, max_iterations=25,
    )  # fmt: skip
    before, X, after = (X.toarray() for X in solution)
    M, N = (M, N) if mass else (np.eye(196), np.eye(121))
    residual = M @ (after - before) @ N / (2 * h) - A @ X @ N - M @ X @ B - E @ F.T
    assert not solution.converged
    assert solution.residual == pytest.approx(
        la.norm(residual, norm) / la.norm(E @ F.T, norm), rel=0.1
    )


@pytest.mark.layout
@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_the_residual_of_a_steady_state_is_that_of_the_returned_factors(rtol):
    A, B, E, F = reference.example1(14, 11)
    solution = pdse.solve(pdse.Sylvester(A, B, source=(E, F)), (0, np.inf), rtol=rtol)
    X = solution[-1].toarray()
    true = la.norm(A @ X + X @ B + E @ F.T) / la.norm(E @ F.T)
    assert true <= rtol
    assert solution.residual == pytest.approx(true, rel=0.2)


@pytest.mark.parametrize("krylov", ["auto", "extended"])
def test_a_stalled_run_blames_the_linear_solves(krylov):
    A, B, E, F = reference.example1(40)
    options = {"a_ksp_type": "gmres", "a_pc_type": "bjacobi", "a_ksp_rtol": 1e-4}
    with pytest.raises(pdse.NotConverged, match=r"after \d\d steps.*stalled.*linear solves"):
        pdse.solve(
            pdse.Sylvester(A, B, source=(E, F)),
            (0, 2),
            rtol=1e-10,
            krylov=krylov,
            petsc_options=options,
        )


def test_the_interval_test_is_not_fooled_by_a_residual_that_has_died_away():
    problem, options = pdse.Sylvester(L, L, initial=(RAMP, ONES)), {"krylov": "block"}
    fooled = best_answer(problem, (0, 0.5), max_iterations=2, **options)
    assert not fooled.converged
    assert fooled.residual > 1e-3


def test_an_unconverged_run_yields_its_best_answer():
    small = Small()
    with pytest.raises(pdse.NotConverged, match="max_iterations = 3") as caught:
        pdse.solve(small.problem(), (0, 0.01), max_iterations=3, krylov="extended")
    solution = caught.value.solution
    assert (solution.converged, solution.iterations) == (False, 3)
    assert "NOT converged" in repr(solution)
    assert 1e-7 < relative_error(solution[-1], small.exact(0.01)) < 1e-2


def test_a_tolerance_below_rounding_converges_with_a_warning():
    A, B, E, F = reference.example1(20)
    solution = solve_quietly(pdse.Sylvester(A, B, source=(E, F)), (0, 2), rtol=1e-16)
    assert solution.converged
    assert 1e-16 < solution.residual < 1e-12
    assert "rounding" in solution.warnings[0]


def test_absolute_tolerance():
    small = Small()
    tight, loose = (pdse.solve(small.problem(), (0, 1), rtol=0, atol=atol) for atol in (1e-8, 1e-1))
    assert loose.iterations < tight.iterations
    assert la.norm(tight[-1].toarray() - small.exact(1)) < 1e-8
    assert la.norm(loose[-1].toarray() - small.exact(1)) < 1e-1


@pytest.mark.layout
@pytest.mark.parametrize("mass", MASSES)
def test_truncate_is_relative_to_the_largest_singular_value(mass):
    small = Small(MASSES[mass])
    values = la.svdvals(small.exact(0.1))
    solution = best_answer(small.problem(), (0, 0.1), truncate=1e-4)
    assert solution[-1].rank == np.count_nonzero(values > 1e-4 * values[0])
    assert not solution.converged  # what was dropped is in the residual
    assert pdse.solve(small.problem(), (0, 0.1), truncate=1e-13).converged


def test_default_truncation_leaves_fewer_columns_than_the_basis():
    A, B, E, F = reference.example1(30)
    solution = pdse.solve(pdse.Sylvester(A, B, source=(E, F)), (0, 2), rtol=1e-6)
    assert solution[-1].rank == solution[-1].left.shape[1] < 0.6 * solution.history[-1].left_size


@pytest.mark.layout
def test_the_callback_sees_each_record_on_every_rank():
    seen = []
    solution = pdse.solve(Small().problem(), (0, 1), callback=seen.append)
    assert seen == solution.history == WORLD.bcast(seen)
    assert seen[-1].iteration == solution.iterations


@pytest.mark.layout
@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_on_one_rank_is_raised_on_all(kind):
    def fail(record):
        if WORLD.rank == WORLD.size - 1 and record.iteration > 1:
            raise kind("only here")

    with pytest.raises(kind, match="only here"):
        pdse.solve(Small().problem(), (0, 1), callback=fail)
    assert pdse.solve(Small().problem(), (0, 1)).converged


@pytest.mark.layout
def test_the_log_says_what_was_chosen_and_why(caplog):
    with caplog.at_level(logging.INFO, "pdse"):
        pdse.solve(pdse.Lyapunov(convection(200, 0), source=np.arange(200)), (0, 1))
    wanted = ["PETSc", "teams", "rational Krylov space, because", "pole", "ldl by pdse"]
    assert [word in caplog.text for word in wanted] == [WORLD.rank == 0] * len(wanted)


@pytest.mark.layout
def test_the_progress_bar(capsys):
    pdse.solve(Small().problem(), (0, 1), progress=True)
    assert ("residual" in capsys.readouterr().err) == (WORLD.rank == 0)


@pytest.mark.layout
def test_solves_on_sub_communicators_touch_no_other_rank():
    small, t = Small(), 0.01 * (1 + WORLD.rank % 2)
    comm = WORLD.Split(WORLD.rank % 2)
    for _ in range(1 + WORLD.rank % 2):  # unequal numbers of solves could not pair up
        assert_matches(pdse.solve(small.problem(), (0, t), comm=comm), small.exact)
    comm.Free()
