"""How many steps to take until the next test of the residual.

The constants are heuristics, to be tuned on the problems of tests/methods/galerkin/test_costs.py.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

_LONGEST_GAP = 16
_FAR = 1e7  # an excess that no gap removes
_DEAREST_TEST = 4  # in steps
_EARLY_STEPS = 60  # during which convergence may yet speed up to a factor of 2 a step


class Progress(NamedTuple):
    step: int
    excess: float  # the residual over its aim


class Schedule(Protocol):
    def gap(self, tests: Sequence[Progress], columns: int) -> int:
        """Steps until the next test. The latest test is last, and had so many columns."""


@dataclass(frozen=True)
class Cautious:
    """Aims to test the very first step that passes, as the paper's count of steps needs."""

    def gap(self, tests: Sequence[Progress], columns: int) -> int:
        return _gap(tests, test_cost=1)


@dataclass(frozen=True)
class Economical:
    """Takes a few steps in vain where they cost less than a test."""

    rows: int

    def gap(self, tests: Sequence[Progress], columns: int) -> int:
        # A test costs columns^3, and a step rows x columns.
        cost = min(_DEAREST_TEST, 1 + int(3 * columns**2 / self.rows))
        if tests[-1].excess > _FAR:
            # A test makes the teams wait for each other, and adaptive poles stop by themselves.
            return _longest(tests[-1].step, cost)
        return _gap(tests, cost)


def _longest(step: int, test_cost: int) -> int:
    """Gaps grow with the step, and in a long run stay at an eighth of it."""
    return max(2, min(step * test_cost, _LONGEST_GAP), step // 8)


def _fastest_rate(tests: Sequence[Progress]) -> float:
    """Of the last three falls of log(excess) per step, leaving out the erratic first steps."""
    rates = [
        math.log(old.excess / new.excess) / (new.step - old.step)
        for old, new in itertools.pairwise(tests)
        if new.step > old.step > 2 and 0 < new.excess < old.excess < math.inf
    ][-3:]
    if tests[-1].step <= _EARLY_STEPS:
        rates.append(math.log(2))
    return max(rates, default=1.0)


def _gap(tests: Sequence[Progress], test_cost: int) -> int:
    step, excess = tests[-1]
    longest = _longest(step, test_cost)
    if not math.isfinite(excess):
        return longest
    if excess <= 1:
        return test_cost
    needed = math.log(excess) / _fastest_rate(tests)
    # Where a step is as dear as a test, allow for convergence half again as fast.
    steps = int(needed / 1.5) if test_cost == 1 else math.ceil(needed)
    return min(longest, max(test_cost, steps))
