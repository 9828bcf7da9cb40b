"""The worked examples, the paper's experiments and the benchmark."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import cases
import contenders
import paper
import plume
import reference
from heat_covariance import SPOTS, TIMES
from helpers import ROOT, convection, mass_matrix, python_command, run
from pdse.api.problem import data_of
from varying_reference import dense_varying, rotating_wind, summed


def run_script(name, *arguments, ranks=1):
    done = run(python_command(*ROOT.glob(f"[st]*/*/{name}"), *arguments, ranks=ranks))
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_balanced_truncation(tmp_path):
    rng = np.random.default_rng(0)
    model = {
        "A": convection(80),
        "E": mass_matrix(80, 0.2),
        "B": rng.random((80, 2)),
        "C": rng.random((3, 80)),
    }
    scipy.io.savemat(tmp_path / "m.mat", model)
    output = run_script(
        "balanced_truncation.py",
        tmp_path / "m.mat",
        "--time",
        0.5,
        "--order",
        12,
        "--output",
        tmp_path / "p.png",
        ranks=2,
    )
    assert float(output.split()[-1]) < 1e-4
    assert (tmp_path / "p.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_closed_loop_costs_what_x_predicts(data, tmp_path):
    model, picture = data / "rail/rail_371.mat", tmp_path / "p.png"
    output = run_script(
        "regulator.py", model, "--time", 4500, "--R", 1e-4, "--output", picture, ranks=2
    )
    free, simulated, predicted = map(float, re.findall(r"\d[\d.e+]*", output))
    assert simulated == pytest.approx(predicted, rel=5e-5)
    assert simulated < free
    assert picture.stat().st_size > 10_000


@pytest.mark.slow
def test_heat_covariance(tmp_path):
    output = run_script("heat_covariance.py", "--grid", 15, "--output", tmp_path / "p.png", ranks=4)
    A = sp.kronsum(convection(15, 0), convection(15, 0))
    points = (np.array(list(np.ndindex(15, 15))) + 1) / 16
    E = np.exp(-((np.linalg.norm(points[:, None] - SPOTS, axis=2) / 0.05) ** 2))
    exact = [np.trace(reference.dense(A, A, E @ E.T, t)) for t in TIMES]
    assert [float(line.split()[-1]) for line in output.splitlines()] == pytest.approx(
        exact, rel=1e-7
    )
    assert (tmp_path / "p.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_plume(tmp_path):
    output = run_script("plume.py", "--grid", 5, "--output", tmp_path / "p.png")
    problem = plume.problem(5)
    A = summed([(a if callable(a) else lambda t, a=a: a, one) for a, one in problem.A.terms])
    E = data_of(problem).sides[0].source
    exact = dense_varying(A, lambda t: A(t).T, lambda t: E @ E.T, [0, *plume.TIMES])
    found = [float(line.split()[-1]) for line in output.splitlines()]
    assert found == pytest.approx(list(map(np.trace, exact)), rel=5e-4)
    assert (tmp_path / "p.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_plate_as_the_manual_has_it(tmp_path):
    meshio, _ = map(pytest.importorskip, ("meshio", "skfem"))
    section = (ROOT / "docs/finite-elements.md").read_text().split("## By way of files")[1]
    commands = section.split("```")[1].removeprefix("sh")
    commands = commands.replace(
        "scripts/examples/plate.py", f"'{ROOT}/scripts/examples/plate.py' --refinements 2"
    )
    done = run(["bash", "-ec", commands.replace("\npdse", "\npython -m pdse")], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rows, columns, values = np.loadtxt(tmp_path / "K.txt").T
    A = sp.coo_array((-values, (rows.astype(int) - 1, columns.astype(int) - 1)))
    M = scipy.io.mmread(tmp_path / "M.mtx", spmatrix=False)
    E = np.loadtxt(tmp_path / "heaters.csv", delimiter=",", skiprows=1)
    exact = reference.dense(A, A, E @ E.T, 0.5, None, (M, M)).diagonal()
    field = meshio.read(tmp_path / "variance.vtu").point_data["diagonal"]
    assert field[np.loadtxt(tmp_path / "free.txt", int)] == pytest.approx(exact, rel=1e-6)
    assert (tmp_path / "variance.png").stat().st_size > 10_000


@pytest.mark.slow
def test_bdf_on_the_full_equation_has_order_two():
    A, B, E, F = rotating_wind(2)
    (X,) = dense_varying(summed(A), summed(B), lambda t: E @ F.T, (0, 0.1))
    jobs = [contenders.Job("BDF", 2, t=0.1, arguments={"steps": steps}) for steps in (20, 40)]
    exact = contenders.sketch(X, np.eye(4))
    coarse, fine = (np.linalg.norm(contenders.full_bdf(job)()()[0] - exact) for job in jobs)
    assert 3 < coarse / fine < 6


@pytest.mark.slow
def test_table_2():
    rows = list(paper.table_2())
    assert np.all(np.abs([row["m"] for row in rows] - np.repeat([18, 25, 30], 4)) <= 2)
    assert [row["m"] for row in rows] == [19] * 4 + [25] * 4 + [29] * 4  # as docs/paper.md has
    assert max(row["distance from SciPy"] for row in rows) < 1e-8


@pytest.mark.slow
def test_table_3(data):
    as_printed = next(paper.rail_problems(data / "rail/rail_1357.mat"))
    assert [row["error"] < row["error, printed"] for row in paper.table_3([as_printed])] == [
        True
    ] * 4


@pytest.mark.slow
def test_the_figures(data, tmp_path):
    paper.figure_1(tmp_path / "1.png")
    paper.figure_2(tmp_path / "2.png", points=4)
    paper.figure_3(tmp_path / "3.png", [next(paper.rail_problems(data / "rail/rail_371.mat"))])
    assert [path.stat().st_size > 10_000 for path in tmp_path.iterdir()] == [True] * 3


def test_the_benchmark_reads_the_same_matrix_with_both_readers(tmp_path):
    for _, matrix, symmetry in cases.files_to_read(6):
        scipy.io.mmwrite(path := str(tmp_path / "A.mtx"), matrix, symmetry=symmetry)
        for reader in (contenders.mmread, contenders.pdse_reader):
            (norm,), _ = reader(contenders.Job("", path=path))()()
            assert norm == pytest.approx(np.linalg.norm(matrix.toarray()))


@pytest.mark.slow
def test_the_benchmark_runs():
    output = run_script("benchmark.py", "speed", "--grid", 15, "--rounds", 1, "--no-pymor")
    assert all(word in output for word in ("baseline", "pdse, 2 ranks", "orthogonalize"))


@pytest.mark.parametrize("script", ["solve.sbatch", "scaling.sbatch"])
def test_srun_is_told_the_cores_of_a_task(script, tmp_path):
    """From Slurm 22.05 to 23.02 it does not inherit them. Here a script stands in for it."""
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$SRUN_CPUS_PER_TASK" >cores; exit 2\n')
    (tmp_path / "srun").chmod(0o755)
    job = {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "2", "SLURM_CPUS_PER_TASK": "4"}
    job |= {"SLURM_JOB_NUM_NODES": "1", "PDSE_LAUNCHER": str(tmp_path / "srun")}
    run(["bash", ROOT / "slurm" / script], env=job, cwd=tmp_path)
    assert (tmp_path / "cores").read_text() == "4\n"


@pytest.mark.slow
@pytest.mark.skipif(
    not (ROOT / ".env-dolfinx/.pdse-ready").exists(),
    reason="needs DOLFINx, which `scripts/with-dolfinx true` installs",
)
def test_the_dolfinx_example(tmp_path):
    def numbers(*command):
        alone = ["env", "-u", "PYTHONPATH", "MPIEXEC_TIMEOUT=100", ROOT / "scripts/with-dolfinx"]
        done = run([*alone, *command])
        assert done.returncode == 0, done.stderr
        return list(map(float, re.findall(r"\d\.\d+e[-+]\d+", done.stdout)))

    script = ROOT / "scripts/examples/dolfinx_heat.py"
    found = numbers("mpiexec", "-n", "2", "python", script, "--cells", "10", "--output", tmp_path)
    exact = numbers("python", ROOT / "tests/references/dolfinx_reference.py", "10")
    assert len(found) == 5
    assert found == pytest.approx(exact, rel=1e-5)
    assert all((tmp_path / name).exists() for name in ("variance.pvd", "cooling.pvd"))
