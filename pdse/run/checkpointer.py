"""When to write a checkpoint, what it holds, and whether a saved one fits the problem."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.checkpoint import schema
from ..io.checkpoint.folder import Checkpoint, Piece, Saved
from ..krylov.pair import SpacePair
from ..krylov.space import Space
from ..options import Options
from ..parallel.team import Team
from ..parallel.timing import Phase, timed
from ..problem_data import Side
from ..projected.verdict import Cause
from ..reason import Reason
from ..solution import Record
from .deadline import Deadline

T = TypeVar("T")
log = logging.getLogger("pdse")

# Chosen: fingerprints of one matrix differ by the rounding of a sum over its rows, and no more.
_FINGERPRINT_TOLERANCE = 1e-11


def _identify_side(space: Space) -> schema.SideIdentity:
    pencil, arnoldi = space.pencil, space.arnoldi
    projections, norms = pencil.fingerprint(arnoldi.source, arnoldi.initial).tolist()
    return schema.SideIdentity(
        rows=pencil.size,
        projections=projections,
        norms=norms,
        has_mass=pencil.has_mass,
        is_orthogonal_in_mass=pencil.is_weighted,
        krylov=space.poles.kind.value,
    )


def _identify(spaces: SpacePair, removal: schema.Removal) -> schema.Identity:
    source = spaces.terms.source
    return schema.Identity(
        direction=spaces.axis.sign,
        removal=removal,
        source_core=source.shapes[0].tolist() if source.is_constant else None,
        initial_core=spaces.terms.initial_core.tolist(),
        sides=spaces.collect(_identify_side),
    )


def _differences(saved: schema.Identity, present: schema.Identity) -> Iterator[str]:
    """The parts of the problem that differ, the plainest first."""
    for name, old, new in (
        ("the number of sides", len(saved.sides), len(present.sides)),
        ("the direction of time", saved.direction, present.direction),
        ("the source's core", saved.source_core, present.source_core),
        ("the initial value's core", saved.initial_core, present.initial_core),
        ("the size", [side.rows for side in saved.sides], [side.rows for side in present.sides]),
    ):
        if old != new:
            yield name
    for side, then, now in zip(Side, saved.sides, present.sides, strict=False):
        factors = f"{side.source} or {side.initial}"
        if len(then.norms) != len(now.norms):
            yield f"the width of {factors}"
            continue
        change = np.abs(np.subtract([then.projections, then.norms], [now.projections, now.norms]))
        has_changed = change.max(axis=0) > _FINGERPRINT_TOLERANCE * np.array(now.norms)
        for column in np.flatnonzero(has_changed).tolist():
            yield (side.operator, side.mass, factors)[min(column, 2)]


def _other_spaces(saved: schema.Identity, present: schema.Identity) -> Iterator[str]:
    """How the saved spaces of the same problem differ from those that this run builds."""
    for side, then, now in zip(Side, saved.sides, present.sides, strict=False):
        if then.has_mass not in (None, now.has_mass):
            yield (
                f"was written {'with' if then.has_mass else 'without'} a mass matrix {side.mass}, "
                f"and this run has {'one' if now.has_mass else 'none'}"
            )
        # A block space is a rational one, and "auto" may have come to see a matrix's entries.
        if then.krylov != now.krylov and (then.krylov, now.krylov) != ("block", "rational"):
            yield (
                f"holds a different space ({then.krylov} Krylov) than this run builds "
                f"({now.krylov}). That depends on krylov and, for 'auto', on whether "
                f"{side.operator} and {side.mass} have entries"
            )
        if then.is_orthogonal_in_mass != now.is_orthogonal_in_mass:
            yield (
                f"holds a basis that is orthogonal in the mass matrix {side.mass}, unlike this "
                f"run's. That depends on whether {side.mass} has entries, and on its solver"
            )


@dataclass(frozen=True)
class _SavedUnits:
    folder: Checkpoint
    identity: schema.Identity

    @property
    def removal(self) -> schema.Removal:
        return self.identity.removal

    def is_weighted(self, side: Side) -> bool:
        return all(saved.is_orthogonal_in_mass for saved in self.identity.sides[side : side + 1])

    def exponents(self, side: Side, size: int, rows: slice) -> Array:
        """Zero if none were saved; or if the size differs, which is refused later."""
        exponents, saved = np.zeros((rows.stop - rows.start, 2)), self.identity.sides
        if side < len(saved) and saved[side].rows == size:
            self.folder.read_columns(schema.UNITS + side, rows, exponents)
        return exponents


class BaseCheckpointer:
    """A run's folder, and its clock. Every method is collective, but for the property `is_due`."""

    def __init__(
        self, options: Options, world: Team, deadline: Deadline, resources: ExitStack
    ) -> None:
        """The folder is this run's until the resources are released."""
        self._world, self._deadline = world, deadline
        self.path, self._interval = str(options.checkpoint), options.checkpoint_every
        self._folder = resources.enter_context(closing(Checkpoint(self.path, world)))
        self._saved = self._folder.open(options.resume)
        self._saved_at = 0.0  # seconds since the solve began
        self._earlier_ranks = self._saved and self._saved.ranks
        self._last_good: str | None = None  # where a resume would begin
        self._failure = ""  # of the last attempt to write
        self.warnings: list[str] = []

    @property
    def is_due(self) -> bool:
        return self._deadline.seconds - self._saved_at >= self._interval

    @property
    def why_unsaved(self) -> str:
        """For a stop whose checkpoint could not be written."""
        if self._last_good is None:
            return f"it {self._failure}. There is no earlier one of this run"
        return f"it {self._failure}. The last good one there, of {self._last_good}, can be resumed"

    def _of_other_problem(self, difference: str) -> InputError:
        message = (
            f"the checkpoint {self.path} belongs to a different problem: {difference} differs. "
            "It is left as it is; give another path."
        )
        if (ranks := self._earlier_ranks) != self._world.size:
            message += (
                " If your code numbers its unknowns anew for each number of ranks, as DOLFINx "
                f"does, resume on the same number as before{f', {ranks}' if ranks else ''}."
            )
        return InputError(message)

    def _try(self, action: Callable[[], T]) -> T | None:
        """A failure to write is only a warning."""
        began = time.monotonic()
        try:
            with timed(Phase.CHECKPOINT), self._world.together():
                return action()
        except OSError as error:
            self._failure = f"cannot write the checkpoint {self.path}: {error.strerror or error}"
            if self._failure not in self.warnings:
                self.warnings.append(self._failure)
                if self._world.is_root:
                    log.warning("%s", self._failure)
            return None
        finally:
            self._deadline.after_checkpoint(time.monotonic() - began)
            self._saved_at = self._deadline.seconds


