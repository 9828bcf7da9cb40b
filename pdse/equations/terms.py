"""The source E S(t) F^T and the initial value Z S_0 W^T, as far as they are small."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..base.arrays import (
    EPS,
    Array,
    Norm,
    column_norms,
    norms,
    ratio,
    transposed,
    triangular_factor,
)
from ..base.time_axis import TimeAxis
from ..dense.probing import Probing, TooRough
from ..dense.projection import FactorPair, Projection
from ..dense.source import Source
from ..dense.time_fit import Fit, VaryingCore
from ..errors import InputError
from .equation import Equation
from .sylvester import ProjectedSylvester

# Runs a fit in one place, where the user's S(t) may be called, and shares the result.
Runner: TypeAlias = Callable[[Callable[[], Source]], Source]


@dataclass(frozen=True)
class Terms:
    equation: Equation
    source: Source
    initial_core: Array
    # The R factors of E and Z, and of F and W: in the user's norms, and then in any prepared ones.
    factors: tuple[list[FactorPair], list[FactorPair]]
    fit: Fit | None = None

    @classmethod
    def fitted(
        cls,
        equation: Equation,
        core: Array | VaryingCore,
        initial_core: Array,
        factors: tuple[list[FactorPair], list[FactorPair]],
        axis: TimeAxis,
        rtol: float,
        kinks: Array,
        run: Runner,
    ) -> Terms:
        if not callable(core):
            return cls(equation, Source.constant(axis.sign * core), initial_core, factors)
        if np.isinf(axis.elapsed[-1]):
            raise InputError("there is no steady state for a source that depends on time")
        scales = np.outer(*(column_norms(side[-1].source) for side in factors))
        fit = Fit(core, scales, axis, rtol, Probing(kinks=kinks))
        return cls(equation, run(fit), initial_core, factors, fit)

    def refitted(self, factor: float, run: Runner) -> Terms:
        """With S followed so much further below its largest value, if the pieces allow it."""
        assert self.fit
        edges = self.source.fine_edges
        probing = replace(self.fit.probing, known=(edges[1:] + edges[:-1]) / 2)
        fit = replace(self.fit, depth=self.fit.depth / factor, probing=probing)
        if self.fit.depth < 1:  # that has not helped, so X is small by cancellation
            fit = replace(fit, rtol=max(fit.rtol / factor, 1e3 * EPS))
        try:
            return replace(self, source=run(fit), fit=fit)
        except TooRough:
            return self

    def source_at(self, axis: TimeAxis) -> Array:
        """S at each output time after the start."""
        if self.fit is None:
            return self.source.at(axis.elapsed)
        return replace(self.fit, axis=axis).at_outputs()

    def project(self, left: Projection, right: Projection) -> ProjectedSylvester:
        return self.equation.project(left, right, self.source, self.initial_core)

    @np.errstate(all="ignore")
    def source_norms(self, times: Array, kind: Norm, by_mean: bool, view: int) -> Array:
        """|E S F^T| for each time: by its mean so far, or else by its largest value."""
        measure = self.source.mean_until if by_mean else self.source.largest_until
        left, right = (side[view] for side in self.factors)
        sizes = measure(times, left.source, right.source, kind)
        initial_size = norms(left.initial @ self.initial_core[None] @ right.initial.T)
        if not np.isfinite([*sizes, *initial_size]).all():
            raise InputError("the source or the initial value overflows double precision")
        return sizes

    def weights(self) -> tuple[FactorPair, FactorPair]:
        """For each side, the combinations of its factors' columns that X contains."""
        sources, initial = self.source.directions(), self.initial_core[None]
        left, right = (side[-1] for side in self.factors)
        return (
            FactorPair(_weights(sources, right.source), _weights(initial, right.initial)),
            FactorPair(
                _weights(transposed(sources), left.source),
                _weights(transposed(initial), left.initial),
            ),
        )


def _weights(cores: Array, other_r_factor: Array) -> Array:
    """C with C C^T = the sum of P P^T / |P|^2, over P = S F^T for each S of the stack."""
    products = cores @ other_r_factor.T
    sizes = norms(products)
    products = products * ratio(sizes > 0, sizes)[:, None, None]
    return triangular_factor(np.hstack(list(products)).T).T
