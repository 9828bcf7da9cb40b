"""Each kind of balancing, as Lyapunov's for a related stable model.

A Riccati equation is a Lyapunov equation for its own gain. So each kind gives that model, the way
back from its truncation, and what that model's error means for the given one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np
import scipy.linalg as la

from ..api.solution import Solution
from ..base.arrays import EPS, Array, equilibrated, norm, symmetric_part
from ..dense.state_space import StateSpace, peak_gain
from ..errors import InputError, NoSteadyState
from ..linalg.block_vectors import combine, hstack, inner
from ..parallel.rows import Rows
from .gains import Estimator, Regulator
from .model import Model

_MARGINAL = 1e-9  # chosen: beside |A|, the growth of a pole that may be on the axis
# Gives the regulator's and the filter's design of a model, for the weight R.
Designer: TypeAlias = Callable[[Model, float], tuple[Regulator, Estimator]]


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(symmetric_part(matrix))
    return vectors * values**exponent @ vectors.T


def _is_definite(matrix: Array) -> bool:
    values = np.linalg.eigvalsh(equilibrated(matrix)[1])
    return bool(values.min() > 1e3 * EPS * values.max())


def _times(rows: Rows, small: Array) -> Rows:
    return replace(rows, local=combine(rows.local, small))


def _beside(first: Rows, second: Rows) -> Rows:
    return replace(first, local=hstack(first.local, second.local))


@dataclass(frozen=True)
class Kind:
    """Lyapunov's own."""

    D: Array  # of the given model

    name: ClassVar[str] = "lyapunov"

    def related(self, model: Model, design: Designer) -> tuple[Model, Sequence[Solution]]:
        """With the Riccati equations' solutions, if those are its Gramians."""
        return model, ()

    def restored(self, related: StateSpace) -> StateSpace:
        return related

    def bound(self, of_related: float, reduced: StateSpace) -> float:
        return of_related

    def values(self, of_related: Array, model: Model, gramians: Sequence[Solution]) -> Array:
        return of_related

    def shortfall(
        self, whole: StateSpace, reduced: StateSpace, bound: float, tolerance: float
    ) -> str | None:
        """What a higher order would mend, though the related model's error is small enough."""
        return None


class Lqg(Kind):
    """The normalized coprime factors [N; M] of N M^-1 (Meyer, IEEE Trans. Automat. Control 35)."""

    name = "lqg"

    def related(self, model: Model, design: Designer) -> tuple[Model, Sequence[Solution]]:
        regulator, estimator = design(model, 1.0)
        K, identity = regulator._rows(None), np.eye(model.D.shape[1])
        root, of_both = _power(identity + model.D.T @ model.D, -0.5), np.vstack([model.D, identity])
        outputs = np.pad(model.outputs.local, [(0, 0), (0, len(root))]) - K.local @ of_both.T
        factors = replace(
            model,
            given=model.in_loop(model.inputs, K),
            inputs=_times(model.inputs, root),
            outputs=replace(K, local=outputs),
            D=of_both @ root,
        )
        return factors, (estimator.solution, regulator.solution)

    def restored(self, related: StateSpace) -> StateSpace:
        (C, K), (D, S) = (np.vsplit(one, [len(self.D)]) for one in (related.C, related.D))
        B, D = (np.linalg.solve(S.T, one.T).T for one in (related.B, D))
        return StateSpace(related.A - B @ K, B, C - D @ K, D)

    def values(self, of_related: Array, model: Model, gramians: Sequence[Solution]) -> Array:
        """They are v / sqrt(1 - v^2), which would lose the digits of the large ones."""
        P, Q = (one[-1].factors()[0] for one in gramians)
        large = model.team.on_root(la.svdvals, inner(model.team, Q, model.apply_mass(P)))
        values = of_related / np.sqrt(np.maximum(1 - of_related**2, 0.5))
        count = min(int(np.count_nonzero(large > 1)), len(values))
        return np.append(large[:count], values[count:])

    def shortfall(
        self, whole: StateSpace, reduced: StateSpace, bound: float, tolerance: float
    ) -> str | None:
        had = np.count_nonzero(np.linalg.eigvals(whole.A).real > _MARGINAL * norm(whole.A))
        has = np.count_nonzero(np.linalg.eigvals(reduced.A).real > 0)
        return (
            f"the reduced model has only {has} of the {had} unstable poles" if has < had else None
        )


