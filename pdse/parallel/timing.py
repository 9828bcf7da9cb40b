"""The phases of a solve, timed as PETSc log events for -log_view and --json."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager
from enum import Enum, auto
from typing import Any

from .petsc import PETSc


class Phase(Enum):
    SETUP = auto()
    FACTOR = auto()
    SOLVE = auto()
    RECUR = auto()  # a polynomial, in place of solves
    ORTHOGONALIZE = auto()
    POLES = auto()
    SMALL = auto()
    VERIFY = auto()
    CHECKPOINT = auto()
    BOUND = auto()


@functools.cache
def register_phases() -> dict[Phase, Any]:
    """All ranks must register all events, in one order, or -log_view fails."""
    return {phase: PETSc.Log.Event(f"pdse{phase.name.title()}") for phase in Phase}


def timed(phase: Phase) -> AbstractContextManager[object]:
    return register_phases()[phase]


def start_timing() -> None:
    PETSc.Log.begin()


def phase_seconds() -> dict[str, float]:
    """This rank's time in each phase since `start_timing`. Setup and bound include their solves."""
    events = register_phases().items()
    return {phase.name.lower(): event.getPerfInfo()["time"] for phase, event in events}
