"""Riccati equations against a dense solver and closed forms, with each trap of the small solver."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

import pdse
import reference
from helpers import (
    assert_matches,
    assert_right,
    best_answer,
    caveats_allowed,
    convection,
    in_two_tiers,
    mass_matrix,
    relative_error,
    solve_quietly,
)
from riccati_reference import dense_riccati

pytestmark = pytest.mark.parallel


@dataclass
class Equation:
    A: object
    E: object
    P: object
    W: object = 1.0
    Z: object = None
    M: object = None

    @classmethod
    def random(cls, A, **parts):
        rng = np.random.default_rng(0)
        return cls(A, *(rng.standard_normal((A.shape[0], 2)) for _ in "EP"), **parts)

    def problem(self):
        return pdse.Riccati(self.A, self.E, (self.P, self.W), self.Z, self.M)

    def exact(self, t):
        X0 = None if self.Z is None else self.Z @ self.Z.T
        W = self.W * np.eye(self.P.shape[1]) if np.isscalar(self.W) else self.W
        mass = None if self.M is None else self.M.T
        return dense_riccati(self.A.T, self.P, self.E.T, t, X0, mass, np.linalg.inv(W))


def scalar(a, q, s, x0=0.0):
    """x' = 2 a x + q - s x^2."""
    one = np.ones((1, 1))
    return pdse.Riccati(a * one, (one, q), (one, s), (one, x0))


def rod(n, growth):
    """Its modes are sin(j pi x), with the rates growth - (j pi)^2, nearly."""
    x = np.arange(1, n + 1) / (n + 1)
    modes = np.sin(np.pi * np.outer(x, np.arange(1, 5)))
    return convection(n, 0) + growth * sp.eye_array(n), x[:, None], modes


@pytest.mark.layout
@pytest.mark.parametrize(
    ("lean", "growth", "krylov"),
    [
        (None, 60, "auto"),
        (0.0, 60, "extended"),
        (0.3, 60, "block"),
        (0.0, 0, "auto"),
        (0.3, 0, "auto"),
    ],
)
def test_masses_initial_values_and_unstable_operators(lean, growth, krylov):
    M = None if lean is None else mass_matrix(40, lean)
    A = convection(40, 5) + growth * (sp.eye_array(40) if M is None else M)
    equation = Equation.random(
        A, W=np.array([[2, 1], [1, 3]]), Z=np.linspace(0, 1, 40)[:, None], M=M
    )
    solution = pdse.solve(equation.problem(), (0, np.inf), [1e-5, 0.02, 0.5, np.inf], krylov=krylov)
    assert_matches(solution, equation.exact)
    assert all(np.array_equal(X.core, X.core.T) for X in solution)


@pytest.mark.parametrize("t", [2e-3, np.inf])
def test_a_basis_much_smaller_than_n(t):
    equation = Equation.random(reference.example1(16)[0], W=30.0)
    equation.E = equation.E[:, :1]
    solution = pdse.solve(equation.problem(), (0, t))
    assert_right(solution, equation.exact(t))
    assert solution.history[-1].left_size < 256 / 4


@pytest.mark.parametrize(("W", "t"), in_two_tiers([1e6, 1e12], [1e-3, 10, np.inf]))
def test_strong_feedback(W, t):
    equation = Equation.random(convection(30), W=W)
    solution = solve_quietly(equation.problem(), (0, t))
    X, exact = solution[-1].toarray(), equation.exact(t if t < 1 else np.inf)
    assert_right(solution, exact)
    assert relative_error(X @ equation.P, exact @ equation.P) < 1e-5


def test_the_reported_residual_has_the_quadratic_term():
    equation = Equation.random(convection(60), W=1e14)
    equation.P = equation.P[:, :1]
    solution = best_answer(equation.problem(), (0, np.inf), rtol=1e-13)
    left, core = (np.longdouble(part) for part in (solution[-1].gather().left, solution[-1].core))
    X, Q = left @ core @ left.T, equation.E @ equation.E.T
    half, gain = equation.A.toarray() @ X, X @ equation.P
    true = la.norm((half + half.T - 1e14 * gain @ gain.T + Q).astype(float)) / la.norm(Q)
    assert true / 10 < solution.residual < 10 * true
    assert solution.history[-1].residual < true / 10