class BoundedReal(Kind):
    """The model with further inputs and outputs (Opdenacker and Jonckheere, 1988)."""

    name = "bounded-real"
    demand: ClassVar[str] = "a stable model whose gain stays below 1"

    def related(self, model: Model, design: Designer) -> tuple[Model, Sequence[Solution]]:
        D, (p, m) = model.D, model.D.shape
        if not norm(D, 2) < 1:
            raise self.refusal(f"D alone has the gain {norm(D, 2):.3g}")
        try:
            regulator, estimator = design(model, -1.0)
        except NoSteadyState as error:
            omega = error.frequency
            where = "by being unstable" if omega is None else f"at omega = {omega:.6g}"
            raise self.refusal(
                f"this one fails that {where}, or too nearly for rounding to tell"
            ) from error
        K = _times(regulator._rows(None), _power(np.eye(m) - D.T @ D, 0.5))
        L = _times(estimator._rows(None), _power(np.eye(p) - D @ D.T, 0.5))
        wider = replace(
            model,
            inputs=_beside(model.inputs, L),
            outputs=_beside(model.outputs, K),
            D=np.pad(D, [(0, m), (0, p)]),
        )
        return wider, (estimator.solution, regulator.solution)

    def refusal(self, evidence: str) -> InputError:
        return InputError(f"{self.name} balancing needs {self.demand}, but {evidence}")

    def restored(self, related: StateSpace) -> StateSpace:
        p, m = self.D.shape
        return StateSpace(related.A, related.B[:, :m], related.C[:p], related.D[:p, :m])


class PositiveReal(BoundedReal):
    """H is passive if S = I - R^1/2 (H + D^T)^-1 R^1/2 is contractive, for R = D + D^T."""

    name, demand = "positive-real", "a strictly passive model, with H + H^* > 0 at all frequencies"

    def related(self, model: Model, design: Designer) -> tuple[Model, Sequence[Solution]]:
        if len(model.D) != model.D.shape[1]:
            raise self.refusal("this one has {} outputs and {} inputs".format(*model.D.shape))
        if not _is_definite(model.D + model.D.T):
            raise self.refusal(
                "D + D^T is not positive definite. If D is 0, try a hundredth of the gain"
            )
        root = _power(model.D + model.D.T, -0.5)
        B, C = _times(model.inputs, root), _times(model.outputs, root)
        scattering = replace(model, given=model.in_loop(B, C), inputs=B, outputs=C, D=0 * root)
        return super().related(scattering, design)

    def restored(self, related: StateSpace) -> StateSpace:
        S, root = super().restored(related), _power(self.D + self.D.T, 0.5)
        inverse = np.linalg.inv(np.eye(len(root)) - S.D)
        D = self.D + root @ inverse @ S.D @ root
        return StateSpace(S.A + S.B @ inverse @ S.C, S.B @ inverse @ root, root @ inverse @ S.C, D)

    def bound(self, of_related: float, reduced: StateSpace) -> float:
        """H - H_r = (H + D^T) R^-1/2 (S - S_r) R^-1/2 (H_r + D^T)."""
        R, root = self.D + self.D.T, _power(self.D + self.D.T, -0.5)
        D = root @ (reduced.D + self.D.T) @ root
        gain = peak_gain(StateSpace(reduced.A, reduced.B @ root, root @ reduced.C, D))
        rest = 1 - gain * of_related
        return norm(R, 2) * gain**2 * of_related / rest if rest > 0 else math.inf

    def shortfall(
        self, whole: StateSpace, reduced: StateSpace, bound: float, tolerance: float
    ) -> str | None:
        if math.isinf(bound):
            return "the reduced model is passive, but D is too small beside its gain for a bound"
        if bound > tolerance * (gain := peak_gain(reduced)):
            return f"error_bound is {bound / gain:.1e} of the model's gain, since D is small"
        return None


KINDS = {kind.name: kind for kind in (Kind, Lqg, PositiveReal, BoundedReal)}
