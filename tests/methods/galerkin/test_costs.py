"""The steps, columns and factorizations of standard problems.

The factorizations include those for the error estimate and for certificates.

Other tests would pass with worse poles or a worse schedule of tests, only more slowly. A change
that moves these figures on purpose says why, and updates them.
"""

from unittest import mock

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import pdse
import reference
from helpers import Small, mass_matrix
from pdse.solvers.frontal.factors import Factors, library

pytestmark = pytest.mark.skipif(not library(), reason="the compiled kernels are not built")


def example(grid=40, other=30):
    A, B, E, F = reference.example1(grid, other)
    return pdse.Sylvester(A, B, source=(E, F))


def with_masses():
    masses = mass_matrix(400), mass_matrix(225, 0.3)
    return Small(masses, *reference.example1(20, 15)[:2]).problem()


def oscillatory():
    blocks = [[[-1, w], [-w, -1]] for w in (100, 200, 400)]
    A = sp.block_diag([*blocks, sp.diags_array(-np.arange(1.0, 1001))])
    return pdse.Lyapunov(A, source=np.r_[np.full(6, 10), np.ones(1000)])


def costs(problem, t, **options):
    with mock.patch.object(Factors, "factor", autospec=True, side_effect=Factors.factor) as factor:
        solution = pdse.solve(problem, (0, t), **options)
    last = solution.history[-1]
    assert solution.stats.factorizations == factor.call_count
    return solution.iterations, last.left_size, last.right_size, factor.call_count


@pytest.mark.parametrize(
    ("problem", "t", "options", "expected"),
    [
        pytest.param(example, 2, {}, (32, 59, 60, 2), id="example"),
        pytest.param(example, 2, {"t_eval": [1e-3, 2]}, (33, 66, 60, 2), id="early output"),
        pytest.param(example, np.inf, {"rtol": 1e-10}, (29, 58, 58, 4), id="steady"),
        pytest.param(
            example, 2, {"krylov": "extended", "stop": "outputs"}, (14, 56, 56, 2), id="extended"
        ),
        pytest.param(example, 1e-3, {"krylov": "block"}, (17, 34, 34, 0), id="block"),
        pytest.param(with_masses, 0.1, {}, (33, 93, 92, 8), id="masses"),
        pytest.param(oscillatory, 1, {}, (53, 54, 54, 2), id="complex poles"),
    ],
)
def test_steps_columns_and_factorizations(problem, t, options, expected):
    assert costs(problem(), t, **options) == expected


def test_those_of_the_rail(data):
    rail = scipy.io.loadmat(data / "rail/rail_1357.mat", spmatrix=False)
    problem = pdse.Lyapunov(rail["A"], source=rail["B"], mass=rail["E"])
    assert costs(problem, 4500) == (38, 218, 218, 4)


def test_those_of_greedy_poles(data):
    rail = scipy.io.loadmat(data / "rail/rail_5177.mat", spmatrix=False)
    problem = pdse.Lyapunov(rail["A"], source=rail["B"], mass=rail["E"])
    # The choice follows the rounding: these are on a processor with AVX2, and on one with AVX-512.
    assert costs(problem, np.inf, rtol=1e-10) in [(35, 206, 206, 35), (39, 220, 220, 39)]
