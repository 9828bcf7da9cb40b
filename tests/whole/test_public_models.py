"""Benchmark models. The values are a dense solver's, or published in the files."""

import numpy as np
import pytest
import scipy.io

import pdse
from helpers import solve_quietly

pytestmark = pytest.mark.parallel


@pytest.fixture
def rail(data):
    return scipy.io.loadmat(data / "rail/rail_1357.mat", spmatrix=False)


def norms(solution):
    return [X.norm() for X in solution]


def test_rail_with_its_mass(rail):
    problem = pdse.Lyapunov(rail["A"], source=rail["B"], mass=rail["E"])
    exact = [2.7035301293e-5, 9.2166035291e-5, 3.6040543546e-4]
    assert norms(pdse.solve(problem, (0, 4500), [2, 100, 4500])) == pytest.approx(exact, rel=1e-7)


def test_rail_without_its_mass(rail):
    solution = pdse.solve(pdse.Lyapunov(rail["A"], source=rail["B"]), (0, 4500))
    assert norms(solution) == pytest.approx([3.3091940274e-10], rel=1e-7, abs=0)


def test_rail_as_a_sylvester_equation(rail):
    A, E = rail["A"], rail["E"]
    problem = pdse.Sylvester(A, A, source=(rail["B"][:, :6], rail["C"].T), mass=(E, E))
    assert norms(pdse.solve(problem, (0, 4500))) == pytest.approx([646.13605920], rel=1e-6)


@pytest.mark.layout
def test_convection_diffusion(data):
    A, B = (pdse.read_matrix(data / f"convdiff/{name}25.mtx") for name in "AB")
    solution = pdse.solve(pdse.Lyapunov(A, source=B), (0, 1), [0.01, 1])
    assert norms(solution) == pytest.approx([5.8555230988e-2, 6.0957979690e-2], rel=1e-7)
    A.destroy()
    B.destroy()


@pytest.mark.parametrize(
    ("name", "t", "largest"),
    [
        ("heat-cont", 1, [1.1943174734e-3, 1.7481740421e-4]),
        ("pde", 0.005, [4.8516143191, 6.0472921346e-2]),
        ("build", 1, [1.4418364e-3, 1.3219899e-3]),
        pytest.param("iss", 1, [1.6684821e-3, 1.6439952e-3], marks=pytest.mark.slow),
        ("heat-cont", np.inf, [3.25545279e-2, 4.5659469e-3]),
        ("pde", np.inf, [5.3406377847, 7.9565784879e-2]),
        ("build", np.inf, [2.5035002e-3, 2.4284919e-3]),
        pytest.param("iss", np.inf, [5.79427354e-2, 5.79401067e-2], marks=pytest.mark.slow),
    ],
)
def test_hankel_singular_values(data, name, t, largest):
    model = scipy.io.loadmat(data / f"slicot/{name}.mat", spmatrix=False)
    P, Q = (
        solve_quietly(pdse.Lyapunov(A, source=E), (0, t))[-1].gather().factors()[0]
        for A, E in ((model["A"], model["B"]), (model["A"].T, model["C"].T))
    )
    values = np.linalg.svd(Q.T @ P, compute_uv=False)
    assert values[:2] == pytest.approx(largest, rel=2e-6)
    if t == np.inf:
        assert values[:4] == pytest.approx(np.sort(model["hsv"].ravel())[::-1][:4], rel=1e-5)


def test_a_singular_mass_matrix_is_refused(data):
    model = scipy.io.loadmat(data / "slicot/mna1.mat", spmatrix=False)
    with pytest.raises(pdse.InputError, match="mass matrix M is singular"):
        pdse.solve(pdse.Lyapunov(model["A"], source=model["B"], mass=model["E"]), (0, 1))
