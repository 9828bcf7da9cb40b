"""Every public sample file, against another reader or its known content."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import pdse
from helpers import from_petsc, read_whole
from pdse.parallel.petsc import PETSc

pytestmark = pytest.mark.parallel

NIST = "nist_ex1.mtx"
# What scipy.io.mmread cannot read, and the same matrix in a form that it can.
TWINS = {
    "nist_ex1_freeformat.mtx": NIST,
    "nist_ex1_more_freeformat.mtx": NIST,
    "windows_lineendings_nist_ex1_more_freeformat.mtx": NIST,
    "permissive_banner_leading_spaces_eye3.mtx": np.eye(3),
    "permissive_banner_one_percent_eye3.mtx": np.eye(3),
    "vector_array.mtx": [[101], [202], [0], [404]],
    "vector_coordinate.mtx": [[101], [202], [0], [404]],
}


def assert_holds(spec, expected, tolerance=0.0):
    found, expected = read_whole(spec), sp.csr_array(expected, dtype=complex)
    assert found.shape == expected.shape, spec
    assert np.all(np.abs((found - expected).data) <= tolerance), spec


def assert_refused(spec, message):
    with pytest.raises(pdse.InputError, match=message):
        pdse.read_matrix(spec)


def standard_files(data, pattern):
    """Those that SciPy, which these tests compare with, reads as they were meant."""
    return sorted(path for path in data.glob(pattern) if "as_saved" not in path.parts)


def test_matrix_market(data):
    paths = standard_files(data, "**/*.mtx*") + standard_files(data, "rail/rail_371_c60.*")
    assert len(paths) > 30
    for path in paths:
        twin = TWINS.get(path.name, path.name)
        if isinstance(twin, str):
            assert_holds(path, scipy.io.mmread(path.with_name(twin), spmatrix=False))
        else:
            assert_holds(path, np.array(twin))


def test_matlab(data):
    paths = standard_files(data, "**/*.mat")
    assert len(paths) > 10
    for path in paths:
        twin = path.with_name(path.name.replace("v7.3", "v7"))
        for name, value in scipy.io.loadmat(twin, spmatrix=False).items():
            if name.startswith("__"):
                continue
            if value.ndim == 2 and value.dtype.kind in "biufc":
                assert_holds(f"{path}:{name}", value)
            else:
                assert_refused(f"{path}:{name}", "text|char|dimensions")


def test_petsc(data):
    def native(name):
        viewer = PETSc.Viewer().createBinary(str(data / "formats/petsc" / name))
        matrix = PETSc.Mat().load(viewer)
        whole = from_petsc(matrix)
        matrix.destroy()
        viewer.destroy()
        return whole

    for path in sorted(data.glob("formats/petsc/*")):
        if "complex" in path.name:
            size, _, count = np.fromfile(path, ">i4", 3, offset=4)
            lengths, columns = np.split(np.fromfile(path, ">i4", size + count, offset=16), [size])
            values = np.fromfile(path, ">c16", count, offset=16 + 4 * (size + count))
            assert values.imag.any()
            assert_holds(
                path, sp.csr_array((values.astype(complex), columns, np.r_[0, lengths.cumsum()]))
            )
        else:
            twin = "ns-real-int32-float64" if path.name.startswith("ns") else path.name
            assert_holds(path, native(twin), 1e-6 * ("float32" in path.name))


def test_harwell_boeing(data):
    path = data / "formats/harwell_boeing/g20.rua"
    words = re.findall(r"-?[\d.]+(?:E[-+]\d\d)?", " ".join(path.read_text().splitlines()[4:]))
    indptr, indices, values = np.split(np.array(words, dtype=float), [401, 401 + 1920])
    assert_holds(path, sp.csc_array((values, indices.astype(int) - 1, indptr.astype(int) - 1)))
