"""A user's own solver for sigma M - A, whose answers are checked and refined."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array, by_parts
from ..errors import InputError
from ..linalg import block_vectors
from ..linalg.operator import Operator
from ..parallel.failure import call_user
from .checked import USELESS
from .context import Singular, SolveFailed, SolverContext
from .refinement import Refinement, side_by_side

# Chosen, as shares of |M^-1 A|: a shift at which A matters, and one that is surely regular.
_TRIALS = (0.01234, 12.34)
_MOST_DIRECTIONS = 30  # chosen: each takes two blocks of memory


def checked_call(function: Callable[[Any, Array], Any], shift: complex, block: Array) -> Array:
    """A real shift is passed as a float."""
    solved = np.asarray(
        call_user(function, shift if shift.imag else float(shift.real), block.copy())
    )
    if solved.ndim == 1 and block.shape[1] == 1:  # as spsolve returns it
        solved = solved[:, None]
    if solved.shape != block.shape or solved.dtype.kind not in "fc":
        raise InputError(
            f"shifted_solver must return an array like its block, of shape {block.shape}, but "
            f"returned {solved.dtype} of shape {solved.shape}"
        )
    return solved


@dataclass(frozen=True)
class ShiftedFunction:
    """(sigma, block) -> (sigma M - A)^-1 block."""

    function: Callable[[complex, Array], Array]
    is_local: bool  # whether it takes this rank's rows, in the user's layout, or whole blocks
    is_for_fixed_time: bool  # whether A depends on time, so that it solves with another matrix
    sign: float = 1.0  # of A, which is negative if time runs backwards
    # This rank's exponents of the units.
    unknowns: Array | None = None
    equations: Array | None = None

    def in_units(self, unknowns: Array, equations: Array) -> ShiftedFunction:
        return replace(self, unknowns=unknowns, equations=equations)


class UserSolver:
    def __init__(
        self, A: Operator, M: Operator | None, given: ShiftedFunction, context: SolverContext
    ) -> None:
        self._A, self._M, self._given, self._context = A, M, given, context
        self._refinement = Refinement(A, M, context)
        self.shift: complex | None = None

    def close(self) -> None:
        self.shift = None

    def count_eigenvalues_above(self, shift: float) -> int | None:
        return None

    def _call(self, shift: complex, block: Array) -> Array:
        given, team, layout = self._given, self._A.team, self._A.layout
        self._context.counts.solves += block.shape[1]
        if given.equations is not None:
            block = block * np.ldexp(1.0, given.equations)[:, None]
        block = block.astype(complex if shift.imag else float)
        team.meet()
        if not given.is_local:
            block = by_parts(lambda part: team.concatenate(part, layout), block)
        with team.together():
            solved = given.sign * given.function(given.sign * shift, block)
        solved = solved if given.is_local else solved[self._A.rows]
        if given.unknowns is not None:
            solved = solved * np.ldexp(1.0, -given.unknowns)[:, None]
        return solved if shift.imag else solved.real  # an FFT leaves rounding there

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
        if block.shape[1] == 0:
            return side_by_side(shift, block)
        self.shift, counts = shift, self._context.counts
        solved, residual = self._refinement.solve(
            shift, block, functools.partial(self._call, shift), must_be_accurate=False
        )
        counts.worst_residual = max(counts.worst_residual, residual)
        return side_by_side(shift, solved)

    def require_sound(self, name: str) -> None:
        """Try it once, so that its faults come before any long work."""
        A, M, team = self._A, self._M, self._A.team
        top = team.largest(A.row_sizes) / (team.largest(M.row_sizes) if M else 1) or 1.0
        for share in _TRIALS:
            try:
                with team.together():
                    self.solve(complex(share * top), A.probe())
                break
            except SolveFailed as error:
                if isinstance(error, Singular) and share != _TRIALS[-1]:
                    continue
                raise InputError(
                    f"shifted_solver does not solve with {name}: for sigma = "
                    f"{self._given.sign * share * top:.3g}, {error}. It must return "
                    "(sigma M - A)^-1 block, and for the right side or a regulator that with the "
                    "(conjugate) transposes of both matrices."
                ) from error
        self.shift = None


class AcceleratedSolver(UserSolver):
    """For real shifts, where the user's solver is for a matrix near A. It preconditions GCR.

    That is the method of Eisenstat, Elman and Schultz, SIAM J. Numer. Anal. 20, 1983.
    """

    def solve(self, shift: complex, block: Array, weight: float = 1.0) -> Array:
        A, M, team = self._A, self._M, self._A.team
        self.shift, sizes = shift, block_vectors.column_norms(team, block)
        solved, residual = np.zeros_like(block), block / np.where(sizes > 0, sizes, 1)
        earlier, worst = list[tuple[Array, Array]](), float(sizes.any())
        while worst > self._context.accuracy.tolerance and len(earlier) < _MOST_DIRECTIONS:
            direction = self._call(shift, residual)
            image = shift.real * (M.apply(direction) if M else direction) - A.apply(direction)
            for old_direction, old_image in earlier:
                overlap = team.sum(np.sum(old_image * image, axis=0))
                direction, image = direction - overlap * old_direction, image - overlap * old_image
            lengths = block_vectors.column_norms(team, image)
            direction, image = (x / np.where(lengths > 0, lengths, 1) for x in (direction, image))
            step = team.sum(np.sum(image * residual, axis=0))
            solved, residual = solved + step * direction, residual - step * image
            earlier.append((direction, image))
            worst = float(block_vectors.column_norms(team, residual).max())
        if not worst < USELESS:
            raise SolveFailed(f"as a preconditioner it leaves a relative residual of {worst:.1e}")
        return np.asfortranarray(solved * sizes)
