"""Reading PATH[:VARIABLE][^T][*FACTOR] into rows that are spread over the ranks."""

from __future__ import annotations

import logging
import math
import os
import re
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from ..base.arrays import Matrix
from ..errors import InputError, PdseWarning
from ..linalg.convert import is_complex
from ..linalg.operator import require_index_range, to_petsc
from ..parallel.rows import Rows, even_layout, own_rows
from ..parallel.runtime import Comm, start_petsc
from ..parallel.team import Team
from . import formats
from .formats.file import Use
from .formats.stored import Stored

log = logging.getLogger("pdse")

_SUFFIX = re.compile(r"(?s)(.+)(?:\^T|\*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))")


@dataclass(frozen=True)
class Spec:
    text: str
    path: str
    variable: str | None = None  # in an archive, MEMBER[:VARIABLE]
    is_transposed: bool = False
    factor: float = 1.0

    @classmethod
    def parse(cls, spec: str | os.PathLike[str]) -> Spec:
        """A file whose own name has a colon or such a suffix wins."""
        if not isinstance(spec, str | os.PathLike):
            raise InputError(
                f"a matrix file is named as PATH[:VARIABLE][^T][*FACTOR], not {spec!r}"
            )
        text = rest = os.fspath(spec)
        is_transposed, factor = False, 1.0
        while not os.path.exists(rest) and (suffix := _SUFFIX.fullmatch(rest)):
            rest, factor = suffix[1], factor * float(suffix[2] or 1)
            is_transposed ^= suffix[2] is None
        if not math.isfinite(factor):
            raise InputError(f"{text}: the factor is too large for a double")
        ends = [len(rest), *(at for at in reversed(range(len(rest))) if rest[at] == ":")]
        end = next((at for at in ends if os.path.exists(rest[:at])), ends[:2][-1])
        variable = rest[end + 1 :] if end < len(rest) else None
        return cls(text, rest[:end], variable, is_transposed, factor)

    def opened(self, use: Use | None = None) -> AbstractContextManager[formats.Contents]:
        if use and use.thin_axis is not None and self.is_transposed:
            use = replace(use, thin_axis=1 - use.thin_axis)
        return formats.opened(self.path, self.text, self.variable, use)

    def within(self, contents: formats.Contents) -> Stored:
        stored = contents.read()
        return stored.transposed() if self.is_transposed else stored

    def scaled(self, matrix: Matrix) -> Matrix:
        return matrix if self.factor == 1 else self.factor * matrix

    def doubts(self, stored: Stored) -> list[str]:
        return [f"{self.text}: {doubt}" for doubt in stored.doubts]


def _read_whole(spec: Spec, use: Use) -> Matrix:
    """The matrix, or None if every rank can read its own part."""
    with spec.opened(use) as contents:
        stored = spec.within(contents)
        use.check(stored.shape)
        require_index_range("a {:,} x {:,} matrix".format(*stored.shape), max(stored.shape))
        whole = None if contents.is_sliced else stored.rows(slice(0, stored.shape[0]))
    for doubt in spec.doubts(stored):
        log.warning("%s", doubt)
        warnings.warn(doubt, PdseWarning, stacklevel=4)
    return whole


def _read_slices(spec: Spec, team: Team) -> Rows:
    with team.together(), spec.opened() as contents:
        stored = spec.within(contents)
        is_by_columns = stored.is_sparse and stored.is_flipped
        stored = stored.transposed() if is_by_columns else stored
        layout = even_layout(stored.shape[0], team.size)
        rows = Rows(team, layout, stored.rows(own_rows(team, layout)))
    return rows.transposed() if is_by_columns else rows


def read_rows(text: str | os.PathLike[str], team: Team, use: Use | None = None) -> Rows:
    start_petsc(team.comm)
    with team.together():
        spec = Spec.parse(text)
        team.require_equal({"the name of a matrix file": spec.text})
        whole = _read_whole(spec, use or Use()) if team.is_root else None
        size, nothing = team.broadcast((0, None) if whole is None else (whole.shape[0], whole[:0]))
        if nothing is None:
            rows = _read_slices(spec, team)
        else:
            on_root = Rows(
                team, even_layout(size, team.size, range(1)), whole if team.is_root else nothing
            )
            rows = on_root.moved(even_layout(size, team.size))
        return replace(rows, local=spec.scaled(rows.local), origin=spec.text)


def read_matrix(spec: str | os.PathLike[str], comm: Comm = None) -> Matrix:
    """The matrix PATH[:VARIABLE][^T][*FACTOR] as a distributed PETSc.Mat. Collective.

    The format is recognised by the content: Matrix Market, MATLAB, Octave, PETSc, .npy, .npz, HDF5,
    JLD2, Harwell-Boeing, or text, which PATH:triplets reads as lines of i j v. If the file could
    mean another matrix, rank 0 warns. PETSc is real, so a complex matrix comes as a SciPy or NumPy
    matrix that is whole on every rank.

    Example: `pdse.read_matrix("rail.mat:C^T")`.
    """
    team = Team(comm)
    with team.together():
        rows = read_rows(spec, team)
        return rows.whole() if is_complex(rows) else to_petsc(rows, may_share=True)
