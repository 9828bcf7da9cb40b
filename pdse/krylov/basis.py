"""An orthonormal basis that grows in place."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dtrtri

from ..base.arrays import Array, column_norms, sure_svd, symmetric_part
from ..errors import PdseError
from ..linalg import block_vectors
from ..parallel.timing import Phase, timed
from .pencil import Pencil

# Chosen, at 50 eps: a direction is dropped if less than this share of its column is new.
_DEFLATION = 1e-14
# Derived: a pass that leaves a share s loses orthogonality of eps / s. Chosen: up to 30 eps.
_ONE_PASS = 1 / 30
# Chosen: what a second pass cancels so far was rounding error of the first ("twice is enough").
_SECOND_DEFLATION = 0.1
# Derived: smaller entries of a unit column, as far from a point source, have subnormal products,
# which take ten times as long.
_NEGLIGIBLE = 2.0**-500
# Chosen: the least sine between columns that are orthogonalized together. Its inverse amplifies
# their rounding errors.
APART = 1e-2
_WIDE, _TALL = 16, 200  # chosen: the columns, and rows for each, from which reflections are slow


def bordered(matrix: Array, columns: Array, rows: Array) -> Array:
    """A square matrix with new last columns, which include the corner, and new last rows."""
    return np.hstack([np.vstack([matrix, rows[:, : len(matrix)]]), columns])


def rotated(matrix: Array, rotation: Array) -> Array:
    """What U^T C U becomes, for any C, when the last columns of U are rotated."""
    result, last = matrix.copy(), slice(len(matrix) - len(rotation), len(matrix))
    result[:, last] = result[:, last] @ rotation
    result[last] = rotation.T @ result[last]
    return result


def _allocate(rows: int, columns: int) -> Array:
    """Storage for so many columns, or for fewer if the address space is limited."""
    while True:
        try:
            return np.empty((rows, columns), order="F")
        except MemoryError:
            if columns < 2:
                raise
            columns //= 4


@dataclass(frozen=True)
class _Deflation:
    """The directions of a block Q R that are new: Q kept, with the coefficients `triangle`."""

    kept: Array | None  # None is the identity
    triangle: Array
    needs_second_pass: bool


class Basis:
    """Columns U, orthonormal in the pencil's inner product, and G = U^T Omega U as computed.

    One pass of classical Gram-Schmidt inherits and amplifies the earlier columns' loss of
    orthogonality, which is why it is usually repeated. Solving with G removes that inheritance, so
    a second pass is needed only after heavy cancellation.
    """

    def __init__(self, pencil: Pencil, expected: int, capacity: int, zero_rows: Array) -> None:
        """`capacity` columns fit in memory. Rounding must not enter the `zero_rows`."""
        self.pencil, self.team, self._zero_rows = pencil, pencil.team, zero_rows
        # Pages cost no memory until they are written, and the basis then never has to move.
        wanted = min(expected, capacity)
        self._storage = _allocate(pencil.A.rows.stop - pencil.A.rows.start, wanted)
        granted = int(self.team.min(self._storage.shape[1]))
        self.capacity = capacity if granted == wanted else granted
        self.dimension = pencil.dimension(zero_rows)
        self.gram = np.zeros((0, 0))
        # Removes the modes that the source misses, which rounding must not bring in either.
        self.without_missed: Callable[[Array], Array] = np.asarray

    @property
    def count(self) -> int:
        return len(self.gram)

    @property
    def columns(self) -> Array:
        return self._storage[:, : self.count]

    def can_hold(self, extra: int) -> bool:
        return min(self.count + extra, self.dimension) <= self.capacity

    def reserve(self, count: int) -> Array:
        """The storage of the first columns, including those that are yet to be written."""
        if count > self._storage.shape[1]:
            width = max(count, min(2 * count, self.capacity))
            larger = np.empty((len(self._storage), width), order="F")
            larger[:, : self.count] = self.columns
            self._storage = larger
        return self._storage[:, :count]

    def coefficients(self, products: Array) -> Array:
        """G^-1 products, with G^-1 = 2 I - G to rounding since G = I + O(eps)."""
        return 2 * products - self.gram @ products

    def _qr(self, block: Array) -> tuple[Array, Array]:
        if block.shape[1] >= _WIDE and self.pencil.A.size >= _TALL * block.shape[1]:
            return self._by_gram(block)
        return self._by_reflections(block)

    def _by_gram(self, block: Array) -> tuple[Array, Array]:
        """By products alone, in place, after Stathopoulos and Wu (SIAM J. Sci. Comput. 23, 2002).

        Each round takes up to 1e7 off the condition number. R is not triangular.
        """
        R = np.eye(block.shape[1])
        for _ in range(3):
            gram = block_vectors.inner(self.team, block, self.pencil.apply_inner_product(block))
            if not np.all((np.diag(gram) > _NEGLIGIBLE) & (np.diag(gram) < 1 / _NEGLIGIBLE)):
                break
            sizes = np.sqrt(np.diag(gram))
            values, vectors = self.team.on_root(np.linalg.eigh, gram / sizes / sizes[:, None])
            roots = np.sqrt(np.maximum(values, _DEFLATION * values[-1]))
            block = block_vectors.combine(block, vectors / roots / sizes[:, None], block)
            R = (roots * vectors * sizes[:, None]).T @ R
            if roots[-1] < 4 * roots[0]:
                return block, R
        block, triangle = self._by_reflections(block)
        return block, triangle @ R

    def _by_reflections(self, block: Array) -> tuple[Array, Array]:
        """Householder QR, and then Cholesky QR in the inner product if that is not Euclid's."""
        block, triangle = self.pencil.qr(block)
        is_orthonormal = not self.pencil.is_weighted or block.shape[1] == 0
        while not is_orthonormal:
            gram = block_vectors.inner(self.team, block, self.pencil.apply_inner_product(block))
            factor, is_orthonormal = self.team.on_root(self._round, gram)
            block, triangle = block_vectors.combine(block, np.linalg.inv(factor)), factor @ triangle
        return block, triangle

    def _round(self, gram: Array) -> tuple[Array, bool]:
        """The factor R, and whether cond(R)^2 eps, the loss of orthogonality, is below 16 eps."""
        factor = self._cholesky(gram)
        return factor, bool(np.linalg.cond(factor) < 4)

    def _cholesky(self, gram: Array) -> Array:
        try:
            return la.cholesky(symmetric_part(gram))
        except la.LinAlgError as error:
            raise PdseError(
                f"{self.pencil.side.mass} is symmetric with a positive diagonal, but not positive "
                "definite. Solve with it by MUMPS's Cholesky, which finds that out in advance."
            ) from error

    def _deflate(self, old: Array, new: Array, is_second: bool) -> _Deflation:
        """For a block U old + Q new, by an SVD of `new` relative to the block's columns."""
        threshold = _SECOND_DEFLATION if is_second else _DEFLATION
        # A second pass starts from unit columns, of which the constraints may have left less.
        sizes = np.maximum(
            column_norms(np.vstack([old, new])), is_second * self.pencil.is_constrained
        )
        if not np.isfinite(sizes).all():
            raise PdseError(f"products with {self.pencil.side.operator} overflow")
        vectors, values, _ = sure_svd(new / np.where(sizes > 0, sizes, 1), full_matrices=False)
        rank = min(int(np.count_nonzero(values > threshold)), self.dimension - self.count)
        has_cancelled = rank > 0 and values[rank - 1] <= _ONE_PASS
        if rank == len(new):
            return _Deflation(None, new, has_cancelled)
        return _Deflation(vectors[:, :rank], vectors[:, :rank].T @ new, has_cancelled)

    def orthonormalize(self, block: Array, products: Array | None = None) -> tuple[Array, Array]:
        """New columns Y, and the coefficients c with block = [U, Y] c. Overwrites the block.

        `products` is U^T Omega block, if that is known.
        """
        old, new = np.zeros((self.count, block.shape[1])), np.eye(block.shape[1])
        with timed(Phase.ORTHOGONALIZE):
            for is_second in (False, True):
                block[self._zero_rows] = 0
                if products is None:
                    block = self.without_missed(self.pencil.confine(block))
                    weighted = self.pencil.apply_inner_product(block)
                    products = block_vectors.inner(self.team, self.columns, weighted)
                known = self.coefficients(products)
                block, triangle = self._qr(block_vectors.subtract(block, self.columns, known))
                deflation = self.team.on_root(self._deflate, known, triangle, is_second)
                if deflation.kept is not None:
                    block = block_vectors.combine(
                        block, deflation.kept, block[:, : len(deflation.triangle)]
                    )
                old, new, products = old + known @ new, deflation.triangle @ new, None
                if is_second or not (deflation.needs_second_pass or self.pencil.has_drifted(block)):
                    break
            return self.cleaned(block), np.vstack([old, new])

    def cleaned(self, block: Array) -> Array:
        """Zero in unreachable and algebraic rows, and where an entry is negligible."""
        block = self.without_missed(block)
        block[self._zero_rows] = 0
        for part in np.array_split(block, 1 + block.size // 2**18, axis=1):  # that fit the cache
            np.copyto(part, 0, where=np.abs(part) < _NEGLIGIBLE)
        return self.pencil.zero_algebraic(block)

    def whole_space(self) -> Array:
        """The unit vectors of all rows that may be nonzero, orthonormalized by Cholesky."""
        rows, team = np.delete(np.arange(len(self._storage)), self._zero_rows), self.team
        own = sum(team.allgather(len(rows))[: team.rank]) + np.arange(len(rows))
        block = np.zeros((len(self._storage), self.dimension), order="F")
        block[rows, own] = 1
        if self.pencil.is_weighted:
            gram = team.sum(block.T @ self.pencil.apply_inner_product(block))
            block[rows] = team.on_root(lambda: dtrtri(self._cholesky(gram))[0])[own]
        return self.cleaned(block)

    def append(self, block: Array, *images: Array) -> list[Array]:
        """Add orthonormalized columns, and return U^T of each image. The first is Omega block."""
        with timed(Phase.ORTHOGONALIZE):
            columns = self.reserve(self.count + block.shape[1])
            columns[:, self.count :] = block
            products = block_vectors.inners(self.team, columns, images)
        self.gram = bordered(self.gram, products[0], products[0].T)
        return products

    def rotate_last(self, rotation: Array) -> None:
        last = slice(self.count - len(rotation), self.count)
        self._storage[:, last] = block_vectors.combine(self._storage[:, last], rotation)
        self.gram = rotated(self.gram, rotation)

    def free(self) -> None:
        self._storage, self.gram = self._storage[:, :0].copy(), np.zeros((0, 0))
