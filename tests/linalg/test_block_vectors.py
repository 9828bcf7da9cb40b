import numpy as np
import pytest
import scipy.linalg as la
from mpi4py import MPI

from helpers import WORLD
from pdse.linalg import block_vectors
from pdse.parallel.team import Team


@pytest.mark.layout
@pytest.mark.parametrize("condition", [1, 1e8, 1e16, np.inf])
@pytest.mark.parametrize("counts", [[100, 100, 100], [300, 0, 0], [0, 2, 298]], ids=str)
@pytest.mark.parametrize("children", [1, 8])
def test_qr_stays_orthogonal(condition, counts, children, policy):
    policy(children=children)
    rng = np.random.default_rng(0)
    values = np.geomspace(1, 1 / condition, 8) if condition < np.inf else np.r_[1, 1, np.zeros(6)]
    whole = la.qr(rng.random((300, 8)), mode="economic")[0] * values @ la.qr(rng.random((8, 8)))[0]
    mine = np.split(whole, np.cumsum(counts[: WORLD.size - 1]))[WORLD.rank]
    local, R = block_vectors.qr(Team(), mine.copy("F"))
    Q = np.vstack(WORLD.allgather(local))
    assert la.norm(Q.T @ Q - np.eye(8)) < 1e-14
    assert la.norm(Q @ R - whole) < 1e-14
    R = block_vectors.r_factor(Team(), mine)
    assert la.norm(R.T @ R - whole.T @ whole) < 1e-14


@pytest.mark.parametrize("rows", [7, 2000, 4096, 9001])
def test_tall_products_agree_with_blas(rows):
    rng, alone = np.random.default_rng(0), Team(MPI.COMM_SELF)
    for count, width in [(1, 1), (4, 2), (7, 3), (9, 4), (6, 5), (13, 10), (101, 99), (30, 200)]:
        basis, block, small = (
            rng.random(shape).T for shape in ((count, rows), (width, rows), (width, count))
        )
        expected = block - basis @ small
        assert np.allclose(block_vectors.subtract(block, basis, small), expected, 0, 1e-12)
        assert np.allclose(block_vectors.inner(alone, basis, block), basis.T @ block, 1e-12)
        assert np.allclose(block_vectors.inner(alone, block, block), block.T @ block, 1e-12)
        expected, own = basis @ small[:, :count], basis[:, max(count - width, 0) :]
        assert np.allclose(block_vectors.combine(basis, small[:, :count], own), expected, 0, 1e-12)
