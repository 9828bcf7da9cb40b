"""The values of the options that are words."""

from __future__ import annotations

from enum import StrEnum, auto


class Krylov(StrEnum):
    AUTO = auto()
    RATIONAL = auto()
    EXTENDED = auto()
    BLOCK = auto()


class Stop(StrEnum):
    INTERVAL = auto()
    OUTPUTS = auto()
