from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

from helpers import WORLD
from pdse.linalg import sparse
from pdse.linalg.operator import Operator
from pdse.parallel.rows import Rows, own_rows
from pdse.parallel.team import Team

pytestmark = pytest.mark.layout


def matrix_of(kind, n, rng):
    if kind == "scattered":  # with empty rows
        return sp.random_array((n, n), density=2 / n, rng=rng, format="csr")
    offsets = {"diagonal": [0], "narrow": [-1, 0, 2], "banded": [-300, -1, 0, 257]}[kind]
    return sp.diags_array([rng.random(n - abs(k)) for k in offsets], offsets=offsets, format="csr")


@pytest.mark.parametrize("kind", ["diagonal", "narrow", "banded", "scattered"])
@pytest.mark.parametrize("cuts", [[0, 900, 1412], [0, 0, 3001], [0, 3001, 3001]], ids=str)
def test_products_with_blocks(kind, cuts):
    rng, team, n = np.random.default_rng(0), Team(), 3001
    A, layout = matrix_of(kind, n, rng), np.array([*cuts[: WORLD.size], n])
    mine = own_rows(team, layout)
    with closing(Operator.of_rows(Rows(team, layout, A[mine]))) as operator:
        assert operator.block_products or not sparse.library()
        for width in (2, 3, 5, 8, 9, 19):
            block = rng.random((n, width))
            for transpose, exact in enumerate((A @ block, A.T @ block)):
                own = np.array(block[mine], order="F")
                assert np.allclose(operator.apply(own, bool(transpose)), exact[mine], 0, 1e-14)
                assert np.allclose(operator.apply(own, bool(transpose), own), exact[mine], 0, 1e-14)
