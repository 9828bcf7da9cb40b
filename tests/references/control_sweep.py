"""Random steady regulators and reduced models, judged by their gains and transfer functions.

Usage: python tests/references/control_sweep.py FIRST_SEED COUNT
"""

import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import pdse
import sweep
from reference import solve_in_long_double
from sweep import Matrix, Random, Result, bands

KINDS = ("far sensor", "distant units", "lags", "unseen growth", "plain")
PLAIN = ("diffusion", "convection", "non-normal", "stiff", "oscillatory", "wave", "companion")


@dataclass(frozen=True)
class Plant:
    """pdse gets it with the states multiplied by `units`, and the equations by `masses`."""

    A: Matrix
    B: Matrix
    C: Matrix
    units: Matrix = 1.0
    masses: Matrix = None

    def given(self) -> dict[str, Matrix]:
        d = self.units * np.ones(len(self.A))
        rows = (d if self.masses is None else d * self.masses)[:, None]
        mass = None if self.masses is None else sp.diags_array(self.masses)
        A = sp.csr_array(rows * self.A / d)
        return {"A": A, "B": rows * self.B, "C": self.C / d, "mass": mass}


def _plain(rng: Random, size: int, kind: str) -> Plant:
    A = sweep.operator(rng, kind, size)
    B, C = (rng.standard_normal((len(A), rng.integers(1, 4))) for _ in "BC")
    return Plant(A, B, C.T)


