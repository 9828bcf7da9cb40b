"""Small problems, dense answers, and ways to start pdse, for all tests."""

import itertools
import json
import operator
import os
import shutil
import subprocess
import sys
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

import pdse
import reference
from pdse.accuracy.criterion import Criterion
from pdse.api.options import Options
from pdse.dense.projection import Projection
from pdse.dense.source import Source
from pdse.equations.sylvester import ProjectedSylvester
from pdse.linalg.operator import Operator
from pdse.parallel.petsc import PETSc
from pdse.parallel.rows import Rows
from pdse.parallel.team import Team
from pdse.prepare.pipeline import prepare
from pdse.prepare.plan import Plan

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("PDSE_DATA", ROOT.parent / "shared" / "data"))
WORLD = MPI.COMM_WORLD
SPACES = ["auto", "rational", "extended", "block"]
TIME_OUT = int(os.environ.get("PDSE_TIME_OUT", 120))

L = 51**2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(50, 50), format="csr")
ONES, RAMP = np.ones(50), np.arange(1, 51) / 51


def in_two_tiers(*axes):
    """All combinations of the values, of which the plain tier runs only a few.

    Those have every pair of values at least once; or every value, if there are just two axes.
    """
    combinations = list(itertools.product(*(range(len(axis)) for axis in axes)))
    size = min(2, len(axes) - 1)
    covers = {c: set(itertools.combinations(enumerate(c), size)) for c in combinations}
    missing, plain = set().union(*covers.values()), []
    while missing:
        plain.append(max(combinations, key=lambda c: len(covers[c] & missing)))
        missing -= covers[plain[-1]]
    return [
        pytest.param(*map(operator.getitem, axes, c), marks=() if c in plain else pytest.mark.slow)
        for c in combinations
    ]


def needs_root_and(*programs):
    return pytest.mark.skipif(
        os.geteuid() != 0 or not all(map(shutil.which, programs)),
        reason=f"needs root and {', '.join(programs)}",
    )


def relative_error(X, exact):
    X = X.toarray() if hasattr(X, "toarray") else X
    scale = np.abs(exact).max() or 1.0
    return np.linalg.norm((X - exact) / scale) / (np.linalg.norm(exact / scale) or 1.0)


def convection(size, speed=10.0, diffusion=1.0):
    """A nonsymmetric, dissipative matrix."""
    h = 1 / (size + 1)
    bands = [
        diffusion / h**2 + speed / (2 * h),
        -2 * diffusion / h**2,
        diffusion / h**2 - speed / (2 * h),
    ]
    return sp.diags_array(bands, offsets=[-1, 0, 1], shape=(size, size), format="csr")


def mass_matrix(size, lean=0.0):
    """Symmetric positive definite unless it leans."""
    weights = sp.diags_array(np.linspace(1, 2, size))
    bands = sp.diags_array([1 - lean, 4, 1 + lean], offsets=[-1, 0, 1], shape=(size, size)) / 6
    return sp.csr_array(weights @ bands @ weights)


class Small:
    """A Sylvester equation with n != p, nonsymmetric A and B, and an initial value."""

    def __init__(self, mass=None, A=None, B=None):
        rng = np.random.default_rng(1)
        if A is None:
            A, B = reference.example1(8, 7)[:2]
        self.A, self.B, self.mass = A, B, mass
        n, p = A.shape[0], B.shape[0]
        self.E, self.F = rng.standard_normal((n, 2)), rng.standard_normal((p, 2))
        self.Z, self.W = 0.05 * rng.standard_normal((n, 1)), rng.standard_normal((p, 1))

    def problem(self, **changes):
        parts = {"A": self.A, "B": self.B, "source": (self.E, self.F), "initial": (self.Z, self.W)}
        return pdse.Sylvester(**parts | {"mass": self.mass} | changes)

    def exact(self, t):
        mass = self.mass and [
            np.eye(like.shape[0]) if matrix is None else matrix
            for matrix, like in zip(self.mass, (self.A, self.B), strict=True)
        ]
        sign = np.sign(t)
        source, start = sign * self.E @ self.F.T, self.Z @ self.W.T
        return (
            reference.dense(sign * self.A, sign * self.B, source, abs(t), start, mass)
            if t
            else start
        )


def scalar_equation(rate, h, source=0.0, initial=0.0):
    """g' = 2 rate g + source^2 from g(0) = initial^2, as a projection with H = [[h]]."""
    T, H, E, Z = (np.array([[float(entry)]]) for entry in (rate, h, source, initial))
    side = Projection(T, H, E, Z, E[:, :0], rounding=np.abs(T[0]))
    return ProjectedSylvester(side, side, Source.constant(np.eye(1)), np.eye(1))


def criterion_at(times, source, rtol=1e-8, atol=0.0, over_interval=True):
    times = np.array(times)
    horizon = times[-1] if np.isfinite(times[-1]) else 1.0
    sizes = np.full(len(times), float(source))
    return Criterion(times, horizon, sizes, rtol, atol, atol, "fro", over_interval)


