"""The exact solution of a projected equation at the output times, and functions along it."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array, Norm, norm, norms, symmetric_part
from ..base.interruption import interruption_point
from ..base.stacks import chunk_length, chunks, shared
from ..dense.flow import Sampling
from ..dense.modal import ModalFlow
from .sylvester import Breakdown, ProjectedSylvester

# Maps some times and the stack of their cores to one number, or a row of numbers, for each.
Functional: TypeAlias = Callable[[Array, Array], Array]


def evaluate(functional: Functional, times: Array, cores: Iterable[Array]) -> Array:
    remaining, values, done = iter(cores), [], 0
    for first in remaining:
        interruption_point()
        stack = np.array([first, *itertools.islice(remaining, chunk_length(first.size) - 1)])
        values.append(functional(times[done : done + len(stack)], stack))
        done += len(stack)
    return np.concatenate(values)


def _cores(flow: Sampling, times: Array) -> list[Array]:
    cores = np.empty((len(times), flow.left.size, flow.right.size))
    for index, core in enumerate(flow.march(times)):
        cores[index] = core
    return [cores]


def _along(functional: Functional, flow: Sampling, times: Array) -> list[Array]:
    return [evaluate(functional, times, flow.march(times))]


def along(functional: Functional, flow: Sampling, times: Array) -> Array:
    """The functional at sorted times. Ranks may share them, so it must be picklable."""
    task = functools.partial(_along, functional, flow)
    return shared(task, flow.shared_entries, times)[0]


@dataclass(frozen=True)
class Magnitudes:
    """At each output time."""

    solution: Array  # max(|M X N|, |M X_0 N|)
    floor: Array  # the residual that rounding alone causes
    term: Array  # the norm of the equation's further term, if it has one


@dataclass(frozen=True)
class Trajectory:
    """Its parts are computed when they are first asked for."""

    equation: ProjectedSylvester
    times: Array  # elapsed and sorted; the last may be infinite
    horizon: float
    norm: Norm
    rtol: float = 0.0  # which the flow may use up, if that makes it cheaper
    prefers_modes: bool = False  # as when they are known to be cheap

    @property
    def finite_times(self) -> Array:
        return self.times[np.isfinite(self.times)]

    @property
    def has_steady_state(self) -> bool:
        return bool(np.isinf(self.times[-1]))

    @functools.cached_property
    def flow(self) -> Sampling:
        span = max(self.horizon, self.times[-1]) if self.prefers_modes else None
        return self.equation.flow(self.horizon, self.rtol, span)

    @functools.cached_property
    def cores(self) -> Array:
        equation, finite = self.equation, self.finite_times
        cores = np.empty((0, *equation.sizes))
        if len(finite):
            (cores,) = shared(
                functools.partial(_cores, self.flow), self.flow.shared_entries, finite
            )
        if self.has_steady_state:
            cores = np.concatenate(
                [cores, [self._steady_state()] * (len(self.times) - len(finite))]
            )
        for chunk in chunks(cores) if equation.is_lyapunov else ():
            cores[chunk] = symmetric_part(cores[chunk])
        return cores

    def _steady_state(self) -> Array:
        if (self.prefers_modes or self.equation.is_diagonal) and isinstance(self.flow, ModalFlow):
            return self.flow.steady_state()
        return self.equation.steady_state()

    def breakdown(self) -> Breakdown | None:
        """For cores that are not all finite."""
        if np.isfinite(self.cores[: len(self.finite_times)]).all():
            return self.equation.missing_steady_state()
        return self.equation.escape(self.flow)

    @functools.cached_property
    def steady_error(self) -> Array:
        return self.equation.steady_error(self.cores[-1])

    @functools.cached_property
    def peaks(self) -> list[tuple[float, Array]]:
        """G(0), and the times and cores of the local maxima of |G| that exceed all before them."""
        equation, peaks = self.equation, [(0.0, self.equation.initial)]
        # With a constant source and no X_0, each entry grows steadily in the eigenbases.
        is_monotone = equation.is_diagonal and equation.source.is_constant and not peaks[0][1].any()
        if self.finite_times.any() and not is_monotone:
            grid, record, rising = self.flow.grid(), norm(peaks[0][1]), None
            for time, (size, core) in zip(grid.tolist(), self.flow.sizes(grid), strict=True):
                if size > record:
                    record, rising = size, (time, core)
                elif rising:
                    peaks.append((rising[0], rising[1]()))
                    rising = None
        return peaks

    def largest(self, sizes: Array, measure: Callable[[Array], Array] = norms) -> Array:
        """The largest size up to each finite output time, for the sizes at those."""
        largest = np.maximum.accumulate(sizes)
        for time, core in self.peaks:
            largest = np.where(
                self.times >= time, np.maximum(largest, measure(core[None])), largest
            )
        return np.where(np.isinf(self.times), sizes, largest)

    @functools.cached_property
    def magnitudes(self) -> Magnitudes:
        """They are rough in the eigenbases, which is enough to steer."""
        return self.magnitudes_of(self.cores, self.equation.is_diagonal and self.norm == "fro")

    def magnitudes_of(self, cores: Array, is_rough: bool = False) -> Magnitudes:
        equation = self.equation

        def measures(_: Array, stack: Array) -> Array:
            if is_rough:
                sizes = equation.rough_solution_norms(stack)
            else:
                sizes = equation.solution_norms(stack, self.norm)
            term = equation.term_norms(stack, self.norm)
            return np.column_stack([sizes, equation.rounding_floor(stack), term])

        sizes, floor, term = evaluate(measures, self.times, cores).T
        initial = equation.solution_norms(equation.initial[None], self.norm)
        return Magnitudes(np.maximum(sizes, initial), floor, term)

    def residual(self, _times: Array, cores: Array) -> Array:
        """The residual formula, as a Functional."""
        return self.equation.residual(cores, self.norm)
