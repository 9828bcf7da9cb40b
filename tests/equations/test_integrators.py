import numpy as np
import pytest

import pdse
import reference
from helpers import Small, relative_error, solve_quietly

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (lambda dt: pdse.BDF(1, dt), 1),
        (lambda dt: pdse.BDF(2, dt), 2),
        (lambda dt: pdse.BDF(3, dt), 3),
        (pdse.Rosenbrock, 2),
    ],
)
@pytest.mark.parametrize("t", [0.02, 0.01937], ids=["on a step", "between steps"])
def test_order(method, order, t):
    small = Small(None, *reference.example1(4, 3)[:2])
    errors = [
        relative_error(
            solve_quietly(small.problem(), (0, 0.02), [t], rtol=1e-13, integrator=method(dt))[0],
            small.exact(t),
        )
        for dt in (1e-4, 5e-5)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_a_short_step_meets_rtol_without_a_warning():
    small = Small(None, *reference.example1(4, 3)[:2])
    solution = pdse.solve(small.problem(), (0, 0.02), rtol=1e-5, integrator=pdse.BDF(3, 5e-5))
    assert 1e-12 < solution.time_error < 1e-5
    assert solution.warnings == []


@pytest.mark.parametrize("t", [1e-12, 1e-5, 2, 1e8])
def test_the_exponential_integrator_is_exact_at_any_time(t):
    rates = -np.geomspace(1e-2, 1e2, 4)
    X = pdse.solve(pdse.Lyapunov(np.diag(rates), source=np.eye(4)[::-1] + 1), (0, t), rtol=1e-12)[
        -1
    ]
    sums, E = rates[:, None] + rates, np.eye(4)[::-1] + 1
    assert relative_error(X, E @ E.T * np.expm1(t * sums) / sums) < 1e-11
