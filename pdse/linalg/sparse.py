"""Products of an AIJ matrix with blocks, by _sparse.c and on PETSc's own arrays.

PETSc multiplies four columns at a time at most, and by the transpose only one.
"""

from __future__ import annotations

import ctypes
import math

import numpy as np
import scipy.sparse as sp

from ..base import compiled
from ..base.arrays import Array, bandwidth
from ..parallel.halo import Halo
from ..parallel.petsc import Mat, PETSc, aij_parts
from ..parallel.team import Team

_TILE = 256  # as in _sparse.c


def library() -> ctypes.CDLL | None:
    return compiled.kernel(__file__)


class BlockProducts:
    """For as long as the matrix keeps its pattern. Every method is collective."""

    def __init__(self, team: Team, layout: Array, matrix: Mat) -> None:
        self._own, others, wanted = aij_parts(matrix)
        starts, columns, _ = self._own
        band = _TILE * math.ceil(bandwidth(starts, columns) / _TILE)
        self._ring = max(2 ** (2 * band).bit_length(), _TILE)
        addresses = [one.ctypes.data for one in self._own]
        self._struct = np.array([len(starts) - 1, band, self._ring - 1, *addresses], np.uintp)
        self._halo = Halo(team, layout, wanted) if team.size > 1 else None
        # The rows with entries in other ranks' columns, which are few.
        self._border = np.flatnonzero(np.diff(others[0]))
        cuts = np.append(others[0][:1], others[0][self._border + 1])
        self._across = sp.csr_array((others[2], others[1], cuts), (len(self._border), len(wanted)))
        self._across.data = others[2]  # PETSc's own array, whose values may change

    @staticmethod
    def serve(team: Team, matrix: Mat) -> bool:
        is_plain = matrix.getType() in ("seqaij", "mpiaij") and PETSc.IntType is np.int32
        return not team.any(not (is_plain and library()))

    def multiply(self, block: Array, transpose: bool, out: Array) -> Array:
        """Both are Fortran-ordered, and may be the same."""
        halo, width = self._halo, block.shape[1]
        if halo:
            across = self._across
            extra = across.T @ block[self._border] if transpose else across @ halo.fetch(block)
        work = compiled.aligned(min(2 * width, 8) * min(len(block) + _TILE, self._ring))
        compiled.call(library(), "pdse_multiply", self._struct, transpose, width, block, out, work)
        if halo and transpose:
            halo.add_back(extra, out)
        elif halo:
            out[self._border] += extra
        return out

    def recur(self, scales: Array, shift: float, now: Array, before: Array, out: Array) -> None:
        """out = (diag(scales) A + shift) now - before, in one pass."""
        fetched = self._halo.fetch(now) if self._halo else None
        arguments = scales, ctypes.c_double(shift), now.shape[1], now, before, out
        compiled.call(library(), "pdse_recur", self._struct, *arguments)
        if fetched is not None:
            out[self._border] += scales[self._border, None] * (self._across @ fetched)
