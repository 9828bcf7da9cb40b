"""Where a function of time is looked at beyond a fit's own points, so that it hides no pulse.

Equally spaced probes find every pulse that is longer than their distance. A fit that shows a pulse
about as short, or nothing at all, is doubted, and compared with the function on a finer grid.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Array, norms, sample_indices
from ..base.limits import MAX_SOURCE_PIECES
from ..errors import InputError
from .source import Source

# Chosen: the probes of any function that is cheap; of one that may hide pulses; of one that is zero
# at all of those; and the most. A finer grid also takes no more than so many seconds.
PROBES, _ON_SUSPICION, _FOR_ZEROS, _MOST = 2**14, 2**18, 2**22, 2**24
_SECONDS = 10.0
_PER_PULSE = 4  # chosen: probes within the shortest pulse, since others may be somewhat shorter
_REACH = 4 * _PER_PULSE  # probes, beyond which a pulse's surroundings are taken
_SIGNIFICANT = 10.0  # chosen: a change over the fit's error
_MOST_SEARCHED = 200  # chosen: breakpoints, beside each of which any pulse is looked for
_MANY_PIECES = 256  # chosen: beyond so many, neighbours are joined where one polynomial serves
_SKETCH, _BATCH_ENTRIES = 4, 2**12


class TooRough(InputError):
    """A function of time needs too many pieces, or too many probes."""


@dataclass(frozen=True)
class Probing:
    """Times are elapsed ones."""

    name: str = "source: S(t)"
    count: int = PROBES
    per_octave: float = 4  # towards the start
    kinks: Array = field(default_factory=lambda: np.zeros(0))  # or jumps: the pieces end there
    breakpoints: Array = field(default_factory=lambda: np.zeros(0))  # the same, or short pulses
    known: Array | None = None  # times that show all its pulses, as of a table or an earlier fit
    noise: float = 0.0  # of the function's values
    most_pieces: int = MAX_SOURCE_PIECES
    joined_from: int = _MANY_PIECES

    def times(self, outputs: Array) -> Array:
        """Not the start itself, where the function may be singular."""
        span, even = float(outputs[-1]), np.linspace(0, outputs[-1], self.count + 1)
        first = np.log2(self.count) - 2
        graded = span * 2.0 ** -np.arange(first, 40, 1 / self.per_octave)
        if len(outputs) > self.count:
            outputs = outputs[sample_indices(len(outputs), self.count, np.linspace)]
        near = self.breakpoints[:_MOST_SEARCHED, None] + np.append(graded, -graded)
        known = np.zeros(0) if self.known is None else self.known
        times = np.unique(np.concatenate([even, graded, outputs, near.ravel(), known]))
        return times[(times > 0) & (times <= span)]


def _batches(times: Array, entries: int) -> list[Array]:
    return np.array_split(times, math.ceil(len(times) / max(_BATCH_ENTRIES // max(entries, 1), 64)))


@dataclass(frozen=True)
class Probes:
    """Of so many samples, only the norms and a few random combinations of the entries are kept."""

    times: Array
    sizes: Array
    values: Array
    sketch: Array  # the combinations
    count: int  # of the finest equally spaced ones that the fit is known to match
    seconds: float  # for each

    @classmethod
    def of(cls, sample: Callable[[Array], Array], entries: int, times: Array, count: int) -> Probes:
        sketch = np.eye(entries)
        if entries > _SKETCH:
            sketch = np.random.default_rng(0).standard_normal((entries, _SKETCH)) / _SKETCH
        parts, seconds = [], math.inf
        for batch in _batches(times, entries):
            began, stack = time.perf_counter(), sample(batch)
            seconds = min(seconds, (time.perf_counter() - began) / len(batch))
            parts.append((norms(stack), stack.reshape(len(batch), -1) @ sketch))
        sizes, values = map(np.concatenate, zip(*parts, strict=True))
        return cls(times, sizes, values, sketch, count, seconds)

    def with_misfits(self, sample: Callable[[Array], Array], fit: Source, count: int) -> Probes:
        """With the first of each run of so many equally spaced times that the fit misses."""
        found, points = [], count + 3  # so that no round period meets them always in one phase
        for first in range(0, points, _ON_SUSPICION):
            indices = np.arange(first, min(first + _ON_SUSPICION, points))
            new = Probes.of(sample, len(self.sketch), fit.edges[-1] * (indices + 0.382) / points, 0)
            misses = norms(new.values[:, None] - fit.at(new.times))
            is_missed = misses > _SIGNIFICANT * fit.errors[fit.pieces_at(new.times)]
            chosen = np.flatnonzero(np.diff(is_missed.astype(int), prepend=0) > 0)
            found.append((new.times[chosen], new.sizes[chosen], new.values[chosen]))
        own = self.times, self.sizes, self.values
        times, sizes, values = map(np.concatenate, zip(own, *found, strict=True))
        order = np.argsort(times)
        return replace(
            self, times=times[order], sizes=sizes[order], values=values[order], count=count
        )


def _heights(fit: Source, times: Array, reach: Array | float) -> Array:
    """By how much the fit stands out from both its values so far away; the ends reflect."""
    earlier, later = times - reach, times + reach
    earlier, later = (
        np.where(earlier > 0, earlier, later),
        np.where(later < fit.edges[-1], later, earlier),
    )
    before, now, after = map(fit.at, (earlier, times, later))
    return np.minimum(norms(now - before), norms(now - after)) - norms(after - before)


def _short_pulses(fit: Source, reach: float, breakpoints: Array) -> tuple[Array, Array]:
    """Times within pulses that end inside the reach, and about half the length of each."""
    widths = np.diff(fit.edges)
    times, slack = (fit.edges[:-1] + widths / 2)[widths < reach], fit.errors[widths < reach]
    nearby = np.searchsorted(breakpoints, [times - reach, times + reach])
    heights = _heights(fit, times, reach)
    # A peak or a kink goes on rising above values that are farther away.
    is_pulse = (heights > _SIGNIFICANT * slack) & (_heights(fit, times, 2 * reach) < 1.5 * heights)
    is_pulse &= nearby[0] == nearby[1]  # whoever announces one announces all
    times, heights = times[is_pulse], heights[is_pulse]
    lengths, is_shorter = np.full(len(times), reach), np.ones(len(times), bool)
    while is_shorter.any():
        is_shorter &= _heights(fit, times, lengths / 2) > heights / 2
        lengths[is_shorter] /= 2
    return times, lengths


def finer_count(fit: Source, probes: Probes, probing: Probing) -> int | None:
    """The equally spaced probes that the fit must still match, if it is in doubt.

    The fit's `errors` are how far each piece may be off at one time.
    """
    if probing.known is not None:
        return None
    span, affordable = fit.edges[-1], min(_MOST, int(_SECONDS / max(probes.seconds, 1e-9)))
    reach = _REACH * span / probing.count
    times, lengths = _short_pulses(fit, reach, probing.breakpoints)
    wanted = 0
    if len(times):
        needed = math.ceil(min(_PER_PULSE / 2 * span / lengths.min(), _MOST**2))
        # One at the start is mostly a transient, which does not come again.
        later = np.count_nonzero(np.diff(times, prepend=0) > 2 * reach)
        wanted = needed if later and needed <= affordable else min(needed, _ON_SUSPICION)
        if later + (times[0] <= 2 * reach) > 1 and needed > affordable:
            if needed > _PER_PULSE / 2 * affordable:
                raise TooRough(
                    f"{probing.name} has several pulses as short as {2 * lengths.min():.1e}, and "
                    "finding all others like them would take too long. Give their times as "
                    "breakpoints, or a table as pdse.Samples."
                )
            wanted = affordable
    elif not probes.sizes.any():
        wanted = _FOR_ZEROS
    elif norms(probes.values[:, None] - probes.values[0]).max() <= fit.errors.min():
        wanted = _ON_SUSPICION
    wanted = min(wanted, affordable)
    return wanted if wanted > 1.5 * probes.count else None
