"""When to write a checkpoint, and what to say if that fails or a saved one does not fit."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import astuple, dataclass
from typing import Protocol, TypeVar

from ..api.options import Options
from ..api.solution import Record
from ..errors import InputError
from ..io.checkpoint import schema
from ..io.checkpoint.folder import Checkpoint, Piece, Saved
from ..parallel.team import Team
from ..parallel.timing import Phase, timed
from .deadline import Deadline

T = TypeVar("T")
log = logging.getLogger("pdse")


class OtherProblem(Exception):
    """It names the part of the problem that differs from the checkpoint's."""


@dataclass(frozen=True)
class Snapshot:
    saved: Saved
    pieces: list[Piece]  # this rank's columns
    # Columns that were written in the same generation are not written again. None is always new.
    generation: int | None


class Resumable(Protocol):
    """A method, as far as checkpoints concern it. All is collective."""

    def where(self) -> str:
        """Such as "after step 7"."""

    def progress(self) -> Hashable:
        """It changes whenever there is more to save."""

    def state(self, history: list[schema.Test]) -> Snapshot: ...

    def restore(self, saved: Saved, folder: Checkpoint) -> None:
        """Raises OtherProblem."""


class Checkpointer:
    """A run's folder, and its clock. Every method is collective, but for the property `is_due`."""

    def __init__(
        self, options: Options, world: Team, deadline: Deadline, resources: ExitStack
    ) -> None:
        """The folder is this run's until the resources are released."""
        self._world, self._deadline = world, deadline
        self.path, self._interval = str(options.checkpoint), options.checkpoint_every
        self.folder = resources.enter_context(closing(Checkpoint(self.path, world)))
        self.saved = self.folder.open(options.resume)  # until a method has been restored from it
        self._saved_at = 0.0  # seconds since the solve began
        # Of the last checkpoint:
        self._progress: Hashable = None
        self._generation: int | None = 0
        self._place: str | None = None
        self._failure = ""  # of the last attempt to write
        self.warnings: list[str] = []

    @property
    def is_due(self) -> bool:
        return self._deadline.seconds - self._saved_at >= self._interval

    @property
    def why_unsaved(self) -> str:
        """For a stop whose checkpoint could not be written."""
        if self._place is None:
            return f"it {self._failure}. There is no earlier one of this run"
        return f"it {self._failure}. The last good one there, of {self._place}, can be resumed"

    @contextmanager
    def comparing(self) -> Iterator[None]:
        """It makes OtherProblem the user's error."""
        ranks = self.saved and self.saved.ranks
        try:
            with self._world.together():
                yield
        except OtherProblem as error:
            message = (
                f"the checkpoint {self.path} belongs to a different problem: {error} differs. "
                "It is left as it is; give another path."
            )
            if ranks != self._world.size:
                message += (
                    " If your code numbers its unknowns anew for each number of ranks, as DOLFINx "
                    f"does, resume on the same number as before{f', {ranks}' if ranks else ''}."
                )
            raise InputError(message) from None

    def resume(self, method: Resumable) -> list[Record]:
        """Restore the method from what is `saved`, and return its history."""
        assert self.saved
        with self.comparing():
            method.restore(self.saved, self.folder)
        history, self.saved, where = self.saved.state.history, None, method.where()
        self._progress, self._place = method.progress(), where.partition(" ")[2]
        if self._world.is_root:
            log.info("resumed from %s %s", self.path, where)
        return [Record(*astuple(test)) for test in history]

    def holds(self, method: Resumable) -> bool:
        """Whether the checkpoint has all that the method has done."""
        return method.progress() == self._progress

    @contextmanager
    def saving(self, method: Resumable, history: list[Record]) -> Iterator[None]:
        """Write in the background while the block runs, in which the method must not advance."""
        commit = None if self.holds(method) else self._try(lambda: self._begin(method, history))
        try:
            with self._world.together():
                yield
        finally:
            if commit:
                self._try(commit)

    def _begin(self, method: Resumable, history: list[Record]) -> Callable[[], None]:
        """Start to write, and return the function that commits."""
        snapshot = method.state([schema.Test(*astuple(record)) for record in history])
        progress, place = method.progress(), method.where().partition(" ")[2]
        is_afresh = snapshot.generation is None or snapshot.generation != self._generation
        finish = self.folder.begin(snapshot.saved, snapshot.pieces, afresh=is_afresh)

        def commit() -> None:
            finish()
            self._progress, self._generation, self._place = progress, snapshot.generation, place
            if self._world.is_root:
                log.info("checkpoint of %s written to %s", place, self.path)

        return commit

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
