import numpy as np
import pytest
import scipy.linalg as la

from helpers import Small, mass_matrix
from pdse.dense.projection import Projection
from pdse.dense.source import Source
from pdse.equations.sylvester import ProjectedSylvester


def project(A, M, E, steps):
    """A block Krylov basis and its small matrices, built densely."""
    operator, start = la.solve(M, A), la.solve(M, E)
    U = la.qr(start, mode="economic")[0]
    for _ in range(steps):
        U = la.qr(np.hstack([U, operator @ U[:, -2:]]), mode="economic")[0]
    V = U[:, :-2]
    T, H = np.vsplit(U.T @ operator @ V, [2 * steps])
    R = None if np.array_equal(M, np.eye(len(M))) else la.qr(M @ U, mode="economic")[1]
    return V, Projection(T, H, V.T @ start, T[:, :0], T[:, :0], np.zeros(len(T)), R)


@pytest.mark.parametrize("norm", ["fro", 2])
@pytest.mark.parametrize("masses", ["", "M", "MN"])
def test_the_formula_equals_the_residual_formed_densely(norm, masses):
    small = Small()
    A, B, E, F = small.A.toarray(), small.B.toarray(), small.E, small.F
    M = mass_matrix(64, 0.3).toarray() if "M" in masses else np.eye(64)
    N = mass_matrix(49, -0.5).toarray() if "N" in masses else np.eye(49)
    (V, left), (W, right) = project(A, M, E, 3), project(B.T, N.T, F, 5)
    equation = ProjectedSylvester(left, right, Source.constant(np.eye(2)), np.zeros((0, 0)))
    (G,) = equation.flow(0.01).march(np.array([0.01]))

    X, slope = V @ G @ W.T, V @ (left.T @ G + G @ right.T.T + left.source @ right.source.T) @ W.T
    dense = M @ slope @ N - A @ X @ N - M @ X @ B - E @ F.T
    assert equation.residual(G[None], norm)[0] == pytest.approx(la.norm(dense, norm), rel=1e-10)
