"""The transformation to units in which a pencil is equilibrated by M, and balanced."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, norm, ratio
from ..base.choices import Stop
from ..linalg.block_vectors import column_norms, hstack
from ..linalg.equilibration import equilibrate
from ..linalg.operator import Operator
from ..linalg.updated import UpdatedOperator
from ..parallel.rows import Rows
from ..parallel.team import Team
from ..solvers.context import SolveFailed, SolverContext
from ..solvers.factorization import System
from ..solvers.factory import solve_once
from .couplings import Couplings, osborne, paired, symmetrizing
from .frame import Undo
from .parts import scales_of_parts
from .side import Preparation, SideData
from .units import Units

# Chosen, as logarithms: the spread of M's scales, and the ratio of a row's sum to its column's,
# up to which the user's units do well enough. They are then kept, which costs least.
_MASS_SPREAD, _IMBALANCE = math.log(1e3), math.log(16)
_EXTREME_EXPONENT = 60  # chosen: a mass beyond 2^this, or its inverse, is rescaled as a whole
# Chosen: the factor by which the symmetrizing units may amplify rounding more than Osborne's.
_AMPLIFICATION = math.log(100)
_PROBES, _ROUGH = 8, 1.2  # chosen: random vectors for a norm, and about its error
_DOMINANCE = 100.0  # chosen: |U| |V| over A's fastest rate, from which an update is balanced too


def balance(preparation: Preparation) -> Preparation:
    """A descriptor system has been balanced before its constraints were factored.

    A structure needs none: its energy is the same in all units.
    """
    return preparation.mapped(
        lambda one: one if one.reduction or one.second_order else balanced(one, one.M, preparation)
    )


def balanced(one: SideData, mass: Operator | None, preparation: Preparation) -> SideData:
    """`mass` is M, or a regular stand-in."""
    if not one.is_assembled or (units := _units(one, mass, preparation)).is_identity:
        return one
    frame = replace(one.frame, units=units)
    if not units.is_uniform:
        frame = frame.then(Undo(units.restore_unknowns, units.weigh))
        note = f"{one.side.operator}: badly scaled, so it is solved in balanced units"
        preparation.notes.pending.append(note)
    one = one.with_matrices(lambda operator, _: units.balance(operator), preparation.resources)
    return replace(
        one.with_blocks(
            lambda block: np.ldexp(block, -units.equations[:, None]), units.restore_unknowns
        ),
        initial=units.balance_unknowns(one.initial),
        structure=one.structure.mapped(units.balance_unknowns),
        solver=one.solver and one.solver.in_units(units.unknowns, units.equations),
        frame=frame,
    )


def _units(one: SideData, mass: Operator | None, preparation: Preparation) -> Units:
    plan, A, context = preparation.plan, one.A, preparation.context().without_log()
    if plan.earlier:
        return Units.of(A.team, *plan.earlier.exponents(one.side, A.size, A.rows).T)
    if plan.options.stop == Stop.OUTPUTS:  # the paper's test, and so the paper's basis
        return uniform_units(A, mass)
    core = preparation.source_core
    source = one.source
    equation = preparation.curves.typical_equation if preparation.curves else plan.equation
    feedback = math.sqrt(1.0 if callable(core) else norm(core)) * equation.feedback(one.outputs)
    if one.update:  # it closes a loop, as feedback does
        source, feedback = one.entering, feedback if feedback.shape[1] else one.update[1]
    balancer = Balancer(
        plan.rates.slowest,
        context.prefix_of(one.side.operator) + "units_",
        context,
        [N.entries for N in one.couplings],
        equation.is_discrete,
    )
    logs = balancer.choose(A, mass, source, one.initial, feedback, one.update)
    if one.outputs.shape[1] and not (one.update or one.couplings):
        weights = np.ones(1)
        if not callable(core) and plan.data.sides[one.side].moving is None:
            weights = np.sqrt(np.abs(core).max(axis=1, initial=0))
        logs = _with_parts(one, mass, weights, logs, plan.rates.slowest)
    if logs is None:
        return uniform_units(A, mass)
    # Rounding these two keeps a symmetric scaling symmetric, and a similarity similar.
    return Units.of(A.team, *np.round(logs / math.log(2)))


def _with_parts(
    one: SideData, mass: Operator | None, weights: Array, logs: Array | None, slowest: float
) -> Array | None:
    team, now = one.team, np.zeros((2, len(one.source))) if logs is None else logs
    unknowns, equations = np.exp(now)
    rates = np.abs(one.A.diagonal()) * unknowns / equations
    roots = np.sqrt(np.where(rates > 0, rates + slowest, team.geometric_mean(rates) or 1.0))
    blocks = weights * one.source / (equations * roots)[:, None], one.initial / unknowns[:, None]
    sizes = [np.abs(block).max(axis=1, initial=0) for block in blocks]
    sources = np.max([ratio(size, team.largest(size)) for size in sizes], axis=0)
    x = scales_of_parts(one.A, mass, sources, np.abs(one.outputs) * (unknowns / roots)[:, None])
    return now + x if team.any(x.any()) else logs


def _spread(team: Team, logs: Array) -> float:
    return float(team.max(logs.max(initial=-np.inf)) - team.min(logs.min(initial=np.inf)))


def _is_tilted(couplings: Rows, diagonal: Array, threshold: Array) -> bool:
    """Whether Gershgorin's discs allow growth above a threshold, mainly as a_ij differs from a_ji.

    So it is with scales that change smoothly, which leave each row's sum equal to its column's.
    """
    pattern, forward, backward = paired(couplings)
    owners = np.repeat(np.arange(len(diagonal)), np.diff(pattern.indptr))
    radii = np.abs(forward / 2 + backward / 2)
    untilted = np.sqrt(np.abs(forward)) * np.sqrt(np.abs(backward))
    tilts = np.where(np.sign(forward) * np.sign(backward) > 0, radii - untilted, 0)
    growth = diagonal + np.bincount(owners, radii, len(diagonal))
    is_large = growth > threshold
    return couplings.team.any(
        np.any(is_large & (np.bincount(owners, tilts, len(diagonal)) > growth / 2))
    )


def _amplification(team: Team, x: Array, sources: Array) -> float:
    """log(max d |sources / d|): the rounding errors of balanced vectors, in the user's units."""
    with np.errstate(divide="ignore"):
        balanced = np.log(sources) - x
    return float(team.max(x.max(initial=-np.inf)) + team.max(balanced.max(initial=-np.inf)))


