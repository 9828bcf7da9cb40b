"""A result's matrices, norms and entries in other tools' formats. It needs no MPI."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..base.arrays import Array, norms
from ..errors import InputError
from ..io.atomic import output
from ..io.formats.petsc import write_dense
from ..io.results import ResultFile

SUFFIXES = {".mat": "mat", ".npz": "npz", ".mtx": "mtx", ".csv": "csv"} | dict.fromkeys(
    (".petsc", ".bin", ".dat"), "petsc"
)
MESH_KINDS = ("vtu", "vtk", "pvd")
SUFFIXES |= {f".{kind}": kind for kind in MESH_KINDS}
_MAT_LIMIT = 2**31


def _columns(
    result: ResultFile, entries: Sequence[Sequence[int]], times: slice, derived: dict[str, Array]
) -> dict[str, Array]:
    if result.gain_letter and not derived:
        columns = {"t": result.read("gain/t"), "gain_norm": norms(result.read("gain/core"))}
        columns |= {f"{result.gain_letter}_{i}_{j}": result.gain_entry(i, j) for i, j in entries}
    elif result.names_in("reduced") and not derived:
        columns = {"hankel_value": result.read("reduced/hankel_values")}
    else:
        columns = {name: result.read(name) for name in ("t", "norm", "rank")}
        if (bound := result.optional("error_bound")) is not None:
            columns["error_bound"] = bound
        columns |= {f"X_{row}_{column}": result.entry(row, column) for row, column in entries}
    columns = {name: column[times] for name, column in columns.items()}
    for name, stack in derived.items():
        columns |= {
            "_".join([name, *map(str, at)]): stack[:, *at] for at in np.ndindex(stack.shape[1:])
        }
    return real_parts(columns)


def real_parts(columns: dict[str, Array]) -> dict[str, Array]:
    """With NAME_re and NAME_im in place of a complex one."""
    parts = dict[str, Array]()
    for name, values in columns.items():
        is_complex = np.iscomplexobj(values)
        parts |= (
            {f"{name}_re": values.real, f"{name}_im": values.imag} if is_complex else {name: values}
        )
    return parts


def _matrices(result: ResultFile, times: slice) -> dict[str, Any]:
    """What the result was computed for: its gains, its reduced model, or else X."""
    if letter := result.gain_letter:
        return {letter: result.gains(times), "t": result.read("gain/t", times)}
    if saved := result.names_in("reduced"):
        names = ["A", "B", "C", "hankel_values", "D", "V", "W"]
        names += [f"controller_{letter}" for letter in "ABCD"]
        names += [f"N{k + 1}" for k in range(len(saved))]
        found = {x: result.read(f"reduced/{x}") for x in names if f"reduced/{x}" in saved}
        return found | (
            {"dt": np.array([dt])} if (dt := result.about()["settings"].get("dt")) else {}
        )
    return {
        "left": result.read("left"),
        "core": result.read("core", times),
        "right": result.read("right"),
        "t": result.read("t", times),
    }


def _write_table(columns: dict[str, Array], path: Path) -> None:
    text = io.StringIO()
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    with output(path) as file:
        file.write(text.getvalue().encode())


def export(
    result: ResultFile,
    path: Path,
    kind: str,
    times: slice,
    entries: Sequence[Sequence[int]],
    derived: dict[str, Array],
) -> list[Path]:
    """Write some of the output times, or what is `derived` from those. Returns the files."""
    if kind == "csv":
        _write_table(_columns(result, entries, times, derived), path)
        return [path]
    arrays = dict(derived) or _matrices(result, times)
    if kind in ("mat", "npz"):
        if "core" in arrays:
            arrays |= {name: result.read(name, times) for name in ("norm", "rank")}
        arrays |= {name: result.about()[name] for name in ("converged", "residual")}
        if (
            kind == "mat"
            and max(np.asarray(array).nbytes for array in arrays.values()) >= _MAT_LIMIT
        ):
            raise InputError("a .mat file holds 2 GiB a variable; MATLAB's h5read reads the result")
        with output(path) as file:
            if kind == "mat":
                scipy.io.savemat(file, arrays)
            else:
                np.savez(file, **arrays)
        return [path]
    # These formats have matrices only, so those of a stack stand one below the other.
    for name, array in arrays.items():
        arrays[name] = np.vstack(list(array)) if array.ndim != 2 else array
    if kind == "petsc":
        scalar = np.result_type(*arrays.values())  # a build of PETSc reads one type only
        with output(path) as file:
            for array in arrays.values():
                write_dense(file, array.astype(scalar, copy=False))
        return [path]
    paths = [path.with_name(f"{path.stem}_{name}.mtx") for name in arrays]
    for part, array in zip(paths, arrays.values(), strict=True):
        with output(part) as file:
            if array.size:
                scipy.io.mmwrite(file, array, symmetry="general")
            else:  # which SciPy cannot write
                file.write(b"%%%%MatrixMarket matrix array real general\n%d %d\n" % array.shape)
    return paths
