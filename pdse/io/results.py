"""The HDF5 result file, whose layout docs/files.md describes."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..base.arrays import Array, adjoint
from ..base.limits import require_memory
from ..base.reason import Reason
from ..errors import InputError
from ..parallel.rows import Rows
from ..parallel.team import Team
from . import checksums
from .atomic import output
from .hdf5_file import open_to_read

FORMAT_VERSION = 11
# The further arrays with a row for each state, which ranks share as they do a factor's.
SPREAD = ("gain/basis", "gain/whole_basis", "reduced/V", "reduced/W")
SCALARS = ("converged", "iterations", "residual", "time_error")
DOCUMENTS = ("log_norms", "warnings", "settings", "versions", "stats")  # attributes in JSON
_ADDED_IN_2 = {"stats": "null", "reason": ""}  # what format 1 is read as having
_RENAMED_IN_9 = {"left_quadratic": "left_outputs"}
_HISTORY = ("iteration", "left_size", "right_size", "residual", "seconds")


class _Forgiving:
    """A file whose write errors are kept for later, since HDF5 cannot close a file after one."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        def attempt(*arguments: Any) -> Any:
            try:
                return getattr(self._file, name)(*arguments)
            except OSError as error:
                self.failure = self.failure or error
                return 0

        return attempt


@contextmanager
def _new_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    with output(path) as raw:
        forgiving = _Forgiving(raw)
        # The format of HDF5 1.8 has checksums on its metadata, and any reader since 2008 opens it.
        with h5py.File(forgiving, "w", libver=("v108", "v108")) as file:
            yield file
        if forgiving.failure:
            raise forgiving.failure


def _write_array(file: Any, name: str, array: Array) -> None:
    checksums.write(file, name, array.shape, array.dtype, array.__getitem__)


def _write_factor(file: Any, name: str, factor: Rows) -> None:
    """`file` is None on all ranks but the first."""

    def rows_of(stretch: slice) -> Array:
        return factor.rows_on_root(stretch.start, stretch.stop)

    if file is not None:
        checksums.write(file, name, factor.shape, factor.local.dtype, rows_of)
    else:
        for stretch in checksums.stretches(factor.shape):
            rows_of(stretch)


def _write_small(file: Any, small: dict[str, Any]) -> None:
    texts = {name: json.dumps(small[name]) for name in DOCUMENTS}
    texts["reason"] = str(small["reason"] or "")
    file.attrs.update(texts, format_version=FORMAT_VERSION)
    # HDF5 keeps text in a heap that has no checksum, and loops for ever on one that is damaged.
    _write_array(file, "text", np.frombuffer(json.dumps(texts).encode(), np.uint8))
    for name, value in small.items():
        if name in SCALARS:
            file.attrs[name] = int(value) if isinstance(value, bool) else value
        elif name == "history":
            for at, column in enumerate(_HISTORY):
                _write_array(file, f"history/{column}", np.array([row[at] for row in value]))
        elif name not in texts and value is not None:
            _write_array(file, name, value)


def write(path: str | os.PathLike[str], team: Team, contents: dict[str, Any]) -> None:
    """Rank 0 writes, and receives what is spread over the ranks a few megabytes at a time."""
    factors = {name: value for name, value in contents.items() if isinstance(value, Rows)}
    small = {name: value for name, value in contents.items() if name not in factors}
    with team.together(), ExitStack() as stack:
        file = stack.enter_context(_new_file(path)) if team.is_root else None
        if file is not None:
            _write_small(file, small)
        for name, factor in factors.items():
            _write_factor(file, name, factor)
        if file is not None and "right" not in factors:
            for group in (file, file[checksums.GROUP]):
                group["right"] = group["left"]  # a second name, not a copy


