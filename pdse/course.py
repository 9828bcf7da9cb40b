"""What goes on around the algorithm: the history, and pauses to save or to stop."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager

from .keeper import Keeper
from .projected.equation import Equation
from .sides import Sides
from .solution import Record
from .watch import Watch


class Course:
    """One run, from its start or its checkpoint. Every method is collective."""

    def __init__(
        self, sides: Sides, keeper: Keeper, watch: Watch, announce: Callable[[Record], None]
    ) -> None:
        self._sides, self._keeper, self._watch, self._announce = sides, keeper, watch, announce
        self.first_step, self.history = keeper.start(), keeper.history
        self._step, self._must_stop = self.first_step, False

    def grow(self, target: int) -> int:
        """Grow the spaces up to a step, or until the run must stop. Returns the step reached."""
        while True:
            self._step, arrived = self._sides.grow(target, self._watch.should_pause)
            is_asked = self._sides.world.any(self._watch.must_stop())
            self._must_stop = is_asked and self._step > self.first_step
            if self._must_stop and not arrived:
                self._keeper.stop(self._step)
            if arrived or self._must_stop:
                return self._step
            self.save_if_due()

    def record(self, equation: Equation, residual: float) -> None:
        """A step that a resumed run tests again keeps its first record."""
        if not self.history or self.history[-1].iteration < self._step:
            sizes = equation.left.size, equation.right.size
            seconds = self._sides.world.broadcast(self._watch.seconds)
            self.history.append(Record(self._step, *sizes, residual, seconds))
            self._announce(self.history[-1])

    def stop_if_asked(self) -> str:
        """Raise Stopped if the work can be saved. Otherwise return why the run must end, if so."""
        if not self._must_stop:
            return ""
        self._keeper.stop(self._step)
        return "the run was stopped, with no checkpoint to resume from"

    def save_if_due(self) -> None:
        if self._sides.world.any(self._watch.is_checkpoint_due()):
            self._keeper.save()

    def saving(self) -> AbstractContextManager[None]:
        return self._keeper.saving()
