"""From lines of text to cells, with the titles, labels and separators that people write."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ....limits import MAX_TITLE_LINES
from ..encoding import WORD_BYTES, Line, require_text_memory
from ..file import Use
from ..numerals import check_last_number, is_number, real_or_complex

_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and no comments.
ERROR = r"N/A|[A-Z/0]{3,7}[!?]"
# Nor does one start inside a cell that more numbers follow, as in Pump #1,2.5 or 10 %,20 %.
_COMMENT = re.compile(rf"(^\s*|\s(?![#%][^\s,;]*[,;\t][-+]?[\d.]))(%|#(?!{ERROR})).*")
_WORD = re.compile(r'[^\s,;"]+')
_LIKE_NUMBER = re.compile(r"\(?[-+]?[\d.]+[-+\d.eEdDijm)]*")
_IN_WORDS = re.compile(r"^\W*[123][Dd]\b|\b\d*(?!nan|inf|im\b)[^\W\d_]{2}", re.I)
_GAPS = re.compile(r"(?<=[\d.]) ([-+]) ([\d.][-+\d.eE]*) ?(?=(?:[ij]|im)\b)")
_START = 200  # chosen: characters, by which a line is told from a title


def split(text: str, separator: str | None, keeps_quotes: bool = False) -> list[str]:
    if '"' not in text:
        return text.split() if separator is None else list(map(str.strip, text.split(separator)))
    hidden = separator or " "  # a quoted field may hold the separator, as a decimal comma
    text = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(hidden, "\0"), text)
    fields = (field.strip().replace("\0", hidden) for field in text.split(separator))
    return [field if keeps_quotes else field.strip('"') for field in fields]


def _starts_with_number(text: str) -> bool:
    first = _WORD.search(text[:_START])
    return bool(first and (is_number(first[0]) or _LIKE_NUMBER.fullmatch(first[0])))


def _is_row(text: str) -> bool:
    return _starts_with_number(text) and not _IN_WORDS.search(text[:_START])


def _cleaned(lines: Iterable[Line], use: Use) -> Iterator[Line]:
    """Without comments and empty cells at the end. Only the last line's end is kept."""
    rows = titles = width = 0
    for line, given in lines:
        text = _COMMENT.sub("", given) if "#" in given or "%" in given else given
        if not (text := text.rstrip(" \t\n,;\xa0\x1a").replace("\u2212", "-")):
            continue
        if rows or any(_is_row(part) for part in re.split(r"[,;\s]", text[:_START], maxsplit=1)):
            # Cells are at least half as many as that, with decimal commas.
            width = width or max(text.count(mark) for mark in ";\t") + 1
            width = width if width > 1 else len(re.findall(r"[\s,][^\s,]", text[: 2**23])) // 2 + 1
            use.check((rows := rows + 1, width))
        elif (titles := titles + 1) > MAX_TITLE_LINES:
            raise InputError(f"it is text, but its first {MAX_TITLE_LINES:,} lines hold no numbers")
        if " + " in text or " - " in text:  # 1 + 2i is one number, as MATLAB and Julia write it
            text = _GAPS.sub(r"\1\2", text)
        yield line, text if given.endswith(text) else text + "\n"


def _separator(rows: list[Line], titles: list[Line], has_columns: bool) -> str | None:
    """The character between the fields, or None for white space."""
    texts = [text for _, text in rows]
    if any(";" in text for text in texts):
        return ";"
    with_comma = [row for row in rows if "," in row[1]]
    if not with_comma:
        return None
    if not all(_DECIMAL_COMMA.fullmatch(word) for text in texts for word in text.split()):
        return ","
    if any(len(text.split()) > 1 for text in texts):
        return None
    if has_columns or (
        titles and len(split(titles[-1][1], ",")) == 2 and " " not in titles[-1][1].strip()
    ):
        return ","
    raise InputError(
        f"line {with_comma[0][0]}: {with_comma[0][1].strip()[:40]!r} is ambiguous: two columns, or "
        "one with a decimal comma. Separate columns by spaces, and write decimal points."
    )


def _why_no_rows(lines: list[Line]) -> str:
    words = {line: _WORD.findall(text[:_START]) for line, text in lines}
    with_numbers = [line for line in words if any(map(is_number, words[line]))]
    if len(with_numbers) < 2:
        return "it is text, but no line starts with a number"
    line = with_numbers[-1]
    if word := next((word for word in words[line][1:] if not is_number(word)), None):
        return f"line {line}: {word!r} is no number, and only a row's first cell may be a label"
    return f"line {lines[-1][0]} is not like the rows above it"


