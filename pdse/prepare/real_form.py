"""A complex equation as a real one of twice the size, and its answer as a complex one again.

R(Z) has the block [[Re z, -Im z], [Im z, Re z]] for each entry z. It keeps sums and products, and
R(Z^H) = R(Z)^T, so R(X) solves the real equation. X = J^H R(X) J for J = I kron [1; -i] / sqrt(2).
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..api.data import ProblemData, SideMatrices
from ..api.factor import Factor
from ..api.problem import matrices_in
from ..api.solution import Solution
from ..api.time_functions import (
    Derived,
    MatrixFunction,
    SmallFunction,
    TimeVarying,
    value_at,
)
from ..api.updated import Updated, without_update
from ..base.arrays import (
    EPS,
    Array,
    Matrix,
    adjoint,
    norms,
    numerical_ranks,
    sure_svd,
    symmetric_part,
    triangular_factor,
)
from ..base.side import Side
from ..base.time_axis import TimeAxis
from ..equations.equation import Equation
from ..errors import InputError
from ..linalg import convert
from ..linalg.block_vectors import combine, r_factor
from ..linalg.interleaved import interleave, joined, real_blocks, real_rows
from ..parallel.rows import Rows, even_layout
from ..parallel.team import Team

_ROUNDING = 8 * EPS  # chosen: of a singular value, beside the largest


def _inside(axis: TimeAxis) -> float:
    """The time at which a small function is asked for its type. At an end it may be singular."""
    return float(axis.times_at(np.array(0.382 * axis.horizon)))


def is_complex(data: ProblemData, axis: TimeAxis, world: Team) -> bool:
    """By the types of the matrices, and of one value of each function. Collective."""
    parts = [data.source_core, data.initial_core, *data.equation.matrices.values()]
    parts += [item for side in data.sides for item in vars(side).values()]
    parts += [
        a for s in data.sides if isinstance(s.varying, TimeVarying) for a, _ in s.varying.terms
    ]
    t = _inside(axis)
    small = [one for one in data.functions.values() if isinstance(one, SmallFunction)]
    if world.any(any(map(convert.is_complex, matrices_in(parts)))):
        return True
    return bool(small) and world.on_root(lambda: any(one.is_complex_at(t) for one in small))


def _square(item: Matrix, name: str, world: Team) -> Matrix:
    if not convert.is_matrix_free(item):
        return real_rows(convert.square_rows(item, world, name))
    if convert.is_petsc(item):
        raise InputError(f"{name} is a PETSc shell, which a complex equation does not take")

    def real(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: interleave(product(joined(x).ravel())[:, None])[:, 0]

    shape = 2 * item.shape[0], 2 * item.shape[1]
    return LinearOperator(shape, real(item.matvec), real(item.rmatvec), dtype=float)


def _large(function: MatrixFunction, name: str, rows: int | None, world: Team) -> MatrixFunction:
    def real(t: float) -> Rows:
        return real_rows(
            value_at(world, t, function, name, rows, may_be_complex=True), keeps_zeros=True
        )

    return Derived(real, function)


def _small(function: SmallFunction, of_value: Callable[[Any], Any]) -> Derived:
    checked = replace(function, may_be_complex=True)
    return Derived(lambda t: of_value(checked(t)), function)


def _core(core: Any, width: int) -> Any:
    def real(value: Any) -> Array | float:
        if isinstance(value, float):
            return value
        return real_blocks(value * np.eye(width) if isinstance(value, complex) else value)

    return _small(core, real) if callable(core) else real_blocks(core)


def _terms(given: TimeVarying, letter: str, t: float, world: Team) -> TimeVarying:
    """a A = Re a R(A) + Im a R(i A)."""
    terms: list[tuple[Any, Matrix]] = []
    named = zip(given._coefficients(letter).items(), given.terms, strict=True)

    def real(item: Matrix, factor: complex, name: str) -> Matrix:
        A, update = without_update(item)
        A = A if convert.is_matrix_free(A) else convert.square_rows(A, world, name)
        A = replace(A, local=factor * A.local) if isinstance(A, Rows) else factor * A
        if not update:
            return _square(A, name, world)
        U, V = (convert.to_rows(one, world, name).dense() for one in update)
        return Updated(
            _square(A, name, world), real_rows(replace(U, local=factor * U.local)), real_rows(V)
        )

    for (name, a), (_, matrix) in named:
        parts: list[Any]
        if not isinstance(a, SmallFunction):
            parts = [a.real, a.imag][: 1 + bool(a.imag)]
        elif world.on_root(a.is_complex_at, t):
            parts = [_small(a, operator.attrgetter(part)) for part in ("real", "imag")]
        else:
            parts = [Derived(a, a)]
        terms += [
            (part, real(matrix, unit, name)) for part, unit in zip(parts, (1, 1j), strict=False)
        ]
    return TimeVarying(terms)


def _shifted(solve: Callable[[complex, Array], Array], shift: complex, block: Array) -> Array:
    """R(A) has the eigenvalues of A and their conjugates, so a complex shift takes two solves."""
    if not shift.imag:
        return interleave(solve(shift, joined(block)))
    first, second = joined(block.real), joined(block.imag)
    u, w = solve(shift, first + 1j * second), solve(shift.conjugate(), first - 1j * second)
    return interleave((u + w) / 2) + 1j * interleave((u - w) / 2j)


def _side(
    side: Side, given: SideMatrices, equation: Equation, t: float, world: Team
) -> SideMatrices:
    def thin(item: Matrix, name: str) -> Rows:
        return real_rows(convert.to_rows(item, world, name).dense())

    def coupling(k: int, item: Matrix) -> Matrix:
        (plain, update), name = without_update(item), side.coupling(k)
        plain = _square(plain, name, world)
        return Updated(plain, *(thin(one, name) for one in update)) if update else plain

    size, varying, solver = convert.shape_of(given.operator)[0], given.varying, given.solver
    source = f"source: {side.source}"
    if isinstance(varying, TimeVarying):
        varying = _terms(varying, side.operator, t, world)
    elif varying is not None:
        varying = _large(varying, side.operator, None, world)
    return replace(
        given,
        operator=_square(given.operator, side.operator, world),
        mass=None if given.mass is None else _square(given.mass, f"mass: {side.mass}", world),
        source=thin(given.source, source),
        initial=thin(given.initial, f"initial: {side.initial}"),
        outputs=thin(given.outputs, equation.outputs_name),
        varying=varying,
        moving=given.moving and _large(given.moving, source, size, world),
        moving_outputs=given.moving_outputs
        and _large(given.moving_outputs, equation.outputs_name, size, world),
        update=tuple(thin(item, f"{side.operator}: the update") for item in given.update),
        couplings=tuple(itertools.starmap(coupling, enumerate(given.couplings))),
        solver=solver and replace(solver, function=functools.partial(_shifted, solver.function)),
    )


def real_form(data: ProblemData, axis: TimeAxis, world: Team) -> ProblemData:
    """Collective."""
    t, sides = _inside(axis), zip(Side, data.sides, strict=False)
    return replace(
        data,
        sides=tuple(_side(side, given, data.equation, t, world) for side, given in sides),
        source_core=_core(data.source_core, convert.shape_of(data.sides[0].source)[1]),
        initial_core=real_blocks(data.initial_core),
        term_core=data.term_core
        and _core(data.term_core, convert.shape_of(data.sides[0].outputs)[1]),
        equation=data.equation.mapped(real_blocks),
    )


def _complex_rows(factor: Factor) -> Rows:
    """J^H V."""
    team = factor.team
    assert team
    is_paired = not np.any(factor.layout % 2)
    layout = factor.layout // 2 if is_paired else even_layout(factor.size // 2, team.size)
    paired = Rows(team, factor.layout, factor.local).moved(2 * layout).local
    local = np.empty((len(paired) // 2, paired.shape[1]), complex, order="F")
    local.real, local.imag = paired[::2], paired[1::2]
    local /= np.sqrt(2)
    return Rows(team, layout, local)


def _thinned(cores: Array, R: list[Array]) -> tuple[list[Array], Array, Array]:
    """The combinations of each factor that X needs, the cores for those, and their ranks.

    The real factors hold each complex direction twice. Only rounding is dropped here.
    """
    small = R[0] @ cores @ adjoint(R[-1])
    sizes = norms(small, 2)
    sizes = np.where(sizes > 0, sizes, 1)[:, None, None]
    mixings, bases = [], []
    for side, stack in enumerate([cores, adjoint(cores)][: len(R)]):
        columns = np.hstack(list(stack @ adjoint(R[-1 - side]) / sizes))
        columns = adjoint(triangular_factor(adjoint(columns)))
        U, values, Vh = sure_svd(R[side] @ columns, full_matrices=False)
        kept = values > _ROUNDING * values.max(initial=0)
        mixings.append(columns @ adjoint(Vh[kept]) / values[kept])
        bases.append(U[:, kept])
    thin = adjoint(bases[0]) @ small @ bases[-1]
    ranks = numerical_ranks(thin, _ROUNDING)
    return mixings, symmetric_part(thin) if len(R) == 1 else thin, ranks


def _of_true_rank(factors: list[Rows], real: Solution) -> tuple[list[Rows], Array, Array] | None:
    """The factors, cores and ranks; None if their rounding would show at the tolerance."""
    team, cores, rtol = factors[0].team, real._cores, real.settings["rtol"]
    # With all rows equally large, so that none is lost to the units.
    lengths = [np.abs(one.local).max(axis=1, keepdims=True) for one in factors]
    pairs = zip(factors, lengths, strict=True)
    R = [r_factor(team, one.local / np.where(length > 0, length, 1)) for one, length in pairs]
    gain = team.largest(lengths[0]) * team.largest(lengths[-1])

    def thinned() -> tuple[list[Array], Array, Array] | None:
        rounding = _ROUNDING * gain * norms(R[0] @ cores @ adjoint(R[-1]))
        allowed = max(rtol / 100, 1e3 * EPS) * np.array([X.norm() for X in real])
        return _thinned(cores, R) if np.all(rounding <= allowed) else None

    if not (found := team.on_root(thinned)):
        return None
    mixed = zip(factors, found[0], strict=True)
    return [replace(one, local=combine(one.local, mixing)) for one, mixing in mixed], *found[1:]


def as_complex(real: Solution) -> Solution:
    """The answer to the complex equation, from that to its real form. Collective."""
    left, right = real._factors
    rows = [_complex_rows(one) for one in ([left] if left is right else [left, right])]
    parts = rows, real._cores, (real._ranks + 1) // 2
    if real._dense is None and real._cores.size and np.abs(real._cores).max() < 1e280:
        parts = _of_true_rank(rows, real) or parts
    rows, cores, ranks = parts
    factors = [
        Factor(one.local, r_factor(one.team, one.local), one.layout, one.team) for one in rows
    ]
    return replace(
        real, _factors=(factors[0], factors[-1]), _cores=cores, _ranks=ranks, _analysis=None
    )
