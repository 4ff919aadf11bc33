import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hpc import InputError
from hpc.inputs.tables.rows import split_rows
from hpc.inputs.tables.table import read_table
from hpc.models.swarm.initial.files import read_start
from postprocess import open_run
from tests.launching import herdsim

NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


def columns(data):
    Path("table.csv").write_bytes(data)
    table = read_table(Path("table.csv"), ("x", "y"))
    return [table.numbers(name).tolist() for name in "xy"]


@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=2),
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
    ("text", "problem"),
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
        ("x;y\n1\u202f234;2", "line 2.*narrow non-breaking space"),
        ('x,y,note\n1,2,"a\nb"\n\n3,4,"c\n5,6,d', 'line 5: a " is not closed'),
        ('x,y,note\n1,2,"a\nb"\n\n3,z,c', 'line 5: y = "z"'),
        pytest.param("x,y\n" + "," * 10**5 + "\n" * 10**4, "line 2 has 100001", id="ragged"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(text, problem):
    with pytest.raises(InputError, match=problem):
        columns(text.encode())


@pytest.mark.parametrize(
    "text",
    [
        "site,x,y\n#1,5,1/2\n# moved,6,7\n#2a,8,9",
        'x,y,note\n5,0.5,"two\nlines"\n# at, "north\n8,9',
        "x (m) y (m) year\n5 0.5 2019\n8 9 2020",
        "Prey by x and y in 2026\n# x, y\nx;y\n5;0,5\n8;9",
        "x,y\n5,0.5\nx,y\n8,9",
        "x and y\n2026 survey\nx y\n5 0.5\n8 9",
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


PLOTS = "A,1.5,20\nB,2.25,10\nC,0.75,60\n"


def read(text, **options):
    Path("table.csv").write_text(text, "utf-8")
    table = read_table(Path("table.csv"), ("x", "y"), **options)
    return [table.numbers(name).tolist() for name in "xy"], "; ".join(table.notes)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (f"plot,x,y\n{PLOTS}Total,4.5,90", "1 row of totals or other statistics, on line 5"),
        (f"plot,x,y\n{PLOTS}GRAND TOTAL:,99,99", "line 5"),  # out of date
        (f"plot,x,y\n{PLOTS}Total,4.5", "line 5"),
        (f"plot,x,y\nAverage,1.5,30\n{PLOTS}", "line 2"),
        (f"plot,x,y\n{PLOTS}Mean,1.5,30\nStd. dev.,0.61,21.6", "2 rows .* lines 5, 6"),
        ("plot,x,y\nA,1.5,20\nB,2.25,10\nSubtotal,3.75,30\nC,0.75,60\nSum,4.5,90", "lines 4, 6"),
        ("x,y\n1.5,20\n2.25,10\n0.75,60\nSum,90", "line 5"),
        ("x;y;note\n1,5;20;\n2,25;10;\n0,75;60;\n1,50;30,00;mean", "line 5"),
        (f"plot,x,y\n,m,1/km²\n{PLOTS}", "1 row of units, on line 2"),
        (f"plot,x,y\n,-,-\n{PLOTS}", "units"),
        ("id,plot,x,y\n1,A,1.5,20\n2,B,2.25,10\n3,C,0.75,60\n4,Total,99,99", "totals"),
        (f"plot,x,y\nname,[-],(°C)\n{PLOTS}", "units"),
        ("plot x y\nm m\n" + PLOTS.replace(",", " "), "units"),
        # R's write.table: as it is, of a subset, with quote = FALSE, and with other marks
        ('"x" "y"\n"1" 1.5 20\n"2" 2.25 10\n"3" 0.75 60', "row name"),
        ('"year" "x" "y"\n"7" 1 1.5 20\n"2" 1 2.25 10\n"9" 2 0.75 60', "row name"),
        ("plot\tx\ty\n1\tA\t1.5\t20\n2\tB\t2.25\t10\n3\tC\t0.75\t60", "row name"),
        (f"x,y\n{PLOTS}Total,4.5,90", "row name.*totals"),
        ('"x";"y"\n"1";1,5;20\n"2";2,25;10\n"3";0,75;60', "row name"),
        # and write.csv
        ('"","x","y"\n"1",1.5,20\n"2",2.25,10\n"3",0.75,60', "^$"),
        ("x,y\n1.5,20,\n2.25,10,\n0.75,60,", "^$"),
    ],
)
def test_what_is_no_observation_is_passed_over_with_a_note(text, note):
    values, notes = read(text)
    assert values == [[1.5, 2.25, 0.75], [20, 10, 60]]
    assert re.search(note, notes)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (f"plot,x,y\n{PLOTS}Total of all plots,4.5,90", 5),
        (f"plot,x,y\n{PLOTS}合計,4.5,90", 5),
        (f"plot,x,y\n{PLOTS}Moyenne,1.5,30", 5),
        (f"plot,x,y\n{PLOTS}\n,4.5,90", 6),
        (f"plot,x,y\n,4.5,90\n{PLOTS}", 2),
        (f"plot,x,y\n{PLOTS}Mean,1.5,30\nSD,0.61,21.6", 6),
        (f"plot,x,y\n{PLOTS}Mean,1.5,30\nn,3,3", 6),
        (f"plot,x,y\n{PLOTS}Max,2.25,60\nMin,0.75,10", 5),
        ("plot,x,y\nA,1.5,20\nB,2.25,10\nSubtotal,3.75,30\nC,0.75,60\n,4.5,90", 6),
        ("x,y\n1.5,20\n2.25,10\n0.75,60\n4.5,90", 5),
        ("x,y,cover\n1,5,good\n2,7,poor\n3,4,average", 4),
        ("plot,x,y\nTotal Wood,1,5\nSummer,2,7\nMean Fell,3,4", 2),
    ],
)
def test_a_row_that_may_be_a_statistic_is_refused_with_its_line(text, line):
    with pytest.raises(InputError, match=f"line {line} may be a total"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "plot,x,y\nN,1,5\nSE,2,7\nSummer,3,4",
        "plot,x,y\nSD-1,1,5\ncount 2,2,7\nmax_3,3,4",
        "x,y,cover\n1,5,good\n2,7,average\n3,4,poor",
        "method,x,y\nsum,1,5\nsum,2,7\nsum,3,4",
    ],
)
def test_a_word_for_a_statistic_may_be_a_name(text):
    assert read(text) == ([[1, 2, 3], [5, 7, 4]], "")


