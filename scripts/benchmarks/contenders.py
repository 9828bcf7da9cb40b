"""One timed run of one solver, in a process of its own. benchmark.py starts it with a JSON job.

Imports, building the problem and a tiny first solve are not timed, for any solver. Each answer is
reported as the small sketch U^T X V, with fixed random U and V, so that they can be compared.
"""

import io
import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.linalg import solve_continuous_lyapunov

from pdse.base.limits import peak_memory
from references import reference, riccati_reference, varying_reference
from workloads import WORKLOADS

Matrix = Any
Outcome = tuple[Matrix, dict[str, Any]]  # the sketch, and what else is worth telling
Run = Callable[[], Callable[[], Outcome]]  # the timed work returns the untimed rest

TINY_FILE = b"%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1\n"
# In a virtual machine, memory that the last process has just freed is ten times cheaper to touch.
# A read is short enough for that to favour whichever contender starts sooner.
SETTLING_SECONDS = 3


@dataclass(frozen=True)
class Job:
    solver: str
    grid: int = 0  # of Example 1
    dimension: int = 2
    path: str = ""  # or a model x' = E^-1 (A x + B u), or a matrix to read
    equation: str = "controllability"  # of that model, "observability", "riccati"; "wind", "moving"
    t: float = 2.0
    rtol: float = 1e-10
    outputs: int = 1
    integrator: str = "exp"
    options: dict[str, Any] = field(default_factory=dict)  # for pdse.solve
    workload: str = ""  # of workloads.py, with `path` as the folder of the public models
    arguments: dict[str, Any] = field(default_factory=dict)  # for that workload
    is_simulated: bool = False  # whether the time is that of critical-path/clock.c


def probes(size: int) -> Matrix:
    return np.random.default_rng(size).standard_normal((size, 3))


def sketch(left: Matrix, right: Matrix) -> Matrix:
    return (probes(len(left)).T @ left) @ (right.T @ probes(len(right)))


def pdse_solver(job: Job) -> Run:
    import pdse
    from pdse.api import gallery
    from pdse.parallel import timing
    from pdse.parallel.team import Team

    timing.start_timing()
    if job.equation == "wind":
        A, B, E, F = varying_reference.rotating_wind(job.grid)
        problem = pdse.Sylvester(pdse.TimeVarying(A), pdse.TimeVarying(B), (E, F))
    elif job.equation == "moving":
        A = reference.example1(job.grid, 1)[0]
        problem = pdse.Lyapunov(A, varying_reference.moving_gaussian(job.grid))
    elif job.grid:
        problem = gallery.example(Team(), job.grid, job.grid, job.dimension)
    else:
        names = "AEB" if job.equation == "controllability" else ("A^T", "E^T", "C^T", "B")
        A, E, source, *B = (pdse.read_matrix(f"{job.path}:{name}") for name in names)
        problem = pdse.Lyapunov(A, source, mass=E)
        if job.equation == "riccati":
            problem = pdse.Riccati(A, source, B[0], mass=E)
    integrator = {
        "exp": pdse.Exponential(),
        "bdf2": pdse.BDF(2),
        "bdf3": pdse.BDF(3),
        "ros2": pdse.Rosenbrock(),
    }
    times = np.linspace(0, job.t, job.outputs + 1)[1:] if job.outputs > 1 else None
    before, team = timing.phase_seconds(), Team()
    team.meet()

    def run() -> Callable[[], Outcome]:
        solution = pdse.solve(
            problem,
            (0, job.t),
            times,
            rtol=job.rtol,
            integrator=integrator[job.integrator],
            **job.options,
        )
        team.meet()

        def describe() -> Outcome:
            X, phases = solution[-1], timing.phase_seconds()
            spent = team.max([phases[name] - before[name] for name in phases])
            return probes(X.shape[0]).T @ (X @ probes(X.shape[1])), {
                "columns": max(record.left_size for record in solution.history),
                "residual": solution.residual,
                "stats": asdict(solution.stats),
                "phases": dict(zip(phases, spent.tolist(), strict=True)),
            }

        return describe

    return run


