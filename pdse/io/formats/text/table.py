"""A dense matrix, or the samples of a signal, one row to a line. docs/files.md has the rule.

A table with two sensible readings is refused, unless only one has the shape that the caller needs.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ....base.arrays import Array
from ....errors import InputError
from ..file import Use
from ..lines import Line
from ..stored import Stored
from . import header
from .cells import BLANKS, NUMERALS, VALUES, Kind, kind_of
from .clock import seconds_of
from .header import INDEX_TITLE, TIME_TITLE, TOTAL, are_totals, counts
from .sheet import Sheet, shape_of

_BY_HYPRE = re.compile(r"-?\d\.\d{14}e[-+]\d+")


@dataclass(frozen=True)
class _Table:
    """The sheet's columns of numbers that are still taken for data."""

    sheet: Sheet
    headers: list[list[str]]
    columns: list[int]
    matrix: Array
    notes: tuple[str, ...] = ()  # of what has been left out

    def titles(self, at: int) -> list[str]:
        return [cells[self.columns[at]] for cells in self.headers if self.columns[at] < len(cells)]

    @property
    def words(self) -> list[list[str]]:
        """The first rows as they are spelled."""
        return [[row[at] for at in self.columns] for row in self.sheet.first_rows]

    def without_column(self, at: int, note: str | None = None) -> _Table:
        notes = (f"column {self.columns[at] + 1} {note}, and is left out",) if note else ()
        columns, matrix = np.delete(self.columns, at).tolist(), np.delete(self.matrix, at, axis=1)
        return replace(self, columns=columns, matrix=matrix, notes=self.notes + notes)

    def without_first_row(self) -> _Table:
        return replace(
            self, sheet=replace(self.sheet, rows=self.sheet.rows[1:]), matrix=self.matrix[1:]
        )


def _either(use: Use, table: _Table, other: _Table | None, doubt: str) -> _Table:
    """The one reading whose shape serves."""
    serves = use.fits(table.matrix.shape), other is not None and use.fits(other.matrix.shape)
    if serves == (True, False) or (serves[0] and other is None):
        return table
    if other is not None and serves == (False, True):
        return other
    raise InputError(f"{doubt}; PATH:table reads it as it stands.")


def _is_whole(word: str) -> bool:
    return word.lstrip("+-").isdecimal()


def _require_labels(sheet: Sheet, headers: list[list[str]], may_doubt: bool) -> None:
    """Every other column must hold words, or have neither a title nor a cell."""
    for at, cells in sheet.other_columns.items():
        if at in sheet.columns:
            continue
        kinds, title = (
            set(map(kind_of, set(cells))),
            "".join("".join(h[at : at + 1]) for h in headers),
        )
        if kinds & set(VALUES):
            row = next(row for row, cell in enumerate(cells) if kind_of(cell) in VALUES)
            other = next(filter(None, (cell for cell in cells if kind_of(cell) not in VALUES)), "")
            if may_doubt or not other:
                raise InputError(
                    f"line {sheet.rows[row][0]} has {cells[row]!r} in column {at + 1}, where "
                    + (
                        f"others have words such as {other[:40]!r}"
                        if other
                        else "others have nothing"
                    )
                    + ". Complete a column of numbers, or give each label a letter."
                )
        elif Kind.DOUBTFUL in kinds and Kind.WORD not in kinds and may_doubt:
            example = next(cell for cell in cells if kind_of(cell) is Kind.DOUBTFUL)
            raise InputError(
                f"column {at + 1} is ambiguous: {example[:40]!r} is not a real number, but may "
                "stand for one, or be a label. Write plain numbers; PATH:table leaves labels out."
            )
        elif kinds <= {Kind.EMPTY, Kind.MISSING} and (title or Kind.MISSING in kinds) and may_doubt:
            raise InputError(
                f"column {at + 1}{f' ({title[:40]})' * bool(title)} is ambiguous: its numbers are "
                "missing, or it is no part of the table. Fill it in; PATH:table leaves it out."
            )


def _without_totals(table: _Table, totals: Sheet | None, use: Use) -> _Table:
    matrix, line = table.matrix, (totals or table.sheet).rows[-1][0]
    doubt = f"line {line} is ambiguous: a row, or the columns' totals. Delete totals"
    if totals:
        summed = [at for at in shape_of(totals.first_rows[0]) if at in table.columns]
        parts = matrix[:, [table.columns.index(at) for at in summed]]
        # The rows' own numbers and times have no total.
        if summed and not are_totals(parts[:, -1:], totals.numbers(summed[-1:])[0]):
            raise InputError(f"{doubt}; PATH:table reads it as a row.")
        table = replace(table, notes=(f"line {line} holds the columns' totals, and is left out",))
    elif header.has_labels(table.sheet) and matrix[:-1].size > 3 and len(matrix) > 2:
        if matrix[-1].any() and are_totals(matrix[:-1], matrix[-1]):
            table = _either(use, table, replace(table, matrix=matrix[:-1]), doubt)
    if len(table.columns) > 2 and any(map(TOTAL.fullmatch, table.titles(-1))):
        rest = table.matrix[:, :-1].T
        if any(are_totals(rest[first:], table.matrix[:, -1]) for first in (0, 1)):
            return table.without_column(len(rest), "holds the rows' totals")
    return table


