"""An equation, a transformation and a sparse solver, added as docs/architecture.md says."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import pdse
import reference
from helpers import WORLD, Small, assert_matches, convection, mass_matrix, relative_error
from pdse.equations.equation import Equation
from pdse.equations.sylvester import ProjectedSylvester
from pdse.parallel.rows import Rows
from pdse.prepare.frame import Undo
from pdse.solvers.context import SolveFailed
from pdse.solvers.factorization import Factorization
from varying_reference import dense_varying

pytestmark = pytest.mark.layout


@dataclass(frozen=True)
class ProjectedDiscounted(ProjectedSylvester):
    rate: float = field(kw_only=True)

    def linear_part(self, cores):
        return super().linear_part(cores) - self.rate * cores

    def flow(self, *arguments):
        left = replace(self.left, T=self.left.T - self.rate * np.eye(self.left.size))
        return ProjectedSylvester(left, self.right, self.source, self.initial_core).flow(*arguments)


@dataclass(frozen=True)
class Discounting(Equation):
    """Sylvester's, with the term -rate M X N."""

    rate: np.ndarray
    has_term = True

    def project(self, *parts):
        return ProjectedDiscounted(*parts, rate=self.rate.item())

    def term(self, cores, P):
        return -self.rate * cores

    def derivative(self, cores, changes, P):
        return -self.rate * changes


class Discounted(pdse.Sylvester):
    def _checked(self, first_value):
        return replace(super()._checked(first_value), equation=Discounting(np.array([[7.0]])))


A, B, M = convection(90, 5, 0.1), convection(12, -2, 0.1), mass_matrix(90, 0.2)
E, F = np.linspace(0, 1, 90), np.arange(12.0)


def test_an_equation():
    solution = pdse.solve(Discounted(A, B, (E, F), mass=(M, None)), (0, 0.5), dense_output=True)
    for t in (0.5, 0.123):
        exact = reference.dense(A - 7 * M, B, np.outer(E, F), t, None, (M, np.eye(12)))
        assert relative_error(solution(t), exact) < 1e-7
    assert solution.history[-1].left_size < 45


def test_the_same_equation_with_matrices_that_depend_on_time():
    solution = pdse.solve(Discounted(lambda t: (1 + t) * A, B, (E, F)), (0, 0.1), rtol=1e-6)
    shifted = B - 7 * sp.eye_array(12)
    (exact,) = dense_varying(
        lambda t: (1 + t) * A, lambda t: shifted, lambda t: np.outer(E, F), (0, 0.1)
    )
    assert relative_error(solution[0], exact) < 5e-6


def alternating(preparation):
    """x = D y for D = diag(1, -3, 1, -3, ...), with the equations divided by D."""

    def transformed(one):
        d = np.where(np.arange(one.A.size) % 2, -3.0, 1.0)[one.A.rows, None]
        one = one.with_matrices(lambda A, _: A.scaled(1 / d[:, 0], d[:, 0]), preparation.resources)
        one = one.with_blocks(lambda block: block / d, lambda block: block * d)
        undo = Undo(restore=d.__mul__, weigh=d.__mul__)
        return replace(one, initial=one.initial / d, frame=one.frame.then(undo))

    return preparation.mapped(transformed)


def test_a_transformation(policy):
    small = Small((mass_matrix(64, 0.2), None))
    plain = pdse.solve(small.problem(), (0, 1), [0.01, 1])
    policy(transforms=(alternating,))
    solution = pdse.solve(small.problem(), (0, 1), [0.01, 1])
    assert_matches(solution, small.exact)
    assert solution.history[-1].residual != plain.history[-1].residual


class SuperLU(Factorization):
    """Every rank factors the whole matrix."""

    def __init__(self, system, spoil=1.0):
        self._A, self._spoil = system.operator, spoil

    def __str__(self):
        return "SciPy's SuperLU"

    def factor(self):
        whole = sp.vstack(self._A.team.allgather(self._A.local_rows()), "csc")
        try:
            self._lu = splu(whole)
        except RuntimeError as error:
            raise SolveFailed(str(error)) from error

    def solve(self, block):
        whole = Rows(self._A.team, self._A.layout, block).whole()
        return self._spoil * self._lu.solve(whole)[self._A.rows]


@pytest.mark.parametrize("spoil", [1.0, -1.0])
def test_a_sparse_solver_is_used_and_checked(spoil, policy, caplog):
    caplog.set_level("INFO", "pdse")
    policy(backends=(lambda system: [SuperLU(system, spoil)],))
    small = Small((mass_matrix(64, 0.2), None))
    assert_matches(pdse.solve(small.problem(), (0, 1)), small.exact)
    log = WORLD.bcast(caplog.text)
    assert "A: linear solves use SciPy's SuperLU" in log
    assert ("in a safer way" in log) == ("by pdse" in log or "by mumps" in log) == (spoil < 0)
