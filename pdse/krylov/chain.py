"""Several steps with one real pole or infinity: the columns first, one orthogonalization after.

A step by itself passes over the basis four times. In a chain, each block is orthogonalized only
against the two before it. That is Lanczos's recurrence, which keeps the blocks well apart from each
other and from the basis unless A is far from symmetric or an eigenvalue has converged. How far
apart they are is measured, and the chain is cut where it would lose digits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dpotrf

from ..base.arrays import Array, column_norms
from ..linalg.block_vectors import combine, inner, subtract
from ..parallel.timing import Phase, timed
from .basis import APART, Basis
from .pencil import Pencil

_WIDEST = 4  # tuned on the rail: a wider block's arithmetic outweighs its passes over the basis


def suits(pencil: Pencil, width: int) -> bool:
    """A chain may overshoot, so its solves must be cheap; and its passes must be worth saving."""
    solvers = pencil.solvers
    is_thin = pencil.A.size >= solvers.context.policy.fewest_rows_for_chains and width <= _WIDEST
    return (
        is_thin and solvers.counts.are_exact and pencil.is_assembled and not pencil.is_constrained
    )


@dataclass(frozen=True)
class Absorbed:
    """[Q, Y] rotation takes Q's place, for the orthonormal Y that the chain adds to U = [V, Q]."""

    steps: int  # that it keeps
    rotation: Array  # whose first columns join V
    weights: Array  # of U and the chain's columns, in the new columns


def _cholesky(gram: Array) -> Array:
    """The factor of the largest leading block that is definite."""
    factor, failed_at = dpotrf(gram)
    return factor[: failed_at - 1, : failed_at - 1] if failed_at else factor


def _least(matrix: Array) -> float:
    return float(la.svdvals(matrix)[-1]) if np.isfinite(matrix).all() else 0.0


class Chain:
    """Its blocks z_0 = U start, z_1, ... stand in the basis's storage after U. Collective."""

    def __init__(self, basis: Basis, pole: complex | None, start: Array, steps: int) -> None:
        self._basis, self._pencil, self._team = basis, basis.pencil, basis.team
        self._pole, self._start, self.width, self.steps = pole, start, start.shape[1], 0
        self._all = basis.reserve(basis.count + (steps + 1) * self.width)
        self._own = self._all[:, basis.count :]
        # The images of z_0, z_1, ... under the resolvent or M^-1 A, in the blocks.
        self._images = np.zeros((self._own.shape[1], steps * self.width))
        with timed(Phase.ORTHOGONALIZE):
            combine(basis.columns, start, self._own[:, : self.width])

    def step(self) -> bool:
        """False, and no step, if the new block is nearly dependent."""
        pencil, team, width = self._pencil, self._team, self.width
        last = slice(self.steps * width, (self.steps + 1) * width)
        recent, new = (
            slice(max(last.start - width, 0), last.stop),
            slice(last.stop, last.stop + width),
        )
        if self._pole is None:
            block = pencil.solve_mass(pencil.apply(self._own[:, last]))
        else:
            block = pencil.solve_shifted(self._pole, pencil.apply_mass(self._own[:, last]))
        with timed(Phase.ORTHOGONALIZE):
            known = inner(team, self._own[:, recent], pencil.apply_inner_product(block))
            block = self._basis.cleaned(subtract(block, self._own[:, recent], known))
            gram = inner(team, block, pencil.apply_inner_product(block))
            if (triangle := team.on_root(self._if_regular, gram)) is None:
                return False
            combine(block, np.linalg.inv(triangle), self._own[:, new])
        self._images[recent, last], self._images[new, last] = known, triangle
        self.steps += 1
        return True

    @staticmethod
    def _if_regular(gram: Array) -> Array | None:
        triangle = _cholesky(gram)
        is_regular = (
            len(triangle) == len(gram) and _least(triangle / column_norms(triangle)) > APART
        )
        return triangle if is_regular else None

    def finish(self, size: int) -> Absorbed | None:
        """The new columns overwrite Q and the chain, unless no step is kept."""
        count, width = self._basis.count, self.width
        columns = self._all[:, : count + (self.steps + 1) * width]
        with timed(Phase.ORTHOGONALIZE):
            weighted = self._pencil.apply_inner_product(columns[:, count + width :])
            products = inner(self._team, columns, weighted)
            if found := self._team.on_root(self._absorbed, products, size):
                new = columns[:, size : size + len(found.rotation)]
                combine(columns[:, : len(found.weights)], found.weights, new)
        return found

    def _absorbed(self, products: Array, size: int) -> Absorbed | None:
        count, width = self._basis.count, self.width
        inside = self._basis.coefficients(products[:count])
        triangle = _cholesky(products[count + width :] - products[:count].T @ inside)
        for steps in range(len(triangle) // width, 0, -1):
            length = steps * width
            R, C = triangle[:length, :length], inside[:, :length]
            blocks = np.block([[self._start, C], [np.zeros((length, width)), R]])  # in [U, Y]
            held = blocks[:, :length]  # what V is to hold: those whose images are known,
            if self._pole is not None:  # or the solutions
                held = blocks @ self._images[: length + width, :length]
            rotation, outside = np.linalg.qr(held[size:] / column_norms(held), mode="complete")
            if min(_least(R), _least(outside)) > APART:
                of_chain = la.solve_triangular(R, rotation[count - size :])
                of_basis = np.pad(rotation[: count - size], [(size, 0), (0, 0)]) - C @ of_chain
                unused = np.zeros((width, len(rotation)))
                return Absorbed(steps, rotation, np.vstack([of_basis, unused, of_chain]))
        return None
