"""SciPy's reader gets only what it reads rightly, and a long file reads like a short one."""

import gzip
import itertools
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdse import InputError
from pdse.base.policy import FilePolicy
from pdse.io import formats
from pdse.io.formats.matrix_market import entries, grammar
from samples import market

NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?"
LINES = {
    (True, True): rf"\d+[ \t]+\d+[ \t]+{NUMBER}",
    (True, False): r"\d+[ \t]+\d+",
    (False, True): NUMBER,
}
ROWS = [f"{at % 7 + 1} {at % 5 + 1} {at}.25" for at in range(35)]
MATRIX = np.zeros((7, 5))
MATRIX[np.arange(35) % 7, np.arange(35) % 5] = np.arange(35) + 0.25


@pytest.fixture(params=["compiled", "interpreted"])
def checker(request, monkeypatch):
    if request.param == "interpreted":
        monkeypatch.setattr(grammar, "library", lambda: None)
    elif not grammar.library():
        pytest.skip("the compiled kernel is not built")


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("market") / "input"

    def load(content):
        path.unlink(missing_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with formats.opened(str(path), "input") as contents:
            stored = contents.read()
            return stored.entries().toarray() if stored.is_sparse else stored.entries()

    return load


@pytest.fixture(params=[1, 40, FilePolicy.chunk])
def any_chunk(request, policy):
    policy(chunk=request.param)


def general(rows, count=35):
    return market("coordinate real general", "% Straße", f"7 5 {count}", *rows)


@pytest.mark.usefixtures("checker")
@pytest.mark.parametrize("kind", LINES)
def test_the_grammar_on_every_short_line(kind):
    pattern = re.compile(rf"[ \t]*({LINES[kind]})?[ \t]*")
    for start in ("", "1 2\t"):
        for characters in itertools.product("7 .-eD", repeat=5):
            line = start + "".join(characters)
            assert grammar.is_plain(f"{line}\n".encode(), *kind) == bool(pattern.fullmatch(line))


@pytest.mark.usefixtures("checker")
def test_the_grammar_sees_every_byte_of_a_chunk():
    lines = "\n".join([*ROWS, ""]).encode()
    assert grammar.is_plain(lines, True, True)
    assert not grammar.is_plain(lines[:-1], True, True)
    for at, stranger in itertools.product(range(len(lines)), b",\0\xb1"):
        assert not grammar.is_plain(lines[:at] + bytes([stranger]) + lines[at + 1 :], True, True)


def outcome(load, content):
    try:
        return load(content).tolist()
    except InputError as error:
        return str(error)


PIECES = ["", " ", "\t", "\n", " \n", "\r", "%", ".", ",", "-", "+", "e", "D", "0", "9", "e-320"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "content",
    [
        general(ROWS[:4], 4),
        market("coordinate pattern general", "3 3 3", "1 1", "2 3", "3 1"),
        market("array real general", "2 2", "1.5", "-2e3", "+.25", "4"),
    ],
    ids=["coordinate", "pattern", "array"],
)
@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.integers(1, 24), st.integers(0, 3), st.sampled_from(PIECES)), max_size=3)
)
def test_scipy_and_reading_by_words_agree(load, content, edits):
    for from_end, removed, inserted in edits:
        at = len(content) - from_end
        content = content[:at] + inserted + content[at + removed :]
    found = outcome(load, content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entries, "_by_scipy", lambda *_: None)
        assert found == outcome(load, content)


@pytest.mark.usefixtures("any_chunk")
@pytest.mark.parametrize(
    "change",
    [
        str,
        str.rstrip,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", "\r", 9),
        lambda text: text.replace("\n", "\n \n"),
        lambda text: text.replace(" 20.25", " +2.025D+01"),
        lambda text: text.replace(" 20.25", " 20.25 % measured"),
        lambda text: text + "% the end",
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
    ],
)
def test_spellings_across_chunks(load, change):
    assert np.array_equal(load(change(general(ROWS))), MATRIX)


@pytest.mark.usefixtures("any_chunk")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (general([*ROWS[:30], "8 1 1", *ROWS[31:]]), "line 34: the index 8"),
        (general([*ROWS[:30], "", "% note", "1 1.5", *ROWS[31:]]), "line 36: .* 3 numbers"),
        (general([*ROWS, "1 1 1"]), "line 39: there are more"),
        (general([*ROWS, "1,5"]), "line 39: there are more"),
        (general(ROWS[:30]), "ends at line 33 after 30 entries"),
        (general([row + "0000" for row in ROWS])[:-3], "cut short inside the number"),
        (gzip.compress(general(ROWS).encode())[:-4], "damaged or cut short"),
        (
            market("coordinate real skew-symmetric", "3 3 3", "2 1 1", "%", "3 1 1", "3 3 1"),
            "line 6: .* diagonal",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_are_placed_across_chunks(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_a_long_file_is_read_by_words_only_where_it_must(load, monkeypatch):
    values = np.random.default_rng(0).standard_normal(200_000) * 10.0 ** (np.arange(200_000) % 90)
    rows = [f"{value:.16e}" for value in values]
    by_words, sizes = entries._by_words, []

    def counted(chunk, *arguments):
        sizes.append(len(chunk))
        return by_words(chunk, *arguments)

    monkeypatch.setattr(entries, "_by_words", counted)
    for comment in ([], ["% halfway"]):
        text = market("array real general", "200000 1", *rows[:99_999], *comment, *rows[99_999:])
        assert np.array_equal(load(text)[:, 0], values)
        assert sum(sizes) <= len(comment) * len(text) / 8


def test_a_failing_archive_ends_a_long_read(load):
    text = general(ROWS * 20_000, 700_000).encode()
    with pytest.raises(InputError, match="damaged or cut short"):
        load(gzip.compress(text, 1)[:-100])
