"""PETSc's options database: the user's settings first, then our defaults, all for one solve."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .runtime import PETSc
from .team import Team


def options_under(prefix: str) -> dict[str, str]:
    everything = PETSc.Options().getAll()
    return {name: value for name, value in everything.items() if name.startswith(prefix)}


@contextmanager
def options(prefix: str, values: Mapping[str, Any], override: bool) -> Iterator[None]:
    """Put options into the database, and leave it afterwards as it was."""
    database, before = PETSc.Options(), options_under(prefix)
    added = {prefix + name: value for name, value in values.items()}
    added = {name: value for name, value in added.items() if override or name not in before}
    try:
        for name, value in added.items():
            database.setValue(name, value)
        yield
    finally:
        for name in added:
            database.delValue(name)
            if name in before:
                database.setValue(name, before[name] or None)


def warning_of_unused(team: Team, names: list[str]) -> list[str]:
    """A message if PETSc has read some of the named options on no rank."""
    database = PETSc.Options()
    used = team.max([database.used(name) for name in names])
    unused = ", ".join(f"-{name}" for name, count in zip(names, used, strict=True) if not count)
    return [f"nothing used the PETSc options {unused}; check their spelling"] if unused else []
