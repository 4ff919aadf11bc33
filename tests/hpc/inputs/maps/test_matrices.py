"""What is particular to matrices. Each way to save one is tested with the other formats."""

from pathlib import Path

import numpy as np
import pytest
import xlsxwriter

from hpc import InputError
from hpc.inputs.maps import plain_rows
from hpc.inputs.maps.matrix import open_matrix
from hpc.inputs.tables.rows import read_head


def read(name):
    """The first line first."""
    source = open_matrix(Path(name), read_head(Path(name)), None)
    return source.read(tuple(map(slice, (0, 0), source.shape)))[::-1]


@pytest.mark.parametrize("large", [0, plain_rows.LARGE])
def test_numbers_keep_every_bit(monkeypatch, large):
    monkeypatch.setattr(plain_rows, "LARGE", large)
    random = np.random.default_rng(0)
    values = random.normal(size=(30, 40)) * 10.0 ** random.integers(-300, 300, (30, 40))
    np.savetxt("m.csv", values, "%.17g", ",")
    assert read("m.csv").tolist() == values.tolist()


@pytest.mark.parametrize(
    ("formulas", "line"), [(np.s_[0], 1), (np.s_[:, 0], 1), (np.s_[2, 1], 3), (np.s_[:], 1)]
)
def test_formulas_with_no_result_are_no_heading_and_no_zeros(formulas, line):
    cells = np.full((3, 3), 5, object)
    cells[formulas] = "=2+3"
    with xlsxwriter.Workbook("m.xlsx") as book:
        book.add_worksheet().write("A1", "Read me")
        sheet = book.add_worksheet()
        for number, row in enumerate(cells):
            sheet.write_row(number, 0, row)
    with pytest.raises(InputError, match=f"line {line}: .* no saved result"):
        read("m.xlsx")
