"""Stopping, and what a solve tells of its end and of its work."""

import errno
import functools
import itertools
import pkgutil

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import pdse
import reference
from helpers import RAMP, WORLD, L, Small, best_answer, convection, solve_quietly
from pdse import Reason
from pdse.base.limits import node_memory
from pdse.run.deadline import Deadline
from pdse.solvers.shifted import ShiftedSolver

pytestmark = pytest.mark.parallel


def true_only_at(call, rank):
    calls = itertools.count(1)
    return lambda: next(calls) == call and WORLD.rank == rank


@pytest.mark.layout
@pytest.mark.parametrize("call", [1, 2, 3, 6])
def test_a_stop_that_is_requested_only_once(call):
    solution = best_answer(
        pdse.Lyapunov(L, source=RAMP), (0, 1), stop_requested=true_only_at(call, WORLD.size - 1)
    )
    assert (solution.reason, solution.iterations) == (Reason.STOPPED, call)


@pytest.mark.layout
def test_a_rank_whose_space_is_finished_can_still_stop_the_run(folder):
    problem = pdse.Sylvester(L, [[-1]], source=(RAMP, [1]))
    with pytest.raises(pdse.Stopped):
        pdse.solve(
            problem, (0, 1), checkpoint=folder / "c", stop_requested=true_only_at(3, WORLD.size - 1)
        )


@pytest.mark.slow
@pytest.mark.parametrize("can_resume", [False, True])
def test_a_stop_does_not_wait_for_a_candidate_to_be_mended(can_resume, monkeypatch, folder):
    verdicts, judge = [], pdse.methods.galerkin.loop.judge

    def noting(*arguments):
        verdicts.append(judge(*arguments))
        return verdicts[-1]

    def S(t):  # its tiny start grows to be most of X, and so must be fitted again
        return np.exp(60 * (t - 1)) * (2 + np.sin(300 * t))

    monkeypatch.setattr("pdse.methods.galerkin.loop.judge", noting)
    problem = pdse.Lyapunov([[20]], source=([1], S))
    saving = {"checkpoint": folder / "c", "resume": True} if can_resume else {}
    with pytest.raises(pdse.Stopped if can_resume else pdse.NotConverged, match="stopped"):
        pdse.solve(problem, (0, 1), stop_requested=lambda: bool(verdicts), **saving)
    assert WORLD.bcast(len(verdicts)) == 1
    assert pdse.solve(problem, (0, 1), **saving).converged


def test_a_slow_set_up_is_not_taken_for_a_slow_step(monkeypatch):
    now = [0.0]

    def slow_source(_):
        now[0] = 1.5
        return 1.0

    monkeypatch.setattr("pdse.driver.Deadline", functools.partial(Deadline, clock=lambda: now[0]))
    assert pdse.solve(pdse.Lyapunov(L, source=(RAMP, slow_source)), (0, 1), time_limit=4).converged


LOOSE = {"a_ksp_type": "gmres", "a_pc_type": "bjacobi", "a_ksp_rtol": 1e-4}


def example(grid):
    A, B, E, F = reference.example1(grid)
    return pdse.Sylvester(A, B, source=(E, F))


@pytest.mark.parametrize(
    ("problem", "options", "reason"),
    [
        (Small().problem(), {}, Reason.CONVERGED),
        (example(20), {"rtol": 1e-16}, Reason.CONVERGED_AT_ROUNDING),
        (Small().problem(), {"max_iterations": 2}, Reason.MAX_ITERATIONS),
        (Small().problem(), {"time_limit": 0}, Reason.STOPPED),
        (Small().problem(), {"truncate": 1e-3}, Reason.TRUNCATION),
        (example(40), {"rtol": 1e-10, "petsc_options": LOOSE}, Reason.INEXACT_SOLVES),
        (pdse.Lyapunov(np.diag([900, -1]), source=[1, 1]), {}, Reason.OVERFLOW),
    ],
    ids=lambda value: value if isinstance(value, Reason) else "",
)
def test_the_reason(problem, options, reason):
    solution = best_answer(problem, (0, 2), **options)
    assert solution.reason is reason
    assert solution.converged == reason.name.startswith("CONVERGED")


def test_a_basis_that_outgrows_memory(monkeypatch):
    monkeypatch.setattr("pdse.parallel.team.Team.memory_of_root", 8 * 205 * 9**2)
    with pytest.raises(pdse.NotConverged, match="would not fit in memory") as caught:
        pdse.solve(pdse.Lyapunov(L, source=RAMP), (0, 1))
    assert caught.value.solution.reason is Reason.OUT_OF_MEMORY


