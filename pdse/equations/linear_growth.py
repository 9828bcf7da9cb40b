"""Whether a linear equation's X grows beyond reach, and the modes that its source misses."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..base.arrays import EPS, Array, column_norms
from ..base.side import Side
from ..krylov.space import Space
from ..linalg.block_vectors import hstack
from ..spectrum.growth import is_too_fast, refutation
from ..spectrum.modes import UnstableModes
from ..spectrum.ritz import Ritz
from .stability import Examiner, Stability, Watch
from .sylvester import Signs


def _sources(space: Space) -> Array:
    return hstack(space.arnoldi.source, space.pencil.apply_mass(space.arnoldi.initial))


class LinearGrowth(Examiner):
    def resume(self, watch: Watch) -> None:
        """A checkpoint lacks the modes that its bases must stay clear of."""
        if math.isinf(self._last) and any(self._spaces.collect(lambda one: one.misses_modes)):
            self.examine(Signs(suggests_growth=True), watch)

    def _examine(self, signs: Signs) -> Stability:
        def is_in_sight(space: Space) -> bool:
            return space.arnoldi.size in (0, space.arnoldi.basis.dimension)

        hidden = {Side(at) for at, seen in enumerate(self._spaces.collect(is_in_sight)) if not seen}
        if hidden or signs.suggests_growth:
            wanted = hidden if self._is_deep else self._without_certificate()
            self._run_pilots(wanted if signs.suggests_growth else wanted & hidden)
        left, right = self._sides[0], self._sides[-1]
        known = self._spaces.all if math.isfinite(self._last) else self._piloted
        # Where one side grows, the other's decay is needed, or is what makes up for it.
        if any(self._sides[side].abscissa > self._harmless / 2 for side in known):
            grows = any(side.abscissa > side.rounding for side in self._sides)
            self._is_deep |= grows and left is not right
            is_lost = is_too_fast(left, right, self._last)
            self._run_pilots(set(self._spaces.all) if is_lost else hidden)
        is_afresh = self._is_certain and math.isinf(self._last) and self._excuse_missed_modes()
        if not self._is_certain:
            return Stability(self._sides, has_changed=is_afresh)
        sides = self._sides[0], self._sides[-1]
        return Stability(self._sides, refutation(*sides, self._last, self._axis))

    def _excuse_missed_modes(self) -> bool:
        """The algebraic equation ignores modes that the source misses, as by symmetry.

        Returns whether a space starts again without them.
        """
        spaces, ceiling, before = self._spaces, self._harmless / 2, self._sides

        def may_be_missed(space: Space) -> bool:
            arnoldi, own = space.arnoldi, before[space.side]

            def is_visible() -> bool:
                start = np.hstack(arnoldi.start())
                ritz = Ritz(arnoldi.T_and_H(), start, 0.0)
                # Beside a marginal mode, a Ritz value that grows is only an artefact.
                highest = math.inf if own.abscissa > -ceiling else -ceiling
                shares = ritz.excitations[
                    (ceiling < ritz.values.real) & (ritz.values.real <= highest)
                ]
                return bool(np.any(shares > math.sqrt(EPS) * column_norms(start)))

            if not (own.abscissa > ceiling and space.pencil.is_assembled and arnoldi.size):
                return space.misses_modes
            return space.misses_modes or not space.team.on_root(is_visible)

        def set_apart(sides: set[Side], ceiling: float) -> None:
            spaces.each(
                lambda one: self.pilots[one.side].set_apart(ceiling) if one.side in sides else None
            )
            self._run_pilots(set())

        if not (sides := {Side(at) for at, may in enumerate(spaces.collect(may_be_missed)) if may}):
            return False
        set_apart(sides, ceiling)
        left = self._left_modes(sides)
        are_missed = spaces.collect(
            lambda one: one.side in left and left[one.side].cancels(one.pencil, _sources(one))
        )
        set_apart({side for side in sides if not are_missed[side]}, math.inf)

        def leave_out(space: Space) -> None:
            if are_missed[side := space.side]:
                modes = UnstableModes(self.pilots[side].modes().vectors, left[side].vectors)
                space.leave_out(functools.partial(modes.removed_from, space.pencil))

        spaces.each(leave_out)
        self._warnings += [
            f"{side.operator} has a mode that grows at the rate {before[side].abscissa:.3g}, which "
            "the source and the initial value miss to within rounding. X is that for missing it "
            "exactly."
            for side in sorted(sides)
            if are_missed[side] and before[side].abscissa > -ceiling
        ]
        return any(are_missed)
