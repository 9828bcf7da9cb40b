"""solution(t), against dense solvers at times that no solve has seen."""

import numpy as np
import pytest

import pdse
from helpers import RAMP, L, Small, convection, lyapunov, mass_matrix, relative_error

pytestmark = pytest.mark.parallel


@pytest.mark.layout
@pytest.mark.parametrize("end", [0.7, -1e-3])
def test_a_sylvester_equation_before_and_after_saving(end, folder):
    small = Small((mass_matrix(64), mass_matrix(49, 0.3)))
    solution = pdse.solve(small.problem(), (0, end), [end / 3], dense_output=True)
    assert solution.t.tolist() == [end / 3]
    assert len(solution.error_estimate) == 1
    solution.save(folder / "r.h5")
    times = end * np.array([1, 0, 3e-9, 0.0123, 0.77])
    for one in (solution, pdse.load(folder / "r.h5")):
        for t, X in zip(times, one(times), strict=True):
            assert relative_error(X, small.exact(t)) < 1e-7
    assert (solution(end / 3) - solution[0]).norm() < 1e-8 * solution[0].norm()


@pytest.mark.slow
def test_a_switched_source_on_a_basis_much_smaller_than_n(folder):
    A, E = convection(150, 0), np.linspace(0, 1, 150)[:, None]
    problem = pdse.Lyapunov(A, (E, lambda t: float(t < 1.3)))
    pdse.solve(problem, (1, 2), dense_output=True).save(folder / "r.h5")
    solution = pdse.load(folder / "r.h5")
    assert solution(1.5).left.shape[1] < 75
    for t in (1 + 2.0**-17, 1.29, 1.31):
        assert relative_error(solution(t), lyapunov(A, E, t - 1, terms=[(0, 0.3, 1, 0)])) < 1e-7


def test_what_is_refused():
    problem = pdse.Lyapunov(L, RAMP)
    with pytest.raises(pdse.InputError, match="needs dense_output=True"):
        pdse.solve(problem, (0, 1))(0.5)
    with pytest.raises(pdse.InputError, match="outside the span"):
        pdse.solve(problem, (0, 1), dense_output=True)(1.001)
    for span, integrator in (((0, np.inf), pdse.Exponential()), ((0, 1), pdse.BDF())):
        with pytest.raises(pdse.InputError, match="finite span and the exponential"):
            pdse.solve(problem, span, integrator=integrator, dense_output=True)