def unsaved_stop(checkpointer: BaseCheckpointer | None, where: str) -> Cause:
    why = f"but {checkpointer.why_unsaved}" if checkpointer else "with no checkpoint to resume from"
    return Cause(Reason.STOPPED, f"the run was stopped {where}, {why}")


class Checkpointer(BaseCheckpointer):
    """For constant matrices. Call `attach` before saving."""

    _saved_steps: list[int] | None = None  # by side
    _restarts = 0  # of the bases, as of the last checkpoint

    def _state(self, saved: Saved) -> schema.State:
        if not isinstance(saved.state, schema.State):
            raise self._of_other_problem("whether its matrices depend on time")
        return saved.state

    def saved_units(self) -> _SavedUnits | None:
        return _SavedUnits(self._folder, self._state(self._saved).identity) if self._saved else None

    def attach(self, spaces: SpacePair) -> list[Record] | None:
        """Restore the spaces and return their history, or None if the run starts afresh."""
        saved, self._saved, self._spaces = self._saved, None, spaces
        self._identity = _identify(
            spaces, self._state(saved).identity.removal if saved else schema.Removal.ALL
        )
        if saved is None:
            return None
        state = self._state(saved)
        self._require_same(state.identity)

        def restore(space: Space) -> int:
            side, arrays = space.pencil.side, saved.arrays[space.pencil.side]
            columns = space.arnoldi.basis.reserve(len(arrays.gram))
            self._folder.read_columns(side, space.pencil.rows, columns)
            space.arnoldi.restore(arrays)
            space.restore(state.spaces[side])
            return space.steps

        self._saved_steps = self._spaces.collect(restore)
        self._spaces.steps = max(self._saved_steps)
        self._last_good = f"step {self._spaces.steps}"
        if self._world.is_root:
            log.info("resumed from %s after %s", self.path, self._last_good)
        return [
            Record(test.step, test.left_size, test.right_size, test.residual, test.seconds)
            for test in state.history
        ]

    def _require_same(self, saved: schema.Identity) -> None:
        if difference := next(_differences(saved, self._identity), None):
            raise self._of_other_problem(difference)
        if difference := next(_other_spaces(saved, self._identity), None):
            raise InputError(
                f"the checkpoint {self.path} {difference}. Resume with the same settings."
            )

    def _steps(self) -> list[int]:
        return self._spaces.collect(lambda space: space.steps)

    def is_current(self) -> bool:
        """Whether the checkpoint holds all steps that have been taken."""
        return self._steps() == self._saved_steps

    def save(self, history: list[Record]) -> None:
        with self.saving(history):
            pass

    @contextmanager
    def saving(self, history: list[Record]) -> Iterator[None]:
        """Write in the background while the block runs, which must not extend the spaces."""
        commit = None if self.is_current() else self._try(lambda: self._begin(history))
        try:
            with self._world.together():
                yield
        finally:
            if commit:
                self._try(commit)

    def _begin(self, history: list[Record]) -> Callable[[], None]:
        """Start to write, and return the function that commits."""
        spaces, arrays = zip(
            *self._spaces.collect(lambda space: (space.state(), space.arnoldi.state())), strict=True
        )
        tests = [
            schema.Test(r.iteration, r.left_size, r.right_size, r.residual, r.seconds)
            for r in history
        ]
        pieces = [
            Piece(int(side), space.pencil.rows, space.arnoldi.basis.columns, space.arnoldi.size)
            for side, space in self._spaces.spaces.items()
        ]
        for side, space in self._spaces.spaces.items():
            if not (units := space.pencil.units).is_identity:
                exponents = np.column_stack([units.unknowns, units.equations])
                pieces.append(Piece(schema.UNITS + side, space.pencil.rows, exponents, 2))
        restarts = sum(self._spaces.collect(lambda space: space.restarts))
        state = schema.State(self._identity, list(spaces), tests)
        finish = self._folder.begin(
            Saved(state, self._world.size, list(arrays)), pieces, afresh=restarts > self._restarts
        )

        def commit() -> None:
            finish()
            self._restarts = restarts
            self._saved_steps = [space.steps for space in spaces]
            self._last_good = f"step {max(self._saved_steps)}"
            if self._world.is_root:
                log.info("checkpoint of %s written to %s", self._last_good, self.path)

        return commit
