"""A reduced model, which can be cut further, compared, saved and turned into a controller."""

from __future__ import annotations

import functools
import os
import warnings
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg as la

from ..api.solution import Solution
from ..base.arrays import Array, norms
from ..dense.realization import poles_of
from ..dense.state_space import StateSpace, h2_distance, peak_gain, response, truncation
from ..errors import InputError, PdseWarning
from ..linalg.block_vectors import combine
from ..parallel.rows import Rows
from .bilinear import h2_distance_with_terms
from .kinds import KINDS, Kind, Lqg

_PLOTTED = 300  # chosen: frequencies


class Controller(StateSpace):
    """z' = A z + B y and u = C z, whose sign is in C."""

    def __repr__(self) -> str:
        return f"<Controller of order {self.order}>"


@dataclass(frozen=True)
class Balancing:
    """The kind's related model, balanced, to all the states that its Gramians resolve."""

    kind: Kind
    related: StateSpace
    values: Array  # Hankel's, of those states
    missed: float  # a bound on its distance from the full related model
    t: float
    matches_dc: bool
    is_whole: bool = True  # or else a file has kept no more states than the reduced model's
    terms: tuple[Array, ...] = ()  # the N_k, in the same states

    def bound(self, order: int) -> float:
        return 2 * float(self.values[order:].sum()) + self.missed

    def cut(self, order: int) -> tuple[StateSpace, Array, float]:
        """The reduced model, the map to the related one's states, and the bound on its error."""
        related, lift = truncation(self.related, order, self.matches_dc)
        reduced = self.kind.restored(related)
        return reduced, lift, self.kind.bound(self.bound(order), reduced)


