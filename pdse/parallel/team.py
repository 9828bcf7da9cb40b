"""A group of ranks that communicate, and fail, together.

Every collective operation begins with a meeting at which a rank can report a failure. A rank
that raises inside `together()` goes to the next meeting of the others, wherever they are, and
all raise its exception. Two rules keep this sound: a handler for an exception of collective code
stands outside a `together()`, and so does the release of collective resources.
"""

from __future__ import annotations

import functools
import math
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from ..arrays import Array
from ..errors import InputError, PdseError
from ..limits import node_memory
from .runtime import MPI, Comm, check_launch, loaded_petsc, pkl5

T = TypeVar("T")

# Ranks that wait inside PETSc for a rank that has left it never come to a meeting, so that rank
# aborts the job after this long. Chosen to outlast the usual imbalance of one PETSc call.
_ABORT_SECONDS = 20.0

_lasting_comms: dict[tuple[int, ...], Comm] = {}


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return PdseError(f"{type(error).__name__}: {error}")


def _lasting(petsc_comm: Comm) -> Comm:
    """An mpi4py communicator over the same ranks that outlives PETSc's objects."""
    comm = petsc_comm.tompi4py()
    for known in (MPI.COMM_WORLD, MPI.COMM_SELF):
        if MPI.Comm.Compare(comm, known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    members = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    if members not in _lasting_comms:
        _lasting_comms[members] = comm.Split(0, comm.rank)
    return _lasting_comms[members]


class Team:
    """The ranks of a communicator. Every method is collective."""

    def __init__(self, comm: Comm = None) -> None:
        if comm is None:
            check_launch()
            comm = MPI.COMM_WORLD
        elif hasattr(comm, "tompi4py"):
            comm = _lasting(comm)
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise InputError(f"comm must be an mpi4py or PETSc communicator, not {comm!r}")
        self.comm = comm
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.is_root = self.rank == 0
        self._agreed: BaseException | None = None

    def meet(self, failure: BaseException | None = None) -> None:
        """Wait for the others, and raise if any of them has failed."""
        if self.size == 1:
            return
        failed = np.array([failure is not None], dtype=np.intc)
        request = self.comm.Iallreduce(MPI.IN_PLACE, failed, MPI.MAX)
        if failure is not None and type(failure).__module__.startswith("petsc4py"):
            self._abort_unless_joined(request, failure)
        request.Wait()
        if failed[0]:
            reports = self.comm.allgather(None if failure is None else _portable(failure))
            rank = next(rank for rank, report in enumerate(reports) if report is not None)
            self._agreed = failure if failure is not None and rank == self.rank else reports[rank]
            raise self._agreed

    def _abort_unless_joined(self, request: Any, failure: BaseException) -> None:
        deadline = time.monotonic() + _ABORT_SECONDS
        while not request.Test():
            if time.monotonic() > deadline:
                traceback.print_exception(failure)
                self.abort(1)

    def has_agreed_on(self, error: BaseException) -> bool:
        """Whether all ranks are raising this exception."""
        return self.size == 1 or error is self._agreed

    def abort(self, status: int) -> None:
        sys.stderr.flush()
        self.comm.Abort(status)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make an exception on any rank inside the block an exception on all."""
        try:
            yield
        except BaseException as error:
            if error is not self._agreed:
                self.meet(error)
            raise
        self.meet()

    def on_root(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run a function on rank 0, and give every rank its value or its exception."""
        with self.together():
            return self.broadcast(function(*arguments) if self.is_root else None)

    def kept_on_root(self, function: Callable[..., T], *arguments: Any) -> T:
        """Like `on_root`, but the other ranks get None, which they may only pass to `on_root`."""
        with self.together():
            return function(*arguments) if self.is_root else cast(T, None)

    def broadcast(self, value: Any, root: int = 0) -> Any:
        if self.size == 1:
            return value
        self.meet()
        return pkl5.Intracomm(self.comm).bcast(value, root)

    def allgather(self, value: T) -> list[T]:
        self.meet()
        return [value] if self.size == 1 else self.comm.allgather(value)

    def gather(self, value: T) -> list[T]:
        """All ranks' values on rank 0, and an empty list elsewhere."""
        self.meet()
        return [value] if self.size == 1 else self.comm.gather(value) or []

    def scatter(self, values: list[T] | None) -> T:
        self.meet()
        return self.comm.scatter(values)

    def _reduce(self, values: Any, operation: Any) -> Array:
        result = np.array(values, dtype=float, order="C")
        if self.size > 1:
            self.meet()
            self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result

    def sum(self, values: Any) -> Array:
        return self._reduce(values, MPI.SUM)

    def max(self, values: Any) -> Array:
        return self._reduce(values, MPI.MAX)

    def min(self, values: Any) -> Array:
        return self._reduce(values, MPI.MIN)

    def any(self, condition: Any) -> bool:
        return bool(self.max(bool(condition)))

    def largest(self, sizes: Array) -> float:
        """Of all ranks' nonnegative entries. NaN counts as infinite."""
        mine = sizes.max(initial=0)
        return float(self.max(np.inf if np.isnan(mine) else mine))

    def geometric_mean(self, sizes: Array) -> float:
        """Of all ranks' positive entries, or 0 if there are none."""
        total, count = self.sum([np.log(sizes[sizes > 0]).sum(), np.count_nonzero(sizes)])
        return math.exp(total / count) if count else 0.0

    def require_equal(self, items: Mapping[str, Any]) -> None:
        """Refuse items that should be the same on every rank but are not."""
        with self.together():
            reference = self.broadcast(items)
            for name in (*reference, *items):
                if items.get(name) != reference.get(name):
                    raise InputError(
                        f"{name} differs between ranks 0 and {self.rank}; all must have the same"
                    )

    def exchange(self, outgoing: Mapping[int, T]) -> list[T]:
        """Send objects to some ranks, and return those received, in the order of the senders."""
        if self.size == 1:
            return list(outgoing.values())
        sends, receives = np.zeros((2, self.size), dtype=np.int8)
        sends[list(outgoing)] = 1
        self.meet()
        self.comm.Alltoall(sends, receives)
        private = pkl5.Intracomm(self.comm.Dup())  # the caller may have messages of its own
        requests = [private.isend(item, to) for to, item in outgoing.items() if to != self.rank]
        incoming = [
            outgoing[sender] if sender == self.rank else private.recv(source=sender)
            for sender in np.flatnonzero(receives).tolist()
        ]
        pkl5.Request.waitall(requests)
        private.Free()
        return incoming

    def shuffle(self, block: Array, sent: Array, received: Array) -> Array:
        """Send rows sent[r] to sent[r + 1] to each rank r, and place those from r likewise."""
        block = np.asfortranarray(block, dtype=float)
        result = np.empty((received[-1], block.shape[1]), order="F")
        outgoing, incoming = ((np.diff(cuts), cuts[:-1]) for cuts in (sent, received))
        self.meet()
        for source, target in zip(block.T, result.T, strict=True):
            self.comm.Alltoallv([source, outgoing], [target, incoming])
        return result

    @contextmanager
    def split(self, color: int) -> Iterator[Team]:
        """The team of the ranks that give the same color."""
        self.meet()
        comm = self.comm.Split(color, self.rank)
        try:
            yield Team(comm)
        finally:
            if petsc := loaded_petsc():
                petsc.garbage_cleanup(comm)
            comm.Free()

    @functools.cached_property
    def ranks_on_node(self) -> int:
        hosts = self.allgather(MPI.Get_processor_name())
        return hosts.count(hosts[self.rank])

    @functools.cached_property
    def memory_per_rank(self) -> float:
        """The bytes that the worst-off rank can count on."""
        return float(self.min(node_memory() / self.ranks_on_node))
