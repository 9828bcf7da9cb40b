"""Descriptor systems, against a dense reduction to the finite eigenvalues."""

import logging
from contextlib import nullcontext, suppress

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
import reference
from descriptor_reference import deflating_subspaces, stokes
from helpers import (
    WORLD,
    best_answer,
    convection,
    in_two_tiers,
    mass_matrix,
    relative_error,
    solve_quietly,
    stopped_and_resumed,
    to_petsc,
)
from riccati_reference import dense_riccati

pytestmark = pytest.mark.parallel


class System:
    """Of index 1, 2 or both, with its equations and its unknowns shuffled."""

    def __init__(self, index, size=40, seed=0, separately=True):
        rng = np.random.default_rng(seed)
        algebraic, multipliers = 9 * (index != 2), 7 * (index != 1)
        n = size + algebraic + multipliers
        x, z, p = np.split(np.arange(n), [size, size + algebraic])
        A, M, E = np.zeros((n, n)), np.zeros((n, n)), rng.standard_normal((n, 2))
        A[np.ix_(x, x)] = convection(size, 3, 0.1).toarray()
        M[np.ix_(x, x)] = mass_matrix(size, 0.2 * separately).toarray()
        A[np.ix_(z, z)] = rng.standard_normal((algebraic,) * 2) - 6 * np.eye(algebraic)
        for rows, columns in ((x, z), (z, x), (x, p)):
            A[np.ix_(rows, columns)] = rng.standard_normal((len(rows), len(columns))) / 2
        A[np.ix_(p, x)] = -A[np.ix_(x, p)].T + 0.1 * separately * rng.random((multipliers, size))
        P = rng.standard_normal((n, 2))
        E[p] = P[p] = 0
        columns = rng.permutation(n)
        rows = rng.permutation(n) if separately else columns
        self.A, self.M = (sp.csr_array(one[np.ix_(rows, columns)]) for one in (A, M))
        self.E, self.P = E[rows], P[columns]
        self.W, self.V = deflating_subspaces(self.A, self.M)
        self.start = rng.standard_normal((self.V.shape[1], 1)) / 9
        self.Z = self.V @ self.start
        self.a, self.m, self.e = (
            self.W.T @ one for one in (self.A @ self.V, self.M @ self.V, self.E)
        )

    def lyapunov(self, t, initial=True):
        X0 = initial * self.start @ self.start.T
        Y = reference.dense(self.a, self.a.T, self.e @ self.e.T, t, X0, (self.m, self.m.T))
        return self.V @ Y @ self.V.T

    def riccati(self, t):
        X0 = self.start @ self.start.T if t < np.inf else None
        Y = dense_riccati(self.a.T, self.V.T @ self.P, self.e.T, t, X0, self.m.T)
        return self.V @ Y @ self.V.T


def assert_close(solution, exact):
    for t, X in zip(solution.t, solution, strict=True):
        assert relative_error(X, exact(t)) < 1e-7


@pytest.mark.trust
@pytest.mark.parametrize(("index", "separately"), in_two_tiers([1, 2, "both"], [True, False]))
def test_lyapunov(index, separately):
    s = System(index, separately=separately)
    solution = pdse.solve(pdse.Lyapunov(s.A, s.E, s.Z, s.M), (0, 1), [1e-3, 1])
    assert_close(solution, s.lyapunov)


@pytest.mark.trust
@pytest.mark.parametrize("indices", [(1, 2), pytest.param((2, 1), marks=pytest.mark.slow)])
def test_sylvester(indices):
    a, b = System(indices[0]), System(indices[1], 23, seed=1)
    problem = pdse.Sylvester(a.A, b.A.T, (a.E, b.E), (a.Z, b.Z), (a.M, b.M.T))

    def exact(t):
        Y = reference.dense(a.a, b.a.T, a.e @ b.e.T, t, a.start @ b.start.T, (a.m, b.m.T))
        return a.W.T @ a.M @ a.V @ Y @ (b.W.T @ b.M @ b.V).T

    # These are the finite eigenvalues' parts. test_constraints_with_data.py checks the others.
    solution = pdse.solve(problem, (0, 0.3), [0.01, 0.3])
    for t, X in zip(solution.t, solution, strict=True):
        assert relative_error(a.W.T @ a.M @ X.toarray() @ b.M.T @ b.W, exact(t)) < 1e-7


@pytest.mark.trust
@pytest.mark.parametrize(("index", "t"), in_two_tiers([1, 2], [0.3, np.inf]))
def test_riccati(index, t):
    s = System(index, seed=2)
    assert_close(pdse.solve(pdse.Riccati(s.A, s.E, s.P, s.Z, s.M), (0, t)), s.riccati)


