"""Random problems whose X is decided by what a small residual hides.

Usage: python tests/references/hidden_sweep.py FIRST_SEED COUNT
"""

import sys

import numpy as np
import scipy.linalg as la

import sweep
from sweep import Case, Matrix, Piece, Random, Result, Side, bands

KINDS = ("channel", "cascade", "flutter", "decay")


def _channel(rng: Random, n: int) -> tuple[Matrix, Matrix, float]:
    """Damped near the source, and amplifying downstream. With its source, and the time to cross."""
    h, x = rng.uniform(0.5, 0.9), np.arange(n) / n
    growth = np.where(x < rng.uniform(0.2, 0.5), -rng.uniform(0.6, 3), rng.uniform(0.1, 0.7))
    A = bands(n, 1 / h**2 + 1 / h, -2 / h**2, 1 / h**2 - 1 / h) + np.diag(growth)
    return A, np.exp(-((h * np.arange(n) - 3) ** 2)), n * h * rng.uniform(0.3, 3)


def _cascade(rng: Random, n: int) -> tuple[Matrix, Matrix, float]:
    weak, loss = int(rng.integers(3, 12)), rng.uniform(4, 11)
    gain = 10 ** ((loss + rng.uniform(-5, 3)) / (n - 1 - weak))
    links = np.r_[np.full(weak, 10 ** (-loss / weak)), np.full(n - 1 - weak, gain)]
    return np.diag(links, -1) - np.eye(n), np.eye(n)[0], n * rng.uniform(0.5, 4)


def _flutter(rng: Random, n: int) -> tuple[Matrix, Matrix, float]:
    """A pair that grows, and that the source or the rod excites only faintly."""
    frequency, faint = n**2 * 10 ** rng.uniform(-3, -1), 10 ** -rng.uniform(4, 12)
    A = la.block_diag(n**2 / 100 * bands(n - 2, 1, -2, 1), [[1, frequency], [-frequency, 1]])
    E = np.r_[np.arange(1, n - 1) / n, 0, 0]
    if rng.random() < 0.5:
        E[-2] = faint
    else:
        A[-2, n // 2] = faint * frequency
    return A, E, -np.log(faint) + rng.uniform(-8, 6)


def _decay(rng: Random, n: int) -> tuple[Matrix, Matrix, float]:
    """It may have a slow part that the start barely reaches."""
    x = np.arange(1, n + 1) / (n + 1)
    A = n**2 / 10 * bands(n, 1, -2, 1) + rng.choice([0, 0.5]) * n * bands(n, 1, 0, -1)
    A -= np.diag(rng.choice([0, 30, 300]) * (x < rng.uniform(0.4, 0.9)))
    return A, np.exp(-(((x - 0.1) / 0.05) ** 2)), 10 ** rng.uniform(-0.5, 1.7)


def _side(rng: Random, A: Matrix, E: Matrix, Z: Matrix, rate: float) -> Side:
    n, M = len(A), None
    if rng.random() < 0.25:
        M = np.diag(rng.uniform(1, 2, n))
        A, E = M @ A, M @ E
    unknowns, equations = 10 ** (rng.choice([0, 0, 0, 4]) * (rng.random((2, n)) - 0.5))
    return Side(rate * A, M, np.sqrt(rate) * E, Z, unknowns if M is None else equations, unknowns)


def case(seed: int) -> Case:
    rng, kind = np.random.default_rng([seed, 4]), KINDS[seed % len(KINDS)]
    make = {"channel": _channel, "cascade": _cascade, "flutter": _flutter, "decay": _decay}[kind]
    A, column, span = make(rng, int(rng.integers(50, 110)))
    rate, pieces = 10 ** rng.uniform(-3, 3), [Piece()]
    is_free = rng.random() < (0.6 if kind == "decay" else 0.2)
    if kind == "decay" and not is_free:
        pieces = [Piece(0, span / rate * rng.uniform(0.01, 0.3))]
    parts = [(A, column[:, None])]
    if rng.random() < 0.3:
        parts.append(
            (-np.diag(rng.random(5)) / span + rng.random((5, 5)) / span / 5, rng.random((5, 1)))
        )
    sides = tuple(_side(rng, A, *(x[:, :0], x)[:: 1 if is_free else -1], rate) for A, x in parts)
    times = span / rate * np.array([[1], [1], [0.01, 0.4, 1]][rng.integers(3)])
    options = {
        "rtol": float(rng.choice([1e-5, 1e-8, 1e-8])),
        "krylov": str(rng.choice(["auto"] * 5 + ["block"])),
    }
    name = f"{seed}: {kind} {len(A)} x {len(sides)}{', free' * is_free}, span {span:.0f}, {options}"
    return Case(name, sides, pieces, times, options, rate)


def run(seed: int) -> Result:
    return sweep.run(seed, case)


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
