"""The exceptions. Each is raised on every rank of the communicator."""

from __future__ import annotations

from typing import Any


class PdseError(Exception):
    """The base of everything that pdse raises on purpose."""


class InputError(PdseError, ValueError):
    """The problem, a setting or a file cannot be used. The message names the cause."""


class NoSteadyState(InputError):
    """`frequency` is that of the Hamiltonian's imaginary eigenvalues, if they are the cause."""

    def __init__(self, message: str, frequency: float | None = None) -> None:
        super().__init__(message)
        self.frequency = frequency


class NotConverged(PdseError):
    """The tolerance was not met. `solution` is the best answer found, marked unconverged.

    From pdse.control, `result` is the regulator, filter or reduced model that is made of it.
    """

    def __init__(self, message: str, solution: Any = None, result: Any = None) -> None:
        super().__init__(message)
        self.solution, self.result = solution, result


class Stopped(PdseError):
    """The run was asked to stop, and wrote a checkpoint from which `resume=True` goes on."""


class PdseWarning(UserWarning):
    """An answer comes with a caveat. Issued on rank 0; `solution.warnings` has it everywhere."""
