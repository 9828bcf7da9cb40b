"""A table with one sensible reading is read that way, and one with two is refused with both."""

import csv
import io
from datetime import datetime, timedelta

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from helpers import summary_of
from pdse import InputError
from pdse.cli import problem_file
from pdse.io import formats
from pdse.io.formats.file import Use

SAMPLES = Use(span=(0, 1), widths=(2, 3, 5))
TWO_BY_TWO = [[1.5, 2.5], [3.5, 4.5]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "input"

    def read(content, use=None, way=None):
        """The matrix, and what was said to be left out."""
        path.unlink(missing_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with formats.opened(str(path), "input", way, use) as contents:
            stored = contents.read()
            return stored.entries().tolist(), " ".join(stored.doubts)

    return read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,note,b\n1.5,inlet,2.5\n3.5,,4.5\n", TWO_BY_TWO),
        ("name,a,b\n,-,-\ninlet,1.5,2.5\nwall,3.5,4.5\n", TWO_BY_TWO),
        ("1.5,2.5,inlet\n3.5,4.5\n", TWO_BY_TWO),
        ("a;b\n1,5-;2,5\n3,5;1.004,5-\n", [[-1.5, 2.5], [3.5, -1004.5]]),
        ("a,b\n\uff11\uff0e\uff15,2.5\n3.5,4.5\n", TWO_BY_TWO),
        ("a,b,name\n1.5,2.5,x\n3.5,4.5,y\n", TWO_BY_TWO),
        ("name,a,b\nflow,1.5,2.5\n#3 pump,3.5,4.5\n", TWO_BY_TWO),
        ("name,a,b\n#1,1.5,2.5\n#2,3.5,4.5\n", TWO_BY_TWO),
        ("name,a,b\nvalve % open,1.5,2.5\nflow,3.5,4.5\n", TWO_BY_TWO),
        ("valve % open,1.5,2.5\nflow,3.5,4.5\n", TWO_BY_TWO),
        ('name,a,b\nflow,1.5,2.5\n"% open",3.5,4.5\n', TWO_BY_TWO),
        ("a,b\n1.5,2.5\n# 7.5,8.5\n%9,10\n3.5,4.5\n", TWO_BY_TWO),
        ('"Load\n[kN]","Lift, up"\n1.5,2.5\n3.5,4.5\n', TWO_BY_TWO),
        ("sep=;\nRun;7\n\na;b\n-;kN\n1,5;2,5;\n3,5;4,5;\n;;\n", TWO_BY_TWO),
        ("```\n1.5 2.5;\n3.5 4.5;\n```\n", TWO_BY_TWO),
        ("inlet\t\t1.5\t2.5\nlong outlet\t\t3.5\t4.5\n", TWO_BY_TWO),
        ("in\t\t1.5\t2.5\noutlet\t3.5\t4.5\n", TWO_BY_TWO),
        ("a;b\n1.250,5;2\n3,5;4\n", [[1250.5, 2], [3.5, 4]]),
        ('a,b\n"1,250.5",2\n3.5,4\n', [[1250.5, 2], [3.5, 4]]),
        ("a;b\n1\xa0250,5;2\n3,5;4\n", [[1250.5, 2], [3.5, 4]]),
        ("a;b\n1\xa0250,5;2\n3,5;4\n".encode("cp1252"), [[1250.5, 2], [3.5, 4]]),
        ("a;b\n1'250.5;2\n3.5;4\n", [[1250.5, 2], [3.5, 4]]),
        ("1\u202f250\n3\n", [[1250], [3]]),
        ("1 500,5\t2 500,5\n3 500,5\t4,5\n", [[1500.5, 2500.5], [3500.5, 4.5]]),
        ("a;b\n2.500;1.250.000\n14.000;0\n", [[2500, 1250000], [14000, 0]]),
        ("a;b\n2,500;125\n14,000;0\n", [[2.5, 125], [14, 0]]),
        ("2.500 125\n14.000 0\n", [[2.5, 125], [14, 0]]),
        ("Kraft\n1,5\n2\n0,05\n", [[1.5], [2], [0.05]]),
        (f"0 2\n0 {1.5:.14e}\n1 {2.5:.14e}\n2 {3.5:.14e}\n", [[1.5], [2.5], [3.5]]),
        ("0,0\n0,0.1\n", [[0, 0], [0, 0.1]]),
        ("1 2 3\n4 5 6\n7 8 10\n", [[1, 2, 3], [4, 5, 6], [7, 8, 10]]),
        ("t,a\n0,1.5\n1,2.5\n2,3.5\n", [[0, 1.5], [1, 2.5], [2, 3.5]]),
    ],
)
def test_one_reading(read, content, expected):
    assert read(content) == (expected, "")


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("node,side,a,b\n1,left,1.5,2.5\n2,right,3.5,4.5\n", "column 1 numbers the rows"),
        ("# node a b\n7 1.5 2.5\n3 3.5 4.5\n", "column 1 numbers the rows"),
        ("node,a,b\n1,1.5,2.5\n2,3.5,4.5\nTotal,5,7\n", "line 4 holds the columns' totals"),
        ("a,b,Sum\n1.5,2.5,4\n3.5,4.5,8\n", "column 3 holds the rows' totals"),
        ("t,a,b\n00:00:00,1.5,2.5\n00:00:01,3.5,4.5\n", "column 1 holds times"),
    ],
)
def test_numbers_that_are_left_out_are_named(read, content, note):
    matrix, said = read(content)
    assert matrix == TWO_BY_TWO
    assert note in said


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,heater,fan\n0,,1.5\n1,,2.5\n", r"column 2 \(heater\) .* missing, or it is no part"),
        ("t,heater,fan\n0,1.5,\n1,2.5,\n", r"column 3 \(fan\) .* missing"),
        ("a,b\nNA,1.5\nNA,2.5\n", r"column 1 \(a\) .* missing"),
        ("#DIV/0!,1.5\n#DIV/0!,2.5\n", "column 1 .* missing"),
        ("a,b\n1.5 kN,1\n2.5 kN,2\n", "column 1 .* may stand for one, or be a label"),
        ("a,b\n1.5,50%\n2.5,60%\n", "column 2 .* may stand for one"),
        ("a,valve\n1.5,TRUE\n2.5,FALSE\n", "column 2 .* may stand for one"),
        ("a,b\nx,1.5\ny,2.5\n3,4.5\n", "line 4 has '3' in column 1"),
        ("name,a,b\nflow,1.5,2.5\n% open,3.5,4.5\n", "line 3 .* a comment, or a row"),
        ("name,a,b\n#flow,1.5,2.5\nopen,3.5,4.5\n", "line 2 .* a comment, or a row"),
        ("name,a,b\nflow,,\nopen,3.5,4.5\n", "line 2 .* a header, or a row"),
        ("left pump 1.5 2.5\nfan 3 4\nlid 5 6\n", "line 1 .* a header, or a row"),
        ("NA,1.5,NA\n3.5,4.5,1\n", "line 1 .* a header, or a row"),
        ("load\nabout 1.5\n2.5\n3.5\n", "line 2 .* a header, or a row"),
        ("Kraft;Last\n2.500;125\n14.000;0\n", "'2.500' is ambiguous: 2.500, or 2500"),
        ("Kraft\tLast\n2.500\t1.125\n", "'2.500' is ambiguous"),
        ("2.500\n14.000\n", "'2.500' is ambiguous"),
        ("1 500,5\n2 250,5\n", "one number with a space .* or several"),
        ("1,2\n3,4\n5\n", "two columns, or be a decimal comma"),
        ("0\n1.5\n2.5\n", "line 1 .* a row, or a header"),
        ("Region,2020,2021\nNorth,5,7\nSouth,3,1\n", "line 1 .* a row, or a header"),
        ("Node 7 1.5\nNode 3 2.5\nNode 5 0.5\n", "column 2 .* data, or number the rows"),
        ("Knoten,u\n1,1.5\n2,2.5\n3,0.5\n", "column 1 .* data, or number the rows"),
        ("a,1.5,2\nb,2.5,-3\nall,4,-1\n", "line 3 .* a row, or the columns' totals"),
        ("1.5\t\t\n\t3.5\t\n\t\t6.5\n", "Fill"),
        ("a,b\n1.5,2\nc,d\n3,4\n", "line 3: 'c' is not"),
    ],
)
def test_two_readings_or_none(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_shape_that_is_needed_settles_a_doubt(read):
    for length, expected in ((2, [[1.5], [2.5]]), (3, [[0], [1.5], [2.5]])):
        assert read("0\n1.5\n2.5\n", Use(thin_axis=1, length=length)) == (expected, "")
    square = [[1, 2, 0.5], [2, 3, 1.5], [3, 1, 2.5]]
    assert read("1 2 0.5\n2 3 1.5\n3 1 2.5\n", Use(is_square=True)) == (square, "")
    numbered = "0,0.0,1.5\n1,0.5,2.5\n2,1.0,0.5\n"
    assert read(numbered, Use(span=(0, 1), widths=(2,)))[0] == [[0, 1.5], [0.5, 2.5], [1, 0.5]]


@pytest.mark.parametrize(
    "times",
    [
        ("0", "1"),
        ("00:00:00", "00:00:01"),
        ("08:30:00", "08:30:01"),
        ("23:59:59.5", "00:00:00.5"),
        ("11:59:59 AM", "12:00:00 PM"),
        ("0 sec", "1 sec"),
        ("0 s", "1000 ms"),
        ("0 days 00:00:00", "0 days 00:00:01"),
        ("2024-01-31T23:59:59", "2024-02-01T00:00:00"),
        ("2024-03-31 01:59:59+01:00", "2024-03-31 03:00:00+02:00"),
        ("2024-01-02,10:00:00", "2024-01-02,10:00:01"),
        ("02.01.2024 23:59:59", "03.01.2024 00:00:00"),
        ("1/31/2024 23:59:59", "2/1/2024 00:00:00"),
        ("02-Jan-2024 10:00:00", "02-Jan-2024 10:00:01"),
    ],
)
def test_times(read, times):
    header = "date," * ("," in times[0]) + "t,heater,fan"
    content = f"{header}\n{times[0]},0,0.25\n{times[1]},2.5,0.5\n"
    assert read(content, SAMPLES) == ([[0, 0, 0.25], [1, 2.5, 0.5]], "")


@pytest.mark.parametrize(
    "content",
    [
        ",t,s\n0,0.0,1.5\n1,0.25,0.75\n2,0.5,2.5\n3,1.0,0.5\n",
        '"","time [s]","s"\n"1",0,1.5\n"2",0.25,0.75\n"3",0.5,2.5\n"4",1,0.5\n',
        "s,t\n1.5,0\n0.75,0.25\n2.5,0.5\n0.5,1\n",
        "x,T\n0,1.5\n0.25,0.75\n0.5,2.5\n1,0.5\n",
        ",s\n0.0,1.5\n0.25,0.75\n0.5,2.5\n1.0,0.5\n",
        "0,1.5\n0.25,0.75\n0.5,2.5\n1,0.5\n",
    ],
)
def test_the_column_of_times_is_found(read, content):
    assert read(content, SAMPLES) == ([[0, 1.5], [0.25, 0.75], [0.5, 2.5], [1, 0.5]], "")


def test_a_span_that_counts_from_midnight(read):
    content = "08:00:00,1.5\n09:00:00,2.5\n"
    assert read(content, Use(span=(28800, 30000)))[0] == [[28800, 1.5], [32400, 2.5]]


@pytest.mark.parametrize(
    ("content", "span", "message"),
    [
        (",a,b\n0,0.5,1\n1,0.25,2\n2,3,1\n", (0, 1), "the times, or only number the rows"),
        ("0,0.0,1.5\n1,0.5,2.5\n2,1.0,0.5\n", (0, 1), "in the first column, or in the second"),
        ("t,a\n0 min,1\n5 min,2\n", (0, 5), "in that unit, or in seconds"),
        ("t,a\n00:00,1\n00:30,2\n", (0, 30), "hours and minutes, or minutes and seconds"),
        ("t,a\n00:00:05,1\n00:00:09,2\n", (0, 9), "t = 0, or t = 5"),
        ("t,a\n01/02/2024,1\n01/03/2024,2\n", (0, 9), "the day may come first, or the month"),
    ],
)
def test_times_with_two_readings(read, content, span, message):
    with pytest.raises(InputError, match=message):
        read(content, Use(span=span, widths=(2, 3)))


def test_signals_as_pandas_saves_them_from_a_problem_file_in_capitals(tmp_path):
    (tmp_path / "one").write_text("1\n")
    (tmp_path / "s.csv").write_text(",t,s\n0,0.0,1.5\n1,0.25,0.75\n2,0.5,2.5\n3,1.0,0.5\n")
    (path := tmp_path / "p.toml").write_text(
        'lyapunov = true\nA = "one*0"\nsource = "one"\nsource_samples = ["s.csv", "Linear"]\n'
        't_span = [0, 1]\nkrylov = "AUTO"\nmax_iterations = "30"\n',
        encoding="utf-16",
    )
    assert problem_file.read(str(path), "solve")["krylov"] == "auto"
    assert summary_of("solve", path)["norm"] == pytest.approx([1.4375])


def test_a_problem_file_pasted_from_a_web_page(tmp_path):
    text = "```toml\nrtol\xa0=\xa01e-3  # it's loose\n\xa0A = \"/my\xa0A\"\nB = '/my\xa0B'\n```\n"
    (path := tmp_path / "p.toml").write_text(text, encoding="utf-8")
    flags = problem_file.read(str(path), "solve")
    assert (flags["rtol"], flags["A"], flags["B"]) == (1e-3, "/my\xa0A", "/my\xa0B")


STYLES = {  # the separator of cells, the decimal mark, and that of thousands
    "plain": (",", ".", ""),
    "english": (",", ".", ","),
    "german": (";", ",", "."),
    "french": (";", ",", "\xa0"),
    "swiss": (";", ".", "'"),
    "tabs": ("\t", ".", ""),
    "german tabs": ("\t", ",", "."),
    "blanks": (" ", ".", ""),
}
LABELS = ["inlet", "Pump #1", "valve % open", "Düse 3", "a, b", 'the 5" pipe', "x1", "e", "温度"]


@st.composite
def sheets(draw, first_column=None):
    """A table's bytes, and its numbers."""
    rows, width = draw(st.integers(2, 7)), draw(st.integers(1, 4))
    numbers = st.builds(lambda a, b: a / 10**b, st.integers(-(10**7), 10**7), st.integers(0, 4))
    matrix = [[draw(numbers) for _ in range(width)] for _ in range(rows)]
    separator, point, group = STYLES[draw(st.sampled_from(list(STYLES)))]
    marks = str.maketrans({".": point, ",": group})
    cells = [[f"{x:,.15g}".translate(marks) for x in row] for row in matrix]
    header = [f"load {at}" if separator != " " else f"u{at}" for at in range(width)]

    def insert(at, title, column):
        for row, cell in zip([header, *cells], [title, *column], strict=True):
            row.insert(at, cell)

    if draw(st.booleans()):
        labels = [draw(st.sampled_from(LABELS)) for _ in range(rows)]
        insert(draw(st.integers(0, width)), "name", labels)
    if first_column:
        insert(0, "t", first_column[:rows])
    if has_index := draw(st.booleans()):
        insert(
            0,
            draw(st.sampled_from(["", "node"])) or "id" * (separator == " "),
            map(str, range(rows)),
        )
    above = [header] if has_index or first_column or draw(st.booleans()) else []
    if above and separator != " " and draw(st.booleans()):
        above = [["Loads of run 7"], [], *above]
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=ending).writerows(
        above + cells
    )
    return text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))), matrix


