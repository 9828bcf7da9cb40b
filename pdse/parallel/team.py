"""A group of ranks that communicate, and fail, together.

Every collective operation begins with a meeting at which a rank can report a failure. A rank
that raises inside `together()` goes to the next meeting of the others, wherever they are, and
all raise its exception. Two rules keep this sound: a handler for an exception of collective code
stands outside a `together()`, and so does the release of collective resources.

A meeting is a sum of one fixed length, since a rank that has failed cannot know what the others
are about to do. Small reductions and broadcasts fit into it, and need no collective of their own.
"""

from __future__ import annotations

import functools
import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from ..base.arrays import Array, by_parts
from ..base.limits import node_memory, usable_cores
from ..base.policy import current
from ..errors import InputError
from .failure import Carrier, Report
from .launch import check_launch, launched_on_node, require_other_ranks
from .runtime import MPI, Comm, free_garbage, pkl5

T = TypeVar("T")

# Ranks that wait inside PETSc for a rank that has left it never come to a meeting, so that rank
# aborts the job after this long. Chosen to outlast the usual imbalance of one PETSc call.
_ABORT_SECONDS = 20.0
_SLOTS = 254  # chosen: with the two flags 2 KiB, for which latency still outweighs bandwidth
_NOTHING = np.zeros(0)

_lasting_comms: dict[tuple[int, ...], Comm] = {}


def _pickled(value: object) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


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


@functools.cache
def _private_key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, private: private.Free())


@dataclass(frozen=True)
class Node:
    comm: Comm
    parent: int | None
    children: range


