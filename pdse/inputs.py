"""A problem's matrices spread over the ranks and checked, and what the time axis adds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array, column_norms, norms, ratio, triangular_factor
from .errors import InputError
from .parallel import convert, tall
from .parallel.rows import Rows, even_layout
from .parallel.team import Team
from .problem import Sylvester
from .projected.source import Source, approximate
from .projected.trajectory import Goal
from .settings import Settings


@dataclass
class SideInput:
    """(A, M, E, Z) or (B, N, F, W). An operator is Rows, or the user's matrix-free object."""

    names: str
    operator: Any
    mass: Any
    source: Rows
    initial: Rows
    layout: Array  # of the operator's rows as the user gave them, and so of the answer's

    @property
    def is_transposed(self) -> bool:
        return self.names == "BN"

    @property
    def is_pinned(self) -> bool:
        """A PETSc shell matrix cannot move to other ranks."""
        return convert.is_petsc(self.operator) or convert.is_petsc(self.mass)


@dataclass
class Inputs:
    sides: list[SideInput]  # one for a Lyapunov equation
    source: Source
    initial_core: Array
    goal: Goal
    importance: list[tuple[Array, Array]]  # what X multiplies each side's two factors by


def default_comm(problem: Any) -> Any:
    """The widest communicator of the distributed inputs, if there are any."""
    if not isinstance(problem, Sylvester):
        return None
    terms = (problem._source, problem._initial)
    items = [problem.A, problem.B, *problem._masses]
    items += [factor for term in terms for factor in (term.left, term.right)]
    comms = [comm for comm in map(convert.comm_of, items) if comm is not None]
    return max(comms, key=lambda comm: comm.size, default=None)


def _operator(item: Any, team: Team, name: str) -> Any:
    if item is None:
        return None
    if not convert.is_matrix_free(item):
        return convert.distribute(item, team, name).sparse()
    if convert.is_spread(item, team, name) and not np.array_equal(
        item.getOwnershipRanges(), item.getOwnershipRangesColumn()
    ):
        raise InputError(f"{name} is a shell matrix whose rows and columns have different layouts")
    return item


def layout_of(item: Any, team: Team) -> Array:
    if isinstance(item, Rows):
        return item.layout
    if convert.is_petsc(item):
        return np.array(item.getOwnershipRanges(), dtype=np.int64)
    return even_layout(item.shape[0], team.size)


def _side(problem: Sylvester, index: int, team: Team) -> SideInput:
    names, which = ("AM", "BN")[index], ("left", "right")[index]
    operator = _operator((problem.A, problem.B)[index], team, names[0])
    mass = _operator(problem._masses[index], team, f"mass: {names[1]}")
    source, initial = (
        convert.distribute(getattr(term, which), team, label).dense()
        for term, label in (
            (problem._source, f"source: {'EF'[index]}"),
            (problem._initial, f"initial: {'ZW'[index]}"),
        )
    )
    return SideInput(names, operator, mass, source, initial, layout_of(operator, team))


def _source(problem: Sylvester, settings: Settings, frames: list[Array]) -> Source:
    core, (t0, t1), sign = problem._source.core, settings.t_span, settings.direction
    if not callable(core):
        return Source.constant(sign * core)
    if np.isinf(settings.elapsed[-1]):
        raise InputError("there is no steady state for a source that depends on time")
    scales = np.outer(column_norms(frames[0]), column_norms(frames[-1]))
    outputs = np.union1d(settings.elapsed, [settings.span])

    def at(elapsed: float) -> Array:
        return sign * core(min(max(t0 + sign * elapsed, min(t0, t1)), max(t0, t1)))

    return approximate(at, outputs, scales, settings.rtol or 1e-8, abs(t0))


def _importance(cores: Array, other_frame: Array) -> Array:
    """A matrix with the range and the proportions of all the S F^T."""
    products = cores @ other_frame.T
    products = products * ratio(norms(products) > 0, norms(products))[:, None, None]
    return triangular_factor(np.hstack(list(products)).T).T


def distribute(problem: Sylvester, settings: Settings, team: Team) -> Inputs:
    if not isinstance(problem, Sylvester):
        raise InputError(f"problem must be a pdse.Sylvester or pdse.Lyapunov, not {problem!r}")
    initial_core, source_core = problem._initial.core, problem._source.core
    assert not callable(initial_core)
    team.require_equal(
        {
            "the problem": repr(problem),
            "which mass matrices there are": [mass is None for mass in problem._masses],
            "source: S": None if callable(source_core) else source_core.tobytes(),
            "initial: S": initial_core.tobytes(),
        }
    )
    sides = [_side(problem, index, team) for index in range(1 if problem._is_symmetric else 2)]
    frames = [tall.frame(team, side.source.local) for side in sides]
    initial_frames = [tall.frame(team, side.initial.local) for side in sides]
    source = team.on_root(_source, problem, settings, frames)

    with np.errstate(all="ignore"):
        sizes = source.largest_until(settings.elapsed, frames[0], frames[-1], settings.norm)
        initial_size = norms(initial_frames[0] @ initial_core[None] @ initial_frames[-1].T)
    if not np.isfinite([*sizes, *initial_size]).all():
        raise InputError("the source or the initial value overflows double precision")
    cores = source.at_nodes()
    importance = [
        (_importance(cores, frames[-1]), _importance(initial_core[None], initial_frames[-1])),
        (
            _importance(cores.swapaxes(1, 2), frames[0]),
            _importance(initial_core.T[None], initial_frames[0]),
        ),
    ]
    goal = Goal(
        settings.elapsed,
        settings.span,
        settings.rtol,
        settings.atol,
        settings.norm,
        settings.stop == "interval",
        sizes,
    )
    return Inputs(sides, source, initial_core, goal, importance)