def _scaled_rows(operator: Operator, unknowns: Array, equations: Array) -> tuple[Rows, Array]:
    """The scaled matrix with zeros on its diagonal, and that diagonal."""
    if operator.team.any(unknowns.any() or equations.any()):
        with closing(operator.scaled(np.exp(-equations), np.exp(unknowns))) as scaled:
            local = scaled.local_rows()
    else:
        local = operator.local_rows()
    first = operator.rows.start
    rows = np.arange(first, first + local.shape[0], dtype=local.indices.dtype)
    local.data[local.indices == np.repeat(rows, np.diff(local.indptr))] = 0
    diagonal = operator.diagonal() * np.exp(unknowns - equations)
    return Rows(operator.team, operator.layout, local), diagonal


@dataclass(frozen=True)
class Balancer:
    slowest: float  # the inverse of the last output time, below which no rate matters
    prefix: str
    context: SolverContext
    couplings: Sequence[Operator] = ()  # whose entries are in units of the root of a rate
    is_discrete: bool = False

    def choose(
        self,
        A: Operator,
        M: Operator | None,
        source: Array,
        initial: Array,
        feedback: Array,
        update: tuple[Array, Array] | None,
    ) -> Array | None:
        """The logarithms of the unknowns' and the equations' units, unless the user's will do.

        `feedback` holds the columns that close a loop through the source's, if any do.
        `update` holds the U and V of A + U V^T.
        """
        team, zeros = A.team, np.zeros(len(source))
        unknowns, equations = equilibrate(M) if M else (zeros, zeros)
        is_needed = max(_spread(team, unknowns), _spread(team, equations)) > _MASS_SPREAD
        update = update and self._if_dominant(update, A, unknowns, equations)
        if update or not all(one.is_symmetric for one in filter(None, (A, M, *self.couplings))):
            sizes = [np.abs(block).max(axis=1, initial=0) for block in (source, initial)]
            sizes[0] = sizes[0] * np.exp(unknowns - equations)
            sources = np.sum(
                [size / (team.max(size.max(initial=0)) or 1) for size in sizes], axis=0
            )
            rate = 0.0
            if feedback.shape[1]:  # sqrt(|S| |Q|), which has no bound without a source
                factors = (
                    source * np.exp(-equations)[:, None],
                    feedback * np.exp(unknowns)[:, None],
                )
                rate = math.prod(team.largest(np.abs(one)) for one in factors) or math.inf
            x = self._similarity(A, M, unknowns, equations, sources, rate, update)
            if x is not None and not self._misleads(A, M, unknowns, equations, x):
                unknowns, equations, is_needed = unknowns + x, equations + x, True
        return np.array([unknowns, equations]) if is_needed else None

    def _misleads(
        self, A: Operator, M: Operator | None, unknowns: Array, equations: Array, x: Array
    ) -> bool:
        """Balancing is to lower |M^-1 A| or |A M^-1|, for which the entries only stand in."""
        if M is None or M.is_diagonal():
            return False
        rows, columns, d = np.exp(-equations - x), np.exp(unknowns + x), np.exp(x)[:, None]
        probes = hstack(*(A.probe(seed) for seed in range(_PROBES)))
        probes = hstack(probes, probes / d)  # in the new units, and in the old ones

        def product(block: Array) -> Array:
            return rows[:, None] * A.apply(columns[:, None] * block)

        system = System(M.scaled(rows, columns), "the balancing", self.prefix, self.context)
        try:
            first, second = np.hsplit(solve_once(system, hstack(product(probes), probes)), 2)
        except SolveFailed:
            return False
        pairs = (np.hsplit(images, 2) for images in (first, product(second)))
        sizes = [[norm(column_norms(A.team, one)) for one in (new, d * old)] for new, old in pairs]
        new, old = np.min(sizes, axis=0)
        return bool(new > _ROUGH * old)

    def _if_dominant(
        self, update: tuple[Array, Array], A: Operator, unknowns: Array, equations: Array
    ) -> tuple[Array, Array] | None:
        """The equilibrated |U| and |V|, if their product dwarfs A's rates.

        They may link parts that A leaves apart, and whose relative units it cannot tell.
        """
        U = np.abs(update[0]) * np.exp(-equations)[:, None]
        V = np.abs(update[1]) * np.exp(unknowns)[:, None]
        size = column_norms(A.team, U) @ column_norms(A.team, V)
        fastest = A.team.largest(np.abs(A.diagonal()) * np.exp(unknowns - equations))
        return (U, V) if size > _DOMINANCE * max(fastest, self.slowest) else None

    def _similarity(
        self,
        A: Operator,
        M: Operator | None,
        unknowns: Array,
        equations: Array,
        sources: Array,
        feedback: float,
        update: tuple[Array, Array] | None,
    ) -> Array | None:
        """What balances the equilibrated pencil, or None if it is balanced."""
        team, zeros = A.team, np.zeros(len(sources))
        rows, diagonal = _scaled_rows(A, unknowns, equations)
        diagonal = np.abs(diagonal) - 1 if self.is_discrete else diagonal
        rates, magnitudes = np.abs(diagonal), abs(rows.local)
        typical = 1.0 if self.is_discrete else max(team.geometric_mean(rates), self.slowest) or 1.0
        # Feedback closes a chain of integrators to a loop, whose rate lies between its own and that
        # of the links. Scaling the links further down would only scale the feedback up.
        link = team.geometric_mean(magnitudes.data) if feedback else 0.0
        least = max(self.slowest, 1e-12 * typical, math.sqrt(min(feedback, link)) * math.sqrt(link))
        least = 1.0 if self.is_discrete else least  # a link that a step does not amplify
        for other, factor in [(M, typical), *((N, math.sqrt(typical)) for N in self.couplings)]:
            if other:
                own = abs(_scaled_rows(other, unknowns, equations)[0].local)
                magnitudes = sp.csr_array(magnitudes + factor * own)
        sparse = Operator.of_rows(Rows(team, A.layout, magnitudes))
        with closing(UpdatedOperator(sparse, *update) if update else sparse) as operator:
            harmless = np.maximum(rates, least)
            couplings = Couplings(operator, harmless)
            sums = np.array(couplings.sums(zeros))
            is_abrupt = team.any(np.any(np.ptp(np.log(sums), axis=0) > _IMBALANCE))
            threshold = np.maximum(10 * self.slowest, 1e-3 * rates)
            may_grow = diagonal + sums.mean(axis=0) > threshold
            if not (
                is_abrupt or (team.any(may_grow.any()) and _is_tilted(rows, diagonal, threshold))
            ):
                return None
            local = osborne(couplings, zeros) if is_abrupt else zeros
            x = symmetrizing(couplings, local, self.prefix, self.context)
            if x is not None:
                x = osborne(couplings, x)
                new, old = (_amplification(team, unknowns + y, sources) for y in (x, local))
                if not new > old + _AMPLIFICATION:
                    return x if _spread(team, x) > _IMBALANCE / 2 else None
        return local if is_abrupt else None


def uniform_units(A: Operator, M: Operator | None) -> Units:
    """The user's, but for a common factor of all equations if M is extremely large or small."""
    rows = A.rows.stop - A.rows.start
    exponent = math.frexp(A.team.largest(M.row_sizes))[1] if M else 0
    if abs(exponent) <= _EXTREME_EXPONENT:
        return Units.of_user(rows)
    return Units.of(A.team, np.zeros(rows), np.full(rows, 2.0 * (exponent // 2)))
