"""The banner and the line of sizes."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ....errors import InputError
from ..lines import Line
from ..numerals import integer
from ..stored import check_shape

_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern", "complex")


@dataclass(frozen=True)
class Header:
    shape: tuple[int, int]
    count: int  # of entries
    indices: int  # on each line
    values: int  # on each line: 0 for a pattern, and 2 for complex entries
    is_hermitian: bool
    sign: int  # of the mirror image; 0 if there is none
    line: int


def words_by_line(lines: Iterable[Line]) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that is neither blank nor a comment."""
    for line, content in lines:
        if words := content.partition("%")[0].split():
            yield line, words


def read_header(lines: Iterator[Line]) -> Header:
    line, first = next(lines)
    banner = first.lstrip().lstrip("%").lower().split()[1:]
    known = (("matrix", "vector"), ("coordinate", "array"), _FIELDS, tuple(_SIGNS))
    for word, choices in itertools.zip_longest(banner[:4], known):
        if word not in choices:
            raise InputError(
                f"line {line}: the banner needs one of {', '.join(choices)}, not {word}"
            )
    is_vector, is_sparse, sign = banner[0] == "vector", banner[1] == "coordinate", _SIGNS[banner[3]]
    if banner[2] == "pattern" and not is_sparse:
        raise InputError(f"line {line}: an array cannot be a pattern")
    line, words = next(words_by_line(lines), (line + 1, []))
    if len(words) != (expected := 2 - is_vector + is_sparse):
        raise InputError(f"line {line}: the sizes should be {expected} integers, not {len(words)}")
    sizes = [integer(word, line) for word in words]
    rows, columns = sizes[0], 1 if is_vector else sizes[1]
    check_shape((rows, columns))
    if sign and rows != columns:
        raise InputError(f"line {line}: it is declared {banner[3]}, but is not square")
    count = sizes[-1] if is_sparse else rows * (rows + sign) // 2 if sign else rows * columns
    if count < 0:
        raise InputError(f"line {line}: the number of entries is negative")
    indices = (2 - is_vector) * is_sparse
    values = {"pattern": 0, "complex": 2}.get(banner[2], 1)
    is_hermitian = banner[2:4] == ["complex", "hermitian"]
    return Header((rows, columns), count, indices, values, is_hermitian, sign, line)
