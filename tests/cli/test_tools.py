"""info, plot and export."""

import signal

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import pdse
from helpers import L, Small, best_answer, python_command, relative_error, run
from pdse.cli.main import main
from pdse.parallel.petsc import PETSc

SMALL, TIMES = Small(), [0.001, 0.01, 0.1]


@pytest.fixture(autouse=True)
def result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    pdse.solve(SMALL.problem(), (0, 0.1), TIMES, error_bound=True).save("r.h5")


def test_info_on_a_result(capsys):
    assert main(["info", "r.h5"]) == 0
    text = capsys.readouterr().out
    assert all(
        word in text
        for word in (
            "64 x 49",
            "converged",
            "rtol",
            "rank",
            f"{np.linalg.norm(SMALL.exact(0.1)):.10e}"[:7],
        )
    )


def test_info_on_matrices(capsys):
    scipy.io.savemat(
        "m.mat",
        {
            "A": L,
            "C": np.int16([[1, 0, 2]]),
            "K": sp.triu(L) - sp.tril(L),
            "U": sp.triu(L),
            "z": 1j,
        },
    )
    assert main(["info", "m.mat"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[2:6] == [
        "A 50 x 50 148 sparse float64 symmetric",
        "C 1 x 3 2 dense int16 not square",
        "K 50 x 50 98 sparse float64 skew-symmetric",
        "U 50 x 50 99 sparse float64 nonsymmetric",
    ]
    assert lines[6] == "z 1 x 1 1 dense complex128 symmetric"


def test_the_tools_start_no_mpi():
    program = """import sys
sys.modules['mpi4py'] = sys.modules['petsc4py'] = None
from pdse.cli.main import main
sys.exit(main(['info', 'r.h5']) + main(['plot', 'r.h5']) + main(['export', 'r.h5', 'x.mat']))"""
    done = run(python_command("-c", program))
    assert done.returncode == 0, done.stderr


def petsc_matrices(path):
    viewer, found = PETSc.Viewer().createBinary(path), {}
    for name in ("left", "core", "right", "t"):
        matrix = PETSc.Mat().create()
        matrix.setType("dense")
        found[name] = matrix.load(viewer).getDenseArray().copy()
        matrix.destroy()
    viewer.destroy()
    return found


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("x.mat", lambda: scipy.io.loadmat("x.mat", spmatrix=False)),
        ("x.npz", lambda: dict(np.load("x.npz"))),
        (
            "x.mtx",
            lambda: {n: scipy.io.mmread(f"x_{n}.mtx") for n in ("left", "core", "right", "t")},
        ),
        ("x.petsc", lambda: petsc_matrices("x.petsc")),
    ],
)
@pytest.mark.parametrize(("flags", "times"), [([], TIMES), (["--time", "0.01"], [0.01])])
def test_exported_factors(name, read, flags, times):
    assert main(["export", "r.h5", name, *flags]) == 0
    found = read()
    assert found["t"].ravel().tolist() == times
    for t, core in zip(
        times, found["core"].reshape(len(times), found["left"].shape[1], -1), strict=True
    ):
        assert relative_error(found["left"] @ core @ found["right"].T, SMALL.exact(t)) < 1e-7


def test_exported_table():
    assert main(["export", "r.h5", "x.csv", "--entry", "63", "2"]) == 0
    table = np.genfromtxt("x.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "norm", "rank", "error_bound", "X_63_2")
    assert table["X_63_2"] == pytest.approx([SMALL.exact(t)[63, 2] for t in TIMES], abs=1e-8)
    assert table["norm"] == pytest.approx([np.linalg.norm(SMALL.exact(t)) for t in TIMES])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "magic"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_pictures(suffix, magic, tmp_path):
    assert main(["plot", "r.h5", "--entry", "1", "2", "-o", f"p.{suffix}"]) == 0
    assert (tmp_path / f"p.{suffix}").read_bytes().startswith(magic)


def test_the_picture_shows_the_result():
    from pdse.export.plot import draw
    from pdse.io.results import open_result

    with open_result("r.h5") as file:
        (axes,) = draw(file, ["entries"], [(1, 2)], None).axes
    assert axes.lines[0].get_ydata() == pytest.approx(
        [SMALL.exact(t)[1, 2] for t in TIMES], abs=1e-8
    )


@pytest.mark.parametrize("source", [None, np.arange(50)], ids=["rank 0", "unconverged"])
def test_odd_results(source):
    best_answer(
        pdse.Lyapunov(L, source=source), (0, np.inf), [0, 1, np.inf], max_iterations=2
    ).save("odd.h5")
    commands = [
        ["info"],
        ["plot"],
        *(["export", f"x.{kind}"] for kind in ("mat", "npz", "mtx", "petsc", "csv")),
    ]
    assert [main([name, "odd.h5", *rest]) for name, *rest in commands] == [0] * len(commands)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("info none", "no such file"),
        ("plot r.h5 -o p.doc", ".png"),
        ("plot r.h5 --entry 64 0", "outside X"),
        ("export r.h5 x.xls", ".mat"),
        ("export r.h5 x.mat --time 0.02", "nearest is 0.01"),
        ("export r.h5 r.h5 --format npz", "the result itself"),
        ("export r.h5 no/x.mat", "cannot write"),
    ],
)
def test_misuse(arguments, message, capsys):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
