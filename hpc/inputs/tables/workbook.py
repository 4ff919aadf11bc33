"""Reads a sheet of an .xlsx workbook as the lines of a table."""

import re
import warnings
import zipfile
from collections.abc import Callable
from itertools import chain, islice
from pathlib import Path
from typing import Any

from hpc.errors import InputError

NEVER_CALCULATED = "#FORMULA-NEVER-CALCULATED!"
_MOST_BYTES = 500_000_000  # unpacked
_MOST_CELLS = 50_000_000  # from A1 to the last row and column that hold a value
# A program that cannot calculate formulas asks the spreadsheet to do so. This is sought in the XML,
# since openpyxl reports fullCalcOnLoad as set where it is absent.
_TO_CALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"')

Lines = list[str]
Shape = tuple[int, int]


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def sheet_as_lines(path: Path, suits: Callable[[Lines], bool]) -> Lines:
    """Of the one visible sheet that suits, or else the first. A line for each row, with tabs."""
    sheets = {name: lines for name, lines in sheets_of(path).items() if any(lines)}
    suiting = [name for name, lines in sheets.items() if suits(lines)]
    if len(suiting) > 1:
        raise InputError(
            f"{path} has several sheets that could be meant: {', '.join(suiting)}. Save one by "
            "itself, or hide the others."
        )
    return sheets[suiting[0]] if suiting else next(iter(sheets.values()), [""])


def sheets_of(path: Path, most: int | None = None) -> dict[str, Lines]:
    """The visible ones by name, each with at most so many rows."""
    from pandas import ExcelFile

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise InputError(f"{path} is too large for a workbook. Save the sheet as CSV.")
            to_calculate = bool(_TO_CALCULATE.search(archive.read("xl/workbook.xml")))
        with (
            warnings.catch_warnings(action="ignore"),  # of styles and the like, which are not read
            ExcelFile(path, "openpyxl") as results,
            ExcelFile(path, "openpyxl", engine_kwargs={"data_only": False}) as typed,
        ):
            return {
                each.title: _lines(results, each.title, *_cells(path, each, most), to_calculate)
                for each in typed.book.worksheets
                if each.sheet_state == "visible"
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"{path} is not a whole .xlsx workbook ({error}).") from None


def _cells(path: Path, sheet: Any, most: int | None) -> tuple[Shape, list[Any]]:
    """The sheet's true extent, and its cells that are formulas, TRUE or FALSE."""
    sheet.reset_dimensions()  # The extent that it states may be out of date.
    found, height, width = [], 0, 0
    for row in islice(sheet.rows, most):
        if filled := [cell for cell in row if cell.value is not None]:
            found += [cell for cell in filled if cell.data_type in ("f", "b")]
            height, width = filled[-1].row, max(width, filled[-1].column)
            if height * width > _MOST_CELLS:  # pandas would fill the memory with empty cells.
                raise InputError(
                    f"{path} has a value as far out as {filled[-1].coordinate} in the sheet "
                    f"{sheet.title}. Remove it, or save the sheet as CSV."
                )
    return (height, width), found


def _lines(results: Any, name: str, shape: Shape, special: list[Any], to_calculate: bool) -> Lines:
    from pandas import DataFrame

    frame = results.parse(name, header=None, dtype=str, na_filter=False, nrows=shape[0])
    frame = frame.reindex(index=range(shape[0]), columns=range(shape[1]), fill_value="")
    values = frame.to_numpy(object, copy=True)
    formulas = [(cell.row - 1, cell.column - 1) for cell in special if cell.data_type == "f"]
    to_calculate |= not any(values[place] for place in formulas)
    # pandas makes NaN of every error, of which only #N/A is a gap. In 2.2, TRUE under a 1 is 1.
    if frame.isna().any(axis=None) or len(formulas) < len(special):
        (sheet := results.book[name]).reset_dimensions()
        for cell in chain.from_iterable(islice(sheet.rows, shape[0])):
            if cell.data_type in ("e", "b") and cell.value is not None:
                values[cell.row - 1, cell.column - 1] = str(cell.value)
    for place in formulas if to_calculate else ():
        if values[place] in ("", "0"):  # what openpyxl and XlsxWriter store
            values[place] = NEVER_CALCULATED
    cells = DataFrame(values).map(lambda cell: " ".join(cell.split()))
    return cells.to_csv(sep="\t", header=False, index=False).splitlines() or [""]
