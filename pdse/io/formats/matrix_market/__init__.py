"""Matrix Market files."""

from __future__ import annotations

import itertools
import re

import numpy as np
import scipy.sparse as sp

from ....base.limits import require_memory
from ....errors import InputError
from ..file import File
from ..lines import decode, lines_of
from ..stored import Stored, Variables, mirrored
from .entries import read_entries
from .header import read_header, words_by_line

NAME, IS_SLICED = "Matrix Market", False


def recognises(head: bytes) -> bool:
    return bool(re.match(r"\s*%+\s*matrixmarket", decode(head), re.I))


def _read(file: File) -> Stored:
    header = read_header(lines_of(file.chunks()))
    file.use.check(header.shape)
    if not file.is_compressed and 2 * header.count > (size := len(file.content())):
        raise InputError(
            f"it is cut short: line {header.line} promises {header.count:,} entries, more than its "
            f"{size:,} bytes can hold"
        )
    require_memory(f"reading the {header.count:,} entries of line {header.line}", 48 * header.count)
    indices, values = read_entries(file, header)

    if not header.indices and not header.sign:
        return Stored(values.reshape(header.shape, order="F"))
    if not header.indices:
        upper = np.zeros(header.shape, values.dtype)
        upper[np.triu_indices(len(upper), header.sign < 0)] = values
        if header.is_hermitian and upper.diagonal().imag.any():
            raise InputError("a Hermitian matrix has an imaginary part on its diagonal")
        image = np.triu(upper.conj() if header.is_hermitian else upper, 1)
        return Stored(upper.T + header.sign * image)
    rows, columns = indices if header.indices == 2 else (indices[0], 0 * indices[0])
    entries = sp.coo_array((values, (rows, columns)), shape=header.shape)

    def place(entry: int) -> str:
        lines = words_by_line(lines_of(file.chunks()))  # the sizes come first
        return f"line {next(itertools.islice(lines, 1 + entry, None))[0]}"

    return Stored(
        mirrored(entries, header.sign, place, header.is_hermitian) if header.sign else entries
    )


def variables(file: File) -> Variables:
    return {"": lambda: _read(file)}
