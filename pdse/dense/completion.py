"""What X has beyond V_A G V_B^T, for which the answer's factors get further columns.

**The direct part** is what a Sylvester equation's source adds without passing through the flow.
On each side E = M e - A (D1 + D2), with M D1 = M D2 = 0. D1 takes up the data in the algebraic
rows, and the multipliers D2 the gradient A D2 = M g. The basis starts from e, which satisfies the
constraints. With the other side's f, D1', D2' and g' in their places, X is V_A G V_B^T plus

    D1 S (f - g')^T + D2 S (f - g' / 2)^T + (e - g) S D1'^T + (e - g / 2) S D2'^T,

if D1 S D1'^T = 0. Otherwise the equation has no solution.

**The multipliers** of an A(t) react to its terms. A factor is then V + sum of c_k(u) V_k.

**The initial value** is returned as it was given, though X may jump from it at once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..base.arrays import EPS, Array, norms, numerical_ranks, transposed
from .source import Source

# The column norms of the errors of D1 + D2 and of e - g, in the user's units.
Errors: TypeAlias = tuple[Array | float, Array | float]


@dataclass(frozen=True)
class Border:
    """One side's part, in its basis V with further columns Q."""

    terms: Array  # the stack of D1, D2, e - g and e - g / 2
    R: Array  # of [V, Q], in the user's units
    errors: Errors

    @classmethod
    def of(cls, source: Array, parts: Array, R: Array, errors: Errors) -> Border:
        """e is V `source`, and D1, D2 and g are Q `parts`."""
        data, multipliers, g = np.pad(parts, [(0, 0), (len(source), 0), (0, 0)])
        e = np.pad(source, [(0, parts.shape[1]), (0, 0)])
        return cls(np.array([data, multipliers, e - g, e - g / 2]), R, errors)


def bordered(core: Array, elapsed: float, left: Array, S: Array, right: Array) -> Array:
    """X's core, from G and both sides' terms. At the start X is still the initial value."""
    whole = np.sum(left @ (S if elapsed else 0 * S) @ transposed(np.roll(right, 2, axis=0)), axis=0)
    whole[: len(core), : core.shape[1]] += core
    return whole


def _all_bordered(cores: Array, times: Array, S: Array, terms: Sequence[Array]) -> Array:
    triples = zip(cores, times, S, strict=True)
    return np.array([bordered(core, time, terms[0], one, terms[1]) for core, time, one in triples])


def sizes_with_direct_part(
    cores: Array, times: Array, S: Array, borders: Sequence[Border]
) -> tuple[Array, Array]:
    """|V_A G V_B^T| and |X| at each time."""
    (left, right), (rows, columns) = (one.R for one in borders), cores.shape[1:]
    whole = _all_bordered(cores, times, S, [one.terms for one in borders])
    return norms(left[:, :rows] @ cores @ right[:, :columns].T), norms(left @ whole @ right.T)


def direct_error(times: Array, S: Array, borders: Sequence[Border]) -> Array:
    """At each time. A multiplier's rounding counts too: the other side's e may be far larger."""
    errors = np.zeros(len(times))
    for one, other, cores in zip(borders, borders[::-1], (S, transposed(S)), strict=True):
        D, e = one.R @ (one.terms[0] + one.terms[1]), one.R @ one.terms[2]
        errors += norms(e @ cores * other.errors[0]) + norms(D @ cores * other.errors[1])
    return np.where(times > 0, errors, 0)


@dataclass(frozen=True)
class Completion:
    """From cores G to those for the factors [V, Q, V_1, V_2, ..., Z]. The lists are by side."""

    source: Source | None = None  # S, if there is a direct part
    direct: Sequence[Array] = ()  # the Borders' terms
    changes: Sequence[Source | None] = (None,)  # the column of the c_k
    start: Array | None = None  # X(t0)'s core

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> Completion:
        """From those of a result file's group `flow`."""
        direct = [arrays[name] for name in ("left_direct", "right_direct") if name in arrays]
        changes = [Source.of(arrays, f"{side}_changes") for side in ("left", "right")]
        source = Source.of(arrays, "source") if direct else None
        return cls(source, direct, changes, arrays.get("start_core"))

    def arrays(self) -> dict[str, Array]:
        arrays = self.source.arrays("source") if self.source else {}
        for side, at in (("left", 0), ("right", -1)):
            arrays |= {f"{side}_direct": self.direct[at]} if self.direct else {}
            arrays |= curve.arrays(f"{side}_changes") if (curve := self.changes[at]) else {}
        return arrays | ({} if self.start is None else {"start_core": self.start})

    def added_ranks(self, cores: Array, times: Array, S: Array) -> Array:
        return numerical_ranks(_all_bordered(0 * cores, times, S, self.direct), 8 * EPS)

    def __call__(
        self, cores: Array, times: Array, S: Array | None = None, c: Sequence[Array] = ()
    ) -> Array:
        """For a stack, at elapsed times. S and the c_k may be given there: a fit blurs a jump."""
        widths = cores.shape[1:]
        if self.source:
            cores = _all_bordered(
                cores, times, self.source.at(times) if S is None else S, self.direct
            )
        for side in (0, -1):
            if curve := self.changes[side]:
                factors = (c[side] if c else curve.at(times)).swapaxes(0, 1)
                cores = np.hstack(
                    [cores, *(one[..., None] * cores[:, : widths[side]] for one in factors)]
                )
            cores = transposed(cores)
        if self.start is not None:
            margins = np.subtract(self.start.shape, cores.shape[1:])
            cores = np.pad(cores, [(0, 0), (0, margins[0]), (0, margins[1])])
            cores[times == 0] = self.start
        return cores
