"""Reads a sheet of an .xlsx workbook as the lines of a table."""

import re
import warnings
import zipfile
from collections.abc import Callable
from itertools import islice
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
                sheet.title: _lines(
                    results, sheet, _formulas(path, sheet, most), to_calculate, most
                )
                for sheet in typed.book.worksheets
                if sheet.sheet_state == "visible"
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"{path} is not a whole .xlsx workbook ({error}).") from None


def _formulas(path: Path, sheet: Any, most: int | None) -> list[tuple[int, int]]:
    """Their rows and columns, from 0. Refuses a sheet that pandas would fill the memory with."""
    sheet.reset_dimensions()  # The extent that it states may be out of date.
    found, width = [], 0
    for row in islice(sheet.rows, most):
        if filled := [cell for cell in row if cell.value is not None]:
            found += [(cell.row - 1, cell.column - 1) for cell in filled if cell.data_type == "f"]
            if (width := max(width, filled[-1].column)) * filled[-1].row > _MOST_CELLS:
                raise InputError(
                    f"{path} has a value as far out as {filled[-1].coordinate} in the sheet "
                    f"{sheet.title}. Remove it, or save the sheet as CSV."
                )
    return found


def _lines(
    results: Any, sheet: Any, formulas: list[tuple[int, int]], to_calculate: bool, most: int | None
) -> Lines:
    from pandas import DataFrame

    cells = results.parse(sheet.title, header=None, dtype=str, na_filter=False, nrows=most)
    if cells.isna().any(axis=None):  # pandas makes NaN of every error, but only #N/A is a gap.
        (saved := results.book[sheet.title]).reset_dimensions()
        errors = DataFrame([list(row) for row in islice(saved.values, len(cells))], dtype=object)
        cells = cells.where(cells.notna(), errors.reindex_like(cells))
    # For a formula, XlsxWriter stores 0 and openpyxl nothing.
    if formulas:
        last = len(cells) - 1, cells.shape[1] - 1
        rows, columns = (range(1 + max(each)) for each in zip(last, *formulas, strict=True))
        values = cells.reindex(index=rows, columns=columns, fill_value="").to_numpy(object, True)
        if to_calculate or not any(values[place] for place in formulas):
            for place in formulas:
                values[place] = NEVER_CALCULATED if values[place] in ("", "0") else values[place]
        cells = DataFrame(values)
    text = cells.map(lambda cell: " ".join(cell.split())).to_csv(
        sep="\t", header=False, index=False
    )
    return text.splitlines() or [""]
