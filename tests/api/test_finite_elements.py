"""What a finite-element code has in memory, as input and beside an answer."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import descriptor_reference
import pdse
from helpers import WORLD, convection, lyapunov, mass_matrix, relative_error, to_petsc, uneven

pytestmark = pytest.mark.layout

N = 60
x = np.linspace(0, 1, N) ** 2
A0, M0 = convection(N).toarray(), mass_matrix(N).toarray() * np.outer(x + 0.01, x + 0.01)
E0, Q0 = np.column_stack([x, np.cos(7 * x)]), np.exp(-30 * (x[:, None] - x) ** 2)
X0 = lyapunov(A0, E0, 1e-3, M0)
LAYOUTS = [uneven(N), [N] + [0] * (WORLD.size - 1)]


def own(whole, counts=LAYOUTS[0]):
    return whole[sum(counts[: WORLD.rank]) :][: counts[WORLD.rank]]


def whole(rows):
    return np.concatenate(WORLD.allgather(rows))


def vectors(block, counts=LAYOUTS[0]):
    like = to_petsc(A0, counts)
    columns = [like.createVecLeft() for _ in block.T]
    for vector, column in zip(columns, block.T, strict=True):
        vector.array[:] = own(column, counts)
    return columns


def answer(source=E0, counts=LAYOUTS[0]):
    A, M = to_petsc(A0, counts), to_petsc(M0, counts)
    return pdse.solve(pdse.Lyapunov(A, source, mass=M), (0, 1e-3))


@pytest.fixture(scope="module")
def X():
    return answer()[0]


@pytest.mark.parametrize("counts", LAYOUTS)
def test_a_factor_as_vectors_or_rows(counts):
    for source in (
        vectors(E0),
        own(E0, counts),
        pdse.LowRank(vectors(E0), np.eye(2), to_petsc(E0)),
    ):
        assert relative_error(answer(source, counts)[0], X0) < 1e-6


def test_an_update_and_a_models_matrices_as_vectors():
    A, M = to_petsc(A0, LAYOUTS[0]), to_petsc(M0)
    updated = pdse.Updated(A, own(-E0), vectors(E0))
    gain = pdse.control.lqr(updated, own(E0), vectors(E0[::-1]), mass=M).gain()
    Y = la.solve_continuous_are(A0 - E0 @ E0.T, E0, E0[::-1] @ E0[::-1].T, np.eye(2), e=M0)
    assert relative_error(gain, E0.T @ Y @ M0) < 1e-6


@pytest.mark.parametrize("kind", [np.asarray, aslinearoperator, lambda Q: to_petsc(Q, LAYOUTS[0])])
@pytest.mark.parametrize(
    "weight", [None, M0, np.diag(M0), "petsc"], ids=lambda one: type(one).__name__
)
def test_a_karhunen_loeve_expansion(kind, weight):
    W = np.eye(N) if weight is None else np.diag(weight) if np.ndim(weight) == 1 else M0
    weight = to_petsc(M0) if isinstance(weight, str) else weight
    Q = pdse.LowRank.from_operator(kind(Q0), 1e-6, weight).gather()
    values = la.eigh(W @ Q0 @ W, W, eigvals_only=True)[::-1]
    assert np.diag(Q.core) == pytest.approx(values[values > 1e-6 * values[0]], rel=1e-5)
    assert relative_error(Q.left.T @ W @ Q.left, np.eye(Q.rank)) < 1e-10
    root = la.sqrtm(W).real
    assert la.norm(root @ (Q.toarray() - Q0) @ root, 2) < 1.1e-6 * values[0]


def test_an_expansion_finds_many_and_multiple_and_negative_eigenvalues():
    values = np.r_[np.full(70, 3.0), -2, 0.9 ** np.arange(229)]
    Q = pdse.LowRank.from_operator(to_petsc(sp.diags_array(values), uneven(300)), 1e-3)
    assert np.diag(Q.core) == pytest.approx(values[np.abs(values) > 3e-3], rel=1e-3)
    assert pdse.LowRank.from_operator(np.zeros((50, 50)), 1e-3).rank == 0


def test_a_random_field_as_a_load_and_a_weight():
    A, M = to_petsc(A0, LAYOUTS[0]), to_petsc(M0, LAYOUTS[0])
    Q = M @ pdse.LowRank.from_operator(to_petsc(Q0), 1e-12, M) @ M
    exact = la.solve_continuous_lyapunov(la.solve(M0, A0), -Q0)
    assert relative_error(pdse.solve(pdse.Lyapunov(A, Q, mass=M), (0, np.inf))[0], exact) < 1e-6
    Y = la.solve_continuous_are(A0, E0, M0 @ Q0 @ M0, np.eye(2), e=M0)
    assert relative_error(pdse.control.lqr(A, E0, Q=Q, mass=M).gain(), E0.T @ Y @ M0) < 1e-6
    Y = la.solve_continuous_are(A0.T, E0, M0 @ Q0 @ M0, np.eye(2), e=M0)
    assert relative_error(pdse.control.kalman(A, C=E0.T, Q=Q, mass=M).gain(), M0 @ Y @ E0) < 1e-6


@pytest.mark.parametrize("kind", [sp.csr_array, aslinearoperator, to_petsc])
def test_the_trace_and_the_modes_in_a_weight(kind, X):
    for one in (X, X.gather()):
        assert one.trace(kind(A0)) == pytest.approx(np.trace(A0 @ X0), rel=1e-6)
        values, modes = one.modes(4, kind(M0))
        modes = modes if len(modes) == N and one is not X and kind is not to_petsc else whole(modes)
        expected, vectors = (y[..., :-5:-1] for y in la.eigh(M0 @ X0 @ M0, M0))
        assert values == pytest.approx(expected, rel=1e-5)
        assert (
            relative_error(modes, vectors * np.sign(vectors[np.abs(vectors).argmax(0), range(4)]))
            < 1e-4
        )
        assert relative_error(modes.T @ M0 @ modes, np.eye(4)) < 1e-12


def test_the_modes_of_a_part_and_of_a_complex_matrix(X):
    part = 1.0 * (np.arange(N) < 3)
    values, modes = X.modes(10, part)
    assert values[:2] == pytest.approx(la.eigvalsh(X0[:3, :3])[:-3:-1], rel=1e-5)
    assert len(values) == whole(modes).shape[1] <= 3
    Z = E0 + 1j * E0[::-1, ::-1] ** 2
    values, modes = pdse.LowRank(Z, np.eye(2), Z).modes(5, M0)
    assert relative_error(Z @ Z.conj().T @ M0 @ modes, modes * values) < 1e-12
    assert len(values) == 2


def test_products(X):
    C, dense = np.random.default_rng(0).random((7, N)), X.toarray()
    other = pdse.LowRank(E0, [[1, 2j], [3, 4]], 1j * E0[::2])
    for found, exact in (
        (to_petsc(C) @ X, C @ dense),
        (X @ to_petsc(C.T), dense @ C.T),
        (to_petsc(A0) @ X @ to_petsc(C.T), A0 @ dense @ C.T),
        (to_petsc(C) @ other, C @ other.toarray()),
        (X @ X, dense @ dense),
        (X @ other, dense @ other.toarray()),
        (other.H @ X, other.toarray().conj().T @ dense),
    ):
        assert isinstance(found, pdse.LowRank)
        assert relative_error(found, exact) < 1e-12
        assert found.norm() == pytest.approx(la.norm(exact))
    assert relative_error(whole((vectors(E0)[0] @ X).array), dense @ x) < 1e-12


def test_a_result_is_loaded_in_a_layout(folder):
    answer().save(folder / "r.h5")
    for counts in LAYOUTS:
        for like in (to_petsc(A0, counts), vectors(E0, counts)[0]):
            found = pdse.load(folder / "r.h5", like=like)[0].diagonal()
            assert found == pytest.approx(own(np.diag(X0), counts), abs=1e-6 * X0.max())
    with pytest.raises(pdse.InputError, match="like has 5 rows"):
        pdse.load(folder / "r.h5", like=to_petsc(np.eye(5)))


def test_an_initial_value_is_projected():
    A, M, _ = descriptor_reference.stokes(5)
    inside = M.diagonal() > 0
    weights = 1.0 + np.arange(len(inside)) % 3
    M, Z = sp.diags_array(weights) @ M, np.cos(np.arange(len(inside)))
    problem = pdse.Lyapunov(A, initial=Z, mass=M)
    with pytest.raises(pdse.InputError, match="project_initial"):
        pdse.solve(problem, (0, 0.01))
    solution = pdse.solve(problem, (0, 0.01), [0, 0.01], project_initial=True)
    V = la.null_space(A.toarray()[np.ix_(~inside, inside)])
    stiff, mass = (V.T @ one.toarray()[np.ix_(inside, inside)] for one in (A, M))
    for t, found in zip(solution.t, solution, strict=True):
        state = (
            V @ la.expm(t * la.solve(mass @ V, stiff @ V)) @ la.solve(mass @ V, mass @ Z[inside])
        )
        assert (
            relative_error(found.toarray()[np.ix_(inside, inside)], np.outer(state, state)) < 1e-6
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: answer([vectors(E0)[0], x]), "not of PETSc.Vec alone"),
        (
            lambda _: answer([vectors(E0)[0], to_petsc(np.eye(9)).createVecLeft()]),
            "different layouts",
        ),
        (
            lambda _: answer(E0[: len(own(E0)) + (WORLD.rank == 0)] if WORLD.size > 1 else x[1:]),
            "shape",
        ),
        (lambda _: answer((E0, to_petsc(np.eye(2)))), "as a NumPy array"),
        (lambda _: pdse.LowRank.from_operator(to_petsc(A0), 1e-6), "Q must be symmetric"),
        (lambda _: pdse.LowRank.from_operator(Q0, 1e-6, -M0), "weight must be positive"),
        (lambda _: pdse.LowRank.from_operator(Q0 * np.nan, 1e-6), "not finite"),
        (lambda X: X.modes(2, to_petsc(A0)), "weight must be symmetric"),
        (lambda X: X.modes(2, np.eye(3)), "weight has shape"),
        (lambda X: X.modes(1.5), "count"),
        (lambda X: (X @ to_petsc(A0)).modes(2), "only a symmetric X"),
        (lambda X: X @ to_petsc(np.eye(3)), "does not fit"),
        (lambda X: pdse.control.lqr(A0, E0, E0.T, Q=X), "no C and D"),
        (lambda _: pdse.control.lqr(A0, E0, E0.T, R=to_petsc(np.eye(2))), "as a NumPy array"),
    ],
)
def test_bad_input(call, message, X):
    with pytest.raises(pdse.InputError, match=message):
        call(X)
