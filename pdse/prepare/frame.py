"""The way back from one side's prepared coordinates to the user's."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array
from ..dense.completion import Errors
from ..krylov.arnoldi import Arnoldi
from ..linalg import block_vectors
from ..linalg.block_vectors import hstack
from ..parallel.team import Team
from .units import Units

Map: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Undo:
    """What undoes one transformation. Both maps take this rank's rows, and are collective."""

    restore: Map = np.asarray  # for columns of X
    weigh: Map = np.asarray  # for columns of a residual, which then has the earlier norm
    is_permutation: bool = False


@dataclass(frozen=True)
class Direct:
    """One side's share of what a source adds to X at once; dense/completion.py has the formula.

    They are this rank's rows as the user has them, with a column for each of the source's.
    """

    data: Array  # D1
    multipliers: Array  # D2
    gradient: Array  # g
    errors: Errors = 0, 0  # of e - g, only g's share

    def in_columns(self, team: Team) -> tuple[Array, Array]:
        """Q, of unit columns, and the stack of the three parts' coefficients in it."""
        block = hstack(self.data, self.multipliers, self.gradient)
        sizes = block_vectors.column_norms(team, block)
        used = sizes > 0
        parts = np.array(np.hsplit(np.diag(sizes)[used], 3))
        return np.asfortranarray(block[:, used] / sizes[used]), parts


@dataclass(frozen=True)
class Frame:
    """A method needs it only to take the user's norms."""

    units: Units  # which one of the undos has applied, unless they are uniform
    undos: tuple[Undo, ...] = ()  # in the order of the transformations
    direct: Direct | None = None
    # For each term of A(t) that varies: what it adds to `restore`, per unit of its coefficient.
    changes: tuple[Map, ...] = ()
    may_jump: bool = False  # whether the prepared initial value may differ from the user's

    @property
    def changes_norms(self) -> bool:
        return not all(undo.is_permutation for undo in self.undos)

    @property
    def exponent(self) -> int:
        """All equations have been divided by 2 to this power, which `weigh` does not undo."""
        return self.units.largest_equation

    def then(self, undo: Undo) -> Frame:
        return replace(self, undos=(*self.undos, undo))

    def marks(self, arnoldi: Arnoldi) -> list[Array]:
        """What tells a basis in this frame's norms from any other."""
        if not self.changes_norms:
            return arnoldi.marks
        probe = arnoldi.pencil.A.probe()
        return [*arnoldi.marks, self.restore(probe), self.weigh(probe)]

    def restore(self, block: Array) -> Array:
        for undo in reversed(self.undos):
            block = undo.restore(block)
        return block

    def weigh(self, block: Array) -> Array:
        for undo in reversed(self.undos):
            block = undo.weigh(block)
        return block


@dataclass(frozen=True)
class Caveats:
    """What the transformations of one side have cost, or found."""

    error: float = 0.0  # relative, from taking Dirichlet nodes or algebraic unknowns out
    # Of each row of the source's and the initial value's factor, if they have been compressed:
    source_error: Array | None = None
    initial_error: Array | None = None
    warnings: tuple[str, ...] = ()
    hints: tuple[str, ...] = ()  # further warnings, if the run fails

    def plus(self, error: float = 0.0, warnings: Iterable[str] = ()) -> Caveats:
        return replace(self, error=self.error + error, warnings=(*self.warnings, *warnings))
