"""A regulator or a filter: its gain at any time, from X or from a file."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Protocol, Self, TypeAlias

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from ..api.checks import checked_factor
from ..api.options import Options
from ..api.solution import Solution
from ..base.arrays import (
    EPS,
    Array,
    Matrix,
    column_norms,
    mixed,
    ratio,
    sure_svd,
    triangular_factor,
)
from ..base.time_axis import reals
from ..dense.windowed_output import WindowedOutput
from ..equations.dense_output import DenseOutput
from ..errors import InputError
from ..linalg import block_vectors, convert
from ..parallel.rows import Rows, own_rows
from .gain_fit import GainFit

_SAVED_TIMES = 101  # chosen: enough for a plot
# Chosen: how closely the saved times must span X at another, and with weights of what size at most.
_SPANNED, _MOST_WEIGHT = 1e-7, 100.0

Dense: TypeAlias = DenseOutput | WindowedOutput


class Schedule(Protocol):
    def __call__(self, t: float) -> Array:
        """The gain's coefficients in its basis. Collective."""


@dataclass(frozen=True)
class OfSolution:
    """G(t) thin(t), and below that the identity for the columns of an offset."""

    dense: Dense
    thin: Array | Callable[[float], Array]
    basis: Rows
    R: Array  # of the basis
    rtol: float

    @functools.cached_property
    def _fit(self) -> GainFit:
        assert isinstance(self.dense, DenseOutput)
        assert not callable(self.thin)
        return GainFit(self.dense, self.thin, self.R[:, : len(self.thin)], self.rtol)

    def _at(self, elapsed: float, thin: Array) -> Array:
        dense = self.dense
        own = (
            dense.times(elapsed, thin)
            if isinstance(dense, WindowedOutput)
            else self._fit.at(elapsed)
        )
        return np.vstack([own, np.eye(self.basis.shape[1] - len(own), own.shape[1])])

    def __call__(self, t: float) -> Array:
        elapsed = float(self.dense.elapsed(np.array([t]))[0])
        thin = self.thin(t) if callable(self.thin) else self.thin
        return self.basis.team.on_root(self._at, elapsed, thin)


@dataclass(frozen=True)
class Table:
    """The gains at some times. The gain is affine in X, so X tells how they combine at others."""

    times: Array
    cores: Array
    dense: Dense | None = None

    def _features(self, times: Array) -> Array:
        dense = self.dense
        assert isinstance(dense, DenseOutput)
        elapsed, P = dense.elapsed(times), dense.arrays["left_outputs"]
        order, P = np.argsort(elapsed), ratio(P, column_norms(P))
        found = np.array([(core @ P).ravel() for core in dense.march(elapsed[order])])
        return found[np.argsort(order)]

    @functools.cached_property
    def _known(self) -> Array:
        return self._features(self.times)

    def __call__(self, t: float) -> Array:
        if np.isinf(self.times[0]):
            return self.cores[0]
        if (is_near := np.abs(self.times - t) <= 4 * EPS * np.abs(self.times).max()).any():
            return self.cores[np.argmax(is_near)]
        if isinstance(self.dense, DenseOutput):
            both = np.vstack([self._known, self._features(np.array([t]))])
            both = np.column_stack([both / (np.abs(both).max() or 1), np.ones(len(both))]).T
            weights = np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=_SPANNED / _MOST_WEIGHT)[0]
            miss = la.norm(both[:, :-1] @ weights - both[:, -1])
            if miss <= _SPANNED * la.norm(both[:-1, -1]) and la.norm(weights) <= _MOST_WEIGHT:
                return mixed(weights, self.cores)
        nearest = self.times[np.abs(self.times - t).argmin()]
        raise InputError(
            f"the file does not tell the gain at t = {t:g}; it has it at {nearest:.15g}"
        )


