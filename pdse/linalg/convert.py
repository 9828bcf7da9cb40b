"""Taking in the user's matrices, whatever their type, without altering them."""

from __future__ import annotations

import os
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..base.arrays import Array, Matrix, canonical_csr, double
from ..errors import InputError
from ..parallel.petsc import Mat, PETSc, Vec, petsc_reason
from ..parallel.rows import Rows, even_layout
from ..parallel.runtime import MPI, Comm, loaded_petsc
from ..parallel.team import Team
from .operator import diagonal_rows, local_csr

_ASSEMBLED_FAMILIES = ("aij", "dense", "sell", "diagonal")  # as in seqaij and mpisbaij
_ASSEMBLED_TYPES = ("is", "hypre", "scalapack", "elemental")


@dataclass(frozen=True)
class Vectors:
    """PETSc's, with one layout, as the columns of a matrix."""

    columns: tuple[Vec, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns[0].getSize(), len(self.columns)


@dataclass(frozen=True)
class Share:
    """What may be this rank's rows of a factor. Only all ranks together can tell."""

    local: Matrix
    layout: Array

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.layout[-1]), self.local.shape[1]


def is_petsc(item: Matrix) -> bool:
    petsc = loaded_petsc()
    return petsc is not None and isinstance(item, petsc.Mat | petsc.Vec)


def is_vec(item: Matrix) -> bool:
    return is_petsc(item) and isinstance(item, PETSc.Vec)


def is_complex(item: object) -> bool:
    """By its type. Anything but a number or a matrix is not."""
    item = item.local if isinstance(item, Rows | Share) else item
    return isinstance(item, complex) or getattr(getattr(item, "dtype", None), "kind", "") == "c"


def is_matrix_free(item: Matrix) -> bool:
    if not is_petsc(item) or is_vec(item):
        return isinstance(item, LinearOperator)
    kind = item.getType()
    if kind == "nest":
        blocks = (item.getNestSubMatrix(*at) for at in np.ndindex(item.getNestSize()))
        return any(block and is_matrix_free(block) for block in blocks)
    return kind not in _ASSEMBLED_TYPES and not any(word in kind for word in _ASSEMBLED_FAMILIES)


def _wrong_type(item: object, name: str) -> InputError:
    kind = type(item)
    way_out = "Pass a SciPy sparse matrix, a NumPy array or a PETSc.Mat."
    if isinstance(item, str | os.PathLike):
        way_out = "Read the file with pdse.read_matrix."
    elif kind.__module__.startswith("pymor."):
        way_out = "Pass its .matrix, or pymor.algorithms.to_matrix.to_matrix of it."
    elif kind.__module__.startswith(("dolfinx.", "dolfin.", "firedrake.")):
        way_out = "Assemble it, and pass the PETSc.Mat that it holds."
    elif kind.__name__ == "Updated":
        way_out = "It can stand only for A or B itself. Join the columns of several."
    elif callable(item):
        way_out = "Wrap a product in a scipy.sparse.linalg.LinearOperator."
    elif isinstance(item, Number):
        way_out = "For a multiple of the identity, scale scipy.sparse.eye_array(n)."
    what = "None" if item is None else f"of type {kind.__name__}"
    return InputError(f"{name} must be a matrix, but is {what}. {way_out}")


def _vectors(items: Sequence[Any], name: str) -> Vectors:
    if not all(map(is_vec, items)):
        raise InputError(f"{name} is a list with PETSc objects, but not of PETSc.Vec alone")
    layouts = [accept(one, name).getOwnershipRanges().tolist() for one in items]
    if other := next((at for at, layout in enumerate(layouts) if layout != layouts[0]), None):
        raise InputError(
            f"{name} is a list of vectors with different layouts: the ranks' rows start at "
            f"{layouts[0]} in the first, and at {layouts[other]} in vector {other}"
        )
    return Vectors(tuple(items))


