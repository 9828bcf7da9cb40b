"""Names for array types, and norms that neither overflow nor underflow."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dpotrf

from .interruption import interruptibly
from .reason import NO_DIGIT

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which has no types
Matrix: TypeAlias = Any  # as a user gives it: of PETSc, SciPy or NumPy, or only an operator
Norm: TypeAlias = Literal["fro", 2]

EPS = float(np.finfo(float).eps)
EIGENVALUE_ROUNDING = 16 * EPS  # chosen: beside the matrix's norm
RUIZ_SWEEPS = 12  # derived: each halves the logarithms of the rows' and columns' sizes
_SKETCH = 16
_LARGE, _PANEL = 200, 2048  # chosen: rows


def norms(stack: Array, kind: Norm = "fro") -> Array:
    """The norm of each matrix in a stack; inf where one is not finite."""
    if stack.size == 0:
        return np.zeros(len(stack))
    if kind == "fro":
        stack = np.abs(stack) if stack.dtype.kind == "c" else stack
        flat = stack.reshape(len(stack), -1)
        with np.errstate(all="ignore"):
            result = np.sqrt(np.einsum("ij,ij->i", flat, flat))
        # Inside this range, no square has overflowed, and those that underflowed do not count.
        if np.all((result > 1e-140) & (result < 1e140)):
            return result
    largest = np.abs(stack).max(axis=(1, 2))
    result = np.where(np.isfinite(largest), 0.0, np.inf)
    usable = np.isfinite(largest) & (largest > 0)
    if usable.any():
        scaled = stack[usable] / largest[usable, None, None]
        with np.errstate(over="ignore", under="ignore"):
            result[usable] = largest[usable] * np.linalg.norm(scaled, kind, axis=(1, 2))
    return result


@functools.lru_cache(maxsize=8)
def _gaussian(columns: int) -> Array:
    return np.random.default_rng(0).standard_normal((columns, _SKETCH)).T / math.sqrt(_SKETCH)


def sketched(matrix: Array) -> Array:
    """A few fixed random combinations of the rows of a large matrix, or else the matrix.

    The norm of a product with it is off by 18 % on average at rank one, and less at higher ranks.
    """
    is_large = len(matrix) > _SKETCH and matrix.shape[1] > 6 * _SKETCH
    return _gaussian(len(matrix)) @ matrix if is_large else matrix


def rough_norms(left: Array | None, stack: Array, right: Array | None) -> Array:
    """|left Y right^T|_F for each Y of the stack, where None is the identity. It costs k^2."""
    if right is not None:
        stack = stack @ sketched(right).T
    elif left is not None and stack.shape[2] > 6 * _SKETCH:
        stack = stack @ _gaussian(stack.shape[2]).T
    return norms(stack if left is None else left @ stack)


def norm(matrix: Array, kind: Norm = "fro") -> float:
    if kind == "fro" and matrix.size and matrix.dtype.kind != "c":
        size = dnrm2(matrix.ravel("K"))
        return size if size < np.inf else np.inf  # NaN counts as inf
    return float(norms(matrix[None], kind)[0])


def column_norms(matrix: Array) -> Array:
    return norms(matrix.T[:, None, :])


def norm_bound(matrix: Array) -> float:
    """sqrt(|.|_1 |.|_inf), a cheap upper bound on the 2-norm."""
    size = np.abs(matrix)
    return float(np.sqrt(size.sum(0).max(initial=0)) * np.sqrt(size.sum(1).max(initial=0)))


def tight_norm_bound(matrix: Array) -> float:
    """The 2-norm; or for a large matrix, up to twice that if it saves an SVD."""
    if len(matrix) <= _LARGE:
        return norm(matrix, 2)
    bound = norm_bound(matrix)
    return bound if bound <= 2 * column_norms(matrix).max(initial=0) else norm(matrix, 2)


def ratio(numerator: Any, denominator: Any) -> Array:
    """A quotient of sizes, in which 0 / 0 is 0 and an infinite size stays infinite."""
    with np.errstate(all="ignore"):
        quotient = np.divide(numerator, denominator)
    return np.where(numerator == 0, 0.0, np.where(np.isnan(quotient), np.inf, quotient))


def integral_of_exponential(rate: float, lengths: Any) -> Any:
    """The integral of e^{rate u} from 0 to each length."""
    with np.errstate(all="ignore"):
        return np.expm1(rate * lengths) / rate if rate else np.asarray(lengths)


def sample_indices(length: int, most: int, spacing: Callable[..., Array] = np.geomspace) -> Array:
    """Sorted indices from the first to the last, by default closer together at the start."""
    return np.unique(spacing(1, length, most).round().astype(int)) - 1


def sure_svd(
    stack: Array, full_matrices: bool = True, hermitian: bool = False
) -> tuple[Array, Array, Array]:
    """NumPy's. Its divide and conquer fails on rare matrices, which the QR iteration then takes."""
    try:
        return np.linalg.svd(stack, full_matrices, hermitian=hermitian)
    except np.linalg.LinAlgError:
        if not np.isfinite(stack).all():
            raise
    if stack.ndim == 2:
        return la.svd(stack, full_matrices, lapack_driver="gesvd")
    U, values, Vh = map(np.array, zip(*(sure_svd(x, full_matrices) for x in stack), strict=True))
    return U, values, Vh


