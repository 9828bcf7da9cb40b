"""Upper estimates of logarithmic norms, mu_2(A) = lambda_max((A + A^T) / 2), by SLEPc."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import EPS, Array
from ..errors import PdseError
from ..linalg import block_vectors
from ..linalg.gershgorin import disc_ends, symmetrized
from ..linalg.operator import Operator, Product, are_assembled
from ..parallel.petsc import SLEPc
from ..solvers.context import Accuracy, SolveFailed, SolverContext
from ..solvers.factorization import System
from ..solvers.factory import shifted_solver
from ..solvers.shifted import Shifted

# Chosen: mu enters a bound as e^(mu t), so three digits are plenty, and the solves may be tight.
_TOLERANCE, _SOLVE_TOLERANCE = 1e-3, 1e-10
# Chosen: Lanczos vectors. After shift-and-invert the wanted eigenvalue stands alone.
_COLUMNS, _COLUMNS_INVERTED = 40, 6
# A shift stays this far from the spectrum, relative to its width, so that the solves are regular.
_CLEARANCE = 1e-10


class NoEstimate(PdseError):
    """No safe estimate was found."""


@dataclass(frozen=True)
class Prefixes:
    """Of the PETSc options."""

    eigensolver: str
    linear_solver: str


@dataclass(frozen=True)
class Mass:
    """A symmetric positive definite matrix, and its inverse."""

    operator: Operator
    solve: Product


def _top_eigenvector(
    like: Operator, product: Product, is_hermitian: bool, columns: int, prefix: str
) -> Array:
    """The eigenvector for the largest eigenvalue of an operator whose spectrum is real."""
    team, kinds = like.team, SLEPc.EPS.ProblemType
    with ExitStack() as resources, team.together():
        operator = Operator.of_products(team, like.layout, product)
        resources.callback(operator.close)
        solver = SLEPc.EPS().create(team.comm)
        resources.callback(solver.destroy)
        vector = operator.matrix.createVecRight()
        resources.callback(vector.destroy)
        solver.setOptionsPrefix(prefix)
        solver.setOperators(operator.matrix)
        solver.setProblemType(kinds.HEP if is_hermitian else kinds.NHEP)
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


def _shift_above_spectrum(S: Operator, M: Operator | None, solver: Shifted) -> float:
    """A shift that is proven to exceed every eigenvalue of (S, M), and not by far if possible."""
    team, masses = S.team, M.diagonal() if M else 1.0
    width = float(team.max((S.row_sizes / masses).max(initial=0))) or 1.0
    # The sign of Gershgorin's bound holds for any M, and its value for M = I.
    gershgorin = float(team.max((disc_ends(S) / masses).max(initial=-width)))
    if gershgorin <= 8 * EPS * width:
        return _CLEARANCE * width
    if M is None and gershgorin <= 1e-4 * width:
        return gershgorin + _CLEARANCE * width

    shift = _CLEARANCE * width
    while shift < 1e12 * width:
        try:
            with team.together():
                above = solver.count_eigenvalues_above(shift)
        except SolveFailed:
            above = 1
        if above == 0:
            return shift
        if above is None:
            break
        shift *= 10
    if M is None:
        return gershgorin + _CLEARANCE * width
    raise NoEstimate("with this mass matrix it takes MUMPS's count of negative pivots")


def log_norm(
    A: Operator, mass: Mass | None, prefixes: Prefixes, context: SolverContext, sign: float = 1.0
) -> float:
    """An upper estimate of the largest eigenvalue of S x = lambda M x, S = sign (A + A^T) / 2.

    It is a Rayleigh quotient plus twice the norm of its residual, within once which an eigenvalue
    lies (Krylov and Weinstein). Shift-and-invert from above makes the largest one dominant.
    """
    team, M = A.team, mass.operator if mass else None
    context = replace(context.without_log(), accuracy=Accuracy(_SOLVE_TOLERANCE))

    def apply_mass(block: Array) -> Array:
        return M.apply(block) if M else block

    def solve_mass(block: Array) -> Array:
        return mass.solve(block) if mass else block

    def dot(left: Array, right: Array) -> float:
        return float(block_vectors.inner(team, left, right)[0, 0])

    with ExitStack() as resources, team.together():
        S = resources.enter_context(closing(symmetrized(A, sign)))
        solver = shifted_solver(System(S, "", prefixes.linear_solver, context), M)
        resources.callback(solver.close)

        def top_eigenvector(product: Product, columns: int) -> Array:
            return _top_eigenvector(S, product, M is None, columns, prefixes.eigensolver)

        if not are_assembled(S, M):
            x = top_eigenvector(lambda block: solve_mass(S.apply(block)), _COLUMNS)
            image, squared_length = S.apply(x), dot(x, apply_mass(x))
            value = dot(x, image) / squared_length
            defect = image - value * apply_mass(x)
            return value + 2 * np.sqrt(abs(dot(defect, solve_mass(defect))) / squared_length)

        shift = _shift_above_spectrum(S, M, solver)

        def inverse(block: Array) -> Array:
            """Its eigenvalues are 1 / (shift - lambda)."""
            return solver.solve(shift, apply_mass(block))

        x = top_eigenvector(inverse, _COLUMNS_INVERTED)
        image, squared_length = inverse(x), dot(x, apply_mass(x))
        value = dot(image, apply_mass(x)) / squared_length
        defect = image - value * x
        margin = 2 * np.sqrt(dot(defect, apply_mass(defect)) / squared_length) + _TOLERANCE * value
        return float(shift - 1 / (value + margin))
