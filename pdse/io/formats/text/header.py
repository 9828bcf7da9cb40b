"""Which lines of a table are its rows, and which are its header, its totals or comments.

No line with a row's numbers is left out, unless it can be nothing else.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ....base.arrays import Array
from ....errors import InputError
from ..lines import Line
from .cells import BLANKS, VALUES, Kind, kind_of
from .sheet import Sheet, shape_of

INDEX_TITLE = re.compile(
    r"#|no\.?|nr\.?|unnamed: ?0(\.\d)?|level_0"
    r"|(index|id|row|node|dof|sample|record|scan)([ _]?(number|no\.?|id|index|label|#))?",
    re.I,
)
# T alone may be a temperature, and so may t_wall.
_IN_A_UNIT = r"(\s*[_/(\[]\s*| in )([mun\xb5]?s|sec(ond)?s?|min(utes?)?|h|hours?|d|days?)[)\]]?"
TIME_TITLE = re.compile(
    rf"t|[tT](?i:{_IN_A_UNIT})|(?i:(elapsed[ _]?)?times?|zeit|temps|tiempo|timestamp|elapsed"
    r"|sec(ond)?s)(\s*[_/(\[].*| in .*)?"
)
TOTAL = re.compile(r"((grand )?totale?s?|sum(me|a)?|somme|gesamt(summe)?)\W*", re.I)
_SUMMARY = re.compile(r"(mean|average|avg|mittelwert|moyenne)\W*", re.I)


def counts(words: list[str]) -> bool:
    """Whether they are whole numbers that go up by one."""
    return all(map(str.isdecimal, words)) and bool(np.all(np.diff(list(map(int, words))) == 1))


def has_labels(sheet: Sheet) -> bool:
    return any(cell for row in sheet.first_rows for cell in row[: sheet.columns[0]])


def with_commented_rows(sheet: Sheet, may_doubt: bool) -> Sheet:
    """In a table with labels, a line that starts with # or % may be a row like the others."""
    if not (sheet.comments and has_labels(sheet)):
        return sheet
    rows = [one for one in sheet.comments if shape_of(sheet.cells(one)) == sheet.columns]
    for line, text in rows:
        if may_doubt and not re.match(r"\s*#\d", text):
            raise InputError(
                f"line {line} is ambiguous: a comment, or a row with the label "
                f"{sheet.cells((line, text))[0][:40]!r}. Delete a comment, or quote a label."
            )
    return replace(sheet, rows=sorted(sheet.rows + rows)) if rows else sheet


def _at(cells: list[str], columns: tuple[int, ...]) -> list[str]:
    return [cells[at] if at < len(cells) else "" for at in columns]


def _numbers_its_columns(sheet: Sheet, cells: list[str]) -> bool:
    """As ,0,1 does, where pandas and R write the rows' names below the empty cell."""
    corner, *titles = [cells[0], *filter(None, cells[1:])]
    is_corner = not corner or INDEX_TITLE.fullmatch(corner) or TIME_TITLE.fullmatch(corner)
    has_first = any(row[0] for row in sheet.first_rows)
    is_start = titles[:1] == ["0"] or (titles[:1] == ["1"] and (len(titles) > 1 or corner))
    return bool(is_corner and has_first and is_start and counts(titles))


def _is_header(sheet: Sheet, cells: list[str]) -> bool:
    kinds = set(map(kind_of, _at(cells, sheet.columns[-1:] + sheet.columns[1:])))
    is_worded = kinds == {Kind.WORD} and not shape_of(cells)
    return is_worded or _numbers_its_columns(sheet, cells)


