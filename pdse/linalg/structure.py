"""What a user's PETSc matrix knows beyond its entries, and multigrid needs for systems of PDEs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Matrix
from ..parallel.petsc import PETSc
from ..parallel.rows import even_layout
from ..parallel.team import Team
from . import block_vectors, convert
from .operator import Operator


@dataclass(frozen=True)
class Structure:
    block_size: int = 1  # the unknowns of a node, which are consecutive
    near_null_space: Array | None = None  # this rank's rows, as the rigid motions of elasticity

    @classmethod
    def of(cls, item: Matrix, team: Team, name: str) -> Structure:
        """In the layout that `convert.to_rows` gives the matrix."""
        if not convert.is_petsc(item) or convert.is_vec(item) or convert.is_matrix_free(item):
            return cls()
        space, columns = item.getNearNullSpace(), []
        if space:
            vectors = space.getVecs()
            columns = [np.array(vector.array_r) for vector in vectors]
            columns += [np.ones(item.getLocalSize()[0])] * space.hasConstant()
            for reference in (*vectors, space):
                reference.destroy()
        block_size = max(item.getBlockSize(), 1)
        team.require_equal(
            {f"the block size or near-null space of {name}": (block_size, len(columns))}
        )
        structure = cls(block_size, np.column_stack(columns) if columns else None)
        if convert.is_spread(item, team, name):
            return structure
        start, stop = even_layout(item.getSize()[0], team.size)[team.rank : team.rank + 2]
        return structure.mapped(lambda whole: whole[start:stop])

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

    def attach_to(self, operator: Operator) -> None:
        if self.block_size > 1 and not np.any(operator.layout % self.block_size):
            operator.matrix.setBlockSize(self.block_size)
        if self.near_null_space is None:
            return
        basis = block_vectors.qr(operator.team, self.near_null_space.copy("F"))[0]
        with ExitStack() as references:
            vectors = [operator.matrix.createVecRight() for _ in basis.T]
            for vector, column in zip(vectors, basis.T, strict=True):
                references.callback(vector.destroy)
                vector.array_w[:] = column
            space = PETSc.NullSpace().create(vectors=vectors, comm=operator.team.comm)
            references.callback(space.destroy)
            operator.matrix.setNearNullSpace(space)
