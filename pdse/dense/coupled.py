"""Small Sylvester solves with couplings, by GMRES around the solve without them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..base.arrays import Array, norm
from ..base.interruption import interruption_point
from .schur import ShiftedSylvester

_MOST_ITERATIONS = 80  # chosen: the caller's own iteration goes on from there
_POWERS = 5  # chosen: of the iteration for a spectral radius


@dataclass(frozen=True)
class CoupledSylvester(ShiftedSylvester):
    """Solves shift Y - F Y - Y G^T - sum of N_k Y P_k^T = target, to the residual `gain`."""

    couplings: Sequence[tuple[Array, Array]]
    gain: float

    @functools.cached_property
    def _couplings_in_modes(self) -> list[tuple[Array, Array]]:
        left, right = self.left, self.right
        return [(left.inverse @ N @ left.U, right.inverse @ P @ right.U) for N, P in self.couplings]

    def _coupled(self, core: Array) -> Array:
        parts = np.array([core.real, core.imag] if np.iscomplexobj(core) else [core])
        total = np.sum([N @ parts @ P.T for N, P in self._couplings_in_modes], axis=0)
        return total[0] + 1j * total[1] if len(total) == 2 else total[0]

    def without_couplings(self, shift: complex, target: Array) -> Array:
        """In the modes. It is real if both arguments are."""
        solved = super().solve_in_modes(np.array([shift]), target[None])[0]
        return solved if shift.imag or np.iscomplexobj(target) else solved.real.copy()

    def may_reach(self, point: complex) -> bool:
        """Whether couplings can move an eigenvalue to about that point.

        An eigenvalue z needs a spectral radius of 1 in (z - the sides' part)^-1 couplings.
        """
        core = np.random.default_rng(0).standard_normal((len(self.left.U), len(self.right.U)))
        for _ in range(_POWERS):
            core = self.without_couplings(point, self._coupled(core / (norm(core) or 1)))
        return norm(core) > 1

    def _solve(self, shift: complex, target: Array) -> Array:
        """The preconditioner stands on the right, so that the residual is the equation's own."""
        if not 0 < (size := norm(target)) < np.inf:
            return target

        def product(flat: Array) -> Array:
            interruption_point()
            core = self.without_couplings(shift, flat.reshape(target.shape))
            return flat - self._coupled(core).ravel()

        flat = (target / size if shift.imag else target.real / size).ravel()
        operator = LinearOperator(
            (target.size,) * 2, product, dtype=complex if shift.imag else float
        )
        flat = gmres(operator, flat, rtol=self.gain, restart=_MOST_ITERATIONS, maxiter=1)[0]
        return size * self.without_couplings(shift, flat.reshape(target.shape))

    def solve_in_modes(self, shifts: Array, targets: Array) -> Array:
        """A real shift must have a real target."""
        return np.array(list(map(self._solve, shifts.tolist(), targets)))
