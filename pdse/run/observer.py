"""All that goes on around the loop: the history, its reports, and pauses to save or to stop."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from ..errors import Stopped
from ..krylov.pair import SpacePair
from ..projected.controller import ResidualEstimate
from ..projected.verdict import Cause
from ..solution import Record
from .checkpointer import Checkpointer, unsaved_stop
from .deadline import Deadline


class Observer:
    """For spaces that have just been begun or restored. All but `after_step` is collective."""

    def __init__(
        self,
        spaces: SpacePair,
        history: list[Record],
        deadline: Deadline,
        checkpointer: Checkpointer | None,
        report: Callable[[Record], None],
    ) -> None:
        self._spaces, self._world, self._report = spaces, spaces.world, report
        self._deadline, self._checkpointer = deadline, checkpointer
        self.history, self.tests = history, 0
        self._first_step = spaces.steps
        self._has_polled = self._must_stop = False
        deadline.begin_step()

    def after_step(self) -> bool:
        """Whether this rank wants all to pause."""
        self._deadline.end_step()
        self._deadline.poll()
        self._has_polled = True
        return self._deadline.is_due or bool(self._checkpointer and self._checkpointer.is_due)

    def after_pause(self, has_arrived: bool) -> bool:
        """Whether the run must stop. If a test is due anyway it comes first, for it may pass."""
        if not self._has_polled:  # this rank's space has taken no step
            self._deadline.poll()
        self._has_polled = False
        self._agree_on_stop()
        if not has_arrived:
            self._stop_or_save()
        return self._must_stop

    def after_test(self, estimate: ResidualEstimate, limit: Cause | None) -> Cause | None:
        """Record the test. Returns the limit, which is now also a stop that cannot be resumed."""
        self.tests += 1
        # A step that a resumed run tests again keeps its first record.
        if not self.history or self.history[-1].iteration < estimate.step:
            seconds = self._world.broadcast(self._deadline.seconds)
            self.history.append(Record(estimate.step, *estimate.sizes, estimate.residual, seconds))
            self._report(self.history[-1])
        if estimate.is_promising or limit:
            return limit
        return self._stop_or_save()

    def before_remedy(self) -> Cause | None:
        """After a candidate has failed: stop now if that is due, as after a test that fails."""
        self._deadline.poll()
        self._agree_on_stop()
        return self._stop_or_save()

    def _agree_on_stop(self) -> None:
        # A resumed run takes at least one step, or a chain of short jobs would never end.
        has_advanced = self._spaces.steps > self._first_step
        self._must_stop = self._world.any(self._deadline.is_due) and has_advanced

    def _stop_or_save(self) -> Cause | None:
        """Write a checkpoint if one is due. A stop is raised if it can be resumed, or returned."""
        checkpointer = self._checkpointer
        if checkpointer and (self._must_stop or self._world.any(checkpointer.is_due)):
            checkpointer.save(self.history)
            if self._must_stop and checkpointer.is_current():
                raise Stopped(
                    f"stopped after step {self._spaces.steps}; resume from the checkpoint "
                    f"{checkpointer.path}"
                )
        if self._must_stop:
            return unsaved_stop(checkpointer, f"after step {self._spaces.steps}")
        return None

    def checkpointing(self) -> AbstractContextManager[None]:
        """Write a checkpoint while the block runs, which must not extend the spaces."""
        return self._checkpointer.saving(self.history) if self._checkpointer else nullcontext()
