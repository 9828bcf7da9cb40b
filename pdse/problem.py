"""The equations. Shapes and types are checked here; entries when the ranks are known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .arrays import EPS, Array, Matrix, adjoint, double, symmetric_part
from .errors import InputError
from .limits import MAX_FACTOR_COLUMNS
from .linalg import convert
from .linalg.user_solver import ShiftedFunction
from .lowrank import LowRank
from .parallel.runtime import Comm
from .projected.terms import VaryingCore
from .time_functions import MatrixFunction, SmallFunction, TimeVarying, if_varying, is_function
from .updated import Updated

SourceCore: TypeAlias = Array | VaryingCore

# Takes a function, its name and the rows that it must have if it is not square, and gives a value.
FirstValue: TypeAlias = Callable[[MatrixFunction, str, int | None], Matrix]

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
    # What depends on time. `operator` and `source` then hold only a matrix of the same shape.
    varying: TimeVarying | MatrixFunction | None = None
    moving: MatrixFunction | None = None
    update: tuple[Matrix, ...] = ()  # U and V, which add U V^T to `operator`
    solver: ShiftedFunction | None = None  # the user's own


@dataclass(frozen=True)
class Role:
    """What pdse.control makes of a Lyapunov or Riccati equation."""

    is_dual: bool = False  # whether A^T and M^T stand in place of A and M
    is_elapsed: bool = False  # whether the derivative is by |t - t0|, also if time runs backwards
    is_feedback: bool = False  # whether it is that of lqr or kalman
    initial_is_load: bool = False  # whether M Z is given in place of Z
    outputs: Matrix | None = None  # C^T, for which a Gramian is to tell the feed-through


@dataclass(frozen=True)
class ProblemData:
    sides: tuple[SideMatrices, ...]  # one for a Lyapunov equation
    source_core: SourceCore
    initial_core: Array
    quadratic_core: Array | None = None
    role: Role = field(default_factory=Role)
    is_complex: bool = False  # whether this is the real form of a complex equation

    @property
    def is_varying(self) -> bool:
        """Whether more than S depends on time."""
        return any(side.varying is not None or side.moving is not None for side in self.sides)

    @property
    def functions(self) -> dict[str, Any]:
        """All that depend on time, by name."""
        found: dict[str, Any] = {"source: S": self.source_core}
        for side, given in zip(Side, self.sides, strict=False):
            found[f"source: {side.source}"] = given.moving
            if isinstance(given.varying, TimeVarying):
                found |= given.varying._coefficients(side.operator)
            else:
                found[side.operator] = given.varying
        return {name: one for name, one in found.items() if callable(one)}


class _NeedsTime(Exception):
    """A shape is that of a function's value."""


def _without_time(_function: MatrixFunction, _name: str, _rows: int | None) -> Matrix:
    raise _NeedsTime


@dataclass(frozen=True)
class _Term:
    """left core right^T."""

    left: Matrix
    core: Any
    right: Matrix


def _shape_text(item: Matrix) -> str:
    return "{} x {}".format(*convert.shape_of(item))


def _constant(item: Matrix, name: str) -> Matrix:
    if if_varying(item):
        raise InputError(f"{name} must be a constant matrix, and cannot depend on time")
    return convert.accept(item, name)


def checked_operator(item: Any, name: str, first_value: FirstValue) -> Matrix:
    """The matrix; or for one that depends on time, a matrix with its shape and layout."""
    if isinstance(item, TimeVarying):
        return item.terms[0][1]
    if isinstance(item, Updated):
        return checked_square(item.A, name)
    return checked_square(first_value(item, name, None) if is_function(item) else item, name)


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


def update_of(item: Any) -> tuple[Matrix, ...]:
    return (item.U, item.V) if isinstance(item, Updated) else ()


def checked_factor(item: Matrix, name: str, operator: Matrix, operator_name: str) -> Matrix:
    item = _constant(item, name)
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


