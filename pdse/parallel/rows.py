"""Matrices spread over a team by consecutive rows, and moving them between layouts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Sparse, by_parts
from ..base.limits import require_memory
from .team import Team


def even_layout(rows: int, size: int, owners: range | None = None) -> Array:
    """Offsets, one more than there are ranks, that share rows out as PETSc does."""
    owners = range(size) if owners is None else owners
    counts = np.zeros(size, dtype=np.int64)
    share, extra = divmod(rows, len(owners))
    counts[owners.start : owners.stop] = share + (np.arange(len(owners)) < extra)
    return np.concatenate([[0], np.cumsum(counts)])


def own_rows(team: Team, layout: Array) -> slice:
    return slice(int(layout[team.rank]), int(layout[team.rank + 1]))


@dataclass(frozen=True)
class Rows:
    """This rank's rows, dense or CSR. Rank r holds rows layout[r] to layout[r + 1]."""

    team: Team
    layout: Array
    local: Array | Sparse
    origin: str = ""  # the file, for messages

    @classmethod
    def of_whole(cls, team: Team, whole: Array | Sparse) -> Rows:
        layout = even_layout(whole.shape[0], team.size)
        return cls(team, layout, whole if team.size == 1 else whole[own_rows(team, layout)])

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.layout[-1]), self.local.shape[1]

    @property
    def start(self) -> int:
        return int(self.layout[self.team.rank])

    def dense(self) -> Rows:
        local: Any = self.local
        if not sp.issparse(local):
            return self
        if (size := 8 * math.prod(self.shape) / self.team.size) > 2**24:
            # A basis that starts from these columns would not fit either.
            what = "a dense copy of a {:,} x {:,} matrix".format(*self.shape)
            require_memory(
                what, size, "Use fewer columns, or more nodes.", self.team.memory_per_rank / 4
            )
        return replace(self, local=local.toarray(order="F"))

    def sparse(self) -> Rows:
        return self if sp.issparse(self.local) else replace(self, local=sp.csr_array(self.local))

    def moved(self, layout: Array) -> Rows:
        """The same matrix under another layout."""
        if np.array_equal(layout, self.layout):
            return self
        cuts = np.clip(layout - self.start, 0, self.local.shape[0])
        if not sp.issparse(self.local):
            mine = own_rows(self.team, layout)
            sources = np.clip(self.layout, mine.start, mine.stop) - mine.start
            return replace(
                self,
                layout=layout,
                local=by_parts(lambda x: self.team.shuffle(x, cuts, sources), self.local),
            )
        receivers = np.flatnonzero(np.diff(cuts)).tolist()
        pieces = self.team.exchange({to: self.local[cuts[to] : cuts[to + 1]] for to in receivers})
        return replace(self, layout=layout, local=self.stacked(pieces))

    def stacked(self, pieces: list[Any]) -> Array | Sparse:
        if len(pieces) <= 1:
            return pieces[0] if pieces else self.local[:0].copy()
        return sp.vstack(pieces, format="csr") if sp.issparse(self.local) else np.vstack(pieces)

    def transposed(self, layout: Array | None = None) -> Rows:
        """The transpose of a sparse matrix."""
        rows, columns = self.shape
        layout = even_layout(columns, self.team.size) if layout is None else layout
        receivers = np.flatnonzero(np.diff(layout)).tolist()
        if len(receivers) == 1:
            whole = self.moved(np.where(layout > 0, rows, 0)).local
            local = sp.csr_array(
                whole.T if self.team.rank in receivers else (0, rows), dtype=whole.dtype
            )
            return replace(self, layout=layout, local=local)
        entries = sp.coo_array(self.local)
        owner = np.searchsorted(layout, entries.col, side="right") - 1
        outgoing = {}
        for to in np.unique(owner).tolist():
            theirs = owner == to
            outgoing[to] = (
                entries.data[theirs],
                entries.col[theirs] - layout[to],
                entries.row[theirs].astype(np.int64) + self.start,
            )
        shape = (int(np.diff(layout)[self.team.rank]), rows)
        local = sp.csr_array(shape, dtype=self.local.dtype)
        if pieces := self.team.exchange(outgoing):
            data, row, column = map(np.concatenate, zip(*pieces, strict=True))
            local = sp.csr_array((data, (row, column)), shape=shape)
        return replace(self, layout=layout, local=local)

    def whole(self) -> Array | Sparse:
        """All rows, on every rank."""
        if self.team.size == 1 or sp.issparse(self.local):
            return self.stacked(self.team.allgather(self.local))
        self.team.meet()
        return by_parts(lambda x: self.team.concatenate(x, self.layout), self.local)

    def rows_on_root(self, start: int, stop: int) -> Array:
        """Some consecutive dense rows, on rank 0."""
        piece = self.local[max(start - self.start, 0) : max(stop - self.start, 0)]
        return np.vstack(self.team.gather(piece) or [piece[:0]])


_ROWS_SHOWN = 8


def listed(team: Team, first_row: int, rows: Array) -> tuple[int, str]:
    """For a message: how many rows the ranks' masks have, and the first of them."""
    mine = first_row + np.flatnonzero(rows)
    total = int(team.sum(len(mine)))
    first = np.concatenate(team.allgather(mine[:_ROWS_SHOWN]))[:_ROWS_SHOWN]
    return total, ", ".join(map(str, first)) + (", ..." if total > _ROWS_SHOWN else "")
