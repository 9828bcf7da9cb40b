"""Dirichlet nodes as finite-element codes leave them, and rows that only look like those."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from helpers import (
    RAMP,
    assert_right,
    best_answer,
    convection,
    lyapunov,
    mass_matrix,
    relative_error,
    solve_quietly,
)

pytestmark = pytest.mark.trust


def with_boundary(kind, has_mass):
    """A rod of 52 nodes whose ends are held at zero, and the same without them."""
    A, M = (
        sp.lil_array(convection(52, 4)),
        sp.lil_array(mass_matrix(52) if has_mass else np.eye(52)),
    )
    inner = A.toarray()[1:-1, 1:-1], M.toarray()[1:-1, 1:-1]
    for node in (0, 51):
        if kind == "zero mass":
            A[node, :], M[node, :] = 0, 0
        A[node, node] = -1 if kind == "zero mass" else -kind
    return A, M if has_mass or kind == "zero mass" else None, *inner


@pytest.mark.layout
@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("kind", [1e14, 1e20, 1e30, "zero mass"])
def test_dirichlet_nodes(kind, has_mass):
    A, M, inner, inner_mass = with_boundary(kind, has_mass)
    E, B, F = (
        np.r_[0, RAMP, 0] if kind == "zero mass" else np.r_[1, RAMP, 1],
        convection(9),
        np.ones(9),
    )
    exact = reference.dense(inner, B, np.outer(RAMP, F), 1, mass=(inner_mass, np.eye(9)))
    exact = np.pad(exact, [(1, 1), (0, 0)])
    assert_right(pdse.solve(pdse.Sylvester(A, B, (E, F), mass=(M, None)), (0, 1)), exact)
    N = None if M is None else M.T
    assert_right(pdse.solve(pdse.Sylvester(B.T, A.T, (F, E), mass=(None, N)), (0, 1)), exact.T)


def test_a_penalty_that_carries_a_load_is_not_removed():
    A = with_boundary(1e30, has_mass=False)[0]
    solution = best_answer(pdse.Lyapunov(A, source=1e30 * np.eye(52, 1)), (0, 1))
    assert not solution.converged or solution[-1].norm() == pytest.approx(5e29)


@pytest.mark.layout
@pytest.mark.parametrize("kind", [1e30, "zero mass"])
def test_an_initial_value_on_a_dirichlet_node_drops_as_under_a_penalty(kind):
    A, M, inner, inner_mass = with_boundary(kind, has_mass=True)
    solution = solve_quietly(pdse.Lyapunov(A, initial=np.ones(52), mass=M), (0, 0.01))
    z = la.expm(0.01 * la.solve(inner_mass, inner)) @ la.solve(inner_mass, (M @ np.ones(52))[1:-1])
    assert_right(solution, np.pad(np.outer(z, z), 1))
    assert ["rows 0, 51" in text for text in solution.warnings] == [True] * (kind == "zero mass")


def test_a_fast_mode_keeps_its_initial_value():
    solution = solve_quietly(pdse.Lyapunov(np.diag([-1e10, -1]), initial=[1, 1]), (0, 1), [0, 1])
    assert relative_error(solution[0], np.ones((2, 2))) < 1e-12


@pytest.mark.parametrize("contrast", [1e9, 1e12])
def test_a_very_good_conductor_is_no_penalty(contrast):
    conductances = np.where(np.abs(np.arange(31) - 15) < 4, contrast, 1.0)
    differences = sp.diags_array([-1.0, 1], offsets=[-1, 0], shape=(31, 30))
    A = -differences.T @ sp.diags_array(conductances) @ differences
    solution = best_answer(pdse.Lyapunov(A, source=np.ones(30)), (0, 10))
    assert (
        not solution.converged or relative_error(solution[0], lyapunov(A, np.ones(30), 10)) < 1e-4
    )


@pytest.mark.layout
@pytest.mark.parametrize(
    ("other", "weights"), [(-1e10, [1, 1, 1]), (-1e4, [1, 1, 1]), (-1, [1e-10, 1e-10, 1])]
)
def test_a_fast_mode_stays_if_the_other_side_or_the_core_makes_it_count(other, weights):
    rates, F = np.array([-1, -2, -1e10]), np.ones((1, 3))
    for E, S in ((np.eye(3), np.diag(weights)), (np.array(weights)[:, None] * F, 1 / 3)):
        solution = solve_quietly(pdse.Sylvester(np.diag(rates), [[other]], (E, S, F)), (0, np.inf))
        assert_right(solution, -(weights / (rates + other))[:, None])


def test_penalties_of_two_sizes():
    A, _, inner, _ = with_boundary(1e30, has_mass=False)
    A[51, 51] = -1e18
    exact = reference.dense(inner, inner.T, np.outer(RAMP, RAMP), 1)
    assert_right(pdse.solve(pdse.Lyapunov(A, source=np.r_[1, RAMP, 1]), (0, 1)), np.pad(exact, 1))


def test_a_penalty_that_cannot_be_taken_out_is_named():
    K = with_boundary(1e30, has_mass=False)[0]
    A = sp.block_array([[None, sp.eye_array(52)], [K, 0.01 * K]])
    solution = best_answer(pdse.Lyapunov(A, source=np.ones(104)), (0, 1), max_iterations=20)
    assert not solution.converged
    assert "penalty terms" in solution.warnings[-1]
