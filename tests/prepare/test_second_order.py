"""Structures, which keep their second-order form."""

import logging

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from scipy.integrate import solve_ivp

import pdse
import structure_sweep
import workloads
from helpers import (
    WORLD,
    assert_right,
    best_answer,
    from_petsc,
    mass_matrix,
    relative_error,
    solve_quietly,
    to_petsc,
    uneven,
)

pytestmark = pytest.mark.trust

ENERGY = "solved in the norm of its energy"


def bar(n=150, stiffness=1.0, mass=1.0, damping=0.3):
    """M, D, K, B and C, with a damper in the middle."""
    springs = 1 + np.random.default_rng(0).random(n + 1)
    K = sp.diags_array(
        [-springs[1:-1], springs[1:] + springs[:-1], -springs[1:-1]], offsets=[-1, 0, 1]
    )
    K, M, rate = stiffness * n**2 * K.tocsr(), mass * mass_matrix(n), np.sqrt(stiffness / mass)
    damper = sp.diags_array(1.0 * (np.arange(n) == n // 2))
    D = damping * (rate * M + 0.1 / rate * K + n * rate * mass * damper)
    x = np.linspace(0, 1, n)
    return M, D, K, np.column_stack([x**2, x > 0.7]), np.array([np.sin(5 * x), x < 0.2])


def dense(model):
    """M^-1 A, M^-1 B and C, in units that suit a dense solver, and those units."""
    A, B, C, E = (one.toarray() if sp.issparse(one) else one for one in model)
    A, (units, _) = la.matrix_balance(la.solve(E, A), permute=False, separate=True)
    return A, la.solve(E, B) / units[:, None], C * units, units


def gramian(model, t=np.inf):
    A, B, _, units = dense(model)
    X = la.solve_continuous_lyapunov(A, -B @ B.T)
    X += la.solve_continuous_lyapunov(A, -(A @ X + X @ A.T + B @ B.T))
    flow = la.expm(t * A) if t < np.inf else 0 * A
    return units[:, None] * (X - flow @ X @ flow.T) * units


def steady_gain(model):
    A, B, C, units = dense(model)
    return B.T @ la.solve_continuous_are(A, B, C.T @ C, np.eye(2)) / units


def lyapunov(model):
    return pdse.Lyapunov(model.A, model.B, mass=model.E)


@pytest.fixture
def notes(caplog):
    caplog.set_level(logging.INFO, "pdse")
    return lambda: WORLD.bcast(caplog.text)


@pytest.mark.layout
@pytest.mark.parametrize("t", [0.5, np.inf])
@pytest.mark.parametrize("units", [(1, 1), (1e9, 1e-2), (1e-6, 1e3)])
def test_a_gramian_has_its_positions_and_its_velocities_right(t, units, notes):
    model, t = pdse.first_order(*bar(250, *units)), t * np.sqrt(units[1] / units[0])
    solution, exact = best_answer(lyapunov(model), (0, t)), gramian(model, t)
    assert_right(solution, exact)
    for half in (slice(250), slice(250, None)):
        assert relative_error(solution[0].toarray()[half, half], exact[half, half]) < 1e-6
    assert solution.history[-1].left_size < 250
    assert ENERGY in notes()
    assert "pilot" not in notes()


@pytest.mark.layout
def test_petsc_matrices_with_a_rank_that_has_no_rows(notes):
    M, D, K, B, C = bar()
    model = pdse.first_order(*(to_petsc(one, uneven(150)) for one in (M, D, K)), B, C)
    whole = pdse.first_order(M, D, K, B, C)
    assert (from_petsc(model.A) != whole.A).nnz == 0
    A = to_petsc(whole.A, uneven(300))
    X = pdse.solve(pdse.Lyapunov(A, model.B, mass=model.E), (0, 1))[0]
    assert len(X.left) == uneven(300)[WORLD.rank]
    assert relative_error(X, gramian(whole, 1)) < 1e-6
    assert ENERGY in notes()


@pytest.mark.layout
@pytest.mark.slow
def test_a_regulator_and_a_reduced_model_with_gyroscopic_forces(notes):
    M, D, K, B, C = bar()
    turning = sp.diags_array([1.0, -1], offsets=[-1, 1], shape=K.shape)
    model = pdse.first_order(M, D + turning, K, B, C)
    assert relative_error(pdse.control.lqr(model).gain(), steady_gain(model)) < 1e-6
    assert ENERGY in notes()
    reduced, (A, B, C, _) = pdse.control.balanced_truncation(model), dense(model)
    for s in 1j * np.append(0, np.geomspace(0.1, 100, 30)):
        full = C @ la.solve(s * np.eye(300) - A, B)
        small = reduced.C @ la.solve(s * np.eye(reduced.order) - reduced.A, reduced.B)
        assert la.norm(full - small, 2) <= reduced.error_bound < 1e-4 * reduced.hankel_values[0]


@pytest.mark.parametrize("fault", ["free", "buckled", "follower", "flutter", "feedback"])
def test_what_has_no_energy_or_gains_some(fault):
    M, D, K, B, C = bar(100)
    K = {
        "free": K - sp.diags_array(K.sum(axis=1)),
        "buckled": K - 20 * M,
        "follower": K + 300 * sp.diags_array([1.0, -1], offsets=[-1, 1], shape=K.shape),
    }.get(fault, K)
    model = pdse.first_order(M, D - 9 * M * (fault == "flutter"), K, B, C)
    U, V = model.B, np.vstack([0 * B, B]) * (fault == "feedback") / 3
    A, E, _, units = dense(model._replace(A=model.A + U @ V.T))
    X, flow = np.zeros_like(A), la.expm(2.0**-20 * A)
    X += 2.0**-21 * (E @ E.T + flow @ E @ E.T @ flow.T)
    for _ in range(20):
        X, flow = X + flow @ X @ flow.T, flow @ flow
    given = pdse.Updated(model.A, U, V) if V.any() else model.A
    solution = pdse.solve(pdse.Lyapunov(given, model.B, mass=model.E), (0, 1))
    assert relative_error(solution[0], units[:, None] * X * units) < 1e-6


@pytest.mark.slow
@pytest.mark.layout
@pytest.mark.parametrize(("k", "m"), [(1, 1), (1, 0), (0, 0), (0, 1), (-1, 1), (1e30, None)])
def test_clamped_nodes(k, m):
    M, D, K, B, C = bar(60)
    free = pdse.first_order(*(one[1:-1, 1:-1] for one in (M, D, K)), B[1:-1], C[:, 1:-1])
    kept = np.r_[0, np.ones(58), 0]
    inside, ends = sp.diags_array(kept), sp.diags_array(1 - kept)
    if m is None:
        K = K + k * ends
    else:
        M, D, K = (inside @ A @ inside + a * ends for A, a in ((M, m), (D, 0), (K, k)))
    model, rows = pdse.first_order(M, D, K, kept[:, None] * B, C), np.tile(kept, 2) > 0
    X = pdse.solve(lyapunov(model), (0, np.inf))[0].toarray()
    assert relative_error(X[np.ix_(rows, rows)], gramian(free)) < 1e-6
    assert not X[~rows].any()
    assert relative_error(pdse.control.lqr(model).gain()[:, rows], steady_gain(free)) < 1e-6


@pytest.mark.layout
@pytest.mark.parametrize("t", [1, np.inf])
def test_constraints(t):
    M, D, K, B, C = bar(40)
    G = np.array([np.ones(40), np.eye(40)[3] - np.eye(40)[30]])
    N = la.null_space(G)
    small = pdse.first_order(*(N.T @ one @ N for one in (M, D, K)), N.T @ B, C @ N)
    model = pdse.first_order(M, D, to_petsc(K, uneven(40)), B, C, constraints=to_petsc(G))
    lift, X = la.block_diag(N, N), pdse.solve(lyapunov(model), (0, t))[0].toarray()
    assert relative_error(X[:80, :80], lift @ gramian(small, t) @ lift.T) < 1e-6
    if t == np.inf:
        gain = pdse.control.lqr(model).gain()[:, :80]
        assert relative_error(gain @ lift, steady_gain(small)) < 1e-6


@pytest.mark.layout
def test_it_resumes_on_other_ranks(folder):
    model, options = pdse.first_order(*bar()), {"checkpoint": folder / "c", "resume": True}
    if WORLD.rank == 0:
        best_answer(lyapunov(model), (0, 1), max_iterations=9, comm=MPI.COMM_SELF, **options)
    WORLD.Barrier()
    solution = pdse.solve(lyapunov(model), (0, 1), **options)
    assert solution.stats.tests < len(solution.history)
    assert_right(solution, gramian(model, 1))


@pytest.mark.slow
@pytest.mark.layout
@pytest.mark.parametrize("is_regulated", [False, True])
def test_a_lightly_damped_chain_is_solved_densely(is_regulated, notes):
    model = workloads.chain_model(60 if is_regulated else 210)
    if is_regulated:
        model = model._replace(B=np.hstack([model.B, np.roll(model.B, 9)]), C=np.eye(120)[[5, 80]])
        assert relative_error(pdse.control.lqr(model).gain(), steady_gain(model)) < 1e-6
    else:
        assert_right(pdse.solve(lyapunov(model), (0, np.inf)), gramian(model._replace(C=model.B.T)))
    assert "the basis is the whole one" in notes()


@pytest.mark.slow
@pytest.mark.layout
@pytest.mark.parametrize("options", [{}, {"a_pc_type": "gamg"}], ids=["factored", "multigrid"])
def test_a_solid_keeps_its_rigid_motions_and_its_complex_poles(options, policy, notes):
    policy(fewest_rows_for_polynomials=1, most_surface_work=1)
    K, M, load, motions = workloads.solid_matrices(4)
    counts = [3 * count for count in uneven(len(load) // 3)]
    stiffness, first = to_petsc(K, counts), sum(counts[: WORLD.rank])
    stiffness.setBlockSize(3)
    vectors = [stiffness.createVecRight() for _ in range(6)]
    for vector, motion in zip(vectors, la.orth(motions).T, strict=True):
        vector.array[:] = motion[first:][: counts[WORLD.rank]]
    stiffness.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    model = pdse.first_order(M, M + K / 20, stiffness, load)
    assert (model.A.getBlockSize(), len(model.A.getNearNullSpace().getVecs())) == (3, 6)
    solution = pdse.solve(lyapunov(model), (0, np.inf), petsc_options=options)
    assert_right(solution, gramian(pdse.first_order(M, M + K / 20, K, load, load)))
    assert solution.stats.factorizations < 8
    assert ENERGY in notes()


def _penalized(penalties):
    """The bar with its first node held, the same without that node, and the latter's states."""
    M, D, K, B, C = bar(40)
    B[0], first = 0, sp.diags_array(1.0 * (np.arange(40) == 0))
    free = [sp.csr_array(one)[1:, 1:] for one in (M, D, K)]
    held = [one + p * first for one, p in zip((M, D, K), penalties, strict=True)]
    states = np.r_[1:40, 41:80]
    return pdse.first_order(*held, B, C), pdse.first_order(*free, B[1:], C[:, 1:]), states


@pytest.mark.layout
@pytest.mark.parametrize("penalties", [(0, 0, 1e30), (1e30, 0, 1e30), (1e30, 1e29, 1e30)])
def test_penalties_in_a_structure(penalties):
    model, free, states = _penalized(penalties)
    X = pdse.solve(lyapunov(model), (0, np.inf))[0].toarray()
    assert relative_error(X[np.ix_(states, states)], gramian(free)) < 1e-6
    assert relative_error(pdse.control.lqr(model).gain()[:, states], steady_gain(free)) < 1e-6


@pytest.mark.layout
@pytest.mark.parametrize("case", ["deflection", "projected", "varying"])
@pytest.mark.slow
def test_a_release_beside_a_penalty(case):
    (model, free, states), start = _penalized((0, 0, 1e30)), np.cos(np.arange(80) / 9)
    if case != "projected":
        start[[0, 40]] = 1e-28, 0
    A = model.A
    if case == "varying":
        A = pdse.TimeVarying([(1, A), (np.sin, sp.diags_array(np.repeat([0.0, -1], 40)))])
    problem = pdse.Lyapunov(A, initial=start, mass=model.E)
    X = pdse.solve(problem, (0, 0.1), rtol=1e-7, project_initial=case == "projected")[0].toarray()
    E, more = free.E.toarray(), np.repeat([0.0, case == "varying"], 39)
    moved = la.solve(E, (model.E @ start)[states])

    def rate(t, z):
        return la.solve(E, free.A @ z - np.sin(t) * more * z)

    end = solve_ivp(rate, (0, 0.1), moved, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    assert relative_error(X[np.ix_(states, states)], np.outer(end, end)) < 1e-5


def test_conditions_in_the_stiffness_alone_are_pointed_out():
    M, D, K, B, _ = bar(20)
    K, B = la.block_diag(1, K.toarray()[1:, 1:]), B * (np.arange(20) > 0)[:, None]
    found = solve_quietly(lyapunov(pdse.first_order(M, D, K, B)), (0, 1))
    assert "assemble the mass" in found.warnings[0]
    assert "assemble the damping" in found.warnings[1]


def test_a_reduced_structure_in_si_units_has_a_bound_of_use():
    model = pdse.first_order(*bar(stiffness=2e11, mass=8e3))
    A, B, C, _ = dense(model)
    exact = np.sqrt(np.trace(C @ la.solve_continuous_lyapunov(A, -B @ B.T) @ C.T))
    assert pdse.control.h2_norm(model) == pytest.approx(exact, rel=1e-6)
    small = pdse.control.balanced_truncation(model, tolerance=1e-6)
    miss = la.norm(small.C @ la.solve(small.A, small.B) - C @ la.solve(A, B), 2)
    assert miss <= small.error_bound <= 1e-6 * small.hankel_values[0]


@pytest.mark.parametrize("seed", range(8))
def test_the_sweep_of_structures(seed):
    result = structure_sweep.run(seed)
    assert result.reason == "CONVERGED"
    assert result.errors.max() < 100 * result.rtol


def test_a_source_that_moves_a_penalized_node_is_not_dropped():
    model, _, _ = _penalized((0, 1e10, 1e12))
    solution = best_answer(pdse.Lyapunov(model.A, np.eye(80)[0], mass=model.E), (0, 1))
    assert solution[0][0, 0] == pytest.approx(1 / 200, rel=1e-3)  # x' = -100 x + u
