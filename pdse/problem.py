"""The equations. Shapes and types are checked here; entries when the ranks are known."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np

from .arrays import EPS, Array, Matrix, symmetric_part
from .errors import InputError
from .limits import MAX_FACTOR_COLUMNS
from .linalg import convert
from .lowrank import LowRank
from .parallel.failure import call_user
from .parallel.runtime import Comm
from .projected.terms import VaryingCore

SourceCore: TypeAlias = Array | VaryingCore

_UNSYMMETRIC = " in a Lyapunov or Riccati equation; else use Sylvester"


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


@dataclass(frozen=True)
class SideMatrices:
    """(A, M, E, Z) or (B, N, F, W). A factor that was not given has no columns."""

    operator: Matrix
    mass: Matrix | None
    source: Matrix
    initial: Matrix
    is_transposed: bool = False  # whether the pencil is made of the transposes of the first two
    quadratic: Matrix | None = None  # P, of a Riccati equation


@dataclass(frozen=True)
class ProblemData:
    sides: tuple[SideMatrices, ...]  # one for a Lyapunov equation
    source_core: SourceCore
    initial_core: Array
    quadratic_core: Array | None = None
    is_elapsed: bool = False  # whether the derivative is by |t - t0|, also if time runs backwards


@dataclass(frozen=True)
class _Term:
    """left core right^T."""

    left: Matrix
    core: Any
    right: Matrix


def _shape_text(item: Matrix) -> str:
    return "{} x {}".format(*convert.shape_of(item))


def checked_square(item: Matrix, name: str, like: tuple[Matrix, str] | None = None) -> Matrix:
    item = convert.accept(item, name)
    rows, columns = convert.shape_of(item)
    if rows != columns or rows == 0:
        raise InputError(f"{name} must be square and not empty, but has shape {_shape_text(item)}")
    if like and rows != convert.shape_of(like[0])[0]:
        raise InputError(
            f"{name} has shape {_shape_text(item)}, but {like[1]} has shape {_shape_text(like[0])}"
        )
    return item


def checked_factor(item: Matrix, name: str, operator: Matrix, operator_name: str) -> Matrix:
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


def checked_core(value: Any, name: str, shape: tuple[int, int], symmetric: bool) -> Array:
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
            if ":" in name
            else f"{name} has shape {core.shape}, but must be a scalar or have shape {shape}"
        )
    core = core.astype(float)
    if symmetric and np.abs(core - core.T).max(initial=0) > 1e3 * EPS * np.abs(core).max(initial=0):
        raise InputError(
            f"{name} must be symmetric" + _UNSYMMETRIC * name.startswith(("source", "initial"))
        )
    return symmetric_part(core) if symmetric else core


def _varying_core(
    function: Callable[[float], Any], name: str, shape: tuple[int, int], symmetric: bool
) -> VaryingCore:
    def checked(t: float) -> Array | float:
        value = call_user(function, t)
        is_scalar = isinstance(value, float | int | np.number) or getattr(value, "ndim", 1) == 0
        if not (is_scalar and shape[0] == shape[1]):
            return checked_core(value, f"{name}({t:g})", shape, symmetric)
        if isinstance(value, float) and math.isfinite(value):  # it comes many thousand times
            return value
        return checked_core(value, f"{name}({t:g})", (1, 1), symmetric).item()

    return checked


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

    _is_lyapunov = False

    def __init__(
        self, A: Matrix, B: Matrix, source: Any = None, initial: Any = None, mass: Any = None
    ) -> None:
        A, B = checked_square(A, "A"), checked_square(B, "B")
        mass = (None, None) if mass is None else mass
        if not (isinstance(mass, tuple | list) and len(mass) == 2):
            raise InputError("mass must be a pair (M, N), with None for an identity")
        M = None if mass[0] is None else checked_square(mass[0], "mass: M", like=(A, "A"))
        N = None if mass[1] is None else checked_square(mass[1], "mass: N", like=(B, "B"))
        forcing = self._term(source, "source", "EF", A, B)
        start = self._term(initial, "initial", "ZW", A, B)
        if callable(start.core):
            raise InputError("initial: S must be constant")
        left = SideMatrices(A, M, forcing.left, start.left)
        right = SideMatrices(B, N, forcing.right, start.right, is_transposed=True)
        sides = (left,) if self._is_lyapunov else (left, right)
        self._data = ProblemData(sides, forcing.core, start.core)

    @property
    def A(self) -> Matrix:
        return self._data.sides[0].operator

    @property
    def B(self) -> Matrix:
        return self._data.sides[-1].operator

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of X."""
        return convert.shape_of(self.A)[0], convert.shape_of(self.B)[0]

    def _unpack(self, given: Any, role: str, letters: str) -> _Term:
        """The three parts as they were given, with None for a core that was not."""
        if isinstance(given, LowRank):
            return _Term(given._left.as_input(), given.core, given._right.as_input())
        if not (isinstance(given, tuple | list) and len(given) in (2, 3)):
            left, right = letters[0], letters[1]
            raise InputError(f"{role} must be a tuple ({left}, {right}) or ({left}, S, {right})")
        return _Term(given[0], given[1] if len(given) == 3 else None, given[-1])

    def _term(self, given: Any, role: str, letters: str, A: Matrix, B: Matrix) -> _Term:
        if given is None:
            left, right = (np.zeros((convert.shape_of(item)[0], 0)) for item in (A, B))
            return _Term(left, np.zeros((0, 0)), right)
        parts, symmetric = self._unpack(given, role, letters), self._is_lyapunov
        left = checked_factor(parts.left, f"{role}: {letters[0]}", A, "A")
        right = left if symmetric else checked_factor(parts.right, f"{role}: {letters[1]}", B, "B")
        core, shape = parts.core, (convert.shape_of(left)[1], convert.shape_of(right)[1])
        if core is None and shape[0] != shape[1]:
            raise InputError(
                f"{role}: {letters[0]} has {shape[0]} columns, but {letters[1]} has {shape[1]}"
            )
        if callable(core):
            return _Term(left, _varying_core(core, f"{role}: S", shape, symmetric), right)
        return _Term(
            left, checked_core(1.0 if core is None else core, f"{role}: S", shape, symmetric), right
        )

    def __repr__(self) -> str:
        data, parts = self._data, ["{} x {}".format(*self.shape)]
        if width := convert.shape_of(data.sides[0].source)[1]:
            varying = "time-dependent " if callable(data.source_core) else ""
            parts.append(f"{varying}source of width {width}")
        if width := convert.shape_of(data.sides[0].initial)[1]:
            parts.append(f"initial value of width {width}")
        if (P := data.sides[0].quadratic) is not None:
            parts.append(f"quadratic term of width {convert.shape_of(P)[1]}")
        if any(side.mass is not None for side in data.sides):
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

    _is_lyapunov = True

    def __init__(
        self, A: Matrix, source: Any = None, initial: Any = None, mass: Any = None
    ) -> None:
        if isinstance(mass, tuple):
            raise InputError("mass: a Lyapunov equation takes one matrix M, not a pair")
        super().__init__(A, A, source, initial, (mass, mass))

    def _unpack(self, given: Any, role: str, letters: str) -> _Term:
        if isinstance(given, LowRank):
            if given._left is not given._right:
                raise InputError(
                    f"{role}: this LowRank has different left and right factors, so it may not "
                    "be symmetric. Use one from a Lyapunov equation, or pass (Z, S)."
                )
            return super()._unpack(given, role, letters)
        if not isinstance(given, tuple):
            return _Term(given, None, given)
        if len(given) != 2:
            raise InputError(f"{role} must be {letters[0]} or the tuple ({letters[0]}, S)")
        return _Term(given[0], given[1], given[0])


