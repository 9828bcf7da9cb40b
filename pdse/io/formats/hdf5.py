"""HDF5 datasets, groups that hold a sparse matrix, and the files of MATLAB 7.3, Octave and Julia.

Those three store by columns, which HDF5 sees as the rows of the transpose.
"""

from __future__ import annotations

import functools
import os
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ..hdf5_file import open_to_read
from .file import File
from .octave import no_matrix
from .stored import CompressedRows, Stored, Variables

NAME, IS_SLICED = "HDF5, MATLAB 7.3 or JLD2", True

_MAGIC = b"\x89HDF\r\n\x1a\n"
_JULIA = (b"HDF5-based Julia Data Format", b"Julia data file")
_NUMERIC = ("double", "single", "logical", "int", "uint")


def recognises(head: bytes) -> bool:
    return any(head[at : at + 8] == _MAGIC for at in (0, 512, 1024, 2048))


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _property(group: Any, *names: str) -> Any:
    for name in names:
        if name in group.attrs:
            return group.attrs[name]
        if name in group:
            return group[name][()]
    return None


def _compressed(group: Any) -> Stored:
    """As SciPy's users, h5sparse and anndata write it."""
    shape = _property(group, "shape", "h5sparse_shape")
    layout = _text(_property(group, "format", "h5sparse_format", "encoding-type"))[:3]
    if shape is None or layout not in ("csr", "csc"):
        raise InputError(
            "data, indices and indptr are ambiguous without the attributes shape, and format "
            "(csr or csc)"
        )
    rows, columns = map(int, shape if layout == "csr" else shape[::-1])
    parts = (group[name] for name in ("indptr", "indices", "data"))
    return Stored(CompressedRows((rows, columns), *parts), is_flipped=layout == "csc")


def _matlab(item: Any) -> Stored:
    kind = _text(item.attrs.get("MATLAB_class", "cell"))
    if not kind.startswith(_NUMERIC):
        raise InputError(f"it is a MATLAB {kind}, not a matrix")
    if "MATLAB_sparse" in item.attrs:
        shape = len(item["jc"]) - 1, int(item.attrs["MATLAB_sparse"])
        rows, data = item.get("ir", np.zeros(0, int)), item.get("data", np.zeros(0))
        return Stored(CompressedRows(shape, item["jc"], rows, data), is_flipped=True)
    if item.attrs.get("MATLAB_empty"):  # the dataset holds the dimensions
        return Stored(np.broadcast_to(0.0, item[()].tolist()))
    return Stored(item, is_flipped=True)


class _Pairs:
    """A dataset whose last index tells the real part from the imaginary one."""

    dtype = np.dtype(complex)

    def __init__(self, dataset: Any) -> None:
        if dataset.shape[-1:] != (2,):
            raise InputError("it is marked as complex, but its last dimension is not 2")
        self._dataset, self.shape = dataset, dataset.shape[:-1]

    def __getitem__(self, index: Any) -> Any:
        parts = self._dataset[index]
        return parts[..., 0] + 1j * parts[..., 1]


def _is_octave(item: Any) -> bool:
    return "OCTAVE_NEW_FORMAT" in item.attrs and isinstance(item, h5py.Group)


def _octave(group: Any) -> Stored:
    kind, value = _text(group["type"][()]), group["value"]
    if not kind.endswith(("matrix", "scalar", "bool")):
        raise no_matrix(kind)
    if "sparse" in kind:
        shape = int(value["nc"][()]), int(value["nr"][()])
        parts = (np.ravel(value[name]) for name in ("cidx", "ridx", "data"))
        return Stored(CompressedRows(shape, *parts), is_flipped=True)
    if value.ndim == 1:  # an empty one holds its dimensions
        return Stored(np.broadcast_to(0.0, value[()].tolist()))
    return Stored(value, is_flipped=True)


