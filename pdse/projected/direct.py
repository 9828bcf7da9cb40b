"""What a Sylvester equation's source adds to X without passing through its flow.

On each side E = M e - A (D1 + D2), with M D1 = M D2 = 0. D1 takes up the data in the algebraic
rows, and the multipliers D2 the gradient A D2 = M g. The basis starts from e, which satisfies the
constraints. With the other side's f, D1', D2' and g' in their places, X is V_A G V_B^T plus

    D1 S (f - g')^T + D2 S (f - g' / 2)^T + (e - g) S D1'^T + (e - g / 2) S D2'^T,

if D1 S D1'^T = 0. Otherwise the equation has no solution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, norms, numerical_ranks, transposed


@dataclass(frozen=True)
class Border:
    """One side's part, in its basis V with further columns Q."""

    terms: Array  # the stack of D1, D2, e - g and e - g / 2
    R: Array  # of [V, Q], in the user's units

    @classmethod
    def of(cls, source: Array, parts: Array, R: Array) -> Border:
        """e is V `source`, and D1, D2 and g are Q `parts`."""
        data, multipliers, g = np.pad(parts, [(0, 0), (len(source), 0), (0, 0)])
        e = np.pad(source, [(0, parts.shape[1]), (0, 0)])
        return cls(np.array([data, multipliers, e - g, e - g / 2]), R)


def bordered(core: Array, elapsed: float, left: Array, S: Array, right: Array) -> Array:
    """X's core, from G and both sides' terms. At the start X is still the initial value."""
    whole = np.sum(left @ (S if elapsed else 0 * S) @ transposed(np.roll(right, 2, axis=0)), axis=0)
    whole[: len(core), : core.shape[1]] += core
    return whole


def _all_bordered(cores: Array, times: Array, S: Array, borders: Sequence[Border]) -> Array:
    left, right = (one.terms for one in borders)
    triples = zip(cores, times, S, strict=True)
    return np.array([bordered(core, time, left, one, right) for core, time, one in triples])


def with_direct_part(
    cores: Array, ranks: Array, times: Array, S: Array, borders: Sequence[Border]
) -> tuple[Array, Array]:
    """X's cores and their ranks, from G's."""
    added = numerical_ranks(_all_bordered(0 * cores, times, S, borders), 8 * EPS)
    most = min(min(one.R.shape) for one in borders)
    return _all_bordered(cores, times, S, borders), np.minimum(ranks + added, most)


def sizes(cores: Array, times: Array, S: Array, borders: Sequence[Border]) -> tuple[Array, Array]:
    """|V_A G V_B^T| and |X| at each time."""
    (left, right), (rows, columns) = (one.R for one in borders), cores.shape[1:]
    whole = _all_bordered(cores, times, S, borders)
    return norms(left[:, :rows] @ cores @ right[:, :columns].T), norms(left @ whole @ right.T)
