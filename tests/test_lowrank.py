import numpy as np
import pytest
import scipy.linalg as la

import pdse
import reference
from helpers import Small, mass_matrix, relative_error, to_petsc
from pdse import gallery
from pdse.parallel.team import Team

pytestmark = pytest.mark.parallel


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


def test_misuse():
    X = pdse.solve(Small().problem(), (0, 0.1))[-1]
    with pytest.raises(IndexError):
        X[64, 0]
    with pytest.raises(pdse.InputError, match="has 64 rows"):
        X @ np.ones(64)
    huge = pdse.LowRank(np.ones(10**6), 1, np.ones(10**6))
    with pytest.raises(pdse.InputError, match=r"toarray.*memory"):
        huge.toarray()


def test_the_example_is_the_same_on_any_number_of_ranks():
    problem = gallery.example(Team(), 7, 5)
    built = (problem.A, problem.B, problem._source.left, problem._source.right)
    for rows, expected in zip(built, reference.example1(7, 5), strict=True):
        assert abs(rows.whole() - expected).max() < 1e-12


def test_the_cube_has_the_squares_operator_in_every_plane():
    cube, square = gallery.example(Team(), 4, 1, 3).A.whole(), reference.example1(4)[0]
    across = 25 * (np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4))
    assert np.allclose(
        cube.toarray(), np.kron(np.eye(4), square.toarray()) + np.kron(across, np.eye(16))
    )