@pytest.mark.parametrize("share", [1e-3, 1e-7])
def test_an_unstable_mode_that_the_source_barely_excites(share):
    A, x, modes = rod(24, 30)
    modes, weights = modes / la.norm(modes, axis=0), np.array([[share], [1], [2], [3]])
    # X stays among four modes, in whose coordinates the dense solver has no cancellation.
    inside = Equation(np.diag(np.diag(modes.T @ A @ modes)), weights, modes.T @ x)
    solution = pdse.solve(pdse.Riccati(A, modes @ weights, x), (0, 3), [0.2, 0.6, 0.9, 1.1, 3])
    assert_matches(solution, lambda t: modes @ inside.exact(t) @ modes.T)


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0, 3])
def test_a_barely_excited_mode_beside_a_source_that_excites_all_others(speed):
    A = convection(60, speed) + 30 * sp.eye_array(60)
    values, left = la.eig(A.toarray().T)
    w, x = left[:, np.argmax(values.real)].real[:, None], rod(60, 0)[1]
    equation = Equation(A, x - (1 - 1e-4) * w @ (w.T @ x), 1 - x)
    solution = pdse.solve(equation.problem(), (0, 2), [0.3, 0.6, 2])
    assert_matches(solution, equation.exact, 1e-6)
    assert solution.history[-1].left_size < 45


@pytest.mark.parametrize(
    ("n", "krylov"),
    [
        (24, "block"),
        pytest.param(330, "auto", marks=[pytest.mark.layout, pytest.mark.slow]),
        pytest.param(330, "block", marks=pytest.mark.slow),
    ],
)
def test_the_steady_state_stabilizes_a_mode_that_the_source_misses(n, krylov):
    A, x, _ = rod(n, 50)  # two modes grow, of which the source misses the odd one
    equation = Equation(A, x * (1 - x), x)
    assert_right(
        solve_quietly(equation.problem(), (0, np.inf), krylov=krylov), equation.exact(np.inf)
    )


@pytest.mark.slow
@pytest.mark.parametrize("spin", [0, 7])
def test_double_and_complex_unstable_modes_in_rows_that_nothing_reaches(spin):
    hidden = la.block_diag(*2 * [[[2, spin], [-spin, 2]]]) if spin else 2 * np.eye(3)
    A = sp.block_diag([convection(320), hidden], "csr")
    P = np.random.default_rng(0).standard_normal((A.shape[0], 3))
    equation = Equation(A, 1.0 * (np.arange(A.shape[0]) < 320)[:, None], P)
    assert_right(solve_quietly(equation.problem(), (0, np.inf)), equation.exact(np.inf))


@pytest.mark.slow
def test_an_unstable_oscillation_that_hides_among_stable_ones():
    rates = [(-1 - 0.3 * j, 3.0 * j) for j in range(1, 161)] + [(5.0, 100.0)]
    equation = Equation.random(
        sp.block_diag([sp.csr_array([[a, w], [-w, a]]) for a, w in rates], "csr")
    )
    equation.E[-2:] = 0
    assert_right(pdse.solve(equation.problem(), (0, np.inf)), equation.exact(np.inf))


def test_without_a_source_the_unstable_modes_are_mirrored():
    A, x, _ = rod(30, 50)
    X = pdse.solve(pdse.Riccati(A, quadratic=x), (0, np.inf))[-1].toarray()
    closed, values = la.eigvals(A.toarray() - X @ x @ x.T), la.eigvalsh(A.toarray())
    assert np.sort(closed.real) == pytest.approx(np.sort(-np.abs(values)), rel=1e-8)


def test_a_time_at_which_rounding_decides_is_not_converged():
    A, x, _ = rod(24, 50)
    with pytest.raises(pdse.NotConverged, match="rounding decides"):
        pdse.solve(pdse.Riccati(A, x * (1 - x), x), (0, 5))


@pytest.mark.layout
@pytest.mark.parametrize("n", [24, pytest.param(330, marks=pytest.mark.slow)])
def test_a_system_that_cannot_be_stabilized(n):
    A, x, _ = rod(n, 50)
    problem = pdse.Riccati(A, x, x * (1 - x))
    with pytest.raises(pdse.InputError, match=r"not stabilizable: A has the eigenvalue 10\.[57]"):
        pdse.solve(problem, (0, np.inf))
    with pytest.raises(pdse.NotConverged, match=r"overflows.*not stabilizable"):
        pdse.solve(problem, (0, 100))


