"""Checkpoints between the windows of a problem whose coefficients depend on time."""

from __future__ import annotations

import logging
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from ..arrays import Array, norm
from ..io.checkpoint import schema
from ..io.checkpoint.folder import Piece, Saved
from ..krylov.sides import Sides
from ..krylov.varying.space import WindowSpace
from ..linalg.block_vectors import hstack, inner
from ..options import Options
from ..projected.varying.controller import WindowController
from ..projected.varying.dense import Stretch
from ..projected.varying.march import March, Pass
from ..projected.varying.terms import VaryingTerms
from ..solution import Record
from ..time_axis import TimeAxis
from .checkpointer import BaseCheckpointer

log = logging.getLogger("pdse")

_TIMES = (np.arange(128) + 0.382) / 128  # shares of the span, at which the functions are compared


def _projections(space: WindowSpace) -> dict[str, Array]:
    """Of the side's matrices in the user's units, on fixed pseudo-random vectors."""
    pencil, given = space.pencil.typical, space.given
    units, v = pencil.units, hstack(*map(pencil.random_vector, (2, 3, 4)))
    of_unknowns, of_equations = (
        np.ldexp(v, powers[:, None]) for powers in (units.unknowns, units.equations)
    )
    x = units.balance_unknowns(v[:, :1])
    images = hstack(*(term.apply(x) for term in space.pencil.terms))
    return {
        "operator": inner(space.team, of_equations, images),
        "mass": inner(space.team, of_equations, pencil.apply_mass(x)),
        "source": inner(space.team, of_equations, given.source),
        "initial": inner(space.team, of_unknowns, given.initial),
        "quadratic": inner(space.team, x, x[:, :0] if given.quadratic is None else given.quadratic),
        "size": np.array([pencil.size]),
    }


def _identify(spaces: Sides[WindowSpace], terms: VaryingTerms) -> dict[str, list[float]]:
    sides = spaces.collect(_projections)
    left, right = sides[0], sides[-1]
    values = [terms.on_step(u, 0.0, np.zeros(1)) for u in (_TIMES * terms.span).tolist()]
    W = np.zeros((0, 0)) if terms.quadratic_core is None else terms.quadratic_core
    parts = {
        "initial": left["initial"] @ terms.initial_core @ right["initial"].T,
        "quadratic": left["quadratic"] @ W @ left["quadratic"].T,
        "source": np.array([left["source"] @ one.source @ right["source"].T for one in values]),
    }
    for side, own in zip(spaces.placement.sides, sides, strict=True):
        parts[side.operator] = np.array(
            [own["operator"] @ one.coefficients[side].T for one in values]
        )
        parts[side.mass] = own["mass"]
    return {name: part.ravel().tolist() for name, part in parts.items()}


def _settings(options: Options, axis: TimeAxis, shape: list[int]) -> dict[str, list[float]]:
    return {
        "shape": list(map(float, shape)),
        "t_span": [axis.start, axis.end, axis.sign],
        "dense_output": [float(options.dense_output)],
        "t_eval": axis.outputs.tolist(),
        "rtol": [options.rtol],
        "atol": [options.atol],
    }


class WindowCheckpointer(BaseCheckpointer):
    """Every method is collective. Call `attach` in each pass."""

    def saved_pass(self) -> tuple[Pass, list[Record]]:
        """Where to begin, and the history until then."""
        if self._saved is None:
            return Pass(), []
        state = self._saved.state
        if not isinstance(state, schema.WindowState):
            raise self._of_other_problem("whether its matrices depend on time")
        now = Pass(state.pass_number, state.strictness, state.earlier_excess)
        return now, [Record(*astuple(test)) for test in state.history]

    def attach(
        self,
        spaces: Sides[WindowSpace],
        controller: WindowController,
        now: Pass,
        options: Options,
        axis: TimeAxis,
    ) -> None:
        """Restore the spaces and the controller, if there is a state to resume from."""
        saved, self._saved = self._saved, None
        self._spaces, self._controller, self._pass = spaces, controller, now
        self._settings = _settings(
            options, axis, spaces.collect(lambda space: space.pencil.typical.size)
        )
        self._fingerprints = _identify(spaces, controller.terms)
        if saved is None:
            return
        state = saved.state
        assert isinstance(state, schema.WindowState)
        self._require_same(state, max(0.1 * min(options.rtol, 1e-3), 1e-9))

        def restore(space: WindowSpace) -> Array:
            pencil, blocks = space.pencil.typical, []
            for kind, widths in ((0, state.factor_widths), (schema.ARCHIVE, state.archive_widths)):
                block = np.zeros((len(space.factor), widths[space.side]), order="F")
                self._folder.read_columns(kind + space.side, pencil.rows, block)
                blocks.append(pencil.units.balance_unknowns(block))
            space.factor = blocks[0]
            return space.archive.add(blocks[1])

        controller.march = _march(saved.members, spaces.collect(restore))
        if self._world.is_root:
            log.info("resumed from %s at %s", self.path, controller.where)

    def _require_same(self, saved: schema.WindowState, tolerance: float) -> None:
        for name, values in self._settings.items():
            if saved.settings[name] != values:
                raise self._of_other_problem(name)
        for name, values in self._fingerprints.items():
            then, now = np.array([saved.fingerprints[name]]), np.array([values])
            if norm(then - now) > tolerance * norm(now):
                raise self._of_other_problem(name)

    def save(self, history: list[Record]) -> bool:
        """The state at the last window's end. Returns whether it has been written."""
        spaces, now = self._spaces, self._pass
        widths = spaces.collect(
            lambda space: (space.factor.shape[1], space.archive.columns.shape[1])
        )
        factors, archives = map(list, zip(*widths, strict=True))
        tests = [schema.Test(*astuple(record)) for record in history]
        state = schema.WindowState(
            self._settings,
            self._fingerprints,
            now.number,
            now.strictness,
            now.earlier_excess,
            factors,
            archives,
            tests,
        )
        pieces = [
            Piece(
                kind + side,
                space.pencil.typical.rows,
                np.ldexp(block, space.pencil.typical.units.unknowns[:, None]),
                0,
            )
            for side, space in spaces.spaces.items()
            for kind, block in ((0, space.factor), (schema.ARCHIVE, space.archive.columns))
        ]

        def write() -> bool:
            members = _members(self._controller.march) if self._world.is_root else {}
            self._folder.begin(Saved(state, [], members), pieces, afresh=True)()
            if self._world.is_root:
                log.info("checkpoint of %s written to %s", self._controller.where, self.path)
            return True

        return bool(self._try(write))


def _members(march: March) -> dict[str, Array]:
    members = {name: np.asarray(getattr(march, name)) for name in schema.WINDOW_MEMBERS}
    for index, stretch in enumerate(march.stretches):
        members |= {f"{name}_{index}": getattr(stretch, name) for name in schema.STRETCH_MEMBERS}
    return members


def _march(members: dict[str, Array], archives: list[Array]) -> March:
    """`archives` are the saved bases of the answer, in the restored ones."""
    stretches = list[Stretch]()
    while f"cores_{len(stretches)}" in members:
        one = Stretch(
            **{name: members[f"{name}_{len(stretches)}"] for name in schema.STRETCH_MEMBERS}
        )
        left, right = (
            new[:, : len(old)] @ old
            for new, old in ((archives[0], one.left), (archives[-1], one.right))
        )
        stretches.append(replace(one, left=left, right=right))
    values: dict[str, Any] = {
        name: members[name] if members[name].ndim else members[name].item()
        for name in schema.WINDOW_MEMBERS
    }
    return March(**values, stretches=tuple(stretches))