class Feedback:
    """The thin matrix M X(t) P R^-1 + offset, for the M and the P of the Riccati equation."""

    _kind: ClassVar[str]

    def __init__(self, solution: Solution, basis: Rows, schedule: Schedule) -> None:
        self.solution, self._basis, self._schedule = solution, basis, schedule
        self._start, self._end = sorted(solution.settings["t_span"])

    @classmethod
    def _of_result(cls, result: Solution) -> Self:
        arrays: Any = result._extras
        if result._dense and (basis := arrays.get("gain/whole_basis")):
            R, rtol = block_vectors.r_factor(basis.team, basis.local), rtol_of(result)
            return cls(
                result, basis, OfSolution(result._dense, arrays["gain/thin"], basis, R, rtol)
            )
        table = Table(arrays["gain/t"], arrays["gain/core"], result._dense)
        return cls(result, arrays["gain/basis"], table)

    def _coefficients(self, t: float | None) -> Array:
        with self._basis.team.together():
            if t is not None and (isinstance(t, bool) or not isinstance(t, Real) or math.isnan(t)):
                raise InputError(f"t must be one real number, not {t!r}")
            if math.isfinite(self._end):
                if t is None:
                    raise InputError("over a finite span the gain depends on time: call gain(t)")
            elif t is not None and t < self._start:
                raise InputError(f"t = {t:g} is outside the span from {self._start:g} to inf")
            t = self._start if t is None else float(t)
            if not self._start <= t <= self._end:
                t = float(self.solution._in_span(np.array(t)))
            return self._schedule(t)

    def _rows(self, t: float | None) -> Rows:
        return replace(self._basis, local=self._basis.local @ self._coefficients(t))

    def _with_gains(self, t: ArrayLike | None) -> Solution:
        if t is None:
            is_finite = math.isfinite(self._end)
            t = np.linspace(self._start, self._end, _SAVED_TIMES) if is_finite else [math.inf]
            t = self._schedule.times if isinstance(self._schedule, Table) else t
        times, basis, schedule = reals("t", t), self._basis, self._schedule
        stack = np.array([self._coefficients(one) for one in times.tolist()])
        R = block_vectors.r_factor(basis.team, basis.local)
        mixing, cores = basis.team.on_root(_spanned, stack, R, rtol_of(self.solution))
        thin_basis = replace(basis, local=block_vectors.combine(basis.local, mixing))
        extras: dict[str, Array | Rows] = {
            "gain/t": times,
            "gain/core": cores,
            "gain/basis": thin_basis,
        }
        if isinstance(schedule, OfSolution) and not callable(schedule.thin):
            extras |= {"gain/whole_basis": basis, "gain/thin": schedule.thin}
        settings = self.solution.settings | {"gain": self._kind}
        return replace(self.solution, settings=settings, _extras=extras)

    def save(self, path: str | os.PathLike[str], t: ArrayLike | None = None) -> None:
        """Write the solution's result file, with the gains at the times t, or at 101 of them."""
        self._with_gains(t).save(path)

    def __repr__(self) -> str:
        schedule, states = self._schedule, self._basis.shape[0]
        known = schedule.cores if isinstance(schedule, Table) else getattr(schedule, "thin", None)
        size = (
            f"{known.shape[-1]} x {states}"
            if isinstance(known, np.ndarray)
            else f"of {states} states"
        )
        return f"<{type(self).__name__} {size}, t = {self._start:g} to {self._end:g}>"


def rtol_of(solution: Solution) -> float:
    return solution.settings["rtol"] or Options.rtol


def _spanned(stack: Array, R: Array, rtol: float) -> tuple[Array, Array]:
    """Combinations of the basis that span the gains orthonormally, and the gains in those."""
    sizes = np.array([column_norms(R @ one) for one in stack])[:, None]
    scaled = triangular_factor(np.hstack(list(stack * ratio(sizes > 0, sizes))).T).T
    vectors, values, rows = sure_svd(R @ scaled, full_matrices=False)
    kept = values > rtol / 10
    return scaled @ rows[kept].T / values[kept], vectors[:, kept].T @ R @ stack


class Regulator(Feedback):
    """What `lqr` returns. `solution(t)` is X(t): the cost from x at t is (M x)^T X(t) (M x).

    Example: `u = regulator.input(t, x)`.
    """

    _kind = "lqr"

    def gain(self, t: float | None = None, local: bool = False) -> Array:
        """K(t), whole on every rank; or this rank's rows of its transpose. Collective.

        A steady gain needs no t.
        """
        rows = self._rows(t)
        return rows.local if local else rows.whole().T

    def input(self, t: float | None, x: Matrix) -> Array:
        """u = -K(t) x, for a PETSc.Vec or an array that is whole on every rank. Collective."""
        basis, team = self._basis, self._basis.team
        with team.together():
            if (rows := convert.shape_of(state := convert.accept(x, "x"))[0]) != basis.shape[0]:
                raise InputError(f"x has {rows} rows, but the model has {basis.shape[0]} states")
            if isinstance(state, np.ndarray):
                own = state[own_rows(team, basis.layout)]
            else:
                state = checked_factor(state, "x", state, "x")
                own = convert.to_rows(state, team, "x").dense().moved(basis.layout).local
            u = -self._coefficients(t).T @ team.sum(basis.local.T @ own)
        return (
            u[:, 0] if convert.is_vec(x) or (convert.comm_of(x) is None and np.ndim(x) == 1) else u
        )


class Estimator(Feedback):
    """What `kalman` returns. `solution(t)` is X(t), the covariance of the estimate's error.

    Example: `innovation = estimator.gain(t) @ (y - C @ x)`.
    """

    _kind = "kalman"

    def gain(self, t: float | None = None, local: bool = False) -> Array:
        """L(t), whole on every rank; or this rank's rows. A steady gain needs no t. Collective."""
        rows = self._rows(t)
        return rows.local if local else rows.whole()
