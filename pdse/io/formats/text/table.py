"""A dense matrix, one row to a line. What could mean another matrix is refused, or is a doubt.

A doubt leaves the table as it stands, unless a header says that a column numbers the rows.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ..encoding import Line
from ..file import Use
from ..numerals import is_number
from ..stored import Stored
from .cells import ERROR, Cells, split

_INDEX_TITLE = re.compile(
    r"#|no\.?|nr\.?|(index|id|row|node|dof)([ _]?(number|no\.?|id|index|label|#))?|unnamed: 0",
    re.I,
)
_NO_VALUE = re.compile(rf"#(?:{ERROR})|Err:\d+|NA|N/A|n/a|null|None|NULL")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"(?<![\d.,])\d{1,3}[ \xa0\u202f]\d{3}(?!\d)")
_SAMPLED = 200  # chosen: rows, whose spelling is looked at
_AS_IT_STANDS = "PATH:table reads it as it stands, with no warning"


def _is_whole(word: str) -> bool:
    return word.lstrip("+-").isdigit()


def _check_titles(cells: Cells, width: int) -> None:
    """None may be a row with a faulty cell."""
    for line, text in cells.titles:
        fields = [field for field in split(text, cells.separator) if field][cells.has_labels :]
        if len(fields) != width:
            continue
        numbers = [is_number(field.replace(",", ".")) for field in fields]
        is_missing = all(map(_NO_VALUE.fullmatch, fields))
        if is_missing or (width > 1 and (all(numbers[1:]) or numbers[0]) and not all(numbers)):
            raise InputError(
                f"line {line} is ambiguous: a header, or a row with "
                f"{fields[numbers.index(False)][:40]!r}, which is not a number. Start a header "
                "with # and a space."
            )


def _of_titles(cells: Cells, width: int) -> Iterator[str]:
    """Those that could be a row with a note, or with several faulty cells."""
    for line, text in cells.titles:
        fields = [field for field in split(text, cells.separator) if field][cells.has_labels :]
        words = [word for field in fields for word in field.replace(",", ".").split()]
        has_note = len(words) > width and all(map(is_number, words[:width]))
        is_faulty = len(fields) == width and (
            set(fields) == {"-"}
            or any(is_number(field.replace(",", ".")) and not _is_whole(field) for field in fields)
        )
        if has_note or is_faulty:
            yield (
                f"line {line} is taken for a title, but could be a row. Start a title with # and "
                "a space, and put a note after those"
            )


def _index_column(cells: Cells, words: list[list[str]], matrix: Array) -> int | None:
    """The column that a header, or R's quotes, mark as the numbers of the rows."""
    if cells.has_labels or matrix.shape[1] < 2 or (len(matrix) == 1 and matrix[0, 0] not in (0, 1)):
        return None
    first, second = split(cells.rows[0][1], cells.separator, keeps_quotes=True)[:2]
    marked = [0] if first.startswith('"') and not second.startswith('"') else []
    fields = cells.fields(0)
    for _, text in cells.titles:
        header = split(text, cells.separator)
        if len(header) == len(fields) or (cells.separator and len(header) > len(fields)):
            titles = [title for title, field in zip(header, fields, strict=False) if field]
            marked += [at for at, title in enumerate(titles) if _INDEX_TITLE.fullmatch(title)]
            # These could head data too, so they count only first, and over plain integers.
            counts = matrix[0, 0] in (0, 1) and np.all(np.diff(matrix[:, 0]) == 1)
            is_marked = not titles[0] or (titles[0].lower() == "i" and counts)
            if is_marked and all(_is_whole(row[0]) for row in words):
                marked.append(0)
    for at in marked:
        if not np.any(matrix[:, at].real % 1) and len(np.unique(matrix[:, at])) == len(matrix):
            return at
    return None


def _looks_like_triplets(words: list[list[str]], matrix: Array) -> bool:
    indices = matrix[:, :2].real
    if matrix.shape[1] != 3 or len(matrix) < 3 or np.any((indices < 0) | (indices % 1 != 0)):
        return False
    is_spelled_so = all(_is_whole(row[0]) and _is_whole(row[1]) for row in words) and not all(
        _is_whole(row[2]) for row in words
    )
    # The first line may hold the sizes, and the last may repeat the last entry's place for that.
    are_distinct = len(np.unique(indices, axis=0)) >= max(len(matrix) - 2, 3)
    return indices.max() > 1 and (are_distinct or (is_spelled_so and indices.min() > 0))