class Team:
    """The ranks of a communicator. Every method is collective."""

    def __init__(self, comm: Comm = None) -> None:
        if comm is None:
            check_launch(MPI.COMM_WORLD.size)
            comm = MPI.COMM_WORLD
        elif hasattr(comm, "tompi4py"):
            comm = _lasting(comm)
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise InputError(f"comm must be an mpi4py or PETSc communicator, not {comm!r}")
        if comm.size > 1:
            require_other_ranks()
        self.comm = comm
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.is_root = self.rank == 0
        self._agreed: BaseException | None = None

    def meet(self, failure: BaseException | None = None, vote: bool = False) -> bool:
        """Wait for the others, and raise if any of them has failed. Returns whether any voted."""
        if self.size == 1:
            return vote
        return bool(self._meeting(failure, vote)[0])

    def _meeting(
        self, failure: BaseException | None = None, vote: float = 0, values: Array = _NOTHING
    ) -> tuple[float, Array]:
        """The sums of the votes and of the values, which are padded with zeros."""
        sums = np.zeros(2 + _SLOTS)
        sums[0], sums[1], sums[2 : 2 + len(values)] = failure is not None, vote, values
        request = self.comm.Iallreduce(MPI.IN_PLACE, sums)
        if failure is not None and type(failure).__module__.startswith("petsc4py"):
            self._abort_unless_joined(request, failure)
        request.Wait()
        if sums[0]:
            self._agreed = self._agree(failure)
            raise self._agreed
        return sums[1], sums[2:]

    def _agree(self, failure: BaseException | None) -> BaseException:
        """The exception of the first rank that has one."""
        if isinstance(failure, StopIteration):
            failure = Carrier(failure)
        first = self.comm.allreduce(self.size if failure is None else self.rank, MPI.MIN)
        mine = failure if first == self.rank else None
        report = pkl5.Intracomm(self.comm).bcast(None if mine is None else Report.of(mine), first)
        return report.exception() if mine is None else mine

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
        return self._from(0, lambda: function(*arguments))

    def kept_on_root(self, function: Callable[..., T], *arguments: Any) -> T:
        """Like `on_root`, but the other ranks get None, which they may only pass to `on_root`."""
        with self.together():
            return function(*arguments) if self.is_root else cast(T, None)

    def broadcast(self, value: Any, root: int = 0) -> Any:
        return self._from(root, lambda: value)

    def _from(self, root: int, function: Callable[[], T]) -> T:
        if self.size == 1:
            return function()
        message, words = b"", _NOTHING
        if self.rank == root:
            try:
                message = _pickled(function())
            except BaseException as error:
                self.meet(error)
        if len(message) <= 4 * _SLOTS:  # a double holds four bytes exactly
            words = np.frombuffer(message.ljust(4 * _SLOTS, b"\0"), np.uint32)
        length, words = self._meeting(vote=len(message), values=words)
        if length <= 4 * _SLOTS:
            return pickle.loads(words.astype(np.uint32).tobytes())
        if length > current().resources.large_message:
            return pickle.loads(pkl5.Intracomm(self.comm).bcast(message, root))
        buffer = message or bytearray(int(length))
        self.comm.Bcast(buffer, root)
        return pickle.loads(buffer)

    def _sized_for(self, message: bytes) -> Any:
        """Meet, and return the communicator that can carry all ranks' messages together."""
        is_large = self.meet(vote=len(message) * self.size > current().resources.large_message)
        return pkl5.Intracomm(self.comm) if is_large else self.comm

    def allgather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        message = _pickled(value)
        return list(map(pickle.loads, self._sized_for(message).allgather(message)))

    def gather(self, value: T) -> list[T]:
        """All ranks' values on rank 0, and an empty list elsewhere."""
        if self.size == 1:
            return [value]
        message = _pickled(value)
        return list(map(pickle.loads, self._sized_for(message).gather(message) or []))

    def concatenate(self, block: Array, layout: Array) -> Array:
        """All ranks' rows. It starts with no meeting, and so may stand inside a PETSc call."""
        block = np.asfortranarray(block, dtype=float)
        whole = np.empty((layout[-1], block.shape[1]), order="F")
        for source, target in zip(block.T, whole.T, strict=True):
            self.comm.Allgatherv(source, [target, (np.diff(layout), layout[:-1])])
        return whole

    def _reduce(self, values: Any, operation: Any) -> Array:
        result = np.array(values, dtype=float, order="C")
        flat, count = result.reshape(-1), result.size
        if self.size == 1:
            return result
        if operation is np.sum and count <= _SLOTS:
            flat[:] = self._meeting(values=flat)[1][:count]
        elif count * self.size <= _SLOTS:  # each rank has slots of its own
            _, sums = self._meeting(values=np.concatenate([np.zeros(self.rank * count), flat]))
            flat[:] = operation(sums[: self.size * count].reshape(self.size, count), axis=0)
        else:
            self.meet()
            by_mpi = {np.sum: MPI.SUM, np.max: MPI.MAX, np.min: MPI.MIN}[operation]
            self.comm.Allreduce(MPI.IN_PLACE, result, by_mpi)
        return result

    def sum(self, values: Any) -> Array:
        return by_parts(lambda part: self._reduce(part, np.sum), np.asarray(values))

    def sum_without_meeting(self, values: Array) -> Array:
        """For use inside a PETSc call."""
        result = np.array(values, dtype=float, order="C")
        if self.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result)
        return result

    def max(self, values: Any) -> Array:
        return self._reduce(values, np.max)

    def min(self, values: Any) -> Array:
        return self._reduce(values, np.min)

    def any(self, condition: Any) -> bool:
        return self.meet(vote=bool(condition))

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
        private = pkl5.Intracomm(self.private_comm())
        requests = [private.isend(item, to) for to, item in outgoing.items() if to != self.rank]
        incoming = [
            outgoing[sender] if sender == self.rank else private.recv(source=sender)
            for sender in np.flatnonzero(receives).tolist()
        ]
        pkl5.Request.waitall(requests)
        return incoming

    def private_comm(self) -> Comm:
        """A duplicate for messages, since the caller may have its own. It ends with its parent."""
        if (private := self.comm.Get_attr(_private_key())) is None:
            private = self.comm.Dup()
            self.comm.Set_attr(_private_key(), private)
        return private

    def tree(self) -> Node:
        """This rank's place in a tree. No rank can report a failure until its messages are over."""
        self.meet()
        children = current().resources.children
        first = children * self.rank + 1
        parent = (self.rank - 1) // children if self.rank else None
        return Node(self.private_comm(), parent, range(first, min(first + children, self.size)))

    def shuffle(self, block: Array, sent: Array, received: Array) -> Array:
        """Send rows sent[r] to sent[r + 1] to each rank r, and place those from r likewise."""
        block = np.asfortranarray(block, dtype=float)
        result = np.empty((received[-1], block.shape[1]), order="F")
        outgoing, incoming = ((np.diff(cuts), cuts[:-1]) for cuts in (sent, received))
        self.meet()
        for source, target in zip(block.T, result.T, strict=True):
            self.comm.Alltoallv([source, outgoing], [target, incoming])
        return result

    def transpose(self, block: Array, rows: Array, columns: Array) -> Array:
        """From each rank's rows of all columns to its columns of all rows, by these two layouts."""
        heights, width = np.diff(rows), int(np.diff(columns)[self.rank])
        flat = self._all_to_all(block.ravel("F"), len(block) * np.diff(columns), heights * width)
        pieces = zip(np.split(flat, rows[1:-1] * width), heights, strict=True)
        return np.hstack([piece.reshape(width, height) for piece, height in pieces]).T

    def transpose_back(self, block: Array, rows: Array, columns: Array) -> Array:
        heights = np.diff(rows)
        flat = np.concatenate([piece.ravel("F") for piece in np.split(block, rows[1:-1])])
        flat = self._all_to_all(
            flat, heights * block.shape[1], heights[self.rank] * np.diff(columns)
        )
        return flat.reshape(columns[-1], heights[self.rank]).T

    def _all_to_all(self, flat: Array, sent: Array, received: Array) -> Array:
        result = np.empty(received.sum())
        self.meet()
        self.comm.Alltoallv([flat, sent], [result, received])
        return result

    @contextmanager
    def split(self, color: int) -> Iterator[Team]:
        """The team of the ranks that give the same color."""
        self.meet()
        comm = self.comm.Split(color, self.rank)
        try:
            yield Team(comm)
        finally:
            free_garbage(comm)
            comm.Free()

    @functools.cached_property
    def _neighbours(self) -> list[frozenset[int]]:
        """The cores that each of the team's ranks on this node may use."""
        host = MPI.Get_processor_name()
        return [cores for name, cores in self.allgather((host, usable_cores())) if name == host]

    @property
    def is_on_one_node(self) -> bool:
        return len(self._neighbours) == self.size

    @functools.cached_property
    def ranks_on_node(self) -> int:
        """Those outside the team count too. They cannot be asked, but the launcher knows."""
        inside, outside = len(self._neighbours), MPI.COMM_WORLD.size - self.size
        launched = launched_on_node() or os.cpu_count() or 1
        return max(inside, min(launched, inside + outside))

    @functools.cached_property
    def cores_per_rank(self) -> int:
        """This rank's share of the node's cores, and of those that it is bound to."""
        mine = usable_cores()
        sharing = sum(not mine.isdisjoint(cores) for cores in self._neighbours)
        return max(min(len(mine) // sharing, (os.cpu_count() or 1) // self.ranks_on_node), 1)

    @functools.cached_property
    def memory_per_rank(self) -> float:
        """The bytes that the worst-off rank can count on."""
        return float(self.min(node_memory() / self.ranks_on_node))

    @functools.cached_property
    def memory_of_root(self) -> float:
        """The bytes of all the team's ranks on rank 0's node, which it may use while they wait."""
        return self.broadcast(node_memory() * len(self._neighbours) / self.ranks_on_node)