class Riccati(Lyapunov):
    """M X' M^T = A X M^T + M X A^T + E S(t) E^T - M X P S_P P^T X M^T, with X(t0) = Z S0 Z^T.

    At t = inf the solution is the stabilizing one, for which (A - M X P S_P P^T, M) is stable.
    `pdse.control` states the equations of regulators and filters.

    quadratic: P, or the tuple (P, S_P) with S_P a scalar or symmetric, and perhaps indefinite.
    source, initial, mass: as for Lyapunov.

    Example: `pdse.Riccati(A.T, source=C.T, quadratic=B)` is a regulator's equation.
    """

    def __init__(
        self,
        A: Matrix,
        source: Any = None,
        quadratic: Any = None,
        initial: Any = None,
        mass: Any = None,
    ) -> None:
        super().__init__(A, source, initial, mass)
        if quadratic is None:
            raise InputError("quadratic: give P or (P, S); without it, the equation is Lyapunov's")
        term = self._term(quadratic, "quadratic", "PP", self.A, self.A)
        if callable(term.core):
            raise InputError("quadratic: S must be constant")
        side = replace(self._data.sides[0], quadratic=term.left)
        self._data = replace(self._data, sides=(side,), quadratic_core=term.core)


def data_of(problem: object) -> ProblemData:
    if not isinstance(problem, Sylvester):
        raise InputError(
            f"problem must be a pdse.Sylvester, pdse.Lyapunov or pdse.Riccati, not {problem!r}"
        )
    return problem._data


def comm_of(problem: object) -> Comm:
    """The widest communicator of the problem's distributed matrices, if there are any."""
    sides = problem._data.sides if isinstance(problem, Sylvester) else ()
    return convert.widest_comm([matrix for side in sides for matrix in vars(side).values()])
