"""PETSc's options database, which is global, while what pdse puts there must not be.

A solve's `petsc_options` stand there for that solve, and a KSP's defaults for that KSP's calls.
A solve that starts inside another, from a callback or an operator, sees neither. PETSc
ignores the case of names, so they are compared in lower case.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

from ..parallel.petsc import PETSc, is_option_used
from ..parallel.team import Team

Values: TypeAlias = Mapping[str, str | float | None]


def prefix_of(prefix: str, matrix: str) -> str:
    """That of the solves with the matrix of this name, as pdse_a_ for A."""
    return f"{prefix}{matrix}_".lower()


def options_under(prefix: str) -> dict[str, str]:
    everything = {name.lower(): value for name, value in PETSc.Options().getAll().items()}
    return {name: value for name, value in everything.items() if name.startswith(prefix.lower())}


def _mark_as_used(names: Iterable[str]) -> None:
    for name in names:
        PETSc.Options().hasName(name)


def _named(prefix: str, values: Values) -> Values:
    return {(prefix + name).lower(): value for name, value in values.items()}


class _Insertion:
    """Options by their full names, and the values that they cover up."""

    def __init__(self, values: Values, covered: Mapping[str, str]) -> None:
        self._values, self._covered = values, covered

    def insert(self) -> None:
        database = PETSc.Options()
        for name, value in self._values.items():
            database.setValue(name, value)

    def remove(self) -> None:
        database = PETSc.Options()
        for name in self._values:
            database.delValue(name)
            if name in self._covered:
                database.setValue(name, self._covered[name] or None)

    @contextmanager
    def suspended(self) -> Iterator[None]:
        used = list(filter(is_option_used, self._values))
        self.remove()
        try:
            yield
        finally:
            self.insert()
            _mark_as_used(used)


_in_force: list[_Insertion] = []  # the innermost is last


@contextmanager
def _inserted(insertion: _Insertion) -> Iterator[None]:
    _in_force.append(insertion)
    try:
        insertion.insert()
        yield
    finally:
        _in_force.pop().remove()


@contextmanager
def defaults(prefix: str, values: Values) -> Iterator[None]:
    """Set those of the options that the user has not."""
    present = options_under(prefix)
    missing = {name: value for name, value in _named(prefix, values).items() if name not in present}
    with _inserted(_Insertion(missing, {})):
        yield


def set_missing(values: Values) -> None:
    """For the rest of the program."""
    present = options_under("")
    _Insertion(
        {name: v for name, v in _named("", values).items() if name not in present}, {}
    ).insert()


@contextmanager
def of_one_solve(prefix: str, values: Values) -> Iterator[None]:
    """Set the user's options over those in the database, and hide any enclosing solve's."""
    enclosing = _in_force.copy()
    with ExitStack() as stack:
        for insertion in reversed(enclosing):
            stack.enter_context(insertion.suspended())
        _in_force.clear()
        stack.callback(_in_force.extend, enclosing)
        with _inserted(_Insertion(_named(prefix, values), options_under(prefix))):
            yield


def warning_of_unused(team: Team, names: list[str]) -> list[str]:
    """A message if PETSc has read some of the named options on no rank."""
    used = team.max(list(map(is_option_used, names)))
    # At its end, PETSc lists on standard output all options that rank 0 has not used.
    _mark_as_used(itertools.compress(names, used))
    unused = ", ".join(f"-{name}" for name, count in zip(names, used, strict=True) if not count)
    return [f"nothing used the PETSc options {unused}; check their spelling"] if unused else []
