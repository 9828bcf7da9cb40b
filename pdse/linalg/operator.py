"""Square operators on a team: PETSc matrices that multiply NumPy blocks."""

from __future__ import annotations

import functools
import itertools
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

import numpy as np
import scipy.sparse as sp

from ..base.arrays import EPS, Array, Matrix, Sparse, canonical_csr
from ..base.interruption import Interrupted
from ..base.policy import current
from ..errors import InputError
from ..parallel.failure import Carrier
from ..parallel.petsc import Mat, PETSc, Vec, petsc_reason
from ..parallel.rows import Rows, own_rows
from ..parallel.team import Team
from . import block_vectors
from .sparse import BlockProducts

Product = Callable[[Array], Array]


def require_index_range(what: str, count: int) -> None:
    if count > (largest := np.iinfo(PETSc.IntType).max):
        raise InputError(
            f"{what} needs indices up to {count:,}, but this PETSc's end at {largest:,}. "
            "If the size is right, use a PETSc built with 64-bit indices."
        )


def to_petsc(rows: Rows, may_share: bool = False) -> Mat:
    """A new AIJ or dense PETSc.Mat with these rows, or on one rank with their very arrays."""
    local: Matrix = rows.local
    (height, width), comm = rows.shape, rows.team.comm
    sizes = ((local.shape[0], height), (local.shape[0] if height == width else None, width))
    require_index_range("a matrix", max(height, width, local.size))
    rows.team.meet()
    if not sp.issparse(local):
        matrix = PETSc.Mat().createDense(sizes, comm=comm).setUp()
        matrix.getDenseArray()[...] = local
        matrix.assemble()
        return matrix
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (local.indptr, local.indices))
    if may_share and comm.size == 1 and local.nnz:
        return PETSc.Mat().createAIJWithArrays(sizes, (indptr, indices, local.data), comm=comm)
    return PETSc.Mat().createAIJ(sizes, csr=(indptr, indices, local.data), comm=comm)


