"""Tables in .xlsx files."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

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
        ({"a": [COLUMNS, *ROWS, [1.4, "=A6+0.01", 0.1]]}, "line 6: interior.*NEVER-CALCULATED"),
        ({"a": [COLUMNS, *ROWS, [1.4, "#DIV/0!", 0.1]]}, "line 6: interior"),
        ({"a": [COLUMNS[:2], [1, 2]]}, "no column distance"),
    ],
)
def test_a_workbook_in_doubt_is_refused(sheets, problem):
    with pytest.raises(InputError, match=problem):
        fit_habitat(workbook(**sheets))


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
