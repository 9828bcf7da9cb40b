"""What the verdict costs, and how soon a stop is heard. Run it on an idle machine.

    scripts/run python scripts/benchmarks/verdict.py --data FOLDER [CASE ...]

The verdict's time is all that follows the first test whose residual meets rtol: certificates or
pilots, further steps, the estimate, and forming the answer. The longest silence is the longest time
in which a further run, with a checkpoint, does not ask whether it should stop. Beside it stand
the longest shifted solve with its factorization, and the most such solves in one silence. A pilot
may start before that test, so where there is one, the time to the residual is that of a further run
without it.
"""

import argparse
import functools
import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdse
from pdse.solvers.shifted import ShiftedSolver
from references import reference

Run = Callable[..., Any]
RTOL = 1e-8


def quadratic_elements(_: Path, cells: int = 21) -> Run:
    """Heat on a cube, whose stiffness matrix is not diagonally dominant."""

    def assembled(element: Any) -> Any:
        matrix = np.zeros((2 * cells + 1,) * 2)
        for first in range(0, 2 * cells, 2):
            matrix[first : first + 3, first : first + 3] += element
        return sp.csr_array(matrix[1:-1, 1:-1])

    def product(*factors: Any) -> Any:
        return functools.reduce(lambda a, b: sp.kron(a, b, "csr"), factors)

    k = assembled(cells / 3 * np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]))
    m = assembled(np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / (30 * cells))
    K, M = product(k, m, m) + product(m, k, m) + product(m, m, k), product(m, m, m)
    load = M @ np.random.default_rng(0).random((M.shape[0], 2))
    return functools.partial(pdse.solve, pdse.Lyapunov(-K, load, mass=M), (0, 1))


def example(_: Path) -> Run:
    A, B, E, F = reference.example1(500)
    return functools.partial(pdse.solve, pdse.Sylvester(A, B, (E, F)), (0, 2))


def rail(data: Path) -> Run:
    model = scipy.io.loadmat(data / "rail/rail_79841.mat", spmatrix=False)
    problem = pdse.Lyapunov(model["A"], model["B"], mass=model["E"])
    return functools.partial(pdse.solve, problem, (0, 4500))


def rail_regulator(data: Path) -> Run:
    model = scipy.io.loadmat(data / "rail/rail_79841.mat", spmatrix=False)
    return functools.partial(
        pdse.control.lqr, *map(model.get, "ABC"), (0, math.inf), mass=model["E"]
    )


def reaction(_: Path, columns: int = 2) -> Run:
    """Example 1's A with a reaction that makes it unstable, so that it needs a pilot."""
    A, _, E, _ = reference.example1(300, 1, columns)
    return functools.partial(pdse.solve, pdse.Lyapunov(A + 28 * sp.eye_array(300**2), E), (0, 2))


def products(_: Path) -> Run:
    """Example 1's A without entries or a transpose, which needs one too."""
    A, _, E, _ = reference.example1(80, 1)
    operator = sp.linalg.LinearOperator(A.shape, aslinearoperator(A).matvec, dtype=float)
    return functools.partial(pdse.solve, pdse.Lyapunov(operator, E), (0, 2))


def power_system(data: Path) -> Run:
    def read(name: str) -> Any:
        return sp.csr_array(scipy.io.mmread(data / f"descriptor/ww_{name}.mtx.gz", spmatrix=False))

    A = sp.block_array([[read("A11"), read("A12")], [read("A21"), read("A22")]], format="csr")
    M = sp.block_diag([read("E11"), 0 * read("A22")], format="csr")
    model = A - 0.05 * M, read("B"), read("C")
    return functools.partial(pdse.control.lqr, *model, (0, math.inf), mass=M)


CASES: dict[str, Callable[[Path], Run]] = {
    case.__name__: case
    for case in (
        quadratic_elements,
        example,
        rail,
        rail_regulator,
        reaction,
        products,
        power_system,
    )
} | {"reaction_of_one_column": functools.partial(reaction, columns=1)}


def time_to_the_residual(run: Run) -> float:
    def end(record: Any) -> None:
        if record.residual <= RTOL:
            raise StopIteration

    start = time.perf_counter()
    with patch("pdse.equations.stability.Examiner.anticipate"), suppress(StopIteration):
        run(rtol=RTOL, callback=end)
    return time.perf_counter() - start


def silence(run: Run) -> str:
    polls, ends, longest, solve = list[float](), list[float](), [0.0], ShiftedSolver.solve

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        solved = solve(*arguments)
        ends.append(time.perf_counter())
        longest.append(ends[-1] - start)
        return solved

    with TemporaryDirectory() as folder, patch.object(ShiftedSolver, "solve", timed):
        run(rtol=RTOL, checkpoint=folder, stop_requested=lambda: polls.append(time.perf_counter()))
    most = np.bincount(np.searchsorted(polls, ends), minlength=1).max()
    return f"{np.diff(polls).max():8.2f} {max(longest):6.2f} {most:7}"


def measure(run: Run, has_pilot: bool) -> str:
    start, met = time.perf_counter(), list[float]()

    def note(record: Any) -> None:
        if record.residual <= RTOL:
            met.append(time.perf_counter())

    run(rtol=RTOL, callback=note)
    total, after = time.perf_counter() - start, time.perf_counter() - met[0]
    after = total - time_to_the_residual(run) if has_pilot else after
    return f"{total:7.1f} {after:8.2f} {after / total:6.0%} {silence(run)}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, required=True, help="the folder of the public models")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pdse.PdseWarning)
    pdse.solve(pdse.Lyapunov([[-1]], [1]), (0, 1))  # starts PETSc
    print(f"{'':24} seconds  verdict  share  silence  solve  solves")
    for name in options.cases or CASES:
        has_pilot = name.startswith(("reaction", "power"))
        print(f"{name:24} {measure(CASES[name](options.data), has_pilot)}", flush=True)


if __name__ == "__main__":
    main()
