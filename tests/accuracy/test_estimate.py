"""What the error estimate sees, and what the run does about it."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from helpers import (
    RAMP,
    L,
    Small,
    assert_right,
    best_answer,
    convection,
    lyapunov,
    relative_error,
    solve_quietly,
)

pytestmark = pytest.mark.trust


@pytest.mark.parametrize("tail", [0, 100], ids=["complete", "with a slow tail"])
def test_later_amplification_does_not_spoil_an_early_output(tail):
    A = sp.diags_array(
        [np.r_[np.full(19, 3.0), np.full(tail, 0.1)], -1.0], offsets=[-1, 0], shape=(20 + tail,) * 2
    )
    E = np.eye(20 + tail, 1)
    solution = pdse.solve(pdse.Lyapunov(A, source=E), (0, 200), [1, 200])
    for t, X in zip(solution.t, solution, strict=True):
        assert relative_error(X, lyapunov(A, E, t)) < 1e-7


def test_the_estimate_sees_resonance_in_transport():
    A, E = convection(120, 1, 1e-6), np.exp(-200 * (np.linspace(0, 1, 120) - 0.2) ** 2)
    assert_right(
        pdse.solve(pdse.Lyapunov(A, source=E), (0, 3)), reference.dense(A, A.T, np.outer(E, E), 3)
    )


def test_solves_that_pdse_made_too_loose_are_tightened(policy, folder):
    policy(share_of_rtol=1e4, loosest_tolerance=1e-4)
    A, B, E, F = reference.example1(20, 15)
    problem, options = pdse.Sylvester(A, B, source=(E, F)), {"a_pc_type": "jacobi"}
    for resume in (False, True):
        solution = solve_quietly(
            problem,
            (0, 2),
            petsc_options=options,
            checkpoint=folder / "c",
            checkpoint_every=0,
            resume=resume,
        )
        assert_right(solution, reference.dense(A, B, E @ F.T, 2))
        assert solution.residual < 1e-8


def test_the_bound_covers_an_initial_value_that_changed_before_a_resume(folder):
    A, Z = sp.diags_array(np.r_[-1e3, -np.linspace(0.1, 1, 49)]), np.r_[1e13, RAMP[1:]]
    options = {"checkpoint": folder / "c", "resume": True, "error_bound": True}
    best_answer(pdse.Lyapunov(A, initial=Z), (0, 1), **options)
    Z[1:] *= 3
    solution = best_answer(pdse.Lyapunov(A, initial=Z), (0, 1), [0, 1e-3, 0.03, 1], **options)
    for t, X, bound in zip(solution.t, solution, solution.error_bound, strict=True):
        z = np.exp(t * A.diagonal()) * Z
        assert la.norm(X.toarray() - np.outer(z, z), 2) <= bound


def test_the_estimate_is_relative_to_a_share_of_an_x_that_has_decayed():
    solution = pdse.solve(pdse.Lyapunov(L, initial=RAMP), (0, 5), [0.1, 5])
    exact = reference.dense(L, L, 0 * L, 5, np.outer(RAMP, RAMP))
    error = la.norm(solution[1].toarray() - exact) / (1e-4 * RAMP @ RAMP)
    assert error < max(30 * solution.error_estimate[1], 1e-10) < 1e-6


def test_the_estimate_includes_the_time_stepping_and_the_verdict_does_not():
    small = Small()
    solution = solve_quietly(small.problem(), (0, 0.02), integrator=pdse.BDF(1))
    error = relative_error(solution[0], small.exact(0.02))
    assert solution.converged
    assert solution.error_estimate[0] == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("decades", [12, 13])
def test_a_steady_state_whose_slowest_rates_are_near_rounding(decades):
    E, F = np.random.default_rng(3).standard_normal((2, 60, 2))
    a, b, m = -np.logspace(0, 2, 60), -np.logspace(0, 3, 60), np.logspace(0, -decades, 60)
    problem = pdse.Sylvester(np.diag(a), np.diag(b), source=(E, F), mass=(np.diag(m), None))
    solution = best_answer(problem, (0, np.inf))
    error = relative_error(solution[0], -E @ F.T / (a[:, None] + m[:, None] * b))
    assert error < 30 * solution.error_estimate[0]
    assert error < 1e-8 if solution.converged else decades > 12


@pytest.mark.parametrize("steps", [4, 7, 10, 13])
def test_the_estimate_follows_the_error_of_spaces_that_are_too_small(steps):
    A, B, E, F = reference.example1(12, 9)
    solution = best_answer(pdse.Sylvester(A, B, (E, F)), (0, 1), [0.01, 1], max_iterations=steps)
    for t, X, estimate in zip(solution.t, solution, solution.error_estimate, strict=True):
        assert 0.3 < estimate / relative_error(X, reference.dense(A, B, E @ F.T, t)) < 30