def local_csr(matrix: Mat) -> Sparse:
    """A copy of this rank's rows of an AIJ matrix."""
    indptr, indices, data = matrix.getValuesCSR()
    return sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def _without_frames(error: BaseException) -> BaseException:
    """The frames would keep PETSc's vectors alive on this rank alone, which hangs a later call."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__  # of a shell matrix that is written in Python
    with suppress(Exception):  # a frozen class takes no attributes
        error.add_note("".join(traceback.format_tb(error.__traceback__)).rstrip())
        error.__cause__ = error.__context__ = None
    return error.with_traceback(None)


class _Shell:
    """Lets PETSc multiply by functions of NumPy blocks.

    An exception must not unwind through PETSc on one rank alone: it is kept for `Operator.check`,
    and the product is NaN, which ends any iteration on all ranks.
    """

    def __init__(self, product: Product, transposed_product: Product | None) -> None:
        self.products = product, transposed_product
        self.failure: BaseException | None = None

    def _apply(self, product: Product | None, x: Vec, y: Vec) -> None:
        try:
            if product is None:
                raise NotImplementedError("no product with the transpose")
            y.array_w[:] = product(np.array(x.array_r)[:, None])[:, 0]
        except BaseException as error:
            if self.failure is None:
                cause = _without_frames(error)
                ours = Carrier, Interrupted, InputError, NotImplementedError, PETSc.Error
                self.failure = cause if type(cause) in ours else Carrier(cause)
            y.array_w[:] = np.nan

    def mult(self, _matrix: Mat, x: Vec, y: Vec) -> None:
        self._apply(self.products[0], x, y)

    def multTranspose(self, _matrix: Mat, x: Vec, y: Vec) -> None:
        self._apply(self.products[1], x, y)


def shell_matrix(
    team: Team, layout: Array, product: Product, transposed: Product | None
) -> tuple[Mat, _Shell]:
    shell = _Shell(product, transposed)
    sizes = (int(np.diff(layout)[team.rank]), int(layout[-1]))
    team.meet()
    return PETSc.Mat().createPython((sizes, sizes), shell, comm=team.comm).setUp(), shell


class Operator:
    """A PETSc.Mat, assembled or not, that this object owns."""

    def __init__(self, team: Team, layout: Array, matrix: Mat, shell: _Shell | None = None) -> None:
        self.team, self.layout, self.matrix, self._shell = team, layout, matrix, shell
        self.is_assembled = shell is None
        self.rows = own_rows(team, layout)
        self.size = int(layout[-1])
        self.products = 0  # vectors multiplied so far
        self._vectors = [matrix.createVecs()]  # a pair for each product within a product

    @classmethod
    def of_rows(cls, rows: Rows) -> Operator:
        return cls(rows.team, rows.layout, to_petsc(rows))

    @classmethod
    def of_products(
        cls, team: Team, layout: Array, product: Product, transposed: Product | None = None
    ) -> Operator:
        return cls(team, layout, *shell_matrix(team, layout, product, transposed))

    @property
    def entries(self) -> Operator:
        """The operator without any low-rank update."""
        return self

    @property
    def dense_rows(self) -> Array:
        """Which of this rank's rows such an update changes."""
        return np.zeros(self.rows.stop - self.rows.start, dtype=bool)

    def close(self) -> None:
        for item in (*itertools.chain(*self._vectors), self.matrix):
            item.destroy()

    def check(self) -> None:
        """Raise what a function behind the operator has raised."""
        if self._shell and self._shell.failure:
            failure, self._shell.failure = self._shell.failure, None
            raise failure

    def by_columns(self, action: Callable[[Vec, Vec], object], block: Array, out: Array) -> Array:
        """Apply a PETSc operation on vectors to each column of a block, with no copies."""
        block = np.require(block, float, ["F", "W"])
        x, y = self._vectors.pop() if self._vectors else self.matrix.createVecs()
        try:
            for source, target in zip(block.T, out.T, strict=True):
                x.placeArray(source.copy() if out is block else source)
                y.placeArray(target)
                try:
                    action(x, y)
                finally:
                    x.resetArray()
                    y.resetArray()
        finally:
            self._vectors.append((x, y))
        return out

    @contextmanager
    def as_matrices(self, *blocks: Array) -> Iterator[list[Mat]]:
        """Dense PETSc matrices on the memory of Fortran-ordered blocks."""
        with ExitStack() as stack:
            wrappers = []
            for block in blocks:
                sizes, entries = ((len(block), self.size), (None, block.shape[1])), block.T.ravel()
                wrappers.append(PETSc.Mat().createDense(sizes, array=entries, comm=self.team.comm))
                stack.callback(wrappers[-1].destroy)
            yield wrappers

    @functools.cached_property
    def block_products(self) -> BlockProducts | None:
        """None if PETSc multiplies by columns. The first use is collective."""
        is_large = self.size >= current().solvers.fewest_rows_for_blocks * self.team.size
        if is_large and self.is_assembled and BlockProducts.serve(self.team, self.matrix):
            return BlockProducts(self.team, self.layout, self.matrix)
        return None

    def multiply(self, block: Array, transpose: bool = False, out: Array | None = None) -> Array:
        """`apply` for use inside a PETSc call, where ranks must neither meet nor raise.

        There the block has one column. A wider one may set up `block_products`, with a meeting.
        """
        out = np.empty(block.shape, order="F") if out is None else out
        self.products += block.shape[1]
        if block.shape[1] > 1 and out.flags.f_contiguous and (products := self.block_products):
            return products.multiply(np.asfortranarray(block, float), transpose, out)
        action = self.matrix.multTranspose if transpose else self.matrix.mult
        return self.by_columns(action, block, out)

    def apply(self, block: Array, transpose: bool = False, out: Array | None = None) -> Array:
        self.team.meet()
        out = self.multiply(block, transpose, out)
        self.check()
        return out

    def recur(self, scales: Array, shift: float, now: Array, before: Array, out: Array) -> None:
        """out = (diag(scales) A + shift) now - before. Only neighbours talk, so `check` later."""
        if products := self.block_products:
            self.products += now.shape[1]
            return products.recur(scales, shift, now, before, out)
        self.multiply(now, out=out)
        out *= scales[:, None]
        out += shift * now
        out -= before
        return None

    def probe(self, seed: int = 0) -> Array:
        """A pseudo-random vector in [-1, 1), the same on any number of ranks."""
        return 2 * block_vectors.uniform(self.rows.start, self.rows.stop, seed)[:, None] - 1

    def marks(self) -> list[Array]:
        """What tells this rank's rows from another matrix's: their entries, or else a product."""
        if not self.is_assembled:
            return [self.apply(self.probe(seed=2))]
        rows = self.local_rows()
        return [rows.indptr, rows.indices, rows.data]

    def local_rows(self) -> Sparse:
        return local_csr(self.matrix)

    def _like(self, local: Sparse) -> Operator:
        return Operator.of_rows(Rows(self.team, self.layout, local))

    def magnitudes(self) -> Operator:
        """A new operator, |A|."""
        return self._like(abs(self.local_rows()))

    def transposed(self) -> Operator:
        rows = Rows(self.team, self.layout, self.local_rows()).transposed(self.layout)
        return self._like(canonical_csr(rows.local))

    def gram(self, weights: Array) -> Operator:
        """A new operator, A diag(weights) A^T."""
        with closing(self.transposed()) as transposed:
            scaled = transposed.scaled(weights, np.ones(len(weights)))
        with closing(scaled):
            return Operator(self.team, self.layout, self.matrix.matMult(scaled.matrix))

    def scaled(self, left: Array, right: Array, plus_diagonal: Array | None = None) -> Operator:
        """A new operator, diag(left) A diag(right) + diag(plus_diagonal)."""
        self.team.meet()
        result = Operator(self.team, self.layout, self.matrix.copy())
        columns, rows = result._vectors[0]
        rows.array_w[:], columns.array_w[:] = left, right
        result.matrix.diagonalScale(rows, columns)
        if plus_diagonal is None:
            return result
        local = result.local_rows()
        result.close()
        return self._like(local + diagonal_rows(plus_diagonal, self.rows.start, self.size))

    @functools.cached_property
    def nonzeros(self) -> int:
        self.team.meet()
        return int(self.matrix.getInfo()["nz_used"]) if self.is_assembled else self.size

    @functools.cached_property
    def row_sizes(self) -> Array:
        """The sum of the magnitudes in each row, or an estimate of the norm for all rows."""
        if self.is_assembled:
            rows = self.local_rows()
            return _row_sums(rows, np.abs(rows.data, out=rows.data))
        image = self.probe()
        size = float(block_vectors.column_norms(self.team, image)[0])
        for _ in range(4):  # the power method; the order of magnitude is enough
            image = self.apply(image / (size or 1))
            size = float(block_vectors.column_norms(self.team, image)[0])
        return np.full(len(image), size)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """Whether the matrix is assembled and, to rounding in every row, equals its transpose."""
        if not self.is_assembled:
            return False
        probe = self.probe()
        difference = self.apply(probe) - self.apply(probe, transpose=True)
        return not self.team.any(np.any(np.abs(difference[:, 0]) > 4 * EPS * self.row_sizes))

    def diagonal(self) -> Array:
        self.team.meet()
        return np.array(self.matrix.getDiagonal(self._vectors[0][1]).array_r)

    def stores_diagonal(self) -> bool:
        if not self.team.any(np.any(self.diagonal() == 0)):
            return True
        rows = self.local_rows()
        return not self.team.any(with_stored_diagonal(rows, self.rows.start).nnz > rows.nnz)

    def is_diagonal(self) -> bool:
        """Collective."""
        return not self.team.any(not self.uncoupled_rows().all())

    def uncoupled_rows(self) -> Array:
        """Which of this rank's rows have no entry off the diagonal."""
        if not self.is_assembled:
            return np.zeros(len(self.row_sizes), dtype=bool)
        candidates = np.abs(self.diagonal()) == self.row_sizes
        if candidates.any():  # the sums may have rounded small entries away
            rows = self.local_rows()
            candidates &= _row_sums(rows, rows.data != 0) == (self.row_sizes != 0)
        return candidates