def accept(item: Matrix, name: str) -> Matrix:
    """The item as something with a two-dimensional shape and numeric entries. Not collective."""
    if isinstance(item, Rows | Vectors | Share):
        return item
    if isinstance(item, list | tuple) and any(map(is_petsc, item)):
        return _vectors(item, name)
    if is_petsc(item):
        if not item or not item.getType():
            raise InputError(f"{name} is a PETSc object that is not set up, or was destroyed")
        return item
    if not (sp.issparse(item) or isinstance(item, LinearOperator)):
        if np.ma.is_masked(item):
            raise InputError(f"{name} has masked entries; fill them in first")
        if type(item).__module__.startswith("pymor."):  # NumPy would take its vectors one by one
            raise _wrong_type(item, name)
        try:
            given, item = item, np.asarray(item)
        except ValueError as error:
            raise InputError(f"{name} is not a matrix: {error}") from error
        if item.ndim == 0:
            raise _wrong_type(given, name)
    if np.dtype(item.dtype).kind not in "biufc" or len(item.shape) not in (1, 2):
        raise InputError(
            f"{name} must be a matrix of numbers (PETSc, SciPy or NumPy), but has dtype "
            f"{item.dtype} and shape {item.shape}"
        )
    return item.reshape((-1, 1)) if len(item.shape) == 1 else item


def shape_of(item: Matrix) -> tuple[int, int]:
    if is_petsc(item):
        return (item.getSize(), 1) if is_vec(item) else item.getSize()
    return item.shape


def comm_of(item: Matrix) -> Comm:
    """The communicator that an input lives on, or None if it is whole on every rank."""
    if isinstance(item, Rows):
        return item.team.comm
    if isinstance(item, Vectors):
        item = item.columns[0]
    elif isinstance(item, list | tuple) and item:
        return comm_of(item[0])
    return item.getComm() if is_petsc(item) and item else None


def widest_comm(items: list[Matrix]) -> Comm:
    """Of those that are distributed, if there are any."""
    comms = [comm for comm in map(comm_of, items) if comm is not None]
    return max(comms, key=lambda comm: comm.size, default=None)


def layout_of(item: Matrix, team: Team) -> Array:
    """The ranks' rows as the user has spread them, or even shares of what is whole."""
    if isinstance(item, Rows):
        return np.array(item.layout, dtype=np.int64)
    item = item.columns[0] if isinstance(item, Vectors) else item
    if is_petsc(item):
        return np.array(item.getOwnershipRanges(), dtype=np.int64)
    return even_layout(item.shape[0], team.size)


def is_spread(item: Matrix, team: Team, name: str) -> bool:
    """Whether the item is spread over the team, rather than whole on each of its ranks."""
    comm = comm_of(item)
    if comm is None:
        return False
    comm = comm if isinstance(item, Rows) else comm.tompi4py()
    if MPI.Comm.Compare(comm, team.comm) in (MPI.IDENT, MPI.CONGRUENT):
        return True
    if comm.size == 1 and not is_matrix_free(item):
        return False
    raise InputError(
        f"{name} lives on another communicator ({comm.size} ranks) than the solve ({team.size})"
    )


def _as_aij(matrix: Mat, resources: ExitStack) -> Mat:
    """PETSc converts a NEST only if its blocks can give their rows, so they are converted first."""

    def owned(item: Mat) -> Mat:
        resources.callback(item.destroy)
        return item

    if matrix.getType() == "nest":
        rows, columns = matrix.getNestSize()
        blocks = [
            [owned(matrix.getNestSubMatrix(i, j)) for j in range(columns)] for i in range(rows)
        ]
        blocks = [[_as_aij(block, resources) if block else None for block in row] for row in blocks]
        places = [list(map(owned, sets)) for sets in matrix.getNestISs()]
        matrix = owned(PETSc.Mat().createNest(blocks, *places, comm=matrix.getComm()))
        matrix.assemble()
    if matrix.getType() in ("seqaij", "mpiaij"):
        return matrix
    return owned(matrix.convert("aij", PETSc.Mat()))