def _controller(model: StateSpace) -> tuple[Controller, float]:
    """With the change of the normalized coprime factors that it is sure to stand."""
    A, B, C, D = model.A, model.B, model.C, model.D
    S, R = np.eye(B.shape[1]) + D.T @ D, np.eye(len(C)) + D @ D.T
    K, L = B.T, C.T
    if model.order:
        X = la.solve_continuous_are(A, B, C.T @ C, S, s=C.T @ D)
        Y = la.solve_continuous_are(A.T, C.T, B @ B.T, R, s=B @ D.T)
        K, L = np.linalg.solve(S, B.T @ X + D.T @ C), np.linalg.solve(R, C @ Y + D @ B.T).T
    root = np.linalg.cholesky(S).T  # of the controller's factors, in Bezout's identity with those
    factors = StateSpace(A - L @ C, np.hstack([L, B - L @ D]), root @ K, np.hstack([0 * D.T, root]))
    return Controller(A - B @ K - L @ (C - D @ K), L, -K, 0 * D.T), 1 / peak_gain(factors)


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel(StateSpace):
    """z' = A z + B u, y = C z + D u, whole on every rank.

    D: the model's own, and what the algebraic equations of a descriptor system feed through.
    hankel_values: all that the Gramians resolve, in decreasing order.
    error_bound: for t = inf, on the H-infinity error; for "lqg", on that of the normalized coprime
        factors. It counts the Hankel values that are left out, and those that were missed.
    gramians: the Solutions for controllability and observability. A file has only the first.
    V, W: this rank's rows of the bases, with x about V z and W^T M V = I.
    dt: the sampling time, with which z+ stands for z'; or None.
    terms: the N_k of a bilinear or stochastic model, whose error_bound is inf.

    Example: `reduced.truncated(10).to_scipy()`.
    """

    hankel_values: Array
    error_bound: float
    gramians: tuple[Solution, ...]
    _balancing: Balancing
    _bases: tuple[Rows, ...]  # V and W, unless a file lacks them

    def _basis(self, at: int) -> Array:
        if not self._bases:
            raise InputError("this model was saved without its bases; reduce it again")
        return self._bases[at].local

    @property
    def V(self) -> Array:
        return self._basis(0)

    @property
    def W(self) -> Array:
        return self._basis(1)

    @property
    def terms(self) -> list[Array]:
        return [one[: self.order, : self.order] for one in self._balancing.terms]

    @property
    def matrices(self) -> dict[str, Array]:
        if self.terms:
            raise InputError("this model has terms, which a linear state-space model would lose")
        return super().matrices

    @property
    def kind(self) -> str:
        return self._balancing.kind.name

    def truncated(self, order: int) -> ReducedModel:
        """A smaller model of the same kind, with no new solve. Local."""
        if isinstance(order, bool) or not (isinstance(order, Integral) and 0 < order <= self.order):
            raise InputError(f"order must be an integer from 1 to {self.order}, not {order!r}")
        small, lift, bound = self._balancing.cut(order)
        mixings = lift[: self.order], np.eye(self.order, order)
        bases = tuple(
            replace(one, local=combine(one.local, mixing))
            for one, mixing in zip(self._bases, mixings, strict=False)
        )
        return replace(self, **vars(small), error_bound=bound, _bases=bases)

    def h2_error(self) -> float:
        """The H2 norm of the difference from the full model, over [0, t]. Local.

        It is inf if either is unstable over an infinite span, or if their D differ.
        """
        own = self._balancing
        if not own.is_whole:
            raise InputError("this model was saved without the states that it left out")
        if own.terms:
            return h2_distance_with_terms(own.related, own.terms, self.order)
        return h2_distance(own.kind.restored(own.related), self, own.t)

    @functools.cached_property
    def controller(self) -> Controller:
        """For kind="lqg", the output feedback that is optimal for this model. Local."""
        if not isinstance(self._balancing.kind, Lqg):
            raise InputError(f"a controller needs kind='lqg', not {self.kind!r}")
        controller, margin = _controller(self)
        if not self.error_bound < margin:
            text = (
                f"this controller is not sure to stabilize the full model: it stands an error of "
                f"{margin:.1e}, and error_bound is {self.error_bound:.1e}. Take a higher order."
            )
            warnings.warn(text, PdseWarning, stacklevel=3)
        return controller

    def _responses(self) -> dict[str, Array]:
        """For plots: the gains of the full model, of this one, and of their difference."""
        whole = self._balancing.kind.restored(self._balancing.related)
        rates = np.abs(poles := poles_of(whole.A, self.dt))
        low, high = (
            (rates.min() / 10, rates.max() * 10) if rates.size and rates.all() else (0.1, 10)
        )
        low, high = (min(low, 0.1 / self.dt), np.pi / self.dt) if self.dt else (low, high)
        omega = np.union1d(np.geomspace(low, high, _PLOTTED), poles.imag[poles.imag > low])
        full, own = response(whole, omega), response(self, omega)
        return {"omega": omega, "gains": np.array([norms(x, 2) for x in (full, own, full - own)])}

    def _as_result(self) -> Solution:
        own, first = self._balancing, self.gramians[0]
        arrays: dict[str, Any] = {name: getattr(self, name) for name in (*"ABCD", "hankel_values")}
        arrays |= dict(zip("VW", self._bases, strict=False))
        settings = first.settings | {"reduction_bound": self.error_bound, "dt": self.dt}
        if own.is_whole:
            arrays |= {f"balanced_{name}": value for name, value in own.related.matrices.items()}
            arrays |= {f"balanced_N{k}": value for k, value in enumerate(own.terms, 1)}
            arrays |= {f"N{k}": value for k, value in enumerate(self.terms, 1)}
            arrays |= {"balanced_values": own.values, "model_D": own.kind.D} | self._responses()
            settings |= {"kind": self.kind, "match_dc": own.matches_dc, "missed": own.missed}
        if isinstance(own.kind, Lqg):
            arrays |= {f"controller_{x}": value for x, value in self.controller.matrices.items()}
        caveats = list(dict.fromkeys(text for one in self.gramians for text in one.warnings))
        extras = {f"reduced/{name}": value for name, value in arrays.items()}
        verdict = next((one for one in self.gramians if not one.converged), first)
        return replace(
            first,
            converged=verdict.converged,
            reason=verdict.reason,
            warnings=caveats,
            settings=settings,
            _extras=extras,
        )

    @classmethod
    def _of_result(cls, result: Solution) -> ReducedModel:
        arrays: Any = {name.removeprefix("reduced/"): one for name, one in result._extras.items()}
        A, B, C, values = map(arrays.get, (*"ABC", "hankel_values"))
        model = StateSpace(A, B, C, arrays.get("D", np.zeros((len(C), B.shape[1]))))
        settings, tail = result.settings, 2 * float(values[len(A) :].sum())
        bound, t = settings.get("reduction_bound", tail), float(np.ptp(settings["t_span"]))
        balancing = Balancing(Kind(model.D), model, values, bound - tail, t, False, is_whole=False)
        if "kind" in settings:
            related = StateSpace(
                *(arrays[f"balanced_{name}"] for name in "ABCD"), dt=settings.get("dt")
            )
            count = sum(name.startswith("balanced_N") for name in arrays)
            terms = tuple(arrays[f"balanced_N{k + 1}"] for k in range(count))
            kind, facts = KINDS[settings["kind"]](arrays["model_D"]), arrays["balanced_values"]
            balancing = Balancing(
                kind, related, facts, settings["missed"], t, settings["match_dc"], terms=terms
            )
        bases = tuple(arrays[name] for name in "VW" if name in arrays)
        return cls(
            A, B, C, model.D, values, bound, (result,), balancing, bases, dt=settings.get("dt")
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controllability Gramian's result file, with the reduced model. Collective."""
        self._as_result().save(path)

    def __repr__(self) -> str:
        return f"<ReducedModel of order {self.order}, error bound {self.error_bound:.1e}>"