def _without_labels(lines: list[Line]) -> tuple[list[Line], list[Line], str | None]:
    """The titles, the rows and the separator of a table in which each row starts with a name."""
    line, last = lines[-1]
    words = split(last, None)[1:]
    has_commas = bool(words) and all(map(_DECIMAL_COMMA.fullmatch, words)) and "," in words[-1]
    if has_commas and len(words) == 1 and "\t" not in last:
        raise InputError(
            f"line {line} is ambiguous: a label that ends in a number, or a decimal comma. "
            "Separate columns by semicolons or tabs."
        )
    separator = next((mark for mark in ";\t" + "," * (not has_commas) if mark in last), None)
    empty = len(last) - len(last.lstrip(separator or ""))  # columns before the labels
    rests = []
    for _, text in lines:
        label, *rest = split(text.removeprefix(last[:empty]), separator, True)
        label = label.strip('"')
        rests.append((separator or " ").join(rest) + "\n" * text.endswith("\n") if label else "")
    first = next((at for at, rest in enumerate(rests) if _is_row(rest)), None)
    if first is None:
        raise InputError(_why_no_rows(lines))
    rows = [(line, rest) for (line, _), rest in zip(lines[first:], rests[first:], strict=True)]
    return lines[:first], rows, separator


@dataclass(frozen=True)
class Cells:
    titles: list[Line]
    rows: list[Line]  # without any labels that are words
    separator: str | None
    has_labels: bool

    @classmethod
    def of(cls, given: Iterable[Line], use: Use) -> Cells:
        if not (lines := list(_cleaned(given, use))):
            raise InputError("it is text, but no line starts with a number")
        first = next((at for at, (_, text) in enumerate(lines) if _is_row(text)), None)
        if first is None or (first == 0 and _has_numbered_header(lines)):
            return cls(*_without_labels(lines), True)
        first += _is_above_an_index(lines[first : first + 2])
        titles, rows = lines[:first], lines[first:]
        return cls(titles, rows, _separator(rows, titles, use.has_times), False)

    def fields(self, row: int) -> list[str]:
        return split(self.rows[row][1], self.separator)

    def _by_words(self) -> Array:
        require_text_memory(WORD_BYTES * len(self.rows) * len(self.fields(0)))
        fields = [split(text, self.separator) for _, text in self.rows]
        for (line, _), row in zip(self.rows, fields, strict=True):
            if len(row) != len(fields[0]):
                raise InputError(
                    f"line {line} has {len(row)} numbers, but line {self.rows[0][0]} has "
                    f"{len(fields[0])}"
                    + ". If that holds the sizes of triplets i j v, write PATH:triplets"
                    * (len(row) == 3 and row is fields[1])
                )
        if not all(used := [any(column) for column in zip(*fields, strict=True)]):
            fields = [
                [cell for cell, kept in zip(row, used, strict=True) if kept] for row in fields
            ]
        if any("," in field for row in fields for field in row):
            if dotted := [line for line, row in self.rows if "." in row]:
                raise InputError(
                    f"line {dotted[0]}: the numbers are ambiguous: they have both points and commas"
                )
            fields = [[field.replace(",", ".") for field in row] for row in fields]
        pairs = zip(self.rows, fields, strict=True)
        return np.array([[real_or_complex(cell, line) for cell in row] for (line, _), row in pairs])

    def numbers(self) -> Array:
        """Without the empty columns."""
        try:
            texts = [text for _, text in self.rows]
            if not all(text.strip() for text in texts):
                raise ValueError("NumPy would skip a row that has only its label")
            matrix = np.loadtxt(texts, comments=None, delimiter=self.separator, ndmin=2)
        except ValueError:  # slowly, but with more spellings and the line at fault
            matrix = self._by_words()
        if not self.rows[-1][1].endswith(("\n", '"')):
            last = range(max(len(self.rows) - 20, 0), len(self.rows))
            check_last_number([field for row in last for field in self.fields(row) if field])
        return matrix


def _is_above_an_index(lines: list[Line]) -> bool:
    """Whether the first is a header ,0,1 as pandas and R write it, above numbered rows."""
    texts = [text.replace('"', "") for _, text in lines]
    header = re.fullmatch(r"([,;\t])[01](\1\d+)*\s*", texts[0])
    if not (header and texts[1:] and texts[1][0].isdigit()):
        return False
    return texts[0].count(header[1]) == texts[1].count(header[1])


def _has_numbered_header(lines: list[Line]) -> bool:
    """As ,0,1 above rows with names."""
    is_unnamed = lines[0][1].lstrip('"')[:1] in ",;\t"
    return is_unnamed and len(lines) > 1 and not any(_is_row(text) for _, text in lines[1:])