@pytest.mark.parametrize(
    "rows",
    [
        [(1, 2), (2, 4), (3, 6), (4, 8)],
        [(4, 0), (0, 0), (0, 4), (4, 4)],
        [(3, 3), (-1, 2), (-2, -1), (1, -2), (2, 1), (3, 3)],
    ],
)
def test_even_steps_and_vertices_are_no_total(rows):
    text = "x,y\n" + "\n".join(f"{x},{y}" for x, y in rows)
    assert read(text) == (np.transpose(rows).tolist(), "")


def test_numbers_keep_every_bit():
    random = np.random.default_rng(0)
    values = random.normal(size=(2, 2000)) * 10.0 ** random.integers(-3, 3, 2000)
    text = "x,y\n" + "\n".join(f"{x!r},{y!r}" for x, y in values.T.tolist())
    assert read(text)[0] == values.tolist()


@given(
    rows=st.lists(st.lists(st.text('a1 ;"', max_size=3), min_size=1, max_size=6), max_size=8),
    delimiter=st.sampled_from(",;\t"),
)
@example(rows=[["   "], ["", ""], ["", ""], [""] * 11 + ["  "]], delimiter=",")
def test_rows_of_any_lengths_are_read_as_the_csv_module_wrote_them(rows, delimiter):
    csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(rows)
    found = split_rows(Path("t.csv"), text.getvalue().split("\n"), 0, delimiter)
    expected = [[cell.strip() for cell in row] for row in [*rows, [""]]]
    assert found == dict(enumerate(expected, 1))


