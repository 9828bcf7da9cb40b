"""Random Stein equations, with eigenvalues at 0 and near 1 and -1, against doubling in long double.

Usage: python tests/references/stein_sweep.py FIRST_SEED COUNT
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import sweep
from reference import solve_in_long_double
from sweep import Matrix, Random, Result, bands

KINDS = ("explicit", "trapezoidal", "delay", "both ends", "rotations")


def dense(A: Matrix, E: Matrix, M: Matrix) -> Matrix:
    """The sum of A^k E E^T A^kT, for M^-1 A and M^-1 E."""
    A, E = (solve_in_long_double(np.longdouble(M), np.longdouble(one)) for one in (A, E))
    X = E @ E.T
    for _ in range(50):
        if np.abs(A).max() < 1e-12:
            break
        X, A = X + A @ X @ A.T, A @ A
    return X.astype(float)


def pencil(rng: Random, kind: str, n: int) -> tuple[Matrix, Matrix]:
    L, identity = bands(n, 1, -2, 1) + rng.uniform(-0.2, 0.2) * bands(n, 1, 0, -1), np.eye(n)
    match kind:
        case "explicit":
            return identity + rng.choice([0.1, 0.25, 0.499]) * L, identity
        case "trapezoidal":
            M, h = bands(n, 1, 4, 1) / 6, 10 ** rng.uniform(-2, 4)
            return M + h * L, M - h * L
        case "delay":
            return np.eye(n, k=-1) * rng.uniform(0.8, 1.1) + np.diag(
                0.7 * (rng.random(n) < 0.1)
            ), identity
        case "both ends":
            values = (1 - 10 ** rng.uniform(-6, 0, n)) * rng.choice([-1, 0, 1], n)
            mixing = identity + 0.4 * np.eye(n, k=1)
            return values[:, None] * mixing, mixing
    turns = (
        la.expm([[-(10 ** rng.uniform(-3, 0)), w], [-w, 0]]) for w in rng.uniform(0.1, 3, n // 2)
    )
    return la.block_diag(*turns), identity


def run(seed: int) -> Result:
    rng, kind = np.random.default_rng([seed, 8]), KINDS[seed % len(KINDS)]
    A, M = pencil(rng, kind, n := 2 * int(rng.integers(5, 50)))
    E, rtol = rng.standard_normal((n, rng.integers(1, 4))), float(rng.choice([1e-5, 1e-8, 1e-10]))
    rows, columns = 2.0 ** (rng.choice([0, 12]) * rng.integers(-1, 2, (2, n)))
    A, M, E = rows[:, None] * A * columns, rows[:, None] * M * columns, rows[:, None] * E
    exact = dense(A, E, M)
    other = dense(*(one * (1 + 2e-16 * rng.standard_normal(one.shape)) for one in (A, E, M)))
    is_solvable = bool(la.norm(other - exact) < rtol * la.norm(exact))
    result = Result(f"{seed}: {kind} {n}", rtol, is_solvable, "")
    try:
        with warnings.catch_warnings(action="ignore"):
            problem = pdse.Stein(sp.csr_array(A), E, sp.csr_array(M))
            found = pdse.solve(problem, (0, np.inf), rtol=rtol)
    except pdse.PdseError as error:
        return replace(result, reason=f"refused: {error}")
    errors = np.array([la.norm(found[-1].toarray() - exact) / la.norm(exact)])
    return replace(result, reason=found.reason, errors=errors, estimates=found.error_estimate)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