@pytest.mark.layout
@pytest.mark.parametrize("kind", ["enclosed", "outflow", "two cavities", "cell volumes"])
def test_flow_with_a_small_basis(kind):
    cells = 8 if kind == "two cavities" else 12
    A, M, E = stokes(cells, wind=5, outflow=kind == "outflow")
    is_pressure = M.diagonal() == 0
    if kind == "cell volumes":  # so that the continuity equations do not sum to zero
        A = sp.diags_array(np.where(is_pressure, np.linspace(1, 3, len(E)), 1)) @ A
    regular = A.tolil()
    if kind != "outflow":
        regular[-1] = 1.0 * is_pressure
    if kind == "two cavities":
        A, M, regular = (sp.block_diag([one, one], "csr") for one in (A, M, regular))
        E = np.vstack([E, E[:, ::-1]])
    W, V = deflating_subspaces(regular, M)
    a, m, e = W.T @ regular @ V, W.T @ M @ V, W.T @ E
    solution = pdse.solve(pdse.Lyapunov(to_petsc(A), E, mass=M.diagonal()), (0, 0.1))
    assert solution.history[-1].left_size < V.shape[1] / 2
    assert_close(solution, lambda t: V @ reference.dense(a, a.T, e @ e.T, t, None, (m, m.T)) @ V.T)


@pytest.mark.slow
@pytest.mark.layout
def test_large_stokes_flow_keeps_its_constraint():
    A, M, E = stokes(184)
    assert A.shape[0] > 100_000
    Z = pdse.solve(pdse.Lyapunov(A, E, mass=M), (0, 1))[0].gather().factors()[0]
    C, velocities = A[M.diagonal() == 0], M @ Z
    assert np.linalg.norm(C @ Z) < 1e-10 * np.linalg.norm(velocities)


@pytest.mark.slow
def test_a_preconditioner_for_saddle_points():
    A, M, E = stokes(20)
    problem, options = pdse.Lyapunov(A, E, mass=M), {f"{a}_pc_type": "fieldsplit" for a in "am"}
    direct, iterative = (pdse.solve(problem, (0, 1), petsc_options=o)[0] for o in ({}, options))
    assert (direct - iterative).norm() < 1e-7 * direct.norm()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("t", "norm", "output"),
    [
        pytest.param(1, 1.90740601e10, 2.05745215e4, marks=pytest.mark.trust),
        (np.inf, 1.90770007e10, 2.32002286e4),
    ],
)
def test_the_power_system(data, t, norm, output):
    model = scipy.io.loadmat(data / "descriptor/bips98_606.mat", spmatrix=False)
    A, M, b, c = (model[name] for name in ("A", "E", "b", "c"))
    X = solve_quietly(pdse.Lyapunov(A - 0.08 * M, b, mass=M), (0, t))[0]
    assert (X.norm(), np.linalg.norm(c @ X @ c.T)) == pytest.approx((norm, output), rel=5e-7)


@pytest.mark.trust
@pytest.mark.slow
def test_the_flow_past_an_obstacle(data):
    A, M, G, B, C = (
        sp.csr_array(
            scipy.io.mmread(data / f"descriptor/NSE_RE_100_lvl1_{name}.mtx.gz", spmatrix=False)
        )
        for name in "AMGBC"
    )
    n, m = G.shape
    mass = sp.block_diag([M, sp.csr_array((m, m))])
    source = np.pad(B.toarray(), [(0, m), (0, 0)])
    problem = pdse.Lyapunov(sp.block_array([[A, G], [G.T, None]]), source, mass=mass)
    Z = pdse.solve(problem, (0, 1))[0].gather().factors()[0][:n]
    found = [np.linalg.norm(Y.T @ Y) for Y in (Z, C @ Z)]
    assert found == pytest.approx([1.70421908e5, 2.74595498], rel=5e-7)


@pytest.mark.trust
def test_a_symmetric_mass_with_no_diagonal_is_regular():
    A, M = convection(20, 0, 0.1), sp.csr_array(np.eye(20)[::-1])
    X = pdse.solve(pdse.Lyapunov(M @ A, np.arange(20), mass=M), (0, 1))[0]
    assert relative_error(X, reference.dense(A, A, np.outer(*2 * [np.arange(20)[::-1]]), 1)) < 1e-7


def test_a_circuit_whose_mass_is_singular_beyond_its_zero_rows(data):
    model = scipy.io.loadmat(data / "slicot/mna1.mat", spmatrix=False)
    with pytest.raises(pdse.InputError, match="stays so without its zero rows and columns"):
        pdse.solve(pdse.Lyapunov(model["A"], model["B"], mass=model["E"]), (0, 1))


