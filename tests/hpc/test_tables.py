from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc import InputError
from hpc.inputs.table import read_table

NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


def columns(data):
    Path("table.csv").write_bytes(data)
    table = read_table(Path("table.csv"), ("x", "y"))
    return [table.numbers(name).tolist() for name in "xy"]


@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=5),
    marks=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("  ", "."), (", ", ".")]
    ),
    header=st.sampled_from([("x", "y", "note"), ("X", '"Y"', "Größe"), ("x(m)", "y[m]", "note")]),
    above=st.sampled_from(["", "Survey, 2026\n\n", "sep=;\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_table_is_read_however_it_was_saved(rows, marks, header, above, line_end, encoding):
    delimiter, decimal = marks
    lines = [
        header,
        *([f"{value:.17e}".replace(".", decimal) for value in row] + ["é"] for row in rows),
    ]
    text = above + line_end.join(delimiter.join(line) for line in lines)
    assert columns(text.encode(encoding)) == [list(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no column x, y"),
        ("x,z\n1,2", "no column y"),
        ("x,y\n", "no rows"),
        ("x,y,X\n1,2,3", "two columns x"),
        ("x,y\n1,5,2,5", "line 2: 4 values under 2 columns.*semicolons"),
        ("x,y\n\n1", "line 3: 1 values"),
        ("x,y\n1,", 'line 2: y = "" must be a finite number'),
        ("x,y\n1,1e999", "finite"),
        ('x,y,site\n1,2,north\n3,4,"\n5,6,"', 'line 3: a " is not closed'),
        ("# columns: x y year\n1 2 2019", "line 2: 3 values under 4"),
        ("x;y;depth\n950;1.050;0,5", "line 2.*ambiguous"),
        ("x,y\n#1,2\n#DIV/0!,2\n1,2", 'line 3: x = "#DIV/0!"'),
        ("x,y\n# note\n#N/A,2\n1,2", 'line 3: x = "#N/A"'),
        ('x,y\n"1,234",2', "line 2.*ambiguous"),
        ("x;y\n1,5;2\n1.234;3", "line 3.*ambiguous"),
        ("x;y\n1.234,5;2", "no thousands separator"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(text, complaint):
    with pytest.raises(InputError, match=complaint):
        columns(text.encode())


@pytest.mark.parametrize(
    "text",
    [
        "site,x,y\n#1,5,1/2\n# moved,6,7\n#2a,8,9",
        'x,y,note\n5,0.5,"two\nlines"\n# at, "north\n8,9',
        "x (m) y (m) year\n5 0.5 2019\n8 9 2020",
        "Prey by x and y in 2026\n# x, y\nx;y\n5;0,5\n8;9",
        "x,y\n5,0.5\nx,y\n8,9",
    ],
)
def test_no_row_is_lost_and_no_column_moved(text):
    assert columns(text.encode()) == [[5, 8], [0.5, 9]]


@given(st.text('xy,;" \n1.e#\0', max_size=30))
def test_any_text_is_read_or_refused(text):
    try:
        x, y = columns(f"x,y\n{text}".encode())
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert len(x) == len(y) > 0