def test_marginal_modes():
    A, position, speed = np.array([[0, 0], [1.0, 0]]), np.array([1.0, 0]), np.array([0, 1.0])
    X = pdse.solve(pdse.Riccati(A, position, speed), (0, np.inf))[-1]
    assert relative_error(X, np.array([[2**0.5, 1], [1, 2**0.5]])) < 1e-12
    with pytest.raises(pdse.InputError, match="eigenvalue 0 on the imaginary axis"):
        pdse.solve(pdse.Riccati(A, speed, speed), (0, np.inf))
    with pytest.raises(pdse.InputError, match="not stabilizable"):
        pdse.solve(pdse.Riccati(A, position, position), (0, np.inf))


def test_the_tangent_and_its_escape():
    solution = pdse.solve(scalar(0, 1, -1), (0, 1.57), [0.5, 1.57])
    assert [X[0, 0] for X in solution] == pytest.approx(np.tan([0.5, 1.57]), rel=1e-10)
    for end in (1.58, 3.2, 100):  # the flow's formula is finite again beyond each pole
        with pytest.raises(pdse.InputError, match=r"escapes to infinity at t = 1\.5708"):
            pdse.solve(scalar(0, 1, -1), (0, end))
    with pytest.raises(pdse.InputError, match=r"at t = 0\.429204"):
        pdse.solve(scalar(0, 1, -1), (2, 0))
    with pytest.raises(pdse.InputError, match=r"at t = 1\.5708"):
        pdse.solve(scalar(0, lambda t: 1.0, -1), (0, 3))
    with pytest.raises(pdse.InputError, match=r"Hamiltonian has the eigenvalues \+-1i"):
        pdse.solve(scalar(0, 1, -1), (0, np.inf))


def test_an_initial_value_puts_off_the_escape():
    X = pdse.solve(scalar(0, 1, -1, -100), (0, 3))[-1]
    assert X[0, 0] == pytest.approx(np.tan(3 - np.arctan(100)), rel=1e-9)


@pytest.mark.layout
def test_an_indefinite_term_up_to_its_escape():
    A, x, _ = rod(60, 0)
    mild, wild = (Equation(A, 1 + x, np.hstack([x, 1 - x]), np.diag([1, -w])) for w in (0.03, 3))
    assert_matches(pdse.solve(mild.problem(), (0, np.inf), [0.1, np.inf]), mild.exact)
    with pytest.raises(pdse.InputError, match="escapes") as caught:
        pdse.solve(wild.problem(), (0, 1))
    time = float(str(caught.value).split("t = ")[1].split(",")[0])
    assert_right(pdse.solve(wild.problem(), (0, 0.99 * time)), wild.exact(0.99 * time))
    with pytest.raises(la.LinAlgError, match="escapes"):
        wild.exact(1.01 * time)
    with pytest.raises(pdse.InputError, match="no stabilizing steady state"):
        pdse.solve(wild.problem(), (0, np.inf))


@pytest.mark.parametrize("t", [3, np.inf])
def test_a_projection_that_breaks_down_where_the_equation_does_not(t):
    A = np.array([[1.0, 4], [-4, -3]])  # on the source alone, x' = 2 x + 1 + x^2 / 10
    equation = Equation(A, np.eye(2, 1), np.eye(2, 1), -0.1)
    records = []
    assert_right(pdse.solve(equation.problem(), (0, t), callback=records.append), equation.exact(t))
    assert np.isinf(records[0].residual) or np.isinf(t)


