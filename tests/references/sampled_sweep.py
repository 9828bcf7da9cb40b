"""Random regulators and reductions in discrete time, against Newton's method in long double.

Usage: python tests/references/sampled_sweep.py FIRST_SEED COUNT
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import sweep
from stein_sweep import KINDS, dense, pencil
from sweep import Matrix, Result

POINTS = np.exp(1j * np.r_[0, np.geomspace(1e-6, np.pi, 60), np.pi - np.geomspace(1e-6, 1, 20)])


def gain(A: Matrix, B: Matrix, C: Matrix, weight: float) -> Matrix:
    R = weight * np.eye(B.shape[1])
    X = la.solve_discrete_are(A, B, C.T @ C, R)
    for _ in range(3):
        K = la.solve(R + B.T @ X @ B, B.T @ X @ A)
        X = dense((A - B @ K).T, np.c_[C.T, np.sqrt(weight) * K.T], np.eye(len(A)))
    return K


def response(A: Matrix, B: Matrix, C: Matrix) -> Matrix:
    return np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) for z in POINTS])


def run(seed: int) -> Result:
    rng, kind = np.random.default_rng([seed, 11]), KINDS[seed % len(KINDS)]
    A, M = pencil(rng, kind, n := 2 * int(rng.integers(5, 40)))
    B, C = rng.standard_normal((n, 2)) * [1, rng.choice([1, 1e-6])], rng.standard_normal((2, n))
    if rng.random() < 0.3:  # a sensor that is far from the actuators
        B[3:], C[:, :-3] = 0, 0
    is_reduction, weight = seed % 3 == 0, float(10 ** rng.uniform(-3, 3))
    A = A if is_reduction else A * rng.choice([1, 1.001, 1.02])
    a, b = la.solve(M, A), la.solve(M, B)
    result = Result(f"{seed}: {kind} {n}, {'reduction' if is_reduction else 'lqr'}", 1e-8, True, "")
    model = {"A": sp.csr_array(A), "B": B, "C": C, "mass": sp.csr_array(M), "dt": 1}
    with warnings.catch_warnings(action="ignore"):
        try:
            if not is_reduction:
                exact = gain(a, b, C, weight)
                other = gain(a * (1 + 2e-16 * rng.standard_normal(a.shape)), b, C, weight)
                sizes = np.maximum(la.norm(exact, axis=1), 1e-100)
                uncertain = la.norm(other - exact, axis=1) / sizes
                result = replace(result, is_solvable=bool(uncertain.max() < 1e-9))
        except (la.LinAlgError, ValueError):
            return replace(result, is_solvable=False)
        try:
            if is_reduction:
                found = pdse.control.balanced_truncation(**model)
            else:
                found = pdse.control.lqr(**model, R=weight)
        except pdse.PdseError as error:
            return replace(result, reason=f"refused: {error}")
    if is_reduction:
        full = response(a, b, C)
        error = np.linalg.norm(full - response(found.A, found.B, found.C), 2, axis=(1, 2)).max()
        is_kept = error <= 1.001 * found.error_bound + 1e-9 * np.abs(full).max()
        is_kept &= np.abs(np.linalg.eigvals(found.A)).max(initial=0) < 1
        return replace(
            result, reason="CONVERGED", errors=np.array([1.0 - is_kept]), estimates=np.zeros(1)
        )
    errors = la.norm(found.gain() - exact, axis=1) / sizes
    errors, solution = np.max(errors * (errors > 10 * uncertain), keepdims=True), found.solution
    return replace(result, reason=solution.reason, errors=errors, estimates=solution.error_estimate)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