def read_unless_ambiguous(read, content, use):
    try:
        return read(content, use)[0]
    except InputError as error:
        if "is ambiguous" not in str(error):
            raise
    return assume(False)


@given(sheets())
@settings(max_examples=400)
def test_random_tables_read_back(read, sheet):
    content, matrix = sheet
    assert read_unless_ambiguous(read, content, Use(thin_axis=1, length=len(matrix))) == matrix


@given(sheets())
@settings(max_examples=300)
@pytest.mark.slow
def test_a_table_with_a_number_that_shows_its_marks_is_never_ambiguous(read, sheet):
    content, matrix = sheet
    assume(len(matrix[0]) > 1 and round(matrix[-1][0], 3) != matrix[-1][0])
    assert read(content, Use(thin_axis=1, length=len(matrix)))[0] == matrix


SECONDS = [0, 1, 5, 60, 3600, 3601, 40_000]
CLOCKS = [
    [(datetime(2024, 1, 31, hour) + timedelta(seconds=s)).strftime(form) for s in SECONDS]
    for hour, form in [
        (0, "%H:%M:%S"),
        (20, "%H:%M:%S"),
        (20, "%Y-%m-%dT%H:%M:%S"),
        (20, "%d.%m.%Y %H:%M:%S"),
        (20, "%m/%d/%Y %I:%M:%S %p"),
    ]
] + [list(map(str, SECONDS)), [f"{s} sec" for s in SECONDS]]


