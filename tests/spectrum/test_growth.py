"""Modes that grow, seen by the basis or not, and stable operators that amplify."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
import reference
from helpers import (
    RAMP,
    L,
    assert_right,
    best_answer,
    convection,
    solve_quietly,
)

pytestmark = pytest.mark.trust


def far_instability(n=200):
    x = np.linspace(0, 1, n)
    return convection(n, 0) / 100 + sp.diags_array(np.where(x > 0.8, 10.0, -10)), 1.0 * (x < 0.1)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator], ids=["matrix", "operator"])
def test_growth_far_from_the_source(form):
    A, E = far_instability()
    solution = best_answer(pdse.Lyapunov(form(A), source=E), (0, 5))
    assert not solution.converged or solution[-1].norm() == pytest.approx(1.06e7, rel=1e-2)
    with pytest.raises(pdse.InputError, match="no steady state"):
        pdse.solve(pdse.Lyapunov(form(A), source=E), (0, np.inf))


def test_such_growth_does_no_harm_over_a_short_span():
    A, E = far_instability()
    assert_right(
        pdse.solve(pdse.Lyapunov(A, source=E), (0, 0.5)), reference.dense(A, A, np.outer(E, E), 0.5)
    )


@pytest.mark.layout
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator], ids=["matrix", "operator"])
@pytest.mark.parametrize("t", [50, np.inf])
def test_a_growing_part_that_the_source_cannot_reach(t, form):
    stable, unstable = convection(90, 3), convection(40, 0) / 100 + 30 * sp.eye_array(40)
    A = sp.block_array([[unstable, None], [sp.csr_array(np.eye(90, 40)), stable]])
    E = np.linspace(1, 2, 90)
    solution = pdse.solve(pdse.Lyapunov(form(A), source=np.r_[np.zeros(40), E]), (0, t))
    exact = la.solve_continuous_lyapunov(stable.toarray(), -np.outer(E, E))
    assert_right(solution, np.pad(exact, (40, 0)))


@pytest.mark.layout
def test_an_oscillation_that_grows_unseen():
    A = sp.lil_array(sp.block_diag([convection(100, 0), [[2, 40], [-40, 2]]]))
    A[100, 50] = 1e-14
    E = np.r_[np.ones(100), 0, 0]
    assert not best_answer(pdse.Lyapunov(A, source=E), (0, 20)).converged
    with pytest.raises(pdse.InputError, match=r"no steady state.*real part 2,"):
        pdse.solve(pdse.Lyapunov(A, source=E), (0, np.inf))


def amplifier(growth):
    """u_xx - 2 u_x + growth u, which is stable, but amplifies what it carries downstream."""
    h = 0.3
    bands = [1 / h**2 + 1 / h, growth - 2 / h**2, 1 / h**2 - 1 / h]
    return sp.diags_array(bands, offsets=[-1, 0, 1], shape=(400, 400)), np.eye(400, 1, -29)


@pytest.mark.parametrize("t", [400, np.inf])
def test_a_convective_amplifier(t):
    A, E = amplifier(0.3)
    assert_right(
        solve_quietly(pdse.Lyapunov(A, source=E), (0, t)), reference.dense(A, A.T, E @ E.T, 400)
    )


@pytest.mark.slow
def test_a_stronger_amplifier_is_not_called_unstable():
    A, E = amplifier(0.5)
    try:
        solution = solve_quietly(pdse.Lyapunov(A, source=E), (0, np.inf))
    except pdse.NotConverged as error:
        solution, message = error.solution, str(error)
    if solution.converged:
        assert_right(solution, reference.dense(A, A.T, E @ E.T, 400), 1e-4)
    else:
        assert "too non-normal" in message


@pytest.mark.slow
def test_faint_growth_beside_a_stiff_operator_without_entries():
    A = aslinearoperator(sp.block_diag([convection(400, 0), [[40]]]))
    assert not best_answer(pdse.Lyapunov(A, source=np.r_[np.ones(400), 1e-15]), (0, 1.5)).converged


def test_heat_that_is_conserved_gets_a_true_reason():
    neumann = L + sp.diags_array(np.r_[51.0**2, np.zeros(48), 51.0**2])
    with pytest.raises(pdse.InputError, match=r"zero to rounding.*limit that depends on X\(t0\)"):
        pdse.solve(pdse.Lyapunov(neumann, initial=RAMP), (0, np.inf))


def test_the_rail_with_the_wrong_sign_stops_early(data):
    rail = scipy.io.loadmat(data / "rail/rail_1357.mat", spmatrix=False)
    with pytest.raises(pdse.NotConverged, match=r"backwards.*right sign") as caught:
        pdse.solve(pdse.Lyapunov(rail["A"], source=rail["B"], mass=rail["E"]), (4500, 0))
    assert caught.value.solution.iterations < 10


def test_a_nonsymmetric_blow_up_stops_early():
    A, _, E, _ = reference.example1(30)
    with pytest.raises(pdse.NotConverged, match="right sign") as caught:
        pdse.solve(pdse.Lyapunov(-A, source=E), (0, 2))
    assert caught.value.solution.iterations < 30
