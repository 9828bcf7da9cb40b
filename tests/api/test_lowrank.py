import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
import reference
from helpers import ONES, RAMP, WORLD, L, Small, mass_matrix, relative_error, to_petsc
from pdse.api import gallery
from pdse.api.problem import data_of
from pdse.parallel.team import Team

pytestmark = pytest.mark.parallel


@pytest.mark.layout
@pytest.mark.parametrize("mass", [None, (mass_matrix(64), mass_matrix(49))], ids=["plain", "mass"])
@pytest.mark.parametrize("gathered", [False, True])
def test_everything_agrees_with_the_dense_matrix(mass, gathered):
    X = pdse.solve(Small(mass).problem(), (0, 0.1), [0.001, 0.1], rtol=1e-5)[-1]
    X, dense = X.gather() if gathered else X, X.toarray()
    assert X.shape == dense.shape == (64, 49)
    assert (X.norm(), X.norm(2)) == pytest.approx((la.norm(dense), la.norm(dense, 2)), rel=1e-12)
    assert X.singular_values() == pytest.approx(la.svdvals(dense)[: X.rank], abs=1e-14)
    assert (X[63, 0], X[-2, 17]) == pytest.approx((dense[63, 0], dense[-2, 17]), rel=1e-10)
    for v in (np.arange(49), np.ones((49, 2))):
        assert (X @ v).shape == (dense @ v).shape
        assert relative_error(X @ v, dense @ v) < 1e-12
    left, right = X.gather().factors()
    assert left.shape == (64, X.rank)
    assert relative_error(left @ right.T, dense) < 1e-13
    assert f"64 x 49, rank {X.rank}" in repr(X)


@pytest.mark.layout
def test_one_made_of_a_solutions_own_rows_is_the_whole_matrix():
    X = pdse.solve(Small().problem(), (0, 0.1))[-1]
    whole, (left, right) = X.gather(), X.factors()
    for parts, dense in (
        ((X.left, X.core, X.right), X.toarray()),
        ((left, np.eye(X.rank), right), X.toarray()),
        ((X.left[:, :2], np.eye(2), X.left[:, 2:4]), whole.left[:, :2] @ whole.left[:, 2:4].T),
        ((np.ones(5), 1, X.right[:, 0]), np.outer(np.ones(5), whole.right[:, 0])),
    ):
        assert relative_error(pdse.LowRank(*parts).toarray(), dense) < 1e-13
    if WORLD.size > 1:
        with pytest.raises(pdse.InputError, match="one rank's rows"):
            pdse.LowRank(X.left[:3], X.core, X.right)


@pytest.mark.layout
def test_a_petsc_vector():
    small = Small()
    X, B = pdse.solve(small.problem(), (0, 0.1))[-1], to_petsc(small.B)
    v = B.createVecRight()
    v.set(1)
    product = X @ v
    assert np.allclose(
        product.array, small.exact(0.1).sum(axis=1)[slice(*product.getOwnershipRange())]
    )
    for item in (product, v, B):
        item.destroy()


@pytest.mark.layout
def test_the_algebra_agrees_with_that_of_dense_matrices():
    small, rng = Small((mass_matrix(64), None)), np.random.default_rng(0)
    early, X = pdse.solve(small.problem(), (0, 0.1), [0.001, 0.1], rtol=1e-5)
    Y = pdse.LowRank(rng.random((64, 2)), [[1, 2], [3, 4e-2]], rng.random((49, 2)) / 100)
    x, y, C = X.toarray(), Y.toarray(), sp.random_array((3, 64), density=0.3, rng=rng)
    for found, expected in [
        (X.T, x.T),
        (np.float64(2) * X - Y / 4, 2 * x - y / 4),
        (sum([Y, X, -early]), y + x - early.toarray()),
        ((X - early).T, (x - early.toarray()).T),
    ]:
        assert isinstance(found, pdse.LowRank)
        assert relative_error(np.asarray(found), expected) < 1e-13
        assert found.norm() == pytest.approx(la.norm(expected), rel=1e-12)
    for found, expected in [
        (C @ X, C @ x),
        (x[:, 0] @ X, x[:, 0] @ x),
        (X[-1, :], x[-1]),
        (X[2:, 5], x[2:, 5]),
    ]:
        assert found.shape == expected.shape
        assert relative_error(found, expected) < 1e-13
    values, thin = la.svdvals(x + y), (X + Y).truncated(1e-3)
    assert thin.rank == thin.left.shape[1] == np.count_nonzero(values > 1e-3 * values[0])
    assert la.norm(thin.toarray() - x - y, 2) == pytest.approx(values[thin.rank])
    assert ((X + Y) - Y - X).norm() < 1e-14 * X.norm()


