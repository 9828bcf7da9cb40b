"""The equations. Shapes and types are checked here; entries when the ranks are known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import EPS, Array, symmetric_part
from .errors import InputError
from .limits import MAX_FACTOR_COLUMNS
from .lowrank import LowRank
from .parallel import convert


@dataclass(frozen=True)
class Term:
    """left @ core @ right.T, where the core of a source may be a function of time."""

    left: Any
    core: Array | Callable[[float], Array]
    right: Any


def _shape_text(item: Any) -> str:
    return "{} x {}".format(*convert.shape_of(item))


def _square(item: Any, name: str, like: tuple[Any, str] | None = None) -> Any:
    item = convert.accept(item, name)
    rows, columns = convert.shape_of(item)
    if rows != columns or rows == 0:
        raise InputError(f"{name} must be square and not empty, but has shape {_shape_text(item)}")
    if like and rows != convert.shape_of(like[0])[0]:
        raise InputError(
            f"{name} has shape {_shape_text(item)}, but {like[1]} has shape {_shape_text(like[0])}"
        )
    return item


def _factor(item: Any, name: str, operator: Any, operator_name: str) -> Any:
    item = convert.accept(item, name)
    if convert.is_matrix_free(item):
        raise InputError(f"{name} must have entries, not be an operator that only multiplies")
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


def _core(value: Any, name: str, shape: tuple[int, int], symmetric: bool) -> Array:
    core = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if core.dtype.kind not in "biuf":
        kind = "complex" if core.dtype.kind == "c" else repr(value)
        raise InputError(f"{name} must be a real number or matrix, not {kind}")
    if not np.isfinite(core).all():
        raise InputError(f"{name} is not finite: it has NaN or inf")
    if core.size == 1 and core.ndim < 2 and shape[0] == shape[1]:
        return float(core.item()) * np.eye(shape[0])
    if core.shape != shape:
        raise InputError(
            f"{name} has shape {core.shape}, but the factors have {shape[0]} and {shape[1]} columns"
        )
    core = core.astype(float)
    if symmetric and np.abs(core - core.T).max(initial=0) > 1e3 * EPS * np.abs(core).max(initial=0):
        raise InputError(f"{name} must be symmetric in a Lyapunov equation; else use Sylvester")
    return symmetric_part(core) if symmetric else core


class Sylvester:
    """M X' N = A X N + M X B + E S(t) F^T, with X(t0) = Z S0 W^T.

    A, B: square, as a PETSc.Mat, or whole on every rank as a SciPy sparse matrix, a NumPy array
        or a LinearOperator.
    source: (E, F) or (E, S, F), where S is a small matrix, a scalar, or a function of t that
        returns either. The function is called on rank 0 only.
    initial: (Z, W), (Z, S0, W), or a LowRank.
    mass: (M, N), of which either may be None for the identity.

    Example: `pdse.Sylvester(A, B, source=(E, numpy.sin, F), mass=(M, None))`.
    """

    _is_symmetric = False

    def __init__(
        self, A: Any, B: Any, source: Any = None, initial: Any = None, mass: Any = None
    ) -> None:
        self.A, self.B = _square(A, "A"), _square(B, "B")
        mass = (None, None) if mass is None else mass
        if not (isinstance(mass, tuple | list) and len(mass) == 2):
            raise InputError("mass must be a pair (M, N), with None for an identity")
        self._masses = tuple(
            None if item is None else _square(item, f"mass: {name}", like)
            for item, name, like in zip(mass, "MN", ((self.A, "A"), (self.B, "B")), strict=True)
        )
        self._source = self._term(source, "source", "EF")
        self._initial = self._term(initial, "initial", "ZW")

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of X."""
        return convert.shape_of(self.A)[0], convert.shape_of(self.B)[0]

    def _parts(self, given: Any, role: str, letters: str) -> tuple[Any, Any, Any]:
        if isinstance(given, LowRank):
            return given._left.as_input(), given.core, given._right.as_input()
        if not (isinstance(given, tuple | list) and len(given) in (2, 3)):
            raise InputError(
                f"{role} must be a tuple ({{0}}, {{1}}) or ({{0}}, S, {{1}})".format(*letters)
            )
        return given[0], given[1] if len(given) == 3 else None, given[-1]

    def _term(self, given: Any, role: str, letters: str) -> Term:
        if given is None:
            return Term(
                np.zeros((self.shape[0], 0)), np.zeros((0, 0)), np.zeros((self.shape[1], 0))
            )
        left, core, right = self._parts(given, role, letters)
        left = _factor(left, f"{role}: {letters[0]}", self.A, "A")
        right = left if self._is_symmetric else _factor(right, f"{role}: {letters[1]}", self.B, "B")
        shape = convert.shape_of(left)[1], convert.shape_of(right)[1]
        if core is None and shape[0] != shape[1]:
            raise InputError(
                f"{role}: {letters[0]} has {shape[0]} columns, but {letters[1]} has {shape[1]}"
            )
        if not callable(core):
            value = 1.0 if core is None else core
            return Term(left, _core(value, f"{role}: S", shape, self._is_symmetric), right)
        if role != "source":
            raise InputError(f"{role}: S must be constant")
        return Term(
            left, lambda t: _core(core(t), f"source: S({t:g})", shape, self._is_symmetric), right
        )

    def __repr__(self) -> str:
        parts = ["{} x {}".format(*self.shape)]
        for role, term in (("source", self._source), ("initial value", self._initial)):
            if width := convert.shape_of(term.left)[1]:
                varying = "time-dependent " if callable(term.core) else ""
                parts.append(f"{varying}{role} of width {width}")
        if any(mass is not None for mass in self._masses):
            parts.append("with mass")
        return f"<{type(self).__name__} {', '.join(parts)}>"


class Lyapunov(Sylvester):
    """M X' M^T = A X M^T + M X A^T + E S(t) E^T, with X(t0) = Z S0 Z^T.

    It needs one basis and one factorization, and its solutions are exactly symmetric.

    source: E, or the tuple (E, S) with S symmetric, a scalar, or a function of t.
    initial: Z, the tuple (Z, S0), or a LowRank from another Lyapunov equation.
    mass: M.

    Example: `pdse.solve(pdse.Lyapunov(A, source=B, mass=M), (0, numpy.inf))` gives a Gramian.
    """

    _is_symmetric = True

    def __init__(self, A: Any, source: Any = None, initial: Any = None, mass: Any = None) -> None:
        if isinstance(mass, tuple):
            raise InputError("mass: a Lyapunov equation takes one matrix M, not a pair")
        super().__init__(A, A, source, initial, (mass, mass))

    def _parts(self, given: Any, role: str, letters: str) -> tuple[Any, Any, Any]:
        if isinstance(given, LowRank):
            if given._left is not given._right:
                raise InputError(
                    f"{role}: this LowRank has different left and right factors, so it may not "
                    "be symmetric. Use one from a Lyapunov equation, or pass (Z, S)."
                )
            return super()._parts(given, role, letters)
        if not isinstance(given, tuple):
            return given, None, given
        if len(given) != 2:
            raise InputError(f"{role} must be {letters[0]} or the tuple ({letters[0]}, S)")
        return given[0], given[1], given[0]