def test_a_full_basis_ends_the_run_only_if_it_is_the_one_that_falls_short(policy):
    policy(for_basis=8 * 3000 * 14 / node_memory())
    rates, B, E, F = np.linspace(1, 2, 3000), convection(80, 20), np.ones(3000), np.eye(80)[:, 9]
    solution = pdse.solve(pdse.Sylvester(sp.diags_array(-rates), B, (E, F)), (0, np.inf))
    assert solution.history[-1].left_size < 14 < solution.history[-1].right_size
    exact = np.linalg.solve(rates[0] * np.eye(80) - B.T, F)
    assert solution[-1][0, :] == pytest.approx(exact, abs=1e-8 * exact.max())

    wide = sp.diags_array(-np.geomspace(1, 1e6, 3000))
    found = best_answer(pdse.Sylvester(wide, B, (E, F)), (0, np.inf))
    assert found.reason is Reason.OUT_OF_MEMORY
    assert found.iterations < 40


@pytest.mark.layout
def test_the_products_are_those_that_the_operators_see():
    calls, B = [], sp.diags_array(-np.arange(1.0, 31))

    def counting(matrix):
        def product(x):
            calls.append(1)
            return matrix @ x

        return LinearOperator(matrix.shape, product, product, dtype=float)

    problem = pdse.Sylvester(counting(L), counting(B), source=(RAMP, np.ones(30)))
    solution = solve_quietly(problem, (0, 0.01), comm=WORLD)
    # All ranks of a team multiply, and the first and the last rank are on different teams.
    counts = WORLD.allgather(len(calls))
    products = counts[0] + (counts[-1] if WORLD.size > 1 else 0)
    assert dict(solution.stats) == {
        "factorizations": 0, "solves": 0, "products": products, "tests": len(solution.history)
    }  # fmt: skip


@pytest.mark.layout
def test_the_extended_space_solves_for_one_block_a_step():
    solution = pdse.solve(example(12), (0, 2), krylov="extended")
    probes = 2 * (2 + 2 + 2)  # on each side Q, two directions of X, and the source
    assert (solution.stats.factorizations, solution.stats.solves) == (
        2,
        4 * solution.iterations + probes,
    )


def moving(t):
    return (1 + t) * L


@pytest.mark.layout
@pytest.mark.parametrize(
    ("problem", "inside"),
    [
        (pdse.Lyapunov(L, RAMP), "pdse.accuracy.estimate._model"),
        (pdse.Sylvester(L, L[:30, :30], (RAMP, RAMP[:30])), "pdse.accuracy.verify._less_claims"),
        (pdse.Riccati(L, RAMP, RAMP), "pdse.equations.riccati.maps.expm1"),
        pytest.param(
            pdse.Lyapunov(moving, RAMP),
            "pdse.methods.windows.controller.close",
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.parametrize("can_write", [True, False])
def test_a_stop_is_heard_inside_the_small_equation_and_the_verdict(
    problem, inside, can_write, folder, monkeypatch, policy
):
    policy(silence=0)
    calls, function = [], pkgutil.resolve_name(inside)

    def noting(*arguments):
        calls.append(1)
        return function(*arguments)

    def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    whole, options = pdse.solve(problem, (0, 1)), {"checkpoint": folder / "c", "resume": True}
    monkeypatch.setattr(inside, noting)
    if not can_write:
        monkeypatch.setattr("pdse.io.checkpoint.folder.Checkpoint.begin", full_disk)
        best = best_answer(problem, (0, 1), stop_requested=lambda: bool(calls), **options)
        assert best.reason is Reason.STOPPED or (best[-1] - whole[-1]).norm() < 1e-12
        return
    with pytest.raises(pdse.Stopped):
        pdse.solve(problem, (0, 1), stop_requested=lambda: bool(calls), **options)
    assert len(calls) <= 2
    resumed = pdse.solve(problem, (0, 1), **options)
    assert (resumed[-1] - whole[-1]).norm() < 1e-6 * whole[-1].norm()


@pytest.mark.parametrize(
    ("reaction", "width", "t"), [(28, 1, 2), (0, 6, np.inf)], ids=["a pilot", "greedy poles"]
)
def test_no_solve_begins_after_a_stop(reaction, width, t, folder, monkeypatch, policy):
    policy(silence=0, fewest_rows_for_greed=1)
    A, _, E, _ = reference.example1(22, 1, width)
    problem, solves = pdse.Lyapunov(A + reaction * sp.eye_array(len(E)), E), []

    def counted(self, *arguments, solve=ShiftedSolver.solve):
        solves.append(1)
        return solve(self, *arguments)

    def solves_until_stopped(last):
        solves.clear()
        saving = {"checkpoint": folder / str(last), "stop_requested": lambda: len(solves) >= last}
        with pytest.raises(pdse.Stopped):
            pdse.solve(problem, (0, t), **saving)
        return len(solves)

    monkeypatch.setattr(ShiftedSolver, "solve", counted)
    pdse.solve(problem, (0, t))
    wanted = list(range(1, max(WORLD.allgather(len(solves))), 3))
    assert len(wanted) > 4
    assert list(map(solves_until_stopped, wanted)) == wanted
