"""Octave's text format, which its `save` writes by default."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array
from ...errors import InputError
from .file import File, Use
from .lines import WORD_BYTES, Line, decode, held_whole, lines_of, require_text_memory
from .numerals import integer, number
from .stored import Stored, Variables, check_shape
from .text.triplets import Layout, matrix_of

NAME, IS_SLICED = "Octave text", False

_KEY = re.compile(r"[#%] (\w+): (.*)")


@dataclass
class _Item:
    line: int
    keys: dict[str, str]
    rows: list[Line] = field(default_factory=list)

    def size(self, key: str) -> int:
        if key not in self.keys:
            raise InputError(f"line {self.line}: it is cut short, or its header lacks # {key}")
        check_shape((size := integer(self.keys[key], self.line),))
        return size

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keys:
            line, text = self.rows[0]
            return tuple(integer(word, line) for word in text.split())
        return (self.size("rows"), self.size("columns")) if "rows" in self.keys else (1, 1)

    def numbers(self, count: int) -> Array:
        """A complex one is (re,im)."""
        rows = self.rows["ndims" in self.keys :]
        found = sum(len(text.split()) for _, text in rows)
        if found != count or (rows and not rows[-1][1].endswith("\n")):
            raise InputError(
                f"line {self.line}: it is cut short or damaged: {count} numbers are due"
            )
        require_text_memory(WORD_BYTES * count)
        words = ((word, line) for line, text in rows for word in text.split())
        parts = ([number(x, line) for x in word.strip("()").split(",", 1)] for word, line in words)
        return np.array([complex(*pair) if pair[1:] else pair[0] for pair in parts])


def recognises(head: bytes) -> bool:
    start = r"^[#%] name: .*\s+[#%] type: "
    return bool(re.search(start, decode(head[:1000]), re.M))


def no_matrix(kind: str) -> InputError:
    hint = "; full() makes one" * ("range" in kind or "permutation" in kind)
    return InputError(f"it is an Octave {kind}, not a matrix{hint}")


def _matrix(item: _Item, use: Use) -> Stored:
    kind = item.keys.get("type", "").removeprefix("global ")
    if not re.search("matrix|scalar$|bool$", kind) or "permutation" in kind:
        raise no_matrix(kind or "header")
    use.check(shape := item.shape)
    if "sparse" in kind:
        table = item.numbers(3 * item.size("nnz")).reshape(-1, 3)
        return Stored(matrix_of(table, [line for line, _ in item.rows], Layout(1, *shape)))
    if "diagonal" in kind:
        return Stored(sp.diags_array(item.numbers(min(shape)), shape=shape, format="coo"))
    order = "F" if "ndims" in item.keys else "C"
    return Stored(item.numbers(math.prod(shape)).reshape(shape, order=order))  # type: ignore[call-overload]


def _named(item: _Item, later: Iterator[_Item], prefix: str, use: Use) -> Variables:
    """The items of a struct or a cell array follow it, as do those that a function captured."""
    name, kind = prefix + item.keys["name"], item.keys.get("type", "")
    has_items = (
        "struct" in kind or kind == "class" or ("function" in kind and "length" in item.keys)
    )
    count = item.size("length") if has_items else 0
    found: Variables = {}
    for _, inner in zip(
        range(math.prod(item.shape) if "cell" in kind else count), later, strict=False
    ):
        found |= _named(inner, later, f"{name}.", use)
    return found if "scalar struct" in kind else {name: functools.partial(_matrix, item, use)}


def variables(file: File) -> Variables:
    items = list[_Item]()
    for line, text in lines_of(held_whole(file.chunks())):
        key = _KEY.match(text)
        if key and key[1] == "name":
            items.append(_Item(line, {}))
        if key and items:
            items[-1].keys.setdefault(key[1], key[2].strip())
        elif items and text[0] not in "#%":
            (item := items[-1]).rows.append((line, text))
            if len(item.rows) == 1 and file.variable in (None, item.keys["name"]):
                file.use.check(item.shape)  # before the way past it
    found, remaining = Variables(), iter(items)
    for item in remaining:
        found |= _named(item, remaining, "", file.use)
    return found
