"""The commands `info`, `plot` and `export`, which start no MPI and so suit a login node."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import EPS, double
from ..errors import InputError
from ..io import export as exporting
from ..io import formats, results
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


def _matrix_info(spec: Spec) -> str:
    with formats.opened(spec.path, spec.text) as contents:
        rows, refused = [["variable", "shape", "nonzeros", "type", "symmetry"]], []
        if spec.variable is not None or len(contents.variables) <= 1:
            name = spec.variable or next(iter(contents.variables), "") or "-"
            rows.append([name, *_describe(spec.within(contents))])
        else:
            for name, read in contents.variables.items():
                try:
                    rows.append([name or "-", *_describe(read())])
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
                *summary.design_lines(summary.of_design(result.optional)),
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
    from ..plot import draw, save

    target = Path(flags["output"] or flags["picture"] or Path(flags["result"]).with_suffix(".png"))
    with results.open_result(flags["result"]) as result:
        _check_target(result, flags["result"], target)
        figure = draw(result, flags["panels"], flags["entry"], flags["time"])
    save(figure, target)
    print(f"wrote {target}")


def export(flags: dict[str, Any]) -> None:
    target = Path(flags["output"])
    kind = flags["format"] or exporting.SUFFIXES.get(target.suffix.lower())
    if kind is None:
        raise InputError(f"{target}: end it in {', '.join(exporting.SUFFIXES)}, or give --format")
    if flags["entry"] and kind != "csv":
        raise InputError("--entry is for a .csv file")
    with results.open_result(flags["result"]) as result:
        _check_target(result, flags["result"], target)
        index = result.index_of(flags["time"], "gain/t" if result.gain_letter else "t")
        times = slice(None) if flags["time"] is None else slice(index, index + 1)
        written = exporting.export(result, target, kind, times, flags["entry"])
    print("wrote", *written)
