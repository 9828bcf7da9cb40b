"""The diagonal of X and its leading modes as fields on the user's mesh, for ParaView."""

from __future__ import annotations

import contextlib
import io
import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from ..base.arrays import Array
from ..errors import InputError, PdseError
from ..io.atomic import output
from .derived import Derived
from .formats import real_parts

try:
    import meshio
except ImportError as error:
    raise PdseError("fields on a mesh need meshio: pip install meshio") from error


def _read_mesh(path: str) -> Any:
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file")
    said = io.StringIO()
    try:  # meshio prints its failures, and then exits
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            return meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = " ".join(said.getvalue().split()) or error
        raise InputError(f"{path}: meshio cannot read it as a mesh ({cause})") from error


@dataclass(frozen=True)
class Grid:
    """A mesh, and the place of each row of X on it."""

    path: str
    points: Array
    cells: list[Any]
    on_cells: bool
    components: int  # which are consecutive
    places: Array  # of the rows, among all points' or cells' components
    count: int  # of points or cells

    @classmethod
    def of(cls, path: str, size: int, components: int, dofs: Array | None) -> Grid:
        mesh = _read_mesh(path)
        top = max((block.dim for block in mesh.cells), default=0)
        cells = [block for block in mesh.cells if block.dim == top]  # without the boundary's
        points, elements = len(mesh.points), sum(len(block) for block in cells)
        on_cells = dofs is None and size == components * elements and elements != points
        count = elements if on_cells else points
        if dofs is None and size != components * count:
            several = f"--components {size // points}, or " * (size > points > 0 == size % points)
            raise InputError(
                f"X has {size} rows, but {path} has {points} points and {elements} cells. Give "
                f"{several}--dofs with the place of each row."
            )
        places = np.arange(size) if dofs is None else np.ravel(dofs)
        is_inside = np.isin(places, np.arange(components * count)).all()
        if len(places) != size or len(np.unique(places)) != size or not is_inside:
            raise InputError(
                f"--dofs must hold {size} different indices, one for each row of X, from 0 to "
                f"{components * count - 1}"
            )
        in_space = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])])
        return cls(path, in_space, cells, on_cells, components, places.real.astype(int), count)

    def _field(self, values: Array) -> Any:
        field: Array = np.zeros(self.count * self.components)
        field[self.places] = values
        if self.components > 1:  # ParaView takes three components for a vector
            field = field.reshape(self.count, -1)
            field = np.pad(field, [(0, 0), (0, self.components == 2)])
        return (
            np.split(field, np.cumsum(list(map(len, self.cells)))[:-1]) if self.on_cells else field
        )

    def write(self, path: Path, columns: dict[str, Array], kind: str) -> None:
        fields = {name: self._field(values) for name, values in real_parts(columns).items()}
        data = {"cell_data" if self.on_cells else "point_data": fields}
        with tempfile.TemporaryDirectory() as folder, output(path) as file:
            meshio.Mesh(self.points, self.cells, **data).write(
                scratch := Path(folder, f"mesh.{kind}")
            )
            file.write(scratch.read_bytes())


def _columns(derived: Derived, index: int, modes: int) -> dict[str, Array]:
    X = derived.at(index)
    columns = {"diagonal": X.diagonal()} if X.shape[0] == X.shape[1] else {}
    return columns | {f"mode_{k}": mode for k, mode in enumerate(derived.modes(index, modes).T, 1)}


def write_fields(
    derived: Derived, grid: Grid, path: Path, kind: str, times: dict[int, float], modes: int
) -> list[Path]:
    """Of the last of these output times; or with "pvd", a file for each and their collection."""
    if not modes:
        derived.require_square("a field with no modes")
    if kind != "pvd":
        grid.write(path, _columns(derived, max(times), modes), kind)
        return [path]
    stem = re.sub("[\udc80-\udcff]", "_", path.stem)  # XML cannot hold bytes that are no UTF-8
    parts = {index: path.with_name(f"{stem}_{index:04d}.vtu") for index in times}
    for part in parts.values():
        if part.exists() and part.samefile(grid.path):
            raise InputError(f"cannot write {part}: it is also an input")
    finite = [t for t in times.values() if np.isfinite(t)]
    lines = ['<VTKFile type="Collection"><Collection>']
    for index, part in parts.items():
        grid.write(part, _columns(derived, index, modes), "vtu")
        t = times[index] if np.isfinite(times[index]) else 2 * max(map(abs, finite), default=0) + 1
        lines.append(f'<DataSet timestep="{t!r}" file={quoteattr(part.name)}/>')
    with output(path) as file:
        file.write("\n".join([*lines, "</Collection></VTKFile>\n"]).encode())
    return [path, *parts.values()]