@pytest.mark.layout
@pytest.mark.parametrize(
    ("A", "masses", "parts", "message"),
    [
        ([[-1, 1], [1, -2]], [1, 0], {"initial": [1, 0]}, "initial value breaks the constraints"),
        ([[-1, 0, 1], [0, -1, 1], [1, 1, 0]], [1, 1, 0], {"initial": [1, 1, 0]}, "breaks the"),
        ([[-1, 0, 1], [0, -1, 1], [1, 1, 0]], [1, 1, 0], {"source": [0, 0, 1]}, "index-2 constr"),
        ([[0, 1, 0], [-1, 0, 1], [1, 0, 0]], [1, 1, 0], {}, "index above 2"),
        ([[-1, 1, 2], [1, 1, 2], [2, 2, 4]], [1, 0, 0], {}, "pencil .* is singular"),
        ([[-1, 0], [0, 0]], [1, 0], {"source": [1, 1]}, "pencil .* is singular"),
        ([[-1, 1, 0], [1, 1, 1], [0, 1, 1]], [1, 0, 0], {}, "index 2 in a form"),
        ([[-1, 1], [1, -2]], [[1, 1], [0, 0]], {}, "1 zero rows, but 0 zero columns"),
        ([[-1, 1], [1, -2]], [0, 0], {}, "it is zero"),
    ],
)
def test_refusals_name_the_cause(A, masses, parts, message):
    problem = pdse.Lyapunov(A, mass=masses, **{"source": np.eye(len(A))[0]} | parts)
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(problem, (0, 1))


@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (aslinearoperator, {}),
        (np.array, {"shifted_solver": lambda _, block: block}),
        (np.array, {"error_bound": True}),
    ],
)
def test_combinations_that_are_refused(wrap, options):
    problem = pdse.Lyapunov(wrap(np.array([[-1.0, 1], [1, -2]])), [1, 0], mass=[1, 0])
    with pytest.raises(pdse.InputError, match=r"descriptor system only if|regular mass matrix"):
        pdse.solve(problem, (0, 1), **options)


@pytest.mark.layout
def test_an_enclosed_flow_goes_on_from_its_own_result():
    A, M, E = stokes(6, wind=3)
    first, second = pdse.solve(pdse.Lyapunov(A, E, mass=M), (0, 0.1), [0.02, 0.1])
    again = pdse.solve(pdse.Lyapunov(A, E, first, M), (0.02, 0.1))[0]
    assert (again - second).norm() < 1e-7 * second.norm()


@pytest.mark.layout
@pytest.mark.parametrize("outflow", [False, True])
def test_every_pressure_is_logged_as_of_index_two(outflow, caplog):
    caplog.set_level(logging.INFO, "pdse")
    A, M, E = stokes(4, outflow=outflow)
    pdse.solve(pdse.Lyapunov(A, E, mass=M), (0, 0.1))
    assert "with 0 algebraic unknowns of index 1 and 16 of index 2" in WORLD.bcast(caplog.text)


@pytest.mark.layout
def test_a_stabilized_floating_pressure_takes_a_source_that_sums_to_zero():
    A, M, E = stokes(5)
    p = M.diagonal() == 0
    A = A + 1e-3 * sp.diags_array(1.0 * p) @ A @ M @ A @ sp.diags_array(1.0 * p)
    E[np.flatnonzero(p)[[0, 3]], 0] = 1, -1
    regular, source = A.tolil(), E.copy()
    regular[-1] = 1.0 * p
    W, V = deflating_subspaces(regular, M)
    a, m, e = W.T @ regular @ V, W.T @ M @ V, W.T @ E
    solution = pdse.solve(pdse.Lyapunov(A, E, mass=M), (0, 1))
    assert_close(solution, lambda t: V @ reference.dense(a, a.T, e @ e.T, t, None, (m, m.T)) @ V.T)
    source[-1] = 1
    with pytest.raises(pdse.InputError, match="must sum to zero"):
        pdse.solve(pdse.Lyapunov(A, source, mass=M), (0, 1))


def test_a_floating_pressure_in_unequal_units():
    A, M, E = stokes(6)
    units = sp.diags_array(np.where(M.diagonal() == 0, np.linspace(1, 2, len(E)), 1))
    plain, scaled = (pdse.solve(pdse.Lyapunov(a, E, mass=M), (0, 1))[0] for a in (A, A @ units))
    assert relative_error(M @ scaled @ M, M @ plain @ M) < 1e-7


