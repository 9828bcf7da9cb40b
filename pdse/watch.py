"""Watching the clock and requests to stop, and saving and restoring the sides' work."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np

from .errors import InputError, Stopped
from .inputs import Inputs
from .io.checkpoint import Checkpoint, Piece, Saved
from .krylov.space import Space
from .parallel.runtime import phase
from .settings import Settings
from .sides import Sides
from .solution import Record

log = logging.getLogger("pdse")


class Watch:
    def __init__(self, settings: Settings, stop_requested: Callable[[], bool] | None) -> None:
        self._began = self._last_look = self._last_saved = time.monotonic()
        self._settings, self._stop_requested = settings, stop_requested
        self._longest_step = self._longest_save = 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def must_stop(self) -> bool:
        """Whether this rank was told to, or a step and a checkpoint might overrun the limit."""
        limit = math.inf if self._settings.time_limit is None else self._settings.time_limit
        margin = 2 * (self._longest_step + self._longest_save) + min(limit / 20, 60)
        return self.seconds + margin >= limit or bool(
            self._stop_requested and self._stop_requested()
        )

    def is_checkpoint_due(self) -> bool:
        waited = time.monotonic() - self._last_saved
        return self._settings.checkpoint is not None and waited >= self._settings.checkpoint_every

    def should_pause(self) -> bool:
        """To be asked after every step."""
        now = time.monotonic()
        self._longest_step, self._last_look = max(self._longest_step, now - self._last_look), now
        return self.must_stop() or self.is_checkpoint_due()

    def saved(self, seconds: float) -> None:
        self._last_saved = self._last_look = time.monotonic()
        self._longest_save = max(self._longest_save, seconds)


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
        self.warnings: list[str] = []

    def start(self) -> tuple[int, list[Record]]:
        """The steps that are already done, and their history."""
        sides, checkpoint = self._sides, self._checkpoint
        if checkpoint:
            self._fingerprints = [f.tolist() for f in sides.collect(lambda _, s: s.fingerprint())]
            self._identity["the size"] = list(sides.collect(lambda _, s: s.pencil.A.size))
        saved = checkpoint.open(self._settings.resume) if checkpoint else None
        if saved is None:
            sides.each(lambda _, space: space.arnoldi.begin())
            return 0, []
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
        return max(self._saved_steps), [Record(*row) for row in saved.values["history"]]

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

    def save(self, history: list[Record]) -> bool:
        """Whether a checkpoint now holds all the work. A failure to write is only a warning."""
        sides, checkpoint, began = self._sides, self._checkpoint, time.monotonic()
        if not checkpoint:
            return False
        steps = sides.collect(lambda _, space: space.steps)
        if steps == self._saved_steps:
            return True
        states = sides.collect(lambda _, space: space.state())[: sides.count]
        values = {
            "identity": self._identity,
            "fingerprints": self._fingerprints,
            "history": [astuple(record) for record in history],
            "sides": [values for values, _ in states],
        }
        pieces = [
            Piece(index, space.pencil.A.rows, space.arnoldi.basis.columns, space.arnoldi.size)
            for index, space in sides.spaces.items()
        ]
        try:
            with phase("Checkpoint"), sides.world.together():
                checkpoint.write(Saved(values, [arrays for _, arrays in states]), pieces)
            self._saved_steps = steps
            message = f"checkpoint of step {max(steps)} written to {checkpoint.path}"
        except OSError as error:
            message = f"cannot write the checkpoint {checkpoint.path}: {error.strerror or error}"
        self._watch.saved(time.monotonic() - began)
        if self._saved_steps == steps and sides.world.is_root:
            log.info("%s", message)
        elif self._saved_steps != steps and message not in self.warnings:
            self.warnings.append(message)
            if sides.world.is_root:
                log.warning("%s", message)
        return self._saved_steps == steps

    def stop(self, step: int, history: list[Record]) -> None:
        """Raise Stopped if the work could be saved."""
        if self.save(history):
            raise Stopped(
                f"stopped after step {step}; resume from the checkpoint {self._checkpoint.path}"
            )
