"""Time spans, steady states and sources that change."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import reference
from helpers import (
    ONES,
    RAMP,
    SPACES,
    L,
    Small,
    assert_matches,
    convection,
    mass_matrix,
    relative_error,
    solve_quietly,
)

pytestmark = pytest.mark.parallel


def test_any_start_and_many_outputs():
    small, times = Small(), np.linspace(-7, -6.9, 301)
    solution = pdse.solve(small.problem(), (-7, -6.9), times)
    assert np.array_equal(solution.t, times)
    for at in (0, 1, 2, 77, 300):
        assert relative_error(solution[at], small.exact(times[at] + 7)) < 1e-7


@pytest.mark.layout
@pytest.mark.parametrize("integrator", [pdse.Exponential(), pdse.BDF(3, 2e-5)], ids=str)
def test_backwards(integrator):
    A, B = reference.example1(8, 7)[:2]
    small = Small((mass_matrix(64), None), -A, -B)
    solution = solve_quietly(small.problem(), (3, 2.98), [2.995, 2.98], integrator=integrator)
    assert_matches(solution, lambda t: small.exact(t - 3), 1e-6)


@pytest.mark.layout
def test_going_on_from_an_earlier_solution():
    small = Small((mass_matrix(64), mass_matrix(49, 0.2)))
    earlier = pdse.solve(small.problem(), (0, 0.01))[-1]
    for start in (earlier, earlier.gather()):
        assert_matches(pdse.solve(small.problem(initial=start), (0.01, 0.03)), small.exact)


def test_going_on_in_a_lyapunov_equation():
    first = pdse.solve(pdse.Lyapunov(L, source=RAMP), (0, 0.01))[-1]
    X = pdse.solve(pdse.Lyapunov(L, source=RAMP, initial=first), (0.01, 0.05))[-1]
    assert relative_error(X, reference.dense(L, L, np.outer(RAMP, RAMP), 0.05)) < 1e-7


@pytest.mark.parametrize("krylov", SPACES)
def test_steady_state(krylov):
    small = Small()
    solution = pdse.solve(small.problem(), (0, np.inf), [0.01, np.inf], krylov=krylov)
    steady = la.solve_sylvester(small.A.toarray(), small.B.toarray(), -small.E @ small.F.T)
    assert_matches(solution, lambda t: steady if t == np.inf else small.exact(t))


def test_steady_state_backwards_and_with_one_unstable_side():
    A, B = L + 15 * sp.eye_array(50), convection(20)
    X = pdse.solve(pdse.Sylvester(-A, -B, source=(RAMP, np.ones(20))), (0, -np.inf))[-1]
    assert (
        relative_error(X, la.solve_sylvester(A.toarray(), B.toarray(), np.outer(RAMP, np.ones(20))))
        < 1e-7
    )


@pytest.mark.parametrize(
    "A",
    [
        L + 20 * sp.eye_array(50),
        L + sp.diags_array(np.r_[51.0**2, np.zeros(48), 51.0**2]),
        convection(50, 1, 0),
        sp.csr_array((50, 50)),
    ],
    ids=["unstable", "singular", "skew", "zero"],
)
def test_no_steady_state(A):
    with pytest.raises(pdse.InputError, match="no steady state"):
        pdse.solve(pdse.Lyapunov(A, source=RAMP), (0, np.inf))


def test_no_steady_state_for_a_changing_source():
    with pytest.raises(pdse.InputError, match="no steady state"):
        pdse.solve(pdse.Lyapunov(L, source=(ONES, np.sin)), (0, np.inf))


def oscillating_answer(small, core, frequency, t):
    """For S(t) = core cos(frequency t): a periodic solution, and one that corrects X(0)."""
    A, B = small.A.toarray(), small.B.toarray()
    periodic = la.solve_sylvester(
        A - 1j * frequency * np.eye(len(A)), B + 0j, -small.E @ core @ small.F.T
    )
    rest = small.Z @ small.W.T - periodic.real
    return (periodic * np.exp(1j * frequency * t)).real + la.expm(t * A) @ rest @ la.expm(t * B)


@pytest.mark.parametrize(
    ("frequency", "integrator", "tolerance"),
    [
        (30, pdse.Exponential(), 1e-7),
        pytest.param(2000, pdse.Exponential(), 1e-6, marks=pytest.mark.slow),
        pytest.param(30, pdse.BDF(1, 1e-4), 1e-2, marks=pytest.mark.slow),
        (30, pdse.BDF(2, 2e-4), 1e-4),
        (30, pdse.BDF(3, 2e-4), 1e-5),
        (30, pdse.Rosenbrock(2e-4), 1e-3),
    ],
    ids=str,
)
@pytest.mark.slow
def test_an_oscillating_source(frequency, integrator, tolerance):
    small, core = Small(), np.array([[1.0, 2], [0, -1]])
    problem = small.problem(source=(small.E, lambda t: core * np.cos(frequency * t), small.F))
    solution = solve_quietly(problem, (0, 0.3), [0.05, 0.3], integrator=integrator)
    assert_matches(solution, lambda t: oscillating_answer(small, core, frequency, t), tolerance)


@pytest.mark.parametrize(("on", "off"), [(1 / 30, 1), (0, 0.0712), (0.0901, 0.0904)])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_source_that_is_switched(on, off, direction):
    small = Small()

    def switch(t):
        return direction * float(on <= direction * (t - 5) < off)

    problem = pdse.Sylvester(
        direction * small.A, direction * small.B, source=(small.E, switch, small.F)
    )
    X = pdse.solve(problem, (5, 5 + 0.1 * direction))[-1]
    since_on, since_off = (
        reference.dense(small.A, small.B, small.E @ small.F.T, max(0.1 - t, 0)) for t in (on, off)
    )
    assert relative_error(X, since_on - since_off) < 1e-7


@pytest.mark.layout
def test_a_changing_source_in_a_lyapunov_equation():
    rates = -np.arange(1.0, 51)
    X = pdse.solve(pdse.Lyapunov(sp.diags_array(rates), source=(RAMP, lambda t: t)), (0, 2))[-1]
    sums = rates[:, None] + rates
    assert (
        relative_error(X, np.outer(RAMP, RAMP) * (np.expm1(2 * sums) - 2 * sums) / sums**2) < 1e-7
    )


@pytest.mark.layout
@pytest.mark.parametrize(
    ("core", "message"),
    [
        (lambda t: np.nan if t > 0.5 else 1, "not finite"),
        (lambda t: np.eye(3), "has shape"),
        (lambda t: 1 + 0j if t > 0.5 else 1, "complex type at all times"),
    ],
)
def test_a_bad_source_function(core, message):
    with pytest.raises(pdse.InputError, match=rf"source: S\(.*{message}"):
        pdse.solve(pdse.Lyapunov(L, source=(RAMP, core)), (0, 1))


@pytest.mark.trust
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("core", [1.0, lambda t: 1.0 if abs(t) < 2 else np.nan], ids=["S", "S(t)"])
def test_nothing_after_the_last_output_time_matters(core, direction):
    A = L + 20 * sp.eye_array(50)  # X overflows before t = 100
    problem = pdse.Lyapunov(direction * A, source=(RAMP, core))
    X = pdse.solve(problem, (0, 100 * direction), [direction])[0]
    assert relative_error(X, direction * reference.dense(A, A, np.outer(RAMP, RAMP), 1)) < 1e-7
