"""The two sides of X."""

from __future__ import annotations

from enum import IntEnum


class Side(IntEnum):
    """A side of X, with the letters that its matrices have in messages."""

    LEFT = 0
    RIGHT = 1

    @property
    def operator(self) -> str:
        return "AB"[self]

    @property
    def mass(self) -> str:
        return "MN"[self]

    @property
    def source(self) -> str:
        return "EF"[self]

    @property
    def initial(self) -> str:
        return "ZW"[self]

    def coupling(self, index: int) -> str:
        return f"terms: {'NP'[self]}{index + 1}"
