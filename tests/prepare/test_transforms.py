"""Each transformation by itself: what it leaves, and that its frame undoes it."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import pdse
from helpers import convection, prepared, relative_error, whole
from pdse.base.side import Side

pytestmark = pytest.mark.layout

RNG = np.random.default_rng(0)
A, E = convection(30, 5), RNG.standard_normal((30, 2))


def matrix_of(operator):
    return whole(operator.local_rows().toarray())


def test_a_plain_problem_is_left_as_it_is():
    with prepared(pdse.Lyapunov(A, E)) as preparation:
        one = preparation.sides.own[Side.LEFT]
        assert not one.frame.changes_norms
        assert np.array_equal(matrix_of(one.A), A.toarray())
        assert np.array_equal(whole(one.source), E)


def test_a_penalty_becomes_a_mode_of_its_own():
    penalty = sp.diags_array(1e30 * (np.arange(30) == 7))
    with prepared(pdse.Lyapunov(A - penalty, E, initial=E)) as preparation:
        one, others = preparation.sides.own[Side.LEFT], np.arange(30) != 7
        left = matrix_of(one.A)
        assert np.array_equal(left[others][:, others], A.toarray()[others][:, others])
        assert np.count_nonzero(left[7]) == np.count_nonzero(left[:, 7]) == 1
        assert -1e4 < left[7, 7] < 0
        assert np.array_equal(whole(one.initial), others[:, None] * E)
        assert one.frame.may_jump


def test_balancing_is_undone_exactly():
    units = 10.0 ** RNG.integers(-6, 7, (30, 1))
    scaled = units * A.toarray() / units.T
    with prepared(pdse.Lyapunov(sp.csr_array(scaled), units * E, units * E)) as preparation:
        one = preparation.sides.own[Side.LEFT]
        assert la.norm(matrix_of(one.A)) < 3 * la.norm(A.toarray()) < 1e-6 * la.norm(scaled)
        assert np.array_equal(whole(one.frame.restore(one.initial)), units * E)
        image = np.ldexp(one.frame.weigh(one.A.apply(one.initial)), one.frame.exponent)
        assert relative_error(whole(image) / units, A @ E) < 1e-13


def test_constraints_of_index_one_leave_the_schur_complement():
    free = np.arange(30) % 3 > 0
    dense = A.toarray()
    solved = la.solve(dense[~free][:, ~free], np.hstack([dense[~free][:, free], E[~free]]))
    with prepared(pdse.Lyapunov(A, E, mass=1.0 * free)) as preparation:
        one = preparation.sides.own[Side.LEFT]
        source = np.ldexp(whole(one.frame.weigh(one.source)), one.frame.exponent)
        assert source[free] == pytest.approx(E[free] - dense[free][:, ~free] @ solved[:, -2:])
        state = whole(one.frame.restore(one.source))
        assert state[~free] == pytest.approx(-solved[:, :-2] @ state[free])


def test_compression_keeps_the_product():
    wide = E @ RNG.standard_normal((2, 25))
    with prepared(pdse.Lyapunov(A, wide)) as preparation:
        thin = whole(preparation.sides.own[Side.LEFT].source)
        assert thin.shape[1] == 2
        assert relative_error(thin @ preparation.source_core @ thin.T, wide @ wide.T) < 1e-14


@pytest.mark.parametrize("solver", [{}, {"a_pc_type": "bjacobi"}], ids=["direct", "iterative"])
def test_asking_for_a_checkpoint_changes_no_number(solver, folder):
    problem = pdse.Lyapunov(convection(80), RNG.standard_normal((80, 2)) @ RNG.random((2, 25)))
    saving = {"checkpoint": folder, "resume": True, "petsc_options": solver}
    plain, saved = (
        pdse.solve(problem, (0, 1), petsc_options=solver),
        pdse.solve(problem, (0, 1), **saving),
    )
    assert np.array_equal(plain[0].toarray(), saved[0].toarray())
    assert plain.stats.solves == saved.stats.solves
    # With the bound, the factors are not compressed, and yet the basis serves.
    for change in ({"rtol": 1e-10}, {"error_bound": True}):
        resumed = pdse.solve(problem, (0, 1), **saving, **change)
        assert relative_error(resumed[0], plain[0].toarray()) < 1e-7
