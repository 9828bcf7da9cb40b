"""The Python samples of the README and the docs run, and their links lead somewhere."""

import re

import numpy as np
import pytest

import pdse
from helpers import ROOT, L, relative_error, run
from pdse.cli import problem_file

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def samples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if samples(p, "python")], ids=lambda p: p.name)
def test_python_samples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pdse.solve(pdse.Lyapunov(L, source=np.arange(50)), (0, 1)).save("rail.h5")
    names = {}
    for sample in samples(page, "python"):
        exec(compile(sample, str(page), "exec"), names)
    assert len(names) > 1


@pytest.mark.slow
def test_the_tutorials_commands(tmp_path, monkeypatch):
    page = ROOT / "docs/tutorial.md"
    test_python_samples(page, tmp_path, monkeypatch)
    commands = "".join(samples(page, "sh")[:-1])  # the last needs Slurm
    done = run(["bash", "-ec", commands], env={"MPIEXEC_TIMEOUT": "100"})
    assert done.returncode == 0, done.stderr
    assert (
        relative_error(pdse.load("covariance.h5")[0][:, 9], pdse.load("plate.h5")[-1][:, 9]) < 1e-6
    )
    assert pdse.load("gain.h5").converged


def test_the_problem_file_sample(tmp_path):
    (sample,) = samples(ROOT / "docs/command-line.md", "toml")
    (tmp_path / "p.toml").write_text(sample)
    flags = problem_file.read(str(tmp_path / "p.toml"), "solve")
    assert flags["source"] == [f"{tmp_path}/rail_1357.mat:B"]
    assert flags["petsc_arguments"] == ["-pdse_a_mat_mumps_icntl_14", "50"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
