import json

import h5py
import numpy as np
import pytest
import scipy.io

import pdse
import reference
from helpers import (
    Small,
    mass_matrix,
    python_command,
    relative_error,
    run,
    run_pdse,
    summary_of,
    the_error,
)
from pdse.api.problem import data_of
from pdse.cli import equation, problem_file
from pdse.cli.arguments import build_parser, parse
from pdse.parallel.team import Team

SMALL = Small((None, mass_matrix(49, 0.3)))
FILES = [
    "--A",
    "A.mtx",
    "--B",
    "m.mat:B",
    "--source",
    "m.mat:E",
    "m.mat:Ft^T",
    "--mass",
    "none",
    "m.mat:N",
]
PROBLEM = """\ufeffA = "A.mtx"
B = "m.mat:B"
source = ["m.mat:E", "m.mat:Ft^T"]
initial = ["m.mat:Z", "m.mat:W"]
mass = ["none", "m.mat:N"]
t-span = [0, 5]
t_count = 2
krylov = "extended"
output = "r.h5"

[petsc_options]
a_pc_type = "jacobi"
a_ksp_typo = "gmres"
log_veiw = true
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    scipy.io.mmwrite(tmp_path / "A.mtx", SMALL.A)
    parts = {name: getattr(SMALL, name) for name in "BEZW"} | {"Ft": SMALL.F.T, "N": SMALL.mass[1]}
    scipy.io.savemat(tmp_path / "m.mat", parts | {"S": 2 * np.eye(2)})
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_with_no_arguments_it_solves_the_example():
    done = run_pdse(ranks=2)
    assert done.returncode == 0
    assert done.stdout.count("converged") == done.stdout.count("error estimate") == 1
    assert done.stderr.startswith("pdse ")
    assert all(
        word in done.stderr for word in ("2 ranks; teams", "lu by pdse", "bases", "residual")
    )
    assert not {"\r", "\x1b"} & set(done.stderr)


@pytest.mark.slow
def test_files_then_going_on_from_the_result(model):
    initial = ["--initial", "m.mat:Z", "m.mat:W"]
    first = summary_of(
        "solve", *FILES, *initial, "--t-span", "-1e-2", 0, "--error-bound", "-o", "r.h5", ranks=3
    )
    assert (first["converged"], first["ranks"], first["t"], first["error_bound"]) == (
        True,
        3,
        [0],
        ["inf"],
    )
    assert first["norm"] == pytest.approx([np.linalg.norm(SMALL.exact(0.01))])
    second = summary_of(
        "solve", *FILES, "--initial", "r.h5", "--t-span", 0, 1, "--t-eval", 0.02, 1, ranks=2
    )
    assert second["norm"] == pytest.approx([np.linalg.norm(SMALL.exact(t)) for t in (0.03, 1.01)])


@pytest.mark.slow
def test_a_problem_file_with_flags_that_override_it(model):
    (model / "p.toml").write_bytes(PROBLEM.replace("\n", "\r\n").encode())
    arguments = [
        "solve",
        model / "p.toml",
        "--t-span",
        0,
        0.02,
        "--",
        "-pdse_b_pc_type",
        "sor",
        "-log_view",
    ]
    done = run_pdse(*arguments, ranks=2, cwd="/")
    assert done.returncode == 0
    assert all(
        word in done.stderr for word in ("with jacobi", "with sor", "-pdse_a_ksp_typo", "-log_veiw")
    )
    assert done.stderr.count("warning") == 2
    assert all(
        f"pdse{phase}" in done.stdout for phase in ("Factor", "Solve", "Orthogonalize", "Small")
    )
    assert relative_error(pdse.load("r.h5")[0], SMALL.exact(0.01)) < 1e-7


@pytest.mark.slow
def test_an_unconverged_run_exits_3_and_keeps_its_answer(tmp_path):
    done = run_pdse(
        "example",
        "--grid",
        20,
        "--max-iterations",
        2,
        "--json",
        "--quiet",
        "-o",
        tmp_path / "r.h5",
        ranks=2,
    )
    assert "max_iterations" in the_error(done, 3)
    summary, saved = json.loads(done.stdout), pdse.load(tmp_path / "r.h5")
    assert summary["converged"] is saved.converged is False
    assert summary["reason"] == saved.reason.name == "MAX_ITERATIONS"
    assert summary["error_estimate"] == saved.error_estimate.tolist()
    assert summary["stats"] == dict(saved.stats)
    assert summary["stats"].keys() == {"factorizations", "solves", "products", "tests"}


def test_bad_input_gets_one_message(model):
    done = run_pdse(
        "solve", *FILES[:4], "--source", "m.mat:E", "m.mat:Ft", "--t-span", 0, 1, ranks=3
    )
    assert "F (m.mat:Ft) has shape 2 x 49, but B has 49 rows. Write m.mat:Ft^T" in the_error(
        done, 2
    )


def prepared(*arguments):
    flags = parse(["solve", *map(str, arguments)])
    settings = equation.options(flags)
    equation.check_files(flags)
    return equation.problem(flags, Team()), settings


def test_a_source_core_and_an_integrator(model):
    problem, settings = prepared(
        "--lyapunov",
        *FILES[:2],
        "--source",
        "m.mat:E",
        "--source-core",
        "m.mat:S",
        "--t-span",
        0,
        1,
        "--integrator",
        "bdf3",
        "--dt",
        0.1,
        "--norm",
        2,
    )
    assert np.array_equal(data_of(problem).source_core, 2 * np.eye(2))
    assert (settings["integrator"], settings["norm"]) == (pdse.BDF(3, 0.1), 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--A", "none.mtx"], "none.mtx: no such file"),
        (["--output", "no/r.h5"], "folder does not exist"),
        (["--output", "."], "a folder"),
        (["--output", "m.mat"], "also an input"),
        (["--rtol", "-1"], "rtol"),
        (["--rtol", "small"], "--rtol"),
        (["--t-span", "1", "1"], "t_span"),
        (["--t-count", 10**9], "--t-count"),
        (["--dt", "0.1"], "--dt is for"),
        (["--lyapunov"], "--A and --B, or"),
        (["--mass", "m.mat:N"], "--mass takes two files"),
        (["--checkpoint-every", "5"], "needs --checkpoint"),
        (["--", "-ksp_view", "--json"], "put it before"),
    ],
)
def test_bad_flags(model, arguments, message):
    with pytest.raises(pdse.InputError, match=message):
        prepared(*FILES, "--t-span", 0, 1, *arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rtoll = 1e-3", "did you mean rtol"),
        ("tspan = [0, 1]", "did you mean t_span"),
        ('rtol = "tight"', "rtol.*number"),
        ("t_span = [0]", "t_span"),
        ("A = A.mtx", "line 1"),
        ("[petsc_options]\nrtol = 1e-3", "move it above"),
    ],
)
def test_bad_problem_files(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(pdse.InputError, match=f"p.toml: .*{message}"):
        problem_file.read(str(tmp_path / "p.toml"), "solve")


@pytest.mark.slow
def test_scaled_files_a_number_as_core_a_doubt_and_a_value_like_a_flag(model):
    scipy.io.mmwrite("K.mtx", -SMALL.A / 4)
    np.savetxt("E.csv", np.c_[range(64), SMALL.E], "%d,%.17g,%.17g", header="node,a,b", comments="")
    (model / "p.toml").write_text(
        'A = "K.mtx*-4"\nB = "m.mat:B"\nsource = ["E.csv", "m.mat:Ft^T"]\nt_span = [0, 0.1]\n'
        '[petsc_options]\ntitle = "-help"\n'
    )
    done = run_pdse("solve", "p.toml", "--source-core", "-2.5", "--output", "r.h5", ranks=2)
    assert done.returncode == 0, done.stderr
    assert "Options for all PETSc programs" not in done.stdout + done.stderr
    assert done.stderr.count("is left out") == 1
    solution = pdse.load("r.h5")
    exact = reference.dense(SMALL.A, SMALL.B, -2.5 * SMALL.E @ SMALL.F.T, 0.1)
    assert relative_error(solution[-1], exact) < 1e-7
    assert "is left out" in solution.warnings[0]


def test_a_problem_file_can_hold_every_flag():
    solve = build_parser()._subparsers._group_actions[0].choices["solve"]
    flags = {action.dest for action in solve._actions} - {"help", "problem"}
    assert set(problem_file.keys_of("solve")) == flags | {"petsc_options"}


def test_help_loads_nothing_slow():
    done = run(python_command("-X", "importtime", "-m", "pdse", "--help"))
    assert "examples:" in done.stdout
    assert not any(name in done.stderr for name in ("numpy", "mpi4py", "petsc4py"))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_the_steel_rail(data, ranks, tmp_path):
    A, B = data / "rail/A.mtx", data / "rail/B.mtx"
    summary = summary_of(
        "solve",
        "--A",
        A,
        "--B",
        A,
        "--source",
        B,
        B,
        "--t-span",
        0,
        4500,
        "--output",
        tmp_path / "r.h5",
        ranks=ranks,
    )
    with h5py.File(tmp_path / "r.h5") as file:
        X = file["left"][()] @ file["core"][0] @ file["right"][()].T
    assert [*summary["norm"], np.linalg.norm(X)] == pytest.approx(
        [3.3091940274e-10] * 2, rel=1e-7, abs=0
    )


@pytest.mark.slow
def test_the_peak_memory_is_not_that_of_the_caller():
    ballast = np.ones(2**27)
    assert 2**24 < summary_of("example", "--grid", 6)["peak_memory"] < ballast.nbytes / 2
