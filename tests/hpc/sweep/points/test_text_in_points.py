"""Text that goes into summary.csv, and comes from a table of points."""

import csv
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpc
from hpc.inputs.tables.table import read_columns
from hpc.storage.text_files import as_text_cell, from_text_cell
from postprocess import open_sweep

CASE = {
    "model": "reaction-diffusion",
    "domain": {"size": [4], "spacing": 1},
    "parameters": {"µ": 1, "K": 2},
    "species": {"u": {"reaction": "-µ * u / K", "initial": 1}},
    "time": {"end": 0},
}
KEY = "species.u.reaction"


def test_a_summary_gives_back_the_formulas_that_were_swept():
    formulas = ["-µ * u / K", "+K - µ - u", "K - µ * u"]
    first = hpc.run_sweep(CASE | {"sweep": {KEY: formulas}}, "first")
    with open("first/summary.csv", encoding="utf-8") as file:
        assert [row[KEY] for row in csv.DictReader(file)] == [
            "'-µ * u / K",
            "'+K - µ - u",
            "K - µ * u",
        ]
    second = hpc.run_sweep(CASE, "second", points="first/summary.csv")
    for result in (first, second):
        assert [row[KEY] for row in open_sweep(result).rows] == formulas


@pytest.mark.parametrize(
    "text", ["time.end\nµ\nK", "time.end,note\nµ,a\nK,b", "time.end\n'-K\n2", "time.end\nK * µ\n2"]
)
def test_a_formula_in_a_row_is_no_header_and_no_unit(text):
    Path("points.csv").write_text(text, "utf-8")
    table = read_columns(Path("points.csv"), {"time.end": "end", "µ": "µ", "K": "K"}.get, "a key")
    assert list(table.cells) == ["end"] and table.lines == [2, 3]


@given(st.text("'=+-@\tu ", max_size=4))
def test_any_text_is_kept_from_running_and_read_back(text):
    cell = as_text_cell(text)
    assert not cell.startswith(tuple("=+-@\t")) and from_text_cell(cell) == text


@pytest.mark.parametrize(
    ("text", "encoding", "problem"),
    [
        (f"{KEY}\nµ - u\nµ\u00a0* u\n", "utf-8", "line 3.*non-breaking space"),
        (f"{KEY}\nµ - u\n", "cp1252", "line 2.*Save it as UTF-8"),
        ("seed,µ\n1,2\n", "cp1252", "the column.*Save it as UTF-8"),
    ],
)
def test_a_point_with_an_odd_character_is_refused(text, encoding, problem):
    Path("points.csv").write_bytes(text.encode(encoding))
    with pytest.raises(hpc.InputError, match=problem):
        hpc.run_sweep(CASE, "out", points="points.csv")
