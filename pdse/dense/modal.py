"""The flow of a projected equation entry by entry.

In the eigenbases of T_A and T_B, G_ij' = (alpha_i + beta_j) G_ij + C_ij(u). A time, or a polynomial
piece of the source, then costs k^2 in place of the k^3 of each step of a doubling.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from ..base.arrays import EPS, Array, Sparse, norm, rough_norms
from ..base.interruption import interruptibly, interruption_point
from .flow import Sampling
from .modes import Modes
from .projection import Projection
from .source import NODES, ORDER, TO_LEGENDRE, Source, gauss, lagrange

# Derived: from this |z| on, the terms p^(j) / z^(j + 1) of a polynomial of degree 7 do not cancel.
# Below it, so many terms of the series of e^(z / 2) are exact to rounding.
_FAR, _TERMS = 8.0, 30
_PANEL = 1 / 12  # derived: interpolation on it errs by about (this / 2 pi)^8 = 1e-15
_FEWEST_FOR_TABLE = 4000  # chosen: entries of G, at twice the usual length of the table


def _derivatives(at: float) -> Array:
    """The matrix that takes a polynomial's values at NODES to p(at), p'(at), ..."""
    series = (legendre.legder(TO_LEGENDRE, order, scl=2) for order in range(ORDER))
    return np.array([legendre.legval(2 * at - 1, each) for each in series])


def _moments() -> Array:
    """The same to the integrals of p(x) (1/2 - x)^m / m! over [0, 1]."""
    x, weights = gauss((_TERMS + ORDER) // 2)
    powers = np.array([(0.5 - x) ** m / math.factorial(m) for m in range(_TERMS)])
    return powers * weights @ lagrange(x)


_AT_START, _AT_END, _MOMENTS = _derivatives(0), _derivatives(1), _moments()


def _horner(x: Array, coefficients: Array) -> Array:
    total = np.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def _by_parts(z: Array, exponential: Array, values: Array) -> Array:
    inverse = 1 / z
    start, end = _horner(inverse, _AT_START @ values), _horner(inverse, _AT_END @ values)
    return inverse * (exponential * start - end)


def _by_series(z: Array, values: Array) -> Array:
    half, count = np.abs(z).max(initial=0) / 2, 1
    while count < _TERMS and half**count > EPS / 10 * math.factorial(count):
        count += 1
    return np.exp(z / 2) * _horner(z, _MOMENTS[:count] @ values)


def weighted_integral(z: Array, exponential: Array, values: Array) -> Array:
    """The integral of e^(z (1 - x)) p(x) over [0, 1], for e^z and p's values at NODES."""
    is_near = np.abs(z) <= _FAR
    if is_near.all():
        return _by_series(z, values)
    result = _by_parts(np.where(is_near, 1, z), exponential, values)
    result[is_near] = _by_series(z[is_near], values)
    return result


