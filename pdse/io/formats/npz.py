"""Archives of numpy.savez and scipy.sparse.save_npz. Nothing is unpickled."""

from __future__ import annotations

import functools
import zipfile

import numpy as np
import scipy.sparse as sp

from ...limits import require_memory
from .file import File
from .npy import read_header
from .stored import Stored, Variables, in_memory

NAME, IS_SLICED = "NumPy or SciPy .npz", False


def recognises(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def variables(file: File) -> Variables:
    archive = file.resources.enter_context(zipfile.ZipFile(file.stream()))
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}

    def check(name: str) -> None:
        require_memory(f"reading {name}", 2 * members[name].file_size)
        with archive.open(members[name]) as stream:
            read_header(stream, members[name].file_size)

    def dense(name: str) -> Stored:
        check(name)
        with archive.open(members[name]) as stream:
            return Stored(np.lib.format.read_array(stream, allow_pickle=False))

    def sparse() -> Stored:
        for name in members:
            check(name)
        return in_memory(sp.load_npz(file.stream()))

    if {"format", "shape", "data"} <= members.keys():
        return {"": sparse}
    return {name: functools.partial(dense, name) for name in members}
