"""The settings that decide what a solve promises, and how it spends ranks and memory.

Constants that only one algorithm needs stand beside it. These are shared, or are what a test or a
benchmark varies: `with in_force(Policy(solvers=SolverPolicy(most_subteams=2))): ...`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Promise:
    """What "converged" means, as docs/method.md states it."""

    error: float  # the estimated relative error is at most so many times rtol,
    residual: float  # and the true residual over its scale so many
    # A gain's error is a far field, of which a probe with one shift may show only a tenth.
    gain_error: float = 5.0
    at_rounding: float = 1e-5  # or, where rounding prevents that, it is below this,
    of_peak: float = 1e-9  # or below this share of the largest X so far, whose rounding it inherits
    # A gain that vanishes by symmetry is what rounding leaves of |X| |P|. This share is its peak.
    rounded_gain: float = 1e-3

    def excusable(self, size: Any, peak: Any) -> Any:
        return self.at_rounding * size + self.of_peak * peak


PROMISED = 100.0  # the error over rtol. The margin to it is for what an estimate may be short by.
GALERKIN, WINDOWS = Promise(error=30.0, residual=1.0), Promise(error=5.0, residual=100.0)


@dataclass(frozen=True)
class PilotPolicy:
    """When a pilot solve is needed, and what it vouches for. All chosen."""

    # A certificate does if the flow amplifies by at most so much, and X decays by at most so much.
    amplification: float = 100.0
    decay: float = 1e4
    miss: float = 1e-3  # |l^T w| below which it may miss a mode; 1.5 times that is the probability
    margin: float = 10.0  # on the response to w, as a bound on that to the worst direction
    # The estimate lets the modes outside the bases decay so many times more slowly than any inside.
    slower: float = 16.0
    more_steps: int = 50  # beyond twice max_iterations

    @property
    def of_one_side(self) -> float:
        return math.sqrt(self.amplification)


PILOT = PilotPolicy()


@dataclass(frozen=True)
class SolverPolicy:
    """Which sparse solver is taken, and on how many ranks."""

    # Each offers factorizations for a system. They are tried before PETSc's.
    backends: tuple[Callable[[Any], Any], ...] = ()
    # Tuned on Example 1: the separator's width cubed, for each nonzero, at which multigrid
    # overtakes a factorization. So it does on a cube of about 45^3 points.
    most_fill_work: float = 5000
    most_surface_work: float = 500  # chosen: the same, up to which a graph counts as a surface
    fewest_rows_to_predict: int = 20_000  # chosen: below, even a volume is cheap to factor
    # Tuned on Example 1: AMF orders a surface faster than METIS, but its tree suits few ranks.
    most_ranks_for_amf: int = 4
    fewest_rows_for_parmetis: int = 100_000  # chosen
    fewest_rows_for_blocks: int = 300  # chosen: on each rank, for pdse's own sparse products
    fewest_rows_for_chains: int = 10_000  # chosen: for steps that are orthogonalized together
    fewest_rows_for_greed: int = 4000  # tuned on the rails: for a new pole in each step
    # Tuned on the rail and Example 1: what such a pole costs for each nonzero, and beyond that for
    # each unit of fill work. In the same unit, it saves the block's width squared for each row.
    cost_of_pole: tuple[float, float] = (2.0, 0.06)
    fewest_rows_for_polynomials: int = 4000  # chosen: with fewer, a whole Krylov basis costs little
    fewest_rows_to_partition: int = 1000  # chosen: on each rank
    fewest_rows_to_copy: int = 20_000  # chosen: smaller systems cost too little to be worth copies
    most_copies: int = 8  # chosen: more would only crowd the memory's bandwidth while they factor
    # Tuned on Example 1. After each parallel solve, PETSc sorts an index for every entry of the
    # block, to fetch it from MUMPS. On two ranks that makes a solve 1.4 to 2.2 times as long as on
    # one, for a tenth off the factorization. Three ranks are mostly faster than one.
    most_ranks_for_one_copy: int = 2
    most_subteams: int = 8  # chosen: a pole for each decade or so, which more would hardly improve
    most_entries: int = 2**31 - 1  # of a block: PETSc's interface to MUMPS counts them in 32 bits
    # Chosen: iterative solves start at this share of rtol, but no looser than that.
    share_of_rtol: float = 1e-2
    loosest_tolerance: float = 1e-6
    set_up_tolerance: float = 1e-12  # chosen: of those that must serve any rtol


@dataclass(frozen=True)
class ResourcePolicy:
    """All chosen."""

    # The shares of a rank's memory. The rest is for the matrices and the answer's factors.
    for_factorization: float = 1 / 2
    for_basis: float = 1 / 3  # a polynomial's terms and sums take twice as much again
    for_workspace: float = 1 / 8
    # With fewer rows each, messages cost a side more than further ranks save. A few ranks cost
    # little in any case.
    rows_per_rank: int = 5000
    few_ranks: int = 4
    many_ranks: int = 4  # from which a team's waiting for its root outweighs a few more columns
    least_share: float = 5e7  # of rank 0's work, in units of k^3: several times a part's messages
    silence: float = (
        0.02  # the seconds between calls of stop_requested inside other work than steps
    )
    children: int = 8  # of each rank in a tree
    large_message: int = 2**30  # bytes: MPI counts in 32 bits, and pkl5 is slow for small objects
    many_modes: int = 300  # columns, from which eigenvectors serve any S(t) better than a ladder
    huge_ladder: int = 2**30  # bytes, beyond which it is streamed
    # The steps that a streamed ladder joins in one climb may take so many bytes, or be so many.
    joined_bytes: int = 2**29
    fewest_joined: int = 8


@dataclass(frozen=True)
class FilePolicy:
    """All chosen."""

    chunk: int = 2**19  # characters of a text that are read at once
    checked_entries: int = 2**17  # under one checksum: 1 MiB, which HDF5's cache of chunks holds
    # In seconds: between touches of a lock; for its holder to show life, or to finish dying; and
    # for a network file system to show one node the files of another.
    pulse: float = 1.0
    patience: float = 5.0
    lag: float = 10.0


@dataclass(frozen=True)
class Policy:
    solvers: SolverPolicy = SolverPolicy()
    resources: ResourcePolicy = ResourcePolicy()
    files: FilePolicy = FilePolicy()
    transforms: tuple[Callable[[Any], Any], ...] = ()  # which go before pdse's own


_CURRENT = ContextVar("policy", default=Policy())  # noqa: B039, since it is frozen


def current() -> Policy:
    return _CURRENT.get()


@contextmanager
def in_force(policy: Policy) -> Iterator[None]:
    token = _CURRENT.set(policy)
    try:
        yield
    finally:
        _CURRENT.reset(token)