def _require_no_row(sheet: Sheet, title: Line, header: list[str]) -> None:
    """`header` is that above the line, if there is one."""
    cells, is_below_header = sheet.cells(title), bool(header)
    own, found = _at(cells, sheet.columns), shape_of(cells)
    kinds, is_as_wide = set(map(kind_of, own)), len(cells) == len(sheet.first_rows[0])
    if found and len(found) == len(list(filter(None, cells))):
        raise InputError(
            f"line {title[0]} has {len(found)} numbers, but line {sheet.rows[0][0]} has "
            f"{len(sheet.columns)}. Fill in an empty cell, or start a header with #"
            + "; or if it holds the sizes of triplets i j v, write PATH:triplets"
            * (len(sheet.columns) == 3)
            + "."
        )
    has_names = has_labels(sheet) or kind_of(sheet.first_rows[0][0]) is Kind.TIME
    has_names |= any(map(TIME_TITLE.fullmatch, header))
    if is_below_header and has_names and set(cells) <= {"", "-"}:  # units, where there are none
        return
    if sheet.separator == BLANKS and not is_as_wide:  # the words of a title are no cells
        starts_so = bool(found) and (found[0] == 0 or has_labels(sheet) or is_below_header)
        is_row = starts_so and len(found) >= len(sheet.columns)
    else:
        is_row = bool(kinds & set(VALUES)) or (Kind.WORD not in kinds and kinds != {Kind.EMPTY})
        is_row = is_row and not re.match(r"\W*[123][Dd]\b", cells[0])
        # Units and further titles do not end in a number, and a label has its numbers beside it.
        is_row |= is_below_header and any(re.search(r"\s[-+]?\d+[.,]\d+$", cell) for cell in own)
        is_row |= is_below_header and kinds == {Kind.EMPTY} and has_labels(sheet)
    if is_row:
        faulty = next((cell for cell in own + cells if kind_of(cell) not in VALUES), "")
        raise InputError(
            f"line {title[0]} is ambiguous: a header, or a row with "
            f"{f'{faulty[:40]!r}, which is not a number' if faulty else 'an empty cell'}. Mend a "
            "row, or start a header with # and a space."
        )


def with_header(sheet: Sheet) -> tuple[Sheet, list[list[str]]]:
    """The sheet, and the lines that give its columns their titles. Those above are passed over."""
    if (
        len(sheet.rows) > 1
        and has_labels(sheet)
        and _numbers_its_columns(sheet, sheet.first_rows[0])
    ):
        sheet = replace(sheet, titles=[*sheet.titles, sheet.rows[0]], rows=sheet.rows[1:])
    titles, width = list(map(sheet.cells, sheet.titles)), len(sheet.first_rows[0])
    headers = [at for at, cells in enumerate(titles) if _is_header(sheet, cells)]
    for at, title in enumerate(sheet.titles):
        is_all_numbers = len(shape_of(titles[at])) == len(list(filter(None, titles[at]))) > 1
        is_below = bool(headers) and at > headers[0]
        is_suspect = not headers or is_below or (is_all_numbers and at < headers[0])
        if is_suspect and not _numbers_its_columns(sheet, titles[at]):
            _require_no_row(sheet, title, titles[headers[0]] if is_below else [])
    if not titles:  # as numpy.savetxt writes one
        above = [text for line, text in sheet.comments if line < sheet.rows[0][0]][-1:]
        titles = [sheet.cells((0, text.lstrip(" #%"))) for text in above]
        return sheet, [cells for cells in titles if len(cells) == width and not shape_of(cells)]
    fitting = [
        cells
        for cells in titles[headers[0] if headers else 0 :]
        if len(cells) == width or (sheet.separator != BLANKS and len(cells) > sheet.columns[-1])
    ]
    return sheet, fitting


def without_totals(sheet: Sheet) -> tuple[Sheet, Sheet | None]:
    """The last row by itself, if its first cell says that it sums up the others."""
    label = next(filter(None, sheet.cells(sheet.rows[-1])), "")
    if len(sheet.rows) > 2 and _SUMMARY.fullmatch(label):
        raise InputError(
            f"line {sheet.rows[-1][0]} is ambiguous: a row, or a summary of the others. Delete a "
            "summary; PATH:table reads it as a row."
        )
    if len(sheet.rows) < 2 or not TOTAL.fullmatch(label):
        return sheet, None
    return replace(sheet, rows=sheet.rows[:-1]), replace(sheet, rows=sheet.rows[-1:])


def are_totals(rest: Array, last: Array) -> bool:
    rounding = 1e-3 * np.abs(rest).sum(axis=0)  # a spreadsheet may save only the digits it shows
    return bool(np.all(abs(rest.sum(axis=0) - last) <= rounding))
