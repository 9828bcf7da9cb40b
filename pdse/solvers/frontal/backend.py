"""The frontal factorization as a back end."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...base.arrays import EPS, Array, Sparse
from ...base.shelf import digest
from ...linalg.operator import Operator
from ..context import SolveFailed, SolverContext
from ..factorization import Factorization, System
from ..fill import predict_fill
from ..ksp import preconditioned
from ..petsc_options import options_under
from . import factors, fronts
from .factors import Factors
from .fronts import Fronts

_PATTERNS = 3  # whose fronts are kept: those of sigma M - A, of M, and of one more matrix


def suits(operator: Operator, context: SolverContext, memory: float) -> bool:
    """Whether one rank with this memory should factor it so. Collective."""
    if not (operator.is_assembled and fronts.library() and factors.library()):
        return False
    if operator.nonzeros >= 2**30 or operator.team.any(np.any(operator.diagonal() == 0)):
        return False
    fill = predict_fill(operator)
    return fill.work < context.policy.most_fill_work and fill.bytes < memory


def frontal_backend(system: System) -> list[Factorization]:
    """Options for a KSP put one around it. Any others are meant for PETSc's own preconditioners."""
    operator, context, given = system.operator, system.context, options_under(system.prefix)
    is_ours = all(name.startswith(f"{system.prefix}ksp_".lower()) for name in given)
    if not (is_ours and operator.team.size == 1 and suits(operator, context, context.memory)):
        return []
    return [preconditioned(system, _Frontal(system)) if given else _Frontal(system)]


def _as_complex(matrix: Sparse) -> Sparse | None:
    """The matrix whose entries z this one has as blocks [[Re z, -Im z], [Im z, Re z]], if any."""
    if matrix.shape[0] % 2 or (matrix.shape[0] > 64 and _as_complex(matrix[:64]) is None):
        return None
    blocks = matrix.tobsr((2, 2))
    (a, b), (c, d) = blocks.data.transpose(1, 2, 0)
    if not (np.array_equal(a, d) and np.array_equal(b, -c)):
        return None
    shape = matrix.shape[0] // 2, matrix.shape[1] // 2
    return sp.csr_array((a + 1j * c, blocks.indices, blocks.indptr), shape=shape)


def _is_symmetric(matrix: Sparse, row_sizes: Array) -> bool:
    probe = np.random.default_rng(0).uniform(-1, 1, len(row_sizes))
    return bool(np.all(np.abs(matrix @ probe - matrix.T @ probe) <= 4 * EPS * row_sizes))


class _Frontal(Factorization):
    """A complex pole or equation comes in its real form, and is factored as what it stands for."""

    def __init__(self, system: System) -> None:
        self._operator, self._context = system.operator, system.context
        self._factors: Factors | None = None
        self._kind = "lu"

    def __str__(self) -> str:
        return f"{self._kind} by pdse"

    def release(self) -> None:
        self._factors = None

    def _fronts(self, matrix: Sparse) -> tuple[bytes, Fronts]:
        """After the digest of the pattern."""
        starts, columns = (np.asarray(one, np.int32) for one in (matrix.indptr, matrix.indices))
        key, known = digest(starts, columns), self._context.analyses
        if key not in known:
            known[key] = self._context.shelf.remembered(key, lambda: Fronts.of(starts, columns))
        known[key] = known.pop(key)  # the latest last
        if len(known) > _PATTERNS:
            del known[next(iter(known))]
        return key, known[key]

    def factor(self) -> None:
        matrix, row_sizes = self._operator.local_rows(), self._operator.row_sizes
        if (halved := _as_complex(matrix)) is not None and halved.data.imag.any():
            matrix, row_sizes = halved, row_sizes[::2]
        (pattern, fronts), shelf = self._fronts(matrix), self._context.shelf
        wanted = fronts, matrix.dtype, _is_symmetric(matrix, row_sizes)
        self._kind = "complex " * (matrix.dtype.kind == "c") + ("ldl" if wanted[2] else "lu")
        key = digest(pattern, matrix.data) if shelf else b""
        kept = shelf.get(key)
        self.has_factors = kept is None
        if shelf or not (self._factors and self._factors.are_for(*wanted)):
            self.release()
            if Factors.bytes_for(*wanted) > self._context.memory:
                raise SolveFailed("its factors would not fit in one rank's memory")
            self._factors = kept or Factors(*wanted)
        if self._factors and not kept:
            self._factors.factor(matrix)
            shelf.put(key, self._factors)

    def inertia(self) -> int | None:
        assert self._factors
        copies = self._factors.dtype.itemsize // 8
        return copies * self._factors.negative_pivots if self._operator.is_symmetric else None

    def solve(self, block: Array, transpose: bool = False) -> Array:
        assert self._factors
        block = np.asfortranarray(block).T.view(self._factors.dtype).T
        if transpose:  # of a real form, that is the adjoint
            return self._factors.solve(block.conj(), transpose).conj().T.view(float).T
        return self._factors.solve(block).T.view(float).T
