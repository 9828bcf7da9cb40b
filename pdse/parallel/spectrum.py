"""Safe upper estimates of logarithmic norms, by SLEPc."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import EPS, Array
from ..errors import PdseError
from . import tall
from .linear import SolveFailed, SolverContext
from .operator import Operator, check_products
from .rows import Rows
from .runtime import SLEPc
from .shifted import ShiftedSolver

_TOLERANCE = 1e-3


class NoEstimate(PdseError):
    """No safe estimate was found."""


def _symmetric_part(A: Operator, sign: float) -> Operator:
    if not A.assembled:
        check_products(A, "the operator", transpose=True)

        def product(block: Array) -> Array:
            actions = (A.matrix.mult, A.matrix.multTranspose)
            forward, backward = (A.by_columns(act, block, np.empty_like(block)) for act in actions)
            return sign / 2 * (forward + backward)

        return Operator.of_products(A.team, A.layout, product, product)
    rows = Rows(A.team, A.layout, A.local_rows())
    local: Any = sign / 2 * (rows.local + rows.transposed(A.layout).local)
    local.sum_duplicates()
    return Operator.of_rows(replace(rows, local=local))


def _top_eigenvector(
    like: Operator, product: Callable[[Array], Array], hermitian: bool, columns: int
) -> Array:
    """The eigenvector for the largest eigenvalue of an operator whose spectrum is real."""
    team = like.team
    with ExitStack() as resources, team.together():
        operator = resources.enter_context(
            closing(Operator.of_products(team, like.layout, product))
        )
        solver: Any = SLEPc.EPS().create(team.comm)
        vector = operator.matrix.createVecRight()
        resources.callback(solver.destroy)
        resources.callback(vector.destroy)
        solver.setOptionsPrefix("pdse_mu_")
        solver.setOperators(operator.matrix)
        solver.setProblemType(
            SLEPc.EPS.ProblemType.HEP if hermitian else SLEPc.EPS.ProblemType.NHEP
        )
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(1, min(columns, like.size))
        solver.setTolerances(_TOLERANCE, 500)
        # Positive, as the slowest mode of a diffusion is, yet with a share of every mode.
        vector.array_w[:] = 1 + like.probe(seed=1)[:, 0]
        solver.setInitialSpace([vector])
        solver.setFromOptions()
        try:
            solver.solve()
        except Exception:
            operator.check()
            raise
        if solver.getConverged() < 1:
            raise NoEstimate("SLEPc did not converge")
        solver.getEigenvector(0, vector)
        return np.array(vector.array_r)[:, None]


def _shift_above_spectrum(S: Operator, M: Operator | None, solver: ShiftedSolver) -> float:
    """A shift that is proven to exceed every eigenvalue of (S, M), and not by far if possible."""
    team = S.team
    masses = M.diagonal() if M else np.ones(len(S.row_sizes))
    size = float(team.max((S.row_sizes / masses).max(initial=0))) or 1.0
    diagonal = S.diagonal()
    discs = float(
        team.max(((diagonal + S.row_sizes - np.abs(diagonal)) / masses).max(initial=-size))
    )
    if discs <= 8 * EPS * size:
        return 1e-10 * size
    if M is None and discs <= 1e-4 * size:
        return discs + 1e-10 * size
    shift = 1e-10 * size
    while shift < 1e12 * size:
        try:
            with team.together():
                negative = solver.solver(shift).negative_eigenvalues()
        except SolveFailed:
            negative = 1
        if negative == 0:
            return shift
        if negative is None:
            break
        shift *= 10
    if M is None:
        return discs + 1e-10 * size
    raise NoEstimate("with this mass matrix it takes MUMPS's count of negative pivots")


def log_norm(
    A: Operator, M: Operator | None, prefix: str, context: SolverContext, sign: float = 1.0,
    inverse_mass: Callable[[Array], Array] | None = None,
) -> float:  # fmt: skip
    """An upper estimate of the largest eigenvalue of (sign (A + A^T) / 2, M).

    It is a Rayleigh quotient plus the norm of its residual. Shift-and-invert from above the
    spectrum makes the largest eigenvalue the dominant one.
    """
    team = A.team
    context = replace(context, tolerance=1e-10, note=lambda _: None)
    with ExitStack() as resources, team.together():
        S = resources.enter_context(closing(_symmetric_part(A, sign)))
        solver = resources.enter_context(closing(ShiftedSolver(S, M, "", prefix, context)))

        def weigh(block: Array) -> Array:
            return M.apply(block) if M else block

        def divide(block: Array) -> Array:
            return inverse_mass(block) if inverse_mass else block

        def dot(left: Array, right: Array) -> float:
            return float(tall.inner(team, left, right)[0, 0])

        if not solver.assembled:
            vector = _top_eigenvector(S, lambda x: divide(S.apply(x)), M is None, columns=40)
            image, length = S.apply(vector), dot(vector, weigh(vector))
            value = dot(vector, image) / length
            defect = image - value * weigh(vector)
            return value + 2 * np.sqrt(abs(dot(defect, divide(defect))) / length)

        shift = _shift_above_spectrum(S, M, solver)

        def inverse(block: Array) -> Array:
            return solver.solve(shift, weigh(block))

        vector = _top_eigenvector(S, inverse, M is None, columns=6)
        image, length = inverse(vector), dot(vector, weigh(vector))
        value = dot(image, weigh(vector)) / length
        defect = image - value * vector
        margin = 2 * np.sqrt(dot(defect, weigh(defect)) / length) + _TOLERANCE * value
        return float(shift - 1 / (value + margin))
