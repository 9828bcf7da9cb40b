"""solve --riccati, lqr, kalman and reduce, and what the other commands make of their results."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la

import pdse
from helpers import convection, mass_matrix, relative_error, run_pdse, summary_of, the_error
from pdse.cli.main import main
from riccati_reference import dense_riccati

RNG = np.random.default_rng(0)
A, M, B, C = convection(60), mass_matrix(60, 0.2), RNG.random((60, 2)), RNG.random((3, 60))
R = np.array([[2, 1.0], [1, 3]])


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "m.mat", {"A": A, "B": B, "C": C, "E": M, "R": R})
    monkeypatch.chdir(tmp_path)


def tool(*arguments):
    assert main(list(arguments)) == 0


@pytest.mark.slow
def test_a_run_that_is_stopped_on_two_ranks_resumes_on_three():
    flags = "--riccati --A m.mat:A^T --mass m.mat:E^T --source m.mat:C^T --quadratic m.mat:B"
    command = [
        "solve",
        *flags.split(),
        "--quadratic-core",
        4,
        "--t-span",
        0,
        1,
        "--checkpoint",
        "c",
    ]
    assert run_pdse(*command, "--time-limit", 0, ranks=2).returncode == 4
    done = run_pdse(*command, "--resume", "--dense-output", "-o", "r.h5", ranks=3)
    assert done.returncode == 0
    assert "resumed from c" in done.stderr
    exact = dense_riccati(A, B, C, 0.3, mass=M, R=np.eye(2) / 4)
    assert relative_error(pdse.load("r.h5")(0.3), exact) < 1e-7


@pytest.mark.slow
def test_a_regulator_from_a_problem_file_to_a_picture_and_an_export(tmp_path, capsys):
    (tmp_path / "p.toml").write_text('model = "m.mat"\nR = "m.mat:R"\nQ = 4\nt_span = [0, 0.2]')
    summary = summary_of("lqr", "p.toml", "--t-count", 4, "-o", "r.h5")
    times = np.linspace(0, 0.2, 5)
    exact = np.array(
        [la.solve(R, B.T) @ dense_riccati(A, B, 2 * C, 0.2 - t, None, M, R) @ M for t in times]
    )
    assert summary["gain_norm"] == pytest.approx(np.linalg.norm(exact, axis=(1, 2)), rel=1e-7)
    for name in ("k.mat", "k.npz", "k.mtx"):
        tool("export", "r.h5", name)
    tool("export", "r.h5", "k.csv", "--entry", "1", "7")
    for K in (scipy.io.loadmat("k.mat")["K"], np.load("k.npz")["K"], scipy.io.mmread("k_K.mtx")):
        assert relative_error(K.reshape(exact.shape), exact) < 1e-7
    assert np.loadtxt("k.csv", delimiter=",", skiprows=1)[:, 2] == pytest.approx(exact[:, 1, 7])
    tool("plot", "r.h5")
    tool("info", "r.h5")
    assert (tmp_path / "r.png").stat().st_size > 10_000
    assert "norm of the gain" in capsys.readouterr().out


@pytest.mark.slow
def test_a_steady_filter():
    flags = "--A m.mat:A --G m.mat:B --C m.mat:C --mass m.mat:E --R 0.5 --t-span 0 inf -o r.h5"
    summary_of("kalman", *flags.split(), ranks=2)
    tool("export", "r.h5", "l.npz")
    tool("plot", "r.h5")
    X = dense_riccati(A.T, C.T, B.T, np.inf, mass=M.T, R=np.eye(3) / 2)
    assert relative_error(np.load("l.npz")["L"][0], 2 * M @ X @ C.T) < 1e-7


@pytest.mark.slow
def test_a_reduction_that_is_stopped_and_resumed():
    command = ["reduce", "--model", "m.mat", "--order", 8, "--checkpoint", "c", "-o", "r.h5"]
    assert run_pdse(*command, "--time-limit", 0).returncode == 4
    assert summary_of(*command, "--resume", ranks=2)["order"] == 8
    tool("export", "r.h5", "small.mat")
    tool("plot", "r.h5")
    small = scipy.io.loadmat("small.mat")
    static = small["C"] @ la.solve(small["A"], small["B"])
    assert relative_error(static, C @ la.solve(A.toarray(), B)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("lqr --model m.mat --R 0", "R is singular"),
        ("kalman --A m.mat:A --C m.mat:C", "give --A, --G, --C"),
        ("solve --riccati --A m.mat:A", "--riccati needs --quadratic"),
    ],
)
def test_bad_input(command, message):
    assert message in the_error(run_pdse(*command.split(), "--t-span", 0, 1, ranks=2), 2)
