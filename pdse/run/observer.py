"""All that goes on around a method's loop: the history, and pauses to save or to stop."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TypeVar

from ..api.solution import Record
from ..base.interruption import Interrupted, interruptible
from ..base.policy import current
from ..base.reason import Cause, Reason
from ..errors import Stopped
from ..parallel.team import Team
from .checkpointer import Checkpointer, Resumable
from .deadline import Deadline

T = TypeVar("T")


class Observer:
    """One serves all attempts of a solve. All but `after_step` is collective."""

    def __init__(
        self,
        world: Team,
        deadline: Deadline,
        checkpointer: Checkpointer | None,
        report: Callable[[Record | str], None],
    ) -> None:
        self._world, self._deadline, self._report = world, deadline, report
        self.checkpointer, self.history, self.tests = checkpointer, list[Record](), 0
        self._first: Hashable = None  # the progress with which this run began
        self._has_polled = self._must_stop = False

    def attach(self, method: Resumable) -> bool:
        """Returns whether it has been restored from a checkpoint."""
        self._method, checkpointer = method, self.checkpointer
        is_restored = bool(checkpointer and checkpointer.saved)
        if checkpointer and is_restored:
            self.history = checkpointer.resume(method)
        if checkpointer and self._first is None:
            self._first = method.progress()
        return is_restored

    def begin(self) -> None:
        """The time until now was no part of a step."""
        self._deadline.begin_step()

    def after_step(self) -> bool:
        """Whether this rank wants all to pause."""
        self._deadline.end_step()
        self._deadline.poll()
        self._has_polled = True
        return self._deadline.is_due or bool(self.checkpointer and self.checkpointer.is_due)

    def record(self, step: int, sizes: tuple[int, int], residual: float) -> None:
        """A test of the residual. A step that a resumed run tests again keeps its first record."""
        self.tests += 1
        if not self.history or self.history[-1].iteration < step:
            seconds = self._world.broadcast(self._deadline.seconds)
            self.history.append(Record(step, *sizes, residual, seconds))
            self._report(self.history[-1])

    def tell(self, text: str) -> None:
        """What goes on between the tests."""
        self._report(text)

    def interlude(self, text: str) -> Cause | None:
        """A `pause` before other work than steps, and a word on that work if it goes ahead."""
        self.agree_on_stop()
        if not (stop := self.pause()):
            self.tell(text)
        return stop

    def agree_on_stop(self) -> bool:
        """Whether the next `pause` will end the run."""
        if not self._has_polled:
            self._deadline.poll()
        self._has_polled = False
        # With a checkpoint a run advances in any case, or a chain of short jobs would never end.
        self._must_stop = self._world.any(self._deadline.is_due) and (
            self.checkpointer is None or self._method.progress() != self._first
        )
        return self._must_stop

    def pause(self) -> Cause | None:
        """Write a checkpoint if one is due. A stop is raised if it can be resumed, or returned."""
        checkpointer, method = self.checkpointer, self._method
        if checkpointer and (self._must_stop or self._world.any(checkpointer.is_due)):
            self.save()
        if not self._must_stop:
            return None
        where = method.where()
        if checkpointer and checkpointer.holds(method):
            raise Stopped(f"stopped {where}; resume from the checkpoint {checkpointer.path}")
        why = (
            f"but {checkpointer.why_unsaved}"
            if checkpointer
            else "with no checkpoint to resume from"
        )
        return Cause(Reason.STOPPED, f"the run was stopped {where}, {why}")

    def unless_stopped(self, work: Callable[..., T], *arguments: object) -> T:
        """Work that leaves nothing to save, and that a stop which can be resumed cuts short.

        Any other stop needs the work for its answer.
        """
        if self.checkpointer and self._method.progress() != self._first:
            with suppress(Interrupted), self._world.together(), interruptible(self._is_stop_due):
                return work(*arguments)
            self._must_stop = True
            self.pause()
        return work(*arguments)

    def _is_stop_due(self) -> bool:
        self._deadline.poll(unless_within=current().resources.silence)
        return self._deadline.is_due

    def saving(self) -> AbstractContextManager[None]:
        """Write a checkpoint while the block runs, in which the method must not advance."""
        checkpointer = self.checkpointer
        return checkpointer.saving(self._method, self.history) if checkpointer else nullcontext()

    def save(self) -> None:
        with self.saving():
            pass
