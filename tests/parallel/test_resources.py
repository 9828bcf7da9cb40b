"""What a solve holds and sends."""

import gc
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pdse
import reference
from helpers import SPACES, WORLD, Small, best_answer, convection, mass_matrix, python_command, run
from pdse.api import gallery
from pdse.base.limits import resident_memory
from pdse.parallel.petsc import PETSc
from pdse.parallel.runtime import MPI, check_one_mpi_library
from pdse.parallel.team import Team
from pdse.prepare.placement import divide_ranks


def resident_bytes():
    gc.collect()
    return resident_memory()


def next_communicator():
    """MPI uses up the free slots before it makes new ones, though MPICH in no fixed order."""
    comms = [MPI.COMM_WORLD.Dup() for _ in range(64)]
    number = max(comm.py2f() for comm in comms)
    for comm in comms:
        comm.Free()
    return number


def live_objects():
    gc.collect()
    return sum(isinstance(item, PETSc.Object) and bool(item) for item in gc.get_objects())


def state():
    return PETSc.Options().getAll(), live_objects(), next_communicator()


@pytest.mark.layout
def test_solves_leave_no_petsc_object_and_no_communicator():
    problem = Small((mass_matrix(5), None), convection(5), convection(4)).problem()
    for count in range(12):
        best_answer(problem, (0, 1), krylov=SPACES[count % 4], error_bound=True, max_iterations=2)
        if count == 3:
            before = state()
    assert state() == before


@pytest.mark.layout
@pytest.mark.skipif(WORLD.size == 1, reason="one rank has no subteams")
def test_nor_do_subteams(policy):
    policy(fewest_rows_to_copy=1)
    problem, states = pdse.Lyapunov(convection(450), np.ones(450), mass=mass_matrix(450)), []
    for _ in range(3):
        best_answer(problem, (0, 1), max_iterations=6)
        states.append(state())
    assert states[1] == states[2]


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux's /proc")
def test_many_solves_leak_nothing():
    problem = pdse.Sylvester([[-2]], [[-2, 0], [1, -1]], source=([1], [1, 2]))
    for count in range(800 if WORLD.size == 1 else 450):
        solution = pdse.solve(problem, (0, 1), krylov="extended", stop="outputs")
        if count == 200:  # in this order, since the first count of communicators takes memory
            communicators, memory = next_communicator(), resident_bytes()
    assert solution.converged
    assert next_communicator() == communicators
    assert resident_bytes() - memory < 2**21


@pytest.mark.layout
@pytest.mark.skipif(WORLD.size == 1, reason="one rank sends nothing")
def test_the_meetings_of_a_step_do_not_grow_with_the_basis(monkeypatch):
    A, _, E, _ = reference.example1(40, 1)
    problem, meet, counts = pdse.Lyapunov(A, source=E), Team._meeting, [0]

    def counting(*arguments, **keywords):
        counts[-1] += 1
        return meet(*arguments, **keywords)

    def new_step():
        counts.append(0)
        return False

    monkeypatch.setattr(Team, "_meeting", counting)
    best_answer(problem, (0, 2), krylov="block", max_iterations=60, stop_requested=new_step)
    assert 0 < np.median(counts[-20:]) <= np.median(counts[8:28]) <= 12


@pytest.mark.layout
def test_each_rank_holds_only_its_rows():
    X = pdse.solve(gallery.example(Team(), 12, 6), (0, 2))[-1]
    assert (len(X.left), len(X.right)) == (144 // WORLD.size, 36 // WORLD.size)


def test_blas_has_one_thread_during_a_solve(monkeypatch):
    def threads(_=None):
        seen.append(
            {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        )

    seen = []
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpool_limits(2):
        pdse.solve(Small().problem(), (0, 1), callback=threads)
        threads()
    assert (seen[0], seen[-1]) == ({1}, {2})


@pytest.mark.parametrize(
    ("size", "work", "counts"),
    [
        (1, [1, 1], [1, 1]),
        (2, [100, 1], [1, 1]),
        (64, [3, 1], [48, 16]),
        (7, [1, 1e6], [1, 6]),
        (5, [1], [5]),
    ],
)
def test_teams_follow_the_work(size, work, counts):
    assert [len(ranks) for ranks in divide_ranks(size, work, [size] * len(work))] == counts


@pytest.mark.parametrize(
    ("most", "counts"), [([10], [10]), ([10, 90], [10, 54]), ([90, 4], [60, 4]), ([5, 6], [5, 6])]
)
def test_a_team_takes_no_more_ranks_than_it_can_use(most, counts):
    assert [len(ranks) for ranks in divide_ranks(64, [1] * len(most), most)] == counts


def test_two_mpi_libraries_are_refused():
    check_one_mpi_library(["/a/libmpi.so.40", "/a/libmpi.so.40", "/a/libmpi_mpifh.so.40"])
    with pytest.raises(pdse.InputError, match="different MPI libraries"):
        check_one_mpi_library(["/a/libmpi.so.40", "/b/libmpi.so.12"])


EMBEDDED = """
from mpi4py import MPI
import numpy, pdse
{start}
rank = MPI.COMM_WORLD.rank
comm = MPI.COMM_WORLD.Split(rank > 0)
if rank > 0:
    problem = pdse.Lyapunov(numpy.diag([-1, -2, -3]), source=[1, 0, 0])
    print(round(pdse.solve(problem, (0, 50), error_bound=True, comm=comm)[0].norm(), 9))
"""


@pytest.mark.parametrize(
    "start", ["", pytest.param("from petsc4py import PETSc", marks=pytest.mark.slow)]
)
def test_a_program_ends_although_only_some_ranks_have_solved(start):
    done = run(python_command("-c", EMBEDDED.format(start=start), ranks=3))
    assert (done.returncode, done.stdout.count("0.5")) == (0, 2), done.stderr
