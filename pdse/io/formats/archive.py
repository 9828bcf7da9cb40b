"""Zip and tar archives, of which one member is read like any file."""

from __future__ import annotations

import functools
import re
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from ...errors import InputError
from .file import File, require_expandable

_NO_MATRIX = re.compile(r"(^|/)(__MACOSX/|\.[^./][^/]*$|(readme|licen[cs]e)[^/]*$)", re.I)
# Programs whose own files are zip archives, by a member that they all have.
_DOCUMENTS = {
    "[Content_Types].xml": "an Excel or other Office file; save the sheet as CSV",
    "mimetype": "an OpenDocument file; save the sheet as CSV",
    "data.pkl": "a PyTorch file, which holds pickles; save the tensor with numpy.save",
}


def _members(file: File) -> dict[str, Callable[[], Any]] | None:
    """What opens each. None if the file is no archive."""
    found: dict[str, Callable[[], Any]] = {}
    if file.head[257:262] == b"ustar":
        tar = file.resources.enter_context(tarfile.open(fileobj=file.stream(), mode="r:"))  # noqa: SIM115
        for entry in tar:
            require_expandable(entry.offset_data + entry.size)  # before the way past it
            if entry.isfile():
                found[entry.name.removeprefix("./")] = functools.partial(tar.extractfile, entry)
        return found
    if not file.head.startswith(b"PK\x03\x04"):
        return None
    archive = file.resources.enter_context(zipfile.ZipFile(file.stream()))
    for name in archive.namelist():
        if cause := _DOCUMENTS.get(PurePosixPath(name).name):
            raise InputError(f"it is {cause}")
        if not name.endswith("/"):
            found[name] = functools.partial(archive.open, name)
    return found


def unpacked(file: File, selector: str | None) -> tuple[File, str | None]:
    """The member that MEMBER[:VARIABLE] names, and that variable. Any other file stays as it is."""
    if (members := _members(file)) is None:
        return file, selector
    names = [name for name in members if not _NO_MATRIX.search(name)]
    wanted, _, rest = (selector or "").partition(":")
    chosen = [name for name in members if name == wanted] or [
        name for name in members if PurePosixPath(name).name == wanted
    ]
    arrays = [name for name in members if name.endswith(".npy")]
    if arrays and not chosen and file.head.startswith(b"PK"):  # an .npz file
        if not selector and (others := [name for name in names if name not in arrays]):
            file.doubt = (
                f"it is taken for an .npz file. To read another member, write PATH:{others[0]}."
            )
        return file, selector
    if not chosen:  # SuiteSparse names the matrix as its folder, and puts right sides beside it
        main = [path for path in map(PurePosixPath, names) if path.stem == path.parent.name]
        chosen, rest = names if len(names) == 1 else list(map(str, main)), selector or ""
    if len(chosen) != 1:
        choice = f"choose one as PATH:MEMBER from {', '.join(names)}"
        raise InputError(f"the archive holds {len(names)} files" + f"; {choice}" * bool(names))
    return File(file.path, file.resources, file.use, members[chosen[0]]), rest or None
