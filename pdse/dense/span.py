"""The span that the cores of neighbouring output times have in common.

With a constant source, G(u) is a sum of exponentials, of which a dozen combinations give it to
rounding over an octave of u. So whatever is affine in G need only be formed at a dozen times.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg.interpolative import interp_decomp, reconstruct_interp_matrix

from ..base.arrays import EPS, Array, Norm, mixed, norms, ratio, sketched
from ..base.interruption import interruptibly
from ..base.stacks import chunks, mapped

Index: TypeAlias = Array | slice
# Maps stacks to a stack of matrices and to one of sizes. Ranks may share it, so it is picklable.
Affine: TypeAlias = Callable[..., tuple[Array, Array]]

_FEWEST = 20  # chosen: output times in an octave, from which its dozen are clearly fewer


@dataclass(frozen=True)
class Run:
    """Consecutive output times, whose cores are `weights` times those of a few `members`."""

    at: slice
    members: Array  # indices among all output times
    weights: Array  # each row sums to 1

    def norms(self, of_members: Array, kind: Norm) -> Array:
        """Of the matrices at all its times. Frobenius's take only the members' inner products."""
        sizes = norms(of_members)
        if kind != "fro" or not np.isfinite(sizes).all():
            return np.concatenate([norms(mixed(w[None], of_members), kind) for w in self.weights])
        flat = of_members.reshape(len(sizes), -1) / (unit := sizes.max() or 1.0)
        squares = np.sum(self.weights @ (flat @ flat.T) * self.weights, axis=1)
        return unit * np.sqrt(np.abs(squares))


def _run(at: slice, cores: Array, tolerances: Array) -> Run | None:
    """By an interpolative decomposition of a sketch, which is then checked on the whole cores."""
    sizes = norms(cores)
    if not 16 * EPS < (relative := float(ratio(tolerances, sizes).min())) < 1:
        return None
    sketch = (cores @ sketched(np.eye(cores.shape[2])).T).reshape(len(cores), -1)
    columns = np.vstack([sketch.T, np.full(len(cores), sizes.min())]) / sizes
    count, order, others = interp_decomp(columns, relative / 8, rand=False)
    if 3 * count > 2 * len(cores):
        return None
    members = order[:count]
    weights = sizes[:, None] * reconstruct_interp_matrix(order, others).T / sizes[members]
    weights, chosen = weights / weights.sum(axis=1, keepdims=True), cores[members]
    errors = [norms(mixed(weights[part], chosen) - cores[part]) for part in chunks(cores)]
    is_exact = np.all(np.concatenate(errors) <= tolerances)
    return Run(at, at.start + members, weights) if is_exact else None


def runs_of(times: Array, cores: Array, tolerances: Array) -> Iterator[Run]:
    """The octaves of the sorted times in which a few cores give the others to their tolerances."""
    finite = times[np.isfinite(times)]
    octaves = np.frexp(ratio(finite.max(initial=0), finite))[1]
    cuts = [0, *(1 + np.flatnonzero(np.diff(octaves))).tolist(), len(finite)]
    for at in interruptibly(itertools.starmap(slice, itertools.pairwise(cuts))):
        if at.stop - at.start >= _FEWEST and (run := _run(at, cores[at], tolerances[at])):
            yield run


def _norms_and_sizes(affine: Affine, kind: Norm, *stacks: Array) -> tuple[Array, Array]:
    matrices, sizes = affine(*stacks)
    return norms(matrices, kind), sizes


@dataclass(frozen=True)
class Span:
    """Of so many output times, of which those outside the runs stand alone."""

    count: int
    runs: Sequence[Run] = ()

    @functools.cached_property
    def alone(self) -> Index:
        if not self.runs:
            return slice(None)
        return np.delete(np.arange(self.count), np.r_[tuple(run.at for run in self.runs)])

    def stack(self, affine: Callable[[Index], Array]) -> Array:
        """At all times, from a function that gives the matrices at some."""
        if not self.runs:
            return affine(self.alone)
        parts = [affine(run.members) for run in self.runs]
        result = np.empty((self.count, *parts[0].shape[1:]))
        for run, part in zip(self.runs, parts, strict=True):
            flat = result[run.at].reshape(len(run.weights), -1)
            np.matmul(run.weights, part.reshape(len(part), -1), out=flat)
        if self.count > sum(len(run.weights) for run in self.runs):
            result[self.alone] = affine(self.alone)
        return result

    def norms(self, affine: Affine, kind: Norm, entries: int, *stacks: Array) -> Array:
        """In two rows, the norms of its matrices at all times, and bounds on its sizes."""
        found, alone = np.empty((2, self.count)), [stack[self.alone] for stack in stacks]
        if len(alone[0]):
            task = functools.partial(_norms_and_sizes, affine, kind)
            found[:, self.alone] = mapped(task, entries, *alone)
        for run in self.runs:
            matrices, sizes = mapped(affine, entries, *(stack[run.members] for stack in stacks))
            found[:, run.at] = run.norms(matrices, kind), np.abs(run.weights) @ sizes
        return found
