"""What rides on a meeting, and ranks that belong to no side."""

import numpy as np
import pytest

import pdse
from helpers import WORLD, Small, assert_matches, mass_matrix
from pdse.parallel.team import Team

pytestmark = pytest.mark.layout


@pytest.mark.parametrize("count", [0, 1, 84, 85, 127, 128, 254, 255])
def test_reductions_inside_and_after_a_meeting(count):
    team, table = Team(), np.random.default_rng(0).standard_normal((WORLD.size, count))
    table[0, :1] = -np.inf
    mine = table[team.rank]
    assert team.sum(mine) == pytest.approx(table.sum(axis=0))
    assert team.max(mine).tolist() == table.max(axis=0).tolist()
    assert team.min(mine).tolist() == table.min(axis=0).tolist()


def test_broadcasts_inside_and_after_a_meeting():
    team = Team()
    for length in (0, *range(990, 1020), 10**5):
        message = b"\xff" * length
        assert team.broadcast(message * (team.rank == team.size - 1), team.size - 1) == message


@pytest.mark.skipif(WORLD.size == 1, reason="one rank sends nothing")
def test_a_value_that_cannot_be_sent_is_an_error_on_all_ranks():
    with pytest.raises(TypeError, match="pickle"):
        Team().on_root(lambda: (x for x in ()))


@pytest.mark.slow
@pytest.mark.parametrize("is_lyapunov", [False, True])
def test_ranks_that_are_left_out(is_lyapunov, folder, policy):
    policy(few_ranks=1)
    small = Small((mass_matrix(64), None))
    problem = small.problem()
    if is_lyapunov:
        problem = pdse.Lyapunov(np.diag(-np.arange(1.0, 65)), source=np.ones(64))
    options = {"checkpoint": folder / "run", "error_bound": True}
    with pytest.raises(pdse.Stopped):
        pdse.solve(problem, (0, 1), stop_requested=lambda: True, **options)
    solution = pdse.solve(problem, (0, 1), **options)
    rates = np.arange(1, 65)[:, None] + np.arange(1, 65)
    assert_matches(
        solution, (lambda t: -np.expm1(-t * rates) / rates) if is_lyapunov else small.exact
    )