def assert_matches(solution, exact, tolerance=1e-7):
    assert solution.converged
    for t, X in zip(solution.t, solution, strict=True):
        assert relative_error(X, exact(t)) < tolerance


def lyapunov(A, E, t, M=None, terms=((0, np.inf, 1, 0),)):
    """X(t) in long double."""
    side = A, M, np.asarray(E), np.zeros((A.shape[0], 0))
    return reference.long_double(side, side, terms)(t).astype(float)


def assert_right(solution, exact, tolerance=1e-6):
    error = relative_error(solution[-1], exact)
    assert solution.converged
    assert error < tolerance
    assert error < max(30 * solution.error_estimate[-1], 1e-10)


@contextmanager
def caveats_allowed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdse.PdseWarning)
        yield


def solve_quietly(*arguments, **options):
    with caveats_allowed():
        return pdse.solve(*arguments, **options)


def best_answer(*arguments, **options):
    try:
        return solve_quietly(*arguments, **options)
    except pdse.NotConverged as error:
        return error.solution


def stopped_and_resumed(problem, t_span, folder, polls=8, **options):
    """The answer of a second run, which has less to do than one from the start."""
    calls, saving = itertools.count(), {"checkpoint": folder / "checkpoint", "resume": True}
    with pytest.raises(pdse.Stopped):
        pdse.solve(problem, t_span, **options, **saving, stop_requested=lambda: next(calls) > polls)
    solution = pdse.solve(problem, t_span, **options, **saving)
    assert solution.stats.tests < len(solution.history)
    return solution


def on_root(function, *arguments, **options):
    WORLD.Barrier()
    return WORLD.bcast(function(*arguments, **options) if WORLD.rank == 0 else None)


def operator_of(matrix):
    return Operator.of_rows(Rows.of_whole(Team(), sp.csr_array(matrix)))


def uneven(size):
    """Rows for each rank. The second has none, unless there are just two."""
    return {1: [size], 2: [size - size // 5, size // 5]}.get(
        WORLD.size, [size // 4, *[0] * (WORLD.size - 2), size - size // 4]
    )


def to_petsc(matrix, counts=None):
    """A distributed AIJ matrix, with the given number of rows on each rank."""
    matrix = sp.csr_array(matrix)
    matrix.sort_indices()
    if counts is None:
        counts = [len(part) for part in np.array_split(range(matrix.shape[0]), WORLD.size)]
    start, count = sum(counts[: WORLD.rank]), counts[WORLD.rank]
    mine = matrix[start : start + count]
    columns = count if matrix.shape[0] == matrix.shape[1] else None
    csr = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
    return PETSc.Mat().createAIJ(((count, matrix.shape[0]), (columns, matrix.shape[1])), csr=csr)


def from_petsc(matrix):
    """The whole matrix, sparse, on every rank."""
    copy = matrix.convert("aij", PETSc.Mat())
    indptr, indices, values = copy.getValuesCSR()
    mine = sp.csr_array((values, indices, indptr), shape=(len(indptr) - 1, copy.getSize()[1]))
    copy.destroy()
    return sp.vstack(WORLD.allgather(mine), format="csr")


def read_whole(spec):
    """A file's matrix, real or complex, sparse, on every rank."""
    matrix = pdse.read_matrix(spec)
    if not isinstance(matrix, PETSc.Mat):
        return sp.csr_array(matrix)
    whole = from_petsc(matrix)
    matrix.destroy()
    return whole


def python_command(*arguments, ranks=1):
    launcher = ["env", f"MPIEXEC_TIMEOUT={TIME_OUT}", "mpiexec", "-n", str(ranks)] * (ranks > 1)
    return [*launcher, sys.executable, *map(str, arguments)]


def run(command, env=None, timeout=TIME_OUT + 10, **options):
    # os.environ is as it was before MPI started in this process.
    return subprocess.run(
        list(map(str, command)), env=os.environ | (env or {}), capture_output=True, text=True,
        stdin=subprocess.DEVNULL, timeout=timeout, **options,
    )  # fmt: skip


def run_pdse(*arguments, ranks=1, **options):
    return run(python_command("-m", "pdse", *arguments, ranks=ranks), **options)


def summary_of(*arguments, **options):
    done = run_pdse(arguments[0], "--json", *arguments[1:], **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def the_error(done, status):
    """The one message of a failed run."""
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    (message,) = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    return message


@contextmanager
def prepared(problem, t_span=(0, 1), **options):
    """What a method would get."""
    world = Team()
    with ExitStack() as resources, world.together():
        yield prepare(
            Plan.of(problem, *Options(t_span, **options).checked(), world), world, resources
        )


def whole(rows):
    return np.vstack(WORLD.allgather(rows))
