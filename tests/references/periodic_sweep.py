"""Random periodic states, against the monodromy matrix of a tight ODE solver.

Usage: python tests/references/periodic_sweep.py FIRST_SEED COUNT
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import pdse
import sweep
from sweep import Matrix, Result, bands

KINDS = "source", "source", "matrices", "riccati"
OPERATORS = "diffusion", "convection", "defective", "oscillatory", "unstable", "hidden growth"


def _flow(slope, start: Matrix, times: Matrix) -> Matrix:
    """At each of the times, from the first."""
    found = solve_ivp(
        lambda t, flat: slope(t, flat.reshape(start.shape)).ravel(),
        times[[0, -1]], start.ravel(), "DOP853", times, rtol=1e-13, atol=1e-16,
    )  # fmt: skip
    return found.y.T.reshape(-1, *start.shape)


def dense(A, B, C, times, S=None, start=None) -> tuple[Matrix, float]:
    """X' = A(t) X + X B(t) + C(t) - X S X at times that span the period; and its multiplier.

    By Newton's method on X(0), after plain periods for as long as the loop is unstable.
    """
    n, p = C(0).shape
    S, X = np.zeros((p, n)) if S is None else S, np.zeros((n, p)) if start is None else start

    def slope(t, whole):
        X, left, right, a, b = whole[:n, n:], whole[:n, :n], whole[n:, n:], A(t), B(t)
        closed = a - X @ S
        return np.block([[closed @ left, closed @ X + X @ b + C(t)], [0 * S, right @ (b - S @ X)]])

    for _ in range(60):
        whole = _flow(slope, np.block([[np.eye(n), X], [0 * S, np.eye(p)]]), times)
        end, left, right = whole[-1, :n, n:], whole[-1, :n, :n], whole[-1, n:, n:]
        radius = np.prod([np.abs(la.eigvals(one)).max() for one in (left, right)])
        if radius >= 1:
            if not S.any():
                break
            X = end
            continue
        K, L = (la.solve(x + np.eye(len(x)), x - np.eye(len(x))) for x in (left, right))
        change = la.solve_sylvester(K, L, -(np.eye(n) - K) @ (end - X) @ (np.eye(p) - L) / 2)
        if la.norm(change) <= 1e-11 * la.norm(X) < np.inf:
            return whole[:, :n, n:], radius
        X = X + change
    return np.full((len(times), n, p), np.nan), radius


def run(seed: int) -> Result:
    rng, kind = np.random.default_rng([seed, 10]), KINDS[seed % len(KINDS)]
    is_lyapunov = kind == "riccati" or rng.random() < 0.5
    period, rtol = float(rng.choice([0.01, 0.3, 2])), float(rng.choice([1e-5, 1e-8]))
    omega = 2 * np.pi / period

    def side(n: int) -> tuple[str, Matrix, Matrix, Matrix, Matrix]:
        A = sweep.operator(rng, name := str(rng.choice(OPERATORS)), n)
        n, A = len(A), A * min(1, 150 / la.norm(A, 2))
        wind = rng.choice([0.3, 3]) * (bands(n, 1, 0, -1) + np.diag(rng.random(n)))
        varies = kind == "matrices" or (kind == "riccati" and seed % 8 == 3)
        M = bands(n, 1, 4, 1) / 6 if rng.random() < 0.3 else np.eye(n)
        E = rng.standard_normal((n, 2)) * (np.arange(n) < rng.choice([2, n]))[:, None]
        return name, A, varies * wind, M, E

    name, A, A1, M, E = left = side(int(rng.integers(4, 48)))
    _, B, B1, N, F = left if is_lyapunov else side(int(rng.integers(3, 12)))
    mean = 1.0 if kind == "riccati" else rng.choice([0, 1.0])
    P = rng.standard_normal((len(A), 2)) * (kind == "riccati")

    def S(t: float) -> float:
        return mean + np.sin(omega * t)

    def wave(t: float) -> float:
        return np.cos(omega * t)

    times = period * np.array([0, 0.3, 1])
    with np.errstate(all="ignore"):
        exact, radius = dense(
            lambda t: A + wave(t) * A1,
            lambda t: (B + wave(t) * B1).T,
            lambda t: S(t) * E @ F.T,
            times,
            P @ P.T if P.any() else None,
            np.eye(len(A)) if P.any() else None,
        )
    name = f"{seed}: {kind}, {name} {len(A)} x {len(B)}, period {period:g}, multiplier {radius:.4g}"
    result = Result(name, rtol, bool(np.isfinite(exact).all()), "")
    if not result.is_solvable and (P.any() or radius < 1):  # the reference has failed
        return result

    def operator(constant: Matrix, varying: Matrix) -> Matrix:
        pairs = [(1, sp.csr_array(constant)), (wave, sp.csr_array(varying))]
        return pdse.TimeVarying(pairs) if varying.any() else pairs[0][1]

    rows, columns = 2.0 ** (rng.choice([0, 0, 8]) * rng.integers(-1, 2, (2, len(A))))
    first, mass = (
        operator(*(rows[:, None] * (M @ x) * columns for x in (A, A1))),
        rows[:, None] * M * columns,
    )
    source, exact = (
        rows[:, None] * (M @ E),
        exact / columns[:, None] / (columns if is_lyapunov else 1),
    )
    if not is_lyapunov:
        second = operator((N @ B).T, (N @ B1).T)
        problem = pdse.Sylvester(first, second, (source, S, N @ F), mass=(mass, N))
    elif P.any():
        problem = pdse.Riccati(first, (source, S), columns[:, None] * P, mass=mass)
    else:
        problem = pdse.Lyapunov(first, (source, S), mass=mass)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = pdse.solve(problem, (0, period), times, rtol=rtol, periodic=True)
    except pdse.PdseError as error:
        return replace(result, reason=f"refused: {error}")
    errors = [
        la.norm((X.toarray() - one).ravel(), check_finite=False) / la.norm(one.ravel())
        for X, one in zip(found, exact, strict=True)
    ]
    return replace(
        result, reason=found.reason, errors=np.array(errors), estimates=found.error_estimate
    )


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
