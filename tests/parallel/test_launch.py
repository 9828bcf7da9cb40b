"""What pdse makes of its launcher, its node and its libraries."""

import os
import tomllib

import numpy as np
import pytest

import pdse
from helpers import ROOT, WORLD, python_command, run
from pdse.base.limits import node_memory
from pdse.cli.stopping import _seconds_left_in_job
from pdse.parallel import launch
from pdse.parallel.runtime import MPI, OLDEST
from pdse.parallel.team import Team


@pytest.fixture
def launched(monkeypatch):
    def set_variables(**values):
        for name in [name for name in os.environ if name.startswith(("OMPI_", "PMI", "SLURM_"))]:
            monkeypatch.delenv(name)
        for name, value in values.items():
            monkeypatch.setenv(name, str(value))

    return set_variables


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 1},
        {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "PDSE_ON_EVERY_TASK": 1},
        {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "OMPI_COMM_WORLD_SIZE": 4},
        {"PMI_SIZE": 2},
    ],
)
def test_separate_one_rank_copies_are_refused(variables, launched):
    launched(**variables)
    with pytest.raises(pdse.InputError, match="separate one-rank"):
        Team()


@pytest.mark.parametrize("more", [{}, {"PMI_SIZE": 4}])
def test_the_first_task_of_a_step_may_run_alone(more, launched):
    launched(SLURM_STEP_NUM_TASKS=4, SLURM_PROCID=0, **more)
    assert pdse.solve(pdse.Lyapunov([[-1]], source=[1]), (0, np.inf))[0].norm() == 0.5


def test_a_task_of_an_array_asks_for_its_own_time(launched, tmp_path):
    (tmp_path / "squeue").write_text('#!/bin/sh\n[ "$3" = 7_2 ] && echo 1:40')
    (tmp_path / "squeue").chmod(0o755)
    launched(SLURM_JOB_ID=7, SLURM_ARRAY_JOB_ID=7, SLURM_ARRAY_TASK_ID=2, PATH=tmp_path)
    assert _seconds_left_in_job() == 100


@pytest.mark.parametrize(("node", "count"), [(0, 4), (1, 4), (2, 3), (3, None)])
def test_slurms_tasks_on_a_node(node, count, launched):
    launched(SLURM_STEP_TASKS_PER_NODE="4(x2),3", SLURM_NODEID=node)
    assert launch.launched_on_node() == count


@pytest.mark.layout
def test_ranks_outside_the_communicator_share_the_memory():
    alone = Team(MPI.COMM_SELF)
    assert alone.memory_per_rank == alone.memory_of_root == node_memory() / WORLD.size
    assert Team().memory_of_root == node_memory()


@pytest.mark.layout
def test_threads_follow_the_affinity_mask(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 60)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6))
    assert Team().cores_per_rank == 6 // WORLD.size
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(WORLD.rank, 12, 3))
    assert Team().cores_per_rank == 4


@pytest.mark.layout
def test_large_messages_take_another_way(policy):
    policy(large_message=100)
    team, values = Team(), [bytes(200 * rank) for rank in range(WORLD.size)]
    assert team.allgather(values[team.rank]) == values
    assert team.gather(values[team.rank]) == values * team.is_root
    assert team.on_root(bytes, 5000) == bytes(5000)


def test_the_oldest_versions_are_those_that_pip_is_told():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {f"{name}>={version}" for name, version in OLDEST.items()} < set(declared)


@pytest.mark.skipif("PDSE_ENV" not in os.environ, reason="needs the environment of scripts/run")
def test_a_sites_python_path_comes_after_the_environment(tmp_path):
    (tmp_path / "numpy.py").write_text("raise ImportError('the site has its own')")
    (tmp_path / "model.py").write_text("import numpy")
    command = [ROOT / "scripts/run", *python_command("-c", "import model")]
    assert run(command, env={"PYTHONPATH": str(tmp_path)}).returncode == 0