@given(st.sampled_from(CLOCKS).flatmap(sheets))
@settings(max_examples=300)
def test_random_signals_read_back(read, sheet):
    content, matrix = sheet
    expected = [[t, *row] for t, row in zip(SECONDS, matrix, strict=False)]
    assert read_unless_ambiguous(read, content, SAMPLES) == expected


@pytest.mark.parametrize(
    "content",
    [
        "Elapsed (s),T (C)\n0,20.5\n1.5,21.5\n",
        "T,time\n20.5,0\n21.5,1.5\n",
        "T_wall,t [s]\n20.5,0\n21.5,1.5\n",
        "x,T\n0,20.5\n1.5,21.5\n",
        "t,v\n-,-\n0,20.5\n1.5,21.5\n",
        ",t,v\n0,0,20.5\n0,1.5,21.5\n",
        "t,v\n00:00.0,20.5\n00:01.5,21.5\n",
        '"TIMESTAMP","RECORD","v"\n"2024-03-01 10:00:00",7,20.5\n"2024-03-01 10:00:01.5",8,21.5\n',
    ],
)
def test_which_column_is_the_time(read, content):
    assert read(content, SAMPLES)[0] == [[0, 20.5], [1.5, 21.5]]


@pytest.mark.parametrize(
    ("content", "span", "doubt"),
    [
        ("Date,t,v\n2024-03-01,0,5\n2024-03-01,1,6\n", 1, "so does another"),
        ("t,n,v\n0,4,1.5\n0.5,5,2.5\n1,6,0.5\n", 1, "a signal, or count the rows"),
        ("t,v\n00:01,1\n00:30,2\n01:00,3\n", 60, "hours and minutes, or"),
        ("t,v\n24/03/01,1\n24/03/02,2\n", 86400, "the month or year"),
        ('t\n1.5\n""\n3.5\n', 1, "line 3"),
    ],
)
def test_samples_with_two_readings(read, content, span, doubt):
    with pytest.raises(InputError, match=doubt):
        read(content, Use(span=(0, span), widths=(2, 3)))


@pytest.mark.parametrize(
    "content",
    [
        ",load\n0,1.5\n1,2.5\n0,3.5\n",
        ",node,load\n0,1,1.5\n1,2,2.5\n2,3,3.5\n",
        '"","id","load"\n"1",101,1.5\n"2",102,2.5\n"3",103,3.5\n',
    ],
)
def test_every_index_is_left_out(read, content):
    matrix, notes = read(content)
    assert matrix == [[1.5], [2.5], [3.5]]
    assert "column 1 numbers the rows" in notes