def triangular_factor(matrix: Array) -> Array:
    """R of a QR factorization: a small matrix with the same norms of products, |R x| = |Y x|."""
    if len(matrix) > _LARGE and not matrix[-1, :1].any() and not np.tril(matrix, -1).any():
        return matrix[: matrix.shape[1]]
    if len(matrix) > 2 * _PANEL and matrix.shape[1] < _PANEL / 8:  # by panels that fit the cache
        panels = interruptibly(np.array_split(matrix, len(matrix) // _PANEL))
        return triangular_factor(np.vstack([np.linalg.qr(one, mode="r") for one in panels]))
    return np.linalg.qr(matrix, mode="r") if matrix.size else np.zeros((0, matrix.shape[1]))


def gram_factor(gram: Array) -> Array:
    """A triangular R with R^T R = gram, also if gram is singular or its columns differ in scale."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    unit = np.where(scale > 0, scale, 1.0)
    scaled = gram / unit / unit[:, None]
    np.fill_diagonal(scaled, 1)
    if gram.size and (cholesky := dpotrf(scaled))[1] == 0:
        return cholesky[0] * scale
    values, vectors = np.linalg.eigh(scaled)
    return triangular_factor(np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale)


def by_parts(function: Callable[[Array], Array], block: Array) -> Array:
    """A real linear map of a block that may be complex."""
    if block.dtype.kind != "c":
        return function(block)
    return function(block.real) + 1j * function(block.imag)


def with_rounding_error(linear: Callable[[Array], Array], block: Array) -> tuple[Array, Array]:
    """The image and a sample of its error. A factor that is no power of two rounds all anew."""
    image = linear(block)
    return image, image - linear(0.7 * block) / 0.7


def transposed(stack: Array) -> Array:
    """The transpose of a matrix, or of each in a stack."""
    return stack.swapaxes(-1, -2)


def adjoint(stack: Array) -> Array:
    """The conjugate transpose, which of a real stack is a view."""
    return stack.swapaxes(-1, -2).conj()


def double(dtype: Any) -> type:
    """The type in which pdse holds such numbers."""
    return complex if np.dtype(dtype).kind == "c" else float


def mixed(weights: Array, stack: Array) -> Array:
    """A combination of the stack's matrices for each row of weights, with little overhead."""
    flat = stack.reshape(len(stack), math.prod(stack.shape[1:]))
    return (weights @ flat).reshape(*weights.shape[:-1], *stack.shape[1:])


def symmetric_part(stack: Array) -> Array:
    half = stack / 2
    return half + adjoint(half)


def mirrored(matrix: Array) -> Array:
    """The symmetric matrix with this upper triangle."""
    return np.triu(matrix) + np.triu(matrix, 1).T


def equilibrated(core: Array) -> tuple[Array, Array, Array]:
    """l, C and r, with core = diag(l) C diag(r) and an entry of about 1 in each row and column."""
    left, right = np.ones(len(core)), np.ones(core.shape[1])
    for _ in range(RUIZ_SWEEPS):
        rows, columns = (
            np.ldexp(1.0, np.frexp(np.abs(core).max(axis=axis, initial=0))[1] // 2)
            for axis in (1, 0)
        )
        core, left, right = core / rows[:, None] / columns, left * rows, right * columns
    return left * core.any(axis=1), core, right * core.any(axis=0)


def canonical_csr(matrix: Sparse) -> Sparse:
    """CSR in double precision, with sorted and summed entries. It shares what it can."""
    # The type comes first: duplicates summed as small integers would wrap around.
    if matrix.dtype != (kind := double(matrix.dtype)):
        entries = sp.coo_array(matrix)
        matrix = sp.coo_array((entries.data.astype(kind), entries.coords), shape=entries.shape)
    if matrix.format == "coo" and np.all(matrix.row[1:] >= matrix.row[:-1]):  # then copy nothing
        starts = np.searchsorted(matrix.row, np.arange(matrix.shape[0] + 1, dtype=matrix.row.dtype))
        indptr = starts.astype(matrix.col.dtype) if matrix.nnz < 2**31 else starts
        matrix = sp.csr_array((matrix.data, matrix.col, indptr), shape=matrix.shape)
    matrix = matrix.tocsr() if isinstance(matrix, sp.sparray) else sp.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def bandwidth(starts: Array, columns: Array, first_row: int = 0) -> int:
    """max |i - j| over the entries of CSR rows whose columns are sorted."""
    rows = np.flatnonzero(np.diff(starts))
    ends = columns[starts[rows]], columns[starts[rows + 1] - 1]
    return max(int(np.abs(end - rows - first_row).max(initial=0)) for end in ends)


def is_symmetric(matrix: Array) -> bool:
    """Whether the matrix equals its transpose, to rounding."""
    return norm(matrix - matrix.T) <= 32 * EPS * norm(matrix)


def numerical_ranks(stack: Array, rtol: float) -> Array:
    """For each matrix, how many singular values exceed rtol times its largest."""
    if stack.size == 0:
        return np.zeros(len(stack), int)
    values = np.linalg.svd(stack, compute_uv=False)
    return np.count_nonzero(values > rtol * values[:, :1], axis=1)


def eigenvalues(matrix: Array) -> Array:
    """Real ones, at less cost, if the matrix is symmetric to rounding."""
    return np.linalg.eigvalsh(matrix) if is_symmetric(matrix) else np.linalg.eigvals(matrix)


def with_no_digit(estimates: Array) -> Array:
    """What has grown from rounding errors may be any multiple of the true X."""
    return np.where(estimates > NO_DIGIT, np.inf, estimates)
