"""Archives of numpy.savez and scipy.sparse.save_npz. Nothing is unpickled."""

from __future__ import annotations

import functools
import zipfile
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array
from ...base.limits import require_memory
from .file import File
from .npy import read_header
from .stored import CompressedRows, Stored, Variables, in_memory

NAME, IS_SLICED = "NumPy or SciPy .npz", False

_BY_ROWS = (
    "it does not say whether it is compressed by rows or by columns, and is taken to be by rows. "
    "Write PATH:csr or PATH:csc."
)


def recognises(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def variables(file: File) -> Variables:
    archive = file.resources.enter_context(zipfile.ZipFile(file.stream()))
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}

    def check(name: str) -> None:
        require_memory(f"reading {name}", 2 * members[name].file_size)
        with archive.open(members[name]) as stream:
            file.use.check(read_header(stream, members[name].file_size)[0])

    def array(name: str) -> Array:
        check(name)
        with archive.open(members[name]) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def dense(name: str) -> Stored:
        return Stored(array(name))

    def by_hand(layout: str = "") -> Stored:
        (rows, columns), indptr = map(int, array("shape")), array("indptr")
        is_flipped = layout == "csc" if layout else len(indptr) != rows + 1
        shape = (columns, rows) if is_flipped else (rows, columns)
        stored = Stored(CompressedRows(shape, indptr, array("indices"), array("data")), is_flipped)
        if layout or rows != columns or not ((entries := stored.entries()) != entries.T).nnz:
            return stored
        return replace(stored, doubts=(_BY_ROWS,))

    def sparse() -> Stored:
        for name in members:
            check(name)
        return in_memory(sp.load_npz(file.stream()))

    if {"format", "shape", "data"} <= members.keys():
        return {"": sparse}
    found: Variables = {name: functools.partial(dense, name) for name in members}
    if {"data", "indices", "indptr", "shape"} <= members.keys():
        found |= {way and f":{way}": functools.partial(by_hand, way) for way in ("", "csr", "csc")}
    return found
