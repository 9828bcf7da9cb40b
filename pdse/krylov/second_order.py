"""The pencil of a structure, in the inner product of its energy."""

from __future__ import annotations

import functools
from contextlib import ExitStack, closing

import numpy as np

from ..base.arrays import Array, gram_factor
from ..base.side import Side
from ..linalg import block_vectors
from ..linalg.block_vectors import inner
from ..linalg.operator import Operator, row_rates
from ..solvers.context import SolverContext
from ..solvers.factorization import System
from ..solvers.factory import Solvers, linear_solver, second_order_solver
from ..solvers.quadratic import SecondOrder, by_turns
from .pencil import Pencil


class SecondOrderPencil(Pencil):
    """Omega = diag(K, M), both positive definite.

    The form's matrix [[0, K], [-K, -D]] then has the symmetric part diag(0, -D). So with a
    semidefinite D nothing grows, neither in the model nor in any projection of it.
    """

    is_second_order = True

    def __init__(
        self, side: Side, A: Operator, M: Operator, context: SolverContext, own: SecondOrder
    ) -> None:
        shifted = second_order_solver(System.named(A, side.operator, context), M, own)
        mass = linear_solver(System.named(M, side.mass, context, is_mass=True))
        super().__init__(side, A, M, Solvers(shifted, mass, context))
        self._own, self._resources = own, ExitStack()

    def close(self) -> None:
        self.release()
        self._resources.close()

    def release(self) -> None:
        super().close()

    def choose_inner_product(self) -> None:
        self.is_weighted = True

    def weigh(self, image: Array) -> Array:
        return by_turns(self._own.K.apply(image[::2]), image[1::2])

    def apply_inner_product(self, block: Array) -> Array:
        return by_turns(self._own.K.apply(block[::2]), self._own.M.apply(block[1::2]))

    def own_r_factor(self, block: Array) -> Array:
        """In the energy."""
        return gram_factor(inner(self.team, block, self.apply_inner_product(block)))

    def apply_adjoint_form(self, block: Array) -> Array:
        return self.apply(self.weigh(block), transpose=True)

    def apply_operator(self, block: Array, form: Array) -> Array:
        return self.solve_mass(self.apply(block))

    def dissipation(self, rows: Array) -> tuple[Pencil, Array]:
        """Feedback that has closed a loop may also feed energy in."""
        if self.A is not self.A.entries:
            return Pencil(self.side, self.A, self.M, self.solvers), rows
        own, ones = self._own, np.ones(len(rows) // 2)
        A = self._resources.enter_context(closing(own.D.scaled(-ones, ones)))
        solvers = self.solvers_for(self.side, A, own.M, self.solvers.context.without_log())
        damping = self._resources.enter_context(closing(Pencil(self.side, A, own.M, solvers)))
        damping.is_weighted = True
        return damping, rows[::2] | rows[1::2]

    def inner_diagonal(self) -> Array:
        return np.column_stack([self._own.K.diagonal(), self._own.M.diagonal()]).ravel()

    @functools.cached_property
    def _scales(self) -> Array:
        return np.sqrt(self.inner_diagonal())[:, None]

    def qr(self, block: Array) -> tuple[Array, Array]:
        """Or the velocities' rounding would enter the positions, whose units may be far smaller."""
        Q, R = super().qr(np.asfortranarray(self._scales * block))
        return np.asfortranarray(Q / self._scales), R

    def gross(self, block: Array) -> Array:
        x, v, own = np.abs(block[::2]), np.abs(block[1::2]), self._own
        forces = own.K.row_sizes[:, None] * x + own.D.row_sizes[:, None] * v
        return np.sign(self.A.probe()) * by_turns(v, forces)

    def gross_norms(self, block: Array) -> Array:
        return block_vectors.column_norms(self.team, self.gross(block))

    def dual_r_factor(self, block: Array) -> Array:
        return block_vectors.r_factor(self.team, block / self._scales)

    @property
    def has_adjoint(self) -> bool:
        return True

    @functools.cached_property
    def top_rate(self) -> float:
        own = self._own
        return self.team.largest(np.sqrt(row_rates(own.K, own.M)) + row_rates(own.D, own.M))
