"""The equations, as users state them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Matrix
from ..base.side import Side
from ..equations.coupled.equation import Coupled
from ..equations.equation import Equation
from ..equations.riccati.equation import RiccatiEquation
from ..errors import InputError
from ..linalg import convert
from ..linalg.convert import is_function
from ..parallel.runtime import Comm
from .checks import (
    FirstValue,
    checked_core,
    checked_coupling,
    checked_factor,
    checked_mass,
    checked_operator,
    checked_varying_core,
)
from .data import ProblemData, SideMatrices
from .lowrank import LowRank
from .time_functions import MatrixFunction, TimeVarying, if_varying
from .updated import Updated, without_update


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


def as_operator(item: Any) -> Matrix:
    """A LowRank as an update of nothing."""
    if not isinstance(item, LowRank):
        return item
    left, right = item._left.times(item.core), item._right
    return Updated(sp.csr_array(item.shape), left.as_input(), right.as_input())


class Sylvester:
    """M X' N = A X N + M X B + E S(t) F^T, with X(t0) = Z S0 W^T.

    A, B: square, as a PETSc.Mat, or whole on every rank as a SciPy sparse matrix, a NumPy array
        or a LinearOperator. Or an Updated, a TimeVarying, or a matrix function of t.
    source: (E, F) or (E, S, F), where S is a small matrix, its diagonal, a scalar, or a function
        of t that returns one, which is called on rank 0 only. E and F may be functions of t too.
    initial: (Z, W), (Z, S0, W), a LowRank, or X(t0) as an array.
    mass: (M, N), each a matrix, its diagonal, or None for the identity. Zero rows and columns make
        it a descriptor system.
    terms: pairs (N_k, P_k), which add the sum of N_k X P_k. Each is a constant matrix of any kind
        that A may be, or a LowRank.

    If any of them is complex, each transpose is a conjugate transpose.

    A function for A, B, E or F is called on all ranks at once. It returns a PETSc.Mat, the whole
    matrix, or this rank's consecutive rows.

    Example: `pdse.Sylvester(A, B, source=(E, numpy.sin, F), mass=(M, None))`.
    """

    _is_lyapunov = False

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        source: Any = None,
        initial: Any = None,
        mass: Any = None,
        *,
        terms: Any = None,
    ) -> None:
        self._terms = self._pairs(() if terms is None else terms)
        is_dense = isinstance(initial, np.ndarray) or sp.issparse(initial)
        if is_dense and not self._is_lyapunov:
            initial = LowRank.from_array(initial)
        self._operators, self._source, self._initial, self._mass = (A, B), source, initial, mass
        try:
            self._data: ProblemData | None = self._checked(_without_time)
        except _NeedsTime:
            self._data = None

    def _pairs(self, terms: Any) -> list[tuple[Matrix, Matrix]]:
        if not isinstance(terms, tuple | list) or not all(
            isinstance(one, tuple | list) and len(one) == 2 for one in terms
        ):
            raise InputError("terms must be a list of pairs (N, P), as in terms=[(N, P)]")
        return [(as_operator(N), as_operator(P)) for N, P in terms]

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

        def side(at: Side, operator: Matrix, mass: Matrix | None, part: str) -> SideMatrices:
            plain, update = without_update(self._operators[at])
            return SideMatrices(
                operator,
                mass,
                getattr(forcing, part),
                getattr(start, part),
                outputs=np.zeros((convert.shape_of(operator)[0], 0)),
                is_transposed=at is Side.RIGHT,
                varying=if_varying(plain),
                moving=if_varying(getattr(given, part)),
                update=update,
                couplings=tuple(
                    checked_coupling(pair[at], at.coupling(k), (operator, at.operator))
                    for k, pair in enumerate(self._terms)
                ),
            )

        left = side(Side.LEFT, A, M, "left")
        sides = (left,) if self._is_lyapunov else (left, side(Side.RIGHT, B, N, "right"))
        equation = Coupled(np.ones((1, 1))) if self._terms else Equation()
        return ProblemData(sides, forcing.core, start.core, equation)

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
        if is_function(core):
            return _Term(left, checked_varying_core(core, f"{role}: S", shape, symmetric), right)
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
        parts += filter(None, [str(data.equation)])
        if any(side.mass is not None for side in data.sides):
            parts.append("with mass")
        return f"<{type(self).__name__} {', '.join(parts)}>"


class Lyapunov(Sylvester):
    """M X' M^T = A X M^T + M X A^T + E S(t) E^T, with X(t0) = Z S0 Z^T.

    It needs one basis and one factorization, and its solutions are exactly symmetric.

    source: E, or the tuple (E, S) with S symmetric, a scalar, or a function of t.
    initial: Z, the tuple (Z, S0), or a LowRank from another Lyapunov equation.
    mass: M.
    terms: matrices N_k, which add the sum of N_k X N_k^T, as multiplicative noise does.

    Example: `pdse.solve(pdse.Lyapunov(A, source=B, mass=M), (0, numpy.inf))` gives a Gramian.
    """

    _is_lyapunov = True

    def __init__(
        self,
        A: Matrix,
        source: Any = None,
        initial: Any = None,
        mass: Any = None,
        *,
        terms: Any = None,
    ) -> None:
        if isinstance(mass, tuple):
            raise InputError("mass: a Lyapunov equation takes one matrix M, not a pair")
        super().__init__(A, A, source, initial, (mass, mass), terms=terms)

    def _pairs(self, terms: Any) -> list[tuple[Matrix, Matrix]]:
        if not isinstance(terms, tuple | list) or any(isinstance(one, tuple) for one in terms):
            raise InputError("terms must be a list of matrices, as in terms=[N]")
        return [(N, N) for N in map(as_operator, terms)]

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
        Over a finite span, both may be functions of t.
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
        A, given = side.operator, self._unpack(self._quadratic, "quadratic", "PP")
        term = self._term(self._quadratic, "quadratic", "PP", A, A, first_value)
        side = replace(side, outputs=term.left, moving_outputs=if_varying(given.left))
        varying = if_varying(term.core)
        core = np.eye(convert.shape_of(term.left)[1]) if varying else term.core
        return replace(data, sides=(side,), equation=RiccatiEquation(core), term_core=varying)


def data_of(problem: object, first_value: FirstValue = _without_time) -> ProblemData:
    if not isinstance(problem, Sylvester):
        raise InputError(
            f"problem must be a pdse.Sylvester, pdse.Lyapunov or pdse.Riccati, not {problem!r}"
        )
    return problem._data or problem._checked(first_value)


def comm_of(problem: object) -> Comm:
    """The widest communicator of the problem's distributed matrices, if there are any."""
    if not isinstance(problem, Sylvester):
        return None
    if problem._data is None:
        return convert.widest_comm(matrices_in(list(vars(problem).values())))
    return convert.widest_comm(matrices_in([list(vars(s).values()) for s in problem._data.sides]))


def matrices_in(item: Any) -> list[Matrix]:
    if isinstance(item, TimeVarying):
        return matrices_in([matrix for _, matrix in item.terms])
    if isinstance(item, Updated):
        return matrices_in([item.A, item.U, item.V])
    if isinstance(item, LowRank):
        return [item._left.as_input(), item._right.as_input()]
    if isinstance(item, tuple | list):
        return [matrix for part in item for matrix in matrices_in(part)]
    return [item]