class ModalFlow(Sampling):
    """Without `modes`, T_A and T_B must be diagonal already."""

    def __init__(
        self,
        left: Projection,
        right: Projection,
        source: Source,
        initial: Array,
        horizon: float,
        modes: tuple[Modes, Modes] | None = None,
    ) -> None:
        super().__init__(left, right, source, horizon)
        self._alpha, self._beta = np.diag(left.T), np.diag(right.T)
        self._E, self._F, self._modes = left.source, right.source, modes
        self._start(initial)
        if modes:
            A, B = modes
            self._alpha, self._E = A.values, A.inverse @ left.source
            self._beta, self._F = B.values, B.inverse @ right.source
        self._rates = self._alpha[:, None] + self._beta
        self.shared_entries = self._rates.size if modes else 0
        self._forcings = self._forcing(source.shapes) if len(source.shapes) <= ORDER else None

    def _start(self, initial: Array) -> None:
        self._initial, self._has_initial = initial, bool(initial.any())
        if self._modes and self._has_initial:
            self._initial = self._modes[0].inverse @ initial @ self._modes[1].inverse.T

    def _forcing(self, cores: Array) -> Array:
        return self._E @ cores @ self._F.T

    def _restored(self, core: Array) -> Array:
        interruption_point()
        if not self._modes:
            return core
        left, right = self._modes
        return left.real_vectors @ self._in_real_vectors(core) @ right.real_vectors.T

    def _in_real_vectors(self, core: Array) -> Array:
        assert self._modes
        return np.ascontiguousarray(self._modes[1].unpaired(self._modes[0].unpaired(core).T).T.real)

    def _constant(self, time: float) -> Array:
        assert self._forcings is not None
        if self._ratios is not None:  # e^(a + b) - 1 = (e^a - 1) + e^a (e^b - 1) does not cancel
            a, b = time * self._alpha[:, None], time * self._beta
            core = np.exp(a) * np.expm1(b)
            core += np.expm1(a)
            core *= self._ratios
        else:
            z = time * self._rates
            core = np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)
            core = time * self._forcings[0] * core
        return core + np.exp(time * self._rates) * self._initial if self._has_initial else core

    @functools.cached_property
    def _ratios(self) -> Array | None:
        """C_ij / (alpha_i + beta_j), if all modes are real and decay."""
        assert self._forcings is not None
        both = np.concatenate([self._alpha, self._beta])
        decays = np.isrealobj(both) and both.max() * self.horizon < -EPS
        return self._forcings[0] / self._rates if decays else None

    def _pieces(self, now: float, time: float) -> Iterator[tuple[float, Array]]:
        """The lengths up to a time, each with the source's coordinates at its NODES."""
        for piece, start, stop in self.source.pieces_between(now, time):
            yield stop - start, self.source.coordinates(piece, start + (stop - start) * NODES)

    def _by_entries(self, times: list[float]) -> Iterator[Array]:
        core = self._initial
        for now, time in itertools.pairwise([0.0, *times]):
            for length, values in self._pieces(now, time):
                z, forcings = length * self._rates, self._forcings
                if forcings is None:  # a term for each node, in place of one for each shape
                    forcings = self._forcing(np.tensordot(values, self.source.shapes, 1))
                    values = np.eye(ORDER)
                exponential = np.exp(z)
                core = exponential * core
                for forcing, column in zip(forcings, values.T, strict=True):
                    core = core + forcing * weighted_integral(z, exponential, length * column)
            yield core

    def _by_table(self, times: list[float], forcings: Array) -> Iterator[Array]:
        """G_ij is C_ij times a function of the rate alone, which is followed on a table."""
        rates, interpolation = self._table
        responses = np.zeros((len(forcings), len(rates)))
        for now, time in itertools.pairwise([0.0, *times]):
            for length, values in self._pieces(now, time):
                exponential = np.exp(length * rates)
                responses = exponential * responses + [
                    weighted_integral(length * rates, exponential, length * column)
                    for column in values.T
                ]
            core = np.exp(time * self._rates) * self._initial if self._has_initial else 0
            for forcing, response in zip(forcings, responses, strict=True):
                core = core + forcing * (interpolation @ response).reshape(forcing.shape)
            yield np.asarray(core)

    @functools.cached_property
    def _table(self) -> tuple[Array, Sparse]:
        """Rates, and the matrix that interpolates from them to all alpha_i + beta_j.

        A response is analytic in y = log(c - rate) for |Im y| < pi / 2, where c lies just to the
        right of all rates. So polynomials on short panels of y are exact almost to rounding,
        beside the response at c, which decays like the slowest mode until that underflows.
        """
        slowest = float(self._rates.max())
        c = slowest + max(1 / self.horizon, slowest / math.log(np.finfo(float).tiny))
        y = np.log(c - self._rates.ravel())
        panels, within = np.divmod((y - y.min()) / _PANEL, 1)
        table = c - np.exp(y.min() + _PANEL * (np.arange(panels.max() + 1)[:, None] + NODES))
        columns = ORDER * panels.astype(np.int32)[:, None] + np.arange(ORDER, dtype=np.int32)
        entries = lagrange(within).ravel(), columns.ravel(), np.arange(0, columns.size + 1, ORDER)
        return table.ravel(), sp.csr_array(entries, shape=(len(y), table.size))

    def _modal_cores(self, times: Array) -> Iterator[Array]:
        is_large = self._rates.size > _FEWEST_FOR_TABLE and np.isrealobj(self._rates)
        if self.source.is_constant:
            return map(self._constant, times.tolist())
        if is_large and self._forcings is not None:
            return self._by_table(times.tolist(), self._forcings)
        return self._by_entries(times.tolist())

    def march(self, times: Array) -> Iterator[Array]:
        return map(self._restored, self._modal_cores(times))

    def march_times(self, times: Array, block: Array) -> Array:
        """The stack of G block, which for a thin block costs k^2 at each time."""
        assert self._modes
        left, weights = self._modes[0].real_vectors, self._modes[1].real_vectors.T @ block
        cores = map(self._in_real_vectors, interruptibly(self._modal_cores(times)))
        return left @ np.array([core @ weights for core in cores])

    def sizes(self, times: Array) -> Iterator[tuple[float, Callable[[], Array]]]:
        left, right = (side.real_vectors for side in self._modes) if self._modes else (None, None)
        for core in self._modal_cores(times):
            real = self._in_real_vectors(core) if self._modes else core
            size = rough_norms(left, real[None], right)[0] if self._modes else norm(core)
            yield float(size), functools.partial(self._restored, core)

    def steady_state(self) -> Array:
        assert self._forcings is not None
        return self._restored(-self._forcings[0] / self._rates)

    def source_responses(self, R: tuple[Array, Array]) -> Iterator[tuple[float, Array, Array]]:
        if self._modes:
            R = R[0] @ self._modes[0].vectors, R[1] @ self._modes[1].vectors
        # Only the product counts, so one side's growth is set against the other's decay.
        shift = (self._alpha.real.max() - self._beta.real.max()) / 2
        for lag in self.lags().tolist():
            left = np.exp(lag * (self._alpha - shift))[:, None] * self._E
            right = np.exp(lag * (self._beta + shift))[:, None] * self._F
            yield lag, (R[0] @ left).real, (R[1] @ right).real
