import numpy as np
import pytest
import scipy.linalg as la

import pdse
import reference
from helpers import WORLD, best_answer, convection
from pdse.methods.galerkin import spaces as pair

pytestmark = pytest.mark.parallel


@pytest.fixture
def bases(monkeypatch):
    """The basis V of each Lyapunov solve, whole."""
    found, verify = [], pair.form_and_verify

    def spying(arnoldi, frame, side, *arguments):
        found.append(np.vstack(WORLD.allgather(arnoldi.basis.columns[:, : side.size])))
        return verify(arnoldi, frame, side, *arguments)

    monkeypatch.setattr(pair, "form_and_verify", spying)
    return found


@pytest.mark.layout
@pytest.mark.parametrize(
    ("krylov", "powers"), [("block", [0, 1, 2]), ("extended", [0, 1, 2, -1, -2, -3])]
)
def test_the_spaces_are_the_papers(bases, krylov, powers):
    A, E = convection(60).toarray() / 1e3 - np.eye(60), np.random.default_rng(0).random((60, 2))
    best_answer(pdse.Lyapunov(A, source=E), (0, 1), krylov=krylov, max_iterations=3)
    exact = np.hstack([np.linalg.matrix_power(A, power) @ E for power in powers])
    assert bases[0].shape == exact.shape
    assert la.subspace_angles(bases[0], exact).max() < 1e-9


@pytest.mark.parametrize("krylov", ["block", "extended", "rational"])
def test_a_long_basis_stays_orthogonal(bases, krylov):
    A, _, E, _ = reference.example1(30)
    E[:, 1] = E[:, 0] + 1e-11 * E[:, 1]
    best_answer(pdse.Lyapunov(A, source=E), (0, 2), rtol=1e-13, krylov=krylov, max_iterations=80)
    V = bases[-1]
    assert V.shape[1] > 30
    assert la.norm(V.T @ V - np.eye(V.shape[1]), 2) < 1e-13


def test_the_rational_space_is_smaller_than_the_extended():
    A, _, E, _ = reference.example1(100)
    extended, rational = (
        pdse.solve(pdse.Lyapunov(A, source=E), (0, 2), rtol=1e-10, krylov=krylov)
        .history[-1]
        .left_size
        for krylov in ("extended", "rational")
    )
    assert rational < 0.9 * extended


def test_the_tails_of_a_point_source_have_no_subnormal_products(bases):
    pdse.solve(pdse.Lyapunov(convection(5000, 0), np.eye(5000, 1)), (0, 1), rtol=1e-4)
    sizes = np.abs(bases[0][bases[0] != 0])
    assert np.finfo(float).tiny < sizes.min() ** 2 < 1e-250
