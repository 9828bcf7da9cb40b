"""The answer of a solve, and its file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, overload

import numpy as np

from ..base.arrays import Array, symmetric_part
from ..base.reason import Reason
from ..base.time_axis import in_period, reals
from ..dense.completion import Completion
from ..dense.realization import Reached
from ..dense.truncation import cut
from ..dense.windowed_output import WindowedOutput
from ..equations.dense_output import DenseOutput
from ..equations.sylvester import ProjectedSylvester
from ..errors import InputError
from ..io import results
from ..linalg import convert
from ..parallel.rows import Rows, even_layout, own_rows
from ..parallel.team import Team
from .factor import Factor
from .lowrank import LowRank


@dataclass(frozen=True)
class Record:
    """One test of the residual."""

    iteration: int
    left_size: int  # the columns of each basis
    right_size: int
    residual: float  # by the residual formula, over the scale
    seconds: float  # since the solve began, or resumed


@dataclass(frozen=True, eq=False)
class Stats(Mapping[str, int]):
    """The work of one call of `solve`, on both sides together. It is also a mapping."""

    factorizations: int  # a preconditioner's set-up counts as one
    solves: int  # right-hand sides, with A, B and the mass matrices
    products: int  # vectors that A or B has multiplied
    tests: int  # of the residual

    def __getitem__(self, name: str) -> int:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


@dataclass(frozen=True)
class Analysis:
    """What pdse.bounds needs beyond the factors. It is not saved."""

    equation: ProjectedSylvester
    remainders: tuple[tuple[Array, Array], ...]  # this rank's rows of M Q and Omega V H^T, by side


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """X(t[i]) = solution[i], a LowRank, for each output time. With dense_output, solution(t) too.

    converged: whether the true residual of the returned factors, and the error estimate, met the
        tolerance.
    reason: why the run ended, a pdse.Reason.
    residual: that residual over its scale, the largest over the output times.
    error_estimate: the estimated relative error of X at each output time, in the Frobenius norm;
        or that of a row of a regulator's or a filter's gain, if it is larger.
    time_error: an estimate of the integrator's relative error.
    error_bound: if asked for, a bound on the 2-norm of the error at each output time.
    log_norms: the estimates of mu(A) and mu(B) behind it.
    iterations, history: the number of Krylov steps, and a Record for each test of the residual.
    stats: the counts of factorizations, solves, products and tests.
    warnings: the caveats, as sentences.

    `reason`, `stats` and `error_estimate` are None in a result of a format that lacks them.

    Example:

        for t, X in zip(solution.t, solution):
            print(t, X.rank, X.norm())
        solution.save("result.h5")
    """

    t: Array
    converged: bool
    reason: Reason | None
    iterations: int
    residual: float
    error_estimate: Array | None
    time_error: float
    error_bound: Array | None
    log_norms: tuple[float, float] | None
    history: list[Record]
    stats: Stats | None
    warnings: list[str]
    settings: dict[str, Any]
    versions: dict[str, str]
    _factors: tuple[Factor, Factor]
    _cores: Array
    _ranks: Array
    _analysis: Analysis | None = field(default=None)
    _dense: DenseOutput | WindowedOutput | None = None
    _feedthrough: Array | None = None  # of a descriptor system, if pdse.control has asked for it
    _reached: Reached | None = None  # of a Gramian that it reduces
    _extras: Mapping[str, Array | Rows] = field(default_factory=dict)  # gains, or a reduced model

    def __call__(self, t: Any) -> Any:
        """X at any time of the span, or a list for a sequence of times, which costs less. Local."""
        if self._dense is None:
            raise InputError(
                "solution(t) needs dense_output=True; solution[i] is X at solution.t[i]"
            )
        elapsed = self._dense.elapsed(self._in_span(reals("t", t)))
        (left, right), order = self._factors, np.argsort(elapsed)
        found = dict(zip(order.tolist(), self._dense.march(elapsed[order]), strict=True))
        complete = Completion.of(self._dense.arrays)
        cores = [complete(found[at][None], elapsed[[at]])[0] for at in range(len(order))]
        if truncate := self.settings["truncate"]:
            cores = [cut(core, (left.R, right.R), truncate) for core in cores]
        cores = [symmetric_part(core) if left is right else core for core in cores]
        matrices = [LowRank._of(left, core, right) for core in cores]
        return matrices if np.ndim(t) else matrices[0]

    def _in_span(self, times: Array) -> Array:
        return in_period(self.settings["t_span"], times) if self.settings.get("periodic") else times

    def __len__(self) -> int:
        return len(self.t)

    @overload
    def __getitem__(self, index: int) -> LowRank: ...
    @overload
    def __getitem__(self, index: slice) -> list[LowRank]: ...
    def __getitem__(self, index: int | slice) -> LowRank | list[LowRank]:
        if isinstance(index, slice):
            return [self[at] for at in range(len(self))[index]]
        left, right = self._factors
        return LowRank._of(left, self._cores[index], right, int(self._ranks[index]))

    def __iter__(self) -> Iterator[LowRank]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        times = f"t = {self.t[0]:g}"
        if len(self) > 1:
            times += f" ... {self.t[-1]:g} ({len(self)})"
        rows, columns = self[0].shape
        return (
            f"<Solution {rows} x {columns} at {times}, rank {self._ranks.max()}: {verdict} after "
            f"{self.iterations} steps, residual {self.residual:.1e}>"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the HDF5 result file. Collective. A failure leaves an older file whole."""
        left, right = self._factors
        contents = {name: getattr(self, name) for name in results.SCALARS + results.DOCUMENTS}
        contents |= {
            "reason": self.reason,
            "stats": None if self.stats is None else dict(self.stats),
            "t": self.t,
            "core": self._cores,
            "rank": self._ranks,
            "norm": np.array([X.norm() for X in self]),
            "left_frame": left.R,
            "right_frame": right.R,
            "error_estimate": self.error_estimate,
            "error_bound": self.error_bound,
            "history": [astuple(record) for record in self.history],
        }
        contents |= {"left": left.as_input(), "right": None if left is right else right.as_input()}
        contents |= self._extras
        if self._dense:
            contents |= {f"flow/{name}": array for name, array in self._dense.arrays.items()}
        assert left.team is not None
        results.write(path, left.team, contents)


