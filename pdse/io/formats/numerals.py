"""Numbers in text files, as C and Fortran write them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...errors import InputError

# Fortran drops the letter from an exponent of three digits.
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[edq]([-+]?\d+)|([-+]\d{3}))?|[-+]?(?:nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)
_SIZE = r"(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan|inf)"
_COMPLEX = re.compile(
    rf"(?P<open>\()?(?:(?P<real>[-+]?{_SIZE})(?=[-+]))?(?P<imaginary>[-+]?{_SIZE})(?:[ij]|im)"
    r"(?P<close>\))?",
    re.IGNORECASE | re.ASCII,
)


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def is_real_or_complex(word: str) -> bool:
    if match := _NUMBER.fullmatch(word):
        return not match[3] or "." in word
    match = _COMPLEX.fullmatch(word)
    return match is not None and bool(match["open"]) == bool(match["close"])


def number(word: str, line: int) -> float:
    match = _NUMBER.fullmatch(word)
    if match is None or (match[3] and "." not in word):
        hint = "; write a decimal point, not a comma" if is_number(word.replace(",", ".")) else ""
        raise InputError(f"line {line}: {word[:40]!r} is not a real number{hint}")
    return float(f"{match[1]}e{match[2] or match[3] or 0}" if match[1] else word)


def real_or_complex(word: str, line: int) -> complex:
    """Also 1+2j, (1+2j) and 1+2i, as NumPy and MATLAB write them."""
    if not (match := _COMPLEX.fullmatch(word)) or bool(match["open"]) != bool(match["close"]):
        return number(word, line)
    return complex(number(match["real"] or "0", line), number(match["imaginary"], line))


def integer(word: str, line: int) -> int:
    if not re.fullmatch(r"[-+]?\d{1,30}", word, re.ASCII):
        raise InputError(f"line {line}: {word[:40]!r} is not an integer")
    return int(word)


def check_last_number(last_words: Sequence[str]) -> None:
    """Without a final line end, only its length can show that the last number was cut."""
    *earlier, last = [len(word.lstrip("+-")) for word in last_words[-20:]]
    if len(earlier) >= 2 and min(earlier) == max(earlier) >= 8 and last < earlier[0]:
        raise InputError(
            f"the last line seems cut short inside the number {last_words[-1]!r}. If it is whole, "
            "end the file with a line end."
        )
