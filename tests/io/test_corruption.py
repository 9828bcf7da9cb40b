"""Whatever happens to a file, reading it gives a matrix or an InputError."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdse
from helpers import caveats_allowed, from_petsc
from programs import PROGRAMS, saved_by
from samples import GENERAL, WRITERS

OURS = [
    "market coordinate",
    "market array",
    "harwell-boeing",
    "text",
    "petsc",
    "petsc 64-bit single",
    "npy",
]
INSERTS = [
    b"",
    b"\n",
    b" ",
    b",",
    b"-",
    b"0",
    b"99999999999",
    b"e",
    b".",
    b"%",
    b"\0",
    b"\xff\xff\xff\xff",
    b"\x7f",
]
places = st.floats(0, 1)
EDITS = st.lists(
    st.tuples(places, st.integers(0, 4), st.sampled_from(INSERTS) | st.binary(max_size=2)),
    min_size=1,
    max_size=3,
)
# Those that can tell that entries are missing.
WITH_LENGTHS = [
    name
    for name in PROGRAMS
    if name.startswith(("mfem", "octave", "jld2", "matlab", "zip", "suite", "har", "npz", "petsc"))
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("corrupt") / "input"


def outcome(path, content, suffix=""):
    path.unlink(missing_ok=True)
    path.write_bytes(content)
    try:
        with caveats_allowed():
            matrix = pdse.read_matrix(f"{path}{suffix}")
    except pdse.InputError as error:
        return str(error)
    if not hasattr(matrix, "getSize"):  # an inserted i has made it complex
        return np.broadcast_to(np.nan, matrix.shape)
    shape = matrix.getSize()
    whole = from_petsc(matrix).toarray() if max(shape) < 100 else np.broadcast_to(np.nan, shape)
    matrix.destroy()
    return whole


def assert_survives(path, edits, content, suffix=""):
    content = bytearray(content)
    for place, removed, inserted in edits:
        at = int(place * len(content))
        content[at : at + removed] = inserted
    result = outcome(path, content, suffix)
    assert result.startswith(str(path)) if isinstance(result, str) else result.ndim == 2


@pytest.mark.parametrize("name", OURS)
@settings(max_examples=100)
@given(EDITS)
def test_corrupted(path, name, edits):
    assert_survives(path, edits, WRITERS[name](GENERAL))


@pytest.mark.parametrize("program", PROGRAMS)
@given(EDITS)
def test_corrupted_as_other_programs_save_it(path, program, edits):
    assert_survives(path, edits, *saved_by(program, GENERAL))


@pytest.mark.parametrize("program", WITH_LENGTHS)
@given(places)
def test_cut_as_other_programs_save_it(path, program, place):
    content, suffix = saved_by(program, GENERAL + 0.1)
    result = outcome(path, content[: int(place * len(content))], suffix)
    assert isinstance(result, str) or np.allclose(result, GENERAL + 0.1, rtol=1e-14, atol=0)


@pytest.mark.parametrize("name", sorted(set(OURS) - {"text"}))
@pytest.mark.slow
def test_cut_at_every_byte(path, name):
    """Text has no header, so it cannot tell that whole rows are missing."""
    content = WRITERS[name](GENERAL + 0.1)
    whole = outcome(path, content)
    for length in range(len(content)):
        result = outcome(path, content[:length])
        assert isinstance(result, str) or np.array_equal(result, whole), length
