"""Random problems of many kinds, each compared with a dense solution in long double.

Usage: python tests/references/sweep.py FIRST_SEED COUNT [--batches]

With --batches, these small problems take chains and greedy poles, as large ones do.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp

import pdse
from pdse.base.policy import Policy, SolverPolicy, in_force
from reference import long_double

Matrix = Any
Random = np.random.Generator

BATCHES = SolverPolicy(fewest_rows_for_chains=1, fewest_rows_for_greed=1, cost_of_pole=(1.0, 0.0))
OPERATORS = (
    "diffusion", "convection", "non-normal", "defective", "stiff", "oscillatory", "wave",
    "unstable", "hidden growth", "singular", "reducible", "companion", "weak link",
)  # fmt: skip
MASSES = ("none",) * 5 + ("finite element", "ill-conditioned", "indefinite", "nonsymmetric")
SOURCES = ("constant",) * 5 + ("none", "step", "pulse", "growing", "spike")


def bands(n: int, *values: float) -> Matrix:
    return sp.diags_array(values, offsets=[-1, 0, 1], shape=(n, n), dtype=float).toarray()


def _rotated(rng: Random, matrix: Matrix) -> Matrix:
    Q = la.qr(rng.standard_normal(matrix.shape))[0]
    return Q @ matrix @ Q.T


def operator(rng: Random, kind: str, n: int) -> Matrix:
    """A matrix of about n rows, whose slowest rates are about 1."""
    rates = np.geomspace(1, 10 ** rng.uniform(0.5, 4), n)
    noise, x = rng.standard_normal((n, n)) / np.sqrt(n), np.linspace(0, 1, n)
    laplacian = n**2 / 10 * bands(n, 1, -2, 1)
    match kind:
        case "diffusion":
            return laplacian - np.diag(rng.random(n))
        case "convection":
            return laplacian / 10 ** rng.uniform(0, 2) + n / 2 * bands(n, 1, 0, -1)
        case "non-normal":
            matrix = 10 ** rng.uniform(0, 1.2) * np.triu(noise, 1) - np.diag(rates)
        case "defective":
            matrix = np.diag(rng.uniform(0.5, 2) * (rng.random(n - 1) < 0.9), -1) - np.eye(n)
        case "stiff":
            matrix = -np.diag(np.geomspace(1, 10 ** rng.uniform(5, 10), n))
        case "oscillatory":
            damping = 10 ** rng.uniform(-3, 0)
            matrix = la.block_diag(*([[-damping, w], [-w, -damping]] for w in rates[::2] ** 0.6))
        case "wave":
            K, one = laplacian[: n // 2, : n // 2], np.eye(n // 2)
            return np.block([[0 * one, one], [K, 10 ** rng.uniform(-5, -2) * K - 0.1 * one]])
        case "unstable":
            matrix = np.diag(np.r_[rng.uniform(0.1, 1), -rates[1:]]) + (noise - noise.T) / 2
        case "hidden growth":
            return laplacian / 10 ** rng.uniform(0, 2) + np.diag(np.where(x > 0.8, 3.0, -3.0))
        case "singular":
            return laplacian - np.diag(laplacian.sum(axis=1))
        case "reducible":
            matrix = laplacian + np.diag(np.where(x > 0.5, rng.uniform(0, 12), 0))
            matrix[n // 2 :, : n // 2] = 0
            return matrix
        case "companion":
            poles = scipy.signal.butter(min(n, rng.integers(2, 9)), 1, analog=True)
            return scipy.signal.tf2ss(*poles)[0]
        case _:  # a weak link, and later a strong one that makes up for it
            links = np.ones(min(n, 14) - 1)
            links[0] = 10 ** -rng.uniform(6, 14)
            links[-1] /= links[0] * 10 ** rng.uniform(-2, 3)
            return np.diag(links, -1) - np.eye(len(links) + 1)
    return _rotated(rng, matrix) if rng.random() < 0.5 else matrix


def mass(rng: Random, kind: str, n: int) -> Matrix:
    match kind:
        case "finite element":
            return bands(n, 1, 4, 1) / 6
        case "ill-conditioned":
            return (M := _rotated(rng, np.diag(np.geomspace(1, 10 ** -rng.uniform(3, 8), n)))) + M.T
        case "indefinite":
            return np.diag(rng.choice([-1.0, 1.0], n)) + bands(n, 0.2, 0, 0.2)
        case "nonsymmetric":
            return bands(n, 0.4, 1, -0.1)
    return None


@dataclass(frozen=True)
class Side:
    """M x' = A x + E u from Z. pdse gets it with the equations and the unknowns rescaled."""

    A: Matrix
    M: Matrix
    E: Matrix
    Z: Matrix
    equations: Matrix
    unknowns: Matrix

    def scaled(self) -> tuple[Matrix, ...]:
        rows, columns = self.equations[:, None], self.unknowns
        M = None if self.M is None else sp.csr_array(rows * self.M / columns)
        return sp.csr_array(rows * self.A / columns), M, rows * self.E, columns[:, None] * self.Z

    def as_stored(self) -> tuple[Matrix, ...]:
        """What pdse gets, with the scaling undone in long double."""
        A, M, E, Z = self.scaled()
        rows, columns = np.longdouble(self.equations)[:, None], np.longdouble(self.unknowns)
        M = None if M is None else M.toarray() / rows * columns
        return A.toarray() / rows * columns, M, E / rows, Z / columns[:, None]

    def perturbed(self, rng: Random) -> "Side":
        """With each entry changed by about a unit of rounding."""
        parts = {name: getattr(self, name) for name in "AMEZ" if getattr(self, name) is not None}
        return replace(
            self, **{k: v * (1 + 2e-16 * rng.standard_normal(v.shape)) for k, v in parts.items()}
        )


