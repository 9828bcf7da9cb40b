"""Factors, traces, outputs and fields on a mesh, against the dense X."""

import os
import re
import signal
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io

import pdse
import reference
from helpers import Small, convection, mass_matrix, relative_error
from pdse.cli.main import main

TIMES, SIZE = [0.001, 0.1], 24
RNG = np.random.default_rng(0)
A, M, C = convection(SIZE), mass_matrix(SIZE), RNG.standard_normal((2, SIZE))
SOURCES = {"real": RNG.standard_normal((SIZE, 2))}
SOURCES["complex"] = SOURCES["real"] @ [[1], [1j]]


def exact(E):
    real, imaginary = (part(E @ E.conj().T) for part in (np.real, np.imag))
    return np.array(
        [
            reference.dense(A, A.T, real, t, None, (M, M.T))
            + 1j * reference.dense(A, A.T, imaginary, t, None, (M, M.T))
            for t in TIMES
        ]
    )


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)


@pytest.fixture
def X(request):
    E = SOURCES[getattr(request, "param", "real")]
    pdse.solve(pdse.Lyapunov(A, E, mass=M), (0, 0.1), TIMES).save("r.h5")
    return exact(E)


@pytest.fixture
def meshio():
    return pytest.importorskip("meshio")


def export(arguments):
    assert main(["export", "r.h5", *arguments.split()]) == 0


def strip(meshio, points):
    """A mesh of triangles, with an edge of its boundary."""
    places = np.c_[np.arange(points) // 2, np.arange(points) % 2, np.zeros(points)]
    cells = [("line", [[0, 1]]), ("triangle", np.arange(points - 2)[:, None] + np.arange(3))]
    meshio.Mesh(places, cells).write("mesh.vtu")


@pytest.mark.parametrize("X", SOURCES, indirect=True)
def test_the_factor_the_trace_and_the_outputs(X):
    np.save("C.npy", C.T)
    export("x.mat --trace --observe C.npy^T*2")
    found = scipy.io.loadmat("x.mat", spmatrix=False)
    assert relative_error(found["trace"].ravel(), np.trace(X, axis1=1, axis2=2)) < 1e-7
    assert relative_error(found["CXC"], 4 * C @ X @ C.T) < 1e-7
    export("x.npz --factor --time 0.001")
    Z = np.load("x.npz")["Z"]
    assert relative_error(Z @ Z.conj().T, X[0]) < 1e-7


def test_outputs_as_a_table(X):
    np.savetxt("C.txt", C)
    export("x.csv --trace --observe C.txt")
    table = np.genfromtxt("x.csv", delimiter=",", names=True)
    assert table["t"].tolist() == TIMES
    assert relative_error(table["CXC_0_1"], C[0] @ X @ C[1]) < 1e-7


def test_a_sylvester_result_has_two_factors_and_no_trace(capsys):
    small = Small()
    pdse.solve(small.problem(), (0, 0.1)).save("r.h5")
    export("x.mtx --factor")
    L, R = (scipy.io.mmread(f"x_{name}.mtx") for name in "LR")
    assert relative_error(L @ R.T, small.exact(0.1)) < 1e-7
    assert main(["export", "r.h5", "x.csv", "--trace"]) == 2
    assert "needs a square one" in capsys.readouterr().err


def test_fields_over_time(X, meshio):
    strip(meshio, SIZE)
    export("v.pvd --mesh mesh.vtu --modes 1")
    listed = [item.attrib for item in ElementTree.parse("v.pvd").iter("DataSet")]
    assert [float(item["timestep"]) for item in listed] == TIMES
    for item, dense in zip(listed, X.real, strict=True):
        fields, (values, vectors) = meshio.read(item["file"]).point_data, np.linalg.eigh(dense)
        mode = np.sqrt(values[-1]) * vectors[:, -1]
        assert relative_error(fields["diagonal"], dense.diagonal()) < 1e-7
        assert relative_error(fields["mode_1"], mode * np.sign(max(mode, key=abs))) < 1e-6


@pytest.mark.parametrize("X", ["complex"], indirect=True)
def test_fields_of_cells_vectors_and_some_points(X, meshio):
    def diagonal(points, flags, kind="point_data"):
        strip(meshio, points)
        export(f"v.vtk --mesh mesh.vtu {flags}")
        fields = getattr(meshio.read("v.vtk"), kind)
        assert "mode_3_im" in fields
        return np.squeeze(fields["diagonal"])

    variance, places = X[-1].diagonal().real, RNG.permutation(30)[:SIZE]
    assert relative_error(diagonal(SIZE + 2, "", "cell_data"), variance) < 1e-7
    assert relative_error(diagonal(12, "--components 2")[:, :2].ravel(), variance) < 1e-7
    np.savetxt("dofs.txt", places, "%d")
    found = diagonal(30, "--dofs dofs.txt")
    assert relative_error(found[places], variance) < 1e-7
    assert np.count_nonzero(found) == SIZE


@pytest.mark.usefixtures("X")
def test_misuse(meshio, capsys):
    strip(meshio, 12)
    os.link("mesh.vtu", "v_0001.vtu")
    np.savetxt("C.txt", C.T)
    np.save("NaN.npy", C * np.nan)
    for arguments, message in {
        "v.vtu": "go together",
        "v.vtu --mesh mesh.vtu": "--components 2",
        "v.vtu --mesh C.txt": "meshio cannot read",
        "v.vtu --mesh mesh.vtu --dofs C.txt": "24 different indices",
        "mesh.vtu --mesh mesh.vtu": "also an input",
        "v.pvd --mesh v_0001.vtu --components 2": "also an input",
        "x.csv --observe NaN.npy": "NaN",
        "x.csv --observe=": "a file's name",
        "x.csv --factor": "--factor is for",
        "x.csv --observe C.txt": r"\^T",
    }.items():
        assert main(["export", "r.h5", *arguments.split()]) == 2
        assert re.search(message, capsys.readouterr().err)


@pytest.mark.usefixtures("X")
def test_a_collection_with_a_latin_1_name_is_xml(meshio):
    strip(meshio, SIZE)
    name = os.fsdecode("Wärme.pvd".encode("latin-1"))
    export(f"{name} --mesh mesh.vtu")
    parts = [part.get("file") for part in ElementTree.parse(name).iter("DataSet")]
    assert [len(meshio.read(part).points) for part in parts] == [SIZE, SIZE]


@pytest.mark.usefixtures("X")
def test_a_name_that_is_not_utf_8(capfd):
    name = os.fsdecode("Träger".encode("latin-1"))
    os.rename("r.h5", f"{name}.h5")
    np.save(f"{name}.npy", C)
    for command in (
        "info {}.h5",
        "info {}.npy",
        "plot {}.h5 {}.svg",
        "export {}.h5 {}.mtx",
        "export {}.h5 {}.mat",
    ):
        assert main(command.replace("{}", name).split()) == 0
    assert "ger.h5" in capfd.readouterr().out
    assert os.path.exists(f"{name}_left.mtx")
