"""Descriptor systems to test with, and their dense reduction, which shares nothing with pdse's."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

Matrix = Any


def stokes(cells: int, wind: float = 0.0, outflow: bool = False) -> tuple[Matrix, ...]:
    """A, M and a source of two columns, for flow in the unit square on a staggered grid.

    The unknowns are u, v and p, 3 cells^2 - 2 cells in all. Unless the right wall is an outflow,
    the pressure is fixed only up to a constant.
    """

    def second_difference(size: int, ends: float) -> Matrix:
        diagonal = np.r_[ends, np.full(size - 2, -2.0), ends]
        bands = [np.ones(size - 1), diagonal, np.ones(size - 1)]
        return cells**2 * sp.diags_array(bands, offsets=[-1, 0, 1])

    def transport(size: int) -> Matrix:
        return wind * cells / 2 * sp.diags_array([1.0, -1], offsets=[-1, 1], shape=(size, size))

    def gradient(faces: int) -> Matrix:
        return cells * sp.diags_array([1.0, -1], offsets=[0, 1], shape=(faces, cells))

    across, up, one = cells - 1 + outflow, cells - 1, sp.eye_array(cells)
    walls = second_difference(cells, -3)
    for_u = sp.kronsum(second_difference(across, -2) + transport(across), walls)
    for_v = sp.kronsum(walls + transport(cells), second_difference(up, -2))
    G = sp.vstack([sp.kron(one, gradient(across)), sp.kron(gradient(up), one)])
    A = sp.block_array([[sp.block_diag([for_u, for_v]), G], [G.T, None]], format="csr")
    M = sp.diags_array(1.0 * (np.arange(A.shape[0]) < G.shape[0]), format="csr")
    x, y = np.meshgrid(np.arange(1, across + 1) / cells, (np.arange(cells) + 0.5) / cells)
    E = np.zeros((A.shape[0], 2))
    for column, (a, b) in enumerate([(0.3, 0.3), (0.6, 0.8)]):
        E[: x.size, column] = np.exp(-60 * ((x - a) ** 2 + (y - b) ** 2)).ravel()
    return A, M, E


def _finite_subspace(A: Matrix, M: Matrix) -> Matrix:
    """The limit of Wong's sequence V <- A^-1 (M V), with A^-1 as the preimage."""
    V = np.eye(len(A))
    while True:
        outside = la.null_space((M @ V).T, rcond=1e-11)
        smaller = la.null_space(outside.T @ A, rcond=1e-11) if outside.size else V
        if smaller.shape == V.shape:
            return V
        V = smaller


def deflating_subspaces(A: Matrix, M: Matrix) -> tuple[Matrix, Matrix]:
    """W and V, for the finite eigenvalues: x = V y, and W^T M V y' = W^T A V y + W^T E u."""
    A, M = (sp.csr_array(one).toarray() for one in (A, M))
    return _finite_subspace(A.T, M.T), _finite_subspace(A, M)
