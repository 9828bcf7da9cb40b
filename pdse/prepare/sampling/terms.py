"""A problem's functions of time, as constant matrices and their curves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...api.data import ProblemData, SideMatrices
from ...api.time_functions import TimeVarying, kinks_of
from ...api.updated import Updated
from ...base.arrays import EPS, Array, Matrix, column_norms
from ...base.side import Side
from ...dense.probing import Probing
from ...dense.time_fit import Fit
from ...equations.varying_terms import Curve, VaryingTerms
from ...linalg import convert
from ...linalg.block_vectors import r_factor
from ...parallel.rows import Rows
from ...parallel.team import Team
from ..placement import SideRows, spread
from ..plan import Plan
from .separation import Fitting, separated_operator, separated_source

_DEPTH = 1e-3  # chosen: a function counts by its own size, down to this share of its largest
_OF_SMALL = 0.1  # chosen: the share of rtol for functions that are cheap to call
_ROUNDING = 2e4 * EPS  # derived: rtol times the depth, at which such a fit aims at 20 roundings


@dataclass(frozen=True)
class _Sampled:
    rows: SideRows
    operator: list[Curve]
    factor: Curve | None
    outputs: Curve | None


def _small_fit(core: Any, name: str, scales: Array, fitting: Fitting) -> Curve:
    probing = Probing(f"{name}(t)", kinks=kinks_of(core), joined_from=0)
    fit = Fit(core, scales, fitting.axis, _OF_SMALL * fitting.rtol, probing, fitting.depth)
    curve, values = fitting.world.on_root(lambda: (Curve.of(fit()), fit.at_outputs()))
    return replace(curve, samples=fitting.by_output(values[fitting.axis.elapsed > 0]))


def _terms_of(
    side: Side, given: SideMatrices, fitting: Fitting
) -> tuple[list[Matrix], list[Curve]]:
    varying, one = given.varying, np.ones((1, 1))
    if varying is None:
        return [given.operator], [Curve.one()]
    if not isinstance(varying, TimeVarying):
        return separated_operator(varying, side.operator, given.operator, fitting)
    # The matrices take the sign of backward time, and so their coefficients must not.
    unsigned = replace(fitting, axis=replace(fitting.axis, is_elapsed=True))
    # A switch such as 1 - tanh is known only to the rounding of its largest value.
    unsigned = replace(unsigned, depth=min(max(fitting.depth, _ROUNDING / fitting.rtol), 1))
    named = varying._coefficients(side.operator)
    fitting.world.require_equal({name: callable(a) or a for name, a in named.items()})
    curves = [
        _small_fit(a, name, one, unsigned) if callable(a) else Curve.constant(a * one)
        for name, a in named.items()
    ]
    return [matrix for _, matrix in varying.terms], curves


def _sample_side(side: Side, data: ProblemData, fitting: Fitting) -> _Sampled:
    given = data.sides[side]
    terms, curves = _terms_of(side, given, fitting)
    if given.update:
        nothing = sp.csr_array(convert.shape_of(given.operator))
        terms, curves = [*terms, Updated(nothing, *given.update)], [*curves, Curve.one()]
    rows, factor = spread(side, data, fitting.world, terms), None
    if given.moving is not None and rows.source.shape[1]:
        mass = rows.mass.matrix if rows.mass and isinstance(rows.mass.matrix, Rows) else None
        name = f"source: {side.source}"
        source, factor = separated_source(given.moving, name, rows.source, mass, fitting)
        rows = replace(rows, source=source)
    of_outputs = None
    if given.moving_outputs is not None and rows.outputs.shape[1]:
        name = data.equation.outputs_name
        outputs, of_outputs = separated_source(
            given.moving_outputs, name, rows.outputs, None, fitting
        )
        rows = replace(rows, outputs=outputs)
    return _Sampled(rows, curves, factor, of_outputs)


def _column_sizes(columns: Rows, factor: Curve | None) -> Array:
    """The largest norm of each column of E(t) or P(t)."""
    R = r_factor(columns.team, columns.local)
    if factor is None:
        return column_norms(R)
    return np.max([column_norms(R @ value) for value in factor.fit.directions()], axis=0)


def sample(plan: Plan, world: Team) -> tuple[list[SideRows], VaryingTerms]:
    """The functions are sampled for the attempt's tolerance, and are not called again."""
    data, axis, strictness = plan.data, plan.axis, plan.attempt.strictness
    rtol = min(plan.options.rtol or 1e-8, 1e-3) * strictness
    fitting = Fitting(world, axis, rtol, _DEPTH * strictness)
    sides = [_sample_side(side, data, fitting) for side in list(Side)[: len(data.sides)]]
    if callable(data.source_core):
        sizes = [_column_sizes(one.rows.source, one.factor) for one in sides]
        core = _small_fit(data.source_core, "source: S", np.outer(sizes[0], sizes[-1]), fitting)
    else:
        core = Curve.constant(axis.sign * data.source_core)
    term_core = None
    if data.term_core:
        own = _column_sizes(sides[0].rows.outputs, sides[0].outputs)
        term_core = _small_fit(data.term_core, "quadratic: S", np.outer(own, own), fitting)
    terms = VaryingTerms(
        [one.operator for one in sides],
        [one.factor for one in sides],
        core,
        data.initial_core,
        plan.equation,
        axis.horizon,
        (sides[0].outputs, term_core),
    )
    return [one.rows for one in sides], terms
