"""A stiff model with an oscillator that is barely damped, and that the source barely excites.

Its residual is tiny, and adds up for as long as it rings. Each method gets it, with a closed form.

Usage: python tests/references/ringing_sweep.py FIRST_SEED COUNT
"""

import sys
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
import sweep
from sweep import Matrix, Random, Result

KINDS = (
    "span", "steady", "non-normal", "products", "mass", "forced", "regulator", "periodic",
    "varying", "terms", "discrete",
)  # fmt: skip


@dataclass(frozen=True)
class Side:
    A: Matrix
    E: Matrix

    def modes(self) -> tuple[Matrix, Matrix, Matrix]:
        values, vectors = la.eig(self.A)
        return values, vectors, la.solve(vectors, self.E)


def _oscillator(rate: float, frequency: float) -> Matrix:
    return np.array([[rate, frequency], [-frequency, rate]])


def _side(rng: Random, kind: str, oscillator: Matrix, faint: float, speed: float) -> Side:
    stiff = 2 if kind in ("products", "regulator") else 5
    rates = speed * 10 ** rng.uniform(0, 4) * np.geomspace(1, 10 ** rng.uniform(1, stiff), 200)
    E = rng.standard_normal(200) * rates ** rng.uniform(-0.5, 0.6)
    A = la.block_diag(np.diag(-rates), oscillator)
    A[0, 1] = 5 * rates[0] * (kind == "non-normal")
    A[1, 1] *= 1 + (kind == "non-normal")
    return Side(A, np.r_[E / la.norm(E), faint, 0])


def _summed(left: Side, right: Side, response: Matrix) -> Matrix:
    """X, if each pair of modes has this response to its share of the source."""
    (a, U, e), (b, V, f) = left.modes(), right.modes()
    return (U @ (np.outer(e, f) * response(a[:, None], b)) @ V.T).real


def _integral(z: Matrix, t: float = 1.0) -> Matrix:
    return np.where(z == 0, t, np.expm1(z * t) / np.where(z == 0, 1, z))


def _problem(left: Side, right: Side, S: Matrix = 1.0, form: Matrix = sp.csr_array) -> Matrix:
    if left is right:
        return pdse.Lyapunov(form(left.A), (left.E, S))
    return pdse.Sylvester(form(left.A), form(right.A.T), (left.E, S, right.E))


def _regulator(rng: Random, side: Side, rtol: float) -> tuple[Matrix, ...]:
    B = np.r_[rng.standard_normal(200) / 10, rng.standard_normal(2)][:, None]
    X = la.solve_continuous_lyapunov(side.A.T, -np.outer(side.E, side.E))
    B = B * np.sqrt(10 ** rng.uniform(-2, 2) / la.norm(X))
    for _ in range(40):  # Newton's method
        K = B.T @ X
        X = la.solve_continuous_lyapunov((side.A - B @ K).T, -np.outer(side.E, side.E) - K.T @ K)
        if la.norm(B.T @ X - K) < 1e-11 * la.norm(K):
            break
    found = pdse.control.lqr(sp.csr_array(side.A), B, side.E[None], rtol=rtol)
    return found.solution, found.gain(), B.T @ X


def _with_mass(rng: Random, side: Side, rtol: float) -> tuple[Matrix, ...]:
    L = la.cholesky(M := sweep.mass(rng, "finite element", len(side.A)), lower=True)
    problem = pdse.Lyapunov(L @ side.A @ L.T, L @ side.E, mass=M)
    solution, inverse = sweep.best_answer(problem, [1.0], {"rtol": rtol}), la.inv(L)
    exact = inverse.T @ _summed(side, side, lambda a, b: _integral(a + b)) @ inverse
    return solution, solution[-1].toarray(), exact


def _solved(kind: str, left: Side, right: Side, rtol: float) -> tuple[Matrix, ...]:
    """The solution, what the user takes from it, and the right value of that."""
    problem, stop, options = _problem(left, right), 1.0, {"rtol": rtol}
    w = left.A[-2, -1]

    def response(a: Matrix, b: Matrix) -> Matrix:
        z = a + b
        match kind:
            case "steady" | "terms":
                return -1 / (z + 0.01 * (kind == "terms"))
            case "forced":
                return sum(np.exp(s) * _integral(z - s) for s in (1j * w, -1j * w)) / 2
            case "periodic":
                return -1 / z - 2 * np.pi / (z**2 + 4 * np.pi**2)
            case "varying":
                return _integral(z, 1.5)
            case "discrete":
                return 1 / (1 - a * b)
        return _integral(z)

    def pace(t: float) -> float:
        return 1 + t

    match kind:
        case "steady":
            stop = np.inf
        case "products":
            problem = _problem(left, right, form=aslinearoperator)
        case "forced":
            problem = _problem(left, right, lambda t: np.cos(w * t))
        case "periodic":
            problem = _problem(left, right, lambda t: 1 + np.sin(2 * np.pi * t))
            options |= {"periodic": True}
        case "varying":  # which only changes the clock
            problem = _problem(
                left, right, pace, lambda A: pdse.TimeVarying([(pace, sp.csr_array(A))])
            )
        case "terms":
            right, stop = left, np.inf
            problem = pdse.Lyapunov(sp.csr_array(left.A), left.E, terms=[sp.eye_array(202) / 10])
        case "discrete":
            left = right = replace(left, A=la.expm(left.A / w))
            problem, stop = pdse.Stein(sp.csr_array(left.A), left.E), np.inf
    solution = sweep.best_answer(problem, [stop], options)
    return solution, solution[-1].toarray(), _summed(left, right, response)


def run(seed: int) -> Result:
    rng, kind = np.random.default_rng([seed, 9]), KINDS[seed % len(KINDS)]
    rtol, highest = rng.choice([1e-5, 1e-8]), 2.4 if kind in ("varying", "forced") else 4.5
    frequency, faint = 10 ** rng.uniform(0.5, highest), rtol**0.5 * 10 ** rng.uniform(-3, 0.5)
    # Windows take a step for every few radians that show, so these must be over soon.
    speed = rng.choice([1, 1e4]) if kind == "varying" else 1
    frequency, faint = speed * frequency, faint / speed**0.5
    settles = kind in ("steady", "regulator", "periodic", "terms", "discrete")
    rate = rng.choice([-0.1, -1, -5] if settles else [0, -1, 1, 2.2])
    left = right = _side(rng, kind, _oscillator(rate, frequency), faint, speed)
    if (pairing := rng.integers(4)) == 1:
        right = _side(rng, kind, _oscillator(rate, frequency), faint, speed)
    elif pairing:  # the other side is small, and either resonates or does not move
        left = _side(rng, kind, _oscillator(rate, frequency), faint**2, speed)
        right = Side(_oscillator(0, frequency * (pairing == 2)), np.array([1.0, 0]))
    name = f"{seed}: {kind} {pairing}, {rate} + {frequency:.0f} i, {faint:.0e}, rtol {rtol}"
    try:
        if of_one_side := {"regulator": _regulator, "mass": _with_mass}.get(kind):
            solution, found, exact = of_one_side(rng, left, rtol)
        else:
            solution, found, exact = _solved(kind, left, right, rtol)
    except pdse.PdseError as error:
        return Result(name, rtol, True, f"refused: {error}")
    errors = np.array([la.norm(found - exact) / la.norm(exact)])
    return Result(name, rtol, True, str(solution.reason), errors, solution.error_estimate)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
