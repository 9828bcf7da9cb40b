"""What a user's PETSc matrix knows beyond its entries, and multigrid needs for systems of PDEs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, Matrix
from ..parallel.petsc import Mat, PETSc
from ..parallel.rows import Rows
from ..parallel.team import Team
from . import block_vectors, convert


def _near_null_vectors(matrix: Mat) -> list[Array]:
    if not (space := matrix.getNearNullSpace()):
        return []
    vectors = space.getVecs()
    columns = [np.array(vector.array_r) for vector in vectors]
    columns += [np.ones(matrix.getLocalSize()[0])] * space.hasConstant()
    for reference in (*vectors, space):
        reference.destroy()
    return columns


@dataclass(frozen=True)
class Structure:
    block_size: int = 1  # the unknowns of a node, which are consecutive
    near_null_space: Array | None = None  # this rank's rows, as the rigid motions of elasticity

    @classmethod
    def of(cls, item: Matrix, team: Team, name: str) -> Structure:
        """In the layout that `convert.to_rows` gives the matrix."""
        has_entries = convert.is_petsc(item) and not (
            convert.is_vec(item) or convert.is_matrix_free(item)
        )
        block_size = max(item.getBlockSize(), 1) if has_entries else 1
        columns = _near_null_vectors(item) if has_entries else []
        team.require_equal(
            {f"the block size or near-null space of {name}": (block_size, len(columns))}
        )
        if not columns:
            return cls(block_size)
        vectors = np.column_stack(columns)
        is_spread = convert.is_spread(item, team, name)
        return cls(block_size, vectors if is_spread else Rows.of_whole(team, vectors).local)

    def mapped(self, function: Callable[[Array], Array]) -> Structure:
        if self.near_null_space is None:
            return self
        return replace(self, near_null_space=function(self.near_null_space))

    def interleaved(self) -> Structure:
        """For the rows Re x_0, Im x_0, Re x_1, ... A scalar problem is left as one."""
        if self.block_size == 1 and self.near_null_space is None:
            return self
        doubled = self.mapped(lambda vectors: np.kron(vectors, np.eye(2)))
        return replace(doubled, block_size=2 * self.block_size)

    def attach_to(self, matrix: Mat, team: Team) -> None:
        if self.block_size > 1 and not np.any(matrix.getOwnershipRanges() % self.block_size):
            matrix.setBlockSize(self.block_size)
        if self.near_null_space is None:
            return
        basis = block_vectors.qr(team, self.near_null_space.copy("F"))[0]
        with ExitStack() as references:
            vectors = [matrix.createVecRight() for _ in basis.T]
            for vector, column in zip(vectors, basis.T, strict=True):
                references.callback(vector.destroy)
                vector.array_w[:] = column
            space = PETSc.NullSpace().create(vectors=vectors, comm=team.comm)
            references.callback(space.destroy)
            matrix.setNearNullSpace(space)