def are_assembled(A: Operator, M: Operator | None) -> bool:
    return A.is_assembled and (M is None or M.is_assembled)


def row_rates(A: Operator, M: Operator | None) -> Array:
    """The ratios of the row sums, of which the largest is about |M^-1 A|."""
    return A.row_sizes / M.row_sizes if M else A.row_sizes


def diagonal_rows(entries: Array, first_row: int, size: int) -> Sparse:
    """Some consecutive rows of a diagonal matrix."""
    starts = np.arange(len(entries) + 1)
    return sp.csr_array((entries, first_row + starts[:-1], starts), shape=(len(entries), size))


def with_stored_diagonal(local: Sparse, first_row: int) -> Sparse:
    """The same rows, with a stored zero wherever a diagonal entry is missing."""
    entries, rows = sp.coo_array(local), np.arange(local.shape[0])
    places = np.r_[entries.row, rows], np.r_[entries.col, first_row + rows]
    return sp.csr_array((np.r_[entries.data, np.zeros(len(rows))], places), shape=local.shape)


def _row_sums(rows: Sparse, values: Array) -> Array:
    return sp.csr_array((values, rows.indices, rows.indptr), rows.shape, float).sum(axis=1)


def _real(product: Matrix, name: str) -> Array:
    if np.iscomplexobj(product):
        raise InputError(f"{name} gives complex products, so declare it with dtype=complex")
    return np.asarray(product, dtype=float)


def wrap(
    team: Team, layout: Array, item: Matrix, name: str, sign: float, transpose: bool
) -> Operator:
    """The operator sign * item, or its transpose, of a PETSc shell or a SciPy LinearOperator."""
    is_petsc = isinstance(item, PETSc.Mat)
    mine = own_rows(team, layout)

    def product(flipped: bool, block: Array) -> Array:
        if is_petsc:
            action = item.multTranspose if flipped else item.mult
            return sign * operator.by_columns(action, block, np.empty(block.shape, order="F"))
        # A LinearOperator is whole on every rank, and so must its argument be.
        whole = team.concatenate(block, layout)[:, 0]
        return sign * _real((item.rmatvec if flipped else item.matvec)(whole), name)[mine, None]

    forward, backward = (functools.partial(product, flip) for flip in (transpose, not transpose))
    operator = Operator.of_products(team, layout, forward, backward)
    return operator


def check_products(operator: Operator, name: str, transpose: bool = False) -> None:
    """Try a matrix-free operator once, so that its faults come before any long work."""
    try:
        with operator.team.together():
            image = operator.apply(operator.probe(), transpose)
    except (NotImplementedError, PETSc.Error) as error:
        raise InputError(
            f"{name} cannot multiply a vector ({petsc_reason(error) or 'not implemented'}). "
            "A must offer its product, B that of its transpose (rmatvec or multTranspose), and "
            "a mass matrix both."
        ) from error
    if operator.team.any(not np.isfinite(image).all()):
        raise InputError(f"{name} gives NaN or inf when it multiplies a vector")
