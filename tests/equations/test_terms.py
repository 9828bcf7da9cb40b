"""Equations with terms N X P, against their Kronecker form and its Neumann series."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

import pdse
import terms_sweep
from helpers import (
    WORLD,
    assert_right,
    convection,
    mass_matrix,
    on_root,
    relative_error,
    run_pdse,
    stopped_and_resumed,
    to_petsc,
    uneven,
)
from terms_sweep import dense

SIZE, STEADY = 200, (0, np.inf)
RNG = np.random.default_rng(0)
A, B, M = convection(SIZE, 3), convection(5, -3), mass_matrix(SIZE, 0.2)
N, P = sp.diags_array(np.linspace(1, 3, SIZE)), sp.csr_array(RNG.random((5, 5)))
E, F = RNG.random((SIZE, 2)), RNG.random((5, 2))


def series(A, terms, source, M=None):
    """Of a Lyapunov equation's steady state."""
    M = sp.eye_array(A.shape[0]) if M is None else M
    values, vectors = la.eig(la.solve(M.toarray(), A.toarray()))
    to_modes, X, step = la.inv(M @ vectors), np.zeros(A.shape), 1.0
    while la.norm(step) > 1e-11 * la.norm(X):
        defect = A @ X @ M.T + M @ X @ A.T + source @ source.T
        defect = (
            to_modes @ (defect + sum(one @ X @ one.conj().T for one in terms)) @ to_modes.conj().T
        )
        X = X + (step := -vectors @ (defect / (values[:, None] + values.conj())) @ vectors.conj().T)
    return X


def integrated(A, N, source, end):
    def slope(t, flat):
        X = flat.reshape(N.shape)
        return (A(t) @ X + X @ A(t).T + N @ X @ N.T + source(t)).ravel()

    found = solve_ivp(slope, (0, end), np.zeros(N.size), "DOP853", [end], rtol=1e-10, atol=1e-22)
    return found.y.reshape(N.shape)


@pytest.mark.layout
@pytest.mark.parametrize("t", [0.1, np.inf])
def test_a_sylvester_equation_with_masses(t):
    small, Z = slice(90), E[:90, :1]
    a, m, n, e = convection(90), mass_matrix(90, 0.2), sp.csr_array(N)[small, small], E[small]
    terms, mass = [(n, P), (m, -P.T)], (m, mass_matrix(5))
    given = [(to_petsc(n), P), (aslinearoperator(m), -P.T)]
    problem = pdse.Sylvester(to_petsc(a, uneven(90)), B, (e, F), (Z, F[:, :1]), mass, terms=given)
    solution = pdse.solve(problem, (0, t), rtol=1e-6)
    assert_right(solution, dense(a, B, terms, e @ F.T, t, Z @ F[:, :1].T, mass), 1e-5)
    assert len(solution[0].left) == uneven(90)[WORLD.rank]


@pytest.mark.layout
def test_a_lyapunov_equation_and_its_own_residual():
    solution = pdse.solve(pdse.Lyapunov(A, E, mass=M, terms=[N]), STEADY)
    assert_right(solution, series(A, [N], E, M))
    assert solution.history[-1].left_size < 0.7 * SIZE
    X = solution[0].toarray()
    residual = la.norm(A @ X @ M.T + M @ X @ A.T + N @ X @ N.T + E @ E.T) / la.norm(E @ E.T)
    assert solution.residual == pytest.approx(residual, rel=0.3)


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["low rank", "update", "products", "complex", "units"])
def test_kinds_of_terms(form):
    U, V, operator, source = E / 10, E[::-1] / 10, A, E
    given, exact = {
        "low rank": lambda: (pdse.LowRank(U, np.diag([1, -0.5]), V), U * [1, -0.5] @ V.T),
        "update": lambda: (pdse.Updated(N, U, V), N + U @ V.T),
        "products": lambda: (sp.linalg.LinearOperator(N.shape, N.dot, dtype=float), N),
        "complex": lambda: [N + 1j * sp.eye_array(SIZE, k=1)] * 2,
        "units": lambda: (N, N),
    }[form]()
    expected, units = series(A, [exact], E), np.ones(SIZE)
    if form == "units":
        units = 2.0 ** np.random.default_rng(1).integers(-20, 20, SIZE)
        operator, source = units[:, None] * A / units, units[:, None] * E
    X = pdse.solve(pdse.Lyapunov(operator, source, terms=[given]), STEADY)[0].toarray()
    assert relative_error(X / units / units[:, None], expected) < 1e-6


def test_the_certificate_counts_the_terms():
    def width(term):
        return pdse.solve(pdse.Lyapunov(A, E, terms=[term]), STEADY).history[0].left_size

    at_the_end = sp.diags_array(1.0 * (np.arange(SIZE) == 0))
    assert width(N) == 2
    assert width(1.5 * SIZE * at_the_end) == 3  # with the pilot's column


@pytest.mark.trust
@pytest.mark.parametrize("link", [1.0, 1e-14])
def test_instability_in_mean_square_is_refused_however_faintly_it_is_excited(link):
    both = sp.lil_array(sp.block_diag([A, convection(50, 2)]))
    both[SIZE + 25, 0] = link
    noise = sp.diags_array(np.r_[np.zeros(SIZE), np.full(50, 5.0)])
    problem = pdse.Lyapunov(both, np.r_[E[:, 0], np.zeros(50)], terms=[noise])
    with pytest.raises(pdse.InputError, match=r"unstable in mean square.*rate 3\.2"):
        pdse.solve(problem, STEADY)