def _varying_core(
    function: Callable[[float], Any], name: str, shape: tuple[int, int], symmetric: bool
) -> VaryingCore:
    def check(value: Any, label: str) -> Array | float:
        is_scalar = (
            isinstance(value, float | int | complex | np.number) or getattr(value, "ndim", 1) == 0
        )
        if not (is_scalar and shape[0] == shape[1]):
            return checked_core(value, label, shape, symmetric)
        return checked_core(value, label, (1, 1), symmetric).item()

    return SmallFunction(function, name, check, may_be_scalar=shape[0] == shape[1])


class Sylvester:
    """M X' N = A X N + M X B + E S(t) F^T, with X(t0) = Z S0 W^T.

    A, B: square, as a PETSc.Mat, or whole on every rank as a SciPy sparse matrix, a NumPy array
        or a LinearOperator. Or an Updated, a TimeVarying, or a matrix function of t.
    source: (E, F) or (E, S, F), where S is a small matrix, its diagonal, a scalar, or a function
        of t that returns one, which is called on rank 0 only. E and F may be functions of t too.
    initial: (Z, W), (Z, S0, W), a LowRank, or X(t0) as an array.
    mass: (M, N), each a matrix, its diagonal, or None for the identity. Zero rows and columns make
        it a descriptor system.

    If any of them is complex, each transpose is a conjugate transpose.

    A function for A, B, E or F is called on all ranks at once. It returns a PETSc.Mat, the whole
    matrix, or this rank's consecutive rows.

    Example: `pdse.Sylvester(A, B, source=(E, numpy.sin, F), mass=(M, None))`.
    """

    _is_lyapunov = False
    _role = Role()

    def __init__(
        self, A: Matrix, B: Matrix, source: Any = None, initial: Any = None, mass: Any = None
    ) -> None:
        is_dense = isinstance(initial, np.ndarray) or sp.issparse(initial)
        if is_dense and not self._is_lyapunov:
            initial = LowRank.from_array(initial)
        self._operators, self._source, self._initial, self._mass = (A, B), source, initial, mass
        try:
            self._data: ProblemData | None = self._checked(_without_time)
        except _NeedsTime:
            self._data = None

    def _checked(self, first_value: FirstValue) -> ProblemData:
        A = B = checked_operator(self._operators[0], "A", first_value)
        if not self._is_lyapunov:
            B = checked_operator(self._operators[1], "B", first_value)
        mass = (None, None) if self._mass is None else self._mass
        if not (isinstance(mass, tuple | list) and len(mass) == 2):
            raise InputError("mass must be a pair (M, N), with None for an identity")
        M = None if mass[0] is None else checked_mass(mass[0], "mass: M", (A, "A"))
        N = None if mass[1] is None else checked_mass(mass[1], "mass: N", (B, "B"))
        start = self._term(self._initial, "initial", "ZW", A, B)
        if callable(start.core):
            raise InputError("initial: S must be constant")
        forcing = self._term(self._source, "source", "EF", A, B, first_value)
        given = forcing if self._source is None else self._unpack(self._source, "source", "EF")
        varying = list(map(if_varying, self._operators))
        moving = list(map(if_varying, (given.left, given.right)))
        left = SideMatrices(A, M, forcing.left, start.left, False, None, varying[0], moving[0])
        right = SideMatrices(B, N, forcing.right, start.right, True, None, varying[1], moving[1])
        sides = tuple(
            replace(side, update=update_of(item))
            for side, item in zip((left, right), self._operators, strict=True)
        )
        return ProblemData(sides[: 2 - self._is_lyapunov], forcing.core, start.core)

    def _operator(self, side: Side) -> Matrix:
        given = self._operators[side]
        if isinstance(given, Updated):
            return given
        return if_varying(given) or convert.accept(given, side.operator)

    @property
    def A(self) -> Matrix:
        return self._operator(Side.LEFT)

    @property
    def B(self) -> Matrix:
        return self._operator(Side.RIGHT)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of X."""
        try:
            A, B = (checked_operator(item, "", _without_time) for item in self._operators)
        except _NeedsTime:
            raise InputError("the shape of a function's matrix is known only to a solve") from None
        return convert.shape_of(A)[0], convert.shape_of(B)[0]

    def _unpack(self, given: Any, role: str, letters: str) -> _Term:
        """The three parts as they were given, with None for a core that was not."""
        if isinstance(given, LowRank):
            return _Term(given._left.as_input(), given.core, given._right.as_input())
        if not (isinstance(given, tuple | list) and len(given) in (2, 3)):
            left, right = letters[0], letters[1]
            raise InputError(f"{role} must be a tuple ({left}, {right}) or ({left}, S, {right})")
        return _Term(given[0], given[1] if len(given) == 3 else None, given[-1])

    def _term(
        self,
        given: Any,
        role: str,
        letters: str,
        A: Matrix,
        B: Matrix,
        first_value: FirstValue | None = None,
    ) -> _Term:
        """Only with `first_value` may the factors be functions."""

        def factor(item: Any, letter: str, operator: Matrix, operator_name: str) -> Matrix:
            name = f"{role}: {letter}"
            if first_value and is_function(item):
                item = first_value(item, name, convert.shape_of(operator)[0])
            return checked_factor(item, name, operator, operator_name)

        if given is None:
            left, right = (np.zeros((convert.shape_of(item)[0], 0)) for item in (A, B))
            return _Term(left, np.zeros((0, 0)), right)
        parts, symmetric = self._unpack(given, role, letters), self._is_lyapunov
        left = factor(parts.left, letters[0], A, "A")
        right = left if symmetric else factor(parts.right, letters[1], B, "B")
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
        if (data := self._data) is None:
            return f"<{type(self).__name__} with matrices that are functions of time>"
        parts = ["{} x {}".format(*self.shape)] + ["time-varying"] * data.is_varying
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
        if quadratic is None:
            raise InputError("quadratic: give P or (P, S); without it, the equation is Lyapunov's")
        self._quadratic = quadratic
        super().__init__(A, source, initial, mass)

    def _checked(self, first_value: FirstValue) -> ProblemData:
        data = super()._checked(first_value)
        (side,) = data.sides
        term = self._term(self._quadratic, "quadratic", "PP", side.operator, side.operator)
        if callable(term.core):
            raise InputError("quadratic: S must be constant")
        return replace(data, sides=(replace(side, quadratic=term.left),), quadratic_core=term.core)


def data_of(problem: object, first_value: FirstValue = _without_time) -> ProblemData:
    if not isinstance(problem, Sylvester):
        raise InputError(
            f"problem must be a pdse.Sylvester, pdse.Lyapunov or pdse.Riccati, not {problem!r}"
        )
    data = problem._data or problem._checked(first_value)
    if (role := problem._role) is Sylvester._role:
        return data
    (side,) = data.sides
    P = side.quadratic if role.outputs is None else role.outputs
    return replace(data, sides=(replace(side, is_transposed=role.is_dual, quadratic=P),), role=role)


def comm_of(problem: object) -> Comm:
    """The widest communicator of the problem's distributed matrices, if there are any."""
    if not isinstance(problem, Sylvester):
        return None
    if problem._data is None:
        return convert.widest_comm(matrices_in(list(vars(problem).values())))
    return convert.widest_comm(matrices_in([list(vars(s).values()) for s in problem._data.sides]))


def matrices_in(item: Any) -> list[Matrix]:
    if isinstance(item, TimeVarying):
        return [matrix for _, matrix in item.terms]
    if isinstance(item, Updated):
        return [item.A, item.U, item.V]
    if isinstance(item, LowRank):
        return [item._left.as_input(), item._right.as_input()]
    if isinstance(item, tuple | list):
        return [matrix for part in item for matrix in matrices_in(part)]
    return [item]