@pytest.mark.layout
def test_a_symmetric_sum_its_trace_and_its_diagonal():
    X, Y = (pdse.solve(pdse.Lyapunov(L, E), (0, 1))[-1] for E in (ONES, RAMP))
    total, dense = (X - 3 * Y).truncated(1e-12), X.toarray() - 3 * Y.toarray()
    assert total.trace() == pytest.approx(np.trace(dense), rel=1e-10)
    assert np.concatenate(WORLD.allgather(total.diagonal())) == pytest.approx(np.diag(dense))
    assert pdse.Lyapunov(L, initial=total).shape == (50, 50)


def test_a_sparse_matrix_multiplies_an_x_that_could_not_be_dense():
    huge = pdse.LowRank(np.ones(10**6), 2, np.ones(10**6))
    assert np.all(sp.eye_array(2, 10**6, format="csr") @ huge == 2)


def test_misuse():
    X = pdse.solve(Small().problem(), (0, 0.1))[-1]
    with pytest.raises(IndexError):
        X[64, 0]
    with pytest.raises(pdse.InputError, match="has 64 rows"):
        X @ np.ones(64)
    huge = pdse.LowRank(np.ones(10**6), 1, np.ones(10**6))
    with pytest.raises(pdse.InputError, match=r"toarray.*memory"):
        huge.toarray()


@pytest.mark.layout
def test_the_example_is_the_same_on_any_number_of_ranks():
    problem = gallery.example(Team(), 7, 5)
    built = (problem.A, problem.B, *(side.source for side in data_of(problem).sides))
    for rows, expected in zip(built, reference.example1(7, 5), strict=True):
        assert abs(rows.whole() - expected).max() < 1e-12


def test_the_cube_has_the_squares_operator_in_every_plane():
    cube, square = gallery.example(Team(), 4, 1, 3).A.whole(), reference.example1(4)[0]
    across = 25 * (np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4))
    assert np.allclose(
        cube.toarray(), np.kron(np.eye(4), square.toarray()) + np.kron(across, np.eye(16))
    )


def test_changing_a_core_changes_that_matrix_alone():
    solution = pdse.solve(Small().problem(), (0, 0.1))
    X = solution[-1]
    size, dense, whole = X.norm(), X.toarray(), X.gather()
    X.core *= 2
    assert (X.norm(), X.singular_values()[0]) == pytest.approx((2 * size, 2 * la.norm(dense, 2)))
    assert solution[-1].norm() == whole.norm() == size
    X.core[1:] = 0
    assert (X.rank, X.factors()[0].shape[1]) == (1, 1)
    assert np.array_equal(solution[-1].toarray(), dense)


def test_the_shared_factors_cannot_be_changed():
    left = np.ones((3, 1))
    X = pdse.LowRank(left, 1, left)
    left *= 2
    assert X.norm() == pytest.approx(la.norm(X.toarray())) == 3
    for factor in (X.left, pdse.solve(Small().problem(), (0, 0.1))[-1].right):
        with pytest.raises(ValueError, match="read-only"):
            factor *= 2


@pytest.mark.parametrize("kind", [sp.csr_array, sp.coo_matrix, np.matrix, np.ndarray.tolist])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_factors_of_any_kind(kind):
    left, core, right = np.eye(4, 2, dtype=int), np.arange(6).reshape(2, 3), np.ones((5, 3))
    X = pdse.LowRank(*map(kind, (left, core, right)))
    assert np.array_equal(X.toarray(), left @ core @ right.T)
    assert type(X.core) is type(X.left) is np.ndarray


@pytest.mark.parametrize("left", [aslinearoperator(np.eye(2)), [[1, 2], [3]], "L", None])
def test_what_is_no_factor_is_refused(left):
    with pytest.raises(pdse.InputError, match="left"):
        pdse.LowRank(left, np.eye(2), np.eye(2))
