"""A stiff model with a faint pair of modes that only the course of A(t) makes large.

At most times the pair is well damped. It grows for a moment, or since its matrix turns, or it
outlasts a decaying X. The stiff modes have a closed form, and the pair is integrated by itself.

Usage: python tests/references/turning_sweep.py FIRST_SEED COUNT
"""

import itertools
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import pdse
import sweep
from sweep import Matrix, Random, Result

KINDS = "burst", "flutter", "turning", "sudden turn", "slow turn", "late dip"
TURN, ONE = np.array([[0.0, -1], [1, 0]]), np.eye(2)


@dataclass(frozen=True)
class Pair:
    terms: list[tuple[Callable[[float], float], Matrix]]
    constant: Matrix
    times: tuple[float, float] = (0.5, 1)  # when it is under way, and when it is looked at
    is_driven: bool = True  # by a source; or else by an initial value
    decay: float = 1.0  # the slowest rate of the other modes

    def at(self, t: float, *_: Matrix) -> Matrix:
        return self.constant + sum(a(t) * matrix for a, matrix in self.terms)


def _turning(J: Matrix, angle: Callable[[float], float], **details: Matrix) -> Pair:
    """R J R^T for the rotation R by that angle."""
    mean = (J + TURN @ J @ TURN.T) / 2
    terms = [
        (lambda t: np.cos(2 * angle(t)), J - mean),
        (lambda t: np.sin(2 * angle(t)), TURN @ (J - mean)),
    ]
    return Pair(terms, mean, **details)


def pair(rng: Random, kind: str) -> Pair:
    growth, at, shear = rng.uniform(9, 16), rng.uniform(0.1, 0.8), np.array([[-1, -4.0], [0, -1]])
    match kind:
        case "burst" | "flutter":  # at the rate top - K (t - at)^2, by two coefficients
            K = 10 ** rng.uniform(4, 9)
            top = (0.75 * growth * K**0.5) ** (2 / 3)
            constant = (top - K * at**2) * ONE + (kind == "flutter") * rng.uniform(
                0.1, 1
            ) * top * TURN
            terms = [(lambda t: t, 2 * K * at * ONE), (np.square, -K * ONE)]
            return Pair(terms, constant, (at, at + (top / K) ** 0.5))
        case "turning":  # Vinograd's example: each matrix has the double eigenvalue -growth
            return _turning(growth * shear, lambda t: 2 * growth * t, is_driven=rng.random() < 0.5)
        case "sudden turn":
            rate = 10 ** rng.uniform(2, 5)
            width, turns = growth / rate / 2, growth
            return _turning(
                rate * shear,
                lambda t: 1.4 * turns * np.tanh((t - at) / width),
                times=(at, at + width),
            )
        case "slow turn":
            speed, J = rng.uniform(3, 20), np.diag([0, -(10 ** rng.uniform(3, 5))])
            return _turning(J, lambda t: speed * t, is_driven=False, decay=growth / 3)
    # It decays along with X at first, and then no longer.
    fall = (lambda t: 1 - np.tanh(30 * (t - at / 2)), -growth / 3 * ONE)
    return Pair([fall], 0 * ONE, is_driven=False, decay=growth / 2)


def _pair_at_the_end(own: Pair) -> Matrix:
    first, x = ONE[0], ONE[0] * (not own.is_driven)

    def slope(t: float, x: Matrix) -> Matrix:
        return own.at(t) @ x + own.is_driven * (1 + t) * first

    middle, end = own.times
    edges = np.unique(np.r_[0, np.maximum(middle - (end - middle) * np.arange(-1, 9), 0)])
    for span in itertools.pairwise(edges):
        x = solve_ivp(slope, span, x, "LSODA", jac=own.at, rtol=1e-10, atol=1e-20).y[:, -1]
    return x


def case(seed: int) -> tuple[str, pdse.Sylvester, float, Matrix]:
    """With the output time, and X then."""
    rng, kind = np.random.default_rng([seed, 11]), KINDS[seed % len(KINDS)]
    own, n = pair(rng, kind), int(rng.choice([100, 1000]))
    end, rates = own.times[1], own.decay * np.geomspace(1, 10 ** rng.uniform(2, 6), n)
    share = rng.standard_normal(n) * (rates / rates[0]) ** -rng.uniform(0, 2)
    exponents, large = -rates * (end + end**2 / 2), _pair_at_the_end(own)
    x = share * (-np.expm1(exponents) / rates if own.is_driven else np.exp(exponents))
    faint = 10 ** rng.uniform(-1, 0) * la.norm(x) / la.norm(large)
    # A rotation couples the pair to the last two of the other rows.
    Q = sp.block_diag([sp.eye_array(n - 2), la.qr(rng.standard_normal((4, 4)))[0]], "csr")

    def whole(diagonal: Matrix, block: Matrix) -> Matrix:
        return Q @ sp.block_diag([sp.diags_array(diagonal), block], "csr") @ Q.T

    terms = [(a, whole(0 * rates, matrix)) for a, matrix in own.terms]
    stiff = [(1, whole(-rates, own.constant)), (lambda t: t, whole(-rates, 0 * ONE))]
    A, z, x = (
        pdse.TimeVarying(stiff + terms),
        Q @ np.r_[share, faint, 0],
        Q @ np.r_[x, faint * large],
    )
    name = f"{seed}: {kind}, {n} rows, {faint:.0e}"
    if own.is_driven:
        return name, pdse.Sylvester(A, [[0.0]], (z, lambda t: 1 + t, [1.0])), end, x[:, None]
    if rng.random() < 0.5:
        return name, pdse.Lyapunov(A, initial=z), end, np.outer(x, x)
    return name, pdse.Sylvester(A, [[0.0]], initial=(z, [1.0])), end, x[:, None]


def run(seed: int) -> Result:
    (name, problem, end, X), rtol = case(seed), 1e-4
    try:
        solution = sweep.best_answer(problem, [end], {"rtol": rtol})
    except pdse.PdseError as error:
        return Result(name, rtol, True, f"refused: {error}")
    errors = np.array([la.norm(solution[-1].toarray() - X) / la.norm(X)])
    return Result(name, rtol, True, str(solution.reason), errors, solution.error_estimate)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