def full_bdf(job: Job) -> Run:
    """The paper's remark: BDF(2) on the full equation, with a large algebraic one at each step.

    (A - I / 2 h) X + X (B - I / 2 h) + E F^T + P / h = 0, where P combines the last two X.
    """
    import pdse

    A, B, E, F = varying_reference.rotating_wind(job.grid)
    source, steps = pdse.LowRank(E, np.eye(E.shape[1]), F), job.arguments.get("steps", 2)

    def run() -> Callable[[], Outcome]:
        X = before = 0 * source
        for step in range(1, steps + 1):
            h, past = (1, X) if step == 1 else (2 / 3, (4 * X - before) / 3)
            h, t = h * job.t / steps, step * job.t / steps
            shift = sp.eye_array(len(E)) / (2 * h)
            left, right = (varying_reference.summed(terms)(t) - shift for terms in (A, B))
            problem = pdse.Sylvester(left, right, source=(source + past / h).truncated(job.rtol))
            before, X = X, pdse.solve(problem, (0, np.inf), rtol=job.rtol)[0].gather()
        return lambda: (sketch(*X.factors()), {})

    return run


def workload(job: Job) -> Run:
    import pdse

    solves = WORKLOADS[job.workload](Path(job.path), **job.arguments)

    def run() -> Callable[[], Outcome]:
        solutions = [one() if callable(one) else pdse.solve(**one, **job.options) for one in solves]
        details = {"columns": solutions[0].history[-1].left_size, "residual": solutions[0].residual}
        return lambda: (sum(sketch(*one[-1].gather().factors()) for one in solutions), details)

    return run


def dense_gramians(job: Job) -> Run:
    """The sum of a workload's steady states. Forming the dense matrices is not timed."""
    from pdse.api.problem import data_of

    equations = []
    for one in WORKLOADS[job.workload](Path(job.path)):
        (side,) = data_of(one["problem"], None).sides
        A, E = (sp.csr_array(part).toarray() for part in (side.operator, side.source))
        if side.mass is not None:
            A, E = (np.linalg.solve(sp.csr_array(side.mass).toarray(), part) for part in (A, E))
        equations.append((A, -E @ E.T))

    def run() -> Callable[[], Outcome]:
        X = sum(solve_continuous_lyapunov(*one) for one in equations)
        return lambda: (sketch(X, np.eye(len(X))), {})

    return run


def reduction(job: Job) -> Run:
    """Balanced truncation to order 40, by pdse or pyMOR. The sketch is a frequency response."""
    model = scipy.io.loadmat(job.path, spmatrix=False)
    A, E = (sp.csc_array(model[name], dtype=float) for name in "AE")
    B, C = (sp.csr_array(model[name], dtype=float).toarray() for name in "BC")

    def by_pdse() -> tuple[Matrix, ...]:
        found = pdse.control.balanced_truncation(A, B, C, order=40, mass=E)
        return found.A, found.B, found.C, None

    def by_pymor() -> tuple[Matrix, ...]:
        found = BTReductor(LTIModel.from_matrices(A, B, C, E=E)).reduce(40).to_matrices()
        return *found[:3], found[4]

    if is_pymor := job.workload == "pyMOR":
        from pymor.core.logger import set_log_levels
        from pymor.models.iosys import LTIModel
        from pymor.reductors.bt import BTReductor

        set_log_levels({"pymor": "WARNING"})
    else:
        import pdse

    def run() -> Callable[[], Outcome]:
        A, B, C, E = by_pymor() if is_pymor else by_pdse()
        E = np.eye(len(A)) if E is None else E
        return lambda: (np.abs([C @ np.linalg.solve(1j * w * E - A, B) for w in (0, 1e-2, 1)]), {})

    return run


def riccati_outcome(model: dict[str, Matrix], Z: Matrix, t: float) -> Outcome:
    """With the true residual of a steady state Z Z^T, over |C^T C|."""
    details: dict[str, Any] = {"columns": Z.shape[1]}
    if t == np.inf:
        A, E, B, C = (sp.csr_array(model[name], dtype=float) for name in "AEBC")
        R = np.linalg.qr(np.hstack([A.T @ Z, E.T @ Z, C.T.toarray()]), mode="r")
        of_A, of_E, of_C = np.hsplit(R, [Z.shape[1], 2 * Z.shape[1]])
        gain = of_E @ (B.T @ Z).T
        residual = of_A @ of_E.T + of_E @ of_A.T - gain @ gain.T + of_C @ of_C.T
        details["residual"] = np.linalg.norm(residual) / np.linalg.norm(of_C @ of_C.T)
    return sketch(Z, Z), details


