"""Random second-order systems, against the dense covariance in units of energy.

Usage: python tests/references/structure_sweep.py FIRST_SEED COUNT
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import sweep
from sweep import Result

DAMPINGS = ("Rayleigh", "dampers", "gyroscopic", "heavy")


def run(seed: int) -> Result:
    rng, kind = np.random.default_rng([seed, 7]), DAMPINGS[seed % len(DAMPINGS)]
    n = int(rng.integers(10, 90))
    links = np.eye(n + 1, n) - np.eye(n + 1, n, k=-1)
    K = links.T @ (10 ** rng.uniform(-1, 1, (n + 1, 1)) * links)
    M = np.abs(links.T) @ (10 ** rng.uniform(-1, 0, (n + 1, 1)) * np.abs(links))
    M += np.diag(M.diagonal())
    D = 10 ** rng.uniform(-3, -1) * M + 10 ** rng.uniform(-3, -1) * K
    D += {
        "dampers": np.diag(10 * rng.random(n) * (rng.random(n) < 0.1)),
        "gyroscopic": np.eye(n, k=1) - np.eye(n, k=-1),
        "heavy": 10 ** rng.uniform(0, 2) * K,
    }.get(kind, 0)
    B, t = rng.standard_normal((n, rng.integers(1, 3))), rng.choice([np.inf, np.inf, 1.0, 30.0])
    rtol, speed = float(rng.choice([1e-5, 1e-8])), 10 ** rng.uniform(-3, 5)
    units = 10 ** (rng.uniform(-5, 5) + rng.choice([0, 2]) * rng.uniform(-1, 1, n))

    of_K, of_M = la.cholesky(K), la.cholesky(M)
    inverse = la.inv(of_M)
    A = np.block([[0 * K, of_K @ inverse], [-(of_K @ inverse).T, -inverse.T @ D @ inverse]])
    E = np.vstack([0 * B, inverse.T @ B])
    X = la.solve_continuous_lyapunov(A, -E @ E.T)
    if t < np.inf:
        X -= (flow := la.expm(t * A)) @ X @ flow.T
    back = la.block_diag(la.inv(of_K), speed * inverse) / np.tile(units, 2)[:, None]
    exact = speed * back @ X @ back.T

    def given(matrix: np.ndarray, power: int) -> sp.csr_array:
        return sp.csr_array(np.outer(units, units) * matrix / speed**power)

    model = pdse.first_order(given(M, 2), given(D, 1), given(K, 0), units[:, None] * B)
    result = Result(f"{seed}: {kind} {n}, t = {t}", rtol, True, "")
    try:
        with warnings.catch_warnings(action="ignore"):
            problem = pdse.Lyapunov(model.A, model.B, mass=model.E)
            found = pdse.solve(problem, (0, t / speed), rtol=rtol)
    except pdse.PdseError as error:
        return replace(result, reason=f"refused: {error}")
    errors = np.array([la.norm(found[-1].toarray() - exact) / la.norm(exact)])
    errors[errors < 1e-8] = 0  # the reference is known to no more
    return replace(result, reason=found.reason, errors=errors, estimates=found.error_estimate)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
