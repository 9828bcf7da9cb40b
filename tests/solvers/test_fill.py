"""What a factorization is predicted to cost."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

from helpers import convection, operator_of
from pdse.solvers.fill import predict_fill

pytestmark = pytest.mark.layout


def fill_of(matrix):
    with closing(operator_of(matrix)) as operator:
        return predict_fill(operator)


@pytest.mark.parametrize(("points", "dimension"), [(150, 2), (30, 3)])
def test_the_numbering_does_not_change_the_prediction(points, dimension):
    A = line = convection(points)
    for _ in range(dimension - 1):
        A = sp.kronsum(A, line, "csr")
    order = np.random.default_rng(0).permutation(points**dimension)
    banded, shuffled = fill_of(A), fill_of(A[order][:, order])
    assert banded.is_surface == shuffled.is_surface == (dimension == 2)
    assert banded.bytes == pytest.approx(shuffled.bytes, rel=0.5)