@given(
    seed=st.integers(0, 10**6),
    sizes=st.lists(st.integers(3, 9), min_size=1, max_size=3),
    kind=st.sampled_from(
        [("", np.sum), ("Sum", np.sum), ("alle", np.sum), ("Mean", np.mean), ("site mean", np.mean)]
    ),
    digits=st.integers(2, 5),
)
def test_a_groups_total_is_never_data_though_its_cells_are_rounded(seed, sizes, kind, digits):
    (label, statistic), random = kind, np.random.default_rng(seed)
    groups = [random.uniform(1, 2, (size, 2)) for size in sizes]
    lines = ["plot,x,y"]
    for group in groups:
        lines += [
            f"P{len(lines) + i},{x:.{digits}f},{y:.{digits}f}" for i, (x, y) in enumerate(group)
        ]
        lines += [",".join([label, *(f"{v:.{digits}f}" for v in statistic(group, axis=0))])]
    if label in ("Sum", "Mean"):
        assert read("\n".join(lines))[0] == np.concatenate(groups).round(digits).T.tolist()
    else:
        with pytest.raises(InputError, match=f"line {sizes[0] + 2} may be a total"):
            read("\n".join(lines))


def test_a_last_column_without_a_header_is_no_reason_to_shift():
    for text in ("x,y\n1.5,20,2019\n2.5,10,2020", "plot,x,y\nA,1.5,20,7\nB,2.5,10,8"):
        with pytest.raises(InputError, match=r"line 2: \d values under.*row name"):
            read(text)


def test_incomplete_rows_are_counted():
    text = "x,y,note\n1,NA,\n2,5,NA\n,3,\n#N/A,1,\nnan,2,\n4,9,"
    assert read(text, skip_incomplete=True) == (
        [[2, 4], [5, 9]],
        "4 rows with a missing value, on lines 2, 4, 5, 6",
    )
    with pytest.raises(InputError, match="no rows under its header but 1 row with a missing"):
        read("x,y\n1,NA", skip_incomplete=True)
    with pytest.raises(InputError, match=r'line 2: x = "1\.\.5"'):
        read("x,y\n1..5,2..5\n1,2", skip_incomplete=True)


@pytest.mark.parametrize(
    "row", ["prey,NA,1", "prey,,", "prey,-,-", "prey,n/a,n/a", "predator,m,m", "prey,max,1", ",1,7"]
)
def test_a_particle_without_a_position_is_refused(row):
    Path("start.csv").write_text(f"species,x,y\n{row}\nprey,1,2\nprey,3,5")
    with pytest.raises(InputError, match="line 2"):
        read_start(Path("start.csv"), False)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_swarms_total_is_passed_over_by_one_rank_and_no_particle_with_it():
    rows = "species,x,y\n,m,m\nprey,1,2\nprey,3,5\npredator,4,7\nTotal,8,14\n"
    Path("start.csv").write_text(rows)
    Path("case.toml").write_text('model = "swarm"\ninitial.file = "start.csv"\ntime.end = 0')
    said = herdsim("run", "case.toml", ranks=2).stderr
    assert said.count("of units, on line 2") == said.count("statistics, on line 6") == 1
    with open_run("case.h5") as run:
        assert run.frame("prey").tolist() == [[1, 2], [3, 5]]
        assert run.frame("predator").tolist() == [[4, 7]]


def test_a_row_that_is_commented_out_is_told_from_one_with_a_number():
    Path("table.csv").write_text("id,x..m.,y\n1,5,6\n#2,0,0\n3,7,8")
    table = read_table(Path("table.csv"), ("x", "y"))
    assert table.numbers("x").tolist() == [5, 7] and "line 3" in table.warnings()[0]
    assert columns(b"id,x,y\n#1,5,6\n# 2,7,8\n#3,9,1")[0] == [5, 7, 9]
