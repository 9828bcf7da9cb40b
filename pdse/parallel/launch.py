"""What the launcher says of this process, and whether it fits the MPI library."""

from __future__ import annotations

import functools
import logging
import os
import re
import sys

from ..errors import InputError

log = logging.getLogger("pdse")

# The ranks on this node, as told by Open MPI, MPICH and Intel MPI, MVAPICH, and Cray's launchers.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


def _number(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None


def launched_rank() -> int | None:
    """This process's rank if a launcher started it, without starting MPI."""
    ranks = map(_number, ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"))
    return next((rank for rank in ranks if rank is not None), None)


def launched_on_node() -> int | None:
    """The ranks that the launcher has started on this node, in whatever communicator."""
    if count := next(filter(None, map(_number, _LOCAL_SIZES)), None):
        return count
    # Slurm lists all nodes, and "4(x2),3" stands for 4, 4 and 3.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    node = _number("SLURM_NODEID") or 0
    return counts[node] if node < len(counts) else None


def require_other_ranks() -> None:
    """Refuse to wait for ranks that will never come."""
    if getattr(sys.modules.get("pymor.tools.mpi"), "_event_loop_running", False):
        raise InputError(
            "importing pyMOR has taken all ranks but the first into its own event loop. Set its "
            "default pymor.tools.mpi.event_loop_settings.auto_launch to False."
        )


def check_launch(world_size: int) -> None:
    """Refuse to be one of several one-rank copies, which would each solve the whole problem."""
    # The innermost launcher counts: mpiexec inside a job inherits Slurm's variables.
    variables = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
    variable = next((name for name in variables if _number(name)), variables[0])
    launched = _number(variable) or 1
    if launched == 1 or world_size > 1:
        return
    # Task 0 cannot tell whether the other tasks run pdse too: under `srun --pty bash` they do not.
    # If they do, they refuse. The batch scripts know, and say so.
    is_first_task = _number("SLURM_PROCID") == 0 and launched == _number("SLURM_STEP_NUM_TASKS")
    if is_first_task and variable != variables[0] and not _number("PDSE_ON_EVERY_TASK"):
        _note_serial_run(launched)
        return
    raise InputError(
        f"{launched} tasks were launched ({variable}), but each is a separate one-rank copy: the "
        "launcher does not match the MPI library. Use srun --mpi=pmix, or the mpiexec that belongs "
        "to PETSc's MPI."
    )


@functools.cache
def _note_serial_run(tasks: int) -> None:
    log.warning("pdse runs on one rank, in task 0 of a Slurm step of %d tasks", tasks)
