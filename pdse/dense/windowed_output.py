"""What the answer keeps of each window, and X at any time from that."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, symmetric_part
from ..errors import InputError
from .radau import Step


@dataclass(frozen=True)
class Stretch:
    """In one window, X = (Q_A left) G (Q_B right)^T, for the answer's bases Q as they were then."""

    left: Array
    right: Array
    cores: Array  # G at its output times
    ranks: Array
    edges: Array  # of its time steps, for a dense output; or else empty
    steps: Array  # for each, G at its start and the changes at the nodes


def _in_bases(mapping: Array, width: int) -> Array:
    return np.pad(mapping, [(0, width - len(mapping)), (0, 0)])


def output_cores(
    stretches: Sequence[Stretch], widths: tuple[int, int], is_symmetric: bool
) -> Array:
    """In the answer's final bases."""
    cores, done = np.zeros((sum(len(one.cores) for one in stretches), *widths)), 0
    for one in stretches:
        for core in one.cores:
            whole = one.left @ core @ one.right.T
            cores[done, : len(whole), : whole.shape[1]] = (
                symmetric_part(whole) if is_symmetric else whole
            )
            done += 1
    return cores


@dataclass(frozen=True)
class WindowedOutput:
    """The names of the arrays are those of a result file's group `flow`."""

    arrays: Mapping[str, Array]

    @classmethod
    def of(
        cls,
        stretches: Sequence[Stretch],
        widths: tuple[int, int],
        is_symmetric: bool,
        t_span: tuple[float, float],
    ) -> WindowedOutput:
        arrays = {"t_span": np.array(t_span), "windows": np.array([s.edges[-1] for s in stretches])}
        for index, one in enumerate(stretches):
            arrays |= {f"edges_{index}": one.edges, f"steps_{index}": one.steps}
            arrays[f"left_{index}"] = _in_bases(one.left, widths[0])
            if not is_symmetric:
                arrays[f"right_{index}"] = _in_bases(one.right, widths[1])
        return cls(arrays)

    @property
    def width(self) -> int:
        """The columns of the left basis."""
        return len(self.arrays["left_0"])

    def elapsed(self, times: Array) -> Array:
        return elapsed_in(self.arrays["t_span"], times)

    def _factors(self, time: float) -> tuple[Array, Array, Array]:
        def holding(stops: Array) -> int:
            return min(int(np.searchsorted(stops, time)), len(stops) - 1)

        window = holding(self.arrays["windows"])
        edges, steps, left = (
            self.arrays[f"{name}_{window}"] for name in ("edges", "steps", "left")
        )
        at = holding(edges[1:])
        step = Step(edges[at], edges[at + 1] - edges[at], steps[at, 0], steps[at, 1:])
        return left, step.at(np.array([time]))[0], self.arrays.get(f"right_{window}", left)

    def march(self, elapsed: Array) -> Iterator[Array]:
        """G at each of the times."""
        for left, core, right in map(self._factors, elapsed.tolist()):
            whole = left @ core @ right.T
            yield symmetric_part(whole) if left is right else whole

    def times(self, time: float, thin: Array) -> Array:
        """G thin, without forming G."""
        left, core, right = self._factors(time)
        return left @ (core @ (right.T @ thin))


def elapsed_in(t_span: Array, times: Array) -> Array:
    start, end = t_span.tolist()
    (low, high), length = sorted((start, end)), abs(end - start)
    slack = 4 * np.spacing(max(abs(start), abs(end)))  # a sum of time steps may overshoot
    if len(outside := times[(times < low - slack) | (times > high + slack)]):
        raise InputError(f"t = {outside[0]:.15g} is outside the span from {low:g} to {high:g}")
    return np.minimum(np.abs(np.clip(times, low, high) - start), length)
