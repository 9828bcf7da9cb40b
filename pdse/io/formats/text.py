"""A dense matrix as text, one row to a line. What could mean two matrices is refused."""

from __future__ import annotations

import re

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .encoding import decode, is_utf16
from .file import File
from .numerals import check_last_number, is_number, real_or_complex
from .stored import Stored, Variables

NAME, IS_SLICED = "text", False

_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and no comments.
_COMMENT = re.compile(r"(^|\s)(%|#(?!N/A|[A-Z/0]{3,7}[!?])).*")
_INDEX_TITLES = ("", "index", "id", "i", "row", "node")

Line = tuple[int, str]


def recognises(head: bytes) -> bool:
    return is_utf16(head) or not re.search(rb"[\x00-\x08\x0e-\x19\x1b-\x1f]", head)


def _split(text: str, separator: str | None) -> list[str]:
    if separator == "," and '"' in text:  # a quoted field may hold a decimal comma
        text = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(",", "\0"), text)
    return [field.strip().strip('"').replace("\0", ",") for field in text.split(separator)]


def _without_gaps(text: str) -> str:
    """1 + 2i is one number, as MATLAB shows it and Julia writes it."""
    return re.sub(r"(?<=[\d.]) ([-+]) (?=[\d.][-+\d.eE]*(?:[ij]|im)\b)", r"\1", text)


def _starts_with_number(text: str) -> bool:
    first = re.split(r'[\s,;"]+', text.lstrip(' \t"'))[0]
    return is_number(first) or bool(re.fullmatch(r"\(?[-+]?[\d.]+[-+\d.eEdDijm)]*", first))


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
        titles and len(_split(titles[-1][1], ",")) == 2 and " " not in titles[-1][1].strip()
    ):
        return ","
    raise InputError(
        f"line {with_comma[0][0]}: {with_comma[0][1][:40]!r} is ambiguous: two columns, or one "
        "with a decimal comma. Separate columns by spaces, and write decimal points."
    )


def _check_titles(titles: list[Line], separator: str | None, matrix: Array) -> None:
    for line, text in titles:
        fields = _split(text, separator)
        if len(fields) != matrix.shape[1]:
            continue
        counts = len(matrix) > 1 and matrix[0, 0] in (0, 1) and np.all(np.diff(matrix[:, 0]) == 1)
        if counts and len(fields) > 1 and fields[0].lower() in _INDEX_TITLES:
            raise InputError(
                f"line {line}: the first column is ambiguous: it seems to number the rows. Remove "
                "it, or remove this header if it is data."
            )
        if len(fields) > 1 and all(is_number(field.replace(",", ".")) for field in fields[1:]):
            raise InputError(
                f"line {line} is ambiguous: a header, or a row that starts with "
                f"{fields[0][:40]!r}, which is not a number. Start a header with #."
            )


def _check_first_row(line: int, fields: list[list[str]], matrix: Array) -> None:
    rows, columns = matrix.shape
    if columns < 2 or not all(map(str.isdigit, fields[0])) or np.all(matrix == matrix.round()):
        return
    if fields[0] in ([str(rows - 1), "2"], [str(at) for at in range(columns)]) and not any(
        field.isdigit() for row in fields[1:] for field in row
    ):
        raise InputError(
            f"line {line} is ambiguous: a row, or a header of sizes or column numbers. Start it "
            "with # if it is a header; write decimal points if it is a row."
        )


def _read(file: File) -> Stored:
    text = decode(file.content().tobytes())
    text = _without_gaps(text) if " + " in text or " - " in text else text
    if re.search(r"^# (type: |name: )", text[:1000], re.M):
        raise InputError("it is in Octave's text format; save it with -v7 instead")
    lines = [
        (line, _COMMENT.sub("", row).rstrip().removesuffix(";").removesuffix(","))
        for line, row in enumerate(text.rstrip("\x1a").replace("\u2212", "-").split("\n"), 1)
        if row.strip(" \t,;\xa0") and not _COMMENT.match(row.lstrip())
    ]
    first = next((at for at, (_, row) in enumerate(lines) if _starts_with_number(row)), None)
    if first is None:
        raise InputError("it is text, but no line starts with a number")
    titles, rows = lines[:first], lines[first:]
    separator = _separator(rows, titles, file.has_times)
    fields = [_split(row, separator) for _, row in rows]
    for (line, _), row in zip(rows, fields, strict=True):
        if len(row) != len(fields[0]):
            raise InputError(
                f"line {line} has {len(row)} numbers, but line {rows[0][0]} has {len(fields[0])}"
            )
    if any("," in field for row in fields for field in row):
        if dotted := [line for line, row in rows if "." in row]:
            raise InputError(
                f"line {dotted[0]}: the numbers are ambiguous: they have both points and commas"
            )
        fields = [[field.replace(",", ".") for field in row] for row in fields]
    matrix = np.array(
        [
            [real_or_complex(field, line) for field in row]
            for (line, _), row in zip(rows, fields, strict=True)
        ]
    )
    _check_titles(titles, separator, matrix)
    if not file.has_times:  # which often starts with the row 0, 1
        _check_first_row(rows[0][0], fields, matrix)
    if text.endswith(fields[-1][-1]):
        check_last_number([field for row in fields[-20:] for field in row])
    return Stored(matrix)


def variables(file: File) -> Variables:
    return {"": lambda: _read(file)}