@pytest.mark.parametrize("W", [1.0, pytest.param(1e5, marks=pytest.mark.slow)])
def test_a_source_that_depends_on_time(W):
    equation, M = Equation.random(convection(12), W=W), mass_matrix(12, 0.2)
    F, E, P = (
        la.solve(M.toarray(), equation.A.toarray()),
        la.solve(M.toarray(), equation.E),
        equation.P,
    )

    def S(t):
        return np.array([[2 + np.sin(20 * t), t], [t, 1 + 3 * (t > 0.1)]])

    def slope(t, x):
        X = x.reshape(12, 12)
        return (F @ X + X @ F.T + E @ S(t) @ E.T - W * (X @ P) @ (P.T @ X)).ravel()

    solution = pdse.solve(
        pdse.Riccati(equation.A, (equation.E, S), (P, W), mass=M), (0, 0.3), [0.1, 0.3]
    )
    x = np.zeros(144)
    for span, X in zip([(0, 0.1), (0.1 + 1e-15, 0.3)], solution, strict=True):
        x = solve_ivp(slope, span, x, "DOP853", rtol=1e-11, atol=1e-15).y[:, -1]
        assert relative_error(X, x.reshape(12, 12)) < 1e-7


@pytest.mark.parametrize("t", [0.05, np.inf])
def test_units_and_operators_without_entries(t):
    equation = Equation.random(convection(30, 3) + 20 * sp.eye_array(30), W=10.0)
    exact, d = equation.exact(t), 10 ** np.random.default_rng(0).uniform(-6, 6, (30, 1))
    A = sp.csr_array(d * equation.A.toarray() / d.T)
    X = solve_quietly(pdse.Riccati(A, d * equation.E, (equation.P / d, 10)), (0, t))[-1].toarray()
    assert relative_error(X / d / d.T, exact) < 1e-6
    equation.A = aslinearoperator(equation.A)
    assert_right(pdse.solve(equation.problem(), (0, t)), exact)


def test_a_penalty_node_through_which_the_control_acts_is_not_dropped():
    A, penalty = convection(20, 0).tolil(), 1e13
    A[0, 0] = -penalty
    E, P = 1.0 * (np.arange(20) > 0)[:, None], penalty * np.eye(20, 1)
    solution = best_answer(pdse.Riccati(A.tocsr(), E, P), (0, np.inf))
    exact = Equation(A[1:, 1:].toarray(), E[1:], A[1:, :1].toarray()).exact(np.inf)
    assert not solution.converged or relative_error(solution[-1].toarray()[1:, 1:], exact) < 1e-4


@pytest.mark.layout
def test_a_checkpoint_serves_another_quadratic_term(folder):
    equation = Equation.random(convection(80))
    with pytest.raises(pdse.Stopped):
        pdse.solve(equation.problem(), (0, 1), checkpoint=folder / "c", stop_requested=lambda: True)
    equation.W = 50.0
    with caveats_allowed():
        solution = pdse.solve(equation.problem(), (0, 1), checkpoint=folder / "c", resume=True)
    assert_right(solution, equation.exact(1))


@pytest.mark.parametrize(
    ("quadratic", "options", "message"),
    [
        (None, {}, "give P"),
        (np.ones(4), {}, "quadratic: P has shape 4 x 1, but A has 5 rows"),
        ((np.eye(5, 2), [[1, 2], [0, 1]]), {}, "quadratic: S must be symmetric"),
        (np.full(5, np.nan), {}, "quadratic: P is not finite"),
        (np.ones(5), {"integrator": pdse.BDF()}, "needs the exponential integrator"),
        (np.ones(5), {"integrator": pdse.Rosenbrock()}, "needs the exponential integrator"),
        (np.ones(5), {"error_bound": True}, "is for linear equations"),
    ],
)
def test_bad_input(quadratic, options, message):
    with pytest.raises(pdse.InputError, match=message):
        pdse.solve(pdse.Riccati(convection(5), np.ones(5), quadratic), (0, 1), **options)


@pytest.mark.parametrize(("rate", "decay"), [(18, 1), (0, 19)], ids=["growing", "outlasting"])
def test_a_faint_oscillation_that_gains_on_x_beside_a_source_that_varies(rate, decay):
    """With a source too faint to count, X = x x^T / (1 + the integral of (p^T x)^2)."""
    A = la.block_diag(-decay, [[rate, 1e3], [-1e3, rate]])
    z, p = np.array([1, 1e-9, 0]), np.array([1.0, 0, 0])
    problem = pdse.Riccati(A, (p, lambda t: 1e-24 * (1 + t)), initial=z, quadratic=p)
    x = la.expm(A) @ z
    X = np.outer(x, x) / (1 - np.expm1(-2 * decay) / (2 * decay))
    assert relative_error(pdse.solve(problem, (0, 1), rtol=1e-4)[-1], X) < 1e-3
