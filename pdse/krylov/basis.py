"""An orthonormal basis that grows in place."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..arrays import Array, column_norms, symmetric_part
from ..errors import PdseError
from ..parallel import tall
from ..parallel.runtime import phase
from .pencil import Pencil

# A direction is dropped when less than this share of its column is new.
DEFLATION = 1e-14
# A pass that leaves at least this share loses no more orthogonality than its inverse times eps.
_ONE_PASS = 1 / 30


def bordered(matrix: Array, columns: Array, rows: Array) -> Array:
    """A square matrix with new last columns, which include the corner, and new last rows."""
    return np.hstack([np.vstack([matrix, rows[:, : len(matrix)]]), columns])


def _allocate(rows: int, columns: int) -> Array:
    """Room that costs no memory until it is written, so the basis never has to move."""
    while True:
        try:
            return np.empty((rows, columns), order="F")
        except MemoryError:
            if columns < 2:
                raise
            columns //= 4


class Basis:
    """Columns U that are orthonormal in the pencil's inner product, and their measured U^T W U.

    One Gram-Schmidt pass inherits and amplifies the earlier columns' loss of orthogonality, which
    is why it is usually repeated. Solving with the measured Gram matrix removes that inheritance,
    so a second pass is needed only after heavy cancellation.
    """

    def __init__(self, pencil: Pencil, capacity: int, silent_rows: Array) -> None:
        """`silent_rows` are zero in every vector of the space, and are kept exactly so."""
        self.pencil, self.team, self.silent_rows = pencil, pencil.team, silent_rows
        self.storage = _allocate(len(pencil.A.row_sizes), capacity)
        self.capacity = -int(self.team.max(-self.storage.shape[1]))
        self.dimension = pencil.A.size - int(self.team.sum(len(silent_rows)))
        self.gram = np.zeros((0, 0))

    @property
    def count(self) -> int:
        return len(self.gram)

    @property
    def columns(self) -> Array:
        return self.storage[:, : self.count]

    def has_room(self, extra: int) -> bool:
        return min(self.count + extra, self.dimension) <= self.capacity

    def reserve(self, count: int) -> None:
        """Make sure that the empty basis can hold so many columns."""
        if count > self.capacity:
            self.storage, self.capacity = np.empty((len(self.storage), count), order="F"), count

    def coefficients(self, products: Array) -> Array:
        """gram^-1 products, to first order, which is all there is."""
        return 2 * products - self.gram @ products

    def _qr(self, block: Array) -> tuple[Array, Array]:
        block, triangle = tall.qr(self.team, block)
        is_orthonormal = not self.pencil.is_weighted or block.shape[1] == 0
        while not is_orthonormal:
            gram = tall.inner(self.team, block, self.pencil.weigh(block))
            factor, is_orthonormal = self.team.on_root(self._cholesky, gram)
            block, triangle = tall.combine(block, np.linalg.inv(factor)), factor @ triangle
        return block, triangle

    def _cholesky(self, gram: Array) -> tuple[Array, bool]:
        """The factor, and whether it is conditioned well enough to need no repetition."""
        try:
            factor = la.cholesky(symmetric_part(gram))
        except la.LinAlgError as error:
            raise PdseError(
                f"{self.pencil.mass_name} is symmetric with a positive diagonal, but not positive "
                "definite. Solve with it by MUMPS's Cholesky, which finds that out in advance."
            ) from error
        return factor, bool(np.linalg.cond(factor) < 4)

    def _new_directions(
        self, old: Array, new: Array, threshold: float
    ) -> tuple[Array | None, Array, bool]:
        """The combinations of a QR's columns to keep (None: all), their R, and if it is final."""
        sizes = column_norms(np.vstack([old, new]))
        if not np.isfinite(sizes).all():
            raise PdseError(f"products with {self.pencil.name} overflow")
        vectors, values, _ = np.linalg.svd(new / np.where(sizes > 0, sizes, 1), full_matrices=False)
        rank = min(int(np.count_nonzero(values > threshold)), self.dimension - self.count)
        is_final = rank == 0 or values[rank - 1] > _ONE_PASS
        if rank == len(new):
            return None, new, is_final
        return vectors[:, :rank], vectors[:, :rank].T @ new, is_final

    def orthonormalize(self, block: Array, products: Array | None = None) -> tuple[Array, Array]:
        """New columns Z, and the coefficients c with block = [U, Z] c. Overwrites the block.

        `products` is U^T W block, if that is known.
        """
        old, new = np.zeros((self.count, block.shape[1])), np.eye(block.shape[1])
        with phase("Orthogonalize"):
            for threshold in (DEFLATION, 0.1):
                block[self.silent_rows] = 0
                if products is None:
                    products = tall.inner(self.team, self.columns, self.pencil.weigh(block))
                known = self.coefficients(products)
                block, triangle = self._qr(tall.subtract(block, self.columns, known))
                kept, triangle, is_final = self.team.on_root(
                    self._new_directions, known, triangle, threshold
                )
                block = block if kept is None else tall.combine(block, kept)
                old, new, products = old + known @ new, triangle @ new, None
                if is_final:
                    break
            block[self.silent_rows] = 0
        return block, np.vstack([old, new])

    def append(self, block: Array, probes: Array) -> Array:
        """Add orthonormalized columns, and return U^T probes. The probes start with W block."""
        width = block.shape[1]
        with phase("Orthogonalize"):
            self.storage[:, self.count : self.count + width] = block
            products = tall.inner(self.team, self.storage[:, : self.count + width], probes)
        self.gram = bordered(self.gram, products[:, :width], products[:, :width].T)
        return products

    def rotate_last(self, rotation: Array) -> None:
        last = slice(self.count - len(rotation), self.count)
        self.storage[:, last] = tall.combine(self.storage[:, last], rotation)
        self.gram = rotated(self.gram, rotation)


def rotated(matrix: Array, rotation: Array) -> Array:
    """U^T (something) U after the last columns of U are rotated."""
    result, last = matrix.copy(), slice(len(matrix) - len(rotation), len(matrix))
    result[:, last] = result[:, last] @ rotation
    result[last] = rotation.T @ result[last]
    return result
