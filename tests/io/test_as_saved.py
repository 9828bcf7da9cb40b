"""Files as other programs save them give the matrix that was meant, or name the doubt."""

import json
import warnings

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import pdse
import programs
from helpers import WORLD, on_root, read_whole, to_petsc
from pdse.parallel.petsc import PETSc
from programs import PROGRAMS, entries, rows, saved_by
from samples import GENERAL, SYMMETRIC, WRITERS

pytestmark = pytest.mark.parallel

SQUARE = GENERAL[:4] + np.eye(4)
LOADS = np.array([[2.5, -1.25], [0.75, 3.5], [-4.5, 0.125], [1.5, 6.25], [7.5, -0.5]])


def outcome(spec):
    """The matrix or None, and what was said of it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            matrix = read_whole(spec).toarray()
        except pdse.InputError as error:
            return None, str(error)
    return matrix, WORLD.bcast(" ".join(str(one.message) for one in caught))


@pytest.fixture
def load(folder):
    def load(content, suffix=""):
        content = content.encode() if isinstance(content, str) else content
        on_root((folder / "input").write_bytes, content)
        return outcome(f"{folder}/input{suffix}")

    return load


def assert_read(found, expected):
    assert found[1] == ""
    assert np.array_equal(found[0], expected)


@pytest.mark.layout
def test_the_public_samples(data):
    folder = data / "formats/as_saved"
    listed = json.loads((folder / "expected.json").read_text())
    assert len(listed) > 30
    for item in listed:
        matrix, said = outcome(f"{folder}/{item['file']}")
        is_right = np.array_equal(matrix, item.get("matrix", np.nan))
        if item["expect"] == "triplets":
            assert_read(outcome(f"{folder}/{item['file']}:triplets"), item["matrix"])
            assert is_right or "triplets" in said, item["file"]
        else:
            assert is_right or (said and item["expect"] == "read or refuse"), item["file"]


@pytest.mark.layout
def test_each_program(load):
    wide = GENERAL.copy()
    wide[-1, -1] = 9  # for the dialects that tell no sizes
    for program in PROGRAMS:
        content, suffix = saved_by(program, wide)
        assert_read(load(content, suffix), wide)
        assert_read(load(content, f"{suffix}^T*-2"), -2 * wide.T)


@pytest.mark.parametrize(
    "program", ["spconvert", "triplets below sizes", "hypre", "mfem", "octave text sparse"]
)
def test_empty_last_rows_and_columns(load, program):
    padded = np.pad(GENERAL, [(0, 2), (0, 1)])
    assert_read(load(*saved_by(program, padded)), padded)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", " \n\n"),
    ],
)
def test_spellings(load, change):
    for program, (write, suffix) in PROGRAMS.items():
        if isinstance(text := write(SQUARE), str) and "harwell" not in program:
            assert_read(load(change(text), suffix), SQUARE)


@pytest.mark.parametrize("style", ["DEFAULT", "ASCII_MATLAB", "ASCII_INDEX"])
@pytest.mark.parametrize("kind", ["aij", "dense", "sbaij", "vector"])
def test_what_petsc_itself_prints(folder, kind, style):
    expected = {"sbaij": SYMMETRIC, "vector": LOADS[:, :1]}.get(kind, SQUARE)
    matrix = to_petsc(expected)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "sbaij")
    item = matrix.getColumnVector(0) if kind == "vector" else matrix.convert(kind, PETSc.Mat())
    viewer = PETSc.Viewer().createASCII(str(folder / "printed"))
    viewer.pushFormat(getattr(PETSc.Viewer.Format, style))
    item.view(viewer)
    for made in (viewer, item, matrix):
        made.destroy()
    WORLD.Barrier()
    assert_read(outcome(folder / "printed"), expected)


@pytest.mark.parametrize(
    ("content", "doubt", "way_out", "expected"),
    [
        (entries(SQUARE, "{} {} {}"), "or triplets", ":triplets", SQUARE),
        (entries(LOADS[:, :1], "{} {} {}"), "or triplets", ":triplets", LOADS[:, :1]),
        (rows(LOADS, ",", range(5)), "number the rows", ":table", np.c_[range(5), LOADS]),
        ("5\n" + rows(LOADS[:, :1], " "), "sizes", ":table", np.c_[[5, *LOADS[:, 0]]]),
        ("0,1\n1.0,0.0\n0.0,2.0\n", "column numbers", ":table", [[0, 1], [1, 0], [0, 2]]),
        ('"1,500",2\n3,"2,250"\n', "thousands", ":table", [[1.5, 2], [3, 2.25]]),
        (programs.npz_by_hand(SQUARE, sp.csc_array), "rows or by columns", ":csc", SQUARE),
        ("a,1.5,2\nb,2.5,-3\nSum,4,-1\n", "totals", ":table", [[1.5, 2], [2.5, -3], [4, -1]]),
    ],
    ids=range(8),
)
def test_a_doubt_names_the_way_out(load, content, doubt, way_out, expected):
    _, said = load(content)
    assert doubt in said
    assert f"PATH{way_out}" in said
    assert_read(load(content, way_out), expected)


@pytest.mark.parametrize(
    "content",
    [
        '"V1" "V2"\n' + rows(LOADS, " ", [f'"{row}"' for row in range(1, 6)]),
        "Node Number,u1,u2\n" + rows(LOADS, ",", range(1, 6)),
        "Node;u1;u2\n" + rows(LOADS, ";", [107, 3, 15, 16, 99]).replace(".", ","),
        ",0,1\n" + rows(LOADS, ",", range(5)),
        "id,u1,u2\n" + rows(LOADS, ",", np.arange(1.0, 6).tolist()),
        "node,u1,u2\n-,kN,kN\n" + rows(LOADS, ",", range(1, 6)),
        "u1,u2,node\n" + "".join(f"{a},{b},{row}\n" for row, (a, b) in enumerate(LOADS)),
    ],
    ids=["R", "spreadsheet", "unordered", "pandas", "as reals", "units", "last"],
)
def test_row_numbers_under_a_header_are_left_out(load, content):
    matrix, said = load(content)
    assert np.array_equal(matrix, LOADS)
    assert "left out" in said


CHAIN = np.diag([2.0, 2, 2]) - np.eye(3, k=1) - 3 * np.eye(3, k=-1)
LINKS, BODY = entries(CHAIN, "{} {} {:g}"), rows(LOADS, ",")
CAPTURED = "# name: f\n# type: function handle\n@<anonymous>\n@(x) A * x\n# length: 1\n"
SCALAR = "# name: A\n# type: scalar\n{}\n"


@pytest.mark.parametrize(
    ("content", "suffix", "expected"),
    [
        (f"3 3 7\n{LINKS}3 3 0\n", ":triplets", CHAIN),
        (f"3.0e+00 3.0e+00 7.0e+00\n{LINKS}", ":triplets", CHAIN),
        (",i,j,v\n0,0,0,2.5\n1,0,1,-1.5\n2,1,1,3\n", ":triplets", [[2.5, -1.5], [0, 3]]),
        (entries(CHAIN, "   ({},{})     {:g}"), "", CHAIN),
        ("Pump #1,1.5,2.5\nLoad %,3.5,4.5\nTank,5,6\n", "", [[1.5, 2.5], [3.5, 4.5], [5, 6]]),
        ("1.5,2.5 # a, 3\n3.5,4.5 % b\n", "", [[1.5, 2.5], [3.5, 4.5]]),
        (",1,2\n" + rows(LOADS, ",", "abcde"), "", LOADS),
        ("i,j\n1,0\n0,1\n", "", np.eye(2)),
        (f"# Created by Octave script loads.m\n{BODY}", "", LOADS),
        (SCALAR.format(2.5) + CAPTURED + SCALAR.format(9), ":A", [[2.5]]),
        (programs.zipped({"A.txt": BODY, "old/A.txt": "1"}), ":A.txt", LOADS),
        (programs.zipped({"A.txt": BODY, "B.npy": WRITERS["npy"](GENERAL)}), ":A.txt", LOADS),
    ],
    ids=range(12),
)
def test_near_misses_are_read_in_silence(load, content, suffix, expected):
    assert_read(load(content, suffix), expected)


@pytest.mark.parametrize(
    ("content", "suffix", "doubt"),
    [
        ("3 3 2\n2 2 5\n1 1 1\n", ":triplets", "could be an entry"),
        ("3 3 4\n2 2 5\n1 1 1\n", ":triplets", "could hold the sizes"),
        (f"3 7\n{LINKS}", ":triplets", "size of a square matrix"),
        ("0,0,0,2.5\n1,0,1,-1.5\n2,1,1,3\n", ":triplets", "i j re im"),
        (programs.zipped({"A.txt": "1", "B.npy": WRITERS["npy"](GENERAL)}), "", "PATH:A.txt"),
        (saved_by("octave hdf5", SQUARE)[0], ":A/value", "its transpose"),
    ],
    ids=range(6),
)
def test_other_doubts(load, content, suffix, doubt):
    matrix, said = load(content, suffix)
    assert matrix is not None
    assert doubt in said


def test_a_triangle_may_be_half_of_a_symmetric_matrix(load):
    content = WRITERS["petsc"](np.triu(SYMMETRIC))
    for suffix, whole in (
        ("", content),
        (":1", programs.petsc_after_index_set(np.triu(SYMMETRIC))),
    ):
        matrix, said = load(whole, suffix)
        assert matrix is None
        assert f"PATH{suffix}:triangular or PATH{suffix}:symmetric" in said
        assert_read(load(whole, f"{suffix}:triangular"), np.triu(SYMMETRIC))
        assert_read(load(whole, f"{suffix}:symmetric"), SYMMETRIC)
    assert_read(load(content, ":0"), np.triu(SYMMETRIC))


@pytest.mark.layout
@pytest.mark.parametrize("style", ["binary", "DEFAULT", "ASCII_MATLAB", "ASCII_COMMON"])
def test_a_symmetric_matrix_in_blocks(folder, style):
    chain = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    expected = np.kron(chain, SYMMETRIC + 0.5) + np.kron(np.eye(5, k=2), np.triu(np.ones(3)))
    expected = np.triu(expected) + np.triu(expected, 1).T
    matrix = PETSc.Mat().createAIJ(expected.shape, bsize=3)
    for row in range(*matrix.getOwnershipRange()):
        columns = np.flatnonzero(expected[row]).astype(PETSc.IntType)
        matrix.setValues([row], columns, expected[row, columns])
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    blocks, viewer = matrix.convert("sbaij", PETSc.Mat()), PETSc.Viewer()
    if style == "binary":
        viewer.createBinary(str(folder / "saved"), "w")
    else:
        viewer.createASCII(str(folder / "saved")).pushFormat(getattr(PETSc.Viewer.Format, style))
    blocks.view(viewer)
    for made in (viewer, blocks, matrix):
        made.destroy()
    WORLD.Barrier()
    found, said = outcome(folder / "saved")
    assert np.array_equal(found, expected)
    assert ("SBAIJ" in said) == (style == "binary")


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        (b"Octave-1-L\0" + bytes(30), "", "save it with -v7"),
        (programs.zipped({"[Content_Types].xml": "", "xl/a": ""}), "", "as CSV"),
        (programs.zipped({"A.txt": "1", "B.txt": "2"}), "", "PATH:MEMBER from A.txt, B.txt"),
        ("1,1, 1,1,  9.0e+00\n2,1, 1,1, -2.5e+00\n2,1, 2,1,  9.0e+00\n", "", "FORMAT=COORDINATE"),
        ("load\n#DIV/0!\n3.75\n", "", "line 2"),
        (programs.matlab_with_object(SQUARE), ":title", "MATLAB object"),
        ("1 1 2.5\n2 1.5 3\n", ":triplets", "line 2: 1.5 is no index"),
        ("3 5 3 5\n3 3 2.5\n4 4 1.5\n", ":triplets", "one rank's rows"),
        (saved_by("mfem", SQUARE)[0].rsplit(b"\n", 2)[0], "", "cut short"),
        ("left,1.5,2.5\nright,2.5,3.5\nend\n", "", "line 3 has 0 numbers"),
        ("i,j,v\n1,1,\n2,2,3.5\n", ":triplets", "line 2 is taken for the sizes"),
        ("i,j,v\n1,1,#DIV/0!\n2,2,3.5\n", ":triplets", "line 2: an entry"),
        (f"3 3 8\n{LINKS}", ":triplets", "promise 8 entries, but 7 follow"),
        (f"3 3 6\n{LINKS}", ":triplets", "promise 6 entries, but 7 follow"),
        ("10 %,20 %\n30 %,40 %\n", "", "'30 %' is not"),
        (BODY, "*1e999", "factor is too large"),
        (BODY, "*1/2", "a factor is a decimal number"),
        ("1 1 2.5\n2 2i 3\n", ":triplets", "line 2: 0+2j is no index"),
    ],
    ids=range(18),
)
def test_refusals(load, content, suffix, message):
    matrix, said = load(content, suffix)
    assert matrix is None
    assert message in said


def test_a_member_of_an_archive_and_its_variable(load):
    members = {"m/A.txt": rows(LOADS, " ").encode(), "m/B.mat": WRITERS["matlab 7"](GENERAL)}
    for pack in (programs.zipped, programs.tarred):
        assert_read(load(pack(members), ":A.txt"), LOADS)
        assert_read(load(pack(members), ":m/B.mat:A^T"), GENERAL.T)


@pytest.mark.layout
def test_a_virtual_dataset_needs_its_sources(folder):
    def write():
        layout = h5py.VirtualLayout(LOADS.shape, float)
        for column in range(2):
            with h5py.File(folder / f"part{column}.h5", "w") as file:
                file["u"] = LOADS[:, column]
            layout[:, column] = h5py.VirtualSource(f"part{column}.h5", "u", (5,))
        with h5py.File(folder / "whole.h5", "w") as file:
            file.create_virtual_dataset("E", layout)

    on_root(write)
    assert_read(outcome(folder / "whole.h5"), LOADS)
    on_root((folder / "part1.h5").unlink)
    assert "source part1.h5:u is missing" in outcome(folder / "whole.h5")[1]
