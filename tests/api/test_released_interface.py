"""Programs written against the manual of the first release, which every later one must run.

They use each public name, argument and flag. Add to them, but change nothing that is here.
"""

import inspect
import json
import logging
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from mpi4py import MPI

import pdse
import reference
from helpers import Small, mass_matrix, relative_error, run_pdse, solve_quietly

SMALL = Small((mass_matrix(64), mass_matrix(49)))
A, B, E, F, Z, W = (getattr(SMALL, name) for name in "ABEFZW")
M, N = SMALL.mass
DEFAULTS = {
    "t_eval": None, "rtol": 1e-8, "atol": 0.0, "norm": "fro", "stop": "interval", "krylov": "auto",
    "integrator": pdse.Exponential(), "truncate": None, "max_iterations": 500, "error_bound": False,
    "log_norms": None, "callback": None, "progress": False, "checkpoint": None,
    "checkpoint_every": 600.0, "resume": False, "time_limit": None, "stop_requested": None,
    "comm": None, "petsc_options": None, "petsc_options_prefix": "pdse_",
}  # fmt: skip


def test_the_names_and_their_relations():
    names = """BDF Exponential InputError LowRank Lyapunov NotConverged PdseError PdseWarning Record
        Rosenbrock Solution Stopped Sylvester __version__ bounds load read_matrix solve""".split()  # noqa: SIM905
    assert set(names) <= set(pdse.__all__) & set(dir(pdse))
    assert all(getattr(pdse, name) for name in names)
    assert issubclass(pdse.Lyapunov, pdse.Sylvester)
    assert issubclass(pdse.InputError, ValueError)
    assert issubclass(pdse.PdseWarning, UserWarning)
    errors = pdse.InputError, pdse.NotConverged, pdse.Stopped
    assert all(issubclass(error, pdse.PdseError) for error in errors)


def test_the_signature_of_solve():
    parameters = inspect.signature(pdse.solve).parameters
    assert list(parameters)[:3] == ["problem", "t_span", "t_eval"]
    assert {name: parameters[name].default for name in DEFAULTS} == DEFAULTS
    with pytest.raises(TypeError, match="rtoll"):
        pdse.solve(SMALL.problem(), (0, 1), rtoll=1e-3)


def test_problems_by_position_and_by_keyword():
    S = np.eye(2)
    for problem in (
        pdse.Sylvester(A, B, (E, F), (Z, W), (M, N)),
        pdse.Sylvester(A=A, B=B, source=(E, S, F), initial=(Z, 1, W), mass=(M, N)),
        pdse.Sylvester(A, B, (E, lambda t: S, F), pdse.LowRank(left=Z, core=1, right=W), (M, N)),
    ):
        assert relative_error(pdse.solve(problem, (0, 0.1))[-1], SMALL.exact(0.1)) < 1e-7
    exact = reference.dense(A, A.T, E @ E.T, 0.1, Z @ Z.T, (M, M.T))
    for problem in (
        pdse.Lyapunov(A, E, Z, M),
        pdse.Lyapunov(A=A, source=(E, S), initial=(Z, 1), mass=M),
    ):
        assert relative_error(pdse.solve(problem, (0, 0.1))[-1], exact) < 1e-7


@pytest.mark.parametrize(
    "integrator",
    [pdse.BDF(), pdse.BDF(order=3, dt=1e-4), pdse.Rosenbrock(), pdse.Rosenbrock(dt=1e-4)],
    ids=str,
)
def test_integrators(integrator):
    solution = solve_quietly(SMALL.problem(), (0, 0.02), integrator=integrator)
    assert relative_error(solution[-1], SMALL.exact(0.02)) < 2 * solution.time_error < 1e-2


