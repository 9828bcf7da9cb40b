"""Reproduce the tables and figures of Hached and Jbilou's paper.

    scripts/run python scripts/benchmarks/paper.py --rail rail_1357.mat --output paper

All runs use the paper's space and stopping test. docs/paper.md discusses the results.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from mpi4py import MPI
from scipy.integrate import solve_ivp

import pdse
from pdse.export.plot import legend, new_figure, save
from references import reference

METHODS = ("EBA-exp", "EBA-BDF(1)", "EBA-BDF(2)", "EBA-ROS(2)")
# As printed, for each method: m, and the residual or the error at t = 2.
TABLE_2 = {
    (50, 50): [(16, 1.04e-8), (18, 2.45e-10), (18, 2.45e-10), (23, 3.05e-10)],
    (100, 100): [(22, 4.4e-9), (25, 4.1e-11), (25, 4.2e-11), (33, 5.8e-11)],
    (150, 100): [(22, 4.2e-8), (30, 3.7e-11), (30, 3.6e-11), (35, 1.78e-9)],
}
TABLE_3 = [(18, 1.28e-10), (18, 5e-5), (23, 1.48e-4), (21, 4.9e-5)]

Rail = tuple[str, pdse.Sylvester, float, float, np.ndarray]  # a name, the end, dt and the answer


def integrators(dt: float) -> list[Any]:
    return [pdse.Exponential(), pdse.BDF(1, dt), pdse.BDF(2, dt), pdse.Rosenbrock(dt)]


def solve(problem: pdse.Sylvester, end: float = 2, **options: Any) -> tuple[pdse.Solution, float]:
    """The solution, also if max_iterations cuts it short, and the seconds that it took."""
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=pdse.PdseWarning):
            solution = pdse.solve(
                problem, (0, end), krylov="extended", stop="outputs", comm=MPI.COMM_SELF, **options
            )
    except pdse.NotConverged as error:
        if "max_iterations" not in options:
            raise
        solution = error.solution
    return solution, time.perf_counter() - began


def example_1(*grids: int) -> tuple[pdse.Sylvester, tuple[Any, ...]]:
    A, B, E, F = matrices = reference.example1(*grids)
    return pdse.Sylvester(A, B, source=(E, F)), matrices


def table_2() -> Iterator[dict[str, Any]]:
    for grids, printed in TABLE_2.items():
        problem, matrices = example_1(*grids)
        *exact, _ = reference.baseline(*matrices, t=2)
        for method, integrator, (steps, residual) in zip(
            METHODS, integrators(0.01), printed, strict=True
        ):
            solution, seconds = solve(problem, rtol=1e-10, integrator=integrator)
            yield {
                "n, p": "{}, {}".format(*problem.shape),
                "method": method,
                "m": solution.iterations,
                "m, printed": steps,
                "residual": solution.residual,
                "residual, printed": residual,
                "distance from SciPy": reference.distance(*solution[-1].factors(), *exact),
                "seconds": f"{seconds:.2f}",
            }


def rail_problems(path: str) -> Iterator[Rail]:
    """Example 2 as it is printed, and then the real model."""
    model = scipy.io.loadmat(path, spmatrix=False)
    A, M, inputs = (model[name] for name in "AEB")
    E, F = np.random.default_rng(0).random((2, A.shape[0], 2))
    exact = reference.dense(A, A, -E @ F.T, 2)
    yield "as printed", pdse.Sylvester(A, A, source=(-E, F)), 2, 0.001, exact
    exact = reference.dense(A, A, inputs @ inputs.T, 4500, mass=(M, M))
    yield "with its mass", pdse.Lyapunov(A, source=inputs, mass=M), 4500, 22.5, exact


def table_3(problems: list[Rail]) -> Iterator[dict[str, Any]]:
    for name, problem, end, dt, exact in problems:
        is_printed = end == 2
        for method, integrator, (steps, printed) in zip(
            METHODS, integrators(dt), TABLE_3, strict=True
        ):
            tolerance = {"rtol": 0, "atol": 1e-10} if is_printed else {}
            solution, seconds = solve(problem, end, integrator=integrator, **tolerance)
            error = float(np.linalg.norm(solution[-1].toarray() - exact))
            yield {
                "rail": name,
                "method": method,
                "m": solution.iterations,
                "m, printed": steps if is_printed else "",
                "error": error,
                "error, printed": printed if is_printed else "",
                "relative error": error / np.linalg.norm(exact),
                "seconds": f"{seconds:.2f}",
            }


def markdown(rows: list[dict[str, Any]]) -> str:
    cells = [[f"{v:.2e}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], ["---"] * len(rows[0]), *cells])


def figure_1(path: Path) -> None:
    problem, (A, B, E, F) = example_1(10)
    exact, steps, rows = reference.dense(A, B, E @ F.T, 2), range(1, 12), []
    for m in steps:
        solution, _ = solve(problem, rtol=1e-15, max_iterations=m, error_bound=True)
        paper = (
            bound(solution)[0]
            for bound in (pdse.bounds.beta, pdse.bounds.alpha, pdse.bounds.global_bound)
        )
        rows.append(
            [*paper, solution.error_bound[0], np.linalg.norm(solution[0].toarray() - exact, 2)]
        )
    figure, (axes,) = new_figure(1)
    labels = (r"$\beta_m$ bound", r"$\alpha_m$ bound", "global bound", "error_bound", "error")
    for values, label, style in zip(
        np.transpose(rows), labels, ("v--", "^--", "s--", "o-", "k.-"), strict=True
    ):
        axes.semilogy(steps, values, style, markersize=3, linewidth=1, label=label)
    axes.set(xlabel="$m$", ylabel=r"$\|X(2) - X_m(2)\|_2$")
    axes.locator_params(axis="x", integer=True)
    legend(axes, loc="lower left")
    save(figure, path)


def figure_2(path: Path, points: int = 10) -> None:
    problem, (A, B, E, F) = example_1(points)
    times = np.linspace(0, 2, 201)
    stacked, source = sp.csr_array(sp.kronsum(B.T, A)), (E @ F.T).ravel()
    # Factoring the whole Jacobian takes minutes. Newton's method also converges with this part.
    newton = sp.csc_array(sp.kronsum(sp.diags_array(B.diagonal()), A))
    stiff = solve_ivp(
        lambda _, x: stacked @ x + source,
        (0, 2),
        0 * source,
        "BDF",
        times,
        jac=newton,
        rtol=1e-9,
        atol=1e-13,
    ).y[0]
    figure, (values, differences) = new_figure(2)
    values.plot(times[1:], stiff[1:], color="0.75", linewidth=5, label="SciPy's BDF, vectorized")
    for method, integrator in zip(METHODS, integrators(0.01), strict=True):
        solution, _ = solve(problem, t_eval=times, rtol=1e-10, integrator=integrator)
        entries = np.array([X[0, 0] for X in solution])
        values.semilogx(times[1:], entries[1:], linewidth=1, label=method)
        differences.loglog(times[1:], np.maximum(abs(entries - stiff)[1:], 1e-18), linewidth=1)
    values.set(xlabel="$t$", ylabel="$X_{11}(t)$")
    differences.set(xlabel="$t$", ylabel="distance from SciPy's")
    legend(values)
    save(figure, path)


def figure_3(path: Path, problems: list[Rail]) -> None:
    figure, panels = new_figure(len(problems))
    for (name, problem, end, *_), axes in zip(problems, panels, strict=True):
        last = solve(problem, end, rtol=1e-12)[0].iterations
        steps = np.unique(np.linspace(1, last, 14).round().astype(int)).tolist()
        residuals = [solve(problem, end, rtol=1e-12, max_iterations=m)[0].residual for m in steps]
        axes.semilogy(steps, residuals, "o-", markersize=3)
        axes.set(
            title=f"the rail {name}, $t$ = {end}", xlabel="$m$", ylabel=r"relative $\|R_m(t)\|_F$"
        )
        axes.locator_params(axis="x", integer=True)
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rail", help="rail_1357.mat; without it, Example 2 is left out")
    parser.add_argument("--output", type=Path, default=Path("paper"), help="a folder")
    options = parser.parse_args()
    if MPI.COMM_WORLD.rank > 0:
        return
    problems = list(rail_problems(options.rail)) if options.rail else []
    options.output.mkdir(parents=True, exist_ok=True)
    for name, rows in (("table2", list(table_2())), ("table3", list(table_3(problems)))):
        if rows:
            (options.output / f"{name}.md").write_text(markdown(rows))
            print(f"{name}\n{markdown(rows)}")
    figure_1(options.output / "figure1.png")
    figure_2(options.output / "figure2.png")
    if problems:
        figure_3(options.output / "figure3.png", problems)


if __name__ == "__main__":
    main()