@pytest.mark.parametrize("G", 2.0 ** np.array([30, 42, 48]))
def test_a_near_short_circuit_is_not_taken_for_a_floating_node(G):
    problem = pdse.Lyapunov([[-2, 1, 0], [1, -1 - G, G], [0, G, -1 - G]], [1, 0, 0], mass=[1, 0, 0])
    with suppress(pdse.InputError, pdse.NotConverged) if G > 1e12 else nullcontext():
        X = solve_quietly(problem, (0, np.inf))[0]
        assert X[0, :] == pytest.approx([1 / 3, 1 / 6, 1 / 6], rel=1e-4)


def test_a_pressure_that_nearly_floats_has_a_large_estimate():
    A, M, E = stokes(5)
    noise = sp.csr_array((np.random.default_rng(0).standard_normal(A.nnz), A.indices, A.indptr))
    solution = best_answer(pdse.Lyapunov(A + 1e-6 * A * (noise + noise.T), E, mass=M), (0, 1))
    assert solution.error_estimate[0] > 1e-6
    assert "nearly singular" in solution.warnings[0]


def test_a_gradient_is_absorbed_by_the_pressure():
    A, M, _ = stokes(6)
    force = A @ ((M.diagonal() == 0) * np.sin(np.arange(A.shape[0])))
    solution = solve_quietly(pdse.Lyapunov(A, force, mass=M), (0, 1))
    assert "absorb column 0" in solution.warnings[0]
    assert solution[0].norm() == 0


@pytest.mark.layout
def test_one_solve_goes_on_from_another_and_from_a_checkpoint(folder):
    s = System("both", 90)
    first = stopped_and_resumed(pdse.Lyapunov(s.A, s.E, s.Z, s.M), (0, 0.1), folder)
    assert_close(pdse.solve(pdse.Lyapunov(s.A, s.E, first[0], s.M), (0.1, 0.3)), s.lyapunov)


def test_a_closed_loop_with_constraints():
    s = System("both", separately=False)
    K = s.M.T @ s.E / 5
    closed = pdse.Lyapunov(pdse.Updated(s.A, -s.E, K), s.E, mass=s.M)
    W, V = deflating_subspaces(A := s.A - s.E @ K.T, s.M)
    a, m, e = W.T @ A @ V, W.T @ s.M @ V, W.T @ s.E
    exact = V @ reference.dense(a, a.T, e @ e.T, 1, None, (m, m.T)) @ V.T
    assert_close(pdse.solve(closed, (0, 1)), lambda _: exact)


@pytest.mark.layout
@pytest.mark.parametrize("index", [1, 2])
def test_regulators_filters_and_reduced_models(index):
    s = System(index, seed=3)
    C = s.P.T * (abs(s.M).sum(axis=0) > 0)
    c, mass = C @ s.V, {"mass": s.M}
    end = la.solve(s.m.T, c.T)
    Y = dense_riccati(s.a, s.e, c, 0.4, end @ end.T, s.m)
    K = pdse.control.lqr(s.A, s.E, C, (0, 0.4), terminal=C, **mass).gain(0)
    assert relative_error(K @ s.V, s.e.T @ Y @ s.m) < 1e-7
    Y = dense_riccati(s.a.T, c.T, s.e.T, np.inf, None, s.m.T)
    L = pdse.control.kalman(s.A, s.E, C, (0, np.inf), **mass).gain()
    assert relative_error(L, s.M @ s.V @ Y @ c.T) < 1e-7

    small = pdse.control.balanced_truncation(s.A, s.E, s.P.T, tolerance=1e-7, **mass)
    response = small.C @ la.solve(3j * np.eye(small.order) - small.A, small.B) + small.D
    exact = s.P.T @ la.solve((3j * s.M - s.A).toarray(), s.E)
    assert la.norm(response - exact, 2) <= small.error_bound + 1e-9
    assert small.D.any() == (index == 1)
    if index == 1:
        with pytest.raises(pdse.InputError, match="straight through"):
            pdse.control.lqr(s.A, s.E, s.P.T, (0, 1), **mass)


def test_a_regulator_for_a_model_whose_dirichlet_rows_have_no_mass():
    A, M, b = convection(12).toarray(), mass_matrix(12).toarray(), np.r_[0, np.ones(11)]
    inner = dense_riccati(A[1:, 1:], b[1:, None], np.ones((1, 11)), np.inf, None, M[1:, 1:])
    A[0], M[0] = np.eye(12)[0], 0
    K = pdse.control.lqr(A, b, np.ones(12), (0, np.inf), mass=M).gain()
    assert K[0, 1:] == pytest.approx(b[1:] @ inner @ M[1:, 1:], rel=1e-7)
