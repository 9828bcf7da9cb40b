"""The rows of a block that a rank needs from its neighbours."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from .runtime import MPI
from .team import Team


class Halo:
    """Making one is collective. Its exchanges are among neighbours, and have no meeting."""

    def __init__(self, team: Team, layout: Array, wanted: Array) -> None:
        """`wanted` are other ranks' rows, ascending."""
        cuts, self._count = np.searchsorted(wanted, layout), len(wanted)
        self._theirs = {
            rank: slice(cuts[rank], cuts[rank + 1])
            for rank in np.flatnonzero(np.diff(cuts)).tolist()
        }
        asked = {to: (team.rank, wanted[own] - layout[to]) for to, own in self._theirs.items()}
        self._mine: dict[int, Array] = dict(team.exchange(asked))
        self._comm = team.private_comm()

    def _swap(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        requests = [self._comm.Irecv(rows, rank) for rank, rows in incoming.items()]
        requests += [self._comm.Isend(rows, rank) for rank, rows in outgoing.items()]
        MPI.Request.Waitall(requests)

    def fetch(self, block: Array) -> Array:
        """The wanted rows of a block, of which each rank gives its own."""
        fetched = np.empty((self._count, block.shape[1]))
        outgoing = {rank: np.ascontiguousarray(block[rows]) for rank, rows in self._mine.items()}
        self._swap(outgoing, {rank: fetched[own] for rank, own in self._theirs.items()})
        return fetched

    def add_back(self, rows: Array, block: Array) -> None:
        """The transpose: add to each rank's block what the others have for its rows."""
        rows = np.ascontiguousarray(rows)
        incoming = {rank: np.empty((len(own), block.shape[1])) for rank, own in self._mine.items()}
        self._swap({rank: rows[own] for rank, own in self._theirs.items()}, incoming)
        for rank, own in self._mine.items():
            block[own] += incoming[rank]
