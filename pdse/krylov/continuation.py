"""The combinations of U = [V, Q] for which a rational Arnoldi step solves.

`directions` are the combinations of Q that the step is to expand; None is all.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array


def by_ruhe(relation: Array, pole: complex, directions: Array | None) -> Array:
    """For the relation [T; H]: those that are orthogonal to the range of [T - pole; H].

    Q would give the same space, but its solution lies mostly in V, and taking that part out
    multiplies the relation's rounding errors step by step.
    """
    size = relation.shape[1]
    shifted = relation - (pole if pole.imag else pole.real) * np.eye(*relation.shape)
    directions = np.eye(len(relation) - size) if directions is None else directions
    square, tail = np.vsplit(shifted.conj(), [size])
    try:
        inside = np.linalg.solve(square.T, tail.T)
    except la.LinAlgError:  # the pole is a Ritz value
        return la.qr(shifted)[0][:, size : size + directions.shape[1]]
    # For K = [-inside; I] = N R, solving for U K y expands Q K^H K y. To expand Q directions,
    # take K y = N R^-H directions.
    N, R = np.linalg.qr(np.vstack([-inside, np.eye(len(tail))]))
    if directions.shape[1] == len(tail):
        return N
    return N @ np.linalg.qr(la.solve_triangular(R, directions, "C", check_finite=False))[0]


def predicted(whole: Array, size: int, directions: Mapping[float, Array | None]) -> list[Array]:
    """For each pole, the combinations t of U whose Galerkin solution on U has no part in V.

    That is t = (pole - whole) [0; y] for whole = U^T M^-1 A U, as in Berljafa and Güttel's
    "Parallelization of the rational Arnoldi algorithm". With Ruhe's choice, the errors of the
    Arnoldi relation would double in each round.
    """
    mixings = []
    for pole, own in directions.items():
        shifted = pole * np.eye(len(whole)) - whole
        mixing = shifted[:, size:]
        if own is not None:  # y such that the step expands Q own, up to a part in V
            with suppress(la.LinAlgError):  # unless the pole is a Ritz value
                padded = np.vstack([np.zeros((size, own.shape[1])), own])
                own = np.linalg.solve(shifted, padded)[size:]
            mixing = mixing @ np.linalg.qr(own)[0]
        mixings.append(np.linalg.qr(mixing)[0])
    return mixings
