"""A file gives the matrix that was meant, or a message."""

import bz2
import gzip
import io
import lzma
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import pdse
from helpers import on_root
from helpers import read_whole as read
from samples import GENERAL, SYMMETRIC, WRITERS, market, matlab_73, petsc_binary

pytestmark = pytest.mark.parallel


@pytest.fixture
def load(folder):
    """Write bytes or text under a name that tells nothing, and read it."""

    def load(content, suffix=""):
        on_root(
            (folder / "input").write_bytes,
            content.encode() if isinstance(content, str) else content,
        )
        return read(f"{folder}/input{suffix}").toarray()

    return load


@pytest.mark.layout
@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lzma.compress], ids=lambda f: f.__module__
)
@pytest.mark.parametrize("name", WRITERS)
def test_every_format(load, name, pack):
    content = pack(WRITERS[name](GENERAL))
    assert np.array_equal(load(content), GENERAL)
    assert np.array_equal(load(content, "^T"), GENERAL.T)


@pytest.mark.parametrize(
    "change",
    [
        str.upper,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "\ufeff" + text,
        lambda text: text.replace("\n", "\n\n"),
        lambda text: "  " + text.replace("\n", " \n  "),
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace("e+", "D+").replace("e-0", "d-0"),
        lambda text: text.rstrip(),
        lambda text: text.encode("utf-16"),
    ],
)
@pytest.mark.parametrize("name", ["market coordinate", "market array", "text"])
def test_spellings(load, name, change):
    assert np.array_equal(load(change(WRITERS[name](GENERAL).decode())), GENERAL)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            market("coordinate real general", "1 2 2", "1 1 1.5D+02", "1 2 +2.5-101"),
            [[150, 2.5e-101]],
        ),
        (market("coordinate integer general", "2 1 2", "2 1 3", "2 1 4"), [[0], [7]]),
        (market("coordinate pattern symmetric", "2 2 2", "1 1", "2 1"), [[1, 1], [1, 0]]),
        (market("coordinate real symmetric", "2 2 1", "1 2 3"), [[0, 3], [3, 0]]),
        (market("coordinate real symmetric", "2 2 3", "1 2 3", "2 1 3", "2 2 1"), [[0, 3], [3, 1]]),
        (market("coordinate real skew-symmetric", "2 2 1", "2 1 3"), [[0, -3], [3, 0]]),
        (market("coordinate real general", "2 2 0"), np.zeros((2, 2))),
        (market("array real symmetric", "3 3", *"123456"), [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
        (
            market("array integer skew-symmetric", "3 3", *"123"),
            [[0, -1, -2], [1, 0, -3], [2, 3, 0]],
        ),
        ("1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
        ("1, 2\n3, 4\n", [[1, 2], [3, 4]]),
        ("1,5;2\n3;-4,25\n", [[1.5, 2], [3, -4.25]]),
        ("1,5\t2\n3\t-4,25\n", [[1.5, 2], [3, -4.25]]),
        ('"1,5","2"\n"3","4"\n', [[1.5, 2], [3, 4]]),
        ("u1,u2\n1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("Loads of run 7\n\nleft right\n1 2\n\n3 4 # last\n", [[1, 2], [3, 4]]),
        ("1\n\u22122.5\n", [[1], [-2.5]]),
    ],
)
def test_text_as_it_was_meant(load, content, expected):
    assert np.array_equal(load(content), expected)


def test_harwell_boeing_with_touching_numbers_and_one_triangle(load):
    lines = [
        "title".ljust(80),
        "4 1 1 2 0",
        "RSA" + "3".rjust(25) + "3".rjust(14) + "4".rjust(14) + "0".rjust(14),
    ]
    lines += ["(4I1)".ljust(16) + "(4I1)".ljust(16) + "(1P,2D10.3)", "1345", "1323"]
    lines += [" 4.000D+00-1.000D+00", " 5.000D+00 6.000D+00"]
    assert np.array_equal(load("\n".join(lines) + "\n"), SYMMETRIC)


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def test_matlab_variables(load):
    variables = {
        "small": np.int16([[1, -2]]),
        "mask": sp.csc_array(np.eye(2, dtype=bool)),
        "Problem": {"A": sp.csc_array(GENERAL), "name": "x"},
    }
    for content in (saved(scipy.io.savemat, variables), matlab_73(variables)):
        assert np.array_equal(load(content, ":small^T"), [[1], [-2]])
        assert np.array_equal(load(content, ":mask"), np.eye(2))
        assert np.array_equal(load(content, ":Problem.A"), GENERAL)
        for suffix in ("", ":missing"):
            with pytest.raises(pdse.InputError, match=r"input.*Problem\.A"):
                load(content, suffix)
        with pytest.raises(pdse.InputError, match=r"text|char"):
            load(content, ":Problem.name")
    assert not load(matlab_73({"zero": sp.csc_array((3, 2))})).any()


def test_vectors_and_datasets_in_groups(load):
    def write(stream):
        with h5py.File(stream, "w") as file:
            file["model/b"], file["model/c"] = [1, 2, 3], [[4.5]]

    for content, suffix in (
        (saved(write), ":/model/b"),
        (saved(np.save, [1, 2, 3]), ""),
        (saved(np.savez, b=[1, 2, 3], c=1), ":b"),
    ):
        assert np.array_equal(load(content, suffix), [[1], [2], [3]])
        assert np.array_equal(load(content, suffix + "^T"), [[1, 2, 3]])


def test_later_objects_of_a_petsc_file(load):
    content = petsc_binary(GENERAL) + petsc_binary(SYMMETRIC)
    assert np.array_equal(load(content), GENERAL)
    assert np.array_equal(load(content, ":1"), SYMMETRIC)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("something was unpickled",)


RANDOM = np.random.default_rng(0).random((12, 12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (pickle.dumps(Trap()), "none of the formats"),
        (saved(np.save, np.array([Trap()])), "pickled"),
        (saved(np.savez, a=np.array([Trap()])), "pickled"),
        (market("coordinate real general", "2 2 1", "1 1 1,5"), "line 3.*comma"),
        (market("coordinate real general", "2 2 2", "1 1 1", "3 1 1"), "line 4.*out of range"),
        (market("coordinate real general", "2 2 1", "0 1 1"), "line 3.*out of range"),
        (market("coordinate real general", "2 2 1", "1 1 1 2"), "line 3.*3 numbers"),
        (market("coordinate real general", "2 2 1", "1 1.5 2"), "line 3.*not an integer"),
        (market("coordinate real general", "2 2 1", "1 1.5"), "line 3.*3 numbers"),
        (market("coordinate real general", "2 2 1", "1 1 1.5x"), "line 3"),
        (market("coordinate real general", "2 2 1", "1 1 1", "2 2 1"), "line 4.*more entries"),
        (market("coordinate real general", "2 2 3", "1 1 1"), "cut short"),
        (market("coordinate real general", "9 9 1000000000000", "1 1 1"), "cut short"),
        (market("coordinate real general", f"{10**12} {10**12} 1", "1 1 1"), "header claims"),
        (market("coordinate real general", f"{2**32} 1 1", "1 1 1"), "64-bit indices|memory"),
        (market("coordinate real symmetric", "2 2 2", "1 2 3", "2 1 4"), "line 3.*both triangles"),
        (market("coordinate real skew-symmetric", "2 2 1", "1 1 3"), "line 3.*diagonal"),
        (market("coordinate complex general", "1 1 1", "1 1 1"), "should have 4 numbers"),
        (market("coordinate complex hermitian", "1 1 1", "1 1 1 2"), "imaginary part"),
        (WRITERS["market array"](RANDOM)[:-5], "cut short"),
        (saved(np.save, np.ones((2, 2, 2))), "3 dimensions"),
        (petsc_binary(RANDOM)[: -4 * RANDOM.size], "cut short"),
        (np.array([1211216, 10**12, 10**12, 1], ">i8").tobytes(), "header claims"),
        (
            saved(np.savez, format=b"csr", shape=[1, 2], data=[1.0], indices=[7], indptr=[0, 1]),
            "out of range",
        ),
        ("1,5\n2,5\n", "line 1.*ambiguous"),
        ("1.5;2\n3,5;4\n", "line 2.*ambiguous"),
        ("0,1\n0.5,1.5\n2.5,3.5\n", "line 1.*ambiguous"),
        ("l.5 2\n3 4\n", "line 1.*ambiguous"),
        ("1 2\n3\n", "line 2 has 1"),
        ("1 2\n#DIV/0! 4\n", "line 2.*not a real number"),
        ("u,v\n#N/A,2\n3,4\n", "line 2.*ambiguous"),
        ("1.5,2\n3,,4\n", "line 2"),
        ("1 2\n1+2k 3\n", "line 2"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(load, content, message):
    with pytest.raises(pdse.InputError, match=f"input: .*({message})"):
        load(content)


@pytest.mark.layout
@pytest.mark.parametrize("name", sorted(WRITERS.keys() - {"text"}))
def test_a_file_that_is_cut_short(load, name):
    content = WRITERS[name](RANDOM)
    with pytest.raises(pdse.InputError, match="cut short"):
        load(content[: len(content) * 3 // 5])


@pytest.mark.layout
def test_missing_files_and_odd_names(folder):
    for spec, message in ((folder / "none.mat:A", "no such file"), (folder, "folder")):
        with pytest.raises(pdse.InputError, match=message):
            pdse.read_matrix(spec)
    on_root((folder / "at 12:30").write_text, "1 2\n")
    assert read(f"{folder}/at 12:30^T").shape == (2, 1)


HERMITIAN = np.array([[2, 1.5 - 3j], [1.5 + 3j, 0]])
COMPLEX = (RANDOM + 1j * RANDOM[::-1]).astype("c8")


def as_hdf5(array, **attributes):
    with h5py.File(content := io.BytesIO(), "w") as file:
        file.create_dataset("A", data=array).attrs.update(attributes)
    return content.getvalue()


def as_harwell_boeing(kind):
    lines = [
        "title".ljust(80),
        "%14d" * 4 % (3, 1, 1, 1),
        kind.ljust(14) + "%14d" * 4 % (2, 2, 2, 0),
    ]
    return "\n".join(
        [
            *lines,
            "(3I4)           (2I4)           (4E8.1)",
            "   1   3   3",
            "   1   2",
            "     2.0     0.0     1.5     3.0\n",
        ]
    )


@pytest.mark.layout
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (market("coordinate complex hermitian", "2 2 2", "1 1 2 0", "2 1 1.5 3"), HERMITIAN),
        (
            market("coordinate complex hermitian", "2 2 2", "1 1 +2 0", "1 2 1.5D0 -3 % a"),
            HERMITIAN,
        ),
        (market("array complex hermitian", "2 2", "2 0", "1.5 3", "0 0"), HERMITIAN),
        (
            market("array complex symmetric", "2 2", "2 0", "1.5 3", "0 0"),
            [[2, 1.5 + 3j], [1.5 + 3j, 0]],
        ),
        (as_harwell_boeing("CHA"), HERMITIAN),
        (as_harwell_boeing("CUA"), np.tril(HERMITIAN)),
        ("2,1.5-3i\r\n1.5+3i,0\r\n", HERMITIAN),
        ("2.0 + 0.0im\t1.5 - 3.0im\n1.5 + 3.0im\t0.0 + 0.0im\n", HERMITIAN),
        (saved(np.savetxt, HERMITIAN), HERMITIAN),
        (saved(np.save, COMPLEX), COMPLEX),
        (saved(sp.save_npz, sp.csc_array(COMPLEX)), COMPLEX),
        (saved(scipy.io.mmwrite, sp.csc_array(COMPLEX, dtype=complex)), COMPLEX),
        (saved(scipy.io.savemat, {"A": sp.csc_array(COMPLEX)}), COMPLEX),
        (petsc_binary(COMPLEX, scalar=">c16"), COMPLEX),
        (petsc_binary(COMPLEX, scalar=">c8"), COMPLEX),
        (as_hdf5(COMPLEX), COMPLEX),
        (as_hdf5(np.stack([COMPLEX.real, COMPLEX.imag], axis=2), complex=1), COMPLEX),
    ],
    ids=lambda _: "",
)
def test_complex_entries(load, content, expected):
    assert np.array_equal(load(content), expected)
    assert np.array_equal(load(content, "^T"), np.transpose(expected))
