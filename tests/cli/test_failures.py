"""Failures, signals and kills on a single rank, and mistakes in launching."""

import json
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import pdse
import reference
from helpers import L, python_command, run, run_pdse, summary_of, the_error

EXAMPLE = ["example", "--grid", 20, 15]
SLOW = pytest.mark.slow
STEP = "pdse.krylov.space:Space.extend"


@pytest.fixture(scope="module")
def exact_norm():
    A, B, E, F = reference.example1(20, 15)
    return pytest.approx([np.linalg.norm(reference.dense(A, B, E @ F.T, 2))], rel=1e-8)


def sabotage(target, rank, call, action, *arguments, ranks=3):
    script = Path(__file__).with_name("sabotage.py")
    return run(
        python_command(script, target, rank, call, action, *arguments, ranks=ranks), timeout=60
    )


@pytest.mark.parametrize(
    ("target", "rank", "action", "status"),
    [
        ("pdse.io.formats.stored:Stored.rows", 1, "OSError", 2),
        pytest.param(
            "pdse.solvers.checked:CheckedSolver._factored", 0, "MemoryError", 1, marks=SLOW
        ),
        pytest.param(
            "pdse.solvers.checked:CheckedSolver._factored", 2, "SystemExit", 1, marks=SLOW
        ),
        pytest.param("pdse.dense.flow:Flow.march", 0, "FloatingPointError", 1, marks=SLOW),
        pytest.param("pdse.parallel.rows:Rows.rows_on_root", 2, "RuntimeError", 1, marks=SLOW),
        pytest.param("pdse.io.results:_write_small", 0, "OSError", 1, marks=SLOW),
    ],
    ids=["reading", "factoring", "exit", "small solve", "sending", "writing"],
)
def test_a_failure_on_one_rank_ends_all(target, rank, action, status, tmp_path):
    np.save(A := tmp_path / "A.npy", L.toarray())
    np.save(E := tmp_path / "E.npy", np.arange(50))
    (output := tmp_path / "r.h5").write_text("earlier")
    arguments = ["solve", "--A", A, "--B", A, "--source", E, E, "--t-span", 0, 1, "-o", output]
    assert "injected" in the_error(sabotage(target, rank, 1, action, *arguments), status)
    assert output.read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("target", "rank", "call", "saved"),
    [
        pytest.param("pdse.io.checkpoint.folder:Checkpoint._write_piece", 1, 1, 0, marks=SLOW),
        pytest.param(STEP, 2, 8, 7, marks=SLOW),
        pytest.param("pdse.io.checkpoint.folder:Checkpoint._write_piece", 1, 6, 5, marks=SLOW),
        pytest.param("numpy:savez", 0, 6, 5, marks=SLOW),
        pytest.param("pdse.methods.galerkin.spaces:form_and_verify", 0, 1, 15, marks=SLOW),
    ],
    ids=["before any", "in a step", "in the columns", "in the state", "at the end"],
)
def test_a_killed_run_resumes_on_other_ranks(target, rank, call, saved, tmp_path, exact_norm):
    arguments = [*EXAMPLE, "--checkpoint", tmp_path / "c", "--checkpoint-every", 0, "--resume"]
    assert sabotage(target, rank, call, "SIGKILL", *arguments).returncode % 128 == signal.SIGKILL
    assert (tmp_path / "c/state.npz").exists() == bool(saved)
    done = run_pdse(*arguments, ranks=1 + call % 2)
    assert done.returncode == 0
    assert [float(done.stdout.split()[-2])] == exact_norm
    steps = re.findall(r"^(?:step|resumed .* after step) +(\d+)", done.stderr, re.M)
    assert min(map(int, steps)) >= saved


@pytest.mark.parametrize("name", ["SIGUSR1", pytest.param("SIGTERM", marks=SLOW)])
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint(name, tmp_path, exact_norm):
    arguments = [*EXAMPLE, "--checkpoint", tmp_path / "c", "--resume", "-o", tmp_path / "r.h5"]
    done = sabotage(STEP, 2, 5, name, *arguments)
    assert done.returncode == 4
    assert done.stderr.count("stopped after step") == 1
    assert not (tmp_path / "r.h5").exists()
    assert summary_of(*arguments)["norm"] == exact_norm