def _without_numeric_header(table: _Table, use: Use) -> _Table:
    """A first row of sizes, or of the columns' numbers, is spelled unlike the other rows."""
    (first, *others), (rows, width) = table.words, table.matrix.shape
    if table.headers or rows < 2 or not all(map(str.isdecimal, first)):
        return table
    line, indices = table.sheet.rows[0][0], table.matrix[1:, 0].real
    is_range = width == 2 and np.array_equal(
        indices, np.arange(int(first[0]), int(first[0]) + rows - 1)
    )
    is_range = is_range and int(first[1]) == indices[-1] and not use.span
    if is_range and all(_BY_HYPRE.fullmatch(row[1]) for row in others):  # of one of its vectors
        if indices[0] > 1:
            raise InputError(f"line {line} is hypre's, for one rank's rows; write it from one rank")
        return table.without_first_row().without_column(0)
    is_numbering = counts(first) and (first[0] == "0" or width > 1)
    stands_out = not any(_is_whole(word) for row in others for word in row)
    if header.has_labels(table.sheet):  # such as years
        stands_out |= int(first[0]) > 1000
        is_numbering |= width > 1 and bool(np.all(np.diff(table.matrix[0].real) > 0)) and stands_out
    are_sizes = first == [str(rows - 1), str(width)][:width] and rows * width > 2
    is_header = stands_out and (is_numbering or are_sizes)
    if use.span:  # which often begin with 0 1
        is_header &= bool(indices[0] <= table.matrix[0, 0].real) or any(
            word.endswith(".0") for row in others for word in row
        )
    if not is_header:
        return table
    doubt = (
        f"line {line} is ambiguous: a row, or a header of sizes or column numbers. Start a header "
        "with #"
    )
    return _either(use, table, table.without_first_row(), doubt)


def _marked_index(table: _Table) -> int | None:
    """The column that its title, or R's quotes, mark as the numbers of the rows."""
    sheet, (rows, width) = table.sheet, table.matrix.shape
    if width < 2 or (rows == 1 and table.matrix[0, 0] not in (0, 1)):
        return None
    numbers, titles = [row[0] for row in table.words], table.titles(0)
    if table.columns[0] == 0 and titles and not any(titles) and any(table.titles(1)):
        return 0  # whatever pandas has there
    marked = [at for at in range(width) if any(map(INDEX_TITLE.fullmatch, table.titles(at)))]
    # These could head data too, so they count only first, and over plain integers.
    is_i = titles[:1] in (["i"], ["I"]) and numbers[0] in "01" and counts(numbers)
    is_quoted = sheet.rows[0][1].startswith('"') and sheet.rows[0][1].count('"') == 2
    if table.columns[0] == 0 and (is_i or is_quoted) and all(map(_is_whole, numbers)):
        marked.append(0)
    for at in marked:
        column = table.matrix[:, at].real
        if not np.any(column % 1) and len(np.unique(column)) == rows:
            return at
    return None


def _looks_like_triplets(table: _Table) -> bool:
    matrix, words = table.matrix, table.words
    indices = matrix[:, :2].real
    if matrix.shape[1] != 3 or len(matrix) < 3 or np.any((indices < 0) | (indices % 1 != 0)):
        return False
    is_spelled_so = all(_is_whole(row[0]) and _is_whole(row[1]) for row in words) and not all(
        _is_whole(row[2]) for row in words
    )
    # The first line may hold the sizes, and the last may repeat the last entry's place for that.
    are_distinct = len(np.unique(indices, axis=0)) >= max(len(matrix) - 2, 4)
    is_plain = table.columns == [0, 1, 2] and indices.max() > 1
    return is_plain and (are_distinct or (is_spelled_so and indices.min() > 0))


def _may_number_the_rows(table: _Table) -> bool:
    words, steps = table.words, np.diff(table.matrix[:, 0].real)
    if len(table.columns) < 2 or len(steps) < 2 or not all(_is_whole(row[0]) for row in words):
        return False
    if any(map(TIME_TITLE.fullmatch, table.titles(0))):
        return False
    is_in_label = header.has_labels(table.sheet) and table.sheet.separator == BLANKS  # Node 7
    stands_out = not all(_is_whole(word) for row in words for word in row)
    is_sorted = bool(np.all(steps > 0)) and len(steps) > 3
    return bool(np.all(steps == 1) or (stands_out and (is_sorted or (is_in_label and steps.all()))))


