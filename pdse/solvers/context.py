"""What the linear solvers of one side share, and how they fail."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from ..base.policy import SolverPolicy
from ..base.shelf import Shelf
from ..errors import PdseError
from ..linalg.structure import Structure
from ..parallel.team import Team
from . import petsc_options

TIGHTEST = 1e-14  # chosen, at 50 eps: no iteration is asked for more


class SolveFailed(PdseError):
    """A linear system could not be solved."""


class Singular(SolveFailed):
    """The matrix is singular to working precision."""


@dataclass
class SolveCounts:
    factorizations: int = 0  # a preconditioner's set-up counts as one
    solves: int = 0  # right-hand sides
    worst_residual: float = 0.0  # relative, of any of them, times its weight
    are_exact: bool = True  # whether all were by factorizations


@dataclass
class Accuracy:
    tolerance: float  # of iterative solves, unless the user has set one
    may_relax: bool = False  # whether a solve's tolerance may follow its weight in the answer
    is_in_use: bool = False  # whether any solve has been governed by the tolerance


@dataclass(frozen=True)
class SolverContext:
    """What all linear solvers of one side share."""

    accuracy: Accuracy
    memory: float  # bytes on each rank for a factorization
    note: Callable[[str], None]  # takes a line for the log
    prefix: str = "pdse_"  # of the solve's PETSc options
    policy: SolverPolicy = field(default_factory=SolverPolicy)
    shifts_held: int = 1  # the factorizations of sigma M - A that are kept at once
    counts: SolveCounts = field(default_factory=SolveCounts)
    structure: Structure = field(default_factory=Structure)
    analyses: dict[bytes, Any] = field(default_factory=dict)  # a back end's, by sparsity pattern
    shelf: Shelf = field(default_factory=Shelf)  # a workspace's

    def prefix_of(self, letter: str) -> str:
        """That of the options for the matrix with this letter."""
        return petsc_options.prefix_of(self.prefix, letter)

    def without_log(self) -> SolverContext:
        return replace(self, note=lambda _: None)

    def for_copy(self) -> SolverContext:
        """For a solver on a copy of the matrix, which only some of the ranks hold."""
        return replace(self, counts=SolveCounts(), structure=Structure())

    @contextmanager
    def merging(self, own: SolverContext, team: Team) -> Iterator[None]:
        """Tell all ranks what the solvers on their copies have done meanwhile."""
        mine, counts = own.counts, self.counts
        mine.factorizations, mine.solves, mine.worst_residual, mine.are_exact = 0, 0, 0.0, True
        yield
        for theirs, is_in_use in team.allgather((mine, own.accuracy.is_in_use)):
            counts.factorizations += theirs.factorizations
            counts.solves += theirs.solves
            counts.worst_residual = max(counts.worst_residual, theirs.worst_residual)
            counts.are_exact &= theirs.are_exact
            self.accuracy.is_in_use |= is_in_use
