"""Whatever happens to a file, reading it gives a matrix or an InputError."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdse
from helpers import caveats_allowed, from_petsc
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
    shape = matrix.getSize()
    whole = from_petsc(matrix).toarray() if max(shape) < 100 else np.broadcast_to(np.nan, shape)
    matrix.destroy()
    return whole


@pytest.mark.parametrize("name", OURS)
@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(places, st.integers(0, 4), st.sampled_from(INSERTS) | st.binary(max_size=2)),
        min_size=1,
        max_size=3,
    )
)
def test_corrupted(path, name, edits):
    content = bytearray(WRITERS[name](GENERAL))
    for place, removed, inserted in edits:
        at = int(place * len(content))
        content[at : at + removed] = inserted
    result = outcome(path, content)
    assert result.startswith(str(path)) if isinstance(result, str) else result.ndim == 2


@pytest.mark.parametrize("name", sorted(set(OURS) - {"text"}))
@pytest.mark.slow
def test_cut_at_every_byte(path, name):
    """Text has no header, so it cannot tell that whole rows are missing."""
    content = WRITERS[name](GENERAL + 0.1)
    whole = outcome(path, content)
    for length in range(len(content)):
        result = outcome(path, content[:length])
        assert isinstance(result, str) or np.array_equal(result, whole), length
