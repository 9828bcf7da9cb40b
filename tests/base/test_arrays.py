"""Small dense helpers."""

import numpy as np
import pytest

from pdse.base.arrays import sure_svd


@pytest.mark.parametrize("shape", [(5, 3), (2, 3, 5)])
def test_an_svd_that_fails_is_taken_another_way(shape, monkeypatch):
    def failing(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", failing)
    stack = np.random.default_rng(0).standard_normal(shape)
    U, values, Vh = sure_svd(stack, full_matrices=False)
    assert np.allclose(U * values[..., None, :] @ Vh, stack, rtol=0, atol=1e-14)
    with pytest.raises(np.linalg.LinAlgError):
        sure_svd(np.nan * stack)
