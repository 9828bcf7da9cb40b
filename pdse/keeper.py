"""Saving and restoring the sides' work."""

from __future__ import annotations

import functools
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple
from typing import Any, TypeVar

import numpy as np

from .errors import InputError, Stopped
from .inputs import Inputs
from .io.checkpoint import Checkpoint, Piece, Saved
from .krylov.space import Space
from .parallel.runtime import phase
from .settings import Settings
from .sides import Sides
from .solution import Record
from .watch import Watch

T = TypeVar("T")
log = logging.getLogger("pdse")


class Keeper:
    """Starts the spaces, afresh or from a checkpoint, and writes checkpoints of them."""

    def __init__(self, sides: Sides, inputs: Inputs, settings: Settings, watch: Watch) -> None:
        self._sides, self._settings, self._watch = sides, settings, watch
        self._checkpoint = settings.checkpoint and Checkpoint(settings.checkpoint, sides.world)
        source = inputs.source
        self._identity: dict[str, Any] = {
            "the number of sides": sides.count,
            "the direction of time": settings.direction,
            "the source's core": source.shapes.tolist() if source.is_constant else "S(t)",
            "the initial value's core": inputs.initial_core.tolist(),
        }
        self._fingerprints: list[Any] = []
        self._saved_steps: tuple[int, int] | None = None
        self.history: list[Record] = []  # saved and restored with the spaces
        self.warnings: list[str] = []

    def start(self) -> int:
        """The steps that are already done."""
        sides, checkpoint = self._sides, self._checkpoint
        if checkpoint:
            self._fingerprints = [f.tolist() for f in sides.collect(lambda _, s: s.fingerprint())]
            self._identity["the size"] = list(sides.collect(lambda _, s: s.pencil.A.size))
        saved = checkpoint.open(self._settings.resume) if checkpoint else None
        if saved is None:
            sides.each(lambda _, space: space.arnoldi.begin())
            return 0
        self._require_same_problem(saved)

        def restore(index: int, space: Space) -> int:
            basis, values = space.arnoldi.basis, saved.values["sides"][index]
            if (values["kind"], values["is_weighted"]) != (space.kind, space.pencil.is_weighted):
                raise InputError(
                    f"the checkpoint {checkpoint.path} holds a different space ({values['kind']} "
                    f"Krylov) than this run builds ({space.kind}). Resume with the same settings."
                )
            count = len(saved.arrays[index]["gram"])
            basis.reserve(count)
            checkpoint.read_columns(index, space.pencil.A.rows, basis.storage[:, :count])
            space.restore(values, saved.arrays[index])
            return space.steps

        self._saved_steps = sides.collect(restore)
        if sides.world.is_root:
            log.info("resumed from %s after step %d", checkpoint.path, max(self._saved_steps))
        self.history += [Record(*row) for row in saved.values["history"]]
        return max(self._saved_steps)

    def _require_same_problem(self, saved: Saved) -> None:
        differing = [
            k for k, value in self._identity.items() if saved.values["identity"][k] != value
        ]
        pairs = zip(
            saved.values["fingerprints"],
            self._fingerprints,
            map(tuple, ("AMEZ", "BNFW")),
            strict=True,
        )
        for old, new, (operator, mass, source, initial) in pairs:
            old, new = np.array(old), np.array(new)
            if old.shape != new.shape:
                differing.append(f"the width of {source} or {initial}")
            elif len(changed := np.flatnonzero(np.any(np.abs(old - new) > 1e-11 * new[1], axis=0))):
                differing.append((operator, mass, f"{source} or {initial}")[min(changed[0], 2)])
        if differing:
            raise InputError(
                f"the checkpoint {self._checkpoint.path} belongs to a different problem: "
                f"{differing[0]} differs. It is left as it is; give another path."
            )

    def _begin(self) -> Callable[[], None]:
        states = self._sides.collect(lambda _, space: space.state())[: self._sides.count]
        values = {
            "identity": self._identity,
            "fingerprints": self._fingerprints,
            "history": [astuple(record) for record in self.history],
            "sides": [values for values, _ in states],
        }
        pieces = [
            Piece(index, space.pencil.A.rows, space.arnoldi.basis.columns, space.arnoldi.size)
            for index, space in self._sides.spaces.items()
        ]
        return self._checkpoint.begin(Saved(values, [arrays for _, arrays in states]), pieces)

    def _attempt(self, action: Callable[[], T]) -> T | None:
        """A failure to write is only a warning."""
        began, world = time.monotonic(), self._sides.world
        try:
            with phase("Checkpoint"), world.together():
                return action()
        except OSError as error:
            message = (
                f"cannot write the checkpoint {self._checkpoint.path}: {error.strerror or error}"
            )
            if message not in self.warnings:
                self.warnings.append(message)
                if world.is_root:
                    log.warning("%s", message)
            return None
        finally:
            self._watch.saved(time.monotonic() - began)

    def _steps(self) -> tuple[int, int]:
        return self._sides.collect(lambda _, space: space.steps)

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Write a checkpoint while the block runs, which must not grow the spaces."""
        commit = None
        if self._checkpoint and (steps := self._steps()) != self._saved_steps:
            commit = self._attempt(self._begin)

        def finish(commit: Callable[[], None]) -> None:
            commit()
            self._saved_steps = steps
            if self._sides.world.is_root:
                log.info("checkpoint of step %d written to %s", max(steps), self._checkpoint.path)

        try:
            with self._sides.world.together():
                yield
        finally:
            if commit:
                self._attempt(functools.partial(finish, commit))

    def save(self) -> None:
        with self.saving():
            pass

    def stop(self, step: int) -> None:
        """Raise Stopped if the work could be saved."""
        self.save()
        if self._steps() == self._saved_steps:
            raise Stopped(
                f"stopped after step {step}; resume from the checkpoint {self._checkpoint.path}"
            )
