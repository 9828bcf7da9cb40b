"""Inputs in the forms that users have them."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from helpers import Small, convection, from_petsc, mass_matrix, relative_error, to_petsc

pytestmark = pytest.mark.parallel


@pytest.mark.layout
def test_a_lumped_mass_a_diagonal_core_and_a_dense_initial_value():
    small = Small()
    masses = [np.linspace(1, 2, one.shape[0]) for one in (small.A, small.B)]
    X0 = np.outer(np.logspace(-9, 0, len(masses[0])), masses[1]) + small.Z * 1e-9 @ small.W.T
    problem = small.problem(source=(small.E, [2, -1], small.F), initial=X0, mass=masses)
    assert "initial value of width 2" in repr(problem)
    source = small.E * [2, -1] @ small.F.T
    exact = reference.dense(small.A, small.B, source, 0.01, X0, list(map(np.diag, masses)))
    assert relative_error(pdse.solve(problem, (0, 0.01))[0], exact) < 1e-7


@pytest.mark.parametrize("phase", [1, np.exp(1j * np.arange(30))[:, None]])
def test_a_dense_covariance_keeps_its_small_rows(phase):
    Z = phase * np.logspace(-8, 8, 30)[:, None] * np.random.default_rng(0).standard_normal((30, 3))
    X = pdse.LowRank.from_array(Z * [1, 1, -1] @ Z.conj().T)
    assert X.left.shape == (30, 3)
    assert X.toarray() == pytest.approx(Z * [1, 1, -1] @ Z.conj().T, rel=1e-10, abs=0)
    assert "initial value of width 3" in repr(pdse.Lyapunov(-np.eye(30), initial=X))


@pytest.mark.layout
@pytest.mark.parametrize("given", [sp.csr_array, to_petsc])
def test_a_second_order_system(given):
    n = 9
    M, K, D = mass_matrix(n), -convection(n, 1, 0.1), np.linspace(0.5, 1, n)
    b, c = np.arange(1.0, n + 1), np.ones(n)
    model = pdse.first_order(M, D, given(K), b, c)
    A, B, C, E = (sp.csr_array(from_petsc(m) if given is to_petsc else m).toarray() for m in model)
    exact = c @ la.solve(-4 * M.toarray() + 2j * np.diag(D) + K.toarray(), b)
    assert (C @ la.solve(2j * E - A, B)).item() == pytest.approx(exact)
    small = pdse.control.balanced_truncation(model, tolerance=1e-9)
    response = small.C @ la.solve(2j * np.eye(small.order) - small.A, small.B)
    assert response.item() == pytest.approx(exact)


class NumpyMatrixOperator:
    __module__ = "pymor.operators.numpy"


@pytest.mark.parametrize(
    ("item", "message"),
    [
        (NumpyMatrixOperator(), r"type NumpyMatrixOperator. Pass its \.matrix"),
        ("A.mtx", "type str. Read the file with pdse.read_matrix"),
        (None, "is None. Pass a SciPy"),
        ({}, "type dict"),
        (2.0, "multiple of the identity"),
    ],
)
def test_a_wrong_type_is_named(item, message):
    with pytest.raises(pdse.InputError, match=message):
        pdse.Lyapunov(item, [1.0])


@pytest.mark.parametrize("product", [lambda x: -x, lambda x: np.eye(3) @ x, lambda x, y: x])
def test_a_function_that_is_no_function_of_time(product):
    with pytest.raises((pdse.InputError, ValueError, TypeError)) as caught:
        pdse.solve(pdse.Lyapunov(product, np.ones(3)), (0, 1))
    assert "LinearOperator" in str(caught.value) + "".join(getattr(caught.value, "__notes__", []))
