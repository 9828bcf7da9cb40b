"""Which of the names in a model object or file are its matrices, and which change its meaning."""

from __future__ import annotations

import importlib
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Matrix
from ..errors import InputError

_SPELLINGS = {"A": "A a", "B": "B b", "C": "C c", "D": "D d", "mass": "E e M mass Mass"}
_SAMPLING_TIME = r"(?i:dt|t_?s|sampl(e|ing)_?(time|period))"
# What makes it another model than M x' = A x + B u, y = C x + D u, unless it is zero or empty.
_FOREIGN = {
    r"A_?d_?\d*|(?i:tau|\w*delays?)": "delays, which pdse's equations do not have",
    r"As_?\d*": "multiplicative noise, which only a reduction takes, as its terms",
    r"N_?\d*": "bilinear terms, which only a reduction takes, as its terms, or a cross weight",
    r"G": "constraints, which belong in A and a singular mass matrix, or a noise's input",
}


def is_model(item: object) -> bool:
    return all(hasattr(item, name) for name in "ABC")


def _size(value: Any) -> float:
    """The number of entries; inf if it is no array or number."""
    if sp.issparse(value):
        return np.prod(value.shape, dtype=float)
    if isinstance(value, np.ndarray | np.generic | int | float):
        return np.size(value)
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return 0 if value is None else np.inf


def is_nothing(value: Any) -> bool:
    """Whether it is None, empty or zero."""
    if isinstance(value, list | tuple):
        return all(map(is_nothing, value))
    if sp.issparse(value):
        return not value.count_nonzero()
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return all(map(is_nothing, value.flat))
    return _size(value) == 0 or (_size(value) < np.inf and not np.any(value))


def names_of_parts(names: Iterable[str], value_of: Callable[[str], Any]) -> dict[str, str]:
    """The name of each of A, B, C, D and the mass that the model has. Anything else is refused."""
    names = list(names)
    is_port_hamiltonian = {"J", "R", "G"} <= set(names)  # whose G and N are in its B, C and D
    for name in names:
        meaning = next((m for p, m in _FOREIGN.items() if re.fullmatch(p, name)), None)
        if meaning is None or (is_port_hamiltonian and name in "GN"):
            continue
        value = value_of(name)
        is_a_count = name == "N" and _size(value) == 1 and "A" in names and _size(value_of("A")) > 1
        if not (is_nothing(value) or is_a_count):
            raise InputError(
                f"the model has {name}, which stands for {meaning}. If it is no part of the model, "
                "give the matrices one by one."
            )
    if {"A", "e"} <= set(names) and 1 < _size(value_of("e")) == _size(value_of("A")):
        raise InputError("the model has e, which may be its mass matrix. If so, name it E.")
    found, is_mixed = {}, {"b", "c"} <= set(names) and not {"B", "C", "D"} & set(names)
    for part, spellings in _SPELLINGS.items():
        given = [name for name in spellings.split() if name in names]
        # A letter counts in the case that A has, or B; e and d are often something else.
        is_upper = "A" in names and (part in ("A", "mass") or not is_mixed)
        given = [name for name in given if name[1:] or name.isupper() == is_upper]
        if part in ("D", "mass"):  # MATLAB has [] for none
            given = [name for name in given if _size(value_of(name))]
        if len(given) > 1:
            raise InputError(
                f"the model has both {given[0]} and {given[1]}, and either could be its mass "
                "matrix. Give the matrices one by one."
            )
        if given:
            found[part] = given[0]
    return found


def sampling_time(names: Iterable[str], value_of: Callable[[str], Any], given: Any) -> float | None:
    """The model's own or the one that is given, which must agree. None is continuous time.

    True and -1 are how python-control, SciPy and MATLAB leave it unspecified.
    """
    own = {name: value_of(name) for name in names if re.fullmatch(_SAMPLING_TIME, name)}
    found = {}
    for name, value in [
        *((f"the model's {name}", one) for name, one in own.items()),
        ("dt", given),
    ]:
        if is_nothing(value):
            continue
        number = np.ravel(value.toarray() if sp.issparse(value) else value)
        is_real = number.size == 1 and number.dtype.kind in "biuf"
        if not (is_real and (0 < number[0] < np.inf or number[0] == -1)):
            raise InputError(f"{name} must be a positive sampling time, or 0, not {value!r}")
        found[name] = None if number[0] == -1 or number.dtype.kind == "b" else float(number[0])
    if len(times := set(filter(None, found.values()))) > 1:
        raise InputError(f"{' and '.join(found)} are different sampling times")
    return max(times, default=1.0) if found else None


def _entries(item: Any, name: str) -> Matrix:
    """The matrix behind one of pyMOR's operators, or None for its default; or else the item."""
    if not (hasattr(item, "source") and hasattr(item, "range")):
        return item
    if getattr(item, "parametric", False):
        raise InputError(f"the model's {name} has parameters; pass its matrix for fixed values")
    item = item.assemble()
    if (name, type(item).__name__) in (("mass", "IdentityOperator"), ("D", "ZeroOperator")):
        return None
    if hasattr(item, "matrix"):
        return item.matrix
    if name in ("A", "mass"):
        try:  # as of a block operator
            return importlib.import_module("pymor.algorithms.to_matrix").to_matrix(item, "csr")
        except Exception as error:
            kind = type(item).__name__
            raise InputError(f"the model's {name} is a {kind}, which has no matrix") from error
    is_wide = name == "C"
    vectors = (item.as_source_array() if is_wide else item.as_range_array()).to_numpy()
    is_by_columns = len(vectors) == (item.source if is_wide else item.range).dim
    return vectors.T if is_by_columns == is_wide else vectors


def parts_of(model: Any, mass: Matrix | None, D: Any) -> list[Matrix]:
    """A, B, C, D and the mass, of which the last two may have been given beside the object."""
    names = names_of_parts(dir(model), lambda name: getattr(model, name))
    own = {part: _entries(getattr(model, name), part) for part, name in names.items()}
    if own.get("mass") is not None and mass is not None:
        raise InputError(f"the model has its own {names['mass']}, so leave out mass")
    if not is_nothing(own.get("D")) and D is not None:
        raise InputError("the model has its own D, so leave out D")
    given = {part: one for part, one in (("D", D), ("mass", mass)) if one is not None}
    return list(map((own | given).get, _SPELLINGS))