def side(rng: Random, size: int, widths: tuple[int, int], rate: float) -> tuple[Side, str]:
    kind, mass_kind = str(rng.choice(OPERATORS)), str(rng.choice(MASSES))
    A = rate * operator(rng, kind, size)
    n, M = len(A), mass(rng, mass_kind, len(A))
    E, Z = (rng.standard_normal((n, width)) for width in widths)
    if kind in ("hidden growth", "reducible", "companion", "weak link") or rng.random() < 0.2:
        E[max(1, n // 10) :], Z[max(1, n // 10) :] = 0, 0
    if M is not None and not (mass_kind == "finite element" and kind in ("diffusion", "singular")):
        A, E = M @ A, M @ E
    decades = rng.choice([0, 0, 0, 4, 8, 16])
    unknowns, equations = 10 ** (decades * (rng.random((2, n)) - 0.5))
    equations = unknowns if M is None else equations
    return Side(
        A, M, E * np.sqrt(rate), Z, equations, unknowns
    ), f"{kind} {n}/{mass_kind}/{decades}"


@dataclass(frozen=True)
class Piece:
    """S(t) has the term height e^{rate (t - on)} from `on` to `off`."""

    on: float = 0.0
    off: float = np.inf
    height: float = 1.0
    rate: float = 0.0

    def __call__(self, t: float) -> float:
        return self.height * np.exp(self.rate * (t - self.on)) if self.on <= t < self.off else 0.0


def pieces(rng: Random, kind: str, span: float) -> list[Piece]:
    on, steep = rng.uniform(0.05, 0.9) * span, 10 ** rng.uniform(2, 9)
    return {
        "step": [Piece(height=rng.choice([0, -2])), Piece(on)],
        "pulse": [Piece(on, on + span * 10 ** -rng.uniform(1, 4))],
        "growing": [Piece(rate=rng.choice([-40, 5, 60]) / span)],
        "spike": [Piece(), Piece(height=steep, rate=-steep / span)],
    }.get(kind, [Piece()])


@dataclass(frozen=True)
class Case:
    name: str
    sides: tuple[Side, ...]  # one for a Lyapunov equation
    pieces: list[Piece]
    times: Matrix
    options: dict[str, Any]
    rate: float = 1.0  # about the slowest

    def core(self) -> float | Callable[[float], float]:
        return 1.0 if self.pieces == [Piece()] else lambda t: sum(p(t) for p in self.pieces)

    def problem(self) -> pdse.Sylvester:
        (A, M, E, Z), (B, N, F, W) = self.sides[0].scaled(), self.sides[-1].scaled()
        S = self.core()
        if len(self.sides) == 1:
            return pdse.Lyapunov(A, (E, S), Z, M)
        return pdse.Sylvester(A, B.T, (E, S, F), (Z, W), (M, None if N is None else N.T))

    def exact(self, times: Iterable[float], dtype: type = np.longdouble) -> list[Matrix]:
        a, b = self.sides[0], self.sides[-1]
        terms = [(p.on, p.off, p.height, p.rate) for p in self.pieces]
        solve = long_double(a.as_stored(), b.as_stored(), terms, dtype)
        return [a.unknowns[:, None] * solve(t) * b.unknowns for t in times]


def case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    source, span = str(rng.choice(SOURCES)), 10 ** rng.uniform(-12, 8)
    widths = (0, 1) if source == "none" else (int(rng.integers(1, 4)), int(rng.random() < 0.25))
    # The span is mostly 1e-3 to 100 of the slowest time scales, and now and then far outside.
    rate = 10 ** (rng.uniform(-3, 2) if rng.random() < 0.85 else rng.uniform(-12, 8)) / span
    sizes = [[int(rng.integers(4, 70))], rng.integers(4, 50, 2), [rng.integers(80, 130), 4]]
    sides, names = zip(*(side(rng, n, widths, rate) for n in sizes[rng.integers(3)]), strict=True)
    times = span * np.array([[1], [1], [1e-4, 0.03, 1], [0.25, 0.5, 0.75, 1]][rng.integers(4)])
    options = {
        "rtol": float(rng.choice([1e-5, 1e-8, 1e-8, 1e-8, 1e-10])),
        "krylov": str(rng.choice(["auto"] * 6 + ["extended", "block"])),
    }
    if options["krylov"] == "extended" and any(one.startswith("singular") for one in names):
        options["krylov"] = "rational"  # the extended space needs A's inverse
    name = f"{seed}: {' x '.join(names)}, {source}, span {span * rate:.0e}/{len(times)}, {options}"
    return Case(name, sides, pieces(rng, source, span), times, options, rate)


@dataclass(frozen=True)
class Result:
    name: str
    rtol: float
    is_solvable: bool  # X is in range, and rounding the data moves it by less than 1e-7
    reason: str
    errors: Matrix = ()
    estimates: Matrix = ()
    margin: float = 100  # of the error over rtol

    @property
    def converged(self) -> bool:
        return self.reason.startswith("CONVERGED")

    @property
    def is_wrong(self) -> bool:
        allowed = self.margin * self.rtol
        if self.reason == "CONVERGED_AT_ROUNDING":
            allowed = np.maximum(allowed, 10 * self.estimates)
        return self.converged and not np.all(self.errors <= allowed)

    @property
    def underestimates(self) -> bool:
        errors = np.asarray(self.errors)
        return self.converged and bool(np.any(errors > np.maximum(1e-10, 30 * self.estimates)))


def _norm(matrix: Matrix) -> Any:
    return np.sqrt(np.sum(np.longdouble(np.abs(matrix)) ** 2))


def best_answer(problem: pdse.Sylvester, times: Matrix, options: dict[str, Any]) -> pdse.Solution:
    """Any warning but pdse's own is an error."""
    try:
        with np.errstate(all="warn", under="ignore"), warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", pdse.PdseWarning)
            return pdse.solve(problem, (0, times[-1]), times, **options)
    except pdse.NotConverged as error:
        return error.solution


@np.errstate(all="ignore")
def run(seed: int, make: Callable[[int], Case] = case) -> Result:
    given = make(seed)
    exact, rng = given.exact(given.times), np.random.default_rng(0)
    sizes = np.maximum(list(map(_norm, exact)), 1e-290)

    def errors(matrices: Iterable[Matrix]) -> Matrix:
        return (
            np.array([_norm(X - Y) for X, Y in zip(matrices, exact, strict=True)]) / sizes
        ).astype(float)

    nearby = replace(given, sides=tuple(side.perturbed(rng) for side in given.sides))
    # Double precision is far cheaper, and mostly enough to show it.
    is_solvable = bool(sizes.max() < 1e280) and any(
        errors(nearby.exact(given.times, dtype)).max() < 1e-7 for dtype in (float, np.longdouble)
    )
    result = Result(given.name, given.options["rtol"], is_solvable, "")
    try:
        solution = best_answer(given.problem(), given.times, given.options)
    except pdse.PdseError as error:
        return replace(result, reason=f"refused: {error}")
    if len(solution) != len(exact):  # a run through windows has ended early
        return replace(result, reason=str(solution.reason))
    return replace(
        result,
        reason=str(solution.reason),
        errors=errors(X.toarray() for X in solution),
        estimates=solution.error_estimate,
    )


def counts(results: list[Result]) -> Counter[str]:
    return Counter(
        {
            "problems": len(results),
            "solvable": sum(r.is_solvable for r in results),
            "solvable and converged": sum(r.is_solvable and r.converged for r in results),
            "converged": sum(r.converged for r in results),
            "at rounding": sum(r.reason == "CONVERGED_AT_ROUNDING" for r in results),
            "wrong": sum(r.is_wrong for r in results),
            "underestimated": sum(r.underestimates for r in results),
        }
    )


def main(first: int, count: int, run: Callable[[int], Result] = run) -> None:
    results, policy = [], Policy(BATCHES) if "--batches" in sys.argv else Policy()
    for seed in range(first, first + count):
        with in_force(policy):
            results.append(result := run(seed))
        if result.is_wrong or result.underestimates or result.is_solvable > result.converged:
            verdict = "WRONG" if result.is_wrong else "LOW" if result.underestimates else "missed"
            with np.printoptions(formatter={"float": "{:.0e}".format}):
                print(
                    verdict,
                    result.name,
                    result.reason[:60],
                    result.errors,
                    result.estimates,
                    flush=True,
                )
    print(dict(counts(results)))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
