"""One side's Krylov space: a sequence of poles fed to the Arnoldi process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..arrays import Array, norm
from ..errors import InputError, PdseError
from ..limits import require_memory
from ..parallel import tall
from ..parallel.linear import Singular, SolveFailed
from ..parallel.runtime import phase
from .arnoldi import Arnoldi
from .basis import Basis
from .pencil import Pencil
from .poles import AdaptivePoles, Choice

_POLE_FAILURES = 3


@dataclass(frozen=True)
class Plan:
    kind: str  # "auto", "rational", "extended" or "block"
    max_steps: int
    target: float  # this side's share of the relative residual
    rates: tuple[float, float]  # the inverses of the last and the first output time
    memory: float  # bytes on each rank for the basis
    most_columns: float  # for which rank 0 can hold the small equation


class Space:
    def __init__(
        self, pencil: Pencil, source: Array, initial: Array, importance: Sequence[Array], plan: Plan
    ) -> None:
        """`importance` holds, for the source and the initial value, what X multiplies them by."""
        self.pencil, self.team, self.plan = pencil, pencil.team, plan
        self._importance, self._factors = importance, (source, initial)
        self.steps = self._failures = 0
        self.other_decay = 0.0
        self.warnings: list[str] = []
        self.kind = self._choose_kind(plan.kind)
        self.poles = AdaptivePoles(plan.target, *plan.rates)
        self._choices: list[Choice] = []

        width, size = source.shape[1] + initial.shape[1], pencil.A.size
        column_bytes = 8 * int(np.diff(pencil.A.layout).max())
        what = f"a basis for {pencil.name} that starts from {width} columns"
        require_memory(what, min(size, 4 * width) * column_bytes, "Use more nodes.", plan.memory)
        affordable = min(plan.memory / column_bytes, plan.most_columns)
        capacity = min(size, 2 * width * (plan.max_steps + 2), max(int(affordable), 4 * width))
        silent = pencil.uncoupled_rows() & ~source.any(axis=1) & ~initial.any(axis=1)
        self._warn_of_growing(silent)
        self._warn_of_penalties(silent)
        self.arnoldi = Arnoldi(Basis(pencil, capacity, np.flatnonzero(silent)), source, initial)

    def _choose_kind(self, kind: str) -> str:
        pencil, why = self.pencil, "as asked"
        if kind == "auto" and not pencil.shifted.assembled:
            kind, why = "block", "because the operator can only multiply"
        elif kind == "auto":
            kind, why = "rational", "because the matrix is assembled and can be shifted"
        weighted = f", orthogonal in {pencil.mass_name}" if pencil.is_weighted else ""
        pencil.context.note(f"{pencil.name}: {kind} Krylov space{weighted}, {why}")
        return kind

    def _warn_of_growing(self, silent: Array) -> None:
        pencil = self.pencil
        if not self.team.any(silent.any()):
            return
        rates = pencil.A.diagonal() * (np.sign(pencil.M.diagonal()) if pencil.M else 1)
        mine = pencil.A.rows.start + np.flatnonzero(silent & (rates > 0))
        counts, firsts = zip(*self.team.allgather((len(mine), mine[:8])), strict=True)
        if total := sum(counts):
            shown = ", ".join(map(str, np.concatenate(firsts)[:8])) + (", ..." if total > 8 else "")
            what = "rows" if pencil.name == "A" else "columns"
            self.warnings.append(
                f"{pencil.name} has {total} {what} with only a diagonal entry, whose sign makes "
                f"them grow ({what} {shown}, counted from 0). Nothing feeds them, so X is zero "
                "there. If they are Dirichlet nodes, give them the other sign or remove them."
            )

    def _warn_of_penalties(self, silent: Array) -> None:
        sizes = self.pencil.A.row_sizes[~silent]
        digits = np.log10(sizes[sizes > 0])
        total, count = self.team.sum([digits.sum(), len(digits)])
        if count and (spread := self.team.max(digits.max(initial=-400)) - total / count) > 12:
            self.warnings.append(
                f"some rows of {self.pencil.name} are 1e{spread:.0f} times as large as the usual "
                "ones, which rounding will swamp. If they are penalty terms, remove those nodes."
            )

    @property
    def is_full(self) -> bool:
        return not self.arnoldi.basis.has_room(2 * self.arnoldi.tail.shape[1])

    @property
    def can_grow(self) -> bool:
        return not (self.arnoldi.is_invariant or self.is_full)

    def step(self) -> bool:
        """Grow, and return whether to go on: not if the space now seems large enough."""
        arnoldi, is_resolved = self.arnoldi, False
        if self._is_adaptive and self.steps:
            self._choices = self._choices or self._plan_steps()[0]
            self._adaptive_step()
        else:
            arnoldi.multiply()
        if self.kind == "extended" and not arnoldi.is_invariant:
            self._inverse_step()
        self.steps += 1
        if self._is_adaptive and not self._choices and self.can_grow:
            self._choices, is_resolved = self._plan_steps()
        return self.can_grow and not is_resolved

    @property
    def _is_adaptive(self) -> bool:
        return self.kind == "rational" and self._failures < _POLE_FAILURES

    def _plan_steps(self) -> tuple[list[Choice], bool]:
        with phase("Poles"):
            choices, is_resolved, self.poles = self.team.on_root(self._choose)
        return choices, is_resolved

    def _inverse_step(self) -> None:
        name = self.pencil.name
        try:
            with self.team.together():
                self.arnoldi.invert(0j)
        except Singular as error:
            raise InputError(
                f"{name} is singular ({error}), and the extended Krylov space needs its inverse. "
                "Use krylov='auto', which shifts it."
            ) from error
        except SolveFailed as error:
            raise PdseError(f"a linear solve with {name} failed: {error}") from error

    def _choose(self) -> tuple[list[Choice], bool, AdaptivePoles]:
        arnoldi, size = self.arnoldi, self.arnoldi.size
        relation = arnoldi.relation(size)
        factors = np.hsplit(arnoldi.start[:size], [len(self._importance[0])])
        parts = [
            factor @ weights for factor, weights in zip(factors, self._importance, strict=True)
        ]
        start = np.hstack([np.zeros((size, 0)), *(p / norm(p) for p in parts if p.any())])
        if start.size == 0:
            return [Choice(None)], True, self.poles
        # A choice costs size^3, and a step rows x size x width: on few rows, choose less often.
        most = min(4, 1 + 16 * size**2 // (self.pencil.A.size * arnoldi.tail.shape[1]))
        with np.errstate(all="ignore"):
            T, H = relation[:size], relation[size:]
            return *self.poles.choose(T, H, start, self.other_decay, most), self.poles

    def _adaptive_step(self) -> None:
        choice = self._choices.pop(0)
        pole, name = choice.pole, self.pencil.name
        while pole is not None:
            if choice.is_new:
                self.pencil.context.note(
                    f"{name}: pole {pole if pole.imag else pole.real:.3g} from step "
                    f"{self.steps + 1}, where the Ritz values show an unresolved residual"
                )
            try:
                with self.team.together():
                    self.arnoldi.invert(pole, choice.directions)
                self._failures = 0
                return
            except SolveFailed as error:
                # It may sit on an eigenvalue, and farther right the system is easier in any case.
                self._failures, self._choices = self._failures + 1, []
                self.poles.real *= 1.7 * 10 ** (self._failures - 1)
                pole = self.poles.pole if self._failures < _POLE_FAILURES else None
                if pole is None and self.plan.kind != "auto":
                    raise PdseError(f"a linear solve with {name} failed: {error}") from error
                if pole is None:
                    self.warnings.append(
                        f"linear solves with {name} failed ({error}), so its space grew by "
                        "products alone, which is slower"
                    )
        self.arnoldi.multiply(choice.directions)

    def fingerprint(self) -> Array:
        """A random projection and the norm of A v, M v and each factor's column, for a fixed v.

        They depend on the number of ranks only by rounding.
        """
        pencil, A = self.pencil, self.pencil.A
        block = tall.side_by_side(
            A.apply(A.probe(2)), pencil.times_mass(A.probe(2)), *self._factors
        )
        return np.array(
            [tall.inner(self.team, A.probe(3), block)[0], tall.column_norms(self.team, block)]
        )

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """JSON values and small arrays that, with the basis, let the space grow on."""
        values = {
            "kind": self.kind,
            "is_weighted": self.pencil.is_weighted,
            "steps": self.steps,
            "poles": asdict(self.poles),
            "worst_solve": self.pencil.worst_solve,
        }
        return values, self.arnoldi.state()

    def restore(self, values: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.steps, self.poles = values["steps"], AdaptivePoles(**values["poles"])
        self.poles.target = min(self.poles.target, self.plan.target)
        self.poles.rate, self.poles.earliest = self.plan.rates
        self.pencil.shifted.worst_before = values["worst_solve"]
        self.arnoldi.restore(arrays)