class ResultFile:
    """An open result file. It needs no MPI."""

    def __init__(self, file: Any) -> None:
        self._file = file
        count, *widths = file["core"].shape
        found = [file[name].shape[1] for name in ("left", "right", "left_frame", "right_frame")]
        if found != 2 * widths or any(
            file[name].shape != (count,) for name in ("t", "rank", "norm")
        ):
            raise ValueError("the shapes of its datasets do not fit together")
        self._version = int(file.attrs["format_version"])
        self.is_symmetric = bool(file["left"] == file["right"])

    def rows(self, name: str) -> int:
        return int(self._file[name].shape[0])

    def read(self, name: str, rows: slice = slice(None)) -> Array:
        dataset = self._file[name]
        count = len(range(dataset.shape[0])[rows]) * np.prod(dataset.shape[1:], dtype=float)
        require_memory(f"reading {name}", dataset.dtype.itemsize * count)
        return checksums.read(self._file, name, rows) if self._version >= 4 else dataset[rows]

    def about(self) -> dict[str, Any]:
        attributes = self._file.attrs
        texts = json.loads(self.read("text").tobytes()) if self._version >= 4 else dict(attributes)
        if self._version == 1:
            texts |= _ADDED_IN_2
        values = {name: attributes[name].item() for name in SCALARS}
        values["converged"] = bool(values["converged"])
        values["reason"] = Reason(texts["reason"]) if texts["reason"] else None
        return values | {name: json.loads(texts[name]) for name in DOCUMENTS}

    def names_in(self, group: str) -> list[str]:
        """Those of its datasets, if the file has it."""
        return [f"{group}/{name}" for name in self._file.get(f"{checksums.GROUP}/{group}", ())]

    def flow(self) -> dict[str, Array]:
        """The arrays of a dense output, by their present names; none if it has no such output."""
        arrays = {name.removeprefix("flow/"): self.read(name) for name in self.names_in("flow")}
        return {_RENAMED_IN_9.get(name, name): array for name, array in arrays.items()}

    def gains(self, times: slice) -> Array:
        """The stack of K(t), each m x n, or of L(t), each n x m."""
        basis, cores = self.read("gain/basis"), self.read("gain/core", times)
        require_memory("the gains", 8 * len(cores) * len(basis) * cores.shape[2], "Give --time.")
        gains = basis @ cores
        return gains.swapaxes(1, 2) if self.gain_letter == "K" else gains

    def gain_entry(self, row: int, column: int) -> Array:
        """Of K or L, at all times."""
        cores, (state, channel) = (
            self.read("gain/core"),
            (row, column)[:: -1 if self.gain_letter == "K" else 1],
        )
        if not (0 <= state < self.rows("gain/basis") and 0 <= channel < cores.shape[2]):
            raise InputError(f"entry ({row}, {column}) is outside the gain; indices count from 0")
        return cores[:, :, channel] @ self.read("gain/basis", slice(state, state + 1))[0]

    @property
    def gain_letter(self) -> str | None:
        """K for a regulator's result, and L for a filter's."""
        return {"lqr": "K", "kalman": "L"}.get(self.about()["settings"].get("gain"))

    def optional(self, name: str) -> Array | None:
        return self.read(name) if name in self._file else None

    def history(self) -> list[tuple[Any, ...]]:
        return list(zip(*(self.read(f"history/{name}").tolist() for name in _HISTORY), strict=True))

    def entry(self, row: int, column: int) -> Array:
        """X[row, column] at every output time."""
        shape = self.rows("left"), self.rows("right")
        if not (0 <= row < shape[0] and 0 <= column < shape[1]):
            raise InputError(
                f"entry ({row}, {column}) is outside X, which is {shape[0]} x {shape[1]}; "
                "indices count from 0"
            )
        left, right = (
            self.read("left", slice(row, row + 1)),
            self.read("right", slice(column, column + 1)),
        )
        return (left @ self.read("core") @ adjoint(right))[:, 0, 0]

    def index_of(self, time: float | None, among: str = "t") -> int:
        """The index of an output time, given to six digits; by default of the last."""
        times = self.read(among)
        if time is None or time == times[-1]:
            return len(times) - 1
        nearest = int(np.argmin(np.abs(times - time))) if np.isfinite(time) else -1
        if not np.isclose(times[nearest], time, rtol=1e-5, atol=0):
            raise InputError(f"{time:g} is not an output time; the nearest is {times[nearest]:g}")
        return nearest

    def singular_values(self, index: int) -> Array:
        core = self.read("core", slice(index, index + 1))[0]
        small = self.read("left_frame") @ core @ adjoint(self.read("right_frame"))
        return np.linalg.svd(small, compute_uv=False)[: self.read("rank")[index]]


def _has_result_layout(file: Any) -> bool:
    return "format_version" in file.attrs


def is_result(path: str | os.PathLike[str]) -> bool:
    try:
        with open_to_read(path) as file:
            return _has_result_layout(file)
    except (OSError, KeyError, RuntimeError):
        return False


@contextmanager
def open_result(path: str | os.PathLike[str]) -> Iterator[ResultFile]:
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    try:
        with open_to_read(path) as file:
            if not _has_result_layout(file):
                raise InputError(f"{path} is an HDF5 file, but not a pdse result")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, newer than this pdse reads "
                    f"({FORMAT_VERSION}). Upgrade pdse."
                )
            yield ResultFile(file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is not a pdse result, or is damaged: {error}") from error