def _layout_like(model: Any, rows: int, team: Team) -> Array:
    if model is None:
        return even_layout(rows, team.size)
    if (found := convert.shape_of(model := convert.accept(model, "like"))[0]) != rows:
        raise InputError(f"like has {found} rows, but the result's factor has {rows}")
    is_spread = convert.is_spread(model, team, "like")
    return convert.layout_of(model, team) if is_spread else even_layout(rows, team.size)


def load(path: str | os.PathLike[str], comm: Any = None, like: Any = None) -> Solution:
    """Read a result file on any number of ranks, each of which takes an equal share of the rows.

    With `like`, a PETSc matrix or vector, X has its row layout; with a pair, its columns have the
    second's.

    Example: `pdse.load("result.h5")[-1].norm()`.
    """
    models = list(like) if isinstance(like, tuple) else [like]
    team = Team(convert.widest_comm(models) if comm is None else comm)
    with team.together(), results.open_result(path) as file:
        factors = []
        for name in ("left",) if file.is_symmetric else ("left", "right"):
            model = models[-(name == "right")]
            if name == "right" and len(models) == 1 and file.rows(name) != file.rows("left"):
                model = None
            layout = _layout_like(model, file.rows(name), team)
            local = file.read(name, own_rows(team, layout))
            factors.append(Factor(local, file.read(f"{name}_frame"), layout, team))
        extras: dict[str, Array | Rows] = {}
        for name in (*file.names_in("gain"), *file.names_in("reduced")):
            if name in results.SPREAD:
                extras[name] = Rows(team, layout, file.read(name, own_rows(team, layout)))
            else:
                extras[name] = file.read(name)
        flow = file.flow()
        about = file.about()
        about["log_norms"] = about["log_norms"] and tuple(about["log_norms"])
        about["stats"] = about["stats"] and Stats(**about["stats"])
        return Solution(
            t=file.read("t"),
            error_estimate=file.optional("error_estimate"),
            error_bound=file.optional("error_bound"),
            history=[Record(*row) for row in file.history()],
            _factors=(factors[0], factors[-1]),
            _cores=file.read("core"),
            _ranks=file.read("rank"),
            _dense=(WindowedOutput if "windows" in flow else DenseOutput.stored)(flow)
            if flow
            else None,
            _extras=extras,
            **about,
        )
