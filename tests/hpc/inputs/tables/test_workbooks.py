"""Tables in .xlsx files."""

import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlsxwriter

import hpc
from hpc import InputError
from postprocess import fit_habitat, open_sweep

COLUMNS = ["boundary", "interior", "distance"]
ROWS = [[1.5, 1.523, 0.1], [1.9, 1.934, 0.1], [1.7, 1.729, 0.1], [1.2, 1.21, 0.1]]
EXPECTED = fit_habitat(*np.transpose(ROWS))


def workbook(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save("table.xlsx")
    return "table.xlsx"


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": [COLUMNS, *ROWS]},
        {"data": [["Transects, 2020"], [], [None, *COLUMNS], *([None, *row] for row in ROWS)]},
        {"data": [[*COLUMNS, "note"], *([*row, 'wet;\n"1,5" m\tdeep'] for row in ROWS)]},
        {"data": [COLUMNS, *([f"{value}" for value in row] for row in ROWS), [1.4, None, 0.1]]},
        {"data": [[*COLUMNS, "ratio"], *([*row, "=A2/B2"] for row in ROWS), [1.4, "#N/A", 0.1]]},
        {"notes": [["See the next sheet"]], "empty": [], "data": [COLUMNS, *ROWS]},
        {"old": [COLUMNS, ROWS[0]], "data": [COLUMNS, *ROWS], "hidden": ["old"]},
        {"data": [["site", *COLUMNS], *(["a", *row] for row in ROWS), ["Total", 6.3, 6.396, 0.4]]},
    ],
)
def test_observations_may_be_a_workbook(sheets):
    assert fit_habitat(workbook(**sheets)) == EXPECTED


@pytest.mark.parametrize(
    ("sheets", "problem"),
    [
        (
            {"a": [COLUMNS, *ROWS], "b": [COLUMNS, *ROWS]},
            "several sheets that could be meant: a, b",
        ),
        ({"a": [COLUMNS, *ROWS, [1.4, "=A6+0.01", 0.1]]}, "line 6: interior.*no saved result"),
        ({"a": [COLUMNS, *ROWS, ["=A5", "=B5", "=C5"]]}, "line 6: boundary.*no saved result"),
        ({"a": [COLUMNS, *ROWS, [1.4, "#DIV/0!", 0.1]]}, 'line 6: interior = "#DIV/0!"'),
        ({"a": [COLUMNS, *ROWS, [1, 1, 0.1], [1, True, 0.1]]}, 'line 7: interior = "True"'),
        ({"a": [COLUMNS[:2], [1, 2]]}, "no column distance"),
    ],
)
def test_a_workbook_in_doubt_is_refused(sheets, problem):
    with pytest.raises(InputError, match=problem):
        fit_habitat(workbook(**sheets))


def rewritten(path, pattern, replacement):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile("new.xlsx", "w") as new:
        for part in old.namelist():
            new.writestr(part, re.sub(pattern, replacement, old.read(part)))
    return "new.xlsx"


@pytest.mark.parametrize("extent", [b"A1", b"A1:B3", b"B2:C4", b"A1:XFD1048576"])
def test_a_stale_extent_loses_no_cell(extent):
    path = workbook(a=[COLUMNS, *ROWS])
    assert fit_habitat(rewritten(path, rb'(?<=<dimension ref=")[^"]+', extent)) == EXPECTED


def with_formula(mode="auto", **stored):
    """The last interior density is a formula."""
    with xlsxwriter.Workbook("table.xlsx") as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        for number, row in enumerate([COLUMNS, *ROWS]):
            sheet.write_row(number, 0, row)
        sheet.write_formula("B5", "=A5+0.01", **stored)
    return "table.xlsx"


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_the_zero_that_xlsxwriter_stores_is_no_result(mode):
    with pytest.raises(InputError, match=r"line 5: interior.*no saved result"):
        fit_habitat(with_formula(mode))
    assert fit_habitat(with_formula(mode, value=1.21)) == EXPECTED


def test_a_zero_that_was_calculated_is_a_result():
    path = rewritten(with_formula(), b' fullCalcOnLoad="1"', b"")  # as Excel saves it
    assert hpc.read_table(Path(path), COLUMNS).numbers("interior")[-1] == 0


def test_an_error_that_a_formula_gave_is_no_gap():
    with pytest.raises(InputError, match='line 5: interior = "#DIV/0!"'):
        fit_habitat(with_formula(value="#DIV/0!"))


def test_a_formula_with_no_result_is_refused_in_a_workbook_that_does_not_say_so():
    path = rewritten(workbook(a=[COLUMNS, *ROWS, [1, "=A6", 1]]), b' fullCalcOnLoad="1"', b"")
    with pytest.raises(InputError, match=r"line 6: interior.*no saved result"):
        fit_habitat(path)


def test_a_value_far_out_is_refused_before_the_sheet_is_filled():
    book = openpyxl.load_workbook(workbook(a=[COLUMNS, *ROWS]))
    book.active["XFD9000"] = 1
    book.save("table.xlsx")
    with pytest.raises(InputError, match="as far out as XFD9000"):
        fit_habitat("table.xlsx")


def test_a_damaged_workbook_is_refused():
    data = Path(workbook(a=[COLUMNS, *ROWS])).read_bytes()
    Path("table.xlsx").write_bytes(data[:400] + bytes(3000) + data[3400:])
    with pytest.raises(InputError, match=r"not a whole \.xlsx"):
        fit_habitat("table.xlsx")


def test_positions_and_points_may_be_workbooks(simulate):
    rows = [["species", "x", "y"], ["prey", 0.125, 1], ["prey", -1e-7, 2], ["predator", 3, 3]]
    run = simulate({"model": "swarm", "initial.file": workbook(a=rows), "time.end": 0})
    assert run.frame("prey").tolist() == [[0.125, 1], [-1e-7, 2]]
    points = workbook(a=[["mu", "seed"], [0.25, 3], [0.5, 4]])
    result = hpc.run_sweep({"model": "herd", "time": {"end": 0}}, "out", points=points)
    assert [(r["parameters.mu"], r["seed"]) for r in open_sweep(result).rows] == [
        (0.25, 3),
        (0.5, 4),
    ]
