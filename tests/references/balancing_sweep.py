"""Random models for each kind of balancing, judged by the property and the bound that it promises.

Usage: python tests/references/balancing_sweep.py FIRST_SEED COUNT
"""

import sys
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import sweep
from sweep import Matrix, Random, Result, bands

KINDS = ("lyapunov", "lqg", "positive-real", "bounded-real")


class System(NamedTuple):
    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    def response(self, omega: Matrix) -> Matrix:
        shifted = 1j * np.asarray(omega)[:, None, None] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(shifted, self.B[None]) + self.D

    def frequencies(self) -> Matrix:
        poles = la.eigvals(self.A)
        sizes = np.abs(poles)
        return np.unique(np.r_[0, abs(poles.imag), np.geomspace(sizes.min() / 9, 9 * sizes.max())])

    def riccati_solutions(self, kind: str) -> tuple[Matrix, Matrix]:
        """The two that the kind balances, from the textbook's equations."""

        def one(A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Matrix:
            identity = np.eye(B.shape[1])
            if kind == "lyapunov":
                return la.solve_continuous_lyapunov(A.T, -C.T @ C)
            if kind == "positive-real":
                return la.solve_continuous_are(A, B, 0 * A, -D - D.T, s=-C.T)
            R = D.T @ D + (identity if kind == "lqg" else -identity)
            return la.solve_continuous_are(A, B, C.T @ C, R, s=C.T @ D)

        return one(self.A.T, self.C.T, self.B.T, self.D.T), one(*self)

    def coprime_factors(self) -> "System":
        A, B, C, D = self
        S = np.eye(B.shape[1]) + D.T @ D
        K = la.solve(S, B.T @ self.riccati_solutions("lqg")[1] + D.T @ C)
        root, both = la.inv(la.sqrtm(S)), np.vstack([D, np.eye(len(S))])
        return System(A - B @ K, B @ root, np.vstack([C, 0 * K]) - both @ K, both @ root)


def gains(responses: Matrix) -> Matrix:
    return np.linalg.norm(responses, 2, axis=(1, 2))


def model(rng: Random, kind: str, size: int) -> System:
    """Nonsymmetric, with a feed-through, and with the property that the kind needs."""
    A = size**2 * bands(size, 1, -2, 1) + rng.uniform(-8, 8) * size * bands(size, 1, 0, -1)
    A, inputs = 10 ** rng.uniform(-2, 2) * A, int(rng.integers(1, 4))
    outputs = inputs if kind == "positive-real" else int(rng.integers(1, 4))
    B, C, D = map(rng.standard_normal, [(size, inputs), (outputs, size), (outputs, inputs)])
    slowest = -la.eigvals(A).real.max()
    B *= np.sqrt(slowest) * 10 ** rng.uniform(-1, 0.5)
    C *= np.sqrt(slowest)
    if kind == "lqg":
        return System(A + rng.uniform(0.5, 1.7) * slowest * np.eye(size), B, C, D)
    if kind == "positive-real":
        return System(A, B, B.T, D - D.T + 10 ** rng.uniform(-2, 0) * np.eye(inputs))
    found = System(A, B, C, D * rng.uniform(0, 1))
    if kind == "bounded-real":
        scale = rng.uniform(0.3, 0.97) / gains(found.response(found.frequencies())).max()
        return System(A, scale * B, C, scale * found.D)
    return found


def faults(full: System, found: pdse.control.ReducedModel, match_dc: bool) -> list[str]:
    small, kind = System(found.A, found.B, found.C, found.D), found.kind
    omega = np.union1d(full.frequencies(), small.frequencies())
    H, exact = small.response(omega), full.response(omega)
    pair = [one.coprime_factors() if kind == "lqg" else one for one in (full, small)]
    error = gains(pair[0].response(omega) - pair[1].response(omega)).max()
    P, Q = full.riccati_solutions(kind)
    values = np.sqrt(np.sort(np.abs(la.eigvals(P @ Q)))[::-1])[: found.order]
    checks = {
        "the bound": error <= found.error_bound + 1e-9 * gains(exact).max(),
        "the values": np.allclose(
            found.hankel_values[: found.order], values, 1e-3, 1e-5 * values[0]
        ),
        "stability": kind == "lqg" or la.eigvals(small.A).real.max() < 0,
        "the steady gain": not match_dc or la.norm(H[0] - exact[0]) < 1e-6 * gains(exact).max(),
        "contractivity": kind != "bounded-real" or gains(H).max() < 1,
        "passivity": kind != "positive-real"
        or np.linalg.eigvalsh(H + H.conj().transpose(0, 2, 1)).min() > 0,
    }
    return [name for name, holds in checks.items() if not holds]


def run(seed: int) -> Result:
    rng, kind = np.random.default_rng([seed, 6]), KINDS[seed % len(KINDS)]
    full, match_dc = model(rng, kind, size := int(rng.integers(20, 70))), bool(rng.random() < 0.4)
    M = bands(size, 1 + rng.choice([0, 0.4]), 4, 1) * 10 ** rng.uniform(-3, 3)
    units = 10 ** (rng.choice([0, 4]) * rng.uniform(-1, 1, size))
    goal = {"order": int(rng.integers(1, 7))} if rng.random() < 0.7 else {"tolerance": 1e-3}
    result = Result(f"{seed}: {kind} {size}, {goal}, {match_dc = }", 0.0, True, "CONVERGED")
    A, B, C, M = sp.csr_array(M @ full.A * units), M @ full.B, full.C * units, M * units
    try:
        with warnings.catch_warnings(action="ignore"):
            found = pdse.control.balanced_truncation(
                A, B, C, mass=sp.csr_array(M), D=full.D, kind=kind, match_dc=match_dc, **goal
            )
    except pdse.PdseError as error:
        return replace(result, reason=f"refused: {error}")
    wrong = faults(full, found, match_dc)
    errors = np.array([float(len(wrong))])
    return replace(result, name=f"{result.name} {wrong}", errors=errors, estimates=np.zeros(1))


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
