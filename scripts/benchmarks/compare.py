"""Record the answers and the work of forty problems of all kinds, or compare them with a record.

    python scripts/benchmarks/compare.py before.npz     # in one checkout: records
    python scripts/benchmarks/compare.py before.npz     # in another: compares

It uses only public names, so PYTHONPATH may point at an earlier release. A change that should not
alter the numerics must leave each answer within 100 rtol, and each count within a few per cent.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import aslinearoperator, splu

import pdse
from pdse import Lyapunov, Riccati, Sylvester, control, solve
from references import descriptor_reference, reference, varying_reference

Case = tuple[str, Callable[[], pdse.Solution]]
COUNTS = "steps", "left", "right", "factorizations", "solves", "products"

A, B, E, F = reference.example1(30, 20)
n, p, STEADY = A.shape[0], B.shape[0], (0, np.inf)
RNG = np.random.default_rng(0)
Z, W, P = RNG.random((n, 1)), RNG.random((p, 1)), RNG.random((n, 2))


def bands(size: int, *values: float) -> Any:
    return sp.diags_array(values, offsets=[-1, 0, 1], shape=(size, size), format="csr", dtype=float)


M, N, L = bands(n, 1, 4, 1) / 6, bands(p, 0.8, 4, 1.2) / 6, 401**2 * bands(400, 1, -2, 1)
x, PLAIN = np.arange(1, 401) / 401, Sylvester(A, B, (E, F))


def linear() -> Iterator[Case]:
    yield "Sylvester", lambda: solve(PLAIN, (0, 2))
    yield "many times", lambda: solve(PLAIN, (0, 2), np.geomspace(1e-4, 2, 30))
    yield "steady", lambda: solve(PLAIN, STEADY)
    yield "extended", lambda: solve(PLAIN, (0, 2), krylov="extended")
    yield "block", lambda: solve(PLAIN, (0, 1e-2), krylov="block")
    yield "paper", lambda: solve(PLAIN, (0, 2), krylov="extended", stop="outputs", norm=2)
    yield "BDF", lambda: solve(PLAIN, (0, 0.1), integrator=pdse.BDF(2, 1e-3))
    yield "backward", lambda: solve(Sylvester(-A, -B, (E, F), (Z, W)), (1, 0))
    yield "masses", lambda: solve(Sylvester(A, B, (E, F), (Z, W), (M, N)), (0, 0.05))
    yield "dense output", lambda: solve(Lyapunov(A, E, Z), (0, 1), dense_output=True)
    yield "S(t)", lambda: solve(Sylvester(A, B, (E, lambda t: np.sin(9 * t), F)), (0, 1))
    yield "bound", lambda: solve(Lyapunov(L, x), (0, 1), error_bound=True)
    yield "truncated", lambda: solve(Lyapunov(A, E), (0, 1), rtol=1e-3, truncate=1e-9)
    yield "wide", lambda: solve(Lyapunov(A, E @ np.cos(np.outer([1, 2], range(40)))), (0, 1))
    yield "growing", lambda: solve(Lyapunov(L + 15 * sp.eye_array(400), x), (0, 1))
    yield "iterative", lambda: solve(PLAIN, (0, 2), petsc_options={"a_pc_type": "hypre"})


def operators() -> Iterator[Case]:
    units = sp.diags_array(10.0 ** RNG.integers(-4, 5, n))
    penalty = L - sp.diags_array(1e25 * np.isin(range(400), [0, 399]))
    flow, waves = (
        descriptor_reference.stokes(10, 5),
        pdse.first_order(np.ones(400), -0.01 * L, -L, x),
    )
    grid = sp.diags_array(1.0 * (np.arange(n) % 3 > 0))

    def by_lu(sigma: complex, block: Any) -> Any:
        return splu(sp.csc_array(sigma * sp.eye_array(n) - A)).solve(block)

    yield "units", lambda: solve(Lyapunov(units @ A @ units.power(-1), units @ E), (0, 1))
    yield "penalty", lambda: solve(Lyapunov(penalty, x, x), (0, 1), [0, 0.01, 1])
    yield "boundary data", lambda: solve(Sylvester(penalty, B, (1e25 * (x == x[0]), W)), (0, 1))
    yield "products only", lambda: solve(Lyapunov(aslinearoperator(A), E), (0, 0.01))
    yield "own solver", lambda: solve(Lyapunov(A, E), (0, 1), shifted_solver=by_lu)
    yield "updated", lambda: solve(Lyapunov(pdse.Updated(A, -P, P), E), (0, 1))
    yield "complex", lambda: solve(Sylvester((1 + 1j) * L, B, (x, 1j * W)), (0, 1))
    yield "index 1", lambda: solve(Lyapunov(A, E, mass=grid), (0, 1))
    yield "index 1, data", lambda: solve(Sylvester(A, B, (E, F), mass=(grid, None)), (0, 1))
    yield "Oseen", lambda: solve(Lyapunov(flow[0], flow[2], mass=flow[1]), (0, 0.1))
    yield "second order", lambda: solve(Lyapunov(waves.A, waves.B, mass=waves.E), (0, 1))


def riccati() -> Iterator[Case]:
    rod, (flow, mass, inputs) = L + 15 * sp.eye_array(400), descriptor_reference.stokes(8, 5)
    cooler, sensor = 1.0 * (x < 0.25), (x > 0.75) / 100
    yield "Riccati", lambda: solve(Riccati(A, E, P, Z, M), (0, 0.1))
    yield "Riccati, S(t)", lambda: solve(Riccati(A, (E, lambda t: 1 + t), P), (0, 0.1), rtol=1e-6)
    yield "regulator", lambda: control.lqr(rod, cooler, sensor, STEADY, R=0.01).solution
    yield "terminal", lambda: control.lqr(A, P, E.T, (0, 1), terminal=Z.T, mass=M).solution
    yield "filter", lambda: control.kalman(rod, cooler, sensor, (0, 0.5), R=1e-4).solution
    yield "flow control", lambda: control.lqr(flow, inputs, inputs.T, STEADY, mass=mass).solution
    yield "reduction", lambda: control.balanced_truncation(L, x, sensor).gramians[1]
    yield "reduction of a wind", lambda: control.balanced_truncation(A, P, E.T).gramians[1]


def varying() -> Iterator[Case]:
    left, right, e, f = varying_reference.rotating_wind(12, 8)
    wind, other, mass = pdse.TimeVarying(left), pdse.TimeVarying(right), bands(144, 1, 4, 1) / 6
    loose: Any = {"t_span": (0, 0.2), "rtol": 1e-4}

    def assembled(t: float) -> Any:
        return sum(a(t) * term for a, term in left)

    yield "wind", lambda: solve(Sylvester(wind, other, (e, f)), **loose)
    yield "wind, dense", lambda: solve(Lyapunov(wind, e, e, mass), **loose, dense_output=True)
    yield "A(t)", lambda: solve(Lyapunov(assembled, e), **loose)
    yield (
        "E(t)",
        lambda: solve(Lyapunov(left[0][1], varying_reference.moving_gaussian(12)), **loose),
    )
    yield "Riccati, A(t)", lambda: solve(Riccati(wind, e, e[:, ::-1]), **loose)
    yield "complex wind", lambda: solve(Lyapunov(wind, e @ [1, 1j]), **loose)


def record(solution: pdse.Solution) -> Any:
    """The tolerance, the counts, and some random products with the last X."""
    X, stats, last = solution[-1], solution.stats, solution.history[-1]
    assert stats
    counts = solution.iterations, last.left_size, last.right_size, *list(stats.values())[:3]
    left, right = (np.random.default_rng(1).standard_normal((size, 8)) for size in X.shape)
    return np.concatenate([[solution.settings["rtol"]], counts, (left.T @ (X @ right)).ravel()])


def differences(before: Any, now: Any) -> list[str]:
    first = 1 + len(COUNTS)
    change = np.linalg.norm(now[first:] - before[first:]) / np.linalg.norm(before[first:])
    found = [f"X by {change:.1e}"] * (not change <= 100 * now[0].real)
    for name, old, new in zip(COUNTS, before[1:].real, now[1:].real, strict=False):
        found += [f"{name} {old:.0f} -> {new:.0f}"] * bool(abs(new - old) > 0.03 * old)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path, help="the record, which is written if there is none")
    path, world = parser.parse_args().file, MPI.COMM_WORLD
    warnings.simplefilter("ignore", pdse.PdseWarning)
    kinds = linear, operators, riccati, varying
    found = {name: record(run()) for kind in kinds for name, run in kind()}
    if world.rank > 0:
        return 0
    if not path.exists():
        np.savez(path, **found)
        return 0
    changed = {name: differences(old, found[name]) for name, old in np.load(path).items()}
    for name in filter(changed.get, changed):
        print(f"{name}: {', '.join(changed[name])}")
    print(f"{sum(not one for one in changed.values())} of {len(changed)} agree")
    return any(changed.values())


if __name__ == "__main__":
    sys.exit(main())