def plant(rng: Random, kind: str) -> Plant:
    n = int(rng.integers(20, 70))
    first, last = np.eye(n)[:, :1], np.eye(n)[-1:]
    match kind:
        case "far sensor":
            wind = rng.choice([0, 0, 3, -3]) * n * bands(n, 1, 0, -1)
            A = n**2 * bands(n, 1, -2, 1) + wind - rng.uniform(3, 14) ** 2 * np.eye(n)
            return Plant(A, n**2 * first, 10 ** rng.uniform(0, 2) * last)
        case "lags":
            link = 10 ** (-rng.uniform(1, 9) / n)
            return Plant(link * np.eye(n, k=-1) - np.diag(rng.uniform(0.9, 1.1, n)), first, last)
        case "distant units":
            one, other = (_plain(rng, n // 2, str(rng.choice(PLAIN[:3]))) for _ in range(2))
            speed, pairs = 10 ** rng.uniform(0, 3), ((one.B, other.B), (one.C, other.C))
            units = np.repeat([1, 10 ** rng.uniform(-10, 10)], [len(one.A), len(other.A)])
            B, C = (la.block_diag(a, np.sqrt(speed) * b) for a, b in pairs)
            return Plant(la.block_diag(one.A, speed * other.A), B, C, units)
        case "unseen growth":
            base, w = _plain(rng, n, str(rng.choice(PLAIN[:2]))), 10 ** rng.uniform(0, 3)
            pair = np.array([[0, w], [-w, 0]]) + rng.uniform(0.01, 1) * np.eye(2)
            B = np.vstack([base.B, rng.standard_normal((2, base.B.shape[1]))])
            return Plant(la.block_diag(base.A, pair), B, np.pad(base.C, [(0, 0), (0, 2)]))
    return _plain(rng, n, str(rng.choice(PLAIN)))


def newton_gain(given: Plant) -> Matrix:
    """SciPy's, refined with residuals in long double."""
    A, B, C = (np.longdouble(x) for x in (given.A, given.B, given.C))
    X = np.longdouble(
        la.solve_continuous_are(given.A, given.B, given.C.T @ given.C, np.eye(B.shape[1]))
    )
    for _ in range(6):
        K = B.T @ X
        residual = A.T @ X + X @ A - K.T @ K + C.T @ C
        X += la.solve_continuous_lyapunov((A - B @ K).T.astype(float), -residual.astype(float))
        X = (X + X.T) / 2
    return (B.T @ X).astype(float)


def _row_errors(K: Matrix, exact: Matrix) -> Matrix:
    return np.array([np.max(la.norm(K - exact, axis=1) / la.norm(exact, axis=1))])


def _regulate(given: Plant, result: Result, options: dict) -> Result:
    rng = np.random.default_rng(0)
    A, B, C = (x * (1 + 2e-16 * rng.standard_normal(x.shape)) for x in (given.A, given.B, given.C))
    exact, other = (newton_gain(one) / given.units for one in (given, Plant(A, B, C)))
    result = replace(result, is_solvable=bool(_row_errors(other, exact) < 1e-8))
    try:
        regulator = pdse.control.lqr(**given.given(), rtol=result.rtol, **options)
    except pdse.PdseError as error:
        return replace(result, reason=f"refused: {error}")
    K, solution = regulator.gain(), regulator.solution
    is_stable = la.eigvals(given.A - given.B @ (K * given.units)).real.max() < 0
    errors = _row_errors(K, exact) * result.is_solvable + (0 if is_stable else np.inf)
    errors[errors < 1e-8] = 0  # the reference is known to no more
    return replace(result, reason=solution.reason, errors=errors, estimates=solution.error_estimate)


def response(A: Matrix, B: Matrix, C: Matrix, frequency: float, dtype: type = float) -> Matrix:
    """C (i frequency - A)^-1 B, in real arithmetic."""
    identity, solve = np.eye(len(A)), la.solve if dtype is float else solve_in_long_double
    shifted = np.block([[-A, -frequency * identity], [frequency * identity, -A]]).astype(dtype)
    real, imaginary = np.vsplit(solve(shifted, np.vstack([B, 0 * B]).astype(dtype)), 2)
    return (C @ real).astype(float) + 1j * (C @ imaginary).astype(float)


def _reduce(given: Plant, result: Result, options: dict, tolerance: float) -> Result:
    """The error is the response's beyond `error_bound`, over that bound; any is too much."""
    try:
        small = pdse.control.balanced_truncation(**given.given(), tolerance=tolerance, **options)
    except pdse.PdseError as error:
        return replace(result, reason=f"refused: {error}")
    poles = np.r_[la.eigvals(given.A), la.eigvals(small.A) if small.order else []]
    sizes = np.abs(poles)
    frequencies = np.unique(
        np.r_[0, np.abs(poles.imag), np.geomspace(sizes.min() / 10, sizes.max(), 30)]
    )

    def distance(frequency: float, dtype: type) -> float:
        reduced = response(small.A, small.B, small.C, frequency, dtype) if small.order else 0
        return la.norm(response(given.A, given.B, given.C, frequency, dtype) - reduced, 2)

    worst = distance(max(frequencies, key=lambda one: distance(one, float)), np.longdouble)
    is_wrong = worst > small.error_bound or poles.real.max() >= 0
    is_met = small.error_bound <= tolerance * small.hankel_values.max(initial=0)
    reason = "CONVERGED" if is_met or is_wrong else f"a bound of {small.error_bound:.0e}"
    errors = np.array([is_wrong * worst / small.error_bound + is_wrong])
    return replace(result, reason=reason, errors=errors, estimates=np.zeros(1))


@np.errstate(all="ignore")
def run(seed: int) -> Result:
    rng, kind = np.random.default_rng([seed, 5]), KINDS[seed % len(KINDS)]
    given, options = plant(rng, kind), {"krylov": str(rng.choice(["auto"] * 7 + ["block"]))}
    if rng.random() < 0.3:
        given = replace(given, masses=10 ** rng.uniform(-1, 1, len(given.A)))
    is_reduced = kind != "unseen growth" and rng.random() < 0.5
    accuracy = float(rng.choice([1e-2, 1e-4, 1e-4, 1e-7] if is_reduced else [1e-5, 1e-8, 1e-8]))
    name = f"{seed}: {kind} {len(given.A)}, {('lqr', 'reduce')[is_reduced]} {accuracy}, {options}"
    with warnings.catch_warnings(action="ignore"):
        if is_reduced:
            return _reduce(given, Result(name, 0.0, True, ""), options, accuracy)
        return _regulate(given, Result(name, accuracy, False, ""), options)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
