"""Random Riccati equations on the operators of sweep.py, each compared with a dense solution.

Usage: python tests/references/riccati_sweep.py FIRST_SEED COUNT
"""

import math
import sys
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

import pdse
import sweep
from riccati_reference import dense_riccati
from sweep import Matrix, Result, Side

WORK = 2e9  # that the dense solver may spend on steps, some tenths of a second


@dataclass(frozen=True)
class Case:
    name: str
    side: Side
    P: Matrix
    weights: Matrix  # the diagonal of the quadratic term's core
    switch: float  # the time at which the source becomes four times as large
    times: Matrix
    options: dict[str, Any]

    def problem(self) -> pdse.Riccati:
        A, M, E, Z = self.side.scaled()
        S = 1.0 if math.isinf(self.switch) else lambda t: 1.0 if t < self.switch else 4.0
        P = self.P / self.side.unknowns[:, None]
        return pdse.Riccati(A, (E, S), (P, np.diag(self.weights)), Z, M)

    def exact(self, t: float) -> Matrix:
        """In the units that pdse does not see."""
        side, R = self.side, np.diag(1 / self.weights)
        mass, X = None if side.M is None else side.M.T, side.Z @ side.Z.T
        X = dense_riccati(side.A.T, self.P, side.E.T, min(t, self.switch), X, mass, R, WORK)
        if t > self.switch:
            X = dense_riccati(side.A.T, self.P, 2 * side.E.T, t - self.switch, X, mass, R, WORK)
        return X


def case(seed: int) -> Case:
    rng = np.random.default_rng([seed, 1])
    span = 10 ** rng.uniform(-6, 6)
    rate = 10 ** rng.uniform(-2, 1.7) / span
    widths = (int(rng.integers(1, 4)), int(rng.random() < 0.3))
    size = int(rng.integers(4, 50) if rng.random() < 0.85 else rng.integers(80, 110))
    side, name = sweep.side(rng, size, widths, rate)
    P = np.sqrt(rate) * rng.standard_normal((len(side.A), int(rng.integers(1, 4))))
    strength = float(rng.choice([1e-3, 1, 1, 1, 1e2, 1e4, 1e7]))
    weights = strength * 10 ** rng.uniform(-1, 1, P.shape[1])
    if is_indefinite := rng.random() < 0.15:
        weights[-1] *= -(10 ** rng.uniform(-4, 0))
    times = span * np.array([[1], [1], [1e-4, 0.03, 1], [np.inf], [np.inf]][rng.integers(5)])
    has_switch = rng.random() < 0.1 and np.isfinite(times[-1]) and size < 50
    options = {
        "rtol": float(rng.choice([1e-5, 1e-8, 1e-8, 1e-9])),
        "krylov": str(rng.choice(["auto"] * 7 + ["block"])),
    }
    name = (
        f"{seed}: {name}, feedback {strength:.0e}{', indefinite' * is_indefinite}"
        f"{', step' * bool(has_switch)}, span {times[-1] * rate:.0e}/{len(times)}, {options}"
    )
    switch = span * rng.uniform(0.05, 0.9) if has_switch else math.inf
    return Case(name, side, P, weights, switch, times, options)


def _errors(matrices: list[Matrix], exact: list[Matrix]) -> Matrix:
    sizes = np.array([la.norm(X) for X in exact])
    return np.array([np.linalg.norm(X - Y) for X, Y in zip(matrices, exact, strict=True)]) / sizes


@np.errstate(all="ignore")
def run(seed: int) -> Result:
    """A problem is solvable if the dense solver's answer is moved by less than 1e-8 by rounding.

    An answer to any other is not judged, unless the dense solver has seen X escape.
    """
    given = case(seed)
    units = np.outer(given.side.unknowns, given.side.unknowns)
    nearby = replace(given, side=given.side.perturbed(np.random.default_rng(0)))
    is_solvable = escapes = False
    try:
        with warnings.catch_warnings(action="ignore"):
            exact, other = ([units * one.exact(t) for t in given.times] for one in (given, nearby))
            is_solvable = bool(_errors(other, exact).max() < 1e-8)
    except (la.LinAlgError, ValueError) as error:
        escapes = "escapes" in str(error)
    result = Result(given.name, given.options["rtol"], is_solvable, "")
    try:
        solution = sweep.best_answer(given.problem(), given.times, given.options)
    except pdse.PdseError as error:
        return replace(result, reason=f"refused: {error}")
    errors = np.full(len(given.times), np.inf if escapes and solution.converged else 0.0)
    if is_solvable:
        errors = _errors([X.toarray() for X in solution], exact)
        errors[errors < 1e-8] = 0  # the dense solver is known to no more
    return replace(
        result,
        reason=str(solution.reason),
        errors=errors,
        estimates=solution.error_estimate,
    )


if __name__ == "__main__":
    sweep.main(int(sys.argv[1]), int(sys.argv[2]), run)
