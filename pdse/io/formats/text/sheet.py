"""From lines of text to a grid: its separator, the lines above its rows, and its columns' numbers.

The rows are the lines that have numbers or times in the same columns as most lines do.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ....base.arrays import Array
from ....base.limits import MAX_TITLE_LINES
from ....errors import InputError
from ..lines import WORD_BYTES, Line, require_text_memory
from ..numerals import check_last_number, real_or_complex
from .cells import BLANKS, ERROR, NUMERALS, VALUES, Kind, kind_of, split

_COMMENT = re.compile(rf"\s*(%|(?!{ERROR})#|```)")
_GAPS = re.compile(r"(?<=[\d.]) ([-+]) ([\d.][-+\d.eE]*) ?(?=(?:[ij]|im)\b)")
_GROUP_SPACE = re.compile(r"(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d))")
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\x1a": ""})
_PLAIN |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width ASCII
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t]) ?"(?:[^"]|"")*$')
_MISCUT = re.compile(r"[-+\d.,;eE\s]+$|%[,;]")
_SAMPLED, _SAMPLED_CHARACTERS = 200, 2**16  # chosen: the lines that show a table's form
_MOST_LINES_IN_A_CELL = 20


def _cleaned(lines: Iterable[Line]) -> Iterator[Line]:
    """With plain signs and spaces, each quoted cell on one line, and no lines of separators."""
    remaining = iter(lines)
    for line, text in remaining:
        if '"' in text and not _COMMENT.match(text):
            for _ in range(_MOST_LINES_IN_A_CELL):
                if text.count('"') % 2 == 0 or not _OPEN_QUOTE.search(text):
                    break
                text = text.replace("\n", " ") + next(remaining, (0, '"'))[1]
        if not text.isascii() or "\x1a" in text:
            text = _GROUP_SPACE.sub("'", text).translate(_PLAIN)
        if " + " in text or " - " in text:  # 1 + 2i is one number, as MATLAB and Julia write it
            text = _GAPS.sub(r"\1\2", text)
        if text.strip(' \t\n,;"') or text.strip() == '""':  # which is an only cell that is missing
            yield line, text


def shape_of(cells: Sequence[str]) -> tuple[int, ...]:
    """The columns that hold a number or a time."""
    if (rest := cells[_SAMPLED:]) and all(rest) and not "".join(rest).strip("0123456789.e+-"):
        return *shape_of(cells[:_SAMPLED]), *range(_SAMPLED, len(cells))  # checked when read
    return tuple(at for at, cell in enumerate(cells) if kind_of(cell) in VALUES)


def _sample(lines: Sequence[Line]) -> list[Line]:
    """The last lines, where no titles are."""
    sizes = itertools.accumulate(len(text) for _, text in lines[: -_SAMPLED - 1 : -1])
    return list(lines[-max(sum(size < _SAMPLED_CHARACTERS for size in sizes), 3) :])


def _usual_shape(rows: Sequence[list[str]], has_sizes: bool) -> tuple[int, ...]:
    """Of equally common ones the widest, or the last where a line of sizes may come first."""
    counts = Counter(filter(None, map(shape_of, reversed(rows))))
    return max(counts, key=lambda one: (counts[one], 0 if has_sizes else len(one)), default=())


def _fitting(rows: Sequence[list[str]], has_sizes: bool) -> int:
    """How many have the usual shape, with nothing beside it that a wrong separator would leave."""
    shape = _usual_shape(rows, has_sizes)

    def is_miscut(row: list[str]) -> bool:
        others = row if len(row) > len(shape) else ()
        return any(kind_of(cell) is Kind.DOUBTFUL and _MISCUT.match(cell) for cell in others)

    return sum(bool(shape) and shape_of(row) == shape and not is_miscut(row) for row in rows)


def _separator(sample: list[Line], has_columns: bool, has_sizes: bool) -> str:
    """The one with which most lines agree. Semicolons and tabs come before what numbers hold."""
    texts = [text for _, text in sample if re.search(r"\d", text)] or [""]
    marks = [mark for mark in ";\t," if any(mark in text for text in texts)]
    rows = {mark: [split(text, mark) for text in texts] for mark in [*marks, BLANKS]}
    if "," in rows:  # between commas, a space does not group a number's digits
        rows[","] = [[re.sub(r"(?<=\d) (?=\d)", "  ", cell) for cell in row] for row in rows[","]]
    scores = {mark: _fitting(cells, has_sizes) for mark, cells in rows.items()}
    if scores.get(";") and 2 * sum(";" in text for text in texts) > len(texts):
        return ";"
    is_grid = scores.get("\t") and len({text.count("\t") for text in texts}) == 1
    if is_grid and Kind.DOUBTFUL not in (kind_of(cell) for row in rows["\t"] for cell in row):
        return "\t"  # even if it has empty cells, which blanks would close
    best = max(scores, key=scores.__getitem__)
    if best not in (",", BLANKS) or not 0 < scores.get(",", 0) <= scores[BLANKS]:
        return best
    return _comma_or_blanks(sample, has_columns)


def _comma_or_blanks(sample: list[Line], has_columns: bool) -> str:
    """For lines that read as well with a decimal comma, as 1,5 does."""
    titles = [text for _, text in sample if not shape_of(split(text, BLANKS))]
    rows = [row for row in sample if shape_of(split(row[1], BLANKS))]
    if has_columns or (titles and re.search(r",(?! )", titles[-1])):
        return ","
    texts = [text for _, text in rows]
    if any(re.search(r',0\d|^\s*-0,|"', text) for text in texts) or not all(
        "," in text for text in texts[:-1]
    ):
        return BLANKS
    line, text = next(row for row in rows if "," in row[1])
    raise InputError(
        f"line {line}: {text.strip()[:40]!r} is ambiguous: the comma may separate two columns, or "
        "be a decimal comma. Separate columns by semicolons, tabs or spaces, or write points."
    )


@dataclass(frozen=True)
class Sheet:
    titles: list[Line]  # the lines above the rows
    rows: list[Line]
    comments: list[Line]
    separator: str
    columns: tuple[int, ...]  # those that hold numbers or times

    @classmethod
    def of(cls, given: Iterable[Line], has_columns: bool, has_sizes: bool = False) -> Sheet:
        """`has_columns` if it is known to have several; `has_sizes` if those may stand above."""
        lines, comments = list[Line](), list[Line]()
        for one in _cleaned(given):
            is_comment = not one[1][0].isdigit() and _COMMENT.match(one[1])
            (comments if is_comment else lines).append(one)
        if not any(re.search(r"\d", text) for _, text in _sample(lines)):  # labels such as #1
            lines = sorted(lines + [one for one in comments if re.match(r"\s*#\d", one[1])])
            comments = sorted(set(comments) - set(lines))
        sample = _sample(lines)
        separator = _separator(sample, has_columns, has_sizes)
        columns = _usual_shape([split(text, separator) for _, text in sample], has_sizes)
        is_a_sentence = separator == BLANKS and len(lines) == 1 and columns[:1] > (1,)
        if not columns or is_a_sentence:
            raise InputError(_why_no_rows(sample, separator))
        for first, (_, text) in enumerate(lines[: MAX_TITLE_LINES + 1]):
            if shape_of(split(text, separator)) == columns:
                return cls(lines[:first], lines[first:], comments, separator, columns)
        raise InputError(f"it is text, but its first {MAX_TITLE_LINES:,} lines hold no rows")

    def cells(self, line: Line) -> list[str]:
        return split(line[1], self.separator)

    @functools.cached_property
    def first_rows(self) -> list[list[str]]:
        """Enough of them to show how the numbers are spelled."""
        return list(map(self.cells, _sample(self.rows[:_SAMPLED][::-1])[::-1]))

    @functools.cached_property
    def _by_columns(self) -> list[tuple[str, ...]]:
        """All cells."""
        require_text_memory(WORD_BYTES * len(self.rows) * len(self.first_rows[0]))
        return list(itertools.zip_longest(*map(self.cells, self.rows), fillvalue=""))

    @functools.cached_property
    def _records(self) -> list[Array] | None:
        """All columns, if the rows are equally long and each number is as C writes it."""
        separator = None if self.separator == BLANKS else self.separator
        texts = [text for _, text in self.rows]
        with suppress(ValueError):
            return list(np.loadtxt(texts, float, None, separator, ndmin=2).T)
        kinds = [kind_of(cell) for cell in self.first_rows[0]]
        fields = np.dtype([("", float if kind is Kind.NUMBER else object) for kind in kinds])
        try:
            records = np.loadtxt(texts, fields, None, separator, quotechar='"', ndmin=1)
        except ValueError:
            return None
        return [records[name] for name in fields.names or ()]

    @property
    def is_plain(self) -> bool:
        """Whether every cell is such a number."""
        return self._records is not None and not self.other_columns

    @functools.cached_property
    def other_columns(self) -> dict[int, list[str]]:
        """The cells of those that hold no numbers: labels and times."""
        if self._records is None:
            kinds = dict(enumerate(map(kind_of, self.first_rows[0])))
            columns = enumerate(self._by_columns)
            return {at: list(one) for at, one in columns if kinds.get(at) is not Kind.NUMBER}
        others = ((at, one) for at, one in enumerate(self._records) if one.dtype == object)
        return {at: [cell.strip() for cell in one] for at, one in others}

    def _refuse(self, row: int, column: int) -> NoReturn:
        line, cells = self.rows[row][0], self.cells(self.rows[row])
        if column < len(cells) and cells[column]:
            raise InputError(f"line {line}: {cells[column][:40]!r} is not a real number")
        raise InputError(
            f"line {line} has {len(shape_of(cells))} numbers, but line {self.rows[0][0]} has "
            f"{len(self.columns)}: column {column + 1} is empty. Fill it in."
        )

    def _decimal_mark(self, cells: Iterable[str]) -> tuple[list[str], str]:
        """Those with which all the numbers can be read, and the first number that has a mark."""
        marks, example = [".", ","], ""
        for cell in cells:
            if "." in cell or "," in cell:
                example, is_local = example or cell, "," in cell or cell.count(".") > 1
                marks = [
                    mark
                    for mark in marks
                    if NUMERALS[mark].fullmatch(cell) or (mark == "." and not is_local)
                ]
                if len(marks) < 2:
                    break
        return marks if example else ["."], example

    def _chosen_mark(self, columns: Sequence[int], may_doubt: bool) -> str:
        def numbers(rows: Iterable[Sequence[str]]) -> Iterator[str]:
            cells = (row[at] for row in rows for at in columns if at < len(row))
            return (cell for cell in cells if kind_of(cell) is Kind.NUMBER)

        marks, example = self._decimal_mark(numbers(self.first_rows))
        if len(marks) == 2 or not (example or self._records):
            marks, example = self._decimal_mark(numbers(zip(*self._by_columns, strict=True)))
        if len(marks) < 2:
            return marks[0] if marks else "."  # a number that fits neither is refused later
        cells = list(numbers(zip(*self._by_columns, strict=True)))
        mark, is_mixed = "." if "." in example else ",", {".", ","} <= set("".join(cells))
        # A program's points are decimal ones. So is what a spreadsheet's separator goes with.
        is_of_a_sheet = self.separator != BLANKS or len(self.first_rows[0]) == 1
        is_of_a_sheet &= bool(self.titles) or any(re.search(r"\.\d\d0", cell) for cell in cells)
        is_usual = {",": mark == ".", ";": mark == ","}.get(
            self.separator, mark == "." and not is_of_a_sheet
        )
        if may_doubt and (is_mixed or not is_usual):
            raise InputError(
                f"{example!r} is ambiguous: {example.replace(',', '.')}, or "
                f"{example.replace(mark, '')} with a separator of thousands. PATH:table reads the "
                "first; for the second, save the numbers without that separator."
            )
        return mark

    def _column(self, at: int, mark: str) -> Array:
        if mark == "." and self._records is not None and self._records[at].dtype == float:
            return self._records[at]
        cells, values = self._by_columns[at], list[complex]()
        if not re.search(r"[^-+\d.eE ]" if mark == "." else r"[^-+\d,eE ]", " ".join(cells)):
            try:
                return np.array([cell.replace(",", ".") for cell in cells], float)
            except ValueError:
                pass  # slowly, but with more spellings and the line at fault
        for row, ((line, _), cell) in enumerate(zip(self.rows, cells, strict=True)):
            if kind_of(cell) is not Kind.NUMBER:
                self._refuse(row, at)
            if numeral := NUMERALS[mark].fullmatch(cell):
                cell = cell.replace(numeral["group"] or " ", "").replace(",", ".")
            elif "," in cell or (mark == "," and "." in cell):
                raise InputError(
                    f"line {line}: {cell!r} is ambiguous, since the table's numbers have both "
                    "decimal points and decimal commas"
                )
            values.append(real_or_complex(cell, line))
        return np.array(values)

    def numbers(self, columns: Sequence[int], may_doubt: bool = False) -> Array:
        """Those of these columns."""
        mark = self._chosen_mark(columns, may_doubt)
        matrix = np.array([self._column(at, mark) for at in columns]).T
        if not self.rows[-1][1].endswith(("\n", '"')):
            last = [cells[at] for cells in map(self.cells, self.rows[-20:]) for at in columns]
            if self.rows[-1][1].endswith(last[-1]):
                check_last_number(last)
        return matrix


def _why_no_rows(sample: list[Line], separator: str) -> str:
    for line, text in reversed(sample[1:] or sample):
        for cell in split(text, separator):
            if kind_of(cell) in (Kind.DOUBTFUL, Kind.MISSING):
                return f"line {line}: {cell[:40]!r} is not a real number, and no row has any"
    return "it is text, but no line holds a row of numbers"
