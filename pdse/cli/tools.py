"""The commands `info`, `plot` and `export`, which start no MPI and so suit a login node."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import EPS, double
from ..base.limits import MAX_FACTOR_COLUMNS
from ..errors import InputError
from ..export import formats as exporting
from ..export.derived import Derived
from ..io import results
from ..io.formats.file import Use
from ..io.formats.stored import Stored
from ..io.matrices import Spec
from . import summary


def _symmetry(entries: Any) -> str:
    if entries.shape[0] != entries.shape[1]:
        return "not square"
    if sp.issparse(entries) and entries.shape[0] > 2 * entries.nnz:  # spare the empty rows' memory
        entries = sp.coo_array(entries)
        used, indices = np.unique(np.ravel(entries.coords), return_inverse=True)
        entries = sp.csr_array((entries.data, indices.reshape(2, -1)), shape=(len(used) + 1,) * 2)
    size = abs(entries).max() if entries.size else 0
    if not np.isfinite(size):
        return "has NaN or inf"
    for name, sign in (("symmetric", 1), ("skew-symmetric", -1)):
        if not size or abs(entries - sign * entries.T).max() <= 4 * EPS * size:
            return name
    if abs(entries - entries.T.conj()).max() <= 4 * EPS * size:
        return "Hermitian"
    return "nonsymmetric"


def _describe(stored: Stored) -> list[str]:
    entries: Any = stored.entries()
    entries = sp.coo_array(entries).astype(double(entries.dtype)) if stored.is_sparse else entries
    nonzeros = entries.count_nonzero() if stored.is_sparse else np.count_nonzero(entries)
    scalar = np.dtype(entries.dtype if stored.array.dtype.names else stored.array.dtype)
    kind = f"{'sparse' if stored.is_sparse else 'dense'} {scalar.name}"
    return ["{} x {}".format(*stored.shape), str(nonzeros), kind, _symmetry(entries)]


def _warn(spec: Spec, stored: Stored) -> None:
    for doubt in spec.doubts(stored):
        print(f"warning: {doubt}", file=sys.stderr)


def _matrix(name: str, use: Use) -> Any:
    spec = Spec.parse(name)
    with spec.opened(use) as contents:
        _warn(spec, stored := spec.within(contents))
        return spec.scaled(stored.rows(slice(0, stored.shape[0])))


def _matrix_info(spec: Spec) -> str:
    with spec.opened() as contents:
        rows, refused = [["variable", "shape", "nonzeros", "type", "symmetry"]], []
        if contents.chosen is not None or len(contents.variables) <= 1:
            name = contents.chosen or next(iter(contents.variables), "") or "-"
            rows.append([name, *_describe(stored := spec.within(contents))])
            _warn(spec, stored)
        else:
            for name, read in contents.variables.items():
                try:
                    rows.append([name or "-", *_describe(stored := read())])
                    _warn(spec, stored)
                except InputError as error:
                    refused.append(f"{name or 'the first'} cannot be used: {error}")
    return "\n".join([f"{spec.path}: {contents.format}", summary.table(rows), *refused])


def _result_info(path: str) -> str:
    with results.open_result(path) as result:
        about = result.about()
        times, ranks, norms = map(result.read, ("t", "rank", "norm"))
        settings = [[f"  {name}", str(value)] for name, value in about["settings"].items()]
        return "\n".join(
            [
                f"{path}: a pdse result; X is {result.rows('left')} x {result.rows('right')}",
                summary.verdict(*(about[name] for name in results.SCALARS)),
                *summary.work(about["reason"], about["stats"]),
                *(f"warning: {message}" for message in about["warnings"]),
                summary.over_time(
                    times, ranks, norms, *map(result.optional, ("error_estimate", "error_bound"))
                ),
                *summary.design_lines(summary.of_design(result.optional, about["settings"])),
                "settings:",
                summary.table(settings),
                "versions: " + ", ".join(map(" ".join, about["versions"].items())),
            ]
        )


def info(flags: dict[str, Any]) -> None:
    path = flags["file"]
    print(_result_info(path) if results.is_result(path) else _matrix_info(Spec.parse(path)))


def _check_target(result: results.ResultFile, source: str, target: Path) -> None:
    if target.exists() and os.path.samefile(source, target):
        raise InputError(f"cannot write {target}: it is the result itself")
    if not result.about()["converged"]:
        print(f"warning: {source} holds a result that is not converged", file=sys.stderr)


def plot(flags: dict[str, Any]) -> None:
    from ..export.plot import draw, save

    target = Path(flags["output"] or flags["picture"] or Path(flags["result"]).with_suffix(".png"))
    with results.open_result(flags["result"]) as result:
        _check_target(result, flags["result"], target)
        figure = draw(result, flags["panels"], flags["entry"], flags["time"])
    save(figure, target)
    print(f"wrote {target}")


def _check_export(flags: dict[str, Any], kind: str) -> None:
    given = {
        name for name, value in flags.items() if value not in (None, []) and value is not False
    }
    is_mesh = kind in exporting.MESH_KINDS
    for fault, is_made in {
        "--observe, --mesh and --dofs each take a file's name": ""
        in (flags["observe"], flags["mesh"], flags["dofs"]),
        "--entry is for a .csv file": "entry" in given and kind != "csv",
        "--factor is for .mat, .npz, .mtx and .petsc": "factor" in given
        and (is_mesh or kind == "csv"),
        "--mesh and a .vtu, .vtk or .pvd file go together": is_mesh != ("mesh" in given),
        "--modes, --components and --dofs need --mesh": not is_mesh
        and given & {"modes", "components", "dofs"},
        "--trace and --observe are no fields on a mesh": is_mesh and given & {"trace", "observe"},
        f"--modes takes 0 to {MAX_FACTOR_COLUMNS:,}": not 0
        <= (flags["modes"] or 0)
        <= MAX_FACTOR_COLUMNS,
        "--components takes 1 to 100": "components" in given
        and not 1 <= flags["components"] <= 100,
    }.items():
        if is_made:
            raise InputError(fault)
    inputs = [
        flags["mesh"],
        *(flags[key] and Spec.parse(flags[key]).path for key in ("observe", "dofs")),
    ]
    for name in filter(None, inputs):
        if all(map(os.path.exists, (name, flags["output"]))) and os.path.samefile(
            name, flags["output"]
        ):
            raise InputError(f"cannot write {name}: it is also an input")


def _export_fields(result: results.ResultFile, kind: str, flags: dict[str, Any]) -> list[Path]:
    from ..export.fields import Grid, write_fields

    dofs = flags["dofs"] and sp.coo_array(_matrix(flags["dofs"], Use())).toarray()
    grid = Grid.of(flags["mesh"], result.rows("left"), flags["components"] or 1, dofs)
    times = dict(enumerate(result.read("t").tolist()))
    if flags["time"] is not None:
        index = result.index_of(flags["time"])
        times = {index: times[index]}
    modes = 3 if flags["modes"] is None else flags["modes"]
    return write_fields(Derived(result), grid, Path(flags["output"]), kind, times, modes)


def _export_arrays(result: results.ResultFile, kind: str, flags: dict[str, Any]) -> list[Path]:
    is_derived = flags["factor"] or flags["trace"] or flags["observe"]
    index = result.index_of(
        flags["time"], "gain/t" if result.gain_letter and not is_derived else "t"
    )
    times = slice(None) if flags["time"] is None else slice(index, index + 1)
    arrays = {}
    if is_derived:
        derived = Derived(result)
        arrays = derived.factors(index) if flags["factor"] else {}
        if flags["trace"]:
            arrays["trace"] = derived.traces(times)
        if flags["observe"]:
            arrays["CXC"] = derived.observed(_matrix(flags["observe"], Use(thin_axis=0)), times)
        is_over_time = flags["trace"] or flags["observe"]
        arrays["t"] = result.read("t", times if is_over_time else slice(index, index + 1))
    return exporting.export(result, Path(flags["output"]), kind, times, flags["entry"], arrays)


def export(flags: dict[str, Any]) -> None:
    target = Path(flags["output"])
    kind = flags["format"] or exporting.SUFFIXES.get(target.suffix.lower())
    if kind is None:
        raise InputError(f"{target}: end it in {', '.join(exporting.SUFFIXES)}, or give --format")
    _check_export(flags, kind)
    with results.open_result(flags["result"]) as result:
        _check_target(result, flags["result"], target)
        written = (_export_fields if flags["mesh"] else _export_arrays)(result, kind, flags)
    print("wrote", *written)