def _ends_with_totals(matrix: Array) -> bool:
    rest, last = matrix[:-1], matrix[-1]
    rounding = 1e-3 * np.abs(rest).sum(axis=0)  # a spreadsheet may save only the digits it shows
    return bool(len(rest) > 1 and last.any() and np.all(abs(rest.sum(axis=0) - last) <= rounding))


def _of_first_row(cells: Cells, words: list[list[str]], matrix: Array) -> Iterator[str]:
    rows, columns = matrix.shape
    if rows < 2 or not all(map(str.isdigit, words[0])):
        return
    steps = np.diff(matrix[0].real)
    counts = columns > 1 and np.all(steps == 1)
    stands_out = not any(field.isdigit() for row in words[1:] for field in row)
    if not (stands_out or (cells.has_labels and counts and matrix[0, 0].real > 1)):
        return
    line, sizes = cells.rows[0][0], [str(rows - 1), str(columns)][:columns]
    is_header = words[0] == sizes or (counts and words[0][0] == "0")
    is_sure = columns > 1 and is_header and np.any(matrix != matrix.round())
    text = f"line {line} is ambiguous: a row, or a header of sizes or column numbers"
    if is_sure:
        raise InputError(f"{text}. Start it with # if it is a header, or else write PATH:table.")
    if (rows > 2 and words[0] == sizes) or counts or (cells.has_labels and np.all(steps > 0)):
        yield f"{text}. It is taken for a row; start a header with #"


def _of_separators(cells: Cells, words: list[list[str]]) -> Iterator[str]:
    commas = [field for row in words for field in row if "," in field]
    if commas and all(map(_THOUSANDS.fullmatch, commas)):
        yield (
            f"{commas[0]!r} is ambiguous, and is taken to have a decimal comma. If the comma "
            "separates thousands, save the numbers without it"
        )
    if cells.separator is not None:
        return
    rows = cells.rows[:_SAMPLED]
    for line, text in rows:
        if (grouped := _GROUPED.search(text)) and re.search(r"[\t,\xa0\u202f]", text):
            yield f"line {line}: {grouped[0]!r} is taken for two numbers; one must have no space"
            break
    filled = {tuple(map(bool, split(text.rstrip(), "\t"))) for _, text in rows}
    if len(filled) > 1 and not all(map(all, filled)):
        yield "several tabs are taken for one. If they enclose empty cells, fill those with zeros"


def _doubts(cells: Cells, words: list[list[str]], matrix: Array) -> Iterator[str]:
    yield from _of_first_row(cells, words, matrix)
    if cells.has_labels and _ends_with_totals(matrix):
        yield f"line {cells.rows[-1][0]} seems to hold the columns' totals, but is taken for a row"
    if _looks_like_triplets(words, matrix):
        yield (
            "it looks like triplets i j v, but is taken for a table of three columns. If it holds "
            "triplets, write PATH:triplets"
        )
    elif matrix.shape[1] > 1 and len(matrix) > 2 and all(_is_whole(row[0]) for row in words):
        steps, is_plain = (
            np.diff(matrix[:, 0].real),
            all(_is_whole(x) for row in words for x in row),
        )
        is_in_label = cells.has_labels and cells.separator is None and np.all(steps)  # Node 7
        if np.all(steps == 1) or (
            not is_plain and (is_in_label or (np.all(steps > 0) and len(matrix) > 4))
        ):
            yield (
                "the first column seems to number the rows, but is taken for data. If it is not, "
                "remove it or give it the title node"
            )


def read(lines: Iterable[Line], use: Use, may_doubt: bool) -> Stored:
    cells = Cells.of(lines, use)
    matrix = cells.numbers()
    _check_titles(cells, matrix.shape[1])
    if not may_doubt:
        return Stored(matrix)
    words = [list(filter(None, cells.fields(row))) for row in range(min(len(matrix), _SAMPLED))]
    doubts = [*_of_titles(cells, matrix.shape[1]), *_of_separators(cells, words)]
    if not use.has_times:  # which count upwards like row numbers
        index = _index_column(cells, words, matrix)
        if index is None or _looks_like_triplets(words, matrix):
            doubts += _doubts(cells, words, matrix)
        else:
            doubts.append(f"column {index + 1} seems to number the rows, and is left out")
            matrix = np.delete(matrix, index, axis=1)
    return Stored(matrix, doubts=tuple(f"{doubt}. {_AS_IT_STANDS}." for doubt in doubts))
