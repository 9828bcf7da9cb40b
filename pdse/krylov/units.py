"""The units in which a pencil is solved: equilibrated by M, and balanced, in powers of two."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import RUIZ_SWEEPS, Array
from ..linalg import balancing
from ..linalg.block_vectors import column_norms
from ..linalg.ksp import SolverContext
from ..linalg.operator import Operator
from ..linalg.updated import UpdatedOperator
from ..parallel.rows import Rows
from ..parallel.team import Team

# Chosen, as logarithms: the spread of M's scales, and the ratio of a row's sum to its column's,
# up to which the user's units do well enough. They are then kept, which costs least.
_MASS_SPREAD, _IMBALANCE = math.log(1e3), math.log(16)
_EXTREME_EXPONENT = 60  # chosen: a mass beyond 2^this, or its inverse, is rescaled as a whole
# Chosen: the factor by which the symmetrizing units may amplify rounding more than Osborne's.
_AMPLIFICATION = math.log(100)
_DOMINANCE = 100.0  # chosen: |U| |V| over A's fastest rate, from which an update is balanced too


@dataclass(frozen=True)
class Units:
    """Unknown i is 2^unknowns[i] times the balanced one, and so is equation i, by `equations`.

    The largest of `unknowns` is 0. The weights are columns, at most 1, and None if the balanced
    norms serve as the user's.
    """

    unknowns: Array
    equations: Array
    largest_equation: int
    has_weights: bool

    @classmethod
    def of(cls, team: Team, unknowns: Array, equations: Array) -> Units:
        both = np.array([unknowns, equations], dtype=float)
        highest = team.max(both.max(axis=1, initial=-np.inf))
        lowest = team.min(both.min(axis=1, initial=np.inf))
        unknowns, equations = (both - highest[0]).astype(np.int32)
        return cls(
            unknowns, equations, int(highest[1] - highest[0]), bool(np.any(highest > lowest))
        )

    @classmethod
    def of_user(cls, rows: int) -> Units:
        return cls(np.zeros(rows, np.int32), np.zeros(rows, np.int32), 0, False)

    @property
    def is_identity(self) -> bool:
        return not (self.has_weights or self.largest_equation)

    @property
    def of_unknowns(self) -> Array | None:
        return np.ldexp(1.0, self.unknowns)[:, None] if self.has_weights else None

    @property
    def of_equations(self) -> Array:
        return np.ldexp(1.0, self.equations - self.largest_equation)[:, None]

    def balance(self, operator: Operator) -> Operator:
        return operator.scaled(np.ldexp(1.0, -self.equations), np.ldexp(1.0, self.unknowns))

    def balance_unknowns(self, block: Array) -> Array:
        return np.ldexp(block, -self.unknowns[:, None])

    def restore(self, operator: Operator) -> Operator:
        """The user's matrix, over 2^largest_equation."""
        return operator.scaled(self.of_equations[:, 0], np.ldexp(1.0, -self.unknowns))


def _spread(team: Team, logs: Array) -> float:
    return float(team.max(logs.max(initial=-np.inf)) - team.min(logs.min(initial=np.inf)))


def equilibrate(M: Operator) -> tuple[Array, Array]:
    """The logarithms of the unknowns' and equations' scales that make M's entries about 1."""
    diagonal = np.abs(M.diagonal())
    if not M.team.any(np.any(diagonal == 0)):
        logs = np.log(diagonal)
        return (-logs / 2, logs / 2) if M.is_symmetric else (0 * logs, logs)
    d, e = np.ones((2, len(diagonal), 1))
    with closing(M.magnitudes()) as C:  # Ruiz's iteration; a zero row is refused later
        for _ in range(RUIZ_SWEEPS):
            rows, columns = C.apply(d) / e, C.apply(1 / e, transpose=True) * d
            e = e * np.sqrt(np.where(rows > 0, rows, 1))
            d = d / np.sqrt(np.where(columns > 0, columns, 1))
    return np.log(d[:, 0]), np.log(e[:, 0])


def _is_tilted(couplings: Rows, diagonal: Array, threshold: Array) -> bool:
    """Whether Gershgorin's discs allow growth above a threshold, mainly as a_ij differs from a_ji.

    So it is with scales that change smoothly, which leave each row's sum equal to its column's.
    """
    pattern, forward, backward = balancing.paired(couplings)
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

    def choose(
        self,
        A: Operator,
        M: Operator | None,
        source: Array,
        initial: Array,
        quadratic: Array | None,
        update: tuple[Array, Array] | None,
    ) -> Units:
        """`quadratic` is a Riccati equation's P, scaled so that both cores count as 1.

        `update` holds the U and V of A + U V^T.
        """
        team, zeros = A.team, np.zeros(len(source))
        unknowns, equations = equilibrate(M) if M else (zeros, zeros)
        is_needed = max(_spread(team, unknowns), _spread(team, equations)) > _MASS_SPREAD
        update = update and self._if_dominant(update, A, unknowns, equations)
        if update or not (A.is_symmetric and (M is None or M.is_symmetric)):
            sizes = [np.abs(block).max(axis=1, initial=0) for block in (source, initial)]
            sizes[0] = sizes[0] * np.exp(unknowns - equations)
            sources = np.sum(
                [size / (team.max(size.max(initial=0)) or 1) for size in sizes], axis=0
            )
            feedback = 0.0
            if quadratic is not None:  # sqrt(|S| |Q|), which has no bound without a source
                factors = (
                    source * np.exp(-equations)[:, None],
                    quadratic * np.exp(unknowns)[:, None],
                )
                feedback = math.prod(team.largest(np.abs(one)) for one in factors) or math.inf
            x = self._similarity(A, M, unknowns, equations, sources, feedback, update)
            if x is not None:
                unknowns, equations, is_needed = unknowns + x, equations + x, True
        if not is_needed:
            return uniform_units(A, M)
        # Rounding these two keeps a symmetric scaling symmetric, and a similarity similar.
        exponents = np.round(np.array([unknowns, equations]) / math.log(2))
        return Units.of(team, *exponents)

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
        rates, magnitudes = np.abs(diagonal), abs(rows.local)
        typical = max(team.geometric_mean(rates), self.slowest) or 1.0
        # Feedback closes a chain of integrators to a loop, whose rate lies between its own and that
        # of the links. Scaling the links further down would only scale the feedback up.
        link = team.geometric_mean(magnitudes.data) if feedback else 0.0
        least = max(self.slowest, 1e-12 * typical, math.sqrt(min(feedback, link)) * math.sqrt(link))
        if M:
            magnitudes = sp.csr_array(
                magnitudes + typical * abs(_scaled_rows(M, unknowns, equations)[0].local)
            )
        sparse = Operator.of_rows(Rows(team, A.layout, magnitudes))
        with closing(UpdatedOperator(sparse, *update) if update else sparse) as operator:
            harmless = np.maximum(rates, least)
            couplings = balancing.Couplings(operator, harmless)
            sums = np.array(couplings.sums(zeros))
            is_abrupt = team.any(np.any(np.ptp(np.log(sums), axis=0) > _IMBALANCE))
            threshold = np.maximum(10 * self.slowest, 1e-3 * rates)
            may_grow = diagonal + sums.mean(axis=0) > threshold
            if not (
                is_abrupt or (team.any(may_grow.any()) and _is_tilted(rows, diagonal, threshold))
            ):
                return None
            local = balancing.osborne(couplings, zeros) if is_abrupt else zeros
            x = balancing.symmetrizing(couplings, local, self.prefix, self.context)
            if x is not None:
                x = balancing.osborne(couplings, x)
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
