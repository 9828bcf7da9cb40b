"""The shapes and types of a user's matrices. Large ones have their entries checked in a solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..base.arrays import EPS, Array, Matrix, adjoint, double, symmetric_part
from ..base.limits import MAX_FACTOR_COLUMNS
from ..dense.time_fit import VaryingCore
from ..errors import InputError
from ..linalg import convert
from ..linalg.convert import is_function
from .time_functions import MatrixFunction, SmallFunction, TimeVarying, if_varying
from .updated import Updated, without_update

# Takes a function, its name and the rows that it must have if it is not square, and gives a value.
FirstValue: TypeAlias = Callable[[MatrixFunction, str, int | None], Matrix]

_UNSYMMETRIC = " in a Lyapunov or Riccati equation; else use Sylvester"


def _shape_text(item: Matrix) -> str:
    return "{} x {}".format(*convert.shape_of(item))


def _constant(item: Matrix, name: str) -> Matrix:
    if if_varying(item):
        raise InputError(f"{name} must be a constant matrix, and cannot depend on time")
    return convert.accept(item, name)


def checked_operator(item: Any, name: str, first_value: FirstValue) -> Matrix:
    """The matrix; or for one that depends on time, a matrix with its shape and layout."""
    if isinstance(item, TimeVarying):
        return without_update(item.terms[0][1])[0]
    if isinstance(item, Updated):
        A = checked_operator(item.A, name, first_value)
        item._require_shape(convert.shape_of(A))
        return A
    return checked_square(first_value(item, name, None) if is_function(item) else item, name)


def checked_coupling(item: Any, name: str, like: tuple[Matrix, str]) -> Matrix:
    """A constant matrix, which may be an Updated."""
    plain, update = without_update(item)
    plain = checked_square(plain, name, like)
    return item if update else plain


def checked_square(item: Matrix, name: str, like: tuple[Matrix, str] | None = None) -> Matrix:
    item = _constant(item, name)
    rows, columns = convert.shape_of(item)
    if rows != columns or rows == 0:
        raise InputError(f"{name} must be square and not empty, but has shape {_shape_text(item)}")
    if like and rows != convert.shape_of(like[0])[0]:
        raise InputError(
            f"{name} has shape {_shape_text(item)}, but {like[1]} has shape {_shape_text(like[0])}"
        )
    return item


def checked_mass(item: Matrix, name: str, like: tuple[Matrix, str]) -> Matrix:
    """A square matrix, or a column that stands for a diagonal one."""
    item = _constant(item, name)
    is_column = convert.shape_of(item) == (convert.shape_of(like[0])[0], 1)
    if is_column and not convert.is_matrix_free(item):
        return item
    if (shape := convert.shape_of(item))[0] > shape[1] == 1:
        raise InputError(
            f"{name} has {shape[0]} entries, but {like[1]} has shape {_shape_text(like[0])}"
        )
    return checked_square(item, name, like)


def checked_factor(item: Matrix, name: str, operator: Matrix, operator_name: str) -> Matrix:
    item = _constant(item, name)
    if convert.is_matrix_free(item):
        raise InputError(f"{name} must have entries, not be an operator that only multiplies")
    item = convert.beside(item, operator)
    (rows, columns), size = convert.shape_of(item), convert.shape_of(operator)[0]
    origin = getattr(item, "origin", "")
    label = f"{name} ({origin})" if origin else name
    if rows != size:
        flipped = origin.removesuffix("^T") if origin.endswith("^T") else origin + "^T"
        way_out = f" Write {flipped} to transpose it." if origin else " Transpose it."
        raise InputError(
            f"{label} has shape {_shape_text(item)}, but {operator_name} has {size} rows."
            + (way_out if columns == size else "")
        )
    if columns > MAX_FACTOR_COLUMNS:
        raise InputError(
            f"{label} has {columns:,} columns, too many for a low-rank method (the limit is "
            f"{MAX_FACTOR_COLUMNS:,}). Compress it, or split it and add the solutions."
        )
    return item


def checked_core(value: Any, name: str, shape: tuple[int, int], symmetric: bool) -> Array:
    if convert.comm_of(value) is not None:
        raise InputError(
            f"{name} is small, so give it as a NumPy array that is whole on every rank"
        )
    core = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if core.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a number or a matrix, not {value!r}")
    core = core.astype(double(core.dtype))
    if not np.isfinite(core).all():
        raise InputError(f"{name} is not finite: it has NaN or inf")
    if core.size == 1 and core.ndim < 2 and shape[0] == shape[1]:
        core = np.full(shape[0], core.item())
    if core.shape * 2 == shape:
        core = np.diag(core)
    if core.shape != shape:
        raise InputError(
            f"{name} has shape {core.shape}, but the factors have {shape[0]} and {shape[1]} columns"
            if ":" in name
            else f"{name} has shape {core.shape}, but must be a scalar or have shape {shape}"
        )
    if symmetric and np.abs(core - adjoint(core)).max(initial=0) > 1e3 * EPS * np.abs(core).max(
        initial=0
    ):
        raise InputError(
            f"{name} must be {'Hermitian' if convert.is_complex(core) else 'symmetric'}"
            + _UNSYMMETRIC * name.startswith(("source", "initial"))
        )
    return symmetric_part(core) if symmetric else core


def checked_varying_core(
    function: Callable[[float], Any], name: str, shape: tuple[int, int], symmetric: bool
) -> VaryingCore:
    if isinstance(function, SmallFunction):  # a weight, which is checked under its own name
        return function

    def check(value: Any, label: str) -> Array | float:
        is_scalar = (
            isinstance(value, float | int | complex | np.number) or getattr(value, "ndim", 1) == 0
        )
        if not (is_scalar and shape[0] == shape[1]):
            return checked_core(value, label, shape, symmetric)
        return checked_core(value, label, (1, 1), symmetric).item()

    return SmallFunction(function, name, check, may_be_scalar=shape[0] == shape[1])
