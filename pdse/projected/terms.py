"""The source E S(t) F^T and the initial value Z S_0 W^T, as far as they are small."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..arrays import Array, Norm, column_norms, norm, norms, ratio, transposed, triangular_factor
from ..errors import InputError
from ..time_axis import TimeAxis
from .fit import approximate
from .probing import Probing, TooRough
from .projection import Projection
from .riccati.equation import ProjectedRiccati
from .source import Source
from .sylvester import ProjectedSylvester

# Runs a fit in one place, where the user's S(t) may be called, and shares the result.
Runner: TypeAlias = Callable[[Callable[[], Source]], Source]
# S(t), where a number stands for that multiple of the identity.
VaryingCore: TypeAlias = Callable[[float], Array | float]

# Chosen, as a share of rtol: the relative error in u that the rounding of t0 + u may leave.
_TIME_SHARE = 1e-4


class _NotScalar(Exception):
    pass


@dataclass(frozen=True)
class FactorPair:
    """One small matrix for each of a side's two factors, E and Z or F and W."""

    source: Array
    initial: Array


@dataclass(frozen=True)
class Fit:
    """How S(t) becomes S(u): with its sign changed if time runs backwards."""

    core: VaryingCore
    scales: Array
    axis: TimeAxis
    rtol: float
    probing: Probing
    depth: float = 1.0

    def __call__(self) -> Source:
        """A scalar S is fitted as a 1 x 1 matrix, however wide the source is."""
        identity = np.eye(*self.scales.shape)

        def scalars(values: list[Array | float]) -> Array:
            if not all(isinstance(value, float) for value in values):
                raise _NotScalar
            return np.array(values).reshape(-1, 1, 1)

        def matrices(values: list[Array | float]) -> Array:
            return np.array([v * identity if isinstance(v, float) else v for v in values])

        try:
            fit = self._fit(scalars, np.array([[norm(self.scales * identity)]]))
        except _NotScalar:
            return self._fit(matrices, self.scales)
        return replace(fit, shapes=fit.shapes * identity, scales=self.scales)

    def _fit(self, stacked: Callable[[list[Array | float]], Array], scales: Array) -> Source:
        axis = self.axis

        def at(times: Array) -> Array:
            return axis.sign * stacked([self.core(t) for t in times.tolist()])

        def cores(elapsed: Array) -> Array:
            # Where t0 + u keeps few digits of u, S is taken as linear between two doubles.
            nearest, other, share = axis.doubles_around(elapsed, _TIME_SHARE * self.rtol)
            values, between = at(nearest), share > 0
            if between.any():
                changes = at(other[between]) - values[between]
                values[between] += share[between, None, None] * changes
            return values

        return fit_over(axis, cores, scales, self.rtol, self.depth, self.probing)


def fit_over(
    axis: TimeAxis,
    cores: Callable[[Array], Array],
    scales: Array,
    rtol: float,
    depth: float,
    probing: Probing,
) -> Source:
    """Up to the last output. `cores` takes elapsed times, and `probing` has its own kinks in t."""
    outputs = np.union1d(axis.elapsed, [axis.horizon])
    if len(probing.kinks):  # a table has no others
        probing = replace(probing, known=np.zeros(0))
    probing = replace(
        probing, kinks=axis.inside(probing.kinks), breakpoints=axis.inside(axis.breakpoints)
    )
    return approximate(cores, outputs, scales, rtol, abs(axis.start), depth, probing)


@dataclass(frozen=True)
class Terms:
    source: Source
    initial_core: Array
    left: FactorPair  # the R factors of E and Z
    right: FactorPair  # those of F and W
    fit: Fit | None = None
    quadratic_core: Array | None = None  # of a Riccati equation

    @classmethod
    def fitted(
        cls,
        core: Array | VaryingCore,
        initial_core: Array,
        left: FactorPair,
        right: FactorPair,
        axis: TimeAxis,
        rtol: float,
        kinks: Array,
        run: Runner,
    ) -> Terms:
        if not callable(core):
            return cls(Source.constant(axis.sign * core), initial_core, left, right)
        if np.isinf(axis.elapsed[-1]):
            raise InputError("there is no steady state for a source that depends on time")
        scales = np.outer(column_norms(left.source), column_norms(right.source))
        fit = Fit(core, scales, axis, rtol, Probing(kinks=kinks))
        return cls(run(fit), initial_core, left, right, fit)

    def refitted(self, factor: float, run: Runner) -> Terms:
        """With S followed so much further below its largest value, if the pieces allow it."""
        assert self.fit
        edges = self.source.fine_edges
        probing = replace(self.fit.probing, known=(edges[1:] + edges[:-1]) / 2)
        fit = replace(self.fit, depth=self.fit.depth / factor, probing=probing)
        try:
            return replace(self, source=run(fit), fit=fit)
        except TooRough:
            return self

    def source_at(self, axis: TimeAxis) -> Array:
        """S at each output time after the start, from the user's function: a fit blurs a jump."""
        if self.fit is None:
            return self.source.at(axis.elapsed)
        identity = np.eye(*self.fit.scales.shape)
        values = [0.0 if t == axis.start else self.fit.core(t) for t in axis.outputs.tolist()]
        return axis.sign * np.array([v * identity if isinstance(v, float) else v for v in values])

    def project(self, left: Projection, right: Projection) -> ProjectedSylvester:
        parts = left, right, self.source, self.initial_core
        if self.quadratic_core is None:
            return ProjectedSylvester(*parts)
        return ProjectedRiccati(*parts, quadratic_core=self.quadratic_core)

    @np.errstate(all="ignore")
    def source_norms(self, times: Array, kind: Norm, by_mean: bool) -> Array:
        """|E S F^T| for each time: by its mean so far, or else by its largest value."""
        measure = self.source.mean_until if by_mean else self.source.largest_until
        sizes = measure(times, self.left.source, self.right.source, kind)
        initial_size = norms(self.left.initial @ self.initial_core[None] @ self.right.initial.T)
        if not np.isfinite([*sizes, *initial_size]).all():
            raise InputError("the source or the initial value overflows double precision")
        return sizes

    def weights(self) -> tuple[FactorPair, FactorPair]:
        """For each side, the combinations of its factors' columns that X contains."""
        sources, initial = self.source.directions(), self.initial_core[None]
        left = FactorPair(
            _weights(sources, self.right.source), _weights(initial, self.right.initial)
        )
        right = FactorPair(
            _weights(transposed(sources), self.left.source),
            _weights(transposed(initial), self.left.initial),
        )
        return left, right


def _weights(cores: Array, other_r_factor: Array) -> Array:
    """C with C C^T = the sum of P P^T / |P|^2, over P = S F^T for each S of the stack."""
    products = cores @ other_r_factor.T
    sizes = norms(products)
    products = products * ratio(sizes > 0, sizes)[:, None, None]
    return triangular_factor(np.hstack(list(products)).T).T