@pytest.mark.parametrize(
    "limit",
    [{"flags": ["--time-limit", "0:00"]}, {"env": {"SLURM_JOB_END_TIME": "1"}}],
    ids=["flag", "job"],
)
@pytest.mark.slow
def test_stopping_ahead_of_a_limit(limit, tmp_path):
    done = run_pdse(
        *EXAMPLE, "--checkpoint", tmp_path / "c", *limit.get("flags", []), env=limit.get("env")
    )
    assert done.returncode == 4
    assert (tmp_path / "c/state.npz").exists()


@SLOW
def test_a_full_standard_output_loses_no_result(tmp_path, exact_norm):
    command = python_command("-m", "pdse", *EXAMPLE, "-o", tmp_path / "r.h5")
    done = run(["sh", "-c", '"$@" >/dev/full', "-", *command])
    assert "cannot write to standard output" in the_error(done, 1)
    assert [pdse.load(tmp_path / "r.h5")[0].norm()] == exact_norm


@pytest.mark.parametrize(
    "target", ["pdse.cli.run:_warn_of_unused", pytest.param("pdse.cli.run:peak_memory", marks=SLOW)]
)
@SLOW
def test_a_failure_after_the_solve_loses_no_result(target, tmp_path, exact_norm):
    done = sabotage(target, 1, 1, "AttributeError", *EXAMPLE, "-o", tmp_path / "r.h5", ranks=2)
    assert "injected" in the_error(done, 1)
    assert [pdse.load(tmp_path / "r.h5")[0].norm()] == exact_norm


@SLOW
def test_what_petsc_prints_stays_out_of_the_json(exact_norm, tmp_path):
    options = ["-pdse_B_pc_type", "jacobi", "-pdse_a_misspelt", 1, "-log_view"]
    files = ["--checkpoint", tmp_path / "c", "--output", tmp_path / "c/r.h5"]
    done = run_pdse(*EXAMPLE, *files, "--json", "--", *options, ranks=2)
    summary = json.loads(done.stdout)
    assert "pdseSolve" in done.stderr
    assert "Option left" not in done.stderr
    assert summary["norm"] == exact_norm
    assert summary["warnings"] == [
        "nothing used the PETSc options -pdse_a_misspelt; check their spelling"
    ]


@pytest.mark.slow
def test_ctrl_c_ends_the_run():
    done = sabotage(STEP, 0, 3, "SIGINT", *EXAMPLE, ranks=1)
    assert done.returncode == -signal.SIGINT
    assert "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [5, 7])
def test_odd_numbers_of_ranks(ranks, exact_norm):
    assert summary_of(*EXAMPLE, ranks=ranks)["norm"] == exact_norm


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "message"),
    [("--rtol=1e-3", "differs between ranks"), pytest.param("--rtl", "--rtl", marks=SLOW)],
)
def test_ranks_with_different_arguments(other, message):
    command = [
        *python_command("-m", "pdse", "example", ranks=2),
        ":",
        "-n",
        1,
        sys.executable,
        "-m",
        "pdse",
        "example",
        other,
    ]
    assert message in the_error(run(command), 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preparation", "message"),
    [
        ("sys.modules['petsc4py'] = None", "cannot import petsc4py"),
        ("from petsc4py import PETSc; PETSc.ScalarType = complex", "computes with complex128"),
    ],
)
def test_a_missing_or_complex_petsc(preparation, message):
    program = f"import sys; {preparation}; from pdse.cli.main import main; sys.exit(main([]))"
    error = the_error(run(python_command("-c", program)), 1)
    assert message in error
    assert "petsc=*=real*" in error


@pytest.mark.slow
def test_a_petsc_that_is_too_old():
    program = "import petsc4py; petsc4py.__version__ = '3.9.1'; import pdse.__main__"
    done = run(python_command("-c", program))
    assert the_error(done, 1) == "error: PETSc 3.9.1 is too old: pdse needs 3.22 or later"