def test_every_argument_and_every_attribute(tmp_path, caplog):
    records = []
    given = {
        "t_eval": [0.01, 0.1], "rtol": 1e-9, "atol": 1e-14, "norm": 2, "stop": "outputs",
        "krylov": "rational", "integrator": pdse.Exponential(), "truncate": 1e-15,
        "max_iterations": 99, "error_bound": True, "log_norms": (0, 0), "callback": records.append,
        "progress": True, "checkpoint": tmp_path / "c", "checkpoint_every": 1e3, "resume": True,
        "time_limit": 1e6, "stop_requested": lambda: False, "comm": MPI.COMM_SELF,
        "petsc_options": {"m_pc_type": "cholesky"}, "petsc_options_prefix": "mine_",
    }  # fmt: skip
    assert given.keys() == DEFAULTS.keys()
    with caplog.at_level(logging.INFO, "pdse"):
        solved = pdse.solve(problem=SMALL.problem(), t_span=(0, 0.1), **given)
    assert {record.name for record in caplog.records} == {"pdse"}
    solved.save(path=tmp_path / "r.h5")

    for solution in (solved, pdse.load(path=tmp_path / "r.h5", comm=MPI.COMM_SELF)):
        assert isinstance(solution, pdse.Solution)
        assert (solution.t.tolist(), len(solution)) == ([0.01, 0.1], 2)
        assert (solution.converged, solution.warnings, solution.log_norms) == (True, [], (0, 0))
        assert max(solution.residual, solution.time_error) < 1e-9
        assert solution.history == records
        last = solution.history[-1]
        assert last == pdse.Record(
            solution.iterations, last.left_size, last.right_size, last.residual, last.seconds
        )
        for t, X, bound in zip(solution.t, solution, solution.error_bound, strict=True):
            assert la.norm(X.toarray() - SMALL.exact(t), 2) < bound < 1e-5
        assert solution.versions["pdse"] == pdse.__version__
        assert solution.settings.items() >= {
            "t_span": [0, 0.1], "rtol": 1e-9, "atol": 1e-14, "norm": "2", "stop": "outputs",
            "krylov": "rational", "integrator": "Exponential()", "truncate": 1e-15,
            "max_iterations": 99, "error_bound": True, "log_norms": [0, 0],
            "checkpoint": str(tmp_path / "c"), "checkpoint_every": 1e3, "resume": True,
            "petsc_options": {"m_pc_type": "cholesky"}, "petsc_options_prefix": "mine_", "ranks": 1,
        }.items()  # fmt: skip

    with h5py.File(tmp_path / "r.h5") as file:
        X = file["left"][()] @ file["core"][-1] @ file["right"][()].T
        datasets = "t", "norm", "rank", "error_bound", "left_frame", "right_frame"
        columns = "iteration", "left_size", "right_size", "residual", "seconds"
        assert all(name in file for name in (*datasets, *(f"history/{c}" for c in columns)))
        assert all(name in file.attrs for name in ("format_version", "residual", "time_error"))
        assert (file.attrs["converged"], file.attrs["iterations"]) == (1, solved.iterations)
        for name in ("settings", "versions", "warnings"):
            assert json.loads(file.attrs[name]) == getattr(solved, name)
        assert json.loads(file.attrs["log_norms"]) == [0, 0]
    assert relative_error(X, SMALL.exact(0.1)) < 1e-7


def test_low_rank_matrices():
    X, exact = pdse.solve(SMALL.problem(), (0, 0.1))[-1], SMALL.exact(0.1)
    L, R = X.factors()
    for dense in (X.left @ X.core @ X.right.T, L @ R.T, X.gather().toarray(), X @ np.eye(49)):
        assert relative_error(dense, exact) < 1e-7
    assert (X.shape, len(X.singular_values())) == ((64, 49), X.rank)
    assert (X.norm(), X.norm(ord=2), X[3, 4]) == pytest.approx(
        (la.norm(exact), la.norm(exact, 2), exact[3, 4])
    )


def test_the_papers_bounds():
    small = Small()
    with pytest.raises(pdse.NotConverged) as caught:
        pdse.solve(small.problem(), (0, 0.1), krylov="extended", max_iterations=3)
    solution = caught.value.solution
    error = la.norm(solution[0].toarray() - small.exact(0.1), 2)
    for bound in (pdse.bounds.alpha, pdse.bounds.beta, pdse.bounds.global_bound):
        assert error < bound(solution=solution, log_norms=(0, 0))[0]
    assert np.shape(pdse.bounds.exponential(solution, log_norms=(0, 0))) == (2, 1)
    (L, R), (other_L, other_R) = pdse.bounds.perturbations(solution)
    assert ((L @ R.T).shape, (other_L @ other_R.T).shape) == ((64, 64), (49, 49))


