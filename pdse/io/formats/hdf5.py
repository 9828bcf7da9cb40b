"""HDF5 datasets, groups that hold a sparse matrix, and MATLAB's files of version 7.3."""

from __future__ import annotations

import functools
from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ..hdf5_file import open_to_read
from .file import File
from .stored import CompressedRows, Stored, Variables

NAME, IS_SLICED = "HDF5 or MATLAB 7.3", True

_MAGIC = b"\x89HDF\r\n\x1a\n"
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
    """MATLAB stores by columns, which HDF5 sees as the rows of the transpose."""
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


def _read(item: Any, is_matlab: bool) -> Stored:
    if is_matlab:
        return _matlab(item)
    if isinstance(item, h5py.Group):
        return _compressed(item)
    if item.attrs.get("complex"):  # PETSc's mark on a last dimension of two
        return Stored(_Pairs(item))
    return Stored(item)


def variables(file: File) -> Variables:
    is_matlab, found = file.head.startswith(b"MATLAB"), Variables()
    source = file.stream() if file.is_compressed else file.path
    seen = set()  # links can form a cycle

    def visit(group: Any, prefix: str) -> None:
        for name in group:
            item = None if name.startswith("#") else group.get(name)
            if isinstance(item, h5py.Dataset) or (
                isinstance(item, h5py.Group) and _is_sparse(item)
            ):
                found[prefix + name] = functools.partial(
                    _read, item, is_matlab or "MATLAB_class" in item.attrs
                )
            elif isinstance(item, h5py.Group) and item not in seen:
                seen.add(item)
                visit(item, prefix + name + ("." if is_matlab else "/"))

    root = file.resources.enter_context(open_to_read(source))
    if _is_sparse(root):
        return {"": functools.partial(_compressed, root)}
    visit(root, "")
    return found


def _is_sparse(group: Any) -> bool:
    return "MATLAB_sparse" in group.attrs or all(n in group for n in ("data", "indices", "indptr"))
