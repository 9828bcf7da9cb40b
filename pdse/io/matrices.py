"""Reading PATH[:VARIABLE][^T] into rows that are spread over the ranks."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace

from ..arrays import Matrix
from ..errors import InputError
from ..linalg.convert import is_complex
from ..linalg.operator import require_index_range, to_petsc
from ..parallel.rows import Rows, even_layout, own_rows
from ..parallel.runtime import Comm, start_petsc
from ..parallel.team import Team
from . import formats
from .formats.stored import Stored


@dataclass(frozen=True)
class Spec:
    text: str
    path: str
    variable: str | None
    is_transposed: bool

    @classmethod
    def parse(cls, spec: str | os.PathLike[str]) -> Spec:
        """A file whose own name has a colon, or ends in ^T, wins."""
        if not isinstance(spec, str | os.PathLike):
            raise InputError(f"a matrix file is named as PATH[:VARIABLE][^T], not {spec!r}")
        text = os.fspath(spec)
        rest = text if os.path.exists(text) else text.removesuffix("^T")
        path, colon, variable = rest.rpartition(":")
        if os.path.exists(rest) or not colon:
            return cls(text, rest, None, rest != text)
        return cls(text, path, variable, rest != text)

    def within(self, contents: formats.Contents) -> Stored:
        stored = contents.choose(self.variable)
        return stored.transposed() if self.is_transposed else stored


def _read_whole(spec: Spec, has_times: bool) -> Matrix:
    """The matrix, or None if every rank can read its own part."""
    with formats.opened(spec.path, spec.text, has_times) as contents:
        stored = spec.within(contents)
        require_index_range("a {:,} x {:,} matrix".format(*stored.shape), max(stored.shape))
        return None if contents.is_sliced else stored.rows(slice(0, stored.shape[0]))


def _read_slices(spec: Spec, team: Team) -> Rows:
    with team.together(), formats.opened(spec.path, spec.text) as contents:
        stored = spec.within(contents)
        is_by_columns = stored.is_sparse and stored.is_flipped
        stored = stored.transposed() if is_by_columns else stored
        layout = even_layout(stored.shape[0], team.size)
        rows = Rows(team, layout, stored.rows(own_rows(team, layout)))
    return rows.transposed() if is_by_columns else rows


def read_rows(text: str | os.PathLike[str], team: Team, has_times: bool = False) -> Rows:
    start_petsc(team.comm)
    with team.together():
        spec = Spec.parse(text)
        team.require_equal({"the name of a matrix file": spec.text})
        whole = _read_whole(spec, has_times) if team.is_root else None
        size, nothing = team.broadcast((0, None) if whole is None else (whole.shape[0], whole[:0]))
        if nothing is None:
            rows = _read_slices(spec, team)
        else:
            on_root = Rows(
                team, even_layout(size, team.size, range(1)), whole if team.is_root else nothing
            )
            rows = on_root.moved(even_layout(size, team.size))
        return replace(rows, origin=spec.text)


def read_matrix(spec: str | os.PathLike[str], comm: Comm = None) -> Matrix:
    """The matrix PATH[:VARIABLE][^T] as a distributed PETSc.Mat, AIJ or dense. Collective.

    The format is recognised by the content: Matrix Market, MATLAB, PETSc binary, .npy, .npz, HDF5,
    Harwell-Boeing, or text. PETSc is real, so a complex matrix comes as a SciPy or NumPy matrix
    that is whole on every rank.

    Example: `pdse.read_matrix("rail.mat:C^T")`.
    """
    team = Team(comm)
    with team.together():
        rows = read_rows(spec, team)
        return rows.whole() if is_complex(rows) else to_petsc(rows, may_share=True)