def _by_path(group: Any, name: str) -> Stored:
    doubt = (
        "it is taken as Octave holds it, and not as the dataset does, which is its transpose. "
        f"Write PATH:{name}, and remove any ^T that made up for this."
    )
    return replace(_octave(group), doubts=(doubt,))


def _julia(item: Any) -> Stored:
    if not {"m", "n", "colptr", "rowval", "nzval"} <= set(item.dtype.names or ()):
        return Stored(item, is_flipped=item.ndim == 2)
    fields = item[()]
    pointers, rows, data = (item.file[fields[name]][()] for name in ("colptr", "rowval", "nzval"))
    shape = int(fields["n"]), int(fields["m"])
    return Stored(CompressedRows(shape, pointers - 1, rows - 1, data), is_flipped=True)


def _require_sources(dataset: Any, depth: int = 0) -> None:
    """HDF5 reads a virtual dataset's missing parts as zeros."""
    if not (isinstance(dataset, h5py.Dataset) and dataset.is_virtual):
        return
    own = dataset.file.filename
    for source in dataset.virtual_sources():
        name = own if source.file_name == "." else source.file_name
        places = (name, os.path.basename(name))
        paths = [name, *(os.path.join(os.path.dirname(own), place) for place in places)]
        missing = InputError(
            f"it is a virtual dataset, and its source {source.file_name}:{source.dset_name} is "
            "missing or too small"
        )
        order = paths if os.path.isabs(name) else paths[1:2] + paths[:1]  # HDF5's own
        if depth > 8 or not (path := next(filter(os.path.isfile, order), None)):
            raise missing
        with open_to_read(path) as file:
            found = file.get(source.dset_name)
            if (
                not isinstance(found, h5py.Dataset)
                or found.size < source.vspace.get_select_npoints()
            ):
                raise missing
            _require_sources(found, depth + 1)


def _read(item: Any, head: bytes) -> Stored:
    for part in item.values() if isinstance(item, h5py.Group) else [item]:
        _require_sources(part)
    if head.startswith(b"MATLAB") or "MATLAB_class" in item.attrs:
        return _matlab(item)
    if _is_octave(item):
        return _octave(item)
    if isinstance(item, h5py.Group):
        return _compressed(item)
    if item.attrs.get("complex"):  # PETSc's mark on a last dimension of two
        return Stored(_Pairs(item))
    return _julia(item) if head.startswith(_JULIA) else Stored(item)


def variables(file: File) -> Variables:
    is_matlab, found = file.head.startswith(b"MATLAB"), Variables()
    source = file.stream() if file.is_compressed else file.path
    hidden = ("#", "_types", "_refs", "_creator") if file.head.startswith(_JULIA) else "#"
    seen = set()  # links can form a cycle

    def visit(group: Any, prefix: str) -> None:
        for name in group:
            item = None if name.startswith(hidden) else group.get(name)
            if not isinstance(item, h5py.Dataset | h5py.Group) or item in seen:
                continue
            is_struct = _is_octave(item) and _text(item["type"][()]) == "scalar struct"
            if (
                isinstance(item, h5py.Dataset)
                or _is_sparse(item)
                or (_is_octave(item) and not is_struct)
            ):
                found[prefix + name] = functools.partial(_read, item, file.head)
                if _is_octave(item):
                    found[f":{item.name[1:]}/value"] = functools.partial(
                        _by_path, item, prefix + name
                    )
            else:
                seen.add(item)
                inside = item["value"] if is_struct else item
                visit(inside, prefix + name + ("." if is_matlab or is_struct else "/"))

    root = file.resources.enter_context(open_to_read(source))
    if _is_sparse(root):
        return {"": functools.partial(_read, root, b"")}
    visit(root, "")
    return found


def _is_sparse(group: Any) -> bool:
    is_compressed = all(name in group for name in ("data", "indices", "indptr"))
    return "MATLAB_sparse" in group.attrs or is_compressed
