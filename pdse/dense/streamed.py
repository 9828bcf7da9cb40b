"""The flow by a ladder that is too large to keep: each rung is used as it is formed, and dropped.

The steps towards the wanted times fall into *runs*, in each of which the levels never fall. While
the ladder is climbed, the first run acts on G, and the next few are each joined into one step.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from ..base.arrays import EPS, Array
from ..base.policy import current
from .flow import Sampling, ladder_bytes, ladder_responses, require_ladder
from .ladder import SHORT, ShortSteps, Step, digits, moment_counts
from .projection import Projection
from .source import Source


@dataclass
class _Move:
    """A step that is still to be formed."""

    level: int
    length: float
    piece: int
    start: float
    outputs: int = 0  # how many of the wanted times are at its end


def _climbs(moves: list[_Move], most_joined: int) -> Iterator[list[list[_Move]]]:
    """The runs of each climb. A run that is joined has outputs only at its end."""
    runs = [moves[:1]]
    for last, move in itertools.pairwise(moves):
        if move.level >= last.level and not (last.outputs and len(runs) > 1):
            runs[-1].append(move)
        elif len(runs) <= most_joined:
            runs.append([move])
        else:
            yield runs
            runs = [[move]]
    if moves:
        yield runs


class StreamedFlow(Sampling):
    """What `Flow` gives, in the memory of a few rungs, at the price of climbing at every call."""

    def __init__(
        self, left: Projection, right: Projection, source: Source, initial: Array, horizon: float
    ) -> None:
        super().__init__(left, right, source, horizon)
        require_ladder(left, right, ladder_bytes(left, right, source, levels=3))
        self._initial, self._counts = initial, moment_counts(source, self._lengths)
        entries = left.size * (left.size + right.size) + (right is not left) * right.size**2
        policy = current().resources
        self._most_joined = max(policy.fewest_joined, policy.joined_bytes // (8 * entries))

    def _moves(self, now: float, time: float) -> Iterator[_Move]:
        for piece, start, stop in self.source.pieces_between(now, time):
            descending = digits(stop - start, 2 * EPS * stop, self._shortest, self._levels)
            for level, length in reversed(list(descending)):
                yield _Move(level, length, piece, start)
                start += length

    def _short_steps(self) -> ShortSteps:
        return ShortSteps(self.left, self.right, self.source, self._shortest)

    def _steps(self, runs: list[list[_Move]]) -> Iterator[tuple[int, _Move, Step]]:
        """Level by level, each move with the index of its run and its step."""
        by_level: dict[int, list[tuple[int, _Move]]] = {}
        for index, run in enumerate(runs):
            for move in run:
                by_level.setdefault(move.level, []).append((index, move))
        short = self._short_steps()
        for index, move in by_level.get(SHORT, ()):
            yield index, move, short.step(move.length, move.piece, move.start)
        rungs = short.rungs(self._counts[: max(0, *by_level) + 1])
        del short  # its Taylor terms are as large as two rungs
        for level, rung in enumerate(rungs):
            for index, move in by_level.get(level, ()):
                yield index, move, rung.step(self.source, move.piece, move.start)

    def march(self, times: Array) -> Iterator[Array]:
        core, moves = self._initial, list[_Move]()
        for now, time in itertools.pairwise([0.0, *times.tolist()]):
            moves += self._moves(now, time)
            if moves:
                moves[-1].outputs += 1
            else:
                yield core
        for runs in _climbs(moves, self._most_joined):
            joined: dict[int, Step] = {}
            for index, move, step in self._steps(runs):
                if index == 0:
                    core = step(core)
                    yield from [core] * move.outputs
                else:
                    joined[index] = joined[index].then(step) if index in joined else step
            for index in range(1, len(runs)):
                core = joined.pop(index)(core)
                yield from [core] * runs[index][-1].outputs

    def source_responses(self, R: tuple[Array, Array]) -> Iterator[tuple[float, Array, Array]]:
        rungs = self._short_steps().rungs([0] * len(self._counts))  # the maps alone
        return ladder_responses(self, rungs, R)
