"""Complex equations, against dense solvers in complex arithmetic."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator, splu

import pdse
from helpers import (
    ROOT,
    convection,
    mass_matrix,
    relative_error,
    run_pdse,
    stopped_and_resumed,
    summary_of,
    to_petsc,
)
from pdse.io.results import FORMAT_VERSION

pytestmark = pytest.mark.parallel

N, P = 120, 17
RNG = np.random.default_rng(0)


def random(*shape):
    return RNG.standard_normal(shape) + 1j * RNG.standard_normal(shape)


def H(matrix):
    return matrix.conj().T


A = sp.csr_array((1 + 0.5j) * convection(N, 3, 0.1) + 5j * sp.diags_array(np.linspace(0, 1, N)))
B = sp.csr_array((1 - 0.2j) * convection(P, -2, 0.1))
M = sp.csr_array(mass_matrix(N) + 0.1j * (sp.eye_array(N, k=1) - sp.eye_array(N, k=-1)))
E, F, Z, W, S = random(N, 2), random(P, 2), random(N, 1) / 9, random(P, 1), random(2, 2)


def dense(A, B, C, t, X0=0):
    """X(t) = Y + e^{tA} (X0 - Y) e^{tB}, for the steady state Y."""
    A, B = (sp.csr_array(one).toarray() for one in (A, B))
    Y = la.solve_sylvester(A, B, -C)
    return Y + la.expm(t * A) @ (X0 - Y) @ la.expm(t * B)


def gramian(t, matrix=A):
    return dense(matrix, H(matrix), E @ H(E), t)


@pytest.mark.trust
def test_sylvester_with_a_mass_and_an_initial_value():
    solution = pdse.solve(pdse.Sylvester(A, B, (E, S, F), (Z, W), (M, None)), (0, 1), [0.01, 1])
    inverse = la.inv(M.toarray())
    for t, X in zip(solution.t, solution, strict=True):
        assert relative_error(X, dense(inverse @ A, B, inverse @ E @ S @ H(F), t, Z @ H(W))) < 1e-7


@pytest.mark.trust
def test_a_lyapunov_solution_is_hermitian_and_has_its_true_rank():
    X, exact = pdse.solve(pdse.Lyapunov(A, E), (0, 1))[0], gramian(1)
    whole, (L, R) = X.toarray(), X.factors()
    assert relative_error(whole, exact) < 1e-7
    assert np.array_equal(whole, H(whole))
    assert X[3, 7] == np.conj(X[7, 3])
    assert L is R
    assert X.rank <= X.left.shape[1] <= np.linalg.matrix_rank(exact, 1e-13 * la.norm(exact, 2))


@pytest.mark.trust
def test_riccati():
    G = random(N, 2)
    X = pdse.solve(pdse.Riccati(A, E, (G, [1, 2])), (0, np.inf))[0]
    exact = la.solve_continuous_are(H(A.toarray()), G, E @ H(E), np.diag([1, 0.5]))
    assert relative_error(X, exact) < 1e-7


@pytest.mark.parametrize("kind", ["operator", "real petsc", "updated", "solver"])
def test_kinds_of_operators(kind):
    U, V, matrix, options = random(N, 1) / 5, random(N, 1) / 5, A, {}
    if kind == "solver":
        matrix = sp.csr_array(0.1 * A + 300j * sp.eye_array(N))  # which needs complex poles
        options["shifted_solver"] = lambda s, b: splu((s * sp.eye_array(N) - matrix).tocsc()).solve(
            b
        )
    given, matrix = {
        "real petsc": (to_petsc(A.real), A.real),
        "updated": (pdse.Updated(A, U, V), A + U @ H(V)),
    }.get(kind, (aslinearoperator(matrix), matrix))
    t = 1e-3 if kind == "operator" else 1
    assert (
        relative_error(
            pdse.solve(pdse.Lyapunov(given, E), (0, t), **options)[0], gramian(t, matrix)
        )
        < 1e-7
    )


def test_a_descriptor_system():
    masses, a = 1.0 * (np.arange(N) >= 5), A.toarray()
    lift = np.vstack([-la.solve(a[:5, :5], a[:5, 5:]), np.eye(N - 5)])
    small, source = a[5:] @ lift, E[5:] - a[5:, :5] @ la.solve(a[:5, :5], E[:5])
    X = pdse.solve(pdse.Lyapunov(A, E, mass=masses), (0, 1))[0]
    assert relative_error(X, lift @ dense(small, H(small), source @ H(source), 1) @ H(lift)) < 1e-7


@pytest.mark.layout
@pytest.mark.parametrize("what", ["S", "terms", pytest.param("functions", marks=pytest.mark.slow)])
def test_functions_of_time(what):
    a, b, e, f = 0.01 * A.real[:6, :6].toarray(), B[:4, :4].toarray() / 9, E[:6].real, F[:4].real
    shift = np.eye(6, k=1)

    def turning(t):
        return np.exp(5j * t)

    def left(t):
        return a + (what != "S") * turning(t) * shift

    def slope(t, x):
        X = x.reshape(6, 4)
        return (left(t) @ X + X @ b.real + turning(t) * e @ f.T).ravel()

    given = {"S": a, "terms": pdse.TimeVarying([(1, a), (turning, shift)]), "functions": left}[what]
    source = (lambda t: turning(t) * e, f) if what == "functions" else (e, turning, f)
    X = pdse.solve(pdse.Sylvester(given, b.real, source), (0, 0.5), rtol=1e-6)[0]
    exact = solve_ivp(slope, (0, 0.5), np.zeros(24, complex), rtol=1e-10, atol=1e-12).y[:, -1]
    assert relative_error(X, exact.reshape(6, 4)) < 5e-6


@pytest.mark.layout
@pytest.mark.slow
def test_stopped_resumed_saved_and_continued(folder):
    solution = stopped_and_resumed(pdse.Lyapunov(A, E), (0, 0.5), folder, dense_output=True)
    solution.save(folder / "r.h5")
    with h5py.File(folder / "r.h5") as file:
        assert file.attrs["format_version"] == FORMAT_VERSION
        stored = file["left"][()] @ file["core"][-1] @ H(file["right"][()])
    assert relative_error(stored, gramian(0.5)) < 1e-7
    middle = pdse.load(folder / "r.h5")(0.2)
    L, R = pdse.load(folder / "r.h5")[0].gather().factors()
    assert relative_error(L @ H(R), gramian(0.5)) < 1e-7
    assert relative_error(pdse.solve(pdse.Lyapunov(A, E, middle), (0.2, 1))[0], gramian(1)) < 1e-7


def test_the_stored_result():
    X = pdse.load(ROOT / "tests/fixtures/result-7-complex.h5")[0]
    assert X[0, 0] == pytest.approx(-1j * np.expm1(-3 + 1j) / (3 - 1j), rel=1e-8)


@pytest.mark.layout
def test_the_algebra_of_complex_factors():
    X = pdse.solve(pdse.Sylvester(B, 2 * B, (F, S, random(P, 2))), (0, 1))[0]
    Y, x, v = pdse.LowRank(W, [[2j]], F[:, :1]), X.toarray(), random(P, 3)
    L, R = X.gather().factors()
    pairs = [
        (X.T, x.T), (X.H, H(x)), (X.conj(), x.conj()), (2j * X / (1 + 1j), (1 + 1j) * x),
        ((X - Y).truncated(1e-14), x - 2j * W @ H(F[:, :1])), (L @ H(R), x),
        (X @ v, x @ v), (v.T @ X, v.T @ x), (v[:, 0] @ X, v[:, 0] @ x), (B @ X, B @ x),
        (X[2, :], x[2]), (X[:, 3], x[:, 3]), (np.array([X[2, 3], X.trace()]), [x[2, 3], x.trace()]),
        (X.singular_values(), la.svdvals(x)[: X.rank]), (np.array([X.norm()]), [la.norm(x)]),
    ]  # fmt: skip
    assert [at for at, pair in enumerate(pairs) if not relative_error(*pair) < 1e-12] == []


@pytest.mark.slow
def test_from_files_to_exports_and_pictures(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    np.savetxt(tmp_path / "E.txt", E)
    result, exact = tmp_path / "r.h5", gramian(1)
    files = ["--A", tmp_path / "A.mtx", "--source", tmp_path / "E.txt", "--output", result]
    summary = summary_of("solve", "--lyapunov", *files, "--t-span", 0, 1, ranks=2)
    assert summary["norm"] == pytest.approx([la.norm(exact)], rel=1e-7)
    for name, *more in (["x.mat"], ["x.petsc"], ["x.mtx"], ["x.csv", "--entry", 2, 5]):
        assert run_pdse("export", result, tmp_path / name, *more).returncode == 0
    stored = scipy.io.loadmat(tmp_path / "x.mat")
    assert relative_error(stored["left"] @ stored["core"][0] @ H(stored["right"]), exact) < 1e-7
    for name in ("x.petsc", "x_left.mtx"):
        assert np.array_equal(pdse.read_matrix(tmp_path / name), stored["left"])
    row = np.genfromtxt(tmp_path / "x.csv", delimiter=",", names=True)
    assert row["X_2_5_re"] + 1j * row["X_2_5_im"] == pytest.approx(exact[2, 5], rel=1e-6)
    assert run_pdse("plot", result, "--entry", 2, 5).returncode == 0


def test_what_is_refused():
    with pytest.raises(pdse.InputError, match="must be Hermitian"):
        pdse.Lyapunov(A, (E, 1j))
    with pytest.raises(pdse.InputError, match="takes real models"):
        pdse.control.lqr(A, E, E.T, (0, 1))
