"""Matrix files, recognised by their content. Nothing here needs MPI.

Each format is a module with a NAME, `recognises(head)`, `variables(file)`, and IS_SLICED, which
says whether a part of a matrix can be read without the rest.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from ...errors import InputError
from . import (
    archive,
    foreign,
    harwell_boeing,
    hdf5,
    matlab,
    matrix_market,
    npy,
    npz,
    octave,
    petsc,
    text,
)
from .file import File, Use
from .stored import Stored, Variables

_FORMATS = (hdf5, matlab, npy, npz, petsc, matrix_market, harwell_boeing, octave, text)


@dataclass(frozen=True)
class Contents:
    format: str
    is_sliced: bool
    readers: Variables
    chosen: str | None  # the variable that was asked for
    doubt: str | None

    @property
    def variables(self) -> Variables:
        return {name: read for name, read in self.readers.items() if not name.startswith(":")}

    def read(self) -> Stored:
        variables, name = self.variables, self.chosen
        names = ", ".join(filter(None, variables))
        if not variables:
            raise InputError("it holds no matrix")
        if name is None and len(variables) > 1 and "" not in variables:
            raise InputError(
                f"it holds several variables; choose one as PATH:VARIABLE from {names}"
            )
        name = (
            ("" if "" in variables else next(iter(variables))) if name is None else name.lstrip("/")
        )
        if read := variables.get(name) or self.readers.get(f":{name}"):
            stored = read()
            return replace(stored, doubts=(self.doubt, *stored.doubts)) if self.doubt else stored
        others = f"it has {names}" if names else "its one matrix has no name"
        raise InputError(f"there is no variable {name}; {others}")


def explain(error: Exception, format_name: str) -> str:
    """The cause of a failure to read. The libraries fail on a damaged file in many ways."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.errno and error.strerror and error.filename:
        return error.strerror
    if isinstance(error, MemoryError):
        return "its header promises more than fits in memory"
    return f"the {format_name} file is damaged or cut short ({error or type(error).__name__})"


@contextmanager
def opened(
    path: str, label: str, selector: str | None = None, use: Use | None = None
) -> Iterator[Contents]:
    """The file's variables. Any failure inside the block becomes an InputError with the label."""
    name = "compressed"
    try:
        with ExitStack() as resources:
            file, variable = archive.unpacked(File(path, resources, use or Use()), selector)
            file.variable = variable
            module = next((module for module in _FORMATS if module.recognises(file.head)), None)
            if module in (None, text) and variable != "table":
                foreign.refuse_known(file.head)
            if module is None:
                known = ", ".join(module.NAME for module in _FORMATS)
                raise InputError(f"it is in none of the formats that pdse reads: {known}")
            name, is_sliced = module.NAME, module.IS_SLICED and not file.is_compressed
            yield Contents(name, is_sliced, module.variables(file), variable, file.doubt)
    except Exception as error:
        raise InputError(f"{label}: {explain(error, name)}") from error