def test_terms_may_stabilize_or_destabilize_a_sylvester_equation():
    n, p = 4 * sp.eye_array(SIZE), 7 * sp.eye_array(5)
    assert_right(
        pdse.solve(pdse.Sylvester(A + 5 * n, B, (E, F), terms=[(n, -p)]), STEADY),
        la.solve_sylvester((A - 2 * n).toarray(), B.toarray(), -E @ F.T),
    )
    with pytest.raises(pdse.InputError, match="the equation is unstable, "):
        pdse.solve(pdse.Sylvester(A, B, (E, F), terms=[(n, p)]), STEADY)


@pytest.mark.slow
@pytest.mark.trust
def test_noise_that_grows_from_a_faint_link_is_followed():
    both = la.block_diag(convection(32).toarray(), -1)
    both[32, 0] = 1e-2
    noise, source = sp.diags_array(np.r_[np.zeros(32), 6.0]), np.r_[np.ones(32), 0][:, None]
    solution = pdse.solve(pdse.Lyapunov(both, source, terms=[noise]), (0, 0.9), rtol=1e-5)
    exact = integrated(lambda t: both, noise.toarray(), lambda t: source @ source.T, 0.9)
    assert_right(solution, exact, 1e-4)


@pytest.mark.parametrize("end", [0.3, -0.01])
def test_with_matrices_that_depend_on_time(end):
    a, n, e = convection(12).toarray(), np.random.default_rng(2).random((12, 12)), E[:12]

    problem = pdse.Lyapunov(lambda t: (1 + t) * a, (e, np.cos), terms=[n])
    solution = pdse.solve(problem, (0, end), dense_output=True)
    exact = integrated(lambda t: (1 + t) * a, n, lambda t: np.cos(t) * e @ e.T, end / 2)
    assert relative_error(solution(end / 2), exact) < 1e-7


def test_dirichlet_rows_stay_zero():
    def with_rows(matrix, value):
        return sp.block_diag([sp.csr_array([[value]]), matrix], format="csr")

    source = np.r_[np.zeros((1, 2)), E]
    problem = pdse.Lyapunov(with_rows(A, 1), source, mass=with_rows(M, 0), terms=[with_rows(N, 1)])
    assert_right(pdse.solve(problem, STEADY), np.pad(series(A, [N], E, M), (1, 0)))


@pytest.mark.parallel
def test_it_resumes_but_not_for_other_terms(folder):
    solution = stopped_and_resumed(pdse.Lyapunov(A, E, terms=[N]), STEADY, folder, polls=25)
    assert_right(solution, series(A, [N], E))
    other = pdse.Lyapunov(A, E, terms=[N / 2])
    with pytest.raises(pdse.InputError, match="a term of A differs"):
        pdse.solve(other, STEADY, checkpoint=folder / "checkpoint", resume=True)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_the_sweep(seed):
    result = terms_sweep.run(seed)
    assert result.converged == result.is_solvable
    assert not result.is_wrong


@pytest.mark.layout
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"terms": N}, {}, "a list of matrices"),
        ({"terms": [P]}, {}, "N1 has shape 5 x 5, but A has"),
        ({"terms": [np.cos]}, {}, "N1 must be a constant"),
        ({"terms": [np.nan * N]}, {}, "N1.*NaN"),
        ({"mass": np.arange(SIZE)}, {}, "needs a regular one"),
        ({}, {"t_eval": [1, np.inf]}, "apart"),
        ({}, {"error_bound": True}, "error_bound does not work"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(pdse.Lyapunov(A, E, **{"terms": [N]} | change), STEADY, **options)


@pytest.mark.slow
def test_from_files(folder):
    on_root(scipy.io.savemat, folder / "m.mat", {"A": A, "B": B, "E": E, "F": F, "N": N, "P": P})
    command = "solve --A m.mat:A --B m.mat:B --source m.mat:E m.mat:F --terms m.mat:N m.mat:P"
    for one in (f"{command} --t-span 0 inf -o x.h5", "info x.h5"):
        done = run_pdse(*one.split(), cwd=folder)
        assert done.returncode == 0, done.stderr
    assert_right(pdse.load(folder / "x.h5"), dense(A, B, [(N, P)], E @ F.T))


def test_an_initial_value_must_die_out_too():
    both, start = sp.block_diag([A, sp.csr_array([[-1.0]])]), np.eye(SIZE + 1)[-1]
    parts = {"source": np.r_[E[:, 0], 0], "terms": [sp.diags_array(2 * start)]}
    assert pdse.solve(pdse.Lyapunov(both, **parts), STEADY).converged
    with pytest.raises(pdse.InputError, match="unstable in mean square"):
        pdse.solve(pdse.Lyapunov(both, initial=start, **parts), STEADY)


def test_no_source_gives_zero():
    assert pdse.solve(pdse.Lyapunov(A, 0 * E, terms=[N]), STEADY)[0].norm() == 0


@pytest.mark.slow
def test_a_term_that_damps_strongly_takes_no_short_steps():
    a, e, terms = convection(20), E[:20], [(-1e4 * sp.diags_array(np.linspace(0, 3, 20)), P.T @ P)]
    solution = pdse.solve(pdse.Sylvester(a, B, (e, F), terms=terms), (0, 0.2), rtol=1e-6)
    assert_right(solution, dense(a, B, terms, e @ F.T, 0.2), 1e-5)
