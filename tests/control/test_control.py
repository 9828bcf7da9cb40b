"""pdse.control against dense solvers, SciPy's, and values on which other methods agree."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
from helpers import WORLD, caveats_allowed, convection, mass_matrix, relative_error, to_petsc
from pdse.control.feedback import kalman, lqr
from pdse.control.reduction import balanced_truncation
from pdse.io.results import open_result
from riccati_reference import dense_riccati

pytestmark = pytest.mark.parallel

RNG = np.random.default_rng(3)
A, M = convection(30, 6) + 15 * sp.eye_array(30), mass_matrix(30, 0.3)
B, C, F = RNG.standard_normal((30, 2)), RNG.standard_normal((3, 30)), RNG.standard_normal((1, 30))
R, ROOT_OF_Q = np.array([[2, 1], [1, 0.7]]), np.triu(np.ones((3, 3)))


@pytest.mark.layout
@pytest.mark.parametrize("kind", [np.asarray, pytest.param(to_petsc, marks=pytest.mark.slow)])
def test_a_regulator_over_time(kind):
    matrices = [kind(x) for x in (A.toarray(), B, C, F, M.toarray())]
    Q = ROOT_OF_Q.T @ ROOT_OF_Q
    regulator = lqr(*matrices[:3], (1, 1.5), Q, R, *matrices[3:], t_eval=[1, 1.4])
    Z = la.solve(M.T.toarray(), F.T)
    for t in (1, 1.013, 1.4, 1.49999, 1.5):
        X = dense_riccati(A, B, ROOT_OF_Q @ C, 1.5 - t, Z @ Z.T, M, R)
        assert relative_error(regulator.gain(t), la.solve(R, B.T) @ X @ M) < 1e-7
        assert relative_error(regulator.solution(t), X) < 1e-7
    assert regulator.solution.t.tolist() == [1.4, 1]
    for matrix in matrices if kind is to_petsc else ():
        matrix.destroy()


@pytest.mark.layout
def test_a_filter_over_time():
    estimator = kalman(A, B, C, (0, 0.4), Q=4, R=0.1, initial=F.T, mass=M)
    for t in (0, 1e-6, 0.123, 0.4):
        X = dense_riccati(A.T, C.T, 2 * B.T, t, F.T @ F, M.T, 0.1 * np.eye(3))
        assert relative_error(estimator.gain(t), M @ X @ C.T / 0.1) < 1e-7


@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
def test_steady_gains_are_scipys(wrap):
    dense, mass = A.toarray(), M.toarray()
    X = la.solve_continuous_are(dense, B, C.T @ C, R, mass)
    K = lqr(wrap(A), B, C, (0, np.inf), R=R, mass=wrap(M)).gain()
    assert relative_error(K, la.solve(R, B.T) @ X @ mass) < 1e-7
    X = la.solve_continuous_are(dense.T, C[:1].T, B @ B.T, 1, mass.T)
    L = kalman(wrap(A), B, C[0], (0, np.inf), mass=wrap(M)).gain(7.0)
    assert relative_error(L, mass @ X @ C[:1].T) < 1e-7


PLANTS = {
    "motor": ([[0, 1, 0], [0, -10, 1], [0, -0.02, -2]], [0, 0, 2], [1, 0, 0]),
    "lag": ([[0, 1, 0], [0, 0, 1], [0, 0, -10]], [0, 0, 10], [1, 0, 0]),
    "six integrators": (np.eye(6, k=1), np.eye(6)[-1], np.eye(6)[0]),
    "leaking integrators": (np.eye(3, k=1) - 1e-8 * np.eye(3), [0, 0, 1], [1, 0, 0]),
    "cart and pole": (
        np.diag([1, -1, 1], 1) + np.diag([0, 0, 11], -1),
        [0, 1, 0, -1],
        [1, 0, 1, 0],
    ),
    "flexible body": (la.block_diag(np.eye(2, k=1), [[0, 1], [-1e4, -10]]), [0, 1] * 2, [1, 0] * 2),
    "rod and body": (
        la.block_diag(convection(60, 0).toarray(), np.eye(2, k=1)),
        [1] * 62,
        [1] * 62,
    ),
}


@pytest.mark.parametrize("name", PLANTS)
def test_plants_with_integrators(name):
    A, B, C = (np.array(matrix, float) for matrix in PLANTS[name])
    for R in (1e-4, 1, 1e6):
        X = la.solve_continuous_are(A, B[:, None], np.outer(C, C), R)
        assert relative_error(lqr(A, B, C, (0, np.inf), R=R).gain()[0], B @ X / R) < 1e-6


class MatrixOperator:
    """As pyMOR has them."""

    source = range = None

    def __init__(self, matrix):
        self.matrix = matrix

    def assemble(self):
        return self


def test_model_objects():
    expected = lqr(A, B, C, (0, np.inf), mass=M).gain()
    for wrap in (lambda matrix: matrix, MatrixOperator):
        model = SimpleNamespace(**dict(zip("ABCE", map(wrap, (A, B, C, M)), strict=True)))
        assert np.array_equal(lqr(model, (0, np.inf)).gain(), expected)
    with pytest.raises(pdse.InputError, match="discrete time"):
        kalman(SimpleNamespace(A=A, B=B, C=C, dt=0.1), t_span=(0, 1))


@pytest.mark.layout
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": np.ones((2, 2))}, "R is singular"),
        ({"R": 0}, "R is singular"),
        ({"R": [[1, 1], [0, 1]]}, "R must be symmetric"),
        ({"R": np.eye(3)}, r"R has shape \(3, 3\)"),
        ({"Q": np.eye(2)}, r"Q has shape \(2, 2\)"),
        ({"B": B.T}, "B has shape 2 x 30.*Transpose"),
        ({"C": C.T}, "C has shape 30 x 3.*Transpose"),
        ({"terminal": np.ones(4)}, "terminal has 4 entries"),
        ({"mass": np.eye(4)}, "mass has shape 4 x 4"),
        ({"t_span": (1, 0)}, "must run forwards"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(pdse.InputError, match=message):
        lqr(**{"A": A, "B": B, "C": C, "t_span": (0, 1)} | changes)


def test_a_time_that_has_no_gain():
    regulator = lqr(A, B, C, (0, 0.01))
    for t, message in ((0.02, "outside the span"), (None, "depends on time"), ("0", "one real")):
        with pytest.raises(pdse.InputError, match=message):
            regulator.gain(t)


def transfer(A, B, C, M, frequencies):
    return np.array([C @ la.solve(1j * w * M - A, B) for w in frequencies])


@pytest.mark.layout
@pytest.mark.parametrize(("speed", "lean"), [(0, 0.0), (6, 0.3)])
def test_balanced_truncation(speed, lean):
    A, M = convection(30, speed).toarray(), mass_matrix(30, lean).toarray()
    reduced = balanced_truncation(sp.csr_array(A), B, C, tolerance=1e-3, mass=sp.csr_array(M))
    flow, inputs = la.solve(M, A), la.solve(M, B)
    P = la.solve_continuous_lyapunov(flow, -inputs @ inputs.T)
    Q = la.solve_continuous_lyapunov(flow.T, -C.T @ C)
    values, order = np.sqrt(np.sort(np.abs(la.eigvals(P @ Q)))[::-1]), reduced.order
    assert reduced.hankel_values[:order] == pytest.approx(values[:order], rel=1e-5)
    assert reduced.error_bound <= 1e-3 * values[0] < reduced.error_bound + 2 * values[order - 1]
    frequencies = np.geomspace(0.1, 1e5, 40)
    small = transfer(reduced.A, reduced.B, reduced.C, np.eye(order), frequencies)
    error = np.linalg.norm(transfer(A, B, C, M, frequencies) - small, 2, axis=(1, 2)).max()
    assert values[order] / 2 < error < reduced.error_bound


@pytest.mark.layout
def test_the_gramians_of_a_symmetric_model_share_their_factorizations():
    A, rng = convection(1500, 0), np.random.default_rng(0)
    B, C = rng.random((1500, 1)), rng.random((1, 1500))
    together = balanced_truncation(A, B, C, order=5, rtol=1e-7).gramians
    apart = [pdse.solve(pdse.Lyapunov(A, E), (0, np.inf), rtol=1e-7) for E in (B, C.T)]
    assert together[1].stats.factorizations < sum(one.stats.factorizations for one in apart)
    assert all(
        (a[-1] - b[-1]).norm() < 1e-6 * b[-1].norm() for a, b in zip(together, apart, strict=True)
    )


def public_model(data, name):
    if name == "convdiff":
        A, B, C = (scipy.io.mmread(data / f"convdiff/{x}25.mtx", spmatrix=False) for x in "ABC")
        return SimpleNamespace(A=A, B=B, C=C)
    stored = scipy.io.loadmat(data / f"{name}.mat", spmatrix=False)
    return SimpleNamespace(**{key: stored[key] for key in "ABCE" if key in stored})


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "t", "norms"),
    [
        slow("rail/rail_371", 4500, [6.8345214e-2, 2.0236856e9, 7.0410112e-2, 2.0260414e9]),
        slow("rail/rail_1357", 4500, [4.2796795e-2, 8.3701185e9, 4.3856076e-2, 8.3770180e9]),
        slow("rail/rail_5177", 4500, [2.5488671e-2, 3.4441185e10, 2.6007011e-2, 3.4464596e10]),
        pytest.param(
            "convdiff", 0.01, [4.7779110, 4.1922934, 6.7128671, 7.8000577], marks=pytest.mark.layout
        ),
        slow("slicot/iss", 1, [2.8780088e-5, 6.9392618e-3, 1.0940626e-4, 2.2063025e-2]),
        ("slicot/build", 1, [8.5057541e-3, 48.630801, 9.9514601e-3, 61.736483]),
    ],
)
def test_public_models(data, name, t, norms):
    model, found = public_model(data, name), []
    for end in (t, np.inf):
        with caveats_allowed():
            regulator = lqr(model, (0, end))
        found += [la.norm(regulator.gain(0)), regulator.solution[-1].norm()]
    assert found == pytest.approx(norms, rel=5e-7)


def test_gains_come_back_from_the_result_file(folder):
    regulator = lqr(A, B, C, (0, 0.1), mass=M)
    regulator.save(folder / "r.h5", [0, 0.03, 0.1])
    pdse.load(folder / "r.h5").save(folder / "again.h5")
    with open_result(folder / "again.h5") as result:
        stored = result.gains(slice(None))
    assert relative_error(stored, np.array([regulator.gain(t) for t in (0, 0.03, 0.1)])) < 1e-8
    WORLD.Barrier()
