import numpy as np
import pytest
import scipy.linalg as la

from helpers import WORLD
from pdse.linalg import block_vectors, kernels
from pdse.parallel.team import Team


@pytest.mark.layout
@pytest.mark.parametrize("condition", [1, 1e8, 1e16, np.inf])
@pytest.mark.parametrize("counts", [[100, 100, 100], [300, 0, 0], [0, 2, 298]], ids=str)
@pytest.mark.parametrize("children", [1, 8])
def test_qr_stays_orthogonal(condition, counts, children, monkeypatch):
    monkeypatch.setattr("pdse.parallel.team._CHILDREN", children)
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


@pytest.mark.skipif(not kernels.library(), reason="the compiled kernel is not built")
@pytest.mark.parametrize("rows", [1, 7, 4096, 9001])
def test_the_compiled_kernel_agrees_with_blas(rows):
    rng = np.random.default_rng(0)
    for count, width in [(1, 1), (4, 2), (7, 3), (9, 4), (6, 5), (13, 10)]:
        basis, block, small = (
            rng.random(shape).T for shape in ((count, rows), (width, rows), (width, count))
        )
        expected = block - basis @ small
        assert kernels.subtract(basis, block, small)
        assert np.allclose(block, expected, rtol=0, atol=1e-13)
        assert kernels.inner(basis, block, small)
        assert np.allclose(small, basis.T @ block, rtol=1e-12)
    assert not kernels.inner(basis[:, ::2], block, small[::2])
