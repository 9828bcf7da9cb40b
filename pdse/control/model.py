"""A state-space model as users give it, and the products with its matrices."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..api.checks import FirstValue, checked_factor, checked_mass, checked_operator, checked_square
from ..api.data import ProblemData, Role
from ..api.problem import Lyapunov, data_of, matrices_in
from ..api.stein import Stein
from ..api.time_functions import Derived, MatrixFunction, large_value, value_at
from ..api.updated import Updated, without_update
from ..base.arrays import Array, Matrix
from ..errors import InputError
from ..linalg import convert
from ..linalg.block_vectors import hstack
from ..linalg.operator import Operator
from ..linalg.products import opened
from ..parallel.rows import Rows, even_layout
from ..parallel.runtime import Comm, start_petsc
from ..parallel.team import Team
from ..solvers.context import TIGHTEST, Accuracy, SolveFailed, SolverContext
from ..solvers.factorization import System
from ..solvers.factory import solve_once
from .parts import is_model, is_nothing, parts_of, sampling_time

Thin: TypeAlias = Rows | MatrixFunction


def require_known(function: str, options: Iterable[str], known: Iterable[str]) -> None:
    if unknown := sorted({*options} - {*known}):
        raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")


class Transposed(NamedTuple):
    columns: Matrix


def _checked_at_each_time(
    function: MatrixFunction, read: Callable[[Matrix, str], Rows], name: str
) -> MatrixFunction:
    def value(t: float) -> Rows:
        if math.isinf(t):
            raise InputError(f"{name} may depend on time only over a finite span")
        return read(large_value(function, t, name), f"{name}({t:g})")

    return Derived(value, function)


@dataclass(frozen=True)
class Model:
    """Thin matrices are columns in the layout of A's rows. Every method is collective."""

    team: Team
    A: Matrix
    M: Matrix | None
    layout: Array
    given: Any  # A as the user has it. `A` lacks any update, and of an A(t) has only the layout.
    inputs: Rows  # B
    outputs: Rows  # C^T
    D: Array
    # For "inputs" and "outputs", if they depend on time. The fields above are their first values.
    functions: Mapping[str, MatrixFunction] = field(default_factory=dict)
    dt: float | None = None  # the sampling time of M x+ = A x + B u
    terms: tuple[Any, ...] = ()  # the N_k of a bilinear or stochastic model

    @classmethod
    def checked(
        cls,
        A: Any,
        B: Any,
        C: Any,
        D: Any,
        mass: Any,
        comm: Comm,
        input_name: str = "B",
        start: float | None = None,
        dt: Any = None,
        terms: Any = False,
    ) -> Model:
        """Given the time at which a solve will `start`, A, B and C may depend on time.

        `terms` is False for a caller that takes none.
        """
        own = getattr(A, "terms", None) if is_model(A) else None
        if not is_nothing(own) and terms is not None:
            what = "only balanced_truncation and h2_norm take those"
            raise InputError(
                f"the model has terms, and {what if terms is False else 'so leave out terms'}"
            )
        terms = own if not is_nothing(own) else () if terms is None or terms is False else terms
        dt = sampling_time(dir(A) if is_model(A) else (), functools.partial(getattr, A), dt)
        if is_model(A):
            A, B, C, D, mass = parts_of(A, mass, D)
        if B is None or C is None:
            raise InputError(
                f"give A, {input_name} and C, or a model with the attributes A, B and C. "
                "pdse.first_order makes one of a second-order system."
            )
        team = Team(convert.widest_comm(matrices_in([A, B, C, mass])) if comm is None else comm)
        start_petsc(team.comm)
        with team.together():
            given = A
            if start is None:
                A = checked_square(without_update(A)[0], "A")
            else:
                A = checked_operator(A, "A", functools.partial(value_at, team, start))
            M = None if mass is None else checked_mass(mass, "mass", (A, "A"))
            layout = even_layout(convert.shape_of(A)[0], team.size)
            if convert.is_spread(A, team, "A"):
                layout = convert.layout_of(A, team)
            none = Rows(team, layout, np.zeros((np.diff(layout)[team.rank], 0)))
            model = cls(team, A, M, layout, given, none, none, np.zeros((0, 0)))
            readers = {
                "inputs": (B, model.columns, input_name),
                "outputs": (C, model.transposed, "C"),
            }
            functions = {
                key: _checked_at_each_time(*reader)
                for key, reader in readers.items()
                if start is not None and convert.is_function(reader[0])
            }
            inputs, outputs = (
                functions[key](start or 0.0) if key in functions else read(item, name)
                for key, (item, read, name) in readers.items()
            )
            D = model.small(D, "D", (outputs.shape[1], inputs.shape[1]))
            return replace(
                model, inputs=inputs, outputs=outputs, D=D, functions=functions, dt=dt, terms=terms
            )

    def D_with(self, feedthrough: Array | None) -> Array:
        """With what a solve has found the algebraic equations to pass on."""
        return self.D if feedthrough is None else self.D + feedthrough

    def varying(self, part: str) -> Thin:
        """The inputs or the outputs, as a function if they are one."""
        return self.functions.get(part) or getattr(self, part)

    def require_constant_with(self, has_cross_weight: bool, R: Any) -> None:
        if (self.functions or convert.is_function(R)) and (has_cross_weight or self.D.any()):
            raise InputError("with D or N, only A may depend on time, and with N alone Q too")

    def small(self, item: Any, name: str, shape: tuple[int, int]) -> Array:
        """A matrix between inputs and outputs, whole on every rank. None and 0 stand for zeros."""
        if item is None:
            return np.zeros(shape)
        is_number = np.isscalar(item) or getattr(item, "shape", None) == ()
        given = convert.accept([item] if is_number else item, name)
        if convert.is_matrix_free(given) or convert.is_complex(given):
            raise InputError(f"{name} must have real entries")
        whole = convert.to_rows(given, self.team, name).dense().whole()
        if whole.size == 1 and not whole.any():
            return np.zeros(shape)
        if shape[0] == 1 and whole.shape == shape[::-1] and np.ndim(item) == 1:
            return whole.T
        if whole.shape != shape:
            found, wanted = ("{} x {}".format(*one) for one in (whole.shape, shape))
            hint = " Transpose it." * (whole.shape == shape[::-1])
            raise InputError(f"{name} has shape {found}, but must have shape {wanted}.{hint}")
        return whole

    def in_loop(self, U: Rows, V: Rows) -> Updated:
        """A - U V^T."""
        U, (A, update) = replace(U, local=-U.local), without_update(self.given)
        if update:
            U, V = (
                replace(new, local=hstack(self.columns(old, "A's update").local, new.local))
                for old, new in zip(update, (U, V), strict=True)
            )
        return Updated(A, U, V)

    def columns(self, item: Matrix, name: str) -> Rows:
        item = checked_factor(item, name, self.A, "A")
        return convert.to_rows(item, self.team, name).dense().moved(self.layout)

    def transposed(self, item: Matrix, name: str) -> Rows:
        """Of a matrix with a column for each state, or of its rows as vectors."""
        if isinstance(item, Transposed):
            return self.columns(item.columns, name)
        is_vector = convert.is_vec(item) or getattr(item, "ndim", 2) == 1
        if isinstance(item, list | tuple):
            is_vector = all(np.isscalar(entry) or convert.is_vec(entry) for entry in item)
        item, size = convert.accept(item, name), int(self.layout[-1])
        rows, columns = convert.shape_of(item)
        if (rows if is_vector else columns) != size:
            hint = " Transpose it." if rows == size else ""
            shape = f"{rows} entries" if is_vector else f"shape {rows} x {columns}"
            raise InputError(f"{name} has {shape}, but A has {size} columns.{hint}")
        if not is_vector and isinstance(item, np.ndarray):
            item = item.T
        elif not (is_vector or convert.is_matrix_free(item)):
            item = convert.to_rows(item, self.team, name).sparse().transposed(self.layout)
        return self.columns(item, name)

    def _operator(
        self, item: Matrix, name: str, transpose: bool
    ) -> AbstractContextManager[Operator]:
        return opened(item, self.team, self.layout, name, transpose)

    def product(self, item: Any, name: str, block: Array, transpose: bool = False) -> Array:
        """With a square matrix that may have an update."""
        plain, update = without_update(item)
        with self._operator(checked_square(plain, name), name, transpose) as operator:
            image = operator.apply(block)
        if update:
            U, V = (
                self.columns(one, f"{name}'s update").local for one in update[:: 1 - 2 * transpose]
            )
            image += U @ self.team.sum(V.T @ block)
        return image

    @property
    def has_terms(self) -> bool:
        return bool(Lyapunov(self.given, terms=self.terms)._terms)

    def gramian(self, source: Rows) -> Lyapunov:
        """The equation of one, for `InRole` to transpose if need be."""
        if self.dt:
            return Stein(self.given, source, self.M)
        return Lyapunov(self.given, source, mass=self.M, terms=self.terms)

    def has_singular_mass(self) -> bool:
        """Whether M has a zero row."""
        if self.M is None or convert.is_matrix_free(self.M):
            return False
        with self._operator(self.M, "mass", False) as M:
            return self.team.any(np.any(M.row_sizes == 0))

    def apply_mass(self, block: Array, transpose: bool = False) -> Array:
        if self.M is None:
            return block
        with self._operator(self.M, "mass", transpose) as M:
            return M.apply(block)

    def context(self) -> SolverContext:
        """For a single solve."""
        return SolverContext(Accuracy(TIGHTEST), self.team.memory_per_rank / 2, lambda _: None)

    def solve_transposed_mass(self, block: Rows, prefix: str) -> Rows:
        if self.M is None:
            return block
        try:
            with self._operator(self.M, "mass", True) as M:
                solved = solve_once(
                    System(M, "M", prefix, self.context(), is_mass=True), block.local
                )
                return replace(block, local=solved)
        except SolveFailed as error:
            raise InputError(f"terminal needs a solve with the mass matrix, but {error}") from error


class InRole(Lyapunov):
    """A Lyapunov or Riccati problem of a model. A dual one does not copy A and M to transpose them.

    `outputs` is the other Gramian's source, which tells a Gramian what matters of it.
    """

    def __init__(self, problem: Lyapunov, role: Role, outputs: Rows | None = None) -> None:
        vars(self).update(vars(problem), _data=None)
        self._problem, self._role, self._outputs = problem, role, outputs

    def _checked(self, first_value: FirstValue) -> ProblemData:
        data = data_of(self._problem, first_value)
        (side,) = data.sides
        side = replace(
            side, is_transposed=self._role.is_dual, outputs=self._outputs or side.outputs
        )
        return replace(data, sides=(side,), role=replace(self._role, is_of_a_model=True))

    def __repr__(self) -> str:
        return repr(self._problem)
