"""Whether two pencils are the same, and whether a checkpoint's basis is of this problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.side import Side
from ...errors import InputError
from ...io.checkpoint import schema
from ...io.checkpoint.folder import Checkpoint
from ...krylov.pencil import Pencil
from ...krylov.space import Space
from ...linalg import block_vectors
from ...run.checkpointer import OtherProblem
from .spaces import Spaces

_SAME_MATRIX = 1e-13  # chosen: the fingerprints of a symmetric matrix and its transpose differ less
# Chosen: fingerprints of one matrix differ by the rounding of a sum over its rows, and no more.
_FINGERPRINT_TOLERANCE = 1e-11


def _fingerprint(pencil: Pencil, *blocks: Array) -> Array:
    """A random projection and the norm (two rows) of A v, M v and each column of the blocks.

    v is fixed, so they depend on the number of ranks only by rounding.
    """
    v, onto = pencil.A.probe(seed=2), pencil.A.probe(seed=3)
    columns = block_vectors.hstack(pencil.A.apply(v), pencil.apply_mass(v), *blocks)
    projections = block_vectors.inner(pencil.team, onto, columns)[0]
    return np.array([projections, block_vectors.column_norms(pencil.team, columns)])


def are_the_same(first: Pencil, second: Pencil) -> bool:
    """So that they can share their solvers."""
    for one in (first, second):
        if one.is_constrained or one.solvers.function or not one.is_assembled:
            return False
    if bool(first.M) != bool(second.M):
        return False
    mine, theirs = _fingerprint(first), _fingerprint(second)
    return bool(np.all(np.abs(mine - theirs) <= _SAME_MATRIX * mine[1]))


def identify(spaces: Spaces) -> schema.Identity:
    plan = spaces.preparation.plan

    def of_side(space: Space) -> schema.SideIdentity:
        pencil, one = space.pencil, spaces.given[space.side]
        projections, norms = _fingerprint(
            pencil, *(one.given or (one.source, one.initial))
        ).tolist()
        kind = space.poles.kind.value
        return schema.SideIdentity(
            pencil.A.size, projections, norms, bool(pencil.M), pencil.is_weighted, kind
        )

    core = plan.data.source_core
    return schema.Identity(
        direction=plan.axis.sign,
        removal=plan.removal,
        source_core=None if callable(core) else (plan.axis.sign * core).tolist(),
        initial_core=plan.data.initial_core.tolist(),
        sides=spaces.sides.collect(of_side),
    )


def require_same(saved: schema.Identity, present: schema.Identity, path: str) -> None:
    if difference := next(_differences(saved, present), None):
        raise OtherProblem(difference)
    if difference := next(_other_spaces(saved, present), None):
        raise InputError(f"the checkpoint {path} {difference}. Resume with the same settings.")


def _differences(saved: schema.Identity, present: schema.Identity) -> Iterator[str]:
    """The parts of the problem that differ, the plainest first."""
    for name, old, new in (
        ("the number of sides", len(saved.sides), len(present.sides)),
        ("the direction of time", saved.direction, present.direction),
        ("the source's core", saved.source_core, present.source_core),
        ("the initial value's core", saved.initial_core, present.initial_core),
        ("the size", [side.rows for side in saved.sides], [side.rows for side in present.sides]),
    ):
        if old != new:
            yield name
    for side, then, now in zip(Side, saved.sides, present.sides, strict=False):
        factors = f"{side.source} or {side.initial}"
        if len(then.norms) != len(now.norms):
            yield f"the width of {factors}"
            continue
        change = np.abs(np.subtract([then.projections, then.norms], [now.projections, now.norms]))
        has_changed = change.max(axis=0) > _FINGERPRINT_TOLERANCE * np.array(now.norms)
        for column in np.flatnonzero(has_changed).tolist():
            yield (side.operator, side.mass, factors)[min(column, 2)]


def _other_spaces(saved: schema.Identity, present: schema.Identity) -> Iterator[str]:
    """How the saved spaces of the same problem differ from those that this run builds."""
    for side, then, now in zip(Side, saved.sides, present.sides, strict=False):
        if then.has_mass not in (None, now.has_mass):
            yield (
                f"was written {'with' if then.has_mass else 'without'} a mass matrix {side.mass}, "
                f"and this run has {'one' if now.has_mass else 'none'}"
            )
        # A block space is a rational one, and "auto" may have come to see a matrix's entries.
        if then.krylov != now.krylov and (then.krylov, now.krylov) != ("block", "rational"):
            yield (
                f"holds a different space ({then.krylov} Krylov) than this run builds "
                f"({now.krylov}). That depends on krylov and, for 'auto', on whether "
                f"{side.operator} and {side.mass} have entries"
            )
        if then.is_orthogonal_in_mass != now.is_orthogonal_in_mass:
            yield (
                f"holds a basis that is orthogonal in the mass matrix {side.mass}, unlike this "
                f"run's. That depends on whether {side.mass} has entries, and on its solver"
            )


@dataclass(frozen=True)
class SavedChoices:
    """The EarlierChoices of a checkpoint."""

    folder: Checkpoint
    identity: schema.Identity

    def is_weighted(self, side: Side) -> bool:
        return all(saved.is_orthogonal_in_mass for saved in self.identity.sides[side : side + 1])

    def exponents(self, side: Side, size: int, rows: slice) -> Array:
        """Zero if none were saved; or if the size differs, which is refused later."""
        exponents, saved = np.zeros((rows.stop - rows.start, 2)), self.identity.sides
        if side < len(saved) and saved[side].rows == size:
            self.folder.read_columns(schema.UNITS + side, rows, exponents)
        return exponents