def _as_matrix(table: _Table, use: Use) -> _Table:
    given = table
    while (index := _marked_index(table)) is not None:
        table = table.without_column(index, "numbers the rows")
    has_untitled_index = table is not given and not any(given.titles(0))
    if _looks_like_triplets(given) and not has_untitled_index:
        doubt = "it is ambiguous: three columns, or triplets i j v. For those, write PATH:triplets"
        return _either(use, given, None, doubt)
    if table is given and _may_number_the_rows(table):
        doubt = (
            f"column {table.columns[0] + 1} is ambiguous: it may be data, or number the rows. Give "
            "such numbers the title node"
        )
        return _either(use, table, table.without_column(0), doubt)
    return table


def _after_times(table: _Table, times: Array | None, use: Use) -> _Table:
    """The table of the values, with the times before them."""

    def joined(values: _Table) -> _Table:
        return replace(values, matrix=np.column_stack([np.asarray(times), values.matrix]))

    if len(table.columns) < 2 or len(table.matrix) < 3 or not counts([w[0] for w in table.words]):
        return joined(table)
    doubt = (
        f"column {table.columns[0] + 1} is ambiguous: it may be a signal, or count the rows. Give "
        "such numbers the title id"
    )
    return _either(use, joined(table), joined(table.without_column(0)), doubt)


def _as_samples(table: _Table, times: Array | None, use: Use) -> _Table:
    """With the times first."""
    titled = [
        at for at in range(len(table.columns)) if any(map(TIME_TITLE.fullmatch, table.titles(at)))
    ]
    if (times is not None or titled) and (index := _marked_index(table)) not in (None, *titled):
        assert index is not None
        return _as_samples(table.without_column(index), times, use)
    if len(titled) + (times is not None) > 1:
        raise InputError(
            f"it is ambiguous: column {table.columns[titled[-1]] + 1} holds times by its title, "
            "and so does another. Keep one."
        )
    if times is not None or titled:
        if titled:
            times, table = table.matrix[:, titled[0]], table.without_column(titled[0])
        return _after_times(table, times, use)
    is_index = _marked_index(table) == 0
    may_be_index = len(table.matrix) > 2 and counts([row[0] for row in table.words])
    has_other_times = len(table.columns) > 2 and np.all(np.diff(table.matrix[:, 1].real) >= 0)
    if has_other_times and (is_index or may_be_index):
        doubt = (
            "it is ambiguous: the times may be in the first column, or in the second, after the "
            "rows' numbers. Give them the title t"
        )
        return _either(use, table, table.without_column(0), doubt)
    if is_index and counts([row[0] for row in table.words]):
        raise InputError(
            "the first column is ambiguous: it may hold the times, or only number the rows. Give "
            "the times the title t."
        )
    return table


def _times(sheet: Sheet, columns: list[int], span: tuple[float, float]) -> Array:
    """Of one column, or of a date and a clock time side by side."""
    if len(columns) > 2 or np.ptp(columns) > 1:
        raise InputError(
            f"columns {columns[0] + 1} and {columns[-1] + 1} both hold times; keep one"
        )
    cells = [
        " ".join(parts) for parts in zip(*(sheet.other_columns[at] for at in columns), strict=True)
    ]
    return seconds_of(cells, span)


def _require_no_spaced_thousands(sheet: Sheet) -> None:
    if sheet.separator == BLANKS and len(sheet.columns) > 1:
        texts = [" ".join(row) for row in sheet.first_rows]
        if "," in texts[0] and all(map(NUMERALS[","].fullmatch, texts)):
            raise InputError(
                f"line {sheet.rows[0][0]}: {texts[0]!r} is ambiguous: one number with a space "
                "between its thousands, or several. Remove that space; PATH:table reads several."
            )


def read(lines: Iterable[Line], use: Use, may_doubt: bool) -> Stored:
    """Without doubts, every column of numbers or times is taken, and every line like a row."""
    sheet, totals = Sheet.of(lines, has_columns=use.span is not None), None
    sheet, headers = header.with_header(header.with_commented_rows(sheet, may_doubt))
    if may_doubt:
        _require_no_spaced_thousands(sheet)
        sheet, totals = header.without_totals(sheet)
    others = [at for at in sheet.other_columns if at in sheet.columns]
    clocks = [at for at in others if kind_of(sheet.first_rows[0][at]) is Kind.TIME]
    if not (columns := [at for at in sheet.columns if at not in clocks]):
        raise InputError("it holds times, but no numbers")
    table = _Table(sheet, headers, columns, sheet.numbers(columns, may_doubt))
    _require_labels(sheet, headers, may_doubt)
    times = None
    if clocks and (use.span or not may_doubt):
        times = _times(sheet, clocks, use.span or (0, 0))
    if not may_doubt:
        return Stored(table.matrix if times is None else np.column_stack([times, table.matrix]))
    table = _without_totals(table, totals, use)
    table = table if clocks else _without_numeric_header(table, use)
    table = _as_samples(table, times, use) if use.span else _as_matrix(table, use)
    notes = list(table.notes)
    if clocks and not use.span:
        notes.append(f"column {clocks[0] + 1} holds times, and is left out")
    return Stored(table.matrix, doubts=tuple(f"{note}. PATH:table keeps it." for note in notes))