def riccati_baseline(job: Job) -> Run:
    model = scipy.io.loadmat(job.path, spmatrix=False)

    def run() -> Callable[[], Outcome]:
        A, B, C, E = (model[name] for name in "ABCE")
        Z = riccati_reference.baseline_riccati(A, B, C, job.t, E, rtol=job.rtol)
        return lambda: riccati_outcome(model, Z, job.t)

    return run


def baseline(job: Job) -> Run:
    if job.equation == "riccati":
        return riccati_baseline(job)
    problem = reference.example1(job.grid)

    def run() -> Callable[[], Outcome]:
        left, right, steps = reference.baseline(*problem, job.t, job.rtol)
        return lambda: (sketch(left, right), {"columns": 4 * steps})

    return run


def pymor_riccati(job: Job) -> Run:
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    model = scipy.io.loadmat(job.path, spmatrix=False)
    B, C = (sp.csr_array(model[name], dtype=float).toarray() for name in "BC")

    def run() -> Callable[[], Outcome]:
        equation = RiccatiEquation.from_matrices(model["A"], model["E"], B, C, trans=True)
        Z = equation.solve_lr(RADIRiccatiSolver(job.rtol)).to_numpy()
        return lambda: riccati_outcome(model, Z, job.t)

    return run


def pymor(job: Job) -> Run:
    """Low-rank ADI for the steady state. A Sylvester equation is a corner of a Lyapunov one."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "WARNING"})
    if job.equation == "riccati":
        return pymor_riccati(job)
    if job.grid:
        A, B, E, F = reference.example1(job.grid)
        matrices, left, right = (
            (sp.block_diag([A, B.T], "csc"), None, np.vstack([E, F])),
            slice(len(E)),
            slice(len(E), None),
        )
    else:
        model = scipy.io.loadmat(job.path, spmatrix=False)
        matrices, left, right = (model["A"], model["E"], model["B"]), slice(None), slice(None)

    def run() -> Callable[[], Outcome]:
        factor = LyapunovEquation.from_matrices(*matrices).solve_lr(ADILyapunovSolver(job.rtol))
        Z = factor.to_numpy()
        return lambda: (sketch(Z[left], Z[right]), {"columns": Z.shape[1]})

    return run


def pdse_reader(job: Job) -> Run:
    from pdse import read_matrix

    def run() -> Callable[[], Outcome]:
        matrix = read_matrix(job.path)
        return lambda: (np.array([matrix.norm()]), {})

    return run


def mmread(job: Job) -> Run:
    def run() -> Callable[[], Outcome]:
        matrix = scipy.io.mmread(job.path, spmatrix=False)
        return lambda: (np.array([np.linalg.norm(matrix.tocsr().data)]), {})

    return run


SOLVERS = {
    "pdse": pdse_solver,
    "workload": workload,
    "BDF": full_bdf,
    "dense": dense_gramians,
    "reduction": reduction,
    "baseline": baseline,
    "pyMOR": pymor,
    "read_matrix": pdse_reader,
    "mmread": mmread,
}


def simulated_time() -> float:
    from mpi4py import MPI

    MPI.COMM_WORLD.Barrier()
    return MPI.Wtime()


def main(job: Job) -> None:
    prepare = SOLVERS[job.solver]
    if job.solver in ("read_matrix", "mmread"):
        pdse_solver(Job("pdse", grid=6))()
        scipy.io.mmread(io.BytesIO(TINY_FILE), spmatrix=False)
        time.sleep(SETTLING_SECONDS)
    elif job.solver == "reduction":
        (pymor if job.workload == "pyMOR" else pdse_solver)(Job(job.solver, grid=12, rtol=1e-3))()
    elif job.solver != "dense":
        (prepare if job.solver != "workload" else pdse_solver)(
            Job(job.solver, grid=12, rtol=1e-3)
        )()
    run, clock = prepare(job), simulated_time if job.is_simulated else time.perf_counter
    began = clock()
    describe = run()
    seconds = clock() - began
    peak = peak_memory()
    answer, details = describe()
    line = json.dumps(
        {"seconds": seconds, "memory": peak, "sketch": answer.real.tolist()} | details
    )
    sys.stdout.write(line + "\n")


if __name__ == "__main__":
    main(Job(**json.loads(sys.argv[1])))
