"""The ranks that share the small equation with rank 0."""

import os

import numpy as np
import pytest

import pdse
from helpers import WORLD, Small, assert_matches, convection
from pdse.base.stacks import mapped
from pdse.parallel.assistance import with_assistance
from pdse.parallel.team import Team

pytestmark = pytest.mark.layout


@pytest.fixture(autouse=True)
def everything_is_shared(policy):
    policy(least_share=1e-9)


def roots_and_process(stack):
    if stack.min() < 0:
        raise ArithmeticError("negative")
    return np.sqrt(stack), np.full(len(stack), os.getpid())


def test_every_rank_takes_a_part():
    team, stack = Team(), np.arange(7.0) ** 2
    roots, processes = team.broadcast(with_assistance(team, mapped, roots_and_process, 1, stack))
    assert roots.tolist() == list(range(7))
    assert set(processes) == set(WORLD.allgather(os.getpid()))


def test_a_failure_in_another_ranks_part_is_raised_on_all():
    with pytest.raises(ArithmeticError, match="negative"):
        with_assistance(Team(), mapped, roots_and_process, 1, np.array([1.0, 1, 1, -1]))


def test_a_solve_whose_times_are_shared(policy):
    policy(many_modes=1)
    small = Small(A=convection(40, 2), B=convection(35, 0) / 100 + convection(35, 1, 0))
    problem = small.problem(source=(small.E, lambda t: 1.0, small.F))
    assert_matches(pdse.solve(problem, (0, 0.2), np.linspace(0, 0.2, 6)), small.exact)
