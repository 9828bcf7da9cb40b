"""A sparse matrix as a row, a column and a value for each entry, in any dialect.

Each dialect is rewritten as lines of i j v, and its sizes are taken from wherever it has them.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ....base.arrays import Array
from ....errors import InputError
from ..lines import Line
from ..numerals import check_last_number, is_number, number
from ..stored import Stored, check_shape
from .sheet import Sheet, shape_of

_DEAL_II = re.compile(r"\s*\((\d+),(\d+)\) ")
_PETSC_ROW, _PETSC_ENTRY = re.compile(r"\s*row (\d+):"), re.compile(r"\((\d+), ([^()]*)\)")
# The comments of PETSc's MATLAB viewer, and of MFEM's PrintMatlab.
_SIZES = re.compile(r"^\s*% [Ss]ize (?:= )?(\d+) (\d+)\s*% Non ?[Zz]eros (?:= )?(\d+)", re.M)


@dataclass
class Layout:
    """What a file says of its matrix."""

    base: int | None = None  # the first index
    rows: int | None = None
    columns: int | None = None
    count: int | None = None  # of entries; one more may follow, which marks the sizes
    line: int | None = None  # of sizes that nothing marks as such


def _is_of_deal_ii(head: str) -> bool:
    return any(map(_DEAL_II.match, head.split("\n")[:12]))


def declares_itself(head: str) -> bool:
    lines = head.split("\n")[:12]
    return bool(_SIZES.search(head) or _is_of_deal_ii(head) or any(map(_PETSC_ROW.match, lines)))


def _of_petsc_rows(lines: Iterable[Line], layout: Layout) -> Iterator[Line]:
    layout.base = layout.rows = 0
    for line, text in lines:
        if not (row := _PETSC_ROW.match(text)):
            if layout.rows:
                raise InputError(f"line {line} should start with row {layout.rows}:")
            continue
        rest = text[row.end() :]
        if int(row[1]) != layout.rows or _PETSC_ENTRY.sub("", rest).strip():
            raise InputError(f"line {line} is cut short, or is not row {layout.rows} as (j, v) ...")
        layout.rows += 1
        for column, value in _PETSC_ENTRY.findall(rest):
            yield line, f"{row[1]} {column} {value.replace(' ', '')}\n"


def _is_sorted(places: Array) -> bool:
    """By rows or by columns."""
    orders = (np.lexsort(keys) for keys in (places.T, places.T[::-1]))
    return any(np.all(np.diff(order) == 1) for order in orders)


def _counts_the_entries(first: Array, rest: Array, line: int, doubts: list[str]) -> bool:
    """Whether three whole numbers are m n count. They could be the entry in the last corner."""
    places, count = rest[:, :2].real, int(first[2])
    if count <= 0 or np.any(places > first[:2]):
        return False
    in_corner = np.all(places == first[:2], axis=1)
    has_end_mark = bool(in_corner[-1] and rest[-1, 2] == 0)
    is_no_entry = in_corner.any() or (len(rest) > 1 and _is_sorted(places))
    way_out = "Write sizes as m n alone, and move an entry further down"
    if count in (len(rest), len(rest) - has_end_mark):
        if not is_no_entry:
            doubts.append(f"line {line} is taken for the sizes, but could be an entry. {way_out}.")
        return True
    if is_no_entry:
        raise InputError(
            f"line {line} seems to promise {count:,} entries, but {len(rest):,} follow: it is cut "
            f"short, or the count is wrong. {way_out}."
        )
    doubts.append(f"line {line} is taken for an entry, but could hold the sizes. {way_out}.")
    return False


def _with_no_sizes(sheet: Sheet, table: Array, above: list[Line]) -> tuple[Sheet, Array]:
    if above:
        raise InputError(f"line {above[0][0]} is neither the sizes nor an entry like the others")
    return sheet, table


def _without_sizes(sheet: Sheet, layout: Layout, doubts: list[str]) -> tuple[Sheet, Array]:
    """A first line may hold m n, or m n count, or as hypre's the first and last row and column.

    Returns the other lines, and their numbers.
    """
    above = [one for one in sheet.titles if re.match(r"\s*\d\S*[\s,;]+\d|\s*\d+[,;]\d", one[1])]
    table = sheet.numbers(sheet.columns)
    others, rest, (line, _), first = (
        replace(sheet, rows=sheet.rows[1:]),
        table[1:],
        sheet.rows[0],
        table[0],
    )
    if above:
        words, line = list(filter(None, sheet.cells(above[0]))), above[0][0]
        if above[1:] or layout != Layout() or not all(map(is_number, words)):
            raise InputError(
                f"line {above[-1][0]}: an entry should be a row, a column and a number"
            )
        others, rest, first = sheet, table, np.array([number(word, line) for word in words])
    is_whole = not np.iscomplexobj(first) and all(x.is_integer() for x in first)
    if layout != Layout() or not (len(rest) and rest.shape[1] >= 3 and is_whole):
        return _with_no_sizes(sheet, table, above)
    sizes = list(map(int, first))
    if len(sizes) == 4 and rest.shape[1] == 3:
        if sizes[0] != sizes[2] or sizes[0] > 1:
            raise InputError(
                f"line {line} should be m n, or m n count. If it is hypre's, the file holds one "
                "rank's rows only; write the matrix from a single rank"
            )
        layout.base, sizes = sizes[0], [sizes[1] + 1 - sizes[0], sizes[3] + 1 - sizes[0]]
    elif len(sizes) == 2:
        if sizes[1] == len(rest) > sizes[0] >= rest[:, 1].real.max():
            sizes[1] = sizes[0]
            doubts.append(
                f"line {line} is taken for the size of a square matrix and its count of entries. "
                "If it holds m n, add the count."
            )
    elif len(sizes) != 3 or not _counts_the_entries(first, rest, line, doubts):
        return _with_no_sizes(sheet, table, above)
    layout.rows, layout.columns, layout.line = sizes[0], sizes[1], line
    return others, rest


def _without_row_numbers(sheet: Sheet, table: Array, doubts: list[str]) -> Array:
    """Four columns are i j re im, or i j v as pandas and R write a data frame."""
    if table.shape[1] != 4 or np.any(np.diff(table[:, 0]) != 1) or np.any(table[:, 2].real % 1):
        return table
    if sheet.rows[0][1].startswith('"') or any(not sheet.cells(one)[0] for one in sheet.titles):
        return table[:, 1:]
    doubts.append(
        "its four columns are taken for i j re im. If the first numbers the lines, remove it."
    )
    return table


def matrix_of(table: Array, lines: list[int], layout: Layout) -> sp.coo_array:
    """From the rows i j v, or i j re im. Repeated entries add up."""
    if table.shape[1] not in (3, 4):
        raise InputError(f"line {lines[0]}: an entry should have 3 numbers, not {table.shape[1]}")
    if layout.count is not None and len(table) - layout.count not in (0, 1):
        state = "is cut short" if len(table) < layout.count else "has too many entries"
        raise InputError(f"it {state}: {len(table):,} for a header that says {layout.count:,}")
    indices = table[:, :2].real
    base = int(not np.any(indices == 0)) if layout.base is None else layout.base
    ends = np.array([np.inf if size is None else size for size in (layout.rows, layout.columns)])
    is_valid = (table[:, :2] == np.round(indices)) & (indices >= base) & (indices - base < ends)
    if not is_valid.all():
        row, column = np.argwhere(~is_valid)[0]
        raise InputError(
            f"line {lines[row]}: {np.real_if_close(table[row, column]):g} is no index in range"
            + f"; line {layout.line} is taken for the sizes" * (layout.line is not None)
        )
    shape = tuple(
        map(int, np.where(np.isinf(ends), indices.max(axis=0, initial=0) + 1 - base, ends))
    )
    check_shape(shape)
    values = table[:, 2] + 1j * table[:, 3] if table.shape[1] == 4 else table[:, 2]
    return sp.coo_array((values, (indices.T - base).astype(np.int64)), shape=shape)


def read(lines: Iterable[Line], head: str) -> Stored:
    layout, doubts = Layout(), list[str]()
    if sizes := _SIZES.search(head):
        layout = Layout(1, *map(int, sizes.groups()))
    elif _is_of_deal_ii(head):
        # MATLAB displays a sparse matrix in the same way, but indented and counted from 1.
        layout.base = 0 if re.search(r"^\(\d+,\d+\) \S", head, re.M) else None
        lines = ((line, _DEAL_II.sub(r"\1 \2 ", text)) for line, text in lines)
    elif any(map(_PETSC_ROW.match, head.split("\n"))):  # a zero stands in for an empty matrix
        lines = itertools.chain([(1, "0 0 0\n")], _of_petsc_rows(lines, layout))
    sheet, table = _without_sizes(_sheet(lines), layout, doubts)
    numbers = [line for line, _ in sheet.rows]
    if not sheet.rows[-1][1].endswith("\n"):
        check_last_number([sheet.cells(row)[-1] for row in sheet.rows[-20:]])
    entries = matrix_of(_without_row_numbers(sheet, table, doubts), numbers, layout)
    rows, columns = entries.shape
    if layout.rows is not None and layout.columns is None and rows != columns:
        entries.resize((rows, rows) if rows / 2 < columns < rows else entries.shape)
        doubts.append(
            f"it does not tell its number of columns, which is taken to be {entries.shape[1]} for "
            f"{rows} rows. PETSc's binary format and its MATLAB viewer do."
        )
    if re.search(r"^\s*type: \w*sbaij", head, re.M):
        entries = _symmetric(entries)
    return Stored(entries, doubts=tuple(doubts))


def _symmetric(entries: sp.coo_array) -> sp.coo_array:
    """Of an SBAIJ matrix PETSc prints the upper triangle, and below it some or all of the rest."""
    return sp.coo_array(sp.triu(entries) + sp.triu(entries, 1).T)


def _sheet(lines: Iterable[Line]) -> Sheet:
    sheet = Sheet.of(lines, has_columns=True, has_sizes=True)
    for row in () if sheet.is_plain else sheet.rows:
        cells = sheet.cells(row)
        if not len(shape_of(cells)) == len(list(filter(None, cells))) == len(sheet.columns):
            raise InputError(f"line {row[0]}: an entry should be a row, a column and a number")
    return sheet
