"""Equations that break a solver's usual assumptions, with default settings."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from helpers import (
    ONES,
    RAMP,
    SPACES,
    L,
    Small,
    assert_matches,
    best_answer,
    convection,
    mass_matrix,
    relative_error,
    solve_quietly,
)
from pdse.api import gallery
from pdse.parallel.team import Team

pytestmark = pytest.mark.parallel

B_VECTOR = np.array([0.0, 1.0])
ROTATION, JORDAN = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0, 1], [0, 0]])
HUMP = np.array([[-1.0, 10], [0, -2]])
NEUMANN = sp.csr_array(L + sp.diags_array(np.r_[51.0**2, np.zeros(48), 51.0**2]))


def final(A, B, E, F, t, **options):
    return pdse.solve(pdse.Sylvester(A, B, source=(E, F)), (0, t), **options)[-1]


@pytest.mark.parametrize(
    ("A", "B", "E", "t", "exact"),
    [
        (-sp.eye_array(50), sp.eye_array(50), ONES, 2, 2 * np.ones((50, 50))),
        (ROTATION, ROTATION.T, B_VECTOR, 2 * np.pi, np.pi * np.eye(2)),
        (JORDAN, JORDAN.T, B_VECTOR, 1, [[1 / 3, 1 / 2], [1 / 2, 1]]),
        (HUMP, HUMP.T, B_VECTOR, 50, [[25 / 3, 5 / 6], [5 / 6, 1 / 4]]),
        (HUMP, HUMP.T, B_VECTOR, 800, [[25 / 3, 5 / 6], [5 / 6, 1 / 4]]),
        (HUMP, HUMP, B_VECTOR, 50, [[0, 5 / 6], [0, 1 / 4]]),
        (HUMP, HUMP, B_VECTOR, 800, [[0, 5 / 6], [0, 1 / 4]]),
        (np.array([[-3]]), np.array([[1]]), np.array([2]), 1, [[2 - 2 * np.exp(-2)]]),
        (np.zeros((3, 3)), np.zeros((3, 3)), np.ones(3), 7, np.full((3, 3), 7.0)),
    ],
)
def test_closed_forms(A, B, E, t, exact):
    assert relative_error(final(A, B, E, E, t), np.array(exact)) < 1e-10


def test_one_side_grows_as_fast_as_the_other_decays():
    X = final(1000 * sp.eye_array(50), L - 1000 * sp.eye_array(50), RAMP, ONES, 5)
    assert relative_error(X, reference.dense(0 * L, L, np.outer(RAMP, ONES), 5)) < 1e-7


def test_singular_operator_conserves_the_sum():
    assert final(NEUMANN, NEUMANN, RAMP, RAMP, 3).toarray().sum() == pytest.approx(1875, rel=1e-8)


@pytest.mark.layout
def test_extended_space_refuses_a_singular_operator():
    with pytest.raises(pdse.InputError, match=r"A is singular.*krylov='auto'"):
        final(NEUMANN, L, RAMP, RAMP, 3, krylov="extended")


@pytest.mark.parametrize("krylov", SPACES)
def test_no_source(krylov):
    solution = pdse.solve(pdse.Sylvester(L, L, initial=(RAMP, ONES)), (0, 0.1), krylov=krylov)
    assert solution[-1].norm() == pytest.approx(2.8721714482, rel=1e-8)


def test_unstable():
    X = final(L + 20 * sp.eye_array(50), L + 5 * sp.eye_array(50), RAMP, ONES, 2)
    assert X.norm() == pytest.approx(1.4735476918e5, rel=1e-8)


def test_growth_beyond_double_precision_is_not_called_converged():
    with pytest.raises(pdse.PdseError, match="overflow"):
        final(L + 900 * sp.eye_array(50), L, RAMP, ONES, 2)


@pytest.mark.layout
def test_oscillatory_model():
    blocks = [[[-1, w], [-w, -1]] for w in (100, 200, 400)]
    A = sp.block_diag([*blocks, sp.diags_array(-np.arange(1.0, 1001))])
    solution = pdse.solve(pdse.Lyapunov(A, source=np.r_[np.full(6, 10), np.ones(1000)]), (0, 1))
    assert np.trace(solution[-1].toarray()) == pytest.approx(263.06944373037, rel=1e-8)
    assert solution.history[-1].left_size < 80


@pytest.mark.parametrize("krylov", SPACES)
@pytest.mark.parametrize(
    "columns",
    [[np.sin(np.pi * RAMP)], [RAMP, RAMP, ONES], [RAMP, 0 * RAMP], [RAMP, L @ RAMP]],
    ids=["eigenvector", "repeated", "zero", "image"],
)
def test_blocks_that_lose_rank(columns, krylov):
    E, B = np.column_stack(columns), convection(31)
    F = np.random.default_rng(0).random((31, len(columns)))
    X = final(L, B, E, F, 0.05, krylov=krylov)
    assert relative_error(X, reference.dense(L, B, E @ F.T, 0.05)) < 1e-7


@pytest.mark.layout
@pytest.mark.parametrize("source", [None, (0 * ONES, ONES), (ONES, 0.0, ONES)])
def test_nothing_to_solve(source):
    solution = pdse.solve(pdse.Sylvester(L, L, source=source), (0, 1), error_bound=True)
    assert solution.converged
    assert (solution[-1].rank, solution[-1].norm()) == (0, 0)
    assert not solution[-1].toarray().any()
    assert solution[-1].factors()[0].shape[1] == 0


@pytest.mark.parametrize(
    ("left", "right"), [(1e-12, 1), ([1e-9, 1e9], [1e9, 1e-9]), (1e-100, 1e-100), (1e120, 1e120)]
)
def test_scale_does_not_matter(left, right):
    small = Small()
    E, F = small.E * left, small.F * right
    X = final(small.A, small.B, E, F, 0.1)
    assert relative_error(X, reference.dense(small.A, small.B, E @ F.T, 0.1)) < 1e-7


@pytest.mark.layout
@pytest.mark.parametrize("krylov", SPACES)
@pytest.mark.parametrize(("n", "p"), [(1, 1), (1, 40), (2, 1), (40, 2), (3, 5)])
def test_few_rows(n, p, krylov):
    small = Small(A=convection(n), B=convection(p, -3), mass=(mass_matrix(n), mass_matrix(p, 0.3)))
    assert_matches(pdse.solve(small.problem(), (0, 0.1), krylov=krylov), small.exact)


@pytest.mark.layout
@pytest.mark.parametrize("sign", [-1, 1])
def test_dirichlet_nodes_kept_as_identity_rows(sign):
    A = sp.lil_array(convection(52, 0))
    M = sp.lil_array(mass_matrix(52))
    for node in (0, 51):
        A[node, :], M[node, :] = 0, 0
        A[node, node], M[node, node] = sign, 1
    load = np.r_[0, RAMP, 0]
    solution = solve_quietly(pdse.Lyapunov(A, source=load, mass=M), (0, 1000))
    inner, inner_mass = A.toarray()[1:-1, 1:-1], M.toarray()[1:-1, 1:-1]
    exact = reference.dense(
        inner, inner.T, np.outer(RAMP, RAMP), 1000, mass=(inner_mass, inner_mass.T)
    )
    assert relative_error(solution[-1], np.pad(exact, 1)) < 1e-7
    assert not solution.warnings


def test_skew_operator():
    skew = sp.csr_array(convection(200, 1, 0))
    bump = np.exp(-((np.linspace(-8, 8, 200)) ** 2))
    X = pdse.solve(pdse.Lyapunov(skew, source=bump), (0, 0.3))[-1]
    assert relative_error(X, reference.dense(skew, skew.T, np.outer(bump, bump), 0.3)) < 1e-7


def test_strongly_non_normal_operator():
    A = sp.diags_array([-1.0, 1.6], offsets=[0, 1], shape=(40, 40))
    small = Small(A=A, B=convection(30, 300, 0.1))
    assert_matches(pdse.solve(small.problem(), (0, 30), [0.01, 1, 30]), small.exact, 1e-6)


@pytest.mark.parametrize("load", [1e-3, 1e-6, 1e-10])
def test_a_faint_growing_mode_is_found_or_doubted(load):
    rates, E = np.r_[-np.linspace(1, 500, 199), 12.0], np.r_[np.ones(199), load]
    solution = best_answer(pdse.Lyapunov(sp.diags_array(rates), source=E), (0, 2))
    sums = rates[:, None] + rates
    error = relative_error(solution[-1], np.outer(E, E) * np.expm1(2 * sums) / sums)
    if solution.converged and not solution.warnings:
        assert error < 1e-6
    else:  # rounding in any basis changes the load by eps
        assert load < 1e-6
        assert not solution.converged or error < 100 * np.finfo(float).eps / load


@pytest.mark.layout
def test_indefinite_symmetric_mass():
    M = sp.csr_array(la.block_diag(*[[[1.0, 2], [2, 1]]] * 10))
    small = Small(A=M @ convection(20), B=convection(9), mass=(M, None))
    assert_matches(pdse.solve(small.problem(), (0, 0.1)), small.exact)


@pytest.mark.parametrize("t", [0.01, 0.3])
def test_an_undamped_wave_in_first_order_form(t):
    A = sp.block_array([[None, sp.eye_array(50)], [L, None]])
    E = np.random.default_rng(0).random((100, 2))
    X = solve_quietly(pdse.Lyapunov(A, source=E), (0, t))[-1]
    assert relative_error(X, reference.dense(A, A.T, E @ E.T, t)) < 1e-7


@pytest.mark.layout
@pytest.mark.parametrize("penalty", [1e6, 1e8, 1e10, 1e12, 1e20])
def test_a_penalty_of_any_size(penalty):
    A = L - penalty * sp.diags_array(np.r_[1.0, np.zeros(48), 1.0])
    solution = solve_quietly(pdse.Lyapunov(A, source=RAMP), (0, 1))
    side = A, None, RAMP, np.zeros((50, 0))
    exact = reference.long_double(side, side, [(0, np.inf, 1, 0)])(1).astype(float)
    assert relative_error(solution[-1], exact) < max(1e-7, 30 * solution.error_estimate[0])


@pytest.mark.slow
def test_multigrid_on_a_fine_grid(caplog):
    caplog.set_level("INFO", "pdse")
    options = {"a_pc_type": "hypre", "b_pc_type": "hypre"}
    solution = pdse.solve(gallery.example(Team(), 500, 500), (0, 2), petsc_options=options)
    assert solution.residual < 1e-8
    # From the SciPy solver in tests/references/reference.py, with direct solves.
    assert solution[0].norm() == pytest.approx(2.0962716749e3, rel=1e-7)
    assert "starting again" not in caplog.text