def _petsc_rows(item: Matrix, name: str) -> Matrix:
    if is_vec(item) or isinstance(item, Vectors):
        return np.column_stack([one.array_r for one in getattr(item, "columns", [item])])
    if not item.isAssembled():
        raise InputError(f"{name} is not assembled; call its assemble() first")
    if "dense" in item.getType():
        return np.array(item.getDenseArray(readonly=True))
    try:
        with ExitStack() as resources:
            return local_csr(_as_aij(item, resources))
    except PETSc.Error as error:
        raise InputError(
            f"PETSc cannot give the entries of {name}, of type {item.getType()} "
            f"({petsc_reason(error)}). Assemble it as AIJ, or wrap it in a shell matrix."
        ) from error


def _checksum(matrix: Matrix) -> list[int]:
    parts = (matrix.data, matrix.indices, matrix.indptr) if sp.issparse(matrix) else (matrix,)
    return [zlib.crc32(np.ascontiguousarray(part).ravel()) for part in parts]


def check_finite(matrix: Matrix, name: str, first_row: int = 0) -> None:
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        entries = sp.coo_array(matrix)
        at = np.flatnonzero(~np.isfinite(entries.data))[0]
        kind = "NaN" if np.isnan(entries.data[at]) else "inf"
        raise InputError(
            f"{name} is not finite: it has {kind} in row {first_row + entries.row[at]}, "
            f"column {entries.col[at]} (counted from 0)"
        )


def beside(factor: Matrix, operator: Matrix) -> Matrix:
    """Only beside a distributed matrix can too few rows be taken for a rank's own."""
    if comm_of(factor) is not None or not is_petsc(operator) or operator.getComm().size == 1:
        return factor
    layout = np.array(operator.getOwnershipRanges(), np.int64)
    return factor if layout[-1] in shape_of(factor) else Share(factor, layout)


def _placed(item: Matrix, team: Team, name: str) -> Matrix:
    """Rows, if any rank has only a share."""
    if not team.any(isinstance(item, Share)):
        return item
    layout = next(one for one in team.allgather(getattr(item, "layout", None)) if one is not None)
    local = item.local if isinstance(item, Share) else item
    heights, widths = np.transpose(team.allgather(shape_of(local)))
    if not np.array_equal(heights, np.diff(layout)) or np.ptp(widths):
        found = ", ".join(map("{} x {}".format, heights[:8], widths))
        raise InputError(
            f"{name} has the shapes {found} on the ranks, but needs all {layout[-1]} rows on each, "
            f"or each rank's own: {', '.join(map(str, np.diff(layout)[:8]))}. Leave out any ghosts."
        )
    return Rows(team, layout, local)


def to_rows(item: Matrix, team: Team, name: str) -> Rows:
    """This rank's rows of an accepted matrix that has entries, checked."""
    with team.together():
        item = _placed(item, team, name)
        spread = is_spread(item, team, name)
        team.require_equal({f"whether {name} is distributed": spread})
        if isinstance(item, Rows):
            local, name = item.local, f"{name} ({item.origin})" if item.origin else name
        else:
            local = item if comm_of(item) is None else _petsc_rows(item, name)
        local = (
            canonical_csr(local) if sp.issparse(local) else np.asarray(local, double(local.dtype))
        )
        if spread:
            rows = Rows(team, layout_of(item, team), local)
            check_finite(local, name, rows.start)
            return rows
        check_finite(local, name)
        if team.size > 1:
            team.require_equal({name: _checksum(local)})
        return Rows.of_whole(team, local)


def square_rows(item: Matrix, team: Team, name: str) -> Rows:
    """The same, sparse, of a square matrix, or of the diagonal one that a column stands for."""
    rows = to_rows(item, team, name)
    height, width = rows.shape
    if width == height:
        return rows.sparse()
    return replace(rows, local=diagonal_rows(rows.dense().local[:, 0], rows.start, height))


def to_vec(rows: Rows) -> Matrix:
    """A new PETSc.Vec with the one column of these rows."""
    vector = PETSc.Vec().createMPI((len(rows.local), rows.shape[0]), comm=rows.team.comm)
    vector.array_w[:] = rows.local[:, 0]
    return vector


def is_function(item: object) -> bool:
    """PETSc's and SciPy's operators can be called too."""
    return callable(item) and not (is_petsc(item) or is_matrix_free(item))