def test_stopping_warning_and_reading(tmp_path):
    with pytest.raises(pdse.Stopped):
        pdse.solve(SMALL.problem(), (0, 0.1), checkpoint=tmp_path / "c", time_limit=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pdse.solve(SMALL.problem(), (0, 0.1), integrator=pdse.BDF(1))
    assert [(w.category, w.filename) for w in caught] == [(pdse.PdseWarning, __file__)]
    np.save(tmp_path / "E.npy", E)
    matrix = pdse.read_matrix(spec=f"{tmp_path}/E.npy^T", comm=MPI.COMM_SELF)
    assert np.array_equal(matrix.getDenseArray(), E.T)
    matrix.destroy()


FLAGS = """--A m.mat:A --B m.mat:B --source m.mat:E m.mat:F --source-core m.mat:S
    --initial m.mat:Z m.mat:W --mass m.mat:M m.mat:N --t-span 0 0.02 --t-eval 0.01 0.02
    --rtol 1e-7 --atol 1e-14 --norm 2 --stop outputs --truncate 1e-15 --max-iterations 99
    --krylov extended --integrator bdf3 --dt 5e-6 --error-bound --log-norms 0 0 --output r.h5
    --checkpoint c --checkpoint-every 0:10:00 --resume --time-limit 3600 --quiet --json
    -- -pdse_a_pc_type lu"""
KEYS = """A = "m.mat:A"
B = "m.mat:B"
source = ["m.mat:E", "m.mat:F"]
source_core = "m.mat:S"
initial = ["m.mat:Z", "m.mat:W"]
mass = ["m.mat:M", "m.mat:N"]
lyapunov = false
t_span = [0, 0.02]
t_eval = [0.01, 0.02]
rtol = 1e-7
atol = 1e-14
norm = 2
stop = "outputs"
truncate = 1e-15
max_iterations = 99
krylov = "extended"
integrator = "bdf3"
dt = 5e-6
error_bound = true
log_norms = [0, 0]
output = "r.h5"
checkpoint = "c"
checkpoint_every = "0:10:00"
resume = true
time_limit = 3600
quiet = true
json = true
[petsc_options]
a_pc_type = "lu"
"""


@pytest.fixture
def pdse_command(tmp_path):
    matrices = {"A": A, "B": B, "E": E, "F": F, "S": np.eye(2), "Z": Z, "W": W, "M": M, "N": N}
    scipy.io.savemat(tmp_path / "m.mat", matrices)
    (tmp_path / "p.toml").write_text(KEYS)

    def command(text):
        done = run_pdse(*text.split(), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return command


@pytest.mark.parametrize(
    "arguments",
    [FLAGS, pytest.param("p.toml", marks=pytest.mark.slow)],
    ids=["flags", "problem file"],
)
def test_every_flag_of_solve(arguments, pdse_command, tmp_path):
    summary = json.loads(pdse_command(f"solve {arguments}"))
    assert summary.keys() >= {
        "converged", "iterations", "residual", "time_error", "warnings", "shape", "columns", "t",
        "norm", "rank", "error_bound", "ranks", "seconds", "phases", "peak_memory",
    }  # fmt: skip
    assert summary["norm"] == pytest.approx([la.norm(SMALL.exact(t)) for t in (0.01, 0.02)])
    assert pdse.load(tmp_path / "r.h5").settings.items() >= {
        "rtol": 1e-7, "atol": 1e-14, "norm": "2", "stop": "outputs", "truncate": 1e-15,
        "max_iterations": 99, "krylov": "extended", "integrator": "BDF(order=3, dt=5e-06)",
        "error_bound": True, "log_norms": [0, 0], "checkpoint": "c", "checkpoint_every": 600,
        "resume": True,
    }.items()  # fmt: skip


@pytest.mark.slow
def test_the_other_commands_and_flags(pdse_command, tmp_path):
    pdse_command("solve --lyapunov --A m.mat:A --source m.mat:E --t-span 0 1 --t-count 2 -o r.h5")
    assert "X is 27 x 8" in pdse_command("example --grid 3 2 --dim 3 --integrator ros2 --norm fro")
    assert "converged" in pdse_command("info r.h5")
    pdse_command("plot r.h5 -o p.svg --panels residual norm singular entries --entry 0 1 --time 1")
    pdse_command("export r.h5 table --format csv --entry 0 1 --time 0.5")
    assert (tmp_path / "p.svg").read_text().startswith("<?xml")
    table = np.genfromtxt(tmp_path / "table", delimiter=",", names=True)
    assert table["X_0_1"] == pytest.approx(reference.dense(A, A.T, E @ E.T, 0.5)[0, 1])
    assert pdse_command("--version").split() == ["pdse", pdse.__version__]
