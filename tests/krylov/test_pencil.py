"""The pencil's products and solves, against dense ones."""

import numpy as np
import pytest
import scipy.linalg as la

import pdse
from descriptor_reference import stokes
from helpers import convection, mass_matrix, prepared, whole
from pdse.base.side import Side

pytestmark = pytest.mark.layout

A, BLOCK = convection(20, 5), np.random.default_rng(0).standard_normal((20, 3))


def opened(preparation):
    pencil = preparation.sides.own[Side.LEFT].pencil(preparation.context(), preparation.resources)
    pencil.choose_inner_product()
    return pencil


@pytest.mark.parametrize(("lean", "is_weighted"), [(0.0, True), (0.3, False)])
def test_products_and_solves(lean, is_weighted):
    M = mass_matrix(20, lean).toarray()
    with prepared(pdse.Lyapunov(A, BLOCK, mass=M)) as preparation:
        pencil = opened(preparation)
        mine, inner = BLOCK[pencil.A.rows], M if is_weighted else np.eye(20)
        assert pencil.is_weighted == is_weighted
        assert whole(pencil.apply(mine, transpose=True)) == pytest.approx(A.T @ BLOCK)
        assert whole(pencil.apply_form(mine)) == pytest.approx(inner @ la.solve(M, A @ BLOCK))
        assert whole(pencil.solve_shifted(3 + 0j, mine)) == pytest.approx(
            la.solve(3 * M - A, BLOCK)
        )
        exact = la.solve((2 + 9j) * M - A, BLOCK)
        solved = whole(pencil.solve_shifted(2 + 9j, mine + 0j))
        assert solved == pytest.approx(np.hstack([exact.real, exact.imag]))
        assert pencil.solvers.counts.factorizations == 3


def test_a_constrained_pencil_keeps_to_its_constraints():
    A, M, E = stokes(4, 5, outflow=True)
    with prepared(pdse.Lyapunov(A, E, mass=M)) as preparation:
        pencil, frame = opened(preparation), preparation.sides.own[Side.LEFT].frame
        x = pencil.confine(np.array(E[pencil.A.rows]))
        solved = pencil.solve_shifted(3 + 0j, 3 * pencil.apply_mass(x) - pencil.apply(x))
        assert whole(solved) == pytest.approx(whole(x))
        # With its pressure, a state's derivative has no divergence either.
        state, is_algebraic = whole(frame.restore(x)), M.diagonal() == 0
        rate = (
            np.where(is_algebraic[:, None], 0, A @ state)
            / np.where(is_algebraic, 1, M.diagonal())[:, None]
        )
        for velocity in (state, rate):
            assert (
                abs(A @ velocity)[is_algebraic].max() < 1e-11 * abs(velocity).max() * abs(A).max()
            )
