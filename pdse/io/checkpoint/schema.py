"""What a checkpoint holds. The field names here are the stored keys.

To change one is to change the format: raise FORMAT_VERSION, and add a step to migration.py.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from ...base.arrays import Array

FORMAT_VERSION = 9
# Segments with the side UNITS + s hold two columns for the side s: the exponents of two by which
# its unknowns and its equations are scaled. A side that is not scaled has none.
UNITS = 2
# With a WindowState, the segments of the side s hold the factor of X at the last window's end, and
# those of ARCHIVE + s the basis of the output times so far. Both are in the user's units.
ARCHIVE = 4
# The other members of state.npz are then these, with their meanings in methods/windows/march.py;
# and NAME_I for each of these, for the I-th window with outputs (dense/windowed_output.py).
WINDOW_MEMBERS = (
    "core", "error", "length", "time", "windows", "rounds", "error_outside", "inherited", "peaks",
    "residual", "source", "solution", "estimates", "residuals", "error_excess", "residual_excess",
    "time_error", "rounding_excess", "hidden",
)  # fmt: skip
# Of a periodic run, those of MODEL + s hold the basis of the period's model, in the user's units.
# The members shooting_NAME are the start's core in those, and methods/shooting/controller.py's.
MODEL = 6
STRETCH_MEMBERS = ("left", "right", "cores", "ranks", "edges", "steps")


class Removal(StrEnum):
    """Which Dirichlet nodes the basis lacks, if there are any."""

    NONE = "none"
    IDLE = "idle"  # those with no data, and no initial value at an output time
    UNDRIVEN = "undriven"  # those through which no input or initial value acts on the others
    DECAYING = "decaying"  # all but empty rows, unit ones that grow, and penalties in the mass
    ALL = "all"  # and only then has a second-order system its positions and velocities by turns


@dataclass(frozen=True)
class SideIdentity:
    rows: int
    # For A v, M v and each column of E and Z, where v is a fixed pseudo-random vector:
    projections: list[float]  # on a second such vector
    norms: list[float]
    has_mass: bool | None  # None if it is not known
    is_orthogonal_in_mass: bool
    krylov: str


@dataclass(frozen=True)
class Identity:
    """What a run must share with the checkpoint to resume from it."""

    direction: float  # of time, 1 or -1
    source_core: list[list[float]] | None  # S times the direction; None if it depends on time
    initial_core: list[list[float]]
    removal: Removal
    sides: list[SideIdentity]  # one for a Lyapunov equation


@dataclass(frozen=True)
class PoleState:
    target: float
    noise: float
    real: float
    imaginary: float
    steps_on_pole: int
    steps_without_progress: int
    lowest_excess: float
    decay: float


@dataclass(frozen=True)
class SpaceState:
    steps: int
    worst_solve: float
    poles: PoleState | None  # None for a fixed sequence of poles
    misses_modes: bool  # whether the basis is kept clear of modes that the source misses


@dataclass(frozen=True)
class Test:
    step: int
    left_size: int
    right_size: int
    residual: float
    seconds: float


@dataclass(frozen=True)
class State:
    identity: Identity
    spaces: list[SpaceState]
    history: list[Test]


@dataclass(frozen=True)
class WindowState:
    """Of a problem whose matrices depend on time."""

    # In the keys that both have, a run must share the first exactly, and the second nearly.
    settings: dict[str, list[float]]  # with a digest of each table
    fingerprints: dict[str, list[float]]  # the matrices' products with fixed vectors, over time
    pass_number: int
    strictness: float
    earlier_excess: float
    factor_widths: list[int]  # by side
    archive_widths: list[int]
    history: list[Test]
    removal: Removal


@dataclass(frozen=True)
class BasisState:
    """Of a steady state with terms or in discrete time. Its bases are in the user's units."""

    fingerprints: dict[str, list[float]]  # the matrices' products with fixed vectors
    widths: list[int]  # by side
    rounds: int
    history: list[Test]


@dataclass(frozen=True)
class Segment:
    """A file with some rows of some columns of a basis: little-endian doubles, column by column."""

    file: str
    side: int
    first_row: int
    rows: int
    first_column: int
    columns: int
    final: int  # the columns of the basis that no later segment replaces
    crc32: int


@dataclass(frozen=True)
class Document:
    """The member `document` of state.npz, as JSON."""

    format_version: int
    ranks: int | None  # of the run that wrote it, if that is known
    state: State | WindowState | BasisState
    segments: list[Segment]


@dataclass(frozen=True)
class ArnoldiArrays:
    """The members NAME_SIDE of state.npz, for a basis U = [V, Q] in the inner product Omega."""

    gram: Array  # U^T Omega U
    products: Array  # U^T Omega M^-1 A U
    mass_gram: Array  # (M U)^T M U, or empty if there is no M
    start: Array  # [M^-1 E, Z] = U start
    rounding: Array  # one entry for each column of V
