"""What many solves with the same matrices share."""

from __future__ import annotations

import math
from numbers import Real
from typing import Self

from ..base.shelf import Shelf
from ..errors import InputError


class Workspace:
    """Keeps orderings, factorizations, certificates and bases for later solves.

    It knows a matrix by its entries, so one that has changed, also in place, starts afresh. It
    holds at most `memory` bytes on each rank, by default an eighth of the rank's.

    Example:

        with pdse.Workspace() as workspace:
            for R in weights:
                pdse.control.lqr(A, B, C, R=R, workspace=workspace)
    """

    def __init__(self, memory: float | None = None) -> None:
        if memory is not None and not (isinstance(memory, Real) and 0 < float(memory) < math.inf):
            raise InputError(f"memory must be a positive number of bytes, not {memory!r}")
        self._memory, self._shelf = memory, Shelf()

    def _opened(self, default_memory: float) -> Shelf:
        self._shelf.capacity = self._shelf.capacity or self._memory or default_memory
        return self._shelf

    @property
    def nbytes(self) -> int:
        """What it holds on this rank."""
        return self._shelf.held

    def close(self) -> None:
        """Free all that it holds. Results stay valid, and it can be used again. Local."""
        self._shelf.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Workspace with {self.nbytes / 2**20:.1f} MiB>"
